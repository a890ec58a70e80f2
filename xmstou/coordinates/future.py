"""The times that follow an array's last, in its own kind of labels."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xmstou._types import Array, Ints
from xmstou.coordinates.time import TimeAxis

_MONTHS_IN = {"month": 1, "year": 12}
# A year of labels holds months of every length, and so tells the 30th from a month's end.
_TELLING_LABELS = 12


def after(data: xr.DataArray, time: TimeAxis, count: int) -> xr.DataArray:
    """Return a template like `data` at its next times, without other coordinates along time."""
    assert time.dim is not None
    latest = int(time.elapsed.argmax())
    template = data.isel({time.dim: [latest] * count})
    stale = [name for name, coordinate in template.coords.items() if coordinate.dims == (time.dim,)]
    labels = xr.Variable([time.dim], next_labels(time, count), data[time.name].attrs)
    labels.attrs.pop("bounds", None)  # it names the cell bounds of the old times (CF, section 7.1)
    return template.drop_vars(stale).assign_coords({time.name: labels})


def next_labels(time: TimeAxis, count: int) -> Any:
    """Return the labels of so many more steps. Uneven times continue at their median spacing."""
    lattice = time.lattice
    labels = time.labels[np.argsort(time.elapsed)]
    steps = np.arange(1, count + 1)

    holds_dates = time.stamped and time.calendar is not None
    if holds_dates and lattice.unit in _MONTHS_IN:
        months_per_step = round(lattice.step * _MONTHS_IN[lattice.unit])
        return _dates_after(labels, steps * months_per_step)

    occupied = np.flatnonzero(lattice.index >= 0)
    if not time.stamped and lattice.regular:
        return _numbers_after(labels, occupied, steps)
    spacings = np.diff(labels) / np.diff(occupied)
    median = np.sort(spacings)[len(spacings) // 2]  # one that occurs, and of the labels' own type
    return labels[-1] + median * steps


def _numbers_after(labels: Array, occupied: Ints, steps: Ints) -> Array:
    """Continue ascending numbers on these regular slots, in their own type if that can be."""
    last = float(labels[-1])
    step = (last - float(labels[0])) / occupied[-1]  # the mean has the least rounding
    following: Array = last + step * steps
    if labels.dtype.kind == "f" or step % 1 == 0:
        return following.astype(labels.dtype)
    return following


def _dates_after(labels: Array, months: Ints) -> Any:
    """Return the same day of later months; their last day, if the labels are the ends of months."""
    is_cftime = hasattr(labels[0], "calendar")
    dates: Any = labels if is_cftime else pd.DatetimeIndex(labels)
    last = dates[-1]
    at_month_ends = all(date.day == _days_in_month(date) for date in dates[-_TELLING_LABELS:])

    following = []
    for ahead in months:
        years, months_from_january = divmod(last.month - 1 + int(ahead), 12)
        month_start = last.replace(year=last.year + years, month=months_from_january + 1, day=1)
        length = _days_in_month(month_start)
        day = length if at_month_ends else min(last.day, length)
        following.append(month_start.replace(day=day))
    return np.array(following) if is_cftime else pd.DatetimeIndex(following)


def _days_in_month(date: Any) -> int:
    return int(date.days_in_month if isinstance(date, pd.Timestamp) else date.daysinmonth)
