"""Which series can be judged, and their residuals on a scale that suits a spectrum."""

import numpy as np
import scipy

from xmstou._types import Bools, Floats
from xmstou.memory import detrending
from xmstou.memory.detrending import Residuals
from xmstou.memory.timeline import Timeline

FEWEST_VALUES = 24  # a dozen frequencies, which is twice the unknowns of the largest candidate
# Longer records are averaged down to this. Periods over four decades remain, which are the ones
# that tell of memory.
MOST_FRAMES = 2**14
_ROUNDING = 1e-20  # of the variance; a series with less left was a line or a wave
# In `skewness² / 6 + kurtosis² / 24`, which is Jarque and Bera's statistic for each value. This is
# a skewness of 1/2, at which a value and its normal score still correlate by 0.99.
_NEARLY_NORMAL = 1 / 24


def values_needed(timeline: Timeline) -> int:
    """Return how many values a series needs."""
    return max(FEWEST_VALUES, detrending.values_needed(timeline))


def are_usable(series: Floats, timeline: Timeline) -> Bools:
    """Tell which series, along the last axis, have enough values and vary."""
    varies = np.fmax.reduce(series, axis=-1) > np.fmin.reduce(series, axis=-1)
    return np.asarray(varies & ((~np.isnan(series)).sum(axis=-1) >= values_needed(timeline)))


def ranges(series: Floats) -> Floats:
    """Return each series' range. Divided by it, no power of the values overflows."""
    highest = np.fmax.reduce(series, axis=-1, keepdims=True)
    return np.asarray(highest - np.fmin.reduce(series, axis=-1, keepdims=True))


def have_noise(residuals: Residuals) -> Bools:
    """Tell which groups have more left than rounding errors, of series with the range 1."""
    return np.asarray((residuals.variances > _ROUNDING).any(axis=1))


def nearly_normal(series: Floats, timeline: Timeline) -> Residuals:
    """Return the residuals of usable series, or of their normal scores if those are more normal.

    In skewed data and rain, a few large values make most of the variance, and drown the memory.
    A rising function of a Gaussian series has that series' Hurst exponent, so scores keep it.
    """
    scaled = series / ranges(series)
    residuals = detrending.residuals(scaled, timeline)
    distances = _distances_from_normal(residuals)
    doubtful = np.flatnonzero((distances > _NEARLY_NORMAL) & have_noise(residuals))
    if not doubtful.size:
        return residuals
    scores = _normal_scores(series[doubtful])
    of_scores = detrending.residuals(scores, timeline)
    is_better = _distances_from_normal(of_scores) < distances[doubtful]
    if len(doubtful) == len(series) and is_better.all():
        return of_scores
    scaled[doubtful[is_better]] = scores[is_better]
    return detrending.residuals(scaled, timeline)


def _normal_scores(series: Floats) -> Floats:
    """Tied values, such as dry days, share the score of their mean rank."""
    gaps = np.isnan(series)
    ranks = scipy.stats.rankdata(np.where(gaps, np.inf, series), axis=-1)
    probabilities = ranks / ((~gaps).sum(axis=-1, keepdims=True) + 1)
    return np.asarray(scipy.special.ndtri(np.where(gaps, np.nan, probabilities)))


def _distances_from_normal(residuals: Residuals) -> Floats:
    """For each group, the mean over its places."""
    counts = residuals.known.sum(axis=-1)
    variances = np.maximum(residuals.variances, _ROUNDING)
    squares = residuals.values**2
    skewness = np.vecdot(squares, residuals.values) / (counts * variances**1.5)
    kurtosis = np.vecdot(squares, squares) / (counts * variances**2) - 3
    return np.asarray((skewness**2 / 6 + kurtosis**2 / 24).mean(axis=1))
