"""Means over regions, against dense block kriging and brute force."""

import dask
import numpy as np
import pytest
import xarray as xr

import xmstou as xm
from tests import cases
from tests.joint import planted
from tests.patterns.planted import days, grid
from tests.prediction import dense

MODEL = cases.gaussian_model(2, waves=2**10, c=3.0, nugget=0.05)
LEVELS = [0.025, 0.5, 0.975]
# Three Monte Carlo errors of 200 normal members: of a deviation, and of an outer quantile in
# deviations.
OF_ERROR, OF_QUANTILE = 3 * 0.05, 3 * 0.19


@pytest.fixture(scope="module")
def data():
    field = cases.grid(3, 7, 6).mstou.simulate(MODEL, seed=99).assign_attrs(units="K")
    field[1, 1:6, 1:5] = np.nan
    return field


@pytest.fixture(scope="module")
def masks(data):
    values = np.zeros((4, 7, 6), bool)
    values[0, 1:6, 1:5] = values[1, :3] = values[2, 3, 3] = values[3, 6] = True
    names = "region", ["hole", "west", "cell", "observed"]
    coords = {"region": [3, 5, 8, 9], "names": names, "x": data["x"], "y": data["y"]}
    return xr.DataArray(values, coords, ("region", "x", "y"))


@pytest.fixture(scope="module")
def result(data, masks):
    return data.mstou.krige(MODEL, mean_over=masks, quantiles=LEVELS, neighbours=128)


@pytest.fixture
def few_members(monkeypatch):
    monkeypatch.setattr("xmstou.api.regions._MEMBERS", 8)


@pytest.fixture(autouse=True)
def few_waves_in_fits(monkeypatch):
    """On these tiny grids, drawing a fit's usual waves would take nearly all the time."""
    monkeypatch.setattr(
        "xmstou.fitting.basis.second_order.GaussianBasis",
        lambda mean, variance, waves: xm.GaussianBasis(mean, variance, waves=2**10),
    )


def block_kriging(data, targets, weights):
    mean, covariance = dense.conditional(MODEL, data, targets)
    weights = weights.values.reshape(len(weights), -1)
    weights = weights / weights.sum(axis=1, keepdims=True)
    variances = np.einsum("ri,ij,rj->r", weights, covariance, weights)
    return weights @ mean.values.ravel(), np.sqrt(variances.clip(0))


def test_agrees_with_dense_block_kriging(data, masks, result):
    estimate, error = block_kriging(data, data[1:2], masks[:3])
    ours = result.isel(time=1, region=slice(3))
    np.testing.assert_allclose(ours["estimate"], estimate, atol=1e-3)
    np.testing.assert_allclose(ours["error"], error, rtol=OF_ERROR)
    standardised = (ours["quantiles"].values - estimate) / error
    assert np.abs(standardised.T - [-1.96, 0, 1.96]).max() < OF_QUANTILE


def test_weights_on_other_targets_agree_with_dense_block_kriging(data):
    onto = cases.stations(3, 9, side=3.0)
    weights = xr.DataArray(np.random.default_rng(0).random((2, 9)), dims=("basin", "station"))
    ours = data.mstou.krige(
        MODEL, onto=onto[0].drop_vars("time"), mean_over=weights, neighbours=128
    )
    estimate, error = block_kriging(data, onto[1:2], weights)
    assert ours["error"].dims == ("time", "basin")
    np.testing.assert_allclose(ours["estimate"][1], estimate, atol=1e-3)
    np.testing.assert_allclose(ours["error"][1], error, rtol=OF_ERROR)


def test_noisy_values_agree_with_dense_block_kriging(data, masks):
    ours = data.mstou.krige(MODEL, mean_over=masks[3], observation_error=0.5, neighbours=128)
    points = dense.coordinates(data)
    prior = dense.covariance(MODEL, points, points)
    known = data.notnull().values.ravel()
    weights = (masks[3] * (data["time"] == 0.5)).transpose(*data.dims).values.ravel() / 6
    towards = prior[known] @ weights
    solved = np.linalg.solve(prior[known][:, known] + 0.25 * np.eye(known.sum()), towards)
    error = np.sqrt(weights @ prior @ weights - solved @ towards)
    assert ours["estimate"][1] == planted.near(solved @ data.values.ravel()[known], abs=1e-3)
    assert ours["error"][1] == planted.near(error, rel=OF_ERROR)


def test_labels(result):
    assert result["quantiles"].dims == ("quantile", "time", "region")
    assert set(result.coords) == {"quantile", "time", "region", "names"}
    assert result["names"].sel(region=8) == "cell"
    assert all(each.attrs == {"units": "K"} for each in result.values())


def test_one_map_keeps_its_own_time(data, few_members):
    means = data[1].mstou.krige(MODEL, mean_over=data[0].notnull(), quantiles=[0.5])
    assert means["time"] == data["time"][1]
    assert means["error"] > 0


def test_an_observed_region_has_no_error(data, result):
    observed = result.sel(region=9)
    assert (observed["error"] == 0).all()
    assert (result["error"][0] == 0).all()
    np.testing.assert_allclose(observed["quantiles"], [data[:, 6].mean("y")] * 3, atol=1e-12)


def test_is_lazy_and_the_same_in_any_chunks(data, masks, few_members):
    options = {"mean_over": masks, "quantiles": LEVELS}
    eager = data.mstou.krige(MODEL, **options)
    xr.testing.assert_identical(data.mstou.krige(MODEL, **options), eager)
    with dask.config.set(scheduler=lambda *_, **__: pytest.fail("It was computed.")):
        lazy = data.chunk(time=2, x=4).mstou.krige(MODEL, **options)
    assert all(each.chunks for each in lazy.values())
    xr.testing.assert_allclose(lazy.compute(), eager, atol=5e-3)  # a few times the waves' `tol`


def test_each_kind_of_mask(data, masks, few_members):
    apart = masks.sel(region=[5, 9])
    expected = data.mstou.krige(MODEL, mean_over=apart).drop_vars("names")
    numbers = (apart * apart["region"]).sum("region").where(apart.any("region"))
    xr.testing.assert_allclose(data.mstou.krige(MODEL, mean_over=numbers.T), expected)
    for one in (apart[0], 1 * apart[0], 0.3 * apart[0], (0.3 * apart[0]).where(apart[0])):
        alone = data.mstou.krige(MODEL, mean_over=one)
        xr.testing.assert_allclose(alone, expected.isel(region=0, drop=True), atol=5e-3)


def test_cells_are_weighted_by_area(few_members):
    model = cases.globe_model(basis=xm.GaussianBasis(0, 1e-8, waves=256), nugget=0.1)
    edges = np.array([80.0, 60, 40, 20, 0])
    template = xm.grid(time=[0.0, 1.0], lat=edges[1:] + 10, lon=[0.0, 20.0, 40.0])
    field = template.mstou.simulate(model, seed=1)
    means = field.mstou.krige(model, mean_over=field[0].notnull())
    zones = xr.DataArray(-np.diff(np.sin(np.radians(edges))), dims="lat")
    np.testing.assert_allclose(means["estimate"], field.weighted(zones).mean(["lat", "lon"]))


def test_places_that_never_have_data_are_reported(data, masks, few_members):
    sea = data.where(data["x"] > 0)
    with pytest.warns(xm.XmstouWarning, match="make up 33.3% of a region"):
        sea.mstou.krige(MODEL, mean_over=masks)
    lazy = sea.chunk().mstou.krige(MODEL, mean_over=masks)
    with pytest.warns(xm.XmstouWarning, match="make up 33.3% of a region"):
        lazy.compute()
    sea.mstou.krige(MODEL, mean_over=masks * sea.notnull().any("time"))
    sea.mstou.krige(MODEL, mean_over=masks, onto=sea)


def test_a_wild_value_is_reported_once(data, masks, few_members):
    wild = data.copy()
    wild[0, 3, 3] = 1e6
    with pytest.warns(xm.XmstouWarning, match="The data hold") as caught:
        wild.mstou.krige(MODEL, mean_over=masks)
    assert len(caught) == 1


def test_zeros_and_ones_are_numbers_if_marked_so_or_beside_nan(data, masks, few_members):
    marked = (1.0 * masks[1]).assign_attrs(flag_values=[0, 1])
    for numbers in (marked, masks[1].where(data["x"] > 0)):
        assert data.mstou.krige(MODEL, mean_over=numbers)["region"].values.tolist() == [0, 1]
    assert "region" not in data.mstou.krige(MODEL, mean_over=marked.astype(bool)).dims


@pytest.mark.filterwarnings("ignore::xmstou.XmstouWarning")
def test_a_target_without_an_estimate_spoils_only_its_own_region(data, few_members):
    onto = cases.stations(3, 4, side=3.0)
    onto["x"] = onto["x"].where(onto["station"] > 0)
    numbers = xr.DataArray([1, 1, 2, 2], dims="station")
    means = data.mstou.krige(MODEL, onto=onto, mean_over=numbers, quantiles=[0.5])
    assert means.sel(region=1).to_dataarray().isnull().all()
    assert means.sel(region=2).to_dataarray().notnull().all()


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda masks: masks.values, "must be a DataArray"),
        (lambda masks: masks & (masks["region"] != 5), r"without any target: \[5\]"),
        (lambda masks: masks[0] & False, "without any target"),
        (lambda masks: masks[0] * np.nan, "without any target"),
        (lambda masks: masks - 0.5, "negative weights"),
        (lambda masks: masks + np.inf, "infinite"),
        (lambda masks: masks.rename(x="east"), "horizontal dimensions"),
        (lambda masks: masks[:, 1:], "horizontal dimensions"),
        (lambda masks: masks[:3].rename(region="time"), "horizontal dimensions"),
        (lambda masks: masks[:, ::-1], "differ in their coordinate 'x'"),
        (lambda masks: masks.rename(region="member"), "needs the name 'member'"),
    ],
)
def test_bad_masks_are_refused(data, masks, spoil, message):
    with pytest.raises((ValueError, TypeError), match=message):
        data.mstou.krige(MODEL, mean_over=spoil(masks))


def test_other_dimensions_are_refused(data, masks):
    with pytest.raises(ValueError, match="one entry at a time"):
        data.expand_dims(run=2).mstou.krige(MODEL, mean_over=masks)
    with pytest.raises(ValueError, match="onto has the dimension 'run'"):
        data.mstou.krige(MODEL, onto=data.expand_dims(run=2), mean_over=masks)


def test_another_dimension_of_one_entry_changes_nothing(data, masks, few_members):
    options = {"mean_over": masks, "quantiles": LEVELS}
    expected = data.mstou.krige(MODEL, **options)
    run = data.expand_dims(run=["a"])
    for given, onto in (run, None), (run, data), (data, run):
        means = given.mstou.krige(MODEL, onto=onto, **options)
        xr.testing.assert_allclose(means.squeeze(drop=True), expected)


def test_data_in_memory_give_a_result_in_memory_and_a_bar(data, masks, monkeypatch, capsys):
    monkeypatch.setattr("xmstou._progress._QUIET_SECONDS", 0.0)
    monkeypatch.setattr("xmstou._progress._LOG_SECONDS", 0.0)
    assert not data.mstou.krige(MODEL, mean_over=masks).chunks
    assert "Drawing members: 100%" in capsys.readouterr().err


@pytest.fixture(scope="module")
def weather():
    return planted.weather(grid(days(120), 4, 5))


def test_rain_agrees_with_brute_force(weather):
    rain = weather["rain"]
    fit = planted.fitted(rain, marginal="empirical", nugget=True)
    gappy = rain[:8].copy()
    gappy[1:7, :3, :3] = np.nan
    mask = gappy[1].isnull()
    ours = gappy.mstou.krige(fit, mean_over=mask, quantiles=[0.025, 0.9]).isel(time=slice(1, 7))
    members = gappy.mstou.simulate(fit, given=gappy, members=1500, seed=100, progress=False)
    brute = members[:, 1:7, :3, :3].mean(mask.dims)
    low, high = ours["quantiles"]
    # Sums over the six days average the Monte Carlo errors, which skewness makes larger.
    assert ours["estimate"].sum() == planted.near(brute.mean("member").sum(), rel=OF_ERROR)
    assert ours["error"].sum() == planted.near(brute.std("member").sum(), rel=OF_ERROR)
    assert (brute <= high).mean() == planted.near(0.9, abs=0.03)
    often_dry = (brute == 0).mean("member") > 0.06
    assert often_dry.any()
    assert (low[often_dry] == 0).all()
    assert (low >= 0).all()


def test_one_cell_has_its_own_error_at_a_new_place(weather):
    levels = xr.DataArray(
        np.random.default_rng(0).normal(0, 8, (4, 5)), dims=weather["tmax"].dims[1:]
    )
    warmth = weather["tmax"] + levels
    fit = planted.fitted(warmth, mean=["place"], nugget=True)
    onto = warmth[0, :2, :2].drop_vars("time")
    onto = onto.assign_coords(x=onto["x"] + 0.5 * float(onto["x"].diff("x")[0]))
    cell = xr.zeros_like(onto, bool)
    cell[0, 0] = True
    ours = warmth[:3].mstou.krige(fit, onto=onto, mean_over=cell)
    own = warmth[:3].mstou.krige(fit, onto=onto)
    np.testing.assert_allclose(ours["estimate"], own["estimate"][:, 0, 0])
    np.testing.assert_allclose(ours["error"], own["error"][:, 0, 0], rtol=0.03)


def test_a_joint_fit_gives_a_node_for_each_variable(weather, few_members):
    fit = planted.fitted(weather[["tmax", "tmin"]], mean=["place"], nugget=True, patterns=2)
    gappy = weather[["tmax", "tmin"]].isel(time=slice(6)).copy(deep=True)
    gappy["tmax"][2:4, :2] = np.nan
    mask = gappy["tmax"][2].isnull()
    tree = gappy.mstou.krige(fit, mean_over=mask, quantiles=[0.5])
    cells = gappy.mstou.krige(fit)["tmax"]["estimate"]
    np.testing.assert_allclose(tree["tmax"]["estimate"], cells[:, :2].mean(mask.dims))
    assert (tree["tmax"]["error"] > 0).values.tolist() == [False, False, True, True, False, False]
    assert (tree["tmin"]["error"] == 0).all()
    assert tree["tmin"]["error"].attrs["units"] == "K"
