"""Finds each target's nearest data in space-time, moving with any advection.

Space is scaled as the model scales it, and a time step counts as the distance over which the field
loses as much correlation. The search is exact within a bounded reach, so it finds the same data in
any block that holds that reach.
"""

import dataclasses
import functools
import math
from typing import Any, Literal, NamedTuple

import numpy as np
import scipy

from xmstou._types import Bools, Floats, Ints
from xmstou.coordinates.points import Points
from xmstou.model import RandomField, structure_of
from xmstou.model.ambits.base import Metric

Exclusion = Literal["nothing", "value", "place", "future", "later values"]

_REACH_IN_STEPS = 64
_FRAMES_IN_REACH, _VALUES_IN_REACH = (16, 256), 2**16  # each way
_FIRST_FRAMES = 3
_LISTED_AT_ONCE = 2**21
_QUANTA = 1e6  # of a squared step; distances that agree so far are ties
# A cone's covariance has a ridge across frames that real data lack. So where a value from another
# frame is only a little better than one from the target's own, it is not worth the risk.
_TIME_WEIGHT = 1.5


@dataclasses.dataclass(frozen=True, eq=False)
class Search:
    """The metric and the reach. Lengths count typical steps of the data in space."""

    count: int
    metric: Metric
    drift: Floats  # for each unit of time
    time_step: float
    pace: float  # the length that one unit of time counts as
    frames: int  # the reach in time, each way
    radius: float

    @classmethod
    def of(cls, model: RandomField, data: Points, count: int, scattered: bool) -> "Search":
        """Return the search for so many neighbours."""
        structure, places = structure_of(model), math.prod(data.shape[1:])
        steps = np.diff(data.times[~np.isnan(data.times)])
        time_step = float(np.median(steps)) if steps.size else 1 / structure.kernel.rate.typical
        step = _typical_step(np.stack(structure.metric.scaled(data.places.T), -1), data, scattered)
        metric = structure.metric._replace(scales=structure.metric.scales * step)
        frames = int(np.clip(_VALUES_IN_REACH // places, *_FRAMES_IN_REACH))
        many = count > 2 * _REACH_IN_STEPS
        return cls(
            count,
            metric,
            np.array(metric.scaled(structure.velocity)),
            time_step,
            _TIME_WEIGHT * _matching_length(model, time_step) / step / time_step,
            max(frames, count) if many else frames,
            math.inf if scattered or many else _REACH_IN_STEPS,
        )

    def scaled(self, places: Floats) -> Floats:
        """Return positions on (place, axis) in steps."""
        return np.stack(self.metric.scaled(places.T), axis=-1)

    def reached_by(self, data: Points, targets: Points) -> tuple[Any, ...]:
        """Return the part of the data within reach of some targets, along each axis."""
        clock = _filled(data.times)
        first, last = np.searchsorted(clock, [targets.times.min(), targets.times.max()])
        frames = slice(max(first - self.frames - 1, 0), last + self.frames + 2)
        if math.isinf(self.radius):
            return frames, *[slice(None)] * 3
        # A target's frames lie within the reach of the frame that is nearest to it.
        apart = np.abs(clock[_nearest(clock, targets.times)] - targets.times).max()
        longest = apart + (self.frames + 1) * np.diff(clock[frames]).max(initial=self.time_step)
        own, margin = self.scaled(targets.places), self.radius + np.abs(self.drift) * longest + 1
        low, high = np.fmin.reduce(own) - margin, np.fmax.reduce(own) + margin
        others = self.scaled(data.places)
        inside = ((low <= others) & (others <= high)).all(axis=1).reshape(data.shape[1:])
        found = [np.flatnonzero(inside.any(axis=axes)) for axes in ((1, 2), (0, 2), (0, 1))]
        return frames, *map(_as_slice_if_possible, found)


class Neighbours(NamedTuple):
    """Frames and places on (either, target, neighbour), and how many each target has."""

    chosen: Ints
    counts: Ints


class Finder:
    """The search within one block of data. `known` lies on (frame, place)."""

    def __init__(self, search: Search, data: Points, known: Bools, targets: Points) -> None:
        self._search, self._targets, self._known = search, targets, np.ascontiguousarray(known)
        self._clock, self._has_data = _filled(data.times), np.asarray(known.any(axis=1))
        self._usable = np.flatnonzero(known.any(axis=0))
        self._data, self._origins = search.scaled(data.places), search.scaled(targets.places)
        self._tree = scipy.spatial.KDTree(self._data[self._usable], balanced_tree=False)
        nearest = _nearest(self._clock, targets.times)
        same = np.abs(self._clock[nearest] - targets.times) <= 1e-7 * search.time_step
        self.own_frames: Ints = np.where(same, nearest, -1)

    @functools.cached_property
    def own_places(self) -> Ints:
        """The data's place that each target place is, or -1. Of several, the one with data."""
        found, placed = np.full(len(self._origins), -1), ~np.isnan(self._origins[:, 0])
        if np.array_equal(self._origins, self._data, equal_nan=True):
            found[placed] = np.flatnonzero(placed)
            placed[self._usable] = False
            candidates = [self._usable]
        else:
            candidates = [np.flatnonzero(~np.isnan(self._data[:, 0])), self._usable]
        for among in candidates:
            tree = self._tree if among is self._usable else scipy.spatial.KDTree(self._data[among])
            distances, nearest = tree.query(self._origins[placed], distance_upper_bound=1e-6)
            found[np.flatnonzero(placed)[distances < 1]] = among[nearest[distances < 1]]
        return found

    def find(self, times: Ints, places: Ints, exclusion: Exclusion) -> Neighbours:
        """Return the neighbours of the targets at these pairs of a time and a place."""
        from xmstou.kriging.kernels import MORE_FRAMES, MORE_PLACES

        count = self._search.count
        found = Neighbours(
            np.zeros((2, len(times), count), np.int64), np.zeros(len(times), np.int64)
        )
        rows, frames, listed = np.arange(len(times)), _FIRST_FRAMES, count + count // 2
        while rows.size and self._usable.size:
            listed = min(listed, len(self._usable))
            lacks = self._attempt(times, places, rows, exclusion, frames, listed, found)
            if (lacks & MORE_FRAMES).any():
                frames = min(3 * frames, self._search.frames)
            if (lacks & MORE_PLACES).any():
                listed *= 3
            rows = rows[lacks > 0]
        return found

    def _attempt(
        self,
        times: Ints,
        places: Ints,
        rows: Ints,
        exclusion: Exclusion,
        width: int,
        listed: int,
        found: Neighbours,
    ) -> Ints:
        """Search so many frames each way and so many places. Return what each target lacks."""
        from xmstou.kriging.kernels import select

        wanted, time_of = np.unique(times[rows], return_inverse=True)
        frames, gaps, groups, beyond, lags = self._window(wanted, width, exclusion)
        origins, place_of = np.unique(places[rows], return_inverse=True)
        table = np.column_stack(
            [time_of, place_of, self._barred(times[rows], places[rows], exclusion)]
        )
        lacks, step = np.zeros(len(rows), np.int64), max(_LISTED_AT_ONCE // (listed * len(lags)), 1)
        for start in range(0, len(origins), step):
            some = np.flatnonzero(place_of // step == start // step)
            own = table[some] - [0, start, 0, 0, 0]
            out, counts = np.zeros((2, len(some), self._search.count), np.int64), own[:, :2].copy()
            scratch = np.empty(frames.shape[1], np.int64), np.empty(frames.shape[1])
            lists = self._lists(origins[start : start + step], lags, listed)
            window = frames, gaps, groups, beyond
            select(self._known, *lists, *window, own, *scratch, out, counts)
            found.chosen[:, rows[some]], found.counts[rows[some]] = out, counts[:, 0]
            lacks[some] = counts[:, 1]
        return lacks

    def _window(
        self, times: Ints, width: int, exclusion: Exclusion
    ) -> tuple[Ints, Floats, Ints, Floats, Floats]:
        """The frames, gaps, groups and bound that `select` takes, and each group's time lag."""
        search, when = self._search, self._targets.times[times, None]
        reach = min(width + 1, search.frames)
        slots = _nearest(self._clock, when) + np.arange(-reach, reach + 1)
        inside: Any = (slots >= 0) & (slots < len(self._clock))
        lags = self._clock[slots * inside] - when
        if exclusion in ("future", "later values"):
            inside &= lags < (1e-7 if exclusion == "later values" else -1e-7) * search.time_step
        gaps, beyond = np.rint((search.pace * lags) ** 2 * _QUANTA), np.full(len(times), np.inf)
        if width < search.frames:  # the outermost frames only tell how near any others are
            beyond = np.where(inside, gaps, np.inf)[:, [0, -1]].min(axis=1)
            inside[:, [0, -1]] = False
        inside &= self._has_data[slots * inside]
        order = np.argsort(np.where(inside, gaps, np.inf), axis=1, kind="stable")
        frames = np.take_along_axis(np.where(inside, slots, -1), order, 1)
        gaps, lags = (np.take_along_axis(values, order, 1) for values in (gaps, lags))
        halves = np.rint(2 * lags / search.time_step) * (frames >= 0) * search.drift.any()
        distinct = np.unique(halves[frames >= 0]) if (frames >= 0).any() else np.zeros(1)
        return (
            frames,
            gaps,
            np.searchsorted(distinct, halves),
            beyond,
            distinct * search.time_step / 2,
        )

    def _lists(self, places: Ints, lags: Floats, listed: int) -> tuple[Ints, Floats]:
        """The nearest places to where each target's air is at each lag, and their squares."""
        from xmstou.kriging.kernels import break_ties

        origins = self._origins[places] + lags[:, None, None] * self._search.drift
        distances, near = self._tree.query(
            origins, np.arange(1, listed + 2), distance_upper_bound=self._search.radius + 1e-4
        )
        squares, near = np.rint(distances**2 * _QUANTA), self._usable.take(near, mode="clip")
        break_ties(squares.reshape(-1, listed + 1), near.reshape(-1, listed + 1))
        # Of the places that are as far as the last, some may be missing, so none of them counts.
        near[squares == squares[..., -1:]] = -1
        return near, squares

    def _barred(self, times: Ints, places: Ints, exclusion: Exclusion) -> Ints:
        """For each target a frame, and the first and the last of the places left out in it."""
        if exclusion in ("nothing", "future"):
            return np.tile([-1, 0, -1], (len(times), 1))
        frames, own = self.own_frames[times], self.own_places[places]
        last = np.full(len(own), len(self._data)) if exclusion == "later values" else own
        return np.column_stack([np.where(exclusion == "place", -1, frames), own, last])


def _filled(times: Floats) -> Floats:
    """The times, with evenly spread ones in their gaps."""
    slots = np.flatnonzero(~np.isnan(times))
    if not slots.size:
        return np.zeros(len(times))
    return np.asarray(np.interp(np.arange(len(times)), slots, times[slots]))


def _nearest(clock: Floats, times: Floats) -> Ints:
    return np.asarray(np.searchsorted((clock[1:] + clock[:-1]) / 2, times))


def _as_slice_if_possible(index: Ints) -> slice | Ints:
    if not index.size:
        return slice(1)
    return slice(index[0], index[-1] + 1) if index[-1] - index[0] < len(index) else index


def _typical_step(scaled: Floats, data: Points, scattered: bool) -> float:
    """The longest of the axes' median steps; for stations, that to the nearest neighbour."""
    if scattered:
        places = np.unique(scaled[~np.isnan(scaled[:, 0])], axis=0)
        steps = [scipy.spatial.KDTree(places).query(places, [2])[0]]
    else:
        lattice = scaled.reshape(*data.shape[1:], -1)
        steps = [np.linalg.norm(np.diff(lattice, axis=axis), axis=-1) for axis in range(3)]
    usable = (own[np.isfinite(own) & (own > 0)] for own in steps)
    return max((float(np.median(own)) for own in usable if own.size), default=1.0)


def _matching_length(model: RandomField, time_step: float) -> float:
    """The scaled distance at which the field has the correlation that it has after a time step."""
    kernel = structure_of(model).kernel
    lengths = float(model.ambit.radius(np.array([time_step]))[0]) * np.geomspace(1e-2, 1e2, 33)
    in_space = kernel.correlation(lengths, np.zeros(len(lengths)), coarse=True)[1]
    in_time = kernel.correlation(np.zeros(1), np.array([time_step]), coarse=True)[1]
    return float(np.interp(min(in_time[0], 0.99), np.maximum.accumulate(in_space), lengths))
