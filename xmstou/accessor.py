"""The `.mstou` accessor: each method is the function of the same name, applied to the data."""

import functools
from collections.abc import Callable
from typing import Any, Concatenate, ParamSpec, TypeVar

import xarray as xr

from xmstou.api import (
    autocorrelation,
    catalogue,
    check,
    climacogram,
    correlate,
    cross_validate,
    disaggregate,
    fit,
    forecast,
    hurst,
    krige,
    simulate,
    spacetime_variogram,
    spatial_variogram,
    temporal_variogram,
    trend,
)

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def _method(
    function: Callable[Concatenate[Any, Arguments], Result],
) -> Callable[Concatenate["MSTOUAccessor", Arguments], Result]:
    @functools.wraps(function)
    def method(
        self: "MSTOUAccessor", /, *args: Arguments.args, **kwargs: Arguments.kwargs
    ) -> Result:
        return function(self._data, *args, **kwargs)

    return method


@xr.register_dataset_accessor("mstou")
@xr.register_dataarray_accessor("mstou")
class MSTOUAccessor:
    """Simulate, measure, fit and predict. This is ``DataArray.mstou`` and ``Dataset.mstou``."""

    def __init__(self, data: xr.DataArray | xr.Dataset) -> None:
        self._data = data

    simulate = _method(simulate.simulate)
    catalogue = _method(catalogue.catalogue)
    temporal_variogram = _method(temporal_variogram.temporal_variogram)
    spatial_variogram = _method(spatial_variogram.spatial_variogram)
    spacetime_variogram = _method(spacetime_variogram.spacetime_variogram)
    autocorrelation = _method(autocorrelation.autocorrelation)
    hurst = _method(hurst.hurst)
    trend = _method(trend.trend)
    correlate = _method(correlate.correlate)
    climacogram = _method(climacogram.climacogram)
    fit = _method(fit.fit)
    check = _method(check.check)
    krige = _method(krige.krige)
    forecast = _method(forecast.forecast)
    disaggregate = _method(disaggregate.disaggregate)
    cross_validate = _method(cross_validate.cross_validate)
