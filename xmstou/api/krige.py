"""The verb `krige`."""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from xmstou import _checks
from xmstou.api import arguments, regions
from xmstou.api.arguments import NEIGHBOURS
from xmstou.api.mapping import for_an_array
from xmstou.api.variables import ObservationError, Variables
from xmstou.coordinates import Coordinates, Overrides, labelling, templates
from xmstou.coordinates.sampling import Covariates
from xmstou.fitting import Fit, JointFit
from xmstou.model import RandomField
from xmstou.prediction import budget, estimates


@for_an_array(xr.Dataset)
def krige(
    data: xr.DataArray | xr.Dataset,
    model: Fit | JointFit | RandomField,
    *,
    onto: xr.DataArray | xr.Dataset | None = None,
    mean_over: xr.DataArray | None = None,
    observation_error: ObservationError = None,
    covariates: Covariates = None,
    neighbours: int = NEIGHBOURS,
    quantiles: Sequence[float] | None = None,
    progress: bool = True,
    axes: Overrides = None,
) -> Any:
    """Estimate the values in the data's gaps, or at other times and places.

    Each target is predicted from its nearest data in space and time by simple kriging. If a fit
    has a mean, a scale or a marginal, the data are first transformed into standardised anomalies.
    Those are kriged, and the results are transformed back to the data's own scale.

    Parameters
    ----------
    data : xarray.DataArray or xarray.Dataset
        A grid or stations, with NaN where values are missing. Each entry of any other dimension is
        kriged on its own. If the data or `onto` are chunked, the result is lazy. A Dataset holds
        all variables of a joint fit, and each is predicted from all of them, by cokriging.
    model : Fit, JointFit, MSTOU or CAR
        It gives the mean and the covariance.
    onto : xarray.DataArray or xarray.Dataset, optional
        A grid or stations to predict at, in any CRS; its values are not read. A Dataset holds
        coordinates alone, or those variables of a joint fit that are wanted. If it has no times, it
        gets the data's times. By default the targets are the data's own points.
    mean_over : xarray.DataArray, optional
        Regions on the targets' places, as regionmask makes them: masks or weights along a dimension
        of regions, a map of region numbers with NaN outside, or one mask or map of weights. The
        result then holds each region's mean, with a grid's cells weighted by their area. Its error
        and quantiles come from 200 conditional fields, and are the same on every call.
    observation_error : float, xarray.DataArray, mapping or xarray.Dataset, optional
        The standard errors of the data, in their unit. An array may lie on any of their times and
        places, and a mapping or a Dataset gives each variable its own. Each value is weighed by
        its error, and the result estimates the true field, also where it was observed.
    covariates : mapping of DataArray, optional
        The covariates that `fit` was given, by name. They may lie on any grid or stations, and must
        cover the times and places of the data and of the targets.
    neighbours : int, optional
        How many values each estimate uses. The cost grows about as the square of this number. In a
        joint fit, the other variables together give as many again.
    quantiles : sequence of float, optional
        Probabilities between 0 and 1, for which to give quantiles of the predictive distribution.
    progress : bool, optional
        Show a bar when work in memory takes more than two seconds.
    axes : mapping, optional
        Which coordinate is ``"time"``, ``"x"``, ``"y"``, ``"z"``, ``"lon"`` or ``"lat"``, where
        the labels do not tell.

    Returns
    -------
    xarray.Dataset or xarray.DataTree
        ``estimate``, its standard deviation ``error``, and any ``quantiles`` along ``quantile``.
        An exact value comes back as it is, with the error 0. A joint fit gives a DataTree, with
        such a node for each variable.

    Examples
    --------
    >>> field = xm.grid(time=np.arange(30.0), x=np.arange(20.0)).mstou.simulate(model, seed=1)
    >>> filled = field.where(field["x"] != 10).mstou.krige(model)
    >>> bool(filled["estimate"].notnull().all()), float(filled["error"].sel(x=9).max())
    (True, 0.0)
    """
    levels = [] if quantiles is None else np.ravel(quantiles).tolist()
    levels = [_checks.fraction("Each of quantiles", level) for level in levels]
    variables = of_targets = Variables.of_data(data, model)
    neighbours = arguments.checked_neighbours(neighbours)

    coordinates: Sequence[Coordinates] = arguments.read(variables, axes, covariates)
    arrays, targets = variables.arrays, coordinates
    if onto is not None:
        of_targets = Variables.of_template(onto, model)
        arrays, targets, coordinates = arguments.read_targets(
            of_targets.arrays, axes, variables, coordinates
        )
    if mean_over is not None:
        arguments.refuse_replicates("With mean_over, the array", coordinates[0])
        arguments.refuse_replicates("With mean_over, onto", targets[0])
        options = {
            "observation_error": observation_error,
            "covariates": covariates,
            "neighbours": neighbours,
            "axes": axes,
        }
        return regions.means(
            krige, data, model, onto, targets[0], mean_over, levels, progress, options
        )
    names = ["estimate", "error", "quantiles", "quantile"] if levels else ["estimate", "error"]
    templates.refuse_result_names(names, targets[0], coordinates[0])
    job = budget.Job(
        process=variables.processes[0],
        values=variables.arrays[0].data,
        data=coordinates[0],
        targets=targets[0],
        neighbours=neighbours,
        fields=2 + len(levels),
        variables=len(arrays),
        fills_gaps=onto is None,
    )
    budget.check(job)
    if onto is not None:
        targets, coordinates = arguments.with_covariates(
            variables, arrays, axes, covariates, targets, coordinates
        )
    observations = arguments.observations(
        variables, coordinates, observation_error=observation_error
    )

    by_variable = estimates.krige(
        variables.processes,
        observations,
        targets,
        neighbours=neighbours,
        levels=levels,
        progress=progress,
    )
    labellers = map(labelling.AtTargets, arrays, targets, coordinates)
    units = [
        each.unit or own.unit for each, own in zip(observations, variables.processes, strict=True)
    ]
    labelled = functools.partial(_labelled, levels=levels)
    return of_targets.gathered(list(map(labelled, by_variable, labellers, units)))


def _labelled(
    fields: Sequence[Any], labeller: labelling.AtTargets, unit: str, levels: list[float]
) -> xr.Dataset:
    estimate, error, *by_level = (labeller.variable(values, unit) for values in fields)
    variables = {"estimate": estimate, "error": error}
    if not levels:
        return labeller.dataset(variables)
    variables["quantiles"] = xr.Variable.concat(by_level, "quantile")
    return labeller.dataset(variables).assign_coords(quantile=levels)
