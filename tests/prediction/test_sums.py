"""Conditional fields and forecasts of models that are sums."""

import dataclasses

import numpy as np
import pytest
import scipy
import xarray as xr

import xmstou as xm
from tests import cases
from tests.prediction import dense

FAST = cases.gaussian_model(2, waves=2**12, beta=2.0, c=2.0, nugget=0.05, advection={"x": 1.0})
SLOW = cases.gaussian_model(2, waves=2**12, beta=30.0, c=0.1)
JUMPS = cases.model(2, beta=3.0, c=0.7, intensity=0.3, advection={"y": -0.5})
SUMS = {"waves": FAST + SLOW, "mixed": FAST + JUMPS, "jumps": JUMPS + JUMPS}


@pytest.mark.monte_carlo
@pytest.mark.parametrize("name", SUMS)
def test_members_have_the_dense_mean_and_variance(name):
    model = SUMS[name]
    data = cases.stations(3, 7, side=2).mstou.simulate(model, seed=1)
    # A member departs from the kriged mean by a kriging error, whatever the field's law.
    grid = cases.grid(3, 3, 3, step=0.7)
    count = 400
    members = grid.mstou.simulate(model, given=data, members=count, seed=2)
    mean, covariance = dense.conditional(model, data, grid)
    errors = (members - mean).values.reshape(count, -1)
    variances = np.diag(covariance)
    assert (abs(errors.mean(axis=0)) <= 4 * np.sqrt(variances / count)).all()
    ratios = (errors**2 / variances).mean(axis=1)
    assert abs(ratios.mean() - 1) < 4 * ratios.std() / np.sqrt(count)


@pytest.mark.parametrize("name", SUMS)
def test_members_pass_through_the_data_in_any_chunks(name):
    field = cases.grid(8, 12, 10).mstou.simulate(SUMS[name], seed=1)
    data = field.where(np.random.default_rng(0).random(field.shape) < 0.5)
    whole = data.mstou.simulate(SUMS[name], given=data, seed=2)
    assert whole.where(data.notnull()).equals(data)
    lazy = data.chunk(time=3, x=7).mstou.simulate(SUMS[name], given=data, seed=2)
    xr.testing.assert_allclose(lazy, whole, atol=0.01)


def test_a_forecast_has_the_dense_mean():
    model = SUMS["waves"]
    field = cases.stations(6, 8, side=3).mstou.simulate(model, seed=1)
    forecast = field[:4].mstou.forecast(model, steps=2, members=4, seed=2)
    mean, _ = dense.conditional(model, field[:4], field[4:])
    np.testing.assert_allclose(forecast.mean("member"), mean, atol=1e-6)
    assert xm.MSTOU.from_attrs(forecast.attrs) == model


def test_the_frames_motion_moves_every_part_of_a_sum():
    still = [cases.gaussian_model(2, alpha=6.0, beta=beta) for beta in (20.0, 60.0)]
    velocity = {"x": 3.0, "y": -2.0}
    moving = sum(dataclasses.replace(part, advection=velocity) for part in still)
    frames = cases.grid(5, 60, 50, step=1.0).mstou.simulate(moving, seed=2)
    used = xm.MSTOU.from_attrs(frames.mstou.forecast(sum(still), members=1, seed=1).attrs)
    assert len(used.components) == 2
    for part in used.components:
        # Velocities that differ by less than the cones' speed give the same semivariance.
        assert np.hypot(*(part.advection[axis] - velocity[axis] for axis in "xy")) < 1.0


def test_rain_moves_with_the_frames_even_near_the_fitted_drift():
    rain = xm.tutorial.open_dataset("radolan_rain")["rain"].fillna(0)[300:396]
    drifts = {"advection_x": 0.0, "advection_y": 0.0}
    fit = rain.mstou.fit(components=2, advection=True, marginal="empirical", fixed=drifts)
    frames = rain[-4:].copy()
    for number in range(4):  # half a cell in each step
        frames[number] = scipy.ndimage.shift(rain[70].values, (0, number / 2), order=1)
    used = xm.MSTOU.from_attrs(frames.mstou.forecast(fit, members=1, seed=1).attrs)
    cell_in_a_step = float(rain["x"][1] - rain["x"][0]) / 15
    for part in used.components:
        assert part.advection["x"] == pytest.approx(cell_in_a_step / 2, rel=0.2)
