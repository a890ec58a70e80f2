"""Folds for cross-validation: which items are held out, and which may be used to predict them.

An item is whatever the caller counts along an axis: a time, a place, or a block of the record whose
sums are already formed. Every choice and every score that holds data out takes its folds from here.

References
----------
Hastie, Tibshirani and Friedman (2009), The Elements of Statistical Learning, second edition,
Springer, section 7.10.
"""

from typing import NamedTuple

import numpy as np
import scipy

from xmstou._types import Array, Bools, Floats, Ints


class Fold(NamedTuple):
    """One split of the items, as two masks of the same shape.

    An item may be in neither. A forecast, for example, must not be trained on later times.
    """

    held_out: Bools  # the items that are predicted and scored
    training: Bools  # the items that the prediction may be fitted to


def by_group(groups: Ints, count: int) -> list[Fold]:
    """Hold out each of the groups 0 to `count - 1` in turn. `groups` has the group of each item.

    An item with any other number is never held out.
    """
    return [Fold(held_out=groups == group, training=groups != group) for group in range(count)]


def leave_one_out(size: int) -> list[Fold]:
    """Hold out each of `size` items in turn."""
    return by_group(np.arange(size), size)


def blocks(size: int, count: int) -> list[Fold]:
    """Hold out `count` blocks of consecutive items in turn."""
    return by_group(block_of(np.arange(size), size, count), count)


def regions(points: Floats, count: int) -> list[Fold]:
    """Hold out up to `count` compact regions in turn, of equally many points on (point, axis).

    A k-d tree halves the points along their widest axis, again and again. So if `count` is a power
    of two, equal parts of the tree's order are its branches.
    """
    ranks = np.argsort(scipy.spatial.KDTree(points, leafsize=1).indices)
    folds = by_group(block_of(ranks, len(points), count), count)
    return [fold for fold in folds if fold.held_out.any() and fold.training.any()]


def block_of(indices: Array, size: int, count: int) -> Ints:
    """Return the block of each index, if an axis of this size is cut into `count` equal parts."""
    return np.asarray(indices * count // size, np.int64)


def training_sums(sums: Floats) -> Floats:
    """Turn sums over each fold's held-out items, on (fold, ...), into sums over all other folds."""
    return np.array([sums[fold.training].sum(axis=0) for fold in leave_one_out(len(sums))])
