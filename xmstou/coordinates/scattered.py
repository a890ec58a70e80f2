"""Places that lie on no grid, as stations do, on the plane or on the sphere."""

import dataclasses
import functools
from collections.abc import Hashable
from typing import Any

import numpy as np
import scipy

from xmstou import _checks
from xmstou._types import Bools, Floats, Ints
from xmstou.coordinates.axis import Axis
from xmstou.coordinates.geometry import Geometry
from xmstou.coordinates.lattice import Lattice


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Scattered(Geometry):
    """Places that are listed one by one. Stations are the columns of a single row.

    A grid that has been projected onto a plane keeps its rows, but loses its even steps.

    Attributes
    ----------
    east, north : ndarray
        The positions on (row, column), in `position_unit`; NaN where unknown.
    heights : Axis or None
        Each station's height, if the user named it as a third axis.
    """

    roles = ("y", "station")
    detour = 1.0  # there are no grid lines to follow
    essential_roles = ()

    east: Floats
    north: Floats
    position_unit: str | None
    heights: Axis | None = None

    @property
    def count(self) -> int:
        """The number of stations."""
        return self.east.size

    @property
    def maps(self) -> tuple[Floats, Floats]:
        """The positions."""
        return self.east, self.north

    @property
    def unplaced(self) -> Bools:
        """Which stations have no position."""
        heights = 0.0 if self.heights is None else self.heights.values
        return np.asarray(np.isnan(self.east + self.north + heights))

    @property
    def unit(self) -> str | None:
        """The unit of the positions on the plane, and km on the sphere."""
        return self.position_unit if self.surface.has_parallel_directions else "km"

    def shares_unit_with(self, levels: Lattice) -> bool:
        """Tell whether heights or levels have the unit of positions on the plane."""
        vertical = self.heights or levels
        return self.surface.has_parallel_directions and vertical.unit == self.unit

    @property
    def embedding(self) -> tuple[str, ...]:
        """The surface's axes, and z if heights are an axis."""
        horizontal = self.surface.embedding
        return horizontal if self.heights is None else (*horizontal, "z")

    @property
    def step_lengths(self) -> dict[str, float]:
        """An empty mapping, since stations have no steps."""
        return {}

    @property
    def areas(self) -> Floats:
        """Equal weights, since a network does not say what area each station stands for."""
        return np.ones(self.east.shape)

    def between(self, first: Ints, second: Ints) -> tuple[Floats, Floats]:
        """Return the east and north separations of stations, whose numbers broadcast."""
        start = self.east[0, first], self.north[0, first]
        end = self.east[0, second], self.north[0, second]
        return self.surface.separation(start, end)

    def rises(self, first: Ints, second: Ints) -> Floats:
        """Return the changes of height between stations; zero unless that is an axis."""
        heights = np.zeros(self.count) if self.heights is None else self.heights.values
        return np.asarray(heights[second] - heights[first])

    def lags_between(self, first: Ints, second: Ints) -> Floats:
        """Return the lags along the surface's `model_axes` and z, on a new first axis."""
        positions = self._cartesian[0]
        east, north = self.surface.model_lag(positions[second] - positions[first])
        return np.array([east, north, self.rises(first, second)])

    def separations(self, offsets: Ints, rows: Ints, columns: Ints) -> tuple[Floats, Floats]:
        """Refuse, since the order of stations means nothing."""
        raise ValueError("Stations have no steps in space. Use bins=, and perhaps direction=.")

    def mean_separation(self, axis: int, steps: int) -> float:
        """Return `steps` times the median distance between neighbours."""
        return steps * self.spacing

    @functools.cached_property
    def _cartesian(self) -> Floats:
        return self.surface.cartesian(self.east, self.north)

    @functools.cached_property
    def places(self) -> Floats:
        """The distinct horizontal positions, on (place, Cartesian axis)."""
        return np.unique(self._cartesian[~self.unplaced], axis=0)

    @functools.cached_property
    def spacing(self) -> float:
        """The median distance from a place to its nearest neighbour."""
        if len(self.places) < 2:
            return 1.0
        # The nearest of all is the place itself.
        distances, _ = scipy.spatial.KDTree(self.places).query(self.places, k=[2])
        return float(np.median(distances))

    @property
    def extent(self) -> float:
        """The diagonal of the box around the stations."""
        return float(np.linalg.norm(np.ptp(self.places, axis=0)))

    def as_coords(self) -> dict[Hashable, Any]:
        """Return the positions."""
        east_name, north_name = self.surface.model_axes
        coords: dict[Hashable, Any] = {
            east_name: _along_stations(self.east[0], self.position_unit),
            north_name: _along_stations(self.north[0], self.position_unit),
        }
        if self.heights is not None:
            coords["station_z"] = _along_stations(self.heights.values, self.heights.unit)
        return coords

    def warn_of_assumptions(self) -> None:
        """Warn if stations have no position."""
        if unplaced := int(self.unplaced.sum()):
            _checks.warn(
                f"{unplaced} of the {self.count} stations have no position, and are left out. "
                "Give them one, or drop them."
            )


def _along_stations(values: Floats, unit: str | None) -> tuple[str, Floats, dict[str, str]]:
    return "station", values, {"units": unit} if unit else {}
