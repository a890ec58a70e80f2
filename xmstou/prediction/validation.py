"""Cross-validation: predicts values that are left out, and sets each beside its prediction."""

import dataclasses
import functools
import math
from typing import Any, Literal

import numpy as np

from xmstou._types import Array, Floats
from xmstou.coordinates import LEVEL, TIME, Coordinates, Observations
from xmstou.prediction import blocks, estimates, scores
from xmstou.prediction.scores import Comparison
from xmstou.prediction.setting import Setting
from xmstou.process import Period, Process
from xmstou.transforms import estimation

Scheme = Literal["place", "future", "value"]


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
    if scheme == "place":
        if math.prod(shape[LEVEL:]) == 1:
            raise ValueError("leave_out='place' needs several places. Try 'value'.")
        # A place that is left out must not keep the mean and the scale that its values gave it.
        from_other_places = process.scaling(targets, left_out=True)
        setting = dataclasses.replace(setting, target_scaling=from_other_places)
    setting = dataclasses.replace(setting, exclusion=scheme)
    return _compare(setting, data, data.values, targets, progress)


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
    visible = np.where(hidden, np.nan, data.values)
    if process.transform is not None and process.period == Period.from_coordinates(
        data.coordinates
    ):
        # These are the fitted data, so the fit's mean and scale have seen the hidden values.
        transform = estimation.refitted(process.transform, visible, data.coordinates)
        process = dataclasses.replace(process, transform=transform)
    setting = Setting.from_coordinates(process, data.coordinates, targets, neighbours)
    return _compare(setting, data, visible, targets, progress)


def _compare(
    setting: Setting, data: Observations, visible: Any, targets: Coordinates, progress: bool
) -> Comparison:
    lazy = blocks.is_lazy(data, targets)
    label = "Cross-validating" if progress and not lazy else None
    results = blocks.over_targets(
        functools.partial(_compare_block, label=label),
        setting,
        targets,
        blocks.stacked(visible, data.values),
        fields=len(Comparison.__annotations__),
        lazy=lazy,
    )
    return Comparison(*blocks.unstacked(results))


def _compare_block(setting: Setting, fields: Array, threaded: bool, *, label: str | None) -> Floats:
    visible, complete = fields
    latent = setting.latent(visible)
    kriging = setting.kriging(latent)
    truth = setting.observed_by_station(kriging, complete)
    is_left_out = ~np.isnan(truth)
    if setting.exclusion == "nothing":  # then a mask has hidden them
        is_left_out &= np.isnan(setting.observed_by_station(kriging, visible))

    distribution = estimates.predictive(setting, kriging, latent, is_left_out, label, threaded)
    truth = np.where(is_left_out, truth, np.nan).reshape(setting.targets.shape)
    return np.array(scores.compare(distribution, truth))
