"""`correlate`, against xarray's correlation, least squares and series of known memory."""

import dask
import numpy as np
import pandas as pd
import pytest
import scipy
import xarray as xr

import xmstou as xm
from tests.series_with_memory import autoregression, fractional_noise, labelled


@pytest.fixture
def random():
    return np.random.default_rng(0)


def monthly(values, start="1980", **attrs):
    times = pd.date_range(start, periods=values.shape[-1], freq="MS")
    return xr.DataArray(values, {"time": times}, ("series", "time")[-values.ndim :], attrs=attrs)


NOISES = {
    "AR(1)": lambda random: autoregression(random, 500, 600, 0.8),
    "H = 0.85": lambda random: fractional_noise(random, 500, 600, 0.85),
    "random walks": lambda random: random.normal(size=(500, 200)).cumsum(axis=1),
    "20 steps": lambda random: autoregression(random, 500, 20, 0.3),
}


@pytest.mark.parametrize("name", NOISES)
def test_independent_series_are_seldom_correlated(random, name):
    first, second = (labelled(NOISES[name](random)) for _ in range(2))
    assert (first.mstou.correlate(second)["p_value"] < 0.05).mean() <= 0.08


def test_a_true_correlation_is_found(random):
    index, noise = (labelled(autoregression(random, 300, 600, 0.8)) for _ in range(2))
    result = (0.37 * index + (1 - 0.37**2) ** 0.5 * noise).mstou.correlate(index)
    assert (result["p_value"] < 0.05).mean() >= 0.9
    # Bartlett's formula gives n (1 - φ²) / (1 + φ²).
    assert result["effective_size"].median() == pytest.approx(600 * 0.36 / 1.64, rel=0.1)


def test_the_numbers_are_those_of_the_pairs_that_both_have(random):
    data, index = labelled(random.normal(size=(4, 200))), labelled(random.normal(size=(1, 200)))[0]
    data, index = (each.where(random.random(each.shape) > 0.2) for each in (data + index, index))
    result = data.mstou.correlate(index)
    np.testing.assert_allclose(result["correlation"], xr.corr(data, index, "time"))
    is_pair = (data[0] + index).notnull().values
    line = scipy.stats.linregress(index[is_pair], data[0, is_pair])
    assert result["slope"][0] == pytest.approx(line.slope)


def test_a_long_record_keeps_the_fast_part_of_the_variance(random):
    data, index = (labelled(random.normal(size=(1, 40_000))) for _ in range(2))
    assert data.mstou.correlate(index)["effective_size"] == pytest.approx(40_000, rel=0.05)


def test_a_shared_yearly_cycle_is_no_correlation(random):
    cycle = 5 * np.tile(random.normal(size=12), 30)
    data, index = (monthly(cycle + random.normal(size=360), units=unit) for unit in ("K", "hPa"))
    anomalies = [
        each.groupby("time.month") - each.groupby("time.month").mean() for each in (data, index)
    ]
    result = data.mstou.correlate(index)
    assert result["correlation"] == pytest.approx(xr.corr(*anomalies).item(), abs=1e-6)
    assert result["slope"].attrs["units"] == "K hPa-1"


@pytest.mark.parametrize("events", [3, 40])
def test_an_index_of_events_gives_a_composite(random, events):
    data = labelled(random.normal(size=(3, 400)))
    is_event = data["time"].isin(random.permutation(400)[:events])
    composite = data.where(is_event).mean("time") - data.where(~is_event).mean("time")
    np.testing.assert_allclose(data.mstou.correlate(is_event)["slope"], composite)


@pytest.mark.parametrize("lag", [-2, 3])
def test_a_lag_counts_steps_of_time_and_not_entries(random, lag):
    index = monthly(random.normal(size=240))
    data = index.shift(time=lag)[random.permutation(240)[:200]]
    assert data.mstou.correlate(index, lag=lag)["correlation"] == pytest.approx(1)
    assert abs(data.mstou.correlate(index, lag=-lag)["correlation"]) < 0.3


def test_a_lag_reaches_months_that_the_data_lack(random):
    index = monthly(random.normal(size=600))
    winters = index.shift(time=3).sel(time=index["time"].dt.season == "DJF")
    assert winters.mstou.correlate(index, lag=3)["correlation"] == pytest.approx(1)


def test_no_chance_cycle_is_taken_out_of_a_map(random):
    data, index = labelled(random.normal(size=(2000, 30))), labelled(random.normal(size=(1, 30)))[0]
    np.testing.assert_allclose(
        data.mstou.correlate(index)["correlation"], xr.corr(data, index, "time")
    )


def test_the_index_is_matched_by_the_periods_that_its_stamps_name(random):
    index = monthly(random.normal(size=600), "1970")
    data = 2 * index[120:480]
    stamps = xr.date_range("1970", periods=600, freq="ME", calendar="360_day", use_cftime=True)
    assert data.mstou.correlate(index.assign_coords(time=stamps))["slope"] == pytest.approx(2)
    years = data.resample(time="YS").mean()
    with pytest.warns(xm.XmstouWarning, match="averaged over the calendar year"):
        assert years.mstou.correlate(index)["correlation"] == pytest.approx(1, abs=1e-3)


def test_a_forcing_finds_a_curved_warming_that_a_line_misses(random):
    forcing = labelled(np.linspace(0, 1, 150)[None] ** 6)[0]
    data = labelled(autoregression(random, 100, 150, 0.3)) + 3 * forcing
    assert data.mstou.correlate(forcing)["significant"].mean() > 0.9
    assert data.mstou.trend()["significant"].mean() < 0.6


@pytest.mark.parametrize("is_field", [False, True])
def test_lazy_and_the_same_in_any_chunks(random, is_field):
    grid = xm.grid(time=np.arange(80.0), lat=[50.0, 40, 30], lon=np.arange(0.0, 40, 10))
    data, index = (grid.copy(data=random.normal(size=grid.shape)) for _ in range(2))
    index = index.transpose("lon", "time", "lat") if is_field else index.mean(["lat", "lon"])
    expected = data.mstou.correlate(index, lag=1)
    correlations = xr.corr(data, index.shift(time=1), "time")
    np.testing.assert_allclose(expected["correlation"], correlations)
    for given in (index, index.chunk(time=30) if is_field else index):
        with dask.config.set(scheduler=lambda *_, **__: pytest.fail("It was computed.")):
            result = data.chunk(time=25, lon=3).mstou.correlate(given, lag=1)
        xr.testing.assert_allclose(result.compute(), expected)


def test_a_dataset_gets_a_node_for_each_field(random):
    data = xr.Dataset({name: monthly(random.normal(size=(2, 60))) for name in "ab"})
    index = monthly(random.normal(size=60))
    xr.testing.assert_equal(
        data.mstou.correlate(index)["b"].to_dataset(), data["b"].mstou.correlate(index)
    )


def test_a_fill_value_in_the_index_gets_a_warning(random):
    index = monthly(random.normal(size=240))
    with pytest.warns(xm.XmstouWarning, match="-999"):
        index.mstou.correlate(index.where(np.arange(240) < 235, -999.0))


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda index: index.values, {}, "must be a DataArray"),
        (lambda index: index.astype(str), {}, "holds no numbers"),
        (lambda index: index.mean(), {}, "must vary in time"),
        (lambda index: index * 0, {}, "missing or constant"),
        (lambda index: monthly(index.values, "1900"), {}, "overlap in time"),
        (lambda index: index.assign_coords(time=np.arange(60)), {}, "Give both dates"),
        (lambda index: index, {"lag": 1.5}, "whole number"),
        (lambda index: index, {"lag": -60}, "less than"),
    ],
)
def test_refusals(random, change, options, message):
    data = monthly(random.normal(size=60))
    with pytest.raises((TypeError, ValueError), match=message):
        data.mstou.correlate(change(data), **options)


def test_a_cycle_with_many_harmonics_leaves_no_slope(random):
    """A brief record loses few harmonics by the calendar. The rest are found as lines."""
    months = np.arange(54) * np.pi / 6
    data = monthly(10 * np.sin(months) + np.sin(4 * months) + random.normal(0, 0.01, (50, 54)))
    index = monthly(autoregression(random, 50, 54, 0.5))
    assert abs(data.mstou.correlate(index)["slope"]).max() < 0.03
    assert abs(data.mstou.trend()["slope"]).max() < 0.003
