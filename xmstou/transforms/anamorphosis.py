"""Chooses which of the two anamorphoses suits the data, and fits it to a sample of them.

That of the values is fitted first, before the mean and the scale. That of the anomalies is fitted
last, to what they leave.
"""

import math

import numpy as np

from xmstou._types import Floats
from xmstou.transforms import marginal
from xmstou.transforms.laws import UNBOUNDED, AnomalyAnamorphosis, Law, ValueAnamorphosis
from xmstou.transforms.marginal import Marginal
from xmstou.transforms.sample import Sample
from xmstou.transforms.scaling import Scaling

# A bound within so many deviations of a place's mean would be crossed by 3 normal values in
# 100,000 or more, so it shapes the distribution there.
_NEAR_BOUND = 4.0
# It decides the law if that holds at this share of the places, and so not for a few odd ones.
_PLACES_NEAR_BOUND = 0.1
# A fixed pattern with more than this share of the variance outweighs the variation in time.
_STRONG_PATTERN = 0.5
# Data that come this close to 1 or to 100, and do not pass it, are taken for shares.
_NEARLY_FULL = 0.97

# In a large normal sample, the last thousandth spans 0.6 deviations or more, and the rest of the
# last hundredth 0.8. An end is abrupt if its thousandth spans far less, on both counts.
_ABRUPT_BESIDE_HUNDREDTH = 0.2
_ABRUPT_BESIDE_DEVIATION = 0.3
# The last thousandth then has five values.
_FEWEST_TO_SHOW_A_BOUND = 5000


def of_values_if_needed(sample: Sample) -> Law:
    """Return the anamorphosis of the values if they have atoms or near a bound; else `Law()`."""
    ascending = _ascending(sample.values)
    bounds = _physical_bounds(ascending)
    fitted = Marginal.of_sample(ascending, bounds)
    if fitted.has_atoms:
        return ValueAnamorphosis(fitted)
    series = sample.series
    if len(series) == 1:
        series = series.T  # a single map counts as one series
    # Under a strong fixed pattern, the values' distribution would be that of the pattern.
    if _is_near_a_bound(series, bounds) and not _has_strong_pattern(fitted.score(series)):
        return ValueAnamorphosis(fitted)
    return Law()


def of_anomalies(sample: Sample, scaling: Scaling, deviation: float) -> AnomalyAnamorphosis:
    """Return the anamorphosis of what a mean and a scale leave of the sample.

    `deviation` is that of the values about their mean, over all times and places.
    """
    anomalies = _ascending(scaling.part(sample.where).anomalies(sample.values))
    values = _ascending(sample.values)
    low, high = _physical_bounds(values)
    if _ends_abruptly(values, deviation):
        low = float(values[0])
    if _ends_abruptly(values[::-1], deviation):
        high = float(values[-1])
    return AnomalyAnamorphosis(
        marginal=Marginal.of_sample(anomalies, UNBOUNDED),
        bounds=(low, high),
        least=float(values[0]),
    )


def _ascending(values: Floats) -> Floats:
    return np.sort(values[~np.isnan(values)])


def _is_near_a_bound(series: Floats, bounds: tuple[float, float]) -> bool:
    low, high = bounds
    known = np.ma.masked_invalid(series)
    means = known.mean(axis=0)
    room = np.minimum(means - low, high - means)
    return bool(np.ma.mean(room < _NEAR_BOUND * known.std(axis=0)) > _PLACES_NEAR_BOUND)


def _has_strong_pattern(series: Floats) -> bool:
    known = np.ma.masked_invalid(series)
    return bool(known.mean(axis=0).var() >= _STRONG_PATTERN * known.var())


def _physical_bounds(ascending: Floats) -> tuple[float, float]:
    """Zero for data that keep their sign, and 1 or 100 for shares that reach it."""
    atom = marginal.atom_of(ascending)
    lowest = float(ascending[0]) if atom is None else atom  # strays below an atom do not count
    highest = float(ascending[-1])
    low = 0.0 if lowest >= 0 else -math.inf
    if highest <= 0:
        return low, 0.0
    for whole in (1.0, 100.0):
        if lowest >= 0 and _NEARLY_FULL * whole <= highest <= whole:
            return low, whole
    return low, math.inf


def _ends_abruptly(from_the_end: Floats, deviation: float) -> bool:
    """Whether sorted values stop short at their first end, as sea water does at freezing."""
    count = len(from_the_end)
    if count < _FEWEST_TO_SHOW_A_BOUND:
        return False
    thousandth = abs(from_the_end[count // 1000] - from_the_end[0])
    rest_of_hundredth = abs(from_the_end[count // 100] - from_the_end[count // 1000])
    return bool(
        thousandth < _ABRUPT_BESIDE_HUNDREDTH * rest_of_hundredth
        and thousandth < _ABRUPT_BESIDE_DEVIATION * deviation
    )
