"""Cross-validation: predicts values that are left out, and compares each with its prediction.

A value that is left out may reach its own prediction only through the fitted covariance. Kriging
never takes it as a neighbour. If the fit has seen the value, the transform is fitted again without
it: `folds` plans that, and `fold_scalings` does it.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from xmstou._types import Array, Bools, Floats
from xmstou.coordinates import LEVEL, TIME, Coordinates, Observations
from xmstou.prediction import (
    blocks,
    estimates,
    fold_scalings,
    folds,
    isolation,
    orders,
    repeats,
    scores,
)
from xmstou.prediction.estimates import Predictive
from xmstou.prediction.fold_scalings import ScaledFold
from xmstou.prediction.folds import Scheme
from xmstou.prediction.scores import Comparison
from xmstou.prediction.setting import Setting
from xmstou.process import Process
from xmstou.transforms.scaling import at_points, loaded

_FIELDS = len(Comparison.__annotations__)


def leaving_out(
    scheme: Scheme,
    processes: Sequence[Process],
    data: Sequence[Observations],
    targets: Sequence[Coordinates],
    *,
    neighbours: int,
    progress: bool,
) -> list[Comparison]:
    """Predict each value without its place, without its own and later times, or without itself."""
    at_data = [each.coordinates for each in data]
    stated = [each.errors for each in data]
    setting = Setting.from_coordinates(processes, at_data, targets[0], neighbours, stated)
    setting = dataclasses.replace(setting, exclusion=scheme)
    shape = at_data[0].shape
    if scheme == "future" and shape[TIME] == 1:
        raise ValueError("leave_out='future' needs several times. Try 'value'.")
    if scheme == "place" and math.prod(shape[LEVEL:]) == 1:
        raise ValueError("leave_out='place' needs several places. Try 'value'.")

    def scale_folds(own: int) -> Callable[[], list[ScaledFold]]:
        process, at = processes[own], targets[own]
        plan = folds.for_scheme(scheme, process, at_data[own])
        # A left-out place stands for one that has no record. So even in a period that was not
        # fitted, its mean and scale must be interpolated from the other places.
        at_targets = process.scaling(at, left_out=scheme == "place" and bool(plan.unseen.any()))
        if scheme == "place":
            at_targets = process.with_maps(at_targets, at, left_out=True)
        of_own = setting.for_variable(own), data[own], data[own].values, at, at_targets
        return functools.partial(fold_scalings.for_plan, plan, process, *of_own)

    by_variable = [scale_folds(own) for own in range(len(data))]
    visible = blocks.stacked(*(each.values for each in data))
    isolation.warn_if_isolated(setting, visible)
    return _compare(processes, setting, by_variable, data, visible, targets[0], progress)


def under_mask(
    masks: Sequence[Any],
    processes: Sequence[Process],
    data: Sequence[Observations],
    targets: Sequence[Coordinates],
    *,
    neighbours: int,
    progress: bool,
) -> list[Comparison]:
    """Predict the values that each variable's mask hides. It has the axes of those values."""
    at_data = [each.coordinates for each in data]
    stated = [each.errors for each in data]
    setting = Setting.from_coordinates(processes, at_data, targets[0], neighbours, stated)
    at_targets = [each.scaling(at) for each, at in zip(processes, targets, strict=True)]
    hidden = [repeats.with_whole_poles(mask, at_data[0]) for mask in masks]
    values = blocks.stacked(*(each.values for each in data))
    visible = np.where(blocks.stacked(*hidden), np.nan, values)
    isolation.warn_if_hidden_are_isolated(setting, visible, values)

    def scale_folds(own: int) -> list[ScaledFold]:
        plan = folds.for_mask(hidden[own], processes[own], at_data[own])
        of_own = data[own], blocks.unstacked(visible)[own], targets[own], at_targets[own]
        return fold_scalings.for_plan(plan, processes[own], setting.for_variable(own), *of_own)

    by_variable = [functools.partial(scale_folds, own) for own in range(len(data))]
    return _compare(processes, setting, by_variable, data, visible, targets[0], progress)


def _compare(
    processes: Sequence[Process],
    setting: Setting,
    scale_folds: Sequence[Callable[[], list[ScaledFold]]],
    data: Sequence[Observations],
    visible: Any,
    targets: Coordinates,
    progress: bool,
) -> list[Comparison]:
    """Return each variable's comparison. `visible` lies on (replicates..., variable, slots)."""
    lazy = blocks.is_lazy(visible, targets)
    label = "Cross-validating" if progress and not lazy else None
    settings = [setting.for_variable(own) for own in range(len(data))]

    def block_functions(values: Any) -> list[blocks.BlockFunction]:
        by_variable = [scale() for scale in scale_folds]
        functions: list[blocks.BlockFunction] = []
        amplitudes: dict[Any, Any] = {}
        for of_own in settings:
            scaled = fold_scalings.with_variables(by_variable, of_own)
            if processes[0].patterns is not None:
                scaled = fold_scalings.with_amplitudes(
                    scaled, processes, of_own, data[0].coordinates, values, targets, amplitudes
                )
            functions.append(functools.partial(_compare_block, scaled_folds=scaled, label=label))
        return functions

    def compared(values: Any, complete: Any) -> Any:
        # As a closure, this keeps lazy values from being computed as the task's arguments.
        functions = _deferred(lambda: block_functions(values)) if lazy else block_functions(values)
        by_variable = [
            blocks.over_targets(
                functions[each.own],
                each,
                targets,
                blocks.joined([values, blocks.stacked(blocks.unstacked(complete)[each.own])]),
                fields=_FIELDS,
                lazy=lazy,
            )
            for each in settings
        ]
        return blocks.joined(by_variable)

    complete = blocks.stacked(*(each.values for each in data))
    if processes[0].patterns is None:
        results = compared(visible, complete)
    else:  # each replicate has its own amplitudes
        results = blocks.each_replicate(compared, visible, complete)
    fields = blocks.unstacked(results)
    comparisons = [
        Comparison(*fields[first : first + _FIELDS]) for first in range(0, len(fields), _FIELDS)
    ]
    return [_in_order(comparisons, processes, data, each) for each in settings]


def _in_order(
    comparisons: Sequence[Comparison],
    processes: Sequence[Process],
    data: Sequence[Observations],
    setting: Setting,
) -> Comparison:
    """Return one variable's comparison, with an estimate that keeps the variables' order."""
    own = comparisons[setting.own]
    if not any(each.below for each in processes):
        return own
    # If single values are left out, each estimate has seen the values of the other variables.
    is_predicted = [
        ~np.isnan(each.estimate) & (each is own or setting.exclusion != "value")
        for each in comparisons
    ]
    triples = zip(is_predicted, comparisons, map(_exact_values, data), strict=True)
    values = [np.where(where, each.estimate, observed) for where, each, observed in triples]
    kept = orders.kept(values, processes, lambda number: ~is_predicted[number])[setting.own]
    estimate = np.where(is_predicted[setting.own], kept, np.nan)
    return own._replace(estimate=estimate, residual=own.residual + estimate - own.estimate)


def _exact_values(data: Observations) -> Any:
    return data.values if data.errors is None else np.where(data.errors > 0, np.nan, data.values)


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
    results = np.full((_FIELDS, *setting.targets.shape), np.nan)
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
    """Predict those of a block's targets that belong to a fold, and enter them in `results`.

    The `fields` are the visible values of each variable, and then all values of the targets' own.
    """
    visible, complete = fields[:-1], fields[-1]
    variables = [each.part(setting.data.index) for each in fold.variables]
    setting = dataclasses.replace(setting, variables=variables, amplitudes=fold.amplitudes)
    latent = setting.latent(visible)
    scaling = fold.at_targets.part(setting.targets.index)
    kriging = setting.kriging(latent, scaling)

    in_fold = at_points(fold.held_out, setting.data.index)
    in_fold = in_fold & at_points(fold.group, setting.data.index)
    truth = setting.observed_at_targets(kriging, np.where(in_fold, complete, np.nan))
    is_left_out = ~np.isnan(truth)
    if setting.exclusion == "nothing":  # then a mask has hidden them
        is_left_out &= np.isnan(setting.observed_at_targets(kriging, visible[setting.own]))
    if not is_left_out.any():
        return

    distribution = estimates.predictive(
        setting, scaling, kriging, latent, is_left_out, label, threaded
    )
    wanted = is_left_out.reshape(setting.targets.shape)
    # A constant place has kept its value if it is off by less than a millionth of the largest mean.
    # That is the rounding of single precision, with some room.
    rounding = 1e-6 * np.fmax.reduce(np.abs(fold.at_targets.mean.intercepts), axis=None)
    errors = setting.variable.standard_errors
    if errors is not None:
        errors = np.broadcast_to(loaded(errors), complete.shape)
        errors = setting.observed_at_targets(kriging, errors)[is_left_out]
    distribution = _only(distribution, wanted)
    results[:, wanted] = scores.compare(distribution, truth[is_left_out], rounding, errors)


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
