"""Each part of the estimator's weights and errors. Every test fails without its part."""

import numpy as np
import pytest
import scipy

from tests import cases, gaussian, intervals
from tests.fitting.problems import problem_of
from xmstou.fitting.estimators import log_variogram, weights
from xmstou.fitting.moments import gaussian_error
from xmstou.fitting.options import Options

TRUTH = {"alpha": 3.5, "beta": 1.0, "c": 1.0, "basis_variance": 12.0}


@pytest.fixture(scope="module")
def gaussian_fields():
    return gaussian.fields(cases.model(2, 3.5).covariance, cases.grid(80, 20, 20), 200, 0)


def shares(fields, alpha):
    """Of the estimates below alpha, and of the asymptotic intervals that cover it."""
    fits = [field.mstou.fit() for field in fields]
    ends = np.array([fit.conf_int(method="asymptotic").loc["alpha"] for fit in fits])
    estimates = np.array([fit.params["alpha"] for fit in fits])
    # The intervals are normal in the memory index. Its scatter over 200 fields is known to 8%, and
    # is that of the quartiles, while the intervals must allow for longer tails.
    indices, upper, lower = 1 / (np.array([estimates, *ends.T]) - fits[0].model.ndim)
    intervals.assert_width_suits_scatter(indices, lower, upper, most=1.5)
    below = np.mean(estimates < alpha)
    return below, np.mean((ends[:, 0] <= alpha) & (alpha <= ends[:, 1]))


@pytest.mark.monte_carlo
def test_bartletts_formula_gives_the_scatter_of_gaussian_fields(gaussian_fields):
    problems = [problem_of(field, Options()) for field in gaussian_fields]
    first = problems[0]
    model = first.parameters().model_with(TRUTH)
    predicted = gaussian_error.covariance(first.moments, first.expect, model)
    measured = np.cov([problem.moments.logarithms for problem in problems], rowvar=False)
    assert np.abs(np.log(np.diag(predicted) / np.diag(measured))).max() < np.log(2)
    ratios = scipy.linalg.eigvalsh(measured, predicted)
    assert 0.7 < np.median(ratios) < 1.7


@pytest.mark.monte_carlo
@pytest.mark.filterwarnings("ignore::xmstou.XmstouWarning")
def test_gaussian_fields_are_centred_and_covered(gaussian_fields):
    below, covered = shares(gaussian_fields, 3.5)
    assert 0.35 < below < 0.65
    assert covered > 0.87  # blocks alone reach about 0.6


@pytest.mark.monte_carlo
@pytest.mark.filterwarnings("ignore::xmstou.XmstouWarning")
def test_heavy_tailed_fields_are_centred_and_covered():
    fields = cases.grid(201, 201).mstou.simulate(cases.study_model(2.5), seed=1, members=300)
    below, covered = shares(fields, 2.5)
    assert 0.44 < below < 0.6  # 0.38 without the shift
    assert covered > 0.91  # 0.5 without the large jumps


@pytest.mark.filterwarnings("ignore::xmstou.XmstouWarning")
def test_errors_allow_for_jumps_too_rare_to_show():
    fields = cases.grid(101, 101).mstou.simulate(cases.study_model(2.5), seed=1, members=40)
    fits = [field.mstou.fit() for field in fields]
    ends = np.array([fit.conf_int(method="asymptotic").loc["alpha"] for fit in fits])
    # Of forty 95% intervals, more than five miss in one study of seventy.
    assert np.sum((ends[:, 0] <= 2.5) & (ends[:, 1] >= 2.5)) >= 35

    # So small a field sets no upper end to alpha, so the width is judged by the variance.
    variances = [fit.params["basis_variance"] for fit in fits]
    ends = np.array([fit.conf_int(method="asymptotic").loc["basis_variance"] for fit in fits])
    intervals.assert_width_suits_scatter(variances, *ends.T, most=2)  # that is known to a fifth


@pytest.mark.monte_carlo
def test_the_estimate_forgets_its_first_step(gaussian_fields, monkeypatch):
    field = gaussian_fields[0]
    problem = problem_of(field, Options())
    first_step = log_variogram.first_step
    best = log_variogram.estimate(problem).best

    def astray(*arguments):
        solution = first_step(*arguments)
        return solution._replace(x=solution.x + np.array([-0.08, -0.25, 0, 0]))

    monkeypatch.setattr(log_variogram, "first_step", astray)
    monkeypatch.setattr(log_variogram, "POOR_MISFIT", np.inf)
    monkeypatch.setattr(log_variogram, "_REJECTION_LEVEL", 0.0)
    moved = log_variogram.estimate(problem).best
    assert abs(moved.x[0] - best.x[0]) < 0.05 * best.covariance[0, 0] ** 0.5


def test_a_blocks_influence_is_that_on_weights_made_without_it():
    random = np.random.default_rng(0)
    blocks = random.normal(size=(6, 3)) * 3
    jacobian = random.normal(size=(6, 2))

    def matrices(kept):
        inverse = np.linalg.inv(blocks[:, kept] @ blocks[:, kept].T + np.eye(6))
        influence = np.linalg.solve(jacobian.T @ inverse @ jacobian, jacobian.T @ inverse)
        return influence, np.linalg.cholesky(inverse).T

    left_out = np.array([matrices(np.arange(3) != b)[0] @ blocks[:, b] for b in range(3)])
    _, whitening = matrices(slice(None))
    parts = weights.MomentWeights(whitening, blocks, np.zeros((6, 6)), np.zeros((6, 6)))
    np.testing.assert_allclose(parts.covariance_of_x(jacobian), left_out.T @ left_out)
