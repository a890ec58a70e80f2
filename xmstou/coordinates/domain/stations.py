"""The domain of places that lie on no grid."""

import math
from collections.abc import Mapping

import numpy as np

from xmstou._types import Floats, Ints
from xmstou.coordinates import sphere
from xmstou.coordinates.axis import in_unit
from xmstou.coordinates.domain import strips
from xmstou.coordinates.domain.domain import Domain, MeshDomain, PointsDomain
from xmstou.coordinates.domain.strips import Strip
from xmstou.coordinates.scattered import Scattered
from xmstou.model import RandomField
from xmstou.model.footprint import filter_reach


def domain_of(
    stations: Scattered,
    sensors: Ints | None,
    model: RandomField,
    time: Strip,
    levels: list[Strip],
    least: Mapping[str, float],
) -> Domain:
    """Return the stations' domain, with these strips of time and of any levels.

    Under a footprint, each station becomes the middle of a small grid with the footprint's own
    steps. The station then gets the smoothed value that a grid would have at its place.
    """
    on_plane = stations.surface.has_parallel_directions
    points = _positions(stations, model)
    east_name, north_name = stations.surface.model_axes
    per_length = 1.0 if on_plane else 180 / math.pi / strips.earth_radius(model)
    columns, points = _with_margins(
        "x", points, *_footprint(model, east_name, per_length), least.get("x", 0.0)
    )
    rows, points = _with_margins(
        "y", points, *_footprint(model, north_name, per_length), least.get("y", 0.0)
    )

    if sensors is not None:
        sensors = sensors.repeat(len(columns.values) // columns.size)  # for the margins too

    all_strips = time, columns, rows, *levels
    if on_plane:
        return PointsDomain(all_strips, points, sensors)
    unit_vectors = sphere.unit_vectors(points[..., 0], points[..., 1].clip(-90, 90))
    with_heights = np.dstack([unit_vectors, points[..., 2:]])
    return MeshDomain(all_strips, with_heights, sensors, radius=strips.earth_radius(model))


def _positions(stations: Scattered, model: RandomField) -> Floats:
    """Return east, north and any height on (column, row, coordinate), in the model's units."""
    maps = [stations.east, stations.north]
    if stations.surface.has_parallel_directions:
        maps = [in_unit(values, stations.unit, model.space_unit, "x") for values in maps]
    if stations.heights is not None:
        unit = model.vertical_unit or model.space_unit or stations.unit
        maps.append(stations.heights.in_unit(unit)[None])
    points = np.stack(maps, axis=-1)

    # A station without a position borrows another's. Its values are masked afterwards.
    unplaced = stations.unplaced
    points[unplaced] = points[~unplaced][0]
    return np.ascontiguousarray(points.swapaxes(0, 1))


def _footprint(model: RandomField, axis: str, per_length: float) -> tuple[float, float]:
    """Return the footprint's width in steps, and its step in the unit of the positions."""
    footprint = model.footprint
    if footprint is None or footprint.space == 0:
        return 0.0, 0.0
    steps = footprint.steps or {}
    if set(steps) <= {"time"}:
        raise ValueError(
            "A footprint in space counts grid steps, and stations have none. Give its steps, as "
            "in Footprint(..., steps={'x': 4.0, 'y': 4.0})."
        )
    if axis not in steps:
        return 0.0, 0.0
    return footprint.space, steps[axis] * per_length


def _with_margins(
    role: str, points: Floats, width: float, step: float, least: float
) -> tuple[Strip, Floats]:
    """Surround each point with those that a filter reaches along x or y."""
    axis = ("x", "y").index(role)
    count = points.shape[axis]
    parts = strips.divisions(width, least)
    width *= parts
    step /= parts
    margin = filter_reach(width)
    if margin == 0:
        return Strip(role, np.arange(count, dtype=float)), points

    taps = 2 * margin + 1
    shifts = np.tile(np.arange(taps) - margin, count) * step
    points = points.repeat(taps, axis)
    points[..., axis] += np.expand_dims(shifts, 1 - axis)
    middles = np.arange(count) * taps + margin
    return Strip(role, np.arange(count * taps, dtype=float), width, middles), points
