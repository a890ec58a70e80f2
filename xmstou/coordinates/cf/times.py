"""Reads a time coordinate: dates in any calendar, time spans, or numbers (CF, section 4.4)."""

import contextlib
import re
from collections.abc import Hashable

import numpy as np
import pandas as pd
import xarray as xr

from xmstou._types import Array, Floats, Ints
from xmstou.coordinates.axis import refuse_duplicates
from xmstou.coordinates.calendars import PROLEPTIC, days_in_year
from xmstou.coordinates.cf import rules
from xmstou.coordinates.cf.axes import dim_of, numbers
from xmstou.coordinates.time import SINCE_1970, TimeAxis
from xmstou.model import units

# Other names for calendars. CF defines those with "_day", and some files use the bare numbers.
_CALENDAR_SPELLINGS = {
    "360": "360_day",
    "365": "noleap",
    "365_day": "noleap",
    "366_day": "all_leap",
}


def read_time(name: Hashable, variable: xr.Variable) -> TimeAxis:
    """Return the time axis of dates, time spans or numbers."""
    if rules.holds_times(variable):
        axis = _read_stamps(name, variable)
    else:
        axis = _read_numbers(name, variable)
    refuse_duplicates(name, axis.elapsed, axis.labels)
    return axis


def _read_stamps(name: Hashable, variable: xr.Variable) -> TimeAxis:
    """Return the axis of decoded dates or time spans, in seconds."""
    stamps = rules.flat_values(variable)
    calendar = getattr(stamps[0], "calendar", None) or PROLEPTIC
    whole, fraction = _in_seconds(name, stamps)
    earliest = np.lexsort([fraction, whole])[0]
    return TimeAxis(
        role="time",
        name=name,
        dim=dim_of(variable),
        values=whole + fraction,
        unit="s",
        elapsed=(whole - whole[earliest]) + (fraction - fraction[earliest]),
        labels=stamps,
        stamped=True,
        year=days_in_year(calendar),
        calendar=calendar if rules.holds_dates(variable) else None,
    )


def _read_numbers(name: Hashable, variable: xr.Variable) -> TimeAxis:
    """Return the axis of numbers, which may have a unit, and may count from an epoch."""
    spelling = rules.text(variable, "calendar").lower() or "standard"
    calendar = _CALENDAR_SPELLINGS.get(spelling, spelling)
    year = days_in_year(calendar)
    step, epoch = units.split_epoch(rules.unit_of(variable))
    multiple, unit = _named_unit(name, step, year)

    values = numbers(name, variable).ravel() * multiple
    start = _seconds_to_epoch(epoch, calendar) if unit and epoch else None
    offset = start / units.seconds(unit, year) if unit and start else 0.0
    return TimeAxis(
        role="time",
        name=name,
        dim=dim_of(variable),
        values=values + offset,
        unit=unit,
        elapsed=values - values.min(),
        labels=rules.flat_values(variable),
        stamped=False,
        year=year,
        calendar=None if start is None else calendar,
    )


def _named_unit(name: Hashable, step: str, year: float) -> tuple[float, str | None]:
    """Return the unit of a numeric axis as a multiple of a named one: "3 hours" is (3, "h")."""
    if step in ("", "1"):
        return 1.0, None
    if step.lower().startswith("common_year"):  # 365 days in UDUNITS, whatever the calendar
        return 365 / year, "year"
    multiple_and_unit = units.as_time(step)
    if multiple_and_unit is None:
        raise ValueError(
            f"The time axis {name!r} has units {step!r}, which is no unit of time. Set them to "
            "something like 'days', or remove them."
        )
    return multiple_and_unit


def _in_seconds(name: Hashable, stamps: Array) -> tuple[Ints, Floats]:
    """Return the whole seconds since 1970, or since zero, and the fractions of a second.

    A single float would lose the nanoseconds. The stamps are the dates or the time spans of NumPy,
    pandas, Python or cftime.
    """
    if calendar := getattr(stamps[0], "calendar", None):
        import cftime

        epoch = cftime.num2date(0, SINCE_1970, calendar, has_year_zero=stamps[0].has_year_zero)
        stamps = stamps - epoch
    if getattr(stamps[0], "tzinfo", None):
        stamps = pd.to_datetime(stamps, utc=True).tz_localize(None).to_numpy()
    if stamps.dtype == object:
        are_spans = hasattr(stamps[0], "total_seconds")
        stamps = stamps.astype("timedelta64[us]" if are_spans else "datetime64[us]")
    if np.isnat(stamps).any():
        raise ValueError(f"{name!r} has missing stamps (NaT). Drop those steps.")

    whole = stamps.astype("timedelta64[s]" if stamps.dtype.kind == "m" else "datetime64[s]")
    fraction = (stamps - whole) / np.timedelta64(1, "s")
    return whole.astype(np.int64), fraction


def _seconds_to_epoch(epoch: str, calendar: str) -> float | None:
    """Return the seconds from 1970 to the instant that xarray decodes an epoch to, if any."""
    # Left to itself, xarray pads a short year and falls back on cftime too, but warns of both.
    if not re.search(r"\d{4}", epoch):
        epoch = re.sub(r"^\d+", lambda year: year[0].zfill(4), epoch)
    zero = xr.Variable("one", [0], {"units": f"seconds since {epoch}", "calendar": calendar})
    for use_cftime in (False, True):
        with contextlib.suppress(ValueError, TypeError, OverflowError):
            start = xr.coders.CFDatetimeCoder(use_cftime).decode(zero).values
            whole, fraction = _in_seconds("epoch", start)
            return float(whole[0] + fraction[0])
    return None  # as for "since launch"; lags do not need it
