"""Turns jumps into balls, one frame after another, so that painting stays within the cache."""

import numpy as np

from xmstou._jit import kernel
from xmstou._types import Floats, Ints
from xmstou.simulation.kernels.numerics import count_below, exp_minus, radius_at
from xmstou.simulation.tables import AMPLITUDE, PLACE, RATE, TIME, Balls, Shape

FIRST, STOP = 0, 1


@kernel
def find_frames(jumps: Floats, times: Floats, lifetime: float, frames: Ints) -> None:
    """Set the range of frames in which each jump is alive."""
    for j in range(len(jumps)):
        frames[j, FIRST] = count_below(times, jumps[j, TIME], False)
        frames[j, STOP] = count_below(times, jumps[j, TIME] + lifetime / jumps[j, RATE], True)


@kernel
def order_by_birth(frames: Ints, born_before: Ints, order: Ints) -> None:
    """Sort jumps by their first frame. `born_before` starts as zeros, two more than the frames."""
    for j in range(len(frames)):
        born_before[frames[j, FIRST] + 1] += 1
    for frame in range(1, len(born_before)):
        born_before[frame] += born_before[frame - 1]
    for j in range(len(frames)):
        order[born_before[frames[j, FIRST]]] = j
        born_before[frames[j, FIRST]] += 1


@kernel
def age_jumps(
    jumps: Floats,
    frames: Ints,
    born_by: Ints,
    alive: Ints,
    times: Floats,
    shape: Shape,
    per_quantum: float,
    cursor: Ints,
    balls: Balls,
) -> int:
    """Fill `balls` and return their count.

    `alive` starts as the jumps in order of birth. Each frame reads those up to `born_by[frame]`,
    from the youngest down, and packs the survivors against that end. `cursor` holds the frame,
    the oldest survivor, and the places to read and write; it starts as 0, 0, -1, -1.
    """
    frame, oldest, read, write = cursor[0], cursor[1], cursor[2], cursor[3]
    moving = shape.velocity[0] != 0 or shape.velocity[1] != 0 or shape.velocity[2] != 0
    count = 0
    while frame < len(times) and count < len(balls.frame):
        if read < 0:
            read = write = born_by[frame]
        now = times[frame]
        last = max(oldest, read - (len(balls.frame) - count))
        for place in range(read - 1, last - 1, -1):
            j = np.uint64(alive[np.uint64(place)])
            alive[np.uint64(write - 1)] = j
            write -= frames[j, STOP] > frame + 1
            age = now - jumps[j, TIME]
            decay = exp_minus(jumps[j, RATE] * age)
            if len(shape.weights) > 1:
                decay *= shape.weights[0]
                for term in range(1, len(shape.weights)):
                    scaled = shape.multiples[term] * jumps[j, RATE] * age
                    decay += shape.weights[term] * exp_minus(scaled)
                decay = max(decay, 0.0)
            ball = np.uint64(count)
            balls.frame[ball], balls.jump[ball] = frame, j
            balls.value[ball] = int(jumps[j, AMPLITUDE] * per_quantum * decay)
            balls.radius[ball] = radius_at(shape, age)
            for axis in range(4):
                balls.centre[ball, axis] = jumps[j, PLACE + axis]
            if moving:
                for axis in range(3):
                    balls.centre[ball, axis] += shape.velocity[axis] * age
            count += frames[j, STOP] > frame
        read = last
        if read == oldest:
            frame, oldest, read = frame + 1, write, -1
    cursor[0], cursor[1], cursor[2], cursor[3] = frame, oldest, read, write
    return count
