"""The one place that turns time into numbers."""

import dataclasses
import functools
import warnings
from collections.abc import Hashable

import numpy as np
import pandas as pd
import xarray as xr

from xmstou._types import Array, Floats, Ints
from xmstou.coordinates.axis import Axis, numbers, refuse_duplicates, refuse_rounding_twins
from xmstou.coordinates.cf import rules
from xmstou.coordinates.lattice import MOST_SLOTS_PER_VALUE, Lattice, rounding_twins
from xmstou.model import units

_YEAR_DAYS = {"360_day": 360.0, "noleap": 365.0, "all_leap": 366.0, "julian": 365.25}
_CALENDAR_SPELLINGS = {
    "360": "360_day",
    "365": "noleap",
    "365_day": "noleap",
    "366_day": "all_leap",
}
_EPOCH = "seconds since 1970-01-01"
# An outage, over the spacing that nine in ten stay below. Among random times that is 23 mean
# spacings, which one in 1e10 exceeds.
_OUTAGE = 10.0


@dataclasses.dataclass(frozen=True, eq=False)
class TimeAxis(Axis):
    """Time since 1970 for dates, else since zero.

    `elapsed` counts from the earliest value, and so keeps steps too fine for `values`. `labels`
    are the coordinate's own values, and `calendar` is None unless they name dates.
    """

    elapsed: Floats
    labels: Array
    stamped: bool
    year: float
    calendar: str | None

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
        self._refuse_twins()
        elapsed, unit = self.elapsed, self.unit
        if unit is not None and self.size > 1:
            if unit not in ("month", "year") and self._is_monthly(unit):
                elapsed, unit = np.rint(elapsed * self.factor(unit, "month")), "month"
                if not (elapsed % 12).any():
                    elapsed, unit = elapsed / 12, "year"
            elif self.stamped:
                unit = units.natural_time_unit(np.diff(np.sort(elapsed)).min())
                elapsed = elapsed / units.seconds(unit)
        lattice = Lattice.through(elapsed, unit, single_steps=0.0)
        return lattice if lattice.regular or lattice.size > self.size else self._split(lattice)

    def _split(self, uneven: Lattice) -> Lattice:
        """Turn the outages among irregular times into gaps, so that no pair spans one."""
        spacings = np.diff(uneven.positions)
        outage = spacings > _OUTAGE * np.quantile(spacings, 0.9, method="lower")
        if not outage.any():
            return uneven
        multiples = np.where(outage, np.rint(spacings / spacings[~outage].mean()), 1.0)
        if multiples.sum() > MOST_SLOTS_PER_VALUE * self.size:
            before, after = self.labels[uneven.index[spacings.argmax() :][:2]]
            raise ValueError(
                f"{self.name!r} jumps from {before} to {after}, and the limit is "
                f"{MOST_SLOTS_PER_VALUE} missing steps for each one that is there. Drop a stray "
                "stamp with drop_sel, or select the periods one at a time."
            )
        elapsed = uneven.positions[np.argsort(uneven.index)]
        return Lattice.with_gaps(elapsed, uneven.unit, multiples, regular=False)

    def _refuse_twins(self) -> None:
        if not self.stamped:
            refuse_rounding_twins(self.name, self.labels.astype(float))
            return
        order = np.argsort(self.elapsed)
        seconds = self.elapsed[order]
        # Stamps a second or more apart were meant so, as in a burst of samples.
        twins = rounding_twins(seconds) & (np.diff(seconds) < 1)
        if twins.any():
            first, second = self.labels[order[twins.argmax() :][:2]]
            step = units.natural_time_unit(min(float(np.median(np.diff(seconds)[~twins])), 1.0))
            raise ValueError(
                f"{self.name!r} has stamps that differ only by rounding, as {first} and {second} "
                "do, so one time would count as two. Join the files with join='override', or "
                f"merge them: data.assign_coords({{{self.name!r}: data[{self.name!r}].dt.round("
                f"{step!r})}}).groupby({self.name!r}).mean(keep_attrs=True)"
            )

    def _is_monthly(self, unit: str) -> bool:
        """Tell whether the times fall on the same part of different months."""
        months = np.sort(self.elapsed) * self.factor(unit, "month")
        spacings = np.diff(months)
        if spacings.min() < 0.9 or np.abs(months - np.rint(months)).max() > 0.15:
            return False
        multiples = spacings / spacings.min()
        even = np.abs(multiples - np.rint(multiples)).max() < 1e-9
        if not even or np.abs(months - np.rint(months)).max() < 1e-9:
            return True
        # Even steps, of 30 or 365 days say, are months only if the calendar's dates agree.
        if self.calendar is None:
            return False
        import cftime

        dates = cftime.num2date(self.values * self.factor(unit, "s"), _EPOCH, self.calendar)
        days = {date.day for date in dates}, {date.daysinmonth - date.day for date in dates}
        return min(map(len, days)) == 1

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
        dated = rules.holds_dates(variable)
    else:
        calendar = rules.text(variable, "calendar").lower() or "standard"
        calendar = _CALENDAR_SPELLINGS.get(calendar, calendar)
        word, epoch = units.split_epoch(rules.unit_of(variable))
        multiple, unit = _time_unit(name, word, calendar)
        values = numbers(name, variable).ravel() * multiple
        elapsed = values - values.min()
        start = _since_1970(epoch, calendar) if unit and epoch else None
        dated = start is not None
        values = values + (start or 0.0) / units.seconds(unit or "s", _year_of(calendar))
    refuse_duplicates(name, elapsed, labels)
    year, of_dates = _year_of(calendar), calendar if dated else None
    return TimeAxis("time", name, dim, values, unit, elapsed, labels, stamped, year, of_dates)


def _year_of(calendar: str) -> float:
    return _YEAR_DAYS.get(calendar, units.GREGORIAN_YEAR)


def _time_unit(name: Hashable, word: str, calendar: str) -> tuple[float, str | None]:
    """The unit of a numeric time axis, as a multiple of a named unit."""
    if word in ("", "1"):
        return 1.0, None
    if word.lower().startswith("common_year"):
        return 365 / _year_of(calendar), "year"
    if (found := units.as_time(word)) is None:
        raise ValueError(
            f"The time axis {name!r} has units {word!r}, which is no unit of time. Set them to "
            "something like 'days', or remove them."
        )
    return found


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


def _since_1970(epoch: str, calendar: str) -> float | None:
    """The seconds to the instant that xarray decodes an epoch to; None if it names none."""
    attrs = {"units": f"seconds since {epoch}", "calendar": calendar}
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of ambiguous years, and of falling back on cftime
            start = xr.decode_cf(xr.Dataset({"start": ("one", [0], attrs)}))["start"].values
        whole, fraction, _ = _seconds("epoch", start)
    except (ValueError, TypeError, OverflowError):  # as for "since launch"; lags do not need it
        return None
    return float(whole[0] + fraction[0])
