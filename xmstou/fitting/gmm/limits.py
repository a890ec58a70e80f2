"""Limits that keep a fitted model usable. Each is a penalty, and is reported when it binds."""

import math
from collections.abc import Iterable

from xmstou.coordinates import TIME
from xmstou.fitting.gmm.axes import SPACE_SLOTS
from xmstou.fitting.gmm.problem import Problem
from xmstou.fitting.moments.trial import Trial, shape_of
from xmstou.model.structure import ConeShape

# In grid steps. Far below a step a field is white noise, which no number of jumps could simulate.
_FINEST_SCALE = 0.03
# A footprint would smooth such noise, with endless variance, into any shape.
_FINEST_SMOOTHED_SCALE = 0.15
# In extents of the data. A cone of a sum that is wider is constant across them, at any scale.
_WIDEST_SCALE = 30.0
# Times the data's own. A cone of a sum that is drawn out further mends a stencil, and shows as
# streaks in every member.
_MOST_ELONGATION = 6.0
# A model that only approximates the data can match their variogram with any variance from the
# sample's to infinity. Its ensembles would then wander far from the data's mean.
_LARGEST_VARIANCE_RATIO = 1.8
# A marginal is that of a field with the variance 1. This much more widens it by a tenth.
_LARGEST_UNDER_A_MARGINAL = 1.2
# With atoms the field's variance is 1, and what a record lacks of it shifts whole members. Rain is
# steep in its score: this much already changes a member's total by about a half.
_LARGEST_WITH_ATOMS = 1.05
# A sum's variance is one of its moments. This only stops a fit that nothing suits from running off.
_LARGEST_OF_A_SUM = 1.4

_SHARPNESS = 50.0  # the penalty's corner is rounded over about 2% of the limit
_BINDS_FROM = -5 / _SHARPNESS  # an excess at which the penalty has under 1% of its full slope
_SLOTS_OF_SCALES = (TIME, *SPACE_SLOTS)


def penalty(problem: Problem, model: Trial, hold_variance: bool) -> float:
    """Return about the sum of the logarithms of the factors by which limits are passed.

    Each such excess `x` costs `log(1 + exp(s x)) / s`, with `s` the sharpness. That is `max(x, 0)`
    with its corner rounded off, so that the optimiser can settle on it.
    """
    return _rounded_sum(_excesses(problem, model, hold_variance).values())


def penalty_of_sum(problem: Problem, model: Trial, variance_ratio: float) -> float:
    """Return the same for a sum, whose variance is so many times the data's."""
    excesses = _excesses(problem, model, hold_variance=False)
    return _rounded_sum([*excesses.values(), *_of_sum(problem, model, variance_ratio).values()])


def penalty_of_map(problem: Problem, model: Trial) -> float:
    """Return the same for a map's likelihood, which sees differences and never the sill itself."""
    variance = model.sill * model.shape.kept + model.nugget
    ratio = problem.expect.measured(variance) / problem.moments.sums.variance
    too_large = math.log(ratio / _LARGEST_VARIANCE_RATIO)
    return _rounded_sum([too_large, *_excesses(problem, model, hold_variance=False).values()])


def _rounded_sum(excesses: Iterable[float]) -> float:
    return sum(
        max(excess, 0.0) + math.log1p(math.exp(-abs(excess) * _SHARPNESS)) / _SHARPNESS
        for excess in excesses
    )


def binding(problem: Problem, model: Trial, hold_variance: bool) -> list[str]:
    """Return a phrase for each limit that holds the model back."""
    excesses = _excesses(problem, model, hold_variance)
    reached = [name for name, excess in excesses.items() if excess > _BINDS_FROM]
    phrases = []
    if axes := ", ".join(name for name in reached if name != "variance"):
        floor = _finest_scale(problem)
        phrases.append(f"the scale along {axes} is held at its floor of {floor:g} steps")
    if "variance" in reached:
        ratio = _largest_variance_ratio(problem)
        phrases.append(f"the variance is held within a factor of {ratio:g} of the data's")
    if len(model.cones) > 1:
        variance = problem.expect.measured(problem.expect(model).variance)
        excesses = _of_sum(problem, model, variance / problem.moments.sums.variance)
        reached = [name for name, excess in excesses.items() if excess > _BINDS_FROM]
        if axes := ", ".join(name for name in reached if name not in ("variance", "elongation")):
            phrases.append(f"the scale along {axes} is held at {_WIDEST_SCALE:g} times the data's")
        if "elongation" in reached:
            phrases.append(f"a cone's elongation is held at {_MOST_ELONGATION:g} times the data's")
        if "variance" in reached:
            phrases.append(f"the variance is held below {_LARGEST_OF_A_SUM:g} times the data's")
    return phrases


def _finest_scale(problem: Problem) -> float:
    return _FINEST_SMOOTHED_SCALE if problem.options.footprint else _FINEST_SCALE


def _largest_variance_ratio(problem: Problem) -> float:
    if problem.expect.link is not None:
        return _LARGEST_WITH_ATOMS
    if problem.options.fits_marginal:
        return _LARGEST_UNDER_A_MARGINAL
    return _LARGEST_VARIANCE_RATIO


def _of_sum(problem: Problem, model: Trial, variance_ratio: float) -> dict[str, float]:
    """Return those of a sum: by axis that of its widest cone, "elongation" and "variance"."""
    moments = problem.moments
    widest = map(max, zip(*(shape_of(cone).scales for cone in model.cones), strict=True))
    by_axis = {
        moments.coordinates.role(slot): math.log(scale / (_WIDEST_SCALE * span))
        for slot, span, scale in zip(_SLOTS_OF_SCALES, moments.spans.tolist(), widest, strict=True)
        if span
    }
    excesses = {**by_axis, "variance": math.log(variance_ratio / _LARGEST_OF_A_SUM)}
    if problem.axes.has_angle and len(model.cones) > 1:
        longest = max(_elongation(shape_of(cone)) for cone in model.cones)
        allowed = _MOST_ELONGATION * _elongation(problem.rough.shape)
        excesses["elongation"] = math.log(longest / allowed)
    return excesses


def _elongation(shape: ConeShape) -> float:
    along_x, along_y, _ = shape.speeds
    return max(along_x / along_y, along_y / along_x)


def _excesses(problem: Problem, model: Trial, hold_variance: bool) -> dict[str, float]:
    """Return the logarithm of the factor by which each limit is passed: by axis, and "variance"."""
    moments = problem.moments
    finest = _finest_scale(problem)
    steps = moments.step_lengths.tolist()
    scales = map(min, zip(*(shape_of(cone).scales for cone in model.cones), strict=True))
    excesses = {}
    for slot, step, scale in zip(_SLOTS_OF_SCALES, steps, scales, strict=True):
        if step:
            excesses[moments.coordinates.role(slot)] = math.log(finest * step / scale)

    has_link = problem.expect.link is not None
    if hold_variance and (moments.has_variance or not has_link):
        expected, variance = problem.expect(model)
        # With atoms the variance is not free, so the limit is on what a record would lack of it.
        sample_variance = expected[-1] if has_link else moments.sums.variance
        ratio = problem.expect.measured(variance) / sample_variance
        excesses["variance"] = abs(math.log(ratio)) - math.log(_largest_variance_ratio(problem))
    return excesses
