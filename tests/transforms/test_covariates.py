"""Covariates have units, fills and gaps as data do, and may come in any shape that fixes them."""

import numpy as np
import pytest
import scipy
import xarray as xr

import xmstou as xm
from tests.transforms import saved

LAPSE_RATE = -0.0065
STATIONS = 60
LATE = [1e6]  # the data say nothing of the field by then, so an estimate is the mean

pytestmark = pytest.mark.filterwarnings("ignore:No target has a datum")


@pytest.fixture(scope="module")
def data():
    random = np.random.default_rng(3)
    altitude = np.linspace(100, 1500, STATIONS)
    random.shuffle(altitude)
    coords = {name: ("station", random.uniform(0, 50, STATIONS), {"units": "km"}) for name in "xy"}
    coords["time"] = np.arange(120.0)
    coords["altitude"] = ("station", altitude, {"units": "m"})
    points = np.column_stack([coords["x"][1], coords["y"][1]])
    in_space = np.exp(-scipy.spatial.distance.cdist(points, points) / 10)
    in_time = scipy.linalg.toeplitz(0.5 ** np.arange(120))
    white = random.normal(size=(120, STATIONS))
    field = 0.4 * np.linalg.cholesky(in_time) @ white @ np.linalg.cholesky(in_space).T
    noise = field - field.mean(axis=0) + random.normal(0, 0.03, STATIONS)
    return xr.DataArray(10 + LAPSE_RATE * altitude + noise, coords, ("time", "station"))


def fitted(data, **terms):
    return data.mstou.fit(**terms, marginal="normal")


@pytest.fixture(scope="module")
def fit(data):
    return fitted(data, mean=["place", "altitude"])


def target(altitude, **attrs):
    coords = {name: ("station", [20.0], {"units": "km"}) for name in "xy"}
    place = xr.DataArray([0.0], coords, "station").expand_dims(time=LATE)
    return place.assign_coords(altitude=("station", [altitude], attrs))


def kriged(data, fit, onto):
    return data.mstou.krige(fit, onto=onto).squeeze()


def with_altitude(data, values, **attrs):
    return data.assign_coords(altitude=("station", values, {"units": "m", **attrs}))


@pytest.mark.parametrize(("unit", "altitude"), [("m", 1000), ("km", 1.0), ("ft", 1000 / 0.3048)])
def test_a_unit_is_converted_also_by_a_stored_fit(data, fit, tmp_path, unit, altitude):
    fit.to_netcdf(tmp_path / "fit.nc")
    result = kriged(data, xm.open_fit(tmp_path / "fit.nc"), target(altitude, units=unit))
    assert result["estimate"] == pytest.approx(3.5, abs=0.15)


def test_a_unit_of_another_quantity_is_refused(data, fit):
    with pytest.raises(ValueError, match="'altitude' is in 'hPa' here, and was fitted in 'm'"):
        kriged(data, fit, target(900.0, units="hPa"))


@pytest.mark.parametrize(
    ("stored", "attrs"),
    [(-7, {"nodata": -7}), (-7, {"_FillValue": -7}), (-7, {"nodata": -7, "scale_factor": 0.5})],
)
def test_a_declared_fill_is_missing(data, fit, stored, attrs):
    with pytest.warns(xm.XmstouWarning, match="lack"):
        expected = kriged(data, fit, target(np.nan))
    with pytest.warns(xm.XmstouWarning, match="lack"):
        result = kriged(data, fit, target(np.int16(stored), **attrs))
    assert result["estimate"] == expected["estimate"]


def test_an_undeclared_fill_is_missing_but_a_hill_of_999_m_is_not(data, fit):
    with pytest.warns(xm.XmstouWarning) as caught:
        result = kriged(data, fit, target(-9999.0))
    assert any("'altitude' holds -9999" in str(warning.message) for warning in caught)
    assert data.mean("time").min() < result["estimate"] < data.mean("time").max()
    assert kriged(data, fit, target(999.0))["estimate"] == pytest.approx(3.5, abs=0.15)


def test_the_error_grows_beyond_the_fitted_range(data, fit):
    within = kriged(data, fit, target(1500.0))["error"]
    with pytest.warns(xm.XmstouWarning, match="'altitude' was fitted from 100 to 1500 m"):
        beyond = kriged(data, fit, target(2900.0))["error"]
    # One width beyond the range, half of the extrapolated effect is in doubt.
    assert np.sqrt(beyond**2 - within**2) == pytest.approx(-LAPSE_RATE * 1400 / 2, rel=0.03)


def test_extrapolation_does_not_take_the_scale_to_zero(data):
    calm_on_hills = (data - data.mean("time")) * (1700 - data["altitude"]).variable
    fit = fitted(calm_on_hills, scale=["altitude"])
    at_the_top = kriged(calm_on_hills, fit, target(1500.0))["error"]
    with pytest.warns(xm.XmstouWarning, match="extrapolated"):
        above = kriged(calm_on_hills, fit, target(3000.0))["error"]
    assert above == pytest.approx(0.2 * at_the_top)


def test_spare_dimensions_are_dropped_unless_the_covariate_changes_along_them(data, fit):
    onto = target(0.0).expand_dims(band=2)
    repeated = onto.assign_coords(altitude=(onto.dims, np.full(onto.shape, 1000.0)))
    members = repeated.isel(band=[0]).mstou.simulate(fit, seed=1)
    assert members.item() == pytest.approx(target(1000.0).mstou.simulate(fit, seed=1).item())
    changing = onto.assign_coords(altitude=(("band", "station"), [[500.0], [900.0]]))
    with pytest.raises(ValueError, match=r"changes along \['band'\]"):
        changing.mstou.simulate(fit, seed=1)


@pytest.mark.parametrize("mean", [["place", "altitude"], ["altitude"]])
def test_a_station_without_the_covariate_keeps_its_level_and_leaves_the_slope(data, mean):
    altitude = data["altitude"].values.copy()
    altitude[4] = -9999
    with pytest.warns(xm.XmstouWarning, match="holds -9999"):
        fit = fitted(with_altitude(data, altitude), mean=mean)
    assert "'altitude' at 1 of the places" in str(fit.summary())
    assert saved.levels(fit, "mean").ravel()[4] == pytest.approx(data[:, 4].mean())
    declared = with_altitude(data, altitude, nodata=-9999)  # as the warning advises
    assert kriged(declared, fit, target(1000.0))["estimate"] == pytest.approx(3.5, abs=0.15)
    with pytest.warns(xm.XmstouWarning, match="1 new places lack"):  # once it is left out
        estimates = declared.mstou.cross_validate(fit, leave_out="place")["estimate"]
    # The others are predicted from their altitude, and so miss by less than the field varies.
    assert (estimates - data).drop_isel(station=4).values.std() < 0.4
    assert data.min() < estimates[:, 4].values.mean() < data.max()


@pytest.mark.parametrize(
    ("coordinate", "message"),
    [
        (2.0, "does not vary"),
        (("station", [f"farm {n}" for n in range(60)]), "has 60 classes"),
        ((("time", "station"), np.ones((120, 60))), "does not vary"),
        (("time", np.r_[-999, np.arange(119.0)]), "-999 looks like a fill"),
    ],
)
def test_what_is_no_covariate_is_refused_as_one(data, coordinate, message):
    with pytest.raises(ValueError, match=f"The covariate 'other'.*{message}"):
        data.assign_coords(other=coordinate).mstou.fit(mean=["other"])


def test_a_class_may_be_given_as_true_or_false(data):
    is_town = np.arange(STATIONS) % 2 == 0
    warmer = (data - data.mean("time") + 2 * is_town).assign_coords(town=("station", is_town))
    levels = saved.levels(fitted(warmer, mean=["town"]), "mean").ravel()
    np.testing.assert_allclose(levels, 2 * is_town, atol=1e-9)


def test_a_covariate_along_time_is_converted_and_its_future_must_be_given(data):
    sea = 10 + np.sin(data["time"].values / 5)
    driven = (data + 3 * sea[:, None]).assign_coords(sea=("time", sea, {"units": "degC"}))
    fit = fitted(driven, mean=["place", "sea", "altitude"])
    with pytest.raises(ValueError, match=r"simulate\(fit, given=data\)"):
        driven.mstou.forecast(fit)

    onto = target(1000.0).assign_coords(sea=("time", [283.15], {"units": "K"}))
    assert onto.mstou.simulate(fit, given=driven, seed=1).item() == pytest.approx(33.5, abs=2)
    within = kriged(driven, fit, onto)
    assert within["estimate"] == pytest.approx(33.5, abs=0.2)
    with pytest.warns(xm.XmstouWarning, match="'sea' was fitted from"):
        beyond = kriged(driven, fit, onto.assign_coords(sea=13.0))
    assert np.sqrt(beyond["error"] ** 2 - within["error"] ** 2) == pytest.approx(3, rel=0.05)


@pytest.mark.filterwarnings("ignore::xmstou.XmstouWarning")
@pytest.mark.parametrize("form", ["long table", "one map"])
def test_auto_takes_the_covariate_and_accounts_for_the_rest(data, form):
    rank = data["altitude"].values.argsort().argsort()
    altitude = data["altitude"].where(rank != 10)
    offered = data.assign_coords(
        altitude=altitude,
        serial=("station", rank),
        train=("station", rank < 15),
        noise=("station", np.random.default_rng(1).normal(size=STATIONS)),
    )
    if form == "one map":
        offered = offered.isel(time=0, drop=True)
    else:
        offered = offered.assign_coords(altitude=altitude.broadcast_like(data).variable)
    summary = " ".join(str(offered.mstou.fit(auto=True).summary()).split())
    assert "'altitude': held-out squared error -" in summary
    assert "no 'noise': no clear gain" in summary
    assert "no 'serial', 'train': a label" in summary


def test_stations_without_the_covariate_leave_a_map_as_it_is_without_them(data):
    one_map = data.isel(time=0, drop=True)
    has_altitude = np.arange(STATIONS) % 10 > 0
    patchy = with_altitude(one_map, np.where(has_altitude, data["altitude"], np.nan))
    fit = fitted(patchy, mean=["altitude"], moments="vecchia")
    onto = one_map.assign_coords(x=one_map["x"].copy(data=one_map["x"].values + 1))
    expected = patchy[has_altitude].mstou.krige(fit, onto=onto, neighbours=STATIONS)
    with pytest.warns(xm.XmstouWarning, match="lack") as caught:
        result = patchy.mstou.krige(fit, onto=onto, neighbours=STATIONS)
    assert any("data at 6 places lack" in str(warning.message) for warning in caught)
    xr.testing.assert_allclose(result, expected, atol=1e-4)
    with pytest.warns(xm.XmstouWarning, match="lack"):
        at_stations = patchy.mstou.krige(fit)["estimate"]
    np.testing.assert_array_equal(at_stations, one_map)


def test_a_new_station_without_the_covariate_fills_its_own_gaps(data):
    fit = fitted(data[:, 1:], mean=["place", "altitude"])
    gappy = data[:20].where(data["time"] != 10)

    def weight_of_own_values(record):
        raised = record + np.eye(STATIONS)[0]
        change = raised.mstou.krige(fit)["estimate"] - record.mstou.krige(fit)["estimate"]
        return float(change[10, 0])

    with pytest.warns(xm.XmstouWarning, match="1 new places lack"):
        weight = weight_of_own_values(with_altitude(gappy, np.r_[np.nan, data["altitude"][1:]]))
    assert weight == pytest.approx(weight_of_own_values(gappy))
    assert abs(weight) > 1e-3  # a station that is left out has none
