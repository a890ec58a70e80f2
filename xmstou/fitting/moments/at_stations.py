"""The moments of a network: semivariances in time, by distance, and across both.

Pairs of stations are summed in fine cells of distance and direction, whatever the options. Each
moment is a union of cells. Its offset holds its time step, and then in place of y and x the
numbers of its direction (0 for all) and of its class of distance.
"""

import dataclasses
import functools
import itertools
import math
from collections.abc import Iterator
from typing import Self

import numpy as np

from xmstou._types import Bools, Floats, Ints
from xmstou.coordinates import Observations
from xmstou.coordinates.scattered import Scattered
from xmstou.fitting.moments import lag_geometry, lag_quadrature, lags, summaries
from xmstou.fitting.moments.empirical import FEWEST_PAIRS, EmpiricalMoments
from xmstou.fitting.moments.lag_quadrature import Nodes
from xmstou.fitting.options import Options
from xmstou.variograms import between_stations
from xmstou.variograms.between_stations import StationPairing

OCTANTS = 8
_RINGS = 20  # of cells; two make a class of distance
_COARSE = (0, 9, 15, 20)  # the rings at which directions and later times are classed
_TIME_STEPS = (0, 1, 3)
_SAMPLED = 1024  # stations whose pairs set the rings
_SMALL_NETWORK = 30  # a larger one leaves out its longest pairs, which join only its rim
_BLOCKS, _SHORTEST_BLOCK = 128, 6


@dataclasses.dataclass(frozen=True, eq=False)
class Cells:
    """Rings of distance, whose pairs grow geometrically in number, cut into octants."""

    network: Scattered
    edges: Floats

    @classmethod
    def of(cls, network: Scattered) -> "Cells":
        """Return the cells that suit a network."""
        placed = np.flatnonzero(~network.unplaced[0])
        some = placed[:: -(-len(placed) // _SAMPLED)]
        distances = np.hypot(*network.between(some[:, None], some))[np.triu_indices(len(some), 1)]
        distances = np.sort(distances[distances > 0])
        if not distances.size:
            raise ValueError("All stations stand at one place. Select one, or average them.")
        last = len(distances) * (1.0 if len(some) < _SMALL_NETWORK else 0.75)
        first = max(len(some) ** 2 / len(placed) / 16, 1.0)
        ranks = np.geomspace(min(first, last), last, _RINGS).round().astype(int)
        return cls(network, distances[ranks - 1] * (1 + 1e-9))

    def __call__(self, first: Ints, second: Ints) -> Ints:
        """Return the cell of each pair; -1 at one place, and beyond the last ring."""
        east, north = self.network.between(first, second)
        distance = np.hypot(east, north)
        ring = np.searchsorted(self.edges, distance)
        turn = np.nan_to_num(np.arctan2(north, east)) * (OCTANTS / math.tau)
        cell = ring * OCTANTS + np.floor(turn + 0.5).astype(np.int64) % OCTANTS
        return np.where((distance > 0) & (ring < _RINGS), cell, -1)

    def mean_lags(self, counts: Floats) -> tuple[Floats, Floats]:
        """Return each cell's lag on (x y z, cell) and its distance, for stations with `counts`."""
        totals = np.zeros((6, _RINGS * OCTANTS + 1))
        for rows, columns in between_stations.tiles_of(len(counts)):
            for first, second in {(0, 1), (1, 0)} if rows is not columns else {(0, 1)}:
                pair = (rows[:, None], columns)[first], (rows[:, None], columns)[second]
                x, y, z = self.network.lags_between(*pair)
                y = y if self.network.surface.has_parallel_directions else np.abs(y)
                distance = np.hypot(*self.network.between(*pair))
                parts = np.ones(x.shape), x, y, np.abs(z), np.hypot(x, y), distance
                cells, weights = self(*pair).ravel() + 1, counts[pair[0]] * counts[pair[1]]
                for total, part in zip(totals, parts, strict=True):
                    total += np.bincount(cells, (weights * part).ravel(), len(total))
        x, y, z, length, distance = totals[1:, 1:] / np.maximum(totals[0, 1:], 1e-300)
        # The mean length, in the mean direction.
        stretch = length / np.maximum(np.hypot(x, y), 1e-300)
        return np.array([x * stretch, y * stretch, z]), distance


@dataclasses.dataclass(frozen=True, eq=False)
class StationMoments(EmpiricalMoments):
    """`members` tells, on (moment, cell), which cells a moment holds: none for one in time."""

    cells: Cells
    cell_lags: tuple[Floats, Floats]
    time_steps: Ints  # of the sums within each series
    members: Bools

    @classmethod
    def measure(
        cls, observations: Observations, options: Options, has_variance: bool, label: str | None
    ) -> "StationMoments":
        """Read the data, once."""
        coordinates = observations.coordinates
        network, (frames, *_, count) = coordinates.geometry, coordinates.shape
        assert isinstance(network, Scattered)
        between_stations.check_size(count)
        # Short blocks slow the sums, which matters in a large network.
        blocks = int(np.clip(frames // max(_SHORTEST_BLOCK, count // 64), 1, _BLOCKS))
        design, cells = lags.in_time(coordinates, options, blocks), Cells.of(network)
        steps = np.array([step for step in _TIME_STEPS if 2 * step <= frames])
        pairing = StationPairing(steps, _RINGS * OCTANTS, cells, design.blocks[0])
        sums = summaries.take(observations, design, False, label, pairing)
        bare, replicates = coordinates.without_labels(), observations.values.shape[:-4]
        shared = bare, lag_geometry.AsGiven(coordinates), sums, math.prod(replicates)
        own = cells, cells.mean_lags(sums.profiles[3][0]), design.offsets[:, 0], np.empty(0, bool)
        return cls(*shared, design.offsets, sums.pair_sums, has_variance, *own).only_for(options)

    def only_for(self, options: Options) -> Self:
        """Return the moments for these options. None is a sum of others."""
        between = self.sums.station_sums
        assert between is not None
        filled = between[..., 1].sum(axis=2) > 0
        found: list[tuple[tuple[int, ...], Bools, Floats]] = [
            ((step, 0, 0, 0), np.zeros(filled.shape[1], bool), sums)
            for step, sums in zip(self.time_steps, self.sums.pair_sums, strict=True)
            if sums[..., 1].sum() >= FEWEST_PAIRS
        ]
        for offset, members in _unions(options, len(between)):
            row = _TIME_STEPS.index(offset[0])
            members, sums = members & filled[row], between[row, members].sum(axis=0)
            earlier = [m for o, m, _ in found if o[0] == offset[0] and m.any()]
            is_new = np.linalg.matrix_rank(np.array([*earlier, members], float)) > len(earlier)
            if is_new and sums[:, 1].sum() >= FEWEST_PAIRS:
                found.append((offset, members, sums[:, None, None, None]))
        if not found:
            raise ValueError("The data are too small or too sparse to fit: they have few pairs.")
        offsets, members, by_block = map(np.array, zip(*found, strict=True))
        return dataclasses.replace(self, offsets=offsets, members=members, by_block=by_block)

    @functools.cached_property
    def _shares(self) -> Floats:
        """The share of each moment's pairs that lies in each cell."""
        assert self.sums.station_sums is not None
        counts = self.sums.station_sums[..., 1].sum(axis=2)
        rows = np.searchsorted(_TIME_STEPS, self.offsets[:, 0]).clip(max=len(counts) - 1)
        return np.asarray(self.members * counts[rows] / self.pairs[:, None])

    @functools.cached_property
    def nodes(self) -> Nodes:
        """Each cell's mean lag, with space in its own unit, at each of the time step's gaps."""
        x, y, z = self.cell_lags[0]
        owners, offsets, weights = [], [], []
        for moment, (offset, shares) in enumerate(zip(self.offsets, self._shares, strict=True)):
            cells = [((z[c], y[c], x[c]), shares[c]) for c in np.flatnonzero(shares)]
            in_time = offset * [1, 0, 0, 0] + [0, 0, 0, bool(cells)]
            gaps = lag_quadrature.gaps(self.coordinates, 0, in_time, self.sums.profiles[0][0])
            for (gap, a), (place, b) in itertools.product(gaps, cells or [((0.0,) * 3, 1.0)]):
                owners.append(moment)
                offsets.append((gap, *place))
                weights.append(a * b)
        matrix = (np.arange(len(self.offsets))[:, None] == owners) * np.array(weights)
        return lag_quadrature.merged(Nodes(np.array(offsets), np.zeros(len(owners), int), matrix))

    @functools.cached_property
    def variance_nodes(self) -> Nodes:
        """A quasi-random sample of time lags, each with a pair of stations, or one station."""
        counts = [profile[0] for profile in self.sums.profiles]
        series = self.coordinates.without_position()
        nodes = lag_quadrature.of_variance(series, self.geometry, counts)
        chances = counts[3] / counts[3].sum()
        first, second = np.searchsorted(np.cumsum(chances), lag_quadrature.spread_points()[3, :2])
        apart, alone = nodes.offsets.copy(), chances @ chances
        apart[:, :0:-1] = self.cells.network.lags_between(first, second).T
        weights = nodes.weights * (first != second)
        weights = np.hstack([weights * (1 - alone) / weights.sum(), nodes.weights * alone])
        return Nodes(np.vstack([apart, nodes.offsets]), np.tile(nodes.sites, 2), weights)

    @functools.cached_property
    def step_lengths(self) -> Floats:
        """The time step, and the usual distance from a station to its nearest neighbour."""
        spacing, frames = self.cells.network.spacing, self.coordinates.shape[0]
        rise = self.spans[3] / math.sqrt(self.coordinates.shape[3])
        return np.array([self.coordinates.lattices[0].step * (frames > 1), spacing, spacing, rise])

    @property
    def spans(self) -> Floats:
        """The length of the record, the side of the network, and the range of any heights."""
        network, time = self.cells.network, self.coordinates.lattices[0]
        rises = network.rises(
            np.flatnonzero(~network.unplaced[0])[:1], np.arange(network.east.size)
        )
        side, height = network.extent / math.sqrt(2), np.nanmax(rises) - np.nanmin(rises)
        return np.array([time.step * time.size * (time.size > 1), side, side, height])

    def sizes(self, slot: int) -> Floats:
        """Return the time steps, or the mean distances."""
        return self.offsets[self.along(0), 0].astype(float) if slot == 0 else self.lengths(slot)

    def lengths(self, slot: int) -> Floats:
        """Return the mean separations."""
        if slot == 0:
            return self.coordinates.mean_lags(0, self.offsets[self.along(0), 0])
        return np.asarray(self._shares[self.along(slot)] @ self.cell_lags[1])


def _unions(options: Options, time_steps: int) -> Iterator[tuple[tuple[int, ...], Bools]]:
    """Each moment between stations, as its offset and its cells."""
    ring, octant = np.divmod(np.arange(_RINGS * OCTANTS), OCTANTS)
    for number in range(_RINGS // 2):
        yield (0, 0, 0, number + 1), ring // 2 == number
    for number, (low, high) in enumerate(itertools.pairwise(_COARSE), 1):
        within = (low <= ring) & (ring < high)
        for line in range(4) if options.anisotropy else ():
            yield (0, 0, line + 1, number), within & (octant % 4 == line)
        for step in _TIME_STEPS[1:time_steps]:
            if not options.advection:
                yield (step, 0, 0, number), within
            for way in range(4) if options.advection else ():
                yield (step, 0, way + 1, number), within & (octant // 2 == way)
