"""Drives the kernels that draw and age jumps, in batches of bounded size."""

from collections.abc import Iterator

import numpy as np

from xmstou._types import Floats, Ints
from xmstou.coordinates.domain.domain import Domain
from xmstou.model import RandomField, structure_of
from xmstou.simulation.jumps import cells
from xmstou.simulation.jumps.painters import Painter
from xmstou.simulation.jumps.tables import JUMP_COLUMNS, Balls, Shape, Target

JUMPS_PER_BATCH = 2**17
_BALLS_PER_BATCH = 2**12


def shape_of(model: RandomField, domain: Domain, lifetime: float) -> Shape:
    """Return how the model's jumps act on the domain's axes."""
    kernel, (scales, shear) = structure_of(model).kernel, structure_of(model).metric
    velocity = np.zeros(4)
    for axis, (name, scale) in enumerate(zip(domain.axis_names, scales, strict=False)):
        velocity[axis] = (model.advection or {}).get(name, 0.0) / scale
    terms = np.array(kernel.weights), np.array(kernel.multiples)
    return Shape(lifetime, *model.ambit.profile, *terms, velocity, shear)


def target_of(times: Floats, painter: Painter) -> Target:
    """Return the target that is a painter's points at ascending times."""
    starts = np.cumsum([0, *map(len, painter.marks)])
    marks, solid = np.concatenate(painter.marks), np.array(painter.solid)
    return Target(times, marks, starts, solid, painter.semi_axes, padded=False)


def drawn(model: RandomField, key: np.uint64, shape: Shape, target: Target) -> Iterator[Floats]:
    """Yield all jumps that reach the target, and some near misses. A batch overwrites the last."""
    from xmstou.simulation.jumps.kernels import draw

    law = cells.of_model(model)
    cursor, stack = np.zeros(2, np.int64), np.empty(draw.STACK_SHAPE, np.int64)
    jumps = np.empty((JUMPS_PER_BATCH, JUMP_COLUMNS))
    while cursor[0] <= len(law.labels):
        yield jumps[: draw.draw(law, shape, target, key, cursor, stack, jumps)]


def frames_of(jumps: Floats, times: Floats, shape: Shape) -> Ints:
    """Return each jump's first frame, and the one past its last."""
    from xmstou.simulation.jumps.kernels import ageing

    frames = np.empty((len(jumps), 2), np.int64)
    ageing.find_frames(jumps, times, shape.lifetime, frames)
    return frames


def aged(
    jumps: Floats, frames: Ints, times: Floats, shape: Shape, quantum: float
) -> Iterator[tuple[Balls, int]]:
    """Yield the balls that the jumps make in their frames, and their count."""
    from xmstou.simulation.jumps.kernels import ageing

    born_by, ordered = np.zeros(len(times) + 1, np.int64), np.empty_like(jumps)
    origins, alive = np.empty((2, len(jumps)), np.int64)
    ageing.order_by_birth(jumps, frames, born_by, ordered, origins, alive)
    size = _BALLS_PER_BATCH
    frame, jump, value = np.empty((3, size), np.int64)
    balls = Balls(frame, jump, value, np.empty(size), np.empty((size, 4)), origins)
    cursor = np.zeros(3, np.int64)
    while cursor[0] < len(times):
        yield (
            balls,
            ageing.age_jumps(ordered, born_by, alive, times, shape, 1 / quantum, cursor, balls),
        )
