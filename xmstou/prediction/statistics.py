"""Statistics of a record that no fit tries to match, for comparing data with an ensemble.

Each is an array over places, seasons or both. Some are in units of the local standard deviation.
The data's deviation is then used for the members too, so that all are on one scale.
"""

from __future__ import annotations

from collections.abc import Callable, Collection
from typing import NamedTuple

import numpy as np

from xmstou import _advice
from xmstou._types import Bools, Floats, Ints

SEASONS = ("DJF", "MAM", "JJA", "SON")

FEWEST_VALUES = 20  # of a place in a season; with fewer, its outer quantiles are its extremes
_OUTER = 0.05  # the probability below the low quantile, and above the high one
_LONG_MEANS = 20  # a record is cut into this many stretches; the variance of fewer is too noisy


class RecordLayout(NamedTuple):
    """What is known of a record's times and places."""

    seasons: Ints  # each frame's index in `SEASONS`; all zero if the record has no seasons
    classes: Ints  # a number for each frame's combination of month and hour
    nearest: Ints | None  # each place's nearest neighbour; None for a single place
    atom: float | None  # the value of dry weather, if there is one


class Statistic(NamedTuple):
    """How one statistic is compared.

    `tolerance` is the smallest difference that matters. If `is_ratio`, it is the logarithm of a
    ratio. Otherwise it is in the statistic's unit, which is often the local standard deviation.
    """

    tolerance: float
    is_ratio: bool = False
    cause: str = ""  # of a failure, if the model itself is the likely one
    remedies: tuple[str, ...] = ()

    def remark(self, arguments: Collection[str]) -> str:
        """Say why the statistic may fail, and what a fit with these `arguments` can still try."""
        advice = _advice.untried(self.remedies, arguments)
        return f"{self.cause} Try {advice}.".lstrip() if advice else self.cause


_OF_MARGINAL = ("marginal='local'", "a fit for each season or region")
_OF_LONG_LAGS = ("components=2, since only a sum of cones is fitted to long lags",)
_ONE_REGIME = "The field underneath has one kind of weather, and no oscillations."
_NOT_MODELLED = "The model's correlation is the same at all places and seasons."
_A_QUARTER = float(np.log(1.25))  # as a ratio
_A_HALF = float(np.log(1.5))
_OF_SPELLS = Statistic(_A_QUARTER, is_ratio=True, cause=_ONE_REGIME, remedies=_OF_LONG_LAGS)
_OF_MEANS = _OF_SPELLS._replace(tolerance=_A_HALF)

# Shifting a distribution by a quarter of its deviation changes the chance of exceeding the median
# by 0.1, and about doubles that of a rare event. The other tolerances are about as easy to see.
STATISTICS = {
    "mean": Statistic(0.25, remedies=_OF_MARGINAL),
    "spread": Statistic(_A_QUARTER, is_ratio=True, remedies=_OF_MARGINAL),
    "low quantile": Statistic(0.25, remedies=_OF_MARGINAL),
    "high quantile": Statistic(0.25, remedies=_OF_MARGINAL),
    "lowest value": Statistic(_A_HALF, is_ratio=True, remedies=_OF_MARGINAL),
    "highest value": Statistic(_A_HALF, is_ratio=True, remedies=_OF_MARGINAL),
    "wet share": Statistic(0.05, remedies=_OF_MARGINAL),
    "dry spells": _OF_SPELLS,
    "wet spells": _OF_SPELLS,
    "hot spells": _OF_SPELLS,
    "variance of long means": _OF_MEANS,
    "variance of the area mean": _OF_MEANS,
    "skewness of changes": Statistic(0.5, cause="The model cannot rise faster than it falls."),
    "persistence": Statistic(_A_HALF, is_ratio=True, cause=_NOT_MODELLED),
    "roughness": Statistic(_A_HALF, is_ratio=True, cause=_NOT_MODELLED),
}


def spread_of(series: Floats, layout: RecordLayout) -> Floats:
    """Return the standard deviation on (season, place); NaN where values are few or constant."""
    counts = _by_season(series, layout, lambda part: (~np.isnan(part)).sum(axis=0))
    with np.errstate(all="ignore"):
        spread = _by_season(series, layout, _deviation)
        return np.where((counts >= FEWEST_VALUES) & (spread > 0), spread, np.nan)


def of_series(series: Floats, layout: RecordLayout, spread: Floats) -> dict[str, Floats]:
    """Return the statistics of series on (time, place), each on (season or 1, place or 1).

    `spread` is the `spread_of` the data, also if the series are those of a member.
    """
    with np.errstate(all="ignore"):
        anomalies = _anomalies(series, layout)
        statistics = _of_distribution(series, layout, spread) | _of_dependence(
            anomalies, layout, spread
        )
        if layout.atom is not None:
            is_wet = np.where(np.isnan(series), np.nan, series > layout.atom)
            shares = _by_season(is_wet, layout, _mean)
            statistics["wet share"] = np.where(np.isnan(spread), np.nan, shares)
            statistics["dry spells"] = _spell_lengths(series <= layout.atom)
            statistics["wet spells"] = _spell_lengths(series > layout.atom)
            del statistics["low quantile"], statistics["lowest value"], statistics["hot spells"]
    return {name: np.atleast_2d(statistics[name]) for name in STATISTICS if name in statistics}


def _of_distribution(series: Floats, layout: RecordLayout, spread: Floats) -> dict[str, Floats]:
    def in_deviations(function: Callable[[Floats], Floats]) -> Floats:
        return _by_season(series, layout, function) / spread

    centre = _mean(series)
    return {
        "mean": in_deviations(_mean),
        "spread": in_deviations(_deviation),
        "low quantile": in_deviations(lambda part: _quantiles(part, _OUTER)),
        "high quantile": in_deviations(lambda part: _quantiles(part, 1 - _OUTER)),
        # From the mean, so that their ratios do not depend on the unit's zero.
        "lowest value": centre - np.fmin.reduce(series),
        "highest value": np.fmax.reduce(series) - centre,
    }


def _of_dependence(anomalies: Floats, layout: RecordLayout, spread: Floats) -> dict[str, Floats]:
    def mean_squares(values: Floats) -> Floats:
        squares = _by_season(values**2, layout, _mean)
        return np.where(np.isnan(spread), np.nan, squares)

    changes = np.diff(anomalies, axis=0, prepend=np.nan)
    of_changes = _mean(changes**2)
    statistics = {
        # A spell is hot above the 90th percentile, as in the usual indices of extremes.
        "hot spells": _spell_lengths(anomalies > _quantiles(anomalies, 0.9)),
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


def _by_season(
    series: Floats, layout: RecordLayout, function: Callable[[Floats], Floats]
) -> Floats:
    count = int(layout.seasons.max()) + 1
    # A frame of NaN stands in for a season that the record lacks.
    padded = np.vstack([series, np.full(series.shape[1], np.nan)])
    return np.array([function(padded[np.append(layout.seasons == n, True)]) for n in range(count)])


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
    is_known = ~np.isnan(values)
    return np.asarray(np.where(is_known, values, 0.0).sum(axis) / is_known.sum(axis))


def _variance(series: Floats) -> Floats:
    return _mean((series - _mean(series)) ** 2)


def _deviation(series: Floats) -> Floats:
    return np.sqrt(_variance(series))
