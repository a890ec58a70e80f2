"""The one place that turns time into numbers."""

import dataclasses
import functools
import re
from collections.abc import Hashable

import numpy as np
import pandas as pd
import xarray as xr

from xmstou._types import Array, Floats, Ints
from xmstou.axes import rules
from xmstou.axes.axis import Axis, Lattice, numbers, refuse_duplicates
from xmstou.model import units

_YEAR_DAYS = {"360_day": 360.0, "noleap": 365.0, "all_leap": 366.0, "julian": 365.25}
_CALENDAR_SPELLINGS = {
    "360": "360_day",
    "365": "noleap",
    "365_day": "noleap",
    "366_day": "all_leap",
}
_EPOCH = "seconds since 1970-01-01"


@dataclasses.dataclass(frozen=True, eq=False)
class TimeAxis(Axis):
    """Time since 1970 for dates, else since zero.

    `elapsed` counts from the earliest value, and so keeps steps too fine for `values`.
    """

    elapsed: Floats
    stamped: bool = False
    year: float = units.GREGORIAN_YEAR

    def factor(self, source: str, target: str) -> float:
        """Return the number of `target` units in one `source`, in this axis's calendar."""
        return units.seconds(source, self.year) / units.seconds(target, self.year)

    def in_unit(self, unit: str | None) -> Floats:
        """Return the values in `unit`; as they stand if either unit is unknown."""
        if unit is None and self.stamped:
            raise ValueError(
                f"{self.name!r} holds dates or time spans, so the model must say what its rates "
                "are measured in: give it a time_unit, such as time_unit='h'."
            )
        if unit is None or self.unit is None or unit == self.unit:
            return self.values
        return self.values * units.seconds(self.unit, self.year) / units.seconds(unit, self.year)

    @functools.cached_property
    def lattice(self) -> Lattice:
        """The axis in ascending order. Months and years count as regular steps."""
        elapsed, unit = self.elapsed, self.unit
        if unit is not None and self.size > 1:
            months = elapsed * self.factor(unit, "month")
            if unit not in ("month", "year") and _is_monthly(np.sort(months)):
                elapsed, unit = np.rint(months), "month"
                if not (elapsed % 12).any():
                    elapsed, unit = elapsed / 12, "year"
            elif self.stamped:
                unit = units.natural_time_unit(np.diff(np.sort(elapsed)).min())
                elapsed = elapsed / units.seconds(unit)
        return Lattice.through(elapsed, unit, single_steps=0.0)

    def lattice_in(self, unit: str | None) -> Lattice:
        """Return the lattice in `unit`. An axis without a unit is taken to be in it."""
        lattice = self.lattice
        if unit is None:
            return lattice
        factor = self.factor(lattice.unit or unit, unit)
        return dataclasses.replace(lattice, positions=lattice.positions * factor, unit=unit)


def read_time(name: Hashable, variable: xr.Variable) -> TimeAxis:
    """Return the time axis of dates, time spans or numbers."""
    dim = variable.dims[0] if variable.dims else None
    labels = rules.labels(variable)
    if stamped := rules.holds_times(variable):
        whole, fraction, calendar = _seconds(name, labels)
        first = np.lexsort([fraction, whole])[0]
        values, elapsed = whole + fraction, whole - whole[first] + (fraction - fraction[first])
        unit: str | None = "s"
    else:
        values = numbers(name, variable).ravel()
        elapsed = values - values.min()
        calendar = rules.text(variable, "calendar").lower() or "standard"
        calendar = _CALENDAR_SPELLINGS.get(calendar, calendar)
        word, _, epoch = rules.unit_of(variable).partition(" since ")
        if (unit := units.time_name(word)) is None and word not in "1":
            raise ValueError(
                f"The time axis {name!r} has units {rules.unit_of(variable)!r}, which is no unit "
                "of time. Set them to something like 'days', or remove them."
            )
        if unit is not None:
            values = values + _since_1970(epoch, calendar, unit)
    refuse_duplicates(name, elapsed, labels)
    year = _YEAR_DAYS.get(calendar, units.GREGORIAN_YEAR)
    return TimeAxis("time", name, dim, values, unit, elapsed, stamped, year)


def _seconds(name: Hashable, stamps: Array) -> tuple[Ints, Floats, str]:
    """Whole seconds, their fractions, and the calendar."""
    calendar = getattr(stamps[0], "calendar", None)
    if calendar:
        import cftime

        epoch = cftime.num2date(0, _EPOCH, calendar, has_year_zero=stamps[0].has_year_zero)
        stamps = stamps - epoch
    if getattr(stamps[0], "tzinfo", None):
        stamps = pd.to_datetime(stamps, utc=True).tz_localize(None).to_numpy()
    if stamps.dtype == object:
        stamps = stamps.astype("m8[us]" if hasattr(stamps[0], "total_seconds") else "M8[us]")
    if np.isnat(stamps).any():
        raise ValueError(f"{name!r} has missing stamps (NaT). Drop those steps.")
    whole = stamps.astype(f"{stamps.dtype.kind}8[s]")
    return whole.astype(np.int64), (stamps - whole) / np.timedelta64(1, "s"), calendar or "standard"


def _since_1970(epoch: str, calendar: str, unit: str) -> float:
    """The epoch of undecoded times in `unit`, so that they name the same instants as decoded."""
    if not re.match(r"\s*\d{1,4}-\d", epoch):
        return 0.0
    import cftime

    try:
        start = cftime.num2date(0, f"seconds since {epoch}", calendar)
    except ValueError:  # the lags do not depend on it
        return 0.0
    year = _YEAR_DAYS.get(calendar, units.GREGORIAN_YEAR)
    return float(cftime.date2num(start, _EPOCH, calendar)) / units.seconds(unit, year)


def _is_monthly(months: Floats) -> bool:
    """Tell whether ascending times, in mean months, fall on the same part of different months."""
    spacings = np.diff(months)
    if spacings.min() < 0.9 or np.abs(months - np.rint(months)).max() > 0.15:
        return False
    # Steps of exactly 30 days are months only where the calendar says so.
    fixed = len(spacings) > 2 and np.ptp(spacings) < 1e-9 and spacings[0] < 1.5
    return not fixed or abs(spacings[0] - 1) < 1e-9
