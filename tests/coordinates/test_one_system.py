"""The same places in another CRS, about another pole or in another unit give the same answers."""

import dataclasses
import subprocess
import sys
import warnings

import numpy as np
import pyproj
import pytest
import xarray as xr

import xmstou as xm
from xmstou.coordinates import Georeference
from xmstou.coordinates.cf import angles

BASIS = xm.GaussianBasis(0, 1, waves=2**8)
PLANE = xm.MSTOU(
    2, xm.GammaRate(7, 6), xm.Cone(80), BASIS, nugget=500.0, time_unit="d", space_unit="km"
)
GLOBE = dataclasses.replace(PLANE, ndim=3)
UNITLESS = dataclasses.replace(PLANE, space_unit=None)
POLE = {
    "grid_mapping_name": "rotated_latitude_longitude",
    "grid_north_pole_longitude": -170.0,
    "grid_north_pole_latitude": 40.0,
}
DAYS = np.arange(80.0)
LON, LAT = np.random.default_rng(3).uniform([10, 48], [14, 51], (36, 2)).T
LEVELS = np.random.default_rng(4).normal(0, 20, 36)
VALUES = LEVELS + np.random.default_rng(5).normal(size=(80, 36)).cumsum(axis=0) / 5


def network(**coords):
    along = {name: ("station", *np.atleast_2d(value)) for name, value in coords.items()}
    return xr.DataArray(VALUES, {"time": DAYS, **along}, ("time", "station"))


def projected(crs, unit="m", named=True):
    x, y = pyproj.Transformer.from_crs(4326, crs, always_xy=True).transform(LON, LAT)
    metres = {"m": 1, "km": 1000}[unit]
    array = network(x=x / metres, y=y / metres)
    array["x"].attrs["units"] = unit
    array["y"].attrs["units"] = unit
    return array.assign_coords(crs=((), 0, pyproj.CRS(crs).to_cf())) if named else array


def with_degrees(array):
    return array.assign_coords(lon=("station", LON), lat=("station", LAT))


def unrotated(rlon, rlat):
    """Tilt the sphere by 50 degrees about the y axis, and turn it 10 degrees east."""
    east = np.radians(rlon)
    north = np.radians(rlat)
    x = np.cos(north) * np.cos(east)
    y = np.cos(north) * np.sin(east)
    tilt = np.radians(50)
    tilted_x = x * np.cos(tilt) - np.sin(north) * np.sin(tilt)
    tilted_z = x * np.sin(tilt) + np.sin(north) * np.cos(tilt)
    return np.degrees(np.arctan2(y, tilted_x)) + 10, np.degrees(np.arcsin(tilted_z))


def rotated_grid(told_by):
    steps = np.arange(6) / 2 - 1
    coords = {"time": DAYS, "rlat": steps, "rlon": steps}
    lon, lat = unrotated(*np.meshgrid(steps, steps))
    if told_by == "maps":
        coords |= {"lon": (("rlat", "rlon"), lon), "lat": (("rlat", "rlon"), lat)}
    if told_by == "mapping":
        coords["pole"] = ((), 0, POLE)
    return xr.DataArray(VALUES.reshape(80, 6, 6), coords, ("time", "rlat", "rlon"))


def cells_as_stations():
    maps = rotated_grid("maps")
    return network(lon=maps["lon"].values.ravel(), lat=maps["lat"].values.ravel())


def fitted(data):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", xm.XmstouWarning)
        return data.mstou.fit(mean=["place"])


def assert_hits_the_data(data, model, onto):
    kriged = data[:2].mstou.krige(model, onto=onto[:2], neighbours=6)
    np.testing.assert_allclose(kriged["estimate"].values.reshape(2, -1), VALUES[:2], atol=1e-9)
    np.testing.assert_allclose(kriged["error"], 0, atol=1e-6)
    xr.testing.assert_identical(kriged.coords.to_dataset(), onto[:2].coords.to_dataset())


WORDINGS = {
    "zone 32": lambda: projected(32632),
    "zone 33 in km": lambda: projected(32633, "km"),
    "code": lambda: projected(3035, named=False).assign_coords(crs="EPSG:3035"),
    "degrees beside": lambda: with_degrees(projected(32633, named=False)),
    "degrees": lambda: network(lon=LON, lat=LAT),
}


@pytest.mark.parametrize("targets", WORDINGS)
@pytest.mark.parametrize("data", ["zone 32", "degrees beside"])
def test_a_model_of_the_plane_meets_targets_in_any_system(data, targets):
    assert_hits_the_data(WORDINGS[data](), PLANE, WORDINGS[targets]())


@pytest.mark.parametrize("model", [PLANE, GLOBE])
def test_the_model_decides_between_degrees_and_a_projection(model):
    assert_hits_the_data(WORDINGS["degrees"](), model, projected(32633))
    assert_hits_the_data(projected(32633), model, WORDINGS["degrees"]())


@pytest.fixture(scope="module", params=["zone 32", "degrees beside", "degrees"])
def data_and_stored_fit(request, tmp_path_factory):
    data = WORDINGS[request.param]()
    path = tmp_path_factory.mktemp("fit") / "fit.nc"
    fitted(data).to_netcdf(path)
    return data, xm.open_fit(path)


@pytest.mark.parametrize("wording", ["zone 33 in km", "code", "degrees"])
def test_a_fit_puts_its_means_at_the_same_places_in_any_system(data_and_stored_fit, wording):
    data, fit = data_and_stored_fit
    other = WORDINGS[wording]()
    np.testing.assert_allclose(fit.anomalies(other), fit.anomalies(data), atol=1e-9)


@pytest.mark.filterwarnings("ignore:What is left of these data")
def test_every_verb_converts():
    data = projected(32632)
    fit = fitted(data)
    gappy = np.arange(36) % 3 > 0
    verbs = [
        lambda array: array.mstou.simulate(fit, seed=1),
        lambda array: array.mstou.simulate(fit, given=data[:4, gappy], seed=1, neighbours=6),
        lambda array: array.mstou.forecast(fit, members=2, seed=1, neighbours=6),
        lambda array: array.mstou.cross_validate(fit, neighbours=6)["estimate"],
    ]
    for verb in verbs:
        np.testing.assert_allclose(verb(projected(32633, "km")[:4]), verb(data[:4]), atol=1e-5)


@pytest.mark.parametrize("told_by", ["maps", "mapping"])
def test_a_rotated_grid_lies_at_its_true_degrees(told_by):
    grid = rotated_grid(told_by)
    stations = cells_as_stations()
    assert_hits_the_data(stations, GLOBE, grid)
    assert_hits_the_data(grid, GLOBE, stations)
    fit = fitted(grid)
    np.testing.assert_allclose(fit.anomalies(stations), fit.anomalies(grid).values.reshape(80, -1))


@pytest.mark.parametrize("first", ["maps", "mapping", "nothing"])
@pytest.mark.parametrize("second", ["maps", "mapping", "nothing"])
def test_grids_on_one_pole_keep_their_lattice(first, second):
    georeference = Georeference.from_coordinates(
        Georeference().read(rotated_grid(first), None), None
    )
    assert georeference.read(rotated_grid(second)[:, 1:4], None).stations is None


def test_an_unknown_pole_is_refused_until_it_is_given():
    grid = rotated_grid("nothing")
    with pytest.raises(ValueError, match=r"rotated pole.*grid mapping"):
        cells_as_stations().mstou.krige(GLOBE, onto=grid)
    assert_hits_the_data(cells_as_stations(), GLOBE, grid.assign_coords(pole=((), 0, POLE)))


def test_a_plane_that_lies_nowhere_is_refused_until_it_has_a_crs():
    bare = projected(32632, named=False)
    degrees = WORDINGS["degrees"]()
    with pytest.raises(ValueError, match="crs='EPSG:32632'"):
        bare.mstou.krige(PLANE, onto=degrees)
    with pytest.raises(ValueError, match="pyproj cannot read 'my grid'"):
        bare.assign_coords(crs="my grid").mstou.krige(PLANE, onto=projected(32633))
    assert_hits_the_data(bare.assign_coords(crs="EPSG:32632"), PLANE, degrees)


def in_units(horizontal, vertical, as_stations):
    per_km = {"km": 1, "m": 1000}
    steps = {"z": [0.0, 1, 3], "y": [0.0, 30, 60], "x": [0.0, 30, 60, 90]}
    units = {"z": vertical, "y": horizontal, "x": horizontal}
    coords = {
        name: (name, np.array(km) * per_km[units[name]], {"units": units[name]})
        for name, km in steps.items()
    }
    grid = xr.DataArray(VALUES.reshape(80, 3, 3, 4), {"time": DAYS, **coords}, ["time", *steps])
    return grid.stack(station=["y", "x"]).reset_index("station") if as_stations else grid


@pytest.mark.parametrize("speed", [80, {"x": 80, "y": 80, "z": 2}])
@pytest.mark.parametrize("as_stations", [False, True])
def test_a_model_without_units_takes_the_targets_in_the_datas(speed, as_stations):
    model = dataclasses.replace(UNITLESS, ndim=3, ambit=xm.Cone(speed))
    assert_hits_the_data(in_units("km", "m", as_stations), model, in_units("m", "km", False))
    assert_hits_the_data(in_units("km", "m", False), model, in_units("m", "km", as_stations))


@pytest.mark.parametrize(
    ("unit", "per_degree"),
    [
        ("radians", np.pi / 180),
        ("mrad", 1000 * np.pi / 180),
        ("arc_minutes", 60),
        ("arcsec", 3600),
        ("0.01 degree", 100),
        ("degree/60", 60),
    ],
)
def test_any_unit_of_angle_is_converted(unit, per_degree):
    targets = network(lon=LON * per_degree, lat=LAT * per_degree)
    targets["lon"].attrs["units"] = unit
    targets["lat"].attrs["units"] = unit
    np.testing.assert_allclose(Georeference().read(targets, None).maps[0], np.transpose([LON, LAT]))


@pytest.mark.parametrize("unit", ["1", "percent", "degC", "degrees Celsius", "rad/s", "gradient"])
def test_other_units_are_no_angles(unit):
    assert angles.degrees_in(unit) is None


def test_one_crs_needs_no_pyproj():
    program = """
import sys, xarray as xr
from xmstou.coordinates import Georeference
coords = {name: (name, [0.0, 1.0], {"units": "m"}) for name in "yx"}
array = xr.DataArray([[0, 0], [0, 0]], coords, ("y", "x")).assign_coords(crs="EPSG:32632")
Georeference.from_coordinates(Georeference().read(array, None), None).read(array, None)
sys.exit("pyproj" in sys.modules)
"""
    assert subprocess.run([sys.executable, "-c", program], check=False).returncode == 0


def test_a_dataset_of_coordinates_is_a_template():
    grid = xm.grid(time=DAYS[:2], lon=[11.0, 12.0], lat=[49.0, 50.0, 51.0])
    bare = grid.coords.to_dataset()
    data = WORDINGS["degrees"]()[:2]
    xr.testing.assert_equal(data.mstou.krige(GLOBE, onto=bare), data.mstou.krige(GLOBE, onto=grid))
    wanted = grid.mstou.simulate(GLOBE, seed=1)
    xr.testing.assert_equal(bare.mstou.simulate(GLOBE, seed=1), wanted)
    xr.testing.assert_equal(xm.simulate(bare, GLOBE, seed=1), wanted)
    with pytest.raises(TypeError, match=r"dataset\['rain'\]"):
        data.mstou.krige(GLOBE, onto=grid.to_dataset(name="rain"))


def test_points_on_a_line_may_have_altitudes():
    points = {"lon": np.linspace(11, 13, 7), "lat": np.linspace(49, 50, 7), "alt": np.arange(7.0)}
    line = xr.DataArray(np.zeros(7), {name: ("i", row) for name, row in points.items()}, "i")
    data = WORDINGS["degrees"]()[:2]
    wanted = data.mstou.krige(GLOBE, onto=line.drop_vars("alt"))["estimate"]
    np.testing.assert_allclose(data.mstou.krige(GLOBE, onto=line)["estimate"], wanted)


@pytest.mark.parametrize(
    ("name", "verb"),
    [
        ("error", lambda data: data.mstou.krige(GLOBE)),
        ("quantile", lambda data: data.mstou.krige(GLOBE, quantiles=[0.5])),
        ("pit", lambda data: data.mstou.cross_validate(GLOBE)),
        ("member", lambda data: data.mstou.simulate(GLOBE, members=2)),
        ("member", lambda data: data.mstou.forecast(GLOBE, members=2)),
    ],
)
def test_a_coordinate_named_like_a_result_is_refused_until_it_is_renamed(name, verb):
    data = network(lon=LON, lat=LAT, **{name: LEVELS})[:2]
    with pytest.raises(ValueError, match=f"rename.*'old_{name}'"):
        verb(data)
    np.testing.assert_array_equal(verb(data.rename({name: f"old_{name}"}))[f"old_{name}"], LEVELS)
