"""Rounding errors in an objective, which differ with the units, must not steer its search."""

import types

import numpy as np
import pytest

from xmstou.fitting.estimators.optimiser import minimise


@pytest.mark.parametrize("threaded", [False, True])
def test_the_rounding_of_a_smooth_fields_stencils_leaves_the_slopes(threaded):
    lags = np.linspace(0, 3, 40)
    random = np.random.default_rng(0)

    def residuals(x):
        rounding = random.normal(0, 1e-10, lags.size)
        return x[0] * np.exp(-x[1] * lags) - 1 / (1 + lags) + rounding

    plain_numbers = types.SimpleNamespace(
        free=["sill", "rate"], bounds=np.array([[0, 0], [9, 9]]), encode=np.array, decode=np.array
    )
    minimum = minimise(residuals, plain_numbers, [2.0, 2.0], threaded=threaded)
    sill, rate = minimum.x
    exact = np.exp(-rate * lags) * np.array([np.ones(lags.size), -sill * lags])
    np.testing.assert_allclose(minimum.jacobian, exact.T, atol=1e-4)
