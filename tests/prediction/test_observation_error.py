"""Predictions from values with stated errors, against dense linear algebra."""

import numpy as np
import pytest
import scipy
import xarray as xr

from tests import cases
from tests.patterns import planted
from tests.prediction import dense
from tests.prediction.test_kriging import CASES, with_gaps
from xmstou.transforms.laws import UNBOUNDED, LogAnamorphosis
from xmstou.transforms.marginal import Marginal
from xmstou.transforms.noisy import latent

MODEL = cases.gaussian_model(2, waves=2**12, beta=4.0, nugget=0.05, advection={"x": 1.0})


def errors_for(data, seed=1):
    """Errors from 0 to 2, of which a fifth are 0. They are NaN where the data are."""
    draws = np.random.default_rng(seed).uniform(-0.5, 2, data.shape)
    return data.copy(data=draws.clip(0)).where(data.notnull())


def assert_is_dense(prediction, model, data, targets, errors):
    mean, covariance = dense.conditional(model, data, targets, errors)
    np.testing.assert_allclose(prediction["estimate"], mean, atol=1e-6)
    variances = prediction["error"].values.ravel() ** 2
    np.testing.assert_allclose(variances, np.diag(covariance), atol=1e-6)


@pytest.mark.parametrize("name", CASES)
def test_known_errors_give_dense_kriging(name):
    model, data = CASES[name][0], with_gaps(CASES[name][1])
    errors = errors_for(data)
    prediction = data.mstou.krige(model, observation_error=errors, neighbours=data.size)
    assert_is_dense(prediction, model, data, data, errors)
    assert prediction["estimate"].where(errors == 0).equals(data.where(errors == 0))
    assert ((prediction["error"] == 0) == (errors == 0)).all()


@pytest.mark.parametrize("along", [None, "time", "x"])
def test_errors_broadcast_and_serve_other_targets(along):
    model, data = CASES["uneven"][0], with_gaps(CASES["uneven"][1])
    errors = 0.7 if along is None else 0.1 + data[along]
    onto = cases.stations(3, 5, 2, 0.8, 1)
    prediction = data.mstou.krige(model, onto=onto, observation_error=errors, neighbours=data.size)
    assert_is_dense(prediction, model, data, onto, errors)


@pytest.mark.parametrize("varies", [False, True])
def test_chunks_and_shared_systems_change_nothing(varies):
    model, data = cases.model(1), with_gaps(cases.grid(40, 30), share=0.02)
    errors = errors_for(data) if varies else xr.full_like(data, 0.5)
    # Errors that differ in their last digits keep the systems apart.
    apart = errors * (1 + 1e-12 * errors_for(data, 2))
    whole = data.mstou.krige(model, observation_error=apart, neighbours=12)
    lazy = data.chunk(time=15, x=20).mstou.krige(
        model, observation_error=errors.chunk(time=7), neighbours=12
    )
    assert lazy["estimate"].chunks
    xr.testing.assert_allclose(lazy, whole, atol=1e-9)


def test_sensors_at_one_place_are_weighed_by_their_errors():
    model = cases.model(2)
    data = with_gaps(cases.stations(4, 5, side=3))
    (station,) = data["x"].dims
    data = with_gaps(data.isel({station: [0, 1, 2, 3, 0, 0]}).drop_vars(station, errors="ignore"))
    errors = errors_for(data) + xr.DataArray([0, 0, 0, 0, 0.1, 0.2], dims=station)
    prediction = data.mstou.krige(model, observation_error=errors, neighbours=data.size)
    assert_is_dense(prediction, model, data, data, errors)


def test_replicates_share_their_errors_or_are_refused():
    model, data = cases.model(1), with_gaps(cases.grid(6, 5).expand_dims(run=2))
    errors = 0.5 + data["x"]
    both = data.chunk(run=1).mstou.krige(model, observation_error=errors.chunk())
    assert_is_dense(both.isel(run=1), model, data[1], data[1], errors)
    with pytest.raises(ValueError, match="predict each on its own"):
        data.mstou.krige(model, observation_error=errors_for(data))
    with pytest.raises(TypeError, match="one variable"):
        data.mstou.krige(model, observation_error={"a": 1.0})


def test_members_have_the_dense_mean_and_covariance():
    data, count = with_gaps(cases.grid(3, 3, 2)), 400
    errors = errors_for(data)
    members = data.mstou.simulate(
        MODEL, given=data, observation_error=errors, members=count, seed=2
    )
    assert ((members == data) == (errors == 0)).all()
    drawn = members.values.reshape(count, -1)
    mean, covariance = dense.conditional(MODEL, data, data, errors)
    variances = np.abs(np.diag(covariance))
    spread = np.sqrt((np.outer(variances, variances) + covariance**2) / count)
    assert (abs(drawn.mean(0) - mean.values.ravel()) <= 4 * np.sqrt(variances / count) + 1e-9).all()
    assert (abs(np.cov(drawn.T) - covariance) <= 4.5 * spread + 1e-9).all()


def test_members_are_the_same_in_any_chunks_window_or_order(nothing_computes):
    model, data = cases.model(1), with_gaps(cases.grid(120, 12))
    errors = errors_for(data)
    options = {"members": 2, "seed": 1, "neighbours": 8}
    whole = data.mstou.simulate(model, given=data, observation_error=errors, **options)
    chunked = data.chunk(time=50, x=7)
    for grid, given, stated in (
        (data[70:75, 3:], data, errors),
        (data[:40].chunk(time=25), data, errors),
        (data[60:], chunked[::-1], errors.chunk(x=5)[::-1]),
    ):
        part = grid.mstou.simulate(model, given=given, observation_error=stated, **options)
        np.testing.assert_allclose(part, whole.sel(time=grid["time"], x=grid["x"]), atol=1e-9)
    with nothing_computes():
        data[60:].mstou.simulate(model, given=chunked, observation_error=errors.chunk(), **options)
    with pytest.raises(ValueError, match="Pass given="):
        data.mstou.simulate(model, observation_error=1.0)


@pytest.mark.parametrize("lazy", [False, True])
def test_a_forecast_is_centred_on_dense_kriging(lazy):
    data = with_gaps(cases.grid(3, 3, 3))
    errors = errors_for(data)
    given = data.chunk(x=2) if lazy else data
    members = given.mstou.forecast(MODEL, observation_error=errors, members=4, motion=False, seed=1)
    mean, _ = dense.conditional(MODEL, data, members[0], errors)
    np.testing.assert_allclose(members.mean("member"), mean, atol=1e-6)


@pytest.mark.parametrize("lazy", [False, True])
def test_cross_validation_scores_the_noisy_value(lazy):
    model, data = cases.model(1), with_gaps(cases.grid(5, 6), share=0)
    errors = errors_for(data)
    given = data.chunk(time=2) if lazy else data
    scores = given.mstou.cross_validate(model, leave_out="value", observation_error=errors)
    # Dubrule's formula gives each value's residual and its variance from one inverse.
    points = dense.coordinates(data)
    precision = np.linalg.inv(
        dense.covariance(model, points, points) + np.diag(errors.values.ravel() ** 2)
    )
    deviations = precision.diagonal() ** -0.5
    residuals = precision @ (data.values.ravel() - model.mean) * deviations**2
    np.testing.assert_allclose((data - scores["estimate"]).values.ravel(), residuals, atol=1e-6)
    np.testing.assert_allclose(scores["error"].values.ravel(), deviations, atol=1e-6)
    pit = scipy.special.ndtr(residuals / deviations)
    np.testing.assert_allclose(scores["pit"].values.ravel(), pit, atol=1e-6)


SHAPES = {
    "skewed": (lambda z: np.exp(z / 2) + 3, {"marginal": "empirical"}),
    "rain": (planted.rain, {"marginal": "empirical"}),
    "patterns": (lambda z: z, {"patterns": 1}),
}


@pytest.fixture(scope="module", params=SHAPES)
def observed(request):
    """A true field, its noisy values, their errors, and the fit of which it is a field."""
    shape, options = SHAPES[request.param]
    make = planted.dipole if "patterns" in options else planted.stationary
    field = shape(make(planted.grid(planted.days(500)))).assign_attrs(units="mm")
    fit = planted.fitted(field[:400], **options)
    truth = field[400:].mstou.simulate(fit, seed=4)
    errors = (0.1 + 0.1 * truth["x"]).assign_attrs(units="mm")
    noise = errors * truth.copy(data=np.random.default_rng(5).normal(size=truth.shape))
    noisy = truth + noise
    if request.param == "rain":  # a gauge can tell wet from dry
        noisy = abs(noisy).where(truth > 0, 0)
    return truth, noisy.assign_attrs(units="mm"), errors, fit


def test_fitted_laws_and_patterns_give_the_true_field_with_its_error(observed):
    truth, noisy, errors, fit = observed
    options = {"observation_error": errors, "neighbours": 16}
    kriged = noisy.mstou.krige(fit, **options)
    members = noisy.mstou.simulate(fit, given=noisy, members=20, seed=1, **options)
    is_dry = noisy == 0
    assert ((kriged["error"] == 0) == is_dry).all()
    assert ((members == noisy) == is_dry).all()

    def rms(values):
        return float((values**2).mean() ** 0.5)

    assert rms(kriged["estimate"] - truth) < rms(noisy - truth)
    assert abs((kriged["estimate"] - truth).mean()) < 0.1 * rms(kriged["error"])
    assert rms(kriged["error"]) == pytest.approx(rms(kriged["estimate"] - truth), rel=0.1)
    assert rms(members - kriged["estimate"]) == pytest.approx(rms(kriged["error"]), rel=0.1)
    scores = noisy.mstou.cross_validate(fit, leave_out="value", **options)
    assert scores["coverage"] == pytest.approx(0.95, abs=0.03)


def test_fitted_laws_and_patterns_take_lazy_data_in_another_unit(observed):
    _, noisy, errors, fit = observed
    noisy = noisy[:20]
    in_cm = (noisy / 10).assign_attrs(units="cm").chunk(time=12, x=4)
    options = {"observation_error": errors.chunk(), "neighbours": 8}
    for verb in (
        lambda data: data.mstou.krige(fit, **options)["error"],
        lambda data: data.mstou.simulate(fit, given=data, seed=1, **options),
        lambda data: data.mstou.forecast(fit, members=2, seed=1, motion=False, **options),
    ):
        assert abs(10 * verb(in_cm) - verb(noisy)).mean() < 0.01 * noisy.std()


def test_a_new_place_is_known_as_well_as_it_was_observed():
    field = planted.stationary(planted.stations(planted.days(200), 12))
    field = field + xr.DataArray(np.random.default_rng(0).normal(0, 3, 12), dims="station")
    fit = planted.fitted(field[:, 1:], mean=["place"])
    error = field[:10].mstou.krige(fit, observation_error=0.01)["error"]
    np.testing.assert_allclose(error, 0.01, rtol=0.01)


@pytest.mark.parametrize("error", [1e-3, 0.3, 3.0])
def test_a_noisy_value_under_a_skewed_law_gives_the_moments_of_bayes_rule(error):
    scores = np.linspace(-8, 8, 161)
    law = LogAnamorphosis(Marginal(scores, scores, UNBOUNDED), knee=1e9)
    values = np.array([0.3, 1.0, 4.0])
    z, _, noise = latent(law, values, np.array(error), np.array(0.0), np.array(0.5))
    nodes = np.linspace(-8, 8, 400_001)[:, None]
    weights = scipy.special.softmax(
        -(nodes**2 + ((np.exp(nodes / 2) - values) / error) ** 2) / 2, 0
    )
    mean = np.sum(weights * nodes, axis=0)
    variance = np.sum(weights * (nodes - mean) ** 2, axis=0)
    np.testing.assert_allclose(z / (1 + noise), mean, atol=1e-3)
    np.testing.assert_allclose(noise / (1 + noise), variance.clip(0, 0.99), rtol=1e-2)


def test_a_check_gives_its_members_the_noise(observed):
    truth, _, _, fit = observed
    errors = xr.full_like(truth, 2 * truth.std())
    data = truth + errors * np.random.default_rng(0).normal(size=truth.shape)
    data = data.where((data > 0) & (truth > 0), truth) if truth.min() == 0 else data
    assert not data.mstou.check(fit, members=10, seed=1)["passed"].all()
    assert data.mstou.check(fit, observation_error=errors, members=10, seed=1)["passed"].all()


def test_a_regions_mean_has_the_dense_error():
    data = with_gaps(cases.grid(2, 3, 3))
    errors, region = errors_for(data), xr.ones_like(data.isel(time=0, drop=True), bool)
    found = data.mstou.krige(MODEL, onto=data, observation_error=errors, mean_over=region)
    mean, covariance = dense.conditional(MODEL, data, data, errors)
    np.testing.assert_allclose(found["estimate"], mean.mean(region.dims), atol=1e-6)
    # The members' Monte Carlo error is 5%.
    assert found["error"][0] == pytest.approx(covariance[:9, :9].mean() ** 0.5, rel=0.15)


def test_values_under_a_mask_are_predicted_from_the_noisy_rest():
    model, data = cases.model(1), with_gaps(cases.grid(5, 6), share=0)
    errors, hidden = errors_for(data), with_gaps(data, seed=3).isnull()
    scores = data.mstou.cross_validate(model, leave_out=hidden, observation_error=errors)
    mean, covariance = dense.conditional(model, data.where(~hidden), data, errors)
    variances = covariance.diagonal().reshape(data.shape) + errors**2
    np.testing.assert_allclose(scores["estimate"], mean.where(hidden), atol=1e-6)
    np.testing.assert_allclose(scores["error"] ** 2, variances.where(hidden), atol=1e-6)
