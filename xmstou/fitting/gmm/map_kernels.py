"""The compiled step of a map's likelihood. Importing it imports numba."""

import math

from xmstou._jit import helper, summing_kernel
from xmstou._types import Floats, Ints

# A point whose variance, given the earlier ones, is below this share of its first is skipped.
_FLOOR = 1e-10


@summing_kernel
def predict_last_points(
    positions: Floats,
    table: Floats,
    differences: Floats,
    sizes: Ints,
    factor: Floats,
    errors: Floats,
    variances: Floats,
) -> None:
    """Set the error and the variance of ordinary kriging, for the last point of each stencil.

    `positions` tell where the pairs of a stencil's `sizes` points lie in the `table` of
    semivariances; they come in the order (1, 0), (2, 0), (2, 1) and so on. `differences` are the
    values less the first. With `L` the Cholesky factor of their covariance, the last element of
    `L⁻¹ differences` is the standardised error. `factor` holds `L`, and that vector in its row 0.
    """
    for stencil in range(len(sizes)):
        pair = 0
        for i in range(1, sizes[stencil]):
            row = factor[i]
            from_first = _cubic(table, positions[stencil, pair])
            row[0] = from_first
            pair += 1
            variance = 2 * from_first
            error = differences[stencil, i]
            for j in range(1, i):
                other = factor[j]
                entry = from_first + other[0] - _cubic(table, positions[stencil, pair])
                pair += 1
                for k in range(1, j):
                    entry -= row[k] * other[k]
                entry *= other[j]
                row[j] = entry
                variance -= entry * entry
                error -= entry * factor[0, j]
            least = _FLOOR * from_first
            row[i] = 1 / math.sqrt(variance) if variance > least else 0.0
            factor[0, i] = error * row[i]
            errors[stencil] = error
            variances[stencil] = max(variance, least)


@helper
def _cubic(table: Floats, position: float) -> float:
    """Lagrange's interpolation through the four entries around a position."""
    position = min(max(position, 1.0), len(table) - 3.0)
    index = int(position)
    t = position - index
    outer = (t + 1) * table[index + 2] - (t - 2) * table[index - 1]
    inner = (t - 1) * table[index] - t * table[index + 1]
    return float(t * (t - 1) * outer / 6 + (t + 1) * (t - 2) * inner / 2)
