"""Visits the cells that can reach a target, and draws their jumps.

The jumps are a Poisson process on space-time, marked with rates and amplitudes. Such a process is
independent on disjoint sets, so each cell can draw its own part: a Poisson number of jumps, placed
uniformly. A cell's random numbers are a hash of the key, its band and its indices, and so every
target sees the same jumps.

Cell i spans i - 1/2 to i + 1/2 times its size. A *box* is a block of cells, given by its first and
last index along time and each axis of space. The search halves a box until it is one cell, and
drops each part from which no jump can reach the target.

References
----------
Kingman (1993), "Poisson Processes", Oxford University Press.
"""

import math

import numpy as np

from xmstou._jit import helper, kernel
from xmstou._types import Floats, Ints
from xmstou.simulation.jumps.kernels.shape import radius_at
from xmstou.simulation.jumps.tables import (
    AMPLITUDE,
    AXES,
    MOST_JUMPS_PER_CELL,
    PLACE,
    RATE,
    SLACK,
    TIME,
    Shape,
    Stream,
    Target,
)
from xmstou.simulation.kernels.numerics import count_below, mix, quantile, uniform

# Each halving adds one box to the stack, and a 64-bit index can be halved 64 times.
STACK_SHAPE = ((1 + AXES) * 64, 2, 1 + AXES)

_FIRST = 0  # the row of a box that holds its first cell
_LAST = 1  # and its last
_DURATION = 0  # the column of `Stream.cell_sizes` for time
_WIDTH = 1  # and for the first axis of space
_BANDS_BEGUN = 0  # the cursor's first entry
_BOXES_STACKED = 1  # and its second

# Each random number of a cell is the hash of the cell's key and a counter. The counter 0 draws the
# number of jumps, and jump n has the counters from 8 (n + 1) on.
_COUNTERS_PER_JUMP = 8
_FOR_TIME = 0  # which of a jump's counters draws its time
_FOR_RATE = 1  # its rate
_FOR_AMPLITUDE = 2  # its amplitude
_FOR_PLACE = 3  # and the first axis of its place

# Adding 1/2 and rounding down finds a coordinate's cell. With these two in place of 1/2, a
# coordinate on the border of two cells includes both.
_HALF_OR_LESS = 0.499
_HALF_OR_MORE = 0.501
_VISITS_PER_CALL = 200_000  # so that a cancelled run stops soon


@kernel
def draw(
    stream: Stream,
    shape: Shape,
    target: Target,
    key: np.uint64,
    cursor: Ints,
    stack: Ints,
    jumps: Floats,
) -> int:
    """Write a batch of jumps into `jumps`, and return their count.

    `cursor` holds the number of bands begun and of boxes on the `stack`. It starts as zeros, and
    a further call goes on from it. All jumps are drawn once it is past the last band.
    """
    band = cursor[_BANDS_BEGUN] - 1
    depth = cursor[_BOXES_STACKED]
    count = 0
    for _ in range(_VISITS_PER_CALL):
        if count + MOST_JUMPS_PER_CELL > len(jumps):
            break
        if depth == 0:
            band += 1
            if band == len(stream.labels):
                break
            _enclose_target(stream, shape, target, band, stack[0])
            depth = 1

        box = stack[depth - 1]
        if not (target.padded or _may_reach(stream, shape, target, band, box)):
            depth -= 1
            continue
        widest = _widest_axis(box, stream.ndim)
        if box[_FIRST, widest] == box[_LAST, widest]:
            count = _draw_cell(stream, shape, target, key, band, box[_FIRST], jumps, count)
            depth -= 1
        else:
            _split(box, widest, stream.ndim, stack[depth])
            depth += 1
    cursor[_BANDS_BEGUN] = band + 1
    cursor[_BOXES_STACKED] = depth
    return count


@helper
def _widest_axis(box: Ints, ndim: int) -> int:
    """Return the axis along which a box has most cells, where time is axis 0."""
    widest = 0
    for axis in range(1, ndim + 1):
        if box[_LAST, axis] - box[_FIRST, axis] > box[_LAST, widest] - box[_FIRST, widest]:
            widest = axis
    return widest


@helper
def _split(box: Ints, along: int, ndim: int, lower_half: Ints) -> None:
    """Move the lower half of `box` along an axis into `lower_half`."""
    for axis in range(ndim + 1):
        lower_half[_FIRST, axis] = box[_FIRST, axis]
        lower_half[_LAST, axis] = box[_LAST, axis]
    middle = (box[_FIRST, along] + box[_LAST, along]) >> 1
    lower_half[_LAST, along] = middle
    box[_FIRST, along] = middle + 1


@helper
def _enclose_target(stream: Stream, shape: Shape, target: Target, band: int, box: Ints) -> None:
    """Set `box` to hold all of a band's cells that matter to the target."""
    longest_life = 0.0
    radius = 0.0
    if not target.padded:
        longest_life = shape.lifetime / stream.slowest[band] * SLACK
        radius = radius_at(shape, longest_life) * SLACK

    duration = stream.cell_sizes[band, _DURATION]
    box[_FIRST, 0] = math.floor((target.times[0] - longest_life) / duration + _HALF_OR_LESS)
    box[_LAST, 0] = math.floor(target.times[-1] / duration + _HALF_OR_MORE)

    for axis in range(stream.ndim):
        width = stream.cell_sizes[band, _WIDTH + axis]
        reach = radius * (1 + abs(shape.shear)) + abs(shape.velocity[axis]) * longest_life
        low = target.marks[target.starts[axis]] - reach
        high = target.marks[target.starts[axis + 1] - 1] + reach
        box[_FIRST, axis + 1] = math.floor(low / width + _HALF_OR_LESS)
        box[_LAST, axis + 1] = math.floor(high / width + _HALF_OR_MORE)


@helper
def _may_reach(stream: Stream, shape: Shape, target: Target, band: int, box: Ints) -> bool:
    """Tell whether a jump from a box of cells could touch the target."""
    duration = stream.cell_sizes[band, _DURATION]
    longest_life = shape.lifetime / stream.slowest[band] * SLACK
    earliest = (box[_FIRST, 0] - 0.5) * duration
    latest = (box[_LAST, 0] + 0.5) * duration
    frames = count_below(target.times, latest + longest_life, True)
    if frames == 0 or target.times[frames - 1] < earliest:
        return False

    # A jump reaches farthest in the last frame that it lives to see.
    age = min(target.times[frames - 1] - earliest, longest_life)
    radius = radius_at(shape, age) * SLACK
    squared_gap = 0.0
    # The least and the greatest Σ (x / semi-axis)² within reach. The globe's surface is at 1.
    innermost = 0.0
    outermost = 0.0
    for axis in range(stream.ndim):
        width = stream.cell_sizes[band, _WIDTH + axis]
        travel = shape.velocity[axis] * age
        by_shear = _reach_by_shear(shape, axis, radius)
        low = (box[_FIRST, axis + 1] - 0.5) * width + min(travel, 0.0) - by_shear
        high = (box[_LAST, axis + 1] + 0.5) * width + max(travel, 0.0) + by_shear
        squared_gap += _gap_to_marks(target, axis, low, high) ** 2
        if target.semi_axes[axis] > 0:
            innermost += (max(low - radius, -high - radius, 0.0) / target.semi_axes[axis]) ** 2
            outermost += ((max(-low, high) + radius) / target.semi_axes[axis]) ** 2

    on_globe = target.semi_axes[0] > 0
    if on_globe and (innermost > SLACK or outermost * SLACK < 1):
        return False
    return squared_gap <= radius * radius


@helper
def _reach_by_shear(shape: Shape, axis: int, radius: float) -> float:
    """Return how much farther than its radius a ball may reach along an axis, by its shear."""
    return abs(shape.shear) * radius if axis == 0 else 0.0


@helper
def _gap_to_marks(target: Target, axis: int, low: float, high: float) -> float:
    """Return the distance along one axis from an interval to the nearest mark."""
    marks = target.marks[target.starts[axis] : target.starts[axis + 1]]
    outside = max(marks[0] - high, low - marks[-1], 0.0)
    if target.solid[axis] or outside > 0 or low <= marks[0]:
        return float(outside)
    # The interval may fall between two marks.
    after = count_below(marks, low, False)
    return float(max(min(marks[after] - high, low - marks[after - 1]), 0.0))


@helper
def _draw_cell(
    stream: Stream,
    shape: Shape,
    target: Target,
    key: np.uint64,
    band: int,
    cell: Ints,
    jumps: Floats,
    count: int,
) -> int:
    """Add a cell's jumps that come near the target to `jumps`, and return the new `count`."""
    key = mix(key, stream.labels[band])
    for axis in range(stream.ndim + 1):
        key = mix(key, cell[axis])
    duration = stream.cell_sizes[band, _DURATION]
    times = target.times
    segments = stream.segments

    for jump in range(_poisson_count(stream.count_cdfs, band, uniform(key, 0))):
        counter = _COUNTERS_PER_JUMP * (jump + 1)
        time = (cell[0] - 0.5 + uniform(key, counter + _FOR_TIME)) * duration
        probability = uniform(key, counter + _FOR_RATE)
        rate = quantile(stream.quantiles, segments[band], segments[band + 1], probability)

        # The jump's age and radius in the last frame that it lives to see.
        age = 0.0
        radius = 0.0
        if target.padded:
            if not times[0] <= time <= times[-1]:
                continue
        else:
            frames = count_below(times, time + shape.lifetime / rate, True)
            if frames == 0 or times[frames - 1] < time:
                continue
            age = times[frames - 1] - time
            radius = radius_at(shape, age) * SLACK

        # The place goes into the next free row, which a later jump overwrites if this one misses.
        squared_gap = 0.0
        for axis in range(stream.ndim):
            width = stream.cell_sizes[band, _WIDTH + axis]
            place = (cell[axis + 1] - 0.5 + uniform(key, counter + _FOR_PLACE + axis)) * width
            jumps[count, PLACE + axis] = place
            gap = _gap_from_path(target, axis, place, shape.velocity[axis] * age)
            squared_gap += max(gap - _reach_by_shear(shape, axis, radius), 0.0) ** 2

        if squared_gap <= radius * radius:
            probability = uniform(key, counter + _FOR_AMPLITUDE)
            for axis in range(stream.ndim, AXES):
                jumps[count, PLACE + axis] = 0.0
            jumps[count, TIME] = time
            jumps[count, RATE] = rate
            amplitude = quantile(stream.quantiles, segments[-2], segments[-1], probability)
            jumps[count, AMPLITUDE] = amplitude
            count += 1
    return count


@helper
def _poisson_count(cdfs: Floats, band: int, probability: float) -> int:
    """Return the Poisson quantile. The loop never stops early, so that it is vectorised."""
    count = 0
    for n in range(MOST_JUMPS_PER_CELL):
        count += cdfs[band, n] < probability
    return count


@helper
def _gap_from_path(target: Target, axis: int, start: float, travel: float) -> float:
    """Return how far a moving centre stays outside the range of the marks; negative if inside."""
    below = target.marks[target.starts[axis]] - start - max(travel, 0.0)
    above = start + min(travel, 0.0) - target.marks[target.starts[axis + 1] - 1]
    return float(max(below, above))
