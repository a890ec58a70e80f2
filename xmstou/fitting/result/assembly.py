"""Gathers what an estimator found into a record."""

import dataclasses
import math
from collections.abc import Sequence

import numpy as np
import pandas as pd
import xarray as xr

from xmstou.coordinates import (
    COLUMN,
    LEVEL,
    SLOTS,
    Coordinates,
    Georeference,
    labelling,
    regional,
    slots,
)
from xmstou.coordinates.regional import Origin
from xmstou.fitting.basis import matching
from xmstou.fitting.estimators.dispatch import estimator_for
from xmstou.fitting.estimators.outcome import Outcome
from xmstou.fitting.inference import bootstrap, fit_warnings
from xmstou.fitting.moments.empirical import EmpiricalMoments
from xmstou.fitting.result.excerpt import DataExcerpt
from xmstou.fitting.result.record import Call, Facts, Record
from xmstou.fitting.skill import Skill
from xmstou.fitting.standardise import Standardised
from xmstou.memory.evidence import Evidence
from xmstou.model import MSTOU
from xmstou.model.components import cones_of, leader_of
from xmstou.model.parameter import numbered
from xmstou.patterns import Patterns
from xmstou.process import Period, Process


def record(
    outcome: Outcome,
    skill: Skill,
    standardised: Standardised | None,
    call: Call,
    *,
    coordinates: Coordinates,
    origin: Origin | None,
    georeference: Georeference,
    name: str,
    unit: str,
    warnings: Sequence[str],
    spectrum: Evidence | None,
) -> Record:
    """Return the record. `coordinates` are the data's own, not those on an `origin`'s plane."""
    problem = outcome.problem
    moments = problem.moments
    params = outcome.reported.params()
    errors = outcome.standard_errors(outcome.reported)
    model, basis = matching.build(problem, outcome.reported.model, params, origin)

    if model.valid_along == "time":  # one series' model does not depend on its position
        georeference = dataclasses.replace(georeference, system=None)
    process = Process(
        model=model,
        transform=standardised.transform.without_offset() if standardised else None,
        georeference=georeference,
        unit=unit,
        period=Period.from_coordinates(coordinates),
        errors=skill.errors,
    )

    # Beside a finite alpha and beta, the mean rate would say nothing new.
    cones = dict(enumerate(cones_of(outcome.reported.model), start=1))
    mean_rates = [numbered("rate", n) for n in cones if math.isfinite(params[numbered("alpha", n)])]
    names = [name for name in params if name not in mean_rates]
    single = outcome.single or outcome
    stou = single.fixed_rate
    with_noise = problem.expect.variance(outcome.reported.model)
    facts = Facts(
        name=name,
        count=moments.sums.count,
        variance=moments.sums.variance,
        skewness=moments.sums.skewness,
        kurtosis=moments.sums.kurtosis,
        pooled=[str(dim) for dim in coordinates.replicates if coordinates.sizes[dim] > 1],
        stations=_station_counts(moments),
        stretch=None if origin is None else regional.stretch(coordinates, origin),
        converged=outcome.reported.converged,
        on_bounds=outcome.on_bounds,
        unidentified=[numbered(stem, n) for n in cones for stem in cones[n].axes.unidentified],
        limits=estimator_for(problem.options).binding_limits(outcome),
        equal_weights=outcome.equal_weights,
        misfit=problem.misfit(outcome.reported.model),
        fixed_rate_misfit=math.nan if stou is None else single.problem.misfit(stou.model),
        statistic=outcome.statistic,
        gain=single.gain,
        model_variance=float(with_noise - problem.options.known_noise),
        over_persistence=skill.over_persistence,
        basis=basis,
        warnings=warnings,
        order=leader_of(problem.rough).order,
        memory=leader_of(outcome.best.model).memory,
        memory_error=outcome.standard_errors(outcome.best)["memory"],
    )
    if standardised:
        facts = dataclasses.replace(
            facts,
            constant_places=standardised.constant_places,
            sparse_places=standardised.sparse_places,
            values_beyond_atoms=standardised.values_beyond_atoms,
            cycles=standardised.cycles,
        )
    return Record(
        process=process,
        params=pd.Series([params[name] for name in names], names, dtype=float),
        errors=pd.Series([errors[name] for name in names], names, dtype=float),
        fixed_rate_model=_fixed_rate_model(outcome, model, origin),
        variograms=_variograms(outcome),
        observed=bootstrap.observed_grid(moments),
        call=call,
        facts=facts,
        spectrum=spectrum,
        excerpt=_excerpt(standardised) if standardised else None,
    )


def with_patterns(
    record: Record, of_whole: Record, patterns: Patterns, overfit: float, coordinates: Coordinates
) -> Record:
    """Return the record of the rest, with its patterns. `of_whole` is the one without any."""
    process = record.process
    assert process.transform is not None
    # The rest was fitted without atoms, so it does not know of the nugget that those need.
    nugget = max(process.errors.nugget, of_whole.process.errors.nugget)
    numbers = labelling.numbered_places(coordinates)
    process = dataclasses.replace(
        process,
        transform=dataclasses.replace(process.transform, place_numbers=numbers),
        errors=process.errors._replace(nugget=nugget, overfit=overfit),
        patterns=patterns,
    )
    options = dataclasses.replace(
        record.options, patterns=patterns.dynamics.count, seasonal=patterns.seasons.in_year > 1
    )
    call = dataclasses.replace(record.call, options=options)
    warnings = fit_warnings.with_patterns(record.facts.warnings, of_whole.facts.warnings)
    facts = dataclasses.replace(record.facts, warnings=warnings)
    return dataclasses.replace(record, process=process, call=call, facts=facts)


def _fixed_rate_model(outcome: Outcome, reported: MSTOU, origin: Origin | None) -> MSTOU | None:
    single = outcome.single or outcome
    minimum = single.fixed_rate
    if minimum is None:
        return None
    if minimum is outcome.reported:
        return reported
    model, _ = matching.build(single.problem, minimum.model, minimum.params(), origin)
    return model


def _variograms(outcome: Outcome) -> xr.Dataset:
    moments = outcome.problem.moments
    count = len(moments.offsets)
    along = np.full(count, "oblique")
    lags = np.full(count, np.nan)
    for slot in range(len(SLOTS)):
        if (rows := moments.along(slot)).size:
            along[rows] = moments.coordinates.role(slot)
            lags[rows] = moments.lengths(slot)
    expected = outcome.problem.expect(outcome.reported.model)
    return xr.Dataset(
        {
            "empirical": ("moment", moments.semivariance),
            "fitted": ("moment", expected[:count]),
            "pairs": ("moment", moments.pairs.astype(np.int64)),
            "steps": (("moment", "direction"), moments.offsets),
        },
        {"along": ("moment", along), "lag": ("moment", lags), "direction": list(SLOTS)},
    )


def _station_counts(moments: EmpiricalMoments) -> dict[str, int] | None:
    """The number of stations of each kind. The keys are stored in files, and shown as they are."""
    stations = moments.coordinates.stations
    if stations is None:
        return None
    (is_placed,) = ~stations.unplaced
    values_by_station = moments.sums.counts_by_index[COLUMN]
    return {
        "in all": stations.count,
        "without a position": int((~is_placed).sum()),
        "without usable data": int((is_placed & (values_by_station == 0)).sum()),
        "at the place of another": int(is_placed.sum()) - len(stations.places),
    }


def _excerpt(standardised: Standardised) -> DataExcerpt:
    values, where, _ = standardised.sample
    first_replicate = slots.by_replicate(values)[0]
    scaling = standardised.transform.as_fitted.part(where)
    return DataExcerpt.from_values(first_replicate, where[LEVEL:], scaling)
