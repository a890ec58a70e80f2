"""The compiled sums over pairs. Importing them imports numba, so that is left until needed."""

import math

import numpy as np

from xmstou._jit import helper, summing_kernel
from xmstou._types import Array, Floats, Ints

_BAND = 1024


@summing_kernel
def sum_pairs(
    first: Array,
    second: Array,
    strides: Ints,
    shifts: Ints,
    boxes: Ints,
    hull: Ints,
    groups: Ints,
    edges: Ints,
    targets: Ints,
    robust: bool,
    out: Floats,
) -> None:
    """Add the squared differences, or their fourth roots if `robust`, and their count to `out`.

    The arrays are flat, and hold replicates of four axes, of which the last is contiguous.
    `strides` has a row each for `first`, `second` and `targets`; its last column is the stride of
    a replicate, or for `targets` of an offset.

    Offset `k` pairs each point of `boxes[k]` with the one `shifts[k]` further on in `second`, and
    `hull` holds all boxes. The pair goes to the class that `targets` names for its offset and for
    the groups of its first point, or to none if that is negative. The outer axes list each
    index's group in `groups`; the last axis's groups lie between `edges`.
    """
    for replicate in range(len(out)):
        for i0 in range(hull[0, 0], hull[0, 1]):
            for i1 in range(hull[1, 0], hull[1, 1]):
                for i2 in range(hull[2, 0], hull[2, 1]):
                    here, there = replicate * strides[0, 4], replicate * strides[1, 4]
                    here += i0 * strides[0, 0] + i1 * strides[0, 1] + i2 * strides[0, 2]
                    there += i0 * strides[1, 0] + i1 * strides[1, 1] + i2 * strides[1, 2]
                    group = groups[0, i0] * strides[2, 0] + groups[1, i1] * strides[2, 1]
                    group += groups[2, i2] * strides[2, 2]
                    for k in range(len(shifts)):
                        box = boxes[k]
                        if not (
                            box[0, 0] <= i0 < box[0, 1]
                            and box[1, 0] <= i1 < box[1, 1]
                            and box[2, 0] <= i2 < box[2, 1]
                        ):
                            continue
                        for part in range(len(edges) - 1):
                            target = targets[k * strides[2, 4] + group + part * strides[2, 3]]
                            start, stop = (
                                max(edges[part], box[3, 0]),
                                min(edges[part + 1], box[3, 1]),
                            )
                            if target < 0 or start >= stop:
                                continue
                            a, b = np.uint64(here + start), np.uint64(there + shifts[k] + start)
                            total, count = 0.0, 0
                            if robust:
                                for i in range(np.uint64(stop - start)):
                                    change = np.float64(first[a + i]) - np.float64(second[b + i])
                                    total += math.sqrt(abs(change)) if change == change else 0.0
                                    count += change == change
                            else:
                                for i in range(np.uint64(stop - start)):
                                    change = np.float64(first[a + i]) - np.float64(second[b + i])
                                    total += change * change if change == change else 0.0
                                    count += change == change
                            out[replicate, target, 0] += total
                            out[replicate, target, 1] += count


@summing_kernel
def add_cross_spectra(first: Array, second: Array, links: Ints, factor: float, out: Array) -> None:
    """For each link, add `factor * conj(first[row]) * second[partner]` to `out[target]`."""
    for start in range(0, out.shape[1], _BAND):  # a band of all rows stays in the cache
        count = min(_BAND, out.shape[1] - start)
        for link in range(links.shape[1]):
            one, other = first[links[0, link], start:], second[links[1, link], start:]
            target = out[links[2, link], start:]
            for i in range(count):
                a, b = one[i], other[i]
                real, imaginary = (
                    a.real * b.real + a.imag * b.imag,
                    a.real * b.imag - a.imag * b.real,
                )
                target[i] += complex(factor * real, factor * imaginary)


@summing_kernel
def add_squares(values: Floats, rows: Ints, targets: Ints, out: Floats) -> None:
    """For each link, add the squares of `values[row]` to `out[target]`."""
    for start in range(0, out.shape[1], _BAND):
        count = min(_BAND, out.shape[1] - start)
        for link in range(len(rows)):
            one, target = values[rows[link], start:], out[targets[link], start:]
            for i in range(count):
                target[i] += one[i] * one[i]


@summing_kernel
def sum_between_stations(
    series: Floats,
    first: int,
    second: int,
    there: Ints,
    back: Ints,
    steps: Ints,
    edges: Ints,
    robust: bool,
    pooled: bool,
    out: Floats,
) -> None:
    """Add to `out`, on (step, class, block, total or count), for series on (station, time).

    `there` holds the class of each pair from the stations that start at `first` to those that
    start at `second`, and `back` that of its reverse. `edges` are the blocks' first times.
    If `pooled`, the steps above zero are left to `sum_with_pooled_partners`.
    """
    for a in range(there.shape[0]):
        for b in range(a if first == second else 0, there.shape[1]):
            one, other, same = series[first + a], series[second + b], first + a == second + b
            for k in range(len(steps)):
                if pooled and steps[k]:
                    continue
                if there[a, b] >= 0 and (steps[k] or not same):
                    _add_series(one, other[steps[k] :], edges, robust, out[k, there[a, b]])
                if back[a, b] >= 0 and steps[k] and not same:
                    _add_series(other, one[steps[k] :], edges, robust, out[k, back[a, b]])


@summing_kernel
def _add_series(one: Floats, other: Floats, edges: Ints, robust: bool, out: Floats) -> None:
    for block in range(len(edges) - 1):
        total, count, start = 0.0, 0, np.uint64(edges[block])
        size = np.uint64(max(min(edges[block + 1], len(other)) - edges[block], 0))
        if robust:
            for t in range(size):
                change = one[start + t] - other[start + t]
                total += math.sqrt(abs(change)) if change == change else 0.0
                count += change == change
        else:
            for t in range(size):
                change = one[start + t] - other[start + t]
                total += change * change if change == change else 0.0
                count += change == change
        out[block, 0] += total
        out[block, 1] += count


@summing_kernel
def sum_with_pooled_partners(
    own: Floats,
    partners: Floats,
    classes: Ints,
    steps: Ints,
    edges: Ints,
    scratch: Floats,
    members: Ints,
    out: Floats,
) -> None:
    """Add the squared changes from each of the series `own` to `partners`, at steps above zero.

    The partners of a class are pooled once for all steps: with `M`, `S` and `Q` the count, sum and
    sum of squares of their values, the total from a value `v` is `M v² - 2 S v + Q`. All are
    taken from the station's own latest value, so no digits cancel. `scratch` has four rows, and
    `members` room for all partners.
    """
    for a in range(len(own)):
        _carry_forward(own[a], scratch[0])
        for which in range(out.shape[1]):
            count = 0
            for b in range(len(partners)):
                members[count] = b
                count += classes[a, b] == which
            if count:
                _pool(partners, members[:count], scratch)
                for k in range(len(steps)):
                    if steps[k]:
                        _add_pooled(own[a], scratch, steps[k], edges, out[k, which])


@helper
def _carry_forward(series: Floats, out: Floats) -> None:
    latest = 0.0
    for value in series[::-1]:
        latest = value if value == value else latest
    for t, value in enumerate(series):
        out[t] = latest = value if value == value else latest


@summing_kernel
def _pool(partners: Floats, members: Ints, pool: Floats) -> None:
    """Four partners at a time, since storing the sums costs more than forming them."""
    origin, number, linear, square = pool[0], pool[1], pool[2], pool[3]
    for t in range(len(origin)):
        number[t] = linear[t] = square[t] = 0.0
    for i in range(0, len(members) - 3, 4):
        one, two = partners[members[i]], partners[members[i + 1]]
        three, four = partners[members[i + 2]], partners[members[i + 3]]
        for t in range(len(origin)):
            (m, a), (n, b) = _known(one[t] - origin[t]), _known(two[t] - origin[t])
            (o, c), (p, d) = _known(three[t] - origin[t]), _known(four[t] - origin[t])
            number[t] += m + n + o + p
            linear[t] += a + b + c + d
            square[t] += a * a + b * b + c * c + d * d
    for member in members[len(members) // 4 * 4 :]:
        one = partners[member]
        for t in range(len(origin)):
            m, a = _known(one[t] - origin[t])
            number[t] += m
            linear[t] += a
            square[t] += a * a


@helper
def _known(value: float) -> tuple[float, float]:
    return (1.0, value) if value == value else (0.0, 0.0)


@summing_kernel
def _add_pooled(one: Floats, pool: Floats, step: int, edges: Ints, out: Floats) -> None:
    origin, number, linear, square = pool[0, step:], pool[1, step:], pool[2, step:], pool[3, step:]
    for block in range(len(edges) - 1):
        total, count, start = 0.0, 0.0, np.uint64(edges[block])
        size = np.uint64(max(min(edges[block + 1], len(origin)) - edges[block], 0))
        for i in range(size):
            t = start + i
            weight, own = _known(one[t] - origin[t])
            total += weight * (own * (own * number[t] - 2 * linear[t]) + square[t])
            count += weight * number[t]
        out[block, 0] += max(total, 0.0)
        out[block, 1] += count
