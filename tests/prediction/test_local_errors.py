"""Errors that follow the residuals around each target, and the neighbours of sums."""

import dataclasses

import numpy as np
import pytest
import xarray as xr

import xmstou as xm
from tests import cases
from xmstou.fitting import Fit, process_of
from xmstou.prediction import setting

MODEL = cases.gaussian_model(2, rate=xm.FixedRate(0.1), c=1.0)


@pytest.fixture(scope="module")
def stormy():
    """A field whose deviation varies smoothly by a factor of six, in spells and regions."""
    field = cases.grid(240, 20, 20, step=1.0).mstou.simulate(MODEL, seed=1)
    return field * np.exp(0.9 * np.sin(field["time"] / 12 + field["x"] / 8))


@pytest.fixture(scope="module")
def fit(stormy):
    return stormy.mstou.fit(local_errors=True, marginal="normal")


def without_local_errors(fit):
    errors = process_of(fit).errors._replace(local_share=0.0)
    process = dataclasses.replace(process_of(fit), errors=errors)
    return Fit(dataclasses.replace(fit._record, process=process))


def test_intervals_hold_in_calm_and_in_storm(stormy, fit):
    later = stormy.assign_coords(time=stormy["time"] + 1000)
    is_storm = np.sin(stormy["time"] / 12 + stormy["x"] / 8).drop_vars("time") > 0.7
    local, plain = (
        later.mstou.cross_validate(each, leave_out="future")
        for each in (fit, without_local_errors(fit))
    )

    def covered(scores):
        return (abs(scores["pit"] - 0.5) < 0.475).where(is_storm).mean()

    assert covered(plain) < 0.85 < 0.9 < covered(local) < 0.97
    assert local["crps"] < 0.97 * plain["crps"]
    xr.testing.assert_allclose(local["estimate"], plain["estimate"])


def test_the_error_is_that_of_the_formula(stormy, fit):
    data = stormy[:3, :3, :3].copy()
    data[1, 1, 1] = np.nan
    known = fit.anomalies(data).stack(point=data.dims).dropna("point")
    points = np.array([np.append(known[name], 1.0) for name in ("time", "x", "y")])
    times, x, y = points[:, :, None] - points[:, None]
    matrix = fit.model.covariance(np.hypot(x, y), times)
    values = known.values - fit.model.mean
    roughness = values @ np.linalg.solve(matrix[:-1, :-1], values) / len(values)
    explained = matrix[-1, :-1] @ np.linalg.solve(matrix[:-1, :-1], matrix[-1, :-1]) / matrix[0, 0]

    ratio = data.mstou.krige(fit)["error"] / data.mstou.krige(without_local_errors(fit))["error"]
    expected = 1 + process_of(fit).errors.local_share * explained * (roughness - 1)
    assert ratio[1, 1, 1] ** 2 == pytest.approx(expected)
    assert abs(expected - 1) > 0.05


def test_members_spread_as_the_kriging_errors_say_in_any_chunks(stormy, fit):
    data = stormy[:30, :10, :10]
    data = data.where(np.random.default_rng(0).random(data.shape) < 0.7)
    kriged = data.mstou.krige(fit)
    xr.testing.assert_allclose(data.chunk(time=7, x=4).mstou.krige(fit).compute(), kriged)

    members = data.mstou.simulate(fit, given=data, members=60, seed=1)
    ratios = (members.var("member", ddof=1) / kriged["error"] ** 2).where(data.isnull())
    is_wide = kriged["error"] > kriged["error"].where(data.isnull()).median()
    assert ratios.where(is_wide).mean() == pytest.approx(1, abs=0.1)
    assert ratios.where(~is_wide).mean() == pytest.approx(1, abs=0.1)
    lazy = data.chunk(time=11).mstou.simulate(fit, given=data, members=2, seed=1)
    np.testing.assert_allclose(lazy, members[:2], atol=1e-2)


def test_forecasts_spread_with_the_last_frames(stormy, fit):
    for factor in (0.1, 10.0):
        data = factor * stormy[:40, :8, :8]
        members = data.mstou.forecast(fit, seed=1, members=40, motion=False)
        local, plain = (
            data.mstou.krige(each, onto=members[0].drop_vars("member", errors="ignore"))["error"]
            for each in (fit, without_local_errors(fit))
        )
        assert (members.std("member") / local).mean() == pytest.approx(1, abs=0.1)
        assert abs(np.log(local / plain)).mean() > 0.3


def test_no_later_value_reaches_an_error(stormy, fit):
    later = stormy[:20].assign_coords(time=stormy["time"][:20] + 1000)
    changed = later.where(later["time"] < 1010, 50 * later)
    first, second = (
        each.mstou.cross_validate(fit, leave_out="future") for each in (later, changed)
    )
    xr.testing.assert_allclose(first["error"][:11], second["error"][:11])


@pytest.mark.parametrize("order", [1, -1])
def test_the_neighbours_of_a_sum_suit_all_of_it(order, monkeypatch):
    weather = cases.gaussian_model(2, rate=xm.FixedRate(1.0), c=20.0)
    lasting = cases.gaussian_model(2, rate=xm.FixedRate(0.02), c=0.03)
    data = cases.grid(13, 15, 15, step=1.0)
    data = data.copy(data=np.zeros(data.shape))
    data[-1] = np.nan
    data[5:8, 5:10, 5:10] = np.nan

    def errors(model, neighbours=48):
        onto = data[[6, -1], 7:8, 7:8]
        return data.mstou.krige(model, onto=onto, neighbours=neighbours)["error"].values.ravel()

    model = sum([weather, lasting][::order])
    in_gap, ahead = errors(model)
    assert ahead < 1.06 * errors(model, neighbours=1500)[1]
    monkeypatch.setattr(setting, "tuned", lambda search, *_, **__: search)
    in_gap_by_weather, _ = errors(weather + lasting)
    assert in_gap < 0.7 * in_gap_by_weather


def test_a_long_narrow_leader_does_not_keep_the_search_to_its_own_line():
    needle = cases.gaussian_model(2, rate=xm.FixedRate(1.0), c={"x": 2000.0, "y": 20.0})
    round_cone = cases.gaussian_model(2, rate=xm.FixedRate(1.0), c=4.0)
    template = cases.grid(1, 100, 21, step=1.0)
    data = xr.zeros_like(template).where(template["y"] != 10)[:, :, 7:14]
    errors = [
        data.mstou.krige(needle + round_cone, neighbours=count)["error"].sel(x=50, y=10).item()
        for count in (24, 600)
    ]
    assert errors[0] == pytest.approx(errors[1], rel=0.02)
