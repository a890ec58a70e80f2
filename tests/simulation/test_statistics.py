"""Simulated fields against theory, within their Monte Carlo error."""

import dataclasses

import numpy as np
import pytest
import scipy

import xmstou as xm
from tests import cases
from tests.reference import assert_mean_is

NORMAL = scipy.stats.norm(1, 1)
MODELS = {
    "line at the edge": cases.model(1, 2.05, jumps=NORMAL),
    "plane at the edge": cases.model(2, 3.05, intensity=0.1, jumps=NORMAL),
    "volume at the edge": cases.model(3, 4.05, intensity=0.02, jumps=NORMAL),
    "lognormal rates": cases.model(rate=scipy.stats.lognorm(0.6), intensity=5),
    "discrete rates, drift": cases.model(
        rate=xm.DiscreteRates([0.3, 3], [0.2, 0.8]), basis=xm.CompoundPoisson(4, NORMAL, -2)
    ),
    "power": cases.model(2, 2.3, ambit=xm.PowerAmbit(1, 0.5), intensity=2),
    "bounded": cases.model(
        1, 1.4, ambit=xm.Ambit(lambda age: np.minimum(0.3 + age, 2)), intensity=2
    ),
    "gaussian": cases.model(basis=xm.GaussianBasis(1, 2)),
    "gamma": cases.model(1, 2.5, basis=xm.GammaBasis(6, 2)),
    "inverse gaussian": cases.model(1, 2.5, basis=xm.InverseGaussianBasis(6, 2)),
    "nig": cases.model(1, 2.5, basis=xm.NIGBasis(3, 1, 3)),
    "car": xm.CAR(1, [3, 2], xm.Cone(1), xm.CompoundPoisson(2, NORMAL)),
    "nugget, footprint": cases.model(
        intensity=9, nugget=3.0, footprint=xm.Footprint(1, 0.7, {"time": 1, "x": 1})
    ),
}


def small_fields(model):
    """Independent copies of two times and two places, as many as a 10% error needs to show."""
    flat = {name: [0.0] for name in "yz"[: model.ndim - 1]}
    template = xm.grid(time=[0.0, 1.0], x=[0.0, 1.0], **flat)
    return template.mstou.simulate(model, seed=1, members=6400).values.reshape(-1, 2, 2)


@pytest.mark.monte_carlo
@pytest.mark.parametrize("name", MODELS)
def test_mean_and_covariance(name):
    model = MODELS[name]
    values = small_fields(model)
    assert_mean_is(values.mean(axis=(1, 2)), model.mean)
    anomalies = values - model.mean
    products = [
        (anomalies * np.flip(anomalies, axes)).mean(axis=(1, 2)) for axes in ((), 1, 2, (1, 2))
    ]
    assert_mean_is(np.transpose(products), model.covariance([0, 0, 1, 1], [0, 1, 0, 1]))
    with pytest.raises(AssertionError):  # the test has power
        assert_mean_is(products[0], 1.1 * model.variance)
    if name in ("gamma", "inverse gaussian"):
        assert values.min() >= 0
    if model.footprint is None:
        theta = np.array([[0.8, 0.0, 0.0], [0.7, -0.5, 0.4]]) / model.variance**0.5
        if model.ndim == 1:
            expected = model.characteristic_function(theta, time=[0, 0, 1], x=[0, 1, 0])
        else:
            theta = theta[:1]
            expected = model.characteristic_function(theta[:, 0])
        waves = np.exp(1j * values.reshape(-1, 4)[:, :3] @ theta.T)
        assert_mean_is(waves.real, expected.real)
        assert_mean_is(waves.imag, expected.imag)
        assert_mean_is((anomalies**3).mean(axis=(1, 2)), model.cumulant(3))


@pytest.mark.parametrize("basis", [xm.GammaBasis(0.05, 1), xm.InverseGaussianBasis(0.05, 1)])
def test_sparse_positive_fields_are_never_negative(basis):
    assert cases.grid(200, 200).mstou.simulate(cases.model(basis=basis), seed=1).min() >= 0


def test_tol_is_the_rms_error_and_the_mean_is_kept():
    template = cases.grid(60, 60)
    model = cases.model(1, 3.0)
    rough = template.mstou.simulate(model, seed=1, tol=0.1, members=200)
    fine = template.mstou.simulate(model, seed=1, tol=1e-8, members=200)
    assert_mean_is((rough - fine).mean(["time", "x"]), 0)
    assert_mean_is(((rough - fine) ** 2).mean(["time", "x"]), 0.1**2 * model.variance)


@pytest.mark.monte_carlo
def test_the_variance_is_the_same_all_over_the_globe():
    model = cases.globe_model({"lon": 6000.0, "lat": 4000.0}, jumps=NORMAL)
    template = xm.grid(time=[0.0], lon=np.arange(0, 360, 60), lat=[-90, -60, 0, 30, 90])
    field = template.mstou.simulate(model, seed=1, members=1500, tol=0.01)
    assert_mean_is(((field - model.mean) ** 2).mean(["time", "lon"]), model.variance)


@pytest.mark.monte_carlo
def test_padding_error_matches_simulation():
    template = cases.grid(1, 9)
    model = cases.model(1, 2.6, jumps=NORMAL)
    errors = []
    for seed in range(500):
        padded = template.mstou.catalogue(model, seed=seed, padding={"time": 3, "space": 1})
        exact = template.mstou.simulate(model, seed=seed, tol=1e-6)
        errors.append(
            (exact.values - template.mstou.simulate(model, catalogue=padded).values)[0, [0, -1]]
            ** 2
        )
    assert_mean_is(np.mean(errors, axis=1), model.padding_error(3, 1, extent=4))


def test_the_padded_box_holds_the_papers_poisson_jumps():
    model = cases.model(1, 3.0, intensity=2.0)
    jumps = cases.grid(201, 201).mstou.catalogue(model, seed=1, padding=40)
    assert abs(jumps.sizes["jump"] - 50400) < 4 * 50400**0.5
    laws = {
        "time": ("uniform", (-40, 140)),
        "x": ("uniform", (-40, 180)),
        "rate": ("gamma", (3,)),
        "amplitude": ("gamma", (3,)),
    }
    for name, law in laws.items():
        assert scipy.stats.kstest(jumps[name], *law).pvalue > 1e-3


def test_the_nugget_is_white():
    plain = cases.model(2)
    noisy = dataclasses.replace(plain, nugget=scipy.stats.expon())
    simulate = cases.grid(20, 30, 30).mstou.simulate
    noise = (simulate(noisy, seed=1) - simulate(plain, seed=1)).values
    assert scipy.stats.kstest(noise.ravel(), "expon").pvalue > 1e-3
    for axis in range(3):
        assert_mean_is(((noise - 1) * np.roll(noise - 1, 1, axis)).ravel(), 0)
