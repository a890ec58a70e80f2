"""Which values are data: unpacking, declared fill values, and valid ranges (CF, section 2.5.1)."""

import math
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from xmstou import _checks
from xmstou._types import Array

PACKING = ("_FillValue", "missing_value", "scale_factor", "add_offset", "_Unsigned")
_NODATA = ("nodata", "nodatavals", "nodata_value", "NODATA_VALUE", "NoDataValue")
_FILLS = ("_FillValue", "missing_value")
_VALID = ("valid_range", "valid_min", "valid_max")

_USUAL_FILLS = (
    *(-99, -99.9, -99.99, -999, -999.9, -9999, -9999.9, -99999, -32767, -32768, -(2**31)),
    *(999, 999.9, 9999, 99999, 32767, 65535, 2**31 - 1),
)
# Powers of ten, NetCDF's default, the ends of the floats, and Surfer's blank.
_DIGITS_OF_HUGE_FILLS = (1, 9.96921, 9.999, 9.99, 3.40282, 3.4, 1.79769, 1.70141)


class _Storage(NamedTuple):
    """How the values were stored: as `(value - offset) / scale`, in `dtype`."""

    dtype: np.dtype[Any]
    scale: float
    offset: float

    def unpack(self, stored: float) -> float:
        return stored * self.scale + self.offset


def unpacked(variable: xr.Variable) -> xr.Variable:
    """Return the numbers without pint's wrapper, decoded if the file was opened undecoded."""
    numbers = variable.data  # each access reads an uncached file
    plain = xr.Variable(variable.dims, getattr(numbers, "magnitude", numbers))
    attrs = {key: variable.attrs[key] for key in PACKING if key in variable.attrs}
    # xarray would misread a fill that is text, and warn of several; `measurements` takes those.
    plain.attrs = {k: v for k, v in attrs.items() if k not in _FILLS or _is_one_number(v)}
    if "_FillValue" in plain.attrs:
        plain.attrs.pop("missing_value", None)
    return xr.decode_cf(xr.Dataset({"": plain}))[""].variable if plain.attrs else plain


def measurements(data: xr.DataArray) -> xr.Variable:
    """Return the physical values, with NaN for all that the attributes declare to be no data."""
    if data.dtype.kind not in "biuf":
        raise TypeError(f"The data must be real numbers, not {data.dtype}.")
    variable = unpacked(data.variable)
    if data.dtype.kind == "b":
        return variable
    declared = {**data.encoding, **data.attrs}
    storage, numbers = _storage(data, declared), variable.data
    flags = [(fill, fill) for fill in _fills(data, declared, storage, variable.dtype)]
    if storage.dtype.kind != "f" and (storage.scale, storage.offset) != (1, 0):
        margin = abs(storage.scale) / 2  # unpacking rounds
        flags = [(fill - margin, fill + margin) for fill, _ in flags]
    missing: Any = False
    for low, high in flags:
        missing = missing | ((numbers >= np.float64(low)) & (numbers <= np.float64(high)))
    if {*_VALID} & {*data.attrs}:
        missing = missing | _invalid(data, numbers, storage)
    if missing is False or (variable.chunks is None and not missing.any()):
        return variable
    masked: xr.Variable = variable.where(xr.Variable(variable.dims, ~missing))
    return masked


def _storage(data: xr.DataArray, declared: Mapping[Any, Any]) -> _Storage:
    dtype = np.dtype(
        data.dtype if {*PACKING} & {*data.attrs} else declared.get("dtype", data.dtype)
    )
    if dtype.kind == "i" and str(declared.get("_Unsigned")).lower() == "true":
        dtype = np.dtype(f"u{dtype.itemsize}")
    scale, offset = (
        float(np.ravel(declared.get(key, default))[0])
        for key, default in (("scale_factor", 1), ("add_offset", 0))
    )
    return _Storage(dtype, scale, offset)


def _fills(
    data: xr.DataArray, declared: Mapping[Any, Any], storage: _Storage, dtype: np.dtype[Any]
) -> set[float]:
    """The physical values that stand for no data, less those that xarray has masked already."""
    found = set()
    for key in (*_FILLS, *_NODATA):
        for number in _numbers(declared.get(key), storage):
            exact = float(number)
            with np.errstate(over="ignore"):
                # The attribute and the data may have been rounded to different precisions.
                spellings = {exact, float(str(number)), float(np.float32(number))}
            if storage.dtype.kind != "f":
                spellings = {exact}
            elif dtype == np.float32:
                spellings = {s for s in spellings if abs(s) < 1e39 and s == float(np.float32(s))}
            if key in _FILLS and key not in data.attrs:
                spellings.discard(exact)
            found |= {storage.unpack(fill) for fill in spellings if math.isfinite(fill)}
    return found


def _invalid(data: xr.DataArray, numbers: Any, storage: _Storage) -> Any:
    """Where the values lie outside their valid range, if that can still apply to them."""
    keys = [key for key in _VALID if key in data.attrs]
    name = " and ".join(keys)
    low, high = _valid_range(data.attrs, storage)
    outside = (numbers < np.float64(low)) | (numbers > np.float64(high))
    # Arithmetic keeps the attributes, but drops the encoding and turns integers into floats.
    as_stored = "dtype" in data.encoding or data.dtype.kind in "iu" or {*PACKING} & {*data.attrs}
    lazy = hasattr(numbers, "dask")
    if as_stored:
        if not lazy and outside.any() and (outside | np.isnan(numbers)).all():
            raise ValueError(
                f"All values lie outside their {name}, {low:g} to {high:g}. If that is out of "
                f"date, remove it: del {', '.join(f'data.attrs[{key!r}]' for key in keys)}"
            )
        return outside
    message = (
        f"Some values lie outside their {name}, {low:g} to {high:g}. They count as data, since "
        "arithmetic may have left that attribute out of date. If they are flags, mask them: "
        f"data.where((data >= float('{low!r}')) & (data <= float('{high!r}')))"
    )
    if lazy:
        return outside.map_blocks(_none_but_warn, message, meta=np.empty((0,) * data.ndim, bool))
    return _none_but_warn(outside, message)


def _none_but_warn(outside: Array, message: str) -> Array:
    if outside.any():
        _checks.warn(message)
    return np.zeros_like(outside)


def _valid_range(attrs: Mapping[Any, Any], storage: _Storage) -> tuple[float, float]:
    """The range in physical values, widened by their rounding."""
    ends: list[Any] = [-math.inf, math.inf]
    if len(both := list(_numbers(attrs.get("valid_range"), storage))) == 2:
        ends = both
    for side, key in enumerate(("valid_min", "valid_max")):
        ends[side] = next(_numbers(attrs.get(key), storage), ends[side])
    packed = (storage.scale, storage.offset) != (1, 0)
    # CF gives the range in stored values. Floats beside packed integers are physical, as in NCEP's.
    floats = any(isinstance(end, float | np.floating) and math.isfinite(end) for end in ends)
    if packed and not (floats and storage.dtype.kind != "f"):
        ends = sorted(storage.unpack(float(end)) for end in ends)
    slack = abs(storage.scale) / 2 if packed and storage.dtype.kind != "f" else 0.0
    rounding = float(np.finfo(np.float32).eps) if storage.dtype.kind == "f" else 0.0
    low, high = map(float, ends)
    return low - max(slack, rounding * abs(low)), high + max(slack, rounding * abs(high))


def _numbers(attribute: Any, storage: _Storage) -> Iterator[Any]:
    """The numbers in an attribute, which may be text. Unsigned bytes are written as signed."""
    items = attribute.replace(",", " ").split() if isinstance(attribute, str) else attribute
    for item in np.ravel(items):
        if isinstance(item, np.signedinteger) and item.itemsize == storage.dtype.itemsize:
            item = item.astype(storage.dtype) if storage.dtype.kind == "u" else item
        try:
            number = item if isinstance(item, np.number) else float(item)
        except (TypeError, ValueError):
            continue
        if not math.isnan(number):
            yield number


def _is_one_number(attribute: Any) -> bool:
    return np.size(attribute) == 1 and np.asarray(attribute).dtype.kind in "iuf"


def undeclared_fills(lowest: float, highest: float, apart: bool = False) -> Iterator[str]:
    """Yield a message for each extreme of the data that looks like a fill value.

    `apart` says that beside the larger extreme all other values are as good as one number.
    """
    for value, other, keep in ((lowest, highest, ">"), (highest, lowest, "<")):
        size = abs(value)
        digits = 10 ** (math.log10(size) % 1) if 1e19 <= size < math.inf else math.nan
        huge = any(math.isclose(digits, d, rel_tol=1e-5) for d in (*_DIGITS_OF_HUGE_FILLS, 10))
        usual = (value < 0) == (keep == ">") and any(
            math.isclose(value, fill, rel_tol=1e-7) for fill in _USUAL_FILLS
        )
        if huge or usual or (apart and size > 1e6 * max(abs(other), 1)):
            yield (
                f"The data hold {value:g}, which looks like a fill value that was not decoded. "
                f"Mask it: data.where(data {keep} {value - 1e-5 * value:.6g})"
            )
