"""From a problem to the parameters that are reported."""

import dataclasses
import math
from typing import NamedTuple

import numpy as np

from xmstou import _parallel
from xmstou.fitting.gmm import log_variogram, raw
from xmstou.fitting.gmm.optimiser import Estimate, Solution
from xmstou.fitting.gmm.parameters import turned_towards
from xmstou.fitting.gmm.problem import Problem
from xmstou.fitting.moments import sampling_error
from xmstou.fitting.moments.candidate import Candidate

# Gamma rates are reported as their fixed-rate limit if k is above 49, where no variogram tells
# them apart; or above 7, if a likelihood-ratio test at 1% does not. The limit lies on the boundary,
# so the critical value is the 98% point of chi-square with one degree of freedom.
_NEGLIGIBLE_MEMORY, _SLIGHT_MEMORY, _SIGNIFICANT_GAIN = 1 / 50, 1 / 8, 5.41


class Outcome(NamedTuple):
    """An estimate, and the solution in it that is reported. `problem` has the bounds that bind."""

    problem: Problem
    estimate: Estimate
    reported: Solution

    @property
    def gain(self) -> float:
        """How much Gamma rates lower the objective below that of a fixed rate."""
        limit = self.estimate.fixed_rate
        return (
            math.nan if limit is None else max(limit.objective - self.estimate.best.objective, 0.0)
        )

    @property
    def on_bounds(self) -> list[str]:
        """The parameters that sit on a bound."""
        names = self.reported.parameters.on_bounds(self.reported.x)
        # Among the log-moments the mean has an equation of its own, whose best value is the bound.
        if "basis_mean" in self.problem.options.bounds and self.problem.options.moments != "raw":
            names.append("basis_mean")
        return names


@_parallel.serial_blas()
def solve(problem: Problem) -> Outcome:
    """Run the estimator that the options name.

    A bound is imposed only once an estimate has passed it, so one that does not bind changes
    nothing.
    """
    imposed: dict[str, tuple[float, float]] = {}
    while True:
        options = dataclasses.replace(problem.options, bounds=imposed)
        outcome = _select(dataclasses.replace(problem, options=options))
        found = [
            parameters_of(outcome.problem, s) for s in (outcome.reported, outcome.estimate.best)
        ]
        before = dict(imposed)
        for name, (low, high) in problem.options.bounds.items():
            lower, upper = imposed.get(name, (-math.inf, math.inf))
            if any(params[name] < low for params in found):
                imposed[name] = (lower := low), upper
            if any(params[name] > high for params in found):
                imposed[name] = lower, high
        if imposed == before:
            return outcome


def _select(problem: Problem) -> Outcome:
    is_raw = problem.options.moments == "raw"
    estimate = (raw if is_raw else log_variogram).estimate(problem)
    outcome, memory = (
        Outcome(problem, estimate, estimate.best),
        estimate.best.model.correlogram.memory,
    )
    slight = not is_raw and memory < _SLIGHT_MEMORY and outcome.gain < _SIGNIFICANT_GAIN
    negligible = memory < (1e-3 if is_raw else _NEGLIGIBLE_MEMORY)
    if estimate.fixed_rate is not None and (slight or negligible):
        return outcome._replace(reported=estimate.fixed_rate)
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
        of_mean = _error_of_mean(problem, model) / problem.form.volume(model.correlogram, 1)
        errors["basis_mean"] = math.hypot(errors["basis_mean"], of_mean)
    return errors


def _error_of_mean(problem: Problem, model: Candidate) -> float:
    """The standard error of the sample mean: the larger of the blocks' and the model's."""
    moments = problem.moments
    variance = sampling_error.of_blocks(moments.sums.blocks[1:2] / moments.sums.count).item()
    if moments.has_variance:
        # The sample variance falls short of the model's by the variance of the sample mean.
        expected, of_model = problem.expect(model)
        variance = max(
            variance, (problem.expect.measured(of_model) - expected[-1]) / moments.replicates
        )
    return math.sqrt(max(variance, 0.0))
