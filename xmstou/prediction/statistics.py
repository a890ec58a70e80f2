"""Statistics of a record that no fit tries to match, for comparing data with an ensemble.

Each is an array over places, seasons or both, and may have several entries at each, such as lags.
Some are in units of the local standard deviation. The data's deviation is then used for the members
too, so that all are on one scale.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from xmstou._types import Array, Bools, Floats, Ints
from xmstou.prediction.tolerances import STATISTICS

SEASONS = ("DJF", "MAM", "JJA", "SON")

FEWEST_VALUES = 20  # of a place in a season; with fewer, its outer quantiles are its extremes
_OUTER = 0.05  # the probability below the low quantile, and above the high one
_TAIL = 0.1  # of each variable of a pair; rarer extremes meet too seldom in a season
_LONG_MEANS = 20  # a record is cut into this many stretches; the variance of fewer is too noisy
_FEWEST_YEARS = 5  # for statistics that have one value a year
_LAGS = (2, 4, 8, 16, 32)  # in steps; they span the weeks of weather and the years of El Niño
_DURATIONS = (6, 24)  # in steps; of hours they are a storm and a day, of days a week and a month
_PATTERNS = 3  # the later ones of a short record are mostly noise
_PARTNERS = 16  # the centres with which each place is correlated
_MOST_REGIONS = 8
_PLACES_PER_PART = 3  # at least, for each pattern or region, so that it is more than one place
_NEARLY_CONSTANT = 0.05  # a deviation below this share of the mean one is hard to see on a map


class RecordLayout(NamedTuple):
    """What is known of a record's times and places."""

    seasons: Ints  # each frame's index in `SEASONS`; all zero if the record has no seasons
    classes: Ints  # a number for each frame's combination of month and hour
    nearest: Ints | None  # each place's nearest neighbour; None for a single place
    atom: float | None  # the value of dry weather, if there is one
    quarters: Ints | None = None  # each frame's season, counted on through the years
    centres: Ints | None = None  # some places, of which any first few cover the area evenly
    distances: Floats | None = None  # on (centre, place)


def spread_of(series: Floats, layout: RecordLayout) -> Floats:
    """Return the standard deviation on (season, place); NaN where values are few or constant."""
    counts = _by_season(series, layout, lambda part: (~np.isnan(part)).sum(axis=0))
    with np.errstate(all="ignore"):
        spread = _by_season(series, layout, _deviation)
        return np.where((counts >= FEWEST_VALUES) & (spread > 0), spread, np.nan)


def weights_of(series: Floats, layout: RecordLayout) -> Floats:
    """Return how much each (season, place) counts: 1, less if nearly constant, NaN if constant.

    The weight is a square, so that it vanishes faster than a difference in local deviations grows.
    """
    with np.errstate(all="ignore"):
        spread = _by_season(series, layout, _deviation)
        return np.where(spread > 0, (spread / _floored(spread)) ** 2, np.nan)


def of_series(series: Floats, layout: RecordLayout, spread: Floats) -> dict[str, Floats]:
    """Return the statistics of series on (time, place), each on (entry, season or 1, place or 1).

    `spread` is the `spread_of` the data, also if the series are those of a member.
    """
    with np.errstate(all="ignore"):
        anomalies = _anomalies(series, layout)
        statistics = (
            _of_distribution(series, layout, spread)
            | _of_dependence(anomalies, layout, spread)
            | _of_middle_lags(anomalies)
            | _of_years(anomalies, layout)
            | _of_large_scales(anomalies, layout, spread)
        )
        if layout.atom is None:
            lows = _by_season(series, layout, lambda part: _quantiles(part, _OUTER))
            statistics["low quantile"] = lows / spread
            statistics["lowest value"] = _mean(series) - np.fmin.reduce(series)
            # A spell is hot above the 90th percentile, as in the usual indices of extremes.
            statistics["hot spells"] = _spell_lengths(anomalies > _quantiles(anomalies, 0.9))
        else:
            is_wet = np.where(np.isnan(series), np.nan, series > layout.atom)
            shares = _by_season(is_wet, layout, _mean)
            statistics["wet share"] = np.where(np.isnan(spread), np.nan, shares)
            statistics["dry spells"] = _spell_lengths(series <= layout.atom)
            statistics["wet spells"] = _spell_lengths(series > layout.atom)
    return {name: np.array(statistics[name], ndmin=3) for name in STATISTICS if name in statistics}


def of_pair(
    pair: Sequence[Floats], layouts: Sequence[RecordLayout], spread: Floats
) -> dict[str, Floats]:
    """Return the statistics of two variables with the same gaps, on (entry, season, place).

    The entries of the correlation are the lags -1, 0 and 1. Those of the compound extremes are the
    four pairs of tails, each as the share of the rarer tail's times at which the other occurs too.
    """
    layout = layouts[0]

    def mean(values: Array) -> Floats:
        return np.where(np.isnan(spread), np.nan, _by_season(values, layout, _mean))

    with np.errstate(all="ignore"):
        first, second = anomalies = [_anomalies(series, layout) for series in pair]
        padded = np.pad(second, ((1, 1), (0, 0)), constant_values=np.nan)
        covariances = [mean(first * shifted) for shifted in (padded[:-2], second, padded[2:])]
        together = [
            mean(one & other) / np.minimum(mean(one), mean(other))
            for one, other in itertools.product(*map(_tails, pair, anomalies, layouts))
        ]
        return {
            "correlation": covariances / np.sqrt(mean(first**2) * mean(second**2)),
            "compound extremes": np.array(together),
        }


def _tails(series: Floats, anomalies: Floats, layout: RecordLayout) -> tuple[Bools, Bools]:
    """When a variable is low and when it is high for its season. All dry values count as low."""

    def is_high(values: Floats) -> Bools:
        limits = _by_season(values, layout, lambda part: _quantiles(part, 1 - _TAIL))
        return np.asarray(values > np.maximum(limits, 0)[layout.seasons])

    return is_high(-anomalies) if layout.atom is None else series <= layout.atom, is_high(anomalies)


def _of_distribution(series: Floats, layout: RecordLayout, spread: Floats) -> dict[str, Floats]:
    def in_deviations(function: Callable[[Floats], Floats]) -> Floats:
        return _by_season(series, layout, function) / spread

    return {
        "mean": in_deviations(_mean),
        "spread": in_deviations(_deviation),
        "high quantile": in_deviations(lambda part: _quantiles(part, 1 - _OUTER)),
        # Extremes count from the mean, so that their ratios do not depend on the unit's zero.
        "highest value": np.fmax.reduce(series) - _mean(series),
    }


def _of_dependence(anomalies: Floats, layout: RecordLayout, spread: Floats) -> dict[str, Floats]:
    def mean_squares(values: Floats) -> Floats:
        squares = _by_season(values**2, layout, _mean)
        return np.where(np.isnan(spread), np.nan, squares)

    changes = np.diff(anomalies, axis=0, prepend=np.nan)
    of_changes = _mean(changes**2)
    statistics = {
        "skewness of changes": _mean(changes**2 * changes) / of_changes**1.5,
        # For an AR(1) this is 1 / (1 - φ), about its time scale in steps.
        "persistence": 2 * mean_squares(anomalies) / mean_squares(changes),
    }
    length = len(anomalies) // _LONG_MEANS
    if length > 1:
        stretches = anomalies[: length * _LONG_MEANS].reshape(_LONG_MEANS, length, -1)
        statistics["variance of long means"] = _variance(_mean(stretches, axis=1))
    if layout.nearest is not None:
        standardised = anomalies / _deviation(anomalies)
        differences = standardised - standardised[:, layout.nearest]
        statistics["variance of the area mean"] = _variance(_mean(anomalies, axis=1))
        statistics["roughness"] = mean_squares(differences) / mean_squares(standardised)
    return statistics


def _of_middle_lags(anomalies: Floats) -> dict[str, Floats]:
    # Beyond a tenth of the record, a sample's autocorrelation is mostly noise.
    lags = [lag for lag in _LAGS if lag <= len(anomalies) / 10]
    is_known = ~np.isnan(anomalies)
    filled = _filled(anomalies)

    def covariance(lag: int) -> Floats:
        end = len(filled) - lag
        pairs = (is_known[lag:] & is_known[:end]).sum(axis=0)
        return np.asarray(np.einsum("tp,tp->p", filled[lag:], filled[:end]) / pairs)

    covariances = np.array([covariance(lag) for lag in lags]).reshape(-1, 1, filled.shape[1])
    return {"autocorrelation": covariances / covariance(0)}


def _of_years(anomalies: Floats, layout: RecordLayout) -> dict[str, Floats]:
    """Statistics of the one value that each year gives for a season. A gap adds nothing."""
    if layout.quarters is None or np.ptp(layout.quarters) + 1 < _FEWEST_YEARS * len(SEASONS):
        return {}
    _, starts, lengths = np.unique(layout.quarters, return_index=True, return_counts=True)
    of_quarters = layout._replace(seasons=layout.seasons[starts])
    filled = _filled(anomalies)
    running = np.cumsum(filled, axis=0)

    def mean_maximum(steps: int) -> Floats:
        # Each season gives its own maximum, since a short record has too few years.
        totals = running - np.pad(running[:-steps], ((steps, 0), (0, 0)))
        return _mean(np.maximum.reduceat(totals, starts))

    of_steps = mean_maximum(1)
    # A few storms set the maxima of all durations, so most of the noise cancels in their ratio.
    ratios = [mean_maximum(steps) / of_steps for steps in _DURATIONS if steps <= lengths.max()]
    totals = np.add.reduceat(filled, starts)
    return {
        "yearly maxima of totals": np.reshape(ratios, (-1, 1, len(of_steps))),
        "spread of seasonal totals": _by_season(totals, of_quarters, _deviation),
    }


def _of_large_scales(anomalies: Floats, layout: RecordLayout, spread: Floats) -> dict[str, Floats]:
    if layout.centres is None or layout.distances is None:
        return {}
    partners = layout.centres[:_PARTNERS]
    distances = layout.distances[:_PARTNERS]

    def with_partners(part: Floats) -> Floats:
        unit = _unit_series(part)
        return np.where(distances > np.median(distances), unit[:, partners].T @ unit, np.nan)

    by_season = {
        "distant correlations": _by_season(anomalies, layout, with_partners).swapaxes(0, 1),
        "joint extremes": _by_season(anomalies, layout, _extreme_together),
    }
    statistics = {name: np.where(np.isnan(spread), np.nan, by_season[name]) for name in by_season}
    parts = anomalies.shape[1] // _PLACES_PER_PART
    if parts > 1:
        regions = distances[: min(parts, _MOST_REGIONS)].argmin(axis=0)
        means = [_mean(anomalies[:, regions == n], axis=1) for n in range(regions.max() + 1)]
        statistics["variance of regional means"] = _variance(np.transpose(means))[regions]
    if parts >= _PATTERNS:
        patterns = _leading_patterns(_unit_series(anomalies), layout.centres)
        statistics["shares of the patterns"] = (patterns**2).mean(axis=1)[:, None, None]
        # A pattern's sign is arbitrary, and patterns of like variance mix by chance. Neither
        # changes the correlations that they give together.
        statistics["leading patterns"] = (patterns[:, partners].T @ patterns)[:, None]
    return statistics


def _leading_patterns(unit: Floats, centres: Ints) -> Floats:
    """Each place's correlation with the leading principal components, on (pattern, place).

    The components are those of the centres. That is quick, and weights equal areas about equally.
    """
    at_centres = unit[:, centres]
    _, ascending = np.linalg.eigh(at_centres.T @ at_centres)
    # Dividing by the eigenvalues would fail where places repeat each other, and some are zero.
    amplitudes, _ = np.linalg.qr(at_centres @ ascending[:, ::-1][:, :_PATTERNS])
    return np.asarray(amplitudes.T @ unit)


def _extreme_together(anomalies: Floats) -> Floats:
    """The mean number of places above their high quantile, at the times when each place is."""
    # Where it seldom rains the quantile is a dry value, and those are never above the mean.
    is_extreme = anomalies > np.maximum(_quantiles(anomalies, 1 - _OUTER), 0)
    return np.asarray(is_extreme.sum(axis=1, dtype=float) @ is_extreme / is_extreme.sum(axis=0))


def _unit_series(anomalies: Floats) -> Floats:
    """Series whose products are correlations. Gaps and near constancy shrink them in any record."""
    filled = _filled(anomalies)
    return _filled(filled / _floored(np.linalg.norm(filled, axis=0)))


def _floored(deviations: Floats) -> Floats:
    # The mean, since in a field of sea ice the median place may itself be nearly constant.
    return np.maximum(deviations, _NEARLY_CONSTANT * _mean(deviations.ravel()))


def _filled(anomalies: Floats) -> Floats:
    return np.where(np.isnan(anomalies), 0.0, anomalies)


def _by_season(
    series: Floats, layout: RecordLayout, function: Callable[[Floats], Floats]
) -> Floats:
    if not layout.seasons.any():  # which spares a copy
        return function(series)[None]
    parts = (series[layout.seasons == n] for n in range(layout.seasons.max() + 1))
    # A frame of NaN stands in for a season that the record lacks.
    lacking = np.full((1, series.shape[1]), np.nan)
    return np.array([function(part if len(part) else lacking) for part in parts])


def _anomalies(series: Floats, layout: RecordLayout) -> Floats:
    """The series less each place's mean in each month and hour."""
    known = ~np.isnan(series)
    order = np.argsort(layout.classes, kind="stable")
    _, starts, numbers = np.unique(layout.classes[order], return_index=True, return_inverse=True)
    sums = np.add.reduceat(np.where(known, series, 0.0)[order], starts)
    counts = np.add.reduceat(known[order].astype(float), starts)
    return np.asarray(series - (sums / counts)[numbers[np.argsort(order)]])


def _quantiles(series: Floats, level: float) -> Floats:
    """`np.nanquantile` along time, which would loop over the places in Python."""
    ascending = np.sort(series, axis=0)
    ranks = np.rint(level * ((~np.isnan(series)).sum(axis=0) - 1)).astype(np.int64)
    return np.asarray(np.take_along_axis(ascending, ranks[None], axis=0)[0])


def _spell_lengths(is_in_spell: Bools) -> Floats:
    """The mean number of steps in a row. A gap ends a spell, in the data and the members alike."""
    starts = is_in_spell[0] + (is_in_spell[1:] & ~is_in_spell[:-1]).sum(axis=0)
    return np.asarray(is_in_spell.sum(axis=0) / starts)


def _mean(values: Floats, axis: int = 0) -> Floats:
    """`np.nanmean`, which would warn of a place without values, whatever `np.errstate` says."""
    # Most records have no gaps, and then one pass will do.
    if not np.isnan(sums := values.sum(axis)).any():
        return np.asarray(sums / values.shape[axis])
    is_known = ~np.isnan(values)
    return np.asarray(np.where(is_known, values, 0.0).sum(axis) / is_known.sum(axis))


def _variance(series: Floats) -> Floats:
    return _mean((series - _mean(series)) ** 2)


def _deviation(series: Floats) -> Floats:
    return np.sqrt(_variance(series))
