"""Reads and checks the standard errors that a user states for the data's values."""

from typing import Any, TypeAlias

import numpy as np
import xarray as xr

from xmstou import _checks, _parallel
from xmstou._types import Array, Floats
from xmstou.coordinates.cf.values import measurements, unit_of
from xmstou.model import udunits, units

Stated: TypeAlias = "float | xr.DataArray"
_NAME = "observation_error"


def aligned(errors: Stated, data: xr.DataArray) -> xr.DataArray:
    """Return the errors as an array, or refuse dimensions and labels that are not the data's."""
    if not isinstance(errors, xr.DataArray):
        if np.ndim(errors):
            raise TypeError(
                f"{_NAME} must be a number or a DataArray. Name the dimensions of a plain array, "
                f"as in xr.DataArray(errors, dims=...), from the data's {data.dims}."
            )
        return xr.DataArray(_checks.non_negative(_NAME, errors))
    if not set(errors.dims) <= set(data.dims):
        raise ValueError(
            f"{_NAME} lies on {errors.dims}, and the data on {data.dims}. Select one entry of each "
            "dimension that the data lack."
        )
    try:
        xr.align(errors, data, join="exact", copy=False)
    except ValueError as error:
        raise ValueError(
            f"{_NAME} has other labels or sizes than the data. Select the same of both, as in "
            "errors.reindex_like(data)."
        ) from error
    return errors


def on_axes_of(errors: Stated, data: xr.DataArray) -> Any:
    """Return the errors in the data's unit, with its axes. Those that they lack have one entry."""
    errors = aligned(errors, data)
    numbers = measurements(errors).set_dims(data.dims).data.astype(float)
    if data.chunks is None:
        (numbers,) = _parallel.compute(numbers)
    own, wanted = unit_of(errors), unit_of(data)
    if not own or not wanted or own == wanted:
        return numbers
    # An error is a difference, for which the zero of a scale of temperature does not matter.
    factor = units.factor(udunits.split_zero(own)[0], udunits.split_zero(wanted)[0])
    if factor is None:
        raise ValueError(
            f"{_NAME} is in {own!r}, and the data are in {wanted!r}. Give standard errors in the "
            "data's unit, and set their units attribute."
        )
    return numbers * factor


def checked(errors: Any, values: Any) -> Any:
    """Return the errors, or refuse any beside a value that is not a finite number of at least 0.

    Lazy errors are checked when they are computed.
    """
    if not hasattr(errors, "dask") and _is_valid(errors).all():
        return errors
    if not hasattr(values, "dask"):
        return _checked_block(errors, values)
    import dask.array

    errors = dask.array.broadcast_to(errors, values.shape).rechunk(values.chunks)
    return dask.array.map_blocks(_checked_block, errors, values, meta=np.empty((0,) * values.ndim))


def _is_valid(errors: Floats) -> Array:
    return np.asarray(np.isfinite(errors) & (errors >= 0))


def _checked_block(errors: Floats, values: Array) -> Floats:
    is_valid = _is_valid(errors)
    is_wrong = ~is_valid & ~np.isnan(values)
    if is_wrong.any():
        raise ValueError(
            f"{_NAME} must be finite and at least 0 wherever the data have a value, but it is "
            f"{np.broadcast_to(errors, is_wrong.shape)[is_wrong][0]:g} at one. Give such values an "
            "error, which is 0 if they are exact, or mask them in the data."
        )
    return np.where(is_valid, errors, np.nan)
