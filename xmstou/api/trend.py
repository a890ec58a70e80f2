"""The verb `trend`."""

import functools
from collections.abc import Sequence
from typing import Any

import xarray as xr

from xmstou import _checks
from xmstou._types import Array
from xmstou.api.mapping import over_variables
from xmstou.api.series import SeriesByPlace
from xmstou.coordinates import TIME, Overrides, labelling
from xmstou.memory import preparation, ranks, trends
from xmstou.memory.preparation import SeriesEstimator

_LONG_NAMES = {
    "slope": "linear trend",
    "error": "standard error of the linear trend",
    "p_value": "two-sided p-value of the linear trend",
    "significant": "significance under the false discovery rate",
    "effective_size": "number of independent values that would give the same error",
}


@over_variables("time")
def trend(
    data: xr.DataArray,
    *,
    pool: bool = False,
    robust: bool = False,
    false_discovery_rate: float = 0.05,
    time_unit: str | None = None,
    progress: bool = True,
    axes: Overrides = None,
) -> xr.Dataset:
    """Return each place's linear trend, and test it against that place's own memory.

    The slope is fitted by least squares, together with any cycles. Autocorrelated noise makes
    chance trends larger than the usual test expects. This test allows for short and long memory,
    for not knowing which of them a series has, and for gaps.

    Parameters
    ----------
    data : xarray.DataArray or xarray.Dataset
        One series, a grid or stations. NaN and missing times are gaps. If it is chunked, the result
        is lazy.
    pool : bool, optional
        Test the mean of the places' anomalies, weighted by area; stations count equally. Each
        level, and each entry of any other dimension, still gets its own test. Those dimensions are
        pooled only if the data have no horizontal axis.
    robust : bool, optional
        Give Sen's slope and a test on ranks, which also allows for memory. Use this for yearly
        maxima, and for other data in which a few large values would decide the slope.
    false_discovery_rate : float, optional
        The expected share of false trends among all that are called significant.
    time_unit : str, optional
        The slope is the change per this unit, such as ``"decade"``. By default it is the axis's
        own unit, or for dates one that suits the step.
    progress : bool, optional
        Show a bar when work in memory takes more than two seconds.
    axes : mapping, optional
        Which coordinate is ``"time"``, ``"x"``, ``"y"``, ``"z"``, ``"lon"`` or ``"lat"``, where
        the labels do not tell.

    Returns
    -------
    xarray.Dataset
        On all dimensions but time: the ``slope``, its standard ``error``, the two-sided
        ``p_value``, whether it is ``significant`` among all the tests of the result, and the
        ``effective_size``, which is the number of independent values that would give the same
        error. The slope needs 3 values and the rest 10, or more beside a cycle. One warning counts
        the series that have too few. For lazy data it comes when ``significant`` is computed.
    xarray.DataTree
        For a Dataset, with such a node for each field that has times.

    References
    ----------
    Cohn and Lins (2005), "Nature's style: naturally trendy", Geophysical Research Letters 32,
    L23402.

    Examples
    --------
    >>> time = np.arange(500)
    >>> values = 0.01 * time + np.random.default_rng(0).normal(size=500)
    >>> result = xr.DataArray(values, {"time": time}).mstou.trend()
    >>> round(result["slope"].item(), 2), result["significant"].item()
    (0.01, True)
    """
    rate = _checks.fraction("false_discovery_rate", false_discovery_rate)
    _checks.one_of("robust", robust, (True, False))
    series = SeriesByPlace.from_array(data, axes, pool=pool, progress=progress, time_unit=time_unit)
    series.refuse_names(tuple(_LONG_NAMES))
    if pool:
        series = series.area_mean()
    estimator = ranks.on_time if robust else trends.on_time
    results = slopes_with_tests(series, estimator, trends.FIELDS, rate)
    time = series.coordinates.lattices[TIME]
    variables = {}
    for name, long_name in _LONG_NAMES.items():
        values = results[name]
        attrs = {"long_name": long_name}
        if name in ("slope", "error"):
            values = values / time.step
            attrs |= labelling.units_attribute(time.unit and labelling.per(series.unit, time.unit))
        variables[name] = series.variable(values, attrs)
    return series.dataset(variables)


def slopes_with_tests(
    series: SeriesByPlace,
    estimator: SeriesEstimator,
    names: Sequence[str],
    rate: float,
    index: Any = None,
) -> dict[str, Any]:
    """Return an estimator's results by their `names`, and which of them are significant."""
    fields = series.estimate(estimator, len(names), trends.FEWEST_FOR_SLOPE, index)
    results = {name: fields[..., column] for column, name in enumerate(names)}
    needed = preparation.values_needed(series.timeline, trends.FEWEST_FOR_TEST)
    shared = "" if index is None else " at the times of the index"
    needs = f"A series needs {needed} values or more{shared} to be tested"
    discoveries = functools.partial(_discoveries, rate=rate)
    return results | {"significant": series.warning_of_unusable(fields, discoveries, needs)}


def _discoveries(fields: Array, rate: float) -> Array:
    return trends.discoveries(fields[..., trends.FIELDS.index("p_value")], rate)
