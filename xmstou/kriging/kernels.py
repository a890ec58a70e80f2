"""The compiled steps of kriging. Importing them imports numba, so that is left until needed."""

import math

import numpy as np

from xmstou._jit import helper, kernel, summing_kernel
from xmstou._types import Array, Bools, Floats, Ints

MORE_PLACES, MORE_FRAMES = 1, 2  # what a search may lack


@kernel
def break_ties(squares: Floats, places: Ints) -> None:
    """Order places that are equally far by their number, within each row."""
    for row in range(len(places)):
        for i in range(1, places.shape[1]):
            place, j = places[row, i], i
            while j and squares[row, j - 1] == squares[row, i] and places[row, j - 1] > place:
                places[row, j] = places[row, j - 1]
                j -= 1
            places[row, j] = place


@kernel
def select(
    known: Bools,
    near: Ints,
    squares: Floats,
    frames: Ints,
    gaps: Floats,
    groups: Ints,
    beyond: Floats,
    targets: Ints,
    ranks: Ints,
    heads: Floats,
    out: Ints,
    found: Ints,
) -> None:
    """Merge each frame's nearest known places, nearest first.

    `near` and `squares` list places and their squared distances on (group, target place, rank). A
    list ends with -1, and the least square of the places that it lacks. For each target time,
    `frames`, `gaps` and `groups` give the candidate frames, their squared lags, and the list that
    each uses; `beyond` is the least squared lag of any others.

    A row of `targets` is a time, a place, a frame, and two places. In that frame, or in every frame
    if it is -1, the places from the first to the second are left out. `out` gets frames and places
    on (either, target, neighbour), and `found` their number and what the search lacks.
    """
    for row in range(len(targets)):
        time, place = targets[row, 0], targets[row, 1]
        width = count = lacks = 0
        while width < frames.shape[1] and frames[time, width] >= 0:
            ranks[width], heads[width] = -1, gaps[time, width]
            width += 1
        while count < out.shape[2]:
            best, least = -1, math.inf
            for slot in range(width):
                if heads[slot] < least:
                    best, least = slot, heads[slot]
            if least >= beyond[time] and beyond[time] < math.inf:
                lacks |= MORE_FRAMES
            if best < 0 or (ranks[best] >= 0 and near[groups[time, best], place, ranks[best]] < 0):
                lacks |= MORE_PLACES * (best >= 0)
                break
            frame, group, rank = frames[time, best], groups[time, best], ranks[best]
            if rank >= 0:
                out[0, row, count], out[1, row, count] = frame, near[group, place, rank]
                count += 1
            rank += 1
            barred = targets[row, 2] in (-1, frame)
            while near[group, place, rank] >= 0:
                other = near[group, place, rank]
                if known[frame, other] and not (
                    barred and targets[row, 3] <= other <= targets[row, 4]
                ):
                    break
                rank += 1
            ranks[best] = rank
            heads[best] = squares[group, place, rank] + gaps[time, best]
        found[row, 0], found[row, 1] = count, lacks


@kernel
def mark(first: Ints, second: Ints, counts: Ints, last: int, seen: Array, out: Ints) -> int:
    """List one pair for each entry of a table that some system needs, and return their number.

    The entry of the points `i` and `j` of a row is `first[row, i] + second[row, j]`. If `last` is
    not -1, that point of each row is its target. `out` gets a row, `i` and `j`.
    """
    total = 0
    for row in range(len(counts)):
        count = counts[row]
        for i in range(count):
            key = first[row, i]
            for column in range(i + 1, count + (last >= 0)):
                j = column if column < count else last
                entry = np.uint64(key + second[row, j])
                if not seen[entry]:
                    seen[entry] = 1
                    out[total, 0], out[total, 1], out[total, 2] = row, i, j
                    total += 1
    return total


@summing_kernel
def solve(
    table: Floats,
    first: Ints,
    second: Ints,
    counts: Ints,
    towards: Floats,
    variance: float,
    floor: float,
    values: Floats,
    sides: Floats,
    work: Floats,
    weights: Floats,
    out: Floats,
) -> None:
    """Solve each system by Cholesky's method, with its target as one more row.

    `towards` holds the covariances with the target. A neighbour whose variance, given the earlier
    ones, is below `floor` adds nothing, and is skipped. `out` gets the kriging variance.

    Without `values`, the `weights` are set. With them, `out` also gets the mean. A value whose side
    is not zero is a threshold beyond which the field lies. The normal law that has the truncated
    one's mean and variance then stands for it: this is assumed density filtering.
    """
    innovations = work[len(work) - 1]
    for row in range(len(counts)):
        count, left, mean = counts[row], variance, 0.0
        for j in range(count):
            own, key = work[j], first[row, j]
            own[j], own[count] = variance, towards[row, j]
            for i in range(j + 1, count):
                own[i] = table[np.uint64(key + second[row, i])]
            _eliminate(work, j, count + 1)
            pivot, change = own[j], 0.0
            if len(values) and pivot > floor:
                change = values[row, j]
                for k in range(j):
                    change -= work[k, j] * innovations[k]
                if sides[row, j]:
                    change, pivot = _truncated(change, pivot, sides[row, j])
            scale = 1 / math.sqrt(pivot) if own[j] > floor else 0.0
            for i in range(j + 1, count + 1):
                own[i] *= scale
            own[j], innovations[j] = scale, change * scale
            left -= own[count] * own[count]
            mean += own[count] * innovations[j]
        out[row, 0], out[row, 1] = max(left, 0.0), mean
        if not len(values):
            for j in range(count - 1, -1, -1):
                total = work[j, count]
                for i in range(j + 1, count):
                    total -= work[j, i] * weights[row, i]
                weights[row, j] = total * work[j, j]


@summing_kernel
def _eliminate(work: Floats, j: int, stop: int) -> None:
    """Take the earlier rows of the factor out of row `j`, four at a time."""
    start = j // 4 * 4  # entries before `j` are unused, and an aligned run is quicker
    own, size, k = work[j, start:], np.uint64(-(-(stop - start) // 4) * 4), 0
    while k + 4 <= j:
        a, b, c, d = work[k, j], work[k + 1, j], work[k + 2, j], work[k + 3, j]
        one, two = work[k, start:], work[k + 1, start:]
        three, four = work[k + 2, start:], work[k + 3, start:]
        for i in range(size):
            own[i] -= (a * one[i] + b * two[i]) + (c * three[i] + d * four[i])
        k += 4
    for rest in range(k, j):
        a, one = work[rest, j], work[rest, start:]
        for i in range(size):
            own[i] -= a * one[i]


@helper
def _truncated(gap: float, variance: float, side: float) -> tuple[float, float]:
    """The innovation and its variance for a noisy value that acts as the bound does.

    `gap` is the threshold less the mean so far.
    """
    deviation = math.sqrt(variance)
    edge = min(max(side * gap / deviation, -8.0), 25.0)
    hazard = math.sqrt(2 / math.pi) * math.exp(-edge * edge / 2) / math.erfc(edge / math.sqrt(2))
    shrink = hazard * (hazard - edge)
    return side * deviation * hazard / shrink, variance / shrink


@summing_kernel
def combine(
    values: Floats, chosen: Ints, counts: Ints, patterns: Ints, weights: Floats, out: Floats
) -> None:
    """Add weighted `values`, on (frame, place, field), to `out`, on (target, field)."""
    for row in range(len(counts)):
        for k in range(counts[row]):
            weight, own = weights[patterns[row], k], values[chosen[0, row, k], chosen[1, row, k]]
            for field in range(len(own)):
                out[row, field] += weight * own[field]


@kernel
def to_keys(chosen: Ints, of_frames: Ints, of_places: Ints, out: Ints) -> None:
    """Set `out`, on (either key, target, point), to the sums of the frames' and places' keys."""
    for side in range(2):
        for row in range(chosen.shape[1]):
            for k in range(chosen.shape[2]):
                key = of_frames[side, chosen[0, row, k]] + of_places[side, chosen[1, row, k]]
                out[side, row, k] = key
