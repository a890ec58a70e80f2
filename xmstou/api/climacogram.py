"""The verb `climacogram`."""

import functools

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from xmstou.api.mapping import over_variables
from xmstou.api.series import SeriesByPlace
from xmstou.coordinates import TIME, Overrides, labelling
from xmstou.memory import means
from xmstou.model import units
from xmstou.variograms import steps as by_steps


@over_variables("time")
def climacogram(
    data: xr.DataArray,
    *,
    steps: ArrayLike | None = None,
    pool: bool = False,
    time_unit: str | None = None,
    progress: bool = True,
    axes: Overrides = None,
) -> xr.DataArray:
    """Return the variance of means over time, against the length of the average.

    On logarithmic axes the curve ends with the slope ``2 H - 2``, where ``H`` is the Hurst
    exponent. That slope is -1 under short memory, and flatter under long memory. Nothing is removed
    from the data, so a trend flattens the curve too.

    Parameters
    ----------
    data : xarray.DataArray or xarray.Dataset
        One series, a grid or stations. NaN and missing times are gaps. If it is chunked, the result
        is lazy.
    steps : array_like of int, optional
        Lengths in time steps. By default up to 24 of them, reaching a tenth of the record.
    pool : bool, optional
        Give the mean of the places' variances, weighted by area. Each level, and each entry of any
        other dimension, still gets its own curve. Those dimensions are pooled only if the data have
        no horizontal axis.
    time_unit : str, optional
        The unit of the lengths. By default the axis's own, or for dates one that suits the step.
    progress : bool, optional
        Show a bar when work in memory takes more than two seconds.
    axes : mapping, optional
        Which coordinate is ``"time"``, ``"x"``, ``"y"``, ``"z"``, ``"lon"`` or ``"lat"``, where
        the labels do not tell.

    Returns
    -------
    xarray.DataArray
        In the data's units squared, on all dimensions but time, and on ``length``. It is the sample
        variance of the means of consecutive windows. A window counts if at least half of its values
        are known, and a length with fewer than two such windows gives NaN.
    xarray.Dataset
        For a Dataset, with such a variable for each field that has times.

    References
    ----------
    Koutsoyiannis (2010), "A random walk on water", Hydrology and Earth System Sciences 14, 585-601.

    Examples
    --------
    >>> series = xr.DataArray([0.0, 2, 4, 6], coords={"time": [0, 6, 12, 18]})
    >>> result = series.mstou.climacogram(steps=[2])
    >>> result.values, result.length.values
    (array([8.]), array([12.]))
    """
    series = SeriesByPlace.from_array(data, axes, pool=pool, progress=progress, time_unit=time_unit)
    series.refuse_names(("length", "steps", "variance"))
    time = series.coordinates.lattices[TIME]
    if steps is None:
        # The variance of fewer than ten means is too poor to plot.
        longest = max(time.size // 10, 1)
        # A long record gets about six lengths for each factor of ten.
        chosen = np.unique(np.geomspace(1, longest, num=24).round().astype(np.int64))
    else:
        chosen = by_steps.checked(steps)
    if not chosen.all():
        raise ValueError("A mean needs at least one step. Leave 0 out of steps.")

    variances = series.each(functools.partial(means.variances_of_means, steps=chosen), len(chosen))
    if pool:
        weights = np.where(np.isnan(variances), 0.0, series.areas)
        total = weights.sum(axis=series.pool, keepdims=True)
        weighted = np.nansum(weights * variances, axis=series.pool, keepdims=True)
        variances = weighted / np.where(total > 0, total, np.nan)

    unit = units.squared(series.unit) if series.unit else None
    attrs = {"long_name": "variance of the mean"} | labelling.units_attribute(unit)
    result = series.dataset({"variance": series.variable(variances, attrs, "length")})["variance"]
    of_length = {"long_name": "length of the average"} | labelling.units_attribute(time.unit)
    return result.assign_coords(
        length=("length", chosen * time.step, of_length),
        steps=("length", chosen, {"long_name": "length in time steps"}),
    )
