"""Paints balls on a Cartesian grid, as runs along x.

All painters write differences on (frame, x + 1, row): a run adds its value where it starts and
takes it away past its end. A ball that covers the whole frame goes into `everywhere`.
"""

import math

import numpy as np

from xmstou._jit import helper, kernel
from xmstou._types import Array, Ints
from xmstou.simulation.jumps.tables import LANES, Balls, Line
from xmstou.simulation.kernels.numerics import count_below

_SLACK = 1 + 1e-12
_NEARLY_EVEN = 0.01  # steps


@kernel
def paint_line(balls: Balls, count: int, x: Line, ends: Array, sums: Ints) -> None:
    """Paint on one axis, into flat `sums`. `ends` is room for two indices a ball."""
    doubts = 0
    for ball in range(count):
        centre, radius = balls.centre[ball, 0], balls.radius[ball]
        start, stop = _place(x, centre - radius), _place(x, centre + radius)
        ends[0, ball], ends[1, ball] = np.int32(start), np.int32(stop)
        doubts += max(_off_centre(start), _off_centre(stop)) > 0.5 - x.unevenness
    if doubts:
        for ball in range(count):
            centre, radius = balls.centre[ball, 0], balls.radius[ball]
            ends[0, ball] = count_below(x.values[: x.size], centre - radius, False)
            ends[1, ball] = count_below(x.values[: x.size], centre + radius, True)
    for ball in range(count):
        first, value = balls.frame[ball] * (x.size + 1), balls.value[ball]
        sums[np.uint64(first + ends[0, ball])] += value
        sums[np.uint64(first + ends[1, ball])] -= value


@kernel
def paint_plane(
    balls: Balls,
    count: int,
    x: Line,
    outer: Line,
    inner: Line,
    ends: Array,
    sums: Ints,
    everywhere: Ints,
) -> None:
    """Paint on two or three axes, into flat `sums`. `ends` is room for two indices a row."""
    for ball in range(count):
        radius, value, frame = balls.radius[ball], balls.value[ball], balls.frame[ball]
        cx, co = balls.centre[ball, 0], balls.centre[ball, outer.axis]
        ci, squared = balls.centre[ball, inner.axis], radius * radius
        if _covers_all(x, outer, inner, cx, co, ci, squared):
            everywhere[frame] += value
            continue
        beside = max(x.first - cx, cx - x.last, 0.0) * (outer.shear == inner.shear)
        useful = squared * _SLACK - beside * beside * (1 - 1e-6)
        if useful < 0:
            continue
        low, high = _span(outer, co, math.sqrt(useful)) if outer.size > 1 else (0, 1)
        for level in range(low, high):
            across = outer.values[np.uint64(level)] - co
            if across * across > useful:
                continue
            first, stop = _span(inner, ci, math.sqrt(useful - across * across))
            # Whole vectors only: the rows that this adds get empty runs.
            rows = (stop - first + LANES - 1) & -LANES
            _find_ends(x, inner, first, rows, cx + outer.shear * across, ci, across, squared, ends)
            base = frame * (x.size + 1) * x.stride + level * outer.stride + first * inner.stride
            for i in range(np.uint64(stop - first)):
                sums[np.uint64(base + ends[0, i])] += value
                sums[np.uint64(base + ends[1, i])] -= value


@helper
def _covers_all(
    x: Line, outer: Line, inner: Line, cx: float, co: float, ci: float, squared: float
) -> bool:
    """Rounding is monotonic, so the corners settle exactly what each row would find."""
    o1, o2, i1, i2 = outer.first - co, outer.last - co, inner.first - ci, inner.last - ci
    spare = squared - (max(o1 * o1, o2 * o2) + max(i1 * i1, i2 * i2))
    if spare < 0:
        return False
    one = cx + outer.shear * o1 + inner.shear * i1
    other = cx + outer.shear * o2 + inner.shear * i2
    half = math.sqrt(spare)
    return max(one, other) - half <= x.first and min(one, other) + half >= x.last


@helper
def _span(line: Line, centre: float, reach: float) -> tuple[int, int]:
    """A range of indices that holds all coordinates within `reach` of `centre`."""
    if line.unevenness < _NEARLY_EVEN:
        low = (centre - reach - line.first) * line.per_step + 1 - line.unevenness
        high = (centre + reach - line.first) * line.per_step + 1 + line.unevenness
        return int(min(max(low, 0.0), line.size)), int(min(max(high, 0.0), line.size))
    values = line.values[: line.size]
    return count_below(values, centre - reach, False), count_below(values, centre + reach, True)


@helper
def _place(x: Line, end: float) -> float:
    """A number whose whole part counts the coordinates below `end`, if they are evenly spaced."""
    return min(max((end - x.first) * x.per_step + 1, 0.5), x.size + 0.5)


@helper
def _off_centre(place: float) -> float:
    """How near a place is to a coordinate: from 0 midway between two, to 0.5 right on one."""
    return float(abs(place - np.floor(place) - 0.5))


@helper
def _find_ends(
    x: Line,
    inner: Line,
    first: int,
    rows: int,
    cx: float,
    ci: float,
    across: float,
    squared: float,
    ends: Array,
) -> None:
    """Set where in the sums each row's run starts and stops.

    The first loop vectorises. The second defines who is inside a ball, and decides close calls.
    """
    doubts, column, row = 0, np.int32(x.stride), np.int32(inner.stride)
    for i in range(np.uint64(rows)):
        along = inner.values[np.uint64(first + i)] - ci
        half = math.sqrt(max(squared - (across * across + along * along), 0.0))
        centre = cx + inner.shear * along
        start, stop = _place(x, centre - half), _place(x, centre + half)
        ends[0, i] = np.int32(start) * column + np.int32(i) * row
        ends[1, i] = np.int32(stop) * column + np.int32(i) * row
        doubts += max(_off_centre(start), _off_centre(stop)) > 0.5 - x.unevenness
    if doubts:
        for i in range(rows):
            along = inner.values[first + i] - ci
            spare = squared - (across * across + along * along)
            ends[0, i] = ends[1, i] = 0
            if spare >= 0:
                centre, half = cx + inner.shear * along, math.sqrt(spare)
                ends[0, i] = (
                    count_below(x.values[: x.size], centre - half, False) * column + i * row
                )
                ends[1, i] = count_below(x.values[: x.size], centre + half, True) * column + i * row
