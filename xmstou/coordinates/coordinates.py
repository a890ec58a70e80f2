"""`Coordinates`: where and when an array's values lie."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from xmstou._types import Floats, Ints
from xmstou.coordinates import periods, slots
from xmstou.coordinates.axis import Axis, in_unit
from xmstou.coordinates.cf.labels import Labels
from xmstou.coordinates.geometry import Geometry, lattice_of
from xmstou.coordinates.grids import CartesianGrid, RectilinearGrid
from xmstou.coordinates.lattice import Lattice
from xmstou.coordinates.scattered import Scattered
from xmstou.coordinates.sensors import ALONE, Register
from xmstou.coordinates.slots import COLUMN, LEVEL, ROW, SLOTS, TIME
from xmstou.coordinates.surface import Surface
from xmstou.coordinates.time import TimeAxis
from xmstou.model import units

Chunks = Mapping[Hashable, tuple[int, ...]]


@dataclasses.dataclass(frozen=True, eq=False)
class Coordinates:
    """An array's times, levels and places, as four slots: time, z, y and x.

    A slot for which the array has no axis has one entry. On the globe y is latitude and x is
    longitude, and stations lie along x. The entries come in the array's own order until `in_order`
    sorts them.

    Attributes
    ----------
    time, level : Axis or None
        The axes of time and of height.
    geometry : Geometry
        The rows and columns, and the surface that they lie on.
    labels : Labels
        The array's sizes and all its coordinate variables, which may serve as covariates.
    chunks : mapping or None
        The array's chunks by dimension, if it has any.
    order : tuple of ndarray, or None
        For each slot, which of the array's entries stands at each position; -1 is a gap.
    time_unit : str or None
        The unit of the lattice in time, if one was asked for.
    sensors : ndarray or None
        The number of each station's sensor, if any place is known to have several.
    register : Register or None
        Those places, with the names of their sensors.
    """

    time: TimeAxis | None
    level: Axis | None
    geometry: Geometry
    labels: Labels
    chunks: Chunks | None = None
    order: tuple[Ints, ...] | None = None
    time_unit: str | None = None
    sensors: Ints | None = None
    register: Register | None = None

    # The array

    @property
    def axes(self) -> tuple[Axis | None, ...]:
        """The axis in each slot."""
        return self.time, self.level, self.geometry.rows, self.geometry.columns

    @property
    def space_axes(self) -> list[Axis]:
        """The axes of space that the array has."""
        return [axis for axis in self.axes[LEVEL:] if axis is not None]

    @property
    def sizes(self) -> Mapping[Hashable, int]:
        """The size of each of the array's dimensions, in its own order."""
        return self.labels.sizes

    @functools.cached_property
    def dims(self) -> tuple[Hashable, ...]:
        """The array's dimension for each slot, or a placeholder."""
        return tuple(
            f"<{slot}>" if axis is None or axis.dim is None else axis.dim
            for slot, axis in zip(SLOTS, self.axes, strict=True)
        )

    @property
    def replicates(self) -> tuple[Hashable, ...]:
        """The dimensions that are neither time nor space."""
        return tuple(dim for dim in self.sizes if dim not in self.dims)

    @functools.cached_property
    def index(self) -> tuple[Ints, ...]:
        """For each slot, which of the array's entries stands at each position; -1 is a gap."""
        if self.order is not None:
            return self.order
        return tuple(np.arange(1 if axis is None else axis.size) for axis in self.axes)

    @functools.cached_property
    def shape(self) -> tuple[int, ...]:
        """The number of positions in each slot."""
        return tuple(len(entries) for entries in self.index)

    def arrange(self, values: Any, dims: Sequence[Hashable]) -> Any:
        """Transpose values from the dimensions `dims` to (other dimensions..., time, z, y, x).

        If the coordinates are sorted, so are the values, with NaN in the gaps. Lazy values stay
        lazy.
        """
        arranged = slots.to_slots(values, dims, self.dims)
        return arranged if self.order is None else slots.reordered(arranged, self.order)

    def picked(self, values: Floats, along: Sequence[int]) -> Floats:
        """Sort values as the coordinates are sorted. Their first axes are the slots `along`."""
        if self.order is None:
            return values
        for axis, slot in enumerate(along):
            values = slots.taken(values, self.order[slot], axis)
        return values

    # Times and places

    @property
    def surface(self) -> Surface:
        """The plane or the sphere."""
        return self.geometry.surface

    @property
    def in_degrees(self) -> bool:
        """Whether positions are longitudes and latitudes."""
        return not self.surface.has_parallel_directions

    @property
    def stations(self) -> Scattered | None:
        """The geometry if its places are listed one by one, as stations are; None for a grid."""
        return self.geometry if isinstance(self.geometry, Scattered) else None

    @property
    def sensor_numbers(self) -> Ints:
        """The number of each place's sensor, on (y, x)."""
        if self.sensors is None:
            return np.full(self.shape[ROW:], ALONE)
        return self.sensors[np.newaxis, self.index[COLUMN]]

    def times(self, unit: str | None) -> Floats:
        """Return the times in `unit`, since 1970 if they are dates; NaN in gaps."""
        if self.time is None:
            return np.zeros(1)
        return self.picked(self.time.in_unit(unit), [TIME])

    def extents(self, slot: int) -> Floats | None:
        """Return the edges of a slot's cells on (position, lower or upper), in its axis's unit.

        They are the bounds that the labels state, or else the calendar's periods, or else the
        midpoints between the labels. Gaps have NaN. Without such an axis the result is None, as it
        is for the places of stations and of a curvilinear grid.
        """
        axis = self.axes[slot]
        if axis is None or (slot >= ROW and not isinstance(self.geometry, RectilinearGrid)):
            return None
        if isinstance(axis, TimeAxis) and axis.unit and (named := periods.of(axis)) is not None:
            return self.picked(named / units.seconds(axis.unit, axis.year), [slot])
        return self.picked(axis.extents, [slot])

    def latest_frames(self, count: int) -> Ints:
        """Return the indices of the latest `count` times, in the array's own order."""
        assert self.time is not None
        return np.sort(np.argsort(self.time.elapsed)[-count:])

    def levels(self, unit: str | None) -> Floats:
        """Return the levels in `unit`."""
        if self.level is None:
            return np.zeros(1)
        return self.picked(self.level.in_unit(unit), [LEVEL])

    @property
    def maps(self) -> Floats:
        """The east and north coordinates, on (y, x, 2)."""
        return np.dstack([self.picked(values, [ROW, COLUMN]) for values in self.geometry.maps])

    def positions(self, unit: str | None = None) -> Floats:
        """Return the horizontal positions on (y, x, Cartesian axis), in `unit` or their own."""
        maps = self.maps
        cartesian = self.surface.cartesian(maps[..., 0], maps[..., 1])
        return in_unit(cartesian, self.geometry.unit, unit)

    def warn_of_assumptions(self) -> None:
        """Warn if distances rest on an assumption, because the labels leave something out."""
        self.geometry.warn_of_assumptions()

    # Lags, which count steps along the lattices

    @functools.cached_property
    def lattices(self) -> tuple[Lattice, ...]:
        """Each slot's axis in ascending order, with its gaps filled."""
        in_time = lattice_of(None) if self.time is None else self.time.lattice_in(self.time_unit)
        return in_time, lattice_of(self.level), *self.geometry.lattices

    def role(self, slot: int) -> str:
        """Return the role of a slot's axis, such as "time", "x" or "lon"."""
        return ("time", "z", *self.geometry.roles)[slot]

    @property
    def slots_by_name(self) -> dict[Hashable, int]:
        """The slot of each axis that is a dimension, keyed by its dimension, name and role."""
        by_name: dict[Hashable, int] = {}
        for slot, axis in enumerate(self.axes):
            if axis is not None and axis.dim is not None:
                by_name[axis.dim] = slot
                by_name[axis.name] = slot
                by_name.setdefault(axis.role, slot)
        return by_name

    def slot(self, along: Hashable) -> int:
        """Return the slot of the axis that has this name or role."""
        by_name = self.slots_by_name
        if along not in by_name:
            hint = "Name it, as in axes={'time': ...}" if along == "time" else "Use one of those"
            raise ValueError(
                f"The data have no {along!r} axis; those found are {list(by_name)}. {hint}."
            )
        return by_name[along]

    def lag_unit(self, slot: int) -> str | None:
        """Return the unit of separations along an axis."""
        if slot < ROW:
            return self.lattices[slot].unit
        return self.geometry.lag_unit(slot - ROW)

    @property
    def levels_are_distances(self) -> bool:
        """Whether the vertical axis has the same unit as the horizontal axes."""
        return self.geometry.shares_unit_with(self.lattices[LEVEL])

    def separations(self, offsets: Ints, rows: Ints, columns: Ints) -> tuple[Floats, Floats]:
        """Return the east and north separations for offsets on (offset, slot)."""
        return self.geometry.separations(offsets[:, ROW:], rows, columns)

    def mean_lags(self, slot: int, steps: Ints) -> Floats:
        """Return the mean separation for each of the steps along an axis, in its `lag_unit`."""
        if slot < ROW:
            return np.array([self.lattices[slot].separation(step) for step in steps])
        return np.array([self.geometry.mean_separation(slot - ROW, step) for step in steps])

    def varies(self, slot: int) -> bool:
        """Tell whether the separation of a pair depends on where along an axis it lies."""
        if slot < ROW:
            return not self.lattices[slot].regular
        return self.geometry.varies(slot - ROW)

    def anchors(self, most: int) -> list[Ints]:
        """Return for each slot the indices at which representative pairs start.

        Along an axis where separations do not vary, one index is enough. A mesh is sampled at about
        `most` places.
        """
        counts = [self.shape[slot] if self.varies(slot) else 1 for slot in (TIME, LEVEL)]
        return [*map(np.arange, counts), *self.geometry.anchors(most)]

    # Other coordinates

    def in_order(self, time_unit: str | None = None) -> Coordinates:
        """Return the coordinates with each axis ascending, and its gaps filled."""
        axes = lattice_of(self.time), lattice_of(self.level), *self.geometry.lattices
        order = tuple(lattice.index for lattice in axes)
        return dataclasses.replace(self, order=order, time_unit=units.checked_time_unit(time_unit))

    def in_order_of_time(self, time_unit: str | None = None) -> Coordinates:
        """Return the coordinates with the times ascending, and their gaps filled."""
        order = lattice_of(self.time).index, *self.index[LEVEL:]
        return dataclasses.replace(self, order=order, time_unit=units.checked_time_unit(time_unit))

    def in_order_of(self, other: Coordinates) -> Coordinates:
        """Return the coordinates sorted as `other` is, which must describe the same array."""
        return dataclasses.replace(self, order=other.order, time_unit=other.time_unit)

    def at_frames(self, frames: Ints) -> Coordinates:
        """Return the coordinates of some of the array's times, in the array's own order."""
        assert self.time is not None
        time = self.time.at(frames)
        variables = {
            name: variable.isel({time.dim: frames}) if time.dim in variable.dims else variable
            for name, variable in self.labels.variables.items()
        }
        sizes = {**self.sizes, time.dim: len(frames)}
        labels = dataclasses.replace(self.labels, sizes=sizes, variables=variables)
        return dataclasses.replace(self, time=time, labels=labels, chunks=None, order=None)

    def part(self, where: Sequence[slice | Ints]) -> Coordinates:
        """Return the coordinates of the positions that `where` selects in each slot."""
        order = tuple(entries[kept] for entries, kept in zip(self.index, where, strict=True))
        return dataclasses.replace(self, order=order, chunks=None)

    def earlier_by(self, delay: float, unit: str | None) -> Coordinates:
        """Return the coordinates at which a field is drawn for a variable that lags behind it."""
        if self.time is None:
            return self
        if unit and self.time.unit:
            delay *= self.time.factor(unit, self.time.unit)
        # Noise is keyed by the bits of a time, so two delays must lead to the very same times.
        values = np.round(self.time.values - delay, 9)
        return dataclasses.replace(self, time=dataclasses.replace(self.time, values=values))

    def with_variables(self, variables: Mapping[Hashable, xr.Variable]) -> Coordinates:
        """Replace the array's coordinate variables, such as covariates. The positions stay."""
        return dataclasses.replace(
            self, labels=dataclasses.replace(self.labels, variables=variables)
        )

    def with_chunks(self, chunks: Chunks | None) -> Coordinates:
        """Record the array's chunks. A dimension that `chunks` leaves out is one chunk."""
        if chunks is not None:
            chunks = {dim: chunks.get(dim, (size,)) for dim, size in self.sizes.items()}
        return dataclasses.replace(self, chunks=chunks)

    def without_position(self) -> Coordinates:
        """Return the coordinates of a single series, with its place and its level dropped."""
        order = self.order and (self.order[TIME], *[np.zeros(1, np.int64)] * len(SLOTS[LEVEL:]))
        return dataclasses.replace(
            self, level=None, geometry=CartesianGrid(), order=order, sensors=None, register=None
        )

    def without_replicates(self) -> Coordinates:
        """Return the coordinates of one replicate, without the array's coordinate variables."""
        sizes = {dim: size for dim, size in self.sizes.items() if dim in self.dims}
        labels = Labels(sizes, variables={}, claims={})
        return dataclasses.replace(self, labels=labels).with_chunks(self.chunks)

    def without_labels(self) -> Coordinates:
        """Drop the array's coordinate variables, so that Dask tasks need not carry them."""
        return dataclasses.replace(self, labels=Labels(self.sizes, variables={}, claims={}))
