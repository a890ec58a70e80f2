"""The laws that every kind of component obeys, alone and in sums."""

import dataclasses
import pickle

import cloudpickle
import numpy as np
import pytest
import scipy.stats
import xarray as xr

import xmstou as xm
from tests import cases
from tests.reference import assert_mean_is
from xmstou.fitting.known_noise import KnownNoise
from xmstou.model import Parameter, parameter_named, terms_of
from xmstou.model.components import AmbitField, Component, GammaCone, Nugget, kinds


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class SiteCycle(Component):
    """A kind that the library lacks: a cycle with its own amplitude and phase at each place."""

    variance: float
    frequency: float

    parameters = (Parameter("cycle_frequency", "log", lambda units: units.of_rate),)

    def covariance(self, lags):
        return self.variance * np.cos(self.frequency * lags[0]) * ~lags[1:].any(axis=0)

    def cumulant(self, order):
        return self.variance if order == 2 else 0.0

    def draw(self, drawing):
        drawing.add_values(self._values)

    def _values(self, points):
        cosine, sine = self.variance**0.5 * points.normals(np.arange(2), points.places)
        angles = self.frequency * points.times[:, None]
        return cosine * np.cos(angles) + sine * np.sin(angles)


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Swell(Component):
    """Another, on which a footprint acts: one travelling wave of a random height."""

    wavenumber: float

    is_smoothed = True
    is_isotropic = False

    def covariance(self, lags):
        return np.cos(self.wavenumber * lags[1] - lags[0])

    def cumulant(self, order):
        return float(order == 2)

    def draw(self, drawing):
        drawing.add_values(self._values)

    def _values(self, points):
        cosine, sine = points.generator().normal(size=2)
        angles = self.wavenumber * points.places[0] - points.times[:, None]
        return cosine * np.cos(angles) + sine * np.sin(angles)


def smoothed(model):
    return dataclasses.replace(model, footprint=xm.Footprint(0.8, 0.6, {"time": 1, "x": 1}))


JUMPS = cases.model(rate=xm.FixedRate(1.0), intensity=4, jumps=scipy.stats.norm(0.5, 0.5))
WAVES = cases.gaussian_model(1, waves=2**9, c=2.0, advection={"x": 1.0})
# Noise needs a model to carry it. This one has a thousandth of its variance.
CARRIER = cases.model(rate=xm.FixedRate(1.0), jumps=scipy.stats.norm(0, 0.05))
NOISY = dataclasses.replace(JUMPS, nugget=scipy.stats.gamma(0.5), site_noise=xm.SiteNoise(1, 0.5))

BY_KIND = {
    AmbitField: {"jumps": JUMPS, "waves": WAVES},
    Nugget: {
        "normal nugget": dataclasses.replace(CARRIER, nugget=1.0),
        "skewed nugget": dataclasses.replace(CARRIER, nugget=scipy.stats.gamma(2)),
    },
    xm.SiteNoise: {"site noise": dataclasses.replace(CARRIER, site_noise=xm.SiteNoise(1, 0.5))},
    SiteCycle: {"new noise": CARRIER + SiteCycle(1.0, 0.9)},
    Swell: {"new smoothed kind": smoothed(CARRIER + Swell(0.7))},
}
SUMS = {
    "jumps twice": JUMPS + JUMPS,
    "waves thrice": WAVES + WAVES + WAVES,
    "noise twice": NOISY + NOISY + xm.SiteNoise(1, 0.5),
    "a new kind twice": CARRIER + SiteCycle(1.0, 0.9) + SiteCycle(1.0, 0.9) + Nugget(1.0),
    "all, smoothed": smoothed(WAVES + NOISY + SiteCycle(0.5, 2.0) + Swell(0.7)),
}
MODELS = {name: model for models in BY_KIND.values() for name, model in models.items()} | SUMS
over_models = pytest.mark.parametrize("model", MODELS.values(), ids=MODELS)


def covariance_matrix(model, times, places):
    lags = {"x": np.subtract.outer(places, places)}
    return model.covariance(lags, np.subtract.outer(times, times))


def test_every_kind_is_listed():
    in_library = {kind for kind in kinds() if kind.__module__.startswith("xmstou.")}
    # A fit's cone is never drawn: the fit builds a model with an ambit field from it.
    # It leaves its known noise out of that model.
    assert in_library - {GammaCone, KnownNoise} == BY_KIND.keys() - {SiteCycle, Swell}
    for kind, models in BY_KIND.items():
        assert all(kind in map(type, terms_of(model)) for model in models.values())
    for kind in kinds():
        assert all(parameter_named(parameter.name) == parameter for parameter in kind.parameters)


@over_models
def test_it_is_positive_definite(model):
    # Points on a coarse lattice often share a time or a place, and some coincide.
    times, places = np.random.default_rng(0).integers(0, 12, (2, 80)) / 2
    matrix = covariance_matrix(model, times, places)
    np.testing.assert_allclose(matrix, matrix.T, atol=1e-12)
    assert np.linalg.eigvalsh(matrix)[0] > -1e-9 * model.variance


@over_models
def test_kriging_uses_its_covariance(model):
    times, places = np.indices((3, 4)).reshape(2, -1)
    matrix = cases.kriging_matrix(model, cases.grid(3, 4, step=1.0))
    np.testing.assert_allclose(matrix, covariance_matrix(model, times, places), atol=1e-9)


@over_models
def test_its_semivariance_is_the_variance_less_the_covariance(model):
    lags = {"distance": {"x": np.array([0, 1, -2.5])}, "time_lag": np.array([[0], [0.5], [3]])}
    expected = model.variance - model.covariance(**lags)
    np.testing.assert_allclose(model.variogram(**lags), expected, atol=1e-9)


@pytest.mark.monte_carlo
@over_models
def test_it_is_simulated_as_stated(model):
    fields = cases.grid(2, 2, step=1.0).mstou.simulate(model, seed=1, members=2500)
    values = fields.values.reshape(-1, 4)
    times = np.array([0.0, 0, 1, 1])
    places = np.array([0.0, 1, 0, 1])
    anomalies = values - model.mean
    assert_mean_is(anomalies, 0)
    products = anomalies[:, :, None] * anomalies[:, None, :]
    assert_mean_is(products, covariance_matrix(model, times, places))
    with pytest.raises(AssertionError):  # the test has power
        assert_mean_is(products, 1.3 * covariance_matrix(model, times, places))
    if model.footprint is None:
        assert_mean_is((anomalies**3).mean(axis=1), model.cumulant(3))
        theta = np.array([0.7, -0.5, 0.4, 0.2]) / model.variance**0.5
        expected = model.characteristic_function(theta, time=times, x=places)
        assert_mean_is(np.cos(values @ theta), expected.real)
        assert_mean_is(np.sin(values @ theta), expected.imag)


@over_models
def test_it_is_stored_and_read_back(model, tmp_path):
    field = cases.grid(6, 5, step=1.0).mstou.simulate(model, seed=3)
    field.to_netcdf(tmp_path / "field.nc")
    stored = xr.load_dataarray(tmp_path / "field.nc")
    for copy in (xm.MSTOU.from_attrs(stored.attrs), pickle.loads(cloudpickle.dumps(model))):
        assert copy == model
        assert stored.mstou.simulate(copy, seed=stored.attrs["mstou_seed"]).equals(field)


@over_models
def test_it_is_the_same_in_any_chunks_and_windows(model):
    template = cases.grid(30, 20, step=1.0)
    whole = template.mstou.simulate(model, seed=1)
    has_waves = any(plain.basis.waves for plain in model.components)
    allowed = 1e-3 * model.variance**0.5 if has_waves else 0.0
    chunked = template.chunk(time=7, x=6).mstou.simulate(model, seed=1)
    assert np.abs(chunked - whole).max() <= allowed
    window = template[11:20, 15:3:-1].mstou.simulate(model, seed=1)
    assert np.abs(window - whole).max() <= allowed + 1e-12
