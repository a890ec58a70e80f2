"""Numbers as a summary shows them: with the digits that mean something."""

import math

import numpy as np
import xarray as xr

from xmstou.model import Parameter, units

# Powers of ten between which numbers read better without an exponent.
_SMALLEST_PLAIN = -4
_LARGEST_PLAIN = 6
_MOST_DECIMALS = 6  # finer errors come from rounding, and not from the data

# The units in which people speak, from the largest down, with their sizes in metres and seconds.
_METRES = {"km": 1000.0, "m": 1.0}
_DURATIONS = {
    name: units.seconds(str(units.time_name(name)))
    for name in ("years", "months", "days", "hours", "minutes", "seconds")
}
_SPEEDS = {
    f"{space}/{time}": _METRES[space] / units.seconds(str(units.time_name(time)))
    for space, time in [("km", "h"), ("km", "day"), ("m", "day"), ("m", "year")]
}


def significant(value: float, digits: int) -> str:
    """Return so many significant digits, with an exponent only for the very large and small."""
    rounded = float(f"{value:.{digits}g}")
    is_plain = 10.0**_SMALLEST_PLAIN <= abs(rounded) < 10.0**_LARGEST_PLAIN
    return f"{rounded:,g}" if is_plain else f"{rounded:.{digits}g}"


def percent(share: float) -> str:
    """Return a share to two digits, so that a small one does not show as 0%."""
    return f"{significant(100 * share, 2)}%"


def quantity(number: str, unit: str) -> str:
    """Return the number with its unit, if it has one."""
    return f"{number} {unit}".strip()


def duration(value: float, unit: str | None) -> str:
    """Return a time in the unit that suits it, such as "11 days" for 16,200 minutes."""
    if unit is None:
        return f"{significant(value, 2)} time units"
    seconds = value * units.seconds(unit)
    for name, size in _DURATIONS.items():
        if math.isclose(seconds, size, rel_tol=0.02):  # the calendars' years differ by 1.4%
            return f"1 {name.removesuffix('s')}"
    return _in_suitable_unit(seconds, _DURATIONS)


def lasting(value: float, unit: str | None, step: float) -> str:
    """Return how long a correlation lasts, and say so if the data's `step` is longer."""
    return f"lasts {duration(value, unit)}{' (under one step)' if value < step else ''}"


def length(value: float, unit: str | None) -> str:
    """Return a length in metres or kilometres, whichever suits it. Any other unit is kept."""
    if unit not in _METRES:
        return f"{significant(value, 2)} {unit or 'space units'}"
    return _in_suitable_unit(value * _METRES[unit], _METRES)


def speed(value: float, space_unit: str | None, time_unit: str | None) -> str:
    """Return a speed in the unit that suits it, such as "16 km/h"."""
    if space_unit not in _METRES or time_unit is None:
        return f"{length(value, space_unit)} per {time_unit or 'time unit'}"
    return _in_suitable_unit(value * _METRES[space_unit] / units.seconds(time_unit), _SPEEDS)


def _in_suitable_unit(value: float, sizes: dict[str, float]) -> str:
    """Use the largest unit that fits twice, since people say "18 months" and "90 minutes"."""
    unit = next((name for name, size in sizes.items() if value >= 2 * size), list(sizes)[-1])
    return f"{significant(value / sizes[unit], 2)} {unit}"


def estimate(
    parameter: Parameter, value: float, error: float, widest: float = math.inf, unit: str = ""
) -> str:
    """Return the value with its standard error to two digits, or with a factor if that is large.

    `widest` is the range in which the value was sought. With a larger error than that, the value is
    called poorly determined.
    """
    if not 0 < error < math.inf or math.isinf(value):
        return quantity(significant(value, 4), unit)
    rough = quantity(significant(value, 2), unit)
    if error > widest or (parameter.scale == "memory" and error > value):
        return f"{rough} (poorly determined)"
    # This parameter is positive, so a range of two errors that includes zero would mislead.
    if parameter.scale == "log" and 0 < value < 2 * error:
        log_factor = error / value
        if log_factor >= math.log(100):  # a larger factor says nothing of the value
            return f"{rough} (poorly determined)"
        factor = significant(math.exp(log_factor), 2)
        return f"{rough} (within a factor of {factor})"
    return quantity(_plus_or_minus(value, error), unit)


def slope(coefficient: xr.DataArray) -> str:
    """Return one slope with any error, or the median and the spread of the places' own slopes."""
    value, error = coefficient.to_numpy()
    unit = coefficient.attrs.get("units", "")
    low, middle, high = (significant(each, 3) for each in np.nanquantile(value, [0.1, 0.5, 0.9]))
    if value.ndim:
        return f"{quantity(middle, unit)} ({low} to {high} at 80% of the places)"
    return quantity(_plus_or_minus(value, error) if 0 < error < math.inf else middle, unit)


def _plus_or_minus(value: float, error: float) -> str:
    last_place = math.floor(math.log10(error)) - 1
    power = math.floor(math.log10(max(abs(value), error)))
    if _SMALLEST_PLAIN < power < _LARGEST_PLAIN:
        decimals = min(max(-last_place, 0), _MOST_DECIMALS)
        value = round(value, -last_place) + 0.0  # the sum turns -0.0 into 0.0
        error = round(error, -last_place)
        return f"{value:,.{decimals}f} +- {error:,.{decimals}f}"
    decimals = min(power - last_place, _MOST_DECIMALS)
    return f"({value / 10**power:.{decimals}f} +- {error / 10**power:.{decimals}f})e{power}"


def removed_cycles(periods: list[float]) -> str:
    """Return what was taken out of the series before their memory was judged."""
    text = "after removing a linear trend"
    if not periods:
        return text
    longest = significant(max(periods), 3)
    if len(periods) == 1:
        return f"{text} and a cycle of {longest} steps"
    return f"{text} and {len(periods)} cycles, the longest of {longest} steps"
