"""Cuts what cross-validation leaves out into folds, by the labels alone.

A fit's mean, scale and distribution have seen the fitted values. So each fold of those is predicted
under a transform that is fitted without it. Kriging still leaves out only one unit at a time.

References
----------
Hastie, Tibshirani and Friedman (2009), The Elements of Statistical Learning, second edition,
Springer, section 7.10.

Tashman (2000), Out-of-sample tests of forecasting accuracy: an analysis and review, International
Journal of Forecasting 16, 437-450.
"""

import itertools
import math
from typing import Any, Literal, NamedTuple

import numpy as np
import scipy

from xmstou import _checks
from xmstou._types import Bools, Floats, Ints
from xmstou.coordinates import LEVEL, TIME, Coordinates
from xmstou.process import Process
from xmstou.transforms import refitting

Scheme = Literal["place", "future", "value"]

# Each fold costs a fit of the transform, which sees all the others. Five is the usual choice, and
# every fifth frame falls in step with no cycle of 7, 12 or 24 frames.
_FOLDS = 5
# Forecasts are scored in so many blocks of time. With more, a block's transform is less stale.
_BLOCKS = 8
# The first of them only serve to fit it. With fewer, the scores would be those of a short record.
_UNSCORED_BLOCKS = 2
# Positions are ranked to a millionth of their extent, so that rounding does not decide their folds.
_DECIMALS = 6


class Selection(NamedTuple):
    """Some of the data's points: those in these frames and at these places."""

    frames: Bools  # on (time,)
    places: Bools  # on (z, y, x)

    @property
    def is_empty(self) -> bool:
        """Whether it has no point."""
        return not (self.frames.any() and self.places.any())

    def part(self, where: tuple[Any, ...]) -> "Selection":
        """Return the selection among the entries that indices pick in each slot."""
        return Selection(self.frames[where[TIME]], self.places[np.ix_(*where[LEVEL:])])

    def mask(self, like: Any) -> Any:
        """Return it on the four slots. If `like` is lazy, so is the mask, in the same chunks."""
        frames = self.frames[:, None, None, None]
        if not hasattr(like, "dask"):
            return frames & self.places
        import dask.array

        in_time, *in_space = like.chunks[-frames.ndim :]
        lazy_frames = dask.array.from_array(frames, (in_time, 1, 1, 1))
        return lazy_frames & dask.array.from_array(self.places, tuple(in_space))


class Fold(NamedTuple):
    """Points to predict, and those that their transform must not see; None keeps the fit's."""

    predicted: Selection
    withheld: Selection | None


def seen_by_fit(process: Process, data: Coordinates) -> Selection:
    """Return the data's points that lie within the fit's period, at its places."""
    everything = _everything(data)
    if process.period is None:
        return everything._replace(frames=~everything.frames)
    frames = process.period.contains(data)
    if process.transform is None:  # such a fit does not keep its places
        return everything._replace(frames=frames)
    return Selection(frames, everything.places & process.transform.places.contains(data))


def under_mask(data: Coordinates, refit: bool) -> list[Fold]:
    """Return the one fold of values whose hidden ones are taken out already."""
    everything = _everything(data)
    nothing = everything._replace(frames=~everything.frames)
    return [Fold(predicted=everything, withheld=nothing if refit else None)]


def for_scheme(scheme: Scheme, process: Process, data: Coordinates) -> list[Fold]:
    """Return the folds of data that are in order. No two predict the same point."""
    everything = _everything(data)
    seen = seen_by_fit(process, data)
    if seen.is_empty:
        return [Fold(predicted=everything, withheld=None)]
    if scheme == "future":
        folds = _by_blocks_of_time(process, data, seen)
    elif scheme == "value" and (data.shape[TIME] >= _FOLDS or seen.places.size == 1):
        folds = _by_frames(data, seen)
    else:
        folds = _by_places(data, seen)
    return [fold for fold in folds if not fold.predicted.is_empty]


def _everything(data: Coordinates) -> Selection:
    return Selection(np.ones(data.shape[TIME], bool), np.ones(data.shape[LEVEL:], bool))


def _by_frames(data: Coordinates, seen: Selection) -> list[Fold]:
    """Deal out the frames in turn, so that each place keeps values from all seasons."""
    everything = _everything(data)
    is_present = data.index[TIME] >= 0
    numbers = np.cumsum(is_present) % _FOLDS
    folds = [Fold(predicted=everything._replace(frames=~seen.frames), withheld=None)]
    for number in range(_FOLDS):
        members = everything._replace(frames=seen.frames & is_present & (numbers == number))
        folds.append(Fold(predicted=members, withheld=members))
    return folds


def _by_places(data: Coordinates, seen: Selection) -> list[Fold]:
    """Deal out the places so that neighbours fall into different folds."""
    everything = _everything(data)
    ranks = _ranks_by_nearness(data.positions())[None]
    if not ranks.any():  # a single profile has only its levels to deal out
        ranks = np.arange(data.shape[LEVEL])[:, None, None]
    folds = [Fold(predicted=everything._replace(places=~seen.places), withheld=None)]
    for number in range(_FOLDS):
        members = everything._replace(places=seen.places & (ranks % _FOLDS == number))
        folds.append(Fold(predicted=members, withheld=members))
    return folds


def _ranks_by_nearness(positions: Floats) -> Ints:
    """Rank positions on (y, x, axis) as the leaves of a k-d tree, whatever order they come in.

    Colocated places share their rank.
    """
    ranks = np.zeros(positions.shape[:2], np.int64)
    is_placed = ~np.isnan(positions).any(axis=-1)
    offsets = positions[is_placed] - positions[is_placed].min(axis=0)
    if not offsets.any():
        return ranks
    rounded = np.round(offsets / offsets.max(), _DECIMALS)
    distinct, which = np.unique(rounded, return_inverse=True, axis=0)
    leaves = scipy.spatial.KDTree(distinct, leafsize=1).indices
    ranks[is_placed] = np.argsort(leaves)[which.ravel()]
    return ranks


def _by_blocks_of_time(process: Process, data: Coordinates, seen: Selection) -> list[Fold]:
    """Predict each block under a transform of what precedes it, up to the end of the fit's period.

    The first blocks are not predicted. Nor are any further ones in the first half of the data that
    follow too few frames for the fit's terms.
    """
    everything = _everything(data)
    frames = np.arange(data.shape[TIME])
    is_present = data.index[TIME] >= 0
    present = frames[is_present]
    last_seen = frames[seen.frames][-1]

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

    folds = [Fold(predicted=everything._replace(frames=frames > last_seen), withheld=None)]
    for start, stop in itertools.pairwise(edges):
        block = everything._replace(frames=(start <= frames) & (frames < stop))
        folds.append(Fold(predicted=block, withheld=everything._replace(frames=frames >= start)))
    return folds


def _carries_terms(process: Process, data: Coordinates, frames: Bools) -> bool:
    if process.transform is None:
        return True
    both = process.transform.mean.terms, process.transform.scale.terms
    return all(refitting.carried(terms, data, frames) == terms for terms in both)
