"""Each empirical moment as a weighted sum of the model's variogram at a few lags."""

import functools
import itertools
from typing import NamedTuple

import numpy as np
import scipy

from xmstou._types import Floats, Ints
from xmstou.coordinates import Coordinates
from xmstou.fitting.moments.lag_geometry import LagGeometry

_GAP_CLASSES = 48
_RANDOM_PAIRS = 256


class Nodes(NamedTuple):
    """Offsets in mean steps, each at a site, and the matrix that turns them into moments."""

    offsets: Floats
    sites: Ints
    weights: Floats


def of_lags(
    coordinates: Coordinates,
    geometry: LagGeometry,
    offsets: Ints,
    counts: list[Floats],
    by_row: Floats,
) -> Nodes:
    """Return nodes for the semivariance at each offset.

    `counts` holds each axis's number of values by index, and `by_row` each offset's pairs by row.
    """
    found, owners = [], []
    for moment, offset in enumerate(offsets):
        shares = _site_shares(coordinates, geometry, offset, by_row[moment], counts[3])
        by_axis = [gaps(coordinates, slot, offset, counts[slot]) for slot in range(4)]
        for choice in itertools.product(*by_axis):
            (t, a), (z, b), (y, c), (x, d) = choice
            found += [(t, z, y, x, i, share * a * b * c * d) for i, share in enumerate(shares)]
            owners += [moment] * len(shares)
    table = np.array(found)
    weights = (np.arange(len(offsets))[:, None] == owners) * table[:, 5]
    return Nodes(table[:, :4], table[:, 4].astype(int), weights)


def of_variance(coordinates: Coordinates, geometry: LagGeometry, counts: list[Floats]) -> Nodes:
    """Return nodes for the sample variance, which is the mean semivariance of all pairs."""
    offsets, middles = np.zeros((2, _RANDOM_PAIRS, 4))
    weights = np.ones(_RANDOM_PAIRS)
    for slot, (lattice, count) in enumerate(zip(coordinates.lattices, counts, strict=True)):
        if lattice.size == 1:
            continue
        # Close pairs carry the correlation, so they are sampled more often and weigh less.
        apart, where, side = spread_points()[slot]
        weights *= apart
        chances = np.fft.irfft(np.abs(np.fft.rfft(count, 2 * len(count))) ** 2)[: len(count)]
        chances[0] /= 2
        steps = _quantiles(np.maximum(chances, 0), apart**2)
        first = np.clip(_quantiles(count, where) - steps // 2, 0, lattice.size - 1 - steps)
        lengths = (lattice.positions[first + steps] - lattice.positions[first]) / lattice.step
        if lattice.regular:
            lengths = np.minimum(steps, lattice.size - steps) if lattice.periodic else steps
        offsets[:, slot], middles[:, slot] = np.sign(side - 0.5) * lengths, first + steps / 2
    nearest = geometry.weights(*middles.T[2:]).argmax(axis=1)
    return Nodes(offsets, nearest, weights[None] / weights.sum())


def _quantiles(weights: Floats, levels: Floats) -> Ints:
    return np.searchsorted(np.cumsum(weights) / weights.sum(), levels)


def joined(first: Nodes, second: Nodes) -> Nodes:
    """Return the nodes for the moments of `first` followed by those of `second`."""
    weights = scipy.linalg.block_diag(first.weights, second.weights)
    return Nodes(
        np.vstack([first.offsets, second.offsets]),
        np.append(first.sites, second.sites),
        weights,
    )


def merged(nodes: Nodes) -> Nodes:
    """Return the same sums with each distinct node once."""
    table = np.column_stack([nodes.offsets, nodes.sites])
    distinct, inverse = np.unique(table + 0.0, axis=0, return_inverse=True)
    weights = np.array([np.bincount(inverse.ravel(), row, len(distinct)) for row in nodes.weights])
    return Nodes(distinct[:, :4], distinct[:, 4].astype(int), weights.astype(float))


@functools.cache
def spread_points() -> Floats:
    """Return Sobol points on (axis, use, pair); time and x get the best dimensions."""
    points = scipy.stats.qmc.Sobol(12, scramble=False).random(_RANDOM_PAIRS) + 0.5 / _RANDOM_PAIRS
    return np.asarray(points.T.reshape(3, 4, -1).swapaxes(0, 1)[[0, 3, 2, 1]])


def _site_shares(
    coordinates: Coordinates, geometry: LagGeometry, offset: Ints, by_row: Floats, by_column: Floats
) -> Floats:
    if geometry.count == 1:
        return np.ones(1)
    rows = np.arange(len(by_row))
    columns = np.linspace(0, len(by_column) - 1 - offset[3], geometry.column_samples).astype(int)
    weights = np.outer(by_row, by_column[columns] + 1).ravel()
    middles = np.meshgrid(rows + offset[2] / 2, columns + offset[3] / 2, indexing="ij")
    row, column = (middle.ravel()[weights > 0] for middle in middles)
    return np.asarray(
        weights[weights > 0] @ geometry.weights(np.minimum(row, rows[-1]), column) / weights.sum()
    )


def gaps(
    coordinates: Coordinates, slot: int, offset: Ints, counts: Floats
) -> list[tuple[float, float]]:
    """Return the true separations along one axis, in mean steps, each with its share of them."""
    lattice, step = coordinates.lattices[slot], offset[slot]
    if lattice.regular or step == 0:
        return [(float(step), 1.0)]
    reach = abs(step)
    found = np.sign(step) * (lattice.positions[reach:] - lattice.positions[:-reach]) / lattice.step
    weights = np.minimum(counts[reach:], counts[:-reach])
    classes = np.array_split(
        np.argsort(found), _GAP_CLASSES if np.count_nonzero(offset) == 1 else 6
    )
    return [
        (float(found[c] @ weights[c] / weights[c].sum()), float(weights[c].sum() / weights.sum()))
        for c in classes
        if weights[c].any()
    ]
