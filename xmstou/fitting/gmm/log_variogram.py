"""Two-step GMM on the logarithms of the variogram and of the sample variance."""

import math

import numpy as np

from xmstou._types import Floats
from xmstou.fitting.gmm import starts, weights
from xmstou.fitting.gmm.optimiser import Estimate, Solution, minimise
from xmstou.fitting.gmm.parameters import Parameters
from xmstou.fitting.gmm.problem import Problem
from xmstou.fitting.moments.candidate import Candidate

# Where doubt of the model begins, and where it is complete.
_DOUBTED_STATISTIC = (2.0, 4.0)  # for each degree of freedom
_DOUBTED_MISFIT = (0.09, 0.14)
_LARGEST_VARIANCE_RATIO = 1.8  # between a doubted model and the sample, either way
_FINEST_SCALE = (0.03, 0.15)  # in grid steps, without and with a footprint
# A typical sample lacks the rare, huge jumps, so the median estimate of `memory` falls short by
# about this many standard errors; by less as the rate becomes fixed.
_MEDIAN_SHORTFALL = 0.5


def estimate(problem: Problem) -> Estimate:
    """Fit with equal weights, and then with the inverse of the moments' covariance."""
    shares = weights.block_shares(problem)
    target = np.log(
        np.append(
            problem.moments.semivariance,
            [problem.moments.sums.variance] * problem.moments.has_variance,
        )
    )

    def errors(model: Candidate) -> Floats:
        expected, variance = problem.expect(model)
        if problem.moments.has_variance:  # only pairs within one replicate are correlated
            expected[-1] += (variance - expected[-1]) * (1 - 1 / problem.moments.replicates)
        return np.asarray(np.log(np.maximum(expected, 1e-300)) - target)

    fixed_rate = problem.options.rate == "fixed"
    parameters = problem.parameters(fixed_rate)

    def plain(model: Candidate) -> Floats:
        return np.append(errors(model), _too_fine(problem, model))

    tried = (
        minimise(plain, parameters, start, 1e-4)
        for start in starts.around(
            problem.rough, problem.moments, problem.form, problem.options, errors
        )
    )
    first = min(tried, key=lambda solution: solution.objective)
    first = first._replace(jacobian=first.jacobian[:-1])

    large = weights.of_large_jumps(problem, first.model)
    sampling = weights.for_weighting(problem, shares, first.model, large)
    inside = ~parameters.at_edge(first.x)
    # Real data depart from any model by more than sampling error, and the optimal weights would
    # spend all parameters on a few precise contrasts. So they give way to equal ones.
    statistic, doubt = _doubt(
        errors(first.model), first.jacobian[:, inside], sampling, len(problem.moments.offsets)
    )
    discrepancy = doubt * math.sqrt(first.objective / len(target))
    unexplained = discrepancy**2 * np.eye(len(target))
    whiten = weights.whitening(
        weights.levelled(problem, (1 - 0.99 * doubt) ** 2 * sampling) + unexplained
    )
    scatter = weights.for_errors(shares, large) + unexplained
    shift = (1 - doubt) * _median_shift(first, whiten, shares)

    def solve(free: Parameters, start: Candidate, shift: Floats | float = 0.0) -> Solution:
        def weighted(model: Candidate) -> Floats:
            ratio = problem.expect(model)[1] / problem.moments.sums.variance
            excess = _hinge(abs(math.log(ratio)) - math.log(_LARGEST_VARIANCE_RATIO))
            penalty = 30 * (doubt * excess + _too_fine(problem, model))
            return np.append(whiten @ (errors(model) - shift), penalty)

        solution = minimise(weighted, free, start)
        bread = np.linalg.pinv(solution.jacobian[:-1], rcond=1e-7) @ whiten
        return solution._replace(covariance=bread @ scatter @ bread.T)

    best = solve(parameters, first.model, shift)
    limit = best if fixed_rate else None
    if not fixed_rate and problem.options.admits_fixed_rate:
        limit = solve(problem.parameters(True), best.model)
    return Estimate(best, limit, statistic, discrepancy)


def _too_fine(problem: Problem, model: Candidate) -> float:
    """A penalty on scales far below the grid step.

    That limit is white noise, which no number of jumps could simulate; and a footprint would
    smooth it, with endless variance, into anything.
    """
    finest = _FINEST_SCALE[problem.options.footprint]
    scales = model.correlogram.scales(problem.form.power)
    steps = zip(problem.moments.step_lengths.tolist(), scales, strict=True)
    return sum(_hinge(math.log(finest * step / scale)) for step, scale in steps if step)


def _hinge(x: float) -> float:
    """About `max(x, 0)`, but smooth, so that the optimiser can settle on its corner."""
    return max(x, 0.0) + math.log1p(math.exp(-abs(x) * 50)) / 50


def _doubt(errors: Floats, jacobian: Floats, sampling: Floats, lags: int) -> tuple[float, float]:
    """The lack of fit, and from 0 to 1 how far it shows the model to be only an approximation."""
    whiten = weights.whitening(sampling)
    left = errors - jacobian @ np.linalg.lstsq(whiten @ jacobian, whiten @ errors, rcond=1e-7)[0]
    statistic = float(np.sum((whiten @ left) ** 2))
    by_test = np.interp(
        statistic / max(len(errors) - jacobian.shape[1], 4), _DOUBTED_STATISTIC, [0, 1]
    )
    # A few huge events leave the test without power, but still show in the misfit.
    by_misfit = np.interp(np.std(left[:lags]), _DOUBTED_MISFIT, [0, 1])
    return statistic, float(max(by_test, by_misfit))


def _median_shift(first: Solution, whiten: Floats, shares: Floats) -> Floats:
    """The change to the log-moments that takes the median bias out of `memory`."""
    if not first.parameters.free or first.parameters.free[0].name != "alpha":
        return np.zeros(len(shares))
    influence = np.linalg.pinv(whiten @ first.jacobian, rcond=1e-7)[0] @ whiten
    error = min(float(np.linalg.norm(influence @ shares.reshape(len(shares), -1))), 0.15)
    return np.asarray(_MEDIAN_SHORTFALL * min(3 * first.x[0], 1) * error * first.jacobian[:, 0])


def error_of_mean(problem: Problem, model: Candidate) -> float:
    """Return the standard error of the sample mean, from the blocks or else the model."""
    found = problem.moments.sums
    of_blocks = weights.with_neighbours(found.blocks[1:2] / found.count).item()
    # The sample variance falls short of the model's by the variance of the sample mean.
    expected, variance = problem.expect(model)
    of_model = problem.moments.has_variance * (variance - expected[-1]) / problem.moments.replicates
    return math.sqrt(max(of_blocks, of_model))
