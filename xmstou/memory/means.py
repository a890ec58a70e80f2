"""Means of series: over windows of time, and over an area whose coverage may change."""

import numpy as np

from xmstou._types import Bools, Floats, Ints
from xmstou.memory import detrending
from xmstou.memory.timeline import Timeline


def variances_of_means(series: Floats, steps: Ints) -> Floats:
    """Return the sample variance of the means over windows of these lengths, on (series, length).

    The windows follow one another from the first time. A window counts if at least half of its
    values are known, and fewer than two such windows give NaN.
    """
    known = ~np.isnan(series)
    deviations = _centred(series, known)
    sums = np.pad(deviations.cumsum(axis=1), ((0, 0), (1, 0)))
    counts = np.pad(known.cumsum(axis=1), ((0, 0), (1, 0)))
    variances = np.full((len(series), len(steps)), np.nan)
    for column, length in enumerate(steps):
        values_in_each = np.diff(counts[:, ::length])
        is_counted = values_in_each >= length / 2
        means = np.diff(sums[:, ::length]) / np.maximum(values_in_each, 1)
        anomalies = _centred(means, is_counted)
        freedom = is_counted.sum(axis=1) - 1
        squares = np.vecdot(anomalies, anomalies)
        np.divide(squares, freedom, out=variances[:, column], where=freedom > 0)
    return variances


def area_sums(series: Floats, areas: Floats, timeline: Timeline) -> Floats:
    """Return the sums that `area_mean` needs, for series on (group, place, time).

    The sums of several sets of places can be added.
    """
    known = ~np.isnan(series)
    is_empty = ~known.any(axis=-1, keepdims=True)
    anomalies, own_times = (
        detrending.without_calendar(np.where(known | is_empty, each, np.nan), timeline) * known
        for each in (np.nan_to_num(series), timeline.times)
    )
    covariation = np.vecdot(anomalies, own_times)[..., None]
    spread = np.vecdot(own_times, own_times)[..., None]
    parts = [anomalies, known * (timeline.times - own_times), known, covariation, spread]
    return np.concatenate([areas @ part for part in parts], axis=-1)


def area_mean(sums: Floats) -> Floats:
    """Return the weighted mean of anomalies on (group, time), up to a constant.

    Each place's own mean and cycles are subtracted, so that a warm station that opens late makes no
    step, nor does one that reports only in summer. But if a place covers only a part of the record,
    those include a part of the trend. So its anomalies are raised by `b t̄`, where `t̄` is what the
    same terms make of its times, and `b` is the common slope within all places.
    """
    anomalies, middles, weights = np.split(sums[:, :-2], 3, axis=1)
    covariation, spread = sums[:, -2:-1], sums[:, -1:]
    slope = covariation / np.where(spread > 0, spread, np.inf)
    return np.asarray((anomalies + slope * middles) / np.where(weights > 0, weights, np.nan))


def _centred(values: Floats, known: Bools) -> Floats:
    """The values less their mean along the last axis, with zeros where unknown."""
    counts = np.maximum(known.sum(axis=-1, keepdims=True), 1)
    means = np.where(known, values, 0.0).sum(axis=-1, keepdims=True) / counts
    return np.where(known, values - means, 0.0)
