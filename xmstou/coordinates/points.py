"""Coordinates as plain arrays in a model's units, which is how kriging takes them."""

from __future__ import annotations

import dataclasses
import functools
from typing import Any

import numpy as np

from xmstou._types import Bools, Floats, Ints
from xmstou.coordinates import colocation
from xmstou.coordinates.coordinates import Coordinates
from xmstou.coordinates.domain.placement import domain_of
from xmstou.coordinates.grids import LonLatGrid
from xmstou.coordinates.sensors import ALONE
from xmstou.coordinates.slots import COLUMN, LEVEL, ROW, TIME
from xmstou.model import RandomField, ambit_fields_of, leading_field_of


@dataclasses.dataclass(frozen=True, eq=False)
class Points:
    """Times, and positions on (z, y, x, model axis). Both are NaN in gaps.

    For each of the four slots, `index` holds the entries' numbers within the whole array, so that a
    part still knows where it lies. Along a slot that is `even`, the covariance of two points
    depends only on the difference of those numbers. `sensors` lies on (z, y, x), and tells apart
    the points that share a place; it is None if none do. Points `for_variables` may have `delays`,
    on (z,), by which their variables lag behind the field.
    """

    times: Floats
    positions: Floats
    index: tuple[Ints, ...]
    even: tuple[bool, ...]
    sensors: Ints | None = None
    delays: Floats | None = None

    @classmethod
    def from_coordinates(cls, coordinates: Coordinates, model: RandomField) -> Points:
        """Return the points, or refuse coordinates that do not suit the model."""
        domain, strip_dims = domain_of(coordinates, _unsmoothed(model))
        times = coordinates.picked(domain.times, [TIME])

        # Only the entries that the coordinates select are listed, which may be few of the array's.
        space_dims = coordinates.dims[LEVEL:]
        selected: dict[Any, Any] = dict(zip(space_dims, coordinates.index[LEVEL:], strict=True))
        domain = domain.part([selected.get(dim, slice(None)) for dim in strip_dims])

        # A domain's strips follow the model's axes, and points follow the slots.
        by_axis = domain.positions(leading_field_of(model).metric)
        if any(domain.reverses_axes_of(field) for field in ambit_fields_of(model)):
            by_axis = by_axis[::-1]
        by_strip = by_axis.T.reshape(*domain.shape[1:], -1)
        strips = [strip_dims[1:].index(dim) for dim in space_dims if dim in strip_dims]
        by_slot = np.moveaxis(by_strip, strips, range(len(strips)))
        by_slot = by_slot.reshape(*coordinates.shape[LEVEL:], -1)
        unplaced = np.broadcast_to(
            coordinates.geometry.unplaced, coordinates.geometry.maps[0].shape
        )
        levels, rows, columns = np.ix_(*coordinates.index[LEVEL:])
        is_gap = (levels < 0) | (rows < 0) | (columns < 0) | unplaced[rows, columns]
        positions = np.where(is_gap[..., None], np.nan, by_slot)

        even = [_is_even(times[:, None], 0), *(_is_even(positions, axis) for axis in range(3))]
        if isinstance(coordinates.geometry, LonLatGrid) and model.origin is None:
            # Steps along a parallel point in different directions, but the covariance is the same
            # under a rotation about the Earth's axis. So even longitudes are enough.
            longitudes = np.unwrap(coordinates.maps[0, :, :1], period=360, axis=0)
            even[COLUMN] = _is_even(longitudes, 0)
        index = tuple(np.arange(size) for size in coordinates.shape)
        sensors = None
        if coordinates.sensors is not None:
            sensors = np.broadcast_to(coordinates.sensor_numbers, positions.shape[:-1])
            even[COLUMN] = False
        return cls(times, positions, index, tuple(even), sensors)

    @property
    def shape(self) -> tuple[int, ...]:
        """The sizes of the four slots."""
        return tuple(len(numbers) for numbers in self.index)

    @property
    def is_scattered(self) -> bool:
        """Whether the places form no rows, and have no even steps."""
        return self.shape[ROW] == 1 and not self.even[COLUMN]

    @functools.cached_property
    def places(self) -> Floats:
        """The positions on (place, model axis)."""
        return self.positions.reshape(-1, self.positions.shape[-1])

    @functools.cached_property
    def sensor_of_places(self) -> Ints:
        """The number of the sensor, on (place,)."""
        return np.full(len(self.places), ALONE) if self.sensors is None else self.sensors.ravel()

    @functools.cached_property
    def shared_places(self) -> colocation.Places | None:
        """The points grouped by their place; None if no two share one."""
        return colocation.places_of(self.places)

    @functools.cached_property
    def identities(self) -> Ints:
        """An integer on (place,), which is equal only for the same sensor at the same place."""
        return colocation.identities(self.places, self.sensor_of_places)

    def among(self, others: Points, preferred: Bools | None = None) -> Ints:
        """Return for each place the index of the one with its identity among others, or -1.

        Several may have that identity, as the cells at a pole do. A `preferred` one then wins.
        """
        is_placed = ~np.isnan(self.places[:, 0])
        are_same_points = np.array_equal(self.identities, others.identities)
        if are_same_points and colocation.are_distinct(self.identities[is_placed]):
            return np.where(is_placed, np.arange(len(is_placed)), colocation.NO_MATCH)

        if preferred is None:
            preferred = np.ones(len(others.places), bool)
        order = np.argsort(~preferred, kind="stable")
        distinct, firsts = np.unique(others.identities[order], return_index=True)
        nearest = np.searchsorted(distinct, self.identities).clip(max=len(distinct) - 1)
        found = order[firsts[nearest]]
        if are_same_points:
            # Among themselves, points are their own match, unless only another is preferred.
            found = np.where(preferred[found] & ~preferred, found, np.arange(len(found)))
        is_same = (distinct[nearest] == self.identities) & is_placed
        return np.where(is_same, found, colocation.NO_MATCH)

    def for_variables(self, delays: Floats) -> Points:
        """Repeat the points for each variable, along z. Equal delays get equal numbers there."""
        if len(delays) == 1:
            return self
        levels = self.index[LEVEL]
        _, ranks = np.unique(delays, return_inverse=True)
        numbers = np.ravel(levels + ranks[:, None] * (levels.max() + 1))
        return Points(
            times=self.times,
            positions=np.concatenate([self.positions] * len(delays)),
            index=(self.index[TIME], numbers, *self.index[ROW:]),
            even=(self.even[TIME], self.even[LEVEL] and not ranks.any(), *self.even[ROW:]),
            sensors=None if self.sensors is None else np.concatenate([self.sensors] * len(delays)),
            delays=delays.repeat(len(levels)) if delays.any() else None,
        )

    def times_of(self, frames: Ints, places: Ints) -> Floats:
        """Return the times of the field that some of the points show."""
        if self.delays is None:
            return self.times[frames]
        return self.times[frames] - self.delays[places // self.positions[0, ..., 0].size]

    def without_sensors(self) -> Points:
        """Return the same points, of which those at one place are one and the same."""
        return dataclasses.replace(self, sensors=None)

    def part(self, where: tuple[Any, ...]) -> Points:
        """Return the points that a slice or an array of indices picks in each slot."""
        frames, levels, rows, columns = where
        positions = self.positions[levels][:, rows][:, :, columns]
        index = tuple(numbers[picked] for numbers, picked in zip(self.index, where, strict=True))
        sensors = None if self.sensors is None else self.sensors[levels][:, rows][:, :, columns]
        return Points(self.times[frames], positions, index, self.even, sensors)


def with_shared_places(data: Points, targets: Points) -> tuple[Points, Points]:
    """Give all points at one place equal positions, where rounding has parted them."""
    # Points that are evenly spaced along the rows and the columns are all distinct.
    places = None if all(data.even[ROW:]) else data.shared_places
    if places is not None:
        merged = data.places[places.first_points[places.of_points]]
        data = dataclasses.replace(data, positions=merged.reshape(data.positions.shape))
    positions = colocation.snapped(targets.positions, data.positions)
    return data, dataclasses.replace(targets, positions=positions)


@functools.lru_cache(maxsize=16)
def _unsmoothed(model: RandomField) -> RandomField:
    """Return the model without its footprint, which would add margins to the array's points."""
    return dataclasses.replace(model, footprint=None) if model.footprint else model


def _is_even(vectors: Floats, axis: int) -> bool:
    """Tell whether each step along an axis is one and the same vector."""
    along = np.moveaxis(vectors, axis, 0)
    if len(along) == 1:
        return True
    if np.isnan(along[0]).all():
        return False
    # Steps are measured from the first entry, so that they reach across gaps.
    counts = np.arange(1, len(along)).reshape(-1, *[1] * (along.ndim - 1))
    steps = ((along[1:] - along[0]) / counts).reshape(-1, along.shape[-1])
    steps = steps[~np.isnan(steps[:, 0])]
    if not steps.size:
        return False
    # No covariance could show a billionth of a step. Computing a position may also lose four units
    # in the last place.
    allowed = 1e-9 * np.abs(steps).max() + 4 * np.spacing(np.nanmax(np.abs(along)))
    return bool(np.ptp(steps, axis=0).max() <= allowed)
