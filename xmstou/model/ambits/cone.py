"""The cone, whose correlations have closed forms."""

import dataclasses
import functools

import numpy as np

from xmstou._types import Floats
from xmstou.model.ambits.power import SelfSimilarAmbit
from xmstou.model.rates import RateLaw
from xmstou.model.rates.base import Transform


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Cone(SelfSimilarAmbit):
    """An ambit set that spreads at a constant speed.

    Parameters
    ----------
    c : float or mapping
        The speed, in space units per time unit. A mapping gives one for each axis: keys from
        ``"x"``, ``"y"``, ``"z"``; or on the globe ``"lon"`` (east-west), ``"lat"`` (along the
        polar axis, which is north-south at the equator) and perhaps ``"z"``.
    angle : float, optional
        Degrees by which the ``"x"`` and ``"y"`` speeds are turned, from x towards y.

    Examples
    --------
    >>> xm.Cone(c={"x": 2.0, "y": 1.0}, angle=30)
    Cone(c={'x': 2, 'y': 1}, angle=30)
    """

    @property
    def growth(self) -> float:
        """One."""
        return 1.0

    def exact_correlation(
        self, rate: RateLaw, ndim: int, distance: Floats, lag: Floats
    ) -> tuple[Floats, Floats] | None:
        """Return the correlation and its complement at scaled distances."""
        if ndim > 3:
            return None
        return cone_correlation(rate.tilted(ndim + 1)[1], ndim, distance, lag)


def cone_correlation(
    tilted: Transform, ndim: int, distance: Floats, lag: Floats, step: float = 0.125
) -> tuple[Floats, Floats]:
    """Return the correlation and its complement, each to full relative precision.

    `tilted` is the rate law weighted by `rate**-(ndim + 1)`. In two dimensions `step` spaces the
    nodes of a quadrature: the default is exact to 1e-11, and 0.7 to about 1e-4.
    """
    log_inside = tilted.log_laplace(np.maximum(distance, lag))
    extra = np.zeros_like(log_inside)
    if ndim > 1:
        outside = distance > lag
        z, tau = distance[outside], lag[outside]
        opening = (z - tau) / z * (z + tau) / z
        if ndim == 3:
            slope = tilted.laplace_slope(z) / 2
        else:
            slope = np.empty_like(z)
            nodes, weights = _plane_rule(step)
            for start in range(0, len(z), 4096):
                part = slice(start, start + 4096)
                stretch = np.sqrt(1 + np.outer(opening[part], nodes**2))
                slope[part] = tilted.laplace_slope(z[part, None] * stretch) / stretch @ weights
        extra[outside] = z * opening * slope
    return np.exp(log_inside) + extra, -np.expm1(log_inside) - extra


@functools.cache
def _plane_rule(step: float) -> tuple[Floats, Floats]:
    """A double-exponential rule for the weight `(2 / pi) (1 - y atan(1 / y))` on y > 0."""
    x = np.arange(-7.7, 7.7, step) / 2.5
    y = np.exp(2.5 * np.sinh(x))
    series = (1 / 3 - (1 / 5 - 1 / (7 * y * y)) / (y * y)) / (y * y)
    weight = np.where(y > 100, series, 1 - y * np.arctan(1 / y))
    return y, 2 / np.pi * weight * y * np.cosh(x) * step
