"""Turns jumps into balls, one frame after another, so that painting stays within the cache."""

import numpy as np

from xmstou._jit import helper, kernel
from xmstou._types import Floats, Ints
from xmstou.simulation.jumps.tables import AMPLITUDE, JUMP_COLUMNS, PLACE, RATE, TIME, Balls, Shape
from xmstou.simulation.kernels.numerics import count_below, exp_minus, radius_at

FIRST, STOP = 0, 1


@kernel
def find_frames(jumps: Floats, times: Floats, lifetime: float, frames: Ints) -> None:
    """Set the range of frames in which each jump is alive."""
    for j in range(len(jumps)):
        frames[j, FIRST] = count_below(times, jumps[j, TIME], False)
        frames[j, STOP] = count_below(times, jumps[j, TIME] + lifetime / jumps[j, RATE], True)


@kernel
def order_by_birth(
    jumps: Floats, frames: Ints, born_by: Ints, ordered: Floats, origins: Ints, alive: Ints
) -> None:
    """Copy the jumps that see a frame into `ordered`, by their first frame.

    `born_by` starts as zeros, one more than the frames, and ends as the count up to each frame.
    `origins` gets each copy's row in `jumps`. `alive` gets its own row, and in the upper half the
    frame past its last.
    """
    for j in range(len(jumps)):
        if frames[j, FIRST] < frames[j, STOP]:
            born_by[frames[j, FIRST] + 1] += 1
    for frame in range(1, len(born_by)):
        born_by[frame] += born_by[frame - 1]
    for j in range(len(jumps)):
        if frames[j, FIRST] < frames[j, STOP]:
            row = born_by[frames[j, FIRST]]
            born_by[frames[j, FIRST]] += 1
            origins[row], alive[row] = j, frames[j, STOP] << 32 | row
            for column in range(JUMP_COLUMNS):
                ordered[row, column] = jumps[j, column]


@kernel
def age_jumps(
    jumps: Floats,
    born_by: Ints,
    alive: Ints,
    times: Floats,
    shape: Shape,
    per_quantum: float,
    cursor: Ints,
    balls: Balls,
) -> int:
    """Fill `balls` from the results of `order_by_birth`, and return their count.

    A frame's jumps are those in `alive` from the oldest survivor up to `born_by[frame]`. `cursor`
    holds the frame, that survivor's place, and the next place to read; it starts as zeros.
    """
    frame, oldest, read = cursor[0], cursor[1], cursor[2]
    count = 0
    while frame < len(times) and count < len(balls.frame):
        taken = min(born_by[frame] - read, len(balls.frame) - count)
        for i in range(np.uint64(taken)):
            ball, j = np.uint64(count + i), np.uint64(alive[np.uint64(read + i)] & 0xFFFFFFFF)
            age = times[frame] - jumps[j, TIME]
            size = jumps[j, AMPLITUDE] * per_quantum
            balls.frame[ball], balls.jump[ball] = frame, j
            balls.value[ball] = int(size * _decay(shape, jumps[j, RATE] * age))
            balls.radius[ball] = radius_at(shape, age)
            for axis in range(4):
                balls.centre[ball, axis] = jumps[j, PLACE + axis] + shape.velocity[axis] * age
        count, read = count + taken, read + taken
        if read == born_by[frame]:
            frame += 1
            write = read
            for place in range(read - 1, oldest - 1, -1):
                entry = alive[np.uint64(place)]
                alive[np.uint64(write - 1)] = entry
                write -= entry >> 32 > frame
            oldest = read = write
    cursor[0], cursor[1], cursor[2] = frame, oldest, read
    return count


@helper
def _decay(shape: Shape, scaled_age: float) -> float:
    if len(shape.weights) == 1:
        return exp_minus(scaled_age)
    total = 0.0
    for term in range(len(shape.weights)):
        total += shape.weights[term] * exp_minus(shape.multiples[term] * scaled_age)
    return max(total, 0.0)
