"""Finds a dimension of stations among the labels, and reads their positions.

Stations are the feature type `timeSeries` of the CF conventions (chapter 9), in the layout that
has one array of time by station (appendix H.2.1). Their times may also be given for each station,
as `time(station, obs)` (appendix H.2.2).
"""

import dataclasses
import math
from collections.abc import Hashable, Mapping

import numpy as np
import xarray as xr

from xmstou._types import Floats
from xmstou.coordinates.axis import Axis
from xmstou.coordinates.cf import axes, roles, rules
from xmstou.coordinates.cf.labels import Labels
from xmstou.coordinates.cf.roles import Overrides
from xmstou.coordinates.scattered import Scattered
from xmstou.coordinates.surface import PLANE, SPHERE

# The roles that give a position, east and then north. The plane's are tried first.
_PAIRS = (("x", "y"), ("lon", "lat"))
_HORIZONTAL_ROLES = {"x", "y", "lon", "lat"}
_NAMES = ("station", "stations", "site", "sites", "gauge", "gauges", "id", "location", "locations")
_RESHAPE = (
    "Average them in time and at fixed places, and reshape them to time by station, as in "
    "table.set_index(['time', 'station']).to_xarray().set_coords(['lon', 'lat'])"
)


def find(labels: Labels, overrides: Overrides) -> Scattered | None:
    """Return the stations, if both coordinates of a position run along one dimension."""
    # Overrides of a wrong type or with wrong names are refused when the roles are assigned.
    given = overrides if isinstance(overrides, Mapping) else {}
    role_by_name = _role_by_name(labels, given)
    time_dims: set[Hashable] = set()
    for name, role in role_by_name.items():
        if role == "time":
            time_dims.update(labels.dims_of(name)[:1])

    given_horizontal = _HORIZONTAL_ROLES.intersection(given)
    for east, north in _PAIRS:
        if given_horizontal and given_horizontal != {east, north}:
            continue
        for dim in labels.sizes:
            if _is_an_axis(labels, dim, role_by_name):
                continue
            names = _names_along(labels, dim, role_by_name, time_dims)
            if east not in names or north not in names:
                continue
            if dim in time_dims:
                raise ValueError(
                    f"The dimension {dim!r} runs through several axes at once, as that of a "
                    f"moving platform or a ragged array does. {_RESHAPE}"
                )
            in_degrees = east == "lon"
            network = _read_network(labels, dim, names[east], names[north], in_degrees)
            # A height only describes a station, unless the caller names it as an axis.
            height_name = given.get("z")
            if height_name is not None and dim in labels.dims_of(height_name):
                heights = _read_lengths(labels, "z", height_name, dim)
                return dataclasses.replace(network, heights=heights)
            if in_degrees and not _is_named(labels, dim) and _is_a_transect(network):
                # A transect is read as one row of a grid, unless each point has a height, which a
                # row cannot hold.
                return network if roles.is_vertical(labels, overrides, dim) else None
            return network
    return None


def _per_station(labels: Labels, name: Hashable, dim: Hashable) -> Floats:
    """Return a coordinate's one value for each station; NaN if it has none.

    The coordinate may repeat along time, with holes, as it does when made from a long table.
    """
    variable = labels.load(name).transpose(..., dim)
    values = axes.numbers(name, variable, complete=False).reshape(-1, labels.sizes[dim])
    values[np.isinf(values)] = np.nan
    highest: Floats = np.fmax.reduce(values)
    if (highest > np.fmin.reduce(values)).any():
        raise ValueError(
            f"{name!r} changes along {variable.dims[0]!r}, and stations must stand still. The "
            f"data of a moving platform cannot be used as they are. {_RESHAPE}"
        )
    return highest


def _role_by_name(labels: Labels, given: Mapping[str, Hashable | None]) -> dict[Hashable, str]:
    """Return the role of each coordinate that has one, the most certain first."""
    role_by_name: dict[Hashable, str] = {}
    for role, name in given.items():
        if isinstance(name, Hashable) and (name in labels.sizes or name in labels.variables):
            role_by_name.setdefault(name, role)
    for claim in sorted(labels.claims.values(), key=lambda claim: claim.certainty):
        if claim.role not in given:
            role_by_name.setdefault(claim.name, claim.role)
    return role_by_name


def _is_an_axis(labels: Labels, dim: Hashable, role_by_name: dict[Hashable, str]) -> bool:
    """Tell whether a dimension is itself an axis of space, and so cannot list stations."""
    role = role_by_name.get(dim)
    if role is None or role == "time":
        return False
    # A bare name such as "row" may well number stations, but one such as "depth" does not.
    return dim in labels.variables or role == "z"


def _names_along(
    labels: Labels, dim: Hashable, role_by_name: dict[Hashable, str], time_dims: set[Hashable]
) -> dict[str, Hashable]:
    """Return for each role the best auxiliary coordinate along a dimension (and perhaps time)."""
    names: dict[str, Hashable] = {}
    for name, role in role_by_name.items():
        if name == dim or name not in labels.variables:
            continue
        dims = labels.dims_of(name)
        if dims == (dim,) or set(dims) - time_dims == {dim}:
            names.setdefault(role, name)
    return names


def _read_network(
    labels: Labels, dim: Hashable, east_name: Hashable, north_name: Hashable, in_degrees: bool
) -> Scattered:
    """Return the stations at the positions that two coordinates give."""
    unit: str | None
    if in_degrees:
        east = _read_degrees(labels, "lon", east_name, dim)
        north = _read_degrees(labels, "lat", north_name, dim)
        unit = "degree"
    else:
        x = _read_lengths(labels, "x", east_name, dim)
        y = _read_lengths(labels, "y", north_name, dim)
        unit = x.unit or y.unit
        east = x.values
        north = y.in_unit(unit)
    network = Scattered(
        surface=SPHERE if in_degrees else PLANE,
        columns=Axis.counting("x", dim, labels.sizes[dim]),
        east=east[np.newaxis],  # stations are the columns of a single row
        north=north[np.newaxis],
        position_unit=unit,
    )
    if network.unplaced.all():
        raise ValueError(
            f"{east_name!r} and {north_name!r} hold no positions. Assign the stations'."
        )
    return network


def _read_degrees(labels: Labels, role: str, name: Hashable, dim: Hashable) -> Floats:
    """Return each station's longitude or latitude; NaN if it has none."""
    variable = xr.Variable([dim], _per_station(labels, name, dim), labels.variables[name].attrs)
    return axes.degrees(role, name, variable, complete=False)


def _read_lengths(labels: Labels, role: str, name: Hashable, dim: Hashable) -> Axis:
    """Return each station's x, y or z; NaN if it has none."""
    unit = axes.space_unit(labels.variables[name])
    return Axis(role, name, dim, _per_station(labels, name, dim), unit)


def is_called_stations(dim: Hashable) -> bool:
    """Tell whether a dimension has one of the usual names for a list of places."""
    return str(dim).lower() in _NAMES


def _is_named(labels: Labels, dim: Hashable) -> bool:
    """Tell whether the labels say that a dimension lists stations, whatever their positions."""
    if is_called_stations(dim):
        return True
    if dim in labels.variables and labels.variables[dim].dtype.kind not in "iuf":
        return True
    # The attribute that marks the stations' identifiers (CF, section 9.5).
    cf_roles = (rules.text(variable, "cf_role") for variable in labels.variables.values())
    return "timeseries_id" in cf_roles


def _is_a_transect(network: Scattered) -> bool:
    """Tell whether the points follow one another along a smooth line, as a grid's row does."""
    points = network.surface.cartesian(network.east, network.north)[~network.unplaced]
    if len(points) < 4:  # three points make one turn, which is often slight by chance
        return False
    steps = np.diff(points, axis=0)
    lengths = np.linalg.norm(steps, axis=1)
    dot_products = np.vecdot(steps[1:], steps[:-1])
    # A transect mostly turns by under 45 degrees, whereas a stacked grid winds to and fro.
    goes_straight = dot_products > math.cos(math.radians(45)) * lengths[1:] * lengths[:-1]
    mostly_straight = goes_straight.mean() > 0.5
    # One loop is shorter than four times its extent, and a stacked grid is longer.
    return bool(mostly_straight and lengths.sum() <= 4 * network.extent)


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
            return labels.updated(
                labels.sizes, {**labels.variables, name: _shared_times(name, table)}
            )
    return labels


def _name_of_table(labels: Labels, overrides: Overrides) -> Hashable | None:
    """Return the name of a two-dimensional time coordinate, if there is no one-dimensional one."""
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
    return {"x", "y"} <= roles or {"lon", "lat"} <= roles or _is_named(labels, dim)


def _shared_times(name: Hashable, table: xr.Variable) -> xr.Variable:
    """Return the time that all stations share at each step. A missing report may lack its time."""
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
