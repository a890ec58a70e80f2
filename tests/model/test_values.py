import dataclasses
import pickle

import cloudpickle
import numpy as np
import pytest
import scipy.stats

import xmstou as xm
from tests import cases
from xmstou.model.rates.density import DensityRate

GAUSSIAN = xm.GaussianBasis(0, 1)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: cases.model(2, alpha=3), r"alpha > 3"),
        (lambda: cases.model(2, alpha=4.5, ambit=xm.PowerAmbit(1, 2)), r"alpha > 5"),
        (lambda: cases.model(rate=scipy.stats.expon()), "does not exist"),
        (lambda: cases.model(rate=scipy.stats.norm(5)), "must be positive"),
        (lambda: cases.model(rate=xm.FixedRate(1), ambit=xm.Ambit(np.exp)), "grows too fast"),
        (lambda: cases.model(jumps=scipy.stats.t(2)), "finite variance"),
        (lambda: cases.model(jumps=scipy.stats.cauchy()), "finite variance"),
        (lambda: cases.model(c=-1), "speed c must be positive"),
        (lambda: cases.model(c={"x": 1, "y": 2}), "ndim=2"),
        (lambda: cases.model(time_unit="fortnight"), "time_unit must be one of"),
        (lambda: cases.model(beta=np.nan), "NaN"),
        (lambda: xm.Ambit(lambda age: 1 / (1 + age)), "non-decreasing"),
        (lambda: xm.DiscreteRates([1, 2], [0.5, 0.6]), "add up to 1"),
        (lambda: xm.NIGBasis(1, 2, 1), r"abs\(beta\) < alpha"),
        (lambda: xm.CAR(1, [2, 1], xm.Cone(1), GAUSSIAN), "distinct"),
        (lambda: xm.CAR(1, [1, 5], xm.Cone(1), GAUSSIAN), "real, negative"),
        (lambda: xm.CAR(1, [-1], xm.Cone(1), GAUSSIAN), "real, negative"),
    ],
)
def test_impossible_models_are_refused_with_the_condition(build, message):
    with pytest.raises(ValueError, match=message):
        build()


@pytest.mark.parametrize(
    "model",
    [
        cases.model(2, c={"x": 2, "y": 1}, advection={"y": 1}, time_unit="h", space_unit="km"),
        cases.model(rate=scipy.stats.lognorm(0.5), nugget=scipy.stats.gamma(2)),
        cases.model(rate=xm.DiscreteRates([1, 2], [0.5, 0.5]), basis=xm.NIGBasis(2, 1, 1)),
        cases.model(jumps=scipy.stats.poisson(2), footprint=xm.Footprint(1, 0, {"x": 1})),
        xm.CAR(1, [3, 2], xm.PowerAmbit(1, 0.5), xm.GammaBasis(1, 1)),
    ],
)
def test_models_survive_attrs_and_pickles(model):
    assert type(model).from_attrs(model.to_attrs()) == model
    assert pickle.loads(pickle.dumps(model)).variance == model.variance
    assert type(model).__name__ in repr(model)


def test_a_function_is_never_stored():
    attrs = cases.model(ambit=xm.Ambit(lambda age: age)).to_attrs()
    with pytest.raises(ValueError, match="code is never stored"):
        xm.MSTOU.from_attrs(attrs)


def test_foreign_attrs_are_refused():
    attrs = cases.model().to_attrs()
    for changed, message in [
        ({}, "name no model"),
        (attrs | {"mstou_model_format": 5}, "Upgrade"),
        (attrs | {"mstou_model": attrs["mstou_model"][:-9]}, "damaged"),
        (
            attrs | {"mstou_model": attrs["mstou_model"].replace('"gamma"', '"describe"')},
            "no scipy",
        ),
    ]:
        with pytest.raises(ValueError, match=message):
            xm.MSTOU.from_attrs(changed)


def test_html_keeps_text_as_text():
    assert "<script>" not in cases.model(space_unit="<script>")._repr_html_()


def test_a_newer_random_stream_is_refused():
    with pytest.raises(ValueError, match=r"random stream 9.*Upgrade"):
        xm.MSTOU.from_attrs(cases.model().to_attrs() | {"mstou_stream": 9})


def test_the_widest_footprint_has_bounded_moments():
    widest = xm.Footprint(32, 32, {"time": 1, "x": 1, "y": 1})
    with pytest.raises(ValueError, match="coarser steps"):
        cases.model(2, footprint=widest).covariance()


def weibull_model(scale, name="MyRate"):
    namespace = {
        "__annotations__": {"shape": float},
        "__module__": __name__,
        "_law": property(lambda self: scipy.stats.weibull_min(self.shape, scale=scale)),
        "tail_index": property(lambda self: self.shape),
    }
    law = dataclasses.dataclass(frozen=True, eq=False)(type(name, (DensityRate,), namespace))
    return cases.model(rate=law(6.0), intensity=2.0, jumps=scipy.stats.norm())


def test_a_class_that_is_defined_again_is_another_model():
    old = weibull_model(1.0)
    new = weibull_model(3.0)
    assert old != new
    assert xm.MSTOU.from_attrs(new.to_attrs()) == new
    for model in (old, new, pickle.loads(cloudpickle.dumps(old))):
        field = cases.grid(200, 200, step=1.0).mstou.simulate(model, seed=1)
        assert float(field.var()) == pytest.approx(model.variance, rel=0.1)
    assert pickle.loads(cloudpickle.dumps(old)).variance == old.variance


def test_a_users_class_never_passes_for_a_built_in_one():
    with pytest.raises(ValueError, match="code is never stored"):
        xm.MSTOU.from_attrs(weibull_model(1.0, "FixedRate").to_attrs())
