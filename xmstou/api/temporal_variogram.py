"""The verb `temporal_variogram`."""

import xarray as xr
from numpy.typing import ArrayLike

from xmstou.api import variograms
from xmstou.api.mapping import over_variables
from xmstou.api.variograms import EstimatorName
from xmstou.coordinates import Observations, Overrides, read


@over_variables("time")
def temporal_variogram(
    data: xr.DataArray,
    *,
    steps: ArrayLike | None = None,
    estimator: EstimatorName = "matheron",
    time_unit: str | None = None,
    progress: bool = True,
    axes: Overrides = None,
) -> xr.DataArray:
    """Return the semivariance between times, pooled over space.

    Parameters
    ----------
    data : xarray.DataArray or xarray.Dataset
        A grid or stations. Pairs with a NaN are skipped. If it is chunked, the result is lazy.
    steps : array_like of int, optional
        Lags in grid steps. By default up to 32 of them, reaching over half the record.
    estimator : {"matheron", "cressie"}, optional
        Half the mean squared difference, or the robust estimator of Cressie and Hawkins.
    time_unit : str, optional
        The unit of the lags. By default the axis's own, or for dates one that suits the step.
    progress : bool, optional
        Show a bar when work in memory takes more than two seconds.
    axes : mapping, optional
        Which coordinate is ``"time"``, ``"x"``, ``"y"``, ``"z"``, ``"lon"`` or ``"lat"``, where
        the labels do not tell.

    Returns
    -------
    xarray.DataArray
        In the data's units squared, on ``lag`` and any dimensions that are neither time nor
        space. ``pairs`` counts each unordered pair once, and a lag without pairs gives NaN. On an
        uneven axis, ``lag`` is the mean separation of the pairs.
    xarray.Dataset
        For a Dataset, with such a variable for each field that has times.
        The counts of pairs are named as in ``"tmax_pairs"``.

    Notes
    -----
    For the ``n`` differences ``d`` in a class, Matheron's estimator is ``Σ d² / (2 n)``. That of
    Cressie and Hawkins is ``(Σ √|d| / n)⁴ / (2 (0.457 + 0.494 / n + 0.045 / n²))``.

    References
    ----------
    Matheron (1963), "Principles of geostatistics", Economic Geology 58(8), 1246-1266.

    Cressie and Hawkins (1980), "Robust estimation of the variogram: I", Journal of the
    International Association for Mathematical Geology 12(2), 115-125.

    Examples
    --------
    >>> ramp = xr.DataArray([0.0, 1, 2, 3], coords={"time": [0, 6, 12, 18]})
    >>> variogram = ramp.mstou.temporal_variogram(steps=[1, 2])
    >>> variogram.values, variogram.lag.values, variogram.pairs.values
    (array([0.5, 2. ]), array([ 6., 12.]), array([3, 2]))
    """
    robust = variograms.is_robust(estimator)
    observations = Observations.from_array(data, read(data, axes), time_unit, use="variogram")
    slot = observations.coordinates.slot("time")
    return variograms.along_axis(data, observations, slot, steps, robust=robust, progress=progress)
