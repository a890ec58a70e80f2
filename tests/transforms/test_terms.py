"""The fitted mean and scale, against least squares on the whole design matrix and closed forms."""

import re

import numpy as np
import pytest
import scipy
import xarray as xr

import xmstou as xm
from tests import cases
from tests.series_with_memory import autoregression, fractional_noise
from tests.transforms import saved
from xmstou.coordinates import read
from xmstou.transforms import held_out, selection
from xmstou.transforms.sample import Sample
from xmstou.transforms.terms import Terms

MODEL = cases.gaussian_model(2, waves=2**11, rate=xm.FixedRate(1.0))


@pytest.fixture(scope="module")
def field():
    return cases.grid(300, 8, 8, step=1.0).mstou.simulate(MODEL, seed=1)


@pytest.fixture(scope="module")
def uneven_records(field):
    """Data with a trend and an effect of the height. The further along x, the sooner they end."""
    data = field.assign_coords(height=np.sin(field["x"]) + field["x"] * field["y"] / 10)
    data = data + 2 * data["height"] + data["time"] / 50
    return data.where(data["time"] < 300 - 30 * data["x"])


def assert_are_the_scaled_residuals(anomalies, data, columns):
    known = data.notnull().values
    design = np.column_stack(
        [column.broadcast_like(data).transpose(*data.dims).values[known] for column in columns]
    )
    values = data.values[known]
    residuals = values - design @ np.linalg.lstsq(design, values)[0]
    np.testing.assert_allclose(anomalies.values[known], residuals / residuals.std(), atol=1e-8)


def test_common_terms_are_least_squares_on_the_known_values(uneven_records):
    data = uneven_records
    fit = data.mstou.fit(mean=["trend", "height"], marginal="normal")
    columns = [xr.ones_like(data), data["time"], data["height"]]
    assert_are_the_scaled_residuals(fit.anomalies(data), data, columns)


def test_terms_by_place_are_least_squares_on_each_places_values(uneven_records):
    data = uneven_records
    fit = data.mstou.fit(mean=["place", "trend"], marginal="normal")
    places = [(data["x"] == x) & (data["y"] == y) for x in range(8) for y in range(8)]
    columns = places + [place * data["time"] for place in places]
    assert_are_the_scaled_residuals(fit.anomalies(data), data, columns)


@pytest.mark.parametrize("terms", [["trend"], ["place", "trend"]])
def test_a_changing_scale_leaves_anomalies_of_variance_one(field, terms):
    data = field * (2 + field["time"] / 100)
    anomalies = data.mstou.fit(scale=terms, marginal="normal").anomalies(data)
    # The slope is estimated, so the scale at each end is off by a few percent.
    for part in (slice(100), slice(100, 200), slice(200, 300)):
        assert float(anomalies[part].std()) == pytest.approx(1, abs=0.06)


def test_values_at_an_atom_count_towards_the_scale(field):
    rain = np.maximum(field, 0) ** 2
    fit = rain.mstou.fit(scale=["place"], marginal="empirical")
    # All places are alike, so their normal scores have the scale 1, although half are unseen.
    assert saved.levels(fit, "scale").mean() == pytest.approx(1, abs=0.02)


def test_the_anomaly_at_an_atom_is_the_mean_beyond_its_threshold(field):
    share = (field + 0.7).clip(0, 1)
    anomalies = share.mstou.fit(marginal="empirical").anomalies(share).values
    lower = scipy.stats.norm.ppf((share == 0).mean())
    upper = scipy.stats.norm.isf((share == 1).mean())
    below = scipy.stats.truncnorm(-np.inf, lower).mean()
    above = scipy.stats.truncnorm(upper, np.inf).mean()
    np.testing.assert_allclose(anomalies[share == 0], below, atol=0.005)
    np.testing.assert_allclose(anomalies[share == 1], above, atol=0.005)


def test_the_mean_is_linear_between_fitted_levels():
    grid = xm.grid(time=np.arange(100.0), x=np.arange(5.0), y=np.arange(5.0), z=[0.0, 1, 2, 3])
    model = cases.gaussian_model(3, waves=512, rate=xm.FixedRate(1.0))
    data = grid.mstou.simulate(model, seed=1) + 10 * grid["z"] ** 2
    fit = data.mstou.fit(mean=["place"], marginal="normal")
    mean_between = data.mean("time").interp(z=[0.25, 1.9]).expand_dims(time=[0.0])
    np.testing.assert_allclose(fit.anomalies(mean_between), 0, atol=1e-9)


def test_one_year_with_seasons_gets_advice_that_mends_the_fit():
    days = xr.date_range("2001-01-01", periods=365)
    weather = cases.grid(365, 8, 8, step=1.0).mstou.simulate(MODEL, seed=2).assign_coords(time=days)
    data = weather + 3 * np.cos(2 * np.pi * weather["time"].dt.dayofyear / 365)
    with pytest.warns(xm.XmstouWarning) as caught:
        data.mstou.fit(auto=True, components=1)
    (advice,) = (str(each.message) for each in caught if "period of a year" in str(each.message))
    assert int(re.search(r"(\d+)%", advice)[1]) == pytest.approx(100 * 4.5 / 5.5, abs=3)
    assert "mean=['year']" in advice
    mended = data.mstou.fit(auto=True, components=1, mean=["year"])
    assert float(xr.corr(mended.anomalies(data), weather)) > 0.99
    weather.mstou.fit(auto=True, components=1)  # a warning would be an error


def labels(series, step, **in_time):
    """The coordinates of series on (time, place)."""
    time = xr.date_range("1900", periods=len(series), freq=step)
    coords = {"time": time, "x": np.arange(float(series.shape[1]))}
    coords |= {name: ("time", values) for name, values in in_time.items()}
    return read(xr.DataArray(series, coords, ("time", "x")), None)


def chosen_mean(series, step, given=None, **in_time):
    sample = Sample.from_values(series[:, None, None])
    coordinates = labels(series, step, **in_time)
    return selection.for_mean(series, coordinates, given, False, sample, list(in_time))


def weather(seed, frames=150, places=8):
    common, *local = autoregression(np.random.default_rng(seed), places + 1, frames, 0.3)
    return 0.3 * (common + np.array(local)).T


WARMING = 4 * np.linspace(0, 1, 150) ** 1.5
PATTERN = np.linspace(0.6, 2.2, 8)


@pytest.mark.parametrize("seed", range(5))
def test_a_trend_is_kept_only_where_no_covariate_explains_it(seed):
    series = weather(seed) + (WARMING[:, None] + 10) * PATTERN
    assert chosen_mean(series, "YS").names == ["place", "trend"]
    assert chosen_mean(series, "YS", warming=WARMING).names == ["place", "warming"]
    assert chosen_mean(series, "YS", count=np.arange(150.0) - 9).names == ["place", "count"]
    swing = np.sin(np.arange(150.0))
    names = chosen_mean(series + swing[:, None], "YS", swing=swing).names
    assert names == ["place", "trend", "swing"]


def test_a_covariate_in_time_is_dropped_only_if_it_does_harm_and_with_a_warning():
    dropped = []
    for seed in range(20):
        random = np.random.default_rng(seed)
        series = random.normal(size=(60, 100)) + np.arange(100)
        noise = random.normal(size=60)
        weak = chosen_mean(series[:, :1] + 0.1 * noise[:, None], "YS", noise=noise)
        dropped.append("noise" not in weak.names)
        # A useless slope at each of a hundred places is sure to cost more than chance.
        useless = chosen_mean(series, "YS", noise=noise)
        assert useless.names == ["place"]
        assert "pass mean=['place', 'noise']" in useless.warnings[0]
    assert np.mean(dropped) < 0.5


def test_a_trend_that_the_given_terms_leave_out_gets_advice():
    series = weather(0) + WARMING[:, None]
    (advice,) = chosen_mean(series, "YS", ["place"]).warnings
    assert "Add 'trend' to mean=" in advice
    assert "trend_at=" in advice
    seasons = 3 * np.cos(2 * np.pi * np.arange(150) / 12)[:, None]
    assert "Add 'trend', 'year' to" in chosen_mean(series + seasons, "MS", []).warnings[0]
    assert not chosen_mean(series, "YS", ["place", "trend"]).warnings
    assert not chosen_mean(series, "YS", ["place"], warming=WARMING).warnings
    assert not chosen_mean(weather(0), "YS", ["place"]).warnings


@pytest.mark.parametrize("harmonics", [[1], [2], [1, 2, 4]])
def test_a_cycle_gets_its_harmonics(harmonics):
    phases = 2 * np.pi * np.outer(np.arange(480) / 24, harmonics)
    cycle = np.cos(phases).sum(axis=1, keepdims=True)
    found = [chosen_mean(weather(seed, 480) + cycle, "h").terms.harmonics for seed in range(10)]
    assert sum(each == {"day": max(harmonics)} for each in found) >= 8


def test_long_memory_seldom_passes_for_a_trend_or_a_cycle():
    records = fractional_noise(np.random.default_rng(0), 200, 120, hurst=0.9)[..., None]
    coordinates = labels(records[0], "MS")
    trend = Terms.named(["trend"], coordinates)
    unscreened = [held_out.sizes(each, coordinates, trend, {"trend": [0, 1]}) for each in records]
    any_term = np.mean([bool(chosen_mean(each, "MS").names) for each in records])
    assert any_term < 0.08 < np.mean([each["trend"] for each in unscreened])
