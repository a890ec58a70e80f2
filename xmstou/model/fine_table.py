"""A footprint's average at very many lags that lie between its steps.

The function `f` is tabulated on a lattice with several points to a step. Each shift is then a whole
number of points, so the averages on that lattice are exact, and a cubic spline `S` serves between
them. It errs most at the tips of the shifted cones. A spline is linear in its values, so the error
from the nearest tip, with the shift `s` and the weight `w`, can be put right::

    average(h) = S[average](h) + w (f(h + s) - S[f](h + s))
"""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy

from xmstou._types import Floats
from xmstou.model.smoothing import Filter, OfLags, is_between_steps, rounded_up, tabulated

_FEWEST_LAGS = 1024
_POINTS_PER_STEP = (8, 4)  # the finest that fits
_MOST_POINTS = 2**24  # they take two seconds
_MARGIN = 8  # points; an edge's effect on a cubic spline falls 3.7 times with each


class _Line(NamedTuple):
    """One axis of a lattice, as a key of a cache. `density` is its number of points to a step."""

    packed_lags: bytes
    packed_weights: bytes
    density: int


def averages(function: OfLags, filters: Sequence[Filter], lags: Floats) -> Floats | None:
    """Return the averages, or None if a table would be too large, or no quicker than the sums."""
    if lags.shape[1] < _FEWEST_LAGS or not np.isfinite(lags).all():
        return None
    is_between = np.array(list(map(is_between_steps, lags, filters)))
    shifts = math.prod(len(axis_filter.weights) for axis_filter in filters)
    for density in _POINTS_PER_STEP if is_between.any() else ():
        densities = np.where(is_between, density, 1).tolist()
        points = math.prod(map(_length_of_line, lags, filters, densities))
        if points <= min(_MOST_POINTS, lags.shape[1] * shifts):
            values = _by_spline(function, filters, densities, lags)
            return values + _at_nearest_tips(function, filters, densities, lags)
    return None


def _at_nearest_tips(
    function: OfLags, filters: Sequence[Filter], densities: list[int], lags: Floats
) -> Floats:
    """The spline's error from the shift that takes each lag nearest to zero."""
    weights = np.ones(lags.shape[1])
    shifted = lags.copy()
    for row, axis_filter in zip(shifted, filters, strict=True):
        if reach := axis_filter.reach:
            steps = np.rint(row / axis_filter.step)
            entries = steps.clip(-reach - 1, reach + 1).astype(np.int64) + reach + 1
            weights *= np.pad(axis_filter.weights, 1)[entries]
            row -= steps * axis_filter.step
    near = np.flatnonzero(weights)
    if near.size:
        shifted = shifted.take(near, axis=1)
        # A filter of three weights keeps its axis on the lattice, and smooths nothing.
        plain = [
            each._replace(weights=np.array([0.0, 1.0, 0.0])) if each.reach else each
            for each in filters
        ]
        weights[near] *= function(shifted) - _by_spline(function, plain, densities, shifted)
    return weights


def _by_spline(
    function: OfLags, filters: Sequence[Filter], densities: list[int], lags: Floats
) -> Floats:
    lines, positions = zip(*map(_line_through, lags, filters, densities), strict=True)
    table = _spline(function, lines)
    along_long_axes = [each for each, size in zip(positions, table.shape, strict=True) if size > 1]
    return np.asarray(
        scipy.ndimage.map_coordinates(
            table.squeeze(), along_long_axes, mode="mirror", prefilter=False
        )
    )


def _points_each_way(lags: Floats, axis_filter: Filter, density: int) -> tuple[int, int]:
    """How many points before zero and after it hold the lags, with a margin for the spline."""
    margin = _MARGIN if density > 1 else 0
    extents = np.array([-lags.min(), lags.max()]) / axis_filter.step
    before, after = (margin + density * rounded_up(each) * (each > 0) for each in extents.tolist())
    return before, after


def _length_of_line(lags: Floats, axis_filter: Filter, density: int) -> int:
    if not axis_filter.reach:
        return len(np.unique(lags))
    return sum(_points_each_way(lags, axis_filter, density)) + 2 * density * axis_filter.reach + 1


def _line_through(lags: Floats, axis_filter: Filter, density: int) -> tuple[_Line, Floats]:
    """The line, and the lags' positions on it once filtering has cut off its ends."""
    if axis_filter.reach:
        before, after = _points_each_way(lags, axis_filter, density)
        reach = density * axis_filter.reach
        spacing = axis_filter.step / density
        line = spacing * np.arange(-before - reach, after + reach + 1, dtype=float)
        positions = lags / spacing + before
    else:
        line, inverse = np.unique(lags, return_inverse=True)
        positions = inverse.astype(float)
    return _Line(line.tobytes(), axis_filter.weights.tobytes(), density), positions


@functools.lru_cache(maxsize=2)  # the averages', and the function's own
def _spline(function: OfLags, lines: tuple[_Line, ...]) -> Floats:
    """The coefficients of the averages' spline."""
    table = tabulated(function, [np.frombuffer(line.packed_lags) for line in lines])
    # A coarse axis comes first, since it shrinks the most.
    for axis, line in sorted(enumerate(lines), key=lambda entry: entry[1].density):
        weights = np.frombuffer(line.packed_weights)
        length = line.density * (len(weights) - 1) + 1
        windows = np.lib.stride_tricks.sliding_window_view(table, length, axis)
        table = np.einsum("...s,s->...", windows[..., :: line.density], weights)
    return np.asarray(scipy.ndimage.spline_filter(table))
