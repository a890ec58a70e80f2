"""Distribution functions, quantiles and moments from a density alone.

Where SciPy has no formula for a quantile, it searches for each one by integrating the density again
and again, which takes minutes for a table. Here the density is integrated once, as piecewise
Chebyshev series in a variable `u` that spreads each end of the support over many units.
"""

import math
from typing import Any

import numpy as np
import scipy
from numpy.polynomial import chebyshev
from numpy.typing import ArrayLike

from xmstou._types import Floats

_NODES = chebyshev.chebpts1(16)
_TO_SERIES = np.linalg.inv(chebyshev.chebvander(_NODES, len(_NODES) - 1))
_FARTHEST = 120.0  # e-foldings from the middle of the law
_MOST_PANELS, _MOST_HALVINGS = 1500, 30
_NEGLIGIBLE = 1e-290


class Inverted:
    """Stands in for a frozen continuous distribution, of which it uses only `pdf` and `support`."""

    def __init__(self, law: Any, location: float, scale: float) -> None:
        self._law, self._location, self._scale = law, location, scale
        self._low, self._high = map(float, law.support())
        with np.errstate(all="ignore"):
            self._starts, self._widths, self._density = self._panels()
        self._integrals = (
            chebyshev.chebint(_TO_SERIES @ self._density.T, lbnd=-1) * self._widths / 2
        )
        masses = np.maximum(self._integrals.sum(axis=0), 0.0)
        self.total = float(masses.sum())
        self._masses = masses
        self._below = np.append(0.0, np.cumsum(masses))
        self._above = np.append(np.cumsum(masses[::-1])[::-1], 0.0)

    def _to_value(self, u: Floats) -> tuple[Floats, Floats]:
        """The value at `u`, and its derivative."""
        low, high = self._low, self._high
        if math.isfinite(high - low):
            share, rest = scipy.special.expit(u), scipy.special.expit(-u)
            return low + (high - low) * share, (high - low) * share * rest
        if math.isfinite(low) or math.isfinite(high):
            end, way = (low, 1) if math.isfinite(low) else (high, -1)
            slope = self._scale * np.exp(way * u)
            return end + way * slope, slope
        return self._location + self._scale * np.sinh(u), self._scale * np.cosh(u)

    def _to_u(self, value: Floats) -> Floats:
        inside = np.clip(value, self._low, self._high)
        with np.errstate(divide="ignore"):
            rise, fall = np.log((inside - self._low, self._high - inside)) - math.log(self._scale)
        if math.isfinite(self._low) or math.isfinite(self._high):
            return np.asarray(
                np.where(rise < math.inf, rise, 0) - np.where(fall < math.inf, fall, 0)
            )
        return np.arcsinh((value - self._location) / self._scale)

    def _panels(self) -> tuple[Floats, Floats, Floats]:
        """Halve panels until each series has converged, or is limited by the density's rounding."""
        edges = np.arange(-_FARTHEST, _FARTHEST + 1, 4.0)
        near_peak = self._to_u(self._location + self._scale * np.arange(-8.0, 9))
        edges = np.union1d(edges, near_peak[np.abs(near_peak) < _FARTHEST])
        starts, widths = edges[:-1], np.diff(edges)
        done: list[Floats] = []
        for halvings in range(_MOST_HALVINGS + 1):
            values, slopes = self._to_value(starts[:, None] + widths[:, None] * (_NODES + 1) / 2)
            density = np.nan_to_num(self._law.pdf(values) * slopes, posinf=0.0)
            error, size = np.abs(density @ _TO_SERIES[-2:].T).sum(axis=1), density.max(axis=1)
            rounding = (np.spacing(np.abs(values)) / slopes).max(axis=1) / widths
            # Far out, where less than one draw in 1e20 lies, a few digits are enough.
            wanted = np.where(size * widths > 1e-20, 1e-11, 1e-4) + 100 * rounding
            split = (error > wanted * size) & (size > _NEGLIGIBLE) & (halvings < _MOST_HALVINGS)
            split &= sum(map(len, done)) + 2 * len(starts) < _MOST_PANELS
            done.append(np.column_stack([starts, widths, density])[~split])
            widths = np.tile(widths[split] / 2, 2)
            starts = np.append(starts[split], starts[split] + widths[: split.sum()])
            if not split.any():
                break
        rows = np.concatenate(done)
        rows = rows[np.argsort(rows[:, 0])]
        return rows[:, 0], rows[:, 1], rows[:, 2:]

    def moment(self, order: int) -> float:
        """Return `E[Z**order]`."""
        values = self._to_value(self._starts[:, None] + self._widths[:, None] * (_NODES + 1) / 2)[0]
        with np.errstate(all="ignore"):
            terms = np.where(self._density > 0, values**order * self._density, 0.0)
        areas = chebyshev.chebint(_TO_SERIES @ terms.T, lbnd=-1).sum(axis=0) * self._widths / 2
        return float(areas.sum() / self.total)

    def _split_at(self, value: ArrayLike) -> tuple[Floats, Floats]:
        u = self._to_u(np.asarray(value, float))
        panel = np.clip(np.searchsorted(self._starts, u) - 1, 0, None)
        at = np.clip(2 * (u - self._starts[panel]) / self._widths[panel] - 1, -1, 1)
        part = chebyshev.chebval(at, self._integrals[:, panel], tensor=False)
        part = np.clip(part, 0, self._masses[panel])
        return self._below[panel] + part, self._above[panel + 1] + (self._masses[panel] - part)

    def cdf(self, value: ArrayLike) -> Floats:
        """Return the probability below each value."""
        return self._split_at(value)[0] / self.total

    def sf(self, value: ArrayLike) -> Floats:
        """Return the probability above each value."""
        return self._split_at(value)[1] / self.total

    def ppf(self, below: ArrayLike) -> Floats:
        """Return the values that have these probabilities below them."""
        mass = np.asarray(below) * self.total
        panel = np.clip(np.searchsorted(self._below, mass) - 1, 0, len(self._starts) - 1)
        return self._solve(panel, mass - self._below[panel])

    def isf(self, above: ArrayLike) -> Floats:
        """Return the values that have these probabilities above them."""
        mass = np.asarray(above) * self.total
        panel = np.clip(np.searchsorted(-self._above, -mass, "right") - 1, 0, len(self._starts) - 1)
        return self._solve(panel, self._above[panel] - mass)

    def median(self) -> float:
        """Return the median."""
        return float(self.ppf(0.5))

    def _solve(self, panel: Any, mass: Floats) -> Floats:
        """Bisect each panel for the value that has `mass` between the panel's start and itself."""
        series, at = self._integrals[:, panel], np.zeros(np.shape(mass))
        for bit in range(1, 48):
            at = at + np.where(chebyshev.chebval(at, series, tensor=False) < mass, 1, -1) / 2**bit
        return self._to_value(self._starts[panel] + self._widths[panel] * (at + 1) / 2)[0]
