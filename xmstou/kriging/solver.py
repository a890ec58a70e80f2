"""Solves the systems of simple kriging.

With `C` the covariance matrix of a target's neighbours, `c` their covariances with the target, `z`
their values less the mean, and `σ²` the field's variance::

    weights = C⁻¹ c        mean = c' C⁻¹ z        kriging variance = σ² - c' C⁻¹ c

References
----------
Chilès and Delfiner (2012), Geostatistics: Modeling Spatial Uncertainty, 2nd edition, Wiley,
chapter 3.
"""

import dataclasses
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from xmstou._types import Array, Floats, Ints
from xmstou.coordinates.points import Points
from xmstou.kriging.covariances import PairCovariance
from xmstou.kriging.finder import Finder
from xmstou.kriging.lag_table import LagTable
from xmstou.kriging.local_errors import Allowances, widening
from xmstou.kriging.neighbourhoods import Neighbourhoods, Patterns
from xmstou.kriging.search import Search
from xmstou.kriging.search_tables import NONE
from xmstou.kriging.systems import RUN, Censored, Solution, Surroundings, Systems

# Of the targets. With more patterns than this, picking them out would cost more than it saves.
_MOSTLY_DISTINCT = 0.9


class SolvedTargets(NamedTuple):
    """Some targets' neighbourhoods, and for each target its row of the `solution`.

    `widening` is the factor on each target's kriging variance for its `Allowances`, or just 1.
    """

    neighbourhoods: Neighbourhoods
    patterns: Ints
    solution: Solution
    widening: Floats | float = 1.0

    @property
    def target_indices(self) -> tuple[Ints, Ints]:
        """Where the targets are in an array on (time, place)."""
        return self.neighbourhoods.target_times, self.neighbourhoods.target_places

    @property
    def variance(self) -> Floats:
        """Each target's kriging variance."""
        return self.solution.variance[self.patterns] * self.widening

    def weighted_sums(self, fields: Floats) -> Floats:
        """Return the weighted sums of values on (frame, place, field), on (target, field)."""
        from xmstou.kriging.kernels import add_weighted

        sums = np.zeros((len(self.patterns), fields.shape[2]))
        add_weighted(fields, self.neighbourhoods, self.patterns, self.solution.weights, sums)
        return sums


@dataclasses.dataclass(frozen=True, eq=False)
class Solver:
    """Sets up and solves the systems of targets that share one covariance."""

    covariance: PairCovariance
    search: Search
    data: Points
    targets: Points
    finder: Finder
    censored: Censored | None
    allowances: Allowances
    values: Floats | None  # on (frame, place), if the errors are to follow them

    def solve(self, times: Ints, places: Ints) -> Iterator[SolvedTargets]:
        """Solve for the targets at these pairs of a time and a place, in one or more parts."""
        neighbourhoods = self.finder.find(times, places)
        if self.censored is not None:
            neighbourhoods = neighbourhoods.with_exact_values_first(self.censored.censoring)
        on_frames = (self.finder.colocated_frames[times] != NONE).all()
        at_places = (self.finder.colocated_places[places] != NONE).all()
        return self._solve_in_parts(neighbourhoods, colocated=bool(on_frames and at_places))

    def _solve_in_parts(
        self, neighbourhoods: Neighbourhoods, colocated: bool
    ) -> Iterator[SolvedTargets]:
        """Halve the targets until their lag table is small enough, and solve each part."""
        count = len(neighbourhoods.counts)
        lag_table = self._lag_table(neighbourhoods, colocated)
        if lag_table.is_worth_splitting(self.data):
            for half in np.split(np.arange(count), [count // 2]):
                yield from self._solve_in_parts(neighbourhoods.take(half), colocated)
            return

        # Targets with the same pattern of neighbours share a system, so each is solved once.
        patterns = self._patterns(neighbourhoods, lag_table)
        distinct = neighbourhoods
        if len(patterns.representatives) > _MOSTLY_DISTINCT * count:
            patterns = Patterns.all_distinct(count)
        else:
            distinct = neighbourhoods.take(patterns.representatives)
            lag_table = lag_table.take(patterns.representatives)
        systems = self._systems(distinct, lag_table)
        surroundings = self._surroundings(neighbourhoods, patterns)
        solution = self._solution(systems, distinct, surroundings)
        solved = SolvedTargets(neighbourhoods, patterns.of_targets, solution)
        if any(self.allowances):
            solved = solved._replace(
                widening=self._widening(solved, surroundings, systems.variance)
            )
        yield solved

    def _widening(self, solved: SolvedTargets, surroundings: Surroundings, sill: float) -> Floats:
        variance = solved.variance
        explained = 1 - variance / sill
        factors = np.ones(len(variance))
        if self.values is not None:
            factors = widening(self.allowances.local_share, surroundings.roughness, explained)
        if self.allowances.mean_variance:
            # With censored values there are no weights. One neighbour would have this one.
            total_weight = np.sqrt(explained)
            if self.censored is None:
                total_weight = solved.solution.weights.sum(axis=1)[solved.patterns]
            of_mean = self.allowances.mean_variance * (1 - total_weight) ** 2
            factors += np.divide(of_mean, variance, out=np.zeros(len(variance)), where=variance > 0)
        return factors

    def _surroundings(self, neighbourhoods: Neighbourhoods, patterns: Patterns) -> Surroundings:
        values = np.empty((0, 0))
        targets = np.empty(0, np.int64)
        starts = targets
        if self.values is not None:
            values = self.values
            targets = np.argsort(patterns.of_targets)
            starts = np.append(0, np.cumsum(np.bincount(patterns.of_targets)))
        return Surroundings(
            values=values,
            frames=neighbourhoods.frames,
            places=neighbourhoods.places,
            targets=targets,
            starts=starts,
            roughness=np.empty(len(targets)),
        )

    def _lag_table(self, neighbourhoods: Neighbourhoods, colocated: bool) -> LagTable:
        """Lay the table out. Targets that are `colocated` with the data's points can join it."""
        frames = neighbourhoods.frames
        places = neighbourhoods.places
        if colocated:
            target_frames = self.finder.colocated_frames[neighbourhoods.target_times]
            target_places = self.finder.colocated_places[neighbourhoods.target_places]
            frames = np.column_stack([frames, target_frames])
            places = np.column_stack([places, target_places])
        return LagTable.for_points(
            self.data, frames, places, neighbourhoods.counts, holds_targets=colocated
        )

    def _patterns(self, neighbourhoods: Neighbourhoods, lag_table: LagTable) -> Patterns:
        if self.censored is not None:
            # The approximation of a censored neighbour depends on the values, so none is shared.
            return Patterns.all_distinct(len(neighbourhoods.counts))
        times = self.targets.times[neighbourhoods.target_times]
        positions = self.targets.places[neighbourhoods.target_places]
        in_time = (times - self.data.times[neighbourhoods.frames[:, 0]]) / self.search.time_step
        in_space = self.search.scaled(positions - self.data.places[neighbourhoods.places[:, 0]])
        offsets: list[Array] = [in_time, in_space]
        if self.targets.sensors is not None:  # at one place, each sensor has a system of its own
            offsets.append(self.targets.sensor_of_places[neighbourhoods.target_places])
        return Patterns.find(
            lag_entries=lag_table.entries_towards(0),
            target_offsets=np.column_stack(offsets),
            counts=neighbourhoods.counts,
        )

    def _systems(self, neighbourhoods: Neighbourhoods, lag_table: LagTable) -> Systems:
        table = lag_table.covariances(self.data, self.covariance)
        if lag_table.holds_targets:
            towards = table[lag_table.entries_towards(-1)]
        else:
            towards = self._covariances_with_targets(neighbourhoods)
        variance = self.covariance.variance
        return Systems(
            table=table,
            start_keys=lag_table.keys.start,
            end_keys=lag_table.keys.end,
            counts=neighbourhoods.counts,
            towards=towards,
            variance=variance,
            floor=self.covariance.floor * variance,
        )

    def _covariances_with_targets(self, neighbourhoods: Neighbourhoods) -> Floats:
        """Return each neighbour's covariance with its target, on (target, neighbour)."""
        width = neighbourhoods.frames.shape[1]
        times = self.targets.times[neighbourhoods.target_times, None]
        time_lags = times - self.data.times[neighbourhoods.frames]
        sensors_differ = None
        if self.data.sensors is not None or self.targets.sensors is not None:
            sensors = self.targets.sensor_of_places[neighbourhoods.target_places, None]
            sensors_differ = (self.data.sensor_of_places[neighbourhoods.places] != sensors).ravel()
        # The padding of an empty neighbourhood may lie in a gap of the data's axes, and be NaN.
        covariances = self.covariance(
            time_lags=np.nan_to_num(time_lags).ravel(),
            starts=np.nan_to_num(self.data.places.take(neighbourhoods.places.ravel(), axis=0)),
            ends=self.targets.places[neighbourhoods.target_places].repeat(width, axis=0),
            sensors_differ=sensors_differ,
        )
        return covariances.reshape(-1, width)

    def _solution(
        self, systems: Systems, neighbourhoods: Neighbourhoods, surroundings: Surroundings
    ) -> Solution:
        from xmstou.kriging.kernels import solve_by_cholesky

        if self.censored is None:
            given = Censored(values=np.empty((0, 0)), censoring=np.empty((0, 0)))
        else:
            given = Censored(
                values=neighbourhoods.gather(self.censored.values),
                censoring=neighbourhoods.gather(self.censored.censoring),
            )
        count, width = neighbourhoods.frames.shape
        solution = Solution(
            weights=np.zeros((count, width)), mean=np.empty(count), variance=np.empty(count)
        )
        # The factor has a column for the target too, and is filled up to whole tiles.
        factor = np.zeros(((width // RUN + 1) * RUN,) * 2)
        innovations = np.zeros(width)
        solve_by_cholesky(systems, given, surroundings, factor, innovations, solution)
        return solution


def solve_dense(within: Floats, towards: Floats, variance: float) -> tuple[Floats, Floats]:
    """Return the weights and the kriging variances of systems whose matrices are at hand.

    `within` holds `C` on (system, neighbour, neighbour), and `towards` holds `c` on (system,
    neighbour). The matrices must be regular, as they are with a nugget. LAPACK solves them, so a
    caller with a few small systems does not wait for a kernel to be compiled.
    """
    weights = np.linalg.solve(within, towards[..., None])[..., 0].astype(float)
    return weights, np.maximum(variance - np.vecdot(weights, towards), 0.0)
