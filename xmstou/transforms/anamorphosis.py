"""Chooses the law that suits the data, and fits its distribution to a sample of them.

There are two steps. An anamorphosis of the values is fitted before the mean and the scale, which
then describe the normal scores. An anamorphosis of the anomalies is fitted after them, to the
standardised residuals.
"""

import math
from typing import Any

import numpy as np
import scipy

from xmstou._types import Floats
from xmstou.transforms import marginal
from xmstou.transforms.laws import (
    UNBOUNDED,
    AnomalyAnamorphosis,
    Law,
    LogAnamorphosis,
    ValueAnamorphosis,
)
from xmstou.transforms.marginal import Marginal
from xmstou.transforms.sample import Sample
from xmstou.transforms.scaling import Scaling

Bounds = tuple[float, float]
Series = np.ma.MaskedArray[Any, Any]  # on (time, place), with the gaps masked

# Data with a larger skewness count as skewed. A lognormal quantity has this skewness when its
# standard deviation is a sixth of its mean, so that zero is still far from all its values.
_SKEWED = 0.5


def before_regression(sample: Sample, declared: Bounds) -> Law:
    """Return the law whose response the mean and the scale are to be fitted to.

    Values that have atoms or come near a bound become normal scores, with two exceptions if there
    is no atom. Positive, skewed data become logarithms, in which wet and dry places have much the
    same distribution. Data with a strong fixed pattern stay as they are, because their histogram
    describes that pattern and not the variation in time. No few values decide between these.
    """
    ascending = _ascending(sample.values)
    series = _series(sample)
    bounds = _bounds(ascending, series, declared)
    of_values = ValueAnamorphosis(Marginal.of_sample(ascending, bounds))
    if of_values.has_atoms:
        return of_values
    if not _is_near_a_bound(series, bounds):
        return Law()
    if bounds == (0, math.inf) and _suits_logarithms(series):
        # Logarithms are used up to a high quantile, since the data say little of larger values.
        return LogAnamorphosis(marginal.IDENTITY, knee=float(np.quantile(ascending, 0.999)))
    return Law() if _has_strong_pattern(of_values.response(series.data)) else of_values


def after_regression(sample: Sample, scaling: Scaling, deviation: float, declared: Bounds) -> Law:
    """Return the final law, with the distribution of the standardised residuals if it needs one.

    `deviation` is the standard deviation of the response about the fitted mean, over all times and
    places. `declared` are the bounds that the data's attributes give.
    """
    if isinstance(scaling.law, ValueAnamorphosis):
        return scaling.law
    anomalies = _ascending(scaling.part(sample.where).anomalies(sample.values))
    if isinstance(scaling.law, LogAnamorphosis):
        # A lognormal tail in the logarithm would give the values an infinite mean.
        of_logarithms = Marginal.of_sample(anomalies, UNBOUNDED, heaviest=0.0)
        return LogAnamorphosis(of_logarithms, knee=scaling.law.knee)
    fitted = Marginal.of_sample(anomalies, UNBOUNDED)
    values = _ascending(sample.values)
    low, high = _bounds(values, _series(sample), declared)
    if _ends_abruptly(values, deviation):
        low = max(low, float(values[0]))
    if _ends_abruptly(values[::-1], deviation):
        high = min(high, float(values[-1]))
    least = float(values[values > 0][0]) if low >= 0 else -math.inf
    return AnomalyAnamorphosis(marginal=fitted, bounds=(low, high), least=least)


def _series(sample: Sample) -> Series:
    """The series of a sample. The values of a single map count as one series."""
    series: Series = np.ma.masked_invalid(sample.series)
    return series.T if len(series) == 1 else series


def _ascending(values: Floats) -> Floats:
    return np.sort(values[~np.isnan(values)])


def _is_near_a_bound(series: Series, bounds: Bounds) -> bool:
    low, high = bounds
    means = series.mean(axis=0)
    room = np.minimum(means - low, high - means)
    # A bound within four deviations of a place's mean would be crossed by 3 normal values in
    # 100,000 or more, so it shapes the distribution there.
    is_near = room < 4.0 * series.std(axis=0)
    return bool(np.ma.mean(is_near) > 0.1)  # a few odd places do not decide the law


def _suits_logarithms(series: Series) -> bool:
    """Whether the values are positive, but for a thousandth, and even their roots are skewed.

    Square roots halve the skewness of a lognormal quantity. They remove that of wind speeds, whose
    logarithms would be skewed the other way.
    """
    is_positive = np.count_nonzero(series.data <= 0) <= max(0.001 * series.count(), 1)
    return bool(is_positive and _skewness(np.ma.sqrt(series)) > _SKEWED / 2)


def _has_strong_pattern(series: Floats) -> bool:
    """Whether the places' means hold as much of the variance as the variation in time does."""
    known = np.ma.masked_invalid(series)
    return bool(known.mean(axis=0).var() >= 0.5 * known.var())


def _bounds(ascending: Floats, series: Series, declared: Bounds) -> Bounds:
    """The bounds that the labels declare, or else those for which the values give evidence.

    Zero is a bound for data of one sign if they have an atom, are skewed away from zero, or would
    have crossed zero if they were normal. In the same way, 1 or 100 is the upper bound of shares.

    A declared bound below zero, as absolute zero is in °C, shows that the unit's zero is only a
    convention. No number is then special, so the values are not asked for evidence.
    """
    if -math.inf < declared[0] < 0:
        return UNBOUNDED
    atom = marginal.atom_of(ascending)
    lowest = float(ascending[0]) if atom is None else atom  # values below an atom do not count
    highest = float(ascending[-1])
    low, high = UNBOUNDED
    if highest > 0 and (_is_bounded_below(series, 0.0) if atom is None else atom >= 0):
        low = 0.0
    if lowest < 0 and _is_bounded_below(-series, 0.0):
        high = 0.0
    for whole in (1.0, 100.0):
        # Data that end within 3% of the whole, and are bounded by it, are taken for shares.
        is_like_a_share = (lowest >= 0 or low == 0) and abs(highest - whole) <= 0.03 * whole
        if is_like_a_share and _is_bounded_below(-series, -whole):
            low, high = 0.0, whole
    if declared[0] <= lowest and highest <= declared[1]:
        return max(low, declared[0]), min(high, declared[1])
    return low, high


def _is_bounded_below(series: Series, bound: float) -> bool:
    """Whether series give evidence that they cannot cross `bound`, except by a rare error."""
    strays = np.count_nonzero(series.data < bound)
    if strays > max(0.005 * series.size, 1):  # too many for the test below, which is costly
        return False
    room = (series.mean(axis=0) - bound) / np.ma.masked_equal(series.std(axis=0), 0)
    crossings = np.ma.sum(series.count(axis=0) * scipy.special.ndtr(-room.filled(np.inf)))
    # A bound is taken as real if normal values would have crossed it five times, and none did. That
    # happens by chance in one record of 150. Each value that did cross needs a hundred more.
    if crossings > 5 + 100 * strays:
        return True
    # A small sample expects too few crossings to outweigh even one error, but may still be skewed.
    return bool(strays <= 1 and _skewness(np.ma.masked_less(series, bound)) > _SKEWED)


def _skewness(series: Series) -> float:
    """The skewness in time, averaged over the places whose values vary."""
    standardised = (series - series.mean(axis=0)) / np.ma.masked_equal(series.std(axis=0), 0)
    return float(np.ma.filled(np.ma.mean(standardised * standardised**2), 0.0))


def _ends_abruptly(from_the_end: Floats, deviation: float) -> bool:
    """Whether sorted values stop short at their first end, as sea water does at freezing.

    In a large normal sample, the outermost thousandth of the values spans 0.6 standard deviations
    or more, and the rest of the outermost hundredth spans 0.8. A distribution ends abruptly if its
    outermost thousandth is far narrower, beside both that rest and the deviation.
    """
    count = len(from_the_end)
    if count < 5000:  # the outermost thousandth must hold five values
        return False
    thousandth = abs(from_the_end[count // 1000] - from_the_end[0])
    rest_of_hundredth = abs(from_the_end[count // 100] - from_the_end[count // 1000])
    return bool(thousandth < 0.2 * rest_of_hundredth and thousandth < 0.3 * deviation)
