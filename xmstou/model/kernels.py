"""The compiled loops that evaluate a correlation.

This module imports numba, so the functions that need it import it when they are called.
"""

import math

from xmstou._jit import summing_kernel
from xmstou._types import Floats, Ints
from xmstou.model.patches import (
    BEYOND_THE_ROOTS,
    HALVED_IN_SIZE,
    LEAF,
    LINK,
    NOT_MISSED,
    SIZE_BASE,
    SIZES,
    STATE,
)


@summing_kernel
def look_up(
    distance: Floats,
    reach: Floats,
    tree: Ints,
    polynomials: Floats,
    terms: tuple[int, ...],
    out: Floats,
    missed: Ints,
) -> None:
    """Set `out` to the log-correlation at each lag, from the polynomial of the lag's patch.

    Where that patch has no polynomial, `missed` is set to the patch, and elsewhere to `NOT_MISSED`.
    The module `patches` explains the coordinates and the tree.

    Only the length of `terms` matters: it is the number of terms along each side of a polynomial.
    The compiler knows a tuple's length, and can then unroll the sums.
    """
    term_count = len(terms)
    for i in range(len(out)):
        larger = max(distance[i], reach[i])
        smaller = min(distance[i], reach[i])
        out[i] = 0.0
        missed[i] = NOT_MISSED
        if larger == 0:
            continue

        size = math.log(larger) * (1 / math.log(SIZE_BASE)) + SIZES // 2
        if not 0 <= size < SIZES:
            missed[i] = BEYOND_THE_ROOTS
            continue
        depth = math.sqrt((larger - smaller) / larger)

        # Walk down from the root. Across each patch, x and y run from -1 to 1 with size and depth.
        outside = distance[i] > reach[i]
        patch = 2 * int(size) + outside
        x = 2 * (size - int(size)) - 1
        y = 2 * depth - 1
        while tree[patch, STATE] > LEAF:
            if tree[patch, STATE] == HALVED_IN_SIZE:
                upper = x > 0
                x = 2 * x - 1 if upper else 2 * x + 1
            else:
                upper = y > 0
                y = 2 * y - 1 if upper else 2 * y + 1
            patch = tree[patch, LINK] + upper
        if tree[patch, STATE] != LEAF:
            missed[i] = patch
            continue

        # Horner's rule in x, over coefficients that come from Horner's rule in y.
        row = tree[patch, LINK]
        total = 0.0
        for j in range(term_count):
            coefficient = 0.0
            for k in range(term_count):
                coefficient = coefficient * y + polynomials[row, j, k]
            total = total * x + coefficient
        out[i] = min(total, 0.0)  # a correlation is at most 1


@summing_kernel
def set_lengths(matrix: Floats, time: Floats, x: Floats, y: Floats, z: Floats, out: Floats) -> None:
    """Set `out` to the length of `matrix @ (time, x, y, z)` for each lag."""
    out[:] = 0.0
    for row in range(len(matrix)):
        a, b, c, d = matrix[row]
        for i in range(len(out)):
            along = a * time[i] + b * x[i] + c * y[i] + d * z[i]
            out[i] += along * along
    for i in range(len(out)):
        out[i] = math.sqrt(out[i])
