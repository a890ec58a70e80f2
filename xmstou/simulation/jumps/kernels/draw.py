"""Visits the cells that can reach a target, and draws their jumps."""

import math

import numpy as np

from xmstou._jit import helper, kernel
from xmstou._types import Floats, Ints
from xmstou.simulation.jumps.tables import (
    AMPLITUDE,
    MEAN_JUMPS_PER_CELL,
    PLACE,
    RATE,
    TIME,
    Shape,
    Stream,
    Target,
)
from xmstou.simulation.kernels.numerics import count_below, mix, quantile, radius_at, uniform

MOST_JUMPS_PER_CELL = 64
STACK_SHAPE = (5 * 64, 2, 5)  # boxes of cells: first and last index along time and four axes

_POISSON = np.cumsum(
    [
        math.exp(-MEAN_JUMPS_PER_CELL) * MEAN_JUMPS_PER_CELL**n / math.factorial(n)
        for n in range(MOST_JUMPS_PER_CELL)
    ]
)
_SLACK = 1 + 1e-9  # pruning must err towards keeping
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
    """Write a batch of jumps, and return their count.

    `cursor` holds the number of bands begun and of boxes on the `stack`. It starts as zeros, and
    a further call goes on from it. All is drawn once it is past the last band.
    """
    band, depth, count = cursor[0] - 1, cursor[1], 0
    for _ in range(_VISITS_PER_CALL):
        if count + MOST_JUMPS_PER_CELL > len(jumps):
            break
        if depth == 0:
            band += 1
            if band == len(stream.labels):
                break
            _enclose(stream, shape, target, band, stack[0])
            depth = 1
        box = stack[depth - 1]
        if not (target.padded or _may_reach(stream, shape, target, band, box)):
            depth -= 1
            continue
        widest = 0
        for axis in range(1, stream.ndim + 1):
            if box[1, axis] - box[0, axis] > box[1, widest] - box[0, widest]:
                widest = axis
        if box[0, widest] == box[1, widest]:
            count = _draw_cell(stream, shape, target, key, band, box[0], jumps, count)
            depth -= 1
            continue
        for axis in range(stream.ndim + 1):
            stack[depth, 0, axis], stack[depth, 1, axis] = box[0, axis], box[1, axis]
        stack[depth, 1, widest] = (box[0, widest] + box[1, widest]) >> 1
        box[0, widest] = stack[depth, 1, widest] + 1
        depth += 1
    cursor[0], cursor[1] = band + 1, depth
    return count


@helper
def _enclose(stream: Stream, shape: Shape, target: Target, band: int, box: Ints) -> None:
    """Set `box` to hold all cells that matter. Cell i spans i - 1/2 to i + 1/2."""
    life = 0.0 if target.padded else shape.lifetime / stream.slowest[band] * _SLACK
    radius = 0.0 if target.padded else radius_at(shape, life) * _SLACK
    duration, width = stream.cell_sizes[band, 0], stream.cell_sizes[band, 1]
    box[0, 0] = math.floor((target.times[0] - life) / duration + 0.499)
    box[1, 0] = math.floor(target.times[-1] / duration + 0.501)
    for axis in range(stream.ndim):
        reach = radius * (1 + abs(shape.shear)) + abs(shape.velocity[axis]) * life
        low, high = target.marks[target.starts[axis]], target.marks[target.starts[axis + 1] - 1]
        box[0, axis + 1] = math.floor((low - reach) / width + 0.499)
        box[1, axis + 1] = math.floor((high + reach) / width + 0.501)


@helper
def _may_reach(stream: Stream, shape: Shape, target: Target, band: int, box: Ints) -> bool:
    """Tell whether a jump from these cells could touch the target."""
    duration, width = stream.cell_sizes[band, 0], stream.cell_sizes[band, 1]
    life = shape.lifetime / stream.slowest[band] * _SLACK
    earliest, latest = (box[0, 0] - 0.5) * duration, (box[1, 0] + 0.5) * duration
    frames = count_below(target.times, latest + life, True)
    if frames == 0 or target.times[frames - 1] < earliest:
        return False
    age = min(target.times[frames - 1] - earliest, life)
    radius = radius_at(shape, age) * _SLACK
    squared_gap = nearest = farthest = 0.0
    for axis in range(stream.ndim):
        travel = shape.velocity[axis] * age
        lean = abs(shape.shear) * radius if axis == 0 else 0.0
        low = (box[0, axis + 1] - 0.5) * width + min(travel, 0.0) - lean
        high = (box[1, axis + 1] + 0.5) * width + max(travel, 0.0) + lean
        squared_gap += _gap(target, axis, low, high) ** 2
        if target.semi_axes[axis] > 0:
            nearest += (max(low - radius, -high - radius, 0.0) / target.semi_axes[axis]) ** 2
            farthest += ((max(-low, high) + radius) / target.semi_axes[axis]) ** 2
    if target.semi_axes[0] > 0 and (nearest > _SLACK or farthest * _SLACK < 1):
        return False
    return squared_gap <= radius * radius


@helper
def _gap(target: Target, axis: int, low: float, high: float) -> float:
    """The distance along one axis from an interval to the nearest mark."""
    marks = target.marks[target.starts[axis] : target.starts[axis + 1]]
    outside = max(marks[0] - high, low - marks[-1], 0.0)
    if target.solid[axis] or outside > 0 or low <= marks[0]:
        return float(outside)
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
    """Append the cell's jumps that come near the target. Each has eight counters of its own."""
    key = mix(key, stream.labels[band])
    for axis in range(stream.ndim + 1):
        key = mix(key, cell[axis])
    u, in_cell = uniform(key, 0), 0
    for n in range(MOST_JUMPS_PER_CELL):
        in_cell += _POISSON[n] < u
    duration, width = stream.cell_sizes[band, 0], stream.cell_sizes[band, 1]
    times, segments = target.times, stream.segments
    for counter in range(8, 8 * in_cell + 8, 8):
        time = (cell[0] - 0.5 + uniform(key, counter)) * duration
        u = uniform(key, counter + 1)
        rate = quantile(stream.quantiles, segments[band], segments[band + 1], u)
        age = radius = 0.0
        if target.padded:
            if not times[0] <= time <= times[-1]:
                continue
        else:
            frames = count_below(times, time + shape.lifetime / rate, True)
            if frames == 0 or times[frames - 1] < time:
                continue
            age = times[frames - 1] - time
            radius = radius_at(shape, age) * _SLACK
        squared_gap = 0.0
        for axis in range(stream.ndim):
            place = (cell[axis + 1] - 0.5 + uniform(key, counter + 3 + axis)) * width
            jumps[count, PLACE + axis] = place
            travel = shape.velocity[axis] * age
            before = target.marks[target.starts[axis]] - place - max(travel, 0.0)
            after = place + min(travel, 0.0) - target.marks[target.starts[axis + 1] - 1]
            lean = abs(shape.shear) * radius if axis == 0 else 0.0
            squared_gap += max(max(before, after) - lean, 0.0) ** 2
        if squared_gap <= radius * radius:
            u = uniform(key, counter + 2)
            for axis in range(stream.ndim, 4):
                jumps[count, PLACE + axis] = 0.0
            jumps[count, TIME], jumps[count, RATE] = time, rate
            jumps[count, AMPLITUDE] = quantile(stream.quantiles, segments[-2], segments[-1], u)
            count += 1
    return count
