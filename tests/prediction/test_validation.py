import matplotlib.pyplot as plt
import numpy as np
import pytest
import scipy
import xarray as xr

import xmstou as xm
from tests import cases
from tests.prediction import dense

MODEL = cases.gaussian_model(2, beta=4.0, nugget=0.1)


@pytest.fixture(scope="module", params=["levels", "rain"])
def fitted(request):
    field = cases.stations(600, 30, side=5).mstou.simulate(MODEL, seed=1)
    if request.param == "rain":
        data = np.maximum(field - 0.3, 0) ** 2
        return data, data.mstou.fit(marginal="empirical", nugget=True)
    data = field + np.random.default_rng(0).normal(0, 1, 30)
    return data, data.mstou.fit(mean=["place"], scale=["place"], marginal="normal", nugget=True)


@pytest.mark.filterwarnings("ignore:The fit has seen these times")
@pytest.mark.parametrize(
    ("leave_out", "hidden", "checked"),
    [
        ("place", np.s_[:, 4], np.s_[:, 4]),
        ("future", np.s_[300:], np.s_[300]),
        ("value", np.s_[300, 4], np.s_[300, 4]),
        ("mask", np.s_[100:200, 4:9], np.s_[100:200, 4:9]),
    ],
)
def test_what_is_left_out_changes_no_prediction_of_it(fitted, leave_out, hidden, checked):
    (data, fit), mask = fitted, np.zeros((600, 30), bool)
    mask[hidden] = True
    option = mask if leave_out == "mask" else leave_out
    first, second = (d.mstou.cross_validate(fit, leave_out=option) for d in (data, data + 5 * mask))
    for name in ("estimate", "error"):
        np.testing.assert_allclose(second[name][checked], first[name][checked], equal_nan=False)
    assert second["rmse"] > first["rmse"]


def test_a_left_out_place_does_not_know_its_own_level():
    data = cases.stations(600, 30, side=5).mstou.simulate(MODEL, seed=1) + np.linspace(0, 3, 30)
    validated = []
    for variant in (data, data + 50 * np.eye(30)[4]):
        fit = variant.mstou.fit(mean=["place"], marginal="normal", nugget=True)
        validated.append(variant.mstou.cross_validate(fit)["estimate"][:, 4])
    # Only the fitted range of the levels differs. A mean over all stations would move by 50 / 30.
    assert abs(validated[0] - validated[1]).max() < 0.2 * 50 / 30


@pytest.mark.parametrize("leave_out", ["place", "future", "value"])
def test_predictions_are_dense_kriging_without_what_is_left_out(leave_out):
    data = cases.stations(5, 8, side=2).mstou.simulate(MODEL, seed=1)
    shown = data.copy()
    shown[{"place": np.s_[:, 2], "future": np.s_[3:], "value": np.s_[3, 2]}[leave_out]] = np.nan
    mean, covariance = dense.conditional(MODEL, shown, data[3:4, 2:3])
    validated = data.mstou.cross_validate(MODEL, leave_out=leave_out)
    assert validated["estimate"][3, 2] == pytest.approx(mean.item())
    assert validated["error"][3, 2] ** 2 == pytest.approx(covariance.item())


def test_scores_follow_from_the_predictions():
    data = cases.grid(12, 8, 8).mstou.simulate(MODEL, seed=1)
    validated = data.mstou.cross_validate(MODEL, leave_out="value")
    law = scipy.stats.norm(validated["estimate"], validated["error"])
    miss, levels = validated["estimate"] - data, np.linspace(-8, 8, 4001)[:, None, None, None]
    crps = ((law.cdf(levels) - (levels >= data.values)) ** 2).sum(axis=0).mean() * 0.004
    covered = (abs(miss) < 1.959964 * validated["error"]).mean()
    np.testing.assert_allclose(
        [validated[name] for name in ("rmse", "mae", "crps", "coverage")],
        [np.sqrt((miss**2).mean()), abs(miss).mean(), crps, covered],
        rtol=1e-3,
    )
    np.testing.assert_allclose(validated["pit"], law.cdf(data))


def test_a_right_model_is_calibrated_in_any_chunking(fitted, nothing_computes):
    data, fit = fitted
    validated = data.mstou.cross_validate(fit, leave_out="value")
    np.testing.assert_allclose(validated["calibration"], validated["probability"], atol=0.015)
    with nothing_computes():
        lazy = (
            data.chunk(time=250)
            .assign_coords(data.coords)
            .mstou.cross_validate(fit, leave_out="value")
        )
    xr.testing.assert_allclose(lazy, validated)
    np.testing.assert_allclose(
        xm.plot.calibration(lazy).lines[1].get_ydata(), validated["calibration"]
    )
    plt.close("all")


@pytest.mark.parametrize(
    ("leave_out", "message"),
    [
        ("station", "leave_out"),
        (np.zeros((2, 2), bool), "shape"),
        (np.zeros((3, 3, 3), bool), "hides nothing"),
        (np.ones((3, 3, 3)), "must be boolean"),
    ],
)
def test_bad_requests_are_refused(leave_out, message):
    data = cases.grid(3, 3, 3).mstou.simulate(MODEL, seed=1)
    with pytest.raises((ValueError, TypeError), match=message):
        data.mstou.cross_validate(MODEL, leave_out=leave_out)


def test_under_a_mask_the_mean_and_the_scale_come_from_what_is_left():
    field = cases.stations(300, 8, side=3).mstou.simulate(MODEL, seed=1)
    hidden = (field["time"] >= 100) & (field["station"] < 3)
    data = 10 + 2 * field
    fit = data.mstou.fit(mean=["place"], marginal="normal", nugget=True)

    visible = data.where(~hidden)
    mean = visible.mean("time")
    scale = (visible - mean).std()
    kriged = ((visible - mean) / scale).mstou.krige(fit.model).where(hidden)
    scores = data.mstou.cross_validate(fit, leave_out=hidden)
    np.testing.assert_allclose(scores["estimate"], mean.values + scale * kriged["estimate"])
    np.testing.assert_allclose(scores["error"], scale * kriged["error"])


def test_a_left_out_place_does_not_know_its_own_scale():
    field = cases.stations(600, 12, side=3).mstou.simulate(MODEL, seed=1)
    data = field * np.where(field["station"] == 4, 5, 1) / field.std("time")
    fit = data.mstou.fit(scale=["place"], marginal="normal", nugget=True)
    scores = data.mstou.cross_validate(fit)[["error"]].isel(time=slice(5))
    # All the other stations have the scale 1, so that is all that they can give it.
    with_unit_scale = data.mstou.cross_validate(fit.model).isel(time=slice(5))
    np.testing.assert_allclose(scores["error"][:, 4], with_unit_scale["error"][:, 4], rtol=0.05)


def test_a_dry_value_gets_the_middle_of_its_probabilities():
    field = cases.stations(300, 20, side=5).mstou.simulate(MODEL, seed=1)
    rain = np.maximum(field - 0.3, 0) ** 2
    fit = rain.mstou.fit(marginal="empirical", nugget=True)
    # Frames so far apart say nothing of each other, so each prediction is the climate.
    frames = rain[::30].assign_coords(time=1e6 * np.arange(1, 11))
    pit = frames.mstou.cross_validate(fit, leave_out="future")["pit"]
    at_or_below = scipy.stats.ecdf(rain.values.ravel()).cdf.evaluate(frames.values)
    np.testing.assert_allclose(pit, np.where(frames > 0, at_or_below, at_or_below / 2), atol=0.01)
