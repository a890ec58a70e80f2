"""Chooses covariates for the mean among the data's coordinates, and says what became of each.

A covariate helps if it predicts the level of each station from the others better than kriging does
without it. The one that helps most is added, and the rest are tried again: a forward selection.
"""

import re
from typing import NamedTuple

import numpy as np

from xmstou._types import Floats
from xmstou.coordinates import COLUMN, LEVEL, Coordinates, covariates
from xmstou.transforms.covariate import Covariate
from xmstou.transforms.interpolation import Interpolator

# A covariate must lower the squared error of left-out stations by this share. With fewer stations,
# a useless one would often do so by chance.
_LEAST_GAIN = 0.15
_FEWEST_STATIONS = 20
# Stations that lack a covariate are lost to the interpolation. A round choice: a fifth may be.
_LEAST_KNOWN = 0.8
_WHOLE_GAIN = 1 - 1e-9  # nothing is left but rounding
# Identifiers are often given out region by region, so they can seem to predict a level.
_WORDS_OF_LABELS = frozenset(
    ["id", "ids", "number", "nr", "index", "code", "wmo", "wban", "usaf", "flag", "fold"]
)


class Selection(NamedTuple):
    """The covariates that were chosen, and the lines of the summary."""

    names: list[str]
    reasons: list[str]
    warnings: list[str]


def select(series: Floats, coordinates: Coordinates, obstacle: str) -> Selection:
    """Try the coordinates of stations on their series, which lie on (time, place).

    An `obstacle` is the caller's reason why none can be tried.
    """
    names = covariates.on_offer(coordinates)
    if not names:
        return Selection(names=[], reasons=[], warnings=[])
    if coordinates.stations is None or coordinates.shape[LEVEL] > 1:
        obstacle = "covariates are tried only for stations at one level"
    if not obstacle:
        series = series.reshape(-1, coordinates.shape[COLUMN])  # replicates count as further times
    has_data = ~np.isnan(series).all(axis=0)
    if not obstacle and has_data.sum() < _FEWEST_STATIONS:
        obstacle = f"there are fewer than {_FEWEST_STATIONS} stations"

    candidates = {}
    untried = {}
    warnings = []
    for name in names:
        if problem := _why_not_tried(name, coordinates) or obstacle:
            untried[name] = problem
            continue
        covariate = Covariate(name, along_time=False)
        values = covariate.read(coordinates).values.ravel()[has_data]
        warnings += covariate.doubts(coordinates)
        if problem := _flaw_of(values):
            untried[name] = problem
        else:
            candidates[name] = (values - np.nanmean(values)) / np.nanstd(values)

    chosen: list[str] = []
    reasons: list[str] = []
    if candidates:
        points = coordinates.positions()[0, has_data]
        levels = np.nanmean(series[:, has_data], axis=0)
        chosen, reasons = _forward_selection(points, levels, candidates)
    for problem in dict.fromkeys(untried.values()):
        alike = ", ".join(repr(name) for name in untried if untried[name] == problem)
        reasons.append(f"{alike} not tried in the mean: {problem}")
    return Selection(names=chosen, reasons=reasons, warnings=warnings)


def _why_not_tried(name: str, coordinates: Coordinates) -> str:
    """What a coordinate's labels and shape say against it; nothing if it may be tried."""
    attrs = coordinates.labels.variables[name].attrs
    if not covariates.holds_numbers(coordinates, name):
        return "not numbers"
    words = re.findall(r"[a-z]+", name.lower())
    # These attributes mark identifiers and flags (CF, sections 9.5 and 3.5).
    if "cf_role" in attrs or "flag_meanings" in attrs or _WORDS_OF_LABELS.intersection(words):
        return "a label, not a quantity"
    values = covariates.in_space(coordinates, name)
    if values is None:
        return "not a function of the place alone"
    if not covariates.unit_of(coordinates, name) and _counts_places(values.ravel()):
        return "a label, not a quantity"
    return ""


def _counts_places(values: Floats) -> bool:
    """Tell whether these are distinct whole numbers that ascend, or that leave none out."""
    if (values != np.round(values)).any() or len(np.unique(values)) < len(values):
        return False
    return bool((np.diff(values) > 0).all() or np.ptp(values) == len(values) - 1)


def _flaw_of(values: Floats) -> str:
    known = values[~np.isnan(values)]
    if len(known) < max(_LEAST_KNOWN * len(values), _FEWEST_STATIONS):
        return f"missing at {len(values) - len(known):,} of {len(values):,} stations"
    distinct = len(np.unique(known))
    if distinct == 1:
        return "the same everywhere"
    if distinct == 2:
        return "a flag with two values"
    return ""


def _forward_selection(
    points: Floats, levels: Floats, candidates: dict[str, Floats]
) -> tuple[list[str], list[str]]:
    """The names of the covariates that help, and a line for each that was tried."""
    chosen = []
    reasons = []
    kept = np.empty((len(points), 0))
    left = dict(candidates)
    while left:
        gains = {name: _gain(points, levels, kept, values) for name, values in left.items()}
        best = max(gains, key=gains.__getitem__)
        if gains[best] <= _LEAST_GAIN:
            tried = ", ".join(map(repr, left))
            reasons.append(f"{tried} tried in the mean: a left-out station gains too little")
            break
        values = left.pop(best)
        if gains[best] > _WHOLE_GAIN:
            reasons.append(f"{best!r} tried in the mean: it only repeats the data")
            continue
        chosen.append(best)
        kept = np.column_stack([kept, values])
        effect = f"it lowers the squared error of a left-out station's level by {gains[best]:.0%}"
        reasons.append(f"{best!r} in the mean: {effect}")
    return chosen, reasons


def _gain(points: Floats, levels: Floats, kept: Floats, added: Floats) -> float:
    """The share of the squared error that a covariate removes, at the stations that have all."""
    tried = np.column_stack([kept, added])
    known = ~np.isnan(tried).any(axis=1)
    if known.sum() < _FEWEST_STATIONS:
        return 0.0
    before = Interpolator(points[known], levels[known, None], kept[known]).mean_squared_error
    after = Interpolator(points[known], levels[known, None], tried[known]).mean_squared_error
    return 1 - after / before if before else 0.0
