"""The three kinds of grid: Cartesian, longitude by latitude, and curvilinear."""

import dataclasses
import functools
from collections.abc import Hashable
from typing import Any

import numpy as np

from xmstou import _checks
from xmstou._types import Bools, Floats, Ints
from xmstou.coordinates import sphere
from xmstou.coordinates.geometry import COLUMNS, ROWS, Geometry, values_of
from xmstou.coordinates.lattice import Lattice
from xmstou.coordinates.mesh import Mesh
from xmstou.coordinates.surface import PLANE, Surface


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class RectilinearGrid(Geometry):
    """Every row has one north coordinate, and every column one east coordinate."""

    @property
    def east_and_north(self) -> tuple[Floats, Floats]:
        """Each column's and each row's coordinate."""
        return values_of(self.columns), values_of(self.rows)

    @property
    def maps(self) -> tuple[Floats, Floats]:
        """Each column's and each row's coordinate, at all places. These views take no memory."""
        east, north = np.meshgrid(*self.east_and_north, copy=False)
        return east, north


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class CartesianGrid(RectilinearGrid):
    """Rows along y and columns along x, in one unit. Without either, it is a single place."""

    detour = 1.05  # an axis that counts as regular may be slightly uneven
    essential_roles = ()

    surface: Surface = PLANE

    @property
    def unit(self) -> str | None:
        """The unit that the axes share."""
        axis = self.rows or self.columns
        return None if axis is None else axis.unit

    def lag_unit(self, axis: int) -> str | None:
        """Return the axis's own unit; None if the array lacks that axis."""
        return self.lattices[axis].unit

    def shares_unit_with(self, levels: Lattice) -> bool:
        """Tell whether `levels` have the unit of the horizontal axes."""
        return all(lattice.unit == levels.unit for lattice in self.lattices if lattice.size > 1)

    @property
    def embedding(self) -> tuple[str, ...]:
        """The axes that have more than one point."""
        return tuple(sorted(self.step_lengths))

    @property
    def step_lengths(self) -> dict[str, float]:
        """The mean steps."""
        axes = zip(self.roles, self.lattices, strict=True)
        return {role: lattice.step for role, lattice in axes if lattice.size > 1}

    def separations(self, offsets: Ints, rows: Ints, columns: Ints) -> tuple[Floats, Floats]:
        """Return the differences of x and of y."""
        east = self.lattices[COLUMNS].gap(offsets[:, COLUMNS], columns)
        north = self.lattices[ROWS].gap(offsets[:, ROWS], rows)
        return east[:, None, :], north[:, :, None]

    def mean_separation(self, axis: int, steps: int) -> float:
        """Return the mean difference of the coordinate."""
        return self.lattices[axis].separation(steps)


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class LonLatGrid(RectilinearGrid):
    """Rows of latitude and columns of longitude."""

    roles = ("lat", "lon")

    @property
    def step_lengths(self) -> dict[str, float]:
        """The steps in km at the equator."""
        axes = zip(self.roles, self.lattices, strict=True)
        return {
            role: lattice.step * sphere.KM_PER_DEGREE for role, lattice in axes if lattice.size > 1
        }

    def separations(self, offsets: Ints, rows: Ints, columns: Ints) -> tuple[Floats, Floats]:
        """Return the east and north parts of the great-circle distance."""
        latitudes, longitudes = self.lattices
        lon_change = longitudes.gap(offsets[:, COLUMNS], columns)
        start_lat = latitudes.positions[rows]
        end_lat = latitudes.position_at(rows + offsets[:, ROWS, None])
        return sphere.separation(start_lat[:, None], end_lat[..., None], lon_change[:, None, :])

    @property
    def areas(self) -> Floats:
        """The cells' sizes in degrees, times the cosine of their latitude."""
        return np.asarray(super().areas * sphere.ring_radius(self.maps[1]))

    def varies(self, axis: int) -> bool:
        """Return True for latitude, with which meridians converge."""
        return axis == ROWS or super().varies(axis)

    def may_close(self, axis: int) -> bool:
        """Return True for longitude."""
        return axis == COLUMNS

    def warn_of_assumptions(self) -> None:
        """Warn if the data have no latitude."""
        if self.rows is None:
            _checks.warn(
                "The data have longitudes but no latitude, so distances are those on the equator. "
                "Say where the section lies with data.assign_coords(lat=...)."
            )


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class CurvilinearGrid(Geometry):
    """A grid whose rows and columns are only indices, and whose `mesh` gives the positions."""

    mesh: Mesh

    @property
    def maps(self) -> tuple[Floats, Floats]:
        """The mesh's longitudes and latitudes."""
        return self.mesh.lon, self.mesh.lat

    @property
    def unplaced(self) -> Bools:
        """Where the maps give no position."""
        return self.mesh.unplaced

    @property
    def step_lengths(self) -> dict[str, float]:
        """The mean steps in km."""
        return {
            name: float(self.mesh.steps(axis).mean())
            for axis, name in ((ROWS, "lat"), (COLUMNS, "lon"))
            if self.lattices[axis].size > 1
        }

    def separations(self, offsets: Ints, rows: Ints, columns: Ints) -> tuple[Floats, Floats]:
        """Return the east and north parts of the great-circle distance."""
        lon, lat = self.maps
        row_count, column_count = lon.shape
        end_rows = rows[:, None] + offsets[:, ROWS, None, None]
        end_columns = columns + offsets[:, COLUMNS, None, None]
        on_rows = (end_rows >= 0) & (end_rows < row_count)
        on_grid = on_rows & (end_columns >= 0) & (end_columns < column_count)

        start = np.ix_(rows, columns)
        end = np.where(on_grid, end_rows, 0), np.where(on_grid, end_columns, 0)
        lon_change = np.where(on_grid, lon[end] - lon[start], np.nan)
        return sphere.separation(lat[start], lat[end], lon_change)

    def distances(self, offsets: Ints, rows: Ints, columns: Ints, limit: float) -> Floats:
        """Return the great-circle distances, from chords."""
        from xmstou.coordinates.kernels import arcs

        # No chord is longer than its arc, so this keeps every pair within the limit.
        longest_chord = min(limit / sphere.EARTH_RADIUS, 3.0)  # safely above the diameter, 2
        angles = np.empty((len(offsets), len(rows), len(columns)))
        offsets = np.ascontiguousarray(offsets)
        arcs(self._unit_vectors, offsets, rows, columns, longest_chord, angles)
        return angles * sphere.EARTH_RADIUS

    @functools.cached_property
    def _unit_vectors(self) -> Floats:
        """The places on the unit sphere. Unlike `sphere.unit_vectors`, no longitude is rounded."""
        lon = np.radians(self.mesh.lon)
        ring_radius = sphere.ring_radius(self.mesh.lat)
        height = np.sin(np.radians(self.mesh.lat))
        return np.stack([ring_radius * np.cos(lon), ring_radius * np.sin(lon), height], axis=-1)

    @property
    def areas(self) -> Floats:
        """The area of the parallelogram of each cell's two steps; zero without a position."""
        vectors = self._unit_vectors
        if 1 in vectors.shape[:2]:
            return np.ones(vectors.shape[:2])
        normals = np.cross(np.gradient(vectors, axis=ROWS), np.gradient(vectors, axis=COLUMNS))
        return np.where(self.unplaced, 0.0, np.nan_to_num(np.linalg.norm(normals, axis=-1)))

    def varies(self, axis: int) -> bool:
        """Return True."""
        return True

    def may_close(self, axis: int) -> bool:
        """Return True."""
        return True

    def anchors(self, most: int) -> list[Ints]:
        """Return an even sample of about `most` places."""
        stride = max(self.mesh.lon.size / most, 1) ** 0.5
        samples = []
        for size in self.mesh.lon.shape:
            # With at least 17 along each axis, even a narrow mesh shows its curvature.
            count = int(min(max(size / stride, 17), size))
            samples.append(np.linspace(0, size - 1, count).round().astype(int))
        return samples

    def as_coords(self) -> dict[Hashable, Any]:
        """Return the maps."""
        return {"lon": (self.roles, self.mesh.lon), "lat": (self.roles, self.mesh.lat)}
