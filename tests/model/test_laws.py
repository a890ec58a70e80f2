"""SciPy's distributions as jumps and as rates: each is right, or refused."""

import json
import math

import numpy as np
import pytest
import scipy.stats
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.stats._distr_params import distcont, distdiscrete

import xmstou as xm
from tests import cases
from xmstou.model import distributions

EXAMPLES = {name: shapes for name, shapes in [*distcont, *distdiscrete] if isinstance(name, str)}
REFUSED = {"kstwo", "levy_stable", "studentized_range", "vonmises"}


@pytest.mark.parametrize("name", EXAMPLES)
def test_drawn_jumps_have_the_laws_mean_and_variance(name):
    law = getattr(scipy.stats, name)(*EXAMPLES[name], loc=0.3)
    try:
        model = cases.model(jumps=law)
        draws, weights = model.approximation.sizes.nodes()
    except ValueError:
        assert name in REFUSED or not 0 < law.var() < math.inf or law.sf(1e8) > 1e-16
        return
    assert draws @ weights == pytest.approx(model.basis.mean, abs=1e-6 * model.basis.variance**0.5)
    assert draws**2 @ weights == pytest.approx(model.basis.variance, rel=2e-3)


@pytest.mark.parametrize(
    "law",
    [
        scipy.stats.norminvgauss(1.25, 0.5, loc=-3, scale=1e-3),
        scipy.stats.geninvgauss(2.3, 1.5),
        scipy.stats.argus(1.0, loc=2),
        scipy.stats.exponnorm(1.5),
    ],
    ids=lambda law: law.dist.name,
)
def test_quantiles_from_the_density_match_scipys_distribution_function(law):
    quick, levels = distributions.with_quantiles(law), np.array([1e-5, 0.01, 0.3, 0.5])
    assert quick is not law
    np.testing.assert_allclose(law.cdf(quick.ppf(levels)), levels, rtol=1e-4)
    np.testing.assert_allclose(law.sf(quick.isf(levels)), levels, rtol=1e-4)
    np.testing.assert_allclose(quick.cdf(quick.ppf(levels)), levels, rtol=1e-9)


def test_rates_without_a_quantile_formula():
    law = scipy.stats.geninvgauss(2.3, 1.5)
    model = cases.model(rate=law, jumps=scipy.stats.norm())
    assert model.variance == pytest.approx(law.expect(lambda rate: 0.5 / rate**2), rel=1e-8)
    field = cases.grid(300, 300).mstou.simulate(model, seed=1)
    assert float(field.var()) == pytest.approx(model.variance, rel=0.1)


def test_a_shifted_discrete_law_keeps_all_its_atoms():
    law = scipy.stats.poisson(3, loc=0.3)
    model = cases.model(rate=xm.FixedRate(1.0), jumps=law, nugget=law)
    field = cases.grid(300, 300, step=1.0).mstou.simulate(model, seed=1)
    assert model.mean == pytest.approx(3 * 3.3)
    assert float(field.mean()) == pytest.approx(3 * 3.3, rel=0.01)
    np.testing.assert_allclose(cases.model(rate=law).rate.rates[:5], 0.3 + np.arange(5))


@pytest.mark.parametrize(
    ("law", "first_missing"),
    [
        (scipy.stats.invweibull(3), 3),
        (scipy.stats.invweibull(4.5), 5),
        (scipy.stats.t(4), 4),
        (scipy.stats.burr12(2, 1.8), 4),
        (scipy.stats.genextreme(-0.3), 4),
        (scipy.stats.crystalball(2, 4.5), 4),
        (scipy.stats.zipf(5), 4),
        (scipy.stats.yulesimon(4), 4),
    ],
    ids=lambda value: getattr(getattr(value, "dist", None), "name", value),
)
def test_moments_past_the_tail_index_are_refused(law, first_missing):
    last = first_missing - 1
    with_jumps = cases.model(jumps=law)
    with_nugget = cases.model(nugget=law)
    # A cumulant of the field is the jumps' moment times an integral over the cone.
    of_cone = cases.model().cumulant(last) / scipy.stats.gamma(3).moment(last)
    assert with_jumps.cumulant(last) == pytest.approx(of_cone * law.moment(last), rel=1e-3)
    variance, skewness, kurtosis = law.stats("vsk")
    of_nugget = {2: variance, 3: skewness * variance**1.5, 4: kurtosis * variance**2}[last]
    assert with_nugget.cumulant(last) == pytest.approx(
        cases.model().cumulant(last) + of_nugget, rel=1e-3
    )
    for model in (with_jumps, with_nugget):
        for order in (first_missing, first_missing + 1):
            with pytest.raises(ValueError, match="does not exist"):
                model.cumulant(order)


def test_high_moments_that_exist_are_found():
    assert cases.model(jumps=scipy.stats.lognorm(1)).basis.cumulant(6) == pytest.approx(
        math.exp(18)
    )


def test_a_variance_that_does_not_exist_is_refused():
    with pytest.raises(ValueError, match="finite variance"):
        cases.model(jumps=scipy.stats.invweibull(0.6))


NUMBERS = st.sampled_from([0, -1, 0.5, 3, 1e-300, 1e5, 2e9, 1e300, 10**400, math.inf, math.nan])
WORDS = st.sampled_from(["x", "type", "", "MSTOU", "CAR", "Part", "ContinuousRate", "scipy.stats"])
JSON = st.recursive(
    NUMBERS | WORDS | st.none() | st.booleans(),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(WORDS, inner, max_size=3),
    max_leaves=4,
)
STORED = [
    cases.model(2, c={"x": 2, "y": 1}, advection={"y": 1}, footprint=xm.Footprint(1, 0, {"x": 1})),
    cases.model(rate=scipy.stats.lognorm(0.5), nugget=scipy.stats.poisson(2), time_unit="h"),
    cases.model(rate=xm.DiscreteRates([1, 2], [0.5, 0.5]), basis=xm.NIGBasis(2, 1, 1)),
    xm.CAR(1, [3, 2], xm.PowerAmbit(1, 0.5), xm.GammaBasis(1, 1)),
]


def assert_read_or_refused(model, spec):
    try:
        reopened = type(model).from_attrs(model.to_attrs() | {"mstou_model": json.dumps(spec)})
    except ValueError:
        return
    assert type(model).from_attrs(reopened.to_attrs()) == reopened


@settings(max_examples=400)
@given(st.sampled_from(STORED), JSON, st.data())
def test_any_edit_of_a_stored_model_is_read_or_refused(model, value, data):
    holder = spec = json.loads(model.to_attrs()["mstou_model"])
    key = data.draw(st.sampled_from(sorted(holder)))
    while isinstance(holder[key], dict) and data.draw(st.booleans()):
        holder = holder[key]
        key = data.draw(st.sampled_from(sorted(holder)))
    holder[key] = value
    assert_read_or_refused(model, spec)


@settings(max_examples=100)
@given(st.sampled_from(sorted(EXAMPLES)), st.sampled_from(["rate", "nugget"]), st.data())
def test_any_stored_distribution_is_read_or_refused(name, role, data):
    names = (getattr(scipy.stats, name).shapes or "").replace(",", " ").split()
    shapes = {
        n: data.draw(st.just(v) | NUMBERS) for n, v in zip(names, EXAMPLES[name], strict=True)
    }
    law = {"type": "scipy.stats", "name": name, "parameters": shapes | {"loc": 1}}
    assert_read_or_refused(STORED[1], json.loads(STORED[1].to_attrs()["mstou_model"]) | {role: law})


@given(st.sampled_from(["mstou_model", "mstou_model_format", "mstou_stream"]), JSON | st.text())
def test_any_other_attribute_is_read_or_refused(name, value):
    try:
        reopened = xm.MSTOU.from_attrs(STORED[0].to_attrs() | {name: value})
    except ValueError:
        return
    assert reopened == STORED[0]
