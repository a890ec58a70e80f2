"""An array's other coordinates, as covariates at its times and places."""

from collections.abc import Hashable

import xarray as xr

from xmstou._types import Floats
from xmstou.coordinates.cf import rules, stations
from xmstou.coordinates.cf.axes import numbers
from xmstou.coordinates.coordinates import Coordinates
from xmstou.coordinates.slots import COLUMN, LEVEL, ROW, TIME


def in_time(coordinates: Coordinates, name: Hashable) -> Floats | None:
    """Return a coordinate that runs along time alone; None if there is no such one."""
    labels = coordinates.labels
    if name not in labels.variables or set(labels.dims_of(name)) - {coordinates.dims[TIME]}:
        return None
    values = numbers(name, labels.load(name), complete=False)
    return coordinates.picked(values.ravel(), [TIME])


def in_space(coordinates: Coordinates, name: Hashable) -> Floats | None:
    """Return a coordinate that differs by place alone, on (z, y, x); None if there is none."""
    labels = coordinates.labels
    if name not in labels.variables:
        return None
    variable = labels.load(name)

    # A long table repeats each station's description at every time.
    station_dim = coordinates.dims[COLUMN]
    if coordinates.stations and set(variable.dims) == {coordinates.dims[TIME], station_dim}:
        variable = xr.Variable([station_dim], stations.per_station(labels, name, station_dim))

    space_sizes = {dim: labels.sizes.get(dim, 1) for dim in coordinates.dims[LEVEL:]}
    if not set(variable.dims) <= set(space_sizes):
        return None
    values = numbers(name, variable.set_dims(space_sizes), complete=False)
    return coordinates.picked(values, [LEVEL, ROW, COLUMN])


def of_stations(coordinates: Coordinates) -> list[str]:
    """Return the names of the stations' numeric coordinates that do not give their position."""
    if coordinates.stations is None:
        return []
    station_dim = coordinates.dims[COLUMN]
    return [
        name
        for name, variable in coordinates.labels.variables.items()
        if isinstance(name, str) and name != station_dim and variable.dims == (station_dim,)
        if variable.dtype.kind in "iuf" and not _gives_position(coordinates.labels.claims.get(name))
    ]


def _gives_position(claim: rules.Claim | None) -> bool:
    """A height does not count: unless the user names it as an axis, it describes the station."""
    return claim is not None and claim.role != "z"
