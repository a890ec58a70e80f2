"""The cone, whose correlations have closed forms."""

import dataclasses
import functools

import numpy as np

from xmstou._types import Floats
from xmstou.model.ambits.power import SelfSimilarAmbit
from xmstou.model.rates.base import LaplaceTransform

# With the 124 nodes of the fine rule, an array on (lag, node) takes 4 MB.
_LAGS_AT_ONCE = 4096


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Cone(SelfSimilarAmbit):
    """An ambit set that spreads at a constant speed: its radius is ``c * age``.

    Parameters
    ----------
    c : float or mapping
        The speed, in space units per time unit. A mapping gives one for each axis: keys from
        ``"x"``, ``"y"``, ``"z"``; or on the globe ``"lon"`` (east-west), ``"lat"`` (along the
        polar axis, which is north-south at the equator) and perhaps ``"z"``.
    angle : float, optional
        Degrees by which the ``"x"`` and ``"y"`` speeds are turned, from x towards y.

    References
    ----------
    Nguyen and Veraart, "Bridging between short-range and long-range dependence with mixed
    spatio-temporal Ornstein-Uhlenbeck processes".

    Examples
    --------
    >>> xm.Cone(c={"x": 2.0, "y": 1.0}, angle=30)
    Cone(c={'x': 2, 'y': 1}, angle=30)
    """

    growth = 1.0
    has_formula = True

    def correlation(
        self, tilted: LaplaceTransform, ndim: int, distance: Floats, lag: Floats, coarse: bool
    ) -> tuple[Floats, Floats]:
        """Return the correlation and its complement, each to full relative precision.

        Let `M` be the Laplace transform of `tilted`. Inside the cone, where the distance `h` is at
        most the lag, the correlation is `M(lag)`. Outside it, with the opening
        `o = 1 - (lag / h)²`, it is `M(h) + h o S`, where `S` depends on the dimension::

            d = 1    0
            d = 2    (2 / π) ∫ (1 - y atan(1 / y)) (-M'(h s) / s) dy,  with s² = 1 + o y²
            d = 3    -M'(h) / 2
            d = 4    that of d = 2, plus sqrt(o) φ / 3

        The integrals run over `y > 0`, and `φ` is minus the slope of the correlation of `d` = 2 in
        space::

            φ = (2 / π) (-M'(h) + ∫ (M'(h s) - M'(h)) / (y² s) dy),  with s² = 1 + y²

        These forms follow from the integral that `Kernel.correlation` states.
        """
        larger = np.maximum(distance, lag)
        log_on_a_line = tilted.log_laplace(larger)
        excess = np.zeros_like(log_on_a_line)
        if ndim == 3:  # this formula gives zero inside the cone, so it needs no mask
            ratios = np.divide(lag, larger, out=excess, where=larger > 0)
            excess = (larger - lag) * (1 + ratios) * (tilted.laplace_slope(larger) / 2)
        elif ndim > 1:
            outside = distance > lag
            excess[outside] = _excess(tilted, ndim, distance[outside], lag[outside], coarse)
        return np.exp(log_on_a_line) + excess, -np.expm1(log_on_a_line) - excess


def _excess(tilted: LaplaceTransform, ndim: int, h: Floats, lag: Floats, coarse: bool) -> Floats:
    """Return `h o S`, by which the correlation outside the cone exceeds that on a line."""
    opening = (h - lag) / h * (h + lag) / h  # in factors, it keeps its digits near the cone
    step = 0.7 if coarse else 0.125  # these leave errors of about 1e-4 and 1e-11
    slope = np.empty_like(h)
    for start in range(0, len(h), _LAGS_AT_ONCE):
        batch = slice(start, start + _LAGS_AT_ONCE)
        slope[batch] = _slope_on_the_plane(tilted, step, h[batch], opening[batch])
        if ndim == 4:
            slope[batch] += np.sqrt(opening[batch]) * _fall_in_space(tilted, step, h[batch]) / 3
    return h * opening * slope


def _slope_on_the_plane(
    tilted: LaplaceTransform, step: float, h: Floats, opening: Floats
) -> Floats:
    """Return the `S` of `Cone.correlation` in two dimensions."""
    y, _ = _double_exponential_rule(step)
    stretch = np.sqrt(1 + np.outer(opening, y**2))
    integrand = tilted.laplace_slope(h[:, None] * stretch) / stretch
    return np.asarray(integrand @ _weights_on_the_plane(step))


def _fall_in_space(tilted: LaplaceTransform, step: float, h: Floats) -> Floats:
    """Return the `φ` of `Cone.correlation`."""
    y, weights = _double_exponential_rule(step)
    # Below 1e-4 the integrand is flat to y² = 1e-8, and its difference would keep fewer digits.
    y = np.maximum(y, 1e-4)
    stretch = np.sqrt(1 + y**2)
    slope_at_h = tilted.laplace_slope(h)
    differences = slope_at_h[:, None] - tilted.laplace_slope(np.outer(h, stretch))
    integral = differences @ (weights / y**2 / stretch)
    return np.asarray(2 / np.pi * slope_at_h + integral)


@functools.cache
def _double_exponential_rule(step: float) -> tuple[Floats, Floats]:
    """Return the nodes and weights for `(2 / π) ∫ f(y) dy` over `y > 0`.

    This is the trapezoidal rule in `x`, after the substitution `y = exp(a sinh(x))`. An integrand
    that falls as a power of `y` falls double-exponentially in `x`, so few nodes cover many decades.
    `step` is their spacing in `log(y)` near `y` = 1.

    References
    ----------
    Takahasi and Mori (1974), "Double exponential formulas for numerical integration",
    Publications of the Research Institute for Mathematical Sciences 9, 721-741.
    """
    a = 2.5  # a larger one spaces the nodes evenly over more decades, and needs more of them
    x = np.arange(-7.7, 7.7, step) / a  # so y runs from about 1e-12 to 1e12
    y = np.exp(a * np.sinh(x))
    return y, 2 / np.pi * y * np.cosh(x) * step


@functools.cache
def _weights_on_the_plane(step: float) -> Floats:
    """Return the rule's weights times `1 - y atan(1 / y)`."""
    y, weights = _double_exponential_rule(step)
    # The difference cancels for large y. At 100, it and its series are both good to about 1e-12.
    difference = 1 - y * np.arctan(1 / y)
    series = (1 / 3 - (1 / 5 - 1 / (7 * y * y)) / (y * y)) / (y * y)
    return weights * np.where(y > 100, series, difference)
