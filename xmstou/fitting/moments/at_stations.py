"""The moments of a network: semivariances in time, by distance, and across both.

Pairs of stations are summed in fine `Cells` of distance and direction, whatever the options, so one
pass over the data serves every fit. Each moment between stations is a union of cells.
"""

import dataclasses
import functools
import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple, Self

import numpy as np
import scipy

from xmstou._types import Bools, Floats, Ints
from xmstou.coordinates import COLUMN, LEVEL, ROW, SLOTS, TIME, Observations
from xmstou.coordinates.lag_geometry import lag_geometry_of
from xmstou.coordinates.scattered import Scattered
from xmstou.fitting.moments import lag_quadrature, lags, summaries
from xmstou.fitting.moments.cells import CELLS, OCTANTS, RINGS, CellLags, Cells
from xmstou.fitting.moments.empirical import FEWEST_PAIRS, EmpiricalMoments
from xmstou.fitting.moments.lag_quadrature import Nodes
from xmstou.fitting.moments.summaries import Summaries
from xmstou.fitting.options import Options
from xmstou.kriging import ordering
from xmstou.variograms import between_stations
from xmstou.variograms.between_stations import StationPairing
from xmstou.variograms.pairing import COUNT

# The frames between the two values of a pair of stations. Each costs a pass over all pairs.
_TIME_STEPS = (0, 1, 3)
_RINGS_PER_CLASS = 2  # a class of distance thus has two nodes along each direction
# Moments by direction or at a later time come in numbers, so they get only three classes of
# distance. These are the rings at which they begin and end; inner rings hold fewer pairs.
_COARSE_EDGES = (0, 9, 15, RINGS)
_DIRECTIONS = OCTANTS // 2  # either lines of two opposite octants, or quadrants

# More blocks give a steadier estimate of the moments' covariance, but are less independent.
_MOST_BLOCKS = 128
_SHORTEST_BLOCK = 6  # frames: twice the longest of the time steps
# Short blocks slow the sums, which matters in a large network. So blocks grow with it.
_STATIONS_PER_FRAME_OF_BLOCK = 64

_MOST_PAIRED = 2048  # points of one map; their 2 million pairs take half a second
_CLUSTER = 6
_MODEL_SPACE = [COLUMN, ROW, LEVEL]  # the slots of a model's x, y and z


class _Offset(NamedTuple):
    """What a moment has in its four slots. In space these are labels, counted from 1."""

    time_step: int
    level: int = 0
    direction: int = 0  # 0 is for all directions
    distance_class: int = 0  # 0 is for pairs within one station's series


class _Moment(NamedTuple):
    """One semivariance, the cells that it pools, and its sums."""

    offset: _Offset
    members: Bools
    by_block: Floats


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class StationMoments(EmpiricalMoments):
    """Semivariances within the stations' series, and between stations.

    A moment's offset holds its time step, and then in place of y and x the numbers of its
    direction (0 for all) and of its class of distance.

    Attributes
    ----------
    cells
        The cells of distance and direction.
    cell_lags
        The mean lag of each.
    series_steps
        The time steps at which pairs within each series were summed.
    members
        On (moment, cell), which cells a moment pools. One within the series has none.
    """

    cells: Cells
    cell_lags: CellLags
    series_steps: Ints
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

        block_length = max(_SHORTEST_BLOCK, stations // _STATIONS_PER_FRAME_OF_BLOCK)
        periods = int(np.clip(frames // block_length, 1, _MOST_BLOCKS))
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

        series_steps = plan.offsets[:, TIME]
        offsets, members, by_block = _choose_moments(sums, series_steps, options)
        return cls(
            coordinates=coordinates.without_labels(),
            geometry=lag_geometry_of(coordinates),
            sums=sums,
            replicates=math.prod(observations.values.shape[: -len(SLOTS)]),
            offsets=offsets,
            by_block=by_block,
            has_variance=has_variance,
            cells=cells,
            cell_lags=cells.mean_lags(sums.counts_by_index[COLUMN]),
            series_steps=series_steps,
            members=members,
        )

    def only_for(self, options: Options) -> Self:
        """Return the moments for these options, pooled anew from the cells."""
        offsets, members, by_block = _choose_moments(self.sums, self.series_steps, options)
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
        """Each cell's mean lag, with space in its own unit, at each of the time step's gaps."""
        time = self.coordinates.lattices[TIME]
        values_by_frame = self.sums.counts_by_index[TIME]
        x, y, z = self.cell_lags.vectors
        offsets = []
        owners = []
        weights = []
        for moment, shares in enumerate(self._shares):
            cells = np.flatnonzero(shares)
            if cells.size:
                in_space = [((z[cell], y[cell], x[cell]), shares[cell]) for cell in cells]
            else:
                in_space = [((0.0, 0.0, 0.0), 1.0)]
            step = self.offsets[moment, TIME]
            gaps = lag_quadrature.gaps(time, step, values_by_frame, is_oblique=cells.size > 0)
            for gap, (lag, share) in itertools.product(gaps, in_space):
                offsets.append((gap.length, *lag))
                owners.append(moment)
                weights.append(gap.share * share)
        nodes = Nodes(
            offsets=np.array(offsets),
            locations=np.zeros(len(offsets), int),
            weights=lag_quadrature.weight_matrix(weights, owners, len(self.offsets)),
        )
        return lag_quadrature.merged(nodes)

    @functools.cached_property
    def variance_nodes(self) -> Nodes:
        """A quasi-random sample of time lags, each once between stations and once within one.

        With `p` the stations' shares of the values, a pair lies within one station with the
        chance `Σ p²`. That part is weighted exactly, since a sample would often miss it.
        """
        counts = self.sums.counts_by_index
        series = self.coordinates.without_position()
        in_time = lag_quadrature.of_variance(series, self.geometry, counts)
        chances = counts[COLUMN] / counts[COLUMN].sum()
        chance_within = chances @ chances
        within = in_time._replace(weights=in_time.weights * chance_within)

        draws = lag_quadrature.quasi_random_draws()[COLUMN]
        first, second = np.searchsorted(np.cumsum(chances), [draws.separation, draws.position])
        offsets = in_time.offsets.copy()
        offsets[:, _MODEL_SPACE] = self.cells.network.lags_between(first, second).T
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

    @property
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
        if slot == TIME:
            return np.asarray(self.offsets[self.along(TIME), TIME], float)
        return self.lengths(slot)

    def lengths(self, slot: int) -> Floats:
        """Return the mean separations."""
        if slot == TIME:
            return self.coordinates.mean_lags(TIME, self.offsets[self.along(TIME), TIME])
        return np.asarray(self._shares[self.along(slot)] @ self.cell_lags.distances)


def _paired_stations(network: Scattered, frames: int) -> Ints | None:
    """The stations whose pairs are summed, if a map has too many for all of them.

    They are spread at random, in small clusters that hold the shortest lags.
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
    sums: Summaries, series_steps: Ints, options: Options
) -> tuple[Ints, Bools, Floats]:
    """The `offsets`, `members` and `by_block` of all the moments that have enough pairs."""
    moments = _within_series(sums, series_steps) + _between_stations(sums, options)
    if not moments:
        raise ValueError("The data are too small or too sparse to fit: they have few pairs.")
    offsets = np.array([moment.offset for moment in moments])
    members = np.array([moment.members for moment in moments])
    by_block = np.array([moment.by_block for moment in moments])
    return offsets, members, by_block


def _within_series(sums: Summaries, steps: Ints) -> list[_Moment]:
    no_cells = np.zeros(CELLS, bool)
    return [
        _Moment(offset=_Offset(step), members=no_cells, by_block=by_block)
        for step, by_block in zip(steps, sums.pair_sums, strict=True)
        if by_block[..., COUNT].sum() >= FEWEST_PAIRS
    ]


def _between_stations(sums: Summaries, options: Options) -> list[_Moment]:
    assert sums.station_sums is not None
    has_pairs = sums.pairs_by_cell > 0
    measured_steps = _TIME_STEPS[: len(has_pairs)]
    moments: list[_Moment] = []
    for offset, union in _unions(options, later_steps=measured_steps[1:]):
        row = measured_steps.index(offset.time_step)
        by_period = sums.station_sums[row, union].sum(axis=0)
        if by_period[:, COUNT].sum() < FEWEST_PAIRS:
            continue
        # A moment that follows from earlier ones would make their covariance singular.
        members = union & has_pairs[row]
        earlier = [other.members for other in moments if other.offset.time_step == offset.time_step]
        if np.linalg.matrix_rank(np.array([*earlier, members], float)) > len(earlier):
            by_block = by_period[:, None, None, None]  # space is one block
            moments.append(_Moment(offset=offset, members=members, by_block=by_block))
    return moments


def _unions(options: Options, later_steps: tuple[int, ...]) -> Iterator[tuple[_Offset, Bools]]:
    """Yield each moment between stations that the options call for, with its cells."""
    ring, octant = np.divmod(np.arange(CELLS), OCTANTS)
    line = octant % _DIRECTIONS  # at one time, opposite directions are the same
    quadrant = octant // 2
    for fine in range(RINGS // _RINGS_PER_CLASS):
        yield _Offset(0, distance_class=fine + 1), ring // _RINGS_PER_CLASS == fine

    for coarse, (inner, outer) in enumerate(itertools.pairwise(_COARSE_EDGES), start=1):
        in_class = (inner <= ring) & (ring < outer)
        if options.anisotropy:
            for direction in range(_DIRECTIONS):
                offset = _Offset(0, direction=direction + 1, distance_class=coarse)
                yield offset, in_class & (line == direction)
        for step in later_steps:
            if options.advection:
                for direction in range(_DIRECTIONS):
                    offset = _Offset(step, direction=direction + 1, distance_class=coarse)
                    yield offset, in_class & (quadrant == direction)
            else:
                yield _Offset(step, distance_class=coarse), in_class
