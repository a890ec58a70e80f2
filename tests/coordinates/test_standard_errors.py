"""Stated errors are read like the values, and a law takes them to the units of the field."""

import numpy as np
import pytest
import scipy
import xarray as xr

from xmstou.coordinates import Georeference, Observations
from xmstou.transforms.laws import UNBOUNDED, Latent, Law, LogAnamorphosis, ValueAnamorphosis
from xmstou.transforms.marginal import Marginal
from xmstou.transforms.noisy import added_variance, uncensored

DATA = xr.DataArray(
    np.arange(1.0, 13).reshape(3, 4),
    {"x": [2.0, 1, 0], "time": [0.0, 1, 2, 4]},
    attrs={"units": "degC"},
)


def read(errors, data=DATA):
    return Observations.from_array(data, Georeference().read(data, None), errors=errors)


@pytest.mark.parametrize("lazy", [False, True])
def test_errors_are_sorted_with_their_values(lazy):
    data = DATA.where(DATA != 5)
    observations = read((data.T / 10).chunk(), data.chunk(x=2) if lazy else data)
    assert hasattr(observations.errors, "dask") == lazy
    np.testing.assert_allclose(observations.errors, np.nan_to_num(observations.values) / 10)


def test_errors_stay_small_and_convert_by_their_factor():
    assert read(None).errors is None
    assert read(0.5).errors.shape == (1, 1, 1, 1)
    in_fahrenheit = (9 * DATA["x"]).assign_attrs(units="degF")
    np.testing.assert_allclose(read(in_fahrenheit).errors, [[[[0, 5, 10]]]])


@pytest.mark.parametrize(
    ("errors", "message"),
    [
        (-1.0, "observation_error"),
        (np.nan, "observation_error"),
        (DATA - 2, "is -1 at one"),
        (DATA.where(DATA > 1), "is nan at one"),
        (DATA * np.inf, "is inf at one"),
        (DATA.isel(x=[0, 1]), "other labels"),
        (DATA.expand_dims(band=2), "lies on"),
        (DATA.assign_attrs(units="m"), "is in 'm'"),
        (DATA.values, "Name the dimensions"),
    ],
)
@pytest.mark.parametrize("data", [DATA, DATA.chunk()])
def test_bad_errors_are_refused(errors, message, data):
    with pytest.raises((ValueError, TypeError), match=message):
        np.asarray(read(errors, data).errors)


def test_noise_follows_the_slope_of_the_law():
    scores = np.linspace(-4, 4, 81)
    values, errors, mean, scale = np.array([0.5, 2, 8]), np.array(0.01), np.array(0.0), np.array(2)
    np.testing.assert_allclose(added_variance(Law(), values, errors, mean, scale), 0.005**2)
    lognormal = LogAnamorphosis(Marginal(scores, scores, UNBOUNDED), knee=1e9)
    expected = (errors / values / scale) ** 2
    np.testing.assert_allclose(
        added_variance(lognormal, values, errors, mean, scale), expected, rtol=1e-3
    )
    assert (added_variance(lognormal, values, 1000 * errors, mean, scale) > 1e4 * expected).all()


def test_censored_values_become_observations_with_their_moments():
    z, sides = np.array([-1.0, 0.5, 0.5, 0.3]), np.array([-1.0, -1, 1, 0])
    observed, censoring, noise = uncensored(Latent(z, sides, np.array([0, 0, 0, 0.2])))
    beyond = scipy.stats.truncnorm([-np.inf, -np.inf, 0.5], [-1, 0.5, np.inf])
    np.testing.assert_allclose((observed / (1 + noise))[:3], beyond.mean())
    np.testing.assert_allclose((noise / (1 + noise))[:3], beyond.var())
    assert (observed[3], noise[3], censoring.any()) == (0.3, 0.2, False)


def test_an_atom_has_no_noise():
    sample = np.maximum(scipy.special.ndtri(np.linspace(0.001, 0.999, 999)), 0)
    law = ValueAnamorphosis(Marginal.of_sample(sample, UNBOUNDED))
    noise = added_variance(
        law, np.array([0, 0.1, 1, np.nan]), np.array(0.3), np.array(0.0), np.array(1.0)
    )
    np.testing.assert_allclose(noise, [0, 0.09, 0.09, 0], rtol=0.1)
