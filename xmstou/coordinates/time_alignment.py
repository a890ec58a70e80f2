"""Puts the times of targets on the data's own scale: their calendar, origin, unit and stamps."""

import dataclasses
import re

import numpy as np
import xarray as xr

from xmstou._types import Floats, Ints
from xmstou.coordinates import averages, calendars, periods
from xmstou.coordinates.calendars import DAY, days_in_year
from xmstou.coordinates.cf import rules
from xmstou.coordinates.cf.times import read_time
from xmstou.coordinates.coordinates import Coordinates
from xmstou.coordinates.slots import TIME
from xmstou.coordinates.time import TimeAxis
from xmstou.model import RandomField, units

_DATE = re.compile(
    r"(-?\d{1,6})(?:-(\d\d?)(?:-(\d\d?)(?:[T ](\d\d)(?::(\d\d)(?::(\d\d)[.\d]*)?)?)?)?)?"
)


def on_scale_of(
    data: Coordinates, targets: Coordinates, model: RandomField, of_instants: bool
) -> Coordinates:
    """Return the targets with times that can be compared with the data's, or refuse them.

    If the model is one `of_instants`, the data's stamps name periods only where they declare it.
    """
    time = targets.time
    if time is None or model.valid_along == "space":  # such a model takes no notice of time
        return targets
    if time.calendar is not None:
        time = _dates_beside(data.time, time, model.time_unit)
        assert data.time is not None
        # Days count only if they are declared, since targets at noon may ask for the instants
        # between the data's midnights.
        if data.time.holds_periods or (periods.kind_of(data.time) and not of_instants):
            averages.warn_of_late_stamps(data, targets)
            time = _stamped_like(data.time, time)
    elif data.time is not None and data.time.calendar is not None:
        time = _leads_as_dates(data.time, targets)
    elif data.time is not None:
        time = _in_common_unit(data.time, time, model.time_unit)
    return targets if time is targets.time else dataclasses.replace(targets, time=time)


def times_in_calendar(coordinates: Coordinates, calendar: str | None, unit: str | None) -> Floats:
    """Return each date's time since 1970 as it would be in another `calendar`, if one is given.

    A date that the calendar lacks counts as the last day of its month. That is accurate enough for
    a trend or a seasonal cycle. The times include their `delays`.
    """
    time = coordinates.time
    if time is not None and time.delays is not None:
        time = _like(time, time, time.delays)
        coordinates = dataclasses.replace(coordinates, time=time)
    if time is None or not (calendar and unit and time.calendar):
        return coordinates.times(unit)
    if calendars.agree(time.calendar, calendar, time.in_unit("s")):
        return coordinates.times(unit)
    seconds = seconds_in_calendar(time.in_unit("s"), time.calendar, calendar)
    return coordinates.picked(seconds / units.seconds(unit, days_in_year(calendar)), [TIME])


def instant(
    name: str, value: object, beside: Coordinates, calendar: str | None, unit: str | None
) -> float:
    """Return the argument `name` as `times_in_calendar` would if it were a time of an array.

    Beside dates it is a date of any type, or its text. A year or a month stands for its start.
    Beside other times it is of their type, and in their unit.
    """
    import cftime

    time = beside.time
    assert time is not None
    calendar = time.calendar and (calendar or time.calendar)
    try:
        (scalar,) = np.ravel(np.asarray(value))
        if calendar and (match := _DATE.fullmatch(str(scalar))):
            year, month, day = map(int, match.groups("1")[:3])
            date = cftime.datetime(
                year, month, day, *map(int, match.groups("0")[3:]), calendar=calendar
            )
            return float(read_time(name, xr.Variable(name, [date])).in_unit(unit)[0])
        given = read_time(
            name, xr.Variable(name, [scalar], beside.labels.variables[time.name].attrs)
        )
        if calendar or given.calendar or given.stamped != time.stamped:
            raise ValueError("It is another kind of time.")
    except (TypeError, ValueError) as error:
        example = f"date of the {calendar} calendar, such as '2000-07-01'"
        kind = (
            example if calendar else f"time like those of {time.name!r}, such as {time.labels[0]}"
        )
        raise ValueError(f"{name} must be one {kind}, not {value!r}.") from error
    return float(given.in_unit(unit)[0])


def seconds_in_calendar(seconds: Floats, source: str | None, target: str | None) -> Floats:
    """Return the seconds since 1970 at which the `target` calendar has the same dates and hours."""
    if not (source and target) or calendars.agree(source, target, seconds):
        return seconds
    days = _days(seconds)
    return seconds + (calendars.same_dates(days, source, target) - days) * DAY


def _stamped_like(data: TimeAxis, targets: TimeAxis) -> TimeAxis:
    """Move each target to where the data would stamp its period, if both name like periods."""
    months = periods.kind_of(data)
    known = periods.of(data)
    wanted = periods.of_kind(targets, months) if months else periods.of(targets)
    if known is None or wanted is None:
        return targets
    lengths = np.ptp(wanted, axis=1)
    if abs(np.median(lengths) / np.median(np.diff(known)) - 1) > 2 * periods.ALIKE:
        return targets

    stamps = targets.in_unit("s")
    delays = periods.delays_to(periods.phase(data, known), targets, wanted)
    # A period that the data have gets their very stamp, so that its value comes back as it is.
    order = np.argsort(known[:, 0])
    same = order[np.searchsorted(known[order, 0], wanted.mean(axis=1)).clip(1) - 1]
    is_known = np.abs(known[same] - wanted).max(axis=1) < periods.ALIKE * lengths
    delays = np.where(is_known, data.in_unit("s")[same] - stamps, delays)
    if np.abs(delays).max() < 1e-3:  # seconds of rounding
        return targets
    moved = _like(targets, targets, delays)
    return dataclasses.replace(moved, bounds=wanted - (stamps + delays)[:, None])


def _days(seconds: Floats) -> Ints:
    # Rounding to milliseconds keeps a midnight that is slightly early from falling into the day
    # before.
    return (np.round(seconds, 3) // DAY).astype(np.int64)


def _dates_beside(data: TimeAxis | None, targets: TimeAxis, model_unit: str | None) -> TimeAxis:
    """Return the targets' dates in the data's calendar, or refuse dates that it lacks."""
    assert targets.calendar is not None
    if data is None or data.calendar is None:
        raise ValueError(
            f"The targets have dates in {targets.name!r}, and the data have none, so the time "
            "between them is unknown. Assign dates to the data, or give the targets times like "
            "the data's."
        )
    if calendars.agree(targets.calendar, data.calendar, targets.in_unit("s")):
        return _in_common_unit(data, targets, model_unit)

    days = _days(targets.in_unit("s"))
    moved = calendars.same_dates(days, targets.calendar, data.calendar)
    is_lacking = calendars.same_dates(moved, data.calendar, targets.calendar) != days
    if is_lacking.any():
        remedy = "Leave them out"
        if targets.stamped and targets.name == targets.dim:
            arguments = f"{data.calendar!r}, dim={targets.dim!r}, align_on='date'"
            remedy += f": targets.convert_calendar({arguments})"
        raise ValueError(
            f"The data's calendar {data.calendar!r} lacks {is_lacking.sum()} of the targets' "
            f"dates, the first being {targets.labels[is_lacking.argmax()]}. {remedy}."
        )
    return _like(data, targets, (moved - days) * float(DAY))


def _leads_as_dates(data: TimeAxis, targets: Coordinates) -> TimeAxis:
    """Turn lead times into dates, from their reference time or else from the data's last date."""
    leads = targets.time
    assert leads is not None
    if leads.unit is None or rules.holds_dates(targets.labels.load(leads.name)):
        raise ValueError(
            f"The data have dates, and the targets' {leads.name!r} has numbers that name none. "
            "Give the targets dates. For lead times from the data's last date, give them time "
            "spans, or units such as 'hours'."
        )
    start = data.in_unit("s").max()
    for name, variable in targets.labels.variables.items():
        is_reference = rules.text(variable, "standard_name") == "forecast_reference_time"
        if is_reference and not variable.dims and rules.holds_dates(variable):
            reference = read_time(name, targets.labels.load(name))
            if reference.calendar is not None:
                start = _dates_beside(data, reference, "s").in_unit("s")[0]
    # A lead in months or years has the length that the data's calendar gives them.
    leads = dataclasses.replace(leads, year=data.year)
    return _like(data, leads, np.full(leads.size, start))


def _in_common_unit(data: TimeAxis, targets: TimeAxis, model_unit: str | None) -> TimeAxis:
    """Return the targets' times in a unit that compares with the data's. Both have one origin."""
    if data.unit == targets.unit:
        return targets
    if data.unit and targets.unit:
        # A model with a unit converts both.
        return targets if model_unit else _like(data, targets, np.zeros(targets.size))
    named = data if data.unit else targets
    if model_unit not in (None, named.unit) and not named.stamped:
        bare = "targets'" if data.unit else "data's"
        raise ValueError(
            f"The {bare} times have no unit, and could be in the model's {model_unit!r} or in the "
            f"{named.unit!r} of the other times. Set their units attribute."
        )
    return targets


def _like(data: TimeAxis, targets: TimeAxis, delays: Floats) -> TimeAxis:
    """Return the targets' times, delayed by some seconds each, in the data's unit and calendar."""
    assert data.unit is not None
    assert targets.unit is not None
    unit_seconds = units.seconds(data.unit, data.year)
    values = (targets.in_unit("s") + delays) / unit_seconds
    elapsed = targets.elapsed * targets.factor(targets.unit, "s") + (delays - delays[0])
    return dataclasses.replace(
        targets,
        values=values,
        unit=data.unit,
        elapsed=(elapsed - elapsed.min()) / unit_seconds,
        labels=targets.labels if data.stamped else values,
        stamped=data.stamped,
        year=data.year,
        calendar=data.calendar,
    )
