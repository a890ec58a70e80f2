"""The correlation under a Gaussian footprint whose width is a length, and not a count of steps.

In scaled space the footprint is isotropic, with the standard deviation `w`. The smoothed
correlation at the distance `r` is then the mean of the plain one at `u = |r + √2 w N|`, where `N`
is a standard normal vector in `d` dimensions. In units of `√2 w`, and with `ν = d / 2 - 1`, the
distance `u` has the noncentral chi density::

    p(u) = u (u / r)**ν exp(-(u² + r²) / 2) I_ν(u r)

References
----------
Johnson, Kotz and Balakrishnan (1995), Continuous Univariate Distributions, volume 2, second
edition, Wiley, chapter 29.
"""

import functools
import math

import numpy as np
import scipy

from xmstou._types import Floats
from xmstou.model.correlation import Correlation

# The table's nodes are even in asinh(r): dense within the footprint, and geometric beyond it.
_SPACING = 0.04  # a quintic spline is then right to about 1e-10
_NODES = 400  # to r = 4e6, where the footprint changes a correlation by less than that error
_DEGREE = 5
_REACH = 7.5  # standard deviations; the density beyond holds less than 1e-12


class Blurred:
    """Maps scaled distances and time lags to the smoothed covariance and semivariance.

    Both are given as shares of the variance before the footprint.
    """

    def __init__(self, correlation: Correlation, ndim: int, width: float) -> None:
        self._correlation = correlation
        self._ndim = ndim
        self._unit = math.sqrt(2) * width
        self._polynomials = functools.lru_cache(maxsize=1024)(self._tabulated)

    def __reduce__(self) -> tuple[type, tuple[Correlation, int, float]]:
        return Blurred, (self._correlation, self._ndim, self._unit / math.sqrt(2))

    @property
    def kept(self) -> float:
        """The share of the variance that the footprint leaves."""
        return 1 - float(self._polynomials(0.0)[-1, 0])

    def __call__(self, distance: Floats, lag: Floats) -> tuple[Floats, Floats]:
        """Return the covariance and the semivariance, for flat arrays of non-negative lags."""
        if not lag.any():
            complement = self._at_one_lag(distance, 0.0)
        else:
            complement = np.empty(len(distance))
            order = np.argsort(lag, kind="stable")
            for pairs in np.split(order, np.flatnonzero(np.diff(lag[order])) + 1):
                complement[pairs] = self._at_one_lag(distance[pairs], float(lag[pairs[0]]))
        return 1 - complement, complement - (1 - self.kept)

    def _at_one_lag(self, distance: Floats, lag: float) -> Floats:
        position = np.arcsinh(distance / self._unit) / _SPACING
        interval = np.fmin(position, _NODES - 2).astype(np.int64)
        within = (position - interval) * _SPACING
        highest, *others = self._polynomials(lag)
        complement = highest.take(interval)
        for coefficients in others:
            complement *= within
            complement += coefficients.take(interval)
        if (is_far := position > _NODES - 1).any():
            far = distance[is_far]
            _, complement[is_far] = self._correlation(far, np.full(len(far), lag))
        return np.asarray(complement)

    def _tabulated(self, lag: float) -> Floats:
        """Return `1 - correlation` as polynomials on (power, interval), highest power first."""
        # At a time lag, a cone's correlation has a kink. Even 192 nodes then leave errors of 1e-5.
        distances, weights = _quadrature(self._ndim, count=192 if lag else 48)
        _, complement = self._correlation(
            self._unit * distances.ravel(), np.full(weights.size, lag)
        )
        values = np.vecdot(weights, complement.reshape(weights.shape))
        # The function is even, and mirroring it keeps the spline so.
        nodes = _SPACING * np.arange(1 - _NODES, _NODES)
        spline = scipy.interpolate.make_interp_spline(
            nodes, np.append(values[:0:-1], values), _DEGREE
        )
        starts = nodes[_NODES - 1 : -1]
        powers = range(_DEGREE, -1, -1)
        return np.array([spline(starts, power) / math.factorial(power) for power in powers])


@functools.cache
def _quadrature(ndim: int, count: int) -> tuple[Floats, Floats]:
    """The distances `u` and their weights, on (node of the table, node of the quadrature)."""
    r = np.sinh(_SPACING * np.arange(_NODES))[:, None].clip(1e-9)  # the limit at zero
    nodes, weights = np.polynomial.legendre.leggauss(count)
    lowest = np.maximum(r - _REACH, 0.0)
    u = lowest + (r + _REACH - lowest) * (nodes + 1) / 2
    order = ndim / 2 - 1
    # Beyond the argument 1e8, the Bessel function follows its asymptote to 1e-8.
    capped = np.minimum(u * r, 1e8)
    scaled_bessel = scipy.special.ive(order, capped) * np.sqrt(capped / (u * r))
    densities = weights * u * (u / r) ** order * np.exp(-((u - r) ** 2) / 2) * scaled_bessel
    return u, densities / densities.sum(axis=1, keepdims=True)
