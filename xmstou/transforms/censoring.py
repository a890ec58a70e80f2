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
_NODES = 96  # on each side of a threshold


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


def emphasised(z: Floats, low: Any, high: Any) -> Floats:
    """Return the function of the field whose variogram is fitted: how far it is past an atom.

    Tied scores would jump at the threshold, and a fit to them would follow the edge of drizzle and
    miss the cells. For rain, this is close to the square root of the amount.
    """
    within = np.clip(z, low, high)
    past = np.where(np.isfinite(low), within - np.where(np.isfinite(low), low, 0), within - np.where(np.isfinite(high), high, 0))
    return np.sign(past) * np.abs(past) ** POWER


POWER = 1.0


class Link(NamedTuple):
    """The semivariance of tied scores, by one less the correlation of the normals underneath."""

    spline: Any  # from logarithm to logarithm

    @classmethod
    def of(cls, thresholds: Floats) -> "Link":
        """Return the mean over pairs of thresholds, on (pair, lower or upper)."""
        z = np.linspace(-7, 7, 561)[:, None]
        e = np.linspace(-5, 5, 41)
        w = _density(z) * _density(e)
        w /= w.sum()
        total = np.zeros(len(_COMPLEMENTS))
        for low, high in thresholds:
            for i, c in enumerate(_COMPLEMENTS):
                a, b = math.sqrt(1 - c / 2) * z, math.sqrt(c / 2) * e
                total[i] += (w * (emphasised(a + b, low, high) - emphasised(a - b, low, high)) ** 2).sum() / 2 / len(thresholds)
        return cls(scipy.interpolate.CubicSpline(np.log(_COMPLEMENTS), np.log(total)))

    def __call__(self, complement: Floats) -> Floats:
        """Return the semivariance."""
        within = np.clip(complement, _COMPLEMENTS[0], 1.0)
        return np.asarray(np.exp(self.spline(np.log(within))) * complement / within)
