"""Compiled loops over waves. Importing them imports numba, so that is left until needed."""

import math

import numpy as np

from xmstou._jit import helper, kernel, summing_kernel
from xmstou._types import Array, Floats, Ints
from xmstou.simulation.kernels.numerics import mix, uniform
from xmstou.simulation.waves.vectors import add_scaled

Series = tuple[float, ...]  # a polynomial, highest power first; its length is compiled in


@kernel
def scramble(plain: Array, key: np.uint64, out: Floats) -> None:
    """Set `out` to Owen's nested scrambling of 32-bit points, and its last row to uniform numbers.

    Each bit is flipped by a hash of the bits above it. Six levels of that tree share one hash.
    """
    for row in range(len(out)):
        of_row = mix(key, -(2**41) - row)  # no band of jumps has these labels
        for i in range(out.shape[1]):
            if row == len(plain):
                out[row, i] = uniform(of_row, i)
                continue
            value, flips = plain[row, i] + 0, 0
            for top in range(32, 8, -6):
                word, node = mix(of_row, (value >> top) + (top << 32)), 1
                for bit in range(top - 1, top - 7, -1):
                    flips |= ((word >> np.uint64(node)) & np.uint64(1) == 1) * (1 << bit)
                    node = 2 * node + ((value >> bit) & 1)
            below = uniform(mix(of_row, -1), i)
            out[row, i] = (((value ^ flips) >> 8) + 0.001 + 0.998 * below) * 2.0**-24


@helper
def _polynomial(series: Series, x: float) -> float:
    total = series[0]
    for i in range(1, len(series)):
        total = total * x + series[i]
    return total


@summing_kernel
def phasors(
    frequencies: Floats, phases: Floats, places: Floats, cosine: Series, sine: Series, out: Array
) -> None:
    """Set `out`, on (wave, cosine or sine, place), from four rows of frequencies and of places."""
    for j in range(len(out)):
        _phasor(frequencies, phases, j, places, cosine, sine, out[j])


@helper
def _phasor(
    frequencies: Floats,
    phases: Floats,
    j: int,
    places: Floats,
    cosine: Series,
    sine: Series,
    out: Array,
) -> None:
    a, b, c, d = frequencies[0, j], frequencies[1, j], frequencies[2, j], frequencies[3, j]
    for i in range(out.shape[1]):
        turns = (
            phases[j] + a * places[0, i] + b * places[1, i] + c * places[2, i] + d * places[3, i]
        )
        x = out.dtype.type(turns - np.rint(turns))
        out[0, i], out[1, i] = _polynomial(cosine, x * x), x * _polynomial(sine, x * x)


@summing_kernel
def windows(positions: Floats, pieces: Array, firsts: Ints, weights: Array) -> None:
    """Set each wave's first grid point along an axis, and the window's weights from there on.

    `pieces` holds a polynomial for each of those points, on (power, point), highest power first.
    """
    width = weights.shape[1]
    for j in range(len(positions)):
        first = math.ceil(positions[j] - width / 2)
        x = weights.dtype.type(2 * (first - positions[j]) + width - 1)
        firsts[j] = first
        for i in range(width):
            weights[j, i] = pieces[0, i]
        for power in range(1, len(pieces)):
            for i in range(width):
                weights[j, i] = weights[j, i] * x + pieces[power, i]


@summing_kernel
def spread_on_lattice(
    values: Array,
    firsts: Ints,
    weights: Array,
    widths: Ints,
    sizes: Ints,
    lanes: Series,
    row: Array,
    grid: Array,
) -> None:
    """Add each wave, through its windows, to a flat grid that has four axes of these `sizes`.

    `values` and `grid` hold real and imaginary parts in turn. All axes but the last are periodic.
    `row` is scratch for one window of the last axis, followed by zeros; `lanes` is as long.
    """
    for j in range(len(values)):
        for i in range(widths[3]):
            row[2 * i] = weights[3, j, i] * values[j, 0]
            row[2 * i + 1] = weights[3, j, i] * values[j, 1]
        t = firsts[0, j]
        for a in range(widths[0]):
            z = firsts[1, j]
            for b in range(widths[1]):
                y, outer = firsts[2, j], weights[0, j, a] * weights[1, j, b]
                for c in range(widths[2]):
                    start = ((t * sizes[1] + z) * sizes[2] + y) * sizes[3] + firsts[3, j]
                    add_scaled(grid, 2 * start, outer * weights[2, j, c], row, lanes)
                    y = y + 1 if y + 1 < sizes[2] else 0
                z = z + 1 if z + 1 < sizes[1] else 0
            t = t + 1 if t + 1 < sizes[0] else 0


@summing_kernel
def spread_in_time(
    frequencies: Floats,
    phases: Floats,
    places: Floats,
    cosine: Series,
    sine: Series,
    firsts: Ints,
    weights: Array,
    phasor: Array,
    grid: Array,
) -> None:
    """Add each wave's phasor at each place, through its window, to (frequency, part, place)."""
    for j in range(len(phases)):
        _phasor(frequencies, phases, j, places, cosine, sine, phasor)
        for a in range(weights.shape[1]):
            weight, line = weights[j, a], grid[firsts[j] + a]
            for part in range(2):
                for i in range(phasor.shape[1]):
                    line[part, i] += weight * phasor[part, i]
