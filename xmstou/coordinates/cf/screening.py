"""The checks that all data get, for a fit and for every other verb.

They look for what no attribute declares: fill values, infinite values, signalling NaNs, and two
values only.
"""

import math
from collections.abc import Iterator
from typing import Any, Literal

import numpy as np

from xmstou import _checks
from xmstou._types import Array
from xmstou.coordinates.cf.values import quieted
from xmstou.coordinates.colocation import SINGLE_PRECISION

# What the data will be used for, which decides their checks. A fit looks for fill values and for
# two-valued data itself, in its own pass over all the data, and stores what it finds. Two-valued
# data suit a variogram and the statistics of each place's series. Infinite values show up in a
# variogram's result, so they are not refused there.
Use = Literal["fit", "variogram", "series", "prediction"]


# Fill values below the data: runs of nines, and the least integers of 16 and 32 bits.
_LOW_FILLS = (-99, -99.9, -99.99, -999, -999.9, -9999, -9999.9, -99999, -32767, -32768, -(2**31))
# Fill values above the data. Numbers near 99 are left out, because percentages reach them.
_HIGH_FILLS = (999, 999.9, 9999, 99999, 32767, 65535, 2**31 - 1)
# Huge fills start at about 1e20, which is CMIP's, and are known by their leading digits.
_SMALLEST_HUGE_FILL = 1e19
# Those digits: a power of ten (rounded either way), NetCDF's default fill, runs of nines, the
# largest float32 and float64, and Surfer's blank.
_DIGITS_OF_HUGE_FILLS = (1, 10, 9.96921, 9.999, 9.99, 3.40282, 3.4, 1.79769, 1.70141)
_SIX_DIGITS = 1e-5  # the relative precision of that list, and of the limit that a message gives
# Real data may well end at 999 hPa. So a fill value must lie apart from the other values, by this
# share of their range. It is a round compromise between false alarms and missed fills.
_LEAST_GAP = 0.1


def screened(values: Any, use: Use) -> Any:
    """Return the values with quiet NaNs only, and refuse or warn of what is wrong with them.

    Values in memory are read once. Lazy ones are checked as each chunk is computed.
    """
    if hasattr(values, "dask"):
        meta = np.empty((0,) * values.ndim, values.dtype)
        return values.map_blocks(_screened_block, use, meta=meta)
    return _screened_block(values, use, is_whole=True)


def _screened_block(values: Array, use: Use, is_whole: bool = False) -> Array:
    try:
        lowest, highest = _extremes(values)
    except FloatingPointError:
        values = quieted(values)
        lowest, highest = _extremes(values)

    if use != "variogram" and (math.isinf(lowest) or math.isinf(highest)):
        raise ValueError("The data hold infinite values. Mask them: data.where(np.isfinite(data)).")
    if use == "fit":
        return values
    fills = list(_fills_apart(values, lowest, highest))
    for message in fills:
        _checks.warn(message)
    # One chunk cannot tell which values the others take.
    if use == "prediction" and is_whole and not fills and has_two_values(values, lowest, highest):
        _checks.warn(two_values_message(lowest, highest))
    return values


def _blocks_of(values: Array) -> Iterator[Any]:
    """Return the values as short runs, in the order in which they lie in memory."""
    # A run of this size stays in the processor's cache between the steps of one pass.
    return np.nditer(values, ["external_loop", "buffered", "zerosize_ok"], buffersize=2**15)


@np.errstate(invalid="raise")
def _extremes(values: Array) -> tuple[float, float]:
    """Return the lowest and the highest value, or NaN. A signalling NaN is a FloatingPointError."""
    lowest = math.nan
    highest = math.nan
    for block in _blocks_of(values):
        numbers = block * 1  # only arithmetic is sure to notice a signalling NaN
        lowest = np.fmin(lowest, float(np.fmin.reduce(numbers)))
        highest = np.fmax(highest, float(np.fmax.reduce(numbers)))
    return float(lowest), float(highest)


def has_two_values(values: Array, lowest: float, highest: float) -> bool:
    """Tell whether the data hold their two extremes often, and nothing between them."""
    if not lowest < highest:
        return False
    if any(((lowest < block) & (block < highest)).any() for block in _blocks_of(values)):
        return False
    rarer = min(np.count_nonzero(values == lowest), np.count_nonzero(values == highest))
    # A small sample, or a trace of rain in a dry spell, may take two values by chance.
    return bool(rarer >= 30)


def two_values_message(lowest: float, highest: float) -> str:
    """Return the warning for data that take these two values only."""
    return (
        f"The data take only two values, {lowest:g} and {highest:g}. The model is of a continuous "
        "quantity, so its estimates and fields take others too. If the two are classes of such a "
        "quantity, as wet and dry are of rain, use that quantity."
    )


def _fills_apart(values: Array, lowest: float, highest: float) -> Iterator[str]:
    """Yield a message for each extreme that looks like a fill, and stands apart from the rest."""
    for extreme, opposite, usual_fills, keep in (
        (lowest, highest, _LOW_FILLS, ">"),
        (highest, lowest, _HIGH_FILLS, "<"),
    ):
        is_usual = _is_fill(extreme, usual_fills)
        if math.isinf(extreme) or not (is_usual or _dwarfs(extreme, opposite)):
            continue
        next_lowest, next_highest = _extremes(values[values != extreme])
        nearest = next_lowest if extreme == lowest else next_highest
        # If there are no others, these are NaN, and a usual fill counts.
        is_near = abs(nearest - extreme) < _LEAST_GAP * abs(nearest - opposite)
        dwarfs_all = _dwarfs(extreme, nearest) and _dwarfs(extreme, opposite)
        if (is_usual and not is_near) or dwarfs_all:
            yield _advice_to_mask(extreme, keep)


def undeclared_fills(lowest: float, highest: float, apart: bool = False) -> Iterator[str]:
    """Yield a message for each extreme of the data that looks like a fill value.

    `apart` says that the larger extreme is so far out that, compared with it, all other values are
    nearly equal.
    """
    if _is_fill(lowest, _LOW_FILLS) or (apart and _dwarfs(lowest, highest)):
        yield _advice_to_mask(lowest, keep=">")
    if _is_fill(highest, _HIGH_FILLS) or (apart and _dwarfs(highest, lowest)):
        yield _advice_to_mask(highest, keep="<")


def _is_fill(value: float, usual_fills: tuple[float, ...]) -> bool:
    """Tell whether a value is one of the `usual_fills`, or a huge one of either sign."""
    if _SMALLEST_HUGE_FILL <= abs(value) < math.inf:
        digits = 10 ** (math.log10(abs(value)) % 1)
        return any(math.isclose(digits, d, rel_tol=_SIX_DIGITS) for d in _DIGITS_OF_HUGE_FILLS)
    return any(math.isclose(value, fill, rel_tol=SINGLE_PRECISION) for fill in usual_fills)


def _dwarfs(value: float, other: float) -> bool:
    """Tell whether a value is so much larger than another that it must be a fill."""
    return abs(value) > 1e6 * max(abs(other), 1)  # high enough not to flag skewed data


def _advice_to_mask(fill: float, keep: str) -> str:
    # The limit lies a little nearer to zero, so that the fill is beyond it after rounding too.
    limit = fill - _SIX_DIGITS * fill
    return (
        f"The data hold {fill:g}, which looks like a fill value that was not decoded. "
        f"Mask it: data.where(data {keep} {limit:.6g})"
    )
