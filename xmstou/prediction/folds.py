"""Plans the folds of `cross_validate`, from the coordinates alone.

A fit's transform (its mean, scale and marginal) has seen the values that it was fitted to. To score
those values fairly, they are divided into folds, and the transform is fitted again without each
fold. Kriging still leaves out only one place, time or value at a time.

All masks here broadcast to (time, z, y, x), and vary either in time or in space.

References
----------
Tashman (2000), Out-of-sample tests of forecasting accuracy: an analysis and review, International
Journal of Forecasting 16, 437-450.
"""

import itertools
import math
from typing import Any, Literal, NamedTuple

import numpy as np
import scipy

from xmstou import _checks, _folds, _parallel
from xmstou._folds import Fold
from xmstou._types import Array, Bools, Floats, Ints
from xmstou.coordinates import LEVEL, TIME, Coordinates
from xmstou.process import Process
from xmstou.transforms import refitting

Scheme = Literal["place", "future", "value"]

# Each fold costs one fit of the transform. Five folds are the usual choice, and every fifth frame
# falls in step with no cycle of 7, 12 or 24 frames.
_FOLDS = 5
# Forecasts are scored in this many blocks of time. With more, each transform is more up to date.
_BLOCKS = 8
# The first blocks only serve for training. With fewer, the scores would be those of a short record.
_UNSCORED_BLOCKS = 2

EVERYTHING = np.ones((1, 1, 1, 1), bool)


class FoldPlan(NamedTuple):
    """Which transform each point is predicted with. No point is predicted twice."""

    unseen: Bools  # the points that keep the fit's own transform, because it has not seen them
    folds: list[Fold]  # each gets a transform that is fitted to its training points


def for_scheme(scheme: Scheme, process: Process, data: Coordinates) -> FoldPlan:
    """Return the plan for data whose axes are in order."""
    seen_frames = _seen_frames(process, data)
    seen_places = _seen_places(process, data)
    if not (seen_frames.any() and seen_places.any()):
        return FoldPlan(unseen=EVERYTHING, folds=[])
    if scheme == "future":
        return _forward_in_time(process, data, last_seen=int(np.flatnonzero(seen_frames)[-1]))
    if scheme == "value" and (data.shape[TIME] >= _FOLDS or seen_places.size == 1):
        return _dealt_out(_groups_of_frames(data), seen_frames)
    return _dealt_out(_groups_of_places(data), seen_places)


def groups(data: Coordinates) -> list[Bools]:
    """Return masks that share out the places, or the frames if there is only one place."""
    has_places = math.prod(data.shape[LEVEL:]) > 1
    numbers = _groups_of_places(data) if has_places else _groups_of_frames(data)
    return [fold.held_out for fold in _folds.by_group(numbers, _FOLDS)]


def _groups_of_frames(data: Coordinates) -> Ints:
    """Frames are dealt out in turn, so that each place keeps values from all seasons."""
    is_present = data.index[TIME] >= 0
    return _along_time(np.where(is_present, np.cumsum(is_present) % _FOLDS, -1))


def _groups_of_places(data: Coordinates) -> Ints:
    """Places are dealt out so that neighbours fall into different groups."""
    ranks = _ranks_by_nearness(data.positions())[None]
    if not ranks.any():  # a single profile has only its levels to deal out
        ranks = np.arange(data.shape[LEVEL])[:, None, None]
    return ranks % _FOLDS


def for_mask(hidden: Any, process: Process, data: Coordinates) -> FoldPlan:
    """Return the plan for the values that a mask hides. A lazy mask is computed.

    The caller takes the hidden values out of the data, so the one fold trains on all that is left.
    """
    seen_frames = _seen_frames(process, data)
    if seen_frames.any():
        is_seen = hidden & seen_frames & _seen_places(process, data)
        if _parallel.compute(is_seen.any())[0]:
            return FoldPlan(~EVERYTHING, [Fold(held_out=EVERYTHING, training=EVERYTHING)])
    return FoldPlan(unseen=EVERYTHING, folds=[])


def _seen_frames(process: Process, data: Coordinates) -> Bools:
    """Tell which of the data's frames lie within the period that was fitted."""
    return ~EVERYTHING if process.period is None else _along_time(process.period.contains(data))


def _seen_places(process: Process, data: Coordinates) -> Bools:
    """Tell which of the data's places were fitted. A fit without a transform may have seen any."""
    is_seen = True if process.transform is None else process.transform.places.contains(data)
    return np.broadcast_to(is_seen, (1, *data.shape[LEVEL:]))


def _along_time(values: Array) -> Array:
    return values[:, None, None, None]


def _dealt_out(groups: Ints, is_seen: Bools) -> FoldPlan:
    """Make a fold of each group's points that the fit has seen."""
    folds = _folds.by_group(np.where(is_seen, groups, -1), _FOLDS)
    return FoldPlan(unseen=~is_seen, folds=[fold for fold in folds if fold.held_out.any()])


def _ranks_by_nearness(positions: Floats) -> Ints:
    """Rank positions on (y, x, axis) so that near places have near ranks.

    The order is that of the leaves of a k-d tree, so it does not depend on the order of the input.
    Colocated places share their rank.
    """
    ranks = np.zeros(positions.shape[:2], np.int64)
    is_placed = ~np.isnan(positions).any(axis=-1)
    offsets = positions[is_placed] - positions[is_placed].min(axis=0)
    if not offsets.any():
        return ranks
    rounded = np.round(offsets / offsets.max(), decimals=6)  # so rounding errors decide no fold
    distinct, which = np.unique(rounded, return_inverse=True, axis=0)
    leaves = scipy.spatial.KDTree(distinct, leafsize=1).indices
    ranks[is_placed] = np.argsort(leaves)[which.ravel()]
    return ranks


def _forward_in_time(process: Process, data: Coordinates, last_seen: int) -> FoldPlan:
    """Hold out blocks of time up to the frame `last_seen`, and train each on the frames before it.

    The first blocks are not predicted. In the first half of the record, a further block is skipped
    if the frames before it are too few to estimate the fit's terms.
    """
    frames = np.arange(data.shape[TIME])
    is_present = data.index[TIME] >= 0
    present = frames[is_present]

    shares = np.arange(_UNSCORED_BLOCKS, _BLOCKS) / _BLOCKS
    starts = np.unique(present[np.ceil(shares * (len(present) - 1)).astype(np.int64)]).tolist()
    middle = present[math.ceil((len(present) - 1) / 2)]
    starts = [
        start
        for start in starts
        if start >= middle or _carries_terms(process, data, is_present & (frames < start))
    ]
    edges = [*(start for start in starts if start <= last_seen), last_seen + 1]
    _checks.warn(
        f"The fit has seen these times, so its mean and scale are fitted again to what precedes "
        f"each forecast. The first {np.sum(present < edges[0]):,} of {len(present):,} times serve "
        "only for that, and are not predicted. To score them all, fit an earlier period."
    )

    steps = _along_time(frames)
    folds = [
        Fold(held_out=(start <= steps) & (steps < stop), training=steps < start)
        for start, stop in itertools.pairwise(edges)
    ]
    return FoldPlan(unseen=steps > last_seen, folds=folds)


def _carries_terms(process: Process, data: Coordinates, frames: Bools) -> bool:
    """Tell whether these frames suffice to estimate all terms of the mean and the scale."""
    if process.transform is None:
        return True
    both = process.transform.mean.terms, process.transform.scale.terms
    return all(refitting.carried(terms, data, frames) == terms for terms in both)
