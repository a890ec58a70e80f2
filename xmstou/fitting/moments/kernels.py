"""The compiled loop behind `power_sums`. It is imported late, because importing numba is slow."""

import numpy as np

from xmstou._jit import summing_kernel
from xmstou._types import Array, Floats, Ints


@summing_kernel
def sum_powers(
    values: Array, centre: float, cells: Ints, row_sums: Floats, higher: Floats, tables: Floats
) -> None:
    """Sum the powers of `values - centre`, skipping NaN.

    Parameters
    ----------
    values
        On (replicate, four axes). A row runs along the last axis.
    centre
        The number that is subtracted from each value.
    cells
        On (table, axis, index). The number of a value's cell in a table is the sum of the entries
        at its four indices. Along the last axis, the entries start at zero and rise by at most one
        from index to index.
    row_sums
        Work space, of zeros on (power, index along a row).
    higher
        Receives the sums of the third and the fourth powers.
    tables
        Zeros on (power, cell), which receive the sums of the powers 0, 1 and 2.
    """
    cubes = 0.0
    fourth_powers = 0.0
    for i0 in range(values.shape[1]):
        for i1 in range(values.shape[2]):
            for i2 in range(values.shape[3]):
                # The replicates of a row go to the same cells, so they are added up first.
                for replicate in range(values.shape[0]):
                    for i in range(values.shape[4]):
                        deviation = np.float64(values[replicate, i0, i1, i2, i]) - centre
                        # Selecting zero for NaN, without a branch, lets the loop be vectorised.
                        is_known = deviation == deviation
                        deviation = deviation if is_known else np.float64(0)
                        square = deviation * deviation
                        row_sums[0, i] += is_known
                        row_sums[1, i] += deviation
                        row_sums[2, i] += square
                        cubes += square * deviation
                        fourth_powers += square * square
                for table in range(len(cells)):
                    first_cell = cells[table, 0, i0] + cells[table, 1, i1] + cells[table, 2, i2]
                    _add_row(row_sums, cells[table, 3], first_cell, tables)
                for power in range(3):
                    for i in range(values.shape[4]):
                        row_sums[power, i] = 0.0
    higher[0] = cubes
    higher[1] = fourth_powers


@summing_kernel
def _add_row(row_sums: Floats, cells: Ints, first_cell: int, tables: Floats) -> None:
    """Add the sums at each index `i` of a row to the cell `first_cell + cells[i]`.

    Unsigned indices spare numba's test for negative ones, which would prevent vectorisation.
    """
    size = row_sums.shape[1]
    has_cell_for_each_index = cells[size - 1] == size - 1
    if has_cell_for_each_index:
        for power in range(3):
            for i in range(size):
                tables[power, np.uint64(first_cell + i)] += row_sums[power, i]
        return

    start = 0
    while start < size:
        # Cells never decrease, so bisection finds the end of the run that shares this one.
        stop = start + 1
        beyond = size
        while stop < beyond:
            middle = (stop + beyond) >> 1
            if cells[middle] == cells[start]:
                stop = middle + 1
            else:
                beyond = middle
        for power in range(3):
            total = 0.0
            for i in range(np.uint64(start), np.uint64(stop)):
                total += row_sums[power, i]
            tables[power, first_cell + cells[start]] += total
        start = stop
