"""Each grid mapping of the CF conventions puts places where a PROJ string does."""

import numpy as np
import pyproj
import pytest
import xarray as xr

from xmstou.coordinates import Georeference, read

LON, LAT = np.random.default_rng(0).uniform([14, 46], [20, 52], (12, 2)).T
SHORT = {
    "parallel": "standard_parallel",
    "lat": "latitude_of_projection_origin",
    "lon": "longitude_of_projection_origin",
    "meridian": "longitude_of_central_meridian",
    "vertical": "straight_vertical_longitude_from_pole",
    "k": "scale_factor_at_projection_origin",
    "k_meridian": "scale_factor_at_central_meridian",
    "h": "perspective_point_height",
    "azimuth": "azimuth_of_central_line",
}


def mapping(name, **parameters):
    return {"grid_mapping_name": name} | {SHORT.get(k, k): v for k, v in parameters.items()}


ALBERS = mapping("albers_conical_equal_area", meridian=10, lat=40)
LAMBERT = mapping("lambert_conformal_conic", meridian=10)
CYLINDER = mapping("lambert_cylindrical_equal_area", meridian=10)
MERCATOR = mapping("mercator", lon=10)
POLAR = mapping("polar_stereographic", lon=10, lat=90)
SATELLITE = mapping("geostationary", lon=10, h=36e6)
OBLIQUE = mapping("oblique_mercator", lon=10, lat=40, k=0.9)
TRANSVERSE = mapping("transverse_mercator", meridian=10, lat=40, k_meridian=0.9)


def changed(base, **parameters):
    merged = base | mapping(base["grid_mapping_name"], **parameters)
    return {key: value for key, value in merged.items() if value is not None}


PROJECTIONS = [
    (changed(ALBERS, parallel=50), "aea +lat_0=40 +lat_1=50 +lat_2=50"),
    (changed(ALBERS, parallel=[50, 0]), "aea +lat_0=40 +lat_1=50 +lat_2=0"),
    (changed(ALBERS, parallel="55 45"), "aea +lat_0=40 +lat_1=55 +lat_2=45"),
    (mapping("azimuthal_equidistant", lon=10, lat=40), "aeqd +lat_0=40"),
    (changed(SATELLITE, sweep_angle_axis="X"), "geos +h=36e6 +sweep=x"),
    (changed(SATELLITE, fixed_angle_axis="x", lat=0), "geos +h=36e6 +sweep=y"),
    (mapping("lambert_azimuthal_equal_area", lon=10, lat=40), "laea +lat_0=40"),
    (changed(LAMBERT, parallel=[50]), "lcc +lat_0=50 +lat_1=50"),
    (changed(LAMBERT, parallel=50, lat=40), "lcc +lat_0=40 +lat_1=50 +lat_2=50"),
    (changed(LAMBERT, parallel=[55, 45], lat=40, lon=3), "lcc +lat_0=40 +lat_1=55 +lat_2=45"),
    (changed(CYLINDER, parallel=30), "cea +lat_ts=30"),
    (changed(CYLINDER, k=0.8), "cea +k_0=0.8"),
    (changed(MERCATOR, parallel=30), "merc +lat_ts=30"),
    (changed(MERCATOR, parallel=30, k=1), "merc +lat_ts=30"),
    (changed(MERCATOR, parallel=0, k=0.9), "merc +k_0=0.9"),
    (changed(OBLIQUE, azimuth=0), "omerc +lat_0=40 +lonc=10 +alpha=0 +k_0=0.9"),
    (mapping("orthographic", lon=10, lat=40), "ortho +lat_0=40"),
    (changed(POLAR, parallel=60), "stere +lat_0=90 +lat_ts=60"),
    (changed(POLAR, parallel=60, k=0.933), "stere +lat_0=90 +lat_ts=60"),
    (changed(POLAR, parallel=70, lat=-90), "stere +lat_0=-90 +lat_ts=-70"),
    (changed(POLAR, k=0.9, lon=None, vertical=10), "stere +lat_0=90 +k_0=0.9"),
    (mapping("sinusoidal", lon=10), "sinu"),
    (mapping("sinusoidal", meridian=10), "sinu"),
    (mapping("stereographic", lon=10, lat=40, k=0.9), "stere +lat_0=40 +k_0=0.9"),
    (TRANSVERSE, "tmerc +lat_0=40 +k_0=0.9"),
    (mapping("transverse_mercator", lon=10, lat=40, k=0.9), "tmerc +lat_0=40 +k_0=0.9"),
    (mapping("vertical_perspective", lon=10, lat=40, h=9e6), "nsper +lat_0=40 +h=9e6"),
]
FIGURES = [
    ({"earth_radius": 6371e3}, "+R=6371e3"),
    ({"semi_major_axis": 6378388.0, "inverse_flattening": 297.0}, "+ellps=intl"),
    ({"semi_major_axis": 6371e3}, "+R=6371e3"),
    ({"semi_major_axis": 6371e3, "inverse_flattening": 0}, "+R=6371e3"),
    ({"semi_major_axis": 6378e3, "semi_minor_axis": 6350e3}, "+a=6378e3 +b=6350e3"),
    ({"earth_radius": 6371e3, "horizontal_datum_name": "WGS84"}, "+R=6371e3"),
    ({"reference_ellipsoid_name": "Bessel 1841"}, "+ellps=bessel"),
    ({"earth_radius": 6371e3, "longitude_of_prime_meridian": 2.5}, "+R=6371e3 +pm=2.5"),
    ({}, "+ellps=WGS84"),
]


def stations(attrs=None, unit=None, **positions):
    units = {} if unit is None else {"units": unit}
    coords = {name: ("station", values, units) for name, values in positions.items()}
    if attrs is not None:
        coords["crs"] = (), 0, attrs
    return xr.DataArray(np.zeros(len(LON)), coords, "station")


def assert_on_the_true_places(array, axes=None):
    """Convert the array's places to true degrees, and true degrees to the array's system."""
    degrees = stations(lon=LON, lat=LAT)
    for fixed, moving in [(degrees, array), (array, degrees)]:
        wanted = read(fixed, axes if fixed is array else None)
        georeference = Georeference.from_coordinates(wanted, None)
        found = georeference.read(moving, axes if moving is array else None)
        extent = np.ptp(wanted.geometry.maps[0])
        np.testing.assert_allclose(found.geometry.maps, wanted.geometry.maps, 0, 1e-6 * extent)


def projected(text):
    transformer = pyproj.Transformer.from_crs(4326, f"+proj={text} +lon_0=10", always_xy=True)
    return np.array(transformer.transform(LON, LAT))


@pytest.mark.parametrize(
    ("figure", "ellipsoid", "unit", "metres"),
    [(*FIGURES[0], "m", 1), (*FIGURES[1], "km", 1000)],
    ids=["sphere in m", "ellipsoid in km"],
)
@pytest.mark.parametrize(("attrs", "text"), PROJECTIONS, ids=[text for _, text in PROJECTIONS])
def test_projections(attrs, text, figure, ellipsoid, unit, metres):
    x, y = (projected(f"{text} {ellipsoid}") + np.array([[5e5], [-2e5]])) / metres
    offsets = {"false_easting": 5e5 / metres, "false_northing": -2e5 / metres}
    assert_on_the_true_places(stations(attrs | figure | offsets, unit, x=x, y=y))


@pytest.mark.parametrize(("figure", "ellipsoid"), FIGURES[2:])
def test_figures_of_the_earth(figure, ellipsoid):
    x, y = projected(f"tmerc +lat_0=40 +k_0=0.9 {ellipsoid}")
    assert_on_the_true_places(stations(TRANSVERSE | figure, "m", x=x, y=y))


@pytest.mark.parametrize(
    ("stated", "metres"), [(5e5, 5e5), (4e4, 4e4), (1e4, 1e7), (32_500, 32.5e6), (64_250, 64.25e6)]
)
def test_an_offset_that_is_too_large_for_km_is_in_metres(stated, metres):
    x, y = projected(f"tmerc +lat_0=40 +k_0=0.9 +x_0={metres} +ellps=WGS84") / 1000
    assert_on_the_true_places(stations(TRANSVERSE | {"false_easting": stated}, "km", x=x, y=y))


@pytest.mark.parametrize("turn", [0, 25])
def test_a_rotated_pole(turn):
    text = f"+proj=ob_tran +o_proj=longlat +o_lat_p=40 +o_lon_p={turn} +lon_0=10 +ellps=WGS84"
    rlon, rlat = pyproj.Transformer.from_crs(4326, text, always_xy=True).transform(LON, LAT)
    attrs = mapping("rotated_latitude_longitude", north_pole_grid_longitude=turn)
    attrs |= {"grid_north_pole_latitude": 40, "grid_north_pole_longitude": -170}
    assert_on_the_true_places(stations(attrs, rlon=rlon, rlat=rlat))


def test_longitudes_from_another_meridian():
    attrs = mapping("latitude_longitude", longitude_of_prime_meridian=2.5)
    assert_on_the_true_places(stations(attrs, lon=LON - 2.5, lat=LAT))


@pytest.mark.parametrize("attrs", [{"epsg_code": "EPSG:4807"}, pyproj.CRS(4807).to_cf()])
def test_a_crs_in_grads(attrs):
    x, y = pyproj.Transformer.from_crs(4326, 4807, always_xy=True).transform(LON, LAT)
    array = stations(attrs, x=x, y=y)
    np.testing.assert_allclose(np.ravel(read(array).geometry.maps[1]), 0.9 * y)
    assert_on_the_true_places(array)


@pytest.mark.parametrize("link", ["wgs: lat lon crs: x y", "crs: y x wgs: lon lat"])
def test_a_mapping_belongs_to_the_coordinates_after_its_name(link):
    x, y = projected("tmerc +lat_0=40 +k_0=0.9 +ellps=WGS84")
    array = stations(TRANSVERSE, "m", x=x, y=y).assign_attrs(grid_mapping=link)
    assert_on_the_true_places(array.assign_coords(wgs=((), 0, mapping("latitude_longitude"))))


@pytest.mark.parametrize(
    ("attrs", "cause"),
    [
        (changed(TRANSVERSE, meridian=None), "lacks longitude_of_central_meridian"),
        (changed(TRANSVERSE, semi_minor_axis=6350e3), "lacks semi_major_axis"),
        (changed(TRANSVERSE, lat=np.nan), "latitude_of_projection_origin cannot be"),
        (changed(TRANSVERSE, earth_radius=6371.0), "figure of the Earth"),
        (changed(LAMBERT, parallel=50, k=0.99), "no scale_factor"),
        (changed(LAMBERT, parallel=[55, 45]), "lacks latitude_of_projection_origin"),
        (MERCATOR, "lacks standard_parallel or"),
        (changed(MERCATOR, parallel=30, k=0.5), "two scales"),
        (changed(POLAR, k=1, vertical=-45), "differ"),
        (changed(POLAR, k=1, lat=60), "90 or -90"),
        (changed(SATELLITE, sweep_angle_axis="x", lat=5), "must be 0"),
        (SATELLITE, "sweep_angle_axis"),
        (changed(OBLIQUE, azimuth=30), "needs a crs_wkt"),
        (mapping("healpix"), "no projection"),
    ],
)
def test_what_cannot_be_placed_for_sure_is_refused(attrs, cause):
    array = stations(attrs, "m", x=1e4 * LON, y=1e4 * LAT)
    with pytest.raises(ValueError, match=cause):
        assert_on_the_true_places(array)


@pytest.mark.parametrize(
    "vague", [changed(TRANSVERSE, lat=None), MERCATOR, changed(OBLIQUE, azimuth=30)]
)
def test_a_vague_mapping_is_refused_only_if_places_must_move(vague):
    def in_system(attrs):
        return stations(attrs, "m", x=1e4 * LON, y=1e4 * LAT)

    fitted = read(in_system(vague), None)
    georeference = Georeference.from_coordinates(fitted, None)
    as_text = {"crs_wkt": pyproj.CRS.from_cf(vague).to_wkt()}
    for same in (vague, None, vague | {"_CoordinateAxisTypes": "GeoX GeoY"}, as_text):
        found = georeference.read(in_system(same), None)
        np.testing.assert_array_equal(found.geometry.maps, fitted.geometry.maps)
    with pytest.raises(ValueError, match="does not locate them"):
        georeference.read(in_system(vague | {"false_easting": 100.0}), None)
