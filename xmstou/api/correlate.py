"""The verb `correlate`."""

import numbers
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xmstou import _checks, _parallel
from xmstou.api.mapping import over_variables
from xmstou.api.series import SeriesByPlace
from xmstou.api.trend import slopes_with_tests
from xmstou.coordinates import TIME, Overrides, covariates, labelling, periods, read, sampling
from xmstou.coordinates.cf import roles
from xmstou.coordinates.time import TimeAxis
from xmstou.memory import trends

_BYTES_PER_STEP = 2400  # the tables of a spectrum, which is not averaged down as that of a trend is

_LONG_NAMES = {
    "correlation": "correlation with the index",
    "slope": "slope of the regression on the index",
    "p_value": "two-sided p-value of the correlation",
    "significant": "significance under the false discovery rate",
    "effective_size": "number of independent values that would give the same error",
}


@over_variables("time")
def correlate(
    data: xr.DataArray,
    index: xr.DataArray,
    *,
    lag: int = 0,
    false_discovery_rate: float = 0.05,
    progress: bool = True,
    axes: Overrides = None,
) -> xr.Dataset:
    """Return each place's correlation with an index, and test it against the memory of both.

    Two series that each vary slowly are often correlated by chance, far more than the usual test
    expects. This test allows for short and long memory, and for gaps. The mean and any cycles are
    removed from both series. A trend is not, so a forcing as the index tests a curved warming.

    Parameters
    ----------
    data : xarray.DataArray or xarray.Dataset
        One series, a grid or stations. NaN and missing times are gaps. If it is chunked, the result
        is lazy.
    index : xarray.DataArray
        One series, or a field with a series for each place. It is matched to the data by its
        labels, as a covariate is, and only the times that have both count. For an index of 0 and 1,
        the slope is a composite: the mean at the times with 1, less that at the others.
    lag : int, optional
        The number of the index's time steps by which the data follow it. If it is negative, the
        data lead.
    false_discovery_rate : float, optional
        The expected share of false correlations among all that are called significant.
    progress : bool, optional
        Show a bar when work in memory takes more than two seconds.
    axes : mapping, optional
        Which coordinate is ``"time"``, ``"x"``, ``"y"``, ``"z"``, ``"lon"`` or ``"lat"``, where
        the labels do not tell.

    Returns
    -------
    xarray.Dataset
        On all dimensions but time: the ``correlation``, the ``slope`` of the data on the index, the
        two-sided ``p_value``, whether it is ``significant`` among all the tests of the result, and
        the ``effective_size``, which is the number of independent pairs that the record is worth.
        Short series are treated as in `trend`.
    xarray.DataTree
        For a Dataset, with such a node for each field that has times.

    References
    ----------
    Yule (1926), "Why do we sometimes get nonsense-correlations between time-series?", Journal of
    the Royal Statistical Society 89, 1-63.

    Examples
    --------
    >>> signal, noise = np.random.default_rng(0).normal(size=(2, 500))
    >>> index = xr.DataArray(signal, {"time": np.arange(500)})
    >>> result = (2 * index + noise).mstou.correlate(index)
    >>> round(result["slope"].item()), result["significant"].item()
    (2, True)
    """
    rate = _checks.fraction("false_discovery_rate", false_discovery_rate)
    series = SeriesByPlace.from_array(
        data, axes, pool=False, progress=progress, bytes_per_step=_BYTES_PER_STEP
    )
    series.refuse_names(tuple(_LONG_NAMES))

    of_index = _at_times_of(data, _delayed(index, lag, axes), axes)
    lagged = of_index.values[(None,) * (series.values.ndim - of_index.values.ndim)]
    if not hasattr(series.values, "dask") or lagged.size == series.coordinates.shape[TIME]:
        (lagged,) = _parallel.compute(lagged)
        _refuse_constant(lagged)
    results = slopes_with_tests(series, trends.on_index, trends.CORRELATION_FIELDS, rate, lagged)

    attrs = {name: {"long_name": long_name} for name, long_name in _LONG_NAMES.items()}
    unit = series.unit if of_index.unit in ("", "1") else labelling.per(series.unit, of_index.unit)
    attrs["slope"] |= labelling.units_attribute(unit)
    return series.dataset({name: series.variable(results[name], attrs[name]) for name in attrs})


def _delayed(index: xr.DataArray, lag: int, axes: Overrides) -> xr.DataArray:
    """Return the checked index, in which each time has the value of `lag` steps before."""
    if not isinstance(index, xr.DataArray):
        raise TypeError(
            f"index must be a DataArray with times, not a {type(index).__name__}. Select a "
            "variable of a Dataset, and convert a pandas Series with to_xarray()."
        )
    if index.dtype.kind not in "biuf":
        raise ValueError("The index holds no numbers. For one class, pass index == that class.")
    with _checks.muted():  # sampling gives the same warnings
        coordinates = read(index, roles.applicable(axes, index)) if index.size > 1 else None
    if coordinates is None or coordinates.shape[TIME] == 1:
        raise ValueError("The index must vary in time. Give it a time coordinate like the data's.")
    entries = coordinates.in_order_of_time().index[TIME]  # with -1 for each missing time
    if isinstance(lag, bool) or not isinstance(lag, numbers.Integral) or abs(lag) >= len(entries):
        raise ValueError(
            f"lag must be a whole number of steps, less than the index's {len(entries)}, "
            f"not {lag!r}."
        )
    if not lag:
        return index
    earlier = pd.Series(entries, entries).shift(lag, fill_value=-1)[entries >= 0].sort_index()
    sources = xr.Variable(coordinates.dims[TIME], earlier.to_numpy())
    values = index.variable.isel({sources.dims[0]: sources}).where(sources >= 0)
    return index.copy(data=values.data)


def _warn_of_a_guess(index: xr.DataArray, time: TimeAxis, axes: Overrides) -> None:
    """A yearly stamp may stand for its year, or for any season or month of it."""
    with _checks.muted():
        own = read(index, roles.applicable(axes, index)).time
    assert own is not None
    is_yearly = periods.months_between(time) >= 12 and time.bounds is None
    if is_yearly and periods.step_of(own) < periods.step_of(time) / 2:
        reading = "averaged over the calendar year" if periods.kind_of(time) else "read at the date"
        _checks.warn(
            f"The data have one value a year, and the index is {reading} of each stamp. If the "
            "data stand for another period, first select or average the index over that."
        )


def _at_times_of(data: xr.DataArray, index: xr.DataArray, axes: Overrides) -> SeriesByPlace:
    """Return the index at the data's times, as one series or on all of the data's places."""
    with _checks.muted():  # the data have had their warnings
        coordinates = read(data, axes)
    time = coordinates.time
    assert time is not None
    has_same_times = time.name in index.coords and index[time.name].equals(data[time.name])
    window = None if has_same_times else periods.kind_of(time)
    try:
        sampled = sampling.sampled(index.rename("index"), coordinates, data, axes, window)
    except ValueError as error:
        raise ValueError(f"The index cannot be matched to the data. {error}") from error
    for message in sampled.encoding[covariates.WARNINGS]:
        _checks.warn(message)
    _warn_of_a_guess(index, time, axes)

    if sampled.size == time.size:
        others = [name for name, label in data.coords.items() if set(label.dims) - {time.dim}]
        data = data.drop_vars(others).isel(dict.fromkeys(set(data.dims) - {time.dim}, 0))
        sampled = sampled.isel(dict.fromkeys(set(sampled.dims) - {time.dim}, 0))
    values = sampled.set_dims(data.sizes).data
    attrs = {"units": sampled.attrs["units"]}
    matched = xr.DataArray(values, data.coords, data.dims, index.name, attrs)
    own_axes = roles.applicable(axes, matched)
    return SeriesByPlace.from_array(matched, own_axes, pool=False, progress=False)


def _refuse_constant(index: Any) -> None:
    if not np.fmax.reduce(index, axis=None) > np.fmin.reduce(index, axis=None):
        raise ValueError(
            "The index is missing or constant at all of the data's times. Check that the two "
            "overlap in time and space, and that their dates are decoded alike."
        )
