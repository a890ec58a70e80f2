"""Matches an array's axes with a model's, and refuses coordinates that do not fit."""

import dataclasses
from collections.abc import Hashable, Mapping

import numpy as np

from xmstou.coordinates import regional, sphere
from xmstou.coordinates.axis import Axis
from xmstou.coordinates.cf import rules
from xmstou.coordinates.coordinates import Coordinates
from xmstou.coordinates.domain import stations, strips
from xmstou.coordinates.domain.domain import Domain, GlobeDomain, MeshDomain, PlaneDomain
from xmstou.coordinates.domain.strips import Strip
from xmstou.coordinates.grids import CartesianGrid, CurvilinearGrid
from xmstou.coordinates.mesh import Mesh
from xmstou.coordinates.scattered import Scattered
from xmstou.model import RandomField, advection_axes_of, speed_axes_of
from xmstou.model.field import not_identified

# A filter that is this many steps wide is as good as a continuous one, and finer steps only cost.
_CONTINUOUS_WIDTH = 4.0
_DIRECTIONS = {"lon": "x", "lat": "y"}  # the strips of stations are x and y on the globe too


def domain_of(
    coordinates: Coordinates, model: RandomField, filter_widths: Mapping[str, float] | None = None
) -> tuple[Domain, list[Hashable | None]]:
    """Return the domain, and the array's dimension for each of its strips.

    A footprint filters on the array's own steps, unless the `shared_filter_widths` need finer ones.
    """
    if not isinstance(model, RandomField):
        raise TypeError(f"model must be an xmstou.MSTOU or xmstou.CAR, not {type(model).__name__}.")
    if model.valid_along == "time":
        coordinates = _at_one_place(coordinates, model)
    coordinates = regional.on_plane(coordinates, model.origin)

    time = coordinates.time or _at_zero("time")
    if model.valid_along == "space":
        if time.size > 1:
            raise ValueError(not_identified(model))
        # A single map, whose date does not matter.
        time = dataclasses.replace(_at_zero("time"), dim=time.dim)
    space = _space_axes(coordinates, model)
    least = filter_widths or {}
    domain = _along_axes(coordinates, model, _strip(time, model, least), space, least)
    return domain, [axis.dim for axis in (time, *space)]


def shared_filter_widths(model: RandomField, *arrays: Coordinates) -> dict[str, float]:
    """Return the footprint's widths, in steps by direction, at which arrays get one smoothed field.

    A filter on coarse steps averages fewer points than one on fine steps, and so gives another
    field. All arrays therefore filter on the finest steps: the footprint's, or those of any array.
    """
    widths: dict[str, float] = {}
    if model.footprint is None:
        return widths
    for coordinates in arrays:
        for strip in domain_of(coordinates, model)[0].strips:
            direction = _DIRECTIONS.get(strip.role, strip.role)
            own = model.footprint.time if direction == "time" else model.footprint.space
            finest = min(strip.width, _CONTINUOUS_WIDTH)
            widths[direction] = max(widths.get(direction, own), finest)
    return widths


def _strip(axis: Axis, model: RandomField, least: Mapping[str, float]) -> Strip:
    direction = _DIRECTIONS.get(axis.role, axis.role)
    return strips.of_axis(axis, model, least=least.get(direction, 0.0))


def _space_axes(coordinates: Coordinates, model: RandomField) -> list[Axis]:
    """Return the axes of space in the order of the domain's strips, or refuse the model."""
    if coordinates.stations is not None:
        return _station_axes(coordinates, coordinates.stations, model)
    if coordinates.in_degrees:
        return _spherical_axes(coordinates, model)
    return _in_one_unit(_cartesian_axes(coordinates, model), model)


def _along_axes(
    coordinates: Coordinates,
    model: RandomField,
    time: Strip,
    space: list[Axis],
    least: Mapping[str, float],
) -> Domain:
    """Return the kind of domain that suits the geometry."""
    geometry = coordinates.geometry
    if isinstance(geometry, Scattered):
        levels = [strips.of_axis(axis, model) for axis in space[2:]]
        return stations.domain_of(geometry, coordinates.sensors, model, time, levels, least)
    if isinstance(geometry, CurvilinearGrid):
        return _on_mesh(geometry.mesh.filled(), model, time, space)
    all_strips = (time, *(_strip(axis, model, least) for axis in space))
    if coordinates.in_degrees:
        return GlobeDomain(all_strips, radius=strips.earth_radius(model))
    return PlaneDomain(all_strips)


def _on_mesh(mesh: Mesh, model: RandomField, time: Strip, space: list[Axis]) -> Domain:
    columns, rows, *levels = [strips.of_axis(axis, model, counts=True) for axis in space]
    points = sphere.unit_vectors(mesh.lon.T, mesh.lat.T)
    if columns.margin or rows.margin:
        # A footprint reaches past the edge, so the mesh is extended by its reflection in the edge.
        widths = [(columns.margin,) * 2, (rows.margin,) * 2, (0, 0)]
        points = np.pad(points, widths, "reflect", reflect_type="odd")
        points /= np.linalg.norm(points, axis=-1, keepdims=True)
        columns = columns._replace(values=columns.values + columns.margin)
        rows = rows._replace(values=rows.values + rows.margin)
    return MeshDomain((time, columns, rows, *levels), points, radius=strips.earth_radius(model))


def _station_axes(coordinates: Coordinates, geometry: Scattered, model: RandomField) -> list[Axis]:
    """Return the axes that count the stations' columns and rows, and any axis of levels."""
    level = coordinates.level
    levels = [level] if level and level.size > 1 else []
    if levels and geometry.heights is not None:
        raise ValueError(f"The stations have heights and the levels {levels[0].name!r}. Keep one.")
    ndim = len(geometry.embedding) + len(levels)
    if coordinates.in_degrees:
        _check_spherical(model, ndim)
    elif model.ndim != ndim or "lon" in speed_axes_of(model):
        raise ValueError(
            f"These stations lie on a plane, and need a model with ndim={ndim} and the axes x "
            "and y. To use their degrees instead, pass axes={'lon': ..., 'lat': ...}."
        )
    if model.space_unit is None and "z" not in speed_axes_of(model):
        # The levels share one speed with x and y, so they need the same unit.
        levels = [
            axis.converted(geometry.unit) if rules.is_length(axis.unit or "") else axis
            for axis in levels
        ]
    return [geometry.columns or _at_zero("x"), geometry.rows or _at_zero("y"), *levels]


def _at_one_place(coordinates: Coordinates, model: RandomField) -> Coordinates:
    """Place a single series at the origin of its model's one axis of space."""
    if any(axis.size > 1 for axis in coordinates.space_axes):
        raise ValueError(not_identified(model))
    at_origin = CartesianGrid(columns=_at_zero("x"))
    return dataclasses.replace(coordinates, level=None, geometry=at_origin)


def _at_zero(role: str) -> Axis:
    return Axis(role, role, None, np.zeros(1), None)


def _cartesian_axes(coordinates: Coordinates, model: RandomField) -> list[Axis]:
    """Choose the model's axes. An axis with one value is used only if the model needs it."""
    named = speed_axes_of(model) | advection_axes_of(model)

    def rank(axis: Axis) -> tuple[bool, bool, bool, str]:
        return axis.size == 1, axis.role not in named, axis.dim is None, axis.role

    ranked = sorted(coordinates.space_axes, key=rank)
    extended = [axis for axis in ranked if axis.size > 1]
    if not len(extended) <= model.ndim <= len(ranked):
        replicates = list(coordinates.replicates)
        others = f" Its other dimensions are {replicates}." if replicates else ""
        raise ValueError(
            f"The model has ndim={model.ndim}, but the grid's space axes are "
            f"{[axis.name for axis in ranked]}.{others} Change ndim, or name the axes, as in "
            "axes={'x': ..., 'y': ...}."
        )
    chosen = sorted(ranked[: model.ndim], key=lambda axis: axis.role)
    roles = [axis.role for axis in chosen]
    if not named <= set(roles):
        raise ValueError(
            f"The model has speeds along {sorted(named)}, but the grid's axes are {roles}. "
            "Use those as keys."
        )
    return chosen


def _in_one_unit(axes: list[Axis], model: RandomField) -> list[Axis]:
    """For a model without a unit, convert all axes that share a speed to the first one's unit."""
    if model.space_unit is not None:
        return axes
    unit = next((axis.unit for axis in axes if axis.unit), None)
    has_vertical_speed = "z" in speed_axes_of(model)
    return [
        axis
        if axis.role == "z" and has_vertical_speed
        else dataclasses.replace(axis, values=axis.in_unit(unit))
        for axis in axes
    ]


def _spherical_axes(coordinates: Coordinates, model: RandomField) -> list[Axis]:
    """Return the axes of the columns and the rows, and of the levels if the model needs them."""
    geometry = coordinates.geometry
    row_role, column_role = geometry.roles
    axes = [geometry.columns or _at_zero(column_role), geometry.rows or _at_zero(row_role)]

    level = coordinates.level
    ndim = len(geometry.embedding)
    if level is None or (level.size == 1 and model.ndim != ndim + 1):
        _check_spherical(model, ndim)
        return axes
    _check_spherical(model, ndim + 1)
    if model.space_unit is None and "z" not in speed_axes_of(model):
        # The unit of the Earth's radius.
        level = dataclasses.replace(level, values=level.in_unit("km"))
    return [*axes, level]


def _check_spherical(model: RandomField, ndim: int) -> None:
    if advection_axes_of(model):
        raise ValueError(
            "Advection is defined on the plane only. For a region, give a model with ndim=2 an "
            "origin={'lon': ..., 'lat': ...}; or project the grid."
        )
    if model.ndim != ndim or speed_axes_of(model) & {"x", "y"}:
        keys = "'lon', 'lat' and 'z'" if ndim == 4 else "'lon' and 'lat'"
        raise ValueError(
            "On longitude and latitude, the field fills the space that the Earth sits in and is "
            f"read off on its surface. This grid needs a model with ndim={ndim}, and one speed "
            f"or speeds for {keys}. A model of the plane needs an origin, or a grid with x and y."
        )
    if model.space_unit is not None and not rules.is_length(model.space_unit):
        raise ValueError(f"On the globe, space_unit must be a length, not {model.space_unit!r}.")
