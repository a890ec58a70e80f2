"""The fit, from labelled data to its result."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, Literal

import numpy as np
import pandas as pd
import xarray as xr

from xmstou import _checks
from xmstou.axes import SLOTS, Overrides, arrange
from xmstou.fitting import building, diagnostics, estimation, sampling
from xmstou.fitting.options import Options
from xmstou.fitting.prediction import Candidate
from xmstou.fitting.problem import Problem
from xmstou.fitting.record import Record
from xmstou.fitting.result import Fit
from xmstou.variograms import steps as by_steps


def fit(
    data: xr.DataArray,
    *,
    moments: Literal["variogram", "raw"] = "variogram",
    steps: Sequence[int] | None = None,
    rate: Literal["gamma", "fixed"] = "gamma",
    power: float = 1.0,
    nugget: bool = False,
    anisotropy: bool = False,
    advection: bool = False,
    footprint: bool = False,
    fixed: Mapping[str, float] | None = None,
    bounds: Mapping[str, tuple[float, float]] | None = None,
    time_unit: str | None = None,
    progress: bool = True,
    axes: Overrides = None,
) -> Fit:
    """Fit an MSTOU model by the two-step generalised method of moments.

    Chunked data are read once. Cycles, trends, fill values and a poor fit each give an
    `XmstouWarning`; the data are never changed.

    Parameters
    ----------
    data : xarray.DataArray
        Gridded values, with NaN where they are missing. Other dimensions are pooled as replicates.
    moments : {"variogram", "raw"}, optional
        The logarithm of the variogram and the variance; or the paper's raw moments.
    steps : sequence of int, optional
        The lags along each axis, in grid steps. By default up to 12 of them, from 1 to a third of
        the axis or 32; for raw moments 1, 2 and 3.
    rate : {"gamma", "fixed"}, optional
        The rate law. Gamma rates include the fixed rate as their limit.
    power : float, optional
        The ambit's given exponent, as in `PowerAmbit`. The default is the cone.
    nugget : bool, optional
        Fit the variance of independent noise, ``nugget``.
    anisotropy : bool, optional
        Fit a speed for each axis: ``c_x``, ``c_y``, ``c_z`` and ``angle``, or ``c_lon`` and
        ``c_lat``. Levels in another unit have their own ``c_z`` in any case.
    advection : bool, optional
        Fit a drift velocity on the plane: ``advection_x`` and so on.
    footprint : bool, optional
        Fit the product's smoothing, ``footprint_space`` and ``footprint_time``, up to 8 steps.
    fixed : mapping, optional
        Values to hold, by parameter name.
    bounds : mapping, optional
        ``(low, high)`` by parameter name. A bound may lie on the edge of existence.
    time_unit : str, optional
        The unit of rates and speeds. By default the axis's own, or one that suits its step.
    progress, axes
        As for `simulate`.

    Returns
    -------
    Fit

    Examples
    --------
    >>> grid = xm.grid(time=np.arange(400.0), x=np.arange(400.0))
    >>> fit = grid.mstou.simulate(model, seed=1).mstou.fit()
    >>> fit.converged, round(float(fit.params["c"]), 1)
    (True, 1.0)
    """
    held, limits = {} if fixed is None else fixed, {} if bounds is None else bounds
    options = Options(
        moments, steps, held, limits, rate, power, nugget, anisotropy, advection, footprint
    )
    raster = arrange(data, axes, time_unit)
    raster.warn_without_latitude()
    problem = Problem(raster, options, "Reading" if progress else None)
    findings = list(diagnostics.of_data(problem))
    for finding in findings:
        _checks.warn(finding)
    try:
        outcome = estimation.solve(problem)
    except np.linalg.LinAlgError:
        if fills := diagnostics.fill_values(problem):
            raise ValueError(" ".join(fills)) from None
        raise
    doubts = list(diagnostics.of_fit(problem, outcome.estimate, outcome.reported.model))
    for doubt in doubts:
        _checks.warn(doubt)
    about = {
        "name": "" if data.name is None else str(data.name),
        "pooled": [str(dim) for dim in raster.replicates if data.sizes[dim] > 1],
        "warnings": findings + doubts,
    }
    return Fit(_record(problem, outcome, about))


def _record(problem: Problem, outcome: estimation.Outcome, about: dict[str, Any]) -> Record:
    (best, limit, statistic, _), reported = outcome
    found, data = reported.model, problem.survey
    grid = sampling.observed_grid(problem.raster, problem.replicates, data.observed)
    params = estimation.parameters_of(problem, reported)
    errors = estimation.standard_errors(problem, reported)
    model, basis = building.build(problem, found, params, grid)
    other = model if limit is reported else None
    if limit is not None and limit is not reported:
        other = building.build(
            problem, limit.model, estimation.parameters_of(problem, limit), grid
        )[0]
    names = [name for name in params if name != "rate" or math.isinf(params["alpha"])]
    facts = about | {
        "unit": problem.raster.unit,
        "count": data.count,
        "variance": data.variance,
        "model_variance": float(problem.predict(found)[1]),
        "basis": basis,
        "converged": reported.converged,
        "on_bounds": reported.parameters.on_bounds(reported.x),
        "misfit": problem.misfit(found),
        "fixed_rate_misfit": math.nan if limit is None else problem.misfit(limit.model),
        "statistic": statistic,
        "gain": outcome.gain,
        "order": problem.frame.order,
        "memory": best.model.spread.memory,
        "memory_error": (errors if best is reported else estimation.standard_errors(problem, best))[
            "memory"
        ],
    }
    estimates, doubts = (pd.Series(values, dtype=float)[names] for values in (params, errors))
    return Record(
        estimates, doubts, model, other, _variograms(problem, found), grid, problem.options, facts
    )


def _variograms(problem: Problem, model: Candidate) -> xr.Dataset:
    count = len(problem.offsets)
    along, lags = np.full(count, "oblique"), np.full(count, np.nan)
    for slot in range(4):
        if (own := problem.along(slot)).size:
            along[own] = problem.raster.role(slot)
            lags[own] = by_steps.lags(problem.raster, slot, problem.offsets[own, slot])
    return xr.Dataset(
        {
            "empirical": ("moment", problem.semivariance),
            "fitted": ("moment", problem.predict(model)[0][:count]),
            "pairs": ("moment", problem.pairs.astype(np.int64)),
            "steps": (("moment", "direction"), problem.offsets),
        },
        {"along": ("moment", along), "lag": ("moment", lags), "direction": list(SLOTS)},
    )
