import dataclasses
import json
import math
import pickle

import cloudpickle
import numpy as np
import pytest
import scipy.stats

import xmstou as xm
from tests import cases
from xmstou import model as models
from xmstou.model.components import GammaCone, ModelAxes, Nugget
from xmstou.model.covariance import Covariance

FAST = cases.model(rate=xm.FixedRate(2.0), nugget=0.25, site_noise=xm.SiteNoise(0.5, 0.1))
SLOW = cases.model(alpha=2.5, c=3.0, basis=xm.GaussianBasis(1, 2), advection={"x": 0.5})
SKEWED = cases.model(nugget=scipy.stats.gamma(2), site_noise=xm.SiteNoise(0.2, 3.0))
SMOOTH = xm.CAR(1, [3, 2], xm.Cone(1), xm.GammaBasis(1, 1))
SUMS = {
    "two": [FAST, SLOW],
    "twice": [FAST, FAST],
    "noise that cannot be merged": [FAST, SKEWED, SKEWED],
    "CAR follows": [SLOW, SMOOTH],
    "CAR leads": [SMOOTH, FAST],
}
over_sums = pytest.mark.parametrize("terms", SUMS.values(), ids=SUMS)
LAGS = {"distance": {"x": np.array([0, 0, 0.5, -2])}, "time_lag": np.array([0, 1.5, 0, 1])}


@over_sums
def test_moments_add_and_characteristic_functions_multiply(terms):
    total = sum(terms)
    for order in range(1, 5):
        assert total.cumulant(order) == pytest.approx(sum(term.cumulant(order) for term in terms))
    for method in ("covariance", "variogram"):
        expected = sum(getattr(term, method)(**LAGS) for term in terms)
        np.testing.assert_allclose(getattr(total, method)(**LAGS), expected, rtol=1e-12)
    points = {"theta": [0.2, -0.1, 0.3], "time": [0, 1, 0], "x": [0, 0.5, 0]}
    expected = math.prod(term.characteristic_function(**points) for term in terms)
    assert total.characteristic_function(**points) == pytest.approx(expected)


def test_a_model_added_to_itself_has_exactly_twice_each_cumulant():
    for model in (FAST, SKEWED):
        assert [(model + model).cumulant(n) for n in range(1, 5)] == [
            2 * model.cumulant(n) for n in range(1, 5)
        ]


def test_the_first_term_leads():
    total = SLOW + FAST
    assert type(total) is xm.MSTOU
    assert (total.rate, total.ambit, total.basis) == (SLOW.rate, SLOW.ambit, SLOW.basis)
    assert total.advection == SLOW.advection
    assert (total.nugget, total.site_noise) == (FAST.nugget, FAST.site_noise)
    assert total != FAST + SLOW


@over_sums
def test_a_sum_comes_back_from_its_components_attrs_pickle_and_repr(terms):
    total = sum(terms)
    assert [len(plain.components) for plain in total.components] == [1] * len(terms)
    assert sum(total.components) == total
    assert hash(terms[0] + sum(terms[1:])) == hash(total)
    assert type(total).from_attrs(total.to_attrs()) == total
    assert pickle.loads(pickle.dumps(total)) == total
    assert eval(repr(total), {**vars(xm), **vars(scipy.stats), "scipy": scipy}) == total
    assert "basis 2" in total._repr_html_()


def test_only_sums_get_the_third_format():
    assert SLOW.components == (SLOW,)
    assert "added" not in json.loads(SLOW.to_attrs()["mstou_model"])
    leader = (FAST + SKEWED).components[0]
    stored = [model.to_attrs() for model in (SLOW, FAST, FAST + SLOW, leader)]
    assert [attrs["mstou_model_format"] for attrs in stored] == [1, 2, 3, 3]


def test_a_sum_that_holds_a_function_still_equals_its_copies():
    bounded = cases.model(ambit=xm.Ambit(lambda age: np.minimum(age, 2.0)))
    total = SLOW + bounded
    assert total.components == (SLOW, bounded)
    assert pickle.loads(cloudpickle.dumps(total)) == total
    assert total != SLOW + cases.model(ambit=xm.Ambit(lambda age: np.minimum(age, 3.0)))


def test_replacing_a_setting_changes_the_whole():
    footprint = xm.Footprint(1.0, 0.5, {"time": 0.5, "x": 1.0})
    changes = {"footprint": footprint, "nugget": 0.0, "site_noise": None, "time_unit": "h"}
    total = dataclasses.replace(FAST + SKEWED, **changes)
    terms = tuple(dataclasses.replace(term, **changes) for term in (FAST, SKEWED))
    assert total.components == terms
    np.testing.assert_allclose(total.variogram(**LAGS), sum(t.variogram(**LAGS) for t in terms))


def test_any_term_gives_long_memory_or_a_direction():
    assert not FAST.long_memory
    assert (FAST + SLOW).long_memory
    assert (FAST + SLOW).long_memory_in_space
    with pytest.raises(ValueError, match="differs by direction"):
        (FAST + SLOW).covariance(1.0)


def test_an_isotropic_term_takes_the_axes_of_the_other():
    isotropic = cases.model(2)
    layered = cases.model(2, c={"x": 2.0, "z": 0.5})
    expected = isotropic.covariance(1.0) + layered.covariance({"z": 1.0})
    assert (isotropic + layered).covariance({"z": 1.0}) == pytest.approx(expected)


def test_the_biases_of_padding_add_before_they_are_squared():
    model = cases.model(intensity=2.0)
    # Two fields of the same jumps are one field with twice as many.
    assert (model + model).padding_error(2, 1) == pytest.approx(
        cases.model(intensity=4.0).padding_error(2, 1)
    )


@pytest.mark.parametrize(
    "setting",
    [
        {"time_unit": "h"},
        {"space_unit": "km"},
        {"vertical_unit": "hPa"},
        {"footprint": xm.Footprint(1.0)},
        {"origin": {"lon": 5, "lat": 50}},
        {"valid_along": "space"},
    ],
    ids=lambda setting: next(iter(setting)),
)
@pytest.mark.parametrize("step", [1, -1])
def test_settings_that_differ_are_refused_with_a_remedy_that_works(setting, step):
    plain = cases.model(3, c={"x": 1, "y": 1, "z": 1})
    a, b = (plain, dataclasses.replace(plain, **setting))[::step]
    with pytest.raises(ValueError, match="cannot be added") as refusal:
        a + b
    names = {"a": a, "b": b, "dataclasses": dataclasses}
    exec(str(refusal.value).rsplit(": ", 1)[1], names)
    assert (names["a"] + names["b"]).components[1] == dataclasses.replace(plain, **setting)


@pytest.mark.parametrize(
    ("other", "error", "message"),
    [
        (cases.model(1), ValueError, "ndim=2 and ndim=1"),
        (cases.model(2, c={"x": 1, "z": 1}), ValueError, "same keys"),
        (cases.model(2, advection={"z": 1}), ValueError, "same keys"),
        (1.0, TypeError, "unsupported operand"),
    ],
)
def test_what_lies_in_another_space_is_refused(other, error, message):
    with pytest.raises(error, match=message):
        cases.model(2, c={"x": 1, "y": 2}) + other


def test_derived_models_keep_the_settings_of_the_whole():
    total = dataclasses.replace(FAST + SLOW, time_unit="h")
    unit = xm.GaussianBasis(0, 1)
    mapped = models.map_plain_models(total, lambda plain: dataclasses.replace(plain, basis=unit))
    assert [plain.basis for plain in mapped.components] == [unit, unit]
    assert (mapped.nugget, mapped.site_noise, mapped.time_unit) == (0.25, FAST.site_noise, "h")
    assert models.is_gaussian(mapped)
    assert not models.is_gaussian(SLOW + FAST)
    for model in (total, FAST + SKEWED):
        noisier = models.with_more_nugget(model, 0.5)
        assert (noisier.mean, noisier.variance) == pytest.approx((model.mean, model.variance + 0.5))


def test_a_trial_from_plain_numbers_has_the_models_covariance():
    model = cases.model(
        2,
        alpha=4.5,
        beta=2.0,
        ambit=xm.Cone({"x": 2.0, "y": 1.0}, angle=30),
        advection={"x": 0.5},
        nugget=0.25,
        site_noise=xm.SiteNoise(0.5, 0.1),
    )
    axes = ModelAxes(("x", "y"), ("c_x", "c_y", None), ("advection_x", None, None))
    values = {"alpha": 4.5, "beta": 2.0, "c_x": 2.0, "c_y": 1.0, "angle": 30.0, "advection_x": 0.5}
    values["basis_variance"] = model.basis.cumulant(2)
    cone = GammaCone(axes, memory=0.0, rate=1.0).with_parameters(values)
    assert (cone.memory, cone.rate) == pytest.approx((0.4, 1.25))
    assert {name: cone.parameter_values()[name] for name in values} == pytest.approx(values)
    site_noise = xm.SiteNoise(1, 1).with_parameters({"site_variance": 0.5, "site_rate": 0.1})
    trial = Covariance([cone, Nugget(0.25), site_noise])
    time, x, y = np.random.default_rng(0).integers(-2, 3, (3, 200)).astype(float)
    lags = np.array([time, x, y, np.zeros(200)])
    expected = model.variogram({"x": x, "y": y}, time)
    np.testing.assert_allclose(trial.semivariance(lags), expected, rtol=1e-3)


@pytest.mark.parametrize(
    ("name", "scale", "unit", "option"),
    [
        ("alpha_2", "memory", "", None),
        ("c_x", "log", "km/h^0.5", "anisotropy"),
        ("c_z_3", "log", "hPa/h^0.5", None),
        ("advection_x", "linear", "km/h", "advection"),
        ("basis_mean", "linear", "K per h km^2 hPa", None),
        ("site_rate", "log", "1/h", "site_noise"),
        ("footprint_time", "linear", "steps", "footprint"),
    ],
)
def test_parameters_are_known_by_their_stored_names(name, scale, unit, option):
    parameter = models.parameter_named(name)
    units = models.Units(field="K", time="h", space="km", vertical="hPa", ndim=3, power=0.5)
    assert (parameter.name, parameter.scale, parameter.option) == (name, scale, option)
    assert parameter.unit(units) == unit
    assert parameter.numbered(1) == models.parameter_named(parameter.stem)
    assert models.find_parameter(f"{name}_1") is None
