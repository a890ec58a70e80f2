"""Splits the variables' rests into factors, and gives each factor a stationary model."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from xmstou import _checks
from xmstou._types import Floats, Ints
from xmstou.coordinates import TIME, Observations
from xmstou.fitting.joint.layout import Layout
from xmstou.fitting.procedure import Solution
from xmstou.fitting.result.record import Record
from xmstou.patterns import Mixing, eofs, factors
from xmstou.prediction import ensembles
from xmstou.process import Process
from xmstou.transforms import Scaling
from xmstou.transforms.fitted_terms import FittedPlaces
from xmstou.transforms.seasons import Seasons

_LEAST_SHARE = 0.01  # of a variance; it keeps a mixing invertible under any noise


def fit(
    rests: Sequence[Any],
    noise: Floats,
    solutions: Sequence[Solution],
    alone: Sequence[Record],
    layout: Layout,
    delays: Ints,
) -> list[Record]:
    """Return for each variable the record of its own factor, with the variable's mixing.

    The rests lie on (replicate, four slots). A factor's model has the features of the variable's
    model `alone`, and is fitted where the variable is observed. `noise` holds the variance of each
    rest's known noise.
    """
    at = layout.coordinates
    filled = [_filled(number, rests, each.as_observed, layout) for number, each in enumerate(alone)]
    is_seen = ~np.isnan(np.stack(rests)).all(axis=0)
    series = layout.sample([np.where(is_seen, each, np.nan) for each in filled])

    # From here on, each variable stands at the times of the factors.
    filled = list(map(factors.shifted, filled, delays))
    observed = [~np.isnan(each) for each in map(factors.shifted, rests, delays)]
    series = np.array([factors.aligned(each, delays) for each in series])

    sharpness = layout.sharpness(series[0])
    in_season = eofs.seasonal_kernel(layout.seasons.in_year if sharpness else 1, sharpness)
    in_half = layout.halves[:, None] == np.arange(2)
    by_time = in_half[..., None] * in_season[layout.classes % len(in_season), None]
    pooled, local = factors.correlations(filled, observed, by_time)
    if noise.any():
        typical, weights = _mixing_beneath(noise, pooled, local, series, layout)
    else:
        typical, weights = factors.mixing(pooled, local, series, layout.overlaps)
    if weights.shape[-3] == 1:
        layout = layout._replace(seasons=Seasons())

    # Each entry lies on (season, z, y, x).
    unmixing = np.linalg.inv(weights).transpose(4, 5, 3, 0, 1, 2)
    records = []
    for solution, like, row, is_observed in zip(solutions, alone, unmixing, observed, strict=True):
        terms = [_by_season(own, each, layout) for own, each in zip(row, filled, strict=True)]
        factor = np.where(is_observed, sum(terms), np.nan)
        of_noise = float(noise @ np.square(row).reshape(len(row), -1).mean(axis=1))
        with _checks.muted():  # the fit of the variable alone has given the warnings
            records.append(solution.for_factor(factor, like, of_noise))

    means = typical @ [each.model.mean for each in records]
    places = FittedPlaces.from_coordinates(at)
    for number, record in enumerate(records):
        delay = float(delays[number] * record.step)
        mixing = Mixing(
            weights[..., number, :], places, layout.seasons, delay, float(means[number])
        )
        process = dataclasses.replace(record.process, mixing=mixing)
        records[number] = dataclasses.replace(record, process=process)
    return records


def _mixing_beneath(
    noise: Floats, pooled: Floats, local: Floats, series: Floats, layout: Layout
) -> tuple[Floats, Floats]:
    """Return the pooled and the local mixing that makes the true fields' factors independent.

    Those fields have the covariance `C - diag(noise) = L L'`. A mixing's rows have the length 1, so
    it is `L diag(√p)`, where the factors' precisions `p` solve `Σ_j L_ij² p_j = 1`.
    """
    deviations = np.sqrt(np.maximum(1 - noise, _LEAST_SHARE))[:, None]
    is_own = np.eye(len(noise), dtype=bool)
    pooled, local = (np.where(is_own, 1.0, c / deviations / deviations.T) for c in (pooled, local))
    roots = [deviations * each for each in factors.mixing(pooled, local, series, layout.overlaps)]
    precisions, *_ = np.linalg.lstsq(roots[0] ** 2, np.ones(len(noise)))
    scaled = (root * np.sqrt(np.maximum(precisions, _LEAST_SHARE)) for root in roots)
    typical, weights = (each / np.linalg.norm(each, axis=-1, keepdims=True) for each in scaled)
    return typical, weights


def _filled(number: int, rests: Sequence[Any], process: Process, layout: Layout) -> Any:
    """One variable's rest, with a draw from its own model if only others are observed anywhere."""
    if (layout.overlaps[number] == layout.overlaps.diagonal()).all():
        return rests[number]
    data = Observations(rests[number], layout.coordinates)
    identity = Scaling.identity(layout.coordinates.shape[TIME])
    first_seed = number * len(data.values)  # so that no two variables draw alike
    return ensembles.completed(process, identity, data, has_gaps=True, first_seed=first_seed)


def _by_season(table: Any, field: Any, layout: Layout) -> Any:
    """A field times a table on (season, z, y, x). For a lazy field, the table is lazy too."""
    if hasattr(field, "dask"):
        import dask.array

        table = dask.array.asarray(table)[layout.classes].rechunk({TIME: field.chunks[1]})
        return table * field
    return table[layout.classes] * field
