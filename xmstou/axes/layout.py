"""All that an array's labels say about where and when its values are."""

import dataclasses
from collections.abc import Hashable

import numpy as np
import xarray as xr

from xmstou import _checks
from xmstou._types import Floats
from xmstou.axes import roles, rules, sphere
from xmstou.axes.axis import Axis, numbers, read_space
from xmstou.axes.time import TimeAxis, read_time

_AXES_HINT = "as in axes={'time': ..., 'x': ..., 'y': ...}"


@dataclasses.dataclass(frozen=True, eq=False)
class Mesh:
    """The longitude and latitude of each point of a curvilinear grid, on (y, x)."""

    lon: Floats
    lat: Floats

    def steps(self, axis: int) -> Floats:
        """Return the km between neighbours along an axis."""
        lon, lat = np.moveaxis(self.lon, axis, 0), np.moveaxis(self.lat, axis, 0)
        return np.hypot(*sphere.separation(lat[:-1], lat[1:], lon[1:] - lon[:-1]))


@dataclasses.dataclass(frozen=True, eq=False)
class Layout:
    """The axes of an array by role, and the dimensions that are none of them.

    With a `mesh`, the axes `x` and `y` only count its columns and rows.
    """

    time: TimeAxis | None
    space: dict[str, Axis]
    mesh: Mesh | None
    replicates: tuple[Hashable, ...]

    @property
    def on_globe(self) -> bool:
        """Whether places are longitudes and latitudes."""
        return self.mesh is not None or "lon" in self.space or "lat" in self.space


def read(data: object, overrides: roles.Overrides = None) -> Layout:
    """Read the labels of `data`. Its values are not touched."""
    if isinstance(data, xr.Dataset):
        raise TypeError(pick_a_variable(data))
    if not isinstance(data, xr.DataArray):
        raise TypeError(
            f"Expected an xarray.DataArray, not {type(data).__name__}. xmstou.grid(...) makes one."
        )
    if empty := [dim for dim, size in data.sizes.items() if size == 0]:
        raise ValueError(f"The dimension {empty[0]!r} is empty. Check the selection's order.")
    claims, maps = roles.assign(data, overrides)
    variables = data.coords.variables

    def variable(claim: roles.Claim) -> xr.Variable:
        return variables[claim.name] if claim.name in variables else data[claim.name].variable

    time = claims.pop("time", None)
    space: dict[str, Axis] = {}
    for role, claim in claims.items():
        if role not in ("lon", "lat"):
            if claim.dims or variable(claim).dtype.kind in "iuf":
                space[role] = read_space(role, claim.name, variable(claim))
        elif claim.name in variables:
            space[role] = sphere.read_angle(role, claim.name, variable(claim))
        elif not maps:
            raise ValueError(
                f"The dimension {claim.name!r} has no coordinate, so its degrees are unknown. "
                f"Assign one, or count in grid steps by naming the plane's axes, {_AXES_HINT}."
            )
    mesh = None
    chosen = {*(overrides or ())}
    if maps and not (chosen & {"x", "y"} and not chosen & {"lon", "lat"}):
        space, mesh = _with_maps(data, space, maps, forced=bool(chosen & {"lon", "lat"}))
    space = _one_geometry(space, mesh)
    used = {axis.dim for axis in space.values()} | set(time.dims if time else ())
    replicates = tuple(dim for dim in data.dims if dim not in used)
    _check_replicates(data, replicates, overrides)
    return Layout(read_time(time.name, variable(time)) if time else None, space, mesh, replicates)


def pick_a_variable(dataset: xr.Dataset) -> str:
    """Return the message for a Dataset that was given where one variable is needed."""
    names = sorted(dataset.data_vars, key=lambda name: -dataset[name].ndim)
    return (
        f"xmstou works on one variable. Pick one from the Dataset, as in "
        f"dataset[{(names or ['name'])[0]!r}].mstou; it has {names}."
    )


def _with_maps(
    data: xr.DataArray, space: dict[str, Axis], maps: dict[str, roles.Claim], forced: bool
) -> tuple[dict[str, Axis], Mesh | None]:
    """Choose between a grid's own axes and its maps of longitude and latitude."""
    role_of = {axis.dim: role for role, axis in space.items()}
    east = data[maps["lon"].name].variable

    def eastwardness(dim: Hashable) -> tuple[bool, float, str]:
        turns = np.abs(
            np.sin(np.radians(np.diff(numbers("lon", east), axis=east.get_axis_num(dim))))
        )
        return (
            role_of.get(dim) in ("x", "lon"),
            float(np.median(turns)) if turns.size else 0.0,
            str(dim),
        )

    dims = sorted(east.dims, key=eastwardness)  # y, then x
    own = [space[role_of[dim]] for dim in dims if role_of.get(dim, "z") != "z"]
    lon, lat = (
        np.atleast_2d(sphere.degrees(role, c.name, data[c.name].variable.transpose(*dims))).copy()
        for role, c in maps.items()
    )
    mesh = Mesh(lon, lat)
    if len(own) == len(dims) and not forced:
        found = [axis.unit or _implied_unit(axis, mesh, i - len(own)) for i, axis in enumerate(own)]
        if all(unit == "degree" or rules.is_length(unit or "") for unit in found):
            known = (dataclasses.replace(a, unit=u) for a, u in zip(own, found, strict=True))
            return space | {axis.role: axis for axis in known}, None
    rest = {role: axis for role, axis in space.items() if role == "z"}
    if min(lon.shape) > 1:
        for (rows, columns), meridians, parallels in ((dims, lon, lat), (dims[::-1], lon.T, lat.T)):
            if not np.ptp(meridians, axis=0).any() and not np.ptp(parallels, axis=1).any():
                return rest | {
                    "lon": sphere.Longitudes(
                        "lon", maps["lon"].name, columns, meridians[0], "degree"
                    ),
                    "lat": Axis("lat", maps["lat"].name, rows, parallels[:, 0], "degree"),
                }, None
    for role, dim in zip("xy", dims[::-1], strict=False):
        rest[role] = Axis(role, dim, dim, np.arange(data.sizes[dim], dtype=float), None)
    return rest, mesh


def _implied_unit(axis: Axis, mesh: Mesh, along: int) -> str | None:
    """Metres or kilometres, if the distances on the globe show that a bare coordinate is so."""
    if axis.size < 2 or (axis.values.min() in (0, 1) and (abs(np.diff(axis.values)) == 1).all()):
        return None
    km = np.median(mesh.steps(along)) / np.median(np.abs(np.diff(axis.values)))
    return next((unit for unit, size in (("km", 1), ("m", 1e-3)) if abs(km / size - 1) < 0.1), None)


def _one_geometry(space: dict[str, Axis], mesh: Mesh | None) -> dict[str, Axis]:
    """Keep either the plane's axes, in one unit, or the globe's."""
    plane = [space[role] for role in "xy" if role in space]
    globe = [space[role] for role in ("lon", "lat") if role in space]
    if mesh is not None:
        return space
    flat, curved = (
        max((a.size * (a.dim is not None) for a in s), default=0) for s in (plane, globe)
    )
    if min(flat, curved) > 1:
        raise ValueError(
            f"{plane[0].name!r} looks like a distance but {globe[0].name!r} like an angle. Say "
            "which they are, as in axes={'lon': ..., 'lat': ...}."
        )
    if curved > flat or (globe and not plane and "z" not in space):
        return {role: axis for role, axis in space.items() if role not in "xy"}
    unit = next((axis.unit for axis in plane if axis.unit), None)
    level = {"z": space["z"]} if "z" in space else {}
    return {
        a.role: dataclasses.replace(a, values=a.in_unit(unit), unit=unit) for a in plane
    } | level


def _check_replicates(
    data: xr.DataArray, replicates: tuple[Hashable, ...], overrides: roles.Overrides
) -> None:
    """Speak up about a dimension that looks like an axis but has no role."""
    if None in (overrides or {}).values():
        return
    for dim in (dim for dim in replicates if dim in data.coords and data.sizes[dim] > 1):
        variable = data.coords.variables[dim]
        remedy = (
            f"If it is an axis, say which, as in axes={{'z': {dim!r}}}; if it counts replicates, "
            "say axes={'z': None}."
        )
        if rules.is_length(unit := rules.unit_of(variable)) or rules.is_angle(unit):
            raise ValueError(f"{dim!r} is in {unit!r}, but nothing says where it points. {remedy}")
        if variable.dtype.kind == "f" and (np.diff(variable.values) != 1).any():
            _checks.warn(f"{dim!r} is no known axis, so it counts as replicates. {remedy}")
