"""Sensors that share a place, and the row of a pole."""

import dataclasses
import warnings

import numpy as np
import pytest
import xarray as xr

import xmstou as xm
from tests import cases
from tests.prediction import dense

NUGGET = 0.3
SITE_NOISE = xm.SiteNoise(0.5, 0.2)
QUIET = cases.gaussian_model(waves=2**8)
NOISY = dataclasses.replace(QUIET, nugget=NUGGET, site_noise=SITE_NOISE)
TRIO = ["a", "g", "i"]  # they share a place, as "c" and "h" do
LEVELS = {"g": 5.0, "i": -2.0, "h": 3.0}
EVERY_VALUE = 4 * 9


def network(frames):
    places = cases.stations(frames, 6, side=3)
    return places[:, [0, 1, 2, 3, 4, 5, 0, 2, 0]].assign_coords(station=list("abcdefghi"))


def with_gaps(template, share=0.25):
    random = np.random.default_rng(0)
    values = random.normal(size=template.shape)
    return template.copy(data=np.where(random.random(values.shape) < share, np.nan, values))


def covariance(first, second):
    """The field's covariance, plus the noise's between values of one and the same sensor."""
    one = first.stack(point=["time", "station"])
    other = second.stack(point=["time", "station"])
    lags = np.abs(other["time"].values - one["time"].values[:, None])
    same_sensor = other["station"].values == one["station"].values[:, None]
    noise = NUGGET * (lags == 0) + SITE_NOISE.variance * np.exp(-SITE_NOISE.rate * lags)
    field = dense.covariance(QUIET, dense.coordinates(first), dense.coordinates(second))
    return field + same_sensor * noise


def conditioned(data, targets):
    """The mean and the standard deviation by dense algebra, in the targets' shape."""
    known = data.notnull().values.ravel()
    towards = covariance(data, targets)[known]
    weights = np.linalg.solve(covariance(data, data)[np.ix_(known, known)], towards)
    mean = data.values.ravel()[known] @ weights
    variance = np.maximum(NOISY.variance - (weights * towards).sum(axis=0), 0)
    return mean.reshape(targets.shape), np.sqrt(variance).reshape(targets.shape)


@pytest.fixture(scope="module")
def levelled():
    template = network(300)
    offsets = [LEVELS.get(name, 0.0) for name in template["station"].values]
    return template.mstou.simulate(NOISY, seed=1) + np.array(offsets)


@pytest.fixture(scope="module")
def fit(levelled, tmp_path_factory):
    """A fit that has been through a file."""
    with warnings.catch_warnings(action="ignore", category=xm.XmstouWarning):
        fitted = levelled.mstou.fit(mean=["place"], scale=["place"], marginal="normal", nugget=True)
    path = tmp_path_factory.mktemp("sensors") / "fit.nc"
    fitted.to_netcdf(path)
    return xm.open_fit(path)


@pytest.mark.parametrize("footprint", [None, xm.Footprint(0.5, 0, {"x": 0.5, "y": 0.5})])
def test_sensors_have_noise_of_their_own_over_one_field(footprint):
    template = network(2000)
    field = template.mstou.simulate(dataclasses.replace(QUIET, footprint=footprint), seed=1)
    noisy = dataclasses.replace(NOISY, footprint=footprint)
    noise = template.mstou.simulate(noisy, seed=1) - field
    tol = field.attrs["mstou_tol"]  # waves are summed to this
    np.testing.assert_allclose(field.sel(station="a"), field.sel(station="g"), atol=tol)
    # The site noise leaves some 500 independent values, so a covariance has the error 0.04.
    expected = (NUGGET + SITE_NOISE.variance) * np.eye(9)
    np.testing.assert_allclose(np.cov(noise.T), expected, atol=0.16)


def test_a_model_keeps_the_noise_of_each_place_in_any_order_and_chunks():
    model = cases.model(2, nugget=NUGGET, site_noise=SITE_NOISE)
    template = network(5)
    whole = template.mstou.simulate(model, seed=1)
    assert whole[:, :6].equals(template[:, :6].mstou.simulate(model, seed=1))
    assert whole[:, ::-1].equals(template[:, ::-1].chunk(station=2).mstou.simulate(model, seed=1))
    unnamed = template.drop_vars("station").mstou.simulate(model, seed=1)
    np.testing.assert_array_equal(unnamed, whole)


@pytest.mark.parametrize("names", [list("ihgfedcba"), ["i"], ["h", "b", "g"], ["i", "a"]])
def test_a_fit_knows_its_sensors_in_any_order_or_subset(fit, levelled, names):
    whole = levelled.mstou.simulate(fit, seed=2)
    part = levelled.sel(station=names).mstou.simulate(fit, seed=2)
    xr.testing.assert_allclose(part, whole.sel(station=names), atol=0.02)
    beside = (whole.sel(station="g") - whole.sel(station="i")).mean()
    assert beside == pytest.approx(7, abs=1)


def test_an_identifier_counts_before_a_label(fit, levelled):
    whole = levelled.mstou.simulate(fit, seed=2)
    identifier = ("station", np.array([b"i", b"g"]), {"cf_role": "timeseries_id"})
    part = levelled.sel(station=["i", "g"]).assign_coords(station=[0, 1], code=identifier)
    expected = whole.sel(station=["i", "g"])
    np.testing.assert_allclose(part.mstou.simulate(fit, seed=2), expected, atol=0.02)


def test_a_stranger_gets_the_mean_level_of_the_place_and_its_spread(fit, levelled):
    levels = levelled.sel(station=TRIO).mean("time")
    stranger = levelled.sel(station=["a"]).assign_coords(station=["new"])
    kriged = levelled.mstou.krige(fit, onto=stranger)
    assert kriged["estimate"].mean().item() == pytest.approx(levels.mean().item(), abs=0.1)
    scale = levelled.sel(station=TRIO).std("time").mean()
    of_field = scale * fit.anomalies(levelled).mstou.krige(fit.model, onto=stranger)["error"]
    # The stranger's level is one more draw, and the mean of the three has an error too.
    of_level = levels.var(ddof=1) * (1 + 1 / len(TRIO))
    np.testing.assert_allclose(kriged["error"] ** 2, of_field**2 + of_level, rtol=0.01)


@pytest.fixture(scope="module")
def misses_in_gaps(fit, levelled):
    """The standardised errors where every fourth value of one sensor is filled in."""
    hidden = (levelled["station"] == "g") & (levelled["time"] % 2 == 0)
    kriged = levelled.where(~hidden)[:, ::-1].mstou.krige(fit)
    return ((kriged["estimate"] - levelled) / kriged["error"]).where(hidden)


def test_a_gap_is_filled_under_the_sensors_own_level(misses_in_gaps):
    assert abs(misses_in_gaps.mean()) < 0.35


def test_a_filled_gap_has_the_error_that_it_states(misses_in_gaps):
    # The deviation of 75 values has the error 0.08.
    assert misses_in_gaps.std() == pytest.approx(1, abs=0.25)


def test_no_neighbour_tells_of_a_sensors_own_nugget(fit, levelled):
    data = levelled[:20].copy()
    data.loc[5.0, "g"] = np.nan
    error = data.mstou.krige(fit)["error"].loc[5.0, "g"]
    scale = levelled.sel(station="g").std()
    assert 0 < scale * fit.model.nugget**0.5 < error < scale * fit.model.variance**0.5


@pytest.mark.parametrize(
    ("given", "wanted"),
    [("abcdefghi", "abcdefghi"), ("ihgfedcba", "gbh"), ("bgh", "abcghi"), ("abi", "gi")],
)
def test_kriging_is_dense_algebra(given, wanted):
    values = with_gaps(network(4))
    data = values.sel(station=list(given))
    targets = values.sel(station=list(wanted))
    kriged = data.mstou.krige(NOISY, onto=targets, neighbours=EVERY_VALUE)
    mean, deviation = conditioned(data, targets)
    np.testing.assert_allclose(kriged["estimate"], mean, atol=1e-6)
    np.testing.assert_allclose(kriged["error"], deviation, atol=1e-6)


def test_few_neighbours_are_the_same_in_any_order_and_chunks():
    data = with_gaps(network(6))
    kriged = data.mstou.krige(NOISY, neighbours=4)
    reordered = data[:, ::-1].chunk(station=4).mstou.krige(NOISY, neighbours=4)
    xr.testing.assert_allclose(reordered.sortby("station"), kriged)


@pytest.mark.parametrize("leave_out", ["place", "value"])
def test_cross_validation_is_dense_algebra(leave_out):
    data = with_gaps(network(4), 0)
    scores = data.mstou.cross_validate(NOISY, leave_out=leave_out, neighbours=EVERY_VALUE)
    for name in "agh":
        target = data.sel(time=[0.5], station=[name])
        if leave_out == "place":
            hidden = data["x"] == target["x"].item()
        else:
            hidden = (data["station"] == name) & (data["time"] == 0.5)
        mean, deviation = conditioned(data.where(~hidden), target)
        predicted = scores.sel(time=0.5, station=name)
        assert predicted["estimate"] == pytest.approx(mean.item(), abs=1e-6)
        assert predicted["error"] == pytest.approx(deviation.item(), abs=1e-6)


def test_a_place_that_is_left_out_takes_no_level_from_its_sensors(fit, levelled):
    later = levelled[:20].assign_coords(time=levelled["time"][:20] + 1000)
    estimates = later.mstou.cross_validate(fit)["estimate"].sel(station=TRIO)
    assert np.ptp(estimates.values, axis=1).max() < 1e-9


@pytest.mark.parametrize("on_grid", [False, True])
def test_conditional_members_have_the_dense_distribution(on_grid):
    data = with_gaps(network(4), 0)
    data.loc[0.5, "g"] = np.nan
    target = data.sel(time=[0.5], station=["g"])
    template = target
    if on_grid:  # a grid's point is none of the sensors
        target = target.assign_coords(station=["new"])
        template = xm.grid(time=[0.5], x=target["x"].values, y=target["y"].values)
    count = 400
    members = template.mstou.simulate(NOISY, given=data, members=count, seed=1)
    mean, deviation = conditioned(data, target)
    assert members.mean() == pytest.approx(mean.item(), abs=4 * deviation.item() / count**0.5)
    assert members.std() == pytest.approx(deviation.item(), rel=4 / (2 * count) ** 0.5)


def test_members_pass_through_each_sensor():
    data = with_gaps(network(4), 0)
    members = data[:, ::-1].mstou.simulate(NOISY, given=data, seed=1)
    np.testing.assert_array_equal(members, data[:, ::-1])


def test_without_noise_a_gap_gets_the_mean_of_the_other_sensors():
    data = with_gaps(network(4), 0)
    data.loc[0.5, "a"] = np.nan
    with pytest.warns(xm.XmstouWarning, match="Give the model a nugget"):
        kriged = data.mstou.krige(QUIET)
    assert kriged["estimate"].loc[0.5, "a"] == pytest.approx(data.loc[0.5, ["g", "i"]].mean())
    remedied = data.mstou.krige(dataclasses.replace(QUIET, nugget=NUGGET))
    # The mean of the two other sensors would miss by its own nugget and half of theirs.
    assert NUGGET < remedied["error"].loc[0.5, "a"] ** 2 < 1.5 * NUGGET


def polar_cap():
    """A field with the row of the pole and a repeated meridian; and its distinct points."""
    model = cases.globe_model(nugget=0.1)
    template = xm.grid(time=[0.0, 0.5], lat=[90.0, 86, 82], lon=np.arange(0.0, 361, 45))
    field = template.mstou.simulate(model, seed=1)
    is_repeat = (field["lon"] == 360) | ((field["lat"] == 90) & (field["lon"] > 0))
    return model, field, field.where(~is_repeat)


def test_a_pole_takes_one_place_in_a_neighbourhood():
    model, field, distinct = polar_cap()
    targets = xm.grid(time=[0.0, 0.25], lat=[89.0, 90], lon=[10.0, 200])
    kriged = field.mstou.krige(model, onto=targets, neighbours=int(distinct.count()))
    mean, left = dense.conditional(model, distinct, targets)
    np.testing.assert_allclose(kriged["estimate"], mean, atol=1e-6)
    np.testing.assert_allclose(kriged["error"].values.ravel() ** 2, np.diag(left), atol=1e-6)


def test_the_cells_of_a_pole_come_back_as_they_are():
    model, field, _ = polar_cap()
    eastward = field * np.cos(np.radians(field["lon"] % 360))
    xr.testing.assert_equal(eastward.chunk(lon=4).mstou.krige(model)["estimate"], eastward)


@pytest.mark.parametrize(("lat", "lon"), [(90, 135), (86, 360)])
@pytest.mark.parametrize("leave_out", ["place", "value"])
def test_neither_a_pole_nor_a_repeated_meridian_predicts_itself(leave_out, lat, lon):
    model, field, distinct = polar_cap()
    hidden = (field["lat"] == lat) & (field["lon"] == 0)
    if leave_out == "value":
        hidden = hidden & (field["time"] == 0)
    target = field.sel(time=[0], lat=[lat], lon=[lon])
    mean, left = dense.conditional(model, distinct.where(~hidden), target)
    predicted = field.mstou.cross_validate(model, leave_out=leave_out).sel(target.coords)
    assert predicted["estimate"].item() == pytest.approx(mean.item(), abs=1e-6)
    assert predicted["error"].item() ** 2 == pytest.approx(left.item(), abs=1e-6)


def test_a_mask_on_one_cell_of_a_pole_hides_the_whole_pole():
    model, field, distinct = polar_cap()
    at_pole = (field["lat"] == 90) & (field["time"] == 0)
    mask = (at_pole & (field["lon"] == 135)).transpose(*field.dims)
    target = field.sel(time=[0], lat=[90], lon=[135])
    mean, _ = dense.conditional(model, distinct.where(~at_pole), target)
    predicted = field.mstou.cross_validate(model, leave_out=mask).sel(target.coords)
    assert predicted["estimate"].item() == pytest.approx(mean.item(), abs=1e-6)


def gappy_cap(kind="grid"):
    """A record with a pole and a seam, where its gaps are, and which of them have a known twin."""
    model = cases.globe_model(nugget=0.1)
    template = xm.grid(time=np.arange(200.0), lat=[82.0, 86, 90], lon=np.arange(0.0, 361, 45))
    field = template.mstou.simulate(model, seed=1).drop_attrs(deep=False)
    is_gap = field.copy(data=np.random.default_rng(0).random(field.shape) < 0.2)
    is_gap.loc[{"lat": 90, "lon": 135}] = True
    in_seam = (field["lon"] % 360 == 0) & ~is_gap.sel(lon=[0, 360]).all("lon")
    has_twin = is_gap & xr.where(field["lat"] == 90, ~is_gap.all("lon"), in_seam)
    arrays = (field - field.mean()) / field.std(), is_gap, has_twin
    if kind == "mesh":
        lat, lon = xr.broadcast(field["lat"], field["lon"])
        maps = {"lat": (("j", "i"), lat.values), "lon": (("j", "i"), lon.values + lat.values)}
        dims = "time", "j", "i"
        coords = {"time": field["time"], **maps}
        arrays = [
            xr.DataArray(a.transpose("time", "lat", "lon").data, coords, dims) for a in arrays
        ]
    return model, *arrays


@pytest.mark.parametrize("kind", ["grid", "mesh"])
@pytest.mark.parametrize("marginal", ["normal", "local"])
def test_a_gap_in_a_pole_or_a_seam_gets_the_value_of_its_twins(kind, marginal):
    _, field, is_gap, has_twin = gappy_cap(kind)
    # Skewness of opposite signs calls for a marginal by place.
    field = np.exp(field) * (1 - 2 * (field["lat"] == 86)).drop_attrs(deep=False)
    data = field.where(~is_gap)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", xm.XmstouWarning)  # of the model's misfit
        fit = data.mstou.fit(mean=["place", "trend"], scale=["place"], marginal=marginal)
    assert ("locally" in str(fit.summary())) == (marginal == "local")
    for given in (data, data.chunk(dict.fromkeys(data.dims, 5) | {"time": 100})):
        kriged = given.mstou.krige(fit).where(has_twin).compute()
        assert abs(kriged["estimate"] - field).max() < 1e-5
        assert kriged["error"].max() < 1e-5


def test_the_error_of_a_gap_holds_the_disagreement_of_its_twins():
    model, field, is_gap, has_twin = gappy_cap("mesh")
    noise = 0.5
    field = field + np.random.default_rng(1).normal(0, noise, field.shape)
    data = field.where(~is_gap)
    kriged = data.mstou.krige(model)
    errors = kriged["error"].where(has_twin)
    assert errors.min() > noise / 2
    assert errors.where(field["lat"] < 90).mean() == pytest.approx(noise * 2**0.5, rel=0.15)
    assert ((kriged["estimate"] - field) / errors).std() == pytest.approx(1, abs=0.15)
    xr.testing.assert_allclose(data.chunk(time=70, i=4).mstou.krige(model), kriged)


@pytest.mark.parametrize("lazy", [False, True])
def test_a_repeated_meridian_with_other_values_gets_a_warning(lazy):
    model, field, _ = polar_cap()
    field.loc[{"lat": 86, "lon": 360}] += 2
    with pytest.warns(xm.XmstouWarning, match="0 and 360 are one meridian.* up to 2"):
        (field.chunk(lon=4) if lazy else field).mstou.krige(model).compute()
