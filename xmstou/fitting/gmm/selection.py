"""From a problem to the model that is reported: its bounds, and Gamma rates or a fixed one."""

import dataclasses
import math
from collections.abc import Mapping

from xmstou import _parallel
from xmstou.fitting.gmm import log_variogram, raw
from xmstou.fitting.gmm.optimiser import Estimate, Solution
from xmstou.fitting.gmm.problem import Problem
from xmstou.fitting.gmm.variables import NEGLIGIBLE_MEMORY
from xmstou.model.parameter import numbered

_NEGLIGIBLE_RAW_MEMORY = 1e-3  # the paper's estimate is kept unless it has run to the edge
_SLIGHT_MEMORY = 1 / 8  # k above 7, where a test decides
# The test's level is 1%. A fixed rate lies on the boundary, where half of all estimates gain
# nothing, so this is the 98% point of chi-square with one degree of freedom.
_SIGNIFICANT_GAIN = 5.41
_RIGHT_ANGLE = 90  # degrees


@dataclasses.dataclass(frozen=True, eq=False)
class Outcome:
    """An estimate, and the solution in it that is reported. `problem` has the bounds that bind.

    A sum, or a map's likelihood, also holds the plain fit of a `single` cone to the variogram. Only
    that is compared with a fixed rate.
    """

    problem: Problem
    estimate: Estimate
    reported: Solution
    single: "Outcome | None" = None
    mean_variance: float = 0.0  # of the error in a mean that was kriged

    @property
    def gain(self) -> float:
        """How much Gamma rates lower the objective below that of a fixed rate."""
        if self.single is not None:
            return self.single.gain
        if self.estimate.fixed_rate is None:
            return math.nan
        return max(self.estimate.fixed_rate.objective - self.estimate.best.objective, 0.0)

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
        outcome = _estimate_and_select(dataclasses.replace(problem, options=options))
        estimates = [
            parameters_of(outcome.problem, solution)
            for solution in (outcome.reported, outcome.estimate.best)
        ]
        tightened = dict(imposed)
        for name, (low, high) in problem.options.bounds.items():
            lower, upper = imposed.get(name, (-math.inf, math.inf))
            is_below = any(params[name] < low for params in estimates)
            is_above = any(params[name] > high for params in estimates)
            if is_below or is_above:
                tightened[name] = (low if is_below else lower, high if is_above else upper)
        if tightened == imposed:
            return outcome
        imposed = tightened


def _estimate_and_select(problem: Problem) -> Outcome:
    """Report Gamma rates, unless the data do not tell them from their limit of a fixed rate.

    References
    ----------
    Self, S. G. and Liang, K.-Y. (1987). Asymptotic properties of maximum likelihood estimators and
    likelihood ratio tests under nonstandard conditions. Journal of the American Statistical
    Association, 82, 605-610.
    """
    is_raw = problem.options.moments == "raw"
    estimate = raw.estimate(problem) if is_raw else log_variogram.estimate(problem)
    outcome = Outcome(problem, estimate, reported=estimate.best)
    if estimate.fixed_rate is None:
        return outcome
    memory = estimate.best.model.shape.memory
    if is_raw:
        is_fixed = memory < _NEGLIGIBLE_RAW_MEMORY
    else:
        is_insignificant = memory < _SLIGHT_MEMORY and outcome.gain < _SIGNIFICANT_GAIN
        is_fixed = is_insignificant or memory < NEGLIGIBLE_MEMORY
    return Outcome(problem, estimate, estimate.fixed_rate) if is_fixed else outcome


def with_binding_mean(problem: Problem, solution: Solution) -> Problem:
    """Return the problem without its bounds on the mean, unless the estimate lies on one."""
    options = problem.options
    mean = parameters_of(problem, solution)["basis_mean"]
    if mean in options.bounds.get("basis_mean", (mean,)):
        return problem
    bounds = {name: ends for name, ends in options.bounds.items() if name != "basis_mean"}
    return dataclasses.replace(problem, options=dataclasses.replace(options, bounds=bounds))


def parameters_of(
    problem: Problem, solution: Solution, near: Mapping[str, float] | None = None
) -> dict[str, float]:
    """Return the public parameters.

    Of equal descriptions of an ellipse, take the one whose angle is nearest to that among the
    parameters `near`, or else to zero.
    """
    model = solution.model
    params = solution.parameters.public(model)
    for number in range(1, len(model.cones) + 1):
        names = [numbered(stem, number) for stem in ("angle", "c_x", "c_y")]
        angle, along_x, along_y = names
        if angle not in params or any(map(problem.options.constrains, names)):
            continue
        quarter_turns = round((params[angle] - (near or {}).get(angle, 0.0)) / _RIGHT_ANGLE)
        params[angle] -= _RIGHT_ANGLE * quarter_turns
        if quarter_turns % 2:
            params[along_x], params[along_y] = params[along_y], params[along_x]
    return params
