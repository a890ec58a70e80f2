"""Which values are data: packing (CF, section 8.1), fill values and valid ranges (section 2.5.1).

A file holds *stored* values, and unpacking turns them into *physical* ones. Attributes speak of
stored values, but the array may hold either kind, depending on how the file was opened.
"""

import functools
import math
import operator
import re
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from xmstou import _checks
from xmstou._types import Array
from xmstou.coordinates.cf import rules
from xmstou.coordinates.colocation import SINGLE_PRECISION
from xmstou.model import udunits, units

# xarray moves these from the attrs to the encoding when it decodes a variable.
PACKING = ("_FillValue", "missing_value", "scale_factor", "add_offset", "_Unsigned")
_CF_FILLS = ("_FillValue", "missing_value")
# Raster formats use these names for their fill value, and xarray does not mask it.
_RASTER_FILLS = ("nodata", "nodatavals", "nodata_value", "NODATA_VALUE", "NoDataValue")
_FILLS = _CF_FILLS + _RASTER_FILLS
_VALID_RANGE = ("valid_range", "valid_min", "valid_max")
# The attributes that can mark a difference of temperatures, and the words with which they do.
_DESCRIPTIONS = ("standard_name", "long_name", "cell_methods", "units_metadata")
_DIFFERENCE = re.compile("difference|range|depression", re.IGNORECASE)
# The names by which a temperature is known when it has no unit.
_TEMPERATURE = re.compile(".*temperature|temp|t2m|sst|tas|t(as)?(min|max)", re.IGNORECASE)


class _Storage(NamedTuple):
    """How the values were stored: as `(value - offset) / scale`, in `dtype`."""

    dtype: np.dtype[Any]
    scale: float
    offset: float

    @property
    def is_packed(self) -> bool:
        return self.scale != 1 or self.offset != 0

    @property
    def is_float(self) -> bool:
        return self.dtype.kind == "f"

    @property
    def half_step(self) -> float:
        """How far a physical value may be from another and still be the same stored integer."""
        return abs(self.scale) / 2 if self.is_packed and not self.is_float else 0.0

    def unpack(self, stored: float) -> float:
        return stored * self.scale + self.offset


def is_undecoded(attrs: Mapping[Any, Any]) -> bool:
    """Tell whether a variable with these attributes still holds stored values."""
    return not attrs.keys().isdisjoint(PACKING)


def quieted(numbers: Any) -> Any:
    """Return the numbers with each signalling NaN, such as R's NA, made an ordinary one."""
    if numbers.dtype.kind != "f":
        return numbers
    if hasattr(numbers, "dask"):
        return numbers.map_blocks(quieted, meta=np.empty((0,) * numbers.ndim, numbers.dtype))
    with np.errstate(invalid="ignore"):
        return numbers * 1  # IEEE 754 has arithmetic return a quiet NaN


def unpacked(variable: xr.Variable) -> xr.Variable:
    """Return the numbers without pint's wrapper, decoded if the file was opened undecoded."""
    numbers = variable.data  # each access reads an uncached file
    attrs = {key: variable.attrs[key] for key in PACKING if key in variable.attrs}
    # xarray would misread a fill that is text, and warn of several; `measurements` masks those.
    for key in _CF_FILLS:
        if key in attrs and not _is_one_number(attrs[key]):
            del attrs[key]
    if "_FillValue" in attrs:
        attrs.pop("missing_value", None)
    plain = xr.Variable(variable.dims, getattr(numbers, "magnitude", numbers), attrs)
    if not attrs:
        return plain
    stored = plain.copy(deep=False, data=quieted(plain.data))
    return xr.decode_cf(xr.Dataset({"": stored}))[""].variable


def unit_of(data: xr.DataArray) -> str:
    """Return the unit of the `measurements`. Time spans count in their file's unit, or in days."""
    if data.dtype.kind != "m":
        return rules.unit_of(data.variable)
    in_file = rules.text(data.variable, "units")
    return in_file if units.time_name(in_file) else "days"


def measurements(data: xr.DataArray) -> xr.Variable:
    """Return the physical values, with NaN for all that the attributes declare to be no data."""
    if data.dtype.kind == "m":
        seconds = data.data / np.timedelta64(1, "s")
        unit = str(units.time_name(unit_of(data)))
        data = data.copy(deep=False, data=seconds / units.seconds(unit))
    if data.dtype.kind not in "biuf":
        remedy = {"M": "data.dt.dayofyear", "c": "abs(data)"}.get(data.dtype.kind)
        raise TypeError(
            f"The data must be real numbers or time spans, not {data.dtype}. Convert them, as in "
            f"{remedy or 'data.astype(float)'}."
        )
    variable = unpacked(data.variable)
    declared = {**data.encoding, **data.attrs}
    if data.dtype.kind == "b" or declared.keys().isdisjoint(_FILLS + _VALID_RANGE):
        return variable

    storage = _storage_of(data, declared)
    fills = _unmasked_fills(data, declared, storage, variable.dtype)
    has_valid_range = not data.attrs.keys().isdisjoint(_VALID_RANGE)
    if not fills and not has_valid_range:
        return variable

    numbers = quieted(variable.data)
    masks = [_is_near(numbers, fill, storage.half_step) for fill in fills]
    if has_valid_range:
        masks.append(_invalid(data, numbers, storage))
    missing = functools.reduce(operator.or_, masks)

    # Masking copies the data and turns integers into floats, so it is avoided where possible.
    if variable.chunks is None and not missing.any():
        return variable
    masked: xr.Variable = variable.where(xr.Variable(variable.dims, ~missing))
    return masked


def declared_bounds(data: xr.DataArray) -> tuple[float, float]:
    """Return the physical bounds of the quantity, as far as its labels show them.

    Most valid ranges only screen out flags, and lie far from the values. So only a lower end of
    zero counts as a bound, and with it an upper end of 1 or 100, as a fraction or a percentage has.
    Without that, a temperature in °C or °F is bounded by the absolute zero, which is negative.
    One without a unit may be on any scale, and so gets the lowest of these zeros.
    """
    words = " ".join(map(str, [data.name, *map(data.attrs.get, _DESCRIPTIONS)]))
    name = str(data.attrs.get("standard_name", data.name))
    unit = rules.unit_of(data.variable) or ("degF" if _TEMPERATURE.fullmatch(name) else "")
    zero = None if _DIFFERENCE.search(words) else udunits.absolute_zero(unit)
    of_unit = zero or -math.inf, math.inf
    if data.attrs.keys().isdisjoint(_VALID_RANGE):
        return of_unit
    storage = _storage_of(data, {**data.encoding, **data.attrs})
    low, high = _valid_range(data.attrs, storage)
    if abs(low) > 2 * storage.half_step + SINGLE_PRECISION:
        return of_unit
    wholes = [whole for whole in (1.0, 100.0) if math.isclose(high, whole, rel_tol=1e-3)]
    return 0.0, wholes[0] if wholes else math.inf


def _is_near(numbers: Any, fill: float, tolerance: float) -> Any:
    # NumPy would round a Python float to the precision of float32 data.
    return (numbers >= np.float64(fill - tolerance)) & (numbers <= np.float64(fill + tolerance))


def _storage_of(data: xr.DataArray, declared: Mapping[Any, Any]) -> _Storage:
    dtype = np.dtype(data.dtype if is_undecoded(data.attrs) else declared.get("dtype", data.dtype))
    # Classic NetCDF has no unsigned integers, and marks signed ones that stand for them.
    if dtype.kind == "i" and str(declared.get("_Unsigned")).lower() == "true":
        dtype = np.dtype(f"u{dtype.itemsize}")
    scale = float(np.ravel(declared.get("scale_factor", 1))[0])
    offset = float(np.ravel(declared.get("add_offset", 0))[0])
    return _Storage(dtype, scale, offset)


def _unmasked_fills(
    data: xr.DataArray, declared: Mapping[Any, Any], storage: _Storage, dtype: np.dtype[Any]
) -> set[float]:
    """Return the physical values that stand for no data, less those that xarray has masked."""
    fills = set()
    for key in _FILLS:
        if key not in declared:
            continue
        masked_on_opening = key in _CF_FILLS and key not in data.attrs
        for number in _numbers_in(declared[key], storage):
            stored = _roundings(number, dtype) if storage.is_float else {float(number)}
            if masked_on_opening:
                stored.discard(float(number))
            fills |= {storage.unpack(fill) for fill in stored if math.isfinite(fill)}
    return fills


def _roundings(number: Any, dtype: np.dtype[Any]) -> set[float]:
    """Return what a fill may be rounded to in data of `dtype`, if its attribute's type differs."""
    with np.errstate(over="ignore"):
        roundings = {float(number), float(str(number)), float(np.float32(number))}
        if dtype == np.float32:
            return {value for value in roundings if value == float(np.float32(value))}
    return roundings


def _invalid(data: xr.DataArray, numbers: Any, storage: _Storage) -> Any:
    """Return where the values lie outside their valid range.

    After arithmetic the range may be out of date. Values outside it are then kept, with a warning.
    """
    keys = [key for key in _VALID_RANGE if key in data.attrs]
    names = " and ".join(keys)
    low, high = _valid_range(data.attrs, storage)
    outside = (numbers < np.float64(low)) | (numbers > np.float64(high))
    is_lazy = hasattr(numbers, "dask")

    # Arithmetic keeps the attributes, but drops the encoding and turns integers into floats.
    untouched = "dtype" in data.encoding or data.dtype.kind in "iu" or is_undecoded(data.attrs)
    if untouched:
        if not is_lazy and outside.any() and (outside | np.isnan(numbers)).all():
            targets = ", ".join(f"data.attrs[{key!r}]" for key in keys)
            raise ValueError(
                f"All values lie outside their {names}, {low:g} to {high:g}. If that is out of "
                f"date, remove it: del {targets}"
            )
        return outside

    message = (
        f"Some values lie outside their {names}, {low:g} to {high:g}. They count as data, since "
        "arithmetic may have left that attribute out of date. If they are flags, mask them: "
        f"data.where((data >= float('{low!r}')) & (data <= float('{high!r}')))"
    )
    if is_lazy:
        meta = np.empty((0,) * data.ndim, bool)
        return outside.map_blocks(_warn_but_keep, message, meta=meta)
    return _warn_but_keep(outside, message)


def _warn_but_keep(outside: Array, message: str) -> Array:
    """Warn if any value is outside, and return a mask that hides none."""
    if outside.any():
        _checks.warn(message)
    return np.zeros_like(outside)


def _valid_range(attrs: Mapping[Any, Any], storage: _Storage) -> tuple[float, float]:
    """Return the valid range in physical values, widened by their rounding."""
    ends = list(_numbers_in(attrs.get("valid_range"), storage))
    if len(ends) != 2:
        ends = [-math.inf, math.inf]
    low = next(_numbers_in(attrs.get("valid_min"), storage), ends[0])
    high = next(_numbers_in(attrs.get("valid_max"), storage), ends[1])

    # CF gives the range in stored values. But a range of floats beside packed integers is in
    # physical values, as in NCEP's files.
    is_physical = not storage.is_float and (_is_finite_float(low) or _is_finite_float(high))
    low = float(low)
    high = float(high)
    if storage.is_packed and not is_physical:
        low, high = sorted([storage.unpack(low), storage.unpack(high)])  # the scale may be negative

    rounding = SINGLE_PRECISION if storage.is_float else 0.0
    low -= max(storage.half_step, rounding * abs(low))
    high += max(storage.half_step, rounding * abs(high))
    return low, high


def _numbers_in(attribute: Any, storage: _Storage) -> Iterator[Any]:
    """Yield the numbers in an attribute, which may be text, each with its own precision."""
    items = attribute.replace(",", " ").split() if isinstance(attribute, str) else attribute
    for item in np.ravel(items):
        # The attributes of unsigned data are written as signed, just as the data are.
        is_signed = isinstance(item, np.signedinteger)
        if is_signed and storage.dtype.kind == "u" and item.itemsize == storage.dtype.itemsize:
            item = item.astype(storage.dtype)
        try:
            number = item if isinstance(item, np.number) else float(item)
        except (TypeError, ValueError):
            continue
        if not math.isnan(number):
            yield number


def _is_one_number(attribute: Any) -> bool:
    return np.size(attribute) == 1 and np.asarray(attribute).dtype.kind in "iuf"


def _is_finite_float(number: Any) -> bool:
    return isinstance(number, float | np.floating) and math.isfinite(number)
