"""How long jumps live, what that leaves out, and the fixed-point scale of their sums."""

import functools
import math
from typing import NamedTuple

import numpy as np
import scipy

from xmstou.model import RandomField, structure_of

UNCUT = 45.0  # decay times, after which a jump is below the last bit of any sum
_HEADROOM_BITS = 12


class Truncation(NamedTuple):
    """A jump lives `lifetime / rate`. The field is `constant + quantum * sum`."""

    lifetime: float
    constant: float
    quantum: float


@functools.lru_cache(maxsize=64)
def truncation(model: RandomField, tol: float) -> Truncation:
    """Return the shortest lifetime that leaves an rms error of `tol` standard deviations."""
    kernel = structure_of(model).kernel
    nodes, shares = kernel.shares
    rates, log_weights = nodes.rates[shares > 0], nodes.log_weights[shares > 0]

    def log_beyond(order: int, lifetime: float) -> float:
        terms = log_weights + kernel.log_volume_beyond(order, rates, lifetime)
        return float(scipy.special.logsumexp(terms))

    allowed = log_beyond(2, 0.0) + 2 * math.log(tol)
    if log_beyond(2, UNCUT) > allowed:
        raise ValueError(f"This ambit set grows too fast to reach tol={tol:g}. Raise tol.")
    exact = scipy.optimize.brentq(lambda k: log_beyond(2, k) - allowed, 0.0, UNCUT, xtol=1e-4)
    lifetime = math.ceil(100 * exact) / 100
    lost = math.exp(log_beyond(1, lifetime) - log_beyond(1, 0.0))

    of_drift = drift_level(model)
    of_jumps = model.basis.cumulant(1) * structure_of(model).volume(1) - of_drift
    deviation = math.sqrt(model.basis.cumulant(2) * structure_of(model).volume(2))
    largest = max(model.approximation.sizes.largest * peak(model), deviation, abs(of_jumps))
    return Truncation(lifetime, of_drift + lost * of_jumps, quantum(largest * 2**_HEADROOM_BITS))


def drift_level(model: RandomField) -> float:
    """Return what the basis's drift adds to every value."""
    return model.approximation.drift * structure_of(model).volume(1)


def peak(model: RandomField) -> float:
    """Return about the largest effect of a unit jump."""
    return float(
        structure_of(model).kernel.decay(np.append(0.0, np.geomspace(1e-6, 20, 200))).max()
    )


def quantum(largest: float) -> float:
    """Return the power of two with which 64-bit integers hold sums up to `largest`."""
    return 2.0 ** (math.frexp(largest)[1] - 62)
