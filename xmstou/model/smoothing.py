"""Averages a function of the lag over the shifts of a footprint."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import scipy

from xmstou._types import Floats

OfLags = Callable[[Floats], Floats]  # takes lags on (axis, lag)

_MOST_LAGS = 2**23  # in a stencil or a lattice; they take about a second
_BATCH = 2**18  # lags in one call of the function, so that its temporaries take 2 MB each
_SPLINE_MARGIN = 8  # steps; an edge's effect on a cubic spline falls 3.7 times with each
_ROUNDING = 1e-8  # steps; a lag this close to a whole number of them was meant to be one
_LEAST_EXTENT = 4  # steps; all shorter lags share one lattice


class Filter(NamedTuple):
    """The weights by which one axis's lags are averaged, `step` apart and centred on zero."""

    step: float
    weights: Floats

    @property
    def reach(self) -> int:
        """How many steps it reaches each way."""
        return len(self.weights) // 2

    def shifts(self, margin: int = 0) -> Floats:
        """Return the lags that it averages, and `margin` more steps on each side."""
        half = self.reach + margin
        return self.step * np.arange(-half, half + 1, dtype=float)


class _Lattice(NamedTuple):
    """A tensor grid that holds some lags and their shifts."""

    lines: list[Floats]
    positions: list[Floats]  # of the lags along each line, once filtering has cut off its ends

    @property
    def size(self) -> int:
        return math.prod(len(line) for line in self.lines)


class Smoothing:
    """Averages functions of the lag by one filter along each axis.

    A few lags are each summed over all their shifts, which form a stencil. For many, the function
    is tabulated on a lattice, which is filtered one axis at a time and kept for later calls.
    """

    def __init__(self, filters: Sequence[Filter]) -> None:
        self._filters = filters
        self.stencil_size = math.prod(len(axis_filter.weights) for axis_filter in filters)
        if self.stencil_size > _MOST_LAGS:
            raise ValueError(
                f"This footprint averages each covariance over {self.stencil_size:,} lags, and "
                f"the limit is {_MOST_LAGS:,}. Describe the same smoothing with coarser steps and "
                "a width of fewer of them."
            )
        self._table = functools.lru_cache(maxsize=4)(self._filtered_table)

    def average(self, function: OfLags, lags: Floats, interpolate: bool = False) -> Floats:
        """Return the average at each lag. With `interpolate`, a spline serves between the steps."""
        if not lags.size:
            return function(lags)
        between_steps = self._are_between_steps(lags)
        lattice = self._lattice_to_use(lags, between_steps, interpolate)
        if lattice is None:
            return self._by_stencil(function, lags)
        if not between_steps and lattice.size > lags.shape[1] * self.stencil_size:
            return self._by_stencil(function, lags)

        packed_lines = tuple(line.tobytes() for line in lattice.lines)
        table = self._table(function, packed_lines, between_steps)
        if not between_steps:
            return np.asarray(table[tuple(np.rint(lattice.positions).astype(int))])
        # The cardinal spline's spectrum is positive, so it keeps a covariance positive definite.
        positions = [
            along for along, size in zip(lattice.positions, table.shape, strict=True) if size > 1
        ]
        return np.asarray(
            scipy.ndimage.map_coordinates(
                table.squeeze(), positions, mode="mirror", prefilter=False
            )
        )

    def is_tabulated(self, lags: Floats, interpolate: bool) -> bool:
        """Tell whether one table can serve many lags like these, in place of a stencil for each."""
        return self._lattice_to_use(lags, self._are_between_steps(lags), interpolate) is not None

    def _lattice_to_use(
        self, lags: Floats, between_steps: bool, interpolate: bool
    ) -> _Lattice | None:
        if between_steps and not interpolate:
            return None
        lattice = self._lattice_around(lags, _SPLINE_MARGIN if between_steps else 0)
        return None if lattice is None or lattice.size > _MOST_LAGS else lattice

    def _are_between_steps(self, lags: Floats) -> bool:
        return any(map(is_between_steps, lags, self._filters))

    def _by_stencil(self, function: OfLags, lags: Floats) -> Floats:
        lines = [axis_filter.shifts() for axis_filter in self._filters]
        by_axis = [axis_filter.weights for axis_filter in self._filters]
        stencil = functools.reduce(np.multiply.outer, by_axis).ravel()
        averages = np.zeros(lags.shape[1])
        for first_shift in range(0, self.stencil_size, _BATCH):
            shifts = _batch_of_points(lines, first_shift)
            weights = stencil[first_shift : first_shift + _BATCH]
            lags_at_once = _BATCH // len(weights)
            for first_lag in range(0, lags.shape[1], lags_at_once):
                batch = slice(first_lag, first_lag + lags_at_once)
                shifted = lags[:, batch, None] + shifts[:, None]
                values = function(shifted.reshape(len(lags), -1))
                averages[batch] += values.reshape(-1, len(weights)) @ weights
        return averages

    def _lattice_around(self, lags: Floats, margin: int) -> _Lattice | None:
        """Return a lattice with `margin` steps to spare; None if one line alone is too long."""
        lattice = _Lattice(lines=[], positions=[])
        for row, axis_filter in zip(lags, self._filters, strict=True):
            if not axis_filter.reach:
                line, inverse = np.unique(row, return_inverse=True)
                lattice.lines.append(line)
                lattice.positions.append(inverse.astype(float))
                continue
            steps = row / axis_filter.step
            half = rounded_up(float(np.abs(steps).max())) + margin
            if half > _MOST_LAGS:
                return None
            lattice.lines.append(axis_filter.shifts(margin=half))
            lattice.positions.append(steps + half)
        return lattice

    def _filtered_table(
        self, function: OfLags, packed_lines: tuple[bytes, ...], as_spline: bool
    ) -> Floats:
        """Return the averages on a lattice, or the coefficients of their cubic spline."""
        table = tabulated(function, [np.frombuffer(line) for line in packed_lines])
        shape = table.shape
        for axis, axis_filter in enumerate(self._filters):
            inner = np.arange(axis_filter.reach, shape[axis] - axis_filter.reach)
            table = scipy.ndimage.correlate1d(table, axis_filter.weights, axis).take(inner, axis)
        return np.asarray(scipy.ndimage.spline_filter(table)) if as_spline else table


def is_between_steps(lags: Floats, axis_filter: Filter) -> bool:
    """Tell whether any of the lags along a smoothed axis is no whole number of its steps."""
    if not axis_filter.reach:
        return False
    steps = lags / axis_filter.step
    return bool(np.abs(steps - np.rint(steps)).max() > _ROUNDING)


def tabulated(function: OfLags, lines: Sequence[Floats]) -> Floats:
    """Return a function on the tensor grid of some lines."""
    shape = tuple(len(line) for line in lines)
    starts = range(0, math.prod(shape), _BATCH)
    batches = [function(_batch_of_points(lines, start)) for start in starts]
    return np.concatenate(batches).reshape(shape)


def rounded_up(extent: float) -> int:
    """Return steps rounded up to a power of √2. So one table serves many calls."""
    # The allowance keeps an extent that is such a power, but for rounding, at that power.
    half_doublings = math.ceil(2 * math.log2(max(extent, _LEAST_EXTENT) - 1e-6))
    return math.ceil(math.pow(2, half_doublings / 2))


def _batch_of_points(lines: Sequence[Floats], start: int) -> Floats:
    """Return one batch of the points of a tensor grid, on (axis, point)."""
    shape = tuple(len(line) for line in lines)
    stop = min(start + _BATCH, math.prod(shape))
    indices = np.unravel_index(np.arange(start, stop), shape)
    return np.array([line[index] for line, index in zip(lines, indices, strict=True)])
