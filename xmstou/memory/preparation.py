"""Picks the series that can be analysed, and makes their residuals nearly normal."""

from collections.abc import Callable

import numpy as np
import scipy

from xmstou._types import Bools, Floats
from xmstou.memory import detrending
from xmstou.memory.detrending import Residuals
from xmstou.memory.timeline import Timeline
from xmstou.series import regression

# From usable series on (group, place, time), their timeline and any index, to a row for each group.
SeriesEstimator = Callable[..., Floats]

# Longer records are averaged down to this many frames. The longest periods remain, over four orders
# of magnitude, and they are the ones that show memory.
MOST_FRAMES = 2**14
_ROUNDING = 1e-20  # a series whose residuals have less variance was an exact line or wave
# A limit on `skewness² / 6 + kurtosis² / 24`, which is the Jarque-Bera statistic per value. It
# allows a skewness of 1/2, at which a value and its normal score still have a correlation of 0.99.
_NEARLY_NORMAL = 1 / 24


def values_needed(timeline: Timeline, fewest: int) -> int:
    """Return how many values a series needs to show its noise, beside its trend and cycles."""
    terms = 2 + 2 * len(timeline.frequencies)  # a level, a trend, and the cycles' waves
    return max(fewest, regression.values_needed(terms))


def are_usable(series: Floats, needed: int) -> Bools:
    """Tell which series, along the last axis, have enough values and vary."""
    varies = np.fmax.reduce(series, axis=-1) > np.fmin.reduce(series, axis=-1)
    return np.asarray(varies & ((~np.isnan(series)).sum(axis=-1) >= needed))


def of_usable(
    estimator: SeriesEstimator,
    count: int,
    needed: int,
    timeline: Timeline,
    series: Floats,
    index: Floats | None = None,
) -> Floats:
    """Apply an estimator to each group that has a usable series. Other groups get NaN.

    `series` lie on (group, place, time), or on (group, time) if each group is one series. The
    result has the estimator's `count` columns, and a last one that tells if a group has any value.
    An `index` has the same shape, and only the times that have both count.
    """
    groups = series if series.ndim == 3 else series[:, None]
    results = np.full((len(groups), count + 1), np.nan)
    results[:, -1] = ~np.isnan(groups).all(axis=(1, 2))
    arrays = [groups]
    if index is not None:
        is_gap = np.isnan(groups + index[:, None])
        arrays = [np.where(is_gap, np.nan, each) for each in (groups, index[:, None])]
    is_usable = np.all([are_usable(each, needed).any(axis=1) for each in arrays], axis=0)
    if is_usable.any():
        usable, *indices = (each[is_usable] for each in arrays)
        results[is_usable, :-1] = estimator(usable, timeline, *indices)
    return results


def scaled(series: Floats) -> tuple[Floats, Floats]:
    """Return series about their means and over their ranges, and the first place's ranges.

    That keeps powers of the values from overflowing.
    """
    ranges = np.fmax.reduce(series, axis=-1) - np.fmin.reduce(series, axis=-1)
    return (series - np.nanmean(series, axis=-1, keepdims=True)) / ranges[..., None], ranges[:, 0]


def have_noise(residuals: Residuals) -> Bools:
    """Tell which groups' residuals exceed rounding errors. The series must have had the range 1."""
    return np.asarray((residuals.variances > _ROUNDING).any(axis=1))


def nearly_normal(series: Floats, timeline: Timeline) -> Residuals:
    """Return the residuals of usable series, or of their normal scores if those are more normal.

    In skewed data such as rain, a few large values make most of the variance and hide the memory.
    An increasing function of a Gaussian series has the same Hurst exponent, so normal scores can
    stand in for the values.
    """
    values, _ = scaled(series)
    residuals = detrending.residuals(values, timeline)
    distances = _distances_from_normal(residuals)
    doubtful = np.flatnonzero((distances > _NEARLY_NORMAL) & have_noise(residuals))
    if not doubtful.size:
        return residuals
    scores = normal_scores(series[doubtful])
    of_scores = detrending.residuals(scores, timeline)
    is_better = _distances_from_normal(of_scores) < distances[doubtful]
    # A wandering series has an odd histogram by chance. Its increments tell if it is normal.
    before, after = (
        _distances_from_normal(each.increments())
        for each in (residuals.of_groups(doubtful), of_scores)
    )
    is_better &= after <= before
    if len(doubtful) == len(series) and is_better.all():
        return of_scores
    values[doubtful[is_better]] = scores[is_better]
    return detrending.residuals(values, timeline)


def normal_scores(series: Floats) -> Floats:
    """Return the normal scores. Tied values, such as dry days, get that of their mean rank."""
    gaps = np.isnan(series)
    ranks = scipy.stats.rankdata(np.where(gaps, np.inf, series), axis=-1)
    probabilities = ranks / ((~gaps).sum(axis=-1, keepdims=True) + 1)
    return np.asarray(scipy.special.ndtri(np.where(gaps, np.nan, probabilities)))


def _distances_from_normal(residuals: Residuals) -> Floats:
    """Return the Jarque-Bera statistic per value, averaged over the places of each group."""
    counts = np.maximum(residuals.known.sum(axis=-1), 1)
    squares = residuals.values**2
    variances = np.maximum(squares.sum(axis=-1) / counts, _ROUNDING)
    skewness = np.vecdot(squares, residuals.values) / (counts * variances**1.5)
    kurtosis = np.vecdot(squares, squares) / (counts * variances**2) - 3
    return np.asarray((skewness**2 / 6 + kurtosis**2 / 24).mean(axis=1))
