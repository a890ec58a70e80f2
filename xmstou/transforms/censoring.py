"""The censored normal distribution, which underlies data with atoms, such as rain.

A value at an atom is censored: it tells only that the field lies beyond a threshold. All values at
that atom share one tied score, which is the mean of a standard normal beyond the threshold. `φ` and
`Φ` are the standard normal density and distribution function.

References
----------
Johnson, N. L., Kotz, S. and Balakrishnan, N. (1994). Continuous Univariate Distributions, volume 1,
second edition, chapter 13. Wiley.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy

from xmstou._floats import TINY
from xmstou._types import Floats

# What censoring does to the variogram. A link takes `1 - r`, where `r` is the field's correlation
# between two points, and returns the semivariance `γ` of the `excess` between them.
Link = Callable[[Floats], Floats]

# Stands in for an infinite threshold, in deviations. The mass beyond, 1e-19, is lost in rounding.
FAR = 9.0

# The range of a local scale of normal scores. Over all places and seasons, their deviation is 1.
LEAST_SCALE = 0.05
GREATEST_SCALE = 2.0
# `centre_for` interpolates in a table of these scales, which are 26% apart.
_SCALES = np.geomspace(LEAST_SCALE, GREATEST_SCALE, 17)
# A place or season that is always at the atom has no finite centre. It gets one so many deviations
# beyond the threshold, which 3 values in 100,000 cross.
_CERTAIN = 4.0
# On a side without a threshold, the table of centres ends at a score that one value in 1e9 exceeds.
_FARTHEST_CENTRE = 6

# The values of 1 - r at which a `Link` is computed. On log-log axes a spline follows it closely.
_COMPLEMENTS = np.geomspace(1e-6, 1.0, 40)


def _density(x: Any) -> Any:
    return np.exp(-0.5 * x * x) / math.sqrt(2 * math.pi)


def mean_below(threshold: Any) -> Any:
    """Return `-φ(a) / Φ(a)`, the mean of a standard normal below the threshold `a`."""
    # Both `φ` and `Φ` underflow in the lower tail, but the scaled error function gives their ratio.
    ratio = scipy.special.erfcx(-np.minimum(threshold, FAR) / math.sqrt(2))
    return -math.sqrt(2 / math.pi) / ratio


def moments(thresholds: tuple[float, float], centre: Any, spread: Any) -> tuple[Any, Any]:
    """Return the mean and the mean square of the tied score of a normal `centre + spread Z`.

    With `a` and `b` for the thresholds in terms of `Z`, the part between them has::

        E[Z; a < Z < b] = φ(a) - φ(b)
        E[Z²; a < Z < b] = Φ(b) - Φ(a) + a φ(a) - b φ(b)
    """
    low, high = np.clip(thresholds, -FAR, FAR)
    a = (low - centre) / spread
    b = (high - centre) / spread
    below = scipy.special.ndtr(a)
    above = scipy.special.ndtr(-b)
    between = 1 - below - above
    first_moment = _density(a) - _density(b)
    second_moment = between + a * _density(a) - b * _density(b)

    low_score = mean_below(low)
    high_score = -mean_below(-high)
    mean = low_score * below + high_score * above + centre * between + spread * first_moment
    square_between = (
        centre**2 * between + 2 * centre * spread * first_moment + spread**2 * second_moment
    )
    return mean, low_score**2 * below + high_score**2 * above + square_between


def centre_for(thresholds: tuple[float, float], mean: Floats, spread: Floats) -> Floats:
    """Return the centre of the normal whose tied score has this mean: the inverse of `moments`."""
    spread = np.clip(np.nan_to_num(spread, nan=1.0), _SCALES[0], _SCALES[-1])
    if not np.ptp(spread):
        return _centre_at_one_spread(thresholds, mean, float(spread.flat[0]))

    # Each point is inverted at the two tabulated scales around its own.
    position = np.interp(spread, _SCALES, np.arange(len(_SCALES)))
    mean, position = np.broadcast_arrays(mean, position)
    intervals = np.minimum(position.astype(int), len(_SCALES) - 2)
    centre = np.empty(mean.shape)
    for i in np.unique(intervals).tolist():
        within = intervals == i
        at_lower = _centre_at_one_spread(thresholds, mean[within], _SCALES[i])
        at_upper = _centre_at_one_spread(thresholds, mean[within], _SCALES[i + 1])
        centre[within] = at_lower + (position[within] - i) * (at_upper - at_lower)
    return centre


def _centre_at_one_spread(thresholds: tuple[float, float], mean: Floats, spread: float) -> Floats:
    low, high = thresholds
    ends = [low - _CERTAIN * spread, high + _CERTAIN * spread]
    first, last = np.clip(ends, -_FARTHEST_CENTRE, _FARTHEST_CENTRE)
    centres = np.linspace(first, last, num=512)
    means, _ = moments(thresholds, centres, spread)
    return np.asarray(np.interp(mean, means, centres))


def excess(z: Floats, low: Any, high: Any) -> Floats:
    """Return the field clipped to its thresholds, minus the mean of the clipped field.

    The variogram is fitted to this function of the field. Tied scores jump at a threshold, so a fit
    to them would describe the edge of the drizzle and miss the rain cells, whereas the clipped
    field is continuous. Its mean is removed because it changes with the thresholds `a` and `b`
    from place to place and from season to season. That mean is::

        a Φ(a) + b Φ(-b) + φ(a) - φ(b)
    """
    a = np.clip(low, -FAR, FAR)
    b = np.clip(high, -FAR, FAR)
    mean = a * scipy.special.ndtr(a) + b * scipy.special.ndtr(-b) + _density(a) - _density(b)
    # A threshold that censors nearly everything is held at `FAR`, as it is in the mean.
    return np.asarray(np.clip(z, np.minimum(low, b), np.maximum(high, a)) - mean)


def occurrence(censoring: Floats, low: Any, high: Any) -> Floats:
    """Return -1 at the lower atom, 1 at the upper and 0 between them, minus their mean."""
    return np.asarray(censoring + scipy.special.ndtr(low) - scipy.special.ndtr(-high))


def link(thresholds: Floats, of_occurrence: bool = False) -> Link:
    """Return the `Link`, averaged over pairs of thresholds on (pair, lower or upper).

    By Price's theorem, `-dγ/dr` is the probability that the field lies between the thresholds `a`
    and `b` at both points. By Plackett's identity, the derivative of that probability is a sum of
    bivariate normal densities `φ`. Integrating twice gives::

        γ(r) = (1 - r) (Φ(b) - Φ(a)) - ∫ (t - r) (φ(a, a; t) + φ(b, b; t) - 2 φ(a, b; t)) dt

    where `t` runs from `r` to 1. Substituting `t = cos θ` removes the densities' pole at 1.

    With `of_occurrence`, the link gives the semivariance of the `occurrence` instead, which is
    `∫ φ(a, a; t) + φ(b, b; t) + 2 φ(a, b; t) dt` from `r` to 1.

    References
    ----------
    Price, R. (1958). A useful theorem for nonlinear devices having Gaussian inputs. IRE
    Transactions on Information Theory, 4, 69-72.

    Plackett, R. L. (1954). A reduction formula for normal multivariate integrals. Biometrika, 41,
    351-360.
    """
    # Arrays lie on (pair, correlation, node).
    a, b = np.clip(thresholds, -FAR, FAR).T[:, :, None, None]
    # Distant thresholds make the integrand a narrow peak, which needs many nodes.
    nodes, weights = np.polynomial.legendre.leggauss(48)
    widest = np.arccos(1 - _COMPLEMENTS)[:, None]
    angles = widest * (nodes + 1) / 2

    def density(u: Floats, v: Floats) -> Floats:
        """`φ(u, v; cos θ) sin θ`, in a form that keeps its digits at small angles."""
        exponent = ((u - v) / np.sin(angles)) ** 2 + u * v / np.cos(angles / 2) ** 2
        return np.asarray(np.exp(-exponent / 2) / math.tau)

    if of_occurrence:
        densities = density(a, a) + density(b, b) + 2 * density(a, b)
        semivariance = ((densities * widest / 2) @ weights).mean(axis=0)
    else:
        densities = density(a, a) + density(b, b) - 2 * density(a, b)
        integral = (densities * (np.cos(angles) - np.cos(widest)) * widest / 2) @ weights
        between = scipy.special.ndtr(b) - scipy.special.ndtr(a)
        semivariance = (between[..., 0] * _COMPLEMENTS - integral).mean(axis=0)
    logarithms = np.log(np.maximum(semivariance, TINY))  # rounding can make it negative
    spline = scipy.interpolate.CubicSpline(np.log(_COMPLEMENTS), logarithms)
    return functools.partial(_linked, spline)


def _linked(spline: Link, complement: Floats) -> Floats:
    """The semivariance at `1 - r`. Outside the spline's range, it is proportional to `1 - r`."""
    within = np.clip(complement, _COMPLEMENTS[0], 1.0)
    return np.asarray(np.exp(spline(np.log(within))) * complement / within)
