"""Refuses a simulation whose work is out of hand. The work is counted in the steps of `_work`."""

import math
from collections.abc import Sequence

from xmstou import _work
from xmstou.coordinates.domain.domain import Domain
from xmstou.simulation.realisation import Engine

NARROWER_MARGINS = "Use a coarser grid, or a narrower footprint."

# By default any field may take half a minute of one core, and a large one some 15 microseconds for
# each point. Work beyond these limits most often comes from a wrong unit.
_ALWAYS_ALLOWED = 1e10
_ALLOWED_PER_POINT = 5000


def checked_steps(
    domain: Domain, engines: Sequence[Engine], fields: int, max_work: float | None
) -> float:
    """Return the steps that the engines take for so many fields, or refuse the request.

    The work of the footprint's filter counts towards the limit too.
    """
    points = math.prod(domain.shape)
    by_engine = [engine.steps(domain) for engine in engines]
    steps = sum(by_engine)
    filtering = _filtering(domain)
    if max_work is None:
        limit = max(_ALWAYS_ALLOWED, _ALLOWED_PER_POINT * points) * fields
    else:
        limit = _work.checked_limit(max_work)

    def remedy() -> str:
        if filtering > steps:
            cause = f"Most of it goes to the footprint's margins. {NARROWER_MARGINS}"
        else:
            cause = engines[by_engine.index(max(by_engine))].why_costly(domain)
        return f"{cause} To go ahead anyway, raise max_work."

    _work.check(f"Simulating {points:,} points", (steps + filtering) * fields, limit, remedy)
    return steps * fields


def _filtering(domain: Domain) -> float:
    """Return the steps of a footprint. Each axis is filtered in turn, and loses its margins."""
    sizes = list(domain.padded_shape)
    steps = 0.0
    for axis, strip in enumerate(domain.strips):
        # Each weight takes one multiplication and one addition, which are a tenth of a step.
        steps += 0.1 * 2 * strip.margin * math.prod(sizes)
        sizes[axis] = strip.size
    return steps
