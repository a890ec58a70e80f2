"""Refuses work that is out of hand, as `_memory` refuses work that does not fit.

Work is counted in *steps*, the unit of ``max_work``. A step is one pass through an inner loop, such
as adding a jump to one row of a grid. It takes a few nanoseconds. The counts are rough, because
they only have to tell a large request from one that would never finish.
"""

from collections.abc import Callable

from xmstou import _checks


def check(what: str, steps: float, limit: float, remedy: Callable[[], str]) -> None:
    """Refuse more `steps` than the `limit`. Only then is `remedy` called, as it may take work."""
    if not steps <= limit:  # a count that has overflowed to NaN is refused too
        raise ValueError(
            f"{what} needs about {steps:.1e} steps of work (a core does some 3e8 steps a second), "
            f"and the limit is {limit:.1e}. {remedy()}"
        )


def checked_limit(max_work: object) -> float:
    """Return the argument `max_work` as a positive float, which may be infinite."""
    limit = _checks.real("max_work", max_work)
    if limit <= 0:
        raise ValueError(f"max_work must be positive, not {limit:g}.")
    return limit
