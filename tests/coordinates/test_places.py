"""Where a point is: reference systems, maps, auxiliary coordinates and rounded labels."""

import numpy as np
import pyproj
import pytest
import xarray as xr

import xmstou as xm
from tests import cases
from xmstou.coordinates import read
from xmstou.coordinates.lag_geometry import lag_geometry_of

RANDOM = np.random.default_rng(0).random
HEIGHT = 35786023.0  # metres, of a geostationary orbit
VIEW = {"grid_mapping_name": "geostationary", "perspective_point_height": HEIGHT}


def first_lag(data, along, **options):
    lag = data.mstou.spatial_variogram(along=along, steps=[1], **options)["lag"]
    return lag.item(), lag.attrs.get("units")


def raster(x, y, **coords):
    return xr.DataArray(RANDOM((11, 20)), {"y": y, "x": x, **coords}, ("y", "x"))


@pytest.mark.parametrize(
    ("coords", "attrs"),
    [
        ({"spatial_ref": ((), 0, {"grid_mapping_name": "latitude_longitude"})}, {}),
        ({"spatial_ref": ((), 0, {"spatial_ref": pyproj.CRS(4269).to_wkt()})}, {}),
        ({"epsg": 4258}, {}),
        ({}, {"crs": "+init=epsg:4326"}),
        ({}, {"crs": "+proj=longlat +datum=WGS84"}),
        (
            {"a": ((), 0, {"crs_wkt": "EPSG:32632"}), "b": ((), 0, {"crs_wkt": "EPSG:4326"})},
            {"grid_mapping": "b"},
        ),
    ],
)
def test_bare_x_and_y_under_a_geographic_crs_are_degrees(coords, attrs):
    data = raster(10 + 0.1 * np.arange(20), 60.5 - 0.1 * np.arange(11), **coords).assign_attrs(
        attrs
    )
    assert first_lag(data, "x") == (pytest.approx(5.56, rel=1e-3), "km")
    assert first_lag(data, "y") == (pytest.approx(11.12, rel=1e-3), "km")
    assert first_lag(data.drop_vars(["x", "y"]), "x") == (1, None)


@pytest.mark.parametrize(("code", "km"), [(32632, 1e-3), (2263, 1.2 / 3937)])
def test_a_projected_crs_gives_its_unit(code, km):
    crs = ((), 0, {"crs_wkt": pyproj.CRS(code).to_wkt()})
    data = raster(np.arange(20) / km, np.arange(11) / km, crs=crs)
    in_km = raster(np.arange(20.0), np.arange(11.0))
    model = cases.model(2, space_unit="km")
    wanted = in_km.mstou.simulate(model, seed=1)
    np.testing.assert_allclose(data.mstou.simulate(model, seed=1), wanted)


def scan(unit="rad", start=0.01, scale=1.0, **coords):
    def angle(name, size):
        attrs = {"units": unit, "standard_name": f"projection_{name}_coordinate"}
        return name, scale * (start + 56e-6 * np.arange(size)), attrs

    return raster(angle("x", 20), angle("y", 11), **coords)


@pytest.mark.parametrize(
    ("unit", "scale", "view"),
    [
        ("rad", 1, VIEW),
        ("microradian", 1e6, VIEW),
        ("", 1, VIEW),
        ("", HEIGHT, VIEW),
        ("radian", 1, {"proj4": f"+proj=geos +h={HEIGHT}"}),
    ],
)
def test_scan_angles_are_distances_below_the_satellite(unit, scale, view):
    data = scan(unit, scale=scale, view=((), 0, view))
    assert first_lag(data, "x") == (pytest.approx(56e-6 * HEIGHT), "m")


def test_scan_angles_never_mislead_in_silence():
    with pytest.raises(ValueError, match="scan angles"):
        first_lag(scan(), "x")
    with pytest.warns(xm.XmstouWarning, match="times as long"):
        first_lag(scan(start=0.09, view=((), 0, VIEW)), "x")


def with_maps(lon, lat):
    """Nominal degrees one apart, beside these maps."""
    east = {"units": "degrees_east"}
    north = {"units": "degrees_north"}
    x = ("x", np.arange(20.0), east)
    y = ("y", 70.0 + np.arange(11), north)
    return raster(x, y, geolon=(("y", "x"), lon, east), geolat=(("y", "x"), lat, north))


def test_true_maps_win_over_nominal_degrees_that_disagree():
    row, column = np.mgrid[:11, :20]
    capped = with_maps(column + 0.1 * row, 70 + row * (1 - 0.03 * column))
    assert first_lag(capped, "y") == first_lag(capped.drop_vars(["x", "y"]), "y")
    assert first_lag(capped, "y")[0] < 0.8 * 111
    assert first_lag(capped, "y", axes={"lon": "x", "lat": "y"})[0] == pytest.approx(
        111.19, abs=0.01
    )


def test_a_rotated_pole_keeps_its_own_degrees():
    lon, lat = np.radians(np.meshgrid(np.arange(20.0), 70.0 + np.arange(11)))
    x = np.cos(lat) * np.cos(lon)
    y = np.cos(lat) * np.sin(lon)
    z = np.sin(lat)
    # Turn the sphere about the y axis.
    turned_x = 0.6 * x + 0.8 * z
    turned_z = 0.6 * z - 0.8 * x
    rotated = with_maps(np.degrees(np.arctan2(y, turned_x)), np.degrees(np.arcsin(turned_z)))
    model = cases.globe_model(200.0, 0.1)
    wanted = rotated.reset_coords(drop=True).mstou.simulate(model, seed=1)
    np.testing.assert_array_equal(rotated.mstou.simulate(model, seed=1), wanted)


def test_maps_may_repeat_along_time_but_not_move():
    still = cases.mesh(6, 8, 9).copy(data=RANDOM((6, 8, 9)))
    repeated = still.assign_coords(
        {n: still[n].broadcast_like(still).variable for n in ("lon", "lat")}
    )
    for data in (repeated, repeated.chunk(time=2).transpose("i", "time", "j")):
        xr.testing.assert_allclose(data.mstou.spatial_variogram(), still.mstou.spatial_variogram())
    moving = repeated.assign_coords(lon=repeated["lon"] + repeated["time"])
    with pytest.raises(ValueError, match="must stand still") as error:
        moving.mstou.spatial_variogram()
    assert first_lag(cases.follow_remedy(error.value, moving), "i") == first_lag(still, "i")


@pytest.mark.parametrize("blank", [0.0, -1.0, np.nan, 1e20, -999.0, RANDOM((24, 30)) * 80])
@pytest.mark.parametrize("chunked", [False, True])
def test_maps_may_hold_anything_under_masked_cells(blank, chunked):
    row, column = np.mgrid[:24, :30]
    land = ((row < 8) & (column < 10)) | ((row == 15) & (column == 20))
    whole = cases.mesh(5, 24, 30, step=0.03).copy(data=np.where(land, np.nan, RANDOM((5, 24, 30))))
    torn = whole.assign_coords({name: whole[name].where(~land, blank) for name in ("lon", "lat")})
    torn = torn.chunk(time=2) if chunked else torn
    for options in ({"along": "i", "steps": [1, 3]}, {"bins": [0, 4, 9]}):
        variogram = torn.mstou.spatial_variogram(**options)
        wanted = whole.mstou.spatial_variogram(**options)
        np.testing.assert_array_equal(variogram["pairs"], wanted["pairs"])
        np.testing.assert_allclose(
            [variogram, variogram["lag"]], [wanted, wanted["lag"]], rtol=1e-4
        )


def test_cells_without_a_position_get_no_value_and_may_hold_none():
    whole = cases.mesh(3, 8, 9)
    model = cases.globe_model(200.0, 0.1)
    known = (whole["i"] > 2) | (whole["j"] > 2)
    torn = whole.assign_coords({name: whole[name].where(known, 0) for name in ("lon", "lat")})
    wanted = whole.mstou.simulate(model, seed=1).where(known)
    np.testing.assert_array_equal(torn.mstou.simulate(model, seed=1), wanted)
    with pytest.raises(ValueError, match="9 cells that hold data"):
        torn.mstou.spatial_variogram()


ALTITUDE = {"standard_name": "altitude", "units": "m"}


@pytest.mark.parametrize(
    "beside",
    [
        (RANDOM(20) * 900, ALTITUDE),
        (np.arange(20) * 45.0, ALTITUDE),
        (np.arange(20) * 0.001, {"units": "degrees_north"}),
        (np.arange(20) * 0.001, {"units": "degrees_east"}),
        (np.datetime64("2020") + np.arange(20).astype("m8[s]"), {"standard_name": "time"}),
    ],
)
def test_an_auxiliary_coordinate_leaves_a_dimension_its_role(beside):
    coords = {"x": ("x", np.arange(20.0), {"units": "km"}), "other": ("x", *beside)}
    data = xr.DataArray(RANDOM((9, 20)), coords, ("time", "x"))
    assert first_lag(data, "x") == (1, "km")


def test_an_auxiliary_coordinate_may_locate_a_mere_count():
    coords = {"level": np.arange(20), "height": ("level", 50.0 * np.arange(20), ALTITUDE)}
    data = xr.DataArray(RANDOM((9, 20)), coords, ("time", "level"))
    assert first_lag(data, "z") == (50, "m")
    bare = data.drop_vars("level").rename(level="x", height="easting").drop_attrs()
    assert first_lag(bare, "x") == (50, None)


def test_packed_coordinates_are_unpacked():
    x = ("x", np.arange(20, dtype="i2"), {"scale_factor": 0.5, "add_offset": 3.0, "units": "km"})
    assert first_lag(raster(x, np.arange(11)), "x") == (0.5, "km")


@pytest.mark.parametrize("unit", ["hPa", "dbar", "decibars", "kPa", "bar", "atm", "N m-2"])
def test_any_pressure_is_vertical(unit):
    data = xr.DataArray(
        RANDOM((9, 8)), {"p": ("p", np.arange(8) * 10, {"units": unit})}, ("time", "p")
    )
    assert first_lag(data, "z") == (10, unit)


@pytest.mark.parametrize(
    ("dim", "start", "step"), [("x", 0, 0.1), ("lon", 10, 1 / 3), ("y", 5e6, 30.1)]
)
def test_labels_that_differ_by_rounding_are_refused_and_the_remedy_merges_them(dim, start, step):
    coords = {"time": np.arange(6), dim: start + step * np.arange(30)}
    whole = xr.DataArray(RANDOM((6, 30)), coords)
    later = whole[3:].assign_coords({dim: whole[dim].astype("f4").astype("f8")})
    joined = xr.concat([whole[:3], later], "time", join="outer")
    with pytest.raises(ValueError, match="only by rounding") as error:
        joined.mstou.temporal_variogram()
    if "merge them" in str(error.value):
        mended = cases.follow_remedy(error.value, joined)
    else:
        mended = xr.concat([whole[:3], later], "time", join="override")
    xr.testing.assert_allclose(mended.mstou.temporal_variogram(), whole.mstou.temporal_variogram())


@pytest.mark.parametrize(
    "places", [np.sort(RANDOM(5000)), np.geomspace(1e-4, 1e4, 40), np.cumsum(np.r_[[1] * 30, 2:12])]
)
def test_uneven_axes_have_neither_near_duplicates_nor_gaps(places):
    variogram = xr.DataArray(RANDOM(len(places)), {"x": places}).mstou.spatial_variogram(steps=[1])
    assert variogram["lag"].item() * variogram["pairs"].item() <= np.ptp(places) * (1 + 1e-9)
    assert variogram["pairs"].item() == len(places) - 1 or places[0] == 1


def test_a_polar_grid_is_named():
    coords = {
        "range": ("range", np.arange(5), {"units": "m"}),
        "azimuth": ("azimuth", np.arange(9), {"units": "degrees"}),
    }
    with pytest.raises(ValueError, match=r"polar grid.*regrid"):
        xr.DataArray(RANDOM((5, 9)), coords).mstou.spatial_variogram()


def test_rounded_positions_leave_the_steps_of_a_fine_mesh_as_they_are():
    exact = cases.mesh(2, 90, 90, step=0.013)  # any finer, and cells would share a position
    rounded = exact.assign_coords(lon=exact["lon"].round(2), lat=exact["lat"].round(2))
    geometry = lag_geometry_of(read(rounded, None))
    lon, lat = np.radians([exact["lon"], exact["lat"]])
    for offset in ([0, 0, 10, 0], [0, 0, 0, 10], [0, 0, 10, 10]):
        *_, rows, columns = offset
        points = np.array([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])
        x, y, polar = 6371 * (points[:, 45 + rows, 45 + columns] - points[:, 45, 45])
        for location in range(geometry.count):
            _, *lag, _ = geometry.lags(location, np.array(offset, float))
            assert np.abs(lag) == pytest.approx([np.hypot(x, y), abs(polar)], abs=0.7)
