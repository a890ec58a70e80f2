"""Fits a sum of cones, by adding one cone at a time.

A new cone is tried at many scales in time and space. One Gauss-Newton step tells what each could
gain while all the others adapt, and the search sets out from the most promising.
"""

import dataclasses
import itertools
from collections.abc import Iterator, Mapping

import numpy as np

from xmstou import _parallel
from xmstou._floats import TINY
from xmstou.coordinates import TIME
from xmstou.fitting.gmm import problem as problems
from xmstou.fitting.gmm import selection
from xmstou.fitting.gmm.multiscale import Objective
from xmstou.fitting.gmm.optimiser import Estimate, Solution, minimise
from xmstou.fitting.gmm.problem import Problem
from xmstou.fitting.gmm.selection import Outcome
from xmstou.fitting.moments.trial import Trial
from xmstou.model import parameter_named
from xmstou.model.components import AmbitField
from xmstou.model.structure import ConeShape

_TOLERANCE = 3e-4  # of the objective; its valleys are long, and a coarser search stops on their way
_MOST_STEPS = 100
_SCOUTS = 3  # the two best starts often lie in one valley
_SCOUTING_STEPS = 7  # a few show which valley is the deeper
_SCALES_TRIED = 4  # in time and in space, from a step to the data's extent
_PROBING_SHARE = 1e-3  # of the variance; so small that the moments change in proportion
_LARGEST_STARTING_SHARE = 0.3  # a linear step is not to be trusted further
_MEMORY = 0.2  # k = 4. Each cone serves one range of scales, so it starts with a short memory


def refined(objective: Objective, start: Trial, steps: int = _MOST_STEPS) -> Solution:
    """Return the minimum near a model, with the same number of cones."""
    parameters = objective.parameters(start)
    threaded = objective.expect.is_costly
    return minimise(objective.residuals, parameters, start, _TOLERANCE, steps, threaded)


def with_one_more(objective: Objective, solution: Solution) -> Solution:
    """Return the best sum that was found with one more cone."""
    scouts = [
        refined(objective, start, _SCOUTING_STEPS)
        for start in _promising_starts(objective, solution)[:_SCOUTS]
    ]
    best = min(scouts, key=lambda scout: scout.objective)
    return refined(objective, best.model)


def _promising_starts(objective: Objective, solution: Solution) -> list[Trial]:
    """The model with each new cone at its best variance, in the order of their gains."""
    model = solution.model
    variance = objective.expect(model).variance
    residuals = objective.residuals(model)
    # What a change of the present parameters could do as well is no gain.
    directions, _ = np.linalg.qr(solution.jacobian[:, ~solution.parameters.at_edge(solution.x)])

    def with_cone(shape: ConeShape, share: float) -> Trial:
        sill = share * variance / objective.expect.kept_by_footprint(shape, model.widths)
        others = [AmbitField(cone.shape, cone.sill * (1 - share)) for cone in model.cones]
        return model._replace(cones=(*others, AmbitField(shape, sill)))

    gains = []
    variants = []
    for shape in _new_shapes(objective, model):
        slope = (objective.residuals(with_cone(shape, _PROBING_SHARE)) - residuals) / _PROBING_SHARE
        slope -= directions @ (directions.T @ slope)
        best_share = -(slope @ residuals) / (slope @ slope + TINY)
        share = float(np.clip(best_share, _PROBING_SHARE, _LARGEST_STARTING_SHARE))
        gains.append(-share * slope @ (2 * residuals + share * slope))
        variants.append(with_cone(shape, share))
    return [variants[number] for number in np.argsort(gains)[::-1]]


def _new_shapes(objective: Objective, model: Trial) -> Iterator[ConeShape]:
    """Cones at rest with the leader's ellipse, whose scales cover the data's range of lags."""
    problem = objective.problem
    leader = model.shape
    steps = problem.moments.step_lengths
    spans = problem.moments.spans
    durations = [1 / leader.rate]
    if problem.axes.valid_along != "space":
        durations = np.geomspace(steps[TIME], spans[TIME] / 8, _SCALES_TRIED).tolist()
    widenings = [1.0]
    if problem.axes.valid_along != "time":
        _, *reaches = leader.scales
        axis = 1 + int(np.flatnonzero(steps[1:])[0])
        widenings = (
            np.geomspace(steps[axis], spans[axis], _SCALES_TRIED) / reaches[axis - 1]
        ).tolist()

    for duration, widening in itertools.product(durations, widenings):
        factor = 1.0 if problem.axes.valid_along == "time" else widening / (duration * leader.rate)
        speeds = zip(leader.speeds, problem.axes.speeds, strict=True)
        yield leader._replace(
            memory=0.0 if problem.options.fixed_rate else _MEMORY,
            rate=1 / duration,
            speeds=tuple(float(speed * factor) if name else 1.0 for speed, name in speeds),
            velocity=(0.0, 0.0, 0.0),
        )


def one_cone(objective: Objective) -> Solution:
    """Return the best single cone, from which every sum grows."""
    return refined(objective, objective.first_model)


def beside_fixed_rate(objective: Objective, single: Problem) -> Outcome:
    """Return the `single` cone's fit to the variogram, as closely as a replicate would give it."""
    return selection.solve(dataclasses.replace(single, start=objective.first_model))


def has_room(objective: Objective, components: int) -> bool:
    """Tell whether there are more moments than so many cones have parameters."""
    options = objective.problem.options.with_components(components)
    return objective.moment_count > problems.check(objective.problem.moments.coordinates, options)


@_parallel.serial_blas()
def solve(objective: Objective) -> Solution:
    """Return the sum of as many cones as the options ask for."""
    components = objective.problem.options.components
    if not has_room(objective, components):
        raise ValueError(
            f"The data are too small to fit: {objective.moment_count} moments cannot settle "
            f"{components} components. Use more data, or fewer components or options."
        )
    solution = one_cone(objective)
    for _ in range(components - 1):
        solution = with_one_more(objective, solution)
    return solution


@_parallel.serial_blas()
def solve_from(objective: Objective, params: Mapping[str, float]) -> Outcome:
    """Return the sum nearest to one with these parameters, whose cones keep their numbers."""
    problem = objective.problem
    typical = problem.rough._replace(cones=problem.rough.cones * problem.options.components)
    solution = refined(objective, objective.parameters(typical).from_public(params))
    return Outcome(problem, Estimate(solution, None, solution.objective), solution)


@_parallel.serial_blas()
def outcome_of(objective: Objective, solution: Solution, single: Outcome) -> Outcome:
    """Return a sum as it is reported: in order, with its covariance, beside the `single` cone."""
    options = objective.problem.options.with_components(len(solution.model.cones))
    problem = dataclasses.replace(objective.problem, options=options)
    of_cones = {parameter.name for parameter in AmbitField.parameters} - {"basis_mean"}
    # A constraint names a cone by its number, which must then stay.
    if not any(parameter_named(name).stem in of_cones for name in options.constrained):
        solution = _in_order(objective, solution)
    solution = solution._replace(covariance=objective.covariance_of_x(solution))
    problem = selection.with_binding_mean(problem, solution)
    return Outcome(problem, Estimate(solution, None, solution.objective), solution, single)


def _in_order(objective: Objective, solution: Solution) -> Solution:
    """The same sum, led by the cone that brings most of the change in one step, and so on."""
    model = solution.model
    alone = [model._replace(cones=(cone,), noise={}) for cone in model.cones]
    order = np.argsort([-objective.problem.expect(each).moments[0] for each in alone]).tolist()
    if order == sorted(order):
        return solution
    cones = tuple(model.cones[number] for number in order)
    reordered = refined(objective, model._replace(cones=cones), steps=1)
    return reordered._replace(converged=solution.converged)
