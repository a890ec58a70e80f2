"""The local marginal, on data whose distribution at each place and season is known."""

import warnings

import numpy as np
import pytest
import scipy
import xarray as xr

import xmstou as xm
from tests import intervals

DAYS = xr.date_range("2000-01-01", periods=3652)
WINTER = np.cos(2 * np.pi * (DAYS.day_of_year.values - 15) / 365.25)[:, None]
STATIONS = 16
LEVELS = [0.02, 0.5, 0.98]


def network(seed, times=DAYS):
    """Stations from west to east, and a standard normal field at them."""
    random = np.random.default_rng(seed)
    x = np.linspace(0, 300, STATIONS)
    y = random.uniform(0, 100, STATIONS)
    root = np.linalg.cholesky(np.exp(-np.hypot(x - x[:, None], y - y[:, None]) / 100))
    white = random.normal(size=(len(times), STATIONS)) @ root.T
    z = scipy.signal.lfilter([0.84**0.5], [1, -0.4], white, axis=0)
    coords = {"time": times, "x": ("station", x), "y": ("station", y)}
    return xr.DataArray(z, coords, ("time", "station"))


def quiet_fit(data, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", xm.XmstouWarning)
        return data.mstou.fit(**options)


def skewed(z, x, winter):
    """Skewed to the left in the west in winter, and to the right in the east."""
    bend = 0.4 * (x / 150 - 1) * winter + 1e-9
    return np.expm1(bend * z) / bend


def rainy(z, x, winter):
    """In the west it is dry in winter, and in the east in summer. Amounts differ by neither."""
    dry = scipy.special.ndtr(0.3 + (1 - x / 150) * winter)
    share = (scipy.special.ndtr(z) - dry) / (1 - dry)
    return -5 * np.log1p(-np.maximum(share, 0))


@pytest.fixture(scope="module", params=[skewed, rainy])
def case(request):
    z = network(0)
    data = z.copy(data=request.param(z.values, z["x"].values, WINTER))
    return request.param, z, data, quiet_fit(data, marginal="local", nugget=True)


def climate(fit, template, levels):
    """The quantiles where there are no data."""
    with pytest.warns(xm.XmstouWarning, match="No target has a datum"):
        return (template * np.nan).mstou.krige(fit, quantiles=levels)


def test_each_place_and_season_gets_its_own_quantiles(case):
    law, z, data, fit = case
    scores = scipy.special.ndtri(LEVELS)[:, None, None]
    truth = law(scores, z["x"].values, WINTER[:365])
    local = climate(fit, data[:365], LEVELS)["quantiles"].values
    pooled = climate(quiet_fit(data, marginal="empirical"), data[:365], LEVELS)["quantiles"].values
    assert np.abs(local - truth).mean() < 0.55 * np.abs(pooled - truth).mean()


def test_a_new_place_gets_the_shape_of_its_region(case):
    law, _, data, fit = case
    west = data[15:16, :1].assign_coords(x=("station", [30.0]), y=("station", [50.0]))
    east = west.assign_coords(x=("station", [270.0]))
    levels = [0.7, 0.98]
    quantiles = [climate(fit, place, levels)["quantiles"].values.ravel() for place in (west, east)]
    truth = [law(scipy.special.ndtri(levels), x, 1.0) for x in (30.0, 270.0)]
    np.testing.assert_allclose(np.subtract(*quantiles), np.subtract(*truth), rtol=0.5, atol=0.2)


def test_anomalies_undo_a_simulation_in_any_chunks(case):
    _, _, data, fit = case
    template = data[100:400]
    simulated = template.mstou.simulate(fit, seed=1)
    field = template.mstou.simulate(fit.model, seed=1)
    is_between = (simulated != 0).values
    np.testing.assert_allclose(
        fit.anomalies(simulated).values[is_between], field.values[is_between], atol=1e-4
    )
    lazy = template[:, ::-1].chunk(time=70, station=5).mstou.simulate(fit, seed=1)
    np.testing.assert_allclose(lazy[:, ::-1], simulated, atol=0.05)


def test_moments_are_those_of_the_quantiles(case):
    _, _, data, fit = case
    levels = (np.arange(2000) + 0.5) / 2000
    kriged = climate(fit, data[:300:100], levels)
    deviation = kriged["quantiles"].std("quantile")
    bias = kriged["estimate"] - kriged["quantiles"].mean("quantile")
    np.testing.assert_allclose(bias / deviation, 0, atol=0.02)
    np.testing.assert_allclose(kriged["error"], deviation, rtol=0.05)


def test_predictions_are_calibrated_and_see_nothing_that_is_left_out(case):
    _, _, data, fit = case
    hidden = data.copy(data=np.random.default_rng(1).random(data.shape) < 0.1)
    scores = data.mstou.cross_validate(fit, leave_out=hidden, neighbours=12)
    assert scores["coverage"] == pytest.approx(0.95, abs=0.02)
    changed = data.where(~hidden, data + 3).mstou.cross_validate(
        fit, leave_out=hidden, neighbours=12
    )
    xr.testing.assert_allclose(changed["estimate"], scores["estimate"])


def test_a_stored_fit_and_a_fit_of_chunks_are_the_same(case, tmp_path):
    _, _, data, fit = case
    fit.to_netcdf(tmp_path / "fit.nc")
    stored = xm.open_fit(tmp_path / "fit.nc")
    expected = data[:50].mstou.simulate(fit, seed=1)
    xr.testing.assert_equal(data[:50].mstou.simulate(stored, seed=1), expected)
    assert (tmp_path / "fit.nc").stat().st_size < 400_000
    chunked = quiet_fit(data.chunk(time=1000, station=6), marginal="local", nugget=True)
    xr.testing.assert_allclose(chunked.anomalies(data), fit.anomalies(data), atol=1e-5)
    intervals.assert_brief_bootstrap_suits_error(stored, "c")


def test_a_plain_field_mostly_gets_the_pooled_marginal():
    fits = [quiet_fit(np.exp(network(seed)[:1500] / 2), marginal="local") for seed in range(10)]
    assert sum("adjusted locally" in " ".join(fit.summary().split()) for fit in fits) <= 4
    # The truth is the same everywhere, and its 90% quantile is exp(0.64).
    for fit in fits:
        upper = climate(fit, network(0)[:365], [0.9])["quantiles"]
        assert upper.std() < 0.05 * upper.mean()


def test_the_night_is_dark_in_every_season():
    hours = xr.date_range("2001-01-01", periods=3 * 8760, freq="h")
    height = -0.3 * np.cos(2 * np.pi * hours.day_of_year / 365) - 0.6 * np.cos(
        np.pi * hours.hour / 12
    )
    noise = scipy.signal.lfilter([0.6], [1, -0.8], np.random.default_rng(0).normal(size=len(hours)))
    light = np.maximum(height.values, 0) * 1000 * scipy.special.ndtr(noise)
    sun = xr.DataArray(light, {"time": hours})
    simulated = sun.mstou.simulate(quiet_fit(sun, auto=True), seed=1)
    assert (simulated[height.values < -0.17] > 10).mean() < 0.001
    by_season = [values.groupby("time.season").mean() for values in (simulated, sun)]
    np.testing.assert_allclose(*by_season, rtol=0.15)


def test_rivers_of_any_size_keep_their_low_flows():
    z = network(0)
    flow = np.geomspace(1, 500, STATIONS) * np.exp(np.linspace(1, 0.4, STATIONS) * z - WINTER)
    members = flow.mstou.simulate(quiet_fit(flow, auto=True), members=4, seed=1)
    ratios = members.quantile(0.01, ["member", "time"]) / flow.quantile(0.01, "time")
    np.testing.assert_allclose(ratios, 1, atol=0.2)


def test_a_small_but_certain_pattern_is_kept():
    z = network(0)
    rain = 10 * np.maximum(z - 0.45, 0) ** 1.5 * (0.65 + 0.7 * z["x"] / 300)
    members = rain.mstou.simulate(quiet_fit(rain, auto=True), members=8, seed=1)
    np.testing.assert_allclose(members.mean(["member", "time"]) / rain.mean("time"), 1, atol=0.15)


def test_a_week_and_a_seasonal_day_are_found_and_drawn():
    hours = xr.date_range("2001-01-01", periods=3 * 2920, freq="3h")
    daily = np.cos(np.pi * hours.hour.values / 12)
    yearly = np.cos(2 * np.pi * hours.day_of_year.values / 365)
    mean = 5 * yearly + (3 + 2 * yearly) * daily + np.sin(2 * np.pi * np.arange(len(hours)) / 56)
    data = xr.DataArray(mean + np.random.default_rng(0).normal(size=len(hours)), {"time": hours})
    fit = quiet_fit(data, auto=True)
    assert fit._record.options.mean == ["year", "day", "week", "day*year"]
    assert np.std(climate(fit, data, [0.5])["estimate"] - mean) < 0.1


def test_a_coordinate_called_week_is_still_a_covariate():
    data = network(0)[:200].assign_coords(week=("time", np.arange(200) // 7))
    assert "'week' for all places" in quiet_fit(data + data["week"], mean=["week"]).summary()


def test_zero_is_a_bound_only_with_evidence():
    mild = 12 + 2 * network(0)[:300]
    fit = quiet_fit(mild, marginal="empirical")
    frost = mild[:5] - 30
    beside = frost[:, :1].assign_coords(x=("station", [0.01]))
    np.testing.assert_allclose(
        frost.mstou.krige(fit, onto=beside)["estimate"], frost[:, :1], atol=1
    )

    declared = quiet_fit(mild.assign_attrs(valid_min=0.0), marginal="empirical")
    with pytest.warns(xm.XmstouWarning, match="below 0, which is a bound"):
        assert (frost.mstou.krige(declared, onto=beside)["estimate"] >= 0).all()


def test_a_trend_or_a_season_that_is_carried_far_gets_a_warning():
    data = network(0)
    with_trend = quiet_fit(data[:100], mean=["trend"], marginal="normal")
    carried = data[100:190].mstou.simulate(with_trend, seed=1)
    assert carried.values.std() == pytest.approx(1, abs=0.2)  # of some 200 independent values
    with pytest.warns(xm.XmstouWarning, match="trend is carried beyond"):
        data[210:220].mstou.simulate(with_trend, seed=1)

    winters = data[DAYS.month.isin([12, 1, 2])]
    seasonal = quiet_fit(winters, mean=["year"], marginal="normal")
    assert data[:70].mstou.simulate(seasonal, seed=1).values.std() == pytest.approx(1, abs=0.2)
    with pytest.warns(xm.XmstouWarning, match="never saw this part of the year"):
        data[180:190].mstou.simulate(seasonal, seed=1)
