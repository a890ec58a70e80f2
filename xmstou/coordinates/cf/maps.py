"""Chooses between a grid's own axes and its maps of longitude and latitude."""

import dataclasses
from collections.abc import Hashable, Sequence

import numpy as np
import xarray as xr

from xmstou import _parallel
from xmstou._types import Floats
from xmstou.coordinates import sphere
from xmstou.coordinates.axis import Axis
from xmstou.coordinates.cf import rules
from xmstou.coordinates.cf.labels import Labels
from xmstou.coordinates.cf.roles import Claim
from xmstou.coordinates.mesh import Mesh

_AGREEMENT = 0.1  # between two measures of one distance; the Earth's flattening makes 0.005


def choose(
    labels: Labels,
    space: dict[str, Axis],
    maps: dict[str, Claim],
    still: Sequence[Hashable],
    forced: bool,
) -> tuple[dict[str, Axis], Mesh | None]:
    """Return the axes of space, and the mesh if they only count its columns and rows.

    The maps must not vary along the dimensions `still`. If `forced`, they win in any case.
    """
    names = maps["lon"].name, maps["lat"].name
    east, north = _one_copy(labels, names, still)
    east = east.copy(data=sphere.degrees("lon", names[0], east, complete=False))
    north = north.copy(data=sphere.degrees("lat", names[1], north, complete=False))
    role_of = {axis.dim: role for role, axis in space.items()}

    def eastwardness(dim: Hashable) -> tuple[bool, float, str]:
        turns = np.abs(np.sin(np.radians(np.diff(east.values, axis=east.get_axis_num(dim)))))
        return role_of.get(dim) in ("x", "lon"), _median(turns), str(dim)

    dims = sorted(east.dims, key=eastwardness)  # y, then x
    mesh = Mesh.of_maps(*(np.atleast_2d(v.transpose(*dims).values) for v in (east, north)))
    own = [space[role_of[dim]] for dim in dims if role_of.get(dim, "z") != "z"]
    if len(own) == len(dims) and not forced:
        found = [axis.unit or _implied_unit(axis, mesh, i - len(own)) for i, axis in enumerate(own)]
        in_degrees = all(unit == "degree" for unit in found) and _agree(own, mesh)
        if in_degrees or all(rules.is_length(unit or "") for unit in found):
            known = (dataclasses.replace(a, unit=u) for a, u in zip(own, found, strict=True))
            return space | {axis.role: axis for axis in known}, None
    rest = {role: axis for role, axis in space.items() if role == "z"}
    if min(mesh.lon.shape) > 1:
        for (rows, columns), lon, lat in (
            (dims, mesh.lon, mesh.lat),
            (dims[::-1], mesh.lon.T, mesh.lat.T),
        ):
            meridians, parallels = _common_row(lon), _common_row(lat.T)
            if meridians is not None and parallels is not None:
                return rest | {
                    "lon": sphere.Longitudes("lon", names[0], columns, meridians, "degree"),
                    "lat": Axis("lat", names[1], rows, parallels, "degree"),
                }, None
    for role, dim in zip("xy", dims[::-1], strict=False):
        rest[role] = Axis(role, dim, dim, np.arange(labels.sizes[dim], dtype=float), None)
    return rest, mesh


def _one_copy(
    labels: Labels, names: Sequence[Hashable], still: Sequence[Hashable]
) -> list[xr.Variable]:
    """The two maps, without the dimensions along which they repeat, as WRF's do along time."""
    maps = [labels.variables[name] for name in names]
    for dim in sorted(maps[0].dims, key=lambda dim: dim not in still):
        if dim in still or maps[0].ndim > 2:
            firsts = [variable.isel({dim: 0}) for variable in maps]
            same = (((v == f) | v.isnull()).all().data for v, f in zip(maps, firsts, strict=True))
            if all(_parallel.compute(*same)):
                maps = firsts
    if moving := [dim for dim in maps[0].dims if dim in still] or maps[0].dims[:-2]:
        first = f"{{{moving[0]!r}: 0}}"
        kept = ", ".join(f"{name!r}: data[{name!r}].variable.isel({first})" for name in names)
        raise ValueError(
            f"{names[0]!r} and {names[1]!r} change along {moving[0]!r}, and a grid must stand "
            "still. Regrid a moving nest. If the change does not matter, keep the first maps: "
            f"data.assign_coords({{{kept}}})"
        )
    return [variable.copy(data=_parallel.compute(variable.data)[0]) for variable in maps]


def _median(values: Floats) -> float:
    known = values[~np.isnan(values)]
    return float(np.median(known)) if known.size else 0.0


def _common_row(table: Floats) -> Floats | None:
    """The row that all rows of a table equal wherever they are known, if there is one."""
    row = np.fmax.reduce(table)
    return row if (row == np.fmin.reduce(table)).all() else None


def _agree(own: list[Axis], mesh: Mesh) -> bool:
    """Tell whether a grid's own degrees give the maps' distances, as a rotated pole's do."""
    by_role = {axis.role: axis.values for axis in own}
    if {*by_role} != {"lon", "lat"}:
        return False
    lon, lat = np.meshgrid(by_role["lon"], by_role["lat"])
    nominal = Mesh(lon, lat) if own[0].role == "lat" else Mesh(lon.T, lat.T)
    differing = []
    for axis, size in enumerate(mesh.lon.shape):
        apart = min(size - 1, 4)  # over several steps, the maps' rounding matters less
        if apart:
            stated, true = nominal.steps(axis, apart), mesh.steps(axis, apart)
            allowed = _AGREEMENT * np.maximum(stated, _median(stated))
            differing.append(np.mean(np.abs(true - stated) > allowed))
    return bool(not nominal.unplaced.any() and max(differing, default=0.0) < 0.01)


def _implied_unit(axis: Axis, mesh: Mesh, along: int) -> str | None:
    """Metres or kilometres, if the distances on the globe show that a bare coordinate is so."""
    if axis.size < 2 or (axis.values.min() in (0, 1) and (abs(np.diff(axis.values)) == 1).all()):
        return None
    km = _median(mesh.steps(along)) / np.median(np.abs(np.diff(axis.values)))
    sizes = (("km", 1), ("m", 1e-3))
    return next((unit for unit, size in sizes if abs(km / size - 1) < _AGREEMENT), None)
