"""A covariate that is the field plus noise, as radar is for gauges: its slope, and the errors."""

import itertools

import numpy as np
import pytest
import scipy

from tests import cases

# The maps are independent of each other.
pytestmark = pytest.mark.filterwarnings("ignore:The fitted scale along time")

GAUGES = cases.stations(120, 40, side=20.0, step=1.0)
POINTS = np.column_stack([GAUGES["x"], GAUGES["y"]])
DISTANCES = scipy.spatial.distance.cdist(POINTS, POINTS)


def field_and_radar(length, noise):
    """Independent maps with an exponential correlation, and the same with white noise."""
    random = np.random.default_rng(0)
    factor = np.linalg.cholesky(np.exp(-DISTANCES / length))
    field = GAUGES.copy(data=random.standard_normal(GAUGES.shape) @ factor.T)
    return field, field + random.normal(scale=noise, size=GAUGES.shape)


def generalised_slope(field, radar):
    """That of the greatest exact likelihood, over exponential correlations with a nugget."""
    variables = np.array([field, radar, np.ones(field.shape)])
    attempts = []
    for length, nugget in itertools.product(np.geomspace(1, 50, 15), [0, 0.05, 0.1, 0.2, 0.4]):
        correlation = (1 - nugget) * np.exp(-DISTANCES / length) + nugget * np.eye(len(POINTS))
        factor = np.linalg.cholesky(correlation)
        whitened = (variables @ np.linalg.inv(factor).T).reshape(len(variables), -1)
        (slope, _), (squares,), *_ = np.linalg.lstsq(whitened[1:].T, whitened[0])
        deviance = np.log(squares) + 2 * np.log(np.diag(factor)).mean()
        attempts.append((deviance, slope))
    _, slope = min(attempts)
    return slope


def test_the_slope_is_that_of_generalised_least_squares():
    field, radar = field_and_radar(length=8.0, noise=1.0)
    fit = field.mstou.fit(covariates={"radar": radar}, marginal="normal", nugget=True)

    def anomalies(more_field, more_radar):
        return fit.anomalies(field + more_field, covariates={"radar": radar + more_radar})

    slopes = (anomalies(0, 0) - anomalies(0, 1)) / (anomalies(1, 0) - anomalies(0, 0))
    expected = generalised_slope(field, radar)
    ordinary, _ = np.polyfit(radar.values.ravel(), field.values.ravel(), 1)
    assert ordinary > 2 * expected
    # The fit tries fewer correlations, and sets each place against its nearest neighbours only.
    np.testing.assert_allclose(slopes, expected, rtol=0.2)


def test_merged_rain_has_the_errors_that_it_states():
    field, radar = field_and_radar(length=30.0, noise=0.25)
    rain = np.maximum(field - 0.3, 0)
    covariates = {"radar": np.maximum(radar - 0.3, 0)}
    fit = rain.mstou.fit(marginal="empirical", nugget=True, covariates=covariates)
    scores = rain.mstou.cross_validate(fit, covariates=covariates)
    # The wet values come from some 60 independent maps, which settle a deviation to about 5%.
    assert scores["rmse"] / np.sqrt((scores["error"] ** 2).mean()) == pytest.approx(1, abs=0.15)
    assert scores["coverage"] == pytest.approx(0.95, abs=0.02)
