"""Unit names and conversion factors."""

import math
import re
from typing import Any, NamedTuple

from xmstou.model import udunits

GREGORIAN_YEAR = 365.2425  # days
_ROUNDING = 1e-13  # relative; far more than a unit's size loses in a few products of floats

# Pint has no calendars, and its month and year are Julian, so time has its own table.
_SECONDS = {"ns": 1e-9, "us": 1e-6, "ms": 1e-3, "s": 1.0, "min": 60.0, "h": 3600.0, "d": 86400.0}
# Each time unit's short name, and its other spellings.
_TIME_SPELLINGS = {
    "ns": ["nanosecond"],
    "us": ["microsecond", "µs"],
    "ms": ["millisecond", "msec"],
    "s": ["second", "sec"],
    "min": ["minute"],
    "h": ["hour", "hr"],
    "d": ["day"],
    "week": [],
    "month": ["mon"],
    "year": ["yr", "common_year"],
    "decade": [],
    "century": ["centuries"],
}
# Months and years with any prefix, as "kyr" and "Ma". A "julian_year" has a fixed length instead.
_CALENDAR_UNIT = re.compile(r"(?<!_)(?P<word>year|yr|month)s?\b|^[kMG]?a$")
# The words that UDUNITS allows between a unit and its origin.
_BEFORE_EPOCH = re.compile(r"\s(?:since|after|from|ref)\s|@", re.IGNORECASE)
# The usual spellings are listed here, which spares most programs the start-up time of pint.
_SPACE_NAMES = {
    **dict.fromkeys(["m", "meter", "meters", "metre", "metres", "gpm"], "m"),
    **dict.fromkeys(["km", "kilometer", "kilometers", "kilometre", "kilometres"], "km"),
    **dict.fromkeys(["hpa", "mb", "mbar", "millibar", "millibars", "hectopascal"], "hPa"),
    **dict.fromkeys(["pa", "pascal", "pascals"], "Pa"),
}


def _short_time_names() -> dict[str, str]:
    """Return the short name for each spelling of a time unit, singular and plural."""
    short_names = {}
    for unit, spellings in _TIME_SPELLINGS.items():
        for spelling in [unit, *spellings]:
            short_names[spelling] = unit
            if len(spelling) > 1:  # "ds" is a decisecond, not days
                short_names[spelling + "s"] = unit
    return short_names


_TIME_NAMES = _short_time_names()


def time_name(text: str) -> str | None:
    """Return the short name of a time unit, or None if `text` is not one."""
    name = text.strip()
    if name == "Ms":  # megaseconds, which lower case would turn into milliseconds
        return None
    return _TIME_NAMES.get(name.lower())


def as_time(text: str) -> tuple[float, str] | None:
    """Return any spelling of a time unit as a multiple of a named one: "3 hr" is (3, "h")."""
    if name := time_name(text):
        # A time axis in decades or centuries counts calendar years, as one in "kyr" does.
        return {"decade": (10.0, "year"), "century": (100.0, "year")}.get(name, (1.0, name))
    if not text.strip() or space_name(text) in _SPACE_NAMES.values():
        return None  # known without loading pint
    in_seconds = udunits.ratio(text, "s")
    if in_seconds is None:
        return None

    # Multiples of months and years keep the length that their calendar gives them.
    calendar_unit = _CALENDAR_UNIT.search(text.strip())
    if calendar_unit:
        name = "month" if calendar_unit["word"] == "month" else "year"
        multiple = udunits.ratio(text, name) or math.nan
    else:
        name = natural_time_unit(in_seconds)
        multiple = in_seconds / seconds(name)
    # Dropping the last digits undoes the rounding of the conversions, so a whole multiple is whole.
    return float(f"{multiple:.14g}"), name


def split_epoch(text: str) -> tuple[str, str]:
    """Split "days since 2000-01-01" into its unit and its epoch, which may be empty."""
    unit, *epoch = _BEFORE_EPOCH.split(text, maxsplit=1)
    return unit.strip(), "".join(epoch).strip()


def checked_time_unit(value: object) -> str | None:
    """Return the short name of a `time_unit` argument."""
    if value is None:
        return None
    if not isinstance(value, str):
        raise TypeError(f"time_unit must be a string such as 'h', not {value!r}.")
    name = time_name(value)
    if name is None:
        raise ValueError(f"time_unit must be one of {', '.join(_TIME_SPELLINGS)}; not {value!r}.")
    return name


def seconds(unit: str, year: float = GREGORIAN_YEAR) -> float:
    """Return the seconds in a time unit, in a calendar whose years last `year` days."""
    if unit in _SECONDS:
        return _SECONDS[unit]
    days = {
        "week": 7.0,
        "month": year / 12,
        "year": year,
        "decade": 10 * year,
        "century": 100 * year,
    }
    return days[unit] * _SECONDS["d"]


def natural_time_unit(step: float) -> str:
    """Return the largest unit, up to a day, that fits into `step` seconds."""
    longest = step * 1.001  # an hourly step that rounding has shortened still counts in hours
    fitting = [unit for unit, length in _SECONDS.items() if length <= longest]
    return max(fitting, key=seconds, default="ns")


def space_name(text: str) -> str:
    """Return the short name of a length or pressure; other text comes back as it is."""
    return _SPACE_NAMES.get(text.strip().lower(), text.strip())


def factor(source: str, target: str) -> float | None:
    """Return the number of `target` units in one `source`, or None if they do not convert."""
    if target_name := time_name(target):
        duration = as_time(source)
        if duration is None:
            return None
        multiple, source_name = duration
        return multiple * seconds(source_name) / seconds(target_name)

    source_name = space_name(source)
    target_name = space_name(target)
    return 1.0 if source_name == target_name else udunits.ratio(source_name, target_name)


class Conversion(NamedTuple):
    """A change of units: `factor * value + offset`. The default changes nothing."""

    factor: float = 1.0
    offset: float = 0.0

    def apply(self, values: Any) -> Any:
        """Return values in the other unit. Differences, such as errors, take the factor alone."""
        return self.factor * values + self.offset

    def undo(self, values: Any) -> Any:
        """Return values of the other unit in the first."""
        return (values - self.offset) / self.factor


def conversion(source: str, target: str) -> Conversion | None:
    """Return the conversion of values from `source` to `target`, or None if there is none.

    Both may have any UDUNITS spelling. Two spellings of one unit give exactly `Conversion()`.
    """
    if source == target:
        return Conversion()
    source_unit, source_zero = udunits.split_zero(source)
    target_unit, target_zero = udunits.split_zero(target)
    size = factor(source_unit, target_unit)
    if size is None:
        return None
    if math.isclose(size, 1, rel_tol=_ROUNDING):
        size = 1.0

    if source_zero is None or target_zero is None:
        # A difference of temperatures converts to kelvin, but not to a reading in °C or °F.
        return None if source_zero or target_zero else Conversion(factor=size)
    if math.isclose(size * source_zero, target_zero, rel_tol=_ROUNDING):
        return Conversion(factor=size)
    # Dropping the last digits undoes the rounding of the difference, so 0 °C is exactly 32 °F.
    offset = size * source_zero - target_zero
    return Conversion(factor=size, offset=float(f"{offset:.13g}"))


def of_quantity(values: Any) -> str | None:
    """Return the unit of a pint quantity, or None for anything else."""
    unit = getattr(values, "units", None)
    if not hasattr(unit, "dimensionality"):
        return None
    # Pint's format "D" spells a unit out, and "~C" gives its symbols.
    return time_name(f"{unit:D}") or f"{unit:~C}"


def squared(unit: str) -> str:
    """Return the unit of a variance, in the CF style."""
    if unit.strip() in ("", "1"):
        return "1"
    return f"{unit}^2" if unit.isalpha() else f"({unit})^2"


def product(first: str, second: str) -> str:
    """Return the unit of a covariance, in the CF style."""
    if first == second:
        return squared(first)
    factors = [unit for unit in (first, second) if unit != "1"]
    return " ".join(unit if unit.isalpha() else f"({unit})" for unit in factors)
