"""Prediction from several variables, against dense linear algebra and against the truth."""

import numpy as np
import pytest
import xarray as xr

from tests.joint import planted
from tests.joint.planted import near
from tests.patterns.planted import days, grid, positions, stationary, stations
from xmstou.fitting import processes_of


def with_gaps(data, share=0.3):
    random = np.random.default_rng(0)
    return data.map(lambda each: each.where(random.random(each.shape) > share), keep_attrs=True)


def dense(fit, data, errors=0.0):
    """Simple cokriging of all points from all values, with the covariance written out in full."""
    first = data[next(iter(fit))]
    frames = first.sizes.get("time", 1)
    points = positions(first if "time" in first.dims else first.expand_dims("time"))
    weights, times, means, scales, centres = [], [], [], [], []
    processes = processes_of(fit)
    for name, process in zip(fit, processes, strict=True):
        scaling = process.scaling(process.read(data[name], None, None))
        at = scaling.mixing.at(np.arange(frames)[:, None], np.arange(len(points)))
        weights.append(at.reshape(-1, len(fit)))
        times.append(np.arange(frames).repeat(len(points)) - process.delay)
        mean, scale = (np.full(first.size, each.item()) for each in scaling.parameters())
        means.append(mean), scales.append(scale), centres.append(np.full(first.size, process.mean))
    weights, times, mean, scale, centre = map(
        np.concatenate, (weights, times, means, scales, centres)
    )
    x, y = np.tile(points, (frames * len(fit), 1)).T
    lags = {"x": x - x[:, None], "y": y - y[:, None]}
    covariance = sum(
        np.outer(own, own) * each.kriging_model.covariance(lags, times - times[:, None])
        for own, each in zip(weights.T, processes, strict=True)
    )
    z = (np.concatenate([data[name].values.ravel() for name in fit]) - mean) / scale - centre
    known = ~np.isnan(z)
    noise = np.diag(((errors / scale) ** 2)[known])
    solved = np.linalg.solve(covariance[np.ix_(known, known)] + noise, covariance[known])
    variance = covariance.diagonal() - np.sum(solved * covariance[known], axis=0)
    estimate = mean + scale * (centre + z[known] @ solved)
    return estimate.reshape(len(fit), -1), (scale * variance.clip(0) ** 0.5).reshape(len(fit), -1)


def by_place_and_season():
    template = stations(days(1100), count=6)
    first = stationary(template, seed=1)
    in_year = np.cos(2 * np.pi * template["time"].dt.dayofyear / 365)
    second = planted.tied(first, planted.white(template, 1), 0.4 * in_year + 0.1 * template["x"])
    return xr.Dataset({"a": first, "b": second, "c": first + stationary(template, seed=5)})


CASES = {
    "grid": lambda: planted.pair(grid(days(200), 3, 4)),
    "stations": lambda: planted.pair(stations(days(200), count=9)),
    "delay": lambda: planted.pair(stations(days(300), count=9), lag=2),
    "delay on a grid": lambda: planted.pair(grid(days(300), 3, 4), lag=-1),
    "three by place and season": by_place_and_season,
}


@pytest.mark.parametrize("case", CASES)
def test_all_neighbours_give_dense_cokriging(case):
    data = CASES[case]()
    options = {"auto": True, "patterns": 0, "mean": [], "scale": [], "marginal": "normal"}
    fit = planted.fitted(data, **options, components=1, local_errors=False, footprint=False)
    processes = processes_of(fit)
    assert any(each.delay for each in processes) == ("delay" in case)
    assert processes[1].mixing.table.size > 12 * 3 or "season" not in case
    given = with_gaps(data.isel(time=slice(40, 47)))
    kriged = given.mstou.krige(fit, neighbours=200)
    for name, estimate, error in zip(fit, *dense(fit, given), strict=True):
        np.testing.assert_allclose(kriged[name]["estimate"].values.ravel(), estimate, atol=1e-6)
        np.testing.assert_allclose(kriged[name]["error"].values.ravel(), error, atol=1e-6)

    of_b = 0.5 + given["x"].drop_attrs() / 3
    kriged = given.mstou.krige(fit, observation_error={"b": of_b}, neighbours=200)
    stated = [(xr.zeros_like(given[name]) + of_b * (name == "b")).values.ravel() for name in fit]
    for name, estimate, error in zip(fit, *dense(fit, given, np.concatenate(stated)), strict=True):
        np.testing.assert_allclose(kriged[name]["estimate"].values.ravel(), estimate, atol=1e-6)
        np.testing.assert_allclose(kriged[name]["error"].values.ravel(), error, atol=1e-6)


@pytest.mark.parametrize("lag", [0, 2])
def test_members_have_the_mean_and_the_error_of_cokriging(lag):
    data = planted.pair(stations(days(300), count=8), correlation=0.85, lag=lag)
    fit = planted.fitted(data, nugget=True)
    given = with_gaps(data.isel(time=slice(12)), share=0.5)
    members = given.mstou.simulate(fit, given=given, members=300, seed=1)
    kriged = given.mstou.krige(fit)
    for name in data:
        estimate, error = (
            kriged[name]["estimate"],
            kriged[name]["error"].where(given[name].isnull()),
        )
        xr.testing.assert_equal(
            members[name][5].where(error.isnull(), drop=False).drop_vars("member"), given[name]
        )
        scores = (members[name] - estimate) / error
        assert abs(scores.mean("member")).max() < 4.5 / 300**0.5
        assert scores.std() == near(1, abs=0.03)


def test_a_gap_is_filled_from_the_other_variable_with_the_error_that_theory_gives():
    data = planted.pair(stations(days(600), count=12), correlation=0.9)
    is_hidden = (data["time"].dt.month == 6) & (data["x"] > -1)
    given = data.assign(b=data["b"].where(~is_hidden))
    fit = planted.fitted(given, nugget=True)
    kriged = given.mstou.krige(fit)["b"]
    errors = (kriged["estimate"] - data["b"]).where(is_hidden)
    expected = 3 * (1 - 0.9**2) ** 0.5
    assert (errors**2).mean() ** 0.5 == near(expected, rel=0.15)
    assert kriged["error"].where(is_hidden).mean() == near(expected, rel=0.15)


def test_variables_that_share_their_weather_but_not_their_noise_are_not_trusted_too_much():
    template = stations(days(500), count=25)
    shared = stationary(template, points=positions(template) / 4)
    data = xr.Dataset(
        {name: shared + 0.5 * planted.white(template, n) for n, name in enumerate("ab")}
    )
    fit = planted.fitted(data, auto=True, patterns=0)
    scores = data.mstou.cross_validate(fit, leave_out="value", neighbours=16)["b"]
    alone = data["b"].mstou.cross_validate(fit["b"], leave_out="value", neighbours=16)
    assert scores["rmse"] < alone["rmse"]
    assert scores["coverage"] == near(0.95, abs=0.015)


def test_a_sparse_variable_is_mapped_with_a_dense_one():
    template = stations(days(1), count=500)
    dense_one = stationary(template, seed=1, points=3 * positions(template))
    own = stationary(template, seed=2, points=3 * positions(template))
    truth = xr.Dataset({"sparse": planted.tied(dense_one, own, 0.9), "dense": dense_one})
    truth = truth.isel(time=0, drop=True)
    is_sampled = xr.DataArray(np.arange(500) % 8 == 0, dims="station")
    given = truth.assign(sparse=truth["sparse"].where(is_sampled))
    fit = planted.fitted(given, auto=True)

    def rmse(kriged):
        return float(((kriged["estimate"] - truth["sparse"])[~is_sampled] ** 2).mean() ** 0.5)

    assert rmse(given.mstou.krige(fit)["sparse"]) < (1 - 0.9**2) ** 0.5  # that of the regression
    assert rmse(given["sparse"].mstou.krige(fit["sparse"])) > 0.6


def test_dry_values_tell_of_the_other_variables():
    data = planted.weather(stations(days(400), count=10))[["rain", "tmax"]]
    fit = planted.fitted(data, marginal="empirical", nugget=True)
    given = data.assign(tmax=data["tmax"] * np.nan)
    truth = data["tmax"]
    estimate = given.mstou.krige(fit)["tmax"]["estimate"]
    members = given.mstou.simulate(fit, given=given, members=10, seed=1)["tmax"]
    is_dry = given["rain"] == 0
    for each in (estimate, members):
        assert each.where(is_dry).mean() - each.where(~is_dry).mean() == near(
            truth.where(is_dry).mean() - truth.where(~is_dry).mean(), rel=0.2
        )


def test_a_leading_variable_improves_the_forecast():
    data = planted.pair(stations(days(400), count=8), correlation=0.9, lag=2)
    fit = planted.fitted(data, nugget=True)
    members = data.isel(time=slice(200)).mstou.forecast(fit, steps=4, members=60, seed=1)
    spread = members["b"].std("member").mean("station") / 3
    assert spread[1] == near(0.42, abs=0.07)  # only the part of its own is unknown
    assert spread[3] > 0.85


@pytest.mark.filterwarnings("ignore::xmstou.XmstouWarning")
@pytest.mark.parametrize("patterns", [0, 2])
@pytest.mark.parametrize("mode", ["place", "future", "value", "mask"])
def test_what_is_left_out_does_not_reach_its_prediction(mode, patterns):
    data = planted.weather(stations(days(90), count=8))
    fit = planted.fitted(data, marginal="empirical", mean=["place"], patterns=patterns)
    at_place = xr.DataArray(np.arange(8) == 3, dims="station")
    is_late = data["time"] >= data["time"][70]
    is_checked = at_place & (data["time"] == data["time"][70])
    is_left_out = {"place": at_place, "future": is_late, "value": is_checked}.get(
        mode, at_place & is_late
    )
    names = ["tmin"] if mode == "value" else ["tmax", "tmin"]
    changed = data.assign(
        {name: data[name].copy(data=data[name] - 3 * is_left_out) for name in names}
    )
    leave_out = is_left_out if mode == "mask" else mode
    before, after = (
        each.mstou.cross_validate(fit, leave_out=leave_out, neighbours=6)["tmin"]["estimate"]
        for each in (data, changed)
    )
    assert before.where(is_checked).count() == 1
    xr.testing.assert_allclose(before.where(is_checked), after.where(is_checked))
