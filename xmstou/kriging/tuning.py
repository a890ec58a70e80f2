"""Chooses the search for a sum of models, by trying several on a small test problem.

Each component of a sum has its own scales in space and time. Fast weather is best predicted from
the last frames upstream, and slow features from the target's own past. So no single component can
define the nearest neighbours. Distance in space is measured by the variogram of the whole sum.
Several ways to measure time are then tried on a probe, a small part from the middle of the data,
and the one with the lowest kriging variances is kept. The probe uses only the coordinates, so every
block of the data gets the same search.

The search decides the neighbours, and so it is part of the random stream of conditional fields.
Its choices must stay as they are: a change to any constant, candidate, order or random number in
this file would change the field that a stored fit and a seed give.
"""

import dataclasses
import functools
import itertools
import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from xmstou._floats import TINY
from xmstou._types import Bools, Floats
from xmstou.coordinates.points import Points
from xmstou.coordinates.slots import COLUMN, LEVEL, TIME
from xmstou.kriging.finder import Exclusion
from xmstou.kriging.kriging import Kriging
from xmstou.kriging.search import Search, typical_step
from xmstou.kriging.systems import SolvedTargets
from xmstou.model import RandomField, ambit_fields_of
from xmstou.model.ambits.base import Metric

# The probe is large enough for a gap and its surroundings, and within the reach of any search.
_FRAMES = 16
_PLACES = 640

_CLOUD_WAVES = 32  # the random waves whose sum gives the probe its gaps

_REFINEMENT = math.sqrt(2)  # a factor that lies halfway between two of the tried paces
# A search replaces an earlier one only if it lowers the logarithm of the variance by this much.
_LEAST_GAIN = 0.005


def tuned(search: Search, model: RandomField, data: Points, scattered: bool) -> Search:
    """Return the best search for a sum. For a model with one cone, return the given `search`."""
    if len(ambit_fields_of(model)) == 1 or search.count >= math.prod(data.shape):
        return search
    metric = _whole_metric(model, data, scattered)
    search = dataclasses.replace(search, metric=metric)
    if data.shape[TIME] == 1:
        return _with_each_drift(search, model)[0]
    return _best_search(_Probe(search, model, data, scattered))


@functools.lru_cache(maxsize=16)  # one call may ask several times, and so do repeated calls
def _best_search(probe: "_Probe") -> Search:
    """Choose the pace, then the drift, and then refine the pace together with the power."""
    model = probe.model
    best = _with_each_drift(probe.first_search, model)[0]
    # One time step may count as any of these distances.
    paces = np.array([0.5, 1.0, 2.0, 4.0, 8.0]) / best.time_step
    best = probe.best_of(best, [dataclasses.replace(best, pace=pace) for pace in paces])
    # A faster drift must gain far more than other changes. It moves the neighbours away from the
    # target's own place, whose past tells more in real data than any model expects.
    best = probe.best_of(best, _with_each_drift(best, model)[1:], margin=0.25)
    best = probe.best_of(best, list(_refinements(best)))
    return dataclasses.replace(best, usual_frames=probe.frames_spanned(best))


def _whole_metric(model: RandomField, data: Points, scattered: bool) -> Metric:
    """Return the metric of the sum's variogram at short lags. A typical step has the length 1.

    At a short lag `h`, a cone adds about `variance |M h|` to the variogram, where `M` scales lags
    to its decay lengths. With `s` for a typical step, the quadratic form `Σ variance M'M / |M s|`
    therefore weighs each cone as the variogram does. Its Cholesky factor is the metric.
    """
    forms = []
    for field in ambit_fields_of(model):
        metric = field.metric
        matrix = np.array(metric.scaled(np.eye(len(metric.scales))))
        step = typical_step(metric, data, scattered)
        weight = field.cumulant(2) * field.kernel.rate.typical / step
        forms.append(weight * matrix.T @ matrix)
    factor = np.linalg.cholesky(np.sum(forms, axis=0)).T
    scales = 1 / factor.diagonal()
    metric = Metric(scales, shear=-factor[0, 1] * scales[1] if len(scales) > 1 else 0.0)
    return metric._replace(scales=scales * typical_step(metric, data, scattered))


def _with_each_drift(search: Search, model: RandomField) -> list[Search]:
    """The search with each cone's drift, the slowest first."""
    velocities = np.unique([field.velocity for field in ambit_fields_of(model)], axis=0)
    velocities = velocities[np.argsort(np.vecdot(velocities, velocities), kind="stable")]
    drifts = [np.array(search.metric.scaled(velocity)) for velocity in velocities]
    return [dataclasses.replace(search, drift=drift) for drift in drifts]


def _refinements(search: Search) -> Iterator[Search]:
    for factor in (1 / _REFINEMENT, _REFINEMENT):
        yield dataclasses.replace(search, pace=search.pace * factor)
    for power, factor in itertools.product((0.5, 0.25), (_REFINEMENT, _REFINEMENT**2)):
        yield dataclasses.replace(search, pace=search.pace * factor, power=power)


class _Probe:
    """A small part of the data's points, on which searches are scored by kriging.

    The tasks are to fill gaps, to predict one step ahead, and at stations to predict a place that
    is left out. Equal probes give equal choices, so a probe can be the key of a cache.
    """

    def __init__(self, search: Search, model: RandomField, data: Points, scattered: bool) -> None:
        self.first_search = search
        self.model = model
        self._scores: dict[Search, float] = {}
        self._spans: dict[Search, int] = {}
        frames = min(_FRAMES, data.shape[TIME])
        middle = data.part((slice(frames), *_middle_places(search, data, scattered)))
        self._points = dataclasses.replace(
            middle,
            times=np.arange(frames, dtype=float) * search.time_step,
            index=(np.arange(frames), *middle.index[LEVEL:]),
            even=(True, *middle.even[LEVEL:]),
        )

        scaled = search.scaled(self._points.places)
        is_placed = np.tile(~np.isnan(scaled[:, 0]), (frames, 1))
        from_middle = np.linalg.norm(scaled - np.nanmean(scaled, axis=0), axis=1)
        central = np.argsort(from_middle.round(6), kind="stable")
        in_last_frame = np.zeros(is_placed.shape, bool)
        in_last_frame[-1, central[:4]] = True

        is_cloudy = _clouds(frames, np.nan_to_num(scaled - scaled[central[0]])) & is_placed
        in_gaps = np.zeros(is_placed.shape, bool)
        inner = central[: max(len(central) // 2, 1)]
        times, ranks = np.nonzero(is_cloudy[:, inner])
        # Gaps get more targets than full frames do, since in gaps all neighbourhoods differ.
        chosen = np.random.default_rng(0).permutation(len(times))[:32]
        in_gaps[times[chosen], inner[ranks[chosen]]] = True

        self._tasks: list[tuple[Bools, Bools, Exclusion]] = [
            (is_placed & ~is_cloudy, in_gaps, "nothing"),
            (is_placed, in_last_frame, "future"),
        ]
        if scattered:
            self._tasks.append((is_placed, np.roll(in_last_frame, frames // 2, axis=0), "place"))

        positions = self._points.positions.tobytes()
        scales = search.metric.scales.tobytes()
        reach = search.count, search.frames_in_reach, search.time_step, scattered
        self._key = model, self._points.shape, self._points.even, positions, scales, reach

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Probe) and self._key == other._key

    def __hash__(self) -> int:
        return hash(self._key)

    def best_of(self, present: Search, others: list[Search], margin: float = _LEAST_GAIN) -> Search:
        """Return the best of the others if it is better by the `margin`, else the present one."""
        searches = [present, *others]
        scores = np.array([self._score(search) for search in searches])
        scores[0] -= margin
        return searches[int(scores.argmin())]

    def frames_spanned(self, search: Search) -> int:
        """Return how many frames each way the neighbourhoods of a scored search usually span."""
        return min(self._spans[search] + 1, search.frames_in_reach)

    def _score(self, search: Search) -> float:
        """The mean over the tasks of the logarithm of their mean kriging variance."""
        if search not in self._scores:
            # With more than 64 neighbours, the choice of search hardly matters.
            affordable = dataclasses.replace(search, count=min(search.count, 64))
            logarithms = []
            spans = [np.zeros(1)]
            for known, wanted, exclusion in self._tasks:
                points = self._points
                kriging = Kriging(self.model, affordable, points, known, points, exclusion)
                if parts := kriging.map_solved(_variances_and_spans, wanted, threaded=False):
                    variances, frames = np.hstack(parts)
                    logarithms.append(math.log(max(variances.mean(), TINY)))
                    spans.append(frames)
            self._scores[search] = sum(logarithms) / len(self._tasks)
            self._spans[search] = int(np.median(np.concatenate(spans)))
        return self._scores[search]


def _variances_and_spans(solved: SolvedTargets) -> Floats:
    neighbourhoods = solved.neighbourhoods
    lags = neighbourhoods.frames - neighbourhoods.target_times[:, None]
    return np.array([solved.variance, np.abs(lags).max(axis=1)])


def _middle_places(search: Search, data: Points, scattered: bool) -> list[Any]:
    """The levels, rows and columns of the probe."""
    if scattered:
        # Sorted by position, they do not depend on the order of the array.
        stations = np.lexsort(data.places.T)
        stations = stations[stations < data.shape[COLUMN]]
        scaled = search.scaled(data.places[stations])
        distances = np.linalg.norm(scaled - np.nanmean(scaled, axis=0), axis=1)
        nearest = stations[np.argsort(distances.round(6), kind="stable")[: _PLACES // 4]]
        return [slice(None), slice(None), nearest]
    sizes = np.array(data.shape[LEVEL:])
    lengths = sizes.copy()
    while lengths.prod() > _PLACES:
        lengths[lengths.argmax()] -= max(lengths.max() // 8, 1)
    starts = (sizes - lengths) // 2
    return list(map(slice, starts.tolist(), (starts + lengths).tolist()))


def _clouds(frames: int, places: Floats) -> Bools:
    """Which points on (frame, place) are hidden, for positions in steps.

    The gaps lie where a sum of random waves is high. Like clouds, they hide a quarter of the
    points, and last for a few frames.
    """
    rng = np.random.default_rng(0)
    frequencies = rng.standard_normal(_CLOUD_WAVES) / math.sqrt(2)
    phases = rng.uniform(0, math.tau, _CLOUD_WAVES)
    wave_vectors = rng.standard_normal((places.shape[1], _CLOUD_WAVES))
    # Half of the waves have a scale of two steps, and the others of four.
    wave_vectors /= np.resize((2.0, 4.0), _CLOUD_WAVES) * math.sqrt(2)
    in_time = np.exp(1j * (np.outer(np.arange(frames), frequencies) + phases))
    heights = (in_time @ np.exp(1j * places @ wave_vectors).T).real
    return np.asarray(heights > np.quantile(heights, 0.75))
