"""Compiled loops over waves.

This module imports numba, so the functions that need it import it when they are called. Angles are
in turns, so that dropping whole turns is exact.
"""

import math

import numpy as np

from xmstou._jit import helper, kernel, summing_kernel
from xmstou._types import Array, Floats, Ints
from xmstou._vectors import add_scaled
from xmstou.simulation.kernels.numerics import mix, uniform

# Coefficients, highest power first. A tuple's length is compiled in, so loops over it are unrolled.
Polynomial = tuple[float, ...]

# Everything that `scramble` uses is part of the random stream of waves.
_FIRST_LABEL = -(2**41)  # keys the first dimension; no band of jumps has such a label
_POINT_BITS = 32  # of a plain Sobol coordinate
_LEVELS_PER_HASH = 6  # a binary tree of six levels has 63 nodes, and a hash has 64 bits
_SCRAMBLED_BITS = 4 * _LEVELS_PER_HASH  # they tell 16 million points apart
_DROPPED_BITS = _POINT_BITS - _SCRAMBLED_BITS
# A point lies uniformly in the middle of its finest interval, so that it is never 0, 1/2 or 1.
_MARGIN = 0.001
_MIDDLE = 0.998  # what the margins at both ends leave


@kernel
def scramble(plain: Array, key: np.uint64, out: Floats) -> None:
    """Set `out` to Owen's nested scrambling of 32-bit points, and its last row to uniform numbers.

    Both arrays are on (dimension, point). Each bit of a coordinate is flipped or not by a coin that
    depends on all the bits above it. That makes each point uniform, and keeps the set as evenly
    spread as it was. The coins are bits of a hash, so no tree of them has to be stored.

    References
    ----------
    Owen (1995), "Randomly permuted (t, m, s)-nets and (t, s)-sequences", in Monte Carlo and
    Quasi-Monte Carlo Methods in Scientific Computing, Lecture Notes in Statistics 106, 299-317.

    Burley (2020), "Practical hash-based Owen scrambling", Journal of Computer Graphics Techniques
    9(4), 1-20.
    """
    for row in range(len(out)):
        row_key = mix(key, _FIRST_LABEL - row)
        for i in range(out.shape[1]):
            if row == len(plain):
                out[row, i] = uniform(row_key, i)
                continue
            bits = np.int64(plain[row, i])
            interval = (bits ^ _flips(row_key, bits)) >> _DROPPED_BITS
            within = uniform(mix(row_key, -1), i)  # `_flips` uses no negative counter
            out[row, i] = (interval + _MARGIN + _MIDDLE * within) * 2.0**-_SCRAMBLED_BITS


@helper
def _flips(key: np.uint64, bits: np.int64) -> int:
    """Return the mask of the bits that the scrambling flips in one coordinate."""
    flips = 0
    for top in range(_POINT_BITS, _DROPPED_BITS, -_LEVELS_PER_HASH):
        # A subtree is named by its height and by the bits above it.
        coins = mix(key, int(bits >> top) + (top << _POINT_BITS))
        node = 1  # the children of node n are 2 n and 2 n + 1
        for bit in range(top - 1, top - 1 - _LEVELS_PER_HASH, -1):
            coin = int(np.int64((coins >> np.uint64(node)) & np.uint64(1)))
            flips |= coin << bit
            node = 2 * node + int((bits >> bit) & 1)
    return flips


@helper
def _horner(polynomial: Polynomial, x: float) -> float:
    total = polynomial[0]
    for i in range(1, len(polynomial)):
        total = total * x + polynomial[i]
    return total


@summing_kernel
def phasors(
    frequencies: Floats,
    phases: Floats,
    places: Floats,
    cosine: Polynomial,
    sine: Polynomial,
    out: Array,
) -> None:
    """Set `out`, on (wave, cosine or sine, place), for the angles `phase + frequencies · place`.

    `frequencies` and `places` have four rows. `cosine` and `sine` are those of a `Precision`.
    """
    for wave in range(len(out)):
        _set_phasor(frequencies, phases, wave, places, cosine, sine, out[wave])


@helper
def _set_phasor(
    frequencies: Floats,
    phases: Floats,
    wave: int,
    places: Floats,
    cosine: Polynomial,
    sine: Polynomial,
    out: Array,
) -> None:
    """Set `out`, on (cosine or sine, place), for one wave with the frequencies a, b, c and d."""
    a = frequencies[0, wave]
    b = frequencies[1, wave]
    c = frequencies[2, wave]
    d = frequencies[3, wave]
    for i in range(out.shape[1]):
        turns = (
            phases[wave] + a * places[0, i] + b * places[1, i] + c * places[2, i] + d * places[3, i]
        )
        # Whole turns go in double precision, and the rest can then be held in single.
        angle = out.dtype.type(turns - np.rint(turns))
        real = _horner(cosine, angle * angle)
        imaginary = angle * _horner(sine, angle * angle)
        out[0, i] = real
        out[1, i] = imaginary


@summing_kernel
def windows(
    positions: Floats, pieces: tuple[Polynomial, ...], firsts: Ints, weights: Array
) -> None:
    """Set each wave's first grid point along an axis, and the window's weights from there on.

    `positions` are the waves' frequencies in grid points. `pieces` holds a polynomial for each
    point of the window.
    """
    width = len(pieces)
    for wave in range(len(positions)):
        first = math.ceil(positions[wave] - width / 2)
        firsts[wave] = first
        # Every point lies equally far into its piece of the window, on a scale from -1 to 1.
        x = weights.dtype.type(2 * (first - positions[wave]) + width - 1)
        for i in range(width):
            weights[wave, i] = _horner(pieces[i], x)


@summing_kernel
def spread_on_lattice(
    values: Array,
    firsts: Ints,
    weights: Array,
    widths: Ints,
    sizes: Ints,
    lanes: tuple[float, ...],
    row: Array,
    grid: Array,
) -> None:
    """Add each wave's value, times the product of its windows, to a flat grid with four axes.

    `firsts` is on (axis, wave) and `weights` on (axis, wave, point). The axes have these `sizes`,
    and their windows these `widths`. All but the last are periodic. `values` and `grid` hold real
    and imaginary parts in turn. `row` is scratch for one window of the last axis, followed by
    zeros. `lanes` is as long as `row`, and serves only to compile that length in.
    """
    for wave in range(len(values)):
        for i in range(widths[3]):
            row[2 * i] = weights[3, wave, i] * values[wave, 0]
            row[2 * i + 1] = weights[3, wave, i] * values[wave, 1]
        t = firsts[0, wave]
        for i in range(widths[0]):
            z = firsts[1, wave]
            for j in range(widths[1]):
                y = firsts[2, wave]
                outer_weight = weights[0, wave, i] * weights[1, wave, j]
                for k in range(widths[2]):
                    start = ((t * sizes[1] + z) * sizes[2] + y) * sizes[3] + firsts[3, wave]
                    add_scaled(grid, 2 * start, outer_weight * weights[2, wave, k], row, lanes)
                    y = _next_on_circle(y, sizes[2])
                z = _next_on_circle(z, sizes[1])
            t = _next_on_circle(t, sizes[0])


@helper
def _next_on_circle(index: int, size: int) -> int:
    """Return `(index + 1) % size`, without the cost of a division."""
    return index + 1 if index + 1 < size else 0


@summing_kernel
def spread_in_time(
    frequencies: Floats,
    phases: Floats,
    places: Floats,
    cosine: Polynomial,
    sine: Polynomial,
    firsts: Ints,
    weights: Array,
    phasor: Array,
    grid: Array,
) -> None:
    """Add each wave's phasor at each place, times its window in time, to `grid`.

    `grid` is on (frequency, real or imaginary, place), and `phasor` is scratch for one frequency.
    """
    for wave in range(len(phases)):
        _set_phasor(frequencies, phases, wave, places, cosine, sine, phasor)
        for point in range(weights.shape[1]):
            weight = weights[wave, point]
            at_frequency = grid[firsts[wave] + point]
            for part in range(2):
                for i in range(phasor.shape[1]):
                    at_frequency[part, i] += weight * phasor[part, i]
