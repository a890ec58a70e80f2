"""The covariances of many small systems, from a table in which each distinct lag stands once."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from xmstou._types import Floats, Ints
from xmstou.coordinates import sphere
from xmstou.coordinates.points import Points
from xmstou.model import RandomField, covariance_of, structure_of
from xmstou.model.ambits.base import Metric
from xmstou.model.covariance import Covariance

LARGEST_TABLE = 2**25
_BAND = 10.0  # degrees of latitude that share one tangent plane
_SAME = 1e-9  # of a coordinate's size; a smaller lag is rounding
# The variance, over the field's, below which a neighbour adds nothing to the others.
_EXACT_FLOOR, _APPROXIMATE_FLOOR = 1e-11, 1e-4


class Evaluator(NamedTuple):
    """The covariance of pairs of points, from their time lag and their two positions."""

    function: Callable[[Floats, Floats, Floats], Floats]
    floor: float


def bands_of(model: RandomField, places: Floats) -> Ints:
    """Return for each place which `evaluator` serves it."""
    if not _is_smoothed_sphere(model):
        return np.zeros(len(places), np.int64)
    return np.rint(np.abs(np.nan_to_num(sphere.lon_and_lat(places)[1])) / _BAND).astype(np.int64)


@functools.lru_cache(maxsize=16)
def evaluator(model: RandomField, band: int, time_step: float, even: bool) -> Evaluator:
    """Return the evaluator. `even` tells whether the data lie on a lattice of the plane."""
    covariance, on_sphere = covariance_of(model), _is_smoothed_sphere(model)
    in_space = any(own.reach for own in covariance.filters[1:])
    if on_sphere:
        covariance = _on_tangent_plane(model, band * _BAND)

    def function(time_lags: Floats, first: Floats, second: Floats) -> Floats:
        lags = np.vstack([time_lags, (second - first).T])
        lags[0, np.abs(time_lags) < 1e-7 * time_step] = 0.0
        lags[1:, np.abs(lags[1:]).max(axis=0) <= _SAME * np.abs(first).max(initial=0.0)] = 0.0
        if on_sphere:
            (lon, lat), (to_lon, to_lat) = map(sphere.lon_and_lat, (first, second))
            size = np.linalg.norm(lags[1:4], axis=0)
            east, north = sphere.separation(lat, to_lat, to_lon - lon)
            lags[1:3] = np.array([east, north]) * size / np.maximum(np.hypot(east, north), 1e-300)
            lags = np.delete(lags, 3, axis=0)
        return covariance(lags, interpolate=in_space)

    return Evaluator(function, _APPROXIMATE_FLOOR if in_space and not even else _EXACT_FLOOR)


def _is_smoothed_sphere(model: RandomField) -> bool:
    return "lon" in structure_of(model).axes and bool(model.footprint and model.footprint.space)


def _on_tangent_plane(model: RandomField, latitude: float) -> Covariance:
    """A footprint follows the grid's lines, so on the sphere it differs with the latitude."""
    scales, whole = structure_of(model).metric.scales, covariance_of(model)
    sin, cos = math.sin(math.radians(latitude)), math.cos(math.radians(latitude))
    north = 1 / math.hypot(sin / scales[0], cos / scales[2])
    time, along, _, across, *levels = whole.filters
    # Towards a pole the columns close up without end, and no table could hold their steps.
    filters = [time, along._replace(step=along.step * max(cos, 0.3)), across, *levels]
    return whole.in_space_of(Metric(np.array([scales[0], north, *scales[3:]])), filters)


def keys_of(data: Points, chosen: Ints) -> tuple[Ints, int]:
    """Return two keys for each point of each system, and the size of the table.

    `chosen` holds frames and places on (either, system, point). The first key of one point plus the
    second of another is their entry. Along an even axis it codes their difference, and along any
    other the first point too.
    """
    from xmstou.kriging.kernels import to_keys

    used = np.zeros(len(data.places), bool)
    used[chosen[1]] = True
    places, keys, stride = np.flatnonzero(used), [], 1
    frames = np.arange(chosen[0].min(), chosen[0].max() + 1)
    for axis, slots in enumerate([frames, *np.unravel_index(places, data.shape[1:])]):
        numbers = data.index[axis][slots]
        numbers = (
            numbers - numbers.min()
            if data.even[axis]
            else np.unique(numbers, return_inverse=True)[1]
        )
        span = int(numbers.max() if axis else np.ptp(chosen[0], axis=1).max())
        own = 0 if data.even[axis] else 2 * span + 1
        keys.append(np.array([numbers * (own - 1) + span, numbers]) * stride)
        stride *= (2 * span + 1) * (1 if data.even[axis] else int(numbers.max()) + 1)
    of_frames, of_places = (
        np.zeros((2, len(data.times)), np.int64),
        np.zeros((2, len(used)), np.int64),
    )
    of_frames[:, frames], of_places[:, places] = keys[0], sum(keys[1:])
    found = np.empty(chosen.shape, np.int64)
    to_keys(chosen, of_frames, of_places, found)
    return found, stride


def table_for(
    data: Points, chosen: Ints, keys: Ints, size: int, counts: Ints, target: int, of: Evaluator
) -> Floats:
    """Return the table, filled where the systems need it. `target` is a column of them, or -1."""
    from xmstou.kriging.kernels import mark

    pairs = np.empty((min(size, int((counts * (counts + 1) // 2).sum())), 3), np.int64)
    count = mark(keys[0], keys[1], counts, target, np.zeros(size, np.uint8), pairs)
    table = np.empty(size)
    for row, i, j in (
        pairs[start : min(start + 2**18, count)].T for start in range(0, count, 2**18)
    ):
        (frame, place), (to_frame, to_place) = chosen[:, row, i], chosen[:, row, j]
        ends = data.places[place], data.places[to_place]
        table[keys[0, row, i] + keys[1, row, j]] = of.function(
            data.times[to_frame] - data.times[frame], *ends
        )
    return table
