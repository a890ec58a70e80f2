"""Paints balls on a Cartesian grid, as runs along x.

All painters write differences on (frame, x + 1, row): a run adds its value where it starts and
takes it away past its end. A ball that covers the whole frame goes into `everywhere`.
"""

import math

import numpy as np

from xmstou._jit import helper, kernel
from xmstou._types import Array, Floats, Ints
from xmstou.simulation.kernels.numerics import count_below
from xmstou.simulation.tables import Balls

_SLACK = 1 + 1e-12


@kernel
def paint_line(balls: Balls, count: int, x: Floats, sums: Ints) -> None:
    """Paint on one axis."""
    for ball in range(count):
        centre, radius = balls.centre[ball, 0], balls.radius[ball]
        frame = np.uint64(balls.frame[ball])
        sums[frame, np.uint64(count_below(x, centre - radius, False)), 0] += balls.value[ball]
        sums[frame, np.uint64(count_below(x, centre + radius, True)), 0] -= balls.value[ball]


@kernel
def paint_plane(
    balls: Balls,
    count: int,
    x: Floats,
    y: Floats,
    z: Floats,
    shear: float,
    unevenness: float,
    ends: Array,
    sums: Ints,
    everywhere: Ints,
) -> None:
    """Paint on two or three axes. Rows run over z, and within that over y.

    `unevenness` bounds how far x strays from even spacing, in steps. `ends` is room for two
    indices a row.
    """
    for ball in range(count):
        cx, cy, cz = balls.centre[ball, 0], balls.centre[ball, 1], balls.centre[ball, 2]
        radius, value, frame = balls.radius[ball], balls.value[ball], balls.frame[ball]
        # Rounding is monotonic, so the corners settle exactly what each row would find.
        farthest = max((z[0] - cz) ** 2, (z[-1] - cz) ** 2)
        spare = radius * radius - farthest - max((y[0] - cy) ** 2, (y[-1] - cy) ** 2)
        if spare >= 0:
            one, other = cx + shear * (y[0] - cy), cx + shear * (y[-1] - cy)
            half = math.sqrt(spare)
            if max(one, other) - half <= x[0] and min(one, other) + half >= x[-1]:
                everywhere[frame] += value
                continue
        beside = max(x[0] - cx, cx - x[-1], 0.0) if shear == 0 else 0.0
        unreached = beside * beside / (1 + 1e-6)
        reach = radius * _SLACK
        for level in range(count_below(z, cz - reach, False), count_below(z, cz + reach, True)):
            squared = radius * radius - (z[level] - cz) ** 2
            if squared < unreached:
                continue
            across = math.sqrt(squared - unreached) * _SLACK
            first = count_below(y, cy - across, False)
            rows = y[first : count_below(y, cy + across, True)]
            if not _guess_ends(x, rows, cx, cy, squared, shear, unevenness, ends):
                _find_ends(x, rows, cx, cy, squared, shear, ends)
            row = np.uint64(level * len(y) + first)
            for i in range(np.uint64(len(rows))):
                sums[np.uint64(frame), np.uint64(ends[0, i]), row + np.uint64(i)] += value
                sums[np.uint64(frame), np.uint64(ends[1, i]), row + np.uint64(i)] -= value


@helper
def _guess_ends(
    x: Floats,
    rows: Floats,
    cx: float,
    cy: float,
    squared: float,
    shear: float,
    unevenness: float,
    ends: Array,
) -> bool:
    """Find the runs by arithmetic that vectorises; return False if any end is too close to call."""
    if unevenness >= 0.01:
        return False
    origin, size = x[0], float(len(x))
    per_step = (size - 1) / (x[-1] - origin)
    doubts = 0
    for i in range(len(rows)):
        dy = rows[i] - cy
        spare = squared - dy * dy
        half, centre = math.sqrt(max(spare, 0.0)), cx + shear * dy
        start = min(max((centre - half - origin) * per_step + 1, 0.5), size + 0.5)
        stop = min(max((centre + half - origin) * per_step + 1, 0.5), size + 0.5)
        ends[0, i], ends[1, i] = np.int32(start), np.int32(stop)
        off_centre = max(abs(start - np.floor(start) - 0.5), abs(stop - np.floor(stop) - 0.5))
        doubts += off_centre > 0.5 - unevenness
    return doubts == 0


@helper
def _find_ends(
    x: Floats, rows: Floats, cx: float, cy: float, squared: float, shear: float, ends: Array
) -> None:
    """Find the runs from the coordinates themselves. This defines who is inside a ball."""
    for i in range(len(rows)):
        dy = rows[i] - cy
        spare = squared - dy * dy
        ends[0, i] = ends[1, i] = 0
        if spare >= 0:
            half, centre = math.sqrt(spare), cx + shear * dy
            ends[0, i] = count_below(x, centre - half, False)
            ends[1, i] = count_below(x, centre + half, True)
