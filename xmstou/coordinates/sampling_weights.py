"""The weights with which a covariate's own times and places give its value at others."""

import dataclasses
from typing import NamedTuple

import numpy as np
import scipy

from xmstou._floats import TINY
from xmstou._types import Bools, Floats, Ints
from xmstou.coordinates import averages, periods, sphere
from xmstou.coordinates.calendars import DAY
from xmstou.coordinates.coordinates import Coordinates
from xmstou.coordinates.grids import CartesianGrid, LonLatGrid
from xmstou.coordinates.time import TimeAxis
from xmstou.coordinates.time_alignment import seconds_in_calendar, times_in_calendar

# What a covariate with finer steps is averaged over. A pair is a start and an end relative to a
# time stamp, in seconds, or in the covariate's own numbers if its times have no unit. An integer is
# the kind of period that the stamp names (see `periods`). With None, nothing is averaged.
Window = tuple[float, float] | int | None
# Interpolates between the stamps, even if they name periods. Stored fits may ask for it.
BETWEEN_STAMPS = (0.0, 0.0)

_WIDEST_GAP = 1.5  # steps; a longer one is an outage, and is not bridged
_ROUNDING = 1e-6  # of a step
# A covariate is missing at places that lie further than this from all its points, in units of the
# distance between neighbouring points.
_REACH_OF_MESH = 1.5  # reaches past the middle of an oblong cell
_REACH_OF_STATIONS = 5.0  # few places inside a network lie further from all its stations


class Weights(NamedTuple):
    """For each wanted time or place, some indices into the source and their weights.

    Both arrays lie on (wanted entry, term). The weights add up to 1, or to 0 where the source does
    not reach.
    """

    indices: Ints
    weights: Floats

    def of_nearest(self) -> "Weights":
        """Return only the term with the largest weight, since classes cannot be averaged."""
        heaviest = self.weights.argmax(axis=1, keepdims=True)
        indices = np.take_along_axis(self.indices, heaviest, axis=1)
        return Weights(indices, self.weights.sum(axis=1, keepdims=True))


def on_one_scale(
    source: Coordinates, wanted: Coordinates
) -> tuple[Coordinates, Coordinates, Floats, Floats]:
    """Return a covariate's coordinates and the wanted ones, with dates in both or in neither.

    The times of each follow, in the covariate's calendar.
    """
    assert source.time is not None
    if wanted.time is None:
        raise ValueError("It has several times, and the data have none. Select one, or its mean.")
    own = periods.dated(source.time, wanted.time.calendar)
    asked = periods.dated(wanted.time, source.time.calendar)
    if (own.calendar is None) != (asked.calendar is None):
        raise ValueError(
            "The times of only one of it and the data have a calendar and an origin. Give both "
            "dates, or both times without dates."
        )
    source, wanted = dataclasses.replace(source, time=own), dataclasses.replace(wanted, time=asked)
    unit = "s" if own.unit and asked.unit else None
    return source, wanted, source.times(unit), times_in_calendar(wanted, own.calendar, unit)


def in_time(source: Coordinates, wanted: Coordinates, window: Window, nearest: bool) -> Weights:
    """Return the weights of a covariate's times.

    Periods are weighted by their overlap with what is wanted. Instants are averaged over the
    `window`, or are interpolated linearly if there is none.
    """
    source, wanted, times, targets = on_one_scale(source, wanted)
    averages.warn_of_late_stamps(source, wanted)
    own, asked = source.time, wanted.time
    assert own is not None
    assert asked is not None
    extents = periods.of(own) if asked.unit else None
    if window == BETWEEN_STAMPS:
        window = None
        months = periods.kind_of(own)
        # Interpolation would give a month part of its neighbour, or all of it.
        extents = extents if months and months == periods.kind_of(asked) else None

    spans = None
    if isinstance(window, tuple):
        spans = np.add.outer(targets, window)
        extents = None
    elif window is not None or (asked.bounds is not None and extents is not None):
        spans = _in_calendar_of(own, asked, periods.of(asked, window))
    elif extents is not None:
        spans = _moments(own, asked, times, targets, extents)

    if spans is None:
        if own.calendar and own.method != "point":
            averages.warn_of_adjacent_stamps(times, targets)
        weights = _linear(times, targets, bridges_gaps=False)
    else:
        weights = _within(times, spans) if extents is None else _overlapping(extents, spans)
    return weights.of_nearest() if nearest else weights


def _in_calendar_of(own: TimeAxis, asked: TimeAxis, spans: Floats | None) -> Floats | None:
    """Return the asked periods in the covariate's calendar. A day that it lacks keeps a length."""
    if spans is None:
        return None
    start, end = seconds_in_calendar(spans, asked.calendar, own.calendar).T
    return np.column_stack([start, np.where(end > start, end, start + np.ptp(spans, axis=1))])


def _moments(
    own: TimeAxis, asked: TimeAxis, times: Floats, targets: Floats, extents: Floats
) -> Floats:
    """Return a brief span for each target, which lies within the covariate's period for it."""
    has_dates = asked.unit in ("month", "year") or periods.kind_of(asked) is not None
    if has_dates and np.median(np.diff(extents)) > DAY / 2:
        # The noon of a date lies in the same day and month in nearly every time zone.
        days = _in_calendar_of(own, asked, periods.of(asked, months=0))
        targets = targets if days is None else days[:, 0] + DAY / 2
    elif own.bounds is not None:
        # A stamp may end its period, and a target with the same stamp then means that period.
        _, in_own, in_targets = np.intersect1d(times, targets, return_indices=True)
        targets = targets.copy()
        targets[in_targets] = extents[in_own].mean(axis=1)
    return np.add.outer(targets, [1e-3, 2e-3])  # seconds, which exceed the stamps' rounding


def _overlapping(extents: Floats, spans: Floats) -> Weights:
    """Weights by the time that periods share with each span, of which they must cover half."""
    order = np.argsort(extents[:, 0])
    starts, ends = extents[order].T
    first = np.searchsorted(ends, spans[:, 0], side="right")
    ranks, is_within = _ranks(first, np.searchsorted(starts, spans[:, 1]), len(order))
    shared = np.minimum(ends[ranks], spans[:, 1:]) - np.maximum(starts[ranks], spans[:, :1])
    shared *= is_within
    covered = shared.sum(axis=1, keepdims=True)
    is_reached = covered >= np.diff(spans) / 2
    return Weights(order[ranks], shared / np.where(is_reached, covered, np.inf))


def _within(times: Floats, spans: Floats) -> Weights:
    """Equal weights for the instants from the start of each span until just before its end."""
    order = np.argsort(times)
    slack = _ROUNDING * np.median(np.diff(times[order]))
    first, stop = np.searchsorted(times[order], spans.T - slack)
    ranks, is_within = _ranks(first, stop, len(order))
    return Weights(order[ranks], is_within / np.maximum(is_within.sum(axis=1, keepdims=True), 1))


def _ranks(first: Ints, stop: Ints, count: int) -> tuple[Ints, Bools]:
    """Return rows of equal length that count up from `first`, and which entries precede `stop`."""
    ranks = first[:, None] + np.arange(max((stop - first).max(), 1))
    return ranks.clip(max=count - 1), ranks < stop[:, None]


def _linear(nodes: Floats, targets: Floats, bridges_gaps: bool) -> Weights:
    """Linear interpolation. At an end or beside a gap, a node's value holds for half a step."""
    if len(nodes) == 1:
        return Weights(np.zeros((len(targets), 1), np.int64), np.ones((len(targets), 1)))
    order = np.argsort(nodes)
    ascending = nodes[order]
    steps = np.diff(ascending)
    lower = np.searchsorted(ascending, targets).clip(1, len(steps)) - 1
    width = steps[lower]
    share = np.nan_to_num((targets - ascending[lower]) / width, nan=np.inf)
    step = width if bridges_gaps else np.minimum(width, _WIDEST_GAP * np.median(steps))
    is_between = (width == step) & (share >= 0) & (share <= 1)
    to_nearest = np.minimum(np.abs(share), np.abs(share - 1)) * width
    is_reached = is_between | (to_nearest <= step * (0.5 + _ROUNDING))
    share = np.where(is_between, share, share > 0.5)
    weights = np.column_stack([1 - share, share]) * is_reached[:, None]
    return Weights(order[np.column_stack([lower, lower + 1])], weights)


def in_space(source: Coordinates, wanted: Coordinates, nearest: bool) -> Weights:
    """Return weights on the source's flattened rows and columns.

    The wanted places must be in the source's coordinate system. The weights are bilinear on a grid
    with straight axes, and otherwise go by the inverse squared distance.
    """
    geometry = source.geometry
    if isinstance(geometry, CartesianGrid | LonLatGrid):
        east, north = geometry.east_and_north
        wanted_east, wanted_north = wanted.maps.reshape(-1, 2).T
        rows = _linear(north, wanted_north, bridges_gaps=True)
        if source.in_degrees:
            columns = _along_parallel(east, wanted_east, geometry.lattices[1].periodic)
        else:
            columns = _linear(east, wanted_east, bridges_gaps=True)
        indices = rows.indices[:, :, None] * len(east) + columns.indices[:, None]
        products = rows.weights[:, :, None] * columns.weights[:, None]
        weights = Weights(indices.reshape(len(indices), -1), products.reshape(len(indices), -1))
    else:
        weights = _by_distance(source, wanted)
    return weights.of_nearest() if nearest else weights


def _along_parallel(longitudes: Floats, targets: Floats, is_periodic: bool) -> Weights:
    """Linear interpolation in longitude. Either side may count from -180 or from 0."""
    unwrapped = np.unwrap(longitudes, period=360)
    middle = (unwrapped.min() + unwrapped.max()) / 2
    targets = middle + sphere.shorter_way(sphere.wrapped(targets) - sphere.wrapped(middle))
    numbers = np.arange(len(longitudes))
    if is_periodic:  # each end gets a copy beyond the other
        ends = [int(unwrapped.argmin()), int(unwrapped.argmax())]
        numbers = np.append(numbers, ends)
        unwrapped = np.append(unwrapped, unwrapped[ends] + [360, -360])
    weights = _linear(unwrapped, targets, bridges_gaps=True)
    return weights._replace(indices=numbers[weights.indices])


def _by_distance(source: Coordinates, wanted: Coordinates) -> Weights:
    positions = source.positions()
    positions = positions.reshape(-1, positions.shape[-1])
    placed = np.flatnonzero(~np.isnan(positions[:, 0]))
    tree = scipy.spatial.KDTree(positions[placed])
    spacings, _ = tree.query(positions[placed[:: len(placed) // 1024 + 1]], [2])
    spacing = float(np.quantile(spacings, 0.9))
    reach = spacing * (_REACH_OF_MESH if source.stations is None else _REACH_OF_STATIONS)

    targets = wanted.positions().reshape(-1, positions.shape[-1])
    ranks = np.arange(1, min(4, len(placed)) + 1)  # as many as the corners of a cell
    distances, nearest = tree.query(np.nan_to_num(targets), ranks)
    weights = 1 / (distances**2 + (_ROUNDING**2 * spacing) ** 2 + TINY)
    weights /= weights.sum(axis=1, keepdims=True)
    is_reached = (distances[:, :1] <= reach) & ~np.isnan(targets[:, :1])
    return Weights(placed[nearest], weights * is_reached)
