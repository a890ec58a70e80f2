"""Normal scores with atoms: all below one threshold are tied, and so are all above another.

A tied score is the mean of a standard normal over its interval. The formulas here are those of
the truncated normal distribution.
"""

import math
from typing import Any, NamedTuple

import numpy as np
import scipy

from xmstou._types import Floats

_FAR = 9.0  # deviations
_CERTAIN = 4.0  # deviations beyond a threshold, at which a place or season is always at the atom
_SCALES = np.geomspace(0.05, 2.0, 17)
_COMPLEMENTS = np.geomspace(1e-6, 1.0, 40)
_NODES = 48


def _density(x: Any) -> Any:
    return np.exp(-0.5 * x * x) / math.sqrt(2 * math.pi)


def mean_below(threshold: Any) -> Any:
    """Return the mean of a standard normal below a threshold."""
    return -math.sqrt(2 / math.pi) / scipy.special.erfcx(
        -np.minimum(threshold, _FAR) / math.sqrt(2)
    )


def moments(thresholds: tuple[float, float], centre: Any, spread: Any) -> tuple[Any, Any]:
    """Return the mean and the mean square of the tied score of a normal with these parameters."""
    low, high = np.clip(thresholds, -_FAR, _FAR)
    a, b = (low - centre) / spread, (high - centre) / spread
    under, over = scipy.special.ndtr(a), scipy.special.ndtr(-b)
    inside, first = 1 - under - over, _density(a) - _density(b)
    second = inside + a * _density(a) - b * _density(b)
    bottom, top = mean_below(low), -mean_below(-high)
    mean = bottom * under + top * over + centre * inside + spread * first
    square = centre**2 * inside + 2 * centre * spread * first + spread**2 * second
    return mean, bottom**2 * under + top**2 * over + square


def centre_for(thresholds: tuple[float, float], mean: Floats, spread: Floats) -> Floats:
    """Return the centre of the normal whose tied score has this mean."""

    def inverted(means: Floats, scale: float) -> Floats:
        ends = np.clip(np.add(thresholds, [-_CERTAIN * scale, _CERTAIN * scale]), -6, 6)
        centres = np.linspace(ends[0], ends[1], 512)
        return np.asarray(np.interp(means, moments(thresholds, centres, scale)[0], centres))

    spread = np.clip(np.nan_to_num(spread, nan=1.0), _SCALES[0], _SCALES[-1])
    if not np.ptp(spread):
        return inverted(mean, float(spread.flat[0]))
    mean, place = np.broadcast_arrays(mean, np.interp(spread, _SCALES, np.arange(len(_SCALES))))
    found, lower = np.empty(mean.shape), np.minimum(place.astype(int), len(_SCALES) - 2)
    for i in np.unique(lower):
        own = lower == i
        first, second = (inverted(mean[own], scale) for scale in _SCALES[i : i + 2])
        found[own] = first + (place[own] - i) * (second - first)
    return found


def excess(z: Floats, low: Any, high: Any) -> Floats:
    """Return how far the field is past its threshold: the function whose variogram is fitted.

    Tied scores jump at the threshold, so a fit to them would follow the edge of the drizzle and
    miss the cells. This function is continuous. Its mean is taken out, since that follows the
    thresholds through places and seasons.
    """
    a, b = np.clip(low, -_FAR, _FAR), np.clip(high, -_FAR, _FAR)
    mean = a * scipy.special.ndtr(a) + b * scipy.special.ndtr(-b) + _density(a) - _density(b)
    return np.asarray(np.clip(z, np.minimum(low, b), np.maximum(high, a)) - mean)


class Link(NamedTuple):
    """The semivariance of the `excess`, by one less the correlation `r` of the normals underneath.

    By Price's theorem its slope is the probability that both normals lie between the thresholds
    `a` and `b`. By Plackett's identity the slope of that is a sum of bivariate densities `φ`::

        γ(r) = (1 - r) (Φ(b) - Φ(a)) - ∫ (t - r) (φ(a, a; t) + φ(b, b; t) - 2 φ(a, b; t)) dt

    from `r` to 1. Putting `t = cos θ` removes the densities' pole.
    """

    spline: Any  # from logarithm to logarithm

    @classmethod
    def of(cls, thresholds: Floats) -> "Link":
        """Return the mean over pairs of thresholds, on (pair, lower or upper)."""
        a, b = np.clip(thresholds, -_FAR, _FAR).T[:, :, None, None]
        nodes, weights = np.polynomial.legendre.leggauss(_NODES)
        widest = np.arccos(1 - _COMPLEMENTS)[:, None]
        angles = widest * (nodes + 1) / 2

        def density(u: Floats, v: Floats) -> Floats:
            square = ((u - v) / np.sin(angles)) ** 2 + u * v / np.cos(angles / 2) ** 2
            return np.asarray(np.exp(-square / 2) / math.tau)

        slopes = density(a, a) + density(b, b) - 2 * density(a, b)
        lost = (slopes * (np.cos(angles) - np.cos(widest)) * widest / 2) @ weights
        between = scipy.special.ndtr(b) - scipy.special.ndtr(a)
        table = np.maximum((between[..., 0] * _COMPLEMENTS - lost).mean(axis=0), 1e-300)
        return cls(scipy.interpolate.CubicSpline(np.log(_COMPLEMENTS), np.log(table)))

    def __call__(self, complement: Floats) -> Floats:
        """Return the semivariance."""
        within = np.clip(complement, _COMPLEMENTS[0], 1.0)
        return np.asarray(np.exp(self.spline(np.log(within))) * complement / within)
