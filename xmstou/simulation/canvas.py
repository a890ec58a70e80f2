"""Where to paint: a grid's coordinates in the model's units, with the margins of a footprint."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Hashable, Sequence
from typing import Literal, NamedTuple

import numpy as np

from xmstou._types import Floats, Ints
from xmstou.axes import Axis, Layout, rules, sphere
from xmstou.model import RandomField
from xmstou.model.footprint import filter_weights

_WIDEST_FILTER = 256.0  # steps


class Strip(NamedTuple):
    """The coordinates to paint along one axis.

    Under a filter of some `width` in steps, they run in order and include its margins, and `keep`
    picks the grid's own.
    """

    role: str
    values: Floats
    width: float = 0.0
    keep: Ints | None = None

    @property
    def size(self) -> int:
        """The number of the grid's own coordinates."""
        return len(self.own)

    @property
    def own(self) -> Floats:
        """The grid's own coordinates."""
        return self.values if self.keep is None else self.values[self.keep]

    @property
    def margin(self) -> int:
        """How many steps the filter reaches each way."""
        return len(filter_weights(self.width)) // 2

    def part(self, where: slice) -> Strip:
        """Return the strip of some of the grid's coordinates."""
        if self.keep is None or not self.keep[where].size:
            return Strip(self.role, self.values[where])
        keep = self.keep[where]
        start, stop = keep.min() - self.margin, keep.max() + self.margin + 1
        return Strip(self.role, self.values[start:stop], self.width, keep - start)


@dataclasses.dataclass(frozen=True, eq=False)
class Canvas:
    """Strips for time and then for space.

    On a mesh, the x and y strips hold indices into `points`, which are unit vectors on (x, y).
    """

    kind: Literal["plane", "globe", "mesh"]
    strips: tuple[Strip, ...]
    points: Floats | None = None

    @property
    def shape(self) -> tuple[int, ...]:
        """The number of the grid's own coordinates along each strip."""
        return tuple(strip.size for strip in self.strips)

    def part(self, where: Sequence[slice]) -> Canvas:
        """Return a tile, which holds only its own coordinates."""
        strips = [strip.part(part) for strip, part in zip(self.strips, where, strict=True)]
        if self.points is None:
            return Canvas(self.kind, tuple(strips))
        points = self.points[np.ix_(*(strip.values.astype(int) for strip in strips[1:3]))]
        strips[1:3] = (
            s._replace(values=np.arange(len(s.values), dtype=float)) for s in strips[1:3]
        )
        return Canvas(self.kind, tuple(strips), points)


def of_layout(layout: Layout, model: RandomField) -> tuple[Canvas, list[Hashable | None]]:
    """Return the canvas, and the dimension of each strip. Refuse a grid that does not fit."""
    if not isinstance(model, RandomField):
        raise TypeError(f"model must be an xmstou.MSTOU or xmstou.CAR, not {type(model).__name__}.")
    axes = _globe_axes(layout, model) if layout.on_globe else _plane_axes(layout, model)
    axes.insert(0, layout.time or _origin("time"))
    strips = [_strip(axis, model, counts=layout.mesh is not None) for axis in axes]
    dims = [axis.dim for axis in axes]
    if layout.mesh is None:
        return Canvas("globe" if layout.on_globe else "plane", tuple(strips)), dims
    mesh = layout.mesh.filled()
    points = sphere.unit_vectors(mesh.lon.T, mesh.lat.T)
    if any(margins := [strip.margin for strip in strips[1:3]]):
        points = np.pad(
            points, [*zip(margins, margins, strict=True), (0, 0)], "reflect", reflect_type="odd"
        )
        points /= np.linalg.norm(points, axis=-1, keepdims=True)
        strips[1:3] = (s._replace(values=s.values + s.margin) for s in strips[1:3])
    return Canvas("mesh", tuple(strips), points), dims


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
    if model.ndim != needed or {"x", "y"} & {*model.ambit.axes}:
        keys = "'lon', 'lat' and 'z'" if needed == 4 else "'lon' and 'lat'"
        raise ValueError(
            "On longitude and latitude, the field fills the space that the Earth sits in and is "
            f"read off on its surface. This grid needs a model with ndim={needed}, and one speed "
            f"or speeds for {keys}."
        )
    if model.advection:
        raise ValueError("Advection is defined on the plane only. Remove it, or project the grid.")
    if model.space_unit is not None and not rules.is_length(model.space_unit):
        raise ValueError(f"On the globe, space_unit must be a length, not {model.space_unit!r}.")
    roles = "xy" if layout.mesh else ("lon", "lat")
    axes = [layout.space.get(role) or _origin(role) for role in roles]
    if level and needed == 4:
        alike = model.space_unit is None and "z" not in model.ambit.axes
        axes.append(dataclasses.replace(level, values=level.in_unit("km")) if alike else level)
    return axes


def _strip(axis: Axis, model: RandomField, counts: bool) -> Strip:
    unit = {"time": model.time_unit, "z": model.vertical_unit or model.space_unit}.get(
        axis.role, model.space_unit if axis.role in "xy" else None
    )
    values = axis.in_unit(unit)
    if axis.role == "time" and np.unique(values).size < axis.size:
        raise ValueError(
            f"The steps of {axis.name!r} are too fine for their distance from 1970. Use time spans "
            "or numbers that start near zero."
        )
    footprint = model.footprint
    width = 0.0 if footprint is None else footprint.time if axis.role == "time" else footprint.space
    if footprint is None or width == 0 or axis.role == "z":
        return Strip(axis.role, values)
    given = None if counts and axis.role != "time" else (footprint.steps or {}).get(axis.role)
    if given and axis.role in ("lon", "lat"):
        given /= earth_radius(model) * math.pi / 180
    return _filtered(axis, values, width, given)


def _filtered(axis: Axis, values: Floats, width: float, given_step: float | None) -> Strip:
    """The strip with its gaps filled and margins added, for a filter that is `width` steps wide."""
    lattice = axis.lattice
    slots = np.flatnonzero(lattice.index >= 0)
    if axis.role == "lon":
        line = lattice.positions
        values = (values - line[0] + 1e-6) % 360 + line[0] - 1e-6
    else:
        line = np.interp(np.arange(lattice.size), slots, values[lattice.index[slots]])
    step = (line[-1] - line[0]) / (len(line) - 1) if len(line) > 1 else given_step
    if step is None:
        return Strip(axis.role, values)
    if given_step and abs(given_step / step - 1) > 0.02:
        width *= given_step / step
    if width > _WIDEST_FILTER:
        raise ValueError(
            f"Along {axis.name!r} the footprint is {width:.0f} of this grid's steps wide, and the "
            f"limit is {_WIDEST_FILTER:g}. Check the units, or use a coarser grid."
        )
    margin = Strip(axis.role, values, width).margin
    keep = np.rint(np.interp(values, line, np.arange(len(line)))).astype(int) + margin
    beyond = step * np.arange(1, margin + 1)
    if lattice.periodic:
        line = np.pad(line, margin, "wrap")
    else:
        line = np.concatenate([line[0] - beyond[::-1], line, line[-1] + beyond])
    return Strip(axis.role, line.clip(-90, 90) if axis.role == "lat" else line, width, keep)


def earth_radius(model: RandomField) -> float:
    """Return the Earth's radius in the model's space unit."""
    km = Axis("z", "The Earth's radius", None, np.array([sphere.EARTH_RADIUS]), "km")
    return float(km.in_unit(model.space_unit)[0])
