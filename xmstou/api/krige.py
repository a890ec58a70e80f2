"""The verb `krige`."""

from collections.abc import Sequence

import numpy as np
import xarray as xr

from xmstou import _checks
from xmstou.api import arguments
from xmstou.api.arguments import NEIGHBOURS
from xmstou.coordinates import Observations, Overrides, labelling, templates
from xmstou.coordinates.sampling import Covariates
from xmstou.fitting import Fit, process_of
from xmstou.model import RandomField
from xmstou.prediction import budget, estimates


def krige(
    data: xr.DataArray,
    model: Fit | RandomField,
    *,
    onto: xr.DataArray | xr.Dataset | None = None,
    covariates: Covariates = None,
    neighbours: int = NEIGHBOURS,
    quantiles: Sequence[float] | None = None,
    progress: bool = True,
    axes: Overrides = None,
) -> xr.Dataset:
    """Estimate the values in the data's gaps, or at other times and places.

    Each target is predicted from its nearest data in space and time by simple kriging. If a fit
    has a mean, a scale or a marginal, the data are first transformed into standardised anomalies.
    Those are kriged, and the results are transformed back to the data's own scale.

    Parameters
    ----------
    data : xarray.DataArray
        A grid or stations, with NaN where values are missing. Each entry of any other dimension is
        kriged on its own. If the data or `onto` are chunked, the result is lazy.
    model : Fit, MSTOU or CAR
        It gives the mean and the covariance.
    onto : xarray.DataArray or xarray.Dataset, optional
        A grid or stations to predict at, in any CRS; its values are not read. A Dataset holds
        coordinates alone. If it has no times, it gets the data's times. By default the targets are
        the data's own points.
    covariates : mapping of DataArray, optional
        The covariates that `fit` was given, by name. They may lie on any grid or stations, and must
        cover the times and places of the data and of the targets.
    neighbours : int, optional
        How many values each estimate uses. The cost grows about as the square of this number.
    quantiles : sequence of float, optional
        Probabilities between 0 and 1, for which to give quantiles of the predictive distribution.
    progress : bool, optional
        Show a bar when work in memory takes more than two seconds.
    axes : mapping, optional
        Which coordinate is ``"time"``, ``"x"``, ``"y"``, ``"z"``, ``"lon"`` or ``"lat"``, where
        the labels do not tell.

    Returns
    -------
    xarray.Dataset
        ``estimate``, its standard deviation ``error``, and any ``quantiles`` along ``quantile``.
        An observed value comes back as it is, with the error 0.

    Examples
    --------
    >>> field = xm.grid(time=np.arange(30.0), x=np.arange(20.0)).mstou.simulate(model, seed=1)
    >>> filled = field.where(field["x"] != 10).mstou.krige(model)
    >>> bool(filled["estimate"].notnull().all()), float(filled["error"].sel(x=9).max())
    (True, 0.0)
    """
    levels = [] if quantiles is None else np.ravel(quantiles).tolist()
    levels = [_checks.fraction("Each of quantiles", level) for level in levels]
    process = process_of(model).for_unit_of(data)
    neighbours = arguments.checked_neighbours(neighbours)

    coordinates = process.read(data, axes, covariates)
    template = data
    targets = coordinates
    if onto is not None:
        onto = templates.as_array(onto)
        template, targets, coordinates = arguments.read_targets(
            process, onto, axes, data, coordinates
        )
    names = ["estimate", "error", "quantiles", "quantile"] if levels else ["estimate", "error"]
    templates.refuse_result_names(names, targets, coordinates)
    job = budget.Job(
        process=process,
        values=data.data,
        data=coordinates,
        targets=targets,
        neighbours=neighbours,
        fields=2 + len(levels),
        fills_gaps=onto is None,
    )
    budget.check(job)
    if onto is not None:
        targets, coordinates = arguments.with_covariates(
            process, template, axes, covariates, targets, coordinates
        )
    observations = Observations.from_array(data, coordinates)

    estimate, error, *by_quantile = estimates.krige(
        process,
        observations,
        targets,
        neighbours=neighbours,
        levels=levels,
        progress=progress,
    )

    labeller = labelling.AtTargets(template, targets, coordinates)
    unit = observations.unit or process.unit
    variables = {
        "estimate": labeller.variable(estimate, unit),
        "error": labeller.variable(error, unit),
    }
    if not levels:
        return labeller.dataset(variables)
    by_level = [labeller.variable(values, unit) for values in by_quantile]
    variables["quantiles"] = xr.Variable.concat(by_level, "quantile")
    return labeller.dataset(variables).assign_coords(quantile=levels)
