"""Two-step GMM on the logarithms of the variogram and of the sample variance.

With `g(θ)` the model's log-moments less the data's, the estimate minimises `g'Wg`. The first step
takes equal weights, and the second the inverse of the moments' covariance (Hansen, 1982).
"""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy

from xmstou._types import Floats
from xmstou.fitting.gmm import limits, starts
from xmstou.fitting.gmm.optimiser import Estimate, Solution, minimise
from xmstou.fitting.gmm.parameters import Parameters
from xmstou.fitting.gmm.problem import POOR_MISFIT, Problem
from xmstou.fitting.gmm.weights import MomentCovariance
from xmstou.fitting.moments.candidate import Candidate
from xmstou.fitting.options import EXTENSIONS

_REJECTION_LEVEL = 1e-3
_TRIAL_STEPS = 4
_PENALTY_WEIGHT = 30.0  # passing a limit by 3% costs as much as a moment that is off by its error
_SMALLEST_SINGULAR_VALUE = 1e-7  # relative; below it, a direction counts as not identified


def estimate(problem: Problem) -> Estimate:
    """Return the estimate. If the data reject the model, the second step keeps equal weights.

    Optimal weights trust a few very precise contrasts between lags. Where the model is only an
    approximation, as it is for most real data, they would spend all its parameters on those, and
    miss the variogram itself.
    """
    fixed_rate = problem.options.rate == "fixed"
    parameters = problem.parameters(fixed_rate)
    first = first_step(problem, parameters)
    tolerance = 1e-6 if problem.start is None else 1e-4  # a replicate needs only its rank
    parts, errors = MomentCovariance.under(problem, first.model), _errors(problem, first.model)
    statistic, rejected = lack_of_fit(problem, first, parts.whitening())
    equal = rejected or problem.misfit(first.model) > POOR_MISFIT
    if not equal:
        pilot = _Step(problem, parts, parts.whitening()).solve(parameters, first.model, 0.0, 1e-3)
        later = MomentCovariance.under(problem, pilot.model)
        step = _Step(problem, later, later.whitening())
        shift = _median_shift(parameters, pilot.jacobian, step.whiten, later)
        best = step.solve(parameters, pilot.model, shift, tolerance)
        # A transformed fit is made for its ensembles, and they must have the data's variogram.
        equal = problem.options.transforms and problem.misfit(best.model) > POOR_MISFIT
    if equal:
        discrepancy = max(math.sqrt(np.mean(errors**2)), 1e-6)
        step = _Step(problem, parts, np.eye(len(errors)) / discrepancy, discrepancy)
        best = step.solve(parameters, first.model, 0.0, tolerance)
    limit = best if fixed_rate else None
    if not fixed_rate and problem.compares and problem.options.admits_fixed_rate:
        limit = step.solve(problem.parameters(True), best.model, 0.0, 1e-4)
    return Estimate(best, limit, statistic, equal)


def lack_of_fit(problem: Problem, first: Solution, whiten: Floats) -> tuple[float, bool]:
    """Return Hansen's J at the minimum of the linearised problem, and whether it rejects."""
    free, errors = (
        first.jacobian[:, ~first.parameters.at_edge(first.x)],
        _errors(problem, first.model),
    )
    statistic = float(errors @ _projection(whiten, free) @ errors)
    critical = scipy.special.chdtri(max(len(errors) - free.shape[1], 1), _REJECTION_LEVEL)
    return statistic, bool(statistic > critical)


class _Step(NamedTuple):
    """One minimisation. Equal weights have a `discrepancy`: the first step's rms error."""

    problem: Problem
    parts: MomentCovariance
    whiten: Floats
    discrepancy: float = 0.0

    def solve(
        self,
        free: Parameters,
        start: Candidate,
        shift: Floats | float,
        tolerance: float,
    ) -> Solution:
        """Return the minimum, with the Jacobian of its log-moments and its covariance."""
        problem, parts, whiten, discrepancy = self

        def residuals(model: Candidate) -> Floats:
            held = _PENALTY_WEIGHT * limits.penalty(problem, model, hold_variance=discrepancy > 0)
            return np.append(whiten @ (_errors(problem, model) - shift), held)

        solution = minimise(residuals, free, start, tolerance)
        jacobian = np.linalg.solve(whiten, solution.jacobian[:-1]).astype(float)
        influence = _influence(whiten, jacobian)
        if discrepancy:  # what the model cannot fit counts as one more error of each moment
            covariance = parts.sandwich(influence, None) + discrepancy**2 * influence @ influence.T
        else:
            covariance = parts.sandwich(influence, _projection(whiten, jacobian))
        return solution._replace(jacobian=jacobian, covariance=covariance)


def _errors(problem: Problem, model: Candidate) -> Floats:
    """The model's log-moments less the data's."""
    moments, (expected, variance) = problem.moments, problem.expect(model)
    if moments.has_variance:  # only pairs within one replicate are correlated
        expected[-1] += (problem.expect.measured(variance) - expected[-1]) * (
            1 - 1 / moments.replicates
        )
    return np.asarray(np.log(np.maximum(expected, 1e-300)) - moments.logarithms)


def first_step(problem: Problem, parameters: Parameters, added: Sequence[str] = ()) -> Solution:
    """Return the best least-squares fit from a few starts, with its log-moments' Jacobian.

    A problem's own start lacks only the extensions that are `added`.
    """
    errors = functools.partial(_errors, problem)

    def residuals(model: Candidate) -> Floats:
        return np.append(errors(model), limits.penalty(problem, model, hold_variance=False))

    if problem.start is None:
        added = [name for name in EXTENSIONS if getattr(problem.options, name)]
    base = problem.start or problem.rough
    guesses = list(starts.around(base, problem.moments, problem.form, added, errors))
    if len(guesses) > 1:  # a few steps show which valley is the deepest
        tried = (minimise(residuals, parameters, start, 1e-4, _TRIAL_STEPS) for start in guesses)
        guesses = [min(tried, key=lambda solution: solution.objective).model]
    best = minimise(residuals, parameters, guesses[0], 1e-4 if problem.start is None else 1e-3)
    return best._replace(jacobian=best.jacobian[:-1])


def _influence(whiten: Floats, jacobian: Floats) -> Floats:
    """`(J'WJ)⁻¹ J'W`: how the estimate moves with the data's log-moments."""
    return np.asarray(np.linalg.pinv(whiten @ jacobian, _SMALLEST_SINGULAR_VALUE) @ whiten)


def _projection(whiten: Floats, jacobian: Floats) -> Floats:
    """`W - W J (J'WJ)⁻¹ J'W`: the weights of what no change of the parameters can fit."""
    weights = whiten.T @ whiten
    return np.asarray(weights - weights @ jacobian @ _influence(whiten, jacobian))


def _median_shift(
    parameters: Parameters, jacobian: Floats, whiten: Floats, parts: MomentCovariance
) -> Floats:
    """The change to the log-moments that takes the median bias out of the memory index.

    A typical sample lacks the rare, large jumps that are in the moments' expectation. By the
    Cornish-Fisher expansion an estimate's median lies `κ₃ / (6 σ²)` below its mean. Taking the
    large jumps' part as exponential with the deviation `s` gives `κ₃ = 2 s³`, so the shift is at
    most a third of a standard error, and none for Gaussian data. The other parameters follow by
    their regression on that part.
    """
    if not parameters.free or parameters.free[0].name != "alpha":
        return np.zeros(len(jacobian))
    influence = _influence(whiten, jacobian)
    of_jumps = influence @ parts.large_jumps @ influence[0]
    variance = parts.sandwich(influence, _projection(whiten, jacobian))[0, 0]
    return np.asarray(
        jacobian @ of_jumps * math.sqrt(max(of_jumps[0], 0)) / (3 * variance + 1e-300)
    )
