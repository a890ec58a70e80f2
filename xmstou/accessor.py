"""The `.mstou` accessor: each method is the function of the same name, applied to the array."""

import functools
from collections.abc import Callable
from typing import Any, Concatenate, NoReturn, ParamSpec, TypeVar

import xarray as xr

from xmstou.api import (
    autocorrelation,
    catalogue,
    check,
    climacogram,
    cross_validate,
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
from xmstou.coordinates.cf.reader import pick_a_variable

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def _method(
    function: Callable[Concatenate[xr.DataArray, Arguments], Result],
) -> Callable[Concatenate["MSTOUAccessor", Arguments], Result]:
    @functools.wraps(function)
    def method(
        self: "MSTOUAccessor", /, *args: Arguments.args, **kwargs: Arguments.kwargs
    ) -> Result:
        return function(self._array, *args, **kwargs)

    return method


@xr.register_dataarray_accessor("mstou")
class MSTOUAccessor:
    """Simulate, measure, fit and predict. Importing xmstou adds it as ``DataArray.mstou``."""

    def __init__(self, array: xr.DataArray) -> None:
        self._array = array

    simulate = _method(simulate.simulate)
    catalogue = _method(catalogue.catalogue)
    temporal_variogram = _method(temporal_variogram.temporal_variogram)
    spatial_variogram = _method(spatial_variogram.spatial_variogram)
    spacetime_variogram = _method(spacetime_variogram.spacetime_variogram)
    autocorrelation = _method(autocorrelation.autocorrelation)
    hurst = _method(hurst.hurst)
    trend = _method(trend.trend)
    climacogram = _method(climacogram.climacogram)
    fit = _method(fit.fit)
    check = _method(check.check)
    krige = _method(krige.krige)
    forecast = _method(forecast.forecast)
    cross_validate = _method(cross_validate.cross_validate)


@xr.register_dataset_accessor("mstou")
class _DatasetAccessor:
    """Simulates on a Dataset of coordinates alone, and otherwise says to pick a variable."""

    def __init__(self, dataset: xr.Dataset) -> None:
        self._dataset = dataset

    def __getattr__(self, name: str) -> Callable[..., Any]:
        if name.startswith("_") or not hasattr(MSTOUAccessor, name):
            raise AttributeError(name)
        if name == "simulate":
            return functools.partial(simulate.simulate, self._dataset)
        return self._refuse

    def _refuse(self, *args: object, **kwargs: object) -> NoReturn:
        raise TypeError(pick_a_variable(self._dataset))

    def __repr__(self) -> str:
        return pick_a_variable(self._dataset)
