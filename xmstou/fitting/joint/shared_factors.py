"""Splits the variables' rests into factors, and gives each factor a stationary model."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from xmstou import _checks
from xmstou._types import Ints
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


def fit(
    rests: Sequence[Any],
    solutions: Sequence[Solution],
    alone: Sequence[Record],
    layout: Layout,
    delays: Ints,
) -> list[Record]:
    """Return for each variable the record of its own factor, with the variable's mixing.

    The rests lie on (replicate, four slots). A factor's model has the features of the variable's
    model `alone`, and is fitted where the variable is observed.
    """
    at = layout.coordinates
    filled = [_filled(number, rests, each.process, layout) for number, each in enumerate(alone)]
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
    typical, weights = factors.mixing(pooled, local, series, layout.overlaps)
    if weights.shape[-3] == 1:
        layout = layout._replace(seasons=Seasons())

    # Each entry lies on (season, z, y, x).
    unmixing = np.linalg.inv(weights).transpose(4, 5, 3, 0, 1, 2)
    records = []
    for solution, like, row, is_observed in zip(solutions, alone, unmixing, observed, strict=True):
        terms = [_by_season(own, each, layout) for own, each in zip(row, filled, strict=True)]
        with _checks.muted():  # the fit of the variable alone has given the warnings
            records.append(solution.for_factor(np.where(is_observed, sum(terms), np.nan), like))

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


def _filled(number: int, rests: Sequence[Any], process: Process, layout: Layout) -> Any:
    """One variable's rest, with a draw from its own model if only others are observed anywhere."""
    if (layout.overlaps[number] == layout.overlaps.diagonal()).all():
        return rests[number]
    data = Observations(rests[number], layout.coordinates)
    identity = Scaling.identity(layout.coordinates.shape[TIME])
    first_seed = number * len(data.values)  # so that no two variables draw alike
    return ensembles.completed(process, identity, data, has_gaps=True, first_seed=first_seed)


def _by_season(table: Any, field: Any, layout: Layout) -> Any:
    """A field times a table on (season, z, y, x). No table of the field's size is made at once."""
    if hasattr(field, "dask"):
        import dask.array

        table = dask.array.asarray(table)[layout.classes].rechunk({TIME: field.chunks[1]})
        return table * field
    return table[layout.classes] * field
