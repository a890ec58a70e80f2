"""Drives the kernels that draw and age jumps, in batches of bounded size.

A kernel stops when its output is full, and notes in a cursor where the next call must go on.
"""

from collections.abc import Iterator

import numpy as np

from xmstou._types import Floats, Ints
from xmstou.coordinates.domain.domain import Domain
from xmstou.model.components import AmbitField
from xmstou.simulation import seeds
from xmstou.simulation.jumps import cells
from xmstou.simulation.jumps.tables import AXES, JUMP_COLUMNS, Balls, Shape, Target

JUMPS_PER_BATCH = 2**17  # 7 MB. Each batch is one more sweep through the frames.
_BALLS_PER_BATCH = 2**12  # 260 kB, which stay in the cache between ageing and painting


def shape_of(source: AmbitField, domain: Domain, lifetime: float) -> Shape:
    """Return how a source's jumps act on the domain's axes."""
    advection = dict(zip(source.axes, source.velocity.tolist(), strict=True))
    velocity = np.zeros(AXES)
    for axis, (name, scale) in enumerate(
        zip(domain.axis_names, source.metric.scales, strict=False)
    ):
        velocity[axis] = advection.get(name, 0.0) / scale
    ages, radii = source.kernel.ambit.knots
    return Shape(
        lifetime=lifetime,
        power=np.nan if ages.size else source.kernel.ambit.growth,
        ages=ages,
        radii=radii,
        weights=np.array(source.kernel.weights),
        multiples=np.array(source.kernel.multiples),
        velocity=velocity,
        shear=source.metric.shear,
    )


def drawn(source: AmbitField, key: np.uint64, shape: Shape, target: Target) -> Iterator[Floats]:
    """Yield all jumps that reach the target, and some near misses, for a replicate's `key`.

    All batches share one buffer, so each must be used before the next is asked for.
    """
    from xmstou.simulation.jumps.kernels import draw

    stream = cells.stream_of(source)
    key = seeds.branch(key, seeds.Purpose.AMBIT_FIELD, source.number)
    cursor = np.zeros(2, np.int64)  # its first entry counts the bands that have been started
    stack = np.empty(draw.STACK_SHAPE, np.int64)
    jumps = np.empty((JUMPS_PER_BATCH, JUMP_COLUMNS))
    while cursor[0] <= len(stream.labels):
        count = draw.draw(stream, shape, target, key, cursor, stack, jumps)
        yield jumps[:count]


def frames_of(jumps: Floats, times: Floats, shape: Shape) -> Ints:
    """Return the first frame in which each jump is alive, and the frame after its last."""
    from xmstou.simulation.jumps.kernels import ageing

    frames = np.empty((len(jumps), 2), np.int64)
    ageing.find_frames(jumps, times, shape.lifetime, frames)
    return frames


def aged(
    jumps: Floats, frames: Ints, times: Floats, shape: Shape, quantum: float
) -> Iterator[tuple[Balls, int]]:
    """Yield a buffer of the balls that the jumps make in their frames, and the count in it."""
    from xmstou.simulation.jumps.kernels import ageing

    born_by = np.zeros(len(times) + 1, np.int64)
    ordered = np.empty_like(jumps)
    origins = np.empty(len(jumps), np.int64)
    alive = np.empty(len(jumps), np.int64)
    ageing.order_by_birth(jumps, frames, born_by, ordered, origins, alive)

    balls = Balls(
        frame=np.empty(_BALLS_PER_BATCH, np.int64),
        jump=np.empty(_BALLS_PER_BATCH, np.int64),
        value=np.empty(_BALLS_PER_BATCH, np.int64),
        radius=np.empty(_BALLS_PER_BATCH),
        centre=np.empty((_BALLS_PER_BATCH, AXES)),
        origins=origins,
    )
    cursor = np.zeros(3, np.int64)  # its first entry is the frame
    while cursor[0] < len(times):
        count = ageing.age_jumps(ordered, born_by, alive, times, shape, 1 / quantum, cursor, balls)
        yield balls, count
