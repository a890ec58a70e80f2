"""A footprint in units of length, against the integral that defines it and against simulation."""

import numpy as np
import pytest
import scipy

import xmstou as xm
from tests import cases

LENGTH = 0.4


def smooth(ndim, **changes):
    return cases.gaussian_model(ndim, footprint=xm.Footprint(length=LENGTH), **changes)


@pytest.mark.parametrize("ndim", [1, 2, 3])
@pytest.mark.parametrize(("distance", "lag"), [(0, 0), (0.3, 0), (2, 0), (0.5, 0.7)])
def test_the_covariance_is_the_plain_one_averaged_over_two_gaussian_shifts(ndim, distance, lag):
    shifts = scipy.stats.qmc.MultivariateNormalQMC(np.zeros(ndim), seed=0).random(2**16)
    shifts *= np.sqrt(2) * LENGTH
    shifts[:, 0] += distance
    plain = cases.gaussian_model(ndim).covariance(np.linalg.norm(shifts, axis=1), lag)
    assert smooth(ndim).covariance(distance, lag) == pytest.approx(plain.mean(), abs=1e-4)


def test_the_variogram_starts_as_a_parabola():
    near, twice = smooth(2).variogram([1e-3, 2e-3], 0)
    assert twice / near == pytest.approx(4, rel=1e-3)


@pytest.mark.monte_carlo
def test_fields_at_scattered_points_have_that_variogram():
    places = cases.stations(1, 40, side=3.0)
    fields = places.mstou.simulate(smooth(2), seed=1, members=600).values[:, 0]
    distances = scipy.spatial.distance.pdist(np.column_stack([places["x"], places["y"]]))
    semivariances = scipy.spatial.distance.pdist(fields.T, "sqeuclidean") / (2 * len(fields))
    ratios = semivariances / smooth(2).variogram(distances, 0)
    assert ratios.mean() == pytest.approx(1, abs=0.05)
    assert ratios[distances < LENGTH].mean() == pytest.approx(1, abs=0.05)


def test_a_grid_and_its_points_get_the_same_field():
    grid = cases.grid(2, 6, 5)
    points = grid.stack(station=("x", "y")).reset_index("station")
    on_grid = grid.mstou.simulate(smooth(2), seed=1)
    at_points = points.mstou.simulate(smooth(2), seed=1)
    np.testing.assert_allclose(at_points, on_grid.values.reshape(2, -1), atol=1e-4)


def test_the_length_is_stored_with_a_field():
    field = cases.grid(2, 3, 3).mstou.simulate(smooth(2), seed=1)
    assert xm.MSTOU.from_attrs(field.attrs) == smooth(2)


def test_jumps_under_it_are_refused():
    with pytest.raises(ValueError, match="waves"):
        cases.grid(2, 3, 3).mstou.simulate(cases.model(2, footprint=xm.Footprint(length=LENGTH)))
