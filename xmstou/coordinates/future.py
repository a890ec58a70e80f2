"""An array like the data, at the times that follow their last."""

from collections.abc import Hashable

import numpy as np
import xarray as xr

from xmstou.coordinates import continuation
from xmstou.coordinates.coordinates import Coordinates
from xmstou.coordinates.slots import COLUMN

# These describe the old times alone (CF, sections 2.5.1 and 7.1).
_STALE_ATTRIBUTES = ("bounds", "actual_range")


def after(data: xr.DataArray, coordinates: Coordinates, count: int) -> xr.DataArray:
    """Return a template like `data` at its next times, without other coordinates along time."""
    time = coordinates.time
    assert time is not None
    attrs = coordinates.labels.load(time.name).attrs
    attrs = {key: value for key, value in attrs.items() if key not in _STALE_ATTRIBUTES}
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
    """A long table describes a station only where it reports. Fill in the other times."""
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
