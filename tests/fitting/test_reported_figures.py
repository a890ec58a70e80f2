"""The figures that a fit reports follow from their definitions."""

import numpy as np
import pytest

from tests import cases


@pytest.fixture(scope="module")
def fit():
    return cases.grid(301, 301).mstou.simulate(cases.study_model(5.0), seed=1).mstou.fit()


def test_the_misfit_is_the_root_mean_square_of_the_log_ratios(fit):
    ratios = fit.variograms["fitted"] / fit.variograms["empirical"]
    assert fit.misfit == pytest.approx(float(np.sqrt((np.log(ratios) ** 2).mean())))


@pytest.mark.parametrize(("level", "errors"), [(0.95, 1.959964), (0.5, 0.6744898)])
def test_an_asymptotic_interval_is_normal_in_the_logarithm(fit, level, errors):
    interval = fit.conf_int(level, method="asymptotic").loc["c"]
    half_width = errors * fit.standard_errors["c"] / fit.params["c"]
    np.testing.assert_allclose(np.log(interval / fit.params["c"]), [-half_width, half_width], 1e-6)


def test_a_bootstrap_interval_spans_the_order_statistics_that_hold_its_level(fit):
    # Four replicates cut the line into five equally likely parts. The middle two bound one part,
    # and the outer two bound three.
    inner = fit.conf_int(1 / 5, replicates=4).loc["c"]
    outer = fit.conf_int(3 / 5, replicates=4).loc["c"]
    assert outer["lower"] < inner["lower"] < inner["upper"] < outer["upper"]
