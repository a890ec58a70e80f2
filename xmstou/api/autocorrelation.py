"""The verb `autocorrelation`."""

from collections.abc import Hashable

import xarray as xr
from numpy.typing import ArrayLike

from xmstou.api import variograms
from xmstou.api.mapping import over_variables
from xmstou.coordinates import Observations, Overrides, read
from xmstou.variograms import estimators


@over_variables("time")
def autocorrelation(
    data: xr.DataArray,
    *,
    along: Hashable = "time",
    steps: ArrayLike | None = None,
    time_unit: str | None = None,
    progress: bool = True,
    axes: Overrides = None,
) -> xr.DataArray:
    """Return the empirical autocorrelation: ``1 - semivariance / variance``.

    The variance is taken over all of time and space. Under long memory a record's variance is
    lower than that of the process, so the autocorrelation is underestimated too.

    Parameters
    ----------
    data : xarray.DataArray or xarray.Dataset
        A grid or stations. Pairs with a NaN are skipped. If it is chunked, the result is lazy.
    along : str, optional
        The axis along which to pair values, by its name or by its role, such as ``"x"``.
    steps : array_like of int, optional
        Lags in grid steps. By default up to 32 of them.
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
        Without units, on ``lag`` and any dimensions that are neither time nor space.
    xarray.Dataset
        For a Dataset, with such a variable for each field that has the axis.
        The counts of pairs are named as in ``"tmax_pairs"``.
    """
    observations = Observations.from_array(data, read(data, axes), time_unit, use="variogram")
    slot = observations.coordinates.slot(along)
    variogram = variograms.along_axis(
        data, observations, slot, steps, robust=False, progress=progress
    )
    correlation = estimators.autocorrelation(variogram.data, observations.values)
    attrs = {"long_name": "autocorrelation", "units": "1"}
    return xr.DataArray(correlation, variogram.coords, variogram.dims, "autocorrelation", attrs)
