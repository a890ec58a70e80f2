"""The compiled step of a map's likelihood. Importing it imports numba.

One stencil's rows are too short to fill the processor's vector registers. So a *run* of stencils is
solved side by side, and the last axis of each array is the stencil within its run.
"""

import math

import numpy as np

from xmstou._jit import helper, summing_kernel
from xmstou._types import Floats, Ints

RUN = 32  # stencils; the factors of so many stay in the second-level cache
# A point is skipped if its variance given the earlier points is below this share of its
# semivariance from the first point, because it then adds nothing but rounding error.
_FLOOR = 1e-10


@summing_kernel
def predict_last_points(
    positions: Floats,
    cubics: Floats,
    differences: Floats,
    sizes: Ints,
    factor: Floats,
    errors: Floats,
    variances: Floats,
) -> None:
    """Set the error and the variance of ordinary kriging, for the last point of each stencil.

    Each stencil has `sizes` points. The semivariance is a table of `cubics`, and `positions` tell
    where each pair of points lies in it, in the order (1, 0), (2, 0), (2, 1) and so on.
    `differences` are the values less the first. With `L` the Cholesky factor of their covariance,
    the last element of `L⁻¹ differences` is the standardised error.

    `factor` is working space. It holds `L` with the reciprocals of its diagonal, `L⁻¹ differences`
    in its row 0, and the semivariances from the first point in its column 0.
    """
    for run in range(len(sizes)):
        for i in range(1, len(factor)):
            row = factor[i]
            _look_up(cubics, positions[run, i * (i - 1) // 2 :], i, row)
            variance = row[i]
            error = factor[0, i]
            for s in range(RUN):
                variance[s] = 2 * row[0, s]
                error[s] = differences[run, i, s]
            entry = factor[0, 0]
            for j in range(1, i):
                _eliminate(row, factor[j], j, entry)
                for s in range(RUN):
                    scaled = entry[s] * factor[j, j, s]
                    row[j, s] = scaled
                    variance[s] -= scaled * scaled
                    error[s] -= scaled * factor[0, j, s]
            for s in range(RUN):
                least = _FLOOR * row[0, s]
                if sizes[run, s] == i + 1:
                    errors[run, s] = error[s]
                    variances[run, s] = max(variance[s], least)
                variance[s] = 1 / math.sqrt(variance[s]) if variance[s] > least else 0.0
                error[s] *= variance[s]


@helper
def _look_up(cubics: Floats, positions: Floats, count: int, out: Floats) -> None:
    last = len(cubics) - 1.0
    for j in range(count):
        for s in range(RUN):
            position = min(max(positions[j, s], 0.0), last)
            k = np.uint64(position)
            t = position - k
            out[j, s] = cubics[k, 0] + t * (cubics[k, 1] + t * (cubics[k, 2] + t * cubics[k, 3]))


@helper
def _eliminate(row: Floats, other: Floats, j: int, entry: Floats) -> None:
    """Set the covariance with the point `j`, less what the points before that explain."""
    for s in range(RUN):
        entry[s] = row[0, s] + other[0, s] - row[j, s]
    k = 1
    while k + 4 <= j:  # so that the entry is loaded and stored a quarter as often
        for s in range(RUN):
            first_two = row[k, s] * other[k, s] + row[k + 1, s] * other[k + 1, s]
            last_two = row[k + 2, s] * other[k + 2, s] + row[k + 3, s] * other[k + 3, s]
            entry[s] -= first_two + last_two
        k += 4
    for rest in range(k, j):
        for s in range(RUN):
            entry[s] -= row[rest, s] * other[rest, s]
