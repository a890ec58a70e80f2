"""The verb `spacetime_variogram`."""

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from xmstou.api import variograms
from xmstou.api.variograms import EstimatorName
from xmstou.coordinates import Observations, Overrides, read
from xmstou.variograms import steps as by_steps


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
    data : xarray.DataArray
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

    See Also
    --------
    temporal_variogram : Gives the formulas of the estimators.
    """
    robust = variograms.is_robust(estimator)
    observations = Observations.from_array(data, read(data, axes), time_unit, use="variogram")
    coordinates = observations.coordinates
    frames = coordinates.shape[coordinates.slot("time")]  # which refuses data without times
    # The default lags are few, because each costs as much as two spatial variograms.
    longest = np.clip(frames // 2, 1, 8)
    time_steps = np.arange(longest + 1) if steps is None else by_steps.checked(steps)
    slots = variograms.space_slots(coordinates)
    return variograms.in_bins(
        data, observations, slots, bins, time_steps=time_steps, robust=robust, progress=progress
    )
