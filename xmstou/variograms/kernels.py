"""The compiled sums over pairs.

This module imports numba, so the functions that need it import it when they are called. The
innermost loops have unsigned indices and no branches, so that they are vectorised. A value is
missing if it is not equal to itself. A helper may reorder its sums if its caller may.
"""

import math

import numpy as np

from xmstou._jit import helper, summing_kernel
from xmstou._types import Array, Floats, Ints
from xmstou.variograms.pairing import COUNT, NO_CLASS, TOTAL

_COLUMNS_PER_BAND = 1024  # rows are read many times, so a band of them should stay in the cache

# A *pool* holds sums over all of a station's partners in one class. These are its rows over time.
_REFERENCE = 0  # the value that is subtracted from the partners' values
_NUMBER = 1  # how many partners have a value
_SUM = 2  # the sum of those values
_SUM_OF_SQUARES = 3  # and of their squares
POOL_ROWS = 4  # the caller allocates the pool


@helper
def _sum_differences(
    first: Array, first_start: int, second: Array, second_start: int, size: int, robust: bool
) -> tuple[float, int]:
    """Return the total and the count over `size` pairs of values that follow the two starts."""
    one = np.uint64(first_start)
    other = np.uint64(second_start)
    total = 0.0
    count = 0
    if robust:
        for i in range(np.uint64(size)):
            difference = np.float64(first[one + i]) - np.float64(second[other + i])
            is_known = difference == difference
            total += math.sqrt(abs(difference)) if is_known else 0.0
            count += is_known
    else:
        for i in range(np.uint64(size)):
            difference = np.float64(first[one + i]) - np.float64(second[other + i])
            is_known = difference == difference
            total += difference * difference if is_known else 0.0
            count += is_known
    return total, count


@summing_kernel
def sum_pairs(
    first: Array,
    first_strides: Ints,
    second: Array,
    second_strides: Ints,
    classes: Ints,
    class_strides: Ints,
    shifts: Ints,
    starts: Ints,
    stops: Ints,
    hull_start: Ints,
    hull_stop: Ints,
    outer_groups: Ints,
    row_edges: Ints,
    robust: bool,
    out: Floats,
) -> None:
    """Add the sums over pairs on a grid to `out`, on (replicate, class, 2).

    `first`, `second` and `classes` are flat, and come with their strides. The values are on
    (replicate, four axes), with contiguous rows along the last. The classes are on (offset, group
    along each of the four axes).

    Offset k pairs each point from `starts[k]` up to `stops[k]` with the one that lies `shifts[k]`
    elements further on in `second`. The hull is the box around all first points. `outer_groups`
    lists the group of each index along the first three axes. Along the last axis, the groups lie
    between the `row_edges`.
    """
    for replicate in range(len(out)):
        for i in range(hull_start[0], hull_stop[0]):
            for j in range(hull_start[1], hull_stop[1]):
                for k in range(hull_start[2], hull_stop[2]):
                    first_row = _flat_index(first_strides, replicate, i, j, k)
                    second_row = _flat_index(second_strides, replicate, i, j, k)
                    row_classes = _flat_index(
                        class_strides, 0, outer_groups[0, i], outer_groups[1, j], outer_groups[2, k]
                    )
                    # All offsets are taken while the row is in the cache.
                    for offset in range(len(shifts)):
                        if not (
                            starts[offset, 0] <= i < stops[offset, 0]
                            and starts[offset, 1] <= j < stops[offset, 1]
                            and starts[offset, 2] <= k < stops[offset, 2]
                        ):
                            continue
                        offset_classes = row_classes + offset * class_strides[0]
                        for group in range(len(row_edges) - 1):
                            lag_class = classes[offset_classes + group * class_strides[4]]
                            start = max(row_edges[group], starts[offset, 3])
                            stop = min(row_edges[group + 1], stops[offset, 3])
                            if lag_class == NO_CLASS or start >= stop:
                                continue
                            partner = second_row + shifts[offset] + start
                            total, count = _sum_differences(
                                first, first_row + start, second, partner, stop - start, robust
                            )
                            out[replicate, lag_class, TOTAL] += total
                            out[replicate, lag_class, COUNT] += count


@helper
def _flat_index(strides: Ints, leading: int, i: int, j: int, k: int) -> int:
    """Return where the row `[leading, i, j, k]` starts in a flat array."""
    return int(leading * strides[0] + i * strides[1] + j * strides[2] + k * strides[3])


@summing_kernel
def add_cross_spectra(
    first: Array,
    first_rows: Ints,
    second: Array,
    second_rows: Ints,
    factor: float,
    accumulators: Ints,
    out: Array,
) -> None:
    """For each link, add `factor * conj(first row) * second row` to its row of `out`."""
    for start in range(0, out.shape[1], _COLUMNS_PER_BAND):
        columns = min(_COLUMNS_PER_BAND, out.shape[1] - start)
        for link in range(len(accumulators)):
            one = first[first_rows[link], start:]
            other = second[second_rows[link], start:]
            accumulator = out[accumulators[link], start:]
            for i in range(columns):
                real = one[i].real * other[i].real + one[i].imag * other[i].imag
                imaginary = one[i].real * other[i].imag - one[i].imag * other[i].real
                accumulator[i] += complex(factor * real, factor * imaginary)


@summing_kernel
def add_squares(values: Floats, rows: Ints, accumulators: Ints, out: Floats) -> None:
    """For each link, add the squares of its row of `values` to its row of `out`."""
    for start in range(0, out.shape[1], _COLUMNS_PER_BAND):
        columns = min(_COLUMNS_PER_BAND, out.shape[1] - start)
        for link in range(len(accumulators)):
            row = values[rows[link], start:]
            accumulator = out[accumulators[link], start:]
            for i in range(columns):
                accumulator[i] += row[i] * row[i]


@summing_kernel
def sum_between_stations(
    series: Floats,
    first_station: int,
    second_station: int,
    forward: Ints,
    backward: Ints,
    steps: Ints,
    block_edges: Ints,
    robust: bool,
    only_step_zero: bool,
    out: Floats,
) -> None:
    """Add the sums between two runs of stations to `out`, on (step, class, block, 2).

    `series` is on (station, time), and the runs start at `first_station` and `second_station`.
    `forward[i, j]` is the class of the pair from station i of the first run to station j of the
    second, and `backward[i, j]` that of its reverse. `block_edges` are the blocks' first times.
    """
    same_run = first_station == second_station
    for i in range(forward.shape[0]):
        for j in range(i if same_run else 0, forward.shape[1]):
            one = series[first_station + i]
            other = series[second_station + j]
            same_station = first_station + i == second_station + j
            for k in range(len(steps)):
                step = steps[k]
                if only_step_zero and step != 0:
                    continue
                # A value is not paired with itself, and at one time a pair is its own reverse.
                if forward[i, j] != NO_CLASS and (step != 0 or not same_station):
                    _add_series(one, other[step:], block_edges, robust, out[k, forward[i, j]])
                if backward[i, j] != NO_CLASS and step != 0 and not same_station:
                    _add_series(other, one[step:], block_edges, robust, out[k, backward[i, j]])


@summing_kernel
def _add_series(one: Floats, other: Floats, block_edges: Ints, robust: bool, out: Floats) -> None:
    """Add the sums over `one[t] - other[t]` to `out`, on (block, 2). `other` may be shorter."""
    for block in range(len(block_edges) - 1):
        start = block_edges[block]
        size = max(min(block_edges[block + 1], len(other)) - start, 0)
        total, count = _sum_differences(one, start, other, start, size, robust)
        out[block, TOTAL] += total
        out[block, COUNT] += count


@summing_kernel
def sum_with_pooled_partners(
    series: Floats,
    partners: Floats,
    classes: Ints,
    steps: Ints,
    block_edges: Ints,
    pool: Floats,
    members: Ints,
    out: Floats,
) -> None:
    """Add Matheron's sums from each of `series` to all `partners`, at the steps above zero.

    A station's partners in one class are pooled once for all steps. With `M`, `S` and `Q` the
    number, the sum and the sum of squares of their values `w` at one time::

        Σ (v - w)² = M v² - 2 S v + Q

    The station's latest value is first subtracted from all values, so that few digits cancel.
    `classes` is on (station, partner), and `out` on (step, class, block, 2). `pool` is work space
    on (`POOL_ROWS`, time), and `members` is work space for the numbers of all partners.
    """
    for station in range(len(series)):
        _fill_gaps(series[station], pool[_REFERENCE])
        for lag_class in range(out.shape[1]):
            # To save a branch, every partner is written, and those of other classes overwritten.
            count = 0
            for partner in range(len(partners)):
                members[count] = partner
                count += classes[station, partner] == lag_class
            if count == 0:
                continue
            _fill_pool(partners, members[:count], pool)
            for k in range(len(steps)):
                if steps[k] != 0:
                    _add_pooled(series[station], pool, steps[k], block_edges, out[k, lag_class])


@helper
def _fill_gaps(series: Floats, out: Floats) -> None:
    """Set `out` to the series, with each gap filled from the value before it, or else after it."""
    latest = 0.0
    for value in series[::-1]:
        latest = value if value == value else latest
    for t, value in enumerate(series):
        latest = value if value == value else latest
        out[t] = latest


@summing_kernel
def _fill_pool(partners: Floats, members: Ints, pool: Floats) -> None:
    """Set the number, the sum and the sum of squares of the `members`' values at each time."""
    reference = pool[_REFERENCE]
    number = pool[_NUMBER]
    total = pool[_SUM]
    squares = pool[_SUM_OF_SQUARES]
    for t in range(len(reference)):
        number[t] = 0.0
        total[t] = 0.0
        squares[t] = 0.0

    # Four partners go in at a time, since storing the sums costs more than forming them.
    in_fours = len(members) // 4 * 4
    for i in range(0, in_fours, 4):
        first = partners[members[i]]
        second = partners[members[i + 1]]
        third = partners[members[i + 2]]
        fourth = partners[members[i + 3]]
        for t in range(len(reference)):
            known1, w1 = _mask_and_value(first[t] - reference[t])
            known2, w2 = _mask_and_value(second[t] - reference[t])
            known3, w3 = _mask_and_value(third[t] - reference[t])
            known4, w4 = _mask_and_value(fourth[t] - reference[t])
            number[t] += known1 + known2 + known3 + known4
            total[t] += w1 + w2 + w3 + w4
            squares[t] += w1 * w1 + w2 * w2 + w3 * w3 + w4 * w4
    for member in members[in_fours:]:
        partner = partners[member]
        for t in range(len(reference)):
            known, w = _mask_and_value(partner[t] - reference[t])
            number[t] += known
            total[t] += w
            squares[t] += w * w


@summing_kernel
def _add_pooled(series: Floats, pool: Floats, step: int, block_edges: Ints, out: Floats) -> None:
    """Add the sums between a series and the pool `step` frames later to `out`, on (block, 2)."""
    reference = pool[_REFERENCE, step:]
    number = pool[_NUMBER, step:]
    sums = pool[_SUM, step:]
    squares = pool[_SUM_OF_SQUARES, step:]
    for block in range(len(block_edges) - 1):
        start = np.uint64(block_edges[block])
        size = np.uint64(max(min(block_edges[block + 1], len(reference)) - block_edges[block], 0))
        total = 0.0
        count = 0.0
        for i in range(size):
            t = start + i
            known, v = _mask_and_value(series[t] - reference[t])
            total += known * (v * (v * number[t] - 2 * sums[t]) + squares[t])
            count += known * number[t]
        out[block, TOTAL] += max(total, 0.0)  # rounding can leave less than zero
        out[block, COUNT] += count


@helper
def _mask_and_value(value: float) -> tuple[float, float]:
    """Return one and the value, or two zeros if it is missing."""
    return (1.0, value) if value == value else (0.0, 0.0)
