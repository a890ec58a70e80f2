"""Covariates on grids of their own: how they are sampled, chosen and missed."""

import warnings

import numpy as np
import pandas as pd
import pyproj
import pytest
import xarray as xr

import xmstou as xm
from tests import cases
from xmstou.coordinates import read, sampling

FRAMES = 120
TIMES = pd.date_range("2001-01-01", periods=FRAMES + 4, freq="h")
KM = {"units": "km"}
NOISE = cases.gaussian_model(c=8.0, time_unit="h", space_unit="km", nugget=0.05)


def network(count=25):
    x, y = np.random.default_rng(0).uniform(1, 19, (2, count))
    coords = {"time": TIMES[:FRAMES], "x": ("station", x, KM), "y": ("station", y, KM)}
    return xr.DataArray(np.zeros((FRAMES, count)), coords, ("time", "station"), name="value")


def sampled(covariate, array, window=None):
    return sampling.sampled(covariate, read(array, None), array, None, window)


@pytest.fixture(scope="module")
def radar():
    axis = np.arange(21.0)
    grid = xm.grid(time=TIMES, x=axis, y=axis)
    grid["x"].attrs = grid["y"].attrs = KM
    model = cases.gaussian_model(c=2.0, time_unit="h", space_unit="km")
    return grid.mstou.simulate(model, seed=1).drop_attrs(deep=False)


def at_places(field, places):
    values = field.sel(time=places["time"]).interp(x=places["x"], y=places["y"])
    return places.copy(data=values.transpose(*places.dims).values)


@pytest.fixture(scope="module")
def gauges(radar):
    noise = network().mstou.simulate(NOISE, seed=2).drop_attrs(deep=False)
    return noise + 2 * at_places(radar, network())


@pytest.fixture(scope="module")
def fit(gauges, radar):
    return gauges.mstou.fit(covariates={"radar": radar}, nugget=True)


@pytest.mark.parametrize("chunks", [None, {"time": 7, "x": 5}])
def test_a_grid_is_interpolated_as_xarray_does(radar, chunks):
    between = network().assign_coords(time=TIMES[:FRAMES] + pd.Timedelta("20min"))
    expected = radar.interp(time=between["time"], x=between["x"], y=between["y"])
    covariate = radar[:, ::-1].transpose("y", "time", "x")
    np.testing.assert_allclose(
        sampled(covariate.chunk(chunks) if chunks else covariate, between), expected, atol=1e-9
    )


def test_other_stations_are_weighted_by_their_inverse_squared_distance(fit, gauges, radar):
    x, y = np.random.default_rng(1).uniform(0, 20, (2, 40))
    others = at_places(radar, network(40).assign_coords(x=("station", x, KM), y=("station", y, KM)))
    distances = np.hypot(gauges["x"].values[:, None] - x, gauges["y"].values[:, None] - y)
    is_among_nearest = distances <= np.sort(distances)[:, [3]]
    weights = is_among_nearest / distances**2
    at_gauges = gauges.copy(data=others.values @ weights.T / weights.sum(axis=1))
    np.testing.assert_allclose(
        fit.anomalies(gauges, covariates={"radar": others}),
        fit.anomalies(gauges, covariates={"radar": at_gauges}),
        atol=1e-6,
    )


def test_a_covariate_has_its_own_unit_of_length(radar):
    in_metres = radar.assign_coords({n: (n, 1000 * radar[n].values, {"units": "m"}) for n in "xy"})
    np.testing.assert_allclose(sampled(in_metres, network()), sampled(radar, network()))


def test_a_covariate_has_its_own_crs():
    crs = pyproj.CRS("EPSG:32632")
    x, y = np.linspace(4e5, 6e5, 21), np.linspace(54e5, 56e5, 31)
    metres = {"units": "m"}
    coords = {"x": ("x", x, metres), "y": ("y", y, metres), "crs": ((), 0, crs.to_cf())}
    easting = xr.DataArray(np.tile(x, (31, 1)), coords, ("y", "x"), attrs={"grid_mapping": "crs"})
    lon, lat = np.array([8.5, 9.0, 9.7]), np.array([49.2, 50.1, 49.6])
    places = xr.DataArray(
        np.zeros(3), {"lon": ("station", lon), "lat": ("station", lat)}, "station"
    )
    expected, _ = pyproj.Transformer.from_crs(4326, crs, always_xy=True).transform(lon, lat)
    np.testing.assert_allclose(sampled(easting, places), expected)


def test_a_global_covariate_is_read_across_its_seam():
    coords = {"lat": [-10.0, 10.0], "lon": [0.0, 90.0, 180.0, 270.0]}
    belt = xr.DataArray(np.tile([0.0, 1.0, 2.0, 3.0], (2, 1)), coords, ("lat", "lon"))
    coords = {"lon": ("station", [-45.0, -135.0, 45.0]), "lat": ("station", [0.0, 1.0, 2.0])}
    np.testing.assert_allclose(
        sampled(belt, xr.DataArray(np.zeros(3), coords, "station")), [1.5, 2.5, 0.5]
    )


def test_a_covariate_has_its_own_calendar():
    days = xr.date_range("2004-01-01", periods=365, calendar="noleap", use_cftime=True)
    number = xr.DataArray(np.arange(365.0), {"time": days})
    dates = pd.to_datetime(["2004-02-27", "2004-03-01", "2004-03-04"])
    np.testing.assert_allclose(
        sampled(number, network()[:3].assign_coords(time=dates)), [57, 59, 62]
    )


def test_nothing_is_sampled_beyond_a_covariate_or_across_its_outage(radar):
    values = sampled(radar.drop_isel(time=[5, 6]).sel(x=slice(0, 10)), network())
    is_missing = np.isin(np.arange(FRAMES), [5, 6])[:, None] | (network()["x"].values > 10.5)
    np.testing.assert_array_equal(values.isnull(), is_missing)


@pytest.mark.parametrize("label", ["left", "right"])
def test_finer_steps_are_averaged_as_the_data_were(gauges, radar, label):
    coarse = gauges.resample(time="4h", label=label, closed=label).mean()[1:-1]
    averaged = radar.resample(time="4h", label=label, closed=label).mean()
    by_hand, automatic = (
        coarse.mstou.fit(covariates={"radar": each}, nugget=True).anomalies(
            coarse, covariates={"radar": each}
        )
        for each in (averaged, radar)
    )
    np.testing.assert_allclose(automatic, by_hand, atol=1e-6)


def test_the_slope_is_found(fit, gauges, radar):
    noise = gauges - 2 * at_places(radar, gauges)
    assert xr.corr(fit.anomalies(gauges, covariates={"radar": radar}), noise) > 0.999


def test_a_coordinate_on_time_and_station_serves_too(fit, gauges, radar):
    labelled = gauges.assign_coords(radar=at_places(radar, gauges).variable)
    np.testing.assert_allclose(
        labelled.mstou.fit(mean=["radar"], nugget=True).anomalies(labelled),
        fit.anomalies(gauges, covariates={"radar": radar}),
        atol=1e-6,
    )


def test_a_merged_map_has_the_detail_of_the_covariate_and_true_errors(fit, gauges, radar):
    onto = radar[:FRAMES, ::2, ::2]
    truth = 2 * onto + onto.mstou.simulate(NOISE, seed=2)
    merged = gauges.mstou.krige(fit, onto=onto, covariates={"radar": radar})
    errors = merged["estimate"] - truth
    assert errors.std() < 0.8
    assert (errors / merged["error"]).std() == pytest.approx(1, abs=0.1)


def test_chunks_change_nothing_and_compute_nothing(fit, gauges, radar, nothing_computes):
    onto = radar[:8]
    eager = gauges.mstou.krige(fit, onto=onto, covariates={"radar": radar})
    with nothing_computes():
        lazy = gauges.mstou.krige(
            fit, onto=onto.chunk(time=3, x=11), covariates={"radar": radar.chunk(time=50, y=8)}
        )
    xr.testing.assert_allclose(lazy.compute(), eager)


def test_a_chunked_covariate_gives_the_same_fit(fit, gauges, radar):
    lazy = gauges.chunk(time=50).mstou.fit(covariates={"radar": radar.chunk(time=30)}, nugget=True)
    assert lazy.params["nugget"] == pytest.approx(fit.params["nugget"], rel=1e-3)


def test_a_missing_covariate_widens_the_error_and_warns(fit, gauges, radar):
    onto = radar[:4, ::4, ::4]
    whole = gauges.mstou.krige(fit, onto=onto, covariates={"radar": radar})
    with pytest.warns(xm.XmstouWarning, match="'radar', which is missing"):
        part = gauges.mstou.krige(
            fit, onto=onto, covariates={"radar": radar.where(radar["x"] < 20)}
        )
    # Where it is missing, the covariate stands at its mean, and its effect counts as an error.
    effect = 2 * at_places(radar, gauges)
    lost = (whole["estimate"] - part["estimate"]).sel(x=20)
    np.testing.assert_allclose(lost, 2 * onto.sel(x=20) - effect.mean(), rtol=0.03, atol=1e-3)
    added = part["error"] ** 2 - whole["error"] ** 2
    np.testing.assert_allclose(added.sel(x=20), effect.var(), rtol=0.05)
    np.testing.assert_allclose(added.drop_sel(x=20), 0, atol=1e-9)


def test_a_forecast_follows_the_future_of_the_covariate(fit, gauges, radar):
    forecast = gauges.mstou.forecast(fit, steps=4, members=50, seed=1, covariates={"radar": radar})
    mean = forecast.mean("member")
    assert xr.corr(mean, at_places(radar, mean)) > 0.9


def test_ensembles_follow_it_and_honour_the_data(fit, gauges, radar):
    covariates = {"radar": radar}
    free = gauges.mstou.simulate(fit, seed=1, covariates=covariates)
    assert xr.corr(free, at_places(radar, gauges)) > 0.8
    bound = gauges.mstou.simulate(fit, given=gauges, seed=1, covariates=covariates)
    np.testing.assert_allclose(bound, gauges, atol=1e-6)


def test_a_check_draws_its_members_with_the_covariate(fit, gauges, radar):
    def passed(covariate):
        report = gauges.mstou.check(fit, members=10, seed=1, covariates={"radar": covariate})
        return report["passed"]

    assert passed(radar).all()
    assert not passed(3 * radar).sel(statistic="spread")


def test_a_saved_fit_predicts_alike(fit, gauges, radar, tmp_path):
    fit.to_netcdf(tmp_path / "fit.nc")
    scores = [
        gauges.mstou.cross_validate(each, covariates={"radar": radar})["rmse"]
        for each in (fit, xm.open_fit(tmp_path / "fit.nc"))
    ]
    assert scores[0] == pytest.approx(scores[1])


@pytest.mark.filterwarnings("ignore:The fit is poor")
@pytest.mark.parametrize("frames", [0, slice(None)], ids=["one map", "series"])
def test_the_covariate_that_helps_is_kept_among_useless_ones(radar, frames):
    places = network(120)
    data = places.mstou.simulate(NOISE, seed=2).drop_attrs(deep=False) + at_places(radar, places)
    others = {f"other{n}": radar.roll(time=15 * n)[frames] for n in range(1, 7)}
    covariates = {"radar": radar[frames], **others}
    with warnings.catch_warnings(record=True, action="always") as caught:
        fit = data[frames].mstou.fit(auto=True, components=1, covariates=covariates)
    said = " ".join(str(each.message) for each in caught)
    kept = fit._record.options.mean
    assert "radar" in kept
    assert all((name in kept) != (f"{name!r} is not used" in said) for name in others)


def test_classes_have_a_level_each(radar):
    places = network(150)[0]
    names = np.array(["clay", "peat", "sand"])
    numbers = (radar["x"] // 2 + radar["y"] // 3).astype(int) % 3
    soil = numbers.copy(data=names[numbers])
    levels = numbers.copy(data=np.array([0.0, 9.0, 3.0])[numbers])
    at_stations = levels.sel(x=places["x"], y=places["y"], method="nearest").values
    data = places.mstou.simulate(NOISE, seed=2).drop_attrs(deep=False) + at_stations
    fit = data.mstou.fit(auto=True, marginal="normal", covariates={"soil": soil})
    mapped = data.mstou.krige(fit, onto=radar[0], covariates={"soil": soil})["estimate"]
    assert (mapped - levels).std() < 1.1


def test_rain_keeps_its_atom_and_gains_from_a_dry_covariate(radar):
    def rain(field):
        return np.maximum(field - 0.8, 0) ** 2

    places = network()
    latent = 0.8 * at_places(radar, places) + 0.6 * places.mstou.simulate(NOISE, seed=2)
    data = rain(latent).drop_attrs(deep=False)
    covariates = {"radar": rain(radar)}
    alone = data.mstou.cross_validate(data.mstou.fit(marginal="empirical", nugget=True))
    fit = data.mstou.fit(marginal="empirical", nugget=True, covariates=covariates)
    merged = data.mstou.cross_validate(fit, covariates=covariates)
    assert merged["rmse"] < 0.85 * alone["rmse"]
    drawn = data.mstou.simulate(fit, seed=1, members=10, covariates=covariates)
    assert drawn.min() == 0
    assert (drawn == 0).mean() == pytest.approx(np.mean(data.values == 0), abs=0.04)
    with pytest.warns(xm.XmstouWarning, match="missing"):
        without = data.mstou.simulate(fit, seed=1, members=10)
    assert (without == 0).mean() == pytest.approx(np.mean(data.values == 0), abs=0.04)


@pytest.mark.parametrize(
    ("covariates", "error", "message"),
    [
        (lambda radar: radar, TypeError, "map names"),
        (lambda radar: {"x": radar}, ValueError, "name of an axis"),
        (lambda radar: {"a": radar.expand_dims(member=2)}, ValueError, "Select one"),
        (lambda radar: {"a": radar * np.nan}, ValueError, "no values"),
    ],
)
def test_bad_covariates_are_refused(gauges, radar, covariates, error, message):
    with pytest.raises(error, match=message):
        gauges.mstou.fit(covariates=covariates(radar))
