"""The amplitudes' process, its fit, and their estimate, against plain recursions and matrices."""

import numpy as np
import pytest
import scipy

from tests.patterns import planted
from xmstou.patterns import amplitudes, autoregression, frames
from xmstou.patterns.dynamics import Dynamics
from xmstou.patterns.seasonal import SeasonalDynamics
from xmstou.transforms import Scaling
from xmstou.transforms.interpolation import ExponentialCorrelation
from xmstou.transforms.loadings import Loadings

DYNAMICS = Dynamics(
    coefficients=np.array([[0.6, -0.4, 0.15, 0.0], [0.3, 0.5, 0.05, 0.2]]),
    lengths=np.array([1.0, 6.0]),
    innovations=np.array([[1.0, 0.0], [0.5, 2.0]]),
)
KEY = np.uint64(2**63 + 5)


def covariances_by_recursion(lags):
    """Sums of products of the responses to one innovation, with the covariance 1 at lag 0."""
    means = np.zeros((2, 2, 2))
    responses = []
    for step in range(2000):
        new = DYNAMICS.coefficients @ means.reshape(4, 2) + (step == 0) * DYNAMICS.innovations
        means += (new - means) / DYNAMICS.lengths[:, None, None]
        responses.append(new)
    responses = np.array(responses)
    sums = [np.einsum("tik,tjk->ij", responses[n:], responses[: 2000 - n]) for n in (0, *lags)]
    whitening = np.linalg.inv(scipy.linalg.sqrtm(sums[0]))
    return whitening @ sums[1:] @ whitening


def sample_covariance(series, lag):
    return series[lag:].T @ series[: len(series) - lag] / (len(series) - lag)


def test_covariances_are_those_of_the_recursion():
    lags = np.array([0, 1, 2, 7, 40, 900])
    expected = covariances_by_recursion(lags)
    np.testing.assert_allclose(DYNAMICS.covariances(1.0 * lags), expected, atol=1e-6)
    np.testing.assert_allclose(DYNAMICS.covariances(-1.0 * lags), expected.mT, atol=1e-6)


def test_covariances_between_steps_are_positive_definite():
    steps = np.random.default_rng(0).uniform(0, 12, 80)
    matrix = DYNAMICS.covariances(steps[:, None] - steps).swapaxes(1, 2).reshape(160, 160)
    assert np.linalg.eigvalsh(matrix)[0] > 0


def test_draws_have_the_covariance():
    series = DYNAMICS.draw(KEY, np.arange(-100_000.0, 100_000))
    lags = 0, 1, 3, 10
    found = [sample_covariance(series, lag) for lag in lags]
    np.testing.assert_allclose(found, covariances_by_recursion(lags), atol=0.025)


@pytest.mark.parametrize("fraction", [0.25, 0.5])
def test_draws_between_steps_have_the_same_covariances(fraction):
    # These amplitudes drive each other, so that an interpolation correlates them.
    coupled = Dynamics(np.array([[0.1, 0.7], [0.7, 0.1]]), np.ones(1), np.eye(2))
    series = coupled.draw(KEY, np.arange(200_000.0) + fraction)
    found = [sample_covariance(series, lag) for lag in range(3)]
    np.testing.assert_allclose(found, coupled.covariances(np.arange(3.0)), atol=0.025)


@pytest.mark.parametrize("dynamics", [DYNAMICS, Dynamics.independent(2, 0.999)])
def test_a_draw_is_the_same_for_any_other_steps(dynamics):
    steps = np.array([3.0, -5000.25, -1, 1023.5, 1024, 3, 20_000, 1e9, -1e9 + 0.5, -0.5])
    alone = [dynamics.draw(KEY, np.array([step]))[0] for step in steps]
    np.testing.assert_allclose(dynamics.draw(KEY, steps), alone, atol=1e-5)
    among_all = dynamics.draw(KEY, np.append(steps, np.arange(-6000.0, 21_000)))
    np.testing.assert_allclose(among_all[: len(steps)], alone, atol=1e-5)


def test_an_oscillation_is_recovered():
    series = planted.oscillation(20_000)[:, None]
    dynamics, _ = autoregression.fit(series[None])
    lags = np.arange(45)
    found = dynamics.covariances(1.0 * lags)
    np.testing.assert_allclose(found, [sample_covariance(series, n) for n in lags], atol=0.1)
    assert found[14] < -0.35


def test_a_travelling_wave_is_recovered_despite_missing_frames():
    random = np.random.default_rng(0)
    pole = 0.9 * np.exp(2j * np.pi / 12)
    wave = scipy.signal.lfilter([0.19**0.5], [1, -pole], random.normal(size=(6000, 2)) @ [1, 1j])
    series = np.column_stack([wave.real, wave.imag])
    series[random.random(6000) < 0.2] = np.nan
    dynamics, _ = autoregression.fit(series[None])
    found = dynamics.covariances(np.arange(13.0))
    np.testing.assert_allclose(found[:, :, 0] @ [1, 1j], pole ** np.arange(13), atol=0.08)


@pytest.mark.parametrize("missing", [0.0, 0.3])
def test_long_memory_survives(missing):
    """The mean of `n` values of fractional noise has the variance `n^(2H - 2)`."""
    powers = np.abs(np.arange(-1.0, 4097)) ** 1.6
    covariances = np.diff(powers, 2) / 2
    spectrum = np.fft.fft(np.append(covariances, covariances[-2:0:-1])).real
    random = np.random.default_rng(0)
    noise = np.fft.fft(random.normal(size=(8, len(spectrum))))
    series = np.fft.ifft(noise * np.sqrt(spectrum)).real[:, :4096]
    series[random.random(series.shape) < missing] = np.nan
    dynamics, _ = autoregression.fit(series[..., None])
    for length in (10, 100, 400):
        found = dynamics.covariances(np.arange(float(length))).ravel()
        assert 0.75 < scipy.linalg.toeplitz(found).mean() / length**-0.4 < 1.33


def test_a_random_walk_gets_stable_dynamics():
    walk = (
        np.random.default_rng(0).normal(size=(1, 200, 2)).cumsum(axis=1) + np.arange(200)[:, None]
    )
    dynamics, _ = autoregression.fit(walk / walk.std())
    np.testing.assert_allclose(dynamics.covariances(np.zeros(1))[0], np.eye(2), atol=1e-8)


@pytest.mark.parametrize(("persistence", "gaps"), [(0.0, 0.3), (0.6, 0.0)])
def test_amplitudes_are_those_of_dense_kriging(persistence, gaps):
    """The reduction of frames is exact for a rest without persistence, or for complete frames."""
    random = np.random.default_rng(0)
    points = random.uniform(0, 4, (1, 7, 2))
    table = np.column_stack([random.normal(size=(7, 2)), random.uniform(0.5, 1, 7)])
    steps = np.arange(20.0)
    values = np.where(random.random((20, 7)) < gaps, np.nan, random.normal(size=(20, 7)))
    values[8:11] = np.nan
    in_space = ExponentialCorrelation(2.0, 0.1)
    loadings = Loadings(table[None, None, :, None], steps, np.zeros(20))
    scaling = Scaling.identity(20)._replace(loadings=loadings)
    network = frames.Network.from_positions(points, 1)
    observed = frames.observe(values[None, :, None, None], [scaling], network, [in_space])
    all_year = SeasonalDynamics([DYNAMICS])
    wanted = np.array([-2, 0, 4.5, 9, 19, 23])
    keys = list(np.arange(600, dtype=np.uint64))
    found = amplitudes.estimate(all_year, persistence, observed, steps, wanted, keys=keys)

    shapes, weights = table[:, :2], table[:, 2]
    of_rest = in_space(scipy.spatial.distance.cdist(points[0], points[0])) + 0.1 * np.eye(7)
    lags = steps[:, None] - steps
    within = (shapes @ DYNAMICS.covariances(lags) @ shapes.T).swapaxes(1, 2).reshape(140, 140)
    within += np.kron(persistence ** np.abs(lags), of_rest * np.outer(weights, weights))
    known = ~np.isnan(values.ravel())
    towards = (shapes @ DYNAMICS.covariances(steps - wanted[:, None])).reshape(-1, 140, 2)[:, known]
    kriging = np.linalg.solve(within[np.ix_(known, known)], towards).mT
    left = np.eye(2) - kriging @ towards
    np.testing.assert_allclose(found.means, kriging @ values.ravel()[known], atol=1e-8)
    np.testing.assert_allclose(found.covariances, left, atol=1e-8)
    at_steps = wanted % 1 == 0
    expected = left.diagonal(axis1=1, axis2=2)[at_steps]
    np.testing.assert_allclose(found.errors.var(axis=0)[at_steps], expected, rtol=0.2)
