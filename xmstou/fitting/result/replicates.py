"""The bootstrap experiment that repeats a fit."""

import dataclasses
from typing import Any

from xmstou.fitting.inference import bootstrap
from xmstou.fitting.result.record import Record
from xmstou.model import MSTOU, map_plain_models
from xmstou.simulation import seeds

_WAVES_FOR_A_PICTURE = 2**16  # their variogram is right to 0.5%


def experiment(record: Record, seed: seeds.Seed, stou: bool = False) -> bootstrap.Experiment:
    """Return the experiment on the fitted model; or on the best STOU model, fitted both ways."""
    return bootstrap.Experiment(
        process=record.process.with_model(model_to_draw(record, stou)),
        observed=record.observed,
        options=dataclasses.replace(record.options, local_errors=False),
        seed=seeds.as_int(seed),
        start={str(name): value for name, value in record.params.items()},
        compares=stou,
    )


def for_band(record: Record, seed: seeds.Seed) -> bootstrap.Experiment:
    """Return the experiment for a picture, in which the error of fewer waves would not show."""
    finest = experiment(record, seed)
    model = map_plain_models(finest.process.model, _with_few_waves)
    return dataclasses.replace(finest, process=finest.process.with_model(model))


def _with_few_waves(model: Any) -> Any:
    if (model.basis.waves or 0) <= _WAVES_FOR_A_PICTURE:
        return model
    basis = dataclasses.replace(model.basis, waves=_WAVES_FOR_A_PICTURE)
    return dataclasses.replace(model, basis=basis)


def model_to_draw(record: Record, stou: bool = False) -> MSTOU:
    """Return the model from which replicates are drawn: the fitted one, or the best STOU."""
    model = record.model
    if stou and record.fixed_rate_model is not None:
        model = record.fixed_rate_model
    data = record.data
    if data.skewness is None or data.kurtosis is None:
        return model
    points = record.observed.size // record.observed.sizes.get("replicate", 1)
    return bootstrap.with_waves_if_gaussian(model, data.skewness, data.kurtosis, points)
