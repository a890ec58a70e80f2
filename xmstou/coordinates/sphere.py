"""Longitudes, latitudes, and distances on a spherical Earth. Angles are in degrees."""

import dataclasses
import functools

import numpy as np

from xmstou._floats import TINY
from xmstou._types import Floats, Ints
from xmstou.coordinates.axis import (
    HORIZONTAL_SINGLE_STEPS,
    Axis,
    refuse_near_duplicates,
)
from xmstou.coordinates.lattice import Lattice

EARTH_RADIUS = 6371.0  # the mean radius, in km
KM_PER_DEGREE = EARTH_RADIUS * np.pi / 180  # along a great circle

# A billionth of a degree is 0.1 mm, yet far more than the rounding from adding 360 in float64.
_DECIMALS = 9
MERIDIAN_ROUNDING = 10.0**-_DECIMALS


@dataclasses.dataclass(frozen=True, eq=False)
class Longitudes(Axis):
    """Degrees east, in any convention."""

    @functools.cached_property
    def lattice(self) -> Lattice:
        """The columns from west to east, starting after the widest gap, each meridian once."""
        refuse_near_duplicates(self.name, self.values)
        east, columns = _distinct_meridians(self.values)

        gaps = gaps_around(east)
        widest = gaps.argmax()
        # A gap of over 1.5 steps is nearer to two steps than to one.
        goes_round = len(east) > 2 and gaps[widest] < 1.5 * np.median(gaps)
        if not goes_round and widest < len(east) - 1:
            # The region crosses the prime meridian, so its eastern part continues beyond 360.
            east[: widest + 1] += 360

        lattice = Lattice.through(east, self.unit, HORIZONTAL_SINGLE_STEPS)
        closing_error = abs(lattice.size * lattice.step - 360)
        # A full circle may miss 360 degrees by more than rounding, but by far less than a column.
        periodic = lattice.regular and closing_error < 0.05 * lattice.step
        index = np.where(lattice.index < 0, -1, columns[lattice.index])
        return dataclasses.replace(lattice, index=index, periodic=periodic)


def _distinct_meridians(lon: Floats) -> tuple[Floats, Ints]:
    """Return each meridian once, ascending in [0, 360), and where it stands in `lon`."""
    east, columns = np.unique(wrapped(lon), return_index=True)
    gaps = gaps_around(east)
    # Rounding can leave a repeated end column a thousandth of a step from the first.
    is_distinct = gaps > 1e-3 * np.median(gaps)
    return east[is_distinct], columns[is_distinct]


def gaps_around(east: Floats) -> Floats:
    """Return the degrees from each ascending meridian to the next; from the last, to the first."""
    return np.diff(east, append=east[0] + 360)


def wrapped(lon: Floats) -> Floats:
    """Return longitudes in [0, 360), rounded so that every convention gives the same bits."""
    return np.round(lon % 360, _DECIMALS) % 360  # rounding may give 360 again


def shorter_way(change: Floats) -> Floats:
    """Return changes of longitude in [-180, 180)."""
    return (change + 180) % 360 - 180


def ring_radius(lat: Floats) -> Floats:
    """Return the cosine of the latitude, which is exactly zero at the poles."""
    return np.asarray(np.sin(np.radians(90 - np.abs(lat))))


def unit_vectors(lon: Floats, lat: Floats) -> Floats:
    """Return points on the unit sphere, along a new last axis. Each pole is one point."""
    east = np.radians(wrapped(lon))
    ring = ring_radius(lat)
    # Adding zero turns -0.0 into 0.0, so that a pole has the same bits at every longitude.
    x = ring * np.cos(east) + 0.0
    y = ring * np.sin(east) + 0.0
    z = np.sin(np.radians(lat))
    return np.stack(np.broadcast_arrays(x, y, z), axis=-1)


def lon_and_lat(points: Floats) -> tuple[Floats, Floats]:
    """Return the degrees of Earth-centred points, whose last axis starts with x, y and z."""
    x, y, z = np.moveaxis(points, -1, 0)[:3]
    lon = np.degrees(np.arctan2(y, x))
    lat = np.degrees(np.arctan2(z, np.hypot(x, y)))
    return lon, lat


def separation(lat: Floats, other_lat: Floats, lon_change: Floats) -> tuple[Floats, Floats]:
    """Return east and north parts of the great-circle km between points, as seen midway.

    By the haversine formula, points that are an angle d apart have::

        sin(d / 2)² = cos(lat) cos(other_lat) sin(lon_change / 2)² + sin((other_lat - lat) / 2)²

    The roots of the two terms point east and north. They are scaled so that their hypotenuse is
    the arc, d times the Earth's radius.

    References
    ----------
    Sinnott, R. W. (1984). Virtues of the haversine. Sky and Telescope 68(2), 159.
    """
    mean_ring = np.sqrt(np.abs(ring_radius(lat) * ring_radius(other_lat)))
    east = mean_ring * np.sin(np.radians(shorter_way(lon_change)) / 2)
    north = np.sin(np.radians(other_lat - lat) / 2)
    half_chord = np.hypot(east, north)
    arc = 2 * EARTH_RADIUS * np.arcsin(np.minimum(half_chord, 1))  # rounding may exceed 1
    scale = arc / np.maximum(half_chord, TINY)  # colocated points give 0, not 0 / 0
    return east * scale, north * scale
