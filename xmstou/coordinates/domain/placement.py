"""Matches a grid's axes with a model's, and refuses a grid that does not fit."""

import dataclasses
import functools
from collections.abc import Hashable

import numpy as np

from xmstou.coordinates import Axis, Layout, geometry, network, regional, sphere
from xmstou.coordinates.cf import rules
from xmstou.coordinates.domain import stations, strips
from xmstou.coordinates.domain.domain import Domain, GlobeDomain, MeshDomain, PlaneDomain
from xmstou.model import RandomField
from xmstou.model.field import not_identified


def domain_of(layout: Layout, model: RandomField) -> tuple[Domain, list[Hashable | None]]:
    """Return the domain, and the dimension of each of its strips."""
    if not isinstance(model, RandomField):
        raise TypeError(f"model must be an xmstou.MSTOU or xmstou.CAR, not {type(model).__name__}.")
    if model.valid_along == "time":
        layout = _at_one_place(layout, model)
    layout, time = regional.on_plane(layout, model.origin), layout.time or _origin("time")
    if model.valid_along == "space":
        if time.size > 1:
            raise ValueError(not_identified(model))
        time = dataclasses.replace(_origin("time"), dim=time.dim)
    domain, space = _place(layout.geometry, layout, model, time)
    return domain, [axis.dim for axis in (time, *space)]


@functools.singledispatch
def _place(
    surface: geometry.Geometry, layout: Layout, model: RandomField, time: Axis
) -> tuple[Domain, list[Axis]]:
    space = _plane_axes(layout, model)
    return PlaneDomain(tuple(strips.of_axis(axis, model) for axis in (time, *space))), space


@_place.register
def _on_globe(
    surface: geometry.Globe, layout: Layout, model: RandomField, time: Axis
) -> tuple[Domain, list[Axis]]:
    space = _globe_axes(layout, model)
    return GlobeDomain(tuple(strips.of_axis(axis, model) for axis in (time, *space))), space


@_place.register
def _on_mesh(
    surface: geometry.Curvilinear, layout: Layout, model: RandomField, time: Axis
) -> tuple[Domain, list[Axis]]:
    space, mesh = _globe_axes(layout, model), surface.mesh.filled()
    found = [strips.of_axis(time, model), *(strips.of_axis(a, model, counts=True) for a in space)]
    points = sphere.unit_vectors(mesh.lon.T, mesh.lat.T)
    if any(margins := [strip.margin for strip in found[1:3]]):
        widths = [*zip(margins, margins, strict=True), (0, 0)]
        points = np.pad(points, widths, "reflect", reflect_type="odd")
        points /= np.linalg.norm(points, axis=-1, keepdims=True)
        found[1:3] = (s._replace(values=s.values + s.margin) for s in found[1:3])
    return MeshDomain(tuple(found), points), space


@_place.register(network.GlobeStations)
@_place.register(network.PlaneStations)
def _at_stations(
    surface: network.Network, layout: Layout, model: RandomField, time: Axis
) -> tuple[Domain, list[Axis]]:
    level = layout.space.get("z")
    levels = [level] if level and level.size > 1 else []
    if levels and surface.heights is not None:
        raise ValueError(f"The stations have heights and the levels {levels[0].name!r}. Keep one.")
    needed = len(surface.embedding(())) + len(levels)
    if isinstance(surface, geometry.Spherical):
        _check_spherical(model, needed)
    elif model.ndim != needed or "lon" in model.ambit.axes:
        raise ValueError(
            f"These stations lie on a plane, and need a model with ndim={needed} and the axes x "
            "and y. To use their degrees instead, pass axes={'lon': ..., 'lat': ...}."
        )
    outer = [strips.of_axis(axis, model) for axis in (time, *levels)]
    across = [layout.space.get(role) or _origin(role) for role in "xy"]
    return stations.domain_of(surface, model, outer), [*across, *levels]


def _at_one_place(layout: Layout, model: RandomField) -> Layout:
    """The layout of a series, wherever it was observed."""
    if any(axis.size > 1 for axis in layout.space.values()):
        raise ValueError(not_identified(model))
    return dataclasses.replace(layout, space={"x": _origin("x")}, geometry=geometry.Plane())


def _origin(role: str) -> Axis:
    return Axis(role, role, None, np.zeros(1), None)


def _plane_axes(layout: Layout, model: RandomField) -> list[Axis]:
    """The model's axes. Those with one value count only where the model needs them."""
    named = {*model.ambit.axes, *(model.advection or ())}
    ranked = sorted(
        layout.space.values(),
        key=lambda a: (a.size == 1, a.role not in named, a.dim is None, a.role),
    )
    chosen = sorted(ranked[: model.ndim], key=lambda axis: axis.role)
    extended = [axis.name for axis in ranked if axis.size > 1]
    if len(chosen) < model.ndim or len(extended) > model.ndim:
        others = f" Its other dimensions are {list(layout.replicates)}." * bool(layout.replicates)
        raise ValueError(
            f"The model has ndim={model.ndim}, but the grid's space axes are "
            f"{[axis.name for axis in ranked]}.{others} Change ndim, or name the axes, as in "
            "axes={'x': ..., 'y': ...}."
        )
    if not named <= {axis.role for axis in chosen}:
        raise ValueError(
            f"The model has speeds along {sorted(named)}, but the grid's axes are "
            f"{[axis.role for axis in chosen]}. Use those as keys."
        )
    if model.space_unit is None:
        unit = next((axis.unit for axis in chosen if axis.unit), None)
        alike = [axis for axis in chosen if axis.role != "z" or "z" not in model.ambit.axes]
        return [dataclasses.replace(a, values=a.in_unit(unit)) if a in alike else a for a in chosen]
    return chosen


def _globe_axes(layout: Layout, model: RandomField) -> list[Axis]:
    level = layout.space.get("z")
    needed = 4 if level and (level.size > 1 or model.ndim == 4) else 3
    _check_spherical(model, needed)
    axes = [layout.space.get(role) or _origin(role) for role in layout.geometry.roles[::-1]]
    if level and needed == 4:
        alike = model.space_unit is None and "z" not in model.ambit.axes
        axes.append(dataclasses.replace(level, values=level.in_unit("km")) if alike else level)
    return axes


def _check_spherical(model: RandomField, needed: int) -> None:
    if model.advection:
        raise ValueError(
            "Advection is defined on the plane only. For a region, give a model with ndim=2 an "
            "origin={'lon': ..., 'lat': ...}; or project the grid."
        )
    if model.ndim != needed or {"x", "y"} & {*model.ambit.axes}:
        keys = "'lon', 'lat' and 'z'" if needed == 4 else "'lon' and 'lat'"
        raise ValueError(
            "On longitude and latitude, the field fills the space that the Earth sits in and is "
            f"read off on its surface. This grid needs a model with ndim={needed}, and one speed "
            f"or speeds for {keys}. A model of the plane needs an origin, or a grid with x and y."
        )
    if model.space_unit is not None and not rules.is_length(model.space_unit):
        raise ValueError(f"On the globe, space_unit must be a length, not {model.space_unit!r}.")
