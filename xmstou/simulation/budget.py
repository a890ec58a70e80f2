"""Refuses a simulation whose work is out of hand. A step of work takes a few nanoseconds."""

import math
from collections.abc import Callable

from xmstou import _checks
from xmstou.coordinates.domain.domain import Domain

NARROWER_MARGINS = "Use a coarser grid, or a narrower footprint."

_STEPS_PER_TAP = 0.1  # of a filter
_ALWAYS_ALLOWED = 1e10
_ALLOWED_PER_POINT = 5000


def check(
    domain: Domain, steps: float, fields: int, max_work: float | None, cause: Callable[[], str]
) -> None:
    """Refuse so many fields of so many `steps` each. `cause` explains why an engine needs them."""
    points, filtering = math.prod(domain.shape), _filtering(domain)
    if max_work is None:
        limit = max(_ALWAYS_ALLOWED, _ALLOWED_PER_POINT * points) * fields
    elif (limit := _checks.real("max_work", max_work)) <= 0:
        raise ValueError(f"max_work must be positive, not {limit:g}.")
    if not (total := (steps + filtering) * fields) <= limit:
        of_margins = f"Most of it goes to the footprint's margins. {NARROWER_MARGINS}"
        raise ValueError(
            f"This needs about {total:.1e} steps of work for {points:,} points (a core does some "
            f"3e8 steps a second), and the limit is {limit:.1e}. "
            f"{of_margins if filtering > steps else cause()} To go ahead anyway, raise max_work."
        )


def _filtering(domain: Domain) -> float:
    """The steps that a footprint takes. Each axis is filtered, and then loses its margins."""
    sizes, steps = [len(strip.values) for strip in domain.strips], 0.0
    for axis, strip in enumerate(domain.strips):
        steps += _STEPS_PER_TAP * 2 * strip.margin * math.prod(sizes)
        sizes[axis] = strip.size
    return steps
