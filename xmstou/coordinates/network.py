"""The geometry of stations: places that lie on no grid, on the plane or on the globe."""

import abc
import dataclasses
import functools
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import scipy

from xmstou import _checks
from xmstou._types import Bools, Floats, Ints
from xmstou.coordinates import sphere
from xmstou.coordinates.axis import Axis
from xmstou.coordinates.geometry import Geometry, Spherical
from xmstou.coordinates.lattice import Lattice


@dataclasses.dataclass(frozen=True, eq=False)
class Network(Geometry):
    """Positions on (row, column), NaN where unknown. Stations are the columns of one row.

    `heights` are a third axis, if the user said so.
    """

    roles = ("y", "station")
    detour = 1.0

    east: Floats
    north: Floats
    unit: str | None
    heights: Axis | None = None

    @abc.abstractmethod
    def between(self, first: Ints, second: Ints) -> tuple[Floats, Floats]:
        """Return the east and north separations from some stations to others."""

    @abc.abstractmethod
    def lags_between(self, first: Ints, second: Ints) -> Floats:
        """Return those separations along `model_axes` and z, on a new first axis."""

    def rises(self, first: Ints, second: Ints) -> Floats:
        """Return the changes of height; zero unless that is an axis."""
        heights = np.zeros(self.east.size) if self.heights is None else self.heights.values
        return np.asarray(heights[second] - heights[first])

    def maps(self, space: Mapping[str, Axis]) -> tuple[Floats, Floats]:
        """Return the positions."""
        return self.east, self.north

    def separations(
        self, lattices: Sequence[Lattice], offsets: Ints, rows: Ints, columns: Ints
    ) -> tuple[Floats, Floats]:
        """Refuse, since the order of stations means nothing."""
        raise ValueError("Stations have no steps in space. Use bins=, and perhaps direction=.")

    def mean_separation(self, lattices: Sequence[Lattice], axis: int, steps: int) -> float:
        """Return so many times the `spacing`."""
        return steps * self.spacing

    def step_lengths(self, lattices: Sequence[Lattice]) -> dict[str, float]:
        """Return no steps."""
        return {}

    def coordinates(self, lattices: Sequence[Lattice]) -> dict[Hashable, Any]:
        """Return the positions."""
        attrs = {"units": self.unit} if self.unit else {}
        found: dict[Hashable, Any] = {
            name: ("station", values[0], attrs)
            for name, values in zip(self.model_axes, (self.east, self.north), strict=True)
        }
        if self.heights is not None:
            unit = self.heights.unit
            found["station_z"] = "station", self.heights.values, {"units": unit} if unit else {}
        return found

    @property
    def unplaced(self) -> Bools:
        """Which stations have no position."""
        heights = 0.0 if self.heights is None else self.heights.values
        return np.asarray(np.isnan(self.east + self.north + heights))

    @functools.cached_property
    def places(self) -> Floats:
        """The distinct horizontal positions, on (place, Cartesian axis)."""
        return np.unique(self.cartesian(self.east, self.north)[~self.unplaced], axis=0)

    @functools.cached_property
    def spacing(self) -> float:
        """The median distance from a place to its nearest neighbour."""
        if len(self.places) < 2:
            return 1.0
        return float(np.median(scipy.spatial.KDTree(self.places).query(self.places, [2])[0]))

    @property
    def extent(self) -> float:
        """The diagonal of the box around the stations."""
        return float(np.linalg.norm(np.ptp(self.places, axis=0)))

    def warn_of_assumptions(self, lattices: Sequence[Lattice]) -> None:
        """Say so if stations have no position."""
        if count := int(self.unplaced.sum()):
            _checks.warn(
                f"{count} of the {self.east.size} stations have no position, and are left out. "
                "Give them one, or drop them."
            )


class PlaneStations(Network):
    """Stations at x and y."""

    model_axes = ("x", "y")
    has_parallel_directions = True

    def lag_unit(self, lattice: Lattice) -> str | None:
        """Return the unit of the positions."""
        return self.unit

    def shares_unit_with(self, lattices: Sequence[Lattice], levels: Lattice) -> bool:
        """Tell whether heights or levels have the unit of the positions."""
        return (self.heights or levels).unit == self.unit

    def embedding(self, lattices: Sequence[Lattice]) -> tuple[str, ...]:
        """Return x and y, and z if heights are an axis."""
        return ("x", "y", "z")[: 2 + (self.heights is not None)]

    def between(self, first: Ints, second: Ints) -> tuple[Floats, Floats]:
        """Return the differences of x and of y."""
        x, y = self.east[0], self.north[0]
        return x[second] - x[first], y[second] - y[first]

    def lags_between(self, first: Ints, second: Ints) -> Floats:
        """Return the differences of x, y and z."""
        return np.array([*self.between(first, second), self.rises(first, second)])


class GlobeStations(Network, Spherical):
    """Stations at longitudes and latitudes."""

    def embedding(self, lattices: Sequence[Lattice]) -> tuple[str, ...]:
        """Return the Earth's three axes, and z if heights are an axis."""
        return ("lon", "lon", "lat", "z")[: 3 + (self.heights is not None)]

    def between(self, first: Ints, second: Ints) -> tuple[Floats, Floats]:
        """Return the east and north parts of the great-circle distance."""
        lon, lat = self.east[0], self.north[0]
        return sphere.separation(lat[first], lat[second], lon[second] - lon[first])

    def lags_between(self, first: Ints, second: Ints) -> Floats:
        """Return the chord's parts in the equator's plane and along the polar axis, and z."""
        points = self.cartesian(self.east[0], self.north[0])
        x, y, polar = np.moveaxis(points[second] - points[first], -1, 0)
        return np.array([np.hypot(x, y), polar, self.rises(first, second)])
