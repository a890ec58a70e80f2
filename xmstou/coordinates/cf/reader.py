"""Reads an array's labels into `Coordinates`."""

import dataclasses
import math
from collections.abc import Hashable

import numpy as np
import xarray as xr

from xmstou import _checks
from xmstou.coordinates import colocation, numbering, sphere
from xmstou.coordinates.axis import Axis
from xmstou.coordinates.cf import axes, cells, maps, roles, rules, stamps, stations
from xmstou.coordinates.cf.labels import Labels
from xmstou.coordinates.cf.roles import Overrides
from xmstou.coordinates.cf.rules import Claim
from xmstou.coordinates.cf.times import read_time
from xmstou.coordinates.coordinates import Chunks, Coordinates
from xmstou.coordinates.geometry import Geometry
from xmstou.coordinates.grids import CartesianGrid, CurvilinearGrid, LonLatGrid
from xmstou.coordinates.scattered import Scattered


def read(data: object, overrides: Overrides = None) -> Coordinates:
    """Read the labels of `data`. Its values are not touched."""
    if isinstance(data, xr.Dataset):
        raise TypeError(pick_a_variable(data))
    if not isinstance(data, xr.DataArray):
        raise TypeError(
            f"Expected an xarray.DataArray, not {type(data).__name__}. xmstou.grid(...) makes one."
        )
    if 0 in data.shape:
        empty = data.dims[data.shape.index(0)]
        raise ValueError(f"The dimension {empty!r} is empty. Check the selection's order.")
    coordinates = of_labels(Labels.from_array(data), overrides)
    return coordinates.with_chunks(chunks_of(data))


def pick_a_variable(dataset: xr.Dataset) -> str:
    """Return the message for a Dataset that was given where one variable is needed."""
    # The variable with the most dimensions is the likeliest to be the field.
    names = sorted(dataset.data_vars, key=lambda name: -dataset[name].ndim)
    example = names[0] if names else "name"
    return (
        "One variable is needed here. Pick one from the Dataset, as in "
        f"dataset[{example!r}].mstou; it has {names}."
    )


def chunks_of(data: xr.DataArray) -> Chunks | None:
    """Return the chunks of an array's values by dimension; None if they are in memory."""
    chunks = data.chunks
    return None if chunks is None else dict(zip(data.dims, chunks, strict=True))


def of_labels(labels: Labels, overrides: Overrides) -> Coordinates:
    """Return the coordinates that unpacked labels describe."""
    labels = stations.with_shared_times(labels, overrides)
    network = stations.find(labels, overrides)
    if network is None:
        return _with_position_error(_read_grid(labels, overrides), overrides)
    coordinates = _read_around_stations(labels, overrides, network)
    return numbering.numbered(_with_position_error(coordinates, overrides))


def _with_position_error(coordinates: Coordinates, overrides: Overrides) -> Coordinates:
    """Record how far single precision may have moved the places, if their labels have it."""
    labels = coordinates.labels
    geometry = coordinates.geometry
    roles_on_surface = geometry.surface.model_axes
    names = [(overrides or {}).get(role) for role in roles_on_surface]
    if None in names:
        names += [name for name, claim in labels.claims.items() if claim.role in roles_on_surface]
    dtypes = [labels.variables[name].dtype for name in names if name in labels.variables]
    error = 0.0
    if np.dtype(np.float32) in dtypes or any(map(colocation.was_single, geometry.east_and_north)):
        largest = map(colocation.largest, geometry.east_and_north)
        error = colocation.SINGLE_PRECISION * math.hypot(*largest)
    if coordinates.in_degrees:
        error = (error + sphere.MERIDIAN_ROUNDING) * sphere.KM_PER_DEGREE
    return dataclasses.replace(
        coordinates, geometry=dataclasses.replace(geometry, position_error=error)
    )


def _read_around_stations(labels: Labels, overrides: Overrides, network: Scattered) -> Coordinates:
    """Read the dimensions besides the stations'. They may hold times and levels, but no places."""
    assert network.columns is not None
    dim = network.columns.dim
    other_overrides = {
        role: name for role, name in (overrides or {}).items() if dim not in labels.dims_of(name)
    }
    rest = _read_grid(labels.without(dim), other_overrides)
    for axis in rest.space_axes:
        if axis.size > 1 and axis.role != "z":
            raise ValueError(
                f"{dim!r} lists stations, and {axis.name!r} looks like an axis of a grid. Select "
                "one of its values, or rename it if it counts replicates."
            )
    has_levels = rest.level is not None and rest.level.size > 1
    level = rest.level if has_levels else None
    return Coordinates(time=rest.time, level=level, geometry=network, labels=labels)


def _read_grid(labels: Labels, overrides: Overrides) -> Coordinates:
    """Read labels whose axes each have a dimension of their own, or are scalars."""
    claims, map_claims = roles.assign(labels, overrides)
    given_roles = set(overrides or ())
    level, geometry = _read_space(labels, claims, map_claims, given_roles)

    time_claim = claims.get("time")
    # If the user gives any role as None, the remaining dimensions are meant as replicates.
    if None not in (overrides or {}).values():
        space = [axis for axis in (level, geometry.rows, geometry.columns) if axis is not None]
        _check_replicates(labels, time_claim, space)

    time = None
    if time_claim is not None:
        stamps.refuse_undecoded(labels, time_claim.name, asked_for="time" in given_roles)
        time = read_time(time_claim.name, labels.load(time_claim.name))
        if time.unit is None and str(time.name).lower() in rules.YEAR_NAMES:
            time = dataclasses.replace(time, unit="year")
        time = cells.with_extent(time, labels)
    return Coordinates(time=time, level=level, geometry=geometry, labels=labels)


def _read_space(
    labels: Labels, claims: dict[str, Claim], map_claims: dict[str, Claim], given_roles: set[str]
) -> tuple[Axis | None, Geometry]:
    """Return a grid's vertical axis and its horizontal geometry."""
    asks_for_degrees = bool(given_roles & {"lon", "lat"})
    asks_for_plane = bool(given_roles & {"x", "y"}) and not asks_for_degrees
    uses_maps = bool(map_claims) and not asks_for_plane

    space: dict[str, Axis] = {}
    for role, claim in claims.items():
        if role == "time":
            continue
        variable = labels.load(claim.name)
        if role in ("x", "y", "z"):
            # Such as level="surface".
            is_remark = not claim.dims and variable.dtype.kind not in "iuf"
            if not is_remark:
                space[role] = axes.read_space(role, claim.name, variable)
        elif claim.name in labels.variables:
            # If there are maps, these degrees may be nominal ones, and may even be out of range.
            space[role] = axes.read_angle(role, claim.name, variable, complete=not uses_maps)
        elif not map_claims:
            raise ValueError(
                f"The dimension {claim.name!r} has no coordinate, so its degrees are unknown. "
                "Assign one, or count in grid steps by naming the plane's axes, as in "
                "axes={'time': ..., 'x': ..., 'y': ...}."
            )

    space = {role: cells.with_bounds(axis, labels) for role, axis in space.items()}
    level = space.get("z")
    if uses_maps:
        still = [dim for role in ("time", "z") if role in claims for dim in claims[role].dims]
        space, mesh = maps.choose(labels, space, map_claims, still, forced=asks_for_degrees)
        if mesh is not None:
            return level, CurvilinearGrid(rows=space.get("y"), columns=space.get("x"), mesh=mesh)
    return level, _plane_or_globe(space)


def _plane_or_globe(space: dict[str, Axis]) -> Geometry:
    """Return a Cartesian or a longitude-latitude grid, by the axes along which the data extend."""
    lengths = [space[role] for role in ("x", "y") if role in space]
    angles = [space[role] for role in ("lon", "lat") if role in space]
    plane_size = _longest_dimension(lengths)
    globe_size = _longest_dimension(angles)
    if plane_size > 1 and globe_size > 1:
        raise ValueError(
            f"{lengths[0].name!r} looks like a distance but {angles[0].name!r} like an angle. Say "
            "which they are, as in axes={'lon': ..., 'lat': ...}."
        )
    has_only_angles = bool(angles) and len(angles) == len(space)
    if globe_size > plane_size or has_only_angles:
        return LonLatGrid(rows=space.get("lat"), columns=space.get("lon"))

    unit = next((axis.unit for axis in lengths if axis.unit), None)
    plane = {axis.role: axis.converted(unit) for axis in lengths}
    return CartesianGrid(rows=plane.get("y"), columns=plane.get("x"))


def _longest_dimension(candidates: list[Axis]) -> int:
    """Return the size of the longest axis that is a dimension, or zero if there is none."""
    return max((axis.size for axis in candidates if axis.dim is not None), default=0)


def _check_replicates(labels: Labels, time: Claim | None, space: list[Axis]) -> None:
    """Refuse or warn of a dimension that looks like an axis of space, but was given no role."""
    used_dims = {axis.dim for axis in space}.union(time.dims if time else ())
    unit_by_dim: dict[Hashable, str] = {}
    for dim, size in labels.sizes.items():
        if dim not in used_dims and size > 1 and dim in labels.variables:
            unit_by_dim[dim] = rules.unit_of(labels.variables[dim])
    if not unit_by_dim:
        return

    taken = {rules.direction(axis.role) for axis in space if axis.dim is not None}
    free_role = next((role for role in ("x", "y") if role not in taken), "z")
    otherwise = f"if it counts replicates, say axes={{{free_role!r}: None}}."
    # Angles are checked first. A radar sweep also has a range in metres, but advice to name that as
    # an axis would not help.
    for dim, unit in unit_by_dim.items():
        if rules.is_angle(unit):
            raise ValueError(
                f"{dim!r} is an angle, but no longitude or latitude. A polar grid, as of a radar "
                "sweep, has no even steps in distance: regrid it to x and y. If it is a longitude "
                f"or latitude, say which, as in axes={{'lon': {dim!r}}}; {otherwise}"
            )
    for dim, unit in unit_by_dim.items():
        remedy = f"If it is an axis, say which, as in axes={{{free_role!r}: {dim!r}}}; {otherwise}"
        if rules.is_length(unit):
            raise ValueError(f"{dim!r} is in {unit!r}, but nothing says where it points. {remedy}")
        # Replicates have names or consecutive numbers, so any other floats suggest positions.
        variable = labels.variables[dim]
        if variable.dtype.kind == "f" and (np.diff(variable.values) != 1).any():
            _checks.warn(f"{dim!r} is no known axis, so it counts as replicates. {remedy}")
