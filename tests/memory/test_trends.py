"""`trend` and `climacogram`, against closed forms and loops."""

import numpy as np
import pytest
import scipy
import xarray as xr

import xmstou as xm
from tests.series_with_memory import arfima, autoregression, fractional_noise, labelled


@pytest.fixture
def random():
    return np.random.default_rng(0)


NOISES = {
    "H = 0.75": lambda random: fractional_noise(random, 500, 600, 0.75),
    "H = 0.9": lambda random: fractional_noise(random, 500, 600, 0.9),
    "ARFIMA": lambda random: arfima(random, 500, 2000, 0.25, 0.5),
    "AR(1)": lambda random: autoregression(random, 500, 600, 0.9),
    "40 steps": lambda random: autoregression(random, 500, 40, 0.3),
    "gaps": lambda random: np.where(
        random.random((500, 600)) < 0.4, np.nan, fractional_noise(random, 500, 600, 0.75)
    ),
}


@pytest.mark.parametrize("name", NOISES)
def test_noise_seldom_has_a_trend(random, name):
    result = labelled(NOISES[name](random)).mstou.trend()
    assert (result["p_value"] < 0.05).mean() <= 0.08
    assert 0.8 < result["error"].median() / result["slope"].std() < 1.5


def test_a_rise_of_one_deviation_is_found(random):
    series = autoregression(random, 400, 600, 0.5) + np.linspace(0, 1, 600)
    result = labelled(series).mstou.trend()
    assert (result["p_value"] < 0.05).mean() >= 0.85
    # For an AR(1) it is n (1 - φ) / (1 + φ), and a little less for not knowing that it is one.
    assert 150 < result["effective_size"].median() < 210


def test_the_slope_is_that_of_least_squares_beside_the_yearly_cycle(random):
    times = xr.date_range("1990-04", periods=12 * 15 + 5, freq="MS")
    years = np.arange(len(times)) / 12
    values = 0.03 * years + np.array([0, 1, 5, 2, 9, 9, 3, 1, 0, 4, 2, 7])[times.month - 1]
    values = values + random.normal(0, 0.2, len(times))
    kept = random.permutation(len(times))[:150]
    data = xr.DataArray(values, {"time": times}, attrs={"units": "m/s"})[kept]
    design = np.column_stack([years, np.eye(12)[times.month - 1]])[kept]

    slope = data.mstou.trend(time_unit="year")["slope"]
    assert slope == pytest.approx(np.linalg.lstsq(design, values[kept])[0][0], rel=1e-6)
    assert slope.attrs["units"] == "(m/s) year-1"


def test_significance_is_that_of_benjamini_and_hochberg(random):
    series = random.normal(size=(100, 100)) + np.outer(
        np.linspace(0, 1.5, 100), np.linspace(0, 1, 100)
    )
    result = labelled(series).mstou.trend(false_discovery_rate=0.1)
    ascending = np.sort(result["p_value"])
    threshold = ascending[ascending <= 0.1 * np.arange(1, 101) / 100].max()
    np.testing.assert_array_equal(result["significant"], result["p_value"] <= threshold)
    assert 0 < result["significant"].sum() < (result["p_value"] < 0.1).sum()


def test_an_exact_line_has_its_slope_and_no_test():
    result = labelled(3 + 0.5 * np.arange(50.0)[None]).mstou.trend().squeeze()
    assert (result["slope"].item(), result["error"].item()) == pytest.approx((0.5, 0))
    assert np.isnan(result["p_value"])


def on_the_globe(random, curvilinear=False):
    grid = xm.grid(time=np.arange(80.0), lat=[80.0, 70, 60, 50, 40], lon=np.arange(0.0, 40, 10))
    data = grid.copy(data=random.normal(size=grid.shape)) + grid["time"] * grid["lat"] / 1000
    data = data.transpose("time", "lat", "lon")
    if not curvilinear:
        return data
    lat, lon = (label.values for label in xr.broadcast(data["lat"], data["lon"]))
    coords = {"time": data["time"], "lat": (("j", "i"), lat), "lon": (("j", "i"), lon)}
    return xr.DataArray(data.values, coords, ("time", "j", "i"))


@pytest.mark.parametrize("curvilinear", [False, True])
def test_a_pool_is_the_mean_weighted_by_area(random, curvilinear):
    data = on_the_globe(random, curvilinear)
    mean = data.weighted(np.cos(np.deg2rad(data["lat"]))).mean(data.dims[1:])
    xr.testing.assert_allclose(
        data.mstou.trend(pool=True),
        mean.mstou.trend(),
        rtol=0.02 if curvilinear else 1e-6,
        atol=1e-6,
    )


def test_stations_that_join_and_leave_do_not_bend_the_pooled_trend(random):
    time = np.arange(300)
    levels = np.linspace(-20, 20, 30)[:, None]
    is_running = abs(time - np.linspace(0, 300, 30)[:, None]) < 60
    series = np.where(is_running, levels + 0.01 * time + random.normal(0, 0.1, (30, 300)), np.nan)
    assert labelled(series).mstou.trend(pool=True)["slope"] == pytest.approx(0.01, rel=0.03)


def test_a_climacogram_is_the_variance_of_coarsened_means(random):
    data = labelled(1e6 + random.normal(size=(3, 103)))
    data = data.where(random.random(data.shape) > 0.3).assign_attrs(units="K")
    result = data.mstou.climacogram(steps=[1, 4, 25, 60, 200])
    for length in (1, 4, 25):
        stretches = data.coarsen(time=length, boundary="trim")
        expected = stretches.mean().where(stretches.count() >= length / 2).var("time", ddof=1)
        np.testing.assert_allclose(result.sel(length=length), expected, rtol=1e-6)
    assert result.sel(length=[60, 200]).isnull().all()
    assert result.attrs["units"] == "K^2"


def test_the_climacogram_of_fractional_noise_is_a_power_law(random):
    result = labelled(fractional_noise(random, 400, 2000, 0.7)).mstou.climacogram(pool=True)
    means = 2000 // result["steps"]
    # The sample variance lacks that of the mean of all.
    expected = result["length"] ** -0.6 * (1 - means**-0.6) * means / (means - 1)
    np.testing.assert_allclose(result, expected, rtol=0.08)
    assert scipy.stats.linregress(np.log(result["length"]), np.log(result)).slope > -0.7
