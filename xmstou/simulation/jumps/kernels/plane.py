"""Paints balls on a Cartesian grid, as runs along x.

A ball of radius `r` meets a row at the distance `d` from its centre in a run of points, which
reaches `sqrt(r² - d²)` to either side. All painters write differences on (frame, x + 1, row): a
run adds its value where it starts and takes it away past its end, so its cost does not grow with
its length. A ball that covers the whole frame goes into `everywhere`.

The ends of runs are first computed as if x were evenly spaced, in loops that are vectorised. An end
is a *close call* if it lies so near a point that rounding or uneven steps could put it on the wrong
side. If there is one, all ends are found again by comparing coordinates. Those comparisons define
which points lie in a ball, so every tile that holds a point agrees on it.
"""

import math

import numpy as np

from xmstou._jit import helper, kernel
from xmstou._types import Array, Ints
from xmstou.simulation.jumps.tables import LANES, Balls, Line
from xmstou.simulation.kernels.numerics import count_below

_START = 0  # the row of `ends` for the first point of each run
_STOP = 1  # and for the point past its last

# Rows that a ball cannot reach are skipped. So that rounding never skips a row that it does reach,
# the ball is taken to be a little larger, and its gap to the grid a little smaller.
_LARGER = 1 + 1e-12
_SMALLER = 1 - 1e-6  # both are factors on squared lengths
# Up to this unevenness, in steps, a ball's rows are found by arithmetic instead of a search.
_NEARLY_EVEN = 0.01


@kernel
def paint_line(balls: Balls, count: int, x: Line, ends: Array, sums: Ints) -> None:
    """Paint on one axis, into flat `sums`. `ends` is scratch for two indices a ball."""
    close_calls = 0
    for ball in range(count):
        centre = balls.centre[ball, 0]
        radius = balls.radius[ball]
        start = _fractional_count(x, centre - radius)
        stop = _fractional_count(x, centre + radius)
        ends[_START, ball] = np.int32(start)
        ends[_STOP, ball] = np.int32(stop)
        close_calls += _is_close_call(x, start, stop)

    if close_calls:
        for ball in range(count):
            centre = balls.centre[ball, 0]
            radius = balls.radius[ball]
            ends[_START, ball] = count_below(x.values[: x.size], centre - radius, False)
            ends[_STOP, ball] = count_below(x.values[: x.size], centre + radius, True)

    for ball in range(count):
        frame_start = balls.frame[ball] * (x.size + 1)
        value = balls.value[ball]
        sums[np.uint64(frame_start + ends[_START, ball])] += value
        sums[np.uint64(frame_start + ends[_STOP, ball])] -= value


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
    """Paint on two or three axes, into flat `sums`. `ends` is scratch for two indices a row.

    Each coordinate of `outer` cuts a disc out of a ball, and each of `inner` a run out of the disc.
    """
    for ball in range(count):
        radius = balls.radius[ball]
        value = balls.value[ball]
        frame = balls.frame[ball]
        centre_x = balls.centre[ball, 0]
        centre_outer = balls.centre[ball, outer.axis]
        centre_inner = balls.centre[ball, inner.axis]
        squared_radius = radius * radius
        if _covers_all(x, outer, inner, centre_x, centre_outer, centre_inner, squared_radius):
            everywhere[frame] += value
            continue

        # A ball whose centre lies beyond the ends of x reaches fewer rows, unless it is sheared.
        is_sheared = outer.shear != inner.shear
        gap = 0.0 if is_sheared else max(x.first - centre_x, centre_x - x.last, 0.0)
        squared_reach = squared_radius * _LARGER - gap * gap * _SMALLER
        if squared_reach < 0:
            continue
        first_disc = 0
        stop_disc = 1
        if outer.size > 1:
            first_disc, stop_disc = _indices_near(outer, centre_outer, math.sqrt(squared_reach))

        for disc in range(first_disc, stop_disc):
            across = outer.values[np.uint64(disc)] - centre_outer
            if across * across > squared_reach:
                continue
            reach = math.sqrt(squared_reach - across * across)
            first, stop = _indices_near(inner, centre_inner, reach)
            # Round up to whole vectors. The rows that this adds are not painted.
            rows = (stop - first + LANES - 1) & -LANES
            disc_x = centre_x + outer.shear * across
            _find_ends(x, inner, first, rows, disc_x, centre_inner, across, squared_radius, ends)
            base = frame * (x.size + 1) * x.stride + disc * outer.stride + first * inner.stride
            for i in range(np.uint64(stop - first)):
                sums[np.uint64(base + ends[_START, i])] += value
                sums[np.uint64(base + ends[_STOP, i])] -= value


@helper
def _covers_all(
    x: Line,
    outer: Line,
    inner: Line,
    centre_x: float,
    centre_outer: float,
    centre_inner: float,
    squared_radius: float,
) -> bool:
    """Tell whether a ball holds the whole grid.

    Rounding is monotonic, so testing the corners gives exactly the answer of testing every row.
    """
    outer_low = outer.first - centre_outer
    outer_high = outer.last - centre_outer
    inner_low = inner.first - centre_inner
    inner_high = inner.last - centre_inner
    outer_squared = max(outer_low * outer_low, outer_high * outer_high)
    inner_squared = max(inner_low * inner_low, inner_high * inner_high)
    squared_half_run = squared_radius - (outer_squared + inner_squared)
    if squared_half_run < 0:
        return False

    # At most one of the two axes has a shear, so two corners hold the extreme middles of runs.
    middle_low = centre_x + outer.shear * outer_low + inner.shear * inner_low
    middle_high = centre_x + outer.shear * outer_high + inner.shear * inner_high
    half_run = math.sqrt(squared_half_run)
    latest_start = max(middle_low, middle_high) - half_run
    earliest_end = min(middle_low, middle_high) + half_run
    return latest_start <= x.first and earliest_end >= x.last


@helper
def _indices_near(line: Line, centre: float, reach: float) -> tuple[int, int]:
    """Return a range of indices that holds all coordinates within `reach` of `centre`."""
    if line.unevenness < _NEARLY_EVEN:
        low = (centre - reach - line.first) * line.per_step + 1 - line.unevenness
        high = (centre + reach - line.first) * line.per_step + 1 + line.unevenness
        return int(min(max(low, 0.0), line.size)), int(min(max(high, 0.0), line.size))
    values = line.values[: line.size]
    return count_below(values, centre - reach, False), count_below(values, centre + reach, True)


@helper
def _fractional_count(x: Line, end: float) -> float:
    """Return a number whose whole part counts the coordinates below `end`, if steps are even.

    Beyond the grid it stops midway between two whole numbers, which is never a close call.
    """
    return min(max((end - x.first) * x.per_step + 1, 0.5), x.size + 0.5)


@helper
def _is_close_call(x: Line, start: float, stop: float) -> bool:
    """Tell whether uneven steps could change the whole part of either fractional count."""
    start_from_midway = abs(start - np.floor(start) - 0.5)
    stop_from_midway = abs(stop - np.floor(stop) - 0.5)
    return bool(max(start_from_midway, stop_from_midway) > 0.5 - x.unevenness)


@helper
def _find_ends(
    x: Line,
    inner: Line,
    first: int,
    rows: int,
    centre_x: float,
    centre_inner: float,
    across: float,
    squared_radius: float,
    ends: Array,
) -> None:
    """Set where in the sums the runs of a disc start and stop, counted from its `first` row.

    The disc lies `across` from the centre of its ball.
    """
    # A vector holds twice as many 32-bit integers as 64-bit ones.
    x_stride = np.int32(x.stride)
    row_stride = np.int32(inner.stride)
    close_calls = 0
    for i in range(np.uint64(rows)):
        along = inner.values[np.uint64(first + i)] - centre_inner
        half_run = math.sqrt(max(squared_radius - (across * across + along * along), 0.0))
        middle = centre_x + inner.shear * along
        start = _fractional_count(x, middle - half_run)
        stop = _fractional_count(x, middle + half_run)
        ends[_START, i] = np.int32(start) * x_stride + np.int32(i) * row_stride
        ends[_STOP, i] = np.int32(stop) * x_stride + np.int32(i) * row_stride
        close_calls += _is_close_call(x, start, stop)

    if close_calls:
        for i in range(rows):
            along = inner.values[first + i] - centre_inner
            squared_half_run = squared_radius - (across * across + along * along)
            ends[_START, i] = 0
            ends[_STOP, i] = 0
            if squared_half_run >= 0:
                middle = centre_x + inner.shear * along
                half_run = math.sqrt(squared_half_run)
                before = count_below(x.values[: x.size], middle - half_run, False)
                up_to_end = count_below(x.values[: x.size], middle + half_run, True)
                ends[_START, i] = before * x_stride + i * row_stride
                ends[_STOP, i] = up_to_end * x_stride + i * row_stride
