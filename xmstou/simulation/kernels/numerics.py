"""Small functions that several kernels use."""

import numpy as np

from xmstou._jit import helper
from xmstou._types import Floats
from xmstou.simulation.jumps.tables import Shape

_GOLDEN = np.uint64(0x9E3779B97F4A7C15)
_EXP_STEPS = 64
_EXP_TABLE = np.append(np.exp(-np.arange(46 * _EXP_STEPS) / _EXP_STEPS), 0.0)


@helper
def mix(key: np.uint64, counter: int) -> np.uint64:
    """Return the SplitMix64 output at `counter` of the sequence that starts at `key`."""
    z = key + np.uint64(counter + 1) * _GOLDEN
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return z ^ (z >> np.uint64(31))


@helper
def uniform(key: np.uint64, counter: int) -> float:
    """Return a uniform number in [0, 1)."""
    return float(np.int64(mix(key, counter) >> np.uint64(11))) * 2.0**-53


@helper
def quantile(table: Floats, first: int, stop: int, u: float) -> float:
    """Return the draw for `u` from the law in rows `first` to `stop` of `table`."""
    count = stop - first
    while count > 1:
        half = count >> 1
        first += half * (table[np.uint64(first + half), 0] <= u)
        count -= half
    row = np.uint64(first)
    s = (u - table[row, 0]) * table[row, 1]
    value = table[row, 2] + s * (table[row, 3] + s * (table[row, 4] + s * table[row, 5]))
    return float(min(max(value, table[row, 2]), table[row, 6]))


@helper
def count_below(values: Floats, limit: float, inclusive: bool) -> int:
    """Return how many ascending values lie below `limit`; at once if they are evenly spaced."""
    size = len(values)
    first, last = values[0], values[np.uint64(size - 1)]
    if limit < first or (limit == first and not inclusive):
        return 0
    if limit > last or (limit == last and inclusive):
        return size
    low, high = 0, size - 1
    guess = min(int((limit - first) * ((size - 1) / (last - first))), size - 2)
    if values[np.uint64(guess)] < limit < values[np.uint64(guess + 1)]:
        return guess + 1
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
    """Return `exp(-x)` for `x >= 0` from a table and a short series, alike on every system."""
    step = int(min(x * _EXP_STEPS + 0.5, len(_EXP_TABLE) - 1.0))
    d = max(step / _EXP_STEPS - x, -1.0)
    square = d * d
    series = 1 + d + square * ((1 / 2 + d * (1 / 6)) + square * (1 / 24 + d * (1 / 120)))
    return float(_EXP_TABLE[np.uint64(step)] * series)


@helper
def radius_at(shape: Shape, age: float) -> float:
    """Return the ambit's radius in scaled space."""
    if shape.power == 1:
        return age
    if len(shape.ages) == 0:
        return float(age**shape.power)
    knot = min(count_below(shape.ages, age, True), len(shape.ages) - 1)
    along = min((age - shape.ages[knot - 1]) / (shape.ages[knot] - shape.ages[knot - 1]), 1.0)
    return float(shape.radii[knot - 1] + along * (shape.radii[knot] - shape.radii[knot - 1]))
