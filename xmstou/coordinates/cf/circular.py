"""Quantities that wrap round, such as directions, phases, days of the year and hours of the day.

The labels give the period. A statistic of one series is then taken of the unwrapped values. A field
lies on a line, so the other verbs can only warn.
"""

import re
from typing import Any

import numpy as np
import xarray as xr

from xmstou import _checks
from xmstou._types import Array, Floats
from xmstou.coordinates.cf import angles, rules, values
from xmstou.model import units

# The words by which standard names, and the usual names of variables, speak of a direction.
_DIRECTION = re.compile(
    r"(?<![a-z])(?:(?:wind|wave|w)?dir(?:ection)?|m?wd|dd|drct|azimuth|bearing|heading)(?![a-z])"
)
# The further words name an angle only beside an angle's unit: water has phases too.
_ANGLE = re.compile(rf"{_DIRECTION.pattern}|\b(?:aspect|phase|lon|longitude)\b")
# What follows these words is not the quantity, as in "count of storms by hour of day".
_QUALIFIER = re.compile(r" (?:by|per|at|each|above|below) .*")
# Positions in a cycle of the calendar: the words for each, its usual unit, and the cycle. The names
# that must stand alone are those that xarray's `dt` gives.
_IN_CALENDAR = (
    (r"day ?of ?(the )?year|\bdoy\b|julian ?day", "d", "year"),
    (r"week ?of ?(the )?year|^week$", "week", "year"),
    (r"month ?of ?(the )?year|^month$", "month", "year"),
    (r"(hour|time) ?of ?(the )?day|local (solar )?time|^hour$", "h", "d"),
)
# An arc of this share of the circle is wide. By chance, 40 values that are spread evenly leave one
# empty in 1 series of 2,000.
_WIDE = 0.25


def period_of(data: xr.DataArray, year: float = units.GREGORIAN_YEAR) -> float | None:
    """Return the period after which the values repeat, in their unit; None if they do not.

    `year` is the number of days in the calendar's mean year.
    """
    unit = values.unit_of(data)
    standard_name = rules.text(data.variable, "standard_name")
    if standard_name == "longitude" and "axis" in data.attrs:
        return None  # arithmetic with the coordinate has passed its attributes on
    labels = [standard_name, data.attrs.get("long_name"), data.name]
    names = [_QUALIFIER.sub("", _words(label)) for label in labels]
    if not unit and _DIRECTION.search(names[0]):
        return 360.0
    if any(map(_ANGLE.search, names)) and (degrees := angles.degrees_in(unit)):
        return 360 / abs(degrees)

    if str(data.attrs.get("is_dayofyear")) in ("1", "True"):  # xclim's mark
        names.append("day of year")
    is_duration = units.time_name(unit) is not None
    for words, usual_unit, cycle in _IN_CALENDAR:
        # A unit such as "day of year" names a position, but a plain "hour" measures a duration.
        is_named_by_unit = not is_duration and re.search(words, _words(unit))
        if not is_named_by_unit and not any(re.search(words, name) for name in names):
            continue
        step = usual_unit if is_named_by_unit or unit in ("", "1") else units.time_name(unit)
        if step is not None:
            return units.seconds(cycle, year) / units.seconds(step, year)
    return None


def _words(label: object) -> str:
    return re.sub("[_-]", " ", str(label).lower())


def warn_of_wrapping(data: xr.DataArray, numbers: Any) -> None:
    """Warn if the `numbers` of a circular quantity are about to be taken for points on a line."""
    period = period_of(data)
    if period is None:
        return
    if not hasattr(numbers, "dask"):
        quiet = values.quieted(numbers)
        span = float(np.fmax.reduce(quiet, axis=None)) - float(np.fmin.reduce(quiet, axis=None))
        if not span > period / 2:  # the shorter way between any two values is then the line's
            return
    angle = f"2 * np.pi / {period:.10g} * data"
    _checks.warn(
        f"The data are circular, with the period {period:.4g}, and are taken to lie on a line, "
        "where the two ends of a turn are far apart. If they avoid a part of the circle, count "
        f"from a value there: (data - start) % {period:.6g}. Or treat each component on its own, "
        "and join the results with np.arctan2. The components are: "
        f"np.sin({angle}).assign_attrs(units='1'), np.cos({angle}).assign_attrs(units='1')"
    )


def unwrapped(series: Array, period: float) -> Floats:
    """Return series along the last axis, with whole periods added where they wrap round.

    A series that avoids one wide arc is cut there. Any other is followed from value to value, if no
    step is wide. Where neither holds, the turns are unknown, and a warning says so.
    """
    result = np.array(series, float, order="C")
    rows = result.reshape(-1, result.shape[-1])
    spans = np.fmax.reduce(rows, axis=1) - np.fmin.reduce(rows, axis=1)
    # Within half a turn nothing wraps, and values that span more than a turn are unwrapped already.
    # The slack admits both 0 and 360 degrees, and the last day of a leap year.
    may_wrap = (spans > period / 2) & (spans < 1.01 * period)
    unknown = 0
    for index in np.flatnonzero(may_wrap):
        known = ~np.isnan(rows[index])
        on_line = _on_line(rows[index, known], period)
        if on_line is None:
            unknown += 1
        else:
            rows[index, known] = on_line
    if unknown:
        _checks.warn(
            f"The data are circular, with the period {period:.4g}, and {unknown:,} series jump "
            "round the circle, so that their turns cannot be counted. Their results depend on "
            "where the circle is cut. Use the sine and the cosine instead."
        )
    return result


def _on_line(series: Floats, period: float) -> Floats | None:
    ascending = np.sort(series)
    arcs = np.diff(ascending, append=ascending[0] + period)
    below_wide_arcs = ascending[arcs > _WIDE * period]
    if len(below_wide_arcs) == 1:
        return np.where(series > below_wide_arcs[0], series - period, series)
    followed = np.unwrap(series, period=period)
    return followed if np.abs(np.diff(followed)).max() <= _WIDE * period else None
