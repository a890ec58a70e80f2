"""Data on a regular index grid, in one order, for everything that pairs points up."""

import dataclasses
import math
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from xmstou import _memory, _parallel
from xmstou._types import Floats, Ints
from xmstou.coordinates.cf import rules
from xmstou.coordinates.cf.layout import Layout, read
from xmstou.coordinates.cf.roles import Overrides
from xmstou.coordinates.cf.values import measurements
from xmstou.coordinates.geometry import Curvilinear, Geometry
from xmstou.coordinates.lattice import Lattice
from xmstou.coordinates.mesh import Mesh
from xmstou.model import units

SLOTS = ("time", "z", "y", "x")
_SLOT_OF = {"time": 0, "z": 1, "y": 2, "lat": 2, "x": 3, "lon": 3}
_SMALL_FILL = 2**25  # values, which take about a second to fill and pair


@dataclasses.dataclass(frozen=True, eq=False)
class Raster:
    """Values on (replicates..., time, z, y, x), each axis ascending, with NaN in its gaps.

    An axis that the data lack has one slot. On the globe, y is latitude and x is longitude.
    Stations lie along x, in their own order.
    """

    values: Any
    lattices: tuple[Lattice, ...]
    names: Mapping[Hashable, int]
    geometry: Geometry
    replicates: tuple[Hashable, ...]
    unit: str

    @property
    def shape(self) -> tuple[int, ...]:
        """The sizes of the four axes."""
        return tuple(lattice.size for lattice in self.lattices)

    @property
    def surface(self) -> tuple[Lattice, ...]:
        """The lattices of the rows and of the columns, which the geometry's methods take."""
        return self.lattices[2:]

    def lag_unit(self, slot: int) -> str | None:
        """Return the unit of separations along an axis."""
        lattice = self.lattices[slot]
        return lattice.unit if slot < 2 else self.geometry.lag_unit(lattice)

    def role(self, slot: int) -> str:
        """Return what an axis is called."""
        return ("time", "z", *self.geometry.roles)[slot]

    @property
    def levels_are_distances(self) -> bool:
        """Whether the vertical axis is measured as the horizontal ones are."""
        return self.geometry.shares_unit_with(self.surface, self.lattices[1])

    def slot(self, along: Hashable) -> int:
        """Return the axis that has this name or role."""
        if along not in self.names:
            hint = "Name it, as in axes={'time': ...}" if along == "time" else "Use one of those"
            raise ValueError(
                f"The data have no {along!r} axis; those found are {list(self.names)}. {hint}."
            )
        return self.names[along]

    def horizontal(self, offsets: Ints, rows: Ints, columns: Ints) -> tuple[Floats, Floats]:
        """Return the east and north separations, broadcastable to (offsets, rows, columns)."""
        return self.geometry.separations(self.surface, offsets[:, 2:], rows, columns)

    def mean_lags(self, slot: int, steps: Ints) -> Floats:
        """Return the mean separation for each of the steps along an axis, in its `lag_unit`."""
        if slot < 2:
            return np.array([self.lattices[slot].separation(step) for step in steps])
        return np.array([self.geometry.mean_separation(self.surface, slot - 2, s) for s in steps])

    def varies(self, slot: int) -> bool:
        """Tell whether the separation of a pair depends on where along an axis it lies."""
        if slot < 2:
            return not self.lattices[slot].regular
        return self.geometry.varies(self.surface, slot - 2)

    def anchors(self, most: int) -> list[Ints]:
        """Return, by axis, the first points whose separations stand for all others."""
        upright = [np.arange(self.shape[slot] if self.varies(slot) else 1) for slot in (0, 1)]
        return [*upright, *self.geometry.anchors(self.surface, most)]

    def warn_of_assumptions(self) -> None:
        """Say so if distances rest on something that the labels do not give."""
        self.geometry.warn_of_assumptions(self.surface)


def arrange(data: Any, overrides: Overrides = None, time_unit: str | None = None) -> Raster:
    """Read the labels of `data` and put its values in order. Lazy values stay lazy."""
    return of_layout(data, read(data, overrides), time_unit)


def of_layout(data: xr.DataArray, layout: Layout, time_unit: str | None = None) -> Raster:
    """Put the values of `data` in order, by labels that are read already."""
    _refuse_costly_gaps(data, layout)
    variable = measurements(data)
    geometry = layout.geometry
    if isinstance(geometry, Curvilinear):
        geometry = Curvilinear(_mended(geometry.mesh, layout, variable))
    elif (unplaced := geometry.unplaced).any():
        variable = variable.where(xr.Variable([layout.space["x"].dim], ~unplaced[0]))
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
    present = [dim for dim in dims if dim in variable.dims]
    values = variable.transpose(*layout.replicates, *present).data
    values = values[(..., *(slice(None) if dim in present else None for dim in dims))]
    unit = rules.unit_of(data.variable)
    return Raster(values, tuple(lattices), names, geometry, layout.replicates, unit)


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


def _mended(mesh: Mesh, layout: Layout, variable: xr.Variable) -> Mesh:
    """Put right the positions of cells without data. Only torn maps need the data to be read."""
    if not mesh.is_torn:
        return mesh
    dims = [layout.space[role].dim for role in "yx" if role in layout.space]
    has_data = variable.notnull().any([dim for dim in variable.dims if dim not in dims])
    found = _parallel.compute(has_data.transpose(*dims).data)[0]
    return mesh.mended(np.atleast_2d(found))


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
