"""Cross-validation: predicts values that are left out, and compares each with its prediction.

A value that is left out may reach its own prediction only through the fitted covariance. Kriging
never takes it as a neighbour. If the fit has seen the value, the transform is fitted again without
it: `folds` plans that, and `fold_scalings` does it.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from xmstou._types import Array, Bools, Floats
from xmstou.coordinates import LEVEL, TIME, Coordinates, Observations
from xmstou.prediction import blocks, estimates, fold_scalings, folds, isolation, repeats, scores
from xmstou.prediction.estimates import Predictive
from xmstou.prediction.fold_scalings import ScaledFold
from xmstou.prediction.folds import Scheme
from xmstou.prediction.scores import Comparison
from xmstou.prediction.setting import Setting
from xmstou.process import Process
from xmstou.transforms.scaling import EVERYWHERE, at_points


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
    plan = folds.for_scheme(scheme, process, data.coordinates)
    # A left-out place stands for one that has no record. So even in a period that was not fitted,
    # its mean and scale must be interpolated from the other places.
    at_targets = process.scaling(targets, left_out=scheme == "place" and bool(plan.unseen.any()))
    if scheme == "place" and process.patterns is not None:
        loadings = process.patterns.by_tile(targets, left_out=True)(EVERYWHERE)
        at_targets = at_targets._replace(loadings=loadings)
    setting = dataclasses.replace(setting, exclusion=scheme)
    isolation.warn_if_isolated(setting, data.values)
    scale_folds = functools.partial(
        fold_scalings.for_plan, plan, process, setting, data, data.values, targets, at_targets
    )
    return _compare(process, setting, scale_folds, data, data.values, targets, progress)


def under_mask(
    hidden: Any,
    process: Process,
    data: Observations,
    targets: Coordinates,
    *,
    neighbours: int,
    progress: bool,
) -> Comparison:
    """Predict the `hidden` values from the others. The mask has the axes of `data.values`."""
    setting = Setting.from_coordinates(process, data.coordinates, targets, neighbours)
    at_targets = process.scaling(targets)
    hidden = repeats.with_whole_poles(hidden, data.coordinates)
    visible = np.where(hidden, np.nan, data.values)
    isolation.warn_if_hidden_are_isolated(setting, visible, data.values)

    def scale_folds() -> list[ScaledFold]:
        plan = folds.for_mask(hidden, process, data.coordinates)
        return fold_scalings.for_plan(plan, process, setting, data, visible, targets, at_targets)

    return _compare(process, setting, scale_folds, data, visible, targets, progress)


def _compare(
    process: Process,
    setting: Setting,
    scale_folds: Callable[[], list[ScaledFold]],
    data: Observations,
    visible: Any,
    targets: Coordinates,
    progress: bool,
) -> Comparison:
    lazy = blocks.is_lazy(data, targets) or hasattr(visible, "dask")
    label = "Cross-validating" if progress and not lazy else None

    def block_function(values: Any) -> blocks.BlockFunction:
        scaled_folds = scale_folds()
        if process.patterns is not None:
            scaled_folds = fold_scalings.with_amplitudes(
                scaled_folds, process, setting, data.coordinates, values, targets
            )
        return functools.partial(_compare_block, scaled_folds=scaled_folds, label=label)

    def compared(values: Any, complete: Any) -> Any:
        # As a closure, this keeps lazy values from being computed as the task's arguments.
        function = _deferred(lambda: block_function(values)) if lazy else block_function(values)
        return blocks.over_targets(
            function,
            setting,
            targets,
            blocks.stacked(values, complete),
            fields=len(Comparison.__annotations__),
            lazy=lazy,
        )

    if process.patterns is None:
        results = compared(visible, data.values)
    else:  # each replicate has its own amplitudes
        results = blocks.each_replicate(compared, visible, data.values)
    return Comparison(*blocks.unstacked(results))


def _deferred(function: Callable[[], Any]) -> Any:
    """Return the fitting of the folds as one Dask task, which all blocks wait for.

    A fit takes several passes over the data, and each depends on the one before. So the task runs
    them itself, chunk by chunk. If the data were its arguments, all would be in memory at once.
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
        if at_points(fold.held_out, setting.data.index).any():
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
    at_data = fold.at_data.part(setting.data.index)
    setting = dataclasses.replace(setting, data_scaling=at_data, amplitudes=fold.amplitudes)
    # Kriging subtracts the model's mean. Shifting the field makes it use the fold's mean instead.
    shift = fold.field_mean - setting.model.mean
    latent = setting.latent(visible)
    latent = latent._replace(z=latent.z - shift)
    kriging = setting.kriging(latent)

    in_fold = at_points(fold.held_out, setting.data.index)
    in_fold = in_fold & at_points(fold.group, setting.data.index)
    truth = setting.observed_at_targets(kriging, np.where(in_fold, complete, np.nan))
    is_left_out = ~np.isnan(truth)
    if setting.exclusion == "nothing":  # then a mask has hidden them
        is_left_out &= np.isnan(setting.observed_at_targets(kriging, visible))
    if not is_left_out.any():
        return

    scaling = fold.at_targets.part(setting.targets.index)
    distribution = estimates.predictive(
        setting, scaling, kriging, latent, is_left_out, label, threaded
    )
    distribution = distribution._replace(field_mean=distribution.field_mean + shift)
    wanted = is_left_out.reshape(setting.targets.shape)
    # A constant place has kept its value if it is off by less than a millionth of the largest mean.
    # That is the rounding of single precision, with some room.
    rounding = 1e-6 * np.fmax.reduce(np.abs(fold.at_targets.mean.intercepts), axis=None)
    results[:, wanted] = scores.compare(_only(distribution, wanted), truth[is_left_out], rounding)


def _only(distribution: Predictive, wanted: Bools) -> Predictive:
    """Return the distributions at the wanted targets, flattened. A shared number stays single."""

    def picked(values: Array) -> Array:
        return values.ravel() if values.size == 1 else np.broadcast_to(values, wanted.shape)[wanted]

    return Predictive(
        field_mean=distribution.field_mean[wanted],
        field_deviation=distribution.field_deviation[wanted],
        law=distribution.law.at_points(picked),
        mean=picked(distribution.mean),
        scale=picked(distribution.scale),
    )
