"""`trend` and `hurst` on short, broken, wandering, noisy and heavy-tailed records."""

import numpy as np
import pandas as pd
import pytest
import scipy
import xarray as xr

import xmstou as xm
from tests.series_with_memory import arfima, autoregression, fractional_noise, labelled


@pytest.fixture
def random():
    return np.random.default_rng(0)


def with_trend(result):
    return float((result["p_value"] < 0.05).mean())


def covered(result, truth):
    return float(((result["lower"] <= truth) & (truth <= result["upper"])).mean())


@pytest.mark.parametrize("robust", [False, True])
@pytest.mark.parametrize("frames", [3, 9])
def test_a_few_values_have_a_slope_and_no_test(random, frames, robust):
    values = random.normal(size=(20, frames))
    with pytest.warns(
        xm.XmstouWarning, match="20 of the 20 series.*10 values or more to be tested"
    ):
        result = labelled(values).mstou.trend(robust=robust)
    line = scipy.stats.theilslopes if robust else scipy.stats.linregress
    pairs = [(each, np.arange(frames))[:: 1 if robust else -1] for each in values]
    np.testing.assert_allclose(result["slope"], [line(*pair).slope for pair in pairs])
    assert result[["error", "p_value"]].to_dataarray().isnull().all()


@pytest.mark.parametrize("robust", [False, True])
@pytest.mark.parametrize("frames", [10, 20])
def test_a_short_record_has_a_test(random, frames, robust):
    noise = autoregression(random, 500, frames, 0.3)
    assert with_trend(labelled(noise).mstou.trend(robust=robust)) <= 0.08
    assert with_trend(labelled(noise + np.arange(frames)).mstou.trend(robust=robust)) > 0.5


def test_stations_of_the_summer_give_a_pool_no_trend(random):
    times = pd.date_range("1991", "2010-12", freq="MS")
    values = 10 * np.cos(np.pi / 6 * (times.month.values - 7)) + 0.002 * np.arange(240)
    values = values + random.normal(0, 0.1, (10, 240))
    values[5:, ~(times.month.isin([6, 7, 8]) & (times.year > 2000))] = np.nan
    result = xr.DataArray(values, {"time": times}, ("station", "time")).mstou.trend(pool=True)
    assert result["slope"] == pytest.approx(0.002, rel=0.05)


@pytest.mark.parametrize(("step", "frames"), [("D", 730), ("7D", 104), ("MS", 24)])
def test_two_whole_years_lose_their_cycle(random, step, frames):
    times = pd.date_range("2021", periods=frames, freq=step)
    season = 10 * np.sin(2 * np.pi * 2 * np.arange(frames) / frames)
    data = xr.DataArray(season + random.normal(0, 0.1, frames), {"time": times})
    assert abs(data.mstou.trend(time_unit="year")["slope"]) < 0.15


@pytest.mark.parametrize("method", ["local_whittle", "dfa"])
def test_missing_values_around_a_record_leave_the_classical_estimates(random, method):
    data = labelled(random.normal(size=(2, 1000)))
    parts = data[:1, 700:], data[1:, 100:350]
    padded = xr.concat([each.reindex(time=data["time"]) for each in parts], "series")
    alone = xr.concat([each.mstou.hurst(method=method) for each in parts], "series")
    xr.testing.assert_allclose(padded.mstou.hurst(method=method), alone)


WALKS = {
    "plain": lambda random: random.normal(size=(300, 600)).cumsum(axis=1),
    "smooth": lambda random: autoregression(random, 300, 600, 0.6).cumsum(axis=1),
    "noisy": lambda random: WALKS["plain"](random) + random.normal(0, 2, (300, 600)),
}


@pytest.mark.parametrize("name", WALKS)
def test_random_walks_wander_and_seldom_have_a_trend(random, name):
    data = labelled(WALKS[name](random))
    result = data.mstou.hurst()
    assert result["estimate"].median() == pytest.approx(1.5, abs=0.07)
    assert covered(result, 1.5) >= 0.9
    assert (result["verdict"] == "wandering").mean() > 0.5
    assert with_trend(data.mstou.trend()) <= 0.08


def test_a_smooth_store_that_levels_off_has_the_trend_error_of_its_means(random):
    heads = scipy.signal.lfilter([1], np.poly([0.99, 0.9, 0.5]), random.normal(size=(30, 12_000)))
    data = labelled(np.where(random.random(heads.shape) < 0.01, np.nan, heads)[:, 1000:])
    daily, monthly = (each.mstou.trend() for each in (data, data.coarsen(time=25).mean()))
    assert (daily["error"] / monthly["error"]).median() == pytest.approx(1, abs=0.3)
    assert (data.mstou.hurst()["verdict"] == "wandering").mean() <= 0.1


def test_fractional_brownian_motion_has_its_exponent(random):
    result = labelled(fractional_noise(random, 50, 4000, 0.25).cumsum(axis=1)).mstou.hurst()
    assert result["estimate"].median() == pytest.approx(1.25, abs=0.03)


def test_a_fit_says_that_its_series_wander(random, tmp_path):
    data = labelled(random.normal(size=(30, 500)).cumsum(axis=1)).rename(series="member")
    with xm._checks.muted():
        data.mstou.fit(components=2, marginal="normal").to_netcdf(tmp_path / "fit.nc")
    fit = xm.open_fit(tmp_path / "fit.nc")
    with pytest.warns(xm.XmstouWarning, match="wander as random walks do"):
        assert fit.memory() == "wandering"
    with xm._checks.muted():
        assert fit.hurst()["estimate"] == pytest.approx(1.5, abs=0.03)


def test_the_interval_holds_under_as_much_noise_as_signal(random):
    series = fractional_noise(random, 300, 4000, 0.75) + random.normal(size=(300, 4000))
    assert covered(labelled(series).mstou.hurst(), 0.75) >= 0.85


def test_long_memory_behind_an_autoregression_seldom_has_a_trend(random):
    # The study finds 7%, and this leaves three sampling errors.
    assert with_trend(labelled(arfima(random, 1500, 700, 0.25, 0.5)).mstou.trend()) <= 0.09


def test_no_interval_is_narrower_than_any_estimator_could_make_it(random):
    result = labelled(autoregression(random, 20, 16_000, 0.5)).mstou.hurst()
    least = 2 * 1.96 * 6**0.5 / (np.pi * 16_000**0.5)
    assert (result["upper"] - result["lower"] >= least).all()


@pytest.mark.parametrize("digits", [0, 8], ids=["ties", "no ties"])
def test_sens_slope_is_scipys(random, digits):
    values = random.gumbel(size=(30, 41)) + np.outer(np.linspace(0, 2, 30), np.linspace(0, 1, 41))
    values = np.where(random.random(values.shape) < 0.1, np.nan, values.round(digits))
    known = [np.flatnonzero(~np.isnan(each)) for each in values]
    peers = [
        scipy.stats.theilslopes(each[at], at).slope for each, at in zip(values, known, strict=True)
    ]
    np.testing.assert_allclose(labelled(values).mstou.trend(robust=True)["slope"], peers, rtol=1e-9)


def test_ranks_have_nearly_the_power_of_mann_and_kendall(random):
    maxima = random.gumbel(size=(1000, 50))
    level = labelled(maxima).mstou.trend(robust=True)
    assert 0.02 <= with_trend(level) <= 0.06
    assert 0.9 < level["error"].median() / level["slope"].std() < 1.25
    rising = maxima + np.linspace(0, 1.5, 50)
    peer = np.mean([scipy.stats.kendalltau(np.arange(50), each).pvalue < 0.05 for each in rising])
    assert with_trend(labelled(rising).mstou.trend(robust=True)) >= 0.85 * peer


def test_ranks_allow_for_memory(random):
    skewed = np.exp(fractional_noise(random, 400, 200, 0.85))
    assert with_trend(labelled(skewed).mstou.trend(robust=True)) <= 0.09


def test_one_flood_moves_neither_sens_slope_nor_the_cycle(random):
    times = pd.date_range("1990", periods=240, freq="MS")
    values = 3 * np.sin(np.pi / 6 * times.month.values) + 0.01 * np.arange(240)
    values += random.normal(0, 0.3, 240)
    values[5] += 60
    with pytest.warns(xm.XmstouWarning, match="far beyond the other values"):
        result = xr.DataArray(values, {"time": times}).mstou.trend(robust=True)
    assert result["slope"] == pytest.approx(0.01, rel=0.1)
    assert result["significant"]
