"""Fits the table of a local law to a sample of whole series.

Departures from the pooled law are estimated in rounds, each from what the earlier rounds left
unexplained. The rounds go from large groups of values to small ones: by season and hour, by place,
by season and hour among a place's neighbours, and by season and hour at the place itself.
"""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Iterator

import numpy as np
import scipy

from xmstou import _parallel
from xmstou._types import Array, Floats, Ints
from xmstou.coordinates import Coordinates
from xmstou.transforms import local_law, local_shapes, shrinkage
from xmstou.transforms.fitted_terms import FittedPlaces
from xmstou.transforms.interpolation import rank_weights
from xmstou.transforms.local_law import HIGH_SHIFT, KNOTS, LOW_SHIFT, POOLED, Lookup
from xmstou.transforms.local_shapes import LocalShapes
from xmstou.transforms.sample import Sample
from xmstou.transforms.scaling import Scaling
from xmstou.transforms.seasons import Phases, Seasons, is_only_weather
from xmstou.transforms.shrinkage import Pooling
from xmstou.transforms.transform import Transform

_LEAST_SLOPE = 0.05  # of `T`, which must rise for each value to have its own score


@dataclasses.dataclass(frozen=True, eq=False)
class _KnownValues:
    """The sample's values that are not missing, as flat arrays, in units of the pooled field."""

    rows: Ints
    classes: Ints
    halves: Ints  # the half of the record, 0 or 1, that each belongs to
    lookup: Lookup  # where each finds its entries in a table
    scores: Floats  # normal scores among the values that lie between the atoms
    censoring: Floats
    thresholds: tuple[Floats, Floats]


def localised(
    transform: Transform, sample: Sample, coordinates: Coordinates
) -> tuple[Transform, list[str]]:
    """Return the transform with any local shapes that help, and the names of their rounds."""
    if is_only_weather(coordinates):
        return transform, []
    seasons = Seasons.for_record(coordinates)
    phases = seasons.phases(coordinates)
    shapes, names = estimate(sample, transform.as_fitted, transform.places, seasons, phases)
    return dataclasses.replace(transform, shapes=shapes), names


@_parallel.serial_blas()
def estimate(
    sample: Sample, scaling: Scaling, places: FittedPlaces, seasons: Seasons, phases: Phases
) -> tuple[LocalShapes | None, list[str]]:
    """Return the shapes, or None if the pooled law serves; and the rounds that found departures."""
    keys = local_shapes.keys_of(places)
    all_numbers = np.arange(math.prod(keys.shape[:-1])).reshape(keys.shape[:-1])
    numbers, values = _known_values(sample, scaling, all_numbers, seasons, phases)
    if not len(numbers):
        return None, []

    table = np.tile(POOLED, (len(numbers), seasons.size, 1))
    names = []
    for name, groups, pool in _rounds(keys.reshape(-1, keys.shape[-1])[numbers], seasons):
        improved = _improved(table, values, groups, pool)
        if improved is not table:
            names.append(name)
        table = improved
    if not names:
        return None, []
    if (table == table[0]).all():
        table = table[:1]
        numbers = numbers[:1]
    # The table is stored in single precision. Rounding it here makes a stored fit equal this one.
    table = table.astype(np.float32).astype(float)
    return LocalShapes(table, numbers, seasons, phases, places), list(dict.fromkeys(names))


def _known_values(
    sample: Sample, scaling: Scaling, all_numbers: Ints, seasons: Seasons, phases: Phases
) -> tuple[Ints, _KnownValues]:
    """The numbers of the places that get a row, and their values."""
    law = scaling.law
    mean, scale = scaling.part(sample.where).parameters()
    z, censoring, _ = law.latent(sample.values, mean, scale)
    numbers = all_numbers[sample.where[1:]].ravel()

    def by_place(array: Array) -> Array:
        return np.broadcast_to(array, z.shape).reshape(-1, len(phases.seasons), len(numbers))

    is_known = ~np.isnan(by_place(z))
    used = np.flatnonzero(is_known.any(axis=(0, 1)))
    # Places are thinned to 2¹⁵ pairs of a place and a class, whose table takes 1.2 MB in a file.
    used = used[:: math.ceil(len(used) * seasons.size / 2**15) or 1]
    replicates, frames, rows = np.nonzero(is_known[..., used])

    def picked(array: Array) -> Array:
        return np.asarray(by_place(array)[replicates, frames, used[rows]])

    scores = picked(z)
    thresholds = np.array(-np.inf), np.array(np.inf)
    if law.has_atoms:
        low, high = law.field_thresholds(mean, scale)
        thresholds = picked(low), picked(high)
        scores = local_law.conditional_scores(scores, *thresholds)
    before, after, share = seasons.around(phases)
    return numbers[used], _KnownValues(
        rows=rows,
        classes=seasons.nearest(phases)[frames],
        halves=seasons.halves(phases)[frames],
        lookup=Lookup(POOLED, rows, before[frames], after[frames], share[frames]),
        scores=scores,
        censoring=picked(censoring),
        thresholds=thresholds,
    )


def _rounds(keys: Floats, seasons: Seasons) -> Iterator[tuple[str, Ints, Pooling]]:
    """Yield each round's name, its groups on (place, class), and how their sums are pooled."""
    places = len(keys)
    cycles = {"season": seasons.in_year, "hour": seasons.in_day}
    of_time = " and ".join(name for name, count in cycles.items() if count > 1)
    classes = np.arange(seasons.size)
    apart = np.asarray  # each group rests on its own values alone
    if seasons.in_year > 1 and seasons.in_day > 1:  # each alone has far more values than both
        yield "season", classes[None] // seasons.in_day, apart
        yield "hour", classes[None] % seasons.in_day, apart
    if of_time:
        yield of_time, classes[None], apart
    if places == 1:
        return
    yield "place", np.arange(places)[:, None], apart
    if of_time:
        both = np.arange(places * seasons.size).reshape(places, -1)
        yield f"{of_time} at each place", both, _over_neighbours(rank_weights(keys))
        yield f"{of_time} at each place", both, apart


def _over_neighbours(neighbours: scipy.sparse.csr_array) -> Pooling:
    def pool(sums: Floats) -> Floats:
        by_place = sums.reshape(len(sums), neighbours.shape[0], -1)
        return np.array([neighbours @ half for half in by_place]).reshape(sums.shape)

    return pool


def _improved(table: Floats, values: _KnownValues, grouping: Ints, pool: Pooling) -> Floats:
    """The table with one round's departures; the same array if it finds none."""
    lookup = values.lookup._replace(table=table)
    group_of_shape = np.broadcast_to(grouping, table.shape[:2])
    groups = group_of_shape[values.rows, values.classes]
    count = int(grouping.max()) + 1
    improved = table.copy()

    for column, side, pooled in zip(
        (LOW_SHIFT, HIGH_SHIFT), (-1, 1), values.thresholds, strict=True
    ):
        if np.isinf(pooled).all():
            continue
        chances = scipy.special.ndtr(-side * (pooled + lookup.entry(column)))
        cells = values.halves * count + groups
        counts = [
            np.bincount(cells, part, 2 * count)
            for part in (None, values.censoring == side, chances)
        ]
        shifts = shrinkage.shifts(
            np.stack(counts, axis=-1, dtype=float).reshape(2, count, -1), pool
        )
        if shifts is not None:
            improved[..., column] -= side * shifts[group_of_shape]

    is_between = values.censoring == 0
    scores = values.scores if (table == POOLED).all() else lookup.backward(values.scores)
    equations = shrinkage.ShapeEquations.from_scores(
        scores[is_between], groups[is_between], values.halves[is_between], count
    )
    departures = shrinkage.departures(equations, pool)
    if departures is not None:
        improved[..., : len(KNOTS)] = _composed(table, KNOTS + departures[group_of_shape])
    return table if (improved == table).all() else improved


def _composed(table: Floats, inner: Floats) -> Floats:
    """`T(inner(v))` at the knots, for each `T` of a table.

    Slopes below the least are raised, and the value at the middle knot is kept.
    """
    rows = np.arange(len(table))[:, None, None]
    classes = np.arange(table.shape[1])[:, None]
    composed = Lookup(table, rows, classes, classes, np.zeros(())).forward(inner)
    rises = np.maximum(np.diff(composed, prepend=composed[..., :1]), _LEAST_SLOPE).cumsum(axis=-1)
    middle = slice(len(KNOTS) // 2, len(KNOTS) // 2 + 1)
    return np.asarray(composed[..., middle] + rises - rises[..., middle])
