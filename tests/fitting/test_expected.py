"""The moments that a search expects, against the exact variogram of the same model."""

import dataclasses
import itertools

import numpy as np
import pytest

import xmstou as xm
from tests import cases
from tests.fitting.problems import problem_of
from xmstou.fitting.options import Options

STEP = 0.5  # of `cases.grid`, along every axis
CONE = {"alpha": 4.5, "beta": 4.0, "basis_variance": 0.1}
NOISE = {"nugget": 0.05, "site_variance": 0.1, "site_rate": 0.3}
SMOOTH = {"footprint_space": 1.2, "footprint_time": 0.7}
MOVING = {"c_x": 2.0, "c_y": 1.0, "angle": 25.0, "advection_x": 1.5, "advection_y": -0.4}
SETTINGS = {  # the grid's shape, and the parameters beyond the cone's
    "no footprint": ((24, 12, 12), NOISE | MOVING),
    "a footprint": ((24, 12, 12), NOISE | SMOOTH | {"c": 1.5}),
    "a footprint, and lags with a sign": ((24, 12, 12), NOISE | SMOOTH | MOVING),
    "a footprint in time alone": ((200, 1, 1), {"nugget": 0.05, "footprint_time": 0.7}),
}


def problem_and_trial(shape, params):
    data = cases.grid(*shape).copy(data=np.random.default_rng(0).normal(size=shape))
    data = data.squeeze(drop=True)
    options = Options(
        nugget=True,
        site_noise="site_rate" in params,
        anisotropy="angle" in params,
        advection="advection_x" in params,
        footprint="footprint_time" in params,
    )
    problem = problem_of(data, options)
    return problem, problem.parameters().model_with(params)


def exact_model(params, ndim):
    """Return the model, made through the public constructors alone."""
    ambit = xm.Cone(params.get("c", 1.0))
    advection = None
    if "angle" in params:
        ambit = xm.Cone({"x": params["c_x"], "y": params["c_y"]}, angle=params["angle"])
        advection = {"x": params["advection_x"], "y": params["advection_y"]}
    footprint = None
    if "footprint_time" in params:
        steps = dict.fromkeys(["time", "x", "y"][: ndim + 1], STEP)
        footprint = xm.Footprint(params.get("footprint_space", 0), params["footprint_time"], steps)
    site_noise = None
    if "site_rate" in params:
        site_noise = xm.SiteNoise(params["site_variance"], params["site_rate"])
    return xm.MSTOU(
        ndim,
        xm.GammaRate(params["alpha"], params["beta"]),
        ambit,
        xm.GaussianBasis(0.0, params["basis_variance"]),
        advection=advection,
        footprint=footprint,
        nugget=params["nugget"],
        site_noise=site_noise,
    )


def variogram(model, offsets):
    time, _, y, x = STEP * offsets.T
    return model.variogram({"x": x, "y": y} if model.ndim == 2 else x, time)


@pytest.mark.parametrize("setting", SETTINGS)
def test_the_tables_give_the_models_own_variogram(setting):
    shape, extensions = SETTINGS[setting]
    params = CONE | extensions
    problem, trial = problem_and_trial(shape, params)
    model = exact_model(params, ndim=2 if shape[1] > 1 else 1)
    offsets = problem.moments.offsets
    exact = variogram(model, offsets)

    expected = problem.expect(trial)
    assert problem.expect.variance(trial) == pytest.approx(model.variance, rel=1e-3)
    np.testing.assert_allclose(expected[:-1], exact, rtol=5e-3)
    # Other lags serve only the sampling error. Between knots their spline is off by about 1%.
    np.testing.assert_allclose(problem.expect.semivariance(trial, 0, offsets), exact, rtol=2e-2)

    # The sample variance is the mean semivariance of all pairs, of which the fit takes a sample.
    frames, rows, columns = shape
    sizes = np.array([frames, 1, rows, columns])
    separations = np.array(list(itertools.product(*(range(1 - size, size) for size in sizes))))
    pairs = (sizes - np.abs(separations)).prod(axis=1)
    of_all_pairs = np.average(variogram(model, separations), weights=pairs)
    assert expected[-1] == pytest.approx(of_all_pairs, rel=1e-2)


def test_the_cones_of_a_trial_add():
    slow = CONE | NOISE | SMOOTH | {"c": 1.5}
    fast = slow | {"beta": 1.0, "c": 4.0}
    problem, trial = problem_and_trial((24, 12, 12), slow)
    other = problem.parameters().model_with(fast)
    both = (other[0], *trial)
    noiseless = dataclasses.replace(exact_model(fast, ndim=2), nugget=0.0, site_noise=None)
    exact = variogram(exact_model(slow, ndim=2) + noiseless, problem.moments.offsets)
    np.testing.assert_allclose(problem.expect(both)[:-1], exact, rtol=5e-3)
