"""The age at which jumps are dropped, the mean that is then lost, and the unit of their sums."""

import functools
import math
from typing import NamedTuple

import numpy as np
import scipy

from xmstou._types import Floats
from xmstou.model.components import AmbitField

_UNCUT = 45.0  # decay times; exp(-45) is below 2**-64, and so below the last bit of any sum


class Truncation(NamedTuple):
    """How the sum of the jumps is cut off and rounded.

    A jump is dropped at the age `lifetime / rate`. The others are added up as whole multiples of
    `quantum`, and the field is `constant + quantum * sum`.
    """

    lifetime: float
    constant: float
    quantum: float


@functools.lru_cache(maxsize=64)
def for_tolerance(source: AmbitField, tol: float) -> Truncation:
    """Return the shortest lifetime that leaves an rms error of `tol` standard deviations.

    With `V(n, K)` the integral of the kernel's `n`-th power beyond `K` decay times, the lifetime
    solves `V(2, K) = tol² V(2, 0)`. The share `V(1, K) / V(1, 0)` of the jumps' mean is put back.
    """
    nodes, shares = source.kernel.shares
    rates = nodes.rates[shares > 0]
    log_weights = nodes.log_weights[shares > 0]

    def log_beyond(order: int, lifetime: float) -> float:
        terms = log_weights + source.kernel.log_volume_beyond(order, rates, lifetime)
        return float(scipy.special.logsumexp(terms))

    allowed = log_beyond(2, 0.0) + 2 * math.log(tol)
    if log_beyond(2, _UNCUT) > allowed:
        raise ValueError(f"This ambit set grows too fast to reach tol={tol:g}. Raise tol.")
    exact = scipy.optimize.brentq(lambda k: log_beyond(2, k) - allowed, 0.0, _UNCUT, xtol=1e-4)
    lifetime = math.ceil(100 * exact) / 100  # so that the solver's last digits change no field
    lost_share = math.exp(log_beyond(1, lifetime) - log_beyond(1, 0.0))

    drift = _drift_level(source)
    jump_mean = source.mean - drift
    largest_jump = source.approximation.sizes.largest * _peak(source)
    largest = max(largest_jump, math.sqrt(source.sill), abs(jump_mean))
    return Truncation(
        lifetime=lifetime,
        constant=drift + lost_share * jump_mean,
        quantum=_quantum(largest * 2**12),  # a sum may be 4,096 times as large
    )


def for_given(source: AmbitField, amplitudes: Floats, tol: float | None) -> Truncation:
    """Return the truncation of a catalogue's jumps. They were drawn for `tol`, if it is given."""
    sizes = np.abs(amplitudes)
    safe_quantum = _quantum(sizes.sum() * _peak(source))  # even if all of them overlap
    if tol is None:
        return Truncation(_UNCUT, _drift_level(source), safe_quantum)
    as_drawn = for_tolerance(source, tol)
    if sizes.max(initial=0) > source.approximation.sizes.largest:  # the user has enlarged them
        return as_drawn._replace(quantum=safe_quantum)
    return as_drawn


def _drift_level(source: AmbitField) -> float:
    """Return what the basis's drift adds to every value."""
    return source.approximation.drift * source.volume(1)


def _peak(source: AmbitField) -> float:
    """Return about the largest effect of a unit jump. A CAR field's comes some time after birth."""
    scaled_ages = np.append(0.0, np.geomspace(1e-6, 20, 200))
    return float(source.kernel.decay(scaled_ages).max())


def _quantum(largest: float) -> float:
    """Return the power of two with which 64-bit integers hold sums up to `largest`."""
    _, exponent = math.frexp(largest)
    # Of the 63 bits beside the sign, one is kept spare for differences of sums.
    return 2.0 ** (exponent - 62)
