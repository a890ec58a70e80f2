"""The regression from sums equals least squares on the values themselves."""

import dask.array
import numpy as np
import pytest

from xmstou.series import cycles, regression
from xmstou.series.regression import Design, Sums

FRAMES = 120  # ten years of months
PLACES = 6  # two rows of three
PHASES = 2 * np.pi * np.arange(FRAMES)[:, None] / 12  # of the year
BASIS = np.column_stack([np.ones(FRAMES), cycles.harmonic_basis(PHASES)])
BY_PLACE = Design(BASIS, np.empty((1, 1, PLACES, 0)), by_place=True)  # without covariates


def series(missing=0.3):
    random = np.random.default_rng(0)
    values = BASIS @ random.normal(size=(3, PLACES)) + random.normal(size=(FRAMES, PLACES))
    return np.where(random.random(values.shape) < missing, np.nan, values)


def least_squares(matrix, values):
    known = ~np.isnan(values)
    return np.linalg.lstsq(matrix[known], values[known])[0]


@pytest.mark.parametrize("missing", [0.0, 0.3])
def test_each_place_gets_its_own_least_squares(missing):
    values = series(missing)
    coefficients = regression.solve(Sums.from_series(values, BASIS), BY_PLACE)
    np.testing.assert_allclose(coefficients, [least_squares(BASIS, v) for v in values.T])


def test_all_places_together_with_a_covariate():
    values = series()
    height = np.linspace(-1, 1, PLACES)
    design = Design(BASIS, height.reshape(1, 1, PLACES, 1), by_place=False)
    coefficients = regression.solve(Sums.from_series(values, BASIS), design)
    matrix = np.column_stack([BASIS.repeat(PLACES, axis=0), np.tile(height, FRAMES)])
    fitted = matrix @ least_squares(matrix, values.ravel())
    np.testing.assert_allclose((BASIS @ coefficients.T).ravel(), fitted)


def test_a_place_seen_in_one_month_takes_its_cycle_from_the_others():
    values = series()
    values[:, 0] = np.where(np.arange(FRAMES) % 12 == 0, np.arange(FRAMES), np.nan)
    coefficients = regression.solve(Sums.from_series(values, BASIS), BY_PLACE)
    levels = np.tile(np.eye(PLACES), (FRAMES, 1))
    matrix = np.column_stack([BASIS[:, 1:].repeat(PLACES, axis=0), levels])
    np.testing.assert_allclose(coefficients[0, 1:], least_squares(matrix, values.ravel())[:2])
    assert BASIS[0] @ coefficients[0] == pytest.approx(np.nanmean(values[:, 0]))


def test_constant_and_sparse_places_are_told_apart():
    values = series()
    values[:, 0] = 271.35
    values[5:, 1] = np.nan
    sums = Sums.from_series(values, BASIS)
    coefficients = regression.solve(sums, BY_PLACE)
    assert np.flatnonzero(sums.constant).tolist() == [0]
    assert np.flatnonzero(sums.sparse).tolist() == [1]
    np.testing.assert_allclose(coefficients[0], [271.35, 0, 0])
    assert np.isnan(coefficients[1]).all()


def test_chunks_and_replicates_add_up():
    values = np.stack([series(), series(0.1)]).reshape(2, FRAMES, 1, 2, 3)
    lazy = Sums.from_values(dask.array.from_array(values, (1, 50, 1, 1, 2)), BASIS)
    stacked = Sums.from_series(values.reshape(2 * FRAMES, PLACES), np.tile(BASIS, (2, 1)))
    for by_chunks, whole in zip(lazy, stacked, strict=True):
        np.testing.assert_allclose(by_chunks, whole, atol=1e-10)
