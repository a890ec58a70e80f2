"""Boxes of the data at their full resolution, which stay in memory after the one reading."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from xmstou._types import Array, Ints
from xmstou.coordinates import COLUMN, LEVEL, SLOTS, TIME

_VALUES = 2**22  # in all boxes together; 32 MB, and many times what the stencils sample
_SIDE = 64  # steps along an axis of space; the widest stencil spans 37
_FEWEST_FRAMES = 48  # the longest stencil spans 25
_FEWEST_BOXES = 16  # of large data, so that they come from all periods and regions
# Multiples of these roots of primes, less their whole parts, spread evenly along several axes.
_IRRATIONALS = np.sqrt([2.0, 3.0, 5.0, 7.0])


class Boxes(NamedTuple):
    """Values on (box, four slots), and the index of each box's first point on (box, slot)."""

    values: Array
    corners: Ints


class BoxPlan(NamedTuple):
    """Which replicate each box is cut from, its corner on (box, slot), and the shape of all."""

    replicates: list[tuple[int, ...]]
    corners: Ints
    shape: tuple[int, ...]

    @classmethod
    def for_shape(cls, shape: Sequence[int], has_stations: bool) -> "BoxPlan":
        """Return the boxes for values on (replicates..., four slots). Small data are kept whole."""
        replicates = list(np.ndindex(*shape[: -len(SLOTS)]))
        sizes = np.array(shape[-len(SLOTS) :])
        if math.prod(shape) <= _VALUES:
            corners = np.zeros((len(replicates), len(SLOTS)), np.int64)
            return cls(replicates, corners, tuple(sizes.tolist()))

        box = np.minimum(sizes, _SIDE)
        if has_stations:  # their order means nothing, so no run of them holds the neighbours
            box[COLUMN] = sizes[COLUMN]
        affordable_frames = _VALUES // _FEWEST_BOXES // box[LEVEL:].prod()
        box[TIME] = min(max(affordable_frames, _FEWEST_FRAMES), sizes[TIME])
        count = max(_VALUES // int(box.prod()), 1)
        middles = np.arange(count) + 0.5
        *in_space, of_replicates = np.outer(_IRRATIONALS, middles) % 1
        shares = np.column_stack([middles / count, *in_space])
        chosen = [replicates[int(share * len(replicates))] for share in of_replicates]
        return cls(chosen, (shares * (sizes - box + 1)).astype(np.int64), tuple(box.tolist()))

    def selections(self) -> list[tuple[int | slice, ...]]:
        """Return the index of each box."""
        return [
            (*replicate, *map(slice, corner, corner + self.shape))
            for replicate, corner in zip(self.replicates, self.corners, strict=True)
        ]

    def boxes(self, selected: Sequence[Array]) -> Boxes:
        """Return the boxes, from the values of the `selections`."""
        values = selected[0][None] if len(selected) == 1 else np.stack(selected)
        return Boxes(values, self.corners)
