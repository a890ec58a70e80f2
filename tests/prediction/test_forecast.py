import dataclasses

import numpy as np
import pandas as pd
import pytest
import scipy
import xarray as xr

import xmstou as xm
from tests import cases
from xmstou.prediction import motion

MODEL = cases.gaussian_model(2, alpha=6.0, beta=20.0, c=1.0)
GRID = cases.grid(8, 60, 50, step=1.0)


@pytest.fixture(scope="module")
def fit():
    field = cases.grid(200, 40, 40, step=1.0).mstou.simulate(MODEL, seed=1)
    return field.mstou.fit(marginal="normal")


def rmse(ensemble, truth):
    return float(np.sqrt(((ensemble.mean("member") - truth) ** 2).mean()))


@pytest.mark.parametrize("template", [cases.grid(30, 9, 8), cases.stations(30, 12)])
def test_the_mean_is_the_kriged_one_and_the_spread_its_error(template):
    field = template.mstou.simulate(MODEL, seed=1)
    ahead = field[:27].mstou.forecast(MODEL, steps=3, members=200, seed=2, motion=False)
    kriged = field[:27].mstou.krige(MODEL, onto=field[27:])
    xr.testing.assert_allclose(ahead.mean("member"), kriged["estimate"], atol=1e-6)
    np.testing.assert_allclose(ahead.var("member").mean(), (kriged["error"] ** 2).mean(), 0.1)


@pytest.mark.parametrize("velocity", [{"x": 3.0, "y": -2.0}, {"x": -4.4, "y": 0.0}])
@pytest.mark.parametrize("flipped", [False, True])
def test_the_motion_comes_from_the_latest_frames(fit, velocity, flipped):
    field = GRID.mstou.simulate(dataclasses.replace(MODEL, advection=velocity), seed=2)
    past = field[:6, :, ::-1].transpose("y", "time", "x") if flipped else field[:6]
    moving, still = (past.mstou.forecast(fit, steps=2, seed=1, motion=m) for m in (True, False))
    advection = xm.MSTOU.from_attrs(moving.attrs).advection
    # Velocities that differ by less than the cone's speed give the same semivariance.
    assert np.hypot(*(advection[axis] - velocity[axis] for axis in "xy")) < MODEL.ambit.c
    assert rmse(moving, field[6:]) < 0.8 * rmse(still, field[6:])


@pytest.mark.parametrize("echo", ["masts", "hill", "flickering"])
def test_fixed_echoes_change_neither_the_motion_nor_the_pace(fit, echo):
    field = GRID[:4].mstou.simulate(dataclasses.replace(MODEL, advection={"x": 4.0}), seed=2)
    random = np.random.default_rng(0)
    is_echo = random.random(field.shape[1:]) < 0.005
    is_echo[20:25, 30:35] = echo == "hill"
    flicker = random.uniform(-1, 1, field.shape) * (echo == "flickering")
    spoilt = field.copy(data=np.where(is_echo, float(field.std()) * (15 + flicker), field))
    clean, used = (
        xm.MSTOU.from_attrs(data.mstou.forecast(fit, steps=1, members=1, seed=1).attrs)
        for data in (field, spoilt)
    )
    assert used.advection == pytest.approx(clean.advection, abs=0.2)
    assert used.ambit.c == pytest.approx(clean.ambit.c, rel=0.1)


def test_a_frozen_pattern_gives_its_velocity_to_a_fraction_of_a_cell():
    grid = xm.grid(time=0.25 * np.arange(4), x=2.0 * np.arange(64), y=3.0 * np.arange(64))
    noise = np.random.default_rng(0).standard_normal(grid.shape[1:])
    spectrum = scipy.ndimage.fourier_gaussian(np.fft.fft2(noise), 2.5)
    cells_per_step = np.array([2.15, -1.35])
    spectra = [scipy.ndimage.fourier_shift(spectrum, i * cells_per_step) for i in range(4)]
    frames = grid.copy(data=np.fft.ifft2(spectra).real)
    used = xm.MSTOU.from_attrs(frames.mstou.forecast(MODEL, members=1, seed=1).attrs)
    shift = [used.advection["x"] * 0.25 / 2.0, used.advection["y"] * 0.25 / 3.0]
    np.testing.assert_allclose(shift, cells_per_step, atol=0.05)


def test_each_of_two_centred_members_has_the_whole_spread():
    model = cases.gaussian_model(2, rate=xm.FixedRate(1.0))
    field = cases.grid(3, 60, 60, step=1.0).mstou.simulate(model, seed=1)
    members = field[:2].mstou.forecast(model, members=2, seed=2, motion=False)
    kriged = field[:2].mstou.krige(model, onto=field[2:])
    standardised = (members - kriged["estimate"]) / kriged["error"]
    # A thousand or so independent values give a mean square within 0.05 of its expectation.
    assert float((standardised**2).mean()) == pytest.approx(1, abs=0.2)


@pytest.mark.parametrize("pace", [0.5, 1.0, 1.5])
def test_a_fit_gets_the_frames_pace_and_keeps_its_maps(fit, pace):
    today = cases.gaussian_model(2, alpha=6.0, beta=20.0 / pace, c=pace)
    days = [GRID.mstou.simulate(today, seed=seed) for seed in range(4)]
    used = [xm.MSTOU.from_attrs(day.mstou.forecast(fit, members=1, seed=1).attrs) for day in days]
    ratio = np.mean([model.variogram(0, 2) for model in used]) / fit.model.variogram(0, 2)
    assert ratio == pytest.approx(today.variogram(0, 2) / MODEL.variogram(0, 2), rel=0.15)
    np.testing.assert_allclose(used[0].covariance([0, 1, 5], 0), fit.model.covariance([0, 1, 5], 0))


@pytest.mark.parametrize("marginal", ["none", "normal"])
def test_a_change_of_pace_keeps_the_mean_and_the_variance(marginal):
    kelvins = cases.grid(80, 32, 32, step=1.0).mstou.simulate(cases.model(2), seed=1) + 280
    fit = kelvins.mstou.fit(marginal=marginal)
    future = kelvins.mstou.forecast(fit, steps=8, members=4, seed=1)
    used = xm.MSTOU.from_attrs(future.attrs)
    assert used.rate != fit.model.rate
    assert (used.mean, used.variance) == pytest.approx((fit.model.mean, fit.model.variance))
    assert abs(future[:, -1].mean() - kelvins.mean()) < kelvins.std()


def test_semivariances_at_all_shifts_equal_a_loop():
    frames = np.random.default_rng(0).standard_normal((3, 1, 20, 25))
    frames[frames > 1.2] = np.nan
    change = frames[1:, :, 2:, :-3] - frames[:-1, :, :-2, 3:]
    assert motion.semivariances(frames, 1)[19 + 2, 24 - 3] == pytest.approx(
        np.nanmean(change**2) / 2
    )


@pytest.mark.parametrize(
    "times",
    [
        np.arange(0, 40, 4),
        np.arange(10) / 10,
        pd.date_range("2000-02-28", periods=10, freq="6h"),
        pd.date_range("2000-01-01", periods=10, freq="MS"),
        pd.date_range("1999-06-30", periods=10, freq="ME"),
        pd.timedelta_range(0, periods=10, freq="15min"),
        xr.date_range("2000-02-23", periods=10, calendar="360_day"),
        xr.date_range("2000-01-01", periods=10, freq="YS", calendar="noleap"),
    ],
)
def test_the_times_go_on_as_the_datas_do(times):
    stamped = np.asarray(times).dtype.kind not in "if"
    model = cases.gaussian_model(1, waves=64, time_unit="d" if stamped else None)
    grid = xm.grid(time=times, x=np.arange(3.0))
    ahead = grid[:7].copy(data=np.ones((7, 3))).mstou.forecast(model, steps=3, members=1)
    xr.testing.assert_allclose(ahead["time"], grid["time"][7:])


def test_chunked_data_give_the_same_lazily(fit):
    field = GRID.mstou.simulate(dataclasses.replace(MODEL, advection={"x": 3.0}), seed=2)
    lazy, whole = (d.mstou.forecast(fit, members=3, seed=1) for d in (field.chunk(x=25), field))
    assert lazy.chunks is not None
    assert lazy.name == whole.name
    xr.testing.assert_allclose(lazy, whole, atol=0.01)


def test_frames_of_one_value_show_no_motion():
    assert motion.estimate(np.full((4, 1, 30, 30), -0.1), usual=None) is None


def test_dry_and_missing_frames_give_a_sober_forecast():
    rain = np.maximum(cases.grid(150, 30, 30, step=1.0).mstou.simulate(MODEL, seed=1) - 0.5, 0)
    fit = rain.mstou.fit(marginal="empirical")
    assert (0 * rain).mstou.forecast(fit, seed=1).mean() < 0.2 * rain.mean()
    late = rain.where(rain["time"] < 147).mstou.forecast(fit, seed=1)
    assert rmse(late[:, 0], rain[146]) < 0.9 * rmse(0 * late[:, 0] + rain.mean(), rain[146])


@pytest.mark.parametrize(
    ("frames", "options", "message"),
    [(1, {}, "two times"), (3, {"steps": 0}, "steps"), (3, {"members": 0}, "members")],
)
def test_bad_requests_are_refused(frames, options, message):
    with pytest.raises(ValueError, match=message):
        cases.grid(frames, 3, 3).mstou.forecast(MODEL, **options)
