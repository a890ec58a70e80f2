"""Fits the mean, the scale and the marginal again for each fold of a cross-validation."""

import dataclasses
import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from xmstou import _checks, _parallel
from xmstou._types import Bools, Floats, Ints
from xmstou.coordinates import LEVEL, SLOTS, TIME, Coordinates, Observations
from xmstou.kriging.covariances import pair_covariance
from xmstou.kriging.mean import kriged_mean
from xmstou.prediction import folds, large_scale
from xmstou.prediction.folds import EVERYTHING, FoldPlan
from xmstou.prediction.setting import Setting, Variable
from xmstou.process import Process
from xmstou.transforms import Scaling, Transform, refitting
from xmstou.transforms.scaling import Expansion

# Lazy data of up to 32 MB are read once for all folds. Larger ones are read anew in each pass.
_MOST_VALUES_HELD = 2**22


class ScaledFold(NamedTuple):
    """The points that a fold holds out, and the scalings with which they are predicted."""

    held_out: Bools  # broadcasts to the data's (time, z, y, x)
    at_data: Scaling
    at_targets: Scaling
    field_mean: float  # of the stationary field under these scalings
    group: Bools = EVERYTHING  # of those points, only these are predicted
    amplitudes: Any = None  # of any patterns, as a `Setting` has them
    variables: Sequence[Variable] = ()  # all of the data's, with the scalings of this fold


def for_plan(
    plan: FoldPlan,
    process: Process,
    setting: Setting,
    observations: Observations,
    visible: Any,
    targets: Coordinates,
    at_targets: Scaling,
) -> list[ScaledFold]:
    """Return the scalings of the unseen points, and fit those of each fold to its training points.

    `visible` are the data without any values that a mask hides. They are read even if they are
    lazy. A fold is dropped, with a warning, if it has too few values to train on.
    """
    as_fitted = ScaledFold(plan.unseen, setting.variable.scaling, at_targets, setting.variable.mean)
    if not plan.folds:
        return [as_fitted]
    data = observations.coordinates
    levels = _levels_with_values(observations.values)
    values = _parallel.compute(visible)[0] if visible.size <= _MOST_VALUES_HELD else visible
    values = process.in_fitted_unit(values)
    scaled_folds = []
    lost_terms: set[str] = set()
    for fold in plan.folds:
        remaining = np.where(fold.training, values, np.nan)
        scalings = None
        if process.transform is None:
            scalings = _with_own_mean(remaining, data, targets)
        elif transform := refitting.refitted(process.transform, remaining, data, levels):
            lost_terms |= _names(process.transform) - _names(transform)
            scalings = transform.at(data), transform.at(targets)
        if scalings is not None:
            # A map's fit kriged the field's mean from all values, so that is done again too.
            field_mean = (
                _kriged_mean(setting, scalings[0], remaining)
                if process.errors.mean_variance
                else 0.0
            )
            of_data, of_targets = map(process.in_unit_of_data, scalings)
            of_data = _with_maps_of(as_fitted.at_data, of_data)
            of_targets = _with_maps_of(at_targets, of_targets)
            scaled_folds.append(ScaledFold(fold.held_out, of_data, of_targets, field_mean))

    if lost_terms:
        _checks.warn(
            f"What is left of these data cannot determine the terms {sorted(lost_terms)}, and the "
            "fit's own have seen what is left out. Some predictions go without them, so the scores "
            "may understate the skill. Pass all the fitted data, or data from another period."
        )
    if len(scaled_folds) < len(plan.folds):
        _checks.warn(
            "Some values are not predicted, because what is left without them is too little to "
            "give a mean and a scale. Pass more data, or data from another period than the fit's."
        )
    return [as_fitted, *scaled_folds] if plan.unseen.any() else scaled_folds


def _with_maps_of(fitted: Scaling, refitted: Scaling) -> Scaling:
    """The patterns and the mixing are part of the fitted covariance, which all folds share."""
    return refitted._replace(loadings=fitted.loadings, mixing=fitted.mixing)


def with_variables(by_variable: Sequence[list[ScaledFold]], setting: Setting) -> list[ScaledFold]:
    """Return the folds of the targets' variable, in which each other has its own like fold."""
    result = []
    for fold in by_variable[setting.own]:
        variables = []
        for variable, folds_of_other in zip(setting.variables, by_variable, strict=True):
            # Under masks, a variable has a single fold, which may be unlike the targets' own.
            alike = [
                each for each in folds_of_other if np.array_equal(each.held_out, fold.held_out)
            ]
            for like in (alike or folds_of_other)[:1]:
                variable = variable._replace(scaling=like.at_data, mean=like.field_mean)
            variables.append(variable)
        result.append(fold._replace(variables=variables))
    return result


def with_amplitudes(
    scaled_folds: list[ScaledFold],
    processes: Sequence[Process],
    setting: Setting,
    data: Coordinates,
    visible: Any,
    targets: Coordinates,
    known: dict[Any, Any],
) -> list[ScaledFold]:
    """Split the folds into groups, and estimate the amplitudes without each group's values.

    Amplitudes come from whole frames, so leaving one value out at a time would cost too much.
    `known` keeps the estimates, since the folds of several variables mostly need the same.
    """
    leaves_out = setting.exclusion in ("place", "value")
    groups = folds.groups(data) if leaves_out else [EVERYTHING]
    is_own = np.arange(len(visible)).reshape(-1, *EVERYTHING.shape) == setting.own
    is_left_out = is_own | (setting.exclusion == "place")
    split = []
    for fold, (number, group) in itertools.product(scaled_folds, enumerate(groups)):
        if not (fold.held_out & group).any():
            continue
        scalings = tuple(id(each.scaling) for each in fold.variables)
        key = scalings, number, setting.own if setting.exclusion == "value" else None
        if key not in known:
            values = np.where(group & is_left_out, np.nan, visible) if leaves_out else visible
            of_fold = dataclasses.replace(setting, variables=fold.variables)
            of_fold = large_scale.with_amplitudes(of_fold, processes, data, values, targets)
            (known[key],) = _parallel.compute(of_fold.amplitudes)
        split.append(fold._replace(group=group, amplitudes=known[key]))
    return split


def _kriged_mean(setting: Setting, scaling: Scaling, values: Any) -> float:
    """Return the kriged mean of the anomalies of some maps. It allows for clustered points."""
    places = setting.data.places
    sensors = setting.data.sensor_of_places
    pairs = pair_covariance(setting.model, 0, setting.search.time_step, even=False)

    def covariance(first: Ints, second: Ints) -> Floats:
        sensors_differ = sensors[first] != sensors[second]
        return pairs(np.zeros(len(first)), places[first], places[second], sensors_differ)

    (anomalies,) = _parallel.compute(scaling.anomalies(values))
    maps = anomalies.reshape(-1, len(places))
    mean, _ = kriged_mean(covariance, places, maps)
    return mean


def _levels_with_values(values: Any) -> Bools:
    """Tell which levels have any value. Data with a single level are not read for that."""
    level_axis = values.ndim - len(SLOTS) + LEVEL
    if values.shape[level_axis] == 1:
        return np.ones(1, bool)
    other_axes = tuple(axis for axis in range(values.ndim) if axis != level_axis)
    return np.asarray(_parallel.compute((~np.isnan(values)).any(axis=other_axes))[0])


def _with_own_mean(
    values: Any, data: Coordinates, targets: Coordinates
) -> tuple[Scaling, Scaling] | None:
    """Return scalings that only subtract the values' mean, for a fit that has no transform."""
    total, count = _parallel.compute(np.nansum(values, dtype=float), (~np.isnan(values)).sum())
    if not count:
        return None

    def at(coordinates: Coordinates) -> Scaling:
        frames = coordinates.shape[TIME]
        return Scaling.identity(frames)._replace(mean=Expansion.constant(total / count, frames))

    return at(data), at(targets)


def _names(transform: Transform) -> set[str]:
    return {*transform.mean.terms.names, *transform.scale.terms.names}
