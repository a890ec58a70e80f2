"""Continues a time axis beyond its last stamp, with the same schedule and type of label."""

import datetime
from typing import Any

import numpy as np
import pandas as pd

from xmstou._types import Array, Floats, Ints
from xmstou.coordinates import schedules
from xmstou.coordinates.calendars import DAY
from xmstou.coordinates.time import TimeAxis

_MONTHS_IN = {"month": 1, "year": 12}
_CLOCK_CHANGE = 3600  # seconds
# The resolutions of pandas and xarray. Each has 1000 times the range of the one before.
_RESOLUTIONS = ("ns", "us", "ms", "s")


def next_labels(time: TimeAxis, count: int) -> Any:
    """Return the labels of the next `count` steps. Uneven times continue at their median spacing.

    The labels have the same type as the axis's own, or a wider type if that one cannot hold them.
    """
    labels = time.labels[np.argsort(time.elapsed)]
    steps = np.arange(1, count + 1)
    seconds = _seconds_by_calendar(time, steps) if _follows_calendar(time) else None
    if not time.stamped:
        return _numbers_after(time, labels, steps, seconds)

    if seconds is not None:
        return _stamps_after(labels[-1], np.timedelta64(1, "s"), seconds)
    return _stamps_after(labels[-1], _median_step(time, labels), steps)


def months_per_step(time: TimeAxis, lone_step: float | None = None) -> int:
    """Return how many calendar months one step is, or 0 if steps are not whole months.

    An axis with a single stamp has no step of its own, and uses `lone_step`, which is in seconds.
    """
    if not _follows_calendar(time):
        return 0
    if time.size == 1 and lone_step:
        months = lone_step * time.factor("s", "month")
        # The tolerance excludes a step of 30 days, which is 0.014 months too short.
        return round(months) if abs(months - round(months)) < 0.01 else 0
    lattice = time.lattice
    if lattice.unit not in _MONTHS_IN:
        return 0
    return round(lattice.step * _MONTHS_IN[lattice.unit])


def monthly_seconds(time: TimeAxis, months: int, steps: Ints) -> Ints:
    """Return the seconds from the last stamp to those some `steps` of `months` later."""
    assert time.calendar is not None
    zone = _local_zone(time)
    known = _clock_readings(time, zone)
    return _seconds_between(known[-1], schedules.monthly(known, time.calendar, months, steps), zone)


def _follows_calendar(time: TimeAxis) -> bool:
    """Tell whether the labels are dates. Numbers of months or years count as even steps instead."""
    return time.calendar is not None and time.unit not in _MONTHS_IN


def _seconds_by_calendar(time: TimeAxis, steps: Ints) -> Ints | None:
    """Return the seconds from the last date to the next ones; None if all steps have one length."""
    assert time.calendar is not None
    if months := months_per_step(time):
        return monthly_seconds(time, months, steps)
    zone = _local_zone(time)
    known = _clock_readings(time, zone)
    stamps = schedules.next_composites(known, time.calendar, len(steps))
    if stamps is None and zone is not None:
        stamps = known[-1] + _median_step(time, known).astype(np.int64) * steps
    return None if stamps is None else _seconds_between(known[-1], stamps, zone)


def _local_zone(time: TimeAxis) -> datetime.tzinfo | None:
    """Return the labels' time zone, if the stamps keep to its hours better than to those of UTC."""
    zone: datetime.tzinfo | None = getattr(time.labels[0], "tzinfo", None)
    universal = _clock_readings(time, None)
    shortest_step = np.diff(universal).min(initial=DAY)
    if zone is None or shortest_step <= _CLOCK_CHANGE:
        return None

    local_hours = np.unique(_clock_readings(time, zone) % DAY)
    universal_hours = np.unique(universal % DAY)
    if len(local_hours) == len(universal_hours):
        # The clocks did not change. Days are then local ones, unless they begin at 00 UTC.
        is_local = shortest_step == DAY and (universal_hours.any() or not local_hours.any())
    else:
        is_local = len(local_hours) < len(universal_hours)
    return zone if is_local else None


def _clock_readings(time: TimeAxis, zone: datetime.tzinfo | None) -> Ints:
    """Return the ascending stamps in whole seconds since 1970, on the clocks of a zone or UTC."""
    universal: Ints = np.rint(np.sort(time.in_unit("s"))).astype(np.int64)
    if zone is None:
        return universal
    instants = pd.DatetimeIndex(universal.astype("datetime64[s]"), tz="UTC")
    return _whole_seconds(instants.tz_convert(zone).tz_localize(None))


def _seconds_between(start: int, ends: Ints, zone: datetime.tzinfo | None) -> Ints:
    """Return the time that passes between readings of a zone's clocks, which may change."""
    instants = np.append(ends, start)
    if zone is not None:
        local = pd.DatetimeIndex(instants.astype("datetime64[s]"))
        first_of_two = np.ones(len(local), bool)  # for the hour that repeats when clocks go back
        # An hour that the clocks skip is taken as the next one.
        skip = datetime.timedelta(seconds=_CLOCK_CHANGE)
        zoned = local.tz_localize(zone, ambiguous=first_of_two, nonexistent=skip)
        instants = _whole_seconds(zoned.tz_convert(None))
    return np.asarray(instants[:-1] - instants[-1])


def _whole_seconds(dates: pd.DatetimeIndex) -> Ints:
    return dates.to_numpy().astype("datetime64[s]").astype(np.int64)


def _median_step(time: TimeAxis, ascending: Array) -> Any:
    """Return the median step as a spacing that occurs, so that it has the labels' own type.

    A spacing across a gap is first divided by the number of steps in it.
    """
    spacings = np.diff(ascending) / np.diff(time.lattice.occupied)
    return np.sort(spacings)[len(spacings) // 2]


def _numbers_after(time: TimeAxis, ascending: Array, steps: Ints, seconds: Ints | None) -> Array:
    """Continue numeric labels: by the given `seconds` after the last, or else by their own step."""
    numbers = ascending.astype(float)
    span = numbers[-1] - numbers[0]
    leads: Floats
    if seconds is not None:
        assert time.unit is not None
        # A unit may be a multiple of a named one, as in "3 hours since".
        seconds_per_number = time.elapsed.max() * time.factor(time.unit, "s") / span
        leads = seconds / float(f"{seconds_per_number:.6g}")
    elif time.lattice.regular:
        leads = span / (time.lattice.size - 1) * steps  # the mean has the least rounding
    else:
        leads = _median_step(time, numbers) * steps

    following: Floats = numbers[-1] + leads
    if ascending.dtype.kind == "f":
        rounding = np.finfo(ascending.dtype).eps * np.abs(following).max() / 2
        is_exact = np.array_equal(following.astype(ascending.dtype), following)
        # The labels keep their type as long as it rounds them by less than 1% of a step.
        is_held = is_exact or rounding < 0.01 * leads[0]
        return following.astype(ascending.dtype) if is_held else following
    if (leads % 1).any():
        return following
    for dtype in (ascending.dtype, np.dtype(np.int64)):
        if int(ascending[-1]) + int(leads[-1]) <= np.iinfo(dtype).max:
            return np.asarray((int(ascending[-1]) + leads.astype(np.int64)).astype(dtype))
    return following


def _stamps_after(last: Any, step: Any, multiples: Ints) -> Any:
    """Return the dates or time spans that lie some `multiples` of a step after the last."""
    if isinstance(last, np.datetime64 | np.timedelta64):
        return _numpy_stamps_after(last, step, multiples)
    if getattr(last, "tzinfo", None) is not None:
        universal = pd.Timestamp(last).tz_convert(None).to_datetime64()
        stamps = _numpy_stamps_after(universal, pd.Timedelta(step).to_timedelta64(), multiples)
        return pd.DatetimeIndex(stamps, tz="UTC").tz_convert(last.tzinfo)
    return last + pd.Timedelta(step).to_pytimedelta() * multiples.astype(object)


def _numpy_stamps_after(last: Any, step: np.timedelta64, multiples: Ints) -> Array:
    """Return later NumPy stamps, in a coarser resolution if the labels' own would overflow.

    NumPy overflows without an error, so the range is checked with Python's integers.
    """
    finest, _ = np.datetime_data(last.dtype)
    for resolution in _RESOLUTIONS[_RESOLUTIONS.index(finest) :]:
        start = last.astype(f"{last.dtype.kind}8[{resolution}]")
        stride = step.astype(f"m8[{resolution}]")
        if resolution != finest and (start != last or stride != step):
            break
        span = int(stride.astype(np.int64)) * int(multiples[-1])
        if max(span, span + int(start.astype(np.int64))) <= np.iinfo(np.int64).max:
            return np.asarray(start + stride * multiples)
    raise ValueError(
        f"The times after {last} pass the end of {last.dtype}. Take fewer steps, or round the "
        "times to a coarser unit."
    )
