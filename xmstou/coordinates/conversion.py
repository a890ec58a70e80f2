"""Converts an array's places to another reference system. The array's labels stay as they are.

If both systems name a coordinate reference system (CRS), pyproj converts directly between them.
Otherwise the places go through true longitudes and latitudes, which come from the labels or from a
CRS.
"""

import dataclasses
from typing import NamedTuple

import numpy as np

from xmstou import _checks, _memory
from xmstou.coordinates import geodesy
from xmstou.coordinates.axis import Axis, in_unit
from xmstou.coordinates.cf import reader, true_degrees
from xmstou.coordinates.cf.roles import Overrides
from xmstou.coordinates.coordinates import Coordinates
from xmstou.coordinates.geometry import Geometry
from xmstou.coordinates.projection import Projection
from xmstou.coordinates.reference_system import TRUE_DEGREES, ReferenceSystem, labelled_degrees
from xmstou.coordinates.scattered import Scattered
from xmstou.coordinates.surface import PLANE, SPHERE, Position


class _Route(NamedTuple):
    """Positions on (row, column), and the system that they are given in.

    A direct route leads from one CRS to another. Any other passes through true degrees.
    """

    start: Position
    source: ReferenceSystem
    is_direct: bool = False


def converted(coordinates: Coordinates, system: ReferenceSystem, axes: Overrides) -> Coordinates:
    """Return the coordinates in another reference system, or refuse them if nothing links the two.

    `axes` are the user's overrides, of which those that the array lacks are ignored. Places that
    are already in the system stay as they are, so a grid keeps its lattice.
    """
    if not coordinates.space_axes:
        return coordinates
    source = ReferenceSystem.declared_by(coordinates)
    if not source.may_differ_from(system):
        return coordinates
    if system.is_true and source.has_true_degrees:
        return dataclasses.replace(coordinates, geometry=_by_true_degrees(coordinates, axes))

    route = _route(coordinates, source, system)
    if route is None:
        if not _have_one_mapping(coordinates.geometry, source, system):
            _refuse_unless_alike(source, system)
        return coordinates
    if source.in_degrees == system.in_degrees and _stays(coordinates.geometry, route, system):
        return coordinates
    return dataclasses.replace(coordinates, geometry=_moved(coordinates, route, system))


def _by_true_degrees(coordinates: Coordinates, axes: Overrides) -> Geometry:
    """Read the places again, from the true longitudes and latitudes beside their positions."""
    names = true_degrees.names_in(coordinates.labels) or {}
    present = {None, *coordinates.sizes, *coordinates.labels.variables}
    others = {
        role: name
        for role, name in (axes or {}).items()
        if role not in ("x", "y") and name in present
    }
    return reader.of_labels(coordinates.labels, others | names).geometry


def _route(
    coordinates: Coordinates, source: ReferenceSystem, system: ReferenceSystem
) -> _Route | None:
    """Choose the positions to convert from; None if either system is not tied to the Earth."""
    geometry = coordinates.geometry
    if not (system.is_true or system.learnt or system.has_usable_crs):
        return None
    has_both_axes = coordinates.stations is not None or None not in coordinates.axes[-2:]
    if has_both_axes and system.crs and source.has_usable_crs and _has_trusted_crs(system):
        return _Route(geometry.maps, source, is_direct=True)
    if source.is_true:
        return _Route(geometry.maps, TRUE_DEGREES)
    if source.has_true_degrees and (degrees := labelled_degrees(coordinates)) is not None:
        return _Route(degrees, TRUE_DEGREES)
    if has_both_axes and source.has_usable_crs:
        return _Route(geometry.maps, source)
    return None


def _has_trusted_crs(system: ReferenceSystem) -> bool:
    """Tell whether the system has a usable CRS that its own true degrees do not contradict."""
    if not (system.has_usable_crs and isinstance(system.learnt, Projection)):
        return system.has_usable_crs
    lon, lat = np.reshape(system.learnt.middle, (2, 1))
    return system.learnt.confirms((lon, lat), TRUE_DEGREES.transformed((lon, lat), system))


def _in_true_degrees(route: _Route) -> Position:
    if route.source is TRUE_DEGREES:
        return route.start
    return route.source.transformed(route.start, TRUE_DEGREES)


def _followed(route: _Route, system: ReferenceSystem) -> tuple[Position, float]:
    """Return the positions in the new system, and a bound on the error of the conversion."""
    # A round trip to another CRS may miss by millimetres. Distinct places are never within 1 cm.
    error = _from_km(1e-5, system)
    if _has_trusted_crs(system):
        position = route.source.transformed(route.start, system)
    elif system.learnt is None:
        position = _in_true_degrees(route)
    else:
        position = system.learnt.project(*_in_true_degrees(route))
    if system.learnt is not None and not route.is_direct:
        # The new system's own true degrees are rounded, so they miss its positions by this error.
        # That holds even if a CRS does the conversion.
        error += system.learnt.error
    return position, error


def _stays(geometry: Geometry, route: _Route, system: ReferenceSystem) -> bool:
    """Tell whether the conversion would leave the places where they are."""
    stride = route.start[0].size // 2**18 + 1  # a chunked grid may be too large to list
    total = sum(values.flat[::stride] for values in (*route.start, *geometry.maps))
    known = stride * np.flatnonzero(~np.isnan(total))
    # An even sample of 64 places reveals a shift, a rotation or a stretch.
    sample = known[:: len(known) // 64 + 1]
    route = route._replace(start=(route.start[0].flat[sample], route.start[1].flat[sample]))
    east, north = [values.flat[sample] for values in geometry.maps]
    if not system.in_degrees:
        east = in_unit(east, geometry.unit, system.unit)
        north = in_unit(north, geometry.unit, system.unit)
    if isinstance(system.learnt, Projection) and not route.is_direct:
        return system.learnt.confirms(_in_true_degrees(route), (east, north))

    position, tolerance = _followed(route, system)
    before = geometry.surface.cartesian(east, north)
    shifts = np.linalg.norm(geometry.surface.cartesian(*position) - before, axis=-1)
    if not route.is_direct:
        extent = float(np.ptp(before, axis=0).max())
        # Longitudes and latitudes in labels are often rounded, or refer to another datum. So they
        # may miss by 1% of the extent, or by 10 m. Two projections disagree by far more.
        tolerance += max(0.01 * extent, _from_km(0.01, system))
    shifts = shifts[~np.isnan(shifts)]
    return bool(shifts.size and shifts.max() <= tolerance)


def _have_one_mapping(geometry: Geometry, source: ReferenceSystem, system: ReferenceSystem) -> bool:
    """Tell whether two CRSs say the same in other words, though one is too vague to convert by."""
    if not (source.crs and system.crs and source.is_like(system)):
        return False
    start = dataclasses.replace(source, crs=geodesy.completed(source.crs))
    end = dataclasses.replace(system, crs=geodesy.completed(system.crs), learnt=None)
    route = _Route(geometry.maps, start, is_direct=True)
    return start.has_usable_crs and end.has_usable_crs and _stays(geometry, route, end)


def _moved(coordinates: Coordinates, route: _Route, system: ReferenceSystem) -> Scattered:
    """Return the converted places as scattered ones, since converting bends a grid's lines."""
    geometry = coordinates.geometry
    places = route.start[0].size
    _memory.check(
        f"Converting {places:,} places to the CRS of the fit or the data",
        4 * 8.0 * places,  # east and north, and a working copy of each
        "Give the grid in that CRS, or take one region at a time.",
    )
    (east, north), error = _followed(route, system)
    is_lost = np.isnan(east + north) & ~geometry.unplaced
    if np.isnan(east + north).all():
        raise ValueError(
            "None of these places can be converted to the CRS of the fit or the data. Check their "
            "CRS, and the units of their x and y."
        )
    if is_lost.any():
        _checks.warn(
            f"{is_lost.sum():,} places have no position in the CRS of the fit or the data, and "
            "are left out. Select a region that both systems cover."
        )
    if geometry.unit is not None:  # the labels' own error, if its unit is known
        unit = "km" if system.in_degrees else system.unit
        error += in_unit(geometry.position_error, geometry.unit, unit) if unit else 0.0
    return Scattered(
        surface=SPHERE if system.in_degrees else PLANE,
        rows=_with_role(geometry.rows, "y"),
        columns=_with_role(geometry.columns, "x"),
        east=east,
        north=north,
        position_unit="degree" if system.in_degrees else system.unit,
        heights=coordinates.stations.heights if coordinates.stations else None,
        position_error=error,
    )


def _with_role(axis: Axis | None, role: str) -> Axis | None:
    return None if axis is None else dataclasses.replace(axis, role=role)


def _from_km(km: float, system: ReferenceSystem) -> float:
    """Convert km to the system's unit of distance. Return zero if that unit is unknown."""
    if system.in_degrees:
        return km
    return in_unit(km, "km", system.unit) if system.unit else 0.0


def _refuse_unless_alike(source: ReferenceSystem, system: ReferenceSystem) -> None:
    """Refuse two systems that cannot be converted, unless they may well be the same system.

    Two planes, or two kinds of degrees, count as the same if nothing in their labels says
    otherwise.
    """
    crs_texts = [crs for crs in (source.crs, system.crs) if crs is not None]
    if source.is_like(system) and len(crs_texts) < 2:
        return
    for crs in crs_texts:
        geodesy.checked(crs)
    if source.is_like(system):
        if source.has_usable_crs and system.has_usable_crs:
            raise ValueError(
                "These places have another CRS than the fit or the data, and only one of x and y. "
                "Assign the other as a scalar coordinate."
            )
        return
    is_lacking_here = not (source.is_true or source.has_true_degrees or source.has_usable_crs)
    lacking = source if is_lacking_here else system
    remedy = "these places" if is_lacking_here else "the data (for a fit, before fitting them)"
    raise ValueError(
        f"The fit or the data are in {_kind(system)}, these places are in {_kind(source)}, and "
        f"nothing says where on the Earth the {_kind(lacking)} lie. Give {remedy} coordinates of "
        "true longitude and latitude, or a grid mapping with their CRS: open the file with "
        "decode_coords='all', or use assign_coords(crs='EPSG:...')."
    )


def _kind(system: ReferenceSystem) -> str:
    if system.is_rotated:
        return "degrees about a rotated pole"
    return "longitude and latitude" if system.in_degrees else "x and y"
