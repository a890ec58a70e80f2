"""Unit names and conversion factors."""

import math
import re
from typing import Any

from xmstou.model import udunits

GREGORIAN_YEAR = 365.2425  # days

# Pint has no calendars, and its month and year are Julian, so time has its own table.
_SECONDS = {"ns": 1e-9, "us": 1e-6, "ms": 1e-3, "s": 1.0, "min": 60.0, "h": 3600.0, "d": 86400.0}
_TIME_SPELLINGS = {
    "ns": "nanosecond",
    "us": "microsecond µs",
    "ms": "millisecond msec",
    "s": "second sec",
    "min": "minute",
    "h": "hour hr",
    "d": "day",
    "week": "",
    "month": "mon",
    "year": "yr common_year",
}
_TIME_NAMES = {
    name: unit
    for unit, spellings in _TIME_SPELLINGS.items()
    for word in [unit, *spellings.split()]
    for name in ([word, word + "s"] if len(word) > 1 else [word])
}
# The usual spellings are settled here, which spares most programs the start-up time of pint.
_SPACE_NAMES = {
    **dict.fromkeys(["m", "meter", "meters", "metre", "metres", "gpm"], "m"),
    **dict.fromkeys(["km", "kilometer", "kilometers", "kilometre", "kilometres"], "km"),
    **dict.fromkeys(["hpa", "mb", "mbar", "millibar", "millibars", "hectopascal"], "hPa"),
    **dict.fromkeys(["pa", "pascal", "pascals"], "Pa"),
}


def time_name(text: str) -> str | None:
    """Return the short name of a time unit, or None if `text` is not one."""
    name = text.strip()
    return None if name == "Ms" else _TIME_NAMES.get(name.lower())  # megaseconds are not ms


def as_time(text: str) -> tuple[float, str] | None:
    """Return any spelling of a time unit as a multiple of a named one: "3 hr" is (3, "h")."""
    if name := time_name(text):
        return 1.0, name
    if not text.strip() or space_name(text) in _SPACE_NAMES.values():
        return None
    if (length := udunits.ratio(text, "s")) is None:
        return None
    # Multiples of months and years, as "kyr" is, keep the length that their calendar gives them.
    of_calendar = re.search(r"(?<!_)(year|yr|month)s?\b|^[kMG]?a$", text.strip())
    if of_calendar:
        name = "month" if of_calendar[1] == "month" else "year"
        length = udunits.ratio(text, name) or math.nan
    else:
        name = natural_time_unit(length)
        length /= seconds(name)
    return float(f"{length:.14g}"), name


def split_epoch(text: str) -> tuple[str, str]:
    """Split "days since 2000-01-01" into its unit and its epoch, which may be empty."""
    unit, *epoch = re.split(r"(?i)\s(?:since|after|from|ref)\s|@", text, maxsplit=1)
    return unit.strip(), "".join(epoch).strip()


def checked_time_unit(value: object) -> str | None:
    """Return the short name of a `time_unit` argument."""
    if value is None:
        return None
    if not isinstance(value, str):
        raise TypeError(f"time_unit must be a string such as 'h', not {value!r}.")
    if time_name(value) is None:
        raise ValueError(f"time_unit must be one of {', '.join(_TIME_SPELLINGS)}; not {value!r}.")
    return time_name(value)


def seconds(unit: str, year: float = GREGORIAN_YEAR) -> float:
    """Return the length of a time unit, in a calendar whose years last `year` days."""
    days = {"week": 7.0, "month": year / 12, "year": year}
    return _SECONDS[unit] if unit in _SECONDS else days[unit] * _SECONDS["d"]


def natural_time_unit(step: float) -> str:
    """Return the largest unit, up to a day, that fits into `step` seconds."""
    return max((u for u in _SECONDS if _SECONDS[u] <= step * 1.001), key=seconds, default="ns")


def space_name(text: str) -> str:
    """Return the short name of a length or pressure; other text comes back as it is."""
    return _SPACE_NAMES.get(text.strip().lower(), text.strip())


def factor(source: str, target: str) -> float | None:
    """Return the number of `target` units in one `source`, or None if they do not convert."""
    if name := time_name(target):
        given = as_time(source)
        return None if given is None else given[0] * seconds(given[1]) / seconds(name)
    source, target = space_name(source), space_name(target)
    return 1.0 if source == target else udunits.ratio(source, target)


def of_quantity(values: Any) -> str | None:
    """Return the unit of a pint quantity, or None for anything else."""
    unit = getattr(values, "units", None)
    if not hasattr(unit, "dimensionality"):
        return None
    return time_name(f"{unit:D}") or f"{unit:~C}"


def squared(unit: str) -> str:
    """Return the unit of a variance, in the CF style."""
    if unit.strip() in ("", "1"):
        return "1"
    return f"{unit}^2" if unit.isalpha() else f"({unit})^2"
