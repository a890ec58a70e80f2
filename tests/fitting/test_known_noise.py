"""A fit with `observation_error` describes the field beneath the noise."""

import functools

import numpy as np
import pytest
import xarray as xr

import xmstou as xm
from tests import cases

MODEL = cases.gaussian_model(waves=2**12)
ERROR = 0.5
TEMPLATES = {
    "grid": lambda: cases.grid(100, 20, 20),
    "stations": lambda: cases.stations(400, 40, side=5),
    "map": lambda: cases.stations(1, 1200, side=15),
}


@functools.cache
def truth(layout, seed=1):
    return TEMPLATES[layout]().mstou.simulate(MODEL, seed=seed).drop_attrs(deep=False)


def varying(field):
    """Errors from 0.1 to 1, by place."""
    places = field.isel(time=0, drop=True)
    return places.copy(data=10 ** np.random.default_rng(1).uniform(-1, 0, places.shape))


def noisy(field, errors, seed=0):
    return field + errors * field.copy(data=np.random.default_rng(seed).normal(size=field.shape))


def roughness(field):
    return float((field.diff("time") ** 2).mean())


@pytest.fixture(scope="module")
def data():
    return noisy(truth("grid"), ERROR)


@pytest.fixture(scope="module")
def fit(data):
    return data.mstou.fit(observation_error=ERROR, marginal="normal")


@pytest.mark.parametrize("varies", [False, True])
@pytest.mark.parametrize(
    ("layout", "moments"),
    [("grid", "variogram"), ("grid", "multiscale"), ("stations", "variogram"), ("map", "vecchia")],
)
def test_the_variance_and_the_scales_are_those_without_noise(layout, moments, varies):
    field = truth(layout)
    errors = varying(field) if varies else ERROR
    options = {"moments": moments, "nugget": True, "rate": "fixed" if layout == "map" else "gamma"}
    clean = field.mstou.fit(**options)
    fit = noisy(field, errors).mstou.fit(observation_error=errors, **options)
    # The noise has the variance 0.2 or more, which a fit that ignored it would show in all three.
    assert fit.model.variance == pytest.approx(clean.model.variance, abs=0.1)
    # A nugget is extrapolated from the shortest lags, with a standard error of about 0.025.
    assert fit.params["nugget"] < 3 * 0.025
    np.testing.assert_allclose(fit.correlation_scales, clean.correlation_scales, rtol=0.2)


@pytest.mark.parametrize("seed", range(4))
def test_the_noise_of_the_closest_stations_does_not_decide_the_nugget(seed):
    field = truth("stations")
    errors = varying(field)
    errors = errors.copy(data=np.random.default_rng(seed).permutation(errors.values))
    fit = noisy(field, errors, seed).mstou.fit(observation_error=errors, nugget=True)
    assert fit.params["nugget"] < 0.05


def test_a_nugget_is_what_exceeds_the_known_noise(data):
    fit = data.mstou.fit(observation_error=0.3, nugget=True, marginal="normal")
    whole = data.mstou.fit(nugget=True, marginal="normal")
    assert fit.model.nugget == pytest.approx(
        whole.model.nugget - 0.3**2 / data.values.var(), abs=0.005
    )
    assert fit.model.nugget == pytest.approx(fit.params["nugget"])


@pytest.mark.parametrize("options", [{}, {"marginal": "empirical"}, {"auto": True, "patterns": 0}])
def test_members_are_like_the_true_field(data, options):
    field = 10 + 3 * truth("grid")
    fit = (10 + 3 * data).mstou.fit(observation_error=3 * ERROR, **options)
    members = field.mstou.simulate(fit, members=2, seed=2)
    assert members.values.std() == pytest.approx(
        field.values.std(), rel=0.06
    )  # the data's is 12% larger
    assert roughness(members) == pytest.approx(roughness(field), rel=0.1)
    assert "nugget" not in fit.params


def test_patterns_leave_the_noise_to_the_rest():
    field = truth("grid")
    field = field + np.sin(field["time"]) * field["x"] / 5
    fit = noisy(field, ERROR).mstou.fit(observation_error=ERROR, patterns=1, nugget=True)
    clean = field.mstou.fit(patterns=1, nugget=True)  # its rest is no cone, and so has a nugget
    assert fit.params["nugget"] == pytest.approx(clean.params["nugget"], abs=0.05)
    members = field.mstou.simulate(fit, members=2, seed=2)
    assert roughness(members) == pytest.approx(roughness(field), rel=0.1)


@pytest.mark.parametrize("errors", [{"a": 0.5, "b": 0.5}, {"a": 0.3, "b": 0.8}, {"b": 0.6}])
def test_a_joint_fit_has_the_true_covariances(errors):
    first = truth("grid")
    fields = xr.Dataset({"a": first, "b": 0.8 * first + 0.6 * truth("grid", seed=2)})
    data = fields.assign({n: noisy(fields[n], errors.get(n, 0), ord(n)) for n in fields})
    members = fields.mstou.simulate(data.mstou.fit(observation_error=errors), members=2, seed=3)
    correlations = [xr.corr(each["a"], each["b"]).item() for each in (members, fields)]
    assert correlations[0] == pytest.approx(correlations[1], abs=0.04)
    for name in fields:
        assert members[name].values.std() == pytest.approx(fields[name].values.std(), rel=0.06)
        assert roughness(members[name]) == pytest.approx(roughness(fields[name]), rel=0.1)


def test_no_error_changes_nothing():
    field = truth("stations")
    assert field.mstou.fit(observation_error=0).params.equals(field.mstou.fit().params)


def test_lazy_data_and_gaps_count_only_the_errors_of_values(data):
    is_seen = data["x"] < 7
    errors = xr.where(is_seen, ERROR, 100.0)
    lazy = data.where(is_seen).chunk(time=30).mstou.fit(observation_error=errors)
    whole = data.where(is_seen).mstou.fit(observation_error=ERROR)
    np.testing.assert_allclose(lazy.params, whole.params, rtol=1e-3)


def test_the_file_keeps_the_noise_and_the_bootstrap_draws_it(fit, data, tmp_path):
    fit.to_netcdf(tmp_path / "fit.nc")
    stored = xm.open_fit(tmp_path / "fit.nc")
    assert f"observation_error explains {ERROR**2 / data.var().item():.1%}" in str(stored.summary())
    experiment = stored._record.experiment(seed=0)
    replicate = experiment.estimator(0, experiment.options).moments.semivariance
    np.testing.assert_allclose(replicate, fit._record.variograms["empirical"], rtol=0.1)
    assert experiment.outcome(0).best.params()["c"] == pytest.approx(fit.params["c"], rel=0.1)


def test_errors_that_the_variogram_rules_out_get_a_warning(data):
    with pytest.warns(xm.XmstouWarning) as caught:
        data.mstou.fit(observation_error=1.0)
    assert any("larger than the data's variogram" in str(each.message) for each in caught)


def test_a_nugget_finds_the_noise_of_rain():
    model = cases.gaussian_model(2, waves=2**10, c=3.0)
    field = cases.grid(100, 16, 16).mstou.simulate(model, seed=1)
    rain = (field / field.std()).clip(0)
    noisy = rain + 0.5 * np.random.default_rng(0).standard_normal(rain.shape)
    exact, inexact = (
        each.mstou.fit(nugget=True, marginal="empirical").params["nugget"]
        for each in (rain, noisy.where((rain > 0) & (noisy > 0), rain))
    )
    assert inexact > 3 * exact


def test_impossible_errors_are_refused(data):
    with pytest.raises(ValueError, match="leaves no field"):
        data.mstou.fit(observation_error=2.0)
    with pytest.raises(ValueError, match="data with an atom"):
        data.clip(0).mstou.fit(observation_error=0.1, marginal="empirical")
    with pytest.raises(TypeError, match="one variable"):
        data.mstou.fit(observation_error={"a": 0.1})
