"""The motion of the latest frames: the shift at which consecutive frames differ least."""

import dataclasses
import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import scipy

from xmstou._types import Floats
from xmstou.model import RandomField

FRAMES = 4
_FEWEST_PAIRS = 200
_LEAST_OVERLAP = 0.5  # of the pairs that there are without a shift
# The frames' motion replaces the model's if it lowers their semivariance by this share. Among
# hundreds of shifts, chance alone finds one that gains a few percent.
_LEAST_GAIN = 0.15


class Motion(NamedTuple):
    """Grid steps along y and x in each time step, and the semivariance that this leaves."""

    shift: Floats
    semivariance: float


def of_frames(frames: Floats, usual: Floats) -> Motion | None:
    """Return the motion of frames on (time, z, y, x), unless the `usual` shift does as well.

    The semivariance of two frames at every shift follows from three cross-correlations, of their
    masks, values and squares (Marcotte, 1996). Its minimum is refined by a parabola.
    """
    squares, pairs = _at_all_shifts(frames)
    centre = np.array(pairs.shape) // 2
    if pairs[tuple(centre)] < _FEWEST_PAIRS:
        return None
    enough = pairs >= _LEAST_OVERLAP * pairs[tuple(centre)]
    table = np.where(enough, squares / np.maximum(2 * pairs, 1), np.inf)
    best = np.array(np.unravel_index(table.argmin(), table.shape))
    cells = np.clip([np.floor(usual), np.ceil(usual)], -centre, centre).astype(int) + centre
    if not table[tuple(best)] < (1 - _LEAST_GAIN) * table[np.ix_(*cells.T)].min():
        return None
    shift = (best - centre).astype(float)
    for axis, step in enumerate(np.eye(2, dtype=int)):
        if 0 < best[axis] < table.shape[axis] - 1:
            before, at, after = (table[tuple(best + way * step)] for way in (-1, 0, 1))
            if math.isfinite(before + after) and before + after > 2 * at:
                shift[axis] += (before - after) / (before + after - 2 * at) / 2
    return Motion(shift, float(table[tuple(best)]))


def _at_all_shifts(frames: Floats) -> tuple[Floats, Floats]:
    """The sums of squared differences between consecutive frames, and their numbers."""
    known = ~np.isnan(frames)
    values = np.where(known, frames - (frames[known].mean() if known.any() else 0.0), 0.0)

    def correlated(later: Floats, earlier: Floats) -> Floats:
        flipped = earlier[:-1, :, ::-1, ::-1]
        return np.asarray(scipy.signal.fftconvolve(later[1:], flipped, axes=(2, 3)).sum((0, 1)))

    ones = known.astype(float)
    squares = correlated(values**2, ones) + correlated(ones, values**2)
    return np.maximum(squares - 2 * correlated(values, values), 0.0), correlated(ones, ones).round()


def with_advection(model: RandomField, velocity: Mapping[str, float]) -> RandomField:
    """Return the model with another horizontal velocity."""
    return dataclasses.replace(model, advection={**(model.advection or {}), **velocity})
