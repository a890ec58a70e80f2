"""The fit, from labelled data to its result."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, Literal

import numpy as np
import pandas as pd
import xarray as xr

from xmstou import _checks
from xmstou.axes import SLOTS, Overrides, arrange
from xmstou.fitting.basis import matching
from xmstou.fitting.gmm import limits, selection
from xmstou.fitting.gmm.problem import Problem, pose
from xmstou.fitting.inference import diagnostics, memory
from xmstou.fitting.moments import observed_grid
from xmstou.fitting.moments.candidate import Candidate
from xmstou.fitting.options import Options
from xmstou.fitting.result.fitted import Fit
from xmstou.fitting.result.storage import Record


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
    held, ranges = {} if fixed is None else fixed, {} if bounds is None else bounds
    options = Options(
        moments, steps, held, ranges, rate, power, nugget, anisotropy, advection, footprint
    )
    raster = arrange(data, axes, time_unit)
    raster.warn_of_assumptions()
    problem = pose(raster, options, "Reading" if progress else None)
    findings = list(diagnostics.of_data(problem))
    for finding in findings:
        _checks.warn(finding)
    try:
        outcome = selection.solve(problem)
    except np.linalg.LinAlgError:
        if fills := diagnostics.fill_values(problem):
            raise ValueError(" ".join(fills)) from None
        raise
    doubts = list(diagnostics.of_fit(outcome))
    for doubt in doubts:
        _checks.warn(doubt)
    about = {
        "name": "" if data.name is None else str(data.name),
        "pooled": [str(dim) for dim in raster.replicates if data.sizes[dim] > 1],
        "warnings": findings + doubts,
    }
    return Fit(_record(options, outcome, about))


def _record(options: Options, outcome: selection.Outcome, about: dict[str, Any]) -> Record:
    problem, (best, limit, statistic, equal_weights), reported = outcome
    evidence = memory.of_moments(problem.moments)
    found, data = reported.model, problem.moments.sums
    grid = observed_grid.observed_grid(
        problem.moments.raster, problem.moments.replicates, data.observed
    )
    params = selection.parameters_of(problem, reported)
    errors = selection.standard_errors(problem, reported)
    model, basis = matching.build(problem, found, params)
    other = model if limit is reported else None
    if limit is not None and limit is not reported:
        other = matching.build(problem, limit.model, selection.parameters_of(problem, limit))[0]
    names = [name for name in params if name != "rate" or math.isinf(params["alpha"])]
    facts = about | {
        "unit": problem.moments.raster.unit,
        "count": data.count,
        "variance": data.variance,
        "skewness": data.skewness,
        "kurtosis": data.kurtosis,
        "model_variance": float(problem.expect(found)[1]),
        "basis": basis,
        "converged": reported.converged,
        "on_bounds": outcome.on_bounds,
        "equal_weights": equal_weights,
        "limits": [] if options.moments == "raw" else limits.binding(problem, found, equal_weights),
        "long_lags": None if evidence is None else evidence._asdict(),
        "misfit": problem.misfit(found),
        "fixed_rate_misfit": math.nan if limit is None else problem.misfit(limit.model),
        "statistic": statistic,
        "gain": outcome.gain,
        "order": problem.form.order,
        "memory": best.model.correlogram.memory,
        "memory_error": (errors if best is reported else selection.standard_errors(problem, best))[
            "memory"
        ],
    }
    estimates, doubts = (pd.Series(values, dtype=float)[names] for values in (params, errors))
    return Record(
        estimates, doubts, model, other, _variograms(problem, found), grid, options, facts
    )


def _variograms(problem: Problem, model: Candidate) -> xr.Dataset:
    count = len(problem.moments.offsets)
    along, lags = np.full(count, "oblique"), np.full(count, np.nan)
    for slot in range(4):
        if (own := problem.moments.along(slot)).size:
            along[own] = problem.moments.raster.role(slot)
            lags[own] = problem.moments.raster.mean_lags(slot, problem.moments.offsets[own, slot])
    return xr.Dataset(
        {
            "empirical": ("moment", problem.moments.semivariance),
            "fitted": ("moment", problem.expect(model)[0][:count]),
            "pairs": ("moment", problem.moments.pairs.astype(np.int64)),
            "steps": (("moment", "direction"), problem.moments.offsets),
        },
        {"along": ("moment", along), "lag": ("moment", lags), "direction": list(SLOTS)},
    )
