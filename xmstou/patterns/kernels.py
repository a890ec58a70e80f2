"""The recursion of the amplitudes."""

from xmstou._jit import summing_kernel
from xmstou._types import Floats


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
