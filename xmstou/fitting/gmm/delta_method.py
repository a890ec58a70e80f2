"""Standard errors of the public parameters, from the covariance of the optimiser's variables."""

import math

import numpy as np

from xmstou._types import Floats
from xmstou.fitting.gmm.optimiser import Solution
from xmstou.fitting.gmm.problem import Problem
from xmstou.fitting.gmm.selection import parameters_of
from xmstou.fitting.moments import sampling_error
from xmstou.fitting.moments.trial import Trial

_STEP = 1e-6  # in variables of about 1; far above rounding, and far below any curvature


def standard_errors(problem: Problem, solution: Solution) -> dict[str, float]:
    """Return each parameter's error, and that of "memory"; NaN if there is no covariance.

    A parameter `f(x)` has the variance `∇f' Cov(x) ∇f`, with the gradient by finite differences.
    """
    params = parameters_of(problem, solution)
    names = [*params, "memory"]
    if solution.covariance is None:
        return dict.fromkeys(names, math.nan)

    def values_at(x: Floats) -> Floats:
        moved = solution._replace(x=x)
        moved_params = parameters_of(problem, moved, near=params)
        return np.array([*moved_params.values(), moved.model.shape.memory])

    _, upper_bounds = solution.parameters.bounds
    steps = np.where(solution.x + _STEP < upper_bounds, _STEP, -_STEP)
    unmoved = values_at(solution.x)
    with np.errstate(invalid="ignore"):  # infinite alpha and beta have no error
        changes = [values_at(solution.x + step) - unmoved for step in np.diag(steps)]
        slopes = np.reshape(changes, (-1, len(names))) / steps[:, None]
        variances = np.einsum("ip,ij,jp->p", slopes, solution.covariance, slopes)
    errors = dict(zip(names, np.sqrt(np.abs(variances)).tolist(), strict=True))

    if "basis_mean" not in problem.options.fixed:
        # The field's mean is not among the variables, so its own error is still to be added.
        model = solution.model
        from_sample_mean = _error_of_sample_mean(problem, model) / model.shape.volume(1)
        errors["basis_mean"] = math.hypot(errors["basis_mean"], from_sample_mean)
    return errors


def _error_of_sample_mean(problem: Problem, model: Trial) -> float:
    """Return the larger of the standard errors that the blocks and the model give."""
    moments = problem.moments
    deviations = moments.sums.deviations_by_block
    variance = sampling_error.newey_west(deviations[None] / moments.sums.count).item()
    if moments.has_variance:
        # The sample variance falls short of the model's by the variance of the sample mean.
        expected = problem.expect(model)
        shortfall = problem.expect.measured(expected.variance) - expected.moments[-1]
        variance = max(variance, shortfall / moments.replicates)
    return math.sqrt(max(variance, 0.0))
