"""Which pairs of points to form, and two blocks of values to form them between."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from xmstou._types import Array, Ints


@dataclasses.dataclass(frozen=True, eq=False)
class Pairing:
    """Which pairs to form, and the `size` classes into which they are summed.

    A pair is a point and the one `offsets[k]` further on. Along each axis, `groups` numbers runs of
    first points that are alike. `classify(ks, group numbers by axis)` returns the class, or -1, in
    a shape that broadcasts to (offset, group, group, group, group).
    """

    offsets: Ints
    groups: Sequence[Ints]
    size: int
    classify: Callable[[Ints, Sequence[Ints]], Ints]
    robust: bool = False


class Blocks(NamedTuple):
    """Values on (replicate, four axes in `order`). Pairs lead from `first` into `second`.

    The blocks start at the indices `origin` and `other` of the whole grid, on (time, z, y, x).
    """

    first: Array
    second: Array
    order: list[int]
    origin: Sequence[int] = (0, 0, 0, 0)
    other: Sequence[int] = (0, 0, 0, 0)

    @property
    def whole(self) -> Ints:
        """The box of all first points, on (axis, start or stop)."""
        return np.array([(0, size) for size in self.first.shape[1:]])

    def shifts(self, offsets: Ints) -> Ints:
        """Return offsets as changes of index from one block to the other."""
        return np.asarray(offsets + np.subtract(self.origin, self.other))[:, self.order]

    def groups(self, pairing: Pairing) -> list[Ints]:
        """Return the group of each first point, along each axis."""
        sizes = zip(self.order, self.first.shape[1:], strict=True)
        return [pairing.groups[axis][self.origin[axis] :][:size] for axis, size in sizes]
