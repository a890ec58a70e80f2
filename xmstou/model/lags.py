"""Reads the lags that users give a model: numbers, arrays, time spans and labelled arrays."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from xmstou._types import Floats
from xmstou.model import units


def apply(
    function: Callable[[Floats], Floats], lags: Sequence[Any], in_units: Sequence[str | None]
) -> Any:
    """Broadcast `lags`, call `function` on them as rows, and label the result as they were."""
    numbers = [as_numbers(lag, unit) for lag, unit in zip(lags, in_units, strict=True)]
    # Arithmetic broadcasts DataArrays by name and arrays by position, with no need for xarray.
    zeros: Any = sum(np.isnan(number) * 0.0 for number in numbers)
    rows = np.array([np.ravel(zeros + number) for number in numbers], dtype=float)
    if np.isinf(rows).any():
        raise ValueError("Lags must be finite. At an infinite lag the covariance is zero.")

    known = ~np.isnan(rows).any(axis=0)
    values = np.full(known.shape, np.nan)
    values[known] = function(rows[:, known])
    values = values.reshape(np.shape(zeros))
    if _is_labelled(zeros):
        return type(zeros)(values, zeros.coords, zeros.dims)
    return values if values.ndim else float(values)


def as_numbers(lag: Any, unit: str | None) -> Any:
    """Return lags in `unit`; as they stand if either unit is unknown."""
    lag, stated_unit = _magnitude_and_unit(lag)
    if lag.dtype.kind == "m":
        if units.time_name(unit or "") is None:
            raise ValueError("A time span needs a model with a time_unit, such as time_unit='h'.")
        return lag / np.timedelta64(1, "s") / units.seconds(str(unit))
    if lag.dtype.kind not in "iuf":
        raise TypeError(f"Lags must be numbers, not values of type {lag.dtype}.")
    if unit is None or not stated_unit or not isinstance(stated_unit, str):
        return lag
    factor = units.factor(stated_unit, unit)
    if factor is None:
        raise ValueError(
            f"A lag in {stated_unit!r} cannot be converted to {unit!r}. Correct its unit."
        )
    return lag * factor


def _magnitude_and_unit(lag: Any) -> tuple[Any, Any]:
    """Return an array or a DataArray without pint's wrapping, and the unit that it states."""
    if _is_labelled(lag):
        if unit := units.of_quantity(lag.data):
            return lag.copy(data=lag.data.magnitude), unit
        return lag, lag.attrs.get("units")
    array = np.asarray(getattr(lag, "magnitude", lag))
    if array.dtype == object and array.size and hasattr(array.flat[0], "total_seconds"):
        array = array.astype("timedelta64[us]")  # Python's and pandas's time spans
    return array, units.of_quantity(lag)


def _is_labelled(values: Any) -> bool:
    return hasattr(values, "dims")
