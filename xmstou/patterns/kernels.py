"""The recursion of the amplitudes, and their errors at kriging neighbours."""

import math

from xmstou._jit import summing_kernel
from xmstou._types import Floats, Ints


@summing_kernel
def advance(
    coefficients: Floats, shared: int, gains: Floats, state: Floats, series: Floats
) -> None:
    """Turn innovations on (step, pattern) into amplitudes, and carry the `state` along.

    The state holds one running mean of all amplitudes for each of the `gains`. Beyond its first
    `shared` entries, an amplitude depends only on its own.
    """
    steps, patterns = series.shape
    for step in range(steps):
        for pattern in range(patterns):
            total = 0.0
            for entry in range(shared):
                total += coefficients[pattern, entry] * state[entry]
            for entry in range(shared + pattern, len(state), patterns):
                total += coefficients[pattern, entry] * state[entry]
            series[step, pattern] += total
        for mean in range(len(gains)):
            for pattern in range(patterns):
                entry = mean * patterns + pattern
                state[entry] += gains[mean] * (series[step, pattern] - state[entry])


@summing_kernel
def weigh_errors(
    table: Floats,
    seasons: Ints,
    places: Ints,
    weights: Floats,
    ratios: Floats,
    persisting: Floats,
    out: Floats,
) -> None:
    """Weigh the errors of the amplitudes at each target's neighbours by `Q = P / w` and `weights`.

    `table` is that of `Loadings`, on (place or 1, season, entry). The next arrays but `seasons` lie
    on (target, neighbour), and `out` on (target, 2, pattern). The part of an error that a neighbour
    shares with its target is taken from the first row, and the remainder is added to the second.
    """
    for target in range(len(places)):
        for k in range(places.shape[1]):
            vector = table[min(places[target, k], len(table) - 1), seasons[target]]
            if not vector[-1] > 0:  # a place without loadings
                continue
            shared = min(ratios[target, k], 1.0) * persisting[target, k]
            remainder = math.sqrt(max(ratios[target, k] - shared**2, 0.0))
            weight = weights[target, k] / vector[-1]
            for pattern in range(out.shape[2]):
                out[target, 0, pattern] -= shared * weight * vector[pattern]
                out[target, 1, pattern] += remainder * weight * vector[pattern]
