"""Kriging of one block of targets from the data within their reach, in batches on all cores."""

import dataclasses
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import TypeVar

import numpy as np
import scipy

from xmstou import _parallel
from xmstou._types import Bools, Floats, Ints
from xmstou.coordinates.points import Points
from xmstou.kriging.coupling import Coupling, JointFinder
from xmstou.kriging.covariances import by_covariances, latitude_bands
from xmstou.kriging.error_model import ErrorModel
from xmstou.kriging.finder import Exclusion
from xmstou.kriging.search import Search
from xmstou.kriging.search_tables import NONE
from xmstou.kriging.solver import NOT_GIVEN, solve, weighted_sums
from xmstou.kriging.systems import SolvedTargets
from xmstou.model import RandomField

Result = TypeVar("Result")

# In a larger batch, more targets share their patterns and lags. This keeps each of a batch's arrays
# of neighbours to 4 MB.
NEIGHBOURS_PER_BATCH = 2**19
_NO_ADDITIONS = ErrorModel()


@dataclasses.dataclass(frozen=True, eq=False)
class Kriging:
    """Simple kriging of some targets, each from its nearest data.

    Arrays of the data lie on (frame, place), and those of the targets on (time, place). Values have
    the model's mean taken out. Methods use all cores if `threaded`, which should be false inside a
    Dask task. With a `label`, they show a progress bar if they take long.

    Attributes
    ----------
    model : RandomField
        The model whose covariance gives the weights.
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
    coupling : Coupling or None
        For cokriging, it takes the model's place. Arrays of the data then have the places of one
        variable after the other.
    noise : ndarray or None
        The variance of each datum's own error. The targets are the field without it.
    """

    model: RandomField
    search: Search
    data: Points
    known: Bools
    targets: Points
    exclusion: Exclusion = "nothing"
    coupling: Coupling | None = None
    noise: Floats | None = None

    @functools.cached_property
    def _finder(self) -> JointFinder:
        return JointFinder(
            self.search, self.data, self.known, self.targets, self.exclusion, self.coupling
        )

    @property
    def _factors(self) -> Sequence[RandomField]:
        return self.coupling.factors if self.coupling else [self.model]

    @property
    def width(self) -> int:
        """The most neighbours that a target can have."""
        of_each = self.coupling.neighbours if self.coupling else 0
        return self.search.count + of_each * (len(self._factors) - 1)

    def at_targets(self, values: Floats, places: Ints | None = None) -> Floats:
        """Return one variable's values at the targets that are points of the data; elsewhere NaN.

        `places` can give, for each of the targets' places, its index among the data's, or -1.
        """
        frames = self._finder.colocated_frames
        if places is None:
            places = self._finder.own_places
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
        errors: ErrorModel = _NO_ADDITIONS,
        label: str | None = None,
        threaded: bool = True,
    ) -> tuple[Floats, Floats]:
        """Return the mean and the variance of the field at the `wanted` targets; elsewhere NaN.

        Where `censoring` is 1 or -1, the field is only known to lie above or below the value.
        """
        if censoring is None or not censoring[self.known].any():
            censoring = NOT_GIVEN
        mean = np.full(wanted.shape, np.nan)
        variance = np.full(wanted.shape, np.nan)

        def store(solved: SolvedTargets) -> None:
            if censoring.size:
                mean[solved.target_indices] = solved.means
            else:
                mean[solved.target_indices] = weighted_sums(solved, values[..., None])[:, 0]
            variance[solved.target_indices] = errors.variance(solved)

        needed = values if censoring.size or errors.local_share else NOT_GIVEN
        self.map_solved(store, wanted, needed, censoring, label=label, threaded=threaded)
        return mean, variance

    def condition(
        self,
        values: Floats,
        differences: Floats,
        wanted: Bools,
        *,
        out: Floats,
        variances: Floats | None = None,
        mean: float = 0.0,
        errors: ErrorModel = _NO_ADDITIONS,
        threaded: bool = True,
    ) -> Floats:
        """Find the corrections that turn free fields `Z` into conditional ones, `r Z + correction`.

        `differences` are the data less each free field, on (frame, place, field), and `d` is their
        kriged value. With `m` the kriging mean, and `r` the ratio of the stated error to the
        kriging error, the conditional field is::

            m + r (Z + d - m)  =  r Z + r d + (1 - r) m

        The field has the `mean`. The corrections are written into `out`, on (field, time, place),
        and `r` is returned. At targets that are not `wanted`, `r` is 1 and `out` is left as it is.
        Any `variances`, on (time, place), get the stated ones in the same way.
        """
        ratios = np.ones(wanted.shape)

        def store(solved: SolvedTargets) -> None:
            corrections = weighted_sums(solved, differences).T
            if errors.depends_on_neighbours:
                kriged = mean + weighted_sums(solved, values[..., None])[:, 0]
                ratio = errors.ratio(solved)
                corrections = ratio * corrections + (1 - ratio) * kriged
                ratios[solved.target_indices] = ratio
            out[:, *solved.target_indices] = corrections
            if variances is not None:
                variances[solved.target_indices] = errors.variance(solved)

        needed = values if errors.local_share else NOT_GIVEN
        self.map_solved(store, wanted, needed, threaded=threaded)
        return ratios

    def map_solved(
        self,
        function: Callable[[SolvedTargets], Result],
        wanted: Bools,
        values: Floats = NOT_GIVEN,
        censoring: Floats = NOT_GIVEN,
        *,
        label: str | None = None,
        threaded: bool = True,
    ) -> list[Result]:
        """Solve for the `wanted` targets part by part, and return the function's result for each.

        The weights of all targets would take far more memory than the result, so none are kept.
        `solver.solve` explains the `values` and the `censoring`.
        """
        finder = self._finder  # built here, before the threads share it
        values = np.ascontiguousarray(values)
        censoring = np.ascontiguousarray(censoring)

        def run(band: int, places: Ints, times: slice) -> list[Result]:
            # Targets are listed place by place. If the solver halves them, each half then has
            # half of the places, and a smaller lag table.
            columns, rows = np.nonzero(wanted[times, places].T)
            if not rows.size:
                return []
            neighbourhoods = finder.find(times.start + rows, places[columns])
            if censoring.size:
                neighbourhoods = neighbourhoods.with_exact_values_first(censoring)
            return [
                function(solved)
                for factors, part in by_covariances(self._factors, band, finder, neighbourhoods)
                for solved in solve(finder, factors, part, values, censoring, self.noise)
            ]

        calls = [functools.partial(run, *batch) for batch in self._batches(wanted)]
        if threaded and calls:
            by_batch = _parallel.on_threads(calls, label)
        else:
            by_batch = [call() for call in calls]
        return [result for results in by_batch for result in results]

    def _batches(self, wanted: Bools) -> Iterator[tuple[int, Ints, slice]]:
        """Cut the targets into batches. Yield each one's band of latitudes, places and times.

        A place has the same neighbouring places at all times. So a batch takes all times of its
        places if it can, and they share their lists of neighbours and their lags.
        """
        is_placed = ~np.isnan(self.targets.places[:, 0])
        counts = np.where(is_placed, wanted.sum(axis=0), 0)
        # Two threads get half each, unless the targets are too few for a second one to pay.
        size = max(int(counts.sum()) // 2 + 1, 256)
        size = min(size, max(NEIGHBOURS_PER_BATCH // self.width, 1))

        bands = np.max([latitude_bands(each, self.targets.places) for each in self._factors], 0)
        for band in np.unique(bands[counts > 0]).tolist():
            places = self._near_ones_together(np.flatnonzero((bands == band) & (counts > 0)))
            run_of_place = (np.cumsum(counts[places]) - 1) // size
            for run in np.split(places, np.flatnonzero(np.diff(run_of_place)) + 1):
                # Only a place with a long series can make a run over twice its size.
                times_at_once = len(wanted) if counts[run].sum() <= 2 * size else size
                for start in range(0, len(wanted), times_at_once):
                    yield band, run, slice(start, start + times_at_once)

    def _near_ones_together(self, places: Ints) -> Ints:
        """Return target places in an order in which each run covers a small region.

        The targets of a batch then share their neighbours, which keeps the lag table small. From
        grid to grid, the order of the rows will do. Otherwise a k-d tree gives the order.
        """
        if not (self.targets.is_scattered or self.data.is_scattered):
            return places
        tree = scipy.spatial.KDTree(self.search.scaled(self.targets.places[places]))
        return np.asarray(places[tree.indices])
