"""The compiled Gibbs sampler. Importing it imports numba, so that is left until needed."""

import math

import numpy as np

from xmstou._jit import helper, summing_kernel
from xmstou._types import Array, Floats, Ints
from xmstou.simulation.kernels.numerics import mix, uniform

# Below this bound, over 38% of normal proposals are accepted, and each costs only a look-up.
# Exponential ones are accepted more often, but each costs a logarithm and an exponential.
_EXPONENTIAL_FROM = 0.3
_UNUSED_BITS = 64 - 16  # the top 16 bits of a random number pick one of 2¹⁶ normal quantiles


@summing_kernel
def sweep(
    column_starts: Ints,
    rows: Array,
    entries: Floats,
    sites: Ints,
    numbers: Ints,
    count: int,
    censoring: Floats,
    thresholds: Floats,
    keys: Array,
    normals: Floats,
    sweeps: int,
    scratch: Floats,
    state: Floats,
    residuals: Floats,
) -> None:
    """Redraw the censored values of `state`, on (value, member), one by one, `sweeps` times over.

    The field `z` is normal with the precision matrix `B'B`. With `b` the column `i` of `B`, the law
    of `z[i]` given all other values is normal, with::

        precision = b'b        mean = z[i] - b'(B z) / precision

    Each of the `sites` is drawn from this law, truncated to lie above its threshold where
    `censoring` is 1, and below it where `censoring` is -1. `numbers` holds each site's index among
    all `count` values of the data, which selects its random numbers.

    The first three arguments are `B` in compressed columns, and `residuals` is kept equal to `B z`.
    `keys` and the work array `scratch` have an entry for each member. `normals` holds 2¹⁶ evenly
    spaced quantiles of the standard normal law.

    References
    ----------
    Geweke (1991), Efficient simulation from the multivariate normal and Student-t distributions
    subject to linear constraints, Computing Science and Statistics 23, 571-578.
    """
    members = len(keys)
    for turn in range(sweeps):
        for i in range(len(sites)):
            site = sites[i]

            # The scratch gets each member's b'(B z).
            precision = 0.0
            for member in range(members):
                scratch[member] = 0.0
            for k in range(column_starts[site], column_starts[site + 1]):
                entry = entries[k]
                row = residuals[rows[k]]
                precision += entry * entry
                for member in range(members):
                    scratch[member] += entry * row[member]

            # The scratch gets each member's change. A negative deviation mirrors an upper bound.
            deviation = censoring[i] / math.sqrt(precision)
            for member in range(members):
                mean = state[site, member] - scratch[member] / precision
                key = mix(keys[member], turn * count + numbers[i])
                bound = (thresholds[i] - mean) / deviation
                drawn = mean + deviation * _normal_above(bound, key, normals)
                scratch[member] = drawn - state[site, member]
                state[site, member] = drawn

            for k in range(column_starts[site], column_starts[site + 1]):
                entry = entries[k]
                row = residuals[rows[k]]
                for member in range(members):
                    row[member] += entry * scratch[member]


@helper
def _normal_above(bound: float, key: np.uint64, normals: Floats) -> float:
    """Draw a standard normal number above the bound `a`, by rejection.

    Under a low bound, normal numbers are drawn until one is above it. In the tail the proposal is
    `x = a + E / λ`, with `E` standard exponential and the best rate `λ = (a + sqrt(a² + 4)) / 2`.
    It is accepted with the probability `exp(-(x - λ)² / 2)`.

    References
    ----------
    Robert (1995), Simulation of truncated normal variables, Statistics and Computing 5, 121-125.
    """
    counter = 0
    while bound < _EXPONENTIAL_FROM:
        proposal = normals[mix(key, counter) >> np.uint64(_UNUSED_BITS)]
        if proposal > bound:
            return float(proposal)
        counter += 1
    rate = (bound + math.sqrt(bound * bound + 4)) / 2
    while True:
        proposal = bound - math.log(1 - uniform(key, counter)) / rate
        rejected = uniform(key, counter + 1) > math.exp(-((proposal - rate) ** 2) / 2)
        if not rejected:  # written this way round, so that a bound of NaN ends the loop too
            return float(proposal)
        counter += 2
