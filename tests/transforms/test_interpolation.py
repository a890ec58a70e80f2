"""The regression with kriged residuals, against the same formulas without any short cut."""

import numpy as np
import pytest
import scipy

from xmstou.transforms.interpolation import ExponentialCorrelation, Interpolator, NearestPlaces


def from_scratch(points, coefficients, design, target, row, correlation):
    """The estimate at one target from all of the points, and its variance for a sill of 1."""
    slopes = np.linalg.lstsq(design, coefficients)[0]
    every = np.vstack([points, target])
    distances = np.linalg.norm(every[:, None] - every, axis=-1)
    matrix = (1 - correlation.nugget) * np.exp(-distances / correlation.range)
    np.fill_diagonal(matrix, 1.0)
    weights = np.linalg.inv(matrix[:-1, :-1]) @ matrix[:-1, -1]
    return row @ slopes + weights @ (coefficients - design @ slopes), 1 - weights @ matrix[:-1, -1]


@pytest.fixture
def interpolator():
    """So few places that each has all the others as neighbours."""
    random = np.random.default_rng(0)
    points = random.uniform(0, 3, (15, 2))
    covariates = random.normal(size=(15, 1))
    coefficients = np.sin(points) + 2 * covariates + random.normal(0, 0.1, (15, 2))
    return Interpolator(points, coefficients, covariates)


def test_a_new_place_gets_the_regression_and_its_kriged_residual(interpolator):
    correlation = interpolator._correlation
    design = np.column_stack([np.ones(15), interpolator.covariates])
    known = interpolator.points, interpolator.coefficients, design
    estimate, variance = from_scratch(*known, [1.0, 2.0], [1, 0.5], correlation)
    estimates, variances = interpolator.at(np.array([[1.0, 2.0]]), np.array([[0.5]]))
    assert correlation.nugget < 1
    np.testing.assert_allclose(estimates[0], estimate)
    assert variances[0] == pytest.approx(interpolator._sill * variance)


def test_leaving_a_place_out_equals_a_regression_without_it(interpolator):
    correlation = interpolator._correlation
    design = np.column_stack([np.ones(15), interpolator.covariates])
    estimates, variances = interpolator.from_the_others()
    for i, point in enumerate(interpolator.points):
        others = np.arange(15) != i
        known = interpolator.points[others], interpolator.coefficients[others], design[others]
        estimate, _ = from_scratch(*known, point, design[i], correlation)
        np.testing.assert_allclose(estimates[i], estimate)
    mean_square = ((estimates - interpolator.coefficients) ** 2).sum(axis=1).mean()
    assert variances.mean() == pytest.approx(mean_square)


def test_an_unused_neighbour_has_no_weight_and_changes_no_other(interpolator):
    points = interpolator.points
    correlation = ExponentialCorrelation(range=2.0, nugget=0.1)
    nearest = NearestPlaces.of_known(scipy.spatial.KDTree(points), np.array([0]), count=14)
    weights, variances = nearest.only(nearest.indices % 2 == 1).weights(correlation)
    odd = points[1::2]
    expected, variance = from_scratch(
        odd, np.eye(7), np.zeros((7, 1)), points[0], np.zeros(1), correlation
    )
    np.testing.assert_allclose(weights.toarray()[0, 1::2], expected)
    assert not weights.toarray()[0, ::2].any()
    assert variances[0] == pytest.approx(variance)
