"""Pairs on a grid that are classed by their distance, and perhaps their direction and time lag.

On an even plane, an offset has one distance. On the globe that depends on the latitude of the first
point, and on a curvilinear grid on its row and its column. *Anchors* are, for each slot, the first
points that must be told apart. Arrays of distances and of bins broadcast to (offset, z, y, x).
"""

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from xmstou._types import Array, Floats, Ints
from xmstou.coordinates import COLUMN, LEVEL, ROW, TIME, Coordinates
from xmstou.variograms import bins, on_grid
from xmstou.variograms.bins import Direction
from xmstou.variograms.pairing import AXES, NO_CLASS, Pairing

_DEFAULT_REACH = {1: 32, 2: 16, 3: 6}  # steps, by the number of axes: a few hundred offsets
_MOST_OFFSETS = 4_000_000  # their table alone takes 128 MB, and each is a pass over the data
_MOST_SURVEYED = 2**25  # pairs of a mesh whose bins are found in advance and kept, at a byte each
_PAIRS_PER_BATCH = 2**19  # each array of the survey then takes 4 MB
_MOST_SPACINGS = 2**22  # places whose spacing is measured; a larger mesh is sampled
_UNSAMPLED = 1.3  # between the points of a sample, a mesh may be so much finer or turned
_SEAM_STEPS = 3  # a margin on offsets round the back, as a mesh may repeat columns at its seam
_SPACE_AXES = (1, 2, 3)  # of an array on (offset, z, y, x)


class _Survey(NamedTuple):
    """The offsets in space that may fall into a bin, and the mean distance in each bin."""

    offsets: Ints
    mean_distances: Floats


@dataclasses.dataclass(frozen=True, eq=False)
class GridBins:
    """Classes of distance between these `edges`, for pairs along the axes `slots` of a grid."""

    coordinates: Coordinates
    slots: tuple[int, ...]
    edges: Floats
    direction: Direction | None
    # The bins at every point of a mesh, by offset in space, so that they are found only once.
    _remembered: dict[bytes, Array] = dataclasses.field(default_factory=dict)

    @property
    def mean_distances(self) -> Floats:
        """The mean distance of each bin's pairs on the full grid; its middle if it has none."""
        return self._survey.mean_distances

    def sums_in_space(self, values: Any, robust: bool, label: str | None) -> Any:
        """Return the sums over pairs at one time, on (replicates..., bin, 2)."""
        offsets = self._survey.offsets
        first_bins = np.zeros(len(offsets), np.int64)
        pairing = self._pairing(offsets, first_bins, len(self.edges) - 1, robust)
        return on_grid.sums(values, pairing, label)

    def sums_in_space_time(
        self, values: Any, time_steps: Ints, robust: bool, label: str | None
    ) -> Any:
        """Return the sums on (replicates..., time step, the same place and then each bin, 2)."""
        # At one time, an offset and its opposite give the same pairs. Between times they do not.
        one_way = self._survey.offsets
        both_ways = np.vstack([np.zeros((1, AXES), np.int64), one_way, -one_way])
        classes_per_step = len(self.edges)
        offsets = []
        first_bins = []
        for i, step in enumerate(time_steps):
            at_step = (both_ways if step else one_way).copy()
            at_step[:, TIME] = step
            offsets.append(at_step)
            first_bins.append(np.full(len(at_step), i * classes_per_step + 1))

        size = len(time_steps) * classes_per_step
        pairing = self._pairing(np.vstack(offsets), np.concatenate(first_bins), size, robust)
        sums = on_grid.sums(values, pairing, label)
        return sums.reshape(*values.shape[:-AXES], len(time_steps), classes_per_step, 2)

    # Classing pairs

    def _pairing(self, offsets: Ints, first_bins: Ints, size: int, robust: bool) -> Pairing:
        """Return a pairing in which the classes of offset k's bins start at `first_bins[k]`."""
        groups = []
        for slot, length in enumerate(self.coordinates.shape):
            changes_distance = slot != TIME and self.coordinates.varies(slot)
            groups.append(np.arange(length) if changes_distance else np.zeros(length, np.int64))
        classify = functools.partial(self._classify, offsets, first_bins)
        return Pairing(offsets=offsets, groups=groups, size=size, classify=classify, robust=robust)

    def _classify(
        self, offsets: Ints, first_bins: Ints, offset_numbers: Ints, anchors: Sequence[Ints]
    ) -> Ints:
        """Return the classes as a `Pairing` wants them, which includes an axis for time."""
        offsets = offsets[offset_numbers]
        first_bins = first_bins[offset_numbers]
        numbers = self._bin_numbers_at(offsets, anchors)
        classes = np.where(numbers == NO_CLASS, NO_CLASS, numbers + first_bins[:, None, None, None])
        same_place = ~offsets[:, LEVEL:].any(axis=1)
        classes[same_place] = first_bins[same_place, None, None, None] - 1
        return classes[:, None]

    def _bin_numbers_at(self, offsets: Ints, anchors: Sequence[Ints]) -> Ints:
        """Return the bins for a run of first points along each axis, from memory if possible."""
        if self._remembered and all(_key(offset) in self._remembered for offset in offsets):
            part = tuple(slice(run[0], run[-1] + 1) for run in anchors[LEVEL:])
            return np.array([self._remembered[_key(offset)][part] for offset in offsets], np.int64)
        return self._bin_numbers(offsets, anchors, self._distances(offsets, anchors))

    def _bin_numbers(self, offsets: Ints, anchors: Sequence[Ints], distance: Floats) -> Ints:
        """Return the bin of each pair, or `NO_CLASS`. Remember them if they cover the grid."""
        numbers = bins.bin_numbers(self.edges, distance)
        if self.direction is not None:
            east, north = self.coordinates.separations(offsets, anchors[ROW], anchors[COLUMN])
            up = self._rises(offsets, anchors)
            is_along = self.direction.admits(east[:, None], north[:, None], up, distance)
            numbers = np.where(is_along, numbers, NO_CLASS)

        covers_grid = numbers.shape[1:] == self.coordinates.shape[LEVEL:]
        if covers_grid and numbers[0].size * len(self._remembered) < _MOST_SURVEYED:
            compact = numbers.astype(np.min_scalar_type(-len(self.edges)))
            self._remembered.update(zip(map(_key, offsets), compact, strict=True))
        return numbers

    def _distances(self, offsets: Ints, anchors: Sequence[Ints]) -> Floats:
        """Return the length of each pair. It may be infinite if it is well beyond all bins."""
        limit = _UNSAMPLED * self.edges[-1]
        geometry = self.coordinates.geometry
        horizontal = geometry.distances(offsets[:, ROW:], anchors[ROW], anchors[COLUMN], limit)
        if not offsets[:, LEVEL].any():
            return horizontal[:, None]
        return np.asarray(np.hypot(horizontal[:, None], self._rises(offsets, anchors)))

    def _rises(self, offsets: Ints, anchors: Sequence[Ints]) -> Floats:
        levels = self.coordinates.lattices[LEVEL]
        return levels.gap(offsets[:, LEVEL], anchors[LEVEL])[:, :, None, None]

    # Finding the offsets

    @functools.cached_property
    def _survey(self) -> _Survey:
        """Measure every candidate offset, on all of the grid or on a sample of a large mesh."""
        coordinates = self.coordinates
        candidates = self._candidate_offsets()
        anchors = coordinates.anchors(_MOST_SURVEYED // len(candidates))
        is_sample = any(
            coordinates.varies(slot) and len(anchors[slot]) < coordinates.shape[slot]
            for slot in (ROW, COLUMN)
        )
        reach = self.edges[-1] * (_UNSAMPLED if is_sample else 1 / (1 - bins.ROUNDING))

        useful = [np.empty((0, AXES), np.int64)]
        counts = np.zeros(len(self.edges) - 1)
        total_distances = np.zeros_like(counts)
        batch_size = max(1, _PAIRS_PER_BATCH // math.prod(map(len, anchors[LEVEL:])))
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
            counts += bins.totals_by_bin(self.edges, numbers, weights)
            total_distances += bins.totals_by_bin(self.edges, numbers, weights * distance)
        return _Survey(
            offsets=np.concatenate(useful),
            mean_distances=bins.mean_distances(self.edges, total_distances, counts),
        )

    def _pairs_per_anchor(self, offsets: Ints, shape: tuple[int, ...]) -> Floats:
        """Return for how many pairs each entry of an array on (offset, z, y, x) stands."""
        pairs_along = self.coordinates.shape[LEVEL:] - np.abs(offsets[:, LEVEL:])
        one_stands_for_all = np.array(shape[1:]) == 1
        pairs = pairs_along[:, one_stands_for_all].prod(axis=1, dtype=float)
        return np.broadcast_to(pairs[:, None, None, None], shape)

    def _candidate_offsets(self) -> Ints:
        """Return one of each two opposite offsets, within a box that holds all the bins."""
        steps = [
            self._candidate_steps(slot) if slot in self.slots else np.zeros(1, np.int64)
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
            in_reach |= np.abs(steps) >= size - reach - _SEAM_STEPS
        return steps[in_reach]


def choose(
    coordinates: Coordinates,
    slots: Sequence[int],
    edges: Floats | None,
    direction: Direction | None,
    with_time_lags: bool,
) -> GridBins:
    """Return bins between the `edges`, or by default bins that are one step of the grid wide."""
    coordinates.warn_of_assumptions()
    if edges is None:
        edges = _default_edges(coordinates, slots, with_time_lags)
    return GridBins(
        coordinates=coordinates.without_labels(),
        slots=tuple(slots),
        edges=edges,
        direction=direction,
    )


def _default_edges(coordinates: Coordinates, slots: Sequence[int], with_time_lags: bool) -> Floats:
    """Return edges midway between whole steps, which reach over at most half of the grid."""
    spacings = {slot: float(np.median(_spacings(coordinates, slot))) for slot in slots}
    step = math.prod(spacings.values()) ** (1 / len(slots))
    extent = max(spacings[slot] * (coordinates.shape[slot] - 1) for slot in slots)
    reach = _DEFAULT_REACH[len(slots)]
    if with_time_lags:
        reach //= 2  # every time lag repeats all the offsets
    count = max(1, min(reach, int(extent / 2 / step)))
    return np.append(0.0, step * (np.arange(1, count + 1) + 0.5))


def _spacings(coordinates: Coordinates, slot: int) -> Floats:
    """Return the distances between neighbours along an axis, wherever they differ."""
    anchors = coordinates.anchors(_MOST_SPACINGS)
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
