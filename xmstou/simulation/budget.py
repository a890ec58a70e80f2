"""Refuses a simulation whose work is out of hand. A step of work takes a few nanoseconds."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

from xmstou import _checks
from xmstou.coordinates.domain.domain import Domain

NARROWER_MARGINS = "Use a coarser grid, or a narrower footprint."

_STEPS_PER_TAP = 0.1  # of a filter: one multiplication and one addition, in a tight loop
# The default limit lets any field take half a minute of one core, and a large one some 15
# microseconds for each point. Work beyond that most often comes from a wrong unit.
_ALWAYS_ALLOWED = 1e10
_ALLOWED_PER_POINT = 5000


class Work(NamedTuple):
    """What one engine takes for one field. `cause` explains why, should it be too much."""

    steps: float
    cause: Callable[[], str]


def check(domain: Domain, engines: Sequence[Work], fields: int, max_work: float | None) -> None:
    """Refuse so many fields, if their engines and their footprint take too much work."""
    points = math.prod(domain.shape)
    steps = sum(work.steps for work in engines)
    filtering = _filtering(domain)
    total = (steps + filtering) * fields
    limit = _limit(points, fields, max_work)
    if total <= limit:  # which an estimate that has overflowed to NaN is not
        return
    if filtering > steps:
        cause = f"Most of it goes to the footprint's margins. {NARROWER_MARGINS}"
    else:
        cause = max(engines, key=lambda work: work.steps).cause()
    raise ValueError(
        f"This needs about {total:.1e} steps of work for {points:,} points (a core does some "
        f"3e8 steps a second), and the limit is {limit:.1e}. {cause} To go ahead anyway, raise "
        "max_work."
    )


def _limit(points: int, fields: int, max_work: float | None) -> float:
    if max_work is None:
        return max(_ALWAYS_ALLOWED, _ALLOWED_PER_POINT * points) * fields
    limit = _checks.real("max_work", max_work)
    if limit <= 0:
        raise ValueError(f"max_work must be positive, not {limit:g}.")
    return limit


def _filtering(domain: Domain) -> float:
    """Return the steps of a footprint. Each axis is filtered, and then loses its margins."""
    sizes = list(domain.padded_shape)
    steps = 0.0
    for axis, strip in enumerate(domain.strips):
        steps += _STEPS_PER_TAP * 2 * strip.margin * math.prod(sizes)
        sizes[axis] = strip.size
    return steps
