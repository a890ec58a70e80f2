"""Averages a correlation function over the shifts of a footprint."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import scipy

from xmstou._types import Array, Floats

_MOST_LAGS = 2**23  # in a stencil or a lattice; they take about a second
_BATCH = 2**18
_SPLINE_MARGIN = 8  # steps; an edge's effect on a cubic spline falls 3.7 times with each


class Filter(NamedTuple):
    """The weights by which one axis's lags are averaged, `step` apart and centred on zero."""

    step: float
    weights: Floats

    @property
    def reach(self) -> int:
        """How many steps it reaches each way."""
        return len(self.weights) // 2


class Smoothing:
    """A pair of functions of the lag, averaged by one filter along each axis."""

    def __init__(
        self, function: Callable[[Floats], tuple[Floats, Floats]], filters: Sequence[Filter]
    ) -> None:
        self._function, self._filters = function, filters
        self._count = math.prod(len(f.weights) for f in filters)
        if self._count > _MOST_LAGS:
            raise ValueError(
                f"This footprint averages each covariance over {self._count:,} lags, and the limit "
                f"is {_MOST_LAGS:,}. Describe the same smoothing with coarser steps and a width of "
                "fewer of them."
            )
        self._lattice = functools.lru_cache(maxsize=4)(self._on_lattice)

    def __call__(self, lags: Floats, interpolate: bool = False) -> tuple[Floats, Floats]:
        """Return both averages for lags on (axis, lag)."""
        if self._count == 1 or not lags.size:
            return self._function(lags)
        found = self._from_lattice(lags, interpolate)
        near, far = self._by_stencil(lags) if found is None else found
        return near, far

    def _by_stencil(self, lags: Floats) -> Floats:
        lines = [f.step * np.arange(-f.reach, f.reach + 1, dtype=float) for f in self._filters]
        weights = functools.reduce(np.multiply.outer, (f.weights for f in self._filters)).ravel()
        sums = np.zeros((2, lags.shape[1]))
        for first in range(0, self._count, _BATCH):
            shifts, shares = _product(lines, first), weights[first : first + _BATCH]
            batch = _BATCH // len(shares)
            for some in (slice(i, i + batch) for i in range(0, lags.shape[1], batch)):
                values = self._function(
                    (lags[:, some, None] + shifts[:, None]).reshape(len(lags), -1)
                )
                sums[:, some] += [part.reshape(-1, len(shares)) @ shares for part in values]
        return sums

    def _from_lattice(self, lags: Floats, interpolate: bool) -> Floats | None:
        """Filter a whole lattice of lags at once; None if that is not possible, or costs more."""
        counted = {i: lags[i] / f.step for i, f in enumerate(self._filters) if f.reach}
        between = any(np.abs(steps - np.rint(steps)).max() > 1e-8 for steps in counted.values())
        if between and not interpolate:
            return None
        lines, index = [], []
        for axis, (step, weights) in enumerate(self._filters):
            if axis not in counted:
                line, inverse = np.unique(lags[axis], return_inverse=True)
                index.append(inverse.astype(float))
            else:
                # Few different sizes, so that a table serves many calls.
                doublings = math.ceil(2 * math.log2(max(np.abs(counted[axis]).max(), 4) - 1e-6))
                half = math.ceil(2 ** (doublings / 2)) + _SPLINE_MARGIN * between
                if half > _MOST_LAGS:
                    return None
                line = step * np.arange(-half - len(weights) // 2, half + len(weights) // 2 + 1)
                index.append(counted[axis] + half)
            lines.append(line)
        size = math.prod(map(len, lines))
        if size > _MOST_LAGS or (not between and size > lags.shape[1] * self._count):
            return None
        table = self._lattice(tuple(line.tobytes() for line in lines), between)
        if not between:
            return table[(slice(None), *np.rint(index).astype(int))]
        # The cardinal spline's spectrum is positive, so it keeps a covariance positive definite.
        spread = [i for i, size in zip(index, table.shape[1:], strict=True) if size > 1]
        near = scipy.ndimage.map_coordinates(
            table[0].squeeze(), spread, mode="mirror", prefilter=False
        )
        return np.array([near, 1 - near])

    def _on_lattice(self, packed: tuple[bytes, ...], as_spline: bool) -> Floats:
        lines = [np.frombuffer(line) for line in packed]
        shape = tuple(map(len, lines))
        parts = [
            self._function(_product(lines, first)) for first in range(0, math.prod(shape), _BATCH)
        ]
        table = np.concatenate(parts, axis=1).reshape(2, *shape)
        for axis, filter_ in enumerate(self._filters, 1):
            inner = np.arange(filter_.reach, table.shape[axis] - filter_.reach)
            table = scipy.ndimage.correlate1d(table, filter_.weights, axis).take(inner, axis)
        return scipy.ndimage.spline_filter(table[0])[None] if as_spline else table


def _product(lines: Sequence[Array], first: int) -> Floats:
    """One batch of the points of a tensor grid, on (axis, point)."""
    shape = tuple(map(len, lines))
    index = np.unravel_index(np.arange(first, min(first + _BATCH, math.prod(shape))), shape)
    return np.array([line[i] for line, i in zip(lines, index, strict=True)])
