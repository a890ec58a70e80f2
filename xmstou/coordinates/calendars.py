"""The arithmetic of CF's calendars (section 4.4), on days and months counted from January 1970."""

import numpy as np

from xmstou._types import Ints
from xmstou.model import units

DAY = 86_400  # seconds
PROLEPTIC = "proleptic_gregorian"  # the calendar of NumPy, pandas and Python

# The days in each month.
_COMMON_YEAR = [31, 28, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31]
_LEAP_YEAR = [31, 29, *_COMMON_YEAR[2:]]  # February has the leap day
# The lengths of the months from January 1970, until they repeat.
_MONTH_LENGTHS = {
    "360_day": [30],
    "noleap": _COMMON_YEAR,
    "all_leap": _LEAP_YEAR,
    "julian": _COMMON_YEAR + _COMMON_YEAR + _LEAP_YEAR + _COMMON_YEAR,
}
# The standard calendar is Julian up to October 1582.
_LAST_JULIAN_MONTH = (1582 - 1970) * 12 + 9


def agree(first: str, second: str) -> bool:
    """Tell whether two calendars give a date the same day number, as all Gregorian ones do."""
    return first == second or not {first, second} & _MONTH_LENGTHS.keys()


def first_days(months: Ints, calendar: str) -> Ints:
    """Return the day on which each month begins."""
    if calendar in _MONTH_LENGTHS:
        lengths = _MONTH_LENGTHS[calendar]
        cycles, within_cycle = np.divmod(months, len(lengths))
        return np.asarray(cycles * sum(lengths) + np.cumsum([0, *lengths])[within_cycle])
    gregorian = months.astype("datetime64[M]").astype("datetime64[D]").astype(np.int64)
    if calendar == PROLEPTIC:
        return gregorian
    julian = first_days(months, "julian") + 13  # the days that it was behind in 1970
    return np.where(months <= _LAST_JULIAN_MONTH, julian, gregorian)


def months_of(days: Ints, calendar: str) -> Ints:
    """Return the month in which each day lies."""
    mean_month = days_in_year(calendar) / 12
    months: Ints = np.floor(days / mean_month).astype(np.int64)  # at most one off
    months -= days < first_days(months, calendar)
    months += days >= first_days(months + 1, calendar)
    return months


def days_in_year(calendar: str) -> float:
    """Return the length of a calendar's mean year."""
    lengths = _MONTH_LENGTHS.get(calendar)
    return units.GREGORIAN_YEAR if lengths is None else 12 * sum(lengths) / len(lengths)


def same_dates(days: Ints, source: str, target: str) -> Ints:
    """Return the days that have the same year, month and day in the `target` calendar.

    A date that the target calendar lacks, such as 30 February, becomes the last day of its month.
    """
    months = months_of(days, source)
    moved = first_days(months, target) + days - first_days(months, source)
    return np.minimum(moved, first_days(months + 1, target) - 1)
