"""The cone, whose correlations have closed forms."""

import dataclasses
import functools

import numpy as np

from xmstou._types import Floats
from xmstou.model.ambits.power import SelfSimilarAmbit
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

    @property
    def has_formula(self) -> bool:
        """True."""
        return True

    def correlation(
        self, tilted: Transform, ndim: int, distance: Floats, lag: Floats, coarse: bool
    ) -> tuple[Floats, Floats]:
        """Return the correlation and its complement, each to full relative precision.

        With `M` the transform of `tilted`, the correlation is `M(lag)` inside the cone. Outside it,
        with `o = 1 - (lag / h)**2` at the distance `h`::

            d = 1    M(h)
            d = 2    M(h) + (2 / π) h o ∫ (1 - y atan(1 / y)) (-M'(h s) / s) dy,  s² = 1 + o y²
            d + 2    that of d, plus h o**((d + 1) / 2) φ(h) / (d + 1)

        where `φ` is minus the slope of the correlation of `d` at lag zero: `-M'(h)` for `d` = 1,
        and `(2 / π) (-M'(h) + ∫ (M'(h s) - M'(h)) / (y² s) dy)` with `s² = 1 + y²` for `d` = 2.
        """
        log_inside = tilted.log_laplace(np.maximum(distance, lag))
        extra = np.zeros_like(log_inside)
        if ndim > 1:
            outside = distance > lag
            h, tau = distance[outside], lag[outside]
            opening = (h - tau) / h * (h + tau) / h
            if ndim == 3:
                slope = tilted.laplace_slope(h) / 2
            else:
                slope = np.empty_like(h)
                for part in (slice(i, i + 4096) for i in range(0, len(h), 4096)):
                    slope[part] = _even_slope(tilted, ndim, h[part], opening[part], coarse)
            extra[outside] = h * opening * slope
        return np.exp(log_inside) + extra, -np.expm1(log_inside) - extra


def _even_slope(tilted: Transform, ndim: int, h: Floats, opening: Floats, coarse: bool) -> Floats:
    """The factor of `h o` in two or four dimensions."""
    y, weights, plane_weights = _rule(0.7 if coarse else 0.125)
    stretch = np.sqrt(1 + np.outer(opening, y**2))
    slope = tilted.laplace_slope(h[:, None] * stretch) / stretch @ plane_weights
    if ndim == 2:
        return np.asarray(slope)
    y = np.maximum(y, 1e-4)  # the quotient is flat there, and would lose its digits
    stretch, at_h = np.sqrt(1 + y**2), tilted.laplace_slope(h)
    drop = (at_h[:, None] - tilted.laplace_slope(np.outer(h, stretch))) @ (weights / y**2 / stretch)
    return np.asarray(slope + np.sqrt(opening) * (2 / np.pi * at_h + drop) / 3)


@functools.cache
def _rule(step: float) -> tuple[Floats, Floats, Floats]:
    """Double-exponential nodes on y > 0; weights for `2 / π`, and for that times `1 - y atan(1/y)`.

    A step of 0.125 is exact to 1e-11, and one of 0.7 to about 1e-4.
    """
    x = np.arange(-7.7, 7.7, step) / 2.5
    y = np.exp(2.5 * np.sinh(x))
    series = (1 / 3 - (1 / 5 - 1 / (7 * y * y)) / (y * y)) / (y * y)
    weights = 2 / np.pi * y * np.cosh(x) * step
    return y, weights, weights * np.where(y > 100, series, 1 - y * np.arctan(1 / y))
