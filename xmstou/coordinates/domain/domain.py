"""Where to simulate: an array's points in the model's units, one class for each geometry."""

from __future__ import annotations

import abc
import dataclasses
import math
from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from xmstou._types import Floats, Ints
from xmstou.coordinates import sphere
from xmstou.coordinates.domain.strips import Strip
from xmstou.model.ambits.base import Metric
from xmstou.model.components import AmbitField


class Extent(NamedTuple):
    """The length and the count of points along each axis of space, with the grid laid flat."""

    lengths: list[float]
    counts: list[int]


@dataclasses.dataclass(frozen=True, eq=False)
class Domain(abc.ABC):
    """The points to simulate, as a strip for time and then one for each axis of space.

    Unless a method says otherwise, the points include a footprint's margins.
    """

    strips: tuple[Strip, ...]

    @property
    def shape(self) -> tuple[int, ...]:
        """The number of the grid's own coordinates along each strip."""
        return tuple(strip.size for strip in self.strips)

    @property
    def padded_shape(self) -> tuple[int, ...]:
        """The number of coordinates along each strip, with a footprint's margins."""
        return tuple(len(strip.values) for strip in self.strips)

    @property
    def times(self) -> Floats:
        """The times, in the model's unit."""
        return self.strips[0].values

    @property
    def lines(self) -> list[Floats]:
        """The coordinates of the leading strips, as far as these are the model's own axes."""
        return [self.times]

    def slices(self, extents: Sequence[int]) -> list[list[slice]]:
        """Return the slices along each strip that cut the grid into pieces of at most this size."""
        return [
            [slice(start, start + extent) for start in range(0, size, extent)]
            for size, extent in zip(self.shape, extents, strict=True)
        ]

    def part(self, where: Sequence[slice]) -> Self:
        """Return a piece, which holds only its own coordinates and their margins."""
        pairs = zip(self.strips, where, strict=True)
        return self._with_strips([strip.part(along) for strip, along in pairs])

    def without_margins(self) -> Self:
        """Return the grid's own points."""
        return self._with_strips([strip.without_margins() for strip in self.strips])

    def _with_strips(self, strips: list[Strip]) -> Self:
        return dataclasses.replace(self, strips=tuple(strips))

    def sensor_of_points(self) -> Ints | None:
        """Return the number of the sensor at each point of a frame; None if all stand alone."""
        return None

    def scaled_lines(self, metric: Metric) -> list[Floats]:
        """Return a grid's coordinates along each strip of space; none if the points are listed.

        Lengths are divided by the metric's scales. Longitudes and latitudes stay in degrees.
        """
        return []

    def semi_axes(self, metric: Metric) -> Floats:
        """Return the semi-axes of the Earth in scaled space, on four axes; zeros on the plane."""
        return np.zeros(4)

    def reverses_axes_of(self, field: AmbitField) -> bool:
        """Tell whether the model's two axes must be swapped to match this domain's.

        An isotropic model that drifts along y calls its axes x and y, so its drift is along the
        second. The model also suits a section along y and z, but there y is the first axis.
        """
        is_section = self.axis_names == ("y", "z")
        return is_section and field.axes == ("x", "y") and bool(field.velocity.any())

    def box(self) -> Floats:
        """Return the box that the grid fills, on (time and each space axis, either end)."""
        raise ValueError("A padded box needs a Cartesian grid. Leave padding out: none is needed.")

    @property
    @abc.abstractmethod
    def axis_names(self) -> tuple[str, ...]:
        """The names of the axes of the space that the model fills; the vertical one is last."""

    @property
    @abc.abstractmethod
    def vertical_name(self) -> str:
        """Which of `axis_names` a model's vertical unit applies to."""

    @abc.abstractmethod
    def positions(self, metric: Metric) -> Floats:
        """Return the points of one frame in the model's units, on (axis, point).

        The `metric` affects only their rounding.
        """

    @abc.abstractmethod
    def places(self, metric: Metric) -> Floats:
        """Return the coordinates divided by the metric's scales, on (space strips..., axis).

        The noise at a point is keyed by the bits of these numbers, so they are part of the random
        stream.
        """

    @abc.abstractmethod
    def extent(self) -> Extent:
        """Return the size of the grid, laid flat."""

    @abc.abstractmethod
    def farthest(self) -> list[float]:
        """Return, for each strip of space, how far from the origin its points lie."""


class PlaneDomain(Domain):
    """A Cartesian grid."""

    vertical_name = "z"

    @property
    def lines(self) -> list[Floats]:
        """The coordinates of all strips."""
        return [strip.values for strip in self.strips]

    @property
    def axis_names(self) -> tuple[str, ...]:
        """The roles of the grid's axes."""
        return tuple(strip.role for strip in self.strips[1:])

    def box(self) -> Floats:
        """Return the box that the grid fills, on (time and each space axis, either end)."""
        return np.array([(line.min(), line.max()) for line in self.lines])

    def positions(self, metric: Metric) -> Floats:
        """Return every combination of the strips' coordinates, on (axis, point)."""
        in_space = self.lines[1:]
        return np.reshape(np.meshgrid(*in_space, indexing="ij"), (len(in_space), -1))

    def places(self, metric: Metric) -> Floats:
        """Return x, y and z, with zeros for those that the model lacks."""
        places = np.zeros((*self.padded_shape[1:], 3))
        for axis, line in enumerate(np.ix_(*self.scaled_lines(metric))):
            places[..., axis] = line
        return places

    def scaled_lines(self, metric: Metric) -> list[Floats]:
        """Return the coordinates along each strip of space, divided by the metric's scales."""
        return [line / scale for line, scale in zip(self.lines[1:], metric.scales, strict=True)]

    def extent(self) -> Extent:
        """Return the box around the grid."""
        lengths = [float(np.ptp(line)) for line in self.lines[1:]]
        return Extent(lengths, list(self.padded_shape[1:]))

    def farthest(self) -> list[float]:
        """Return the largest coordinates."""
        return [float(np.abs(line).max()) for line in self.lines[1:]]


@dataclasses.dataclass(frozen=True, eq=False)
class _SphericalDomain(Domain):
    """Points on the Earth's surface, perhaps times levels. `radius` is in the model's unit."""

    radius: float = dataclasses.field(kw_only=True)

    axis_names = ("x", "y", "z", "level")
    vertical_name = "level"

    @abc.abstractmethod
    def _unit_vectors(self) -> Floats:
        """Return the points of one level, on (two strips, three axes)."""

    @abc.abstractmethod
    def _arcs(self) -> tuple[float, float]:
        """Return the mean length of the grid along its two strips, in radians."""

    def semi_axes(self, metric: Metric) -> Floats:
        """Return the semi-axes of the Earth in scaled space, and a zero for the axis of levels."""
        return np.append(self.radius / metric.scales[:3], 0.0)

    def _scaled_levels(self, metric: Metric) -> Floats:
        """Return the strip of levels in scaled space, or one zero if there is none."""
        if len(self.strips) == 3:
            return np.zeros(1)
        return np.asarray(self.strips[3].values / metric.scales[3])

    def positions(self, metric: Metric) -> Floats:
        """Return Earth-centred coordinates and any level, on (axis, point)."""
        places = self.places(metric).reshape(-1, 4)
        return np.asarray((places[:, : len(metric.scales)] * metric.scales).T)

    def places(self, metric: Metric) -> Floats:
        """Return three Earth-centred coordinates and the level."""
        levels = self._scaled_levels(metric)
        places = np.empty((*self.padded_shape[1:3], len(levels), 4))
        places[..., :3] = self._unit_vectors()[:, :, None] * self.semi_axes(metric)[:3]
        places[..., 3] = levels
        return places.reshape(*self.padded_shape[1:], 4)

    def extent(self) -> Extent:
        """Return the size of the grid laid flat, with no thickness along the second axis."""
        east, north = self._arcs()
        heights = [float(np.ptp(strip.values)) for strip in self.strips[3:]]
        columns, *rows_and_levels = self.padded_shape[1:]
        lengths = [self.radius * east, 0.0, self.radius * north, *heights]
        return Extent(lengths, [columns, 1, *rows_and_levels])

    def farthest(self) -> list[float]:
        """Return the Earth's radius."""
        return [self.radius] * len(self.strips[1:])


class GlobeDomain(_SphericalDomain):
    """A longitude-latitude grid."""

    @property
    def _lon(self) -> Floats:
        return sphere.wrapped(self.strips[1].values)

    @property
    def _lat(self) -> Floats:
        return self.strips[2].values

    def _unit_vectors(self) -> Floats:
        return sphere.unit_vectors(self._lon[:, None], self._lat)

    def _arcs(self) -> tuple[float, float]:
        widest_gap = sphere.gaps_around(np.sort(self._lon)).max()
        along_parallels = np.radians(360 - widest_gap) * sphere.ring_radius(self._lat).mean()
        return along_parallels, np.radians(np.ptp(self._lat))

    def scaled_lines(self, metric: Metric) -> list[Floats]:
        """Return the longitudes and the latitudes in degrees, and any levels in scaled space."""
        lines = [self._lon, self._lat, self._scaled_levels(metric)]
        return lines[: len(self.strips) - 1]


@dataclasses.dataclass(frozen=True, eq=False)
class _ListedDomain(Domain):
    """Points that are given one by one, on (x, y, coordinate). The x and y strips index them.

    If stations share a place, `sensors` holds their numbers along x.
    """

    points: Floats
    sensors: Ints | None = None

    def sensor_of_points(self) -> Ints | None:
        """Return the number of the sensor at each point of a frame; None if all stand alone."""
        if self.sensors is None:
            return None
        return self.sensors.repeat(math.prod(self.padded_shape[2:]))

    def _with_strips(self, strips: list[Strip]) -> Self:
        time, columns, rows, *levels = strips
        points = self.points[np.ix_(columns.values.astype(int), rows.values.astype(int))]
        renumbered = (time, columns.renumbered(), rows.renumbered(), *levels)
        sensors = None if self.sensors is None else self.sensors[columns.values.astype(int)]
        return dataclasses.replace(self, strips=renumbered, points=points, sensors=sensors)


@dataclasses.dataclass(frozen=True, eq=False)
class MeshDomain(_ListedDomain, _SphericalDomain):
    """A curvilinear grid, or stations. `points` are unit vectors, each perhaps with a height."""

    def _unit_vectors(self) -> Floats:
        return self.points[..., :3]

    def _arcs(self) -> tuple[float, float]:
        points = self._unit_vectors()
        column_steps = np.linalg.norm(np.diff(points, axis=0), axis=-1)
        row_steps = np.linalg.norm(np.diff(points, axis=1), axis=-1)
        if points.shape[1] == 1:
            # A list of stations may zigzag, so it counts as four crossings of the region at most.
            diameter = float(np.linalg.norm(np.ptp(points, axis=0)))
            return min(column_steps.sum(), 4 * diameter), 0.0
        return column_steps.sum(axis=0).mean(), row_steps.sum(axis=1).mean()

    def places(self, metric: Metric) -> Floats:
        """Return three Earth-centred coordinates and the level."""
        places = super().places(metric)
        if self.points.shape[-1] == 4:
            places[..., 3] = self.points[..., 3] / metric.scales[3]
        return places

    def extent(self) -> Extent:
        """Return the size of the grid laid flat, and the range of any heights."""
        lengths, counts = super().extent()
        heights = np.ptp(self.points[..., 3:], axis=(0, 1)).tolist()
        return Extent(lengths + heights, counts + [1] * len(heights))


class PointsDomain(_ListedDomain):
    """Stations on the plane. `points` are x and y, and perhaps z, in the model's units."""

    vertical_name = "z"
    axis_names = ("x", "y", "z")

    def _positions(self) -> Floats:
        stations = self.points.reshape(-1, self.points.shape[-1]).T
        if len(self.strips) == 3:
            return stations
        levels = self.strips[3].values
        return np.vstack([stations.repeat(len(levels), axis=1), np.tile(levels, stations.shape[1])])

    def positions(self, metric: Metric) -> Floats:
        """Return the points, each at any levels, on (axis, point)."""
        return self._positions()

    def places(self, metric: Metric) -> Floats:
        """Return x, y and z, as a Cartesian grid does."""
        scaled = self._positions().T / metric.scales
        places = np.zeros((len(scaled), 3))
        places[:, : len(metric.scales)] = scaled
        return places.reshape(*self.padded_shape[1:], 3)

    def extent(self) -> Extent:
        """Return the box around the points, with them spread evenly over it."""
        positions = self._positions()
        ndim, count = positions.shape
        return Extent(np.ptp(positions, axis=1).tolist(), [round(count ** (1 / ndim))] * ndim)

    def farthest(self) -> list[float]:
        """Return the largest coordinates."""
        return list(np.abs(self._positions()).max(axis=1).tolist())
