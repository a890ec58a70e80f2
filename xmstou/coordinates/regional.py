"""Lays a region in degrees on a plane, where advection and an angle have a meaning.

The projection is the equirectangular one, `x = R cos(lat0) (lon - lon0)` and `y = R (lat - lat0)`.
It keeps a longitude-latitude grid regular, and east and north where they are.

References
----------
Snyder (1987), Map Projections: A Working Manual, US Geological Survey Professional Paper 1395,
chapter 12.
"""

import dataclasses
from collections.abc import Callable, Mapping

import numpy as np

from xmstou._types import Floats
from xmstou.coordinates import sphere
from xmstou.coordinates.axis import Axis
from xmstou.coordinates.coordinates import Coordinates
from xmstou.coordinates.geometry import Geometry
from xmstou.coordinates.grids import CartesianGrid, LonLatGrid
from xmstou.coordinates.scattered import Scattered
from xmstou.coordinates.surface import PLANE

Origin = Mapping[str, float]

# Beyond this factor, the error in lengths along parallels exceeds the anisotropy of most real
# fields.
LARGEST_STRETCH = 1.5
_WIDEST = 180.0  # degrees of longitude; across more, the shorter way leaves the region


def origin_of(coordinates: Coordinates) -> dict[str, float] | None:
    """Return the origin with the least stretch; None unless the places can be laid on a plane.

    They must be stations in degrees, or a grid of several longitudes by several latitudes.
    """
    geometry = coordinates.geometry
    if not coordinates.in_degrees or not (coordinates.stations or _spans_an_area(geometry)):
        return None
    lon, lat = geometry.maps
    meridians = np.unique(sphere.wrapped(lon[np.isfinite(lon)]))
    lat = lat[np.isfinite(lat)]
    gaps = sphere.gaps_around(meridians)
    rings = sphere.ring_radius(lat)
    if gaps.max() < 360 - _WIDEST or rings.max() >= LARGEST_STRETCH**2 * rings.min():
        return None

    # The geometric mean stretches the shortest parallel as much as it shrinks the longest.
    middle_ring = np.sqrt(rings.max() * rings.min())
    middle_lat = np.degrees(np.arccos(middle_ring)) * np.sign(lat.mean() or 1)
    middle_of_widest_gap = meridians[gaps.argmax()] + gaps.max() / 2
    middle_lon = middle_of_widest_gap % 360 - 180
    return {"lon": round(float(middle_lon), 2), "lat": round(float(middle_lat), 2)}


def _spans_an_area(geometry: Geometry) -> bool:
    axes = geometry.rows, geometry.columns
    return isinstance(geometry, LonLatGrid) and all(axis and axis.size > 1 for axis in axes)


def stretch(coordinates: Coordinates, origin: Origin) -> float:
    """Return the largest factor by which a length along a parallel is wrong on the plane."""
    _, lat = coordinates.geometry.east_and_north
    rings = np.maximum(sphere.ring_radius(lat), 1e-9)  # keeps the stretch at a pole finite
    ratios = rings / np.cos(np.radians(origin["lat"]))
    return float(max(np.nanmax(ratios), 1 / np.nanmin(ratios)))


def on_plane(coordinates: Coordinates, origin: Origin | None) -> Coordinates:
    """Return the coordinates in km from an origin; unchanged without an origin or degrees."""
    if origin is None or not coordinates.in_degrees:
        return coordinates
    if (factor := stretch(coordinates, origin)) > LARGEST_STRETCH**2:
        raise ValueError(
            f"This model is a regional one, on a plane around latitude {origin['lat']:g}, and "
            f"would stretch these places by a factor of {min(factor, 999):.3g}. Select a region "
            "near it, or fit the sphere itself, with regional=False."
        )
    return dataclasses.replace(coordinates, geometry=_flattened(coordinates, origin))


def in_degrees(east: Floats, north: Floats, origin: Origin) -> tuple[Floats, Floats]:
    """Return the longitudes and latitudes of positions on the plane, without a seam."""
    along_parallel = sphere.KM_PER_DEGREE * np.cos(np.radians(origin["lat"]))
    return origin["lon"] + east / along_parallel, origin["lat"] + north / sphere.KM_PER_DEGREE


def _flattened(coordinates: Coordinates, origin: Origin) -> Geometry:
    geometry = coordinates.geometry
    if isinstance(geometry, LonLatGrid):
        return CartesianGrid(
            rows=_projected_axis(geometry.rows, "y", _northing, origin),
            columns=_projected_axis(geometry.columns, "x", _easting, origin),
            position_error=geometry.position_error,
        )
    lon, lat = geometry.maps
    return Scattered(
        surface=PLANE,
        rows=geometry.rows,
        columns=geometry.columns,
        east=_easting(lon, origin),
        north=_northing(lat, origin),
        position_unit="km",
        heights=coordinates.stations.heights if coordinates.stations else None,
        position_error=geometry.position_error,
    )


def _projected_axis(
    axis: Axis | None, role: str, project: Callable[[Floats, Origin], Floats], origin: Origin
) -> Axis | None:
    if axis is None:
        return None
    return Axis(role, axis.name, axis.dim, project(axis.values, origin), "km")


def _easting(lon: Floats, origin: Origin) -> Floats:
    degrees_east = sphere.shorter_way(sphere.wrapped(lon) - origin["lon"])
    return np.asarray(degrees_east * sphere.KM_PER_DEGREE * np.cos(np.radians(origin["lat"])))


def _northing(lat: Floats, origin: Origin) -> Floats:
    return np.asarray((lat - origin["lat"]) * sphere.KM_PER_DEGREE)
