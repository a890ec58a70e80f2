"""Fits the `Amounts` of data with atoms, by the method of simulated moments.

The cones are fitted in normal scores, in which drizzle counts as much as a downpour. The moments
here are those of the amounts and of their squares, and so belong to the peaks: the variogram at
short lags, and the variance of totals, each over the mean square. A moment `m` is scored by `log m
+ m̂ / m`.

References
----------
McFadden (1989), A method of simulated moments for estimation of discrete response models without
numerical integration, Econometrica 57, 995-1026.
"""

import dataclasses
import functools
import itertools
import math
from typing import NamedTuple

import numpy as np
import scipy

from xmstou import _checks, _choice, _folds, _parallel, simulation
from xmstou._types import Floats, Ints
from xmstou.coordinates import LEVEL, SLOTS, TIME, Coordinates, slots
from xmstou.coordinates.points import Points
from xmstou.fitting.inference import bootstrap
from xmstou.fitting.result.record import Record
from xmstou.fitting.standardise import Standardised
from xmstou.kriging.search import typical_step
from xmstou.model import MSTOU, Cone, FixedRate, GaussianBasis, leading_field_of
from xmstou.prediction import forecasting
from xmstou.transforms.amounts import Amounts
from xmstou.transforms.local_law import conditional_scores
from xmstou.transforms.scaling import EVERYWHERE, Scaling, Where

_WEIGHTS = (0.98, 0.95, 0.9, 0.85, 0.8, 0.7, 0.6, 0.45)
# The steps over which the correlation of `W` falls to 1/e. The first is as good as white noise.
_SCALES = (0.25, 1.0, 4.0)
_LAGS = np.array([1, 2, 4, 8, 16])  # in time steps
_RANKS = (1, 8, 32)  # of the neighbours in space; on a grid they lie about 1, 2 and 3 steps away
_TOTALS = (4, 16)  # time steps
_PERIODS = 10
# The moments are those of these powers of the amounts. The first alone belongs mostly to moderate
# rain, and the second alone to a few spikes.
_POWERS = (1, 2)
# The data's peaks come from a few storms, so as many as possible are read. Members cost far more.
_OBSERVED_VALUES = 2**22
_SIMULATED_VALUES = 2**20
_FEWEST_WET = 1000  # a hundred for each period
_KNOTS = np.linspace(-5, 5, 81)  # beyond the scores of any record
_WAVES = 2**12  # of each candidate for `W`; they give its variogram to about 2%


class WetPairs(NamedTuple):
    """The scores `S` of a field's wet values, and for each lag the pairs of those.

    `shares` has the number of all pairs at each lag, over that of all values.
    """

    indices: Ints
    scores: Floats
    pairs: list[tuple[Ints, Ints]]
    shares: Floats

    @classmethod
    def of_field(cls, z: Floats, scaling: Scaling, neighbours: list[Ints]) -> "WetPairs":
        """List the pairs of `Z` on (member, four slots). `neighbours` has one for each place."""
        low, high = (
            np.broadcast_to(each, z.shape)
            for each in scaling.law.field_thresholds(*scaling.parameters())
        )
        is_wet = (low < z) & (z < high)
        # Wet values are numbered from 0. Others get -1, or -2 if they are missing.
        numbers = np.where(np.isnan(z), np.int32(-2), np.int32(-1))
        numbers[is_wet] = np.arange(is_wet.sum())
        numbers = numbers.reshape(*z.shape[:2], -1)
        ends = [(numbers[:, lag:], numbers[:, :-lag]) for lag in _LAGS]
        ends += [(numbers, numbers.take(each, axis=-1)) for each in neighbours]
        pairs, counts = [], np.zeros(len(ends))
        for lag, (starts, stops) in enumerate(ends):
            lesser = np.minimum(starts, stops)
            pairs.append((starts[lesser >= 0].astype(int), stops[lesser >= 0].astype(int)))
            counts[lag] = np.count_nonzero(lesser >= -1)
        scores = conditional_scores(z[is_wet], low[is_wet], high[is_wet])
        return cls(
            np.flatnonzero(is_wet), scores, pairs, counts / max(int(np.sum(numbers >= -1)), 1)
        )

    def moments(self, values: Floats, cuts: Ints) -> Floats:
        """Return sums on (power, moment, period). The first moment is the sum of squares.

        `cuts` has the number of the first wet value in each period but the first.
        """

        def sums(products: Floats, at: Ints) -> list[list[float]]:
            return [[np.sum(part**power) for part in np.split(products, at)] for power in _POWERS]

        squares = np.array(sums(values**2, cuts))[:, None]
        products = [
            sums(values.take(a) * values.take(b), a.searchsorted(cuts)) for a, b in self.pairs
        ]
        covariances = np.stack(products, axis=1) / self.shares[:, None]
        totals = _totals_from_lags() @ np.hstack([squares, covariances[:, : len(_LAGS)]])
        return np.hstack([squares, squares - covariances, totals])


@functools.cache
def _totals_from_lags() -> Floats:
    """The matrix from the covariances at 0 and the `_LAGS` to the variances of the `_TOTALS`."""
    lags = np.append(0, _LAGS)
    distances = [np.abs(np.subtract.outer(range(count), range(count))) for count in _TOTALS]
    return np.array(
        [[np.interp(each, lags, row).mean() for row in np.eye(len(lags))] for each in distances]
    )


@_parallel.serial_blas()
def fit(record: Record, standardised: Standardised, at: Coordinates) -> Amounts | None:
    """Return the amounts if held-out periods gain from them. `at` are the data's coordinates."""
    if at.shape[TIME] < _PERIODS * _LAGS[-1]:
        return None
    first = (0,) * (standardised.values.ndim - len(SLOTS))

    def part(most: int) -> tuple[Where, Coordinates, Floats, Scaling]:
        where = _window(at.shape, most)
        (values,) = _parallel.compute(standardised.values[(*first, *where)])
        scaling = standardised.transform.as_fitted.part((*first, *where))
        return where, _coordinates(record, where), values, scaling

    # Stations have no order, so more of them would have nearer neighbours than the members' have.
    _, window, values, scaling = part(_SIMULATED_VALUES if at.stations else _OBSERVED_VALUES)
    z = scaling.anomalies(values)[None]
    data = WetPairs.of_field(z, scaling, _neighbours(Points.from_coordinates(window, record.model)))
    if len(data.indices) < _FEWEST_WET or not data.shares.all():
        return None

    # Data and members get their amounts from one distribution, so that only their pattern differs.
    amounts = np.abs(values.ravel()[data.indices] - scaling.law.atoms[0])
    quantiles = np.quantile(amounts, scipy.special.ndtr(_KNOTS))

    def moments(field: WetPairs, scores: Floats, cuts: Ints) -> Floats:
        """On (power, moment, period), over the whole field's sum of squares."""
        sums = field.moments(_interpolated(quantiles, scores), cuts)
        return np.asarray(sums / sums[:, :1].sum(axis=-1, keepdims=True))

    frames = np.unravel_index(data.indices, z.shape)[1]
    periods = _folds.block_of(frames, len(values), _PERIODS)
    observed = moments(data, data.scores, periods.searchsorted(range(1, _PERIODS)))

    where, window, values, scaling = part(_SIMULATED_VALUES)
    points = Points.from_coordinates(window, record.model)
    count = math.ceil(_SIMULATED_VALUES / values.size)
    free = np.where(np.isnan(values), np.nan, _free(record, window, at.part(where), count))
    members = WetPairs.of_field(free, scaling, _neighbours(points))
    if not (len(members.indices) and members.shares.all()):
        return None

    def score(scores: Floats) -> Floats:
        expected = np.maximum(moments(members, scores, cuts=np.zeros(0, int))[:, 1:], 1e-3)
        by_moment = observed[:, :1] * np.log(expected) + observed[:, 1:] / expected
        return np.asarray(by_moment.sum(axis=(0, 1)))

    def scores_with(model: MSTOU) -> dict[Amounts | None, Floats]:
        drawn = _drawn(forecasting.with_at_most(model, _WAVES), window, count, seed=1)
        own = drawn.ravel()[members.indices]
        candidates = [Amounts(weight, model) for weight in _WEIGHTS]
        return {each: score(each.scores(members.scores, own)) for each in candidates}

    scores: dict[Amounts | None, Floats] = {None: score(members.scores)}
    models = _models(record.model, points, at.stations is not None)
    for of_model in _parallel.on_threads([functools.partial(scores_with, each) for each in models]):
        scores |= of_model
    # No candidate was fitted to the data's amounts, so each period is held out from all of them.
    return _choice.choose(scores)


def _interpolated(at_knots: Floats, scores: Floats) -> Floats:
    """Interpolate linearly. The `_KNOTS` are even, which spares the search of `np.interp`."""
    positions = np.clip((scores - _KNOTS[0]) / (_KNOTS[1] - _KNOTS[0]), 0, len(_KNOTS) - 1)
    below = positions.astype(int)
    rises = np.diff(at_knots, append=at_knots[-1])
    return np.asarray(at_knots.take(below) + (positions - below) * rises.take(below))


def _window(shape: tuple[int, ...], most: int) -> Where:
    """Neighbouring places in the middle, over as much of the record as `most` values allow."""
    sizes = np.array(shape)
    sizes[0] = min(shape[0], most // min(math.prod(shape[LEVEL:]), 2 * _RANKS[-1]))
    while sizes.prod() > most:
        longest = LEVEL + sizes[LEVEL:].argmax()
        sizes[longest] -= 1 + sizes[longest] // 16
    starts = (np.array(shape) - sizes) // 2
    return tuple(
        slice(start, start + size)
        for start, size in zip(starts.tolist(), sizes.tolist(), strict=True)
    )


def _coordinates(record: Record, where: Where) -> Coordinates:
    """The coordinates of a window of the data, in the model's units."""
    grid = record.observed.isel(replicate=0, missing_dims="ignore")
    with _checks.muted():  # the fit has warned of these coordinates already
        by_dim = dict(zip(bootstrap.coordinates_of(grid).dims, where, strict=True))
        return bootstrap.coordinates_of(grid.isel(by_dim, missing_dims="ignore"))


def _neighbours(points: Points) -> list[Ints]:
    """Each place's neighbour at those of the `_RANKS` that there are."""
    places = np.nan_to_num(points.places, nan=1e12)  # those without a position have no values
    ranks = [1 + rank for rank in _RANKS if rank < len(places)]
    return list(scipy.spatial.KDTree(places).query(places, ranks)[1].T) if ranks else []


def _drawn(model: MSTOU, window: Coordinates, count: int, seed: int) -> Floats:
    options = simulation.SimulationOptions(seed, members=count, max_work=math.inf, progress=False)
    field = simulation.simulate(window, model, options)
    return np.asarray(slots.by_replicate(window.arrange(field.values, field.dims)))


def _free(record: Record, window: Coordinates, at: Coordinates, count: int) -> Floats:
    """Members of `Z`, in the window that has the data's coordinates `at`."""
    members = _drawn(record.model, window, count, seed=0)
    if patterns := record.process.patterns:
        loadings = patterns.by_tile(at, left_out=False)(EVERYWHERE)
        for member, key in enumerate(simulation.pattern_keys(0, {"member": count})):
            amplitudes = patterns.dynamics_at(at).draw(key, loadings.steps)
            members[member] = loadings.whole(members[member], amplitudes)
    return members


def _models(model: MSTOU, points: Points, scattered: bool) -> list[MSTOU]:
    """Cones with the shape and the drift of the model's first, and each pair of the `_SCALES`."""
    leader = model.components[0]
    time_step = float(np.nanmedian(np.diff(points.times)))
    step = typical_step(leading_field_of(model).metric, points, scattered)
    assert isinstance(leader.ambit, Cone)
    assert isinstance(leader.basis, GaussianBasis)
    models = []
    for in_time, in_space in itertools.product(_SCALES, _SCALES if len(points.places) > 1 else [1]):
        rate = 1 / (in_time * time_step)
        factor, speeds = in_space * step * rate, leader.ambit.c
        speeds = (
            speeds * factor
            if isinstance(speeds, float)
            else {axis: c * factor for axis, c in speeds.items()}
        )
        models.append(
            dataclasses.replace(
                leader,
                rate=FixedRate(rate),
                ambit=dataclasses.replace(leader.ambit, c=speeds),
                basis=GaussianBasis(0.0, 1.0, waves=leader.basis.waves),
                nugget=0.0,
                site_noise=None,
                footprint=None,
            )
        )
    return models
