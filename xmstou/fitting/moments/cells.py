"""Sorts the pairs of a network's stations into cells of distance and direction."""

import dataclasses
import functools
import math
from collections.abc import Iterator
from typing import Self

import numpy as np

from xmstou import _parallel
from xmstou._floats import TINY
from xmstou._types import Floats, Ints
from xmstou.coordinates.scattered import Scattered
from xmstou.variograms import between_stations
from xmstou.variograms.pairing import NO_CLASS

# A cell's pairs are all taken to lie at their mean lag. So more cells are more exact, and each
# costs one more evaluation of the model.
RINGS = 20
OCTANTS = 8  # centred on east, north-east and so on
CELLS = RINGS * OCTANTS

_MOST_SAMPLED = 1024  # stations that set the rings; their half a million pairs are quick to sort


@dataclasses.dataclass(frozen=True, eq=False)
class Cells:
    """Rings of distance, cut into octants. A cell's number is `ring * OCTANTS + octant`.

    The number of pairs within each of the rings' outer `edges` grows geometrically. So the rings
    are finest at short distances, where the variogram bends most, however the stations cluster.
    """

    network: Scattered
    edges: Floats
    paired: Ints  # the stations that take part

    @classmethod
    def for_network(cls, network: Scattered, only: Ints | None = None) -> Self:
        """Return the cells that suit a network, or `only` some of its stations."""
        paired = np.arange(network.count) if only is None else only
        placed = paired[~network.unplaced[0, paired]]
        sample = placed[:: math.ceil(len(placed) / _MOST_SAMPLED)]
        east, north = network.between(sample[:, None], sample)
        distances = np.hypot(east, north)[np.triu_indices(len(sample), 1)]
        distances = np.sort(distances[distances > 0])
        if not distances.size:
            raise ValueError("All stations stand at one place. Select one, or average them.")

        # The longest pairs join only the rim of a network, and are left out unless pairs are
        # scarce. Thirty stations make 435 pairs.
        share_used = 1.0 if len(sample) < 30 else 0.75
        last_rank = len(distances) * share_used
        # The first ring holds only the very closest neighbours: one pair for each 16 stations. A
        # sample of m out of n stations has the share (m / n)² of the network's pairs.
        first_rank = max(len(sample) ** 2 / len(placed) / 16, 1.0)
        ranks = np.geomspace(min(first_rank, last_rank), last_rank, RINGS).round().astype(int)
        # The margin keeps the pair that defines a ring's edge inside it, despite rounding.
        return cls(network, edges=distances[ranks - 1] * (1 + 1e-9), paired=paired)

    def __call__(self, first: Ints, second: Ints) -> Ints:
        """Return the cell of each pair; `NO_CLASS` if it is colocated, or beyond the last ring."""
        east, north = self.network.between(first, second)
        distance = np.hypot(east, north)
        ring = np.searchsorted(self.edges, distance)
        angle = np.nan_to_num(np.arctan2(north, east))
        octant = np.floor(angle * (OCTANTS / math.tau) + 0.5).astype(np.int64) % OCTANTS
        return np.where((distance > 0) & (ring < RINGS), ring * OCTANTS + octant, NO_CLASS)

    def mean_lags(self, counts: Floats) -> tuple[Floats, Floats]:
        """Return the mean offset of each cell's pairs on (cell, slot), and their mean distance.

        `counts` holds the number of values at each station.
        """
        by_tile = _parallel.on_threads(
            [
                functools.partial(self._totals, self.paired[first], self.paired[second], counts)
                for first, second in _tiles(len(self.paired))
            ]
        )
        totals = functools.reduce(np.add, by_tile)
        x, y, z, length, distance = totals[1:] / np.maximum(totals[0], TINY)
        # The mean of vectors that differ in direction is shorter than their mean length, so it is
        # stretched to that length.
        stretch = length / np.maximum(np.hypot(x, y), TINY)
        return np.column_stack([np.zeros(CELLS), z, y * stretch, x * stretch]), distance

    def means(self, by_station: Floats, counts: Floats) -> Floats:
        """Return the mean of some quantity over the stations of each cell's pairs."""
        totals = np.zeros((2, 1 + CELLS))
        for rows, columns in _tiles(len(self.paired)):
            first, second = self.paired[rows], self.paired[columns]
            weights = counts[first] * counts[second]
            bins = self(first, second).ravel() - NO_CLASS
            terms = weights * (by_station[first] + by_station[second]) / 2, weights
            totals += [np.bincount(bins, each.ravel(), 1 + CELLS) for each in terms]
        return np.asarray(totals[0, 1:] / np.maximum(totals[1, 1:], TINY))

    def _totals(self, first: Ints, second: Ints, counts: Floats) -> Floats:
        """By cell, the weighted sums of 1, x, y, z, the horizontal length and the distance."""
        x, y, z = self.network.lags_between(first, second)
        if not self.network.surface.has_parallel_directions:
            # On the sphere opposite lags have the same covariance, and must not cancel in a mean.
            y = np.abs(y)
        east, north = self.network.between(first, second)
        quantities = np.ones(x.shape), x, y, np.abs(z), np.hypot(x, y), np.hypot(east, north)

        # Stations whose gaps are independent have pairs in proportion to both their counts.
        weights = counts[first] * counts[second]
        bins = self(first, second).ravel() - NO_CLASS  # bin 0 takes the pairs without a cell
        totals = [np.bincount(bins, (weights * each).ravel(), 1 + CELLS) for each in quantities]
        return np.array(totals, float)[:, 1:]


def _tiles(stations: int) -> Iterator[tuple[Ints, Ints]]:
    """Yield numbers of first and second stations, which broadcast to every ordered pair once."""
    for rows, columns in between_stations.tiles_of(stations):
        yield rows[:, None], columns
        if rows is not columns:
            yield columns, rows[:, None]
