"""Under a footprint, kriging's covariance is positive definite, and is the simulated one."""

import dataclasses

import numpy as np
import pytest
import scipy.ndimage
import xarray as xr

import xmstou as xm
from tests import cases
from tests.reference import assert_mean_is
from xmstou.coordinates import sphere
from xmstou.kriging.covariances import PairCovariance
from xmstou.model import covariance_of


def globe(space, time=0.0, step=5.0, speeds=None, **changes):
    km = step * sphere.KM_PER_DEGREE
    footprint = xm.Footprint(space, time, {"time": 1, "lon": km, "lat": km})
    cone = xm.Cone(speeds or {"lon": 9000, "lat": 3000})
    basis = xm.GaussianBasis(0, 1, waves=2**10)
    ndim = 4 if speeds and "z" in speeds else 3
    return xm.MSTOU(
        ndim, xm.FixedRate(2.0), cone, basis, space_unit="km", footprint=footprint, **changes
    )


def grid(lat, lon, time=(0.0, 1.0), **levels):
    template = xm.grid(time=list(time), **levels, lat=np.array(lat), lon=np.array(lon))
    return template.transpose(..., "lat", "lon")


def by_brute_force(model, template, step=5.0):
    """Filter the sharp covariances of all the points that a simulation averages."""
    sharp = covariance_of(dataclasses.replace(model, footprint=None, nugget=0.0))
    offsets = np.arange(-2, 3)

    def weights(width):
        return scipy.ndimage.gaussian_filter1d(1.0 * (offsets == 0), width or 1e-3, mode="constant")

    in_space = weights(model.footprint.space)
    in_time = weights(model.footprint.time)
    averages = []
    for index in np.ndindex(template.shape):
        point = template[index]
        lat = float(point["lat"])
        times, lats, lons = np.meshgrid(
            float(point["time"]) + offsets,
            (lat + step * offsets * (abs(lat) < 90)).clip(-90, 90),
            float(point["lon"]) + step * offsets,
            indexing="ij",
        )
        xyz = sphere.EARTH_RADIUS * sphere.unit_vectors(lons.ravel(), lats.ravel()).T
        levels = [np.full(times.size, float(point["z"]))] if "z" in template.dims else []
        averages.append(np.vstack([times.ravel(), xyz, *levels]))
    taps = np.einsum("i,j,k->ijk", in_time, in_space, in_space).ravel()
    averages = [points[:, taps > 0] for points in averages]
    taps = taps[taps > 0]

    def between(first, second):
        lags = (first[:, :, None] - second[:, None]).reshape(len(first), -1)
        return sharp(lags) @ np.outer(taps, taps).ravel()

    return np.array([[between(first, second) for second in averages] for first in averages])


ON_THE_GRID = {
    "up to the pole": (globe(0.6, 0.4), grid([80, 85, 90], [0, 5])),
    "around the south pole": (globe(0.6), grid([-87.5, -82.5], [0, 120, 240], time=[0, 0.3])),
    "middle latitudes": (globe(0.6), grid([40, 45, 50], [-5, 0, 5])),
    "a sum": (globe(0.5) + globe(0.5, speeds={"lon": 2000, "lat": 8000}), grid([70, 75], [0, 5])),
    "levels": (
        globe(0.3, speeds={"lon": 9000, "lat": 3000, "z": 9}),
        grid([80, 85], [0, 5], time=[0], z=[0.0, 1.0]),
    ),
}


@pytest.mark.parametrize(("model", "template"), ON_THE_GRID.values(), ids=ON_THE_GRID)
def test_it_is_the_covariance_of_the_filtered_field(model, template):
    expected = by_brute_force(model, template)
    actual = cases.kriging_matrix(model, template)
    np.testing.assert_allclose(actual, expected, atol=1e-6 * model.variance)


def scattered(lowest):
    random = np.random.default_rng(0)
    lat = np.sort(random.uniform(lowest, 90, 60))
    coords = {"lat": ("station", lat), "lon": ("station", random.uniform(0, 360, 60))}
    return xr.DataArray(np.zeros((2, 60)), coords | {"time": [0.0, 1.0]}, ("time", "station"))


def mesh_over_the_pole():
    y, x = np.mgrid[-3.5:4, -3.5:4] * 3
    maps = {"lat": 90 - np.hypot(x, y), "lon": np.degrees(np.arctan2(y, x))}
    coords = {name: (("j", "i"), values) for name, values in maps.items()}
    return xr.DataArray(np.zeros((1, 8, 8)), coords | {"time": [0.0]}, ("time", "j", "i"))


GEOMETRIES = {
    "equator": grid(np.arange(-15, 15, 5), np.arange(0, 30, 5)),
    "middle latitudes": grid(np.arange(35, 65, 5), np.arange(0, 40, 5)),
    "all round the pole": grid([80, 85, 90], np.arange(0, 360, 5), time=[0]),
    "finer": grid(np.arange(78, 90, 1.25), np.arange(0, 12, 2), time=[0, 0.4, 0.8]),
    "coarser": grid([-85, -70, -55], np.arange(0, 360, 15)),
    "stations": scattered(75),
    "mesh": mesh_over_the_pole(),
}


@pytest.mark.parametrize("width", [0.4, 1.5])
@pytest.mark.parametrize("template", GEOMETRIES.values(), ids=GEOMETRIES)
def test_it_is_positive_definite(template, width):
    model = globe(width, 0.4)
    matrix = cases.kriging_matrix(model, template)
    np.testing.assert_allclose(matrix, matrix.T, atol=1e-9 * model.variance)
    # Kriging skips a neighbour that adds less than 1e-4 of the variance.
    assert np.linalg.eigvalsh(matrix)[0] > -1e-5 * model.variance


@pytest.mark.monte_carlo
def test_it_is_simulated_near_the_pole():
    model = globe(0.8, 0.4)
    template = grid([80, 85, 90], [0, 5])
    values = template.mstou.simulate(model, seed=1, members=600).values.reshape(600, -1)
    matrix = cases.kriging_matrix(model, template)
    assert_mean_is(values**2, matrix.diagonal())
    # Differences show the footprint far more clearly than products do.
    expected = np.add.outer(matrix.diagonal(), matrix.diagonal()) - 2 * matrix
    squares = (values[:, :, None] - values[:, None]) ** 2
    are_apart = expected > 1e-9 * model.variance  # the pole's row is one point
    assert_mean_is(squares[:, are_apart], expected[are_apart])


def test_gaps_up_to_the_pole_have_the_stated_error():
    model = globe(1.5, 0.4)
    model = dataclasses.replace(model, nugget=1e-3 * model.variance)
    truth = grid(np.arange(65, 91, 5), np.arange(0, 150, 5), range(30)).mstou.simulate(
        model, seed=1
    )
    clouds = scipy.ndimage.gaussian_filter(np.random.default_rng(0).normal(size=truth.shape), 1)
    data = truth.where(clouds < np.quantile(clouds, 0.75))
    filled = data.mstou.krige(model)
    scores = ((filled["estimate"] - truth) / filled["error"].where(data.isnull())).drop_sel(lat=90)
    assert abs(scores).max() < 5
    np.testing.assert_allclose(scores.std(["time", "lon"]), 1, atol=0.25)


def test_an_unsound_system_is_steadied_with_a_warning(monkeypatch):
    model = xm.MSTOU(1, xm.FixedRate(0.1), xm.Cone(5.0), xm.GaussianBasis(0, 1, waves=2**8))
    truth = xm.grid(time=np.arange(8.0), x=np.arange(40.0)).mstou.simulate(model, seed=1)
    data = truth.where(np.random.default_rng(0).random(truth.shape) < 0.7)
    sound = PairCovariance.__call__

    def unsound(self, time_lags, starts, ends, sensors_differ=None):
        values = sound(self, time_lags, starts, ends, sensors_differ)
        return np.where(abs(ends - starts)[:, 0] == 2, 0.9 * values, values)

    monkeypatch.setattr(PairCovariance, "__call__", unsound)
    with pytest.warns(xm.XmstouWarning, match="not positive definite"):
        filled = data.mstou.krige(model)
    assert abs(filled["estimate"] - truth).max() < 2 * model.variance**0.5
    assert filled["error"].where(data.isnull()).min() > 0


def plane(step, time_step=1.0):
    line = np.arange(0, 12.1, step)
    return xm.grid(time=np.arange(0, 4.1, time_step), y=line, x=line)


def stations_on_the_plane():
    x, y = np.random.default_rng(0).uniform(0, 12, (2, 30))
    coords = {"time": np.arange(5.0), "x": ("station", x), "y": ("station", y)}
    return xr.DataArray(np.zeros((5, 30)), coords, ("time", "station"))


PLANE = cases.gaussian_model(
    waves=2**10,
    rate=xm.FixedRate(0.2),
    c=10.0,
    nugget=1e-4,
    footprint=xm.Footprint(1, 1, {"time": 1, "x": 1, "y": 1}),
)
STEPS = {
    "coarse data": (PLANE, plane(4), plane(1)),
    "steps that do not divide": (PLANE, plane(2.5), plane(1)),
    "finer than the footprint": (PLANE, plane(1), plane(0.25)[:, :20, :20]),
    "finer in time": (PLANE, plane(1, time_step=2), plane(1, time_step=0.5)),
    "at stations": (PLANE, plane(3), stations_on_the_plane()),
    "round the pole": (
        globe(1.0),
        grid([55, 70, 85], np.arange(0, 360, 15)),
        grid(np.arange(55, 86, 5), np.arange(0, 360, 5)),
    ),
}


@pytest.mark.parametrize(("model", "coarse", "fine"), STEPS.values(), ids=STEPS)
def test_members_on_other_steps_spread_by_the_stated_error(model, coarse, fine):
    data = coarse.mstou.simulate(model, seed=1)
    members = fine.mstou.simulate(model, given=data, members=10, seed=2)
    stated = (data.mstou.krige(model, onto=fine)["error"] ** 2).mean()
    assert (members.var("member", ddof=1).mean() / stated) ** 0.5 == pytest.approx(1, abs=0.2)


def test_empty_cells_between_the_data_do_not_change_the_members():
    model = dataclasses.replace(PLANE, nugget=0.0)
    fine = plane(1)
    data = fine.mstou.simulate(model, seed=1)[:, ::3, ::3]
    own, among_gaps = (
        fine.mstou.simulate(model, given=given, seed=2, neighbours=data.size)
        for given in (data, data.reindex_like(fine))
    )
    xr.testing.assert_allclose(own, among_gaps, atol=1e-2)
