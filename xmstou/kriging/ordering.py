"""Orders points, and finds each one's nearest earlier neighbours, for Vecchia's likelihood.

In a random order, an early point lies far from the points before it, and a late one lies close to
them. Taking equally many targets from each stretch of the order therefore samples all scales, at a
cost that does not grow with the number of points.

References
----------
Guinness (2018), Permutation and grouping methods for sharpening Gaussian process approximations,
Technometrics 60, 415-429.
"""

import numpy as np
import scipy

from xmstou._types import Floats, Ints

NONE = -1  # in place of a neighbour
_EXACT_POINTS = 512  # the first so many are all targets, and search every point before them
_GROWTH = 4  # from one stretch to the next, which halves the spacing on a plane
_TARGETS_PER_STRETCH = 256
_FINEST_TARGETS = 1024  # for the last stretch, whose spacing is that at which a map is kriged


def shuffled(positions: Floats) -> Ints:
    """Return a fixed random order of points on (point, axis), however they were listed."""
    by_position = np.lexsort(positions.T)
    return np.asarray(np.random.default_rng(0).permutation(by_position))


def earlier_neighbours(positions: Floats, count: int) -> tuple[Ints, Ints]:
    """Pick targets among ordered points. Return them, and their neighbours on (target, rank).

    Neighbours come nearest first. The rows of the first few targets are padded with `NONE`.
    """
    first = positions[:_EXACT_POINTS]
    distances = scipy.spatial.distance.cdist(first, first)
    distances[np.triu_indices(len(first))] = np.inf
    distances = np.pad(distances, [(0, 0), (0, count)], constant_values=np.inf)
    nearest = np.argsort(distances, axis=1, kind="stable")[:, :count]
    targets = [np.arange(len(first))]
    neighbours = [np.where(nearest < targets[0][:, None], nearest, NONE)]

    # Each later target looks at all the points before its stretch.
    stop = len(positions)
    size = _FINEST_TARGETS
    while stop > _EXACT_POINTS:
        start = max(stop - min(size, stop // _GROWTH), _EXACT_POINTS)
        tree = scipy.spatial.KDTree(positions[:start], balanced_tree=False, compact_nodes=False)
        targets.append(np.arange(start, stop))
        neighbours.append(tree.query(positions[start:stop], np.arange(1, count + 1))[1])
        # In a small set of points, every point is a target.
        stop = start if len(positions) <= _FINEST_TARGETS * 2 else stop // _GROWTH
        size = _TARGETS_PER_STRETCH
    return np.concatenate(targets), np.vstack(neighbours)
