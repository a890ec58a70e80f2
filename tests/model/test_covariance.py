import functools

import numpy as np
import pytest
import scipy

import xmstou as xm
from tests import cases
from xmstou.model import covariance_of, leading_field_of
from xmstou.model.correlation import Correlation

UNIT = xm.GaussianBasis(0, 1)
SMOOTH = xm.Footprint(1.0, 0.6, {"time": 0.5, "x": 2.0, "y": 1.0})
TABULATED = {
    "plane": cases.model(2, 3.1),
    "fixed rate": cases.model(2, rate=xm.FixedRate(3.0)),
    "four dimensions": cases.model(4, 5.5),
    "CAR": xm.CAR(2, [3, 2], xm.Cone(1), UNIT),
    "lognormal rates": cases.model(3, rate=scipy.stats.lognorm(0.5)),
    "power": cases.model(1, ambit=xm.PowerAmbit(1, 0.5)),
    "bounded": cases.model(1, ambit=xm.Ambit(lambda age: np.minimum(0.5 + age, 2.0))),
}


@pytest.mark.parametrize("name", TABULATED)
def test_tables_agree_with_direct_values(name):
    model = TABULATED[name]
    random = np.random.default_rng(0)
    distance, lag = random.uniform(0, 4, (2, 2500)) * (random.random((2, 2500)) > 0.1)
    for method in (model.covariance, model.variogram):
        direct = method(distance[:100], lag[:100])
        np.testing.assert_allclose(method(distance, lag)[:100], direct, rtol=1e-8)


def test_tables_keep_their_relative_precision_at_both_ends():
    model = cases.model(2, rate=xm.FixedRate(1.0))
    distance, lag = 10 ** np.random.default_rng(0).uniform(-12, 2.5, (2, 20_000))
    for method in (model.covariance, model.variogram):
        direct = method(distance[:1000], lag[:1000])
        np.testing.assert_allclose(method(distance, lag)[:1000], direct, rtol=1e-8)


@pytest.mark.parametrize("rate", [xm.GammaRate(5.1, 1), xm.GammaRate(9, 2), xm.FixedRate(2)])
def test_the_formula_for_four_dimensions_matches_quadrature(rate):
    lags = np.array([0.01, 0.5, 3, 3, 40, 1]), np.array([0, 0.3, 0, 2.9, 10, 2])
    cone = xm.MSTOU(4, rate, xm.Cone(1), UNIT)
    function = xm.MSTOU(4, rate, xm.Ambit(lambda age: age), UNIT)
    np.testing.assert_allclose(cone.covariance(*lags), function.covariance(*lags), rtol=1e-8)


@pytest.mark.parametrize(("ndim", "power"), [(1, 1), (2, 1), (3, 1), (4, 1), (1, 0.5), (3, 2)])
@pytest.mark.parametrize("k", [0.1, 3])
def test_the_coarse_variogram_is_near_the_exact_one(ndim, power, k):
    lags = 10 ** np.random.default_rng(0).uniform(-2, 2, (2, 3000 if power == 1 else 30))
    lags[0, :10] = 0
    lags[1, 10:30] = 0
    ambit = xm.Cone(1) if power == 1 else xm.PowerAmbit(1, power)
    model = cases.model(ndim, power * ndim + 1 + k, beta=2, ambit=ambit)
    coarse = Correlation(leading_field_of(model).kernel, coarse=True)
    for asked in (lags[:, :50], lags):
        np.testing.assert_allclose(
            coarse(*asked)[1][:50], 1 - model.correlation(*lags[:, :50]), rtol=1e-3
        )


def test_a_footprint_is_the_filter_applied_to_both_points():
    make = functools.partial(cases.model, 2, advection={"x": 0.7})
    t, x, y = np.ix_(*(step * np.arange(-16.0, 17) for step in SMOOTH.steps.values()))
    for offset in (0.0, 0.3):  # on the footprint's lattice, and off it
        table = make().covariance({"x": x + offset, "y": y}, t)
        for _ in range(2):
            table = scipy.ndimage.gaussian_filter(table, (0.6, 1, 1))
        near = slice(13, 20)
        actual = make(footprint=SMOOTH).covariance(
            {"x": x[:, near] + offset, "y": y[..., near]}, t[near]
        )
        np.testing.assert_allclose(actual, table[near, near, near], rtol=1e-7)


@pytest.mark.parametrize(
    "model", [*list(TABULATED.values())[:5], cases.model(2, footprint=SMOOTH)], ids=lambda _: ""
)
def test_matrices_are_positive_definite(model):
    points = np.random.default_rng(0).uniform(0, 2, (model.ndim + 1, 250))
    lags = (points[:, :, None] - points[:, None]).reshape(len(points), -1)
    matrix = covariance_of(model)(lags, interpolate=True).reshape(250, 250)
    assert np.linalg.eigvalsh(matrix)[0] > -1e-10 * matrix[0, 0]


def test_the_spline_passes_through_the_whole_steps():
    covariance = covariance_of(cases.model(2, footprint=SMOOTH))
    lags = np.array([[0.0, 0.5, -2, 0.3], [0, 4, 2, 0.1], [0, -1, 3, 0.7]])
    np.testing.assert_allclose(
        covariance(lags, interpolate=True)[:3], covariance(lags)[:3], rtol=1e-7
    )


@pytest.mark.parametrize("width", [0.4, 1.0])
@pytest.mark.parametrize("beta", [0.05, 1.0])
def test_many_lags_between_a_footprints_steps_agree_with_their_sums(width, beta):
    footprint = xm.Footprint(width, width, {"time": 1, "x": 2})
    model = cases.model(1, beta=beta, footprint=footprint, nugget=0.1)
    lags = np.random.default_rng(0).uniform([[0], [-3]], [[9], [6]], (2, 3000))
    lags[:, 0] = 0
    summed = np.concatenate([model.covariance(*part) for part in np.split(lags, 3, axis=1)])
    errors = np.abs(model.covariance(*lags) - summed) / model.variance
    assert errors.max() < 2e-3
    assert errors.mean() < 1e-4
