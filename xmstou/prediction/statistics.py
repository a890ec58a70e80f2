"""Statistics of a record that no fit aims at, for setting data beside an ensemble.

Each is an array over places, seasons or both. The spread that is the unit of some is that of
the data, for the members too.
"""

from __future__ import annotations

import contextlib
import warnings
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from xmstou._types import Bools, Floats, Ints

SEASONS = ("DJF", "MAM", "JJA", "SON")

FEWEST_VALUES = 20  # of a place in a season; with fewer, its outer quantiles are its extremes
_OUTER = 0.05
_HOT = 0.9  # the quantile above which a spell is hot, as in the usual indices of extremes
_LONG_MEANS = 20  # in a record; the variance of fewer is too noisy to show anything


class Layout(NamedTuple):
    """What is known of a record's times and places."""

    seasons: Ints  # each frame's, as a position in `SEASONS`; all zero if the record has none
    classes: Ints  # each frame's month and hour, numbered
    nearest: Ints | None  # each place's nearest other, if there is one
    atom: float | None  # the value of dry weather, if there is one


class Yardsticks(NamedTuple):
    """What the data give, on (season, place)."""

    usable: Bools
    spread: Floats

    @classmethod
    def from_data(cls, series: Floats, layout: Layout) -> Yardsticks:
        """Return those of series on (time, place)."""
        counts = _by_season(series, layout, lambda part: (~np.isnan(part)).sum(axis=0))
        with quietly():
            spread = _by_season(series, layout, lambda part: np.nanstd(part, axis=0))
            usable = (counts >= FEWEST_VALUES) & (spread > 0)
        return cls(usable, np.where(usable, spread, np.nan))


class Kind(NamedTuple):
    """How one statistic is compared.

    `tolerance` is the gap that matters. If `is_ratio`, gaps are logarithms of ratios, and else they
    are in the unit of the statistic, which is often the data's local deviation.
    """

    tolerance: float
    is_ratio: bool = False
    remark: str = ""  # what to do, or why nothing can be done


_USE_LOCAL = "Use marginal='local', or fit the seasons apart."
_OF_COVARIANCE = "The field is Gaussian underneath, and only a sum of components sees long lags."
_NOT_MODELLED = "The model's correlation is the same at all places and seasons."
_A_QUARTER = float(np.log(1.25))  # as a ratio
_A_HALF = float(np.log(1.5))

# A quarter of a deviation moves the chance of an event at the median by a tenth, and about doubles
# that of a rare one. The others are as plain to the eye.
KINDS = {
    "mean": Kind(0.25, remark=_USE_LOCAL),
    "spread": Kind(_A_QUARTER, is_ratio=True, remark=_USE_LOCAL),
    "low quantile": Kind(0.25, remark=_USE_LOCAL),
    "high quantile": Kind(0.25, remark=_USE_LOCAL),
    "lowest value": Kind(_A_HALF, is_ratio=True, remark=_USE_LOCAL),
    "highest value": Kind(_A_HALF, is_ratio=True, remark=_USE_LOCAL),
    "wet share": Kind(0.05, remark=_USE_LOCAL),
    "dry spells": Kind(_A_QUARTER, is_ratio=True, remark=_OF_COVARIANCE),
    "wet spells": Kind(_A_QUARTER, is_ratio=True, remark=_OF_COVARIANCE),
    "hot spells": Kind(_A_QUARTER, is_ratio=True, remark=_OF_COVARIANCE),
    "variance of long means": Kind(_A_HALF, is_ratio=True, remark=_OF_COVARIANCE),
    "variance of the area mean": Kind(_A_HALF, is_ratio=True, remark=_OF_COVARIANCE),
    "skewness of changes": Kind(0.5, remark="The model cannot rise faster than it falls."),
    "persistence": Kind(_A_HALF, is_ratio=True, remark=_NOT_MODELLED),
    "roughness": Kind(_A_HALF, is_ratio=True, remark=_NOT_MODELLED),
}


def of_series(series: Floats, layout: Layout, data: Yardsticks) -> dict[str, Floats]:
    """Return the statistics of series on (time, place), each on (season or 1, place or 1)."""
    with quietly():
        anomalies = _anomalies(series, layout)
        statistics = _of_distribution(series, layout, data) | _of_dependence(
            anomalies, layout, data
        )
        if layout.atom is not None:
            is_wet = np.where(np.isnan(series), np.nan, series > layout.atom)
            shares = _by_season(is_wet, layout, lambda part: np.nanmean(part, axis=0))
            statistics["wet share"] = np.where(data.usable, shares, np.nan)
            statistics["dry spells"] = _spell_lengths(series <= layout.atom)
            statistics["wet spells"] = _spell_lengths(series > layout.atom)
            del statistics["low quantile"], statistics["lowest value"], statistics["hot spells"]
    ordered = {name: statistics[name] for name in KINDS if name in statistics}
    return {name: np.atleast_2d(values) for name, values in ordered.items()}


def _of_distribution(series: Floats, layout: Layout, data: Yardsticks) -> dict[str, Floats]:
    def in_deviations(function: Callable[[Floats], Floats]) -> Floats:
        return _by_season(series, layout, function) / data.spread

    centre = np.nanmean(series, axis=0)
    return {
        "mean": in_deviations(lambda part: np.nanmean(part, axis=0)),
        "spread": in_deviations(lambda part: np.nanstd(part, axis=0)),
        "low quantile": in_deviations(lambda part: _quantiles(part, _OUTER)),
        "high quantile": in_deviations(lambda part: _quantiles(part, 1 - _OUTER)),
        # From the mean, so that their ratios do not depend on the unit's zero.
        "lowest value": centre - np.nanmin(series, axis=0),
        "highest value": np.nanmax(series, axis=0) - centre,
    }


def _of_dependence(anomalies: Floats, layout: Layout, data: Yardsticks) -> dict[str, Floats]:
    def mean_squares(values: Floats) -> Floats:
        squares = _by_season(values**2, layout, lambda part: np.nanmean(part, axis=0))
        return np.where(data.usable, squares, np.nan)

    changes = np.diff(anomalies, axis=0, prepend=np.nan)
    of_changes = np.nanmean(changes**2, axis=0)
    statistics = {
        "hot spells": _spell_lengths(anomalies > _quantiles(anomalies, _HOT)),
        "skewness of changes": np.nanmean(changes**2 * changes, axis=0) / of_changes**1.5,
        # For an AR(1) this is 1 / (1 - φ), about its time scale in steps.
        "persistence": 2 * mean_squares(anomalies) / mean_squares(changes),
    }
    length = len(anomalies) // _LONG_MEANS
    if length > 1:
        stretches = anomalies[: length * _LONG_MEANS].reshape(_LONG_MEANS, length, -1)
        statistics["variance of long means"] = np.nanvar(np.nanmean(stretches, axis=1), axis=0)
    if layout.nearest is not None:
        standardised = anomalies / np.nanstd(anomalies, axis=0)
        differences = standardised - standardised[:, layout.nearest]
        statistics["variance of the area mean"] = np.nanvar(np.nanmean(anomalies, axis=1))
        statistics["roughness"] = mean_squares(differences) / mean_squares(standardised)
    return statistics


def _by_season(series: Floats, layout: Layout, function: Callable[[Floats], Floats]) -> Floats:
    count = int(layout.seasons.max()) + 1
    # A frame of NaN stands in for a season that the record lacks.
    padded = np.vstack([series, np.full(series.shape[1], np.nan)])
    return np.array([function(padded[np.append(layout.seasons == n, True)]) for n in range(count)])


def _anomalies(series: Floats, layout: Layout) -> Floats:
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


@contextlib.contextmanager
def quietly() -> Iterator[None]:
    """Hush NumPy: a place or a season without values gives NaN, as it should."""
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore", RuntimeWarning)
        yield
