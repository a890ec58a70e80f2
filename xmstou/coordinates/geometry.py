"""The surfaces that a grid can lie on. Each tells how far apart its points are."""

import abc
import dataclasses
import functools
from collections.abc import Hashable, Mapping, Sequence
from typing import Any, ClassVar

import numpy as np

from xmstou import _checks
from xmstou._types import Bools, Floats, Ints
from xmstou.coordinates import sphere
from xmstou.coordinates.axis import Axis
from xmstou.coordinates.lattice import Lattice
from xmstou.coordinates.mesh import Mesh

_MOST_ANCHORS = 2**16  # points over which a mean separation is taken
_FEWEST_ANCHORS = 17  # along each axis of a mesh


class Geometry(abc.ABC):
    """A surface. Methods take the `lattices` of its rows and its columns, in that order.

    Attributes
    ----------
    roles : tuple of str
        What the axes along its rows and along its columns are called.
    model_axes : tuple of str
        What a model calls the horizontal directions, the one along the columns first.
    has_parallel_directions : bool
        Whether a direction means the same everywhere, so that advection and an angle are defined.
    detour : float
        How much longer than the shortest path a path along the grid's lines may be.
    """

    roles: ClassVar[tuple[str, str]] = ("y", "x")
    model_axes: ClassVar[tuple[str, str]]
    has_parallel_directions: ClassVar[bool]
    detour: ClassVar[float]

    @abc.abstractmethod
    def lag_unit(self, lattice: Lattice) -> str | None:
        """Return the unit of separations along a horizontal axis."""

    @abc.abstractmethod
    def shares_unit_with(self, lattices: Sequence[Lattice], levels: Lattice) -> bool:
        """Tell whether `levels` are measured as horizontal distances are."""

    @abc.abstractmethod
    def embedding(self, lattices: Sequence[Lattice]) -> tuple[str, ...]:
        """Return the model's name for each dimension of the flat space that holds the grid."""

    @abc.abstractmethod
    def separations(
        self, lattices: Sequence[Lattice], offsets: Ints, rows: Ints, columns: Ints
    ) -> tuple[Floats, Floats]:
        """Return the east and north separations for offsets on (offset, row or column).

        They broadcast to (offsets, rows, columns), and are NaN for partners off the grid.
        """

    @abc.abstractmethod
    def mean_separation(self, lattices: Sequence[Lattice], axis: int, steps: int) -> float:
        """Return the mean distance between points that are `steps` apart along an axis."""

    @abc.abstractmethod
    def step_lengths(self, lattices: Sequence[Lattice]) -> dict[str, float]:
        """Return the grid's steps as a model's footprint counts them, by `model_axes`."""

    def maps(self, space: Mapping[str, Axis]) -> tuple[Floats, Floats]:
        """Return the east and north coordinates on (row, column), in the array's own order."""
        north, east = (space[role].values if role in space else np.zeros(1) for role in self.roles)
        return np.tile(east, (len(north), 1)), np.tile(north[:, None], len(east))

    def cartesian(self, east: Floats, north: Floats) -> Floats:
        """Return positions in the flat space that holds the surface, along a new last axis."""
        return np.stack([east, north], axis=-1)

    def distances(
        self, lattices: Sequence[Lattice], offsets: Ints, rows: Ints, columns: Ints, limit: float
    ) -> Floats:
        """Return the lengths of `separations`. Those beyond `limit` or the grid may be infinite."""
        return np.asarray(np.hypot(*self.separations(lattices, offsets, rows, columns)))

    def varies(self, lattices: Sequence[Lattice], axis: int) -> bool:
        """Tell whether the separation of a pair depends on where along an axis it lies."""
        return not lattices[axis].regular

    def may_close(self, axis: int) -> bool:
        """Tell whether the two ends of an axis may be near each other."""
        return False

    def anchors(self, lattices: Sequence[Lattice], most: int) -> list[Ints]:
        """Return the rows and columns whose separations stand for all others."""
        return [np.arange(lattices[a].size if self.varies(lattices, a) else 1) for a in (0, 1)]

    def coordinates(self, lattices: Sequence[Lattice]) -> dict[Hashable, Any]:
        """Return the coordinates from which this geometry is read again."""
        return {
            role: lattice.coordinate(role)
            for role, lattice in zip(self.roles, lattices, strict=True)
        }

    @property
    def unplaced(self) -> Bools:
        """Where points have no position, on (row, column) or broadcastable to it."""
        return np.zeros((1, 1), bool)

    def warn_of_assumptions(self, lattices: Sequence[Lattice]) -> None:  # noqa: B027
        """Say so if distances rest on something that the labels do not give."""


class Plane(Geometry):
    """Cartesian axes."""

    model_axes = ("x", "y")
    has_parallel_directions = True
    detour = 1.05  # a regular axis may be slightly uneven

    def lag_unit(self, lattice: Lattice) -> str | None:
        """Return the axis's own unit."""
        return lattice.unit

    def shares_unit_with(self, lattices: Sequence[Lattice], levels: Lattice) -> bool:
        """Tell whether `levels` have the unit of the horizontal axes."""
        return all(lattice.unit == levels.unit for lattice in lattices if lattice.size > 1)

    def embedding(self, lattices: Sequence[Lattice]) -> tuple[str, ...]:
        """Return the axes that have more than one point."""
        return tuple(n for n, lattice in zip("xy", lattices[::-1], strict=True) if lattice.size > 1)

    def separations(
        self, lattices: Sequence[Lattice], offsets: Ints, rows: Ints, columns: Ints
    ) -> tuple[Floats, Floats]:
        """Return the differences of x and of y."""
        east, north = lattices[1].gap(offsets[:, 1], columns), lattices[0].gap(offsets[:, 0], rows)
        return east[:, None, :], north[:, :, None]

    def mean_separation(self, lattices: Sequence[Lattice], axis: int, steps: int) -> float:
        """Return the mean difference of the coordinate."""
        return lattices[axis].separation(steps)

    def step_lengths(self, lattices: Sequence[Lattice]) -> dict[str, float]:
        """Return the mean steps."""
        return {
            n: lattice.step for n, lattice in zip("yx", lattices, strict=True) if lattice.size > 1
        }


class Spherical(Geometry):
    """Points on the Earth. Distances are great-circle km, and models fill the space around it."""

    model_axes = ("lon", "lat")
    has_parallel_directions = False
    detour = 2.0  # great circles cut corners, and a mesh may be skewed

    def lag_unit(self, lattice: Lattice) -> str | None:
        """Return km."""
        return "km"

    def shares_unit_with(self, lattices: Sequence[Lattice], levels: Lattice) -> bool:
        """Return False: levels are a dimension of their own."""
        return False

    def embedding(self, lattices: Sequence[Lattice]) -> tuple[str, ...]:
        """Return the two axes of the equator's plane, and the polar axis."""
        return ("lon", "lon", "lat")

    def cartesian(self, east: Floats, north: Floats) -> Floats:
        """Return Earth-centred km."""
        return sphere.EARTH_RADIUS * sphere.unit_vectors(east, north)

    def mean_separation(self, lattices: Sequence[Lattice], axis: int, steps: int) -> float:
        """Return the mean km; beyond the grid, in proportion to the steps."""
        offset = np.zeros((1, 2), np.int64)
        offset[0, axis] = within = min(steps, lattices[axis].size - 1)
        parts = self.separations(lattices, offset, *self.anchors(lattices, _MOST_ANCHORS))
        return float(np.nanmean(np.hypot(*parts)) * (steps / within if within else 0.0))


class Globe(Spherical):
    """Rows of latitude and columns of longitude."""

    roles = ("lat", "lon")

    def separations(
        self, lattices: Sequence[Lattice], offsets: Ints, rows: Ints, columns: Ints
    ) -> tuple[Floats, Floats]:
        """Return the east and north parts of the great-circle distance."""
        lat, turn = lattices[0], lattices[1].gap(offsets[:, 1], columns)[:, None, :]
        there = lat.position_at(rows + offsets[:, :1])
        return sphere.separation(lat.positions[rows, None], there[..., None], turn)

    def step_lengths(self, lattices: Sequence[Lattice]) -> dict[str, float]:
        """Return the steps in km at the equator."""
        pairs = zip(self.roles, lattices, strict=True)
        return {n: lattice.step * sphere.KM_PER_DEGREE for n, lattice in pairs if lattice.size > 1}

    def varies(self, lattices: Sequence[Lattice], axis: int) -> bool:
        """Return True for latitude, with which meridians converge."""
        return axis == 0 or super().varies(lattices, axis)

    def may_close(self, axis: int) -> bool:
        """Return True for longitude."""
        return axis == 1

    def warn_of_assumptions(self, lattices: Sequence[Lattice]) -> None:
        """Say so if the data have no latitude."""
        if lattices[0].unit is None:
            _checks.warn(
                "The data have longitudes but no latitude, so distances are those on the equator. "
                "Say where the section lies with data.assign_coords(lat=...)."
            )


@dataclasses.dataclass(frozen=True, eq=False)
class Curvilinear(Spherical):
    """Rows and columns that only count the points of a mesh."""

    mesh: Mesh

    def maps(self, space: Mapping[str, Axis]) -> tuple[Floats, Floats]:
        """Return the mesh."""
        return self.mesh.lon, self.mesh.lat

    def separations(
        self, lattices: Sequence[Lattice], offsets: Ints, rows: Ints, columns: Ints
    ) -> tuple[Floats, Floats]:
        """Return the east and north parts of the great-circle distance."""
        lon, lat = self.mesh.lon, self.mesh.lat
        to_row, to_column = rows[:, None] + offsets[:, :1, None], columns + offsets[:, 1:, None]
        inside = (to_row >= 0) & (to_row < lon.shape[0])
        inside = inside & (to_column >= 0) & (to_column < lon.shape[1])
        there, here = (to_row * inside, to_column * inside), np.ix_(rows, columns)
        turn = np.where(inside, lon[there] - lon[here], np.nan)
        return sphere.separation(lat[here], lat[there], turn)

    def distances(
        self, lattices: Sequence[Lattice], offsets: Ints, rows: Ints, columns: Ints, limit: float
    ) -> Floats:
        """Return the great-circle distances, from chords."""
        from xmstou.coordinates.kernels import arcs

        out = np.empty((len(offsets), len(rows), len(columns)))
        longest = min(limit / sphere.EARTH_RADIUS, 3.0)  # no chord is longer than its arc
        arcs(self._points, np.ascontiguousarray(offsets), rows, columns, longest, out)
        return out * sphere.EARTH_RADIUS

    @functools.cached_property
    def _points(self) -> Floats:
        east, ring = np.radians(self.mesh.lon), sphere.ring_radius(self.mesh.lat)
        return np.stack(
            [ring * np.cos(east), ring * np.sin(east), np.sin(np.radians(self.mesh.lat))], axis=-1
        )

    def step_lengths(self, lattices: Sequence[Lattice]) -> dict[str, float]:
        """Return the mean steps in km."""
        names = enumerate(("lat", "lon"))
        return {n: float(self.mesh.steps(a).mean()) for a, n in names if lattices[a].size > 1}

    def varies(self, lattices: Sequence[Lattice], axis: int) -> bool:
        """Return True."""
        return True

    def may_close(self, axis: int) -> bool:
        """Return True."""
        return True

    def anchors(self, lattices: Sequence[Lattice], most: int) -> list[Ints]:
        """Return an even sample of about `most` points."""
        thinning = max(self.mesh.lon.size / most, 1) ** 0.5
        return [
            np.linspace(0, size - 1, int(min(max(size / thinning, _FEWEST_ANCHORS), size)))
            .round()
            .astype(int)
            for size in self.mesh.lon.shape
        ]

    def coordinates(self, lattices: Sequence[Lattice]) -> dict[Hashable, Any]:
        """Return the maps."""
        return {"lon": (self.roles, self.mesh.lon), "lat": (self.roles, self.mesh.lat)}

    @property
    def unplaced(self) -> Bools:
        """Where the maps give no position."""
        return self.mesh.unplaced
