"""Brings data and targets into one reference system and one unit, so that positions compare."""

import dataclasses

import numpy as np

from xmstou._types import Floats
from xmstou.coordinates import colocation
from xmstou.coordinates.axis import Axis, in_unit
from xmstou.coordinates.cf.roles import Overrides
from xmstou.coordinates.conversion import converted
from xmstou.coordinates.coordinates import Coordinates
from xmstou.coordinates.geometry import Geometry
from xmstou.coordinates.grids import CartesianGrid, CurvilinearGrid, RectilinearGrid
from xmstou.coordinates.mesh import Mesh
from xmstou.coordinates.reference_system import ReferenceSystem
from xmstou.coordinates.scattered import Scattered
from xmstou.coordinates.surface import Position, Surface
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

    The data have been converted to the fit's system already, if there is a `fitted` one. The
    targets are as they were read.
    """
    if model.valid_along == "time":  # a series is the same wherever it lies
        return data, targets
    if fitted is not None and fitted.is_located:
        targets = converted(targets, fitted, axes)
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
    """Return the `moving` places in the reference system and the unit of the `fixed` ones."""
    if not moving.space_axes:
        raise ValueError("It has several places, and the data have no position. Select one place.")
    return _in_horizontal_unit(_converted_like(moving, fixed, axes), fixed.geometry.unit)


def _converted_like(moving: Coordinates, fixed: Coordinates, axes: Overrides) -> Coordinates:
    if not ReferenceSystem.declared_by(moving).may_differ_from(ReferenceSystem.declared_by(fixed)):
        return moving
    return converted(moving, ReferenceSystem.learnt_from(fixed), axes)


def _for_plain_model(
    data: Coordinates, targets: Coordinates, model: RandomField, axes: Overrides
) -> Pair:
    """Choose the system for a model without a fit.

    The data's system is used, unless one array is in degrees, the other in x and y, and the model
    suits only the targets.
    """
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
    """Tell whether the model expects degrees. One of the sphere has an axis more than a plane's."""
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
    return axis.converted(unit)


def _in_horizontal_unit(coordinates: Coordinates, unit: str | None) -> Coordinates:
    geometry = coordinates.geometry
    if coordinates.in_degrees or unit is None or geometry.unit in (None, unit):
        return coordinates
    source = geometry.unit
    if isinstance(geometry, Scattered):
        east = in_unit(geometry.east, source, unit)
        north = in_unit(geometry.north, source, unit)
        geometry = dataclasses.replace(geometry, east=east, north=north, position_unit=unit)
    else:
        rows = _axis_in_unit(geometry.rows, unit)
        geometry = CartesianGrid(rows=rows, columns=_axis_in_unit(geometry.columns, unit))
    error = in_unit(coordinates.geometry.position_error, source, unit)
    geometry = dataclasses.replace(geometry, position_error=error)
    return dataclasses.replace(coordinates, geometry=geometry)


def _in_vertical_unit(targets: Coordinates, data: Coordinates, model: RandomField) -> Coordinates:
    """Convert the targets' heights to the unit that a model without units uses for the data's."""
    vertical = _vertical_axis(data)
    if vertical is None or (vertical.size == 1 and model.ndim <= len(data.geometry.embedding)):
        return targets  # a single level describes the data, and is no axis of the model
    unit = vertical.unit
    if data.level is None or "z" not in speed_axes_of(model):
        unit = data.geometry.unit or unit

    moving = _vertical_axis(targets)
    if moving is None or moving is targets.level:
        return _with_vertical_axis(targets, _axis_in_unit(moving, unit))
    # The heights lose their unit here, so that they are not converted again to the unit of x and y.
    heights = dataclasses.replace(moving, values=moving.in_unit(unit), unit=None)
    return _with_vertical_axis(targets, heights)


def _with_shared_places(data: Coordinates, targets: Coordinates) -> Pair:
    """Give a target and a datum the same position, if only the errors of their labels part them.

    A nugget belongs to one exact place, so even a nanometre would change the estimate. Simulated
    noise is keyed by the position, so the labels themselves are moved.
    """
    targets = _with_shared_heights(targets, data)
    has_errors = data.geometry.position_error or targets.geometry.position_error
    if not has_errors or data.in_degrees != targets.in_degrees:
        return data, targets
    if data.stations is not None and targets.stations is None:  # a grid keeps its lattice
        return _snapped(data, targets), targets
    return data, _snapped(targets, data)


def _with_shared_heights(targets: Coordinates, data: Coordinates) -> Coordinates:
    """Move the targets' levels or heights onto those of the data that agree in single precision."""
    moving = _vertical_axis(targets)
    fixed = _vertical_axis(data)
    if moving is None or fixed is None or moving.unit != fixed.unit:
        return targets
    error = 2 * colocation.SINGLE_PRECISION * colocation.largest(fixed.values)
    heights = colocation.snapped(moving.values[:, None], fixed.values[:, None], error)
    return _with_vertical_axis(targets, dataclasses.replace(moving, values=heights[:, 0]))


def _with_vertical_axis(coordinates: Coordinates, axis: Axis | None) -> Coordinates:
    stations = coordinates.stations
    if stations is None or stations.heights is None or coordinates.level is not None:
        return dataclasses.replace(coordinates, level=axis)
    return dataclasses.replace(coordinates, geometry=dataclasses.replace(stations, heights=axis))


def _snapped(moving: Coordinates, fixed: Coordinates) -> Coordinates:
    """Return the `moving` coordinates, with each twin of a `fixed` place exactly on that place."""
    source = _in_horizontal_unit(moving, fixed.geometry.unit).geometry
    target = fixed.geometry
    error = source.position_error + target.position_error
    if isinstance(source, Scattered):
        candidates = _maps_near(target, source.north, error)
        east, north = _snapped_maps(source.maps, candidates, source.surface, error)
        source = dataclasses.replace(source, east=east, north=north)
    elif isinstance(source, CurvilinearGrid) and isinstance(target, CurvilinearGrid):
        lon, lat = _snapped_maps(source.maps, target.maps, source.surface, error)
        source = dataclasses.replace(source, mesh=Mesh(lon, lat))
    elif isinstance(source, RectilinearGrid) and isinstance(target, RectilinearGrid):
        source = _snapped_lines(source, target, error)
    else:  # the cells of a curved mesh are not those of a rectilinear grid
        return moving
    return dataclasses.replace(moving, geometry=dataclasses.replace(source, position_error=error))


def _maps_near(geometry: Geometry, north: Floats, error: float) -> Position:
    """Return the maps in which to look for twins of places that have these `north` coordinates.

    Of a rectilinear grid only the rows near those coordinates are kept, which spares a search of
    all its cells.
    """
    if not isinstance(geometry, RectilinearGrid):
        return geometry.maps
    columns, rows = geometry.east_and_north
    on_meridian = [geometry.surface.cartesian(0 * values, values) for values in (rows, north)]
    is_kept = colocation.matches(on_meridian[0], on_meridian[1], error) != colocation.NO_MATCH
    is_kept[0] = True  # so that the maps are never empty
    east, north = np.meshgrid(columns, rows[is_kept])
    return east, north


def _snapped_lines(moving: Geometry, fixed: Geometry, error: float) -> Geometry:
    """Move whole columns and whole rows, so that the grid stays rectilinear."""
    columns = moving.columns
    rows = moving.rows
    if columns is not None and fixed.columns is not None:
        on_equator = [(axis.values, np.zeros(axis.size)) for axis in (columns, fixed.columns)]
        east, _ = _snapped_maps(on_equator[0], on_equator[1], moving.surface, error)
        columns = dataclasses.replace(columns, values=east)
    if rows is not None and fixed.rows is not None:
        on_meridian = [(np.zeros(axis.size), axis.values) for axis in (rows, fixed.rows)]
        _, north = _snapped_maps(on_meridian[0], on_meridian[1], moving.surface, error)
        rows = dataclasses.replace(rows, values=north)
    return dataclasses.replace(moving, rows=rows, columns=columns)


def _snapped_maps(moving: Position, fixed: Position, surface: Surface, error: float) -> Position:
    """Return the east and north coordinates, with those of each twin taken from its fixed place."""
    points = surface.cartesian(*moving)
    fixed_points = surface.cartesian(*fixed)
    twins = colocation.matches(points, fixed_points, error)
    # A point that is exactly there already keeps its labels, and so its convention of longitude.
    is_apart = (points != fixed_points.reshape(-1, points.shape[-1])[twins]).any(axis=-1)
    moves = (twins != colocation.NO_MATCH) & is_apart
    east = np.where(moves, fixed[0].take(twins), moving[0])
    north = np.where(moves, fixed[1].take(twins), moving[1])
    return east, north
