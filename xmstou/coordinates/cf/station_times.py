"""Reads times that are given for each station, as `time(station, obs)` (CF, appendix H.2.2)."""

from collections.abc import Hashable, Mapping

import numpy as np
import xarray as xr

from xmstou.coordinates.cf import stations
from xmstou.coordinates.cf.labels import Labels
from xmstou.coordinates.cf.roles import Overrides


def with_shared_times(labels: Labels, overrides: Overrides) -> Labels:
    """Return the labels with one time for all stations at each step, or refuse them."""
    name = _name_of_table(labels, overrides)
    if name is None:
        return labels
    dims = labels.dims_of(name)
    for station_dim, time_dim in (dims, dims[::-1]):
        claim = labels.claims.get(time_dim)
        if _lists_stations(labels, station_dim) and (claim is None or claim.role == "time"):
            table = labels.load(name).transpose(time_dim, station_dim)
            return labels.updated(labels.sizes, {**labels.variables, name: _shared(name, table)})
    return labels


def _name_of_table(labels: Labels, overrides: Overrides) -> Hashable | None:
    """The coordinate of time that has two dimensions, unless one with a single one will serve."""
    names = [
        name
        for name, claim in labels.claims.items()
        if claim.role == "time" and claim.dims and name in labels.variables
    ]
    if isinstance(overrides, Mapping) and "time" in overrides:
        names = [name for name in labels.variables if name == overrides["time"]]
    if names and all(len(labels.dims_of(name)) == 2 for name in names):
        return names[0]
    return None


def _lists_stations(labels: Labels, dim: Hashable) -> bool:
    roles = {claim.role for claim in labels.claims.values() if claim.dims == (dim,)}
    return {"x", "y"} <= roles or {"lon", "lat"} <= roles or stations.is_named(labels, dim)


def _shared(name: Hashable, table: xr.Variable) -> xr.Variable:
    """The one time in each row of a table on (step, station). Missing reports may lack theirs."""
    time_dim, station_dim = table.dims
    times = table.values
    is_known = table.notnull().values
    shared = times[np.arange(len(times)), is_known.argmax(axis=1)]
    if (is_known & (times != shared[:, None])).any():
        raise ValueError(
            f"{name!r} gives the stations different times along {time_dim!r}, and they need one "
            "axis of time. Put them on one, after rounding the times if need be: "
            f"data.to_dataframe('value').reset_index().dropna(subset={name!r})"
            f".set_index([{name!r}, {station_dim!r}])['value'].to_xarray(). Then assign the "
            "stations' positions again."
        )
    return xr.Variable([time_dim], shared, table.attrs, table.encoding)
