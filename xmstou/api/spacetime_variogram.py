"""The verb `spacetime_variogram`."""

from typing import Any, cast

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from xmstou.api import variograms
from xmstou.api.mapping import over_variables
from xmstou.api.variograms import EstimatorName
from xmstou.coordinates import Observations, Overrides, read
from xmstou.coordinates.labelling import units_attribute
from xmstou.model import units
from xmstou.variograms import steps as by_steps


def _variogram(
    data: xr.DataArray,
    observations: Observations,
    *,
    steps: ArrayLike | None,
    bins: ArrayLike | None,
    robust: bool,
    progress: bool,
) -> xr.DataArray:
    coordinates = observations.coordinates
    frames = coordinates.shape[coordinates.slot("time")]  # which refuses data without times
    # The default lags are few, because each costs as much as two spatial variograms.
    longest = np.clip(frames // 2, 1, 8)
    time_steps = np.arange(longest + 1) if steps is None else by_steps.checked(steps)
    slots = variograms.space_slots(coordinates)
    return variograms.in_bins(
        data, observations, slots, bins, time_steps=time_steps, robust=robust, progress=progress
    )


def _cross_variogram(
    first: xr.DataArray,
    second: xr.DataArray,
    *variograms_alone: xr.DataArray,
    estimator: EstimatorName,
    time_unit: str | None,
    axes: Overrides,
    **options: Any,
) -> xr.DataArray:
    """Return half the mean product of two fields' differences, from two ordinary variograms.

    For any scales `s` and `t`, the polarisation identity gives::

        γ(a, b) = s t (γ(a / s + b / t) - γ(a / s - b / t)) / 4

    A sum is NaN where either field is, so only pairs count at which both are known at both ends.
    The scales give the two fields' differences one size, or rounding would lose the smaller.
    """
    fields = first, second.transpose(*first.dims)
    one, other = (
        Observations.from_array(field, read(field, axes), time_unit, use="variogram")
        for field in fields
    )
    replicates = one.coordinates.replicates
    scales = [_scale(alone).transpose(*replicates) for alone in variograms_alone]
    a, b = map(_scaled, [one.values, other.values], scales)
    robust = variograms.is_robust(estimator)
    of_sum, of_difference = (
        _variogram(first, one.with_values(values), robust=robust, **options)
        for values in (a + b, a - b)
    )
    cross = (of_sum.variable - of_difference.variable) * scales[0] * scales[1] / 4
    unit = units.product(one.unit, other.unit) if one.unit and other.unit else None
    attrs = {"long_name": "cross-semivariance", "estimator": estimator} | units_attribute(unit)
    return xr.DataArray(cross.data, of_sum.coords, of_sum.dims, attrs=attrs)


def _scale(variogram: xr.DataArray) -> xr.Variable:
    """Return the size of each replicate's differences: the root of its summed semivariances."""
    semivariances = variogram.variable
    finite = semivariances.where(semivariances < np.inf, 0.0)
    return cast(xr.Variable, finite.sum(["time_lag", "distance"]) ** 0.5)


def _scaled(values: Any, scale: xr.Variable) -> Any:
    """Return values in double precision, divided by their replicate's scale unless that is zero."""
    divisor = scale.where(scale > 0, 1.0).data[..., None, None, None, None]
    return values.astype(np.float64) / divisor


@over_variables("time", "space", of_pair=_cross_variogram)
def spacetime_variogram(
    data: xr.DataArray,
    *,
    steps: ArrayLike | None = None,
    bins: ArrayLike | None = None,
    estimator: EstimatorName = "matheron",
    time_unit: str | None = None,
    progress: bool = True,
    axes: Overrides = None,
) -> xr.DataArray:
    """Return the semivariance by time lag and distance.

    Parameters
    ----------
    data : xarray.DataArray or xarray.Dataset
        A grid or stations. Pairs with a NaN are skipped. If it is chunked, the result is lazy.
    steps : array_like of int, optional
        Time lags in grid steps. By default 0 to 8.
    bins : array_like, optional
        Edges of distance classes, open on the left and closed on the right, in the coordinates'
        unit; on the globe in great-circle km. By default they suit the grid or the network.
    estimator : {"matheron", "cressie"}, optional
        Half the mean squared difference, or the robust estimator of Cressie and Hawkins.
    time_unit : str, optional
        The unit of the time lags. By default the axis's own, or for dates one that suits the step.
    progress : bool, optional
        Show a bar when work in memory takes more than two seconds.
    axes : mapping, optional
        Which coordinate is ``"time"``, ``"x"``, ``"y"``, ``"z"``, ``"lon"`` or ``"lat"``, where
        the labels do not tell.

    Returns
    -------
    xarray.DataArray
        On ``time_lag`` and ``distance``. The first distance is zero and holds the temporal
        variogram; the bins follow. The value at zero time lag and zero distance is NaN, unless two
        stations share a place.
    xarray.Dataset
        For a Dataset, with such a variable for each field in space and time. Each two fields on the
        same axes also have their cross-variogram, named as in ``"tmax_tmin"``. The counts of pairs
        are named as in ``"tmax_pairs"`` and ``"tmax_tmin_pairs"``.

    See Also
    --------
    temporal_variogram : Gives the formulas of the estimators.
    """
    robust = variograms.is_robust(estimator)
    observations = Observations.from_array(data, read(data, axes), time_unit, use="variogram")
    return _variogram(data, observations, steps=steps, bins=bins, robust=robust, progress=progress)
