"""Longitudes, latitudes, and distances on a spherical Earth."""

import dataclasses
import functools
from collections.abc import Hashable

import numpy as np
import xarray as xr

from xmstou._types import Floats
from xmstou.coordinates.axis import Axis, numbers, refuse_rounding_twins
from xmstou.coordinates.cf import rules
from xmstou.coordinates.lattice import Lattice

EARTH_RADIUS = 6371.0  # km
KM_PER_DEGREE = EARTH_RADIUS * np.pi / 180


@dataclasses.dataclass(frozen=True, eq=False)
class Longitudes(Axis):
    """Degrees east, in any convention."""

    @functools.cached_property
    def lattice(self) -> Lattice:
        """The columns from west to east, starting after the widest gap, each meridian once."""
        refuse_rounding_twins(self.name, self.values)
        east, kept = np.unique(wrapped(self.values), return_index=True)
        gaps = np.diff(east, append=east[0] + 360)
        distinct = gaps > 1e-3 * np.median(gaps)  # rounding can hide a repeated end column
        east, kept = east[distinct], kept[distinct]
        gaps = np.diff(east, append=east[0] + 360)
        whole = len(east) > 2 and gaps.max() < 1.5 * np.median(gaps)
        if not whole and gaps.argmax() < len(east) - 1:
            east[: gaps.argmax() + 1] += 360
        lattice = Lattice.through(east, self.unit, single_steps=0.5)
        closed = lattice.regular and abs(lattice.size * lattice.step - 360) < 0.05 * lattice.step
        index = np.where(lattice.index < 0, -1, kept[lattice.index])
        return dataclasses.replace(lattice, index=index, periodic=closed)


def read_angle(role: str, name: Hashable, variable: xr.Variable, complete: bool = True) -> Axis:
    """Return a longitude or latitude axis."""
    kind = Longitudes if role == "lon" else Axis
    dim = variable.dims[0] if variable.dims else None
    return kind(role, name, dim, degrees(role, name, variable, complete).ravel(), "degree")


def degrees(role: str, name: Hashable, variable: xr.Variable, complete: bool = True) -> Floats:
    """Return a coordinate in degrees.

    Values that cannot be angles are refused, or are NaN if the coordinate need not be `complete`.
    """
    values = numbers(name, variable, complete)
    if rules.unit_of(variable).lower().startswith("rad"):
        values = np.degrees(values)
    limit = 90.0 if role == "lat" else 1080.0
    possible = np.abs(values) <= limit + 1e-4
    beyond = values[~possible & np.isfinite(values)]
    # A placeholder is one number; many different ones show a distance that is named as an angle.
    if beyond.size and (complete or (np.ptp(beyond) and possible.mean() < 0.1)):
        raise ValueError(
            f"{name!r} looks like {role} but reaches {np.abs(beyond).max():g} degrees. Correct it; "
            "or, if it is a distance, give it units such as 'm'."
        )
    return np.where(possible, np.clip(values, -limit, limit), np.nan)


def wrapped(lon: Floats) -> Floats:
    """Return longitudes in [0, 360), rounded so that every convention gives the same bits."""
    return np.round(lon % 360, 9) % 360


def shorter_way(change: Floats) -> Floats:
    """Return changes of longitude in [-180, 180)."""
    return (change + 180) % 360 - 180


def lon_and_lat(points: Floats) -> tuple[Floats, Floats]:
    """Return the degrees of Earth-centred points, whose last axis starts with x, y and z."""
    x, y, z = np.moveaxis(points, -1, 0)[:3]
    return np.degrees(np.arctan2(y, x)), np.degrees(np.arctan2(z, np.hypot(x, y)))


def unit_vectors(lon: Floats, lat: Floats) -> Floats:
    """Return points on the unit sphere, along a new last axis. Each pole is one point."""
    east, ring = np.radians(wrapped(lon)), ring_radius(lat)
    parts = ring * np.cos(east) + 0.0, ring * np.sin(east) + 0.0, np.sin(np.radians(lat))
    return np.stack(np.broadcast_arrays(*parts), axis=-1)


def ring_radius(lat: Floats) -> Floats:
    """Return the cosine of the latitude, which is exactly zero at the poles."""
    return np.asarray(np.sin(np.radians(90 - np.abs(lat))))


def separation(lat: Floats, other_lat: Floats, lon_change: Floats) -> tuple[Floats, Floats]:
    """Return east and north parts of the great-circle km between points, as seen midway."""
    first, second = ring_radius(lat), ring_radius(other_lat)
    half_east = np.radians(shorter_way(lon_change)) / 2
    east = np.sqrt(np.abs(first * second)) * np.sin(half_east)
    north = np.sin(np.radians(other_lat - lat) / 2)
    half_chord = np.hypot(east, north)
    stretch = (
        2 * EARTH_RADIUS * np.arcsin(np.minimum(half_chord, 1)) / np.maximum(half_chord, 1e-300)
    )
    return east * stretch, north * stretch
