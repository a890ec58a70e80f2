"""How the places of an array are arranged in the horizontal, and how far apart they are."""

import abc
import dataclasses
import functools
from collections.abc import Hashable
from typing import Any, ClassVar

import numpy as np

from xmstou._types import Bools, Floats, Ints
from xmstou.coordinates.axis import Axis
from xmstou.coordinates.lattice import Lattice
from xmstou.coordinates.surface import SPHERE, Surface

ROWS = 0  # the axis that runs north on a plain grid
COLUMNS = 1  # the axis that runs east on a plain grid


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Geometry(abc.ABC):
    """Places in rows and columns on a surface. An axis that the array lacks is None.

    Offsets lie on (offset, rows or columns), and count steps along the `lattices`. The defaults
    are those of a grid on the sphere.

    Attributes
    ----------
    roles : tuple of str
        What the rows' and the columns' axes are called.
    detour : float
        How much longer than the shortest path a path along the grid's lines may be.
    position_error : float
        How far places may lie from where they are meant to be, in `unit`, because their labels
        have single precision or were converted from another reference system.
    """

    roles: ClassVar[tuple[str, str]] = ("y", "x")
    detour: ClassVar[float] = 2.0  # great circles cut corners, and a mesh may be skewed

    surface: Surface = SPHERE
    rows: Axis | None = None
    columns: Axis | None = None
    position_error: float = 0.0

    @functools.cached_property
    def lattices(self) -> tuple[Lattice, Lattice]:
        """The rows and the columns in ascending order, with their gaps filled."""
        return lattice_of(self.rows), lattice_of(self.columns)

    @property
    @abc.abstractmethod
    def maps(self) -> tuple[Floats, Floats]:
        """The east and north coordinates on (row, column), in the array's own order."""

    @property
    def east_and_north(self) -> tuple[Floats, Floats]:
        """The values of the `maps`, without the repeats that a rectilinear grid has in them."""
        return self.maps

    @property
    def unplaced(self) -> Bools:
        """Where places have no position, on (row, column) or broadcastable to it."""
        return np.zeros((1, 1), bool)

    @property
    def unit(self) -> str | None:
        """The unit of distances."""
        return "km"

    def lag_unit(self, axis: int) -> str | None:
        """Return the unit of separations along the rows or the columns."""
        return self.unit

    def shares_unit_with(self, levels: Lattice) -> bool:
        """Tell whether `levels` have the same unit as horizontal distances."""
        return False

    @property
    def embedding(self) -> tuple[str, ...]:
        """The model's name for each dimension of the flat space that holds the places."""
        return self.surface.embedding

    @property
    @abc.abstractmethod
    def step_lengths(self) -> dict[str, float]:
        """The length of a grid step along each of the surface's `model_axes`, for a footprint."""

    @abc.abstractmethod
    def separations(self, offsets: Ints, rows: Ints, columns: Ints) -> tuple[Floats, Floats]:
        """Return the east and north separations of pairs that start at these rows and columns.

        They broadcast to (offset, row, column), and are NaN for partners off the grid.
        """

    def distances(self, offsets: Ints, rows: Ints, columns: Ints, limit: float) -> Floats:
        """Return the lengths of `separations`. Those beyond `limit` or the grid may be infinite."""
        east, north = self.separations(offsets, rows, columns)
        return np.asarray(np.hypot(east, north))

    def mean_separation(self, axis: int, steps: int) -> float:
        """Return the mean distance between places that are `steps` apart along an axis.

        For more steps than the grid has, the distance grows in proportion to the steps.
        """
        steps_on_grid = min(steps, self.lattices[axis].size - 1)
        if steps_on_grid == 0:
            return 0.0
        offset = np.zeros((1, 2), np.int64)
        offset[0, axis] = steps_on_grid
        rows, columns = self.anchors(most=2**16)  # which cost some milliseconds
        east, north = self.separations(offset, rows, columns)
        return float(np.nanmean(np.hypot(east, north)) * (steps / steps_on_grid))

    def varies(self, axis: int) -> bool:
        """Tell whether the separation of a pair depends on where along an axis it lies."""
        return not self.lattices[axis].regular

    def may_close(self, axis: int) -> bool:
        """Tell whether an axis may close on itself, so that its two ends are near each other."""
        return False

    def anchors(self, most: int) -> list[Ints]:
        """Return the rows and columns at which representative pairs start; about `most` at most."""
        return [
            np.arange(self.lattices[axis].size if self.varies(axis) else 1)
            for axis in (ROWS, COLUMNS)
        ]

    @property
    def areas(self) -> Floats:
        """Each place's weight in a spatial mean, up to a factor, in the order of the `maps`."""
        heights, widths = (
            np.ones(1) if axis is None or axis.size == 1 else np.ptp(axis.extents, axis=1)
            for axis in (self.rows, self.columns)
        )
        return np.outer(heights, widths)

    def as_coords(self) -> dict[Hashable, Any]:
        """Return sorted xarray coordinates from which the same geometry can be read again."""
        axes = zip(self.roles, self.lattices, strict=True)
        return {role: lattice.coordinate(role) for role, lattice in axes}

    @property
    def essential_roles(self) -> tuple[str, ...]:
        """The axes that must be kept even with one point, since distances depend on them.

        On a spherical grid a single latitude sets the length of a step in longitude.
        """
        return self.roles

    def warn_of_assumptions(self) -> None:  # noqa: B027  (most geometries assume nothing)
        """Warn if distances rest on an assumption, because the labels leave something out."""


def lattice_of(axis: Axis | None) -> Lattice:
    """Return an axis's lattice. An axis that the array lacks has one slot."""
    return Lattice(np.arange(1), np.zeros(1), unit=None) if axis is None else axis.lattice


def values_of(axis: Axis | None) -> Floats:
    """Return an axis's values. An axis that the array lacks lies at zero."""
    return np.zeros(1) if axis is None else axis.values
