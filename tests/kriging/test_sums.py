"""Kriging with models that add, against dense algebra on the covariances of their plain parts."""

import dataclasses
import functools
import operator

import numpy as np
import pytest
import xarray as xr

import xmstou as xm
from tests import cases
from tests.prediction import dense

# The parts differ in rate, shape and drift, so that one's metric would not do for another.
FAST = cases.model(
    2,
    rate=xm.FixedRate(1.5),
    ambit=xm.Cone({"x": 2.0, "y": 0.7}, angle=30),
    advection={"x": 0.5, "y": -1.0},
)
# Long along y, and drifting against the fast one.
SLOW = cases.model(2, ambit=xm.Cone({"x": 0.6, "y": 1.5}), advection={"x": -0.8, "y": 0.2})
# Gaussian, round and at rest.
WAVES = cases.gaussian_model(2, ambit=xm.Cone({"x": 3.0, "y": 3.0}))
# On the globe, one is long along the parallels and the other along the meridians.
ZONAL = cases.globe_model({"lon": 900.0, "lat": 300.0})
MERIDIONAL = cases.globe_model({"lon": 150.0, "lat": 500.0}, rate=xm.FixedRate(0.7))
# Its steps are those of the grids of the plane.
FOOTPRINT = xm.Footprint(0.7, 0.5, {"time": 0.5, "x": 0.5, "y": 0.5})


def smoothed(footprint, *models):
    return [dataclasses.replace(model, footprint=footprint) for model in models]


# Both kinds of noise, which act only at a lag of zero in space.
NOISY = dataclasses.replace(FAST, nugget=0.5, site_noise=xm.SiteNoise(1.0, 0.1))
# All the way round, and close to the pole.
POLAR = xm.grid(time=[0, 0.5, 1.0], lon=np.arange(0.0, 360, 30), lat=[70.0, 80, 87])
CASES = {
    "speeds and drifts": ([FAST, SLOW], cases.grid(5, 6, 5)),
    "the slow one leads": ([SLOW, FAST], cases.grid(5, 6, 5)),
    "jumps and waves": ([WAVES, FAST, SLOW], cases.grid(4, 5, 5)),
    "noise": ([NOISY, dataclasses.replace(SLOW, nugget=0.2)], cases.grid(5, 6, 5)),
    "footprint": (smoothed(FOOTPRINT, FAST, SLOW), cases.grid(4, 5, 5)),
    "stations": ([SLOW, NOISY], cases.stations(8, 13, side=3)),
    "pole and seam": ([ZONAL, MERIDIONAL], POLAR),
    "a round one leads": ([cases.globe_model(400.0), ZONAL], POLAR),
    "mesh": ([MERIDIONAL, ZONAL], cases.mesh(3, 5, 6)),
}


def added(parts):
    return functools.reduce(operator.add, parts)


def with_gaps(template):
    random = np.random.default_rng(0)
    values = random.normal(3, 2, template.shape)
    return template.copy(data=np.where(random.random(values.shape) < 0.3, np.nan, values))


def covariances(parts, first, second):
    points = dense.coordinates(first), dense.coordinates(second)
    return sum(dense.covariance(part, *points) for part in parts)


def assert_is_dense(result, data, mean, within, towards):
    """`within` and `towards` have a row for each of the data's points, with a value or not."""
    known = data.notnull().values.ravel()
    weights = np.linalg.solve(within[known][:, known], towards[known])
    estimate = mean + (data.values.ravel()[known] - mean) @ weights
    variance = within[0, 0] - (weights * towards[known]).sum(axis=0)
    np.testing.assert_allclose(result["estimate"].values.ravel(), estimate, atol=1e-6)
    np.testing.assert_allclose(result["error"].values.ravel() ** 2, variance, atol=1e-6)


@pytest.mark.parametrize("name", CASES)
def test_gaps_get_dense_kriging(name):
    parts, template = CASES[name]
    data = with_gaps(template)
    result = data.mstou.krige(added(parts), neighbours=data.size)
    within = covariances(parts, data, data)
    assert_is_dense(result, data, sum(part.mean for part in parts), within, within)


@pytest.mark.parametrize("name", ["speeds and drifts", "stations"])
@pytest.mark.parametrize("onto", [cases.stations(3, 5, 2, 0.8, 1), cases.grid(4, 3, 3, step=1.25)])
def test_other_times_and_places_get_dense_kriging(name, onto):
    parts, template = CASES[name]
    data = with_gaps(template)
    result = data.mstou.krige(added(parts), onto=onto, neighbours=data.size)
    mean = sum(part.mean for part in parts)
    assert_is_dense(
        result, data, mean, covariances(parts, data, data), covariances(parts, data, onto)
    )


def covariances_of_kriging(model, template):
    """Read a model's matrix off its kriging: a lone value of 1 is kriged to the correlations."""
    rows = []
    for index in range(template.size):
        values = np.where(np.arange(template.size) == index, model.mean + 1, np.nan)
        result = template.copy(data=values.reshape(template.shape)).mstou.krige(model)
        correlations = result["estimate"].values.ravel() - model.mean
        other = index - 1
        variance = result["error"].values.ravel()[other] ** 2 / (1 - correlations[other] ** 2)
        rows.append(variance * correlations)
    return np.array(rows)


def test_each_component_keeps_its_metric_on_the_tangent_plane():
    template = xm.grid(time=[0, 0.5], lon=[10.0, 12, 14], lat=[36.0, 38, 40])
    footprint = xm.Footprint(0.7, 0.5, {"time": 0.5, "lon": 222.4, "lat": 222.4})
    parts = smoothed(footprint, ZONAL, MERIDIONAL)
    data = with_gaps(template)
    within = sum(covariances_of_kriging(part, template) for part in parts)
    result = data.mstou.krige(added(parts), neighbours=data.size)
    assert_is_dense(result, data, sum(part.mean for part in parts), within, within)


def test_chunks_change_nothing():
    data = with_gaps(cases.grid(9, 170, 6))
    lazy = data.chunk(time=4, x=43).mstou.krige(FAST + SLOW, neighbours=20)
    xr.testing.assert_allclose(lazy, data.mstou.krige(FAST + SLOW, neighbours=20), rtol=1e-7)
