"""Stations, regions in degrees, and the noise that belongs to a place."""

import dataclasses

import numpy as np
import pytest
import scipy.stats
import xarray as xr

import xmstou as xm
from tests import cases

TURNED = {"ambit": xm.Cone({"x": 2.0, "y": 0.7}, angle=30), "advection": {"x": 0.5, "y": -1.0}}
SMOOTH = xm.Footprint(0.6, 0.5, {"time": 0.5, "x": 0.5, "y": 0.5})
WAVES = xm.GaussianBasis(0, 1, waves=2**10)


def drawn_from(field, count=25):
    random = np.random.default_rng(0)
    picks = {d: ("station", random.integers(field.sizes[d], size=count)) for d in field.dims[1:3]}
    return field.isel({dim: xr.DataArray(index, dims=d) for dim, (d, index) in picks.items()})


@pytest.mark.parametrize(
    "changes",
    [
        {},
        TURNED,
        {"footprint": SMOOTH, "nugget": 0.3, "site_noise": xm.SiteNoise(0.5, 0.1)},
        {"footprint": SMOOTH, "basis": WAVES, **TURNED},
    ],
)
def test_stations_on_the_plane_have_the_grids_values(changes):
    model = cases.model(2, **changes)
    stations = drawn_from(cases.grid(12, 20, 16).mstou.simulate(model, seed=1, tol=1e-7))
    for template in (stations, stations.T.chunk(station=7, time=5)):
        again = template.mstou.simulate(model, seed=1, tol=1e-7)
        np.testing.assert_allclose(again.transpose(*stations.dims), stations, atol=1e-6)


def test_stations_with_levels_or_heights_have_the_grids_values():
    model = cases.model(3)
    profiles = drawn_from(cases.grid(5, 8, 8, 4).mstou.simulate(model, seed=1))
    np.testing.assert_allclose(profiles.mstou.simulate(model, seed=1), profiles)
    sloping = profiles.isel(z=xr.DataArray(np.arange(25) % 4, dims="station"))
    np.testing.assert_allclose(sloping.mstou.simulate(model, seed=1, axes={"z": "z"}), sloping)
    # A model of the plane takes no notice of the heights.
    flat = sloping.drop_vars("z").mstou.simulate(cases.model(2), seed=1)
    np.testing.assert_allclose(
        sloping.mstou.simulate(cases.model(2), seed=1), flat, equal_nan=False
    )


def test_stations_on_the_globe_have_the_smoothed_grids_values():
    km = 2 * 6371 * np.pi / 180
    model = cases.globe_model(footprint=xm.Footprint(0.7, 0, {"lon": km, "lat": km}))
    grid = xm.grid(time=np.arange(4.0), lon=np.arange(170.0, 200, 2), lat=np.arange(40.0, 60, 2))
    stations = drawn_from(grid.mstou.simulate(model, seed=1))
    np.testing.assert_allclose(stations.mstou.simulate(model, seed=1), stations, rtol=1e-7)


def test_a_region_in_degrees_lies_on_the_models_plane():
    model = cases.model(2, c=100, intensity=1e-4, space_unit="km", advection={"x": 80})
    regional = dataclasses.replace(model, origin={"lon": 180, "lat": 60})
    lon = np.arange(-4.5, 5)
    lat = np.arange(-3.0, 4)
    km = 6371 * np.pi / 180
    grid = xm.grid(time=np.arange(6.0), lon=lon % 360 - 180, lat=lat + 60)
    field = grid.mstou.simulate(regional, seed=1)
    flat = xm.grid(time=np.arange(6.0), x=lon * km / 2, y=lat * km).mstou.simulate(model, seed=1)
    np.testing.assert_allclose(field, flat)
    stations = drawn_from(field)
    np.testing.assert_allclose(stations.mstou.simulate(regional, seed=1), stations)
    assert xm.MSTOU.from_attrs(field.attrs) == regional
    with pytest.raises(ValueError, match="regional one"):
        grid.assign_coords(lat=lat + 85).mstou.simulate(regional)


def test_a_station_without_a_position_gets_no_values():
    stations = drawn_from(cases.grid(3, 9, 9), 4).assign_coords(x=("station", [0, np.nan, 2, 3]))
    actual = stations.mstou.simulate(cases.model(2), seed=1)
    assert actual.isnull().all("time").values.tolist() == [False, True, False, False]


@pytest.mark.parametrize("step", [1.0, 0.37])
def test_site_noise_has_its_covariance(step):
    model = cases.model(basis=xm.GaussianBasis(0, 1e-9, waves=64), site_noise=xm.SiteNoise(2, 0.2))
    grid = xm.grid(time=step * np.arange(-300, 300), x=np.arange(1000.0))
    field = grid.mstou.simulate(model, seed=1)
    in_time = field.mstou.temporal_variogram(steps=[1, 3, 10, 200])
    np.testing.assert_allclose(in_time, 2 - 2 * np.exp(-0.2 * in_time["lag"]), rtol=0.02)
    np.testing.assert_allclose(in_time, model.variogram(0, in_time["lag"]), rtol=0.02)
    assert field.mstou.spatial_variogram(steps=[1]).item() == pytest.approx(2, rel=0.02)
    assert scipy.stats.kstest(field[::100].values.ravel() / 2**0.5, "norm").pvalue > 0.01
    window = grid[::-7, 5:9].chunk(time=9).mstou.simulate(model, seed=1)
    np.testing.assert_allclose(window, field[::-7, 5:9], atol=1e-6)


def test_site_noise_enters_the_characteristic_function():
    model = cases.model(basis=xm.GaussianBasis(0, 1), site_noise=xm.SiteNoise(0.7, 0.3))
    time = np.array([0, 1, 1.0])
    x = np.array([0, 0, 2.0])
    theta = np.array([0.5, -0.3, 0.8])
    matrix = model.covariance(np.subtract.outer(x, x), np.subtract.outer(time, time))
    actual = model.characteristic_function(theta, time=time, x=x)
    assert actual == pytest.approx(np.exp(-theta @ matrix @ theta / 2))


def test_a_seed_names_the_site_noise_over_given_jumps():
    model = cases.model(1, site_noise=xm.SiteNoise(0.1, 0.1))
    grid = cases.grid(20, 10)
    jumps = grid.mstou.catalogue(model, seed=1)
    as_drawn = grid.mstou.simulate(model, catalogue=jumps)
    other = grid.mstou.simulate(model, catalogue=jumps, seed=2)
    xr.testing.assert_equal(as_drawn, grid.mstou.simulate(model, seed=1))
    assert (as_drawn.attrs["mstou_seed"], other.attrs["mstou_seed"]) == (1, 2)
    assert (as_drawn != other).all()
