"""Labels, chunks, orders, files and refusals of a joint fit."""

import pickle

import netCDF4
import numpy as np
import pytest
import xarray as xr

import xmstou as xm
from tests.joint import planted
from tests.joint.planted import near
from tests.patterns.planted import days, grid, stations

OPTIONS = {"marginal": "empirical", "mean": ["place"], "nugget": True}


@pytest.fixture(scope="module")
def data():
    return planted.weather(grid(days(120), 4, 5))


@pytest.fixture(scope="module", params=[0, 2], ids=["stationary", "patterns"])
def fit(data, request):
    return planted.fitted(data, patterns=request.param, **OPTIONS)


@pytest.fixture(scope="module")
def gappy(data):
    random = np.random.default_rng(0)
    recent = data.isel(time=slice(30))
    return recent.map(lambda each: each.where(random.random(each.shape) > 0.4), keep_attrs=True)


def excess(results):
    """The most by which the lowest temperature, which is in kelvin, exceeds the highest."""
    return float((results["tmin"] - 273.15 - results["tmax"]).max())


def test_members_have_the_labels_of_the_data(data, fit):
    template = data.assign(tmin=data["tmin"].transpose("x", "time", "y"))
    members = template.mstou.simulate(fit, members=2, seed=1, dtype="float32")
    assert members["tmin"].dims == ("member", "x", "time", "y")
    assert {name: each.attrs["units"] for name, each in members.items()} == {
        "rain": "mm",
        "tmax": "degC",
        "tmin": "K",
    }
    assert members["tmax"].dtype == np.float32
    assert members.attrs["mstou_seed"] == 1
    xr.testing.assert_equal(
        members.drop_vars("member").coords.to_dataset(), data.coords.to_dataset()
    )


def test_a_seed_names_one_field_for_any_window_chunks_or_variables(data, fit, nothing_computes):
    whole = data.mstou.simulate(fit, members=2, seed=1)
    window = {"time": slice(50, 90), "x": slice(1, 4)}
    with nothing_computes():
        part = (
            data[["tmin"]].isel(window).chunk(time=15, y=2).mstou.simulate(fit, members=2, seed=1)
        )
    assert list(part) == ["tmin"]
    xr.testing.assert_allclose(part.compute(), whole[["tmin"]].isel(window), atol=0.02)
    for template in (data.coords.to_dataset(), data["rain"]):
        xr.testing.assert_equal(template.mstou.simulate(fit, members=2, seed=1), whole)


def test_noise_is_shared_across_a_delay_whatever_the_steps():
    template = stations(np.arange(400) * 0.1, count=10)
    a = planted.white(template, 1)
    data = xr.Dataset({"a": a, "b": planted.tied(a.roll(time=3), planted.white(template, 2), 0.8)})
    members = data.mstou.simulate(planted.fitted(data, nugget=True), seed=1)
    assert planted.correlation(members["a"], members["b"], 3) == near(0.8, abs=0.03)


def test_predictions_are_lazy_and_the_same_in_any_chunks(gappy, fit, nothing_computes):
    onto = xm.grid(x=[0.5, 2.2], y=[1.5]).coords.to_dataset()
    verbs = [
        lambda each: each.mstou.krige(fit, neighbours=8, quantiles=[0.9])["tmin"].to_dataset(),
        lambda each: each.mstou.krige(fit, neighbours=8, onto=onto)["rain"].to_dataset(),
        lambda each: each.mstou.simulate(fit, given=each, neighbours=8, members=2, seed=1),
        lambda each: each.mstou.cross_validate(fit, neighbours=8)["tmax"].to_dataset(),
    ]
    for verb in verbs:
        with nothing_computes():
            lazy = verb(gappy.chunk(time=12, x=3))
        assert all(each.chunks for each in lazy.values() if each.ndim > 1)
        xr.testing.assert_allclose(lazy.compute(), verb(gappy), atol=0.03)


def test_a_forecast_continues_each_variable(data, fit):
    members = data.mstou.forecast(fit, steps=2, members=3, seed=1, neighbours=8)
    lazy = data.chunk(time=50).mstou.forecast(fit, steps=2, members=3, seed=1, neighbours=8)
    assert lazy["rain"].chunks
    assert dict(members["tmin"].sizes) == {"member": 3, "time": 2, "y": 4, "x": 5}
    xr.testing.assert_allclose(lazy.compute(), members, atol=0.03)


def test_only_the_wanted_variables_are_kriged_onto(gappy, fit):
    part = gappy.mstou.krige(fit, onto=gappy[["tmax"]], neighbours=8)
    assert list(part.children) == ["tmax"]
    xr.testing.assert_allclose(
        part["tmax"]["estimate"], gappy.mstou.krige(fit, neighbours=8)["tmax"]["estimate"]
    )


def test_an_order_is_kept_in_members_and_estimates_across_units(data, gappy, fit):
    assert "tmin is at most tmax" in fit.summary()
    apart = {
        name: data[name].mstou.simulate(fit[name], seed=len(name) + n) for n, name in enumerate(fit)
    }
    assert excess(apart) > 1
    free = data.mstou.simulate(fit, members=20, seed=1)
    assert excess(free) < 0  # values change places, and so make no ties
    conditioned = gappy.mstou.simulate(fit, given=gappy, members=10, seed=1, neighbours=8)
    assert excess(conditioned) < 1e-9
    xr.testing.assert_equal(conditioned.isel(member=3, drop=True).where(gappy.notnull()), gappy)
    assert excess(data.mstou.forecast(fit, steps=3, seed=1, neighbours=8)) < 1e-9
    kriged = gappy.mstou.krige(fit, quantiles=[0.001, 0.999], neighbours=8)
    scores = data.mstou.cross_validate(fit, neighbours=8)
    for tree, kind in ((kriged, "estimate"), (kriged, "quantiles"), (scores, "estimate")):
        assert excess({name: tree[name][kind] for name in fit}) < 1e-9
    residuals = scores["tmin"]["estimate"] - data["tmin"]
    assert scores["tmin"]["rmse"] == near(float((residuals**2).mean() ** 0.5))


def test_only_exact_values_hold_their_place_in_an_order(gappy, fit):
    crossed = gappy.assign(tmin=gappy["tmin"] + 10)
    assert excess(crossed) > 1
    options = {"observation_error": xr.Dataset({"tmin": 0.1}), "neighbours": 8}
    kriged = crossed.mstou.krige(fit, **options)
    members = crossed.mstou.simulate(fit, given=crossed, members=2, seed=1, **options)
    for result in ({name: kriged[name]["estimate"] for name in fit}, members.isel(member=1)):
        assert excess(result) < 1e-9
        assert (result["tmax"] == gappy["tmax"]).sum() == gappy["tmax"].count()
    with pytest.raises(ValueError, match=r"names \['tmean'\]"):
        gappy.mstou.krige(fit, observation_error={"tmean": 1.0})


def test_a_chain_of_orders_is_kept():
    data = planted.weather(stations(days(200), count=6))
    low, high = data["tmin"] - 273.15, data["tmax"]
    share = 1 / (1 + np.exp(planted.white(high, 1)))
    values = {"mean": low + share * (high - low), "high": high, "low": low}
    chain = xr.Dataset({name: each.assign_attrs(units="degC") for name, each in values.items()})
    members = chain.mstou.simulate(planted.fitted(chain), members=10, seed=1)
    assert ((members["low"] < members["mean"]) & (members["mean"] < members["high"])).all()


def test_snow_stays_below_the_precipitation_and_makes_no_dry_day_wet():
    data = planted.weather(stations(days(400), count=6))
    cold = ((14 - data["tmax"]) / 6).clip(0, 1)
    both = xr.Dataset({"snow": (data["rain"] * cold).assign_attrs(units="mm"), "all": data["rain"]})
    members = both.mstou.simulate(planted.fitted(both, marginal="empirical"), members=10, seed=1)
    assert (members["snow"] <= members["all"]).all()
    assert (members["all"] == 0).mean() == near((both["all"] == 0).mean(), abs=0.03)


def test_data_may_come_in_other_units(gappy, fit):
    in_celsius = gappy.assign(tmin=(gappy["tmin"] - 273.15).assign_attrs(units="degC"))
    kriged, converted = (
        each.mstou.krige(fit, neighbours=8)["tmin"]["estimate"] for each in (gappy, in_celsius)
    )
    assert converted.attrs["units"] == "degC"
    np.testing.assert_allclose(converted + 273.15, kriged, atol=1e-6)


def test_masks_may_name_their_variables(data, fit):
    mask = xr.Dataset({"tmax": data["x"] == 2})
    scores = data.mstou.cross_validate(fit, leave_out=mask, neighbours=8)
    together = data.mstou.cross_validate(fit, leave_out=mask["tmax"], neighbours=8)
    assert scores["tmin"]["estimate"].isnull().all()
    assert scores["tmax"]["rmse"] < 0.9 * together["tmax"]["rmse"]


def test_a_saved_fit_gives_the_same_results(data, gappy, fit, tmp_path):
    fit.to_netcdf(tmp_path / "fit.nc")
    assert [each.name for each in tmp_path.iterdir()] == ["fit.nc"]
    for again in (xm.open_fit(tmp_path / "fit.nc"), pickle.loads(pickle.dumps(fit))):
        assert again.summary() == fit.summary()
        assert again["rain"].summary() == fit["rain"].summary()
        xr.testing.assert_identical(
            data.mstou.simulate(again, seed=1), data.mstou.simulate(fit, seed=1)
        )
        assert gappy.mstou.krige(again, neighbours=8).identical(
            gappy.mstou.krige(fit, neighbours=8)
        )


def test_a_damaged_group_is_refused(fit, tmp_path):
    fit.to_netcdf(tmp_path / "fit.nc")
    with netCDF4.Dataset(tmp_path / "fit.nc", "a") as file:
        file["together_1"]["mixing_table"][..., 0] = 0.5
    with pytest.raises(ValueError, match="damaged"):
        xm.open_fit(tmp_path / "fit.nc")


def test_names_from_files_stay_text():
    data = planted.pair(stations(days(60), count=5)).rename(a="<b>")
    assert "<b>" not in planted.fitted(data)._repr_html_().replace("<b>Joint", "")


def test_a_missing_variable_is_named_and_the_remedy_works(gappy, fit):
    dataset = gappy.drop_vars("tmin")
    with pytest.raises(ValueError, match=r"lack the fit's variables \['tmin'\]") as error:
        dataset.mstou.krige(fit)
    exec(str(error.value).split("missing: ")[1].split(". Or")[0], {"dataset": dataset, "np": np})
    estimate = dataset.mstou.krige(fit, neighbours=8)["tmin"]["estimate"]
    assert estimate.attrs["units"] == "K"
    low = gappy["tmin"].where(gappy["tmax"].notnull())
    assert xr.corr(estimate, low) > xr.corr(gappy["tmax"], low) - 0.02  # as good as a regression


@pytest.mark.parametrize(
    ("call", "kind", "message"),
    [
        (lambda d, f: f["wind"], KeyError, "not 'wind'"),
        (lambda d, f: d.rename(tmin="low").mstou.simulate(f), ValueError, r"not \['low'\]"),
        (lambda d, f: d["tmax"].mstou.krige(f), TypeError, r"fit\['rain'\]"),
        (lambda d, f: d.mstou.krige(f["rain"]), TypeError, r"dataset\['rain'\]"),
        (lambda d, f: d.mstou.fit(marginal="none"), ValueError, "'rain' cannot have"),
        (lambda d, f: d.mstou.fit(mean={"wind": []}), ValueError, r"names \['wind'\]"),
        (
            lambda d, f: d.assign(flat=0 * d["rain"])[["flat", "tmax"]].mstou.fit(),
            ValueError,
            "In 'flat'",
        ),
        (
            lambda d, f: d.assign(wind=d["rain"].rename(x="u")).mstou.fit(),
            ValueError,
            "'wind' lies on",
        ),
        (
            lambda d, f: planted.fitted(d.assign(sum=d["tmin"] + d["tmax"])),
            ValueError,
            "'sum' follows",
        ),
        (
            lambda d, f: d.assign(tmin=d["tmin"].assign_attrs(units="m")).mstou.forecast(f),
            ValueError,
            "In 'tmin': The data are in 'm'",
        ),
        (
            lambda d, f: d.mstou.cross_validate(f, leave_out=xr.Dataset({"wind": d["x"] > 1})),
            ValueError,
            r"masks for \['wind'\]",
        ),
    ],
)
def test_bad_input_is_refused_by_name(data, fit, call, kind, message):
    with pytest.raises(kind, match=message):
        call(data, fit)


def test_a_dataset_of_one_variable_works():
    data = planted.pair(stations(days(100), count=6))[["b"]]
    fit = planted.fitted(data)
    given = data.where(data["x"] < 4)
    alone = given["b"].mstou.krige(fit["b"])["estimate"]
    xr.testing.assert_allclose(given.mstou.krige(fit)["b"]["estimate"], alone, atol=0.05)
    assert data.mstou.simulate(fit, members=5, seed=1)["b"].std() == near(3, rel=0.1)
