"""A time axis as plain numbers, in any calendar."""

import dataclasses
import functools

import numpy as np

from xmstou._types import Array, Floats, Ints
from xmstou.coordinates.axis import Axis, refuse_near_duplicates
from xmstou.coordinates.lattice import MOST_SLOTS_PER_VALUE, Lattice, near_duplicates
from xmstou.model import units

SINCE_1970 = "seconds since 1970-01-01"


_EXACT = 1e-9  # no more than rounding


@dataclasses.dataclass(frozen=True, eq=False)
class TimeAxis(Axis):
    """An axis whose `values` are the time since 1970 for dates, and otherwise since zero.

    Attributes
    ----------
    elapsed
        The time since the earliest value, which keeps steps that are too fine for `values`.
    labels
        The coordinate's own values.
    stamped
        Whether the labels are dates or time spans rather than numbers. The unit is then seconds.
    year
        The days in the calendar's mean year.
    calendar
        The calendar's name; None unless the labels stand for dates.
    record_size
        If these are some frames of a record, the number of all its frames.
    method
        CF's cell method in time, such as "mean" or "point"; empty if the labels give none.
    bounds
        The seconds from each stamp to the start and to the end of its period, if the labels state
        them. The module `periods` finds the periods of other stamps.
    delays
        The seconds from each stamp to the point of its period that a fit reads, if that differs.
    """

    elapsed: Floats
    labels: Array
    stamped: bool
    year: float
    calendar: str | None
    record_size: int = 0
    method: str = ""
    delays: Floats | None = None

    @property
    def holds_periods(self) -> bool:
        """Whether the labels declare that each value stands for a period, as a mean does."""
        return self.bounds is not None or self.method not in ("", "point")

    @property
    def extents(self) -> Floats:
        """The midpoints between the times. The module `periods` has the periods that they name."""
        return self.values[:, None] + self.lattice_in(self.unit).bounds

    def at(self, frames: Ints) -> "TimeAxis":
        """Return the axis of some frames. The limit on gaps stays that of the whole record."""
        elapsed = self.elapsed[frames]
        return dataclasses.replace(
            self,
            values=self.values[frames],
            elapsed=elapsed - elapsed.min(),
            labels=self.labels[frames],
            record_size=max(self.size, self.record_size),
            bounds=None if self.bounds is None else self.bounds[frames],
            delays=None if self.delays is None else self.delays[frames],
        )

    def since_outage(self, frames: Ints) -> Ints:
        """Return those of some frames that follow the last long outage among them."""
        spacings = np.diff(np.sort(self.elapsed))
        times = np.sort(self.elapsed[frames])
        is_outage = np.diff(times) > MOST_SLOTS_PER_VALUE * np.median(spacings)
        start = times[1:][is_outage].max(initial=times[0])
        return np.asarray(frames[self.elapsed[frames] >= start])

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
        # Dividing last keeps whole hours whole, which multiplying by `factor` would not.
        seconds = self.values * units.seconds(self.unit, self.year)
        return seconds / units.seconds(unit, self.year)

    @functools.cached_property
    def lattice(self) -> Lattice:
        """The axis in ascending order. Months and years count as regular steps."""
        if self.stamped:
            self._refuse_near_duplicate_stamps()
        else:
            refuse_near_duplicates(self.name, self.labels.astype(float))
        elapsed, unit = self._elapsed_in_natural_unit()
        # However many steps are missing, times that fit one step are regular.
        lattice = Lattice.through(elapsed, unit, single_steps=0.0)
        has_gaps = lattice.size > self.size
        return lattice if lattice.regular or has_gaps else self._with_outages_as_gaps(lattice)

    def lattice_in(self, unit: str | None) -> Lattice:
        """Return the lattice in `unit`. An axis without a unit is taken to be in it."""
        lattice = self.lattice
        if unit is None:
            return lattice
        factor = self.factor(lattice.unit or unit, unit)
        return dataclasses.replace(lattice, positions=lattice.positions * factor, unit=unit)

    def _elapsed_in_natural_unit(self) -> tuple[Floats, str | None]:
        """Return the elapsed times in the unit that suits their step, and that unit."""
        if self.unit is None or self.size == 1:
            return self.elapsed, self.unit
        if self.unit not in ("month", "year") and self.is_monthly(self.unit):
            months = np.rint(self.elapsed * self.factor(self.unit, "month"))
            if (months % 12).any():
                return months, "month"
            return months / 12, "year"
        if not self.stamped:
            return self.elapsed, self.unit
        shortest_step = np.diff(np.sort(self.elapsed)).min()
        unit = units.natural_time_unit(shortest_step)
        return self.elapsed / units.seconds(unit), unit

    def is_monthly(self, unit: str) -> bool:
        """Tell whether the times, given in `unit`, fall on the same part of different months."""
        months = np.sort(self.elapsed) * self.factor(unit, "month")
        spacings = np.diff(months)
        if spacings.min() < 0.9:  # February is 0.92 mean months long
            return False
        drift = _farthest_from_whole(months)
        if drift > 0.15:  # unequal months move a fixed day by about 0.1 mean months
            return False
        has_even_steps = _farthest_from_whole(spacings / spacings.min()) < _EXACT
        if drift < _EXACT or not has_even_steps:
            return True

        # Even steps, of 30 or 365 days say, are months only if the calendar's dates agree.
        if self.calendar is None:
            return False
        import cftime

        dates = cftime.num2date(self.values * self.factor(unit, "s"), SINCE_1970, self.calendar)
        days_from_start = {date.day for date in dates}
        days_to_end = {date.daysinmonth - date.day for date in dates}
        are_middles = all(2 * (date.day - 1 + date.hour / 24) == date.daysinmonth for date in dates)
        return len(days_from_start) == 1 or len(days_to_end) == 1 or are_middles

    def _with_outages_as_gaps(self, uneven: Lattice) -> Lattice:
        """Turn the outages among irregular times into gaps, so that no pair spans one."""
        spacings = np.diff(uneven.positions)
        # For random (Poisson) times, ten times the 90th percentile is 23 mean spacings, which one
        # spacing in 1e10 exceeds.
        is_outage = spacings > 10 * np.quantile(spacings, 0.9, method="lower")
        if not is_outage.any():
            return uneven
        usual_step = spacings[~is_outage].mean()
        multiples = np.where(is_outage, np.rint(spacings / usual_step), 1.0)
        if multiples.sum() > MOST_SLOTS_PER_VALUE * max(self.size, self.record_size):
            ascending = self.labels[uneven.index]
            longest = spacings.argmax()
            raise ValueError(
                f"{self.name!r} jumps from {ascending[longest]} to {ascending[longest + 1]}, and "
                f"the limit is {MOST_SLOTS_PER_VALUE} missing steps for each one that is there. "
                "Drop a stray stamp with drop_sel, or select the periods one at a time."
            )
        in_array_order = uneven.positions[uneven.slots_of_values]
        return Lattice.with_gaps(in_array_order, uneven.unit, multiples, regular=False)

    def _refuse_near_duplicate_stamps(self) -> None:
        """Refuse stamps that differ only by rounding, since one time would count as two."""
        order = np.argsort(self.elapsed)
        seconds = self.elapsed[order]
        spacings = np.diff(seconds)
        # Stamps a second or more apart were meant so, as in a burst of samples.
        is_near = near_duplicates(seconds) & (spacings < 1)
        if not is_near.any():
            return
        ascending = self.labels[order]
        first = is_near.argmax()
        usual_step = float(np.median(spacings[~is_near]))
        resolution = units.natural_time_unit(min(usual_step, 1.0))
        rounded = f"data[{self.name!r}].dt.round({resolution!r})"
        raise ValueError(
            f"{self.name!r} has stamps that differ only by rounding, as {ascending[first]} and "
            f"{ascending[first + 1]} do, so one time would count as two. Join the files with "
            f"join='override', or merge them: data.assign_coords({{{self.name!r}: {rounded}}})"
            f".groupby({self.name!r}).mean(keep_attrs=True)"
        )


def _farthest_from_whole(values: Floats) -> float:
    """Return the largest distance of a value from a whole number."""
    return float(np.abs(values - np.rint(values)).max())
