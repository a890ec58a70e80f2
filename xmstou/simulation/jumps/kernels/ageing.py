"""Turns jumps into balls, one frame after another, so that painting stays within the cache.

At the age `a`, a jump born at the place `ξ` adds `amplitude * decay(rate * a)` to all points within
`radius(a)` of `ξ + velocity * a`.
"""

import numpy as np

from xmstou._jit import helper, kernel
from xmstou._types import Floats, Ints
from xmstou.simulation.jumps.kernels.shape import decay_at, radius_at
from xmstou.simulation.jumps.tables import (
    AMPLITUDE,
    AXES,
    JUMP_COLUMNS,
    PLACE,
    RATE,
    TIME,
    Balls,
    Shape,
)
from xmstou.simulation.kernels.numerics import count_below

FIRST = 0  # the column of `frames` that holds a jump's first frame
STOP = 1  # and the frame past its last

# An entry of `alive` packs a jump's row into its low bits and its `STOP` frame into the others, so
# that dropping the dead reads and moves one number for each jump.
_ROW_BITS = 32
_ROW_MASK = (1 << _ROW_BITS) - 1  # picks the row out of an entry

# The cursor of `age_jumps` holds the frame, and two positions in `alive`.
_FRAME = 0
_OLDEST = 1  # the position of the oldest survivor
_NEXT = 2  # the position of the next jump to turn into a ball


@kernel
def find_frames(jumps: Floats, times: Floats, lifetime: float, frames: Ints) -> None:
    """Set each row of `frames` to the range of frames in which a jump is alive."""
    for j in range(len(jumps)):
        birth = jumps[j, TIME]
        death = birth + lifetime / jumps[j, RATE]
        frames[j, FIRST] = count_below(times, birth, False)
        frames[j, STOP] = count_below(times, death, True)


@kernel
def order_by_birth(
    jumps: Floats, frames: Ints, born_by: Ints, ordered: Floats, origins: Ints, alive: Ints
) -> None:
    """Copy the jumps that see a frame into `ordered`, by a counting sort on their first frame.

    `born_by` starts as zeros, one more than there are frames, and ends as the number of jumps born
    up to each frame. For each copy, `origins` gets its row in `jumps` and `alive` gets its entry.
    """
    for j in range(len(jumps)):
        if frames[j, FIRST] < frames[j, STOP]:
            born_by[frames[j, FIRST] + 1] += 1
    for frame in range(1, len(born_by)):
        born_by[frame] += born_by[frame - 1]

    # Here `born_by[frame]` is the next free row for a jump that is born in that frame.
    for j in range(len(jumps)):
        if frames[j, FIRST] < frames[j, STOP]:
            row = born_by[frames[j, FIRST]]
            born_by[frames[j, FIRST]] += 1
            origins[row] = j
            alive[row] = (frames[j, STOP] << _ROW_BITS) | row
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
    starts as three zeros, and a further call goes on from it. All is done once its first entry is
    past the last frame.
    """
    frame = cursor[_FRAME]
    oldest = cursor[_OLDEST]
    position = cursor[_NEXT]
    capacity = len(balls.frame)
    count = 0
    while frame < len(times) and count < capacity:
        taken = min(born_by[frame] - position, capacity - count)
        for i in range(np.uint64(taken)):
            ball = np.uint64(count + i)
            jump = np.uint64(alive[np.uint64(position + i)] & _ROW_MASK)
            age = times[frame] - jumps[jump, TIME]
            quanta = jumps[jump, AMPLITUDE] * per_quantum
            balls.frame[ball] = frame
            balls.jump[ball] = jump
            balls.value[ball] = int(quanta * decay_at(shape, jumps[jump, RATE] * age))
            balls.radius[ball] = radius_at(shape, age)
            for axis in range(AXES):
                balls.centre[ball, axis] = jumps[jump, PLACE + axis] + shape.velocity[axis] * age
        count += taken
        position += taken

        if position == born_by[frame]:
            frame += 1
            oldest = _drop_the_dead(alive, oldest, position, frame)
            position = oldest
    cursor[_FRAME] = frame
    cursor[_OLDEST] = oldest
    cursor[_NEXT] = position
    return count


@helper
def _drop_the_dead(alive: Ints, start: int, stop: int, frame: int) -> int:
    """Move the entries of `alive[start:stop]` that see `frame` up to `stop`; return their start.

    The survivors then lie next to the jumps that are yet to be born.
    """
    oldest = stop
    for position in range(stop - 1, start - 1, -1):
        # Every entry is copied, and a dead one is overwritten. That saves an unpredictable branch.
        entry = alive[np.uint64(position)]
        alive[np.uint64(oldest - 1)] = entry
        oldest -= (entry >> _ROW_BITS) > frame
    return oldest
