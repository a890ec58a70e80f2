"""Each empirical moment as a weighted sum of the model's variogram at a few lags, the nodes.

The pairs of one moment need not be equally far apart: steps may be uneven, and on the globe their
length depends on the place. The moment's expectation is the mean of the variogram over its pairs,
which a quadrature gives::

    E[moment m] = Σ_n weights[m, n] γ(lag of node n)

Every kind of moment is described to a model in this one way. Simple quadratures are combined with
`added`, `joined` and `product`.
"""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy

from xmstou._types import Floats, Ints
from xmstou.coordinates import COLUMN, LEVEL, ROW, SLOTS, Coordinates, Lattice
from xmstou.coordinates.lag_geometry import LagGeometry
from xmstou.fitting.moments.lags import MODEL_ORDER, ONE_STEP

_SAMPLED_PAIRS = 256  # for the sample variance; Sobol points are balanced only in powers of two


class Nodes(NamedTuple):
    """The nodes of a quadrature, and the weights that sum the variogram there to moments.

    Attributes
    ----------
    offsets
        On (node, slot), in mean steps. Between stations, those in space are lengths.
    locations
        For each node, the reference location of the `LagGeometry` at which its offset is taken.
    weights
        On (moment, node).
    """

    offsets: Floats
    locations: Ints
    weights: Floats

    def quick_weights(self) -> Any:
        """Return the weights as a dense or a sparse matrix, whichever multiplies faster."""
        # A sparse product has an overhead of microseconds, which a small matrix does not repay.
        return scipy.sparse.csr_array(self.weights) if self.weights.size > 2**15 else self.weights


def along_axis(slot: int, lengths: Floats, weights: Floats) -> Nodes:
    """Return nodes at offsets of these lengths along one axis, with weights on (moment, node)."""
    return Nodes(np.outer(lengths, ONE_STEP[slot]), np.zeros(len(lengths), int), weights)


def product(first: Nodes, second: Nodes) -> Nodes:
    """Return the quadrature for the sum of two independent offsets, as in space and in time.

    Each node of `first` is paired with each node of `second`. At most one of the two may name
    reference locations. If one has a single row of weights, that row serves all moments.
    """
    weights = first.weights[:, :, None] * second.weights[:, None]
    return Nodes(
        offsets=(first.offsets[:, None] + second.offsets).reshape(-1, len(SLOTS)),
        locations=np.add.outer(first.locations, second.locations).ravel(),
        weights=weights.reshape(len(weights), -1),
    )


def joined(*parts: Nodes) -> Nodes:
    """Return one quadrature that has the moments of all the parts, in their order."""
    return Nodes(
        offsets=np.vstack([part.offsets for part in parts]),
        locations=np.concatenate([part.locations for part in parts]),
        weights=scipy.linalg.block_diag(*(part.weights for part in parts)),
    )


def added(*terms: Nodes) -> Nodes:
    """Return the nodes for the sum of several quadratures of the same moments."""
    return Nodes(
        offsets=np.vstack([term.offsets for term in terms]),
        locations=np.concatenate([term.locations for term in terms]),
        weights=np.hstack([term.weights for term in terms]),
    )


def merged(nodes: Nodes) -> Nodes:
    """Return an equivalent quadrature in which no node occurs twice."""
    keys = np.column_stack([nodes.offsets, nodes.locations]) + 0.0  # which turns -0.0 into 0.0
    distinct, number_of_node = np.unique(keys, axis=0, return_inverse=True)
    weights = [np.bincount(number_of_node.ravel(), row, len(distinct)) for row in nodes.weights]
    return Nodes(
        offsets=distinct[:, :-1],
        locations=distinct[:, -1].astype(int),
        weights=np.array(weights, float),
    )


def of_lags(
    coordinates: Coordinates,
    geometry: LagGeometry,
    offsets: Ints,
    counts_by_index: Sequence[Floats],
    pairs_by_row: Floats,
) -> Nodes:
    """Return nodes for the semivariance at each offset of a grid.

    `counts_by_index` holds for each slot the number of values at each index, and `pairs_by_row`
    the number of pairs on (offset, row). Uneven steps along different axes count as independent.
    """
    terms = []
    for offset, pairs, is_moment in zip(offsets, pairs_by_row, np.eye(len(offsets)), strict=True):
        shares = _location_shares(geometry, offset, pairs, counts_by_index[COLUMN])
        no_lag = np.zeros((len(shares), len(SLOTS)))
        nodes = Nodes(no_lag, np.arange(len(shares)), np.outer(is_moment, shares))
        slots = np.flatnonzero(offset)
        for slot in slots[::-1]:
            gaps = gaps_along(coordinates, slot, offset[slot], counts_by_index, len(slots) > 1)
            nodes = product(gaps, nodes)
        terms.append(nodes)
    return added(*terms)


def _location_shares(
    geometry: LagGeometry, offset: Ints, pairs_by_row: Floats, values_by_column: Floats
) -> Floats:
    """The share of an offset's pairs that each reference location stands for."""
    if geometry.count == 1:
        return np.ones(1)
    rows = np.arange(len(pairs_by_row))
    last_column = len(values_by_column) - 1 - offset[COLUMN]
    columns = np.linspace(0, last_column, geometry.column_samples).astype(int)
    # One is added so that some weight remains even if all the sampled columns are empty.
    pairs = np.outer(pairs_by_row, values_by_column[columns] + 1)
    has_pairs = pairs > 0

    middle_rows, middle_columns = np.meshgrid(
        np.minimum(rows + offset[ROW] / 2, rows[-1]), columns + offset[COLUMN] / 2, indexing="ij"
    )
    weights = geometry.weights(middle_rows[has_pairs], middle_columns[has_pairs])
    return np.asarray(pairs[has_pairs] @ weights / pairs.sum())


def gaps_along(
    coordinates: Coordinates,
    slot: int,
    step: int,
    counts_by_index: Sequence[Floats],
    is_oblique: bool,
) -> Nodes:
    """Return the true separations of the pairs that lie `step` indices apart along one axis.

    Each is weighted by its share of the pairs. `is_oblique` tells whether the pairs also lie apart
    along another axis.
    """
    lattice = coordinates.lattices[slot]
    if lattice.regular or step == 0:
        return along_axis(slot, np.array([step], float), np.ones((1, 1)))
    starts = np.arange(lattice.size - abs(step))
    ends = starts + abs(step)
    lengths = np.sign(step) * _separations(lattice, starts, ends)
    # Two indices have at most as many pairs as the emptier one has values.
    pairs = np.minimum(counts_by_index[slot][starts], counts_by_index[slot][ends])

    # The separations are put into classes, each of which costs an evaluation of the model. An
    # oblique offset has a node for each combination of classes, so it gets fewer on each axis.
    classes = np.array_split(np.argsort(lengths), 6 if is_oblique else 48)
    classes = [members for members in classes if pairs[members].any()]
    pairs_by_class = np.array([pairs[members].sum() for members in classes])
    total_lengths = np.array([lengths[members] @ pairs[members] for members in classes])
    return along_axis(slot, total_lengths / pairs_by_class, pairs_by_class[None] / pairs.sum())


def _separations(lattice: Lattice, starts: Ints, ends: Ints) -> Floats:
    """The signed separations of indices, in mean steps. A periodic axis takes the shorter way."""
    if not lattice.regular:
        return np.asarray((lattice.positions[ends] - lattice.positions[starts]) / lattice.step)
    steps = np.asarray(ends - starts, float)
    if lattice.periodic:
        steps = (steps + lattice.size // 2) % lattice.size - lattice.size // 2
    return steps


def station_offsets(coordinates: Coordinates, first: Ints, second: Ints) -> Floats:
    """Return the offsets between stations, whose numbers broadcast, on (..., slot)."""
    assert coordinates.stations is not None
    x, y, z = coordinates.stations.lags_between(first, second)
    return np.stack([np.zeros_like(x), z, y, x], axis=-1)


def of_pairs(coordinates: Coordinates, geometry: LagGeometry, first: Ints, second: Ints) -> Nodes:
    """Return nodes for the mean over pairs of places, whose indices are on (pair, z y x)."""
    weights = np.full((1, len(first)), 1 / len(first))
    if coordinates.stations is not None:
        offsets = station_offsets(coordinates, first[:, -1], second[:, -1])
        return Nodes(offsets, locations=np.zeros(len(first), int), weights=weights)

    offsets = np.zeros((len(first), len(SLOTS)))
    for slot, starts, ends in zip((LEVEL, ROW, COLUMN), first.T, second.T, strict=True):
        offsets[:, slot] = _separations(coordinates.lattices[slot], starts, ends)
    _, rows, columns = (first + second).T / 2
    return Nodes(offsets, geometry.weights(rows, columns).argmax(axis=1), weights)


def of_variance(
    coordinates: Coordinates, geometry: LagGeometry, counts_by_index: Sequence[Floats]
) -> Nodes:
    """Return nodes for the sample variance, from a quasi-random sample of pairs.

    The sample variance of `n` values is the mean semivariance of all their pairs::

        E[s²] = Σ_i Σ_j γ(x_i - x_j) / n²

    Close pairs are rare but carry the correlation, so they are sampled more often. Along each axis
    a uniform `u` picks the quantile `u²` of the separations, and the pair's weight is in
    proportion to `u`, which makes the estimate unbiased (importance sampling).

    References
    ----------
    Barnes (1991), The variogram sill and the sample variance, Mathematical Geology 23, 673-678.
    """
    offsets = np.zeros((_SAMPLED_PAIRS, len(SLOTS)))
    middles = np.zeros((_SAMPLED_PAIRS, len(SLOTS)))
    weights = np.ones(_SAMPLED_PAIRS)
    for slot, lattice in enumerate(coordinates.lattices):
        if lattice.size == 1:
            continue
        counts = counts_by_index[slot]
        separation, position, sense = sobol_uniforms(slot)
        steps = _quantiles(_pairs_by_separation(counts), separation**2)
        weights *= separation
        centres = _quantiles(counts, position)
        starts = np.clip(centres - steps // 2, 0, lattice.size - 1 - steps)
        lengths = np.abs(_separations(lattice, starts, starts + steps))
        offsets[:, slot] = np.sign(sense - 0.5) * lengths
        middles[:, slot] = starts + steps / 2
    nearest = geometry.weights(middles[:, ROW], middles[:, COLUMN]).argmax(axis=1)
    return Nodes(offsets=offsets, locations=nearest, weights=weights[None] / weights.sum())


def _pairs_by_separation(counts: Floats) -> Floats:
    """Half the number of ordered pairs that lie 0, 1, ... indices apart, in either sense."""
    # This is the autocorrelation of the counts, padded so that it does not wrap around.
    spectrum = np.fft.rfft(counts, 2 * len(counts))
    pairs = np.fft.irfft(np.abs(spectrum) ** 2)[: len(counts)]
    pairs[0] /= 2  # the only separation that does not have two senses
    return np.maximum(pairs, 0)


def _quantiles(weights: Floats, levels: Floats) -> Ints:
    """The quantiles, as indices, of the distribution that has these weights."""
    return np.searchsorted(np.cumsum(weights) / weights.sum(), levels)


@functools.cache
def sobol_uniforms(slot: int) -> Floats:
    """Return three quasi-random numbers between 0 and 1 for each sampled pair, on (3, pair).

    They choose the pair's separation along this axis, its position, and its sense. The first
    dimensions of a Sobol sequence are the most even, so they go to the separations in time and x.

    References
    ----------
    Sobol' (1967), On the distribution of points in a cube and the approximate evaluation of
    integrals, USSR Computational Mathematics and Mathematical Physics 7, 86-112.
    """
    corners = scipy.stats.qmc.Sobol(3 * len(SLOTS), scramble=False).random(_SAMPLED_PAIRS)
    # The middles of the cells are never 0 or 1/2, which would give a pair no weight or no sense.
    points = corners + 0.5 / _SAMPLED_PAIRS
    return np.asarray(points.T[MODEL_ORDER.index(slot) :: len(SLOTS)])
