"""The tiles in which censored values are drawn. They depend on the data's points alone.

Each tile is drawn together with an overlap around it, which is then dropped. In the overlap, two
tiles start from the same field and use the same random numbers. Their draws are then almost equal
along their common edge, so no seam shows.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np

from xmstou.coordinates import LEVEL, TIME, Coordinates
from xmstou.coordinates.points import Points
from xmstou.kriging import Reach, Search

# Changing any size in this file would change the field of every seed. Larger tiles spend less time
# on their overlaps, but take more memory, and waste more work when few of their values are wanted.
_VALUES_PER_TILE = 2**18  # and as many in its overlap; Vecchia's factor for them takes 130 MB
_OVERLAP_IN_STEPS = 12  # in space; about four times as far as a value's 20 neighbours lie


class Tiling(NamedTuple):
    """The `edges` of the tiles along each of the data's four slots, and their overlap in time."""

    edges: tuple[tuple[int, ...], ...]
    overlap_in_frames: int

    @classmethod
    def for_data(cls, shape: tuple[int, ...], search: Search, scattered: bool) -> Tiling:
        """Return the tiles of all the data. Stations have no order, so only time is cut."""
        longest = 2 * search.frames_in_reach  # so that a tile spans one target's reach both ways
        overlap = longest // 8  # so that the two overlaps add a quarter to the work
        in_time = _even_edges(shape[TIME], longest, overlap)
        space = shape[LEVEL:]
        lengths = space if scattered else _box_shape(space, _VALUES_PER_TILE // in_time[1])
        in_space = [
            _even_edges(size, side, _OVERLAP_IN_STEPS)
            for size, side in zip(space, lengths, strict=True)
        ]
        return cls(edges=(in_time, *in_space), overlap_in_frames=overlap)

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of all the data."""
        return tuple(edges[-1] for edges in self.edges)

    @property
    def sizes(self) -> tuple[tuple[int, ...], ...]:
        """The sizes of the tiles along each slot."""
        return tuple(tuple(np.diff(edges).tolist()) for edges in self.edges)

    @property
    def is_single(self) -> bool:
        """Whether one tile holds all the data."""
        return all(len(sizes) == 1 for sizes in self.sizes)

    def chunks_for(self, data: Coordinates) -> dict[Hashable, tuple[int, ...]]:
        """Return chunks as large as the tiles, along the dimensions of the data's own array."""
        return {
            dim: tuple(np.diff(_even_edges(data.sizes[dim], max(sizes), overlap=0)).tolist())
            for dim, sizes in zip(data.dims, self.sizes, strict=True)
            if dim in data.sizes
        }

    def frames_to_draw(self, frames: slice) -> slice:
        """Return the frames of all tiles that hold some of these, with their overlaps."""
        edges = self.edges[TIME]
        start = max(edge for edge in edges if edge <= frames.start)
        stop = min(edge for edge in edges if edge >= frames.stop)
        return self.with_overlap(slice(start, stop))

    def with_overlap(self, frames: slice) -> slice:
        """Return the frames of some tiles, and those of the overlap on each side."""
        start = max(frames.start - self.overlap_in_frames, 0)
        return slice(start, min(frames.stop + self.overlap_in_frames, self.shape[TIME]))

    def runs_within(self, window: slice) -> list[slice]:
        """Return the frames of each tile that lies within a window together with its overlap."""
        runs = []
        for start, stop in itertools.pairwise(self.edges[TIME]):
            drawn = self.with_overlap(slice(start, stop))
            if window.start <= drawn.start and drawn.stop <= window.stop:
                runs.append(slice(start, stop))
        return runs


def with_overlap_in_space(
    tile: tuple[slice, ...], data: Points, reach: Reach, time_step: float
) -> tuple[Any, ...]:
    """Return the levels, rows and columns of a tile and of the overlap around it.

    The overlap is measured as a distance, so on the globe it crosses the date line and the poles.
    """
    positions = data.positions[tile]
    places = positions.reshape(-1, positions.shape[-1])
    # With advection, the overlap also covers the drift over two frames.
    nearby = reach.around(places, _OVERLAP_IN_STEPS, lag=2 * time_step)
    # The tile's own places are added, because those without a position are never found by distance.
    return tuple(
        np.union1d(numbers[inner], numbers[outer])
        for numbers, inner, outer in zip(data.index[LEVEL:], tile, nearby, strict=True)
    )


def _even_edges(size: int, longest: int, overlap: int) -> tuple[int, ...]:
    """Cut an axis evenly, unless it fits in one tile with its overlaps."""
    count = 1 if size <= longest + 2 * overlap else math.ceil(size / longest)
    return tuple(size * i // count for i in range(count + 1))


def _box_shape(shape: tuple[int, ...], places: int) -> tuple[int, ...]:
    """The shape of a box that holds this many places, as near to a cube as the axes allow."""
    lengths = list(shape)
    for done, axis in enumerate(np.argsort(shape, kind="stable")):
        equal_side = round(places ** (1 / (len(shape) - done)))
        lengths[axis] = min(shape[axis], max(equal_side, 1))
        places //= lengths[axis]
    return tuple(lengths)
