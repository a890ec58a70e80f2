"""Wild values are named with their position, and reach neither a fit nor an interpolation."""

import warnings

import numpy as np
import pandas as pd
import pytest
import scipy
import xarray as xr

import xmstou as xm
from tests import cases
from xmstou.coordinates.cf import screening, wild

pytestmark = pytest.mark.filterwarnings("ignore:The fit:xmstou.XmstouWarning")

KM = {"units": "km"}
AXIS = np.arange(0, 105, 5.0)


def found_in(values):
    return wild.find(values, wild.tails(values), wild.OF_DATA)


@pytest.fixture(scope="module")
def terrain():
    heights = 800 + 400 * np.outer(np.cos(AXIS / 20), np.sin(AXIS / 15))
    return xr.DataArray(heights, {name: (name, AXIS, KM) for name in "yx"}, ("y", "x"))


@pytest.fixture(scope="module")
def data():
    random = np.random.default_rng(0)
    x, y = random.uniform(12, 95, (2, 20))
    x[0] = 8  # on the coast
    correlation = np.exp(-np.hypot(x - x[:, None], y - y[:, None]) / 40)
    in_time = scipy.signal.lfilter([0.8], [1, -0.6], random.normal(size=(200, 20)), axis=0)
    coords = {"time": pd.date_range("2001", periods=200)}
    coords |= {"x": ("station", x, KM), "y": ("station", y, KM)}
    values = 10 + 2 * in_time @ np.linalg.cholesky(correlation).T
    return xr.DataArray(values, coords, ("time", "station"))


def with_value(data, value):
    changed = data.copy()
    changed[100, 3] = value
    return changed


@pytest.mark.parametrize("size", [0, 5, 256, 257, 100_000])
@pytest.mark.parametrize("arrange", [np.array, np.sort, np.round])
def test_the_tails_are_the_ends_of_the_sorted_values_in_any_chunks(size, arrange):
    values = arrange(np.random.default_rng(size).normal(size=size))
    ordered = np.sort(values)
    expected = ordered if size <= 256 else np.r_[ordered[:128], ordered[-128:]]
    gappy = np.r_[values, np.nan]
    assert np.array_equal(wild.tails(gappy), expected)
    lazy = xr.DataArray(gappy).chunk(size // 3 + 1).data
    assert np.array_equal(wild.tails(wild.tails(lazy).compute()), expected)


@pytest.mark.parametrize("offset", [0, 273.15, 1e5])
@pytest.mark.parametrize("errors", [[850], [-850], [850, 850, 300, -400, 1e4]])
def test_exactly_the_gross_errors_are_found_on_any_scale(errors, offset):
    good = np.random.default_rng(1).normal(10, 5, 5000) + offset
    values = np.r_[good, np.add(errors, offset)]
    kept = wild.masked(values, found_in(values))
    assert np.array_equal(kept[~np.isnan(kept)], good)


def seasonal_temperatures(places, random):
    """Kelvins whose winters have a long cold tail."""
    season = np.cos(np.arange(1461) / 58.13)[:, None]
    cold = random.gamma(4, 1.5, (1461, places)) * (1 + 0.5 * season)
    return 290 - 10 * season - cold - np.linspace(0, 15, places)


@pytest.mark.parametrize(("places", "error"), [(1, 0), (5, 0), (5, 27.5), (5, 550)])
def test_an_error_among_temperatures_is_found_within_ten_times_their_range(places, error):
    values = seasonal_temperatures(places, np.random.default_rng(4))
    assert not found_in(values)
    values[500, 0] = error
    assert np.argwhere(np.isnan(wild.masked(values, found_in(values)))).tolist() == [[500, 0]]


@pytest.mark.parametrize("sign", [1, -1])
def test_a_long_tail_does_not_hide_an_error_on_the_short_side(sign):
    flows = sign * np.random.default_rng(5).lognormal(3, 1, 20_000)
    flood = 5 * sign * np.abs(flows).max()
    assert not found_in(np.r_[flows, flood])
    values = np.r_[flows, -flood]
    kept = wild.masked(values, found_in(values))
    assert np.array_equal(kept[~np.isnan(kept)], flows)


@pytest.mark.parametrize("most_as_one_chunk", [0, 2**20])
def test_a_chunk_of_a_covariate_is_judged_by_all_chunks(most_as_one_chunk, monkeypatch):
    monkeypatch.setattr(screening, "_MOST_AS_ONE_CHUNK", most_as_one_chunk)
    heights = np.random.default_rng(6).uniform(0, 10, (60, 60))
    heights[30:] *= 200
    heights[5, 5] = 1500  # a lone mountain on the plain
    heights[40, 50] = 85_000
    lazy = xr.DataArray(heights).chunk(30).data
    screened, _ = screening.screened_covariate(lazy, {1: ("x", range(60))}, "height")
    assert screened.chunks == lazy.chunks
    with pytest.warns(xm.XmstouWarning, match="85000 at x=50.*counts as missing"):
        assert np.argwhere(np.isnan(screened.compute())).tolist() == [[40, 50]]


@pytest.mark.parametrize(
    "law", [scipy.stats.cauchy(), scipy.stats.pareto(1.5), scipy.stats.lognorm(2)]
)
@pytest.mark.parametrize("size", [60, 3000])
def test_heavy_tails_are_not_wild(law, size):
    assert not any(map(found_in, law.rvs((200, size), random_state=2)))


@pytest.mark.parametrize("intensity", [0.02, 0.3, 3])
def test_fields_of_heavy_tailed_jumps_are_not_wild(intensity):
    model = cases.model(1, 3.5, 0.3, intensity=intensity, jumps=scipy.stats.lognorm(1.5))
    fields = cases.grid(100, 60, step=1).mstou.simulate(model, members=20, seed=1)
    assert not any(map(found_in, fields.transpose("member", ...).values))


@pytest.mark.parametrize("is_lazy", [False, True])
@pytest.mark.parametrize(
    ("value", "options"),
    [(850, {}), (-9999, {}), (850, {"mean": ["place"], "marginal": "empirical"})],
)
def test_a_fit_names_a_wild_value_and_is_the_fit_without_it(data, value, options, is_lazy):
    spoiled = with_value(data, value)
    with pytest.warns(xm.XmstouWarning, match=f"{value} at time=2001-04-11.*station=3") as caught:
        fit = (spoiled.chunk(time=70) if is_lazy else spoiled).mstou.fit(**options)
    masked = cases.follow_remedy(caught[0].message, spoiled)
    assert masked.equals(with_value(data, np.nan))
    assert f"hold {value}" in fit.summary()
    assert fit.params.values == pytest.approx(masked.mstou.fit(**options).params.values, rel=1e-4)


def test_a_chunk_names_the_position_in_the_whole_array(data, nothing_computes):
    spoiled = with_value(data, 850).chunk(time=70, station=2).assign_coords(data.coords)
    with nothing_computes():
        lazy = spoiled.mstou.temporal_variogram()
    with pytest.warns(xm.XmstouWarning, match="850 at time=2001-04-11.*station=3"):
        lazy.compute()


@pytest.mark.parametrize("is_lazy", [False, True])
@pytest.mark.parametrize("value", [-9999, 85_000])
def test_wild_terrain_is_missing_before_it_is_interpolated(data, terrain, value, is_lazy):
    cooler = data - 0.0065 * terrain.interp(x=data["x"], y=data["y"]).values
    spoiled = terrain.where(terrain["x"] != 5, value)
    options = {"mean": ["height"], "marginal": "normal"}
    with pytest.warns(xm.XmstouWarning, match=f"'height' holds {value} at y=.*, x=5.0"):
        fit = cooler.mstou.fit(
            covariates={"height": spoiled.chunk(x=2) if is_lazy else spoiled}, **options
        )
    masked = {"height": terrain.where(terrain["x"] != 5)}
    expected = cooler.mstou.fit(covariates=masked, **options)
    assert fit.anomalies(cooler, covariates=masked).equals(
        expected.anomalies(cooler, covariates=masked)
    )


@pytest.mark.parametrize("is_coordinate", [False, True])
def test_a_fill_in_a_covariate_of_time_and_space_is_missing(data, is_coordinate):
    driver = data.copy(data=np.random.default_rng(3).normal(size=data.shape))

    def fitted(value):
        given = with_value(driver, value)
        driven = data + 3 * driver
        if is_coordinate:
            return driven.assign_coords(driver=given.variable).mstou.fit(mean=["driver"])
        return driven.mstou.fit(mean=["driver"], covariates={"driver": given})

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", xm.XmstouWarning)
        fit, expected = fitted(-9999), fitted(np.nan)
    assert "'driver' holds -9999 at time=2001-04-11" in " ".join(fit.summary().split())
    assert fit.params.equals(expected.params)
