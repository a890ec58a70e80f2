"""The generalised method of moments, on the logarithms of the variogram and the sample variance.

With `g(θ)` the model's log-moments less the data's, the estimate minimises `g'Wg`. The first step
takes equal weights, and the second the inverse of the moments' covariance.

References
----------
Hansen, L. P. (1982). Large sample properties of generalized method of moments estimators.
Econometrica, 50, 1029-1054.
Self, S. G. and Liang, K.-Y. (1987). Asymptotic properties of maximum likelihood estimators and
likelihood ratio tests under nonstandard conditions. Journal of the American Statistical
Association, 82, 605-610.
"""

import functools

import numpy as np
import scipy

from xmstou._floats import TINY
from xmstou._types import Floats
from xmstou.fitting.estimators import limits, starts
from xmstou.fitting.estimators.optimiser import Minimum, minimise
from xmstou.fitting.estimators.outcome import Outcome
from xmstou.fitting.estimators.parameters import ParameterSpace
from xmstou.fitting.estimators.problem import POOR_MISFIT, Problem
from xmstou.fitting.estimators.weights import MomentWeights
from xmstou.model.components import Components, leader_of
from xmstou.model.components.gamma_cone import FIXED_RATE, GAMMA_RATES

_REJECTION_LEVEL = 1e-3  # low, because a true model that is rejected loses its optimal weights
_SLIGHT_MEMORY = 1 / 8  # k above 7, where a test decides between Gamma rates and a fixed one
# That test's level is 1%. A fixed rate lies on the boundary, where half of all estimates gain
# nothing, so this is the 98% point of chi-square with one degree of freedom (Self and Liang).
_SIGNIFICANT_GAIN = 5.41

# Relative tolerances, by what a minimum is for.
_FINE = 1e-6  # the estimate that is reported
_MODERATE = 1e-4  # a comparison of objectives, or a replicate, of which only the rank is used
_COARSE = 1e-3  # a model that only sets weights, or the start of a further search


def estimate(problem: Problem) -> Outcome:
    """Return the estimate. If the data reject the model, the second step keeps equal weights.

    Optimal weights trust a few very precise contrasts between lags. Where the model is only an
    approximation, as it is for most real data, they would spend all its parameters on those, and
    miss the variogram itself.
    """
    options = problem.options
    tolerance = _FINE if problem.start is None else _MODERATE
    first = first_step(problem)
    parameters = first.parameters
    first_weights = MomentWeights.optimal(problem, first.model)
    statistic = hansens_j(problem, first, first_weights)

    equal_weights = is_rejected(first, statistic) or problem.misfit(first.model) > POOR_MISFIT
    if not equal_weights:
        # The first step is noisy, and weights that rest on it bias alpha. So they are made twice.
        pilot = _weighted_step(problem, first_weights, parameters, first.model, _COARSE)
        weights = MomentWeights.optimal(problem, pilot.model)
        shift = weights.median_shift(pilot)
        best = _weighted_step(problem, weights, parameters, pilot.model, tolerance, shift)
        # A transformed fit is made for its ensembles, and they must have the data's variogram.
        equal_weights = options.transforms and problem.misfit(best.model) > POOR_MISFIT
    if equal_weights:
        weights = first_weights.equal(_errors(problem, first.model))
        best = _weighted_step(problem, weights, parameters, first.model, tolerance)

    fixed_rate = best if options.fixed_rate else None
    if not options.fixed_rate and problem.compares and options.admits_fixed_rate:
        parameters = problem.parameters_with(FIXED_RATE)
        fixed_rate = _weighted_step(problem, weights, parameters, best.model, _MODERATE)
    suffices = fixed_rate is not None and _fixed_rate_suffices(best, fixed_rate)
    return Outcome(problem, best, statistic, fixed_rate, suffices, equal_weights)


def _fixed_rate_suffices(best: Minimum, fixed_rate: Minimum) -> bool:
    """Tell whether the data cannot tell the best Gamma rates from their limit of a fixed rate."""
    memory = leader_of(best.model).memory
    gain = fixed_rate.objective - best.objective
    return memory < min(GAMMA_RATES) or (memory < _SLIGHT_MEMORY and gain < _SIGNIFICANT_GAIN)


def first_step(problem: Problem) -> Minimum:
    """Return the best least-squares fit from a few starts, with its log-moments' Jacobian."""
    parameters = problem.parameters()
    errors = functools.partial(_errors, problem)

    def residuals(model: Components) -> Floats:
        return np.append(errors(model), limits.penalty(problem, model, hold_variance=False))

    tolerance = _COARSE if problem.start else _MODERATE
    guesses = (
        [problem.start] if problem.start else starts.guesses(problem.rough, problem.moments, errors)
    )
    start = guesses[0]
    threaded = problem.expect.is_costly(start)
    if len(guesses) > 1:
        # A few steps from each start show which one leads to the lowest minimum.
        trials = [
            minimise(residuals, parameters, guess, _MODERATE, steps=4, threaded=threaded)
            for guess in guesses
        ]
        start = min(trials, key=lambda trial: trial.objective).model
    best = minimise(residuals, parameters, start, tolerance, threaded=threaded)
    return best._replace(jacobian=best.jacobian[:-1])  # the last row is the penalty's


def _weighted_step(
    problem: Problem,
    weights: MomentWeights,
    parameters: ParameterSpace,
    start: Components,
    tolerance: float,
    shift: Floats | float = 0.0,
) -> Minimum:
    """Return the minimum of `g'Wg`, with its covariance. `shift` adds to the data's log-moments."""
    hold_variance = weights.discrepancy is not None

    def residuals(model: Components) -> Floats:
        penalty = limits.PENALTY_WEIGHT * limits.penalty(problem, model, hold_variance)
        return np.append(weights.whitening @ (_errors(problem, model) - shift), penalty)

    minimum = minimise(
        residuals, parameters, start, tolerance, threaded=problem.expect.is_costly(start)
    )
    # Without the penalty's row and the whitening, the Jacobian is that of the log-moments.
    jacobian = np.linalg.solve(weights.whitening, minimum.jacobian[:-1]).astype(float)
    return minimum._replace(jacobian=jacobian, covariance=weights.covariance_of_x(jacobian))


def hansens_j(problem: Problem, first: Minimum, weights: MomentWeights) -> float:
    """Return the lack of fit `J = min g'Wg`, with `g` taken as linear about the first step."""
    jacobian = first.jacobian[:, ~first.at_edge]
    errors = _errors(problem, first.model)
    return float(errors @ weights.projection(jacobian) @ errors)


def is_rejected(first: Minimum, statistic: float) -> bool:
    """Tell whether Hansen's J rejects the model of a first step.

    Under the model, `J` is chi-square with a degree of freedom for each moment, less one for each
    parameter that is not held by a bound.
    """
    freedom = max(len(first.jacobian) - np.count_nonzero(~first.at_edge), 1)
    return bool(statistic > scipy.special.chdtri(freedom, _REJECTION_LEVEL))


def _errors(problem: Problem, model: Components) -> Floats:
    """Return `g`: the model's log-moments less the data's."""
    expected = problem.expect.of_sample(model)
    return np.asarray(np.log(np.maximum(expected, TINY)) - problem.moments.logarithms)
