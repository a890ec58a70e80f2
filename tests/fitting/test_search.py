"""Which features an automatic fit gives to its cones."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
import scipy

import xmstou as xm
from tests import cases

GRID = cases.grid(400, 20, 20, step=1.0)


def cone(rate, **changes):
    return cases.gaussian_model(2, rate=xm.FixedRate(rate), waves=2**14, **changes)


@pytest.fixture(scope="module")
def one_drifts():
    truth = cone(0.5, c=1.5) + cone(0.05, c=0.2, advection={"x": 0.6, "y": 0.0})
    return GRID.mstou.simulate(truth, seed=1).mstou.fit(auto=True)


def test_only_the_cone_that_drifts_gets_a_drift(one_drifts):
    fast, slow = one_drifts.model.components
    assert not fast.advection
    assert slow.advection["x"] == pytest.approx(0.6, abs=0.1)
    assert not {"advection_x", "c_x", "c_x_2"} & set(one_drifts.params.index)


def test_cones_with_unlike_features_are_stored_and_bootstrapped(one_drifts, tmp_path):
    one_drifts.to_netcdf(tmp_path / "fit.nc")
    opened = xm.open_fit(tmp_path / "fit.nc")
    assert opened.model == one_drifts.model
    for intervals in (opened.conf_int(), opened.conf_int(0.5, replicates=3)):
        assert list(intervals.index) == list(one_drifts.params.index)
        assert intervals.loc["advection_x_2"].tolist() == pytest.approx([0.6, 0.6], abs=0.2)


def test_a_row_at_the_pole_brings_no_noise_or_footprint():
    truth = xm.MSTOU(3, xm.FixedRate(0.5), xm.Cone(600.0), xm.GaussianBasis(0, 1, waves=2**14))
    cap = xm.grid(time=np.arange(150.0), lat=np.linspace(60, 90, 13), lon=np.arange(0, 360, 10))
    model = cap.mstou.simulate(truth, seed=1).mstou.fit(auto=True, patterns=0).model
    assert not any([model.nugget, model.site_noise, model.footprint])


def test_an_option_that_is_given_applies_to_every_cone():
    data = GRID[:200, :12, :12].mstou.simulate(cone(0.7, c=1.5) + cone(0.03, c=0.3), seed=1)
    fit = data.mstou.fit(auto=True, components=2, advection=True)
    assert {"advection_x", "advection_x_2"} <= set(fit.params.index)


@pytest.mark.parametrize(("d", "verdict"), [(0.0, "short"), (0.3, "long")])
def test_the_model_agrees_with_the_verdict_on_memory(d, verdict):
    # ARFIMA(1, d, 0) series from their moving average, correlated along a line.
    noise = np.random.default_rng(0).normal(size=(6000, 40))
    weights = np.cumprod(np.append(1.0, 1 + (d - 1) / np.arange(1, 4000)))
    values = scipy.signal.fftconvolve(noise, weights[:, None], "valid", axes=0)
    for axis, coefficient in enumerate([0.3, 0.6]):
        values = scipy.signal.lfilter([1], [1, -coefficient], values, axis=axis)
    fit = cases.grid(*values.shape, step=1.0).copy(data=values).mstou.fit(auto=True, mean=[])
    assert fit.memory() == verdict
    assert fit.model.long_memory == (verdict == "long")


def test_another_ambit_is_searched_on_its_variogram():
    model = cases.model(1, 5.0, beta=20.0, ambit=xm.PowerAmbit(1.0, 0.5), intensity=0.2, nugget=4.0)
    fit = cases.grid(300, 200).mstou.simulate(model, seed=1).mstou.fit(auto=True, power=0.5)
    assert fit.model.nugget / fit.model.variance == pytest.approx(4 / model.variance, rel=0.5)
    assert "site_variance" not in fit.params


@pytest.fixture(scope="module")
def two_circles():
    return GRID[:120, :10, :10].mstou.simulate(cone(0.7, c=1.5) + cone(0.03, c=0.3), seed=1)


@pytest.mark.parametrize(("name", "value"), [("c", 1.5), ("c_2", 0.3), ("rate", 0.7)])
def test_a_parameter_of_a_plain_cone_can_be_fixed_or_bounded(two_circles, name, value):
    assert two_circles.mstou.fit(auto=True, fixed={name: value}).params[name] == value
    bounded = two_circles.mstou.fit(auto=True, bounds={name: (value / 2, value * 2)})
    assert value / 2 <= bounded.params[name] <= value * 2


def test_the_fixed_rates_of_a_sum_can_be_passed_back(two_circles):
    params = two_circles.mstou.fit(auto=True, rate="fixed", components=2).params
    rates = params.filter(regex="^(alpha|beta|rate)").to_dict()
    again = two_circles.mstou.fit(auto=True, fixed=rates)
    assert again.params[list(rates)].to_dict() == rates


def test_cones_with_unlike_features_are_compared_and_plotted(one_drifts):
    test = one_drifts.compare_with_stou(replicates=2)
    assert test["misfit"] < test["stou_misfit"]
    assert "simulated" in {ax.get_title() for ax in one_drifts.plot(replicates=2)}
    plt.close("all")


def test_the_summary_says_what_was_kept_and_what_was_not(one_drifts):
    said = " ".join(one_drifts.summary().split())
    assert "advection: held-out data gain;" in said
    assert "no anisotropy" in said
    assert len(one_drifts.summary().splitlines()) <= 30
