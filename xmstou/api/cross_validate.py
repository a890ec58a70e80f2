"""The verb `cross_validate`."""

from typing import Any, Literal, get_args

import numpy as np
import xarray as xr

from xmstou import _checks
from xmstou._types import Array
from xmstou.api import arguments
from xmstou.api.arguments import NEIGHBOURS
from xmstou.coordinates import Observations, Overrides, labelling, replicates, templates
from xmstou.coordinates.sampling import Covariates
from xmstou.fitting import Fit, process_of
from xmstou.model import RandomField
from xmstou.prediction import budget, folds, scores, validation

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


def cross_validate(
    data: xr.DataArray,
    model: Fit | RandomField,
    *,
    leave_out: Literal["place", "future", "value"] | xr.DataArray | Array = "place",
    covariates: Covariates = None,
    neighbours: int = NEIGHBOURS,
    progress: bool = True,
    axes: Overrides = None,
) -> xr.Dataset:
    """Krige values that are left out, and compare the predictions with them.

    A value that is left out can affect its own prediction only through the fit's covariance and its
    choice of terms. If the fit was made from these data, its mean, scale and marginal are fitted
    again without the left-out values, in a few folds. With ``"future"``, the first quarter of the
    record then serves only for training, and is not predicted. For data from another period, the
    fit is used as it is.

    Parameters
    ----------
    data : xarray.DataArray
        A grid or stations. If it is chunked, the result is lazy.
    model : Fit, MSTOU or CAR
        It gives the mean and the covariance.
    leave_out : {"place", "future", "value"} or boolean array, optional
        Predict each place from the others, each time from earlier ones only, or each value from
        all others. A mask hides the values where it is true, and predicts them from the rest.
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
    xarray.Dataset
        On the data's coordinates, ``estimate``, ``error`` and the probability integral transform
        ``pit`` of each value that was left out. As scalars, ``rmse``, ``mae``, ``crps``, and the
        ``coverage`` of central 95% intervals. Along ``probability``, the ``calibration``: the share
        of values below each predicted quantile.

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
    process = process_of(model).for_unit_of(data)
    if isinstance(leave_out, str):
        _checks.one_of("leave_out, if it is no mask,", leave_out, get_args(folds.Scheme))
    neighbours = arguments.checked_neighbours(neighbours)

    coordinates = process.read(data, axes, covariates)
    templates.refuse_result_names(_RESULT_NAMES, coordinates, coordinates)
    mask = None if isinstance(leave_out, str) else _checked_mask(leave_out, data)
    job = budget.Job(
        process=process,
        values=data.data,
        data=coordinates,
        targets=coordinates,
        neighbours=neighbours,
        fields=len(scores.Comparison.__annotations__),
        mask=mask,
    )
    budget.check(job)
    observations = Observations.from_array(data, coordinates)
    if isinstance(leave_out, str):
        comparison = validation.leaving_out(
            leave_out, process, observations, coordinates, neighbours=neighbours, progress=progress
        )
    else:
        arranged = observations.coordinates.arrange(mask, data.dims)
        hidden = arranged == 1  # the gaps of the lattice are NaN
        comparison = validation.under_mask(
            hidden, process, observations, coordinates, neighbours=neighbours, progress=progress
        )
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
    if mask.chunks is None and not mask.any():
        raise ValueError("The mask hides nothing. It must be true where values are left out.")
    return mask.variable.set_dims(dict(data.sizes)).transpose(*data.dims).data
