"""Amounts of rain that vary on their own: the fit, free members and conditional ones."""

import dataclasses
import warnings

import numpy as np
import pandas as pd
import pytest
import scipy
import xarray as xr

import xmstou as xm
from tests.patterns.planted import days, stationary, stations
from xmstou.transforms.amounts import Amounts


def autoregression(coefficient, size, seed):
    noise = np.random.default_rng(seed).normal(size=size)
    return scipy.signal.lfilter([(1 - coefficient**2) ** 0.5], [1, -coefficient], noise)


def hourly(values):
    times = pd.date_range("2001", periods=len(values), freq="h")
    return xr.DataArray(values, {"time": times}, attrs={"units": "mm/h"})


def fitted(data, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return data.mstou.fit(progress=False, **options)


def with_amounts(fit, amounts):
    process = dataclasses.replace(fit._record.process, amounts=amounts)
    return xm.Fit(dataclasses.replace(fit._record, process=process))


def test_bursts_within_long_spells_get_true_totals(tmp_path):
    size = 40_000
    is_wet = autoregression(0.93, size, 0) > 1.3
    rain = hourly(is_wet * np.exp(0.8 * autoregression(0.5, size, 1)))
    fit = fitted(rain, auto=True)
    assert "amounts" in fit.summary()

    def factor(model):
        members = rain.mstou.simulate(model, members=8, seed=1)
        ours, theirs = (each.rolling(time=24).sum().quantile(0.995) for each in (members, rain))
        return float(ours / theirs)

    assert factor(with_amounts(fit, None)) > 1.25
    assert factor(fit) == pytest.approx(1, abs=0.15)
    fit.to_netcdf(tmp_path / "fit.nc")
    again = rain[:500].mstou.simulate(xm.open_fit(tmp_path / "fit.nc"), seed=1)
    xr.testing.assert_identical(again, rain[:500].mstou.simulate(fit, seed=1))


def test_rain_from_one_field_gets_none():
    rain = hourly((autoregression(0.9, 40_000, 2) - 1.1).clip(0) ** 1.5)
    assert "amounts" not in fitted(rain, auto=True).summary()


@pytest.fixture(scope="module")
def rain():
    return (stationary(stations(days(300), count=12)) - 0.2).clip(0) ** 2


@pytest.fixture(scope="module", params=[0, 2], ids=["stationary", "patterns"])
def fits(rain, request):
    plain = fitted(rain, marginal="empirical", patterns=request.param, nugget=True)
    basis = xm.GaussianBasis(0, 1, waves=4096)
    own = xm.MSTOU(2, xm.FixedRate(4.0), xm.Cone(1.0), basis, time_unit="d", space_unit="km")
    return plain, with_amounts(plain, Amounts(0.6, own))


def test_free_members_keep_the_wet_area_and_the_distribution(rain, fits):
    plain, varied = (rain.mstou.simulate(fit, members=40, seed=1) for fit in fits)
    xr.testing.assert_equal(plain > 0, varied > 0)
    levels = [0.7, 0.9, 0.99]
    np.testing.assert_allclose(varied.quantile(levels), plain.quantile(levels), rtol=0.05)
    # The new score of a wet value is 0.6 times the old one, plus an independent part.
    is_wet = plain.values > 0
    ranks = scipy.stats.spearmanr(plain.values[is_wet], varied.values[is_wet]).statistic
    assert ranks == pytest.approx(6 / np.pi * np.arcsin(0.6 / 2), abs=0.02)


def test_conditional_members_keep_the_data_and_each_gaps_distribution(rain, fits):
    is_gap = xr.DataArray(np.arange(12) % 3 == 0, dims="station")
    given = rain[:20].where(~is_gap)
    plain, varied = (given.mstou.simulate(fit, given=given, members=300, seed=1) for fit in fits)
    xr.testing.assert_equal(varied[7].where(~is_gap).drop_vars("member"), given)
    assert (
        xr.corr(plain, varied, "member").where(is_gap & (plain.median("member") > 0)).mean() < 0.85
    )
    gaps = np.flatnonzero(is_gap)
    # Under equal distributions, a member falls into each quarter of the other ensemble alike.
    ours, theirs = varied.values[..., gaps], plain.values[..., gaps]
    is_wet = (theirs > 0).mean(axis=0) > 0.5
    for level in (0.6, 0.9):
        shares = (ours <= np.quantile(theirs, level, axis=0)).mean(axis=0)[is_wet]
        assert shares.mean() == pytest.approx(level, abs=0.01)
        assert shares.std() < 0.04


def test_members_are_the_same_in_any_chunks(rain, fits):
    _, fit = fits
    given = rain[:60].where(rain["x"] < 4)
    verbs = [
        lambda each: each.mstou.simulate(fit, members=2, seed=1),
        lambda each: each.mstou.simulate(fit, given=each, members=2, seed=1),
        lambda each: each.mstou.forecast(fit, steps=2, members=3, seed=1),
    ]
    for verb in verbs:
        lazy = verb(given.chunk(time=25, station=5))
        assert lazy.chunks
        xr.testing.assert_allclose(lazy.compute(), verb(given), atol=0.03, rtol=0.01)
