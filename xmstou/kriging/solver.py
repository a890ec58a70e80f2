"""Solves the systems of simple kriging.

With `C` the covariance matrix of a target's neighbours, `c` their covariances with the target, `z`
their values less the mean, and `σ²` the field's variance::

    weights = C⁻¹ c        mean = c' C⁻¹ z        kriging variance = σ² - c' C⁻¹ c

The variances of the values' own errors are added to the diagonal of `C`, and to nothing else.

A covariance that is not positive definite shows itself by a negative variance, and its weights may
be of any size. Such a system is solved again with a ridge on the diagonal of `C`, and a warning.

References
----------
Chilès and Delfiner (2012), Geostatistics: Modeling Spatial Uncertainty, 2nd edition, Wiley,
chapter 3.
"""

import functools
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from xmstou import _checks
from xmstou._types import Array, Floats, Ints
from xmstou.kriging.coupling import JointFinder
from xmstou.kriging.covariances import PairCovariance
from xmstou.kriging.lag_table import LagTable
from xmstou.kriging.neighbourhoods import Neighbourhoods, distinct_patterns
from xmstou.kriging.search_tables import NONE
from xmstou.kriging.systems import TILE_COLUMNS, SolvedTargets, Systems

NOT_GIVEN = np.empty((0, 0))  # in place of None, for which numba would compile the kernel again

# A variance that is negative by this share of the field's is beyond the errors of any table.
_UNSOUND = 1e-4


def solve(
    finder: JointFinder,
    factors: Sequence[PairCovariance],
    neighbourhoods: Neighbourhoods,
    values: Floats,
    censoring: Floats,
    noise: Floats | None,
) -> Iterator[SolvedTargets]:
    """Solve the systems of some targets, in as many parts as keep the lag tables small.

    `values` and `censoring` lie on the data's (frame, place), and may be `NOT_GIVEN`. With values
    alone, the results have the local roughness. With both, they have means. Any `noise`, the
    variance of each value's error, lies on the same axes.
    """
    from xmstou.kriging.kernels import solve_by_cholesky

    targets_are_data = _are_data(finder, neighbourhoods)
    for part, lag_table in _with_lag_tables(finder, neighbourhoods, targets_are_data):
        # Targets with the same pattern of neighbours share one system. Censored neighbours are
        # approximated in a way that depends on their values, so then no system is shared. Nor is
        # one with several factors, whose weights change from point to point, or with unequal noise.
        patterns = np.arange(len(part.counts))
        distinct = part
        if not censoring.size and len(factors) == 1 and _is_alike(noise, part):
            examples, shared = _patterns(finder, part, lag_table)
            # If nearly all targets have a pattern of their own, picking out the distinct patterns
            # costs more time than it saves.
            if len(examples) <= 0.9 * len(patterns):
                patterns = shared
                distinct = part.take(examples)
                lag_table = lag_table.take(examples)

        count, width = distinct.frames.shape
        needs_roughness = values.size and not censoring.size
        systems, sills = _systems(finder, factors, distinct, lag_table, noise)
        solved = SolvedTargets(
            neighbourhoods=part,
            patterns=patterns,
            weights=np.zeros((count, width)),
            means=np.empty(count if censoring.size else 0),
            variances=np.empty(count),
            roughness=np.empty(len(patterns) if needs_roughness else 0),
            sills=sills,
            is_own=finder.is_own(distinct),
        )
        # The factor has a column for the target too, and is padded to whole tiles.
        padded = (width // TILE_COLUMNS + 1) * TILE_COLUMNS
        run = functools.partial(
            solve_by_cholesky,
            systems=systems,
            values=values,
            censoring=censoring,
            targets_by_system=np.argsort(patterns[: len(solved.roughness)]),
            factor=np.zeros((padded, padded)),
            innovations=np.zeros(padded),
            out=solved,
        )
        _solve_soundly(run, systems.ridges, max(each.variance for each in factors))
        yield solved


def _is_alike(noise: Floats | None, neighbourhoods: Neighbourhoods) -> bool:
    """Tell whether all neighbours have the same noise."""
    if noise is None:
        return True
    of_neighbours = noise[neighbourhoods.frames, neighbourhoods.places][~neighbourhoods.is_padding]
    return bool((of_neighbours == of_neighbours[:1]).all())


def _solve_soundly(run: Callable[..., None], ridges: Floats, variance: float) -> None:
    """Run the kernel, and raise the `ridges` that it reads until every system is sound."""
    lowest = np.empty(len(ridges))
    run(lowest=lowest)
    while (unsound := lowest < -_UNSOUND * variance).any() and ridges.max() < variance:
        ridges[unsound] = np.maximum(4 * ridges[unsound], _UNSOUND * variance)
        run(lowest=lowest)
    if not ridges.any():
        return
    # A system that is only just sound is nearly singular. Twice its ridge keeps it well away.
    ridges *= 2
    run(lowest=lowest)
    _checks.warn(
        "The covariances among the neighbours of some targets are not positive definite. Their "
        "data were treated as noisy, so the estimates there are smoother than the model's, and the "
        "errors are approximate. A model with a larger nugget avoids this."
    )


def weighted_sums(solved: SolvedTargets, fields: Floats) -> Floats:
    """Apply the weights to values on (frame, place, field). The result lies on (target, field)."""
    from xmstou.kriging.kernels import add_weighted

    sums = np.zeros((len(solved.patterns), fields.shape[2]))
    add_weighted(fields, solved.neighbourhoods, solved.patterns, solved.weights, sums)
    return sums


def _are_data(finder: JointFinder, neighbourhoods: Neighbourhoods) -> bool:
    """Tell whether every target is one of the data's points."""
    frames = finder.colocated_frames[neighbourhoods.target_times]
    places = finder.colocated_places[neighbourhoods.target_places]
    return bool((frames != NONE).all() and (places != NONE).all())


def _with_lag_tables(
    finder: JointFinder, neighbourhoods: Neighbourhoods, holds_targets: bool
) -> Iterator[tuple[Neighbourhoods, LagTable]]:
    """Halve the targets until their lag table is small enough, and yield each part with its table.

    A table `holds_targets` if they are points of the data. Their lags then need no other look-up.
    """
    frames = neighbourhoods.frames
    places = neighbourhoods.places
    if holds_targets:
        frames = np.column_stack([frames, finder.colocated_frames[neighbourhoods.target_times]])
        places = np.column_stack([places, finder.colocated_places[neighbourhoods.target_places]])
    counts = neighbourhoods.counts
    lag_table = LagTable.for_points(finder.data, frames, places, counts, holds_targets)
    if not lag_table.is_worth_splitting(finder.data):
        yield neighbourhoods, lag_table
        return
    for half in np.split(np.arange(len(counts)), [len(counts) // 2]):
        yield from _with_lag_tables(finder, neighbourhoods.take(half), holds_targets)


def _patterns(
    finder: JointFinder, neighbourhoods: Neighbourhoods, lag_table: LagTable
) -> tuple[Ints, Ints]:
    """Return one target for each distinct pattern of neighbours, and each target's pattern."""
    times = finder.targets.times[neighbourhoods.target_times]
    positions = finder.targets.places[neighbourhoods.target_places]
    in_time = (times - finder.data.times[neighbourhoods.frames[:, 0]]) / finder.search.time_step
    in_space = finder.search.scaled(positions - finder.data.places[neighbourhoods.places[:, 0]])
    offsets: list[Array] = [in_time, in_space]
    if finder.targets.sensors is not None:  # sensors at one place each need their own system
        offsets.append(finder.targets.sensor_of_places[neighbourhoods.target_places])
    return distinct_patterns(
        lag_entries=lag_table.entries_towards(0),
        target_offsets=np.column_stack(offsets),
        counts=neighbourhoods.counts,
    )


def _systems(
    finder: JointFinder,
    factors: Sequence[PairCovariance],
    neighbourhoods: Neighbourhoods,
    lag_table: LagTable,
    noise: Floats | None,
) -> tuple[Systems, Floats]:
    """Return one system for each of the neighbourhoods, and the variance at its target."""
    table = lag_table.covariances(finder.data, factors)
    if lag_table.holds_targets:
        by_factor = list(table[:, lag_table.entries_towards(-1)[:, :-1]])
    else:
        by_factor = [_covariances_with_targets(finder, each, neighbourhoods) for each in factors]
    at_data, at_targets = finder.weights(neighbourhoods)
    towards = by_factor[0]
    if at_data.size:
        towards = np.einsum("jsn,snj,sj->sn", by_factor, at_data, at_targets)
    places = finder.targets.places[neighbourhoods.target_places]
    variances = np.column_stack([each.variances(places) for each in factors])
    systems = Systems(
        table=table,
        start_keys=lag_table.keys.start,
        end_keys=lag_table.keys.end,
        mixing=at_data,
        counts=neighbourhoods.counts,
        towards=np.ascontiguousarray(towards),
        ridges=np.zeros(len(towards)),
        noise=NOT_GIVEN if noise is None else noise[neighbourhoods.frames, neighbourhoods.places],
        floor=max(each.floor * each.variance for each in factors),
    )
    return systems, np.vecdot(at_targets**2, variances)


def _covariances_with_targets(
    finder: JointFinder, covariance: PairCovariance, neighbourhoods: Neighbourhoods
) -> Floats:
    """Return each neighbour's covariance with its target, on (target, neighbour)."""
    data = finder.data
    targets = finder.targets
    width = neighbourhoods.frames.shape[1]
    of_data = data.times_of(neighbourhoods.frames, neighbourhoods.places)
    time_lags = targets.times[neighbourhoods.target_times, None] - of_data
    sensors_differ = None
    if data.sensors is not None or targets.sensors is not None:
        sensors = targets.sensor_of_places[neighbourhoods.target_places, None]
        sensors_differ = (data.sensor_of_places[neighbourhoods.places] != sensors).ravel()
    # The padding of an empty neighbourhood may lie in a gap of the data's axes, and be NaN.
    covariances = covariance(
        time_lags=np.nan_to_num(time_lags).ravel(),
        starts=np.nan_to_num(data.places.take(neighbourhoods.places.ravel(), axis=0)),
        ends=targets.places[neighbourhoods.target_places].repeat(width, axis=0),
        sensors_differ=sensors_differ,
    )
    return covariances.reshape(-1, width)
