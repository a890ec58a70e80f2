"""Cross-validation: predict values that are left out, and score the predictions."""

import dataclasses
import functools
import math
from typing import Any, Literal

import numpy as np
import scipy
import xarray as xr

from xmstou import _checks
from xmstou._types import Array, Floats
from xmstou.coordinates import Overrides
from xmstou.coordinates.cf import rules
from xmstou.coordinates.raster import of_layout
from xmstou.fitting import Fit, view_of
from xmstou.fitting.result.view import View
from xmstou.model import RandomField
from xmstou.prediction import kriging
from xmstou.prediction.kriging import Prediction
from xmstou.prediction.setting import NEIGHBOURS, Request, Setting
from xmstou.transforms import estimation
from xmstou.transforms.laws import Law

_FIELDS = ("estimate", "error", "low", "high", "miss", "crps")
_CRPS_LEVELS = 48
_PROBABILITIES = np.array([0.025, *np.arange(1, 20) / 20, 0.975])


def cross_validate(
    data: xr.DataArray,
    model: Fit | RandomField,
    *,
    leave_out: Literal["place", "future", "value"] | xr.DataArray | Array = "place",
    neighbours: int = NEIGHBOURS,
    progress: bool = True,
    axes: Overrides = None,
) -> xr.Dataset:
    """Krige values that are left out, and compare the predictions with them.

    The covariance and the marginal are not fitted again. A place that is left out loses its own
    mean and scale, and under a mask these are fitted again to what is left. With ``"future"`` and
    ``"value"`` they stay, so for a strict test of forecasts, fit an earlier period.

    Parameters
    ----------
    data : xarray.DataArray
        A grid or stations. If it is chunked, the result is lazy.
    model : Fit, MSTOU or CAR
        It gives the mean and the covariance.
    leave_out : {"place", "future", "value"} or boolean array, optional
        Predict each place from the others, each time from earlier ones only, or each value from
        all others. A mask hides the values where it is true, and predicts them from the rest.
    neighbours : int, optional
        How many values each estimate uses.
    progress : bool, optional
        Show a bar when work in memory takes more than two seconds.
    axes : mapping, optional
        Which coordinate is ``"time"``, ``"x"``, ``"y"``, ``"z"``, ``"lon"`` or ``"lat"``, where
        the labels do not tell.

    Returns
    -------
    xarray.Dataset
        On the data's coordinates, ``estimate``, ``error`` and the probability integral transform
        ``pit`` of each value that was left out. As scalars, ``rmse``, ``mae``, ``crps``, and the
        ``coverage`` of central 95% intervals. Along ``probability``, the ``calibration``: the share
        of values below each predicted quantile. A value at an atom covers a range of probabilities.
        Its ``pit`` is their middle, and in the shares it is spread evenly over them.

    Examples
    --------
    >>> field = xm.grid(time=np.arange(60.0), x=np.arange(20.0)).mstou.simulate(model, seed=1)
    >>> scores = field.mstou.cross_validate(model, leave_out="value")
    >>> bool(scores["rmse"] < field.std())
    True
    """
    view, is_mask = view_of(model), not isinstance(leave_out, str)
    if not is_mask:
        _checks.one_of("leave_out, if it is no mask,", leave_out, ("place", "future", "value"))
    request = Request.of(data, view, None, neighbours, axes)
    setting, truth = request.setting, request.values
    if is_mask:
        hidden = _checked_mask(leave_out, data)
        mask = of_layout(hidden, request.data_sites.layout).values == 1
        visible = np.where(mask, np.nan, truth)
        setting = _refitted(view, request, visible)
    else:
        axis, others = (0, "times") if leave_out == "future" else (slice(1, None), "places")
        if leave_out != "value" and np.prod(setting.data.shape[axis]) == 1:
            raise ValueError(f"leave_out={leave_out!r} needs several {others}. Try 'value'.")
        visible, setting = truth, dataclasses.replace(setting, exclusion=leave_out)  # type: ignore[arg-type]
        if leave_out == "place":
            setting = dataclasses.replace(setting, of_targets=view.scaling(request.sites, True))
    request = dataclasses.replace(request, setting=setting)

    label = "Cross-validating" if progress and not request.is_lazy else None
    both = np.stack([visible, truth], axis=-5)
    found = request.over_blocks(functools.partial(_of_block, label), both, len(_FIELDS))
    return _scores(request, found, rules.unit_of(data.variable) or view.unit)


def _scores(request: Request, found: Any, unit: str) -> xr.Dataset:
    estimate, error, low, high, miss, crps = (found[..., i, :, :, :, :] for i in range(6))
    result = xr.Dataset(
        {
            "estimate": request.labelled(estimate, unit),
            "error": request.labelled(error, unit),
            "pit": request.labelled((low + high) / 2, "1"),
        }
    )
    count = np.isfinite(miss).sum()
    count = np.where(count > 0, count, np.nan)
    attrs = {"units": unit} if unit else {}
    result["rmse"] = ((), (np.nansum(miss**2) / count) ** 0.5, attrs)
    result["mae"] = ((), np.nansum(abs(miss)) / count, attrs)
    result["crps"] = ((), np.nansum(crps) / count, attrs)
    width = np.maximum(high - low, 1e-300)
    below = [np.nansum(np.clip(level - low, 0, width) / width) / count for level in _PROBABILITIES]
    result["coverage"] = ((), below[-1] - below[0], {"units": "1"})
    result["calibration"] = ("probability", np.stack(below), {"units": "1"})
    return result.assign_coords(probability=_PROBABILITIES)


def _checked_mask(mask: Any, data: xr.DataArray) -> xr.DataArray:
    if not isinstance(mask, xr.DataArray):
        if np.shape(mask) != data.shape:
            raise ValueError(
                "leave_out must be 'place', 'future', 'value', or a boolean mask with the data's "
                f"shape {data.shape}; it has the shape {np.shape(mask)}."
            )
        mask = xr.DataArray(mask, dims=data.dims)
    if mask.dtype != bool:
        raise TypeError(
            f"A mask must be boolean, and true where values are hidden; not {mask.dtype}."
        )
    if {*mask.dims} - {*data.dims}:
        raise ValueError(f"The mask lies on {mask.dims}, and the data on {data.dims}.")
    xr.align(mask, data, join="exact", copy=False)
    if mask.chunks is None and not mask.any():
        raise ValueError("The mask hides nothing. It must be true where values are left out.")
    spread = mask.variable.set_dims(dict(data.sizes)).transpose(*data.dims)
    return xr.DataArray(spread.data, dims=data.dims)


def _refitted(view: View, request: Request, visible: Any) -> Setting:
    """The setting with the mean and the scale fitted again, if these are the fitted data."""
    transform, sites = view.transform, request.data_sites
    if transform is None or view.facts["period"] != sites.period:
        return request.setting
    transform = estimation.refitted(transform, visible, sites)
    scalings = {"of_data": transform.at(sites), "of_targets": transform.at(request.sites)}
    return dataclasses.replace(request.setting, **scalings)  # type: ignore[arg-type]


def _of_block(label: str | None, setting: Setting, values: Array, threaded: bool) -> Floats:
    latent, shape = setting.latent(values[0]), setting.targets.shape
    block = setting.block(latent[0])
    shown, truth = (kriging.own_values(setting, block, own) for own in values)
    wanted = ~np.isnan(truth) & (np.isnan(shown) | (setting.exclusion != "nothing"))
    found = kriging.predict(setting, block, latent, wanted, label, threaded)
    truth = np.where(wanted, truth, np.nan).reshape(shape)
    (estimate, error), law = found.moments(), setting.of_targets.law

    field, sides = law.latent(truth, found.m, found.s)
    score = (field - found.mean) / np.maximum(found.spread, 1e-150)
    level = scipy.special.ndtr(score)
    low, high = np.where(sides < 0, 0 * level, level), np.where(sides > 0, 1 + 0 * level, level)
    crps = _normal_crps(score) * error if type(law) is Law else _crps(found, truth)
    return np.array([estimate, error, low, high, estimate - truth, crps])


def _normal_crps(score: Floats) -> Floats:
    """The continuous ranked probability score of a standard normal law."""
    density = np.exp(-(np.minimum(np.abs(score), 40) ** 2) / 2) / math.sqrt(2 * math.pi)
    return np.asarray(score * scipy.special.erf(score / math.sqrt(2)) + 2 * density - math.pi**-0.5)


def _crps(found: Prediction, truth: Floats) -> Floats:
    """Twice the integral of the quantile score over all levels, which crowd towards the tails."""
    angles, total = (np.arange(_CRPS_LEVELS) + 0.5) * np.pi / _CRPS_LEVELS, np.zeros(truth.shape)
    for level, weight in zip((1 - np.cos(angles)) / 2, np.sin(angles), strict=True):
        miss = truth - found.quantile(level)
        total += weight * miss * (level - (miss < 0))
    return total * np.pi / _CRPS_LEVELS
