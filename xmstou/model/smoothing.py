"""Averages a function of the lag over the shifts of a footprint.

With the footprint's shifts `s` and their weights `w`, the average of a function `f` is
`Σ w f(h + s)`. For a few lags `h` that sum is taken directly. For many, `f` is tabulated on a
lattice, which is then filtered one axis at a time. A lattice has a whole number of points to each
step of the footprint, its *density*, so the averages on it are exact. A cubic spline gives the
values between its points.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import scipy

from xmstou._types import Floats

OfLags = Callable[[Floats], Floats]  # takes lags on (axis, lag)

_MOST_LAGS = 2**23  # in a footprint, or in a lattice of density 1; they take about a second
_BATCH = 2**18  # lags in one call of the function, so that its temporaries take 2 MB each
SPLINE_MARGIN = 8  # points; an edge's effect on a cubic spline falls 3.7 times with each

_MOST_FINE_POINTS = 2**24  # they take two seconds


class Filter(NamedTuple):
    """The weights by which one axis's lags are averaged, `step` apart and centred on zero."""

    step: float
    weights: Floats

    @property
    def reach(self) -> int:
        """How many steps it reaches each way."""
        return len(self.weights) // 2


class _LatticeAxis(NamedTuple):
    """A lattice's lags along one axis, and the filter's weights, as bytes that a cache can hash."""

    lags: bytes
    weights: bytes
    density: int


class _LagLattice(NamedTuple):
    """A tensor grid that holds some lags and all of their shifts."""

    axes: tuple[_LatticeAxis, ...]
    positions: list[Floats]  # of those lags along each axis, once filtering has cut off its ends
    size: int


class Smoothing:
    """Averages functions of the lag by one filter along each axis, and keeps their tables."""

    def __init__(self, filters: Sequence[Filter]) -> None:
        self._filters = filters
        self.shift_count = math.prod(len(axis_filter.weights) for axis_filter in filters)
        if self.shift_count > _MOST_LAGS:
            raise ValueError(
                f"This footprint averages each covariance over {self.shift_count:,} lags, and "
                f"the limit is {_MOST_LAGS:,}. Describe the same smoothing with coarser steps and "
                "a width of fewer of them."
            )
        self._table = functools.lru_cache(maxsize=4)(_filtered_table)

    def average(self, function: OfLags, lags: Floats, interpolate: bool = False) -> Floats:
        """Return the average at each lag.

        With `interpolate`, lags between the footprint's steps get the spline through the whole
        steps. That spline has a positive spectrum, so it keeps a covariance positive definite.
        """
        if not lags.size:
            return function(lags)
        between_steps = any(map(_is_between_steps, lags, self._filters))
        lattice = self._coarse_lattice(lags, between_steps, interpolate)
        if lattice is None:
            return self._summed(function, lags)
        if between_steps:
            return _spline_at(self._table(function, lattice.axes, True), lattice.positions)
        if lattice.size > lags.shape[1] * self.shift_count:
            return self._summed(function, lags)
        table = self._table(function, lattice.axes, False)
        return np.asarray(table[tuple(np.rint(lattice.positions).astype(int))])

    def is_tabulated(self, lags: Floats, interpolate: bool) -> bool:
        """Tell whether `average` can look many lags like these up, instead of summing each."""
        between_steps = any(map(_is_between_steps, lags, self._filters))
        return self._coarse_lattice(lags, between_steps, interpolate) is not None

    def average_finely(self, function: OfLags, lags: Floats) -> Floats | None:
        """Return the averages at very many lags between the steps, from a lattice of high density.

        Return None if that lattice would be too large, or no quicker than the direct sums.

        The spline `S` errs most at the tips of the shifted cones. A spline is linear in its values,
        so the error from the nearest tip, with the shift `s` and the weight `w`, can be removed::

            average(h) = S[average](h) + w (f(h + s) - S[f](h + s))
        """
        # Few lags are summed directly. `Covariance.in_bulk` needs over 31² to check the table.
        if lags.shape[1] < 1024 or not np.isfinite(lags).all():
            return None
        is_between = np.array(list(map(_is_between_steps, lags, self._filters)))
        most_points = min(_MOST_FINE_POINTS, lags.shape[1] * self.shift_count)
        if not is_between.any():
            return None
        for density in (8, 4):  # the first that gives a small enough lattice is used
            densities = np.where(is_between, density, 1).tolist()
            lattice = _lattice(lags, self._filters, densities, _points_each_way)
            if lattice is not None and lattice.size <= most_points:
                values = _spline_at(_fine_table(function, lattice.axes, True), lattice.positions)
                return values + self._error_at_nearest_tips(function, densities, lags)
        return None

    def _error_at_nearest_tips(
        self, function: OfLags, densities: list[int], lags: Floats
    ) -> Floats:
        """Return `w (f - S[f])` at the shift that takes each lag nearest to zero."""
        weights = np.ones(lags.shape[1])
        shifted = lags.copy()
        for row, axis_filter in zip(shifted, self._filters, strict=True):
            if reach := axis_filter.reach:
                steps = np.rint(row / axis_filter.step)
                entries = steps.clip(-reach - 1, reach + 1).astype(np.int64) + reach + 1
                weights *= np.pad(axis_filter.weights, 1)[entries]
                row -= steps * axis_filter.step
        near = np.flatnonzero(weights)
        if near.size:
            shifted = shifted.take(near, axis=1)
            # These weights smooth nothing, but unlike a single weight they keep the axis's spacing.
            unsmoothed = [
                each._replace(weights=np.array([0.0, 1.0, 0.0])) if each.reach else each
                for each in self._filters
            ]
            lattice = _lattice(shifted, unsmoothed, densities, _points_each_way)
            assert lattice is not None  # these lags are shorter than a step
            spline = _spline_at(_fine_table(function, lattice.axes, True), lattice.positions)
            weights[near] *= function(shifted) - spline
        return weights

    def _coarse_lattice(
        self, lags: Floats, between_steps: bool, interpolate: bool
    ) -> _LagLattice | None:
        """Return a lattice of density 1 around the lags; None if none can serve them."""
        if between_steps and not interpolate:
            return None

        def both_ways(steps: Floats, _: int) -> tuple[int, int]:
            half = _rounded_up(float(np.abs(steps).max())) + SPLINE_MARGIN * between_steps
            return half, half

        lattice = _lattice(lags, self._filters, [1] * len(lags), both_ways)
        return None if lattice is None or lattice.size > _MOST_LAGS else lattice

    def _summed(self, function: OfLags, lags: Floats) -> Floats:
        """Return the averages by a direct sum over all shifts."""
        lines = [each.step * np.arange(-each.reach, each.reach + 1.0) for each in self._filters]
        by_axis = [axis_filter.weights for axis_filter in self._filters]
        all_weights = functools.reduce(np.multiply.outer, by_axis).ravel()
        averages = np.zeros(lags.shape[1])
        for first_shift in range(0, self.shift_count, _BATCH):
            shifts = _batch_of_points(lines, first_shift)
            weights = all_weights[first_shift : first_shift + _BATCH]
            lags_at_once = _BATCH // len(weights)
            for first_lag in range(0, lags.shape[1], lags_at_once):
                batch = slice(first_lag, first_lag + lags_at_once)
                shifted = lags[:, batch, None] + shifts[:, None]
                values = function(shifted.reshape(len(lags), -1))
                averages[batch] += values.reshape(-1, len(weights)) @ weights
        return averages


def _lattice(
    lags: Floats,
    filters: Sequence[Filter],
    densities: Sequence[int],
    extent: Callable[[Floats, int], tuple[int, int]],
) -> _LagLattice | None:
    """Return a lattice around the lags; None if one of its axes alone would be too long.

    `extent` maps an axis's lags, in steps, and its density to the points before and after zero.
    An axis that is not smoothed gets just its distinct lags.
    """
    axes = []
    positions = []
    size = 1
    for row, axis_filter, density in zip(lags, filters, densities, strict=True):
        if axis_filter.reach:
            steps = row / axis_filter.step
            before, after = extent(steps, density)
            if before + after > _MOST_FINE_POINTS:
                return None
            reach = density * axis_filter.reach
            line = axis_filter.step / density * np.arange(-before - reach, after + reach + 1.0)
            positions.append(steps * density + before)
        else:
            line, inverse = np.unique(row, return_inverse=True)
            positions.append(inverse.astype(float))
        axes.append(_LatticeAxis(line.tobytes(), axis_filter.weights.tobytes(), density))
        size *= len(line)
    return _LagLattice(tuple(axes), positions, size)


def _points_each_way(steps: Floats, density: int) -> tuple[int, int]:
    """Return how many points before zero and after it hold the lags, with a spline's margin."""
    margin = SPLINE_MARGIN if density > 1 else 0
    extents = (float(-steps.min()), float(steps.max()))
    before, after = (margin + density * _rounded_up(each) * (each > 0) for each in extents)
    return before, after


def _rounded_up(extent: float) -> int:
    """Return a number of steps rounded up to a power of √2, so that one table serves many calls."""
    # The small subtraction keeps an extent that is such a power, but for rounding, at that power.
    # All lags of up to 4 steps share one lattice.
    half_doublings = math.ceil(2 * math.log2(max(extent, 4) - 1e-6))
    return math.ceil(math.pow(2, half_doublings / 2))


def _filtered_table(function: OfLags, axes: tuple[_LatticeAxis, ...], as_spline: bool) -> Floats:
    """Return the averages on a lattice, or the coefficients of their cubic spline."""
    lines = [np.frombuffer(axis.lags) for axis in axes]
    shape = tuple(len(line) for line in lines)
    starts = range(0, math.prod(shape), _BATCH)
    table = np.concatenate([function(_batch_of_points(lines, start)) for start in starts])
    table = table.reshape(shape)
    # Filtering shortens an axis of low density the most, so such axes come first.
    for position, axis in sorted(enumerate(axes), key=lambda entry: entry[1].density):
        weights = np.frombuffer(axis.weights)
        reach = axis.density * (len(weights) // 2)
        if axis.density == 1:
            inner = np.arange(reach, shape[position] - reach)
            table = scipy.ndimage.correlate1d(table, weights, position).take(inner, position)
        else:  # SciPy's filters cannot skip the points between two steps
            windows = np.lib.stride_tricks.sliding_window_view(table, 2 * reach + 1, position)
            table = np.einsum("...s,s->...", windows[..., :: axis.density], weights)
    return np.asarray(scipy.ndimage.spline_filter(table)) if as_spline else table


# Fine tables are large, so all models share two: one of the averages, and one of the function.
_fine_table = functools.lru_cache(maxsize=2)(_filtered_table)


def _spline_at(coefficients: Floats, positions: list[Floats]) -> Floats:
    """Return a cubic spline's values at fractional indices along each axis."""
    on_long_axes = [
        along for along, size in zip(positions, coefficients.shape, strict=True) if size > 1
    ]
    return np.asarray(
        scipy.ndimage.map_coordinates(
            coefficients.squeeze(), on_long_axes, mode="mirror", prefilter=False
        )
    )


def _is_between_steps(lags: Floats, axis_filter: Filter) -> bool:
    """Tell whether any of the lags along a smoothed axis is not a whole number of its steps."""
    if not axis_filter.reach:
        return False
    steps = lags / axis_filter.step
    # A lag this close to a whole number of steps was meant to be one.
    return bool(np.abs(steps - np.rint(steps)).max() > 1e-8)


def _batch_of_points(lines: Sequence[Floats], start: int) -> Floats:
    """Return one batch of the points of a tensor grid, on (axis, point)."""
    shape = tuple(len(line) for line in lines)
    stop = min(start + _BATCH, math.prod(shape))
    indices = np.unravel_index(np.arange(start, stop), shape)
    return np.array([line[index] for line, index in zip(lines, indices, strict=True)])
