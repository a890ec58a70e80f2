"""Where and when an array's values lie, point by point, in any geometry."""

import dataclasses
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import xarray as xr

from xmstou._types import Floats, Ints
from xmstou.coordinates.axis import Axis, numbers
from xmstou.coordinates.cf import rules, stations
from xmstou.coordinates.cf.labels import Labels
from xmstou.coordinates.cf.layout import Layout
from xmstou.coordinates.geometry import Spherical
from xmstou.coordinates.lattice import Lattice
from xmstou.coordinates.network import Network

_SLOT_ROLES = (("z",), ("y", "lat"), ("x", "lon"))


@dataclasses.dataclass(frozen=True, eq=False)
class Sites:
    """An array's points on four axes: time, z, y and x. Stations lie along x.

    Along each axis, `index` picks the array's entries; -1 is a gap, where all labels are NaN.
    """

    labels: Labels
    layout: Layout
    index: tuple[Ints, ...]

    @classmethod
    def of(cls, data: xr.DataArray, layout: Layout) -> "Sites":
        """Return the sites in the array's own order."""
        sizes = (1 if axis is None else axis.size for axis in _axes(layout))
        return cls(Labels.of(data), layout, tuple(np.arange(size) for size in sizes))

    def ordered(self, lattices: Sequence[Lattice]) -> "Sites":
        """Return the sites in the order of a raster."""
        return dataclasses.replace(self, index=tuple(lattice.index for lattice in lattices))

    @property
    def shape(self) -> tuple[int, ...]:
        """The sizes of the four axes."""
        return tuple(map(len, self.index))

    @property
    def dims(self) -> tuple[Hashable, ...]:
        """The array's dimension for each axis, or a placeholder."""
        return tuple(
            f"<{slot}>" if axis is None or axis.dim is None else axis.dim
            for slot, axis in enumerate(_axes(self.layout))
        )

    def picked(self, values: Floats, slots: Sequence[int]) -> Floats:
        """Return `values`, whose leading axes are the array's along `slots`, at these sites."""
        for axis, slot in enumerate(slots):
            padding = [(0, int(a == axis)) for a in range(values.ndim)]
            values = np.pad(values, padding, constant_values=np.nan).take(self.index[slot], axis)
        return values

    def times(self, unit: str | None) -> Floats:
        """Return the times in `unit`, since 1970 if they are dates."""
        time = self.layout.time
        return np.zeros(1) if time is None else self.picked(time.in_unit(unit), [0])

    @property
    def period(self) -> list[float]:
        """The first time, the last, and the number of steps; as plain data."""
        values = np.zeros(1) if self.layout.time is None else self.layout.time.values
        return [float(values.min()), float(values.max()), self.shape[0]]

    def levels(self, unit: str | None) -> Floats:
        """Return the levels in `unit`."""
        level = self.layout.space.get("z")
        return np.zeros(1) if level is None else self.picked(level.in_unit(unit), [1])

    @property
    def on_sphere(self) -> bool:
        """Whether positions are longitudes and latitudes."""
        return isinstance(self.layout.geometry, Spherical)

    @property
    def unit(self) -> str | None:
        """The unit of `points`, unless another is asked for."""
        geometry = self.layout.geometry
        if self.on_sphere:
            return "km"
        if isinstance(geometry, Network):
            return geometry.unit
        return next((a.unit for a in _axes(self.layout)[2:] if a is not None and a.unit), None)

    @property
    def maps(self) -> Floats:
        """The east and north coordinates, on (y, x, 2)."""
        return self.picked(np.dstack(self.layout.geometry.maps(self.layout.space)), [2, 3])

    def points(self, unit: str | None = None) -> Floats:
        """Return the horizontal positions on (y, x, Cartesian axis)."""
        found = self.layout.geometry.cartesian(*np.moveaxis(self.maps, -1, 0))
        return Axis("x", "A position", None, found, self.unit).in_unit(unit)

    def in_time(self, name: Hashable) -> Floats | None:
        """Return a coordinate that runs along time alone; None if there is no such one."""
        if name not in self.labels.variables or {*self.labels.dims_of(name)} - {self.dims[0]}:
            return None
        return self.picked(numbers(name, self.labels.load(name), False).ravel(), [0])

    def in_space(self, name: Hashable) -> Floats | None:
        """Return a coordinate that differs by place alone, on (z, y, x); or None."""
        if name not in self.labels.variables:
            return None
        variable, dims = self.labels.load(name), self.dims[1:]
        if isinstance(self.layout.geometry, Network) and {*variable.dims} == {
            self.dims[0],
            dims[2],
        }:
            variable = xr.Variable([dims[2]], stations.per_station(self.labels, name, dims[2]))
        if {*variable.dims} - {*dims}:
            return None
        sizes = {dim: self.labels.sizes.get(dim, 1) for dim in dims}
        return self.picked(numbers(name, variable.set_dims(sizes), False), [1, 2, 3])

    @property
    def descriptors(self) -> list[str]:
        """The names of the numeric coordinates of stations that do not give their position."""
        if not isinstance(self.layout.geometry, Network):
            return []
        return [
            name
            for name, variable in self.labels.variables.items()
            if isinstance(name, str) and name != self.dims[3] and variable.dims == self.dims[3:]
            if variable.dtype.kind in "iuf" and (rules.detect(name, variable) or (0, "z"))[1] == "z"
        ]

    def canonical(self, variable: xr.Variable) -> tuple[Any, tuple[Hashable, ...]]:
        """Return an array's values on (other dimensions..., time, z, y, x), and those names."""
        dims = (*(dim for dim in variable.dims if dim not in self.dims), *self.dims)
        values = variable.transpose(*dims, missing_dims="ignore").data
        return values[tuple(slice(None) if dim in variable.dims else None for dim in dims)], dims


def restored(values: Any, dims: Sequence[Hashable], wanted: Sequence[Hashable]) -> Any:
    """Undo `Sites.canonical`: return values that lie on `dims` on the `wanted` dimensions."""
    variable = xr.Variable(dims, values).isel({dim: 0 for dim in dims if dim not in wanted})
    return variable.transpose(*wanted).data


def even_sample(shape: Sequence[int], most: int) -> tuple[slice, ...]:
    """Return slices that keep whole series at `most` places, thinned most along the longest axes.

    Time is the fourth axis from the end.
    """
    sizes, strides = np.array(shape), np.ones(len(shape), int)
    sizes[-4] = 1
    while (counts := -(-sizes // strides)).prod() > most:
        strides[counts.argmax()] += 1 + strides[counts.argmax()] // 8
    firsts = (sizes - 1) % strides // 2
    return tuple(slice(int(i), None, int(n)) for i, n in zip(firsts, strides, strict=True))


def _axes(layout: Layout) -> list[Axis | None]:
    space = layout.space
    return [layout.time, *(next((space[r] for r in rs if r in space), None) for rs in _SLOT_ROLES)]
