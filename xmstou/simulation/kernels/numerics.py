"""Random numbers, searches and an exponential, for use inside kernels.

Indices are cast to unsigned integers, here and in the other kernels, because numba then leaves out
its test for a negative index. That test would keep loops from being vectorised.
"""

import numpy as np

from xmstou._jit import helper
from xmstou._types import Floats

# SplitMix64's increment: 2**64 over the golden ratio, rounded to an odd number.
_GOLDEN_GAMMA = np.uint64(0x9E3779B97F4A7C15)

# The columns of `Quantiles.table`, which has a row for each cubic piece of a quantile function.
_START = 0  # the probability at which the piece starts
_PER_WIDTH = 1  # one over the probability that it spans
_CONSTANT = 2  # the cubic's first coefficient, which is also the piece's lowest value
_LINEAR = 3  # the coefficient of s
_QUADRATIC = 4  # of s²
_CUBIC = 5  # of s³
_HIGHEST = 6  # the piece's highest value

_EXP_STEPS = 64  # for each unit of x; the series then leaves (1 / 128)**6 / 720, or 3e-16
_EXP_REACH = 46  # exp(-46) is below 2**-63, so it turns any 64-bit integer into zero
# The last entry serves all x beyond the table's reach.
_EXP_TABLE = np.append(np.exp(-np.arange(_EXP_REACH * _EXP_STEPS) / _EXP_STEPS), 0.0)


@helper
def mix(key: np.uint64, counter: int) -> np.uint64:
    """Return the SplitMix64 output at `counter` of the sequence that starts at `key`.

    The state is `key + (counter + 1) γ` modulo 2**64, so any output is reached in one step. Three
    shifts and two multiplications, with Stafford's constants "Mix13", then spread each bit of the
    state over all bits of the output. An output can be the key of a further sequence.

    References
    ----------
    Steele, Lea and Flood (2014), "Fast splittable pseudorandom number generators", Proceedings of
    OOPSLA 2014, 453-472.
    """
    state = key + np.uint64(counter + 1) * _GOLDEN_GAMMA
    state = (state ^ (state >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    state = (state ^ (state >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return state ^ (state >> np.uint64(31))


@helper
def uniform(key: np.uint64, counter: int) -> float:
    """Return a uniform number in [0, 1), from the 53 bits of `mix` that a float can hold."""
    top_bits = np.int64(mix(key, counter) >> np.uint64(64 - 53))
    return float(top_bits) * 2.0**-53


@helper
def quantile(table: Floats, first: int, stop: int, u: float) -> float:
    """Return the quantile at the probability `u` of the law in rows `first` to `stop` of `table`.

    It is `a + b s + c s² + d s³`, where `s` runs from 0 to 1 over the piece that holds `u`. For a
    uniform `u` it is a draw from the law.

    References
    ----------
    Hörmann and Leydold (2003), "Continuous random variate generation by fast numerical inversion",
    ACM Transactions on Modeling and Computer Simulation 13(4), 347-362.
    """
    # Bisect without a branch, as the processor cannot predict one that depends on a random number.
    count = stop - first
    while count > 1:
        half = count >> 1
        first += half * (table[np.uint64(first + half), _START] <= u)
        count -= half

    row = np.uint64(first)
    s = (u - table[row, _START]) * table[row, _PER_WIDTH]
    slope = table[row, _LINEAR] + s * (table[row, _QUADRATIC] + s * table[row, _CUBIC])
    value = table[row, _CONSTANT] + s * slope
    # A cubic may overshoot the ends of its piece.
    return float(min(max(value, table[row, _CONSTANT]), table[row, _HIGHEST]))


@helper
def count_below(values: Floats, limit: float, inclusive: bool) -> int:
    """Return how many of the ascending `values` lie below `limit`, or on it if `inclusive`."""
    size = len(values)
    first = values[0]
    last = values[np.uint64(size - 1)]
    if limit < first or (limit == first and not inclusive):
        return 0
    if limit > last or (limit == last and inclusive):
        return size

    # Most axes are evenly spaced, and then interpolation finds the place at once.
    guess = min(int((limit - first) * ((size - 1) / (last - first))), size - 2)
    if values[np.uint64(guess)] < limit < values[np.uint64(guess + 1)]:
        return guess + 1

    low = 0
    high = size - 1
    while high - low > 1:
        middle = (low + high) >> 1
        value = values[np.uint64(middle)]
        if value < limit or (value == limit and inclusive):
            low = middle
        else:
            high = middle
    return high


@helper
def exp_minus(x: float) -> float:
    """Return `exp(-x)` for `x >= 0`, without a call to the system's mathematical library.

    With `k / 64` the tabulated point nearest to `x`, and `d = k / 64 - x`, it is the table's
    `exp(-k / 64)` times the Taylor series of `exp(d)` up to `d⁵`.

    References
    ----------
    Tang (1989), "Table-driven implementation of the exponential function in IEEE floating-point
    arithmetic", ACM Transactions on Mathematical Software 15(2), 144-157.
    """
    k = int(min(x * _EXP_STEPS + 0.5, len(_EXP_TABLE) - 1.0))
    d = max(k / _EXP_STEPS - x, -1.0)  # beyond the table, the bound keeps the series finite
    square = d * d
    series = 1 + d + square * ((1 / 2 + d * (1 / 6)) + square * (1 / 24 + d * (1 / 120)))
    return float(_EXP_TABLE[np.uint64(k)] * series)
