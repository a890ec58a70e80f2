"""How the latest frames move, and how fast they change along that motion.

Frames lie on (time, z, y, x), and shifts count grid steps along y and x.
"""

import math
from typing import NamedTuple

import numpy as np
import scipy

from xmstou._types import Floats, Ints

FRAMES = 4
_FEWEST_PAIRS = 200
_LEAST_OVERLAP = 0.5  # of the pairs that there are without a shift
# The frames' motion replaces the model's if it lowers their semivariance by this share. Among
# hundreds of shifts, chance alone finds one that gains a few percent.
_LEAST_GAIN = 0.15


class Motion(NamedTuple):
    """The `shift` in each time step; and the `semivariance` at the nearest `cell`, `lag` later."""

    shift: Floats
    lag: int
    cell: Ints
    semivariance: float


def of_frames(frames: Floats, usual: Floats) -> Motion | None:
    """Return the shift at which frames differ least, or the `usual` one if that does as well.

    Consecutive frames find it, and frames two steps apart refine it. Without enough pairs of
    values there is no result.
    """
    table = semivariances(frames, 1)
    centre = np.array(table.shape) // 2
    if not np.isfinite(table[tuple(centre)]):
        return None
    cells = np.clip([np.floor(usual), np.ceil(usual)], -centre, centre).astype(int) + centre
    differs = table.min() < (1 - _LEAST_GAIN) * table[np.ix_(*cells.T)].min()
    shift, lag = _minimum(table, table) if differs else usual, 1
    if len(frames) > 2:
        later = semivariances(frames, 2)
        near = (np.abs(np.indices(table.shape).T - centre - 2 * shift) <= 1.5).all(axis=-1).T
        if np.isfinite(later[near]).any():
            table, lag = later, 2
            shift = _minimum(np.where(near, later, np.inf), later) / 2 if differs else usual
    cell = np.clip(np.rint(lag * shift).astype(np.int64), -centre, centre)
    return Motion(shift, lag, cell, float(table[tuple(centre + cell)]))


def semivariances(frames: Floats, lag: int) -> Floats:
    """Return the semivariance at each shift, with none in the middle; infinite if pairs are few.

    It follows from the cross-correlations of the masks, values and squares (Marcotte, 1996).
    """
    known = ~np.isnan(frames)
    values = np.where(known, frames - (frames[known].mean() if known.any() else 0.0), 0.0)
    shape = [2 * size - 1 for size in frames.shape[2:]]
    padded = [scipy.fft.next_fast_len(size, real=True) for size in shape]
    spectra = scipy.fft.rfft2(np.array([known, values, values**2]), padded)
    later, earlier = spectra[:, lag:], spectra[:, : len(frames) - lag].conj()
    products = [
        later[0] * earlier[0],
        later[2] * earlier[0] + later[0] * earlier[2] - 2 * later[1] * earlier[1],
    ]
    sums = scipy.fft.irfft2(np.sum(products, axis=(1, 2)), padded)
    pairs, squares = np.roll(sums, np.array(shape) // 2, (1, 2))[:, : shape[0], : shape[1]]
    needed = max(_LEAST_OVERLAP * pairs[shape[0] // 2, shape[1] // 2], _FEWEST_PAIRS)
    halves = np.maximum(squares, 0.0) / np.maximum(2 * pairs, 1)
    return np.where(pairs.round() >= needed, halves, np.inf)


def equivalent_steps(variogram: Floats, semivariance: float) -> float:
    """Return the lag at which a variogram, given from lag 1, first reaches a value; or NaN."""
    rising = np.maximum.accumulate(variogram[np.isfinite(variogram)])
    if not rising.size or not 0 < semivariance < rising[-1]:
        return math.nan
    return float(np.interp(semivariance, [0, *rising], np.arange(len(rising) + 1)))


def _minimum(candidates: Floats, table: Floats) -> Floats:
    """The shift of the least candidate, refined by a parabola through the table on each axis.

    Inside a cone all shifts do alike, so where the table has a flat floor, its middle is taken.
    """
    best = np.array(np.unravel_index(candidates.argmin(), table.shape))
    depth = np.maximum((1 + _LEAST_GAIN) * table[tuple(best)] - table, 0.0)
    basins = scipy.ndimage.label(depth)[0]
    if (floor := (basins == basins[tuple(best)]) & (depth > 0)).sum() > 4:
        middle = np.array(scipy.ndimage.center_of_mass(depth * floor))
        return np.asarray(middle - np.array(table.shape) // 2)
    shift: Floats = (best - np.array(table.shape) // 2).astype(float)
    for axis, step in enumerate(np.eye(2, dtype=int)):
        if 0 < best[axis] < table.shape[axis] - 1:
            before, at, after = (table[tuple(best + way * step)] for way in (-1, 0, 1))
            if math.isfinite(before + after) and at < min(before, after):
                shift[axis] += (before - after) / (before + after - 2 * at) / 2
    return shift
