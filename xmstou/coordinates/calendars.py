"""The arithmetic of CF's calendars (section 4.4), on days and months counted from January 1970."""

import numpy as np

from xmstou._types import Floats, Ints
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
# In that month the 15th follows the 4th.
_FIRST_GREGORIAN_DAY = int(np.datetime64("1582-10-15").astype(np.int64))
_SKIPPED_DAYS = 10


def agree(first: str, second: str, seconds: Floats) -> bool:
    """Tell whether two calendars give the same dates to some `seconds` since 1970."""
    if first == second or (_is_mixed(first) and _is_mixed(second)):
        return True
    are_gregorian = not {first, second} & _MONTH_LENGTHS.keys()
    return are_gregorian and not (seconds < _FIRST_GREGORIAN_DAY * DAY).any()


def _is_mixed(calendar: str) -> bool:
    """Tell whether a calendar is the standard one, which is Julian at first and then Gregorian."""
    return calendar != PROLEPTIC and calendar not in _MONTH_LENGTHS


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

    A date that the target calendar lacks, such as 30 February, becomes the last day before it.
    """
    months = months_of(days, source)
    in_month = days - first_days(months, source)
    is_reform = months == _LAST_JULIAN_MONTH
    if _is_mixed(source):
        in_month += _SKIPPED_DAYS * (is_reform & (days >= _FIRST_GREGORIAN_DAY))
    moved = first_days(months, target) + in_month
    if _is_mixed(target):
        is_later = is_reform & (moved >= _FIRST_GREGORIAN_DAY)
        moved = np.where(
            is_later, np.maximum(moved - _SKIPPED_DAYS, _FIRST_GREGORIAN_DAY - 1), moved
        )
    return np.minimum(moved, first_days(months + 1, target) - 1)
