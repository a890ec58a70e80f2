"""Standard errors, against closed forms and the Fisher information of exact likelihoods."""

import numpy as np
import pandas as pd
import pytest
import scipy
import xarray as xr

import xmstou as xm
from tests import cases, gaussian
from tests.fitting.test_maps import scattered

RATES = {"rate": 0.7, "rate_2": 0.03}
FRAMES = 8000


def autoregression(rate, random):
    """An Ornstein-Uhlenbeck series with the variance 1, at steps of 1."""
    memory = np.exp(-rate)
    innovations = random.normal(scale=np.sqrt(1 - memory**2), size=FRAMES)
    innovations[0] = random.normal()
    return scipy.signal.lfilter([1.0], [1.0, -memory], innovations)


def least_errors_of_rates():
    """The Cramér-Rao bounds for a sum of such series, from Whittle's likelihood."""
    cosines = np.cos(np.pi * (np.arange(FRAMES) + 0.5) / FRAMES)
    rates = np.array(list(RATES.values()))[:, None]
    spectra = np.sinh(rates) / (np.cosh(rates) - cosines)
    slopes_by_rate = spectra / np.tanh(rates) - spectra**2
    # The variances are estimated too, and each one's slope is its spectrum.
    log_slopes = np.vstack([slopes_by_rate, spectra]) / spectra.sum(axis=0)
    covariance = np.linalg.inv(log_slopes @ log_slopes.T / 2)
    return pd.Series(np.sqrt(np.diag(covariance))[: len(RATES)], list(RATES))


def test_the_errors_of_a_sum_are_near_the_least_possible():
    random = np.random.default_rng(0)
    errors = []
    for _ in range(5):
        values = sum(autoregression(rate, random) for rate in RATES.values())
        series = xr.DataArray(values, {"time": np.arange(float(FRAMES))})
        fit = series.mstou.fit(components=2, rate="fixed", marginal="normal")
        errors.append(fit.standard_errors[list(RATES)])
    ratios = pd.DataFrame(errors).mean() / least_errors_of_rates()
    # No estimator beats the bound, but the mean of five jackknives is uncertain by a tenth. One
    # that doubled the bound would waste three quarters of the data, or overstate its error.
    assert ratios.between(0.8, 2).all(), ratios


def test_the_error_of_a_maps_nugget_is_that_of_the_exact_likelihood():
    data = scattered(cases.gaussian_model(rate=xm.FixedRate(1.0), c=1.5, nugget=0.3), 600)
    fit = data.mstou.fit(moments="vecchia", nugget=True, rate="fixed")

    points = np.column_stack([data["x"], data["y"]])
    distances = scipy.spatial.distance.cdist(points, points)
    matrix = fit.model.covariance(distances, 0)
    by_nugget = np.eye(len(points))
    by_range = (fit.model.covariance(1.001 * distances, 0) - matrix) / 0.001
    by_variance = matrix - fit.params["nugget"] * by_nugget
    slopes = np.linalg.solve(matrix, np.array([by_nugget, by_range, by_variance]))
    information = np.einsum("aij,bji->ab", slopes, slopes) / 2
    expected = np.sqrt(np.linalg.inv(information)[0, 0])
    # The fit takes the information from 600 squared gradients. Their kurtosis of about 15 leaves
    # its root uncertain by 8%.
    assert fit.standard_errors["nugget"] == pytest.approx(expected, rel=0.25)


def test_the_error_of_the_basis_mean_is_that_of_the_sample_mean():
    model = cases.model(1, rate=xm.FixedRate(0.5))
    grid = cases.grid(120, 120, step=1.0)
    (field,) = gaussian.fields(model.covariance, grid, count=1, seed=0)
    fit = field.mstou.fit(rate="fixed")

    lags = np.arange(-119, 120)
    shares_of_pairs = (120 - abs(lags)) / 120**2
    covariances = model.covariance(abs(lags)[:, None], lags)
    expected = np.sqrt(shares_of_pairs @ covariances @ shares_of_pairs)
    # The mean is near zero, so the error of the cone's volume adds next to nothing.
    volume = fit.model.mean / fit.params["basis_mean"]
    # The fit takes the larger of the model's error and that of a few dozen blocks.
    assert 0.9 < volume * fit.standard_errors["basis_mean"] / expected < 1.3
