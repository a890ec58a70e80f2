"""Whether two positions are one place depends on their labels' precision, and not on the origin."""

import dataclasses
import json
import warnings

import numpy as np
import pytest
import xarray as xr

import xmstou as xm
from xmstou.transforms import storage

BASIS = xm.GaussianBasis(0, 1, waves=2**8)
MODEL = xm.MSTOU(
    2,
    xm.GammaRate(7, 6),
    xm.Cone(8),
    BASIS,
    nugget=20.0,
    site_noise=xm.SiteNoise(10.0, 0.1),
    space_unit="km",
)
ORIGIN = (0.0, 0.0)
UTM = (500_000.0, 5_500_000.0)
COUNT = 16
# In metres, and exact in binary at either origin, so that both have the same separations.
X, Y = np.random.default_rng(0).integers(0, 2**25, (2, COUNT)) / 2**10


def network(origin, east=X, north=Y, frames=1200, dtype=float):
    """Each gauge has its own level and its own skewness."""
    random = np.random.default_rng(1)
    shared = random.normal(size=(frames + 2, 1))
    scores = 0.5 * (shared[2:] + shared[1:-1]) + 0.7 * random.normal(size=(frames, len(east)))
    skews = np.resize([0.7, -0.7], len(east))
    values = random.normal(0, 3, len(east)) + np.expm1(skews * scores) / skews
    coords = {
        "time": np.arange(float(frames)),
        "x": ("station", (origin[0] + east).astype(dtype), {"units": "m"}),
        "y": ("station", (origin[1] + north).astype(dtype), {"units": "m"}),
    }
    return xr.DataArray(values, coords, ("time", "station"))


def fitted(data, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", xm.XmstouWarning)
        return data.mstou.fit(mean=["place"], nugget=True, **options)


@pytest.mark.parametrize("metres", [3.0, 2.0**-9])
def test_a_target_beside_a_gauge_is_kriged_alike_from_any_origin(metres):
    near, far = [
        network(origin, frames=3).mstou.krige(MODEL, onto=network(origin, X + metres, frames=3))
        for origin in (ORIGIN, UTM)
    ]
    assert (far["error"] ** 2 > MODEL.nugget).all()
    np.testing.assert_allclose(far["error"], near["error"], rtol=1e-7)
    np.testing.assert_allclose(far["estimate"], near["estimate"], atol=1e-7)


@pytest.mark.parametrize("marginal", ["normal", "local"])
def test_a_place_beside_a_gauge_does_not_get_its_level_or_its_marginal(marginal):
    anomalies = []
    for origin in (ORIGIN, UTM):
        fit = fitted(network(origin), marginal=marginal)
        anomalies.append(fit.anomalies(network(origin, X + 3)))
    np.testing.assert_allclose(anomalies[1], anomalies[0], atol=1e-5)
    assert np.abs(anomalies[1] - fit.anomalies(network(UTM)).values).mean() > 0.3


@pytest.mark.filterwarnings("ignore::xmstou.XmstouWarning")
def test_gauges_three_metres_apart_are_cross_validated_alike_from_any_origin():
    east = np.append(X, X[:4] + 3)
    north = np.append(Y, Y[:4])
    estimates = []
    for origin in (ORIGIN, UTM):
        data = network(origin, east, north, frames=60)
        fit = fitted(data[:, :COUNT])
        estimates.append(data.mstou.cross_validate(fit, neighbours=8)["estimate"])
    np.testing.assert_allclose(estimates[1], estimates[0], atol=1e-4)


def relabelled(data, change):
    names = [name for name in data.coords if name != "time"]
    return data.assign_coords({n: (data[n].dims, *change(data[n])) for n in names})


def in_single(labels):
    return labels.values.astype("f4"), labels.attrs


def widened(labels):
    return labels.values.astype("f4").astype(float), labels.attrs


def in_km(labels):
    return labels.values * 0.001, {"units": "km"}


def single_km(labels):
    return labels.values.astype("f4") / 1000, {"units": "km"}


def on_grid(template):
    return template.copy(data=np.random.default_rng(2).normal(size=template.shape))


STEPS = np.arange(4) / 0.7
LON, LAT = np.meshgrid(350 + STEPS / 9, 50 + STEPS / 9)
MAPS = {"lon": (("j", "i"), LON + LAT / 7), "lat": (("j", "i"), LAT - LON / 70)}
LAYOUTS = {
    "stations": (2, network(UTM, frames=2)),
    "degrees": (
        3,
        network(ORIGIN, frames=2)
        .drop_vars(["x", "y"])
        .assign_coords(lon=("station", 350 + X / 3e4), lat=("station", 50 + Y / 3e4)),
    ),
    "grid": (2, on_grid(xm.grid(time=[0.0, 1], x=500 + STEPS, y=5500 + STEPS))),
    "levels": (3, on_grid(xm.grid(time=[0.0, 1], x=STEPS, y=STEPS, z=100 + STEPS))),
    "globe": (3, on_grid(xm.grid(time=[0.0, 1], lon=LON[0], lat=LAT[:, 0]))),
    "mesh": (
        3,
        on_grid(xr.DataArray(np.zeros((2, 4, 4)), {"time": [0.0, 1], **MAPS}, ("time", "j", "i"))),
    ),
}
TWINS = [(layout, change) for layout in LAYOUTS for change in (in_single, widened)]
TWINS += [("stations", in_km), ("stations", single_km)]


@pytest.mark.parametrize(("layout", "change"), TWINS)
def test_labels_of_another_precision_or_unit_name_the_same_places(layout, change):
    ndim, array = LAYOUTS[layout]
    model = dataclasses.replace(MODEL, ndim=ndim)
    twin = relabelled(array, change)
    for data, onto in ((array, twin), (twin, array)):
        kriged = data.mstou.krige(model, onto=onto, neighbours=6)
        np.testing.assert_array_equal(kriged["estimate"], array)
        np.testing.assert_array_equal(kriged["error"], 0)


def test_a_twin_shares_the_site_noise_in_conditional_fields():
    data = network(UTM, frames=6)
    members = [
        onto.mstou.simulate(MODEL, given=data[:4], seed=1, neighbours=6)
        for onto in (data, relabelled(data, in_single))
    ]
    np.testing.assert_allclose(members[1], members[0], atol=1e-9)


@pytest.mark.parametrize("change", [in_single, widened, in_km, single_km])
def test_a_stored_fit_finds_the_twins_of_its_places(change, tmp_path):
    array = network(UTM, frames=60)
    twin = relabelled(array, change)
    for number, (data, other) in enumerate([(array, twin), (twin, array)]):
        fitted(data).to_netcdf(tmp_path / f"{number}.nc")
        fit = xm.open_fit(tmp_path / f"{number}.nc")
        np.testing.assert_allclose(fit.anomalies(other), fit.anomalies(data), atol=1e-12)


def test_a_stored_fit_that_does_not_record_its_precision_allows_for_single():
    transform = fitted(network(UTM, frames=60, dtype="f4"))._record.process.transform
    variables, text = storage.to_variables(transform)
    description = json.loads(text)
    del description["position_error"]
    places = storage.from_variables(xr.Dataset(variables), json.dumps(description)).places
    assert places.contains(xm.coordinates.read(network(UTM, frames=2))).all()
    assert not places.contains(xm.coordinates.read(network(UTM, X + 3, frames=2))).any()
