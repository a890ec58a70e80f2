"""Kriging of one block of targets from the data within their reach, in batches on all cores."""

import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import NamedTuple, TypeVar

import numpy as np
import scipy

from xmstou import _parallel
from xmstou._types import Bools, Floats, Ints
from xmstou.coordinates.points import Points
from xmstou.kriging.covariances import latitude_bands, pair_covariance
from xmstou.kriging.finder import Exclusion, Finder
from xmstou.kriging.local_errors import Allowances
from xmstou.kriging.search import Search
from xmstou.kriging.search_tables import NONE
from xmstou.kriging.solver import SolvedTargets, Solver
from xmstou.kriging.systems import Censored
from xmstou.model import RandomField

Result = TypeVar("Result")

# A larger batch shares more patterns and lags. This keeps each array of its neighbours to 4 MB.
_NEIGHBOURS_PER_BATCH = 2**19
_FEWEST_TARGETS_PER_BATCH = 256  # a round number, below which a second thread is not worth starting
_FEW_STATIONS = 64  # about one neighbourhood, so that their order makes no difference


class Normal(NamedTuple):
    """The mean and the variance of a normal law at each target, on (time, place)."""

    mean: Floats
    variance: Floats


class _Batch(NamedTuple):
    """The wanted targets at some places of one band of latitudes, within a run of times."""

    band: int
    places: Ints
    times: slice


@dataclasses.dataclass(frozen=True, eq=False)
class Kriging:
    """Simple kriging of some targets, each from its nearest data.

    Arrays of the data lie on (frame, place), and those of the targets on (time, place). Values have
    the model's mean taken out. Methods work on all cores if `threaded`, which a task of Dask's
    should not be, and a `label` shows their progress if they take long.

    Attributes
    ----------
    model : RandomField
        It gives the covariance.
    search : Search
        How neighbours are chosen.
    data : Points
        The data's points. They must hold all that is within reach of the targets.
    known : ndarray
        Which of those points have a value.
    targets : Points
        The points to predict.
    exclusion : Exclusion
        What a target may not use, for cross-validation.
    allowances : Allowances
        What widens the errors beyond the model's.
    """

    model: RandomField
    search: Search
    data: Points
    known: Bools
    targets: Points
    exclusion: Exclusion = "nothing"
    allowances: Allowances = dataclasses.field(default_factory=Allowances)

    @functools.cached_property
    def _finder(self) -> Finder:
        return Finder(self.search, self.data, self.known, self.targets, self.exclusion)

    def at_targets(self, values: Floats, places: Ints | None = None) -> Floats:
        """Return the data's values at the targets that are points of the data; elsewhere NaN.

        `places` may say which of the data's places each of the targets' is, or -1.
        """
        frames = self._finder.colocated_frames
        if places is None:
            places = self._finder.colocated_places
        colocated = values[np.ix_(frames, places)]
        colocated[frames == NONE] = np.nan
        colocated[:, places == NONE] = np.nan
        return colocated

    def predict(
        self,
        values: Floats,
        wanted: Bools,
        *,
        censoring: Floats | None = None,
        label: str | None = None,
        threaded: bool = True,
    ) -> Normal:
        """Return the kriging mean and variance at the `wanted` targets; elsewhere NaN.

        Where `censoring` is 1 or -1, the field is only known to lie above or below the value.
        """
        censored = None
        if censoring is not None and censoring[self.known].any():
            censored = Censored(values, np.ascontiguousarray(censoring))
        law = Normal(mean=np.full(wanted.shape, np.nan), variance=np.full(wanted.shape, np.nan))

        def store(solved: SolvedTargets) -> None:
            if censored is None:
                law.mean[solved.target_indices] = solved.weighted_sums(values[..., None])[:, 0]
            else:
                law.mean[solved.target_indices] = solved.solution.mean[solved.patterns]
            law.variance[solved.target_indices] = solved.variance

        self.map_solved(
            store, wanted, censored=censored, values=values, label=label, threaded=threaded
        )
        return law

    def with_widening(
        self, values: Floats, fields: Floats, wanted: Bools, *, out: Floats, threaded: bool
    ) -> tuple[Floats, Floats]:
        """Put the `weighted_sums` of the `fields` in `out`.

        Return the kriged `values`, and the factor on their variance for the allowances.
        """
        kriged = np.zeros(wanted.shape)
        widening = np.ones(wanted.shape)

        def store(solved: SolvedTargets) -> None:
            times, places = solved.target_indices
            out[:, times, places] = solved.weighted_sums(fields).T
            kriged[times, places] = solved.weighted_sums(values[..., None])[:, 0]
            widening[times, places] = solved.widening

        self.map_solved(store, wanted, values=values, threaded=threaded)
        return kriged, widening

    def weighted_sums(
        self, fields: Floats, wanted: Bools, *, out: Floats | None = None, threaded: bool = True
    ) -> Floats:
        """Krige many fields, on (frame, place, field), with one set of weights.

        The result lies on (field, time, place). Targets that are not `wanted` get zero, or keep
        what they have in `out`.
        """
        sums = np.zeros((fields.shape[2], *wanted.shape)) if out is None else out

        def store(solved: SolvedTargets) -> None:
            times, places = solved.target_indices
            sums[:, times, places] = solved.weighted_sums(fields).T

        self.map_solved(store, wanted, threaded=threaded)
        return sums

    def map_solved(
        self,
        function: Callable[[SolvedTargets], Result],
        wanted: Bools,
        *,
        censored: Censored | None = None,
        values: Floats | None = None,
        label: str | None = None,
        threaded: bool = True,
    ) -> list[Result]:
        """Solve for the `wanted` targets, and return what a function makes of each part of them.

        The weights of all targets would take far more memory than the result, so none are kept.
        Errors can follow the surroundings if the `values` are given, and none is censored.
        """
        finder = self._finder  # it is built here, before the threads share it
        even = all(self.data.even)
        if values is not None:
            is_followed = self.allowances.local_share and censored is None
            values = np.ascontiguousarray(values) if is_followed else None

        def run(batch: _Batch) -> list[Result]:
            # Targets go place by place, so that half of a batch has half of its places.
            places, times = np.nonzero(wanted[batch.times, batch.places].T)
            if not times.size:
                return []
            solver = Solver(
                covariance=pair_covariance(self.model, batch.band, self.search.time_step, even),
                search=self.search,
                data=self.data,
                targets=self.targets,
                finder=finder,
                censored=censored,
                allowances=self.allowances,
                values=values,
            )
            parts = solver.solve(batch.times.start + times, batch.places[places])
            return [function(solved) for solved in parts]

        calls = [functools.partial(run, batch) for batch in self._batches(wanted)]
        if threaded and calls:
            by_batch = _parallel.on_threads(calls, label)
        else:
            by_batch = [call() for call in calls]
        return [result for results in by_batch for result in results]

    def _batches(self, wanted: Bools) -> Iterator[_Batch]:
        """Cut the targets into runs of places, which keep all their times if that is possible.

        A place has the same neighbouring places at all times, so its lists and lags are shared.
        """
        is_placed = ~np.isnan(self.targets.places[:, 0])
        counts = np.where(is_placed, wanted.sum(axis=0), 0)
        size = max(int(counts.sum()) // 2 + 1, _FEWEST_TARGETS_PER_BATCH)  # work for two threads
        size = min(size, max(_NEIGHBOURS_PER_BATCH // self.search.count, 1))

        bands = latitude_bands(self.model, self.targets.places)
        for band in np.unique(bands[counts > 0]).tolist():
            places = self._near_ones_together(np.flatnonzero((bands == band) & (counts > 0)))
            run_of_place = (np.cumsum(counts[places]) - 1) // size
            for run in np.split(places, np.flatnonzero(np.diff(run_of_place)) + 1):
                # Only a place with a long series can make a run over twice its size.
                times_at_once = len(wanted) if counts[run].sum() <= 2 * size else size
                for start in range(0, len(wanted), times_at_once):
                    yield _Batch(band, places=run, times=slice(start, start + times_at_once))

    def _near_ones_together(self, places: Ints) -> Ints:
        """Return target places in an order in which each run covers a small region.

        Only then do a run's targets share their neighbours, and so a small table of lags. Between
        grids, rows are such an order. Where either side is stations, a k-d tree's leaves give one.
        """
        is_scattered = self.targets.is_scattered or self.data.is_scattered
        if not is_scattered or len(places) <= _FEW_STATIONS:
            return places
        tree = scipy.spatial.KDTree(self.search.scaled(self.targets.places[places]))
        return np.asarray(places[tree.indices])
