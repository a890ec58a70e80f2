"""Paints balls on the Earth's surface, in the form that `plane` describes."""

import math

import numpy as np

from xmstou._jit import helper, kernel
from xmstou._types import Floats, Ints
from xmstou.simulation.jumps.tables import Balls
from xmstou.simulation.kernels.numerics import count_below

_SLACK = 1 + 1e-9
_TURN = 2 * math.pi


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

    `lon` ascends in radians from 0 to a turn. `bounds` is a ball that holds all points.
    """
    for ball in range(count):
        radius, value, frame = balls.radius[ball], balls.value[ball], balls.frame[ball]
        relation = _relation(balls.centre[ball], radius, bounds)
        if relation != 0:
            everywhere[frame] += value * (relation > 0)
            continue
        cx, cy, height = balls.centre[ball, 0], balls.centre[ball, 1], balls.centre[ball, 2]
        ring, east = math.sqrt(cx * cx + cy * cy), math.nan
        for level in range(len(levels)):
            squared = radius * radius - (levels[level] - balls.centre[ball, 3]) ** 2
            if squared < 0:
                continue
            reach = math.sqrt(squared) * _SLACK
            first = count_below(heights, height - reach, False)
            for i in range(first, count_below(heights, height + reach, True)):
                spare = squared - (heights[i] - height) ** 2 - (rings[i] - ring) ** 2
                if spare < 0:
                    continue
                row, whole = i * len(levels) + level, 4 * rings[i] * ring
                if spare >= whole:
                    sums[frame, 0, row] += value
                    continue
                if math.isnan(east):
                    east = math.atan2(cy, cx) % _TURN
                half = 2 * math.asin(math.sqrt(spare / whole))
                start, stop = east - half, east + half
                if start < 0 or stop >= _TURN:
                    sums[frame, 0, row] += value
                    start, stop = (start + _TURN, stop) if start < 0 else (start, stop - _TURN)
                sums[frame, np.uint64(count_below(lon, start, False)), row] += value
                sums[frame, np.uint64(count_below(lon, stop, True)), row] -= value


@kernel
def paint_points(
    balls: Balls, count: int, points: Floats, bounds: Floats, links: Ints, sums: Ints
) -> None:
    """Paint points that are ordered as the leaves of a tree, so that each node is one run.

    Nodes come in depth-first order. Each has a bounding ball, and as `links` its first point, the
    one past its last, and the node that follows its subtree.
    """
    for ball in range(count):
        centre, radius = balls.centre[ball], balls.radius[ball]
        value, frame = balls.value[ball], balls.frame[ball]
        node = 0
        while node < len(links):
            start, stop, following = links[node, 0], links[node, 1], links[node, 2]
            relation = _relation(centre, radius, bounds[node])
            if relation > 0:
                sums[frame, start, 0] += value
                sums[frame, stop, 0] -= value
            elif relation == 0 and following == node + 1:
                for point in range(start, stop):
                    added = value * (_squared_distance(centre, points[point]) <= radius * radius)
                    sums[frame, point, 0] += added
                    sums[frame, point + 1, 0] -= added
            node = node + 1 if relation == 0 else following


@helper
def _relation(centre: Floats, radius: float, bounds: Floats) -> int:
    """Return 1 if a ball surely holds the ball `bounds`, -1 if it surely misses it, else 0."""
    squared = _squared_distance(centre, bounds)
    if squared > (radius + bounds[4]) ** 2 * _SLACK:
        return -1
    return int(radius > bounds[4] and squared * _SLACK < (radius - bounds[4]) ** 2)


@helper
def _squared_distance(one: Floats, other: Floats) -> float:
    total = 0.0
    for axis in range(4):
        total += (one[axis] - other[axis]) ** 2
    return total
