"""Predictions in the data's scale, against dense kriging that is taken through the transform."""

import numpy as np
import pytest
import scipy

from tests import cases
from tests.prediction import dense
from tests.transforms import saved

MODEL = cases.gaussian_model(2, waves=512, beta=4.0, nugget=0.1)
# Scores that cut the standard normal law into equally likely parts: a mean over them integrates.
SCORES = scipy.stats.norm.ppf((np.arange(20_000) + 0.5) / 20_000)
FORMS = ["m + s Z", "m + s Q(Z)", "Q(m + s Z)", "exp(m + s Q(Z))"]


@pytest.fixture(scope="module", params=FORMS)
def case(request):
    """A few frames with gaps, their fit, and all equally likely values at each gap."""
    form = request.param
    field = cases.stations(600, 10, side=4).mstou.simulate(MODEL, seed=1)
    if form == "Q(m + s Z)":
        data = 1 / (1 + np.exp(field * (1 + field["x"] / 4) + field["y"] / 5))
    elif form == "exp(m + s Q(Z))":
        data = np.exp(field * (0.3 + field["x"] / 4) + field["y"] / 5)
    else:
        data = np.exp(field / 3) * (10 + 5 * field["x"]) - 20 * field["y"]
    marginal = "normal" if form == "m + s Z" else "empirical"
    # The fit must not see the frames that are scored, or cross-validation would fit anew.
    fit = data[4:].mstou.fit(mean=["place"], scale=["place"], marginal=marginal, nugget=True)

    truth = data[:4]
    hidden = np.random.default_rng(0).random(truth.shape) < 0.3
    mean, covariance = dense.conditional(fit.model, fit.anomalies(truth).where(~hidden), truth)
    deviation = np.sqrt(np.abs(np.diag(covariance))).reshape(truth.shape)
    underneath = mean.values + deviation * SCORES[:, None, None]
    outcomes = in_the_datas_scale(underneath, fit, form)[:, hidden]
    return truth, hidden, fit, outcomes


def in_the_datas_scale(z, fit, form):
    m = saved.levels(fit, "mean")
    s = saved.levels(fit, "scale")
    if form == "m + s Z":
        return m + s * z
    knots = saved.variables(fit)
    if "Q(Z)" in form:
        response = m + s * np.interp(z, knots["marginal_scores"], knots["marginal_values"])
        return np.exp(response) if form.startswith("exp") else response
    return np.interp(m + s * z, knots["marginal_scores"], knots["marginal_values"])


def test_the_estimate_and_the_error_are_the_mean_and_the_deviation_of_the_outcomes(case):
    truth, hidden, fit, outcomes = case
    kriged = truth.where(~hidden).mstou.krige(fit)
    deviation = outcomes.std(axis=0)
    # Under a marginal, both moments are interpolated in a table, which is good to about 1%.
    np.testing.assert_allclose(kriged["error"].values[hidden], deviation, rtol=0.02)
    bias = kriged["estimate"].values[hidden] - outcomes.mean(axis=0)
    np.testing.assert_allclose(bias / deviation, 0, atol=0.01)


def test_the_quantiles_are_those_of_the_outcomes(case):
    truth, hidden, fit, outcomes = case
    levels = [0.05, 0.5, 0.8]
    kriged = truth.where(~hidden).mstou.krige(fit, quantiles=levels)
    miss = kriged["quantiles"].values[:, hidden] - np.quantile(outcomes, levels, axis=0)
    np.testing.assert_allclose(miss / outcomes.std(axis=0), 0, atol=0.002)


def test_the_scores_are_those_of_the_outcomes(case):
    truth, hidden, fit, outcomes = case
    scores = truth.mstou.cross_validate(fit, leave_out=hidden)
    observed = truth.values[hidden]
    # CRPS = E|X - y| - E|X - X'| / 2, and the last term is a weighted sum of sorted outcomes.
    weights = 2 * scipy.stats.norm.cdf(SCORES) - 1
    crps = np.abs(outcomes - observed).mean(axis=0) - weights @ outcomes / len(outcomes)
    assert scores["crps"].item() == pytest.approx(crps.mean(), rel=0.005)
    below = (outcomes < observed).mean(axis=0)
    np.testing.assert_allclose(scores["pit"].values[hidden], below, atol=0.001)
