"""Reads an array's labels into `Coordinates`."""

import dataclasses
from collections.abc import Hashable

import numpy as np
import xarray as xr

from xmstou import _checks
from xmstou.coordinates import sphere
from xmstou.coordinates.axis import Axis, read_space
from xmstou.coordinates.cf import maps as by_maps
from xmstou.coordinates.cf import roles, rules, stamps, stations
from xmstou.coordinates.cf.labels import Labels
from xmstou.coordinates.coordinates import Chunks, Coordinates
from xmstou.coordinates.geometry import Geometry
from xmstou.coordinates.grids import CartesianGrid, CurvilinearGrid, LonLatGrid
from xmstou.coordinates.time import read_time

_AXES_HINT = "as in axes={'time': ..., 'x': ..., 'y': ...}"


def read(data: object, overrides: roles.Overrides = None) -> Coordinates:
    """Read the labels of `data`. Its values are not touched."""
    if isinstance(data, xr.Dataset):
        raise TypeError(pick_a_variable(data))
    if not isinstance(data, xr.DataArray):
        raise TypeError(
            f"Expected an xarray.DataArray, not {type(data).__name__}. xmstou.grid(...) makes one."
        )
    if empty := [dim for dim, size in data.sizes.items() if size == 0]:
        raise ValueError(f"The dimension {empty[0]!r} is empty. Check the selection's order.")
    coordinates = of_labels(Labels.of(data), overrides)
    return coordinates if data.chunks is None else coordinates.with_chunks(chunks_of(data))


def chunks_of(data: xr.DataArray) -> Chunks | None:
    """Return the chunks of an array's values by dimension; None if they are in memory."""
    return None if data.chunks is None else dict(zip(data.dims, data.chunks, strict=True))


def of_labels(labels: Labels, overrides: roles.Overrides) -> Coordinates:
    """Return the coordinates that unpacked labels describe."""
    if (network := stations.find(labels, overrides)) is None:
        return _of_grid(labels, overrides)
    dim = network.columns and network.columns.dim
    others = Labels(
        {name: size for name, size in labels.sizes.items() if name != dim},
        {name: v for name, v in labels.variables.items() if dim not in v.dims},
    )
    left = {r: n for r, n in (overrides or {}).items() if dim not in labels.dims_of(n)}
    rest = _of_grid(others, left)
    if extended := [a.name for a in rest.space_axes if a.size > 1 and a.role != "z"]:
        raise ValueError(
            f"{dim!r} lists stations, and {extended[0]!r} looks like an axis of a grid. Select "
            "one of its values, or rename it if it counts replicates."
        )
    level = rest.level if rest.level and rest.level.size > 1 else None
    return Coordinates(rest.time, level, network, labels)


def _of_grid(labels: Labels, overrides: roles.Overrides) -> Coordinates:
    claims, maps = roles.assign(labels, overrides)
    chosen = {*(overrides or ())}
    mapped = maps and not (chosen & {"x", "y"} and not chosen & {"lon", "lat"})

    time = claims.pop("time", None)
    space: dict[str, Axis] = {}
    for role, claim in claims.items():
        variable = labels.load(claim.name)
        if role not in ("lon", "lat"):
            if claim.dims or variable.dtype.kind in "iuf":
                space[role] = read_space(role, claim.name, variable)
        elif claim.name in labels.variables:
            # Beside maps these degrees may be nominal, and need not even be possible ones.
            space[role] = sphere.read_angle(role, claim.name, variable, complete=not mapped)
        elif not maps:
            raise ValueError(
                f"The dimension {claim.name!r} has no coordinate, so its degrees are unknown. "
                f"Assign one, or count in grid steps by naming the plane's axes, {_AXES_HINT}."
            )
    mesh = None
    if mapped:
        still = [*(time.dims if time else ()), *(claims["z"].dims if "z" in claims else ())]
        forced = bool(chosen & {"lon", "lat"})
        space, mesh = by_maps.choose(labels, space, maps, still, forced)
    geometry: Geometry
    if mesh is None:
        space, geometry = _one_geometry(space)
    else:
        geometry = CurvilinearGrid(rows=space.get("y"), columns=space.get("x"), mesh=mesh)
    used = {axis.dim for axis in space.values()} | set(time.dims if time else ())
    replicates = tuple(dim for dim in labels.sizes if dim not in used)
    _check_replicates(labels, replicates, space, overrides)
    if time is None:
        return Coordinates(None, space.get("z"), geometry, labels)
    stamps.refuse_undecoded(labels, time.name, asked_for="time" in chosen)
    time_axis = read_time(time.name, labels.load(time.name))
    return Coordinates(time_axis, space.get("z"), geometry, labels)


def pick_a_variable(dataset: xr.Dataset) -> str:
    """Return the message for a Dataset that was given where one variable is needed."""
    names = sorted(dataset.data_vars, key=lambda name: -dataset[name].ndim)
    return (
        f"xmstou works on one variable. Pick one from the Dataset, as in "
        f"dataset[{(names or ['name'])[0]!r}].mstou; it has {names}."
    )


def _one_geometry(space: dict[str, Axis]) -> tuple[dict[str, Axis], Geometry]:
    """Keep either the plane's axes, in one unit, or the globe's."""
    plane = [space[role] for role in "xy" if role in space]
    globe = [space[role] for role in ("lon", "lat") if role in space]
    flat, curved = (
        max((a.size * (a.dim is not None) for a in s), default=0) for s in (plane, globe)
    )
    if min(flat, curved) > 1:
        raise ValueError(
            f"{plane[0].name!r} looks like a distance but {globe[0].name!r} like an angle. Say "
            "which they are, as in axes={'lon': ..., 'lat': ...}."
        )
    if curved > flat or (globe and not plane and "z" not in space):
        kept = {role: axis for role, axis in space.items() if role not in "xy"}
        return kept, LonLatGrid(rows=space.get("lat"), columns=space.get("lon"))
    unit = next((axis.unit for axis in plane if axis.unit), None)
    level = {"z": space["z"]} if "z" in space else {}
    kept = {a.role: dataclasses.replace(a, values=a.in_unit(unit), unit=unit) for a in plane}
    return kept | level, CartesianGrid(rows=kept.get("y"), columns=kept.get("x"))


def _check_replicates(
    labels: Labels,
    replicates: tuple[Hashable, ...],
    space: dict[str, Axis],
    overrides: roles.Overrides,
) -> None:
    """Speak up about a dimension that looks like an axis but has no role."""
    if None in (overrides or {}).values():
        return
    taken = {rules.DIRECTION.get(role, role) for role in space if space[role].dim is not None}
    free = next((role for role in "xyz" if role not in taken), "z")
    unit_of = {
        dim: rules.unit_of(labels.variables[dim])
        for dim in replicates
        if dim in labels.variables and labels.sizes[dim] > 1
    }
    otherwise = f"if it counts replicates, say axes={{{free!r}: None}}."
    for dim in (dim for dim, unit in unit_of.items() if rules.is_angle(unit)):
        raise ValueError(
            f"{dim!r} is an angle, but no longitude or latitude. A polar grid, as of a radar "
            "sweep, has no even steps in distance: regrid it to x and y. If it is a longitude or "
            f"latitude, say which, as in axes={{'lon': {dim!r}}}; {otherwise}"
        )
    for dim, unit in unit_of.items():
        remedy = f"If it is an axis, say which, as in axes={{{free!r}: {dim!r}}}; {otherwise}"
        if rules.is_length(unit):
            raise ValueError(f"{dim!r} is in {unit!r}, but nothing says where it points. {remedy}")
        variable = labels.variables[dim]
        if variable.dtype.kind == "f" and (np.diff(variable.values) != 1).any():
            _checks.warn(f"{dim!r} is no known axis, so it counts as replicates. {remedy}")
