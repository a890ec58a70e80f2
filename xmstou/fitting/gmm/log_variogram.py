"""The generalised method of moments, on the logarithms of the variogram and the sample variance.

With `g(θ)` the model's log-moments less the data's, the estimate minimises `g'Wg`. The first step
takes equal weights, and the second the inverse of the moments' covariance.

References
----------
Hansen, L. P. (1982). Large sample properties of generalized method of moments estimators.
Econometrica, 50, 1029-1054.
"""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np
import scipy

from xmstou._floats import TINY
from xmstou._types import Floats
from xmstou.fitting.gmm import limits, starts
from xmstou.fitting.gmm.optimiser import Estimate, Solution, minimise
from xmstou.fitting.gmm.parameters import ParameterSpace
from xmstou.fitting.gmm.problem import POOR_MISFIT, Problem
from xmstou.fitting.gmm.weights import MomentCovariance, influence_matrix, projection_matrix
from xmstou.fitting.moments.trial import Trial

_REJECTION_LEVEL = 1e-3  # low, because a true model that is rejected loses its optimal weights
_SCOUTING_STEPS = 4  # from each of several starts; a few show which valley is the deepest
_PENALTY_WEIGHT = 30.0  # passing a limit by 3% costs as much as a moment that is off by its error
_LEAST_DISCREPANCY = 1e-6  # keeps the equal weights finite for a model that fits exactly

# Relative tolerances, by what a minimum is for.
_FINE = 1e-6  # the estimate that is reported
_MODERATE = 1e-4  # a comparison of objectives, or a replicate, of which only the rank is used
_COARSE = 1e-3  # a model that only sets weights, or the start of a further search


class LackOfFit(NamedTuple):
    """Hansen's J, and whether it rejects the model."""

    statistic: float
    rejected: bool


def estimate(problem: Problem) -> Estimate:
    """Return the estimate. If the data reject the model, the second step keeps equal weights.

    Optimal weights trust a few very precise contrasts between lags. Where the model is only an
    approximation, as it is for most real data, they would spend all its parameters on those, and
    miss the variogram itself.
    """
    options = problem.options
    parameters = problem.parameters(options.fixed_rate)
    tolerance = _FINE if problem.start is None else _MODERATE
    first = first_step(problem, parameters)
    covariance = MomentCovariance.under(problem, first.model)
    test = lack_of_fit(problem, first, covariance.whitening())

    equal_weights = test.rejected or problem.misfit(first.model) > POOR_MISFIT
    if not equal_weights:
        # The first step is noisy, and weights that rest on it bias alpha. So they are made twice.
        pilot = _Objective.optimal(problem, covariance).solve(parameters, first.model, _COARSE)
        objective = _Objective.optimal(problem, MomentCovariance.under(problem, pilot.model))
        best = objective.solve(parameters, pilot.model, tolerance, objective.median_shift(pilot))
        # A transformed fit is made for its ensembles, and they must have the data's variogram.
        equal_weights = options.transforms and problem.misfit(best.model) > POOR_MISFIT
    if equal_weights:
        objective = _Objective.equal(problem, covariance, first.model)
        best = objective.solve(parameters, first.model, tolerance)

    with_fixed_rate = None
    if options.fixed_rate:
        with_fixed_rate = best
    elif problem.compares and options.admits_fixed_rate:
        limit = problem.parameters(fixed_rate=True)
        with_fixed_rate = objective.solve(limit, best.model, _MODERATE)
    return Estimate(best, with_fixed_rate, test.statistic, equal_weights)


def first_step(problem: Problem, parameters: ParameterSpace, added: Sequence[str] = ()) -> Solution:
    """Return the best least-squares fit from a few starts, with its log-moments' Jacobian.

    A problem's own start lacks only the extensions that are `added`.
    """
    errors = functools.partial(_errors, problem)

    def residuals(model: Trial) -> Floats:
        return np.append(errors(model), limits.penalty(problem, model, hold_variance=False))

    if problem.start is None:
        base = problem.rough
        added = problem.options.extensions
        tolerance = _MODERATE
    else:
        base = problem.start
        tolerance = _COARSE
    guesses = starts.with_extensions(base, added, problem.moments, problem.axes, errors)
    start = guesses[0]
    threaded = problem.expect.is_costly
    if len(guesses) > 1:
        scouts = [
            minimise(residuals, parameters, guess, _MODERATE, _SCOUTING_STEPS, threaded)
            for guess in guesses
        ]
        start = min(scouts, key=lambda scout: scout.objective).model
    best = minimise(residuals, parameters, start, tolerance, threaded=threaded)
    return best._replace(jacobian=best.jacobian[:-1])  # the last row is the penalty's


def lack_of_fit(problem: Problem, first: Solution, whitening: Floats) -> LackOfFit:
    """Test the model by `J = min g'Wg`, with `g` taken as linear about the first step.

    Under the model, `J` is chi-square with a degree of freedom for each moment, less one for each
    parameter that is not held by a bound.
    """
    jacobian = first.jacobian[:, ~first.parameters.at_edge(first.x)]
    errors = _errors(problem, first.model)
    statistic = float(errors @ projection_matrix(whitening, jacobian) @ errors)
    freedom = max(len(errors) - jacobian.shape[1], 1)
    critical = scipy.special.chdtri(freedom, _REJECTION_LEVEL)
    return LackOfFit(statistic, rejected=bool(statistic > critical))


def _errors(problem: Problem, model: Trial) -> Floats:
    """Return `g`: the model's log-moments less the data's."""
    expected = problem.expect.of_sample(model)
    return np.asarray(np.log(np.maximum(expected, TINY)) - problem.moments.logarithms)


class _Objective(NamedTuple):
    """`g'Wg` for one weight matrix, with a penalty for passing the limits."""

    problem: Problem
    covariance: MomentCovariance
    whitening: Floats
    discrepancy: float | None = None  # with equal weights, the first step's root mean square error

    @classmethod
    def optimal(cls, problem: Problem, covariance: MomentCovariance) -> Self:
        """Return the objective whose weights are the inverse of the moments' covariance."""
        return cls(problem, covariance, covariance.whitening())

    @classmethod
    def equal(cls, problem: Problem, covariance: MomentCovariance, first: Trial) -> Self:
        """Return the objective that gives each moment the error that the `first` model leaves."""
        errors = _errors(problem, first)
        discrepancy = max(math.sqrt(np.mean(errors**2)), _LEAST_DISCREPANCY)
        return cls(problem, covariance, np.eye(len(errors)) / discrepancy, discrepancy)

    def solve(
        self,
        parameters: ParameterSpace,
        start: Trial,
        tolerance: float,
        shift: Floats | float = 0.0,
    ) -> Solution:
        """Return the minimum, with its covariance. `shift` is added to the data's log-moments."""
        problem = self.problem
        hold_variance = self.discrepancy is not None

        def residuals(model: Trial) -> Floats:
            penalty = _PENALTY_WEIGHT * limits.penalty(problem, model, hold_variance)
            return np.append(self.whitening @ (_errors(problem, model) - shift), penalty)

        threaded = problem.expect.is_costly
        solution = minimise(residuals, parameters, start, tolerance, threaded=threaded)
        # Without the penalty's row and the whitening, the Jacobian is that of the log-moments.
        jacobian = np.linalg.solve(self.whitening, solution.jacobian[:-1]).astype(float)
        return solution._replace(jacobian=jacobian, covariance=self._covariance_of_x(jacobian))

    def _covariance_of_x(self, jacobian: Floats) -> Floats:
        influence = influence_matrix(self.whitening, jacobian)
        if self.discrepancy is None:
            return self.covariance.sandwich(influence, projection_matrix(self.whitening, jacobian))
        # What the model cannot fit counts as one more error of each moment.
        from_misfit = self.discrepancy**2 * influence @ influence.T
        return np.asarray(self.covariance.sandwich(influence, None) + from_misfit)

    def median_shift(self, pilot: Solution) -> Floats:
        """Return the change to the log-moments that takes the median bias out of the memory index.

        A typical sample lacks the rare, large jumps that are in the moments' expectation. By the
        Cornish-Fisher expansion an estimate's median lies `κ₃ / (6 σ²)` below its mean. Taking the
        large jumps' part as exponential with the deviation `s` gives `κ₃ = 2 s³`, so the shift is
        at most a third of a standard error, and none for Gaussian data. The other parameters
        follow by their regression on that part.

        References
        ----------
        Cornish, E. A. and Fisher, R. A. (1938). Moments and cumulants in the specification of
        distributions. Revue de l'Institut International de Statistique, 5, 307-320.
        """
        scales = [variable.parameter.scale for variable in pilot.parameters.free]
        if "memory" not in scales:
            return np.zeros(len(pilot.jacobian))
        memory = scales.index("memory")
        influence = influence_matrix(self.whitening, pilot.jacobian)
        # Each variable's covariance with the memory index, from the large jumps alone.
        from_jumps = influence @ self.covariance.large_jumps @ influence[memory]
        deviation = math.sqrt(max(from_jumps[memory], 0))
        variance = self._covariance_of_x(pilot.jacobian)[memory, memory]
        return np.asarray(pilot.jacobian @ from_jumps * deviation / (3 * variance + TINY))
