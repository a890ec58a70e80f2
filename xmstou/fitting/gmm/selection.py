"""From a problem to the parameters that are reported."""

import math
from typing import NamedTuple

import numpy as np

from xmstou.fitting.gmm import log_variogram, raw
from xmstou.fitting.gmm.optimiser import Estimate, Solution
from xmstou.fitting.gmm.parameters import turned_towards
from xmstou.fitting.gmm.problem import Problem

# A Gamma law is reported as its fixed-rate limit if its memory, 1 / (k + 1), is below the first,
# or below the second while it lowers the objective by less than the third.
_NEGLIGIBLE_MEMORY, _SLIGHT_MEMORY, _SIGNIFICANT_GAIN = 0.02, 0.125, 6.0


class Outcome(NamedTuple):
    """An estimate, and the solution in it that is reported."""

    estimate: Estimate
    reported: Solution

    @property
    def gain(self) -> float:
        """How much Gamma rates lower the objective below that of a fixed rate."""
        limit = self.estimate.fixed_rate
        return (
            math.nan if limit is None else max(limit.objective - self.estimate.best.objective, 0.0)
        )


def solve(problem: Problem) -> Outcome:
    """Run the estimator that the options name."""
    is_raw = problem.options.moments == "raw"
    estimate = (raw if is_raw else log_variogram).estimate(problem)
    outcome, memory = Outcome(estimate, estimate.best), estimate.best.model.correlogram.memory
    slight = not is_raw and memory < _SLIGHT_MEMORY and outcome.gain < _SIGNIFICANT_GAIN
    if estimate.fixed_rate is not None and (
        slight or memory < (1e-3 if is_raw else _NEGLIGIBLE_MEMORY)
    ):
        return Outcome(estimate, estimate.fixed_rate)
    return outcome


def parameters_of(
    problem: Problem, solution: Solution, near_angle: float = 0.0
) -> dict[str, float]:
    """Return the public parameters. Of equal descriptions of an ellipse, take the nearest."""
    params = solution.parameters.public(solution.model)
    if "angle" in params and not any(map(problem.options.constrains, ("angle", "c_x", "c_y"))):
        return turned_towards(params, near_angle)
    return params


def standard_errors(problem: Problem, solution: Solution) -> dict[str, float]:
    """Return the delta method's errors, with that of `memory`; NaN if there is no covariance."""

    def values(x: np.ndarray) -> np.ndarray:
        moved = solution._replace(x=x)
        return np.array(
            [*parameters_of(problem, moved, angle).values(), moved.model.correlogram.memory]
        )

    params = parameters_of(problem, solution)
    names, angle = [*params, "memory"], params.get("angle", 0.0)
    if solution.covariance is None:
        return dict.fromkeys(names, math.nan)
    steps = np.where(solution.x + 1e-6 < solution.parameters.bounds[1], 1e-6, -1e-6)
    unmoved = values(solution.x)
    with np.errstate(invalid="ignore"):  # infinite alpha and beta have no error
        changes = [values(solution.x + step) - unmoved for step in np.diag(steps)]
        slopes = np.reshape(changes, (-1, len(names))) / steps[:, None]
        variances = np.einsum("ip,ij,jp->p", slopes, solution.covariance, slopes)
    errors = dict(zip(names, np.sqrt(np.abs(variances)).tolist(), strict=True))
    if "basis_mean" not in problem.options.fixed:
        model = solution.model
        of_mean = log_variogram.error_of_mean(problem, model) / problem.form.volume(
            model.correlogram, 1
        )
        errors["basis_mean"] = math.hypot(errors["basis_mean"], of_mean)
    return errors
