"""Finds the k-th smallest slope between pairs of values, without listing the pairs.

A pair's slope is at most `b` if `y - b t` does not rise from its first value to its second. A merge
sort counts such pairs in `n log n` steps (Knight, 1966), and bisection finds the `b` with `k`.
"""

import math

from xmstou._jit import helper, kernel
from xmstou._types import Floats, Ints

# The bisection halves `asinh(b / _LEAST)`, and so finds 11 digits of any slope up to 100.
_LEAST = 1e-15  # a smaller slope is lost in the rounding of values near 1
_FARTHEST = 40.0
_HALVINGS = 44


@kernel
def select_slopes(series: Floats, times: Floats, ranks: Ints, work: Floats, found: Floats) -> None:
    """Fill `found` on (series, rank). Ranks count from 1, and the series have a range near 1."""
    for row in range(len(series)):
        count = 0
        for frame in range(len(times)):
            if not math.isnan(series[row, frame]):
                work[0, count] = series[row, frame]
                work[1, count] = times[frame]
                count += 1
        for column in range(ranks.shape[1]):
            low, high = -_FARTHEST, _FARTHEST
            for _ in range(_HALVINGS):
                middle = (low + high) / 2
                for i in range(count):
                    work[2, i] = work[0, i] - _LEAST * math.sinh(middle) * work[1, i]
                if _pairs_not_rising(work[2], work[3], count) >= ranks[row, column]:
                    high = middle
                else:
                    low = middle
            found[row, column] = _LEAST * math.sinh(high) if abs(high) > 1 else 0.0


@helper
def _pairs_not_rising(values: Floats, merged: Floats, count: int) -> int:
    pairs = 0
    width = 1
    while width < count:
        for start in range(0, count, 2 * width):
            middle, stop = min(start + width, count), min(start + 2 * width, count)
            earlier, later = start, middle
            for target in range(start, stop):
                if later == stop or (earlier < middle and values[earlier] < values[later]):
                    merged[target] = values[earlier]
                    earlier += 1
                else:
                    merged[target] = values[later]
                    later += 1
                    pairs += middle - earlier
        values, merged = merged, values
        width *= 2
    return pairs
