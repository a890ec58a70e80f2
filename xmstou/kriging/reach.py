"""Which of the data lie within reach of a block of targets."""

import math

import numpy as np

from xmstou._types import Floats, Ints
from xmstou.coordinates.points import Points
from xmstou.kriging.search import Search, filled_times, nearest_frames

Entries = slice | Ints  # a selection along one of the four slots, in rising order

_SPACE_AXES = range(3)  # levels, rows and columns


class Reach:
    """An index of the data's points, so that a block of targets need not look at all of them."""

    def __init__(self, search: Search, data: Points) -> None:
        self._search = search
        self._clock = filled_times(data.times)
        # With the model's axes first, each comparison runs over adjacent numbers.
        by_axis = np.ascontiguousarray(search.scaled(data.places).T)
        self._positions = by_axis.reshape(-1, *data.shape[1:])
        # The corners of the box around each level, each row and each column.
        self._lows = _corners(np.fmin, self._positions)
        self._highs = _corners(np.fmax, self._positions)

    def from_targets(self, targets: Points) -> tuple[Entries, ...]:
        """Return the part of the data within reach of some targets, along each of the four axes."""
        frames, longest_lag = self.in_time(targets.times)
        return frames, *self.in_space(targets.places, longest_lag)

    def in_time(self, times: Floats) -> tuple[slice, float]:
        """Return the frames within reach of some times, and a bound on the lags to them."""
        first, last = np.searchsorted(self._clock, [times.min(), times.max()]).tolist()
        # A target's reach is counted from its nearest frame, which may lie on either side of it.
        reach = self._search.frames_in_reach + 1
        frames = slice(max(first - reach, 0), min(last + reach + 1, len(self._clock)))
        if not self._search.drift.any():
            return frames, 0.0  # without advection, the reach in space does not depend on the lag
        clock = self._clock[frames]
        to_nearest = np.abs(clock[nearest_frames(clock, times)] - times).max()
        longest_step = np.diff(clock).max(initial=self._search.time_step)
        return frames, float(to_nearest + reach * longest_step)

    def in_space(self, places: Floats, longest_lag: float) -> tuple[Entries, ...]:
        """Return the levels, rows and columns within the search's reach of some places."""
        return self.around(places, self._search.radius + 1, longest_lag)  # a step to spare

    def around(self, places: Floats, steps: float, lag: float) -> tuple[Entries, ...]:
        """Return the levels, rows and columns within a distance of `steps` from some places.

        The distance is widened by the drift over the time `lag`.
        """
        if math.isinf(steps):
            return slice(None), slice(None), slice(None)
        margin = steps + np.abs(self._search.drift) * lag
        scaled = self._search.scaled(places)
        low = np.fmin.reduce(scaled) - margin
        high = np.fmax.reduce(scaled) + margin

        # The boxes rule most entries out cheaply. The positions of the others are then checked.
        candidates = [
            np.flatnonzero(((low <= highs) & (lows <= high)).all(axis=1))
            for lows, highs in zip(self._lows, self._highs, strict=True)
        ]
        if not all(entries.size for entries in candidates):
            return slice(1), slice(1), slice(1)  # a block needs some data, even out of reach
        levels, rows, columns = map(_as_entries, candidates)
        positions = self._positions[:, levels][:, :, rows][..., columns]
        above = low[:, None, None, None] <= positions
        below = positions <= high[:, None, None, None]
        inside = (above & below).all(axis=0)
        if not inside.any():
            return slice(1), slice(1), slice(1)
        return tuple(
            _as_entries(candidates[axis][inside.any(axis=_other_axes(axis))])
            for axis in _SPACE_AXES
        )


def _other_axes(axis: int) -> tuple[int, ...]:
    return tuple(other for other in _SPACE_AXES if other != axis)


def _corners(extreme: np.ufunc, positions: Floats) -> list[Floats]:
    """Reduce positions on (model axis, z, y, x) to (entry, model axis), for z, y and x in turn."""
    return [
        extreme.reduce(positions, tuple(1 + other for other in _other_axes(axis))).T
        for axis in _SPACE_AXES
    ]


def _as_entries(indices: Ints) -> Entries:
    """Return rising indices as a slice where that is possible, since a slice needs no copy."""
    first = int(indices[0])
    last = int(indices[-1])
    return slice(first, last + 1) if last - first < len(indices) else indices
