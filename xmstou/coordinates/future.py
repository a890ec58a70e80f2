"""The times that follow an array's last, in its own kind of labels."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xmstou.coordinates.time import TimeAxis

_MONTHS = {"month": 1, "year": 12}


def next_labels(time: TimeAxis, count: int) -> Any:
    """Return the labels of so many more steps. Uneven times continue at their median spacing."""
    lattice, order = time.lattice, np.argsort(time.elapsed)
    labels, steps = time.labels[order], np.arange(1, count + 1)
    if time.stamped and time.calendar is not None and lattice.unit in _MONTHS:
        return _months_after(labels, steps * round(lattice.step * _MONTHS[lattice.unit]))
    slots = np.flatnonzero(lattice.index >= 0)
    spacings = np.diff(labels) / np.diff(slots)
    if not time.stamped and lattice.regular:  # the mean has the least rounding
        step = (float(labels[-1]) - float(labels[0])) / slots[-1]
        found = float(labels[-1]) + step * steps
        return found.astype(labels.dtype) if labels.dtype.kind == "f" or not step % 1 else found
    return labels[-1] + np.sort(spacings)[len(spacings) // 2] * steps


def after(data: xr.DataArray, time: TimeAxis, count: int) -> xr.DataArray:
    """Return a template like `data` at its next times, without other coordinates along time."""
    assert time.dim is not None
    template = data.isel({time.dim: [int(time.elapsed.argmax())] * count})
    along = [name for name, own in template.coords.items() if own.dims == (time.dim,)]
    labels = xr.Variable([time.dim], next_labels(time, count), data[time.name].attrs)
    labels.attrs.pop("bounds", None)
    return template.drop_vars(along).assign_coords({time.name: labels})


def _months_after(labels: Any, months: Any) -> Any:
    """The same day of later months; their last day, if the labels are all the ends of months."""
    dates = labels if hasattr(labels[0], "calendar") else pd.DatetimeIndex(labels)
    last, at_ends = dates[-1], all(date.day == _days_in_month(date) for date in dates[-12:])
    found = []
    for years, month in (divmod(last.month - 1 + int(n), 12) for n in months):
        first = last.replace(year=last.year + years, month=month + 1, day=1)
        found.append(first.replace(day=min(31 if at_ends else last.day, _days_in_month(first))))
    return np.array(found) if dates is labels else pd.DatetimeIndex(found)


def _days_in_month(date: Any) -> int:
    return int(date.days_in_month if isinstance(date, pd.Timestamp) else date.daysinmonth)
