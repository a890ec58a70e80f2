"""The types that a user's program sees. This file is for mypy, and is never run."""

from typing import assert_type

import xarray as xr

import xmstou as xm
from xmstou.accessor import MSTOUAccessor


def of_an_array(data: xr.DataArray, template: xr.Dataset, model: xm.MSTOU) -> None:
    fit = assert_type(xm.fit(data, auto=True), xm.Fit)
    assert_type(xm.simulate(data, fit, seed=1), xr.DataArray)
    assert_type(xm.simulate(grid=template, model=model), xr.DataArray)
    assert_type(xm.krige(data=data, model=fit, onto=template), xr.Dataset)
    assert_type(xm.forecast(data, model, steps=2), xr.DataArray)
    assert_type(xm.cross_validate(data, fit), xr.Dataset)
    assert_type(xm.check(data, fit), xr.Dataset)


def of_a_dataset(data: xr.Dataset, template: xr.DataArray) -> None:
    fit = assert_type(xm.fit(data, auto=True), xm.JointFit)
    assert_type(fit["tmax"], xm.Fit)
    assert_type(xm.simulate(data, fit, seed=1), xr.Dataset)
    assert_type(xm.simulate(template, model=fit), xr.Dataset)
    assert_type(xm.krige(data, fit), xr.DataTree)
    assert_type(xm.forecast(data, fit, steps=2), xr.Dataset)
    assert_type(xm.cross_validate(data, fit), xr.DataTree)
    assert_type(xm.check(data, fit), xr.Dataset)


def of_the_accessor(accessor: MSTOUAccessor) -> None:
    fit = assert_type(accessor.fit(auto=True), xm.Fit)
    assert_type(accessor.simulate(fit, seed=1), xr.DataArray)
    assert_type(accessor.krige(fit), xr.Dataset)
    assert_type(accessor.forecast(fit), xr.DataArray)
    assert_type(accessor.cross_validate(fit), xr.Dataset)


def of_a_file(data: xr.DataArray) -> xm.Fit:
    fit = xm.open_fit("fit.nc")
    assert_type(xm.simulate(data, fit), xr.DataArray)
    assert_type(xm.krige(data, fit), xr.Dataset)
    return fit


def of_a_joint_file(data: xr.Dataset) -> None:
    fit = xm.open_fit("fit.nc")
    assert isinstance(fit, xm.JointFit)
    assert_type(xm.simulate(data, fit), xr.Dataset)


def of_wrong_options(data: xr.DataArray, fit: xm.Fit) -> None:
    """Strict mypy also reports an error that is ignored here and does not occur."""
    xm.fit(data, marginal="lokal")  # type: ignore[call-overload]
    xm.simulate(data, fit, member=2)  # type: ignore[call-overload]
    xm.krige(data, fit, neighbours="many")  # type: ignore[call-overload]
