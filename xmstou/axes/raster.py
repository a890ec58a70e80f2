"""Data on a regular index grid, in one order, for everything that pairs points up."""

import dataclasses
import math
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from xmstou import _checks, _memory, _parallel
from xmstou._types import Floats, Ints
from xmstou.axes import rules, sphere
from xmstou.axes.lattice import Lattice
from xmstou.axes.layout import Layout, read
from xmstou.axes.mesh import Mesh
from xmstou.axes.roles import Overrides
from xmstou.axes.values import measurements
from xmstou.model import units

SLOTS = ("time", "z", "y", "x")
_SLOT_OF = {"time": 0, "z": 1, "y": 2, "lat": 2, "x": 3, "lon": 3}
_SMALL_FILL = 2**25  # values, which take about a second to fill and pair


@dataclasses.dataclass(frozen=True, eq=False)
class Raster:
    """Values on (replicates..., time, z, y, x), each axis ascending, with NaN in its gaps.

    An axis that the data lack has one slot. On the globe, y is latitude and x is longitude.
    """

    values: Any
    lattices: tuple[Lattice, ...]
    names: Mapping[Hashable, int]
    on_globe: bool
    mesh: Mesh | None
    replicates: tuple[Hashable, ...]
    unit: str

    @property
    def shape(self) -> tuple[int, ...]:
        """The sizes of the four axes."""
        return tuple(lattice.size for lattice in self.lattices)

    def lag_unit(self, slot: int) -> str | None:
        """Return the unit of separations along an axis."""
        return "km" if self.on_globe and slot >= 2 else self.lattices[slot].unit

    def role(self, slot: int) -> str:
        """Return what an axis is called."""
        geographic = self.on_globe and self.mesh is None
        return ("time", "z", "lat", "lon")[slot] if geographic else SLOTS[slot]

    @property
    def levels_are_distances(self) -> bool:
        """Whether the vertical axis is measured as the horizontal ones are."""
        flat = [lattice.unit for lattice in self.lattices[2:] if lattice.size > 1]
        return not self.on_globe and all(unit == self.lattices[1].unit for unit in flat)

    def slot(self, along: Hashable) -> int:
        """Return the axis that has this name or role."""
        if along not in self.names:
            hint = "Name it, as in axes={'time': ...}" if along == "time" else "Use one of those"
            raise ValueError(
                f"The data have no {along!r} axis; those found are {list(self.names)}. {hint}."
            )
        return self.names[along]

    def gap(self, slot: int, steps: Ints, anchors: Ints) -> Floats:
        """Return the signed change of a coordinate, on (steps, anchors or 1); NaN off the grid."""
        lattice = self.lattices[slot]
        if lattice.regular or not steps.any():
            return np.asarray(steps[:, None] * lattice.step, float)
        return _at(lattice.positions, anchors + steps[:, None]) - lattice.positions[anchors]

    def horizontal(self, offsets: Ints, rows: Ints, columns: Ints) -> tuple[Floats, Floats]:
        """Return the east and north separations, broadcastable to (offsets, rows, columns)."""
        down, across = offsets[:, 2], offsets[:, 3]
        if self.mesh is not None:
            to_row, to_column = rows[:, None] + down[:, None, None], columns + across[:, None, None]
            inside = (to_row >= 0) & (to_row < self.shape[2])
            inside = inside & (to_column >= 0) & (to_column < self.shape[3])
            there, here = (to_row * inside, to_column * inside), np.ix_(rows, columns)
            change = np.where(inside, self.mesh.lon[there] - self.mesh.lon[here], np.nan)
            return sphere.separation(self.mesh.lat[here], self.mesh.lat[there], change)
        east = self.gap(3, across, columns)[:, None, :]
        if not self.on_globe:
            return east, self.gap(2, down, rows)[:, :, None]
        lat = self.lattices[2].positions
        return sphere.separation(lat[rows, None], _at(lat, rows + down[:, None])[..., None], east)

    def warn_without_latitude(self) -> None:
        """Say so if distances rest on a latitude that the data do not give."""
        if self.on_globe and self.mesh is None and self.lattices[2].unit is None:
            _checks.warn(
                "The data have longitudes but no latitude, so distances are those on the equator. "
                "Say where the section lies with data.assign_coords(lat=...)."
            )

    def varies(self, slot: int) -> bool:
        """Tell whether the separation of a pair depends on where along an axis it lies."""
        if self.mesh is not None and slot >= 2:
            return True
        return not self.lattices[slot].regular or (self.on_globe and slot == 2)


def arrange(data: Any, overrides: Overrides = None, time_unit: str | None = None) -> Raster:
    """Read the labels of `data` and put its values in order. Lazy values stay lazy."""
    layout = read(data, overrides)
    _refuse_costly_gaps(data, layout)
    variable = measurements(data)
    layout = _with_mended_mesh(layout, variable)
    lattices = [Lattice.of_count(1)] * 4
    names: dict[Hashable, int] = {}
    dims: list[Hashable] = [f"<{slot}>" for slot in SLOTS]
    for axis in [*([layout.time] if layout.time else []), *layout.space.values()]:
        slot = _SLOT_OF[axis.role]
        lattices[slot] = axis.lattice
        if axis.dim is not None:
            dims[slot] = axis.dim
            names |= {axis.dim: slot, axis.name: slot}
            names.setdefault(axis.role, slot)
            variable = _in_order(variable, axis.dim, axis.lattice.index)
    time_unit = units.checked_time_unit(time_unit)
    if layout.time is not None:
        lattices[0] = layout.time.lattice_in(time_unit)
    _refuse_scattered(layout)
    present = [dim for dim in dims if dim in variable.dims]
    values = variable.transpose(*layout.replicates, *present).data
    values = values[(..., *(slice(None) if dim in present else None for dim in dims))]
    unit = rules.unit_of(data.variable)
    return Raster(
        values, tuple(lattices), names, layout.on_globe, layout.mesh, layout.replicates, unit
    )


def _refuse_costly_gaps(data: xr.DataArray, layout: Layout) -> None:
    """Refuse to fill gaps that a few stray labels cause, or that would not fit in memory."""
    axes = [axis for axis in (layout.time, *layout.space.values()) if axis and axis.dim is not None]
    filled = data.size * math.prod(axis.lattice.size / axis.size for axis in axes)
    if filled <= max(data.size, _SMALL_FILL):
        return
    if (time := layout.time) is not None and time.size > 2:
        slots = np.flatnonzero(time.lattice.index >= 0)
        usual = int(np.median(np.diff(slots)))
        off_step = slots % usual != np.bincount(slots % usual).argmax()
        if usual > 2 and 0 < off_step.mean() < 0.1:
            strays = time.lattice.index[slots[off_step]]
            raise ValueError(
                f"{time.name!r} has {len(strays)} stray stamps off its usual step, the first at "
                f"{time.labels[strays[0]]}. A step that fits them would make the data {usual} "
                f"times as large. Drop them: data.drop_isel({{{time.dim!r}: {strays.tolist()}}})"
            )
    if data.chunks is None:
        remedy = "Chunk the data, or select the stretches between the gaps one at a time."
        _memory.check("With their gaps filled, the data", 3 * 8 * filled, remedy)


def _with_mended_mesh(layout: Layout, variable: xr.Variable) -> Layout:
    """Put right the positions of cells without data. Only torn maps need the data to be read."""
    if layout.mesh is None or not layout.mesh.is_torn:
        return layout
    dims = [layout.space[role].dim for role in "yx" if role in layout.space]
    has_data = variable.notnull().any([dim for dim in variable.dims if dim not in dims])
    found = _parallel.compute(has_data.transpose(*dims).data)[0]
    return dataclasses.replace(layout, mesh=layout.mesh.mended(np.atleast_2d(found)))


def _in_order(variable: xr.Variable, dim: Hashable, index: Ints) -> xr.Variable:
    spacing = np.diff(index)
    if (spacing == 1).all():
        return variable.isel({dim: slice(index[0], index[-1] + 1)})
    if (spacing == -1).all():
        return variable.isel({dim: slice(index[0], index[-1] - 1 if index[-1] else None, -1)})
    # A gap repeats the value before it and is then masked, which keeps Dask's reads in order.
    before = np.maximum.accumulate(np.where(index < 0, 0, np.arange(len(index))))
    variable = variable.isel({dim: index[before]})
    return variable.where(xr.Variable([dim], index >= 0)) if (index < 0).any() else variable


def _refuse_scattered(layout: Layout) -> None:
    if layout.mesh is not None and min(layout.mesh.lon.shape) == 1 and layout.mesh.lon.size > 2:
        points = sphere.unit_vectors(layout.mesh.lon, layout.mesh.lat).reshape(-1, 3)
        path = np.linalg.norm(np.diff(points, axis=0), axis=1).sum()
        if path > 4 * np.linalg.norm(np.ptp(points, axis=0)):
            raise ValueError(
                "These are scattered points, and variograms and fits need a grid or a transect. "
                "Interpolate them to one first."
            )


def _at(values: Floats, index: Ints) -> Floats:
    inside = (index >= 0) & (index < len(values))
    return np.where(inside, values[index * inside], np.nan)
