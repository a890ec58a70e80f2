"""Cross-validation: predicts values that are left out, and sets each beside its prediction.

Nothing of what is left out reaches its prediction, but through the fitted covariance. Kriging bars
it from the neighbours, and where the fit has seen it, `folds` bars it from the transform.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from xmstou import _parallel
from xmstou._types import Array, Bools, Floats
from xmstou.coordinates import LEVEL, TIME, Coordinates, Observations
from xmstou.prediction import blocks, estimates, fold_scalings, folds, isolation, repeats, scores
from xmstou.prediction.estimates import Predictive
from xmstou.prediction.fold_scalings import ScaledFold
from xmstou.prediction.folds import Fold, Scheme
from xmstou.prediction.scores import Comparison
from xmstou.prediction.setting import Setting
from xmstou.process import Process

# A value within this share of the largest mean is that of a constant place: single precision, with
# some room.
_SAME_VALUE = 1e-6


def leaving_out(
    scheme: Scheme,
    process: Process,
    data: Observations,
    targets: Coordinates,
    *,
    neighbours: int,
    progress: bool,
) -> Comparison:
    """Predict each value without its place, without its own and later times, or without itself."""
    setting = Setting.from_coordinates(process, data.coordinates, targets, neighbours)
    shape = data.coordinates.shape
    if scheme == "future" and shape[TIME] == 1:
        raise ValueError("leave_out='future' needs several times. Try 'value'.")
    if scheme == "place" and math.prod(shape[LEVEL:]) == 1:
        raise ValueError("leave_out='place' needs several places. Try 'value'.")
    planned = folds.for_scheme(scheme, process, data.coordinates)
    if scheme == "place" and any(fold.withheld is None for fold in planned):
        # Also in another period, a place that is left out stands for one without a record.
        from_other_places = process.scaling(targets, left_out=True)
        setting = dataclasses.replace(setting, target_scaling=from_other_places)
    setting = dataclasses.replace(setting, exclusion=scheme)
    isolation.warn_if_isolated(setting, data.values)
    scale_folds = functools.partial(_scaled, planned, process, setting, data, data.values, targets)
    return _compare(setting, scale_folds, data, data.values, targets, progress)


def under_mask(
    hidden: Any,
    process: Process,
    data: Observations,
    targets: Coordinates,
    *,
    neighbours: int,
    progress: bool,
) -> Comparison:
    """Predict the `hidden` values from the others. The mask lies as the data's values do."""
    setting = Setting.from_coordinates(process, data.coordinates, targets, neighbours)
    hidden = repeats.with_whole_poles(hidden, data.coordinates)
    visible = np.where(hidden, np.nan, data.values)
    isolation.warn_if_hidden_are_isolated(setting, visible, data.values)
    seen = folds.seen_by_fit(process, data.coordinates)

    def scale_folds() -> list[ScaledFold]:
        refit = not seen.is_empty and _parallel.compute((hidden & seen.mask(hidden)).any())[0]
        planned = folds.under_mask(data.coordinates, refit=bool(refit))
        return _scaled(planned, process, setting, data, visible, targets)

    return _compare(setting, scale_folds, data, visible, targets, progress)


def _scaled(
    planned: list[Fold],
    process: Process,
    setting: Setting,
    data: Observations,
    visible: Any,
    targets: Coordinates,
) -> list[ScaledFold]:
    """Give each fold the fit's scalings, or its own. The latter reads the data."""
    as_fitted = [
        ScaledFold(
            predicted=fold.predicted,
            at_data=setting.data_scaling,
            at_targets=setting.target_scaling,
            field_mean=setting.model.mean,
        )
        for fold in planned
        if fold.withheld is None
    ]
    to_refit = [fold for fold in planned if fold.withheld is not None]
    if not to_refit:
        return as_fitted
    return as_fitted + fold_scalings.refitted(to_refit, process, setting, data, visible, targets)


def _compare(
    setting: Setting,
    scale_folds: Callable[[], list[ScaledFold]],
    data: Observations,
    visible: Any,
    targets: Coordinates,
    progress: bool,
) -> Comparison:
    lazy = blocks.is_lazy(data, targets) or hasattr(visible, "dask")
    label = "Cross-validating" if progress and not lazy else None

    def block_function() -> blocks.BlockFunction:
        return functools.partial(_compare_block, scaled_folds=scale_folds(), label=label)

    results = blocks.over_targets(
        _deferred(block_function) if lazy else block_function(),
        setting,
        targets,
        blocks.stacked(visible, data.values),
        fields=len(Comparison.__annotations__),
        lazy=lazy,
    )
    return Comparison(*blocks.unstacked(results))


def _deferred(function: Callable[[], Any]) -> Any:
    """Return a call as one task, which all blocks wait for.

    Each pass of a fit depends on the one before, so the task runs them itself, chunk by chunk. As
    arguments of the task, the data would have to be in memory all at once.
    """
    import dask

    return dask.delayed(function, pure=False)()


def _compare_block(
    setting: Setting,
    fields: Array,
    threaded: bool,
    *,
    scaled_folds: list[ScaledFold],
    label: str | None,
) -> Floats:
    results = np.full((len(Comparison.__annotations__), *setting.targets.shape), np.nan)
    for fold in scaled_folds:
        if not fold.predicted.part(setting.data.index).is_empty:
            _compare_fold(setting, fold, fields, results, label, threaded)
    return results


def _compare_fold(
    setting: Setting,
    fold: ScaledFold,
    fields: Array,
    results: Floats,
    label: str | None,
    threaded: bool,
) -> None:
    """Predict those of a block's targets that belong to a fold, and enter them in `results`."""
    visible, complete = fields
    setting = dataclasses.replace(
        setting,
        data_scaling=fold.at_data.part(setting.data.index),
        target_scaling=fold.at_targets.part(setting.targets.index),
    )
    # The setting takes the model's mean out of the field, and puts it back. The fold has its own.
    shift = fold.field_mean - setting.model.mean
    latent = setting.latent(visible)
    latent = latent._replace(values=latent.values - shift)
    kriging = setting.kriging(latent)

    in_fold = fold.predicted.part(setting.data.index).mask(complete)
    truth = setting.observed_at_targets(kriging, np.where(in_fold, complete, np.nan))
    is_left_out = ~np.isnan(truth)
    if setting.exclusion == "nothing":  # then a mask has hidden them
        is_left_out &= np.isnan(setting.observed_at_targets(kriging, visible))
    if not is_left_out.any():
        return

    distribution = estimates.predictive(setting, kriging, latent, is_left_out, label, threaded)
    distribution = distribution._replace(field_mean=distribution.field_mean + shift)
    wanted = is_left_out.reshape(setting.targets.shape)
    rounding = _SAME_VALUE * np.fmax.reduce(np.abs(fold.at_targets.mean.levels), axis=None)
    results[:, wanted] = scores.compare(_only(distribution, wanted), truth[is_left_out], rounding)


def _only(distribution: Predictive, wanted: Bools) -> Predictive:
    """The distributions at some targets, in a row. A mean or a scale that all share stays one."""

    def picked(values: Array) -> Array:
        return values.ravel() if values.size == 1 else np.broadcast_to(values, wanted.shape)[wanted]

    return Predictive(
        field_mean=distribution.field_mean[wanted],
        field_deviation=distribution.field_deviation[wanted],
        law=distribution.law.at_points(picked),
        mean=picked(distribution.mean),
        scale=picked(distribution.scale),
    )
