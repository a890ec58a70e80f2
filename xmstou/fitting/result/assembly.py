"""Gathers what an estimator found into a record."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xmstou.coordinates import SLOTS, Coordinates, Frame, regional
from xmstou.fitting.basis import matching
from xmstou.fitting.gmm import limits, selection
from xmstou.fitting.gmm.problem import Problem
from xmstou.fitting.moments import observed_grid
from xmstou.fitting.moments.candidate import Candidate
from xmstou.fitting.options import Options
from xmstou.fitting.result import glimpse
from xmstou.fitting.result.storage import Record
from xmstou.fitting.standardise import Standardised
from xmstou.memory import profile as memory
from xmstou.process import Period

_USUAL_NEIGHBOURS = 32


def record(
    options: Options,
    outcome: selection.Outcome,
    coordinates: Coordinates,
    origin: Mapping[str, float] | None,
    standardised: Standardised | None,
    about: dict[str, Any],
) -> Record:
    """Return the record. `about` holds the facts that only the caller knows."""
    problem, (best, limit, statistic, equal_weights), reported = outcome
    facts = (standardised.facts if standardised else {}) | about
    time = problem.moments.coordinates.lattices[0]
    evidence = memory.of_series(problem.moments.sums.panel, time, facts.get("cycles", ()))
    found, data = reported.model, problem.moments.sums
    params = selection.parameters_of(problem, reported)
    errors = selection.standard_errors(problem, reported)
    of_best = errors if best is reported else selection.standard_errors(problem, best)
    model, basis = matching.build(problem, found, params, origin)
    other = model if limit is reported else None
    if limit is not None and limit is not reported:
        of_limit = selection.parameters_of(problem, limit)
        other = matching.build(problem, limit.model, of_limit, origin)[0]
    frame = Frame.of(coordinates, about["arguments"]["axes"])
    facts |= {
        "count": data.count,
        "variance": data.variance,
        "skewness": data.skewness,
        "kurtosis": data.kurtosis,
        "model_variance": float(problem.expect(found)[1]),
        "basis": basis,
        "converged": reported.converged,
        "on_bounds": outcome.on_bounds,
        "unidentified": reported.parameters.unidentified,
        "equal_weights": equal_weights,
        "limits": [] if options.moments == "raw" else limits.binding(problem, found, equal_weights),
        "long_lags": None if evidence is None else evidence._asdict(),
        "misfit": problem.misfit(found),
        "fixed_rate_misfit": math.nan if limit is None else problem.misfit(limit.model),
        "statistic": statistic,
        "gain": outcome.gain,
        "order": problem.form.order,
        "memory": best.model.correlogram.memory,
        "memory_error": of_best["memory"],
        "kriging_nugget": _kriging_nugget(problem, found),
        "stations": _stations(problem),
        "stretch": None if origin is None else regional.stretch(coordinates, origin),
        "period": Period.of(coordinates),
        "in_degrees": frame.in_degrees,
        "chart": frame.projection and dataclasses.asdict(frame.projection),
    }
    names = [name for name in params if name != "rate" or math.isinf(params["alpha"])]
    estimates, doubts = (pd.Series(values, dtype=float)[names] for values in (params, errors))
    grid = observed_grid.observed_grid(
        problem.moments.coordinates, problem.moments.replicates, data.observed
    )
    shared = estimates, doubts, model, other, _variograms(problem, found), grid, options, facts
    if standardised is None:
        return Record(*shared)
    return Record(*shared, standardised.transform, glimpse.of_data(standardised))


def _kriging_nugget(problem: Problem, found: Candidate) -> float:
    """The nugget that kriging needs beyond the model's own, under a footprint.

    A smooth model's covariance matrices are nearly singular. Each of their entries is off by about
    the misfit times a semivariance, and such errors move the eigenvalues of a matrix of `n` rows by
    `sqrt(n)` times as much. Smaller eigenvalues cannot be trusted, and would amplify noise.
    """
    if not problem.options.footprint:
        return 0.0
    smallest = float(problem.expect(found)[0].min()) / problem.expect.measured(1e-3) * 1e-3
    share = min(problem.misfit(found) * math.sqrt(_USUAL_NEIGHBOURS), 0.5)
    return max(share * smallest - found.nugget, 0.0)


def _stations(problem: Problem) -> dict[str, int] | None:
    """How many there are, and how many of them are unusual."""
    if (network := problem.moments.coordinates.stations) is None:
        return None
    placed, counts = ~network.unplaced[0], problem.moments.sums.profiles[3][0]
    return {
        "in all": len(placed),
        "without a position": int((~placed).sum()),
        "without usable data": int((placed & (counts == 0)).sum()),
        "at the place of another": int(placed.sum()) - len(network.places),
    }


def _variograms(problem: Problem, model: Candidate) -> xr.Dataset:
    moments, count = problem.moments, len(problem.moments.offsets)
    along, lags = np.full(count, "oblique"), np.full(count, np.nan)
    for slot in range(4):
        if (own := moments.along(slot)).size:
            along[own], lags[own] = moments.coordinates.role(slot), moments.lengths(slot)
    return xr.Dataset(
        {
            "empirical": ("moment", moments.semivariance),
            "fitted": ("moment", problem.expect(model)[0][:count]),
            "pairs": ("moment", moments.pairs.astype(np.int64)),
            "steps": (("moment", "direction"), moments.offsets),
        },
        {"along": ("moment", along), "lag": ("moment", lags), "direction": list(SLOTS)},
    )
