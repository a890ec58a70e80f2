"""Each tile of a lazy result interpolates its own share of a fit, and refusals precede all work."""

import contextlib
import functools
import tracemalloc
import warnings

import dask.array
import numpy as np
import pytest
import scipy
import xarray as xr

import xmstou as xm
from xmstou import _memory, simulation
from xmstou.coordinates import sampling
from xmstou.transforms.interpolation import Interpolator


def terrain(x, y):
    return 500 + 300 * np.sin(x / 20) * np.cos(y / 30)


@functools.cache
def gauges():
    """Skewed series, whose level and spread differ by place and follow the terrain."""
    random = np.random.default_rng(3)
    x, y = random.uniform(0, 100, (2, 20))
    root = np.linalg.cholesky(np.exp(-np.hypot(x - x[:, None], y - y[:, None]) / 40))
    field = scipy.signal.lfilter([0.7], [1, -0.7], random.normal(size=(200, 20)) @ root.T, axis=0)
    values = np.exp(0.4 * field) * (1 + y / 100) + x / 50 + terrain(x, y) / 300
    coords = {"x": ("gauge", x), "y": ("gauge", y), "height": ("gauge", terrain(x, y))}
    return xr.DataArray(values, {"time": np.arange(200.0), **coords}, ("time", "gauge"))


@functools.cache
def fitted(*covariates):
    terms = {"mean": ["place", *covariates], "scale": ["place"], "marginal": "empirical"}
    # The data are no MSTOU field, and only the transform matters here.
    with warnings.catch_warnings(action="ignore", category=xm.XmstouWarning):
        return gauges().mstou.fit(**terms)


def grid(size, frames=4, chunks=None):
    axis = np.linspace(0, 100, size)
    return xm.grid(time=np.arange(float(frames)), x=axis, y=axis, chunks=chunks)


def with_height(targets):
    return targets.assign_coords(height=terrain(targets["x"], targets["y"]))


VERBS = {
    "free": lambda fit, at, **more: at.mstou.simulate(fit, seed=1, members=2, **more),
    "given": lambda fit, at, **more: at.mstou.simulate(fit, given=gauges()[:8], seed=1, **more),
    "krige": lambda fit, at, **more: gauges()[:8].mstou.krige(fit, onto=at, **more).to_dataarray(),
}


@pytest.fixture
def interpolated(monkeypatch):
    """The number of places in each call of the interpolator."""
    counts = []
    original = Interpolator.at

    def counted(self, points, covariates):
        counts.append(len(points))
        return original(self, points, covariates)

    monkeypatch.setattr(Interpolator, "at", counted)
    return counts


@contextlib.contextmanager
def taking_less_than(size):
    tracemalloc.start()
    try:
        yield
        assert tracemalloc.get_traced_memory()[1] < size
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("verb", VERBS)
def test_tiles_give_the_values_in_memory_and_interpolate_each_place_once(verb, interpolated):
    fit = fitted("height")
    targets = with_height(grid(9)).isel(y=slice(None, None, -1)).transpose("y", "time", "x")
    expected = VERBS[verb](fit, targets)
    interpolated.clear()
    lazy = VERBS[verb](fit, targets.chunk(time=2, x=5, y=8))
    assert interpolated == [1, 1]  # one trial place, for the mean and for the scale
    interpolated.clear()
    # The waves of a Gaussian field agree between chunks to a thousandth of its deviation.
    np.testing.assert_allclose(lazy, expected, rtol=1e-9 if verb == "krige" else 3e-3)
    assert sorted(interpolated) == sorted(2 * [40, 32, 5, 4])


@pytest.mark.parametrize("covariates", [(), ("height",)], ids=["levels", "with a covariate"])
def test_the_transform_of_a_point_has_the_same_bits_in_any_chunks(covariates):
    process = xm.fitting.process_of(fitted(*covariates))
    targets = process.read(with_height(grid(13)), None, None)
    field = np.random.default_rng(0).normal(size=targets.shape)
    expected = process.scaling(targets).restore(field)
    for chunks in [(1, 1, 13, 13), (4, 1, 3, 5), (3, 1, 1, 12)]:
        lazy = process.tiled_scaling(targets).restore(dask.array.from_array(field, chunks))
        np.testing.assert_array_equal(lazy, expected)


def test_a_fit_is_lazy_on_more_places_than_memory_holds(interpolated):
    fit = fitted()
    sizes = (3, 997, *[1000] * 39)
    targets = grid(40_000, frames=1, chunks={"x": sizes, "y": sizes})
    expected = VERBS["free"](fit, targets[:, :3, :3].compute())
    interpolated.clear()
    with taking_less_than(3e7):
        lazy = VERBS["free"](fit, targets)
    np.testing.assert_allclose(lazy[:, :, :3, :3], expected, rtol=3e-3)
    assert interpolated == [1, 1, 9, 9]


def on_coarse_grid(kind):
    """A covariate of each kind, and a fit that uses it."""
    values = with_height(grid(30, frames=200))["height"].drop_vars("height")
    if kind == "classes":
        values = xr.where(values > 500, "hill", "plain")
    if kind == "drift":
        values = values * (2 + np.sin(gauges()["time"]))
    with warnings.catch_warnings(action="ignore", category=xm.XmstouWarning):
        return values, gauges().mstou.fit(mean=["place", "land"], covariates={"land": values})


@pytest.mark.parametrize("kind", ["map", "classes", "drift"])
def test_each_tile_samples_its_own_share_of_a_covariate(kind, monkeypatch):
    land, fit = on_coarse_grid(kind)
    sizes = (3, 997, *[1000] * 3)
    vast = grid(4000, frames=2, chunks={"time": 1, "x": sizes, "y": sizes})
    expected = VERBS["free"](fit, vast[:, :3, :3].compute(), covariates={"land": land})
    with taking_less_than(3e7):
        lazy = VERBS["free"](fit, vast, covariates={"land": land})
    np.testing.assert_allclose(lazy[:, :, :3, :3], expected, rtol=3e-3)

    expected = VERBS["krige"](fit, grid(7), covariates={"land": land})
    monkeypatch.setattr(sampling, "_MOST_SAMPLED_AT_ONCE", 0)
    for covariate in (land, land.chunk(x=11)):
        tiles = grid(7, chunks={"time": 3, "x": 4, "y": 6})
        lazy = VERBS["krige"](fit, tiles, covariates={"land": covariate})
        np.testing.assert_allclose(lazy, expected, rtol=1e-9)


@pytest.mark.parametrize(("value", "message"), [(np.nan, "is missing"), (5e3, "extrapolated far")])
def test_a_tile_warns_of_the_covariate_that_it_samples(value, message, monkeypatch):
    monkeypatch.setattr(sampling, "_MOST_SAMPLED_AT_ONCE", 0)
    height = with_height(grid(30))["height"].drop_vars("height")
    covariates = {"height": height.where(height["x"] < 70, value + height)}
    lazy = VERBS["free"](fitted("height"), grid(6, chunks={"x": 3}), covariates=covariates)
    with pytest.warns(xm.XmstouWarning, match=message):
        lazy.compute(scheduler="synchronous")


def test_a_lazy_call_warns_at_once_of_a_covariate_that_new_places_lack():
    targets = with_height(grid(6, chunks={"x": 3}))
    targets["height"][2:5, 1] = np.nan
    with pytest.warns(xm.XmstouWarning, match="which 3 new places lack") as record:
        lazy = VERBS["free"](fitted("height"), targets)
    assert len(record) == 1
    assert lazy.notnull().all()  # and the tiles do not warn again
    with pytest.warns(xm.XmstouWarning, match="which at least .* new places lack"):
        VERBS["free"](fitted("height"), grid(40_000, chunks={"x": 1000, "y": 1000}))


@pytest.mark.parametrize("verb", VERBS)
@pytest.mark.parametrize("chunks", [None, -1], ids=["in memory", "one chunk"])
def test_too_large_a_field_is_refused_before_any_covariate_is_sampled(
    verb, chunks, interpolated, monkeypatch
):
    fit = fitted("height")
    covariates = {"height": with_height(grid(30, frames=1))["height"]}
    targets = grid(1000, frames=1000, chunks=chunks)
    monkeypatch.setattr(_memory, "limit", lambda: 1e9)
    interpolated.clear()
    # One number for each place would take 8 MB.
    with taking_less_than(8e6), pytest.raises(ValueError, match=r"GB.*[cC]hunk"):
        VERBS[verb](fit, targets, covariates=covariates)
    assert not interpolated


def test_too_many_places_for_a_change_of_crs_are_refused_before_they_are_listed(monkeypatch):
    data = gauges()[:8].assign_coords(crs="EPSG:32632")
    model = xm.MSTOU(2, xm.GammaRate(7, 12), xm.Cone(2), xm.GaussianBasis(0, 1, waves=64))
    targets = grid(10_000, chunks={"x": 1000, "y": 1000}).assign_coords(crs="EPSG:32633")
    monkeypatch.setattr(_memory, "limit", lambda: 1e9)
    with taking_less_than(5e7), pytest.raises(ValueError, match="Give the grid in that CRS"):
        data.mstou.krige(model, onto=targets)


@pytest.mark.parametrize("verb", ["given", "krige"])
def test_the_positions_of_lazy_targets_take_no_more_than_their_refusal_says(verb, monkeypatch):
    fit = fitted()
    VERBS[verb](fit, grid(3))  # loads the modules and the kernels
    targets = grid(600, frames=1, chunks={"x": 200, "y": 200})
    monkeypatch.setattr(_memory, "limit", lambda: 2.5e7)
    with pytest.raises(ValueError, match="The positions of 360,000 places"):
        VERBS[verb](fit, targets)
    monkeypatch.setattr(_memory, "limit", lambda: 3e7)
    with taking_less_than(3e7):
        assert VERBS[verb](fit, targets).chunks


@pytest.mark.parametrize("verb", ["forecast", "simulate"])
def test_members_too_many_for_the_data_are_refused_before_any_is_drawn(verb, monkeypatch):
    model = xm.MSTOU(2, xm.GammaRate(7, 12), xm.Cone(2), xm.GaussianBasis(0, 1, waves=64))
    data = grid(16, frames=200)
    data = data.copy(data=np.random.default_rng(0).normal(size=data.shape))
    call = functools.partial(data.mstou.forecast, model, motion=False)
    if verb == "simulate":
        call = functools.partial(data[:, :1, :1].mstou.simulate, model, given=data)
    monkeypatch.setattr(_memory, "limit", lambda: 3e7)
    assert call(members=2).sizes["member"] == 2
    monkeypatch.setattr(simulation, "simulate", None)
    with pytest.raises(ValueError, match=r"members at the data .* Use fewer members"):
        call(members=100)
