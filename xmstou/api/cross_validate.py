"""The verb `cross_validate`."""

from typing import Any, Literal, get_args

import numpy as np
import xarray as xr

from xmstou import _checks
from xmstou._types import Array
from xmstou.api import arguments
from xmstou.api.arguments import NEIGHBOURS
from xmstou.api.mapping import for_an_array
from xmstou.api.variables import ObservationError, Variables
from xmstou.coordinates import (
    Coordinates,
    Observations,
    Overrides,
    labelling,
    replicates,
    templates,
)
from xmstou.coordinates.sampling import Covariates
from xmstou.fitting import Fit, JointFit
from xmstou.model import RandomField
from xmstou.prediction import budget, folds, scores, validation
from xmstou.process import Process

_RESULT_NAMES = (
    "estimate",
    "error",
    "pit",
    "rmse",
    "mae",
    "crps",
    "coverage",
    "calibration",
    "probability",
)


@for_an_array(xr.Dataset)
def cross_validate(
    data: xr.DataArray | xr.Dataset,
    model: Fit | JointFit | RandomField,
    *,
    leave_out: Literal["place", "future", "value"] | xr.DataArray | xr.Dataset | Array = "place",
    observation_error: ObservationError = None,
    covariates: Covariates = None,
    neighbours: int = NEIGHBOURS,
    progress: bool = True,
    axes: Overrides = None,
) -> Any:
    """Krige values that are left out, and compare the predictions with them.

    A value that is left out can affect its own prediction only through the fit's covariance and its
    choice of terms. If the fit was made from these data, its mean, scale and marginal are fitted
    again without the left-out values, in a few folds. With ``"future"``, the first quarter of the
    record then serves only for training, and is not predicted. For data from another period, the
    fit is used as it is.

    Parameters
    ----------
    data : xarray.DataArray or xarray.Dataset
        A grid or stations. If it is chunked, the result is lazy. A Dataset holds all variables of a
        joint fit.
    model : Fit, JointFit, MSTOU or CAR
        It gives the mean and the covariance.
    leave_out : {"place", "future", "value"} or boolean array, optional
        Predict each place from the others, each time from earlier ones only, or each value from
        all others. A mask hides the values where it is true, and predicts them from the rest.
        With several variables, ``"value"`` leaves out one at a time, and the other choices leave
        out all. A Dataset of masks hides values of just those variables that it names.
    observation_error : float, xarray.DataArray, mapping or xarray.Dataset, optional
        The standard errors of the data, in their unit. An array may lie on any of their times and
        places, and a mapping or a Dataset gives each variable its own. Each value is weighed by
        its error. A value that is left out is noisy too, so its own error is part of the result's
        ``error``, and widens the distribution that is scored.
    covariates : mapping of DataArray, optional
        The covariates that `fit` was given, by name. They may lie on any grid or stations, and must
        cover the data's times and places.
    neighbours : int, optional
        How many values each estimate uses.
    progress : bool, optional
        Show a bar when work in memory takes more than two seconds.
    axes : mapping, optional
        Which coordinate is ``"time"``, ``"x"``, ``"y"``, ``"z"``, ``"lon"`` or ``"lat"``, where
        the labels do not tell.

    Returns
    -------
    xarray.Dataset or xarray.DataTree
        On the data's coordinates, ``estimate``, ``error`` and the probability integral transform
        ``pit`` of each value that was left out. As scalars, ``rmse``, ``mae``, ``crps``, and the
        ``coverage`` of central 95% intervals. Along ``probability``, the ``calibration``: the share
        of values below each predicted quantile. A joint fit gives a DataTree, with such a node for
        each variable.

        A value at an atom of the distribution, such as zero rain, spans a range of probabilities.
        Its ``pit`` is the middle of that range, and in ``coverage`` and ``calibration`` it is
        spread evenly over the range. A place that was constant in the fit and keeps its value has
        no ``pit``, and counts in neither.

    Examples
    --------
    >>> field = xm.grid(time=np.arange(60.0), x=np.arange(20.0)).mstou.simulate(model, seed=1)
    >>> scores = field.mstou.cross_validate(model, leave_out="value")
    >>> bool(scores["rmse"] < field.std())
    True
    """
    variables = Variables.of_data(data, model)
    if isinstance(leave_out, str):
        _checks.one_of("leave_out, if it is no mask,", leave_out, get_args(folds.Scheme))
    neighbours = arguments.checked_neighbours(neighbours)

    coordinates = arguments.read(variables, axes, covariates)
    templates.refuse_result_names(_RESULT_NAMES, coordinates[0], coordinates[0])
    masks = [] if isinstance(leave_out, str) else _masks(leave_out, variables)
    job = budget.Job(
        process=variables.processes[0],
        values=variables.arrays[0].data,
        data=coordinates[0],
        targets=coordinates[0],
        neighbours=neighbours,
        fields=len(scores.Comparison.__annotations__),
        variables=len(coordinates),
        mask=masks[0] if masks else None,
    )
    budget.check(job)
    observations = arguments.observations(
        variables, coordinates, observation_error=observation_error
    )
    given = variables.processes, observations, coordinates
    if isinstance(leave_out, str):
        compared = validation.leaving_out(
            leave_out, *given, neighbours=neighbours, progress=progress
        )
    else:
        ordered, dims = observations[0].coordinates, variables.arrays[0].dims
        hidden = [ordered.arrange(mask, dims) == 1 for mask in masks]  # a lattice's gaps are NaN
        compared = validation.under_mask(hidden, *given, neighbours=neighbours, progress=progress)
    return variables.gathered(variables.map(_labelled, coordinates, observations, compared))


def _labelled(
    process: Process,
    data: xr.DataArray,
    coordinates: Coordinates,
    observations: Observations,
    comparison: scores.Comparison,
) -> xr.Dataset:
    """Return one variable's predictions and their scores."""
    warning = replicates.warn_of_unlike(observations.values, observations.coordinates)
    pooled = scores.Scores(*(replicates.after(warning, each) for each in scores.pooled(comparison)))

    labeller = labelling.AtTargets(data, coordinates, coordinates)
    unit = observations.unit or process.unit
    in_unit = labelling.units_attribute(unit)
    unitless = labelling.units_attribute("1")
    variables = {
        "estimate": labeller.variable(comparison.estimate, unit),
        "error": labeller.variable(comparison.error, unit),
        "pit": labeller.variable(comparison.pit, "1"),
        "rmse": xr.Variable((), pooled.rmse, in_unit),
        "mae": xr.Variable((), pooled.mae, in_unit),
        "crps": xr.Variable((), pooled.crps, in_unit),
        "coverage": xr.Variable((), pooled.coverage, unitless),
        "calibration": xr.Variable(["probability"], pooled.calibration, unitless),
    }
    return labeller.dataset(variables).assign_coords(probability=scores.PROBABILITIES)


def _masks(leave_out: Any, variables: Variables) -> list[Any]:
    """Each variable's mask, on all of the data's dimensions."""
    by_name = dict.fromkeys(variables.names, leave_out)
    if isinstance(leave_out, xr.Dataset):
        if unknown := [name for name in leave_out.data_vars if name not in by_name]:
            raise ValueError(f"There are masks for {unknown}, which the data lack. Drop them.")
        by_name = {name: leave_out.get(name, xr.DataArray(False)) for name in by_name}
    masks = variables.map(lambda _, data, mask: _checked_mask(mask, data), by_name.values())
    if not any(hasattr(mask, "dask") or mask.any() for mask in masks):
        raise ValueError("The mask hides nothing. It must be true where values are left out.")
    return masks


def _checked_mask(mask: Any, data: xr.DataArray) -> Any:
    """The mask's values on all of the data's dimensions."""
    if not isinstance(mask, xr.DataArray):
        if np.shape(mask) != data.shape:
            raise ValueError(
                "leave_out must be 'place', 'future', 'value', or a boolean mask with the data's "
                f"shape {data.shape}; it has the shape {np.shape(mask)}."
            )
        mask = xr.DataArray(mask, dims=data.dims)
    if mask.dtype != bool:
        raise TypeError(
            f"A mask must be boolean, and true where values are hidden; not {mask.dtype}."
        )
    if not set(mask.dims) <= set(data.dims):
        raise ValueError(f"The mask lies on {mask.dims}, and the data on {data.dims}.")
    xr.align(mask, data, join="exact", copy=False)  # refuses other labels
    return mask.variable.set_dims(dict(data.sizes)).transpose(*data.dims).data
