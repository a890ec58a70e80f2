"""How the latest frames move, and how fast they change along that motion.

Frames lie on (time, z, y, x), and shifts count grid steps along y and x. A table of semivariances
has an entry for each shift, with the shift of zero at its centre.
"""

import math
from typing import NamedTuple

import numpy as np
import scipy

from xmstou._types import Floats, Ints

# How many of the latest frames are used. More would lower the noise, but the motion changes.
FRAMES = 4


# The frames' motion replaces the model's if it lowers their semivariance by this share. Among
# hundreds of shifts, chance alone finds one that gains a few percent.
_LEAST_GAIN = 0.15


class Motion(NamedTuple):
    """The motion of some frames, and the change that remains along it.

    `shift` is the motion in one time step. `cell` is the motion in `lag` time steps, rounded to
    whole cells, and `semivariance` is that of frames so far apart and so shifted.
    """

    shift: Floats
    lag: int
    cell: Ints
    semivariance: float


def without_fixed_echoes(frames: Floats) -> Floats:
    """Return the frames with NaN in the cells that stand out from their surroundings and stay put.

    The echo of a mast or a hill matches itself only without a shift, so a few would outweigh all
    that moves. A cell counts as one if its contrast to the 11 by 11 cells around it is over four
    times its own range in time, and over twice the root mean square of all cells' ranges.
    """
    is_seen_twice = np.count_nonzero(~np.isnan(frames), axis=0) > 1
    if not is_seen_twice.any():
        return frames
    lowest = np.fmin.reduce(frames)
    highest = np.fmax.reduce(frames)
    ranges = highest - lowest
    levels = np.where(is_seen_twice, (lowest + highest) / 2, 0.0)
    totals, counts = scipy.ndimage.uniform_filter([levels, is_seen_twice], 11, axes=(-2, -1))
    contrast = np.abs(levels - totals / np.where(is_seen_twice, counts, np.nan))
    typical = np.sqrt(np.mean(ranges[is_seen_twice] ** 2))
    return np.where(contrast > np.maximum(4 * ranges, 2 * typical), np.nan, frames)


def estimate(frames: Floats, usual: Floats | None) -> Motion | None:
    """Return the shift at which frames differ least, or the model's `usual` one if it is as good.

    The shift is found from consecutive frames, and refined with frames two steps apart. The result
    is None if there are too few pairs of values, or if all values are equal.
    """
    known = frames[~np.isnan(frames)]
    if not (known.size and np.ptp(known)):
        return None
    lag = 1
    table = semivariances(frames, lag)
    centre = _centre(table)
    if not np.isfinite(table[tuple(centre)]):
        return None
    if usual is not None and table.min() < (1 - _LEAST_GAIN) * _least_around(usual, table):
        usual = None
    shift = _best_shift(table, candidates=table) if usual is None else usual

    if len(frames) > 2:
        later = semivariances(frames, 2)
        shifts = np.moveaxis(np.indices(later.shape), 0, -1) - centre
        # The shift over one frame is accurate to half a step, so twice that shift is accurate to
        # one step. Rounding to whole cells adds another half.
        is_near = (np.abs(shifts - 2 * shift) <= 1.5).all(axis=-1)
        if np.isfinite(later[is_near]).any():
            lag = 2
            table = later
            if usual is None:
                shift = _best_shift(table, candidates=np.where(is_near, table, np.inf)) / lag

    cell = np.clip(np.rint(lag * shift).astype(np.int64), -centre, centre)
    return Motion(shift=shift, lag=lag, cell=cell, semivariance=float(table[tuple(centre + cell)]))


def semivariances(frames: Floats, lag: int) -> Floats:
    """Return the table for frames that are `lag` steps apart; infinite where pairs are few.

    Let `m` be 1 where there is a value, and `z` the values, with 0 in the gaps. With `a ⋆ b` the
    cross-correlation of an earlier frame's `a` and a later one's `b`, summed over such frames::

        pairs = m ⋆ m        semivariance = (m ⋆ z² + z² ⋆ m - 2 z ⋆ z) / (2 pairs)

    Fourier transforms give these for all shifts at once.

    References
    ----------
    Marcotte (1996), Fast variogram computation with FFT, Computers & Geosciences 22, 1175-1186.
    """
    known = ~np.isnan(frames)
    mean = frames[known].mean() if known.any() else 0.0
    values = np.where(known, frames - mean, 0.0)  # centred, or the three terms would cancel
    shape = [2 * size - 1 for size in frames.shape[2:]]  # so that no shift wraps around
    padded = [scipy.fft.next_fast_len(size, real=True) for size in shape]

    spectra = scipy.fft.rfft2(np.array([known, values, values**2]), padded)
    earlier_mask, earlier_values, earlier_squares = spectra[:, : len(frames) - lag].conj()
    later_mask, later_values, later_squares = spectra[:, lag:]

    def by_shift(products: Floats) -> Floats:
        sums = scipy.fft.irfft2(products.sum(axis=(0, 1)), padded)
        centred = np.roll(sums, np.array(shape) // 2, axis=(0, 1))
        return np.asarray(centred[: shape[0], : shape[1]])

    pairs = by_shift(later_mask * earlier_mask)
    squared_differences = by_shift(
        later_squares * earlier_mask
        + later_mask * earlier_squares
        - 2 * later_values * earlier_values
    )
    table = np.maximum(squared_differences, 0.0) / np.maximum(2 * pairs, 1)
    # A shift with few pairs has a noisy semivariance, and could win by chance. So it needs half as
    # many pairs as there are without a shift, and at least 200.
    needed = max(0.5 * pairs[tuple(_centre(pairs))], 200)
    return np.where(pairs.round() >= needed, table, np.inf)


def equivalent_steps(variogram: Floats, semivariance: float) -> float:
    """Return the lag at which a variogram, given from lag 1, first reaches a value; or NaN."""
    rising = np.maximum.accumulate(variogram[np.isfinite(variogram)])
    if not rising.size or not 0 < semivariance < rising[-1]:
        return math.nan
    return float(np.interp(semivariance, [0, *rising], np.arange(len(rising) + 1)))


def _centre(table: Floats) -> Ints:
    return np.array([size // 2 for size in table.shape])


def _least_around(shift: Floats, table: Floats) -> float:
    """Return the least semivariance of the whole shifts that surround a fractional one."""
    centre = _centre(table)
    corners = np.clip([np.floor(shift), np.ceil(shift)], -centre, centre).astype(int) + centre
    rows, columns = corners.T
    return float(table[np.ix_(rows, columns)].min())


def _best_shift(table: Floats, candidates: Floats) -> Floats:
    """Return the shift of the least candidate, refined to a fraction of a step by the table.

    All shifts within a cone have about the same semivariance. So if the minimum is a flat area,
    its centre is taken.
    """
    best = np.array(np.unravel_index(candidates.argmin(), table.shape))
    depth = np.maximum((1 + _LEAST_GAIN) * table[tuple(best)] - table, 0.0)
    basins, _ = scipy.ndimage.label(depth)
    floor = (basins == basins[tuple(best)]) & (depth > 0)
    if floor.sum() > 4:  # a sharp minimum between four cells can make them nearly equal
        middle = np.array(scipy.ndimage.center_of_mass(depth * floor))
        return np.asarray(middle - _centre(table))
    row, column = best
    offsets = [_parabolic_offset(table[:, column], row), _parabolic_offset(table[row], column)]
    return np.asarray(best - _centre(table) + np.array(offsets))


def _parabolic_offset(line: Floats, index: int) -> float:
    """Return how far from a strict minimum the parabola through it and its neighbours is least."""
    if not 0 < index < len(line) - 1:
        return 0.0
    before, least, after = line[index - 1 : index + 2]
    if not (math.isfinite(before + after) and least < min(before, after)):
        return 0.0
    return float((before - after) / (before + after - 2 * least) / 2)
