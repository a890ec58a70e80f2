"""Where to simulate: a grid's points in the model's units, one class for each geometry."""

from __future__ import annotations

import abc
import dataclasses
from collections.abc import Sequence
from typing import Self

import numpy as np

from xmstou._types import Floats
from xmstou.coordinates import sphere
from xmstou.coordinates.domain.strips import Strip, earth_radius
from xmstou.model import RandomField, structure_of


@dataclasses.dataclass(frozen=True, eq=False)
class Domain(abc.ABC):
    """Strips for time and then for space."""

    strips: tuple[Strip, ...]

    @property
    def shape(self) -> tuple[int, ...]:
        """The number of the grid's own coordinates along each strip."""
        return tuple(strip.size for strip in self.strips)

    @property
    def padded_shape(self) -> tuple[int, ...]:
        """The number of coordinates along each strip, with a footprint's margins."""
        return tuple(len(strip.values) for strip in self.strips)

    def part(self, where: Sequence[slice]) -> Self:
        """Return a tile, which holds only its own coordinates."""
        return self._on([strip.part(part) for strip, part in zip(self.strips, where, strict=True)])

    def without_margins(self) -> Self:
        """Return the grid's own points."""
        return self._on([Strip(strip.role, strip.own) for strip in self.strips])

    def _on(self, parts: list[Strip]) -> Self:
        return dataclasses.replace(self, strips=tuple(parts))

    @property
    def lines(self) -> list[Floats]:
        """The coordinates of the leading strips, as far as these are the model's own axes."""
        return [self.strips[0].values]

    def positions(self, model: RandomField) -> Floats:
        """Return the points of one frame in the model's units, on (axis, point)."""
        places, scales = self.places(model), structure_of(model).metric.scales
        return np.asarray((places.reshape(-1, places.shape[-1])[:, : model.ndim] * scales).T)

    @property
    @abc.abstractmethod
    def axis_names(self) -> tuple[str, ...]:
        """The names of the axes of the space that the model fills; the vertical one is last."""

    @property
    @abc.abstractmethod
    def vertical_name(self) -> str:
        """Which of `axis_names` a model's vertical unit applies to."""

    @abc.abstractmethod
    def places(self, model: RandomField) -> Floats:
        """Return each point's coordinates over the model's scales, on (space strips..., axis).

        Their bits key the noise at a point, so they are part of the random stream.
        """

    @abc.abstractmethod
    def extent(self, model: RandomField) -> tuple[list[float], list[int]]:
        """Return the length and the count of points along each axis, with the grid laid flat."""

    @abc.abstractmethod
    def farthest(self, model: RandomField) -> list[float]:
        """Return, for each strip of space, how far from the origin its points lie."""


class PlaneDomain(Domain):
    """A Cartesian grid."""

    vertical_name = "z"

    @property
    def lines(self) -> list[Floats]:
        """The coordinates of all strips."""
        return [strip.values for strip in self.strips]

    def positions(self, model: RandomField) -> Floats:
        """Return every combination of the strips' coordinates, on (axis, point)."""
        return np.reshape(np.meshgrid(*self.lines[1:], indexing="ij"), (model.ndim, -1))

    @property
    def axis_names(self) -> tuple[str, ...]:
        """The roles of the grid's axes."""
        return tuple(strip.role for strip in self.strips[1:])

    def places(self, model: RandomField) -> Floats:
        """Return x, y and z, with zeros for those that the model lacks."""
        found = np.zeros((*self.padded_shape[1:], 3))
        lines = np.ix_(*(strip.values for strip in self.strips[1:]))
        for axis, scale in enumerate(structure_of(model).metric.scales):
            found[..., axis] = lines[axis] / scale
        return found

    def extent(self, model: RandomField) -> tuple[list[float], list[int]]:
        """Return the box around the grid."""
        return [float(np.ptp(s.values)) for s in self.strips[1:]], [*self.padded_shape[1:]]

    def farthest(self, model: RandomField) -> list[float]:
        """Return the largest coordinates."""
        return [float(np.abs(strip.values).max()) for strip in self.strips[1:]]


class SphericalDomain(Domain):
    """Points on the Earth's surface, perhaps times levels."""

    axis_names = ("x", "y", "z", "level")
    vertical_name = "level"

    @abc.abstractmethod
    def _unit_vectors(self) -> Floats:
        """The points of one level, on (two strips, three axes)."""

    @abc.abstractmethod
    def _arcs(self) -> tuple[float, float]:
        """The mean length of the grid along its two strips, in radians."""

    def semi_axes(self, model: RandomField) -> Floats:
        """Return the ellipsoid that the Earth is in scaled space, and a zero for the levels."""
        return np.append(earth_radius(model) / structure_of(model).metric.scales[:3], 0.0)

    def levels(self, model: RandomField) -> Floats:
        """Return the scaled levels; one zero if the model has none."""
        if model.ndim < 4:
            return np.zeros(1)
        return np.asarray(self.strips[3].values / structure_of(model).metric.scales[3])

    def places(self, model: RandomField) -> Floats:
        """Return three Earth-centred coordinates and the level."""
        levels = self.levels(model)
        found = np.empty((*self.padded_shape[1:3], len(levels), 4))
        found[..., :3] = self._unit_vectors()[:, :, None] * self.semi_axes(model)[:3]
        found[..., 3] = levels
        return found.reshape(*self.padded_shape[1:], 4)

    def extent(self, model: RandomField) -> tuple[list[float], list[int]]:
        """Return a sheet of the grid's area, with no thickness."""
        east, north = (earth_radius(model) * arc for arc in self._arcs())
        columns, *others = self.padded_shape[1:]
        heights = [float(np.ptp(strip.values)) for strip in self.strips[3:]]
        return [east, 0.0, north, *heights], [columns, 1, *others]

    def farthest(self, model: RandomField) -> list[float]:
        """Return the Earth's radius."""
        return [earth_radius(model)] * len(self.strips[1:])


class GlobeDomain(SphericalDomain):
    """A longitude-latitude grid."""

    def _unit_vectors(self) -> Floats:
        lon, lat = sphere.wrapped(self.strips[1].values), self.strips[2].values
        return sphere.unit_vectors(lon[:, None], lat)

    def _arcs(self) -> tuple[float, float]:
        east, lat = np.sort(sphere.wrapped(self.strips[1].values)), self.strips[2].values
        span = 360 - np.diff(east, append=east[0] + 360).max()
        return np.radians(span) * sphere.ring_radius(lat).mean(), np.radians(np.ptp(lat))


@dataclasses.dataclass(frozen=True, eq=False)
class _Listed(Domain):
    """Points that are given one by one, on (x, y, coordinate). The x and y strips index them."""

    points: Floats

    def _on(self, parts: list[Strip]) -> Self:
        points = self.points[np.ix_(*(strip.values.astype(int) for strip in parts[1:3]))]
        parts[1:3] = (s._replace(values=np.arange(len(s.values), dtype=float)) for s in parts[1:3])
        return dataclasses.replace(self, strips=tuple(parts), points=points)


class MeshDomain(_Listed, SphericalDomain):
    """A curvilinear grid, or stations. `points` are unit vectors, each perhaps with a height."""

    def _unit_vectors(self) -> Floats:
        return self.points[..., :3]

    def _arcs(self) -> tuple[float, float]:
        points = self._unit_vectors()
        x, y = (np.linalg.norm(np.diff(points, axis=a), axis=-1) for a in (0, 1))
        if points.shape[1] == 1:  # a list of stations may zigzag
            return min(x.sum(), 4 * float(np.linalg.norm(np.ptp(points, axis=0)))), 0.0
        return x.sum(axis=0).mean(), y.sum(axis=1).mean()

    def levels(self, model: RandomField) -> Floats:
        """Return the scaled levels; one zero if each point has its own height."""
        return super().levels(model) if self.points.shape[-1] == 3 else np.zeros(1)

    def places(self, model: RandomField) -> Floats:
        """Return three Earth-centred coordinates and the level."""
        found = super().places(model)
        if self.points.shape[-1] == 4:
            found[..., 3] = self.points[..., 3] / structure_of(model).metric.scales[3]
        return found

    def extent(self, model: RandomField) -> tuple[list[float], list[int]]:
        """Return a sheet of the grid's area, as thick as its heights differ."""
        lengths, counts = super().extent(model)
        heights = np.ptp(self.points[..., 3:], axis=(0, 1)).tolist()
        return lengths + heights, counts + [1] * len(heights)


class PointsDomain(_Listed):
    """Stations on the plane. `points` are x and y, and perhaps z, in the model's units."""

    vertical_name = "z"
    axis_names = ("x", "y", "z")

    def positions(self, model: RandomField) -> Floats:
        """Return the points, each at any levels, on (axis, point)."""
        flat = self.points.reshape(-1, self.points.shape[-1]).T
        if len(self.strips) == 3:
            return flat
        levels = self.strips[3].values
        return np.vstack([flat.repeat(len(levels), axis=1), np.tile(levels, flat.shape[1])])

    def places(self, model: RandomField) -> Floats:
        """Return x, y and z, as a Cartesian grid does."""
        found = np.zeros((*self.padded_shape[1:], 3))
        scaled = self.positions(model).T / structure_of(model).metric.scales
        found.reshape(-1, 3)[:, : model.ndim] = scaled
        return found

    def extent(self, model: RandomField) -> tuple[list[float], list[int]]:
        """Return the box around the points, with them spread evenly over it."""
        positions = self.positions(model)
        count = round(positions.shape[1] ** (1 / model.ndim))
        return np.ptp(positions, axis=1).tolist(), [count] * model.ndim

    def farthest(self, model: RandomField) -> list[float]:
        """Return the largest coordinates."""
        return list(np.abs(self.positions(model)).max(axis=1).tolist())
