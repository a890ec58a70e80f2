"""Unit names and conversion factors."""

import functools
import re
from typing import Any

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
    return _TIME_NAMES.get(text.strip().lower())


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
    if time_name(source) and time_name(target):
        return seconds(str(time_name(source))) / seconds(str(time_name(target)))
    source, target = space_name(source), space_name(target)
    if source == target:
        return 1.0
    # Pint evaluates arithmetic, and this text may come from a file.
    if not all(re.fullmatch(r"[^\W\d]{1,40}", name) for name in (source, target)):
        return None
    import pint

    try:
        return float(_registry().Quantity(1.0, source).m_as(target))
    except (pint.PintError, ValueError):
        return None


def squared(unit: str) -> str:
    """Return the unit of a variance, in the CF style."""
    if unit.strip() in ("", "1"):
        return "1"
    return f"{unit}^2" if unit.isalpha() else f"({unit})^2"


@functools.cache
def _registry() -> Any:
    import pint

    return pint.UnitRegistry()
