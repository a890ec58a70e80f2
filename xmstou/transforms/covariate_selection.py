"""Chooses covariates for the mean, and says what became of each.

Those that the user offered are tried, and so are the coordinates of stations. A covariate of places
helps if it predicts the level of each from the others better than kriging does without it. One that
changes in time as well must do so for the values, and one of time alone for held-out stretches.
"""

import dataclasses
import math
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from xmstou._types import Floats
from xmstou.coordinates import LEVEL, Coordinates, covariates
from xmstou.transforms import between_places, drift, features, held_out
from xmstou.transforms.covariate import Covariate
from xmstou.transforms.interpolation import Interpolator
from xmstou.transforms.sample import Sample
from xmstou.transforms.terms import Terms, UnsuitableTermsError

# A covariate must lower the squared error of n left-out places by the share 5 / n, and by more if
# it has classes. A useless one does so in about one case of a hundred. Few places need at most 15%,
# and under 1% is not worth the need to supply it.
_GAIN_IN_PLACES = 5.0
_GAIN_IF_OFFERED = 2.0  # one case of twenty: the user's choice is evidence too
_LEAST_GAINS = (0.01, 0.15)
_JUDGED_PLACES = 256  # as many as an `Interpolator` leaves out
_FEWEST_STATIONS = 20

# Stations that lack a covariate are lost to the interpolation. A round choice: a fifth may be.
_LEAST_KNOWN = 0.8
_MOST_PLACES = 2**14  # more would only cost time
_ONE_LEVEL = "the places' levels do not differ"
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


def term_for(name: str, series: Floats, coordinates: Coordinates, sample: Sample) -> str:
    """Return the term of a covariate on the scale that suits a sample's response."""
    if covariates.is_class(coordinates.labels.variables[name]):
        return name
    values = drift.sampled(Terms(), name, coordinates, sample)
    return features.on_best_scale(name, values.ravel(), series.ravel())


def select(
    series: Floats,
    coordinates: Coordinates,
    sample: Sample,
    base: Terms,
    offered: Sequence[str],
    has_one_level: bool,
) -> Selection:
    """Try covariates on a sample's response, which lies on (time, place), beside the `base` terms.

    `has_one_level` tells that the places' levels do not differ.
    """
    untried = {}
    of_places = []
    others = []
    for name in dict.fromkeys([*offered, *covariates.on_offer(coordinates)]):
        is_offered = name in offered
        if problem := "" if is_offered else _why_not_tried(name, coordinates):
            untried[name] = problem
        elif covariates.in_space(coordinates, name) is not None:
            of_places.append(name)
        else:
            others.append(name)

    selection = Selection(names=[], reasons=[], warnings=[])
    if of_places:
        untried |= _select_of_places(
            series, coordinates, sample, of_places, offered, has_one_level, selection
        )
    for name in others:
        try:
            _try_in_time(name, series, coordinates, sample, base, selection)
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
    return selection


def _select_of_places(
    series: Floats,
    coordinates: Coordinates,
    sample: Sample,
    names: list[str],
    offered: Sequence[str],
    has_one_level: bool,
    selection: Selection,
) -> dict[str, str]:
    """Add those that help to the selection. Return why each of any others was not tried."""
    if coordinates.shape[LEVEL] > 1:
        return dict.fromkeys(names, "covariates of places are tried only at one level")
    if has_one_level:
        return dict.fromkeys(names, _ONE_LEVEL)
    positions = between_places.positions_of(sample, coordinates)
    by_place = series.reshape(-1, len(positions))  # replicates count as further times
    used = np.flatnonzero(~np.isnan(by_place).all(axis=0))
    if len(used) < _FEWEST_STATIONS:
        return dict.fromkeys(names, f"there are fewer than {_FEWEST_STATIONS} stations")
    used = used[:: math.ceil(len(used) / _MOST_PLACES)]
    levels = np.nanmean(by_place[:, used], axis=0)

    untried = {}
    candidates = {}
    prices = {}
    for name in names:
        covariate = Covariate(name, along_time=False)
        is_class = covariates.is_class(coordinates.labels.variables[name])
        if not is_class:
            selection.warnings.extend(covariate.doubts(coordinates))
        values = (
            covariates.in_space(coordinates, name)
            if is_class
            else covariate.read(coordinates).values
        )
        assert values is not None
        values = values[sample.where[LEVEL:]].ravel()[used]
        if problem := _flaw_of(values, is_offered=name in offered):
            untried[name] = problem
            continue
        term = name if is_class else features.on_best_scale(name, values, levels)
        columns = Terms.named([term], coordinates).covariates(coordinates)
        candidates[term] = columns[sample.where[LEVEL:]].reshape(len(positions), -1)[used]
        prices[term] = _GAIN_IF_OFFERED if name in offered else _GAIN_IN_PLACES
    if candidates:
        chosen, reasons = _forward_selection(positions[used], levels, candidates, prices)
        selection.names.extend(chosen)
        selection.reasons.extend(reasons)
    return untried


def _try_in_time(
    name: str,
    series: Floats,
    coordinates: Coordinates,
    sample: Sample,
    base: Terms,
    selection: Selection,
) -> None:
    """Add a covariate that changes in time to the selection, if it helps beside those before it."""
    term = term_for(name, series, coordinates, sample)
    earlier = Terms.named([*base.names, *selection.names], coordinates, with_fields=True)
    wider = Terms.named([*earlier.names, term], coordinates, with_fields=True)
    wider = dataclasses.replace(wider, harmonics=base.harmonics)
    if added := len(wider.fields) - len(earlier.fields):
        without, with_it = drift.held_out_errors(wider, coordinates, sample, series, added)
        gain = 1 - with_it / without if without else 0.0
        held_out_part = "left-out places"
    else:
        of_time = dataclasses.replace(wider, in_space={}, fields={})
        gain = held_out.gains(series, coordinates, of_time).get(term, 0.0)
        held_out_part = "held-out times"
    if gain > _WHOLE_GAIN:
        selection.reasons.append(f"{term!r} tried in the mean: it only repeats the data")
    elif gain > min(_LEAST_GAINS):
        selection.names.append(term)
        effect = f"it lowers the squared error of {held_out_part} by {gain:.0%}"
        selection.reasons.append(f"{term!r} in the mean: {effect}")
    else:
        selection.reasons.append(f"{term!r} tried in the mean: {held_out_part} gain too little")


def _why_not_tried(name: str, coordinates: Coordinates) -> str:
    """What a coordinate's labels and shape say against it; nothing if it may be tried."""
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
        return "" if covariates.is_field(coordinates, name) else "not a function of the place alone"
    if not covariates.unit_of(coordinates, name) and _counts_places(values.ravel()):
        return "a label, not a quantity"
    return ""


def _counts_places(values: Floats) -> bool:
    """Tell whether these are distinct whole numbers that ascend, or that leave none out."""
    if (values != np.round(values)).any() or len(np.unique(values)) < len(values):
        return False
    return bool((np.diff(values) > 0).all() or np.ptp(values) == len(values) - 1)


def _flaw_of(values: Floats, is_offered: bool) -> str:
    known = values[~np.isnan(values)]
    if len(known) < max(_LEAST_KNOWN * len(values), _FEWEST_STATIONS):
        return f"missing at {len(values) - len(known):,} of {len(values):,} stations"
    distinct = len(np.unique(known))
    if distinct == 1:
        return "the same everywhere"
    if distinct == 2 and not is_offered:
        return "a flag with two values"
    return ""


def _forward_selection(
    points: Floats, levels: Floats, candidates: dict[str, Floats], prices: dict[str, float]
) -> tuple[list[str], list[str]]:
    """The names of the covariates that help, and a line for each that was tried."""
    chosen = []
    reasons = []
    kept = np.empty((len(points), 0))
    left = dict(candidates)
    judged = min(len(points), _JUDGED_PLACES)
    least_gains = {
        name: np.clip(prices[name] / judged, *_LEAST_GAINS) * math.sqrt(values.shape[1])
        for name, values in candidates.items()
    }
    while left:
        gains = {name: _gain(points, levels, kept, values) for name, values in left.items()}
        margins = {name: gains[name] - least_gains[name] for name in left}
        best = max(margins, key=margins.__getitem__)
        if margins[best] <= 0:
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
