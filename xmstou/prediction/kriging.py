"""Kriging: the best estimate of the values that were not observed, and its error."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy
import xarray as xr

from xmstou import _checks
from xmstou._types import Array, Bools, Floats
from xmstou.coordinates import Overrides
from xmstou.coordinates.cf import rules
from xmstou.fitting import Fit, view_of
from xmstou.kriging.systems import Block, Solved
from xmstou.model import RandomField
from xmstou.prediction.setting import NEIGHBOURS, Request, Setting


def krige(
    data: xr.DataArray,
    model: Fit | RandomField,
    *,
    onto: xr.DataArray | None = None,
    neighbours: int = NEIGHBOURS,
    quantiles: Sequence[float] | None = None,
    progress: bool = True,
    axes: Overrides = None,
) -> xr.Dataset:
    """Estimate the values in the data's gaps, or at other times and places.

    Each target is predicted from its nearest data in space and time by simple kriging. With a fit
    that has a mean, a scale or a marginal, that is done for the field underneath, and the results
    are those of the data's own scale.

    Parameters
    ----------
    data : xarray.DataArray
        A grid or stations, with NaN where values are missing. Each entry of any other dimension is
        kriged on its own. If the data or `onto` are chunked, the result is lazy.
    model : Fit, MSTOU or CAR
        It gives the mean and the covariance.
    onto : xarray.DataArray, optional
        A grid or stations to predict at; its values are not read. Without times, it gets the
        data's. By default, the data's own points.
    neighbours : int, optional
        How many values each estimate uses. The cost goes with about its square.
    quantiles : sequence of float, optional
        Levels between 0 and 1 at which to give the predictive distribution.
    progress : bool, optional
        Show a bar when work in memory takes more than two seconds.
    axes : mapping, optional
        Which coordinate is ``"time"``, ``"x"``, ``"y"``, ``"z"``, ``"lon"`` or ``"lat"``, where
        the labels do not tell.

    Returns
    -------
    xarray.Dataset
        ``estimate``, its standard deviation ``error``, and any ``quantiles`` along ``quantile``.
        An observed value comes back as it is, with the error 0.

    Examples
    --------
    >>> field = xm.grid(time=np.arange(30.0), x=np.arange(20.0)).mstou.simulate(model, seed=1)
    >>> filled = field.where(field["x"] != 10).mstou.krige(model)
    >>> bool(filled["estimate"].notnull().all()), float(filled["error"].sel(x=9).max())
    (True, 0.0)
    """
    levels = [] if quantiles is None else np.ravel(quantiles).tolist()
    levels = [_checks.fraction("Each of quantiles", level) for level in levels]
    view = view_of(model)
    request = Request.of(data, view, onto, neighbours, axes)
    label = "Kriging" if progress and not request.is_lazy else None
    function = functools.partial(_of_block, levels, onto is None, label)
    found = request.over_blocks(function, request.values[..., None, :, :, :, :], 2 + len(levels))
    unit = rules.unit_of(data.variable) or view.unit
    fields = [request.labelled(found[..., i, :, :, :, :], unit) for i in range(2 + len(levels))]
    result = xr.Dataset({"estimate": fields[0], "error": fields[1]})
    if levels:
        along = xr.DataArray(levels, dims="quantile", name="quantile")
        result["quantiles"] = xr.concat(fields[2:], along, coords="minimal", compat="override")
    return result


class Prediction(NamedTuple):
    """The normal law of the field underneath at each target, and the scale there."""

    setting: Setting
    mean: Floats
    spread: Floats
    m: Floats
    s: Floats

    def moments(self) -> tuple[Floats, Floats]:
        """Return the mean and the deviation in the data's scale."""
        return self.setting.of_targets.law.moments(self.mean, self.spread, self.m, self.s)

    def quantile(self, level: float) -> Floats:
        """Return a quantile in the data's scale."""
        field = self.mean + self.spread * scipy.special.ndtri(level)
        return self.setting.of_targets.law.restore(field, self.m, self.s)


def predict(
    setting: Setting,
    block: Block,
    latent: tuple[Floats, Floats],
    wanted: Bools,
    label: str | None,
    threaded: bool,
) -> Prediction:
    """Krige the field underneath at the `wanted` targets, on (time, place); elsewhere NaN."""
    field, sides = latent
    mean, variance = np.full((2, *wanted.shape), np.nan)
    censored = (field, np.ascontiguousarray(sides)) if sides[block.known].any() else None

    def use(solved: Solved) -> None:
        own = solved.mean if censored else solved.applied_to(field[..., None])[:, 0]
        mean[solved.times, solved.places] = own
        variance[solved.times, solved.places] = solved.variance

    block.each(wanted, use, censored, label, threaded)
    shape, (m, s) = setting.targets.shape, setting.of_targets.parameters()
    # Where the mean was not fitted, its error adds to the field's.
    doubt = setting.of_targets.doubt / np.where(s > 0, s, np.inf) ** 2
    spread = np.sqrt(variance.reshape(shape) + doubt)
    return Prediction(setting, mean.reshape(shape) + setting.model.mean, spread, m, s)


def observed_at(setting: Setting, block: Block, values: Array) -> Floats:
    """Return the data, on the four axes, at the targets that are data; elsewhere NaN."""
    return block.at_targets(setting.merged(values.reshape(len(values), -1).astype(float)))


def own_values(setting: Setting, block: Block, values: Array) -> Floats:
    """Return each station's own values, on (time, place), if the targets are the data's points."""
    if setting.twins is None:
        return observed_at(setting, block, values)
    _, levels, _, stations = setting.targets.index
    found = values[block.finder.own_frames][:, levels][..., stations]
    return np.asarray(found.reshape(len(found), -1), float)


def _of_block(
    levels: list[float],
    own_points: bool,
    label: str | None,
    setting: Setting,
    values: Array,
    threaded: bool,
) -> Floats:
    latent = setting.latent(values[0])
    block = setting.block(latent[0])
    observed = observed_at(setting, block, values[0])
    if own_points and setting.twins is not None:  # each twin keeps its own value
        own = own_values(setting, block, values[0])
        observed = np.where(np.isnan(own), observed, own)
    found = predict(setting, block, latent, np.isnan(observed), label, threaded)
    observed = observed.reshape(setting.targets.shape)
    fields = [*found.moments(), *map(found.quantile, levels)]
    exact = [observed, 0 * observed, *[observed] * len(levels)]
    return np.array(
        [np.where(np.isnan(observed), a, b) for a, b in zip(fields, exact, strict=True)]
    )
