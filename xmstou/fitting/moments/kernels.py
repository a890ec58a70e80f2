"""The compiled pass over single values. Importing it imports numba, so that is put off."""

import numpy as np

from xmstou._jit import summing_kernel
from xmstou._types import Array, Floats, Ints


@summing_kernel
def sum_powers(
    values: Array, centre: float, cells: Ints, along: Floats, totals: Floats, tables: Floats
) -> None:
    """Sum the powers of `values - centre`, which lie on (replicate, four axes), skipping NaN.

    `totals` gets the third and fourth powers. Each of several tables gets the count and the first
    two powers: in table `m`, a value's row of `tables` is the sum of `cells[m, axis, index]` over
    the axes. Rows that go to the same cells are first added up in `along`, which starts as zeros.
    """
    third = fourth = 0.0
    for i0 in range(values.shape[1]):
        for i1 in range(values.shape[2]):
            for i2 in range(values.shape[3]):
                for replicate in range(values.shape[0]):
                    for i in range(values.shape[4]):
                        change = np.float64(values[replicate, i0, i1, i2, i]) - centre
                        known = change == change
                        change = change if known else np.float64(0)
                        square = change * change
                        along[0, i] += known
                        along[1, i] += change
                        along[2, i] += square
                        third += square * change
                        fourth += square * square
                for m in range(len(cells)):
                    row = cells[m, 0, i0] + cells[m, 1, i1] + cells[m, 2, i2]
                    _add_row(along, cells[m, 3], row, tables)
                for power in range(3):
                    for i in range(values.shape[4]):
                        along[power, i] = 0.0
    totals[0], totals[1] = third, fourth


@summing_kernel
def _add_row(along: Floats, cells: Ints, row: int, tables: Floats) -> None:
    size = along.shape[1]
    if cells[size - 1] == size - 1:
        for power in range(3):
            for i in range(size):
                tables[power, np.uint64(row + i)] += along[power, i]
        return
    start = 0
    while start < size:
        stop, beyond = start + 1, size
        while stop < beyond:  # bisection, since cells never decrease
            middle = (stop + beyond) >> 1
            stop, beyond = (middle + 1, beyond) if cells[middle] == cells[start] else (stop, middle)
        for power in range(3):
            total = 0.0
            for i in range(np.uint64(start), np.uint64(stop)):
                total += along[power, i]
            tables[power, row + cells[start]] += total
        start = stop
