"""The moments of a network: semivariances in time, by distance, and across both.

Pairs of stations are summed in fine `Cells` of distance and direction, whatever the options, so one
pass over the data serves every fit. Each moment between stations is a union of cells.
"""

import dataclasses
import functools
import itertools
import math
from collections.abc import Iterator
from typing import Self

import numpy as np
import scipy

from xmstou._types import Bools, Floats, Ints
from xmstou.coordinates import COLUMN, SLOTS, TIME, Observations
from xmstou.coordinates.lag_geometry import lag_geometry_of
from xmstou.coordinates.scattered import Scattered
from xmstou.fitting.moments import lag_quadrature, lags, summaries
from xmstou.fitting.moments.cells import CELLS, OCTANTS, RINGS, Cells
from xmstou.fitting.moments.empirical import BLOCK_AXES, FEWEST_PAIRS, EmpiricalMoments
from xmstou.fitting.moments.lag_quadrature import Nodes
from xmstou.fitting.moments.summaries import Summaries
from xmstou.fitting.options import Options
from xmstou.kriging import ordering
from xmstou.variograms import between_stations
from xmstou.variograms.between_stations import StationPairing
from xmstou.variograms.pairing import COUNT

# The time lags, in steps, at which different stations are paired. Each costs a pass over all pairs.
_TIME_STEPS = (0, 1, 3)
_RINGS_PER_CLASS = 2  # a class of distance thus has two nodes along each direction
# Moments for each direction or time lag are many, so they get only three classes of distance. These
# are the rings at which the classes begin and end. The inner rings hold the fewest pairs.
_COARSE_EDGES = (0, 9, 15, RINGS)
_DIRECTIONS = OCTANTS // 2  # each holds two octants: opposite ones at one time, else adjacent


_MOST_PAIRED = 2048  # points of one map; their 2 million pairs take half a second
_CLUSTER = 6  # neighbouring points that are sampled together, so that short lags occur


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class StationMoments(EmpiricalMoments):
    """Semivariances within the stations' series, and between stations.

    A moment's offset is `(time step, 0, direction, class of distance)`. The last two are labels,
    counted from 1. The direction 0 stands for all directions, and the class 0 for pairs within one
    station's series.

    Attributes
    ----------
    cells
        The cells of distance and direction.
    cell_offsets, cell_distances
        The mean offset of each cell's pairs, on (cell, slot), and their mean distance.
    series_offsets
        The offsets at which pairs within each series were summed.
    members
        On (moment, cell), which cells a moment pools. A moment within the series has none.
    """

    cells: Cells
    cell_offsets: Floats
    cell_distances: Floats
    series_offsets: Ints
    members: Bools

    @classmethod
    def measure(
        cls, observations: Observations, options: Options, has_variance: bool, label: str | None
    ) -> "StationMoments":
        """Read the data, once. `label` is that of the progress bar."""
        coordinates = observations.coordinates
        network = coordinates.stations
        assert network is not None
        frames = coordinates.shape[TIME]
        stations = coordinates.shape[COLUMN]
        paired = _paired_stations(network, frames)

        # Short blocks slow the sums, which matters in a large network. So it gets longer blocks.
        block_length = max(2 * max(_TIME_STEPS), stations // 64)
        # More blocks give a steadier estimate of the moments' covariance, but are less independent.
        periods = int(np.clip(frames // block_length, 1, 128))
        plan = lags.plan_for_series(coordinates, options, periods)
        cells = Cells.for_network(network, paired)
        pairing = StationPairing(
            steps=np.array([step for step in _TIME_STEPS if 2 * step <= frames]),
            classes=CELLS,
            classify=cells,
            blocks=plan.blocks[TIME],
            only=paired,
        )
        sums = summaries.summarise(
            observations, plan, label, stations=pairing, with_boxes=options.uses_stencils
        )

        offsets, members, by_block = _choose_moments(sums, plan.offsets, options)
        cell_offsets, cell_distances = cells.mean_lags(sums.counts_by_index[COLUMN])
        return cls(
            coordinates=coordinates.without_labels(),
            geometry=lag_geometry_of(coordinates),
            sums=sums,
            replicates=math.prod(observations.values.shape[: -len(SLOTS)]),
            offsets=offsets,
            by_block=by_block,
            has_variance=has_variance,
            cells=cells,
            cell_offsets=cell_offsets,
            cell_distances=cell_distances,
            series_offsets=plan.offsets,
            members=members,
        )

    def only_for(self, options: Options) -> Self:
        """Return the moments for these options, pooled anew from the cells."""
        offsets, members, by_block = _choose_moments(self.sums, self.series_offsets, options)
        return dataclasses.replace(self, offsets=offsets, members=members, by_block=by_block)

    @functools.cached_property
    def _shares(self) -> Floats:
        """The share of each moment's pairs that lies in each cell."""
        pairs_by_cell = self.sums.pairs_by_cell
        # Moments within the series have other time steps, but no members. Any row does for them.
        rows = np.searchsorted(_TIME_STEPS, self.offsets[:, TIME]).clip(max=len(pairs_by_cell) - 1)
        return np.asarray(self.members * pairs_by_cell[rows] / self.pairs[:, None])

    @functools.cached_property
    def nodes(self) -> Nodes:
        """The mean offset of each of a moment's cells, at each true length of its time lag."""
        counts = self.sums.counts_by_index
        terms = []
        for moment, is_moment in enumerate(np.eye(len(self.offsets))):
            cells = np.flatnonzero(self._shares[moment])
            in_space = lag_quadrature.along_axis(COLUMN, np.zeros(1), is_moment[:, None])
            if cells.size:
                weights = np.outer(is_moment, self._shares[moment, cells])
                in_space = Nodes(self.cell_offsets[cells], np.zeros(len(cells), int), weights)
            step = self.offsets[moment, TIME]
            gaps = lag_quadrature.gaps_along(self.coordinates, TIME, step, counts, cells.size > 0)
            terms.append(lag_quadrature.product(gaps, in_space))
        return lag_quadrature.merged(lag_quadrature.added(*terms))

    @functools.cached_property
    def variance_nodes(self) -> Nodes:
        """A quasi-random sample of time lags, each taken between two stations and within one.

        With `p` the stations' shares of the values, a pair lies within one station with the
        probability `Σ p²`. That part is weighted exactly, since a sample would often miss it.
        """
        counts = self.sums.counts_by_index
        series = self.coordinates.without_position()
        in_time = lag_quadrature.of_variance(series, self.geometry, counts)
        chances = counts[COLUMN] / counts[COLUMN].sum()
        chance_within = chances @ chances
        within = in_time._replace(weights=in_time.weights * chance_within)

        uniforms = lag_quadrature.sobol_uniforms(COLUMN)
        # Stations are drawn from west to east, so that their order in the data does not matter.
        order = np.lexsort((self.cells.network.north[0], self.cells.network.east[0]))
        first, second = order[np.searchsorted(np.cumsum(chances[order]), uniforms[:2])]
        offsets = in_time.offsets + lag_quadrature.station_offsets(self.coordinates, first, second)
        weights = in_time.weights * (first != second)
        weights = weights * (1 - chance_within) / weights.sum()
        between = Nodes(offsets=offsets, locations=in_time.locations, weights=weights)
        return lag_quadrature.added(between, within)

    @functools.cached_property
    def step_lengths(self) -> Floats:
        """The time step, and the usual distance from a station to its nearest neighbour."""
        time = self.coordinates.lattices[TIME]
        time_step = time.step if time.size > 1 else 0.0
        spacing = self.cells.network.spacing
        # A square network of n stations is about sqrt(n) of them across.
        rise = self._height_range / math.sqrt(self.coordinates.shape[COLUMN])
        return np.array([time_step, spacing, spacing, rise])

    @functools.cached_property
    def spans(self) -> Floats:
        """The length of the record, the side of the network, and the range of any heights."""
        time = self.coordinates.lattices[TIME]
        duration = time.step * time.size if time.size > 1 else 0.0
        side = self.cells.network.extent / math.sqrt(2)  # of a square with the same diagonal
        return np.array([duration, side, side, self._height_range])

    @property
    def _height_range(self) -> float:
        network = self.cells.network
        first_placed = np.flatnonzero(~network.unplaced)[:1]
        rises = network.rises(first_placed, np.arange(network.count))
        return float(np.nanmax(rises) - np.nanmin(rises))

    def sizes(self, slot: int) -> Floats:
        """Return the time steps, or the mean distances."""
        return super().sizes(slot) if slot == TIME else self.lengths(slot)

    def lengths(self, slot: int) -> Floats:
        """Return the mean separations."""
        if slot == TIME:
            return super().lengths(slot)
        return np.asarray(self._shares[self.along(slot)] @ self.cell_distances)


def _paired_stations(network: Scattered, frames: int) -> Ints | None:
    """The stations whose pairs are summed, or None for all.

    One map may have too many points to pair them all. Small clusters of neighbours are then taken
    at random places.
    """
    if frames > 1 or network.count <= _MOST_PAIRED:
        between_stations.check_size(network.count)
        return None
    placed = np.flatnonzero(~network.unplaced)
    positions = network.surface.cartesian(network.east, network.north)[0, placed]
    centres = ordering.shuffled(positions)[: _MOST_PAIRED // _CLUSTER]
    tree = scipy.spatial.KDTree(positions, balanced_tree=False, compact_nodes=False)
    _, clusters = tree.query(positions[centres], np.arange(1, _CLUSTER + 1))
    return np.asarray(placed[np.unique(clusters)])


def _choose_moments(
    sums: Summaries, series_offsets: Ints, options: Options
) -> tuple[Ints, Bools, Floats]:
    """The `offsets`, `members` and `by_block` of all the moments that have enough pairs."""
    assert sums.station_sums is not None
    has_enough = sums.pair_sums[..., COUNT].sum(axis=BLOCK_AXES) >= FEWEST_PAIRS
    offsets = list(series_offsets[has_enough])
    members = [np.zeros(CELLS, bool)] * len(offsets)
    by_block = list(sums.pair_sums[has_enough])

    has_pairs = sums.pairs_by_cell > 0
    members_by_step: list[list[Bools]] = [[] for _ in has_pairs]
    for offset in _offsets_between_stations(options, _TIME_STEPS[1 : len(has_pairs)]):
        row = _TIME_STEPS.index(offset[TIME])
        cells = _cells_of(offset) & has_pairs[row]
        by_period = sums.station_sums[row, cells].sum(axis=0)
        # A linear combination of earlier moments would make their covariance singular.
        earlier = members_by_step[row]
        is_new = np.linalg.matrix_rank(np.array([*earlier, cells], float)) > len(earlier)
        if is_new and by_period[:, COUNT].sum() >= FEWEST_PAIRS:
            earlier.append(cells)
            offsets.append(offset)
            members.append(cells)
            by_block.append(by_period[:, None, None, None])  # space is one block
    if not offsets:
        raise ValueError("The data are too small or too sparse to fit: they have few pairs.")
    return np.array(offsets), np.array(members), np.array(by_block)


def _offsets_between_stations(options: Options, later_steps: tuple[int, ...]) -> Iterator[Ints]:
    """Yield the offset of each moment between stations that the options call for."""
    for fine in range(1, RINGS // _RINGS_PER_CLASS + 1):
        yield np.array([0, 0, 0, fine])
    directions = range(1, _DIRECTIONS + 1)
    for coarse in range(1, len(_COARSE_EDGES)):
        if options.anisotropy:
            yield from (np.array([0, 0, direction, coarse]) for direction in directions)
        for step, direction in itertools.product(
            later_steps, directions if options.advection else [0]
        ):
            yield np.array([step, 0, direction, coarse])


def _cells_of(offset: Ints) -> Bools:
    """Which cells belong to the direction and the class of distance that an offset names."""
    step, _, direction, distance_class = offset
    ring, octant = np.divmod(np.arange(CELLS), OCTANTS)
    if not (step or direction):
        return np.asarray(ring // _RINGS_PER_CLASS + 1 == distance_class)
    in_class = np.searchsorted(_COARSE_EDGES, ring, side="right") == distance_class
    # Without a time lag, opposite directions are the same.
    sector = octant // 2 if step else octant % _DIRECTIONS
    return np.asarray(in_class & (sector + 1 == direction) if direction else in_class)
