"""The steps of a joint fit. `run` lists them, and other modules do their work."""

import dataclasses
import functools
import itertools
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from xmstou import _parallel
from xmstou._types import Floats
from xmstou.coordinates import TIME, Observations, slots
from xmstou.fitting import large_scale
from xmstou.fitting.joint import shared_factors, shared_patterns
from xmstou.fitting.joint.layout import Layout
from xmstou.fitting.moments import periods
from xmstou.fitting.procedure import Solution
from xmstou.fitting.result import assembly
from xmstou.fitting.result.record import JointRecord
from xmstou.fitting.standardise import Standardised
from xmstou.model import units
from xmstou.patterns import censored, factors
from xmstou.prediction import ensembles
from xmstou.transforms.seasons import Seasons

# An order still counts as kept if this share of the values breaks it, since records hold typos.
_TYPOS = 1e-3


@_parallel.serial_blas()
def run(by_name: Mapping[Hashable, Solution], has_seasons: bool) -> JointRecord:
    """Return the joint fit of variables that have been fitted alone, each with a transform."""
    solutions = list(by_name.values())
    standardised = [each.standardised for each in solutions if each.standardised]
    at = solutions[0].coordinates
    seasons = large_scale.seasons_of(at) if has_seasons else Seasons()
    # A censored value is replaced here by the mean of `Z` beyond its threshold.
    measured = [each.transform.as_fitted.anomalies(each.values) for each in standardised]
    measured = list(map(slots.by_replicate, measured))
    layout = Layout.of_fields(measured, at, seasons)
    _refuse_repeats(layout.sample(measured)[0], list(by_name))

    # 1. Draw `Z` beneath any censored values, and make it depend on the other variables.
    fields = list(map(_field, solutions, standardised))
    for number, solution in enumerate(solutions):
        if solution.record.process.has_atoms:
            others = fields[:number] + fields[number + 1 :]
            series = layout.sample([measured[number], fields[number], *others])[0]
            fields[number] = censored.with_dependence(
                fields[number], others, series, layout.classes
            )
    rests = [np.where(np.isnan(own), np.nan, z) for own, z in zip(measured, fields, strict=True)]
    at_places = layout.sample(rests)[0]
    delays = factors.delays(at_places) if periods.is_even(at, TIME) else np.zeros(len(rests), int)

    # 2. Take out the patterns that the variables share.
    surveys = [
        each.survey._replace(field=functools.partial(fields.__getitem__, number))
        for number, each in enumerate(solutions)
        if each.survey
    ]
    found = []
    if len(surveys) == len(fields):
        found = shared_patterns.fit(surveys, layout, at_places, delays)
    if found:
        rests = [rest for _, rest, _ in found]
        layout = Layout.of_fields(rests, at, seasons)

    # 3. Split the rests into independent factors, and fit a stationary model to each.
    alone = [each.record if found else each.stationary for each in solutions]
    noise = np.array([each.noise.variance for each in solutions])
    for number, (patterns, _, _) in enumerate(found):
        noise[number] = solutions[number].noise.in_rest(patterns).variance
    records = shared_factors.fit(rests, noise, solutions, alone, layout, delays)
    for number, (patterns, _, overfit) in enumerate(found):
        stationary = solutions[number].stationary
        records[number] = assembly.with_patterns(records[number], stationary, patterns, overfit, at)

    # 4. Note which variables stay below which.
    for number, below in enumerate(_orders(standardised)):
        process = records[number].process
        # A factor was fitted without atoms, so it does not know of the nugget that those need.
        nugget = max(process.errors.nugget, solutions[number].stationary.process.errors.nugget)
        process = dataclasses.replace(
            process,
            below=below,
            amounts=solutions[number].record.process.amounts,
            errors=process.errors._replace(nugget=nugget),
        )
        records[number] = dataclasses.replace(records[number], process=process)
    return JointRecord(
        names=list(by_name),
        alone=[each.record for each in solutions],
        together=records,
        correlations=_through_the_year(at_places, layout).tolist(),
        overlaps=layout.overlaps.tolist(),
    )


def _field(solution: Solution, standardised: Standardised) -> Any:
    """`Z` on (replicate, four slots), with its censored values drawn. A survey draws gaps too."""
    if solution.survey:
        return solution.survey.field()
    if not solution.record.process.has_atoms:
        return slots.by_replicate(standardised.anomalies.observations.values)
    data = Observations(standardised.values, solution.coordinates)
    scaling = standardised.transform.as_fitted
    return ensembles.completed(solution.stationary.process, scaling, data, has_gaps=False)


def _correlations(series: Floats) -> Floats:
    """Those of series on (..., variable), pair by pair; NaN for a pair that seldom meets."""
    table = pd.DataFrame(series.reshape(-1, series.shape[-1]))
    return np.asarray(table.corr(min_periods=factors.FEWEST_PAIRS))


def _through_the_year(series: Floats, layout: Layout) -> Floats:
    """The correlations in all of the record, and their least and greatest in three months."""
    count = layout.seasons.in_year
    quarters = [4 * ((layout.classes - first) % count) < count for first in range(count)]
    by_quarter = [_correlations(series[:, each]) for each in quarters]
    extremes = np.fmin.reduce(by_quarter), np.fmax.reduce(by_quarter)
    return np.stack([_correlations(series), *extremes], axis=-1)


def _refuse_repeats(series: Floats, names: Sequence[Hashable]) -> None:
    """Refuse a variable that the earlier ones determine, since its factor would be zero."""
    complete = series[~np.isnan(series).any(axis=-1)]
    correlations = np.nan_to_num(_correlations(complete))
    for count in range(2, len(names) + 1) if correlations.diagonal().all() else ():
        values, vectors = np.linalg.eigh(correlations[:count, :count])
        if values[0] < 1e-6:
            *sources, name = itertools.compress(names, np.abs(vectors[:, 0]) > 1e-3)
            raise ValueError(
                f"{name!r} follows exactly from {sources}, and so adds nothing. Drop it with "
                f"dataset.drop_vars({name!r}), and compute it from the results."
            )


def _orders(variables: Sequence[Standardised]) -> list[tuple[int, ...]]:
    """Return for each variable the numbers of those that it does not exceed, in a common unit."""
    counts = {}
    for pair in itertools.permutations(range(len(variables)), 2):
        lower, upper = (variables[each] for each in pair)
        names = [each.anomalies.observations.unit for each in (lower, upper)]
        # An angle converts to a fraction, but the two cannot be compared.
        are_unlike_ratios = names[0] != names[1] and units.conversion(names[0], "1")
        if not are_unlike_ratios and (conversion := units.conversion(*names)):
            excess = conversion.apply(lower.values) - upper.values
            counts[pair] = np.stack([(excess > 0).sum(), (~np.isnan(excess)).sum()])
    is_kept = {
        pair: total >= factors.FEWEST_PAIRS and broken <= _TYPOS * total
        for pair, (broken, total) in zip(counts, _parallel.compute(*counts.values()), strict=True)
    }
    # Two variables that are nearly always equal, as two kinds of rare rain are, have no order.
    pairs = [pair for pair in is_kept if is_kept[pair] and not is_kept[pair[::-1]]]
    return [tuple(upper for lower, upper in pairs if lower == own) for own in range(len(variables))]
