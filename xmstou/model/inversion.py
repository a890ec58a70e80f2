"""Distribution functions, quantiles and moments from a density alone.

Where SciPy has no formula for a quantile, it searches for each one by integrating the density again
and again, which takes minutes for a table. Here the density is integrated once, as piecewise
Chebyshev series, and a quantile is found by bisection of one such series.

The series are in a variable `u` that spreads each end of the support over many units, so that long
tails and poles become smooth::

    value = low + (high - low) / (1 + exp(-u))      between two ends
    value = low + scale exp(u)                      above one end
    value = high - scale exp(-u)                    below one end
    value = location + scale sinh(u)                on the whole line

References
----------
Olver and Townsend (2013), "Fast inverse transform sampling in one and two dimensions",
arXiv:1307.1223.
"""

import math
from typing import Any

import numpy as np
import scipy
from numpy.polynomial import chebyshev
from numpy.typing import ArrayLike

from xmstou._types import Bools, Floats
from xmstou.model.quadrature import halve

# These points leave out a panel's ends, where the density may have a step. More would give fewer
# panels, and slower quantiles.
_NODES = chebyshev.chebpts1(16)
_VALUES_TO_SERIES = np.linalg.inv(chebyshev.chebvander(_NODES, len(_NODES) - 1))
# `u` runs this far each way, which is a factor of 1e52 in the value.
_FARTHEST = 120.0
# A step in the density ends up in a panel 4e-9 wide.
_MOST_HALVINGS = 30


class Inverted:
    """Stands in for a frozen continuous distribution, of which it uses only `pdf` and `support`.

    `location` and `scale` say roughly where the law's mass lies. The attribute `total` is the
    integral of the density, which is 1 if all went well. A *panel* is an interval of `u` with a
    series of its own.
    """

    def __init__(self, law: Any, location: float, scale: float) -> None:
        low, high = law.support()
        self._law = law
        self._location = location
        self._scale = scale
        self._low = float(low)
        self._high = float(high)
        with np.errstate(all="ignore"):
            self._starts, self._widths, self._density = self._resolve_density()

        # The mass from each panel's start, as a Chebyshev series on (term, panel). Every Chebyshev
        # polynomial is 1 at the end of its range, so the terms add up to the panel's mass.
        self._integrals = _antiderivatives(self._density) * self._widths / 2
        self._masses = np.maximum(self._integrals.sum(axis=0), 0.0)
        self.total = float(self._masses.sum())
        # The mass on either side of each edge. Summing a tail from its end keeps its digits.
        self._mass_below = np.append(0.0, np.cumsum(self._masses))
        self._mass_above = np.append(np.cumsum(self._masses[::-1])[::-1], 0.0)

    def cdf(self, value: ArrayLike) -> Floats:
        """Return the probability below each value."""
        below, _ = self._masses_around(value)
        return below / self.total

    def sf(self, value: ArrayLike) -> Floats:
        """Return the probability above each value."""
        _, above = self._masses_around(value)
        return above / self.total

    def ppf(self, below: ArrayLike) -> Floats:
        """Return the values that have these probabilities below them."""
        mass = np.asarray(below) * self.total
        panel = np.searchsorted(self._mass_below, mass) - 1
        panel = np.clip(panel, 0, len(self._masses) - 1)
        return self._value_in_panel(panel, mass - self._mass_below[panel])

    def isf(self, above: ArrayLike) -> Floats:
        """Return the values that have these probabilities above them."""
        mass = np.asarray(above) * self.total
        panel = np.searchsorted(-self._mass_above, -mass, "right") - 1  # negated, they rise
        panel = np.clip(panel, 0, len(self._masses) - 1)
        return self._value_in_panel(panel, self._mass_above[panel] - mass)

    def median(self) -> float:
        """Return the median."""
        return float(self.ppf(0.5))

    def moment(self, order: int) -> float:
        """Return `E[Z**order]`."""
        values, _ = self._to_value(_nodes_in(self._starts, self._widths))
        with np.errstate(all="ignore"):  # the power may overflow where the density is zero
            integrand = np.where(self._density > 0, values**order * self._density, 0.0)
        areas = _antiderivatives(integrand).sum(axis=0) * self._widths / 2
        return float(areas.sum() / self.total)

    def _to_value(self, u: Floats) -> tuple[Floats, Floats]:
        """Return the value at `u`, and its derivative."""
        span = self._high - self._low
        if math.isfinite(span):
            share = scipy.special.expit(u)
            return self._low + span * share, span * share * scipy.special.expit(-u)
        if math.isfinite(self._low):
            gap = self._scale * np.exp(u)
            return self._low + gap, gap
        if math.isfinite(self._high):
            gap = self._scale * np.exp(-u)
            return self._high - gap, gap
        return self._location + self._scale * np.sinh(u), self._scale * np.cosh(u)

    def _to_u(self, value: Floats) -> Floats:
        """Return the `u` of each value; it is infinite at an end of the support, and beyond."""
        if math.isinf(self._low) and math.isinf(self._high):
            return np.arcsinh((value - self._location) / self._scale)
        inside = np.clip(value, self._low, self._high)
        return self._log_gap(inside - self._low) - self._log_gap(self._high - inside)

    def _log_gap(self, gap: Floats) -> Floats:
        """Return `log(gap / scale)` for the gap to an end of the support, or 0 if it has none."""
        with np.errstate(divide="ignore"):
            logarithm = np.log(gap) - math.log(self._scale)
        return np.where(logarithm < math.inf, logarithm, 0)

    def _first_edges(self) -> Floats:
        # Most panels lie in empty tails, so they are wide. The bulk of a law may be narrow in `u`,
        # so panels also end at whole multiples of the law's scale.
        even = np.arange(-_FARTHEST, _FARTHEST + 1, 4.0)
        in_bulk = self._to_u(self._location + self._scale * np.arange(-8.0, 9))
        return np.union1d(even, in_bulk[np.abs(in_bulk) < _FARTHEST])

    def _resolve_density(self) -> tuple[Floats, Floats, Floats]:
        """Return the panels' rising starts, their widths, and the density of `u` on (panel, node).

        Panels are halved until each series has converged, or is limited by the density's rounding.
        """
        edges = self._first_edges()
        starts = edges[:-1]
        widths = np.diff(edges)
        finished = []
        finished_count = 0
        for halvings in range(_MOST_HALVINGS + 1):
            values, slopes = self._to_value(_nodes_in(starts, widths))
            density = np.nan_to_num(self._law.pdf(values) * slopes, posinf=0.0)
            # Near an end of the support, the spacing of floats blurs this share of a panel.
            blur = (np.spacing(np.abs(values)) / slopes).max(axis=1) / widths

            split = _is_unresolved(density, widths, blur)
            # The cap on panels bounds the work on a noisy density, at 24,000 values in the table.
            split &= halvings < _MOST_HALVINGS and finished_count + 2 * len(starts) < 1500
            kept = ~split
            finished.append((starts[kept], widths[kept], density[kept]))
            finished_count += int(kept.sum())
            if not split.any():
                break
            starts, widths = halve(starts[split], widths[split])
        starts, widths, density = map(np.concatenate, zip(*finished, strict=True))
        rising = np.argsort(starts)
        return starts[rising], widths[rising], density[rising]

    def _masses_around(self, value: ArrayLike) -> tuple[Floats, Floats]:
        """Return the mass below each value, and the mass above it."""
        u = self._to_u(np.asarray(value, float))
        panel = np.clip(np.searchsorted(self._starts, u) - 1, 0, None)
        position = np.clip(2 * (u - self._starts[panel]) / self._widths[panel] - 1, -1, 1)
        before = chebyshev.chebval(position, self._integrals[:, panel], tensor=False)
        before = np.clip(before, 0, self._masses[panel])
        after = self._masses[panel] - before
        return self._mass_below[panel] + before, self._mass_above[panel + 1] + after

    def _value_in_panel(self, panel: Any, mass: Floats) -> Floats:
        """Bisect each panel for the value that has `mass` between the panel's start and itself."""
        series = self._integrals[:, panel]
        position = np.zeros(np.shape(mass))  # from -1 to 1 across the panel
        # These steps end within 2**-47 = 7e-15 of half a panel, near the series' rounding error.
        for bit in range(1, 48):
            too_low = chebyshev.chebval(position, series, tensor=False) < mass
            position = position + np.where(too_low, 1, -1) / 2**bit
        value, _ = self._to_value(self._starts[panel] + self._widths[panel] * (position + 1) / 2)
        return value


def _nodes_in(starts: Floats, widths: Floats) -> Floats:
    """Return `u` on (panel, node)."""
    return np.asarray(starts[:, None] + widths[:, None] * (_NODES + 1) / 2)


def _antiderivatives(values: Floats) -> Floats:
    """Return the series, on (term, panel), of the integrals from -1 of values on (panel, node)."""
    return np.asarray(chebyshev.chebint(_VALUES_TO_SERIES @ values.T, lbnd=-1))


def _is_unresolved(density: Floats, widths: Floats, blur: Floats) -> Bools:
    """Tell for each panel whether its series is still too far from the density."""
    # The last terms estimate the error. Two are needed, since symmetry may make either one zero.
    error = np.abs(density @ _VALUES_TO_SERIES[-2:].T).sum(axis=1)
    peak = density.max(axis=1)
    # Far out, where less than one draw in 1e20 lies, a few digits are enough. No panel needs
    # to be more exact than its `blur` allows, with a wide margin for the density's own rounding.
    rtol = np.where(peak * widths > 1e-20, 1e-11, 1e-4) + 100 * blur
    # A density below 1e-290 is about to underflow, and has no digits left to resolve.
    return np.asarray((error > rtol * peak) & (peak > 1e-290))
