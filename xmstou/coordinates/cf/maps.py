"""Chooses between a grid's own axes and its maps of longitude and latitude.

Maps are auxiliary coordinates that give each cell its position (CF, sections 5.2 and 5.6). They are
used only if the axes do not give distances, because on a mesh every pair of cells has a distance of
its own, which is slower.
"""

import dataclasses
from collections.abc import Hashable, Sequence

import numpy as np
import xarray as xr

from xmstou import _parallel
from xmstou._types import Floats
from xmstou.coordinates import sphere
from xmstou.coordinates.axis import Axis
from xmstou.coordinates.cf import rules
from xmstou.coordinates.cf.axes import degrees
from xmstou.coordinates.cf.labels import Labels
from xmstou.coordinates.cf.rules import Claim
from xmstou.coordinates.mesh import Mesh

# Two measures of one distance agree if they differ by less than this share. It allows for a
# projection's scale factor, and for the 0.005 that the Earth's flattening adds.
_AGREEMENT = 0.1


def choose(
    labels: Labels,
    space: dict[str, Axis],
    maps: dict[str, Claim],
    still: Sequence[Hashable],
    forced: bool,
) -> tuple[dict[str, Axis], Mesh | None]:
    """Return the axes of space, and a mesh if those axes are only indices of columns and rows.

    Parameters
    ----------
    labels
        The array's labels.
    space
        The array's own axes of space, by role.
    maps
        The claims of the two maps, under "lon" and "lat".
    still
        The dimensions along which the maps must not vary.
    forced
        Whether the maps win even over axes that give the same distances.
    """
    lon_name = maps["lon"].name
    lat_name = maps["lat"].name
    lon, lat = _without_repeats(labels, lon_name, lat_name, still)
    lon = lon.copy(data=degrees("lon", lon_name, lon, complete=False))
    lat = lat.copy(data=degrees("lat", lat_name, lat, complete=False))
    axis_along = {axis.dim: axis for axis in space.values() if axis.role != "z"}
    dims = _rows_then_columns(lon, axis_along)
    mesh = Mesh.of_maps(
        np.atleast_2d(lon.transpose(*dims).values), np.atleast_2d(lat.transpose(*dims).values)
    )

    if not forced and all(dim in axis_along for dim in dims):
        grid_axes = [axis_along[dim] for dim in dims]
        measured = _axes_that_measure(grid_axes, mesh)
        if measured is not None:
            return space | measured, None

    vertical = {"z": space["z"]} if "z" in space else {}
    if rectilinear := _meridians_and_parallels(mesh, dims, lon_name, lat_name):
        return vertical | rectilinear, None

    counters = {}
    for role, dim in zip(("x", "y"), reversed(dims), strict=False):  # a transect has only x
        counters[role] = Axis.counting(role, dim, labels.sizes[dim])
    return vertical | counters, mesh


def _without_repeats(
    labels: Labels, lon_name: Hashable, lat_name: Hashable, still: Sequence[Hashable]
) -> tuple[xr.Variable, xr.Variable]:
    """Load the two maps, without the dimensions along which they repeat, as WRF's do along time."""
    lon = labels.variables[lon_name]
    lat = labels.variables[lat_name]
    for dim in sorted(lon.dims, key=lambda dim: dim not in still):
        if dim in still or lon.ndim > 2:
            repeats = [_repeats_along(variable, dim).data for variable in (lon, lat)]
            if all(_parallel.compute(*repeats)):
                lon = lon.isel({dim: 0})
                lat = lat.isel({dim: 0})

    # A map has at most two dimensions, so any further dimension means that the grid moves.
    moving = [dim for dim in lon.dims if dim in still] or lon.dims[:-2]
    if moving:
        first = f"{{{moving[0]!r}: 0}}"
        kept = [f"{name!r}: data[{name!r}].variable.isel({first})" for name in (lon_name, lat_name)]
        raise ValueError(
            f"{lon_name!r} and {lat_name!r} change along {moving[0]!r}, and a grid must stand "
            "still. Regrid a moving nest. If the change does not matter, keep the first maps: "
            f"data.assign_coords({{{', '.join(kept)}}})"
        )
    lon = lon.copy(data=_parallel.compute(lon.data)[0])
    lat = lat.copy(data=_parallel.compute(lat.data)[0])
    return lon, lat


def _repeats_along(variable: xr.Variable, dim: Hashable) -> xr.Variable:
    """Return, perhaps lazily, whether each known value equals the first along `dim`."""
    unchanged: xr.Variable = (variable == variable.isel({dim: 0})) | variable.isnull()
    return unchanged.all()


def _rows_then_columns(lon: xr.Variable, axis_along: dict[Hashable, Axis]) -> list[Hashable]:
    """Return the dimensions of a map, with the one that runs eastward last."""

    def eastwardness(dim: Hashable) -> tuple[bool, float, str]:
        declared = dim in axis_along and axis_along[dim].role in ("x", "lon")
        changes = np.diff(lon.values, axis=lon.get_axis_num(dim))
        # The sine ignores jumps of 360 degrees. The name breaks ties, whatever the array's order.
        return declared, _known_median(np.abs(np.sin(np.radians(changes)))), str(dim)

    return sorted(lon.dims, key=eastwardness)


def _axes_that_measure(grid_axes: list[Axis], mesh: Mesh) -> dict[str, Axis] | None:
    """Return the grid's own axes with their units, if they give distances without the maps."""
    axes = {}
    # A single axis runs along the mesh's columns, so the mesh's axes are counted from the end.
    for mesh_axis, axis in enumerate(grid_axes, start=-len(grid_axes)):
        unit = axis.unit or _implied_unit(axis, mesh, mesh_axis)
        axes[axis.role] = dataclasses.replace(axis, unit=unit)
    if all(rules.is_length(axis.unit or "") for axis in axes.values()):
        return axes
    in_degrees = all(axis.unit == "degree" for axis in axes.values())
    return axes if in_degrees and _degrees_agree(grid_axes, mesh) else None


def _implied_unit(axis: Axis, mesh: Mesh, mesh_axis: int) -> str | None:
    """Return "m" or "km", if the maps' distances show that an axis without a unit is in one."""
    if axis.size < 2:
        return None
    spacings = np.abs(np.diff(axis.values))
    if axis.values.min() in (0, 1) and (spacings == 1).all():
        return None  # it counts cells, even if they happen to be a kilometre wide
    km_per_unit = _known_median(mesh.steps(mesh_axis)) / np.median(spacings)
    for unit, km in (("km", 1.0), ("m", 1e-3)):
        if abs(km_per_unit / km - 1) < _AGREEMENT:
            return unit
    return None


def _degrees_agree(grid_axes: list[Axis], mesh: Mesh) -> bool:
    """Tell whether a grid's own degrees give the maps' distances, as a rotated pole's do."""
    degrees = {axis.role: axis.values for axis in grid_axes}
    if degrees.keys() != {"lon", "lat"}:
        return False
    lon, lat = np.meshgrid(degrees["lon"], degrees["lat"])
    nominal = Mesh(lon, lat) if grid_axes[0].role == "lat" else Mesh(lon.T, lat.T)
    if nominal.unplaced.any():
        return False
    for mesh_axis, size in enumerate(mesh.lon.shape):
        if size == 1:
            continue
        apart = min(size - 1, 4)  # the maps' rounding matters less over several steps
        nominal_km = nominal.steps(mesh_axis, apart)
        true_km = mesh.steps(mesh_axis, apart)
        # Near a pole steps shrink to nothing, so the median step sets the least tolerance.
        tolerance = _AGREEMENT * np.maximum(nominal_km, _known_median(nominal_km))
        # One distance in a hundred may disagree, since a few cells may have wrong positions.
        if np.mean(np.abs(true_km - nominal_km) > tolerance) >= 0.01:
            return False
    return True


def _meridians_and_parallels(
    mesh: Mesh, dims: list[Hashable], lon_name: Hashable, lat_name: Hashable
) -> dict[str, Axis] | None:
    """Return axes of longitude and latitude, if the maps only repeat one of each."""
    if min(mesh.lon.shape) == 1:
        return None
    orientations = [(dims, mesh.lon, mesh.lat), (dims[::-1], mesh.lon.T, mesh.lat.T)]
    for (lat_dim, lon_dim), lon, lat in orientations:
        meridians = _common_row(lon)
        parallels = _common_row(lat.T)
        if meridians is not None and parallels is not None:
            return {
                "lon": sphere.Longitudes("lon", lon_name, lon_dim, meridians, "degree"),
                "lat": Axis("lat", lat_name, lat_dim, parallels, "degree"),
            }
    return None


def _common_row(table: Floats) -> Floats | None:
    """Return the row that all rows of a table equal wherever they are known, if there is one."""
    highest: Floats = np.fmax.reduce(table)
    return highest if (highest == np.fmin.reduce(table)).all() else None


def _known_median(values: Floats) -> float:
    """Return the median of the values that are not NaN, or zero if there are none."""
    known = values[~np.isnan(values)]
    return float(np.median(known)) if known.size else 0.0
