"""Gives each fold of a cross-validation the mean, the scale and the law that it is predicted by."""

from typing import Any, NamedTuple

import numpy as np

from xmstou import _checks, _parallel
from xmstou._types import Bools, Floats, Ints
from xmstou.coordinates import LEVEL, SLOTS, TIME, Coordinates, Observations
from xmstou.kriging.covariances import pair_covariance
from xmstou.kriging.mean import kriged_mean
from xmstou.prediction.folds import Fold, Selection
from xmstou.prediction.setting import Setting
from xmstou.process import Process
from xmstou.transforms import Scaling, Transform, refitting
from xmstou.transforms.scaling import Expansion

# Lazy data of up to 32 MB are read once for all folds. Larger ones are read anew in each pass.
_MOST_VALUES_HELD = 2**22


class ScaledFold(NamedTuple):
    """Points to predict, and the scalings at the data and at the targets to do it with."""

    predicted: Selection
    at_data: Scaling
    at_targets: Scaling
    field_mean: float  # of the stationary field under these scalings


def refitted(
    folds: list[Fold],
    process: Process,
    setting: Setting,
    observations: Observations,
    visible: Any,
    targets: Coordinates,
) -> list[ScaledFold]:
    """Fit each fold's scalings to the `visible` values, less those that it withholds.

    Lazy values are read. A fold is dropped, with a warning, if nothing is left to fit.
    """
    data = observations.coordinates
    levels = _levels_with_values(observations.values)
    values = _parallel.compute(visible)[0] if visible.size <= _MOST_VALUES_HELD else visible
    values = process.in_fitted_unit(values)
    scaled_folds = []
    lost_terms: set[str] = set()
    for fold in folds:
        assert fold.withheld is not None
        remaining = np.where(fold.withheld.mask(values), np.nan, values)
        scalings = None
        if process.transform is None:
            scalings = _with_own_mean(remaining, data, targets)
        elif transform := refitting.refitted(process.transform, remaining, data, levels):
            lost_terms |= _names(process.transform) - _names(transform)
            scalings = transform.at(data), transform.at(targets)
        if scalings is not None:
            # The model's own mean was fitted to all values, and this one takes its place.
            field_mean = (
                _kriged(setting, scalings[0], remaining) if process.errors.mean_variance else 0.0
            )
            at_data, at_targets = map(process.in_unit_of_data, scalings)
            scaled_folds.append(ScaledFold(fold.predicted, at_data, at_targets, field_mean))

    if lost_terms:
        _checks.warn(
            f"What is left of these data cannot determine the terms {sorted(lost_terms)}, and the "
            "fit's own have seen what is left out. Some predictions go without them, so the scores "
            "may understate the skill. Pass all the fitted data, or data from another period."
        )
    if len(scaled_folds) < len(folds):
        _checks.warn(
            "Some values are not predicted, because what is left without them is too little to "
            "give a mean and a scale. Pass more data, or data from another period than the fit's."
        )
    return scaled_folds


def _kriged(setting: Setting, scaling: Scaling, values: Any) -> float:
    """The mean of the field underneath some maps, whose points may lie in clusters."""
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
    """Which levels have something to predict. A single one is taken to, and is not read."""
    level_axis = values.ndim - len(SLOTS) + LEVEL
    if values.shape[level_axis] == 1:
        return np.ones(1, bool)
    other_axes = tuple(axis for axis in range(values.ndim) if axis != level_axis)
    return np.asarray(_parallel.compute((~np.isnan(values)).any(axis=other_axes))[0])


def _with_own_mean(
    values: Any, data: Coordinates, targets: Coordinates
) -> tuple[Scaling, Scaling] | None:
    """The scalings of a fit without a transform, which only take out the mean of the values."""
    total, count = _parallel.compute(np.nansum(values, dtype=float), (~np.isnan(values)).sum())
    if not count:
        return None

    def at(coordinates: Coordinates) -> Scaling:
        frames = coordinates.shape[TIME]
        return Scaling.identity(frames)._replace(mean=Expansion.constant(total / count, frames))

    return at(data), at(targets)


def _names(transform: Transform) -> set[str]:
    return {*transform.mean.terms.names, *transform.scale.terms.names}
