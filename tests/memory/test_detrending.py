"""Trends and lines leave the series, and nothing else does."""

import numpy as np
import pytest

from tests import disguises
from tests.series_with_memory import autoregression
from xmstou.memory import detrending
from xmstou.memory.timeline import Timeline


def residuals(series, *frequencies):
    times = np.arange(series.shape[-1], dtype=float)
    return detrending.residuals(series, Timeline(times, np.array(frequencies)))


def test_lines_are_found_at_their_frequency_and_not_in_red_noise():
    series = disguises.autoregressive(np.random.default_rng(0))
    plain = residuals(series.T[None])
    disguised = residuals((series + np.sin(0.37 * disguises.TIME) + disguises.TIME / 100).T[None])
    assert not plain.lines.size
    assert disguised.lines.tolist() == [[pytest.approx(0.37, rel=2e-3)]]
    assert np.std(disguised.values - plain.values) < 0.15


def test_each_series_loses_its_own_line_and_keeps_its_slope():
    time = np.arange(500.0)
    noise = autoregression(np.random.default_rng(0), 3, 500, 0.5)
    series = noise + 0.01 * time + 50 * np.sin(np.outer([0.0, 0.07, 1.3], time))
    remainder = residuals(series[:, None])
    fourier_step = 2 * np.pi / 500
    np.testing.assert_allclose(remainder.lines[:, 0], [np.nan, 0.07, 1.3], atol=fourier_step / 20)
    np.testing.assert_allclose(remainder.values[:, 0].std(axis=1), noise.std(axis=1), rtol=0.05)
    np.testing.assert_allclose(np.vecdot(remainder.slope_weights[:, 0], series), 0.01, atol=0.002)


@pytest.mark.parametrize("frequency", [0.02, 0.9, np.pi])
def test_the_residuals_and_slopes_are_those_of_least_squares_at_each_place(frequency):
    random = np.random.default_rng(0)
    series = random.standard_normal((5, 100))
    series[random.random(series.shape) < 0.2] = np.nan
    series[0, 60:] = np.nan  # sees a slow line hardly at all
    remainder = residuals(series[:, None], frequency)

    time = np.arange(100)
    matrix = np.column_stack([time**0, time, np.cos(frequency * time), np.sin(frequency * time)])
    for place, values in enumerate(series):
        known = ~np.isnan(values)
        coefficients = np.linalg.lstsq(matrix[known], values[known], rcond=1e-9)[0]
        expected = np.nan_to_num(values - matrix @ coefficients)
        np.testing.assert_allclose(remainder.values[place, 0], expected, atol=1e-7)
        slope = remainder.slope_weights[place, 0, known] @ values[known]
        assert slope == pytest.approx(coefficients[1], rel=1e-4)
