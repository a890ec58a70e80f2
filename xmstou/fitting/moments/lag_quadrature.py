"""Each empirical moment as a weighted sum of the model's variogram at a few lags.

The pairs of one moment need not be equally far apart: steps may be uneven, and on the globe their
length depends on the place. The moment's expectation is the mean of the variogram over its pairs,
which a quadrature gives::

    E[moment m] = Σ_n weights[m, n] γ(lag of node n)
"""

import functools
import itertools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy

from xmstou._types import Floats, Ints
from xmstou.coordinates import COLUMN, ROW, SLOTS, Coordinates, Lattice
from xmstou.coordinates.lag_geometry import LagGeometry
from xmstou.fitting.moments.lags import MODEL_ORDER

# Uneven gaps are put into classes, and each costs an evaluation of the model. An offset along two
# axes has a node for each combination of classes, and so gets fewer: 6 times 6 stays below 48.
_GAP_CLASSES = 48
_OBLIQUE_GAP_CLASSES = 6

_SAMPLED_PAIRS = 256  # that stand for all; Sobol points are balanced only in powers of two
_MOST_DENSE = 2**15  # weights; a sparse product has a fixed cost of some microseconds


class Nodes(NamedTuple):
    """The nodes of a quadrature, and the weights that make moments of them.

    Attributes
    ----------
    offsets
        On (node, slot), in mean steps.
    locations
        For each node, the reference location of the `LagGeometry` at which its offset is taken.
    weights
        On (moment, node).
    """

    offsets: Floats
    locations: Ints
    weights: Floats

    def quick_weights(self) -> Any:
        """Return the weights in the form that multiplies a vector soonest."""
        return (
            scipy.sparse.csr_array(self.weights)
            if self.weights.size > _MOST_DENSE
            else self.weights
        )


class Gap(NamedTuple):
    """A true separation along one axis, in mean steps, and the share of the pairs that have it."""

    length: float
    share: float


class Draws(NamedTuple):
    """For each sampled pair, numbers between 0 and 1 that place it along one axis."""

    separation: Floats
    position: Floats
    sense: Floats


def of_lags(
    coordinates: Coordinates,
    geometry: LagGeometry,
    offsets: Ints,
    counts_by_index: Sequence[Floats],
    pairs_by_row: Floats,
) -> Nodes:
    """Return nodes for the semivariance at each offset of a grid.

    `counts_by_index` holds for each slot the number of values at each index, and `pairs_by_row`
    the number of pairs on (offset, row). Gaps along different axes are taken to be independent.
    """
    node_offsets = []
    locations = []
    owners = []
    weights = []
    for moment, offset in enumerate(offsets):
        shares = _location_shares(geometry, offset, pairs_by_row[moment], counts_by_index[COLUMN])
        is_oblique = int(np.count_nonzero(offset)) > 1
        axes = zip(coordinates.lattices, offset.tolist(), counts_by_index, strict=True)
        gaps_by_axis = [gaps(lattice, step, counts, is_oblique) for lattice, step, counts in axes]
        for combination in itertools.product(*gaps_by_axis):
            lengths, gap_shares = zip(*combination, strict=True)
            for location, share in enumerate(shares):
                node_offsets.append(lengths)
                locations.append(location)
                owners.append(moment)
                weights.append(math.prod(gap_shares, start=share))
    return Nodes(
        offsets=np.array(node_offsets),
        locations=np.array(locations),
        weights=weight_matrix(weights, owners, len(offsets)),
    )


def weight_matrix(weights: Sequence[float], owners: Sequence[int], moments: int) -> Floats:
    """Return the matrix on (moment, node), for nodes that each belong to one moment."""
    matrix = np.zeros((moments, len(weights)))
    matrix[owners, np.arange(len(weights))] = weights
    return matrix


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


def gaps(lattice: Lattice, step: int, counts: Floats, is_oblique: bool) -> list[Gap]:
    """Return the separations of the pairs that lie `step` indices apart along an axis.

    `counts` holds the number of values at each index. `is_oblique` tells whether the pairs also
    lie apart along another axis.
    """
    if lattice.regular or step == 0:
        return [Gap(float(step), 1.0)]
    reach = abs(step)
    positions = lattice.positions
    lengths = np.sign(step) * (positions[reach:] - positions[:-reach]) / lattice.step
    # Two indices have at most as many pairs as the emptier one has values.
    pairs = np.minimum(counts[reach:], counts[:-reach])

    class_count = _OBLIQUE_GAP_CLASSES if is_oblique else _GAP_CLASSES
    classes = []
    for members in np.array_split(np.argsort(lengths), class_count):
        if pairs_in_class := pairs[members].sum():
            mean_length = lengths[members] @ pairs[members] / pairs_in_class
            classes.append(Gap(float(mean_length), float(pairs_in_class / pairs.sum())))
    return classes


def of_variance(
    coordinates: Coordinates, geometry: LagGeometry, counts_by_index: Sequence[Floats]
) -> Nodes:
    """Return nodes for the sample variance, from a quasi-random sample of pairs.

    The sample variance of `n` values is the mean semivariance of all their pairs::

        E[s²] = Σ_i Σ_j γ(x_i - x_j) / n²

    Close pairs are rare but carry the correlation, so they are sampled more often. Along each axis
    a uniform `u` picks the quantile `u²` of the separations, and the pair's weight is in
    proportion to `u`, which undoes that.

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
        draws = quasi_random_draws()[slot]
        steps = _quantiles(_pairs_by_separation(counts), draws.separation**2)
        weights *= draws.separation
        centres = _quantiles(counts, draws.position)
        starts = np.clip(centres - steps // 2, 0, lattice.size - 1 - steps)
        offsets[:, slot] = np.sign(draws.sense - 0.5) * _lengths(lattice, starts, steps)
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
    """The indices at which the weights have added up to these shares of their sum."""
    return np.searchsorted(np.cumsum(weights) / weights.sum(), levels)


def _lengths(lattice: Lattice, starts: Ints, steps: Ints) -> Floats | Ints:
    """The separations in mean steps, of pairs that go so many indices on from `starts`."""
    if not lattice.regular:
        distances = lattice.positions[starts + steps] - lattice.positions[starts]
        return np.asarray(distances / lattice.step)
    if lattice.periodic:
        return np.asarray(np.minimum(steps, lattice.size - steps))
    return steps


@functools.cache
def quasi_random_draws() -> dict[int, Draws]:
    """Return for each slot its three dimensions of a Sobol sequence.

    The first dimensions are the most even, so they go to the separations, and to time and x first.

    References
    ----------
    Sobol' (1967), On the distribution of points in a cube and the approximate evaluation of
    integrals, USSR Computational Mathematics and Mathematical Physics 7, 86-112.
    """
    uses = 3  # the fields of `Draws`
    corners = scipy.stats.qmc.Sobol(uses * len(SLOTS), scramble=False).random(_SAMPLED_PAIRS)
    # The middles of the cells are never 0 or 1/2, which would give no weight or no sense.
    points = corners + 0.5 / _SAMPLED_PAIRS
    separation, position, sense = points.T.reshape(uses, len(SLOTS), _SAMPLED_PAIRS)
    return {
        slot: Draws(separation=separation[rank], position=position[rank], sense=sense[rank])
        for rank, slot in enumerate(MODEL_ORDER)
    }


def joined(first: Nodes, second: Nodes) -> Nodes:
    """Return the nodes for the moments of `first` followed by those of `second`."""
    return Nodes(
        offsets=np.vstack([first.offsets, second.offsets]),
        locations=np.append(first.locations, second.locations),
        weights=scipy.linalg.block_diag(first.weights, second.weights),
    )


def added(*terms: Nodes) -> Nodes:
    """Return the nodes for the sum of several quadratures of the same moments."""
    return Nodes(
        offsets=np.vstack([term.offsets for term in terms]),
        locations=np.concatenate([term.locations for term in terms]),
        weights=np.hstack([term.weights for term in terms]),
    )


def merged(nodes: Nodes) -> Nodes:
    """Return the same sums with each distinct node once."""
    keys = np.column_stack([nodes.offsets, nodes.locations]) + 0.0  # which turns -0.0 into 0.0
    distinct, number_of_node = np.unique(keys, axis=0, return_inverse=True)
    weights = [np.bincount(number_of_node.ravel(), row, len(distinct)) for row in nodes.weights]
    return Nodes(
        offsets=distinct[:, :-1],
        locations=distinct[:, -1].astype(int),
        weights=np.array(weights, float),
    )
