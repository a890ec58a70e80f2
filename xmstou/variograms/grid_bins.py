"""Pairs on a grid that are classed by their distance, and perhaps their direction and time lag.

A pair is a first point and the point that lies an *offset* of whole steps further on. On an even
plane, all pairs with one offset have the same distance. On the globe the distance also depends on
the first point's latitude, and on a curvilinear grid on its row and its column. The *anchors* list,
for each axis, the indices of first points whose distances must be computed separately.

Arrays of distances and of bins broadcast to (offset, z, y, x).
"""

import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from xmstou._types import Array, Floats, Ints
from xmstou.coordinates import COLUMN, LEVEL, ROW, TIME, Coordinates
from xmstou.variograms import bins, on_grid
from xmstou.variograms.bins import Direction
from xmstou.variograms.pairing import AXES, NO_CLASS, Pairing

_MOST_OFFSETS = 4_000_000  # their table alone takes 128 MB, and each is a pass over the data
_MOST_CACHED_PAIRS = 2**25  # their bins are found in advance and kept, at a byte each
_SAMPLING_MARGIN = 1.3  # between sampled points, a mesh may be finer by this factor, or turned
_SPACE_AXES = (1, 2, 3)  # of an array on (offset, z, y, x)


class GridBins:
    """Bins of distance for pairs along the axes `slots` of a grid.

    Attributes
    ----------
    edges
        The edges of the bins.
    mean_distances
        The mean distance of each bin's pairs on the full grid, or its middle if it has none.
    """

    def __init__(
        self,
        coordinates: Coordinates,
        slots: Sequence[int],
        edges: Floats,
        direction: Direction | None,
    ) -> None:
        self.coordinates = coordinates.without_labels()
        self.edges = edges
        self.direction = direction
        # The bins at every point of a mesh, by offset in space, so that they are found only once.
        self._cached_bins: dict[bytes, Array] = {}
        self._offsets, self.mean_distances = self._in_reach(self._candidate_offsets(slots))

    def sums(self, values: Any, time_steps: Ints, robust: bool, label: str | None) -> Any:
        """Return the sums on (replicates..., time step, class, 2).

        Class 0 holds the pairs at one place, and the bins follow.
        """
        # At one time, an offset and its opposite give the same pairs. Between times they do not.
        both_ways = np.vstack([np.zeros((1, AXES), np.int64), self._offsets, -self._offsets])
        by_step = [both_ways if step else self._offsets for step in time_steps]
        step_numbers = np.repeat(np.arange(len(time_steps)), list(map(len, by_step)))
        offsets = np.vstack(by_step)
        offsets[:, TIME] = time_steps[step_numbers]

        groups = []
        for slot, length in enumerate(self.coordinates.shape):
            changes_distance = slot != TIME and self.coordinates.varies(slot)
            groups.append(np.arange(length) if changes_distance else np.zeros(length, np.int64))
        classes_per_step = len(self.edges)
        pairing = Pairing(
            offsets=offsets,
            groups=groups,
            size=len(time_steps) * classes_per_step,
            classify=functools.partial(
                self._classify, offsets, step_numbers * classes_per_step + 1
            ),
            robust=robust,
        )
        sums = on_grid.sums(values, pairing, label)
        return sums.reshape(*values.shape[:-AXES], len(time_steps), classes_per_step, 2)

    # Classing pairs

    def _classify(
        self, offsets: Ints, first_bins: Ints, offset_numbers: Ints, anchors: Sequence[Ints]
    ) -> Ints:
        """Return the classes as a `Pairing` wants them, which includes an axis for time.

        `first_bins[k]` is the class of the first bin at the time lag of offset k.
        """
        offsets = offsets[offset_numbers]
        first_bins = first_bins[offset_numbers]
        numbers = self._bin_numbers_at(offsets, anchors)
        classes = np.where(numbers == NO_CLASS, NO_CLASS, numbers + first_bins[:, None, None, None])
        same_place = ~offsets[:, LEVEL:].any(axis=1)
        classes[same_place] = first_bins[same_place, None, None, None] - 1
        return classes[:, None]

    def _bin_numbers_at(self, offsets: Ints, anchors: Sequence[Ints]) -> Ints:
        """Return the bins for consecutive first points on each axis, from the cache if possible."""
        if self._cached_bins and all(_key(offset) in self._cached_bins for offset in offsets):
            part = tuple(slice(run[0], run[-1] + 1) for run in anchors[LEVEL:])
            return np.array([self._cached_bins[_key(offset)][part] for offset in offsets], np.int64)
        return self._bin_numbers(offsets, anchors, self._distances(offsets, anchors))

    def _bin_numbers(self, offsets: Ints, anchors: Sequence[Ints], distance: Floats) -> Ints:
        """Return the bin of each pair, or `NO_CLASS`. Cache them if they cover the grid."""
        numbers = bins.bin_numbers(self.edges, distance)
        if self.direction is not None:
            east, north = self.coordinates.separations(offsets, anchors[ROW], anchors[COLUMN])
            up = self._rises(offsets, anchors)
            is_along = self.direction.admits(east[:, None], north[:, None], up, distance)
            numbers = np.where(is_along, numbers, NO_CLASS)

        covers_grid = numbers.shape[1:] == self.coordinates.shape[LEVEL:]
        if covers_grid and numbers[0].size * len(self._cached_bins) < _MOST_CACHED_PAIRS:
            compact = numbers.astype(np.min_scalar_type(-len(self.edges)))
            self._cached_bins.update(zip(map(_key, offsets), compact, strict=True))
        return numbers

    def _distances(self, offsets: Ints, anchors: Sequence[Ints]) -> Floats:
        """Return the length of each pair. It may be infinite if it is well beyond all bins."""
        limit = _SAMPLING_MARGIN * self.edges[-1]
        geometry = self.coordinates.geometry
        horizontal = geometry.distances(offsets[:, ROW:], anchors[ROW], anchors[COLUMN], limit)
        if not offsets[:, LEVEL].any():
            return horizontal[:, None]
        return np.asarray(np.hypot(horizontal[:, None], self._rises(offsets, anchors)))

    def _rises(self, offsets: Ints, anchors: Sequence[Ints]) -> Floats:
        levels = self.coordinates.lattices[LEVEL]
        return levels.gap(offsets[:, LEVEL], anchors[LEVEL])[:, :, None, None]

    # Finding the offsets

    def _in_reach(self, candidates: Ints) -> tuple[Ints, Floats]:
        """Return the offsets that may fall into a bin, and the mean distance in each bin.

        Every candidate is measured on the whole grid, or on a sample of a large curvilinear mesh.
        """
        coordinates = self.coordinates
        anchors = coordinates.anchors(_MOST_CACHED_PAIRS // len(candidates))
        is_sample = any(
            coordinates.varies(slot) and len(anchors[slot]) < coordinates.shape[slot]
            for slot in (ROW, COLUMN)
        )
        reach = self.edges[-1] * (_SAMPLING_MARGIN if is_sample else 1 / (1 - bins.ROUNDING))

        useful = [np.empty((0, AXES), np.int64)]
        sums = np.zeros((2, len(self.edges) - 1))
        # Each array of distances for a batch of offsets takes about 4 MB.
        batch_size = max(1, 2**19 // math.prod(map(len, anchors[LEVEL:])))
        for start in range(0, len(candidates), batch_size):
            offsets = candidates[start : start + batch_size]
            distance = self._distances(offsets, anchors)
            in_reach = (distance <= reach).any(axis=_SPACE_AXES)
            if not in_reach.any():
                continue
            offsets = offsets[in_reach]
            distance = distance[in_reach]
            numbers = self._bin_numbers(offsets, anchors, distance)
            # An offset that meets no bin in a sample may still meet one elsewhere.
            meets_a_bin = (numbers != NO_CLASS).any(axis=_SPACE_AXES)
            useful.append(offsets if is_sample else offsets[meets_a_bin])

            weights = self._pairs_per_anchor(offsets, numbers.shape)
            sums += bins.sums_of_distance(self.edges, numbers, distance, weights)
        return np.concatenate(useful), bins.mean_distances(self.edges, sums)

    def _pairs_per_anchor(self, offsets: Ints, shape: tuple[int, ...]) -> Floats:
        """Return for how many pairs each entry of an array on (offset, z, y, x) stands."""
        pairs_along = self.coordinates.shape[LEVEL:] - np.abs(offsets[:, LEVEL:])
        one_stands_for_all = np.array(shape[1:]) == 1
        pairs = pairs_along[:, one_stands_for_all].prod(axis=1, dtype=float)
        return np.broadcast_to(pairs[:, None, None, None], shape)

    def _candidate_offsets(self, slots: Sequence[int]) -> Ints:
        """Return the offsets in a box that holds all the bins, but only one of two opposites."""
        steps = [
            self._candidate_steps(slot) if slot in slots else np.zeros(1, np.int64)
            for slot in range(AXES)
        ]
        count = math.prod(map(len, steps)) // 2
        if count > _MOST_OFFSETS:
            raise ValueError(
                f"Bins up to {self.edges[-1]:g} need about {count:,} shifts of the grid, and the "
                f"limit is {_MOST_OFFSETS:,}. Use shorter bins, or thin the grid with isel."
            )
        # The box is symmetric, so zero is in the middle, and the offsets after it mirror the rest.
        offsets = np.stack(np.meshgrid(*steps, indexing="ij"), axis=-1).reshape(-1, AXES)
        return offsets[count + 1 :]

    def _candidate_steps(self, slot: int) -> Ints:
        """Return the steps along one axis, of either sign, that may stay within the last edge."""
        geometry = self.coordinates.geometry
        size = self.coordinates.shape[slot]
        shortest = float(_spacings(self.coordinates, slot).min())
        reach = size - 1.0
        if shortest > 0:  # it is zero where meridians meet
            reach = min(reach, geometry.detour * self.edges[-1] / shortest + 1)

        steps = np.arange(1 - size, size)
        in_reach = np.abs(steps) <= reach
        if slot >= ROW and geometry.may_close(slot - ROW):
            # A global mesh may repeat columns at its seam, so three more steps are tried there.
            in_reach |= np.abs(steps) >= size - reach - 3
        return steps[in_reach]


def default_edges(coordinates: Coordinates, slots: Sequence[int], with_time_lags: bool) -> Floats:
    """Return the edges of bins that are one step wide, and reach over at most half of the grid."""
    spacings = {slot: float(np.median(_spacings(coordinates, slot))) for slot in slots}
    step = math.prod(spacings.values()) ** (1 / len(slots))
    extent = max(spacings[slot] * (coordinates.shape[slot] - 1) for slot in slots)
    # The reach in steps depends on the number of axes, so as to give a few hundred offsets.
    reach = {1: 32, 2: 16, 3: 6}[len(slots)]
    if with_time_lags:
        reach //= 2  # every time lag repeats all the offsets
    count = max(1, min(reach, int(extent / 2 / step)))
    return np.append(0.0, step * (np.arange(1, count + 1) + 0.5))


def _spacings(coordinates: Coordinates, slot: int) -> Floats:
    """Return the distances between neighbours along an axis, at each anchor."""
    # A mesh with more places than this is sampled.
    anchors = coordinates.anchors(2**22)
    one_step = np.zeros((1, AXES), np.int64)
    one_step[0, slot] = 1
    if slot == LEVEL:
        spacings = coordinates.lattices[LEVEL].gap(one_step[:, LEVEL], anchors[LEVEL])
    else:
        east, north = coordinates.separations(one_step, anchors[ROW], anchors[COLUMN])
        spacings = np.hypot(east, north)
    return np.asarray(spacings[~np.isnan(spacings)])


def _key(offset: Ints) -> bytes:
    """Return the part of an offset that lies in space, in a form that can key a dict."""
    return offset[LEVEL:].tobytes()
