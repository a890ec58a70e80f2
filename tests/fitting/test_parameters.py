"""The search space that a model's components make, and the choice of the estimator."""

import numpy as np
import pytest

import xmstou as xm
from tests import cases
from xmstou.coordinates import read
from xmstou.fitting.estimators import starts
from xmstou.fitting.estimators.parameters import ParameterSpace
from xmstou.fitting.options import EXTENSIONS, Options
from xmstou.model.components import cones_of


def space_of(**constraints):
    options = Options(components=2, **dict.fromkeys(EXTENSIONS, True), **constraints)
    unit = starts.unit_model(read(cases.grid(20, 10, 10)), options)
    return ParameterSpace(starts.with_cones(unit, 2), options)


@pytest.mark.parametrize(
    "constraints",
    [{}, {"fixed": {"c_x_2": 3.0}}, {"bounds": {"beta": (1, 2), "basis_variance_2": (0, 5)}}],
    ids=["free", "fixed", "bounded"],
)
def test_a_point_survives_the_trip_through_the_components(constraints):
    space = space_of(**constraints)
    low, high = np.clip(space.bounds, -2, 2)
    for x in low + (high - low) * np.random.default_rng(0).uniform(0.1, 0.9, (20, len(low))):
        np.testing.assert_allclose(space.encode(space.decode(x)), x, rtol=1e-9)


def test_the_public_parameters_give_each_cone_its_exact_sill():
    space = space_of()
    model = space.decode(np.random.default_rng(0).uniform(0.3, 0.7, len(space.free)))
    params = space.public(model, near={})
    for cone, suffix in zip(cones_of(model), ["", "_2"], strict=True):
        exact = xm.MSTOU(
            2,
            xm.GammaRate(params["alpha" + suffix], params["beta" + suffix]),
            xm.Cone({"x": params["c_x" + suffix], "y": params["c_y" + suffix]}),
            xm.GaussianBasis(0, params["basis_variance" + suffix]),
        )
        assert cone.sill == pytest.approx(exact.variance)


def test_auto_may_name_the_estimator_that_it_would_take():
    template = cases.stations(1, 80)
    field = template.mstou.simulate(cases.gaussian_model(2, waves=2**9, c=2.0), seed=2)
    field = field.squeeze("time", drop=True)
    named = field.mstou.fit(auto=True, moments="vecchia")
    assert named.params.equals(field.mstou.fit(auto=True).params)
