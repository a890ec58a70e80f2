"""Chooses covariates for the mean, and gives the reason for each choice.

The candidates are the covariates that the user offered, and the coordinates of stations. An offered
one is kept unless it does harm, and any other must gain. Both are judged by the kriging of held-out
points and regions: of the places' mean levels for a covariate of places, and of all values for one
that also varies in time. Those that vary in time alone are left to `selection`.
"""

import dataclasses
import functools
import math
import re
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from xmstou import _choice
from xmstou._floats import TINY
from xmstou._types import Floats
from xmstou.coordinates import LEVEL, Coordinates, covariates
from xmstou.coordinates.covariates import Kind
from xmstou.model import units
from xmstou.series import regression
from xmstou.transforms import drift, held_out
from xmstou.transforms.covariate import (
    FUNCTIONS,
    MOST_CLASSES,
    OFFSET,
    Covariate,
    columns_of,
)
from xmstou.transforms.sample import Sample
from xmstou.transforms.terms import Terms

_MOST_PLACES = 2**10  # whose levels are tried; more would only cost time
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


class _Task(NamedTuple):
    """What covariates of one kind are to predict."""

    kind: Kind
    response: Floats  # on (time, place)
    observed: Floats  # the same, but in the data's own scale
    positions: Floats
    read: Callable[[Covariate], Floats]  # gives a column in the layout of the response
    basis: Floats  # the functions of time that are in the mean
    by_place: bool


def term_for(name: str, values: Floats, response: Floats, coordinates: Coordinates) -> str:
    """Return the term of a covariate, such as "sqrt(radar)", that suits a response.

    Both lie on (time, place). Functions are tried only for a quantity that is never negative.
    """
    is_known = ~np.isnan(values + response)
    values, response = values[is_known], response[is_known]
    is_class = covariates.is_class(coordinates.labels.variables[name])
    if is_class or len(np.unique(values)) < 3 or values.min() < 0:
        return name
    functions = {key: each for key, each in FUNCTIONS.items() if key != "log" or values.min() > 0}
    # The sorted values are dealt out to the blocks, so that the order of stations does not matter.
    tried = np.lexsort((response, values))[:: math.ceil(len(values) / drift.MOST_VALUES)]
    tried = tried[np.argsort(np.arange(len(tried)) % held_out.BLOCKS, kind="stable")]
    columns = {f"{key}({name})": function(values[tried]) for key, function in functions.items()}
    return held_out.best_line(response[tried], {name: values[tried], **columns})


def extend(
    selection: ChosenTerms,
    series: Floats,
    coordinates: Coordinates,
    sample: Sample,
    offered: Sequence[str],
    has_one_level: bool,
    unit: str = "",
) -> None:
    """Add the covariates that are chosen to the names of a selection, with reasons and warnings.

    `series` is the sample's response on (time, place), and `unit` is its unit, if it has one.
    `has_one_level` tells that the places' mean levels were found not to differ.
    """
    left_out = {}
    of_places = []
    drifts = []
    for name in dict.fromkeys([*offered, *covariates.on_offer(coordinates)]):
        kind = covariates.kind_of(coordinates, name)
        if kind == "time":
            continue
        if name not in offered and (problem := _why_not_tried(name, coordinates, has_one_level)):
            left_out[name] = problem
        elif kind == "drift":
            drifts.append(name)
        elif coordinates.shape[LEVEL] > 1:
            left_out[name] = "the data have several levels"
        else:
            of_places.append(name)

    positions = sample.positions(coordinates)
    if of_places:
        task = _task_of_levels(series, positions, coordinates, sample)
        left_out |= _select(of_places, offered, task, coordinates, unit, selection)
    if drifts:
        read = functools.partial(drift.sampled, coordinates=coordinates, sample=sample)
        task = _Task(
            "drift",
            series,
            sample.series,
            positions,
            read,
            selection.terms.basis(coordinates),
            selection.terms.by_place,
        )
        left_out |= _select(drifts, offered, task, coordinates, unit, selection)

    for problem in dict.fromkeys(left_out.values()):
        alike = [name for name in left_out if left_out[name] == problem]
        selection.reasons.append(f"no {', '.join(map(repr, alike))}: {problem}")
        selection.warnings.extend(
            f"The covariate {name!r} is not used: {problem}. Check its values and its labels. To "
            "use it all the same, name it in mean=."
            for name in alike
            if name in offered
        )


def _task_of_levels(
    series: Floats, positions: Floats, coordinates: Coordinates, sample: Sample
) -> _Task:
    """The task of predicting the places' mean levels, which is all that their covariates can do."""
    by_place = series.reshape(-1, len(positions))  # replicates count as further times
    used = np.flatnonzero(~np.isnan(by_place).all(axis=0))
    used = used[:: math.ceil(len(used) / _MOST_PLACES)]

    def read(column: Covariate) -> Floats:
        # A drift is read as it stands, even if it is text.
        values = dataclasses.replace(column, kind="drift").values(coordinates)
        return np.broadcast_to(values[0], coordinates.shape[LEVEL:])[sample.where[LEVEL:]].reshape(
            1, -1
        )[:, used]

    levels, observed = (
        np.nanmean(each.reshape(by_place.shape)[:, used], axis=0, keepdims=True)
        for each in (series, sample.series)
    )
    return _Task("space", levels, observed, positions[used], read, np.ones((1, 1)), by_place=False)


def _select(
    names: list[str],
    offered: Sequence[str],
    task: _Task,
    coordinates: Coordinates,
    unit: str,
    selection: ChosenTerms,
) -> dict[str, str]:
    """Add covariates to the selection one by one. Return the reason for each that is left out."""
    left_out = {}
    forms = {}
    for name in names:
        values = task.read(Covariate(name, task.kind))
        if problem := _flaw_of(values, task, is_offered=name in offered):
            left_out[name] = problem
        elif covariates.is_class(coordinates.labels.variables[name]):
            forms[name] = [name]
        else:
            forms[name] = [term_for(name, values, task.response, coordinates)]
            if task.kind == "space":
                selection.warnings.extend(Covariate(name, "space").warnings(coordinates))
            own_unit = covariates.unit_of(coordinates, name)
            if name in offered and not own_unit:
                selection.warnings.extend(_about_class_codes(name, values))
            # An offered covariate in the data's unit is most often a model or a product of the same
            # quantity. Its slope is known better than the data of one region can tell it.
            is_like_data = unit and own_unit and units.factor(own_unit, unit) == 1
            if (
                name in offered
                and is_like_data
                and (task.kind == "drift" or not np.isnan(values).any())
            ):
                forms[name].insert(0, f"{OFFSET}({name})")

    verdict = functools.cache(
        lambda name, *kept: _verdict(forms[name], name in offered, kept, task, coordinates)
    )
    kept: list[str] = []
    # The strongest coordinates come first, so that none is kept as a mere proxy for another.
    for name in sorted(forms, key=lambda name: 0.0 if name in offered else verdict(name)[1]):
        term, error_ratio, left_out[name] = verdict(name, *kept)
        if not left_out[name]:
            kept.append(term)
            selection.reasons.append(f"{term!r}: held-out squared error {error_ratio - 1:+.0%}")
    selection.names.extend(kept)
    return {name: problem for name, problem in left_out.items() if problem}


def _verdict(
    forms: list[str], is_offered: bool, kept: Sequence[str], task: _Task, coordinates: Coordinates
) -> tuple[str, float, str]:
    """A covariate's best form beside those `kept`, its factor on the error, and any problem."""
    columns = {
        term: [(each, task.read(each)) for each in columns_of(term, coordinates, with_drift=True)]
        for term in [*kept, *forms]
    }
    # All candidates are scored on the same values.
    widest = [values for term in [*kept, forms[-1]] for _, values in columns[term]]
    response = np.where(np.isnan(widest).any(axis=0), np.nan, task.response)
    if np.count_nonzero(~np.isnan(response)) < regression.values_needed(1 + len(widest)):
        return "", 1.0, "too few data for its slopes"

    def errors_with(*terms: str) -> Floats:
        used = [pair for term in terms for pair in columns[term]]
        variables = drift.variables_of(response, used, task.basis, task.by_place)
        spatial = drift.SpatialRegression(variables, task.positions)
        return spatial.held_out_errors(task.kind == "space" or spatial.prefers_ordinary())

    errors = {form: errors_with(*kept, form) for form in forms}
    form = _choice.choose(drift.scores_of(errors))
    scores = drift.scores_of({"with": errors[form], "without": errors_with(*kept)})
    ratio = (scores["with"].sum() + TINY) / (scores["without"].sum() + TINY)
    problems = {"with": "", "without": "held-out places lose" if is_offered else "no clear gain"}
    order = ["with", "without"] if is_offered else ["without", "with"]
    return form, ratio, problems[_choice.choose({each: scores[each] for each in order})]


def _why_not_tried(name: str, coordinates: Coordinates, has_one_level: bool) -> str:
    """The reason against trying a coordinate, from its attributes and shape; or ""."""
    attrs = coordinates.labels.variables[name].attrs
    if coordinates.stations is None:
        return "not in covariates="
    words = re.findall(r"[a-z]+", name.lower())
    # These attributes mark identifiers and flags (CF, sections 9.5 and 3.5).
    is_label = (
        "cf_role" in attrs or "flag_meanings" in attrs or _WORDS_OF_LABELS.intersection(words)
    )
    if is_label or not covariates.holds_numbers(coordinates, name):
        return "a label"
    values = covariates.on_slots(coordinates, name, "space")
    if values is None:
        return ""
    if not covariates.unit_of(coordinates, name) and _counts_places(values.ravel()):
        return "a label"
    return "the places' levels do not differ" if has_one_level else ""


def _counts_places(values: Floats) -> bool:
    """Whether values look like serial numbers: distinct integers, ascending or without a gap."""
    if (values != np.round(values)).any() or len(np.unique(values)) < len(values):
        return False
    return bool((np.diff(values) > 0).all() or np.ptp(values) == len(values) - 1)


def _flaw_of(values: Floats, task: _Task, is_offered: bool) -> str:
    is_known = ~np.isnan(values + task.response)
    known = values[is_known]
    # Four in five places must have a covariate of places, or too many are lost to interpolation.
    if not known.size or (task.kind == "space" and known.size < 0.8 * values.size):
        return "missing at too many of the data"
    distinct = len(np.unique(known))
    if distinct == 1:
        return "the same everywhere"
    # In any unit, only a copy lies on a straight line with the data, to within rounding.
    observed = task.observed[is_known]
    if np.ptp(observed) and abs(np.corrcoef(known, observed)[0, 1]) > 1 - 1e-9:
        return "a copy of the data"
    return "a label" if distinct == 2 and not is_offered else ""


def _about_class_codes(name: str, values: Floats) -> list[str]:
    """A warning if most values are a few whole numbers. Sampling blends codes at their borders."""
    whole = values[np.isclose(values, np.round(values), rtol=0, atol=1e-6)]
    count = len(np.unique(np.round(whole)))
    # Two codes give the same fit either way, and a code must recur to be a class.
    if 2 * whole.size < values.size or not 2 < count <= min(MOST_CLASSES, whole.size / 2):
        return []
    return [
        f"The covariate {name!r} holds {count} whole numbers, and is taken as a quantity with one "
        "slope. If they are codes of classes, pass it as text, with .astype(str). If not, give it "
        "a units attribute."
    ]
