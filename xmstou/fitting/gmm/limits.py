"""Limits that keep a fitted model usable. Each is a penalty, and is reported when it binds."""

import math

from xmstou.fitting.gmm.problem import Problem
from xmstou.fitting.moments.candidate import Candidate

# Far below the grid step a field is white noise, which no number of jumps could simulate; and a
# footprint would smooth that, with endless variance, into any shape.
_FINEST_SCALE = {False: 0.03, True: 0.15}  # in grid steps, without and with a footprint
# A model that only approximates the data can match their variogram with any variance from the
# sample's to infinity. Its ensembles would then wander far from the data's mean.
_LARGEST_VARIANCE_RATIO = 1.8
# A marginal is that of a field with the variance 1. This much more widens it by a tenth.
_LARGEST_UNDER_A_MARGINAL = 1.2
# With atoms the field's variance is 1, and what a record lacks of it shifts whole members. Rain is
# steep in its score: this much already changes a member's total by about a half.
_LARGEST_WITH_ATOMS = 1.05
_SHARPNESS = 50.0


def penalty(problem: Problem, model: Candidate, hold_variance: bool) -> float:
    """Return about the sum of the logarithms of the factors by which limits are passed.

    Its corners are rounded off, so that the optimiser can settle on them.
    """
    return sum(
        max(x, 0.0) + math.log1p(math.exp(-abs(x) * _SHARPNESS)) / _SHARPNESS
        for x in _excesses(problem, model, hold_variance).values()
    )


def binding(problem: Problem, model: Candidate, hold_variance: bool) -> list[str]:
    """Return a phrase for each limit that holds the model back."""
    excesses = _excesses(problem, model, hold_variance)
    reached = [name for name, excess in excesses.items() if excess > -5 / _SHARPNESS]
    found = []
    if scales := [name for name in reached if name != "variance"]:
        floor = _FINEST_SCALE[problem.options.footprint]
        found.append(f"the scale along {', '.join(scales)} is held at its floor of {floor:g} steps")
    if "variance" in reached:
        found.append(f"the variance is held within a factor of {_ratio(problem):g} of the data's")
    return found


def _ratio(problem: Problem) -> float:
    if problem.expect.link is not None:
        return _LARGEST_WITH_ATOMS
    empirical = problem.options.marginal == "empirical"
    return _LARGEST_UNDER_A_MARGINAL if empirical else _LARGEST_VARIANCE_RATIO


def _excesses(problem: Problem, model: Candidate, hold_variance: bool) -> dict[str, float]:
    moments, finest = problem.moments, _FINEST_SCALE[problem.options.footprint]
    scales = model.correlogram.scales(problem.form.power)
    found = {
        moments.coordinates.role(slot): math.log(finest * step / scale)
        for slot, step, scale in zip(
            (0, 3, 2, 1), moments.step_lengths.tolist(), scales, strict=True
        )
        if step
    }
    if hold_variance and (moments.has_variance or problem.expect.link is None):
        expected, variance = problem.expect(model)
        of_sample = moments.sums.variance if problem.expect.link is None else expected[-1]
        ratio = problem.expect.measured(variance) / of_sample
        found["variance"] = abs(math.log(ratio)) - math.log(_ratio(problem))
    return found
