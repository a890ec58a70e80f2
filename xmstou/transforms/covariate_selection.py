"""Chooses covariates for the mean, and gives the reason for each choice.

The candidates are the covariates that the user offered, and the coordinates of stations. How a
candidate is judged depends on what it varies in:

- in space: it must improve the kriging of each station's mean level from the other stations;
- in time and space: it must improve the kriging of each station's values;
- in time: it must improve the prediction of held-out blocks of time.
"""

import dataclasses
import math
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from xmstou._types import Floats
from xmstou.coordinates import LEVEL, Coordinates, covariates
from xmstou.transforms import drift
from xmstou.transforms.covariate import Covariate, most_linear_term
from xmstou.transforms.interpolation import TRIED_PLACES, Interpolator
from xmstou.transforms.sample import Sample
from xmstou.transforms.terms import Terms, UnsuitableTermsError

# A covariate must lower the squared error of n left-out places by the share 5 / n, and by more if
# it has classes. A useless covariate does so in about one case of a hundred.
_GAIN_IN_PLACES = 5.0
_GAIN_IF_OFFERED = 2.0  # one case of twenty; that the user offered it is evidence too
# The required share is held within these limits. A gain of under 1% is not worth having to supply
# the covariate for every prediction.
_LEAST_GAINS = (0.01, 0.15)
_FEWEST_STATIONS = 20

_ONE_LEVEL = "the places' levels do not differ"
# Identifiers are often given out region by region, so they can seem to predict a level.
_WORDS_OF_LABELS = frozenset(
    ["id", "ids", "number", "nr", "index", "code", "wmo", "wban", "usaf", "flag", "fold"]
)


class ChosenTerms(NamedTuple):
    """The terms of a mean or a scale, and what a summary says of their choice."""

    names: list[str]  # as they were given, or as a user would give them
    terms: Terms
    reasons: list[str]  # a line for each term that the data decided on
    warnings: list[str]


def term_for(name: str, series: Floats, coordinates: Coordinates, sample: Sample) -> str:
    """Return the term of a covariate, such as "sqrt(radar)", that suits a sample's response."""
    if covariates.is_class(coordinates.labels.variables[name]):
        return name
    values = drift.sampled(Covariate(name, "drift"), coordinates, sample)
    return most_linear_term(name, values.ravel(), series.ravel())


def extend(
    selection: ChosenTerms,
    series: Floats,
    coordinates: Coordinates,
    sample: Sample,
    offered: Sequence[str],
    has_one_level: bool,
) -> None:
    """Add the covariates that help to the names of a selection, with reasons and warnings.

    `series` is the sample's response on (time, place). `has_one_level` tells that the places' mean
    levels were found not to differ.
    """
    untried = {}
    of_places = []
    others = []
    for name in dict.fromkeys([*offered, *covariates.on_offer(coordinates)]):
        if any(name == each.source for each in selection.terms.of_kind("time")):
            continue
        is_offered = name in offered
        if problem := "" if is_offered else _why_not_tried(name, coordinates):
            untried[name] = problem
        elif covariates.in_space(coordinates, name) is not None:
            of_places.append(name)
        else:
            others.append(name)

    if of_places:
        untried |= _select_of_places(
            series, coordinates, sample, of_places, offered, has_one_level, selection
        )
    for name in others:
        try:
            _try_in_time(name, series, coordinates, sample, selection)
        except UnsuitableTermsError:
            untried[name] = "it has no values that vary at the data"

    for problem in dict.fromkeys(untried.values()):
        alike = [name for name in untried if untried[name] == problem]
        selection.reasons.append(f"{', '.join(map(repr, alike))} not tried in the mean: {problem}")
        selection.warnings.extend(
            f"The covariate {name!r} is not used: {problem}. Check its labels. To use it untried, "
            "name it in mean=."
            for name in alike
            if name in offered and problem != _ONE_LEVEL
        )


def _select_of_places(
    series: Floats,
    coordinates: Coordinates,
    sample: Sample,
    names: list[str],
    offered: Sequence[str],
    has_one_level: bool,
    selection: ChosenTerms,
) -> dict[str, str]:
    """Add the covariates of places that help. Return the reason for each that was not tried."""
    if coordinates.shape[LEVEL] > 1:
        return dict.fromkeys(names, "covariates of places are tried only at one level")
    if has_one_level:
        return dict.fromkeys(names, _ONE_LEVEL)
    positions = sample.positions(coordinates)
    by_place = series.reshape(-1, len(positions))  # replicates count as further times
    used = np.flatnonzero(~np.isnan(by_place).all(axis=0))
    if len(used) < _FEWEST_STATIONS:
        return dict.fromkeys(names, f"there are fewer than {_FEWEST_STATIONS} stations")
    used = used[:: math.ceil(len(used) / 2**14)]  # more places would only cost time
    levels = np.nanmean(by_place[:, used], axis=0)

    untried = {}
    candidates = {}
    least_gains = {}
    for name in names:
        covariate = Covariate(name, "space")
        is_class = covariates.is_class(coordinates.labels.variables[name])
        if not is_class:
            selection.warnings.extend(covariate.warnings(coordinates))
        values = (
            covariates.in_space(coordinates, name) if is_class else covariate.values(coordinates)[0]
        )
        values = np.asarray(values)[sample.where[LEVEL:]].ravel()[used]
        if problem := _flaw_of(values, is_offered=name in offered):
            untried[name] = problem
            continue
        term = name if is_class else most_linear_term(name, values, levels)
        columns = Terms.named([term], coordinates).in_space(coordinates)
        candidates[term] = columns[sample.where[LEVEL:]].reshape(len(positions), -1)[used]
        penalty = _GAIN_IF_OFFERED if name in offered else _GAIN_IN_PLACES
        per_column = np.clip(penalty / min(len(used), TRIED_PLACES), *_LEAST_GAINS)
        least_gains[term] = per_column * math.sqrt(columns.shape[-1])
    _forward_selection(positions[used], levels, candidates, least_gains, selection)
    return untried


def _try_in_time(
    name: str,
    series: Floats,
    coordinates: Coordinates,
    sample: Sample,
    selection: ChosenTerms,
) -> None:
    """Add a covariate that changes in time to the selection, if it helps beside those before it."""
    term = term_for(name, series, coordinates, sample)
    earlier = Terms.named(selection.names, coordinates, with_drift=True)
    wider = Terms.named([*selection.names, term], coordinates, with_drift=True)
    wider = dataclasses.replace(wider, harmonics=selection.terms.harmonics)
    added = len(wider.of_kind("drift")) - len(earlier.of_kind("drift"))
    without, with_it = drift.held_out_errors(wider, coordinates, sample, series, added)
    gain = 1 - with_it / without if without else 0.0
    held_out_part = "left-out places"
    if gain > min(_LEAST_GAINS):
        _accept(term, gain, held_out_part, selection)
    else:
        selection.reasons.append(f"{term!r} tried in the mean: {held_out_part} gain too little")


def _why_not_tried(name: str, coordinates: Coordinates) -> str:
    """The reason against trying a coordinate, from its attributes and shape; or ""."""
    attrs = coordinates.labels.variables[name].attrs
    if coordinates.stations is None:
        return "of a grid's coordinates, only those in covariates= are tried"
    if not covariates.holds_numbers(coordinates, name):
        return "not numbers"
    words = re.findall(r"[a-z]+", name.lower())
    # These attributes mark identifiers and flags (CF, sections 9.5 and 3.5).
    if "cf_role" in attrs or "flag_meanings" in attrs or _WORDS_OF_LABELS.intersection(words):
        return "a label, not a quantity"
    values = covariates.in_space(coordinates, name)
    if values is None:
        return "" if covariates.is_drift(coordinates, name) else "not a function of the place alone"
    if not covariates.unit_of(coordinates, name) and _counts_places(values.ravel()):
        return "a label, not a quantity"
    return ""


def _counts_places(values: Floats) -> bool:
    """Whether values look like serial numbers: distinct integers, ascending or without a gap."""
    if (values != np.round(values)).any() or len(np.unique(values)) < len(values):
        return False
    return bool((np.diff(values) > 0).all() or np.ptp(values) == len(values) - 1)


def _flaw_of(values: Floats, is_offered: bool) -> str:
    known = values[~np.isnan(values)]
    # Four in five stations must have a covariate, since the others are lost to interpolation.
    if len(known) < max(0.8 * len(values), _FEWEST_STATIONS):
        return f"missing at {len(values) - len(known):,} of {len(values):,} stations"
    distinct = len(np.unique(known))
    if distinct == 1:
        return "the same everywhere"
    if distinct == 2 and not is_offered:
        return "a flag with two values"
    return ""


def _forward_selection(
    points: Floats,
    levels: Floats,
    candidates: dict[str, Floats],
    least_gains: dict[str, float],
    selection: ChosenTerms,
) -> None:
    """Add the best candidate to the selection, again and again, while it gains enough."""
    kept = np.empty((len(points), 0))
    left = dict(candidates)
    while left:
        gains = {name: _gain(points, levels, kept, values) for name, values in left.items()}
        margins = {name: gains[name] - least_gains[name] for name in left}
        best = max(margins, key=margins.__getitem__)
        if margins[best] <= 0:
            tried = ", ".join(map(repr, left))
            selection.reasons.append(
                f"{tried} tried in the mean: a left-out station gains too little"
            )
            break
        values = left.pop(best)
        if _accept(best, gains[best], "a left-out station's level", selection):
            kept = np.column_stack([kept, values])


def _accept(term: str, gain: float, predicted: str, selection: ChosenTerms) -> bool:
    """Add a term that helps to the selection, unless it is a copy of the data. Tell which."""
    if gain > 1 - 1e-9:  # only a copy of the data leaves nothing but rounding errors
        selection.reasons.append(f"{term!r} tried in the mean: it only repeats the data")
        return False
    selection.names.append(term)
    selection.reasons.append(
        f"{term!r} in the mean: it lowers the squared error of {predicted} by {gain:.0%}"
    )
    return True


def _gain(points: Floats, levels: Floats, kept: Floats, added: Floats) -> float:
    """The share of the squared error that a covariate removes, at stations with all covariates."""
    tried = np.column_stack([kept, added])
    known = ~np.isnan(tried).any(axis=1)
    if known.sum() < _FEWEST_STATIONS:
        return 0.0
    before = Interpolator(points[known], levels[known, None], kept[known]).mean_squared_error
    after = Interpolator(points[known], levels[known, None], tried[known]).mean_squared_error
    return 1 - after / before if before else 0.0
