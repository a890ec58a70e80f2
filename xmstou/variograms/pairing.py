"""Which pairs of points to form on a grid, and the blocks of values to form them between.

A grid always has the four axes (time, z, y, x). Every method returns *sums*: an array whose last
axis holds the `TOTAL` over the pairs of a class, and their `COUNT`. Sums over parts of the data
add up to the sums over the whole.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from xmstou._types import Array, Ints

AXES = 4  # time, z, y and x

TOTAL = 0  # of `difference**2`, or of `|difference|**(1/2)` if the pairing is robust
COUNT = 1  # of the pairs in which neither value is missing
NO_CLASS = -1  # the class of a pair that is left out


@dataclasses.dataclass(frozen=True, eq=False)
class Pairing:
    """Which pairs to form, and the classes into which they are summed.

    Attributes
    ----------
    offsets
        On (offset, axis). A pair is a *first point* and the one that lies an offset further on.
    groups
        For each axis, the group of each index. Groups are consecutive runs, numbered from zero. The
        class of a pair depends only on its offset and on the groups of its first point.
    size
        The number of classes.
    classify
        Takes row numbers of `offsets`, and a list of group numbers for each axis. It returns the
        class or `NO_CLASS`, in a shape that broadcasts to (offset, group, group, group, group).
    robust
        Whether to sum `|difference|**(1/2)` in the place of `difference**2`.
    """

    offsets: Ints
    groups: Sequence[Ints]
    size: int
    classify: Callable[[Ints, Sequence[Ints]], Ints]
    robust: bool = False


class Box(NamedTuple):
    """The indices from `start` up to `stop` along each axis. 2-D arrays hold a box in each row."""

    start: Ints
    stop: Ints

    @property
    def shape(self) -> Ints:
        """The number of indices along each axis."""
        return self.stop - self.start

    @property
    def slices(self) -> tuple[slice, ...]:
        """The index that cuts the box out of an array."""
        return tuple(map(slice, self.start, self.stop))

    def not_empty(self) -> Ints:
        """Return the numbers of the rows whose boxes hold a point."""
        return np.flatnonzero((self.start < self.stop).all(axis=1))

    def take(self, rows: Ints) -> "Box":
        """Return the boxes in these rows."""
        return Box(self.start[rows], self.stop[rows])

    def hull(self) -> "Box":
        """Return the smallest box that contains the boxes of all rows."""
        return Box(self.start.min(axis=0), self.stop.max(axis=0))


class Blocks(NamedTuple):
    """Two blocks of a grid's values, or one block twice. Pairs lead from `first` to `second`.

    The blocks' axes are in memory order, and so are the axes of everything that a method returns.

    Attributes
    ----------
    first, second
        The values on (replicate, four axes).
    order
        Which of the grid's axes each of the four is.
    first_origin, second_origin
        The index in the whole grid at which each block starts, on (time, z, y, x).
    """

    first: Array
    second: Array
    order: list[int]
    first_origin: Sequence[int] = (0, 0, 0, 0)
    second_origin: Sequence[int] = (0, 0, 0, 0)

    @property
    def whole(self) -> Box:
        """The box of all first points."""
        return Box(np.zeros(AXES, np.int64), np.array(self.first.shape[1:]))

    def shifts(self, offsets: Ints) -> Ints:
        """Return offsets as changes of index from the first block to the second."""
        between_origins = np.subtract(self.first_origin, self.second_origin)
        return np.asarray(offsets + between_origins)[:, self.order]

    def with_partners(self, box: Box, shifts: Ints) -> Box:
        """Return for each shift the part of `box` whose partners lie in the second block."""
        start = np.maximum(box.start, -shifts)
        stop = np.minimum(box.stop, self.second.shape[1:] - shifts)
        return Box(start, stop)

    def groups(self, pairing: Pairing) -> list[Ints]:
        """Return the group of each first point, along each axis."""
        groups = []
        for axis, size in zip(self.order, self.first.shape[1:], strict=True):
            start = self.first_origin[axis]
            groups.append(pairing.groups[axis][start : start + size])
        return groups

    def classes(self, pairing: Pairing, offset_numbers: Ints, groups: Sequence[Ints]) -> Ints:
        """Return `pairing.classify` for these offsets, and for each distinct one of `groups`."""
        distinct = [np.arange(labels[0], labels[-1] + 1) for labels in groups]
        in_grid_order = [distinct[self.order.index(axis)] for axis in range(AXES)]
        classes = pairing.classify(offset_numbers, in_grid_order)
        return classes.transpose([0] + [axis + 1 for axis in self.order])


def count_groups(groups: Sequence[Ints]) -> list[int]:
    """Return the number of distinct groups along each axis."""
    return [int(labels[-1] - labels[0]) + 1 for labels in groups]
