"""The period that each time stamp names.

CF bounds state it (section 7.1). Without them, stamps that follow each other by a day, a month, a
quarter or a year name the calendar's own periods, wherever in those they lie. Other stamps name
instants, and so do all under the cell method "point" (section 7.3).

Periods lie on (time, start or end), in seconds since 1970. A kind of period is given by its number
of months, which is zero for a day.
"""

import dataclasses

import numpy as np

from xmstou._types import Floats, Ints
from xmstou.coordinates.calendars import DAY, days_in_year, first_days, months_of
from xmstou.coordinates.cf.rules import YEAR_NAMES
from xmstou.coordinates.time import TimeAxis

# Stamps and edges that differ by less than this share of a period count as alike. The middles of
# months differ by half as much, according to whether they are the 15th or the exact middle.
ALIKE = 0.1
_HOUR = 3600  # seconds, by which a change of the clocks alters a day


def of(time: TimeAxis, months: int | None = None) -> Floats | None:
    """Return the periods of an axis; None if its stamps name instants.

    With `months`, stamps without bounds name periods of that kind, whatever their own step.
    """
    if time.bounds is not None:
        return time.in_unit("s")[:, None] + time.bounds
    months = kind_of(time) if months is None else months
    return None if months is None or time.calendar is None else _in_calendar(time, months)


def of_kind(time: TimeAxis, months: int) -> Floats | None:
    """Return the periods of an axis if they can be of this kind, which is longer than a day.

    A lone stamp can name a month, and so can every January, though their step is a year.
    """
    step = months if time.size == 1 else months_between(time)
    if time.method == "point" or not step or step % months:
        return None
    named = of(time, months)
    if named is None or round(np.median(np.diff(named)) * time.factor("s", "month")) != months:
        return None
    return named


def phase(time: TimeAxis, named: Floats) -> float:
    """Return the share of their periods that has usually passed at the stamps."""
    return float(np.median((time.in_unit("s") - named[:, 0]) / np.ptp(named, axis=1)))


def delays_to(wanted_phase: float, time: TimeAxis, named: Floats) -> Floats:
    """Return the seconds from each stamp to a phase of its period; zero if they are alike."""
    if abs(phase(time, named) - wanted_phase) <= ALIKE:
        return np.zeros(time.size)
    return np.asarray(named[:, 0] + wanted_phase * np.ptp(named, axis=1) - time.in_unit("s"))


def kind_of(time: TimeAxis) -> int | None:
    """Return the months in each of the calendar's periods that the stamps name, if they do."""
    if time.calendar is None or time.size == 1 or time.method == "point":
        return None
    if abs(step_of(time) - DAY) <= _HOUR:
        return 0 if len(np.unique(_days(time))) == time.size else None
    months = months_between(time)
    if months != 12:
        return months if months in (1, 3) else None
    # Calendar years are stamped at their start, their middle or their end. Any other date may begin
    # or end a water year, or stand for a season, as 1 December does for the following winter.
    days = _days(time)
    month = months_of(days, time.calendar)
    is_in_december = (month % 12 == 11) & (days > first_days(month, time.calendar))
    return 12 if (np.isin(month % 12, (0, 5, 6)) | is_in_december).all() else None


def months_between(time: TimeAxis) -> int:
    """Return the whole months in a step, or zero if steps are not whole months."""
    if time.unit is None or time.size == 1 or not time.is_monthly(time.unit):
        return 0
    return int(np.gcd.reduce(np.rint(time.elapsed * time.factor(time.unit, "month")).astype(int)))


def step_of(time: TimeAxis) -> float:
    """Return the median step of an axis with several times, in seconds if it has a unit."""
    step = float(np.median(np.diff(np.sort(time.elapsed))))
    return step if time.unit is None else step * time.factor(time.unit, "s")


def dated(time: TimeAxis, calendar: str | None) -> TimeAxis:
    """Return a dimension of year numbers as dates in mid-year. Any other axis stays as it is."""
    are_years = str(time.name).lower() in YEAR_NAMES and time.unit == "year"
    if not are_years or time.calendar or not calendar or (time.values % 1).any():
        return time
    julys = (time.values.astype(np.int64) - 1970) * 12 + 6
    seconds = first_days(julys, calendar).astype(float) * DAY
    return dataclasses.replace(
        time,
        values=seconds,
        unit="s",
        elapsed=seconds - seconds.min(),
        year=days_in_year(calendar),
        calendar=calendar,
    )


def continued(time: TimeAxis, later: TimeAxis) -> TimeAxis:
    """Return the `later` stamps of a record, with periods that lie as its last one does."""
    later = dataclasses.replace(later, method=time.method)
    if time.bounds is None:
        return later
    assert later.unit is not None
    last = time.bounds[time.elapsed.argmax()]
    bounds = np.tile(last, (later.size, 1))
    if time.calendar and months_between(time) == 1 and np.ptp(last) >= 28 * DAY:
        # Months differ in length, so the edges move to the nearest start of a month.
        stamps = later.in_unit("s")[:, None]
        months = months_of(((stamps + bounds) // DAY + 15).astype(np.int64), time.calendar)
        bounds = first_days(months, time.calendar) * DAY - stamps
    return dataclasses.replace(later, bounds=bounds)


def _in_calendar(time: TimeAxis, months: int) -> Floats:
    """Return the day, the month, the quarter or the year that each stamp names."""
    assert time.calendar is not None
    days = _days(time)
    edges = days[:, None] + np.array([0, 1])
    if months:
        first = months_of(days, time.calendar)
        if months == 3:
            # Seasons and quarters begin in different months. A stamp on a month's first day begins
            # its period, one on the last day ends it, and any other lies in its middle month.
            is_first_day = days == first_days(first, time.calendar)
            is_last_day = days + 1 == first_days(first + 1, time.calendar)
            first = first - 1 + is_first_day - is_last_day
        else:
            first = first // months * months
        edges = first_days(first[:, None] + np.array([0, months]), time.calendar)
    return np.asarray(edges * DAY - _zone_offsets(time)[:, None])


def _days(time: TimeAxis) -> Ints:
    """Return the date of each stamp, on the clocks of its own time zone."""
    assert time.calendar is not None
    if time.unit in ("month", "year"):
        # Such numbers count mean months, from which true months stray by up to a tenth.
        months = time.in_unit("month")
        whole = np.floor(months + 0.1).astype(np.int64)
        within = np.where(months - whole < 0.1, 0, 30 * (months - whole)).astype(np.int64)
        return first_days(whole, time.calendar) + within
    # Rounding keeps a midnight that is slightly early from falling into the day before.
    return (np.round(time.in_unit("s") + _zone_offsets(time), 3) // DAY).astype(np.int64)


def _zone_offsets(time: TimeAxis) -> Floats:
    """Return the seconds by which each stamp's clock is ahead of UTC."""
    if getattr(time.labels[0], "tzinfo", None) is None:
        return np.zeros(time.size)
    return np.array([label.utcoffset().total_seconds() for label in time.labels])
