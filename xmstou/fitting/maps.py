"""Fits one map of scattered points by its likelihood, and chooses its noise and its smoothness."""

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from xmstou import _parallel
from xmstou._types import Floats, Ints
from xmstou.coordinates import COLUMN, TIME, Coordinates, Observations
from xmstou.fitting.gmm import log_variogram, map_likelihood, selection, starts
from xmstou.fitting.gmm import problem as problems
from xmstou.fitting.gmm.map_likelihood import Likelihood, Stencils
from xmstou.fitting.gmm.optimiser import Estimate, Solution
from xmstou.fitting.gmm.problem import Problem
from xmstou.fitting.gmm.selection import Outcome
from xmstou.fitting.moments.trial import Trial
from xmstou.fitting.options import Options
from xmstou.kriging.mean import kriged_mean

# In twice the log-likelihood. A needless option loses on held-out points, and gains this much in
# about one map of twenty.
_LEAST_GAIN = 2.0
_NEIGHBOURS = 24  # the cost goes with their square, and more change few estimates
# But on a smooth map without noise, kriging leans on its farthest neighbours too. The stated error
# is then right only if the fit has seen as many as kriging takes by default.
_NEIGHBOURS_IF_SMOOTH = 48
_NEARLY_NOISELESS = 0.01  # of the sill
_MOST_MAPS = 4  # of replicates; each costs as much as the first
_SMALL_SEMIVARIANCE = 1e-5  # of a field with the variance 1, where a link to atoms is linear


def is_scattered_map(coordinates: Coordinates) -> bool:
    """Tell whether these are stations at one time."""
    return coordinates.stations is not None and coordinates.shape[TIME] == 1


class _Attempt(NamedTuple):
    likelihood: Likelihood
    solution: Solution


def _maps(observations: Observations) -> Floats:
    """The values of a few maps, on (map, station)."""
    maps = observations.values.reshape(-1, observations.coordinates.shape[COLUMN])
    (values,) = _parallel.compute(maps[:: math.ceil(len(maps) / _MOST_MAPS)])
    return np.asarray(values, float)


def _stencils(observations: Observations, first: Trial, count: int = _NEIGHBOURS) -> Stencils:
    return map_likelihood.stencils_of(observations, _maps(observations), first.shape, count)


def _first_model(problem: Problem) -> Trial:
    """The fit to the variogram, which gives the metric and a start."""
    problem = problems.from_moments(
        problem.moments, problem.options.plain, problem.mean_design, problem.expect.link
    )
    return log_variogram.first_step(problem, problem.parameters(problem.options.fixed_rate)).model


def _attempt(problem: Problem, stencils: Stencils, start: Trial, added: list[str]) -> _Attempt:
    """Fit from the most likely of the starts that add some options to a model."""
    likelihood = Likelihood(problem, stencils)
    variants = starts.of_map(start, added, problem.moments, problem.axes)
    best = min(variants, key=likelihood.score_at_best_scale)
    return _Attempt(likelihood, likelihood.solve(best))


@_parallel.serial_blas()
def solve(problem: Problem, observations: Observations) -> Solution:
    """Return the estimate with the problem's options."""
    first = _first_model(problem)
    attempt = _attempt(problem, _stencils(observations, first), first, problem.options.extensions)
    return _finished(attempt, observations, first)


@_parallel.serial_blas()
def choose(
    posed: Callable[[Options], Problem],
    options: Options,
    possible: list[str],
    observations: Observations,
) -> tuple[Options, Solution, list[str]]:
    """Return the options that held-out points gain from, their estimate, and the evidence.

    A footprint comes with a nugget if that is allowed, since the least noise decides how far a
    smooth map can be trusted. Smoothness is tried even if noise alone gains nothing.
    """
    problem = posed(options)
    first = _first_model(problem)
    stencils = _stencils(observations, first)
    current = _attempt(problem, stencils, first, options.extensions)
    score = current.likelihood.held_out_score(current.solution)
    reasons = []
    needless = []
    for name in sorted(possible, key=["nugget", "footprint", "anisotropy"].index):
        added = [name]
        if name == "footprint" and "nugget" in needless:
            added.append("nugget")
        wider = options.with_extensions(added)
        # Smoothness changes how much of the shortest lags is noise.
        opened = [*added, "nugget"] if name == "footprint" and wider.nugget else added
        attempt = _attempt(posed(wider), stencils, current.solution.model, opened)
        wider_score = attempt.likelihood.held_out_score(attempt.solution)
        if wider_score > score - _LEAST_GAIN:
            needless.append(name)
            continue
        gain = -math.expm1((wider_score - score) / len(stencils.sizes))
        names = ", with a ".join(added)
        reasons.append(f"{names}: it lowers the held-out points' variance of error by {gain:.1%}")
        needless = [other for other in needless if other not in added]
        options = wider
        current = attempt
        score = wider_score
    if needless:
        reasons.append(f"no {', no '.join(needless)}: held-out points gain nothing")
    return options, _finished(current, observations, first), reasons


def _finished(attempt: _Attempt, observations: Observations, first: Trial) -> Solution:
    """The estimate with its covariance."""
    likelihood, solution = attempt
    model = solution.model
    if model.shape.footprint_length and model.nugget < _NEARLY_NOISELESS * model.sill:
        stencils = _stencils(observations, first, _NEIGHBOURS_IF_SMOOTH)
        likelihood = Likelihood(likelihood.problem, stencils)
        solution = likelihood.solve(model)
    return solution._replace(covariance=likelihood.covariance_of_x(solution))


@_parallel.serial_blas()
def outcome_of(
    problem: Problem, solution: Solution, observations: Observations, single: Outcome | None
) -> Outcome:
    """Return an estimate as it is reported, with the kriged mean in the place of the sample's.

    The `single` fit to the variogram is for the comparison with a fixed rate.
    """
    mean, variance = _mean_of(problem, solution.model, observations)
    problem = dataclasses.replace(problem, rough=problem.rough._replace(mean=mean))
    solution = solution._replace(parameters=problem.parameters(problem.options.fixed_rate))
    estimate = Estimate(solution, fixed_rate=None, statistic=problem.misfit(solution.model))
    if "basis_mean" in problem.options.fixed:
        variance = 0.0
    problem = selection.with_binding_mean(problem, solution)
    return Outcome(problem, estimate, solution, single, mean_variance=variance)


def _mean_of(problem: Problem, model: Trial, observations: Observations) -> tuple[float, float]:
    network = observations.coordinates.stations
    assert network is not None

    def covariance(first: Ints, second: Ints) -> Floats:
        return model.covariance(
            np.vstack([np.zeros(len(first)), network.lags_between(first, second)])
        )

    positions = observations.coordinates.positions()[0]
    mean, variance = kriged_mean(covariance, positions, _maps(observations))
    # Values at an atom do not move with the field's mean.
    share_that_moves = problem.expect.measured(_SMALL_SEMIVARIANCE) / _SMALL_SEMIVARIANCE
    return mean / share_that_moves, variance
