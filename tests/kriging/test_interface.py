"""The package on plain arrays, against brute force and dense linear algebra."""

import dataclasses

import numpy as np
import pytest
import scipy.stats

from tests import cases
from xmstou.coordinates.points import Points
from xmstou.kriging import Kriging, Search, lag_table, solve_dense, vecchia_factor

# With a drift the search must move, and the nugget keeps the dense matrices well conditioned.
MODEL = cases.model(2, nugget=0.3, advection={"x": 0.5, "y": -1.0})


def network(frames, stations):
    places = np.random.default_rng(0).uniform(0, 4, (1, 1, stations, 2))
    return Points(
        times=0.5 * np.arange(frames),
        positions=places,
        index=tuple(np.arange(size) for size in (frames, 1, 1, stations)),
        even=(True, True, True, False),
    )


def kriging_of(points, count, missing=0.3, exclusion="nothing"):
    """Kriging of the data's own points, and values on (frame, place)."""
    random = np.random.default_rng(1)
    values = random.normal(size=(len(points.times), len(points.places)))
    known = random.random(values.shape) >= missing
    search = Search.for_data(MODEL, points, count, scattered=True)
    return Kriging(MODEL, search, points, known, points, exclusion), np.where(known, values, np.nan)


def covariance_matrix(points):
    """For all points, in the order of (frame, place)."""
    time = points.times.repeat(len(points.places))
    x, y = np.tile(points.places, (len(points.times), 1)).T
    return MODEL.covariance({"x": x - x[:, None], "y": y - y[:, None]}, time - time[:, None])


def allowed(exclusion, shape, time, place):
    frames, places = np.indices(shape)
    return {
        "nothing": np.ones(shape, bool),
        "value": (frames != time) | (places != place),
        "place": places != place,
        "future": frames < time,
        "later values": (frames < time) | ((frames == time) & (places < place)),
    }[exclusion]


@pytest.mark.parametrize("missing", [0.3, 0.95])  # sparse data take several attempts
@pytest.mark.parametrize("exclusion", ["nothing", "value", "place", "future", "later values"])
def test_the_neighbours_are_the_nearest_that_are_allowed(exclusion, missing):
    points = network(25, 30)
    kriging, _ = kriging_of(points, 7, missing, exclusion)
    search = kriging.search
    steps = search.scaled(points.places)
    wanted = np.ones(kriging.known.shape, bool)
    parts = kriging.map_solved(lambda solved: solved.neighbourhoods, wanted)
    assert sum(len(part.counts) for part in parts) == wanted.size
    for part in parts:
        for time, place, frames, places, count in zip(*part, strict=True):
            lags = (points.times - points.times[time])[:, None]
            moved = steps - steps[place] - lags[..., None] * search.drift
            squares = (moved**2).sum(axis=-1) + (search.pace * lags) ** 2
            usable = kriging.known & allowed(exclusion, wanted.shape, time, place)
            assert usable[frames[:count], places[:count]].all()
            chosen = squares[frames[:count], places[:count]]
            np.testing.assert_allclose(chosen, np.sort(squares[usable])[:7], atol=2e-6)


@pytest.mark.parametrize("most_entries", [2**25, 10])  # the second splits down to lone systems
def test_all_neighbours_give_the_conditional_law(most_entries, monkeypatch):
    monkeypatch.setattr(lag_table, "MOST_ENTRIES", most_entries)
    points = network(5, 8)
    kriging, values = kriging_of(points, 40)
    known = kriging.known.ravel()
    matrix = covariance_matrix(points)
    towards = matrix[~known][:, known]
    weights = towards @ np.linalg.inv(matrix[known][:, known])
    mean = weights @ values[kriging.known]
    variance = MODEL.variance - (weights * towards).sum(axis=1)

    estimate, error_variance = kriging.predict(values, ~kriging.known)
    np.testing.assert_allclose(estimate[~kriging.known], mean, atol=1e-10)
    np.testing.assert_allclose(error_variance[~kriging.known], variance, atol=1e-10)
    assert np.isnan(estimate[kriging.known]).all()

    sums = np.zeros((2, *values.shape))
    differences = np.stack([values, -2 * values], axis=-1)
    assert (kriging.condition(values, differences, ~kriging.known, out=sums) == 1).all()
    np.testing.assert_allclose(sums[:, ~kriging.known], [mean, -2 * mean], atol=1e-10)
    assert not sums[:, kriging.known].any()

    dense = solve_dense(matrix[known][:, known][None], towards, MODEL.variance)
    np.testing.assert_allclose(dense[0], weights, atol=1e-10)
    np.testing.assert_allclose(dense[1], variance, atol=1e-10)


@pytest.mark.parametrize("side", [-1, 1])
def test_one_censored_neighbour_gives_the_exact_moments(side):
    points = network(1, 6)
    kriging, values = kriging_of(points, 6, missing=0)
    wanted = np.arange(6)[None] == 0
    censoring = np.where(np.arange(6)[None] == 1, float(side), 0.0)
    estimate, error_variance = dataclasses.replace(kriging, known=~wanted).predict(
        values, wanted, censoring=censoring
    )

    # The target and the censored point given the exact ones; then the second is truncated.
    matrix = covariance_matrix(points)
    weights = matrix[:2, 2:] @ np.linalg.inv(matrix[2:, 2:])
    mean = weights @ values[0, 2:]
    left = matrix[:2, :2] - weights @ matrix[2:, :2]
    deviation = left[1, 1] ** 0.5
    bounds = sorted([(values[0, 1] - mean[1]) / deviation, side * np.inf])
    truncated = scipy.stats.truncnorm(*bounds, scale=deviation)
    slope = left[0, 1] / left[1, 1]
    assert estimate[0, 0] == pytest.approx(mean[0] + slope * truncated.mean())
    assert error_variance[0, 0] == pytest.approx(
        left[0, 0] - slope**2 * (left[1, 1] - truncated.var())
    )


@pytest.mark.parametrize("noise", [None, np.linspace(0, 2, 28).reshape(4, 7)])
def test_vecchias_factor_is_exact_with_all_earlier_values(noise):
    points = network(4, 7)
    kriging = dataclasses.replace(kriging_of(points, 28)[0], noise=noise)
    matrix = covariance_matrix(points) + (0 if noise is None else np.diag(noise.ravel()))
    known = kriging.known.ravel()
    factor = vecchia_factor(kriging).toarray()
    precision = np.zeros(factor.shape)
    precision[np.ix_(known, known)] = np.linalg.inv(matrix[known][:, known])
    np.testing.assert_allclose(factor.T @ factor, precision, atol=1e-10)
    assert not np.triu(factor, 1).any()


def test_vecchias_factor_of_no_values_is_empty():
    points = network(4, 7)
    kriging, _ = kriging_of(points, 5, missing=1)
    factor = vecchia_factor(kriging)
    assert (factor.shape, factor.nnz) == ((28, 28), 0)
