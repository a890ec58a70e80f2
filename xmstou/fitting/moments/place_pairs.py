"""The lags in space between given places, as the nodes of a quadrature."""

import numpy as np

from xmstou._types import Floats, Ints
from xmstou.coordinates import COLUMN, LEVEL, ROW, SLOTS
from xmstou.fitting.moments import lag_quadrature
from xmstou.fitting.moments.empirical import EmpiricalMoments
from xmstou.fitting.moments.lag_quadrature import Nodes

_SAMPLED_PAIRS = 32  # each costs a node at every knot in time
_MOST_PLACES = 256  # whose pairs are ranked; there are then 32,640


def between_stations(moments: EmpiricalMoments, first: Ints, second: Ints) -> Floats:
    """Return the offsets between stations, whose numbers broadcast, on (..., slot)."""
    network = moments.coordinates.stations
    assert network is not None
    x, y, z = network.lags_between(first, second)
    return np.stack([np.zeros_like(x), z, y, x], axis=-1)


def nodes_between(moments: EmpiricalMoments, first: Ints, second: Ints) -> Nodes:
    """Return the nodes of the mean over pairs of places, which are given on (pair, z y x)."""
    weights = np.full((1, len(first)), 1 / len(first))
    if moments.coordinates.stations is not None:
        offsets = between_stations(moments, first[:, -1], second[:, -1])
        return Nodes(offsets, locations=np.zeros(len(first), int), weights=weights)

    offsets = np.zeros((len(first), len(SLOTS)))
    for axis, slot in enumerate((LEVEL, ROW, COLUMN)):
        lattice = moments.coordinates.lattices[slot]
        steps = np.asarray(second[:, axis] - first[:, axis], float)
        if not lattice.regular:
            distances = lattice.positions[second[:, axis]] - lattice.positions[first[:, axis]]
            steps = distances / lattice.step
        elif lattice.periodic:
            steps = (steps + lattice.size // 2) % lattice.size - lattice.size // 2
        offsets[:, slot] = steps
    _, rows, columns = (first + second).T / 2
    locations = moments.geometry.weights(rows, columns).argmax(axis=1)
    return Nodes(offsets, locations, weights)


def nodes_of_all_pairs(moments: EmpiricalMoments, places: Ints) -> Nodes:
    """Return a few nodes that stand for all pairs of two or more places, on (place, z y x).

    Close pairs are rare but carry the correlation. So a uniform `u` picks the quantile `u²` of the
    distances, and the pair's weight is in proportion to `u`, which undoes that.
    """
    if len(places) > _MOST_PLACES:  # a random subset has the same share of close pairs
        places = np.random.default_rng(0).permutation(places)[:_MOST_PLACES]
    first, second = np.triu_indices(len(places), 1)
    pairs = nodes_between(moments, places[first], places[second])
    if len(first) <= _SAMPLED_PAIRS:
        return lag_quadrature.merged(pairs)

    _, *lags = moments.geometry.lags(moments.geometry.count // 2, pairs.offsets)
    _, *steps = moments.step_lengths
    distances = sum((lag / step) ** 2 for lag, step in zip(lags, steps, strict=True) if step)
    uniform = (np.arange(_SAMPLED_PAIRS) + 0.5) / _SAMPLED_PAIRS
    ranks = (uniform**2 * len(first)).astype(np.int64)
    chosen = np.argsort(np.round(distances, 6), kind="stable")[ranks]
    return Nodes(pairs.offsets[chosen], pairs.locations[chosen], uniform[None] / uniform.sum())
