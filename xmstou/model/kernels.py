"""The compiled look-up in a correlation table. Importing it imports numba, so that is put off."""

import math

from xmstou._jit import summing_kernel
from xmstou._types import Floats, Ints
from xmstou.model.patches import ALONG_SIZE, LEAF, MISSING, SIZES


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
    """Set `out` to the log-correlation, and `missed` to -1; or `missed` to a patch without one.

    `patches` explains the coordinates and the tree. `terms` is as long as a polynomial's side:
    a tuple's length is known to the compiler, which then unrolls the sums.
    """
    order = len(terms)
    for i in range(len(out)):
        larger, smaller = max(distance[i], reach[i]), min(distance[i], reach[i])
        out[i], missed[i] = 0.0, -1
        if larger == 0:
            continue
        size = math.log(larger) * (1 / math.log(4.0)) + SIZES // 2
        if not 0 <= size < SIZES:
            missed[i] = MISSING
            continue
        patch = 2 * int(size) + (distance[i] > reach[i])
        x, y = 2 * (size - int(size)) - 1, 2 * math.sqrt((larger - smaller) / larger) - 1
        while tree[patch, 0] > LEAF:
            if tree[patch, 0] == ALONG_SIZE:
                upper = x > 0
                x = 2 * x - 1 if upper else 2 * x + 1
            else:
                upper = y > 0
                y = 2 * y - 1 if upper else 2 * y + 1
            patch = tree[patch, 1] + upper
        if tree[patch, 0] != LEAF:
            missed[i] = patch
            continue
        row, total = tree[patch, 1], 0.0
        for a in range(order):
            inner = 0.0
            for b in range(order):
                inner = inner * y + polynomials[row, a, b]
            total = total * x + inner
        out[i] = min(total, 0.0)
