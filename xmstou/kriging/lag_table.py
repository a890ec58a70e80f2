"""The covariances of many small systems, from a table in which each distinct lag stands once.

Nearby systems hold the same few lags over and over, and a covariance costs far more than a look-up.
Each point gets two keys, and the entry of a pair is one point's `start` key plus the other's `end`
key. So the solver finds a covariance with one addition.

An entry is a number with one digit for each axis. If points are numbered `n` along an axis, and
those of one system differ by at most `s`, the digit of the pair `i`, `j` is::

    n[j] - n[i] + s                      on an even axis, where only the difference counts
    n[j] - n[i] + s + (2 s + 1) n[i]     on any other
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from xmstou._types import Floats, Ints
from xmstou.coordinates.points import Points
from xmstou.kriging.covariances import PairCovariance

MOST_ENTRIES = 2**25  # these take 256 MB, if all of them are filled
_PAIRS_AT_ONCE = 2**15  # it keeps the covariance's temporary arrays in the cache


class Keys(NamedTuple):
    """The keys of some points, and the `size` of a table that holds all of their entries."""

    start: Ints
    end: Ints
    size: int


class LagTable(NamedTuple):
    """The layout of the table for the points of some systems. Arrays lie on (system, point).

    The first `counts` points of a system are its neighbours. If the table `holds_targets`, the last
    point is its target.
    """

    frames: Ints
    places: Ints
    counts: Ints
    holds_targets: bool
    keys: Keys

    @classmethod
    def for_points(
        cls, data: Points, frames: Ints, places: Ints, counts: Ints, holds_targets: bool
    ) -> "LagTable":
        """Return the layout for some of the data's points. Its size may exceed `MOST_ENTRIES`."""
        keys = _keys(data, frames, places)
        if keys.size > MOST_ENTRIES and len(counts) == 1:
            # A lone system cannot be split any further, so its table is simply its matrix.
            width = frames.shape[1]
            points = np.arange(width)[None]
            keys = Keys(start=points * width, end=points, size=width**2)
        return cls(frames, places, counts, holds_targets, keys)

    def is_worth_splitting(self, data: Points) -> bool:
        """Tell whether the table is too large, or is mostly empty because points are scattered."""
        systems, width = self.frames.shape
        # In a larger table that is mostly empty, every entry is a cache miss.
        largest = max(2**20, systems * width**2)
        is_sparse = data.is_scattered and self.keys.size > largest
        return systems > 1 and (is_sparse or self.keys.size > MOST_ENTRIES)

    def take(self, systems: Ints) -> "LagTable":
        """Return the same layout for some of the systems."""
        keys = self.keys._replace(
            start=self.keys.start.take(systems, axis=0), end=self.keys.end.take(systems, axis=0)
        )
        return self._replace(
            frames=self.frames.take(systems, axis=0),
            places=self.places.take(systems, axis=0),
            counts=self.counts[systems],
            keys=keys,
        )

    def entries_towards(self, point: int) -> Ints:
        """Return the entries that pair each point of a system with that system's given `point`."""
        return self.keys.start + self.keys.end[:, point, None]

    def covariances(self, data: Points, factors: Sequence[PairCovariance]) -> Floats:
        """Return the table on (factor, entry). Only the entries that some system needs are set."""
        from xmstou.kriging.kernels import list_distinct_pairs

        keys = self.keys
        most_pairs = min(keys.size, int((self.counts * (self.counts + 3) // 2).sum()))
        starts = np.empty(most_pairs, np.int64)
        ends = np.empty(most_pairs, np.int64)
        seen = np.zeros(keys.size, np.uint8)
        count = list_distinct_pairs(
            keys.start, keys.end, self.counts, self.holds_targets, seen, starts, ends
        )

        table = np.empty((len(factors), keys.size))
        for first in range(0, count, _PAIRS_AT_ONCE):
            pairs = slice(first, min(first + _PAIRS_AT_ONCE, count))
            start = starts[pairs]
            end = ends[pairs]
            start_places = self.places.take(start)
            end_places = self.places.take(end)
            sensors_differ = None
            if data.sensors is not None:
                sensors = data.sensor_of_places
                sensors_differ = sensors[start_places] != sensors[end_places]
            start_times = data.times_of(self.frames.take(start), start_places)
            time_lags = data.times_of(self.frames.take(end), end_places) - start_times
            positions = [data.places.take(each, axis=0) for each in (start_places, end_places)]
            for of_factor, covariance in zip(table, factors, strict=True):
                covariances = covariance(time_lags, positions[0], positions[1], sensors_differ)
                of_factor[keys.start.take(start) + keys.end.take(end)] = covariances
                of_factor[keys.start.take(end) + keys.end.take(start)] = covariances
        return table


def _keys(data: Points, frames: Ints, places: Ints) -> Keys:
    """Return the keys of points on (system, point): a frame's key plus a place's key."""
    from xmstou.kriging.kernels import add_keys

    # Systems may be spread over many frames, but each one spans only a few.
    used_frames = np.arange(frames.min(), frames.max() + 1)
    numbers = _numbers(data, 0, used_frames)
    in_time = _digits(numbers, span=int(np.ptp(frames, axis=1).max()), even=data.even[0])
    frame_starts = np.zeros(len(data.times), np.int64)
    frame_ends = np.zeros(len(data.times), np.int64)
    frame_starts[used_frames] = in_time.start
    frame_ends[used_frames] = in_time.end
    size = in_time.size

    used_places, places = _distinct(places, len(data.places))
    place_starts = np.zeros(len(used_places), np.int64)
    place_ends = np.zeros(len(used_places), np.int64)
    for axis, indices in enumerate(np.unravel_index(used_places, data.shape[1:]), start=1):
        numbers = _numbers(data, axis, indices)
        along_axis = _digits(numbers, span=int(numbers.max()), even=data.even[axis])
        place_starts += along_axis.start * size
        place_ends += along_axis.end * size
        size *= along_axis.size

    keys = Keys(start=np.empty_like(frames), end=np.empty_like(frames), size=size)
    add_keys(frames, places, frame_starts, place_starts, keys.start)
    add_keys(frames, places, frame_ends, place_ends, keys.end)
    return keys


def _distinct(places: Ints, count: int) -> tuple[Ints, Ints]:
    """Return `np.unique(places, return_inverse=True)` for places numbered below `count`."""
    if count > 16 * places.size:  # then sorting is faster than marking the places in use
        used, ranks = np.unique(places, return_inverse=True)
        return used, ranks.reshape(places.shape)
    is_used = np.zeros(count, bool)
    is_used[places] = True
    used = np.flatnonzero(is_used)
    rank_of_place = np.empty(count, np.int64)
    rank_of_place[used] = np.arange(len(used))
    return used, rank_of_place.take(places)


def _numbers(data: Points, axis: int, indices: Ints) -> Ints:
    """Number some entries of an axis from 0. Only an even axis must keep their differences."""
    numbers = data.index[axis][indices]
    if data.even[axis]:
        return np.asarray(numbers - numbers.min())
    _, ranks = np.unique(numbers, return_inverse=True)
    return ranks


def _digits(numbers: Ints, span: int, even: bool) -> Keys:
    """Return the keys along one axis, for pairs whose numbers differ by at most `span`."""
    differences = 2 * span + 1
    if even:
        return Keys(start=span - numbers, end=numbers, size=differences)
    start = span - numbers + differences * numbers
    return Keys(start=start, end=numbers, size=differences * (int(numbers.max()) + 1))
