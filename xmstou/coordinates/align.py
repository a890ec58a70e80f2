"""Aligns targets with data: as points in the model's units, at the data's times or after them."""

import dataclasses
from collections.abc import Hashable

import numpy as np
import xarray as xr

from xmstou.coordinates import continuation, periods
from xmstou.coordinates.cf.reader import chunks_of
from xmstou.coordinates.cf.times import read_time
from xmstou.coordinates.coordinates import Coordinates
from xmstou.coordinates.points import Points
from xmstou.coordinates.slots import COLUMN, LEVEL, TIME
from xmstou.coordinates.time import TimeAxis
from xmstou.model import RandomField

_VALUES_PER_CHUNK = 2**21  # 16 MB of floats, for which a task's overhead is small


def as_points(data: Coordinates, targets: Coordinates, model: RandomField) -> tuple[Points, Points]:
    """Return sorted data and their targets as points in the model's units."""
    if data.in_degrees != targets.in_degrees and model.origin is None and not model.valid_along:
        raise ValueError("Give the data and the targets both in degrees, or both in x and y.")
    data_points = Points.from_coordinates(data, model)
    target_points = Points.from_coordinates(targets, model)
    lattice = data.lattices[TIME]
    if lattice.regular and lattice.unit in ("month", "year"):
        return _with_even_months(data_points, target_points)
    return data_points, target_points


def _with_even_months(data: Points, targets: Points) -> tuple[Points, Points]:
    """Give the data's months equal lengths, as a fit does, and shift the targets to match."""
    occupied = np.flatnonzero(~np.isnan(data.times))
    true_times = data.times[occupied]
    even_times = np.linspace(true_times[0], true_times[-1], len(data.times))
    shifts = np.interp(targets.times, true_times, even_times[occupied] - true_times)
    return (
        dataclasses.replace(data, times=even_times, even=(True, *data.even[LEVEL:])),
        dataclasses.replace(targets, times=targets.times + shifts),
    )


def at_times_of(
    template: xr.DataArray, targets: Coordinates, data: xr.DataArray, time: TimeAxis
) -> tuple[xr.DataArray, Coordinates]:
    """Repeat a template that has no time axis at each of the data's times.

    The result is the new template and its coordinates.
    """
    if time.dim is not None:
        frames_per_chunk = _VALUES_PER_CHUNK // template.size + 1
        template = template.expand_dims({time.dim: time.size})
        if template.chunks is not None:
            template = template.chunk({time.dim: frames_per_chunk})
    if time.name in data.coords:
        labels = data[time.name].variable
        if labels.ndim > 1:  # each of the data's stations has a copy
            labels = xr.Variable([time.dim], time.labels, labels.attrs)
        template = template.assign_coords({time.name: labels})
    return template, _with_time(targets, template, time)


def following(
    data: xr.DataArray, coordinates: Coordinates, steps: int
) -> tuple[xr.DataArray, Coordinates]:
    """Return a template like the data on the `steps` that follow them, and its coordinates."""
    time = coordinates.time
    assert time is not None
    template = _template_after(data, coordinates, steps)
    last_frame = coordinates.at_frames(np.full(steps, time.elapsed.argmax()))
    later = read_time(time.name, template[time.name].variable)
    later = periods.continued(time, dataclasses.replace(later, unit=later.unit or time.unit))
    return template, _with_time(last_frame, template, later)


def _with_time(coordinates: Coordinates, template: xr.DataArray, time: TimeAxis) -> Coordinates:
    """Return the `coordinates` with the time axis, the labels and the chunks of a new template."""
    variables = {
        name: variable
        for name, variable in coordinates.labels.variables.items()
        if name in template.coords
    }
    if time.name in template.coords:
        variables[time.name] = template[time.name].variable
    labels = coordinates.labels.updated(template.sizes, variables)
    return dataclasses.replace(coordinates, time=time, labels=labels, chunks=chunks_of(template))


def _template_after(data: xr.DataArray, coordinates: Coordinates, count: int) -> xr.DataArray:
    """Return a template like `data` at its next times, without other coordinates along time."""
    time = coordinates.time
    assert time is not None
    attrs = coordinates.labels.load(time.name).attrs
    # The bounds and the range describe the old times alone (CF, sections 2.5.1 and 7.1).
    attrs = {key: value for key, value in attrs.items() if key not in ("bounds", "actual_range")}
    labels = xr.Variable([time.dim], continuation.next_labels(time, count), attrs)

    stale = [
        name
        for name, variable in data.coords.variables.items()
        if variable.dims == (time.dim,) or name == time.name
    ]
    template = data.drop_vars(stale)
    if coordinates.stations is not None:
        template = _with_lasting_descriptions(template, time.dim, coordinates.dims[COLUMN])
    template = template.isel({time.dim: np.full(count, time.elapsed.argmax())})
    return template.assign_coords({time.name: labels})


def _with_lasting_descriptions(
    table: xr.DataArray, time_dim: Hashable, station_dim: Hashable
) -> xr.DataArray:
    """Copy each station's constant descriptions, such as its height, to all times.

    An array that was made from a long table has them only at the times when the station reported.
    """
    stations = xr.Variable([station_dim], np.arange(table.sizes[station_dim]))
    descriptions = {}
    for name, variable in table.coords.variables.items():
        if set(variable.dims) != {time_dim, station_dim}:
            continue
        is_known = variable.notnull().compute()
        first = variable.compute().isel(
            {time_dim: is_known.argmax(time_dim), station_dim: stations}
        )
        if ((variable == first) | ~is_known).all():
            descriptions[name] = first.set_dims(variable.sizes)
    return table.assign_coords(descriptions)
