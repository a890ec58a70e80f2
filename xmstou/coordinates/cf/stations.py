"""Finds a dimension of stations among the labels, and reads their positions."""

import dataclasses
from collections.abc import Hashable, Mapping

import numpy as np
import xarray as xr

from xmstou._types import Floats
from xmstou.coordinates import sphere
from xmstou.coordinates.axis import Axis, numbers, read_space
from xmstou.coordinates.cf import rules
from xmstou.coordinates.cf.labels import Labels
from xmstou.coordinates.cf.roles import Overrides
from xmstou.coordinates.scattered import Scattered
from xmstou.coordinates.surface import PLANE, SPHERE

_NAMES = ("station", "stations", "site", "sites", "gauge", "gauges", "id", "location", "locations")
_RESHAPE = (
    "Average them in time and at fixed places, and reshape them to time by station, as in "
    "table.set_index(['time', 'station']).to_xarray().set_coords(['lon', 'lat'])"
)


def find(labels: Labels, overrides: Overrides) -> Scattered | None:
    """Return the stations, if both coordinates of a position run along one dimension."""
    given = dict(overrides) if isinstance(overrides, Mapping) else {}
    roles = _roles(labels, given)
    in_time = {d for n, role in roles.items() if role == "time" for d in labels.dims_of(n)[:1]}
    for pair in (["x", "y"], ["lon", "lat"]):
        if {*given} & {"x", "y", "lon", "lat"} - {*pair} or (pair[0] in given) != (
            pair[1] in given
        ):
            continue
        for dim in labels.sizes:
            along = _along(labels, roles, dim, in_time)
            if {*pair} <= {*along} and not _is_an_axis(labels, dim, roles):
                if dim in in_time:
                    raise ValueError(
                        f"The dimension {dim!r} runs through several axes at once, as that of a "
                        f"moving platform or a ragged array does. {_RESHAPE}"
                    )
                network = _network(labels, dim, [along[role] for role in pair], pair[0] == "lon")
                if given.get("z") is not None and dim in labels.dims_of(given["z"]):
                    heights = _cartesian(labels, "z", given["z"], dim)
                    return dataclasses.replace(network, heights=heights)
                return None if _is_a_transect(labels, dim, network) else network
    return None


def _roles(labels: Labels, given: dict[str, Hashable | None]) -> dict[Hashable, str]:
    """The role of each coordinate that has one, the most certain first."""
    found = [
        (*detected, name)
        for name in dict.fromkeys([*labels.sizes, *labels.variables])
        if (detected := rules.detect(name, labels.variables.get(name))) and detected[1] not in given
    ]
    known = {**labels.sizes, **labels.variables}
    found += [(-1, r, n) for r, n in given.items() if isinstance(n, Hashable) and n in known]
    roles: dict[Hashable, str] = {}
    for _, role, name in sorted(found, key=lambda claim: claim[0]):
        roles.setdefault(name, role)
    return roles


def _along(
    labels: Labels, roles: dict[Hashable, str], dim: Hashable, in_time: set[Hashable]
) -> dict[str, Hashable]:
    """By role, the best coordinate that runs along a dimension, and perhaps repeats along time."""
    return {
        role: name
        for name, role in reversed(roles.items())
        if name != dim and name in labels.variables and dim in labels.dims_of(name)
        if labels.dims_of(name) == (dim,) or {*labels.dims_of(name)} - in_time == {dim}
    }


def _is_an_axis(labels: Labels, dim: Hashable, roles: dict[Hashable, str]) -> bool:
    """Tell whether a dimension's own coordinate says where it points."""
    return roles.get(dim, "time") != "time" and (dim in labels.variables or roles[dim] == "z")


def _network(labels: Labels, dim: Hashable, names: list[Hashable], in_degrees: bool) -> Scattered:
    columns = Axis("x", dim, dim, np.arange(labels.sizes[dim], dtype=float), None)
    if in_degrees:
        lon, lat = (
            sphere.degrees(role, name, _like(labels, name, per_station(labels, name, dim)), False)
            for role, name in zip(("lon", "lat"), names, strict=True)
        )
        network = Scattered(
            surface=SPHERE, columns=columns, east=lon[None], north=lat[None], position_unit="degree"
        )
    else:
        x, y = (_cartesian(labels, role, name, dim) for role, name in zip("xy", names, strict=True))
        unit = x.unit or y.unit
        network = Scattered(
            surface=PLANE,
            columns=columns,
            east=x.values[None],
            north=y.in_unit(unit)[None],
            position_unit=unit,
        )
    if network.unplaced.all():
        raise ValueError(f"{names[0]!r} and {names[1]!r} hold no positions. Assign the stations'.")
    return network


def per_station(labels: Labels, name: Hashable, dim: Hashable) -> Floats:
    """Return a coordinate's one value for each station; NaN if it has none."""
    variable = labels.load(name).transpose(..., dim)
    values = numbers(name, variable, complete=False).reshape(-1, labels.sizes[dim])
    values[np.isinf(values)] = np.nan
    highest: Floats = np.fmax.reduce(values)
    if (highest > np.fmin.reduce(values)).any():
        raise ValueError(
            f"{name!r} changes along {variable.dims[0]!r}, and stations must stand still. The "
            f"data of a moving platform cannot be used as they are. {_RESHAPE}"
        )
    return highest


def _like(labels: Labels, name: Hashable, values: Floats) -> xr.Variable:
    return xr.Variable(["station"], values, labels.variables[name].attrs)


def _cartesian(labels: Labels, role: str, name: Hashable, dim: Hashable) -> Axis:
    """An axis whose values may be missing."""
    axis = read_space(role, name, _like(labels, name, np.zeros(1)))
    return dataclasses.replace(axis, values=per_station(labels, name, dim))


def _is_a_transect(labels: Labels, dim: Hashable, network: Scattered) -> bool:
    """Tell whether unnamed points in degrees follow one another along a smooth line."""
    own = labels.variables.get(dim)
    named = str(dim).lower() in _NAMES or (own is not None and own.dtype.kind not in "iuf")
    named |= any(rules.text(v, "cf_role") == "timeseries_id" for v in labels.variables.values())
    points = network.surface.cartesian(network.east, network.north)[~network.unplaced]
    if named or network.surface.has_parallel_directions or len(points) < 4:
        return False
    steps = np.diff(points, axis=0)
    lengths = np.linalg.norm(steps, axis=1)
    straight = np.vecdot(steps[1:], steps[:-1]) > np.sqrt(0.5) * lengths[1:] * lengths[:-1]
    return bool(straight.mean() > 0.5 and lengths.sum() <= 4 * network.extent)
