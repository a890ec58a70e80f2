"""Trends and lines leave the series, and nothing else does."""

import numpy as np
import pytest

from tests import disguises
from xmstou.memory import detrending


def test_lines_are_found_at_their_frequency_and_not_in_red_noise():
    series = disguises.autoregressive(np.random.default_rng(0))
    plain = detrending.residuals(series)
    disguised = detrending.residuals(series + np.sin(0.37 * disguises.TIME) + disguises.TIME / 100)
    assert not plain.frequencies
    assert disguised.frequencies == [pytest.approx(0.37, rel=2e-3)]
    assert np.std(disguised.values - plain.values) < 0.1


@pytest.mark.parametrize("frequency", [0.02, 0.9, np.pi])
def test_the_residuals_are_those_of_least_squares_at_each_place(frequency):
    random = np.random.default_rng(0)
    series = random.standard_normal((100, 5))
    series[random.random(series.shape) < 0.2] = np.nan
    series[40:, 0] = np.nan  # sees a slow line hardly at all
    residuals = detrending.residuals(series, removed=[frequency])
    assert residuals.frequencies == [frequency]

    time = np.arange(100)
    matrix = np.column_stack([time**0, time, np.cos(frequency * time), np.sin(frequency * time)])
    for values, remainder in zip(series.T, residuals.values.T, strict=True):
        known = ~np.isnan(values)
        coefficients = np.linalg.lstsq(matrix[known], values[known], rcond=1e-9)[0]
        np.testing.assert_allclose(remainder, values - matrix @ coefficients, atol=1e-7)
