"""Distances on a mesh, compiled. Importing it imports numba, so that is left until needed."""

import math

from xmstou._jit import kernel
from xmstou._types import Floats, Ints


@kernel
def arcs(
    points: Floats, offsets: Ints, rows: Ints, columns: Ints, longest: float, out: Floats
) -> None:
    """Set `out`, on (offset, row, column), to the angles between unit vectors on (row, column).

    They are infinite where the partner is off the mesh, or its chord exceeds `longest`.
    """
    for k in range(len(offsets)):
        for i in range(len(rows)):
            row = rows[i] + offsets[k, 0]
            for j in range(len(columns)):
                column, square = columns[j] + offsets[k, 1], math.inf
                if 0 <= row < points.shape[0] and 0 <= column < points.shape[1]:
                    square = 0.0
                    for axis in range(3):
                        square += (
                            points[row, column, axis] - points[rows[i], columns[j], axis]
                        ) ** 2
                near = square <= longest * longest
                out[k, i, j] = 2 * math.asin(min(math.sqrt(square) / 2, 1.0)) if near else math.inf
