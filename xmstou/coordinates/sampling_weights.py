"""The weights with which a covariate's own times and places give its value at others."""

from typing import NamedTuple

import numpy as np
import scipy

from xmstou._floats import TINY
from xmstou._types import Floats, Ints
from xmstou.coordinates import sphere
from xmstou.coordinates.coordinates import Coordinates
from xmstou.coordinates.grids import CartesianGrid, LonLatGrid
from xmstou.coordinates.time_alignment import times_in_calendar

# The interval over which a covariate's finer steps are averaged, as its start and its end relative
# to a time stamp. They are in seconds, or in the covariate's own numbers if its times have no unit.
Window = tuple[float, float]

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


def times_on_one_scale(source: Coordinates, wanted: Coordinates) -> tuple[Floats, Floats]:
    """Return the times of a covariate, and the wanted ones in its calendar."""
    assert source.time is not None
    if wanted.time is None:
        raise ValueError("It has several times, and the data have none. Select one, or its mean.")
    calendar = source.time.calendar
    if (calendar is None) != (wanted.time.calendar is None):
        raise ValueError("Give it and the data both dates, or both times without dates.")
    unit = "s" if source.time.unit and wanted.time.unit else None
    return source.times(unit), times_in_calendar(wanted, calendar, unit)


def in_time(
    source: Coordinates, wanted: Coordinates, window: Window | None, nearest: bool
) -> Weights:
    """Return linear interpolation in time, or the mean over a `window` around each wanted time."""
    times, targets = times_on_one_scale(source, wanted)
    if window is None or nearest:
        weights = _linear(times, targets, bridges_gaps=False)
        return weights.of_nearest() if nearest else weights
    order = np.argsort(times)
    slack = _ROUNDING * np.median(np.diff(times[order]))
    first, stop = np.searchsorted(times[order], np.add.outer(window, targets) - slack)
    ranks = first[:, None] + np.arange(max((stop - first).max(), 1))
    is_within = ranks < stop[:, None]
    shares = is_within / np.maximum(is_within.sum(axis=1, keepdims=True), 1)
    return Weights(order[ranks.clip(max=len(order) - 1)], shares)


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
        maps = source.maps
        east = maps[0, :, 0]
        north = maps[:, 0, 1]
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
