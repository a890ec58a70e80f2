"""Gives data and targets one reference system and one set of units, where a fit has not."""

import dataclasses

import numpy as np
import scipy

from xmstou._types import Bools, Floats, Ints
from xmstou.coordinates.axis import Axis
from xmstou.coordinates.cf.roles import Overrides
from xmstou.coordinates.conversion import converted, in_unit
from xmstou.coordinates.coordinates import Coordinates
from xmstou.coordinates.grids import CartesianGrid
from xmstou.coordinates.reference_system import ReferenceSystem
from xmstou.coordinates.scattered import Scattered
from xmstou.model import RandomField, speed_axes_of, units

Pair = tuple[Coordinates, Coordinates]  # the data and the targets


def in_one_system(
    data: Coordinates,
    targets: Coordinates,
    fitted: ReferenceSystem | None,
    model: RandomField,
    axes: Overrides,
) -> Pair:
    """Return data and targets whose positions can be compared.

    The data are in any `fitted` system already, and the targets are as they were read.
    """
    if model.valid_along == "time":  # a series is the same wherever it lies
        return data, targets
    if fitted is not None and fitted.is_located:
        targets = converted(targets, fitted, _axes_of(targets, axes))
    elif fitted is not None:
        targets = _converted_like(targets, data, axes)
    else:
        data, targets = _for_plain_model(data, targets, model, axes)
    if model.space_unit is None:
        targets = _in_horizontal_unit(targets, data.geometry.unit)
        if model.vertical_unit is None:
            targets = _in_vertical_unit(targets, data, model)
    return _with_shared_places(data, targets)


def in_system_of(moving: Coordinates, fixed: Coordinates, axes: Overrides) -> Coordinates:
    """Return places in the reference system and the unit of others, or refuse them."""
    if not moving.space_axes:
        raise ValueError("It has several places, and the data have no position. Select one place.")
    return _in_horizontal_unit(_converted_like(moving, fixed, axes), fixed.geometry.unit)


def _axes_of(coordinates: Coordinates, axes: Overrides) -> Overrides:
    """Those of the `axes` whose names an array has."""
    names = {None, *coordinates.sizes, *coordinates.labels.variables}
    return axes and {role: name for role, name in axes.items() if name in names}


def _converted_like(moving: Coordinates, fixed: Coordinates, axes: Overrides) -> Coordinates:
    if not ReferenceSystem.declared_by(moving).may_differ_from(ReferenceSystem.declared_by(fixed)):
        return moving
    return converted(moving, ReferenceSystem.learnt_from(fixed), _axes_of(moving, axes))


def _for_plain_model(
    data: Coordinates, targets: Coordinates, model: RandomField, axes: Overrides
) -> Pair:
    """The data's system serves, unless only the targets lie on the model's surface."""
    if not data.space_axes or not targets.space_axes:
        return data, targets
    if data.in_degrees == targets.in_degrees:
        return data, _converted_like(targets, data, axes)

    on_plane = targets if data.in_degrees else data
    if not ReferenceSystem.declared_by(on_plane).is_located:
        if model.origin is not None:  # x and y are then measured from that origin
            return data, targets
        raise ValueError(
            "Give the data and the targets both in degrees, or both in x and y. Or say where x and "
            "y lie on the Earth: assign longitude and latitude beside them, or their CRS, as in "
            "assign_coords(crs='EPSG:32632')."
        )
    if data.in_degrees == _takes_degrees(model, data):
        return data, _converted_like(targets, data, axes)
    return _converted_like(data, targets, axes), targets


def _takes_degrees(model: RandomField, data: Coordinates) -> bool:
    """A model of the globe has one axis more than a model of the plane."""
    vertical = _vertical_axis(data)
    plane_ndim = 3 if vertical is not None and vertical.size > 1 else 2
    if model.origin is not None or "lon" in speed_axes_of(model):
        return True
    return model.ndim > plane_ndim and "x" not in speed_axes_of(model)


def _vertical_axis(coordinates: Coordinates) -> Axis | None:
    stations = coordinates.stations
    return coordinates.level or (stations.heights if stations else None)


def _axis_in_unit(axis: Axis | None, unit: str | None) -> Axis | None:
    if axis is None or axis.unit is None or unit is None or axis.unit == unit:
        return axis
    if units.factor(axis.unit, unit) is None:
        raise ValueError(
            f"The targets' {axis.name!r} is in {axis.unit!r}, which does not convert to the data's "
            f"unit {unit!r}. Give both in one unit."
        )
    return dataclasses.replace(axis, values=axis.in_unit(unit), unit=unit)


def _in_horizontal_unit(coordinates: Coordinates, unit: str | None) -> Coordinates:
    geometry = coordinates.geometry
    if coordinates.in_degrees or unit is None or geometry.unit in (None, unit):
        return coordinates
    if isinstance(geometry, Scattered):
        geometry = _scattered_in_unit(geometry, unit)
    else:
        rows = _axis_in_unit(geometry.rows, unit)
        geometry = CartesianGrid(rows=rows, columns=_axis_in_unit(geometry.columns, unit))
    return dataclasses.replace(coordinates, geometry=geometry)


def _scattered_in_unit(places: Scattered, unit: str) -> Scattered:
    east, north, error = [
        in_unit(np.asarray(lengths), places.unit, unit)
        for lengths in (places.east, places.north, places.position_error)
    ]
    return dataclasses.replace(
        places, east=east, north=north, position_unit=unit, position_error=float(error)
    )


def _in_vertical_unit(targets: Coordinates, data: Coordinates, model: RandomField) -> Coordinates:
    """The targets with their heights in the unit in which a model without one takes the data's."""
    vertical = _vertical_axis(data)
    if vertical is None or (vertical.size == 1 and model.ndim <= len(data.geometry.embedding)):
        return targets  # a lone level only describes the data
    unit = vertical.unit
    if data.level is None or "z" not in speed_axes_of(model):
        unit = data.geometry.unit or unit

    stations = targets.stations
    if stations is None or stations.heights is None:
        return dataclasses.replace(targets, level=_axis_in_unit(targets.level, unit))
    # Without a unit, the heights are not converted once more, to that of x and y.
    heights = dataclasses.replace(
        stations.heights, values=stations.heights.in_unit(unit), unit=None
    )
    return dataclasses.replace(targets, geometry=dataclasses.replace(stations, heights=heights))


def _with_shared_places(data: Coordinates, targets: Coordinates) -> Pair:
    """Give a target and a datum one position, if only a conversion's error parts them.

    A nugget belongs to one exact place, so even a nanometre would change the estimate.
    """
    is_converted = data.geometry.position_error or targets.geometry.position_error
    if not is_converted or data.in_degrees != targets.in_degrees:
        return data, targets
    if targets.stations is None:  # a grid keeps its lattice
        return _snapped(data, targets), targets
    return data, _snapped(targets, data)


def _snapped(moving: Coordinates, fixed: Coordinates) -> Coordinates:
    """Scattered places, with those that are among the `fixed` ones moved exactly onto them."""
    places = _in_horizontal_unit(moving, fixed.geometry.unit).stations
    assert places is not None
    error = places.position_error + fixed.geometry.position_error
    fixed_east, fixed_north = fixed.geometry.maps
    points = places.surface.cartesian(places.east, places.north)
    is_shared, shared = matches(points, fixed.positions(), error)
    east = places.east.copy()
    north = places.north.copy()
    east[is_shared] = fixed_east.flat[shared]
    north[is_shared] = fixed_north.flat[shared]
    snapped = dataclasses.replace(places, east=east, north=north, position_error=error)
    return dataclasses.replace(moving, geometry=snapped)


def matches(points: Floats, others: Floats, within: float) -> tuple[Bools, Ints]:
    """Return which points lie so near to one of the others, and the flat index of each match.

    Both lie on (y, x, Cartesian axis), and are NaN where places have no position.
    """
    others = others.reshape(-1, others.shape[-1])
    known = np.flatnonzero(~np.isnan(others).any(axis=-1))
    tree = scipy.spatial.KDTree(others[known])
    distances, nearest = tree.query(np.nan_to_num(points), distance_upper_bound=within)
    has_match = np.isfinite(distances) & ~np.isnan(points).any(axis=-1)
    return has_match, known[nearest[has_match]]
