"""Lays a region in degrees on a plane, where advection and an angle have a meaning.

The projection is the equirectangular one, `x = R cos(lat0) (lon - lon0)` and `y = R (lat - lat0)`.
It keeps a longitude-latitude grid regular, and east and north where they are.
"""

import dataclasses
from collections.abc import Mapping

import numpy as np

from xmstou._types import Floats
from xmstou.coordinates import sphere
from xmstou.coordinates.axis import Axis
from xmstou.coordinates.cf.layout import Layout
from xmstou.coordinates.geometry import Globe, Plane, Spherical
from xmstou.coordinates.network import PlaneStations

# Beyond this, the error in lengths along parallels exceeds the anisotropy of most real fields.
LARGEST_STRETCH = 1.5
_WIDEST = 180.0  # degrees of longitude


def origin_of(layout: Layout) -> dict[str, float] | None:
    """Return the origin with the least stretch; None unless the data are a region in degrees."""
    if not isinstance(layout.geometry, Spherical):
        return None
    lon, lat = (values[np.isfinite(values)] for values in layout.geometry.maps(layout.space))
    east, rings = np.unique(sphere.wrapped(lon)), sphere.ring_radius(lat)
    gaps = np.diff(east, append=east[0] + 360)
    if gaps.max() < 360 - _WIDEST or rings.max() >= LARGEST_STRETCH**2 * rings.min():
        return None
    middle = np.degrees(np.arccos(np.sqrt(rings.max() * rings.min()))) * np.sign(lat.mean() or 1)
    opposite = east[gaps.argmax()] + gaps.max() / 2
    return {"lon": round(float(opposite % 360 - 180), 2), "lat": round(float(middle), 2)}


def stretch(layout: Layout, origin: Mapping[str, float]) -> float:
    """Return the largest factor by which a length along a parallel is wrong on the plane."""
    lat = layout.geometry.maps(layout.space)[1]
    ratios = np.maximum(sphere.ring_radius(lat), 1e-9) / np.cos(np.radians(origin["lat"]))
    return float(max(np.nanmax(ratios), 1 / np.nanmin(ratios)))


def on_plane(layout: Layout, origin: Mapping[str, float] | None) -> Layout:
    """Return the layout in km from an origin. Without one, or without degrees, it stays."""
    geometry = layout.geometry
    if origin is None or not isinstance(geometry, Spherical):
        return layout
    if (factor := stretch(layout, origin)) > LARGEST_STRETCH**2:
        raise ValueError(
            f"This model is a regional one, on a plane around latitude {origin['lat']:g}, and "
            f"would stretch these places by a factor of {min(factor, 999):.3g}. Select a region "
            "near it, or fit the sphere itself, with regional=False."
        )
    if not isinstance(geometry, Globe):
        east, north = geometry.maps(layout.space)
        heights = getattr(geometry, "heights", None)
        flat = PlaneStations(_x(east, origin), _y(north, origin), "km", heights)
        return dataclasses.replace(layout, geometry=flat)
    space = {role: axis for role, axis in layout.space.items() if role == "z"}
    for role, angle, project in (("x", "lon", _x), ("y", "lat", _y)):
        if (axis := layout.space.get(angle)) is not None:
            space[role] = Axis(role, axis.name, axis.dim, project(axis.values, origin), "km")
    return dataclasses.replace(layout, space=space, geometry=Plane())


def _x(lon: Floats, origin: Mapping[str, float]) -> Floats:
    east = sphere.shorter_way(sphere.wrapped(lon) - origin["lon"])
    return np.asarray(east * sphere.KM_PER_DEGREE * np.cos(np.radians(origin["lat"])))


def _y(lat: Floats, origin: Mapping[str, float]) -> Floats:
    return np.asarray((lat - origin["lat"]) * sphere.KM_PER_DEGREE)
