"""Compiled distances on a mesh. This module imports numba, so it is imported only when needed."""

import math

from xmstou._jit import kernel
from xmstou._types import Floats, Ints


@kernel
def arcs(
    points: Floats, offsets: Ints, rows: Ints, columns: Ints, longest: float, out: Floats
) -> None:
    """Set `out`, on (offset, row, column), to the angles between unit vectors on (row, column).

    The angle is `2 asin(chord / 2)`. It is infinite where the partner is off the mesh, or where
    the chord exceeds `longest`.
    """
    for k in range(len(offsets)):
        for i in range(len(rows)):
            end_row = rows[i] + offsets[k, 0]
            for j in range(len(columns)):
                end_column = columns[j] + offsets[k, 1]
                squared_chord = math.inf
                if 0 <= end_row < points.shape[0] and 0 <= end_column < points.shape[1]:
                    squared_chord = 0.0
                    for axis in range(3):
                        start = points[rows[i], columns[j], axis]
                        squared_chord += (points[end_row, end_column, axis] - start) ** 2
                if squared_chord <= longest * longest:
                    out[k, i, j] = 2 * math.asin(min(math.sqrt(squared_chord) / 2, 1.0))
                else:
                    out[k, i, j] = math.inf
