"""The parts of the record that are held out in turn, for scores and for standard errors."""

import numpy as np

from xmstou import _folds
from xmstou._types import Array, Floats, Ints
from xmstou.coordinates import TIME, Coordinates

# Fewer periods would not show how their scores scatter, and shorter ones would be correlated.
COUNT = 10
FOLDS = _folds.leave_one_out(COUNT)  # their masks lie on (period,)


def slot_of(coordinates: Coordinates) -> int:
    """Return the axis that is cut: time, or the longest axis of one map."""
    return TIME if coordinates.shape[TIME] > 1 else int(np.argmax(coordinates.shape))


def of_indices(indices: Array, size: int) -> Ints:
    """Return the period of each index along an axis of this size."""
    return _folds.block_of(indices, size, COUNT)


def from_runs(sums: Floats) -> Floats:
    """Turn sums over equal stretches of the record, on the last axis, into sums by period."""
    runs = sums.shape[-1]
    run_edges = np.arange(runs + 1)[:, None] / runs
    period_edges = np.arange(COUNT + 1) / COUNT
    starts = np.maximum(run_edges[:-1], period_edges[:-1])
    ends = np.minimum(run_edges[1:], period_edges[1:])
    return np.asarray(sums @ (np.maximum(ends - starts, 0) * runs))


def is_even(coordinates: Coordinates, slot: int) -> bool:
    """Tell whether an axis's steps are so nearly equal that a count of them serves as a lag."""
    lattice = coordinates.lattices[slot]
    if lattice.regular:
        return True
    steps = np.diff(lattice.positions)
    return bool(np.ptp(steps) < 0.15 * lattice.step)  # months differ by a tenth
