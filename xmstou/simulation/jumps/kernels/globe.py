"""Paints balls on circles of latitude and on scattered points.

Each run is marked at its two ends, as the module `plane` describes.

A *bounding ball* holds a set of points. It is an array of its centre on the four axes, followed by
its radius.
"""

import math

import numpy as np

from xmstou._jit import helper, kernel
from xmstou._types import Floats, Ints
from xmstou.simulation.jumps.tables import AXES, SLACK, Balls
from xmstou.simulation.kernels.numerics import count_below

_RADIUS = AXES  # where a bounding ball keeps its radius

# How a jump's ball can relate to a bounding ball.
_MISSES = -1
_MAY_CUT = 0  # each point must be tested
_HOLDS = 1  # all points are inside

# The columns of a tree's `links`.
_FIRST_POINT = 0
_STOP_POINT = 1  # the point past a node's last
_NEXT_SUBTREE = 2  # the node that follows all of its descendants


@kernel
def paint_rings(
    balls: Balls,
    count: int,
    lon: Floats,
    rings: Floats,
    heights: Floats,
    levels: Floats,
    bounds: Floats,
    sums: Ints,
    everywhere: Ints,
) -> None:
    """Paint arcs on circles of latitude, given by their radii and heights along the polar axis.

    `lon` ascends in radians from 0 to a turn, and `bounds` is a bounding ball of all points.

    A point on a ring of radius `R` lies at the squared distance `d² + 4 R ρ sin²(Δ / 2)` from a
    centre that is `ρ` from the polar axis. Here `Δ` is their difference in longitude, and `d` is
    the distance from the centre to the ring. So a ball of radius `r` holds the arc on which::

        |Δ| <= 2 asin(sqrt((r² - d²) / (4 R ρ)))
    """
    for ball in range(count):
        radius = balls.radius[ball]
        value = balls.value[ball]
        frame = balls.frame[ball]
        relation = _relation(balls.centre[ball], radius, bounds)
        if relation == _HOLDS:
            everywhere[frame] += value
        if relation != _MAY_CUT:
            continue

        centre_x = balls.centre[ball, 0]
        centre_y = balls.centre[ball, 1]
        centre_height = balls.centre[ball, 2]
        from_axis = math.sqrt(centre_x * centre_x + centre_y * centre_y)
        centre_lon = math.nan  # it costs an arctangent, so it is computed only if there is an arc
        for level in range(len(levels)):
            squared_reach = radius * radius - (levels[level] - balls.centre[ball, 3]) ** 2
            if squared_reach < 0:
                continue
            reach = math.sqrt(squared_reach) * SLACK
            first = count_below(heights, centre_height - reach, False)
            stop = count_below(heights, centre_height + reach, True)
            for i in range(first, stop):
                rise = heights[i] - centre_height
                spare = squared_reach - rise**2 - (rings[i] - from_axis) ** 2  # r² - d²
                if spare < 0:
                    continue
                row = i * len(levels) + level
                for_whole_ring = 4 * rings[i] * from_axis
                if spare >= for_whole_ring:
                    sums[frame, 0, row] += value
                    continue
                if math.isnan(centre_lon):
                    centre_lon = math.atan2(centre_y, centre_x) % math.tau
                half_arc = 2 * math.asin(math.sqrt(spare / for_whole_ring))
                west = centre_lon - half_arc
                east = centre_lon + half_arc
                _paint_arc(lon, west, east, value, frame, row, sums)


@helper
def _paint_arc(
    lon: Floats, west: float, east: float, value: int, frame: int, row: int, sums: Ints
) -> None:
    """Paint one arc. If it crosses longitude zero, it is the whole ring less the other arc."""
    if west < 0:
        sums[frame, 0, row] += value
        west += math.tau
    elif east >= math.tau:
        sums[frame, 0, row] += value
        east -= math.tau
    sums[frame, np.uint64(count_below(lon, west, False)), row] += value
    sums[frame, np.uint64(count_below(lon, east, True)), row] -= value


@kernel
def paint_points(
    balls: Balls, count: int, points: Floats, bounds: Floats, links: Ints, sums: Ints
) -> None:
    """Paint points that are ordered as the leaves of a k-d tree, so that each node is one run.

    Nodes come in depth-first order. Each has a bounding ball in `bounds`, and as `links` its first
    point, the one past its last, and the node that follows its subtree.

    References
    ----------
    Bentley (1975), "Multidimensional binary search trees used for associative searching",
    Communications of the ACM 18(9), 509-517.
    """
    for ball in range(count):
        centre = balls.centre[ball]
        radius = balls.radius[ball]
        value = balls.value[ball]
        frame = balls.frame[ball]
        node = 0
        while node < len(links):
            first = links[node, _FIRST_POINT]
            stop = links[node, _STOP_POINT]
            next_subtree = links[node, _NEXT_SUBTREE]
            is_leaf = next_subtree == node + 1
            relation = _relation(centre, radius, bounds[node])
            if relation == _HOLDS:
                sums[frame, first, 0] += value
                sums[frame, stop, 0] -= value
            elif relation == _MAY_CUT and is_leaf:
                for point in range(first, stop):
                    is_inside = _squared_distance(centre, points[point]) <= radius * radius
                    added = value * is_inside  # a branch here would be unpredictable
                    sums[frame, point, 0] += added
                    sums[frame, point + 1, 0] -= added
            node = node + 1 if relation == _MAY_CUT else next_subtree


@helper
def _relation(centre: Floats, radius: float, bounds: Floats) -> int:
    """Return whether a ball surely holds a bounding ball, surely misses it, or may cut it."""
    squared_distance = _squared_distance(centre, bounds)
    if squared_distance > (radius + bounds[_RADIUS]) ** 2 * SLACK:
        return _MISSES
    if radius > bounds[_RADIUS] and squared_distance * SLACK < (radius - bounds[_RADIUS]) ** 2:
        return _HOLDS
    return _MAY_CUT


@helper
def _squared_distance(one: Floats, other: Floats) -> float:
    total = 0.0
    for axis in range(AXES):
        total += (one[axis] - other[axis]) ** 2
    return total
