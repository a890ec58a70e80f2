"""The verb `spatial_variogram`."""

import math
from collections.abc import Hashable, Mapping

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from xmstou import _checks
from xmstou._types import Floats
from xmstou.api import variograms
from xmstou.api.mapping import over_variables
from xmstou.api.variograms import EstimatorName
from xmstou.coordinates import TIME, Observations, Overrides, read
from xmstou.variograms.bins import Direction


@over_variables("space")
def spatial_variogram(
    data: xr.DataArray,
    *,
    along: Hashable | None = None,
    steps: ArrayLike | None = None,
    bins: ArrayLike | None = None,
    direction: float | Mapping[str, float] | None = None,
    tolerance: float = 22.5,
    estimator: EstimatorName = "matheron",
    progress: bool = True,
    axes: Overrides = None,
) -> xr.DataArray:
    """Return the semivariance between places, pooled over time.

    Parameters
    ----------
    data : xarray.DataArray or xarray.Dataset
        A grid or stations. Pairs with a NaN are skipped. If it is chunked, the result is lazy.
    along : str, optional
        Pair points along this axis alone, by its name or role. By default pairs in all
        directions count. The vertical is included only if it has the unit of the horizontal axes.
    steps : array_like of int, optional
        Lags in grid steps along the axis `along`.
    bins : array_like, optional
        Edges of distance classes, open on the left and closed on the right, in the coordinates'
        unit; on the globe in great-circle km. By default they are one grid step wide; for
        stations, 15 of them reach a third of the network's diagonal.
    direction : float or mapping, optional
        Keep only pairs in this direction or its opposite: degrees from x (east) towards y
        (north), or a vector such as ``{"x": 1, "z": 1}``.
    tolerance : float, optional
        Degrees by which a pair may differ from `direction`.
    estimator : {"matheron", "cressie"}, optional
        Half the mean squared difference, or the robust estimator of Cressie and Hawkins.
    progress : bool, optional
        Show a bar when work in memory takes more than two seconds.
    axes : mapping, optional
        Which coordinate is ``"time"``, ``"x"``, ``"y"``, ``"z"``, ``"lon"`` or ``"lat"``, where
        the labels do not tell.

    Returns
    -------
    xarray.DataArray
        In the data's units squared, on ``lag`` and any dimensions that are neither time nor
        space. ``lag`` is the mean distance of a class's pairs on the full grid, ``lower`` and
        ``upper`` are a bin's edges, and ``pairs`` counts each unordered pair once.
    xarray.Dataset
        For a Dataset, with such a variable for each field that extends in space.
        The counts of pairs are named as in ``"tmax_pairs"``.

    See Also
    --------
    temporal_variogram : Gives the formulas of the estimators.

    Examples
    --------
    >>> rain = xm.tutorial.open_dataset("radolan_rain")["rain"]
    >>> rain.mstou.spatial_variogram(along="x", steps=[1, 2]).lag.values
    array([4., 8.])
    """
    robust = variograms.is_robust(estimator)
    observations = Observations.from_array(data, read(data, axes), use="variogram")
    coordinates = observations.coordinates
    slots = variograms.space_slots(coordinates) if along is None else [coordinates.slot(along)]
    if slots == [TIME]:
        raise ValueError(f"{along!r} is the time axis. Use temporal_variogram for that.")
    asks_for_bins = bins is not None or direction is not None
    if steps is not None and (asks_for_bins or len(slots) > 1):
        raise ValueError(
            "steps count along one axis: give along= and steps=, or else bins= and direction=."
        )

    if not asks_for_bins and (along is not None or steps is not None):
        return variograms.along_axis(
            data, observations, slots[0], steps, robust=robust, progress=progress
        )

    if coordinates.shape[slots[0]] == 1:
        raise ValueError(f"The axis {along!r} has one value, so no pairs lie along it.")
    sector = _checked_direction(direction, tolerance)
    return variograms.in_bins(
        data, observations, slots, bins, direction=sector, robust=robust, progress=progress
    )


def _checked_direction(
    direction: float | Mapping[str, float] | None, tolerance: float
) -> Direction | None:
    if not 0 <= _checks.finite("tolerance", tolerance) <= 90:
        raise ValueError(f"tolerance is in degrees, from 0 to 90; not {tolerance}.")
    if direction is None:
        return None
    return Direction(vector=_unit_vector(direction), tolerance=tolerance)


def _unit_vector(direction: float | Mapping[str, float]) -> Floats:
    """Return a direction that is given in degrees, or by its components, as east, north and up."""
    if not isinstance(direction, Mapping):
        angle = math.radians(_checks.finite("direction", direction))
        return np.array([math.cos(angle), math.sin(angle), 0.0])
    for axis in direction:
        _checks.one_of("Each key of direction", axis, "xyz")
    vector = np.array([_checks.finite("direction", direction.get(axis, 0.0)) for axis in "xyz"])
    length = _checks.positive("The length of direction", np.linalg.norm(vector))
    return np.asarray(vector / length)
