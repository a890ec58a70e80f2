"""Chooses the search for a sum of models, by what its neighbours add under the whole covariance.

No one cone tells which neighbours a sum needs: weather asks for the last frames upstream, and slow
features for a place's own past. So searches are tried on a small probe around the middle of the
data, and the one whose kriging variances have the least product is kept. The probe is made from
the coordinates alone, so every block of the data gets the same search.
"""

import dataclasses
import itertools
import math
from collections.abc import Iterator

import numpy as np

from xmstou._types import Bools, Floats, Ints
from xmstou.coordinates.points import Points
from xmstou.kriging.covariances import latitude_bands, pair_covariance
from xmstou.kriging.search import Search
from xmstou.kriging.solver import solve_dense
from xmstou.model import RandomField, ambit_fields_of

_FRAMES_EACH_WAY = 12  # within the shortest reach of any search
_PLACES = 256  # around a target: a hole and its rim, or a neighbourhood upstream
_TARGET_STATIONS = 4  # a grid needs one target, since its places all have the same surroundings
_MOST_NEIGHBOURS = 64  # more take in all that matters, so their search is chosen for this many
# In steps, and with a frame each way, it stands for a cloud. Its rim holds about one neighbourhood.
_HOLE_RADIUS = 6.0
_LENGTHS_OF_A_STEP = (0.5, 0.8, 1.25, 2.0, 3.2, 5.0)  # in steps of space
_POWERS = (1.0, 0.5, 0.25)
_LEAST_FLOOR = 1e-8  # of the variance, on the diagonal; the tables are right to about 1e-9
_NO_GAIN = 0.005  # in the logarithm of a variance; of searches this close, the earlier is kept


def tuned(search: Search, model: RandomField, data: Points, scattered: bool) -> Search:
    """Return the best search for a sum. That of a plain model stays, as its seeds depend on it."""
    if len(ambit_fields_of(model)) == 1 or search.count >= math.prod(data.shape):
        return search
    probe = _Probe(search, model, data, scattered)
    best = probe.best_of([search, *_paces(search)])
    best = probe.best_of([best, *_shapes(best, model)])
    best = probe.best_of([best, *_paces(best)])
    return dataclasses.replace(best, usual_frames=probe.frames_spanned(best))


def _paces(search: Search) -> Iterator[Search]:
    for power, length in itertools.product(_POWERS, _LENGTHS_OF_A_STEP):
        yield dataclasses.replace(search, pace=length / search.time_step, power=power)


def _shapes(search: Search, model: RandomField) -> Iterator[Search]:
    """The search with each cone's ellipse, and with each cone's drift or none."""
    structures = [field.structure for field in ambit_fields_of(model)]
    velocities = np.unique([structure.velocity for structure in structures], axis=0)
    for structure, velocity in itertools.product(structures, [*velocities, 0 * velocities[0]]):
        # An ellipse of the same volume keeps the step at about the length 1.
        ratios = search.metric.scales / structure.metric.scales
        scales = structure.metric.scales * ratios.prod() ** (1 / len(ratios))
        metric = structure.metric._replace(scales=scales)
        yield dataclasses.replace(search, metric=metric, drift=np.array(metric.scaled(velocity)))


class _Probe:
    """A few targets amid full frames, each with the next step, a hole, and its place to predict."""

    def __init__(self, search: Search, model: RandomField, data: Points, scattered: bool) -> None:
        self._count = min(search.count, _MOST_NEIGHBOURS)
        reach = min(_FRAMES_EACH_WAY, len(data.times) - 1)
        self._frames = np.arange(-reach, reach + 1)
        self._time_step = search.time_step

        places = data.places[~np.isnan(data.places[:, 0])]
        if scattered:  # which also puts them in an order that does not depend on the array's
            places = np.unique(places, axis=0)
        scaled = search.scaled(places)
        from_middle = np.linalg.norm(scaled - scaled.mean(axis=0), axis=1)
        if not scattered:  # the mean of a whole globe is near none of its places
            from_middle = np.abs(np.arange(len(places)) - _middle_of(data, len(places)))
        targets = np.argsort(from_middle, kind="stable")[: _TARGET_STATIONS if scattered else 1]

        self._cases: list[tuple[Floats, Bools]] = []
        for target in targets:
            distances = np.linalg.norm(scaled - scaled[target], axis=1)
            nearest = np.argsort(distances.round(6), kind="stable")
            nearest = nearest[:_PLACES]
            radius = 0.0 if scattered else _HOLE_RADIUS
            for is_known in self._masks(distances[nearest], radius):
                if is_known.any():
                    self._cases.append((places[nearest], is_known))

        band = int(latitude_bands(model, places[targets[:1]])[0])
        self._covariance = pair_covariance(model, band, search.time_step, all(data.even))

    def _masks(self, distances: Floats, radius: float) -> Iterator[Bools]:
        frames = self._frames[:, None]
        yield np.broadcast_to(frames < 0, (len(frames), len(distances)))
        yield (np.abs(frames) > 1) | (distances > radius)
        yield np.broadcast_to(distances > 0, (len(frames), len(distances)))

    def _neighbours(self, search: Search, places: Floats, is_known: Bools) -> Ints:
        """Return a target's neighbours as flat indices into (frame, place). It is the first place."""
        time_lags = self._frames * self._time_step
        lags = search.scaled(places - places[0]) - time_lags[:, None, None] * search.drift
        squares = np.vecdot(lags, lags) + search.squared_lengths(time_lags)[:, None]
        known = np.flatnonzero(is_known)
        return known[np.argsort(squares.ravel()[known].round(6), kind="stable")[: self._count]]

    def frames_spanned(self, search: Search) -> int:
        """Return how many frames each way the neighbourhoods reach, where a target's place is known."""
        spans = [1]
        for places, is_known in self._cases:
            if is_known[:, 0].any():
                frames = self._frames[self._neighbours(search, places, is_known) // len(places)]
                spans.append(int(np.abs(frames).max()) + 1)
        return min(max(spans), search.frames_in_reach)

    def best_of(self, searches: list[Search]) -> Search:
        """Return the first search whose variances are about the least."""
        scores = np.zeros(len(searches))
        for places, is_known in self._cases:
            neighbours = np.array([self._neighbours(each, places, is_known) for each in searches])
            scores += np.log(self._variances(places, neighbours)) / len(self._cases)
        return searches[int(np.argmax(scores <= scores.min() + _NO_GAIN))]

    def _variances(self, places: Floats, neighbours: Ints) -> Floats:
        """Return the kriging variance for each row of neighbours."""
        target = len(self._frames) // 2 * len(places)
        points = np.column_stack([neighbours, np.full(len(neighbours), target)])
        frames, which = np.divmod(points, len(places))
        shape = (2 * len(self._frames), len(places), len(places))
        lags = frames[:, None] - frames[:, :, None] + len(self._frames)
        entries = np.ravel_multi_index((lags, which[:, :, None], which[:, None]), shape)

        distinct, which_entry = np.unique(entries, return_inverse=True)
        lags, starts, ends = np.unravel_index(distinct, shape)
        time_lags = (lags - len(self._frames)) * self._time_step
        matrices = self._covariance(time_lags, places[starts], places[ends])[which_entry]
        variance = float(matrices[0, -1, -1])
        floor = max(self._covariance.floor, _LEAST_FLOOR) * variance
        within = matrices[:, :-1, :-1] + floor * np.eye(neighbours.shape[1])
        _, variances = solve_dense(within, matrices[:, :-1, -1], variance)
        return variances + floor


def _middle_of(data: Points, placed: int) -> int:
    """The number, among the places with a position, of the one in the middle of a grid."""
    middle = np.ravel_multi_index(tuple(size // 2 for size in data.shape[1:]), data.shape[1:])
    return min(int(np.count_nonzero(~np.isnan(data.places[:middle, 0]))), placed - 1)
