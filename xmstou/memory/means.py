"""Means of series: over stretches of time, and over an area whose coverage may change."""

import numpy as np

from xmstou._types import Bools, Floats, Ints

_LEAST_SHARE = 0.5  # of a stretch's values, for its mean to count


def variances_of_means(series: Floats, steps: Ints) -> Floats:
    """Return the sample variance of means over so many steps, on (series, length).

    The stretches follow one another from the first time. With fewer than two, it is NaN.
    """
    known = ~np.isnan(series)
    deviations, _ = _centred(series, known)
    sums = np.pad(deviations.cumsum(axis=1), ((0, 0), (1, 0)))
    counts = np.pad(known.cumsum(axis=1), ((0, 0), (1, 0)))
    variances = np.full((len(series), len(steps)), np.nan)
    for column, length in enumerate(steps):
        values_in_each = np.diff(counts[:, ::length])
        is_counted = values_in_each >= _LEAST_SHARE * length
        means = np.diff(sums[:, ::length]) / np.maximum(values_in_each, 1)
        anomalies, _ = _centred(means, is_counted)
        freedom = is_counted.sum(axis=1) - 1
        squares = np.vecdot(anomalies, anomalies)
        np.divide(squares, freedom, out=variances[:, column], where=freedom > 0)
    return variances


def area_sums(series: Floats, areas: Floats, times: Floats) -> Floats:
    """Return what `area_mean` needs of series on (group, place, time); they add up over places."""
    known = ~np.isnan(series)
    anomalies, _ = _centred(series, known)
    from_middle, middles = _centred(np.broadcast_to(times, series.shape), known)
    covariation = np.vecdot(anomalies, from_middle)[..., None]
    spread = np.vecdot(from_middle, from_middle)[..., None]
    parts = [anomalies, known * middles, known, covariation, spread]
    return np.concatenate([areas @ part for part in parts], axis=-1)


def area_mean(sums: Floats) -> Floats:
    """Return the weighted mean of anomalies on (group, time), up to a constant.

    Each place loses its own mean, so that a warm place that joins makes no step. But a place that
    covers a part of the record loses a part of the trend with it. So its anomalies are raised by
    `b t̄`, for the middle `t̄` of its times, and the slope `b` that fits within all places.
    """
    anomalies, middles, weights = np.split(sums[:, :-2], 3, axis=1)
    covariation, spread = sums[:, -2:-1], sums[:, -1:]
    slope = covariation / np.where(spread > 0, spread, np.inf)
    return np.asarray((anomalies + slope * middles) / np.where(weights > 0, weights, np.nan))


def _centred(values: Floats, known: Bools) -> tuple[Floats, Floats]:
    """The values less their mean along the last axis, with zeros where unknown; and that mean."""
    counts = np.maximum(known.sum(axis=-1, keepdims=True), 1)
    means = np.where(known, values, 0.0).sum(axis=-1, keepdims=True) / counts
    return np.where(known, values - means, 0.0), means
