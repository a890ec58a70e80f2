"""Limits that keep a fitted model usable. Each is a penalty, and is reported when it binds.

An *excess* is the logarithm of the factor by which a model passes a limit. It is negative for a
model within the limit.
"""

import itertools
import math
import operator
from collections.abc import Iterable

from xmstou.coordinates import COLUMN
from xmstou.fitting.estimators.problem import Problem
from xmstou.model.components import (
    Components,
    GammaCone,
    cones_of,
    leader_of,
    noise_variance_of,
)

# In extents of the data. A wider cone of a sum is constant across the data, whatever its scale.
_WIDEST_SCALE = 30.0
# Times the data's own elongation. A cone of a sum that is stretched further only improves the fit
# of one stencil, and shows as streaks in every simulated field.
_MOST_ELONGATION = 6.0

# These two limit the ratio of the model's variance to the sample's. A model that only
# approximates the data can match their variogram with any variance from the sample's to infinity.
# Its ensembles would then wander far from the data's mean.
_LARGEST_VARIANCE_RATIO = 1.8
# A sum is fitted to the variance too, so this limit acts only where no sum suits the data.
_LARGEST_OF_A_SUM = 1.4

# With this weight among one cone's residuals, passing a limit by 3% costs as much as a moment that
# is off by its standard error, or as 1 in twice the log-likelihood.
PENALTY_WEIGHT = 30.0
_SHARPNESS = 50.0  # the penalty's corner is rounded over about 2% of the limit
_BINDS_FROM = -5 / _SHARPNESS  # an excess at which the penalty has under 1% of its full slope

# What a summary says of each limit that binds. Excesses are listed by these, and by any axis.
_FLOOR = "the scale along {axes} is held at its floor of {floor:g} steps"
_VARIANCE = "the variance is held within a factor of {ratio:g} of the data's"
_WIDTH = f"the longest scale along {{axes}} is capped at {_WIDEST_SCALE:g} times the data's extent"
_ELONGATION = f"a cone's elongation is held at {_MOST_ELONGATION:g} times the data's"
_VARIANCE_OF_SUM = f"the variance is held below {_LARGEST_OF_A_SUM:g} times the data's"
_NOISE = "the noise is held at what sensors that share a place show"
_Excesses = dict[tuple[str, str], float]


def penalty(problem: Problem, model: Components, hold_variance: bool) -> float:
    """Return the penalty of one cone's fit to the variogram."""
    return _rounded_sum(_excesses(problem, model, hold_variance).values())


def penalty_of_sum(problem: Problem, model: Components, variance_ratio: float) -> float:
    """Return the penalty of a sum, whose variance is `variance_ratio` times the data's."""
    excesses = _excesses(problem, model, hold_variance=False)
    return _rounded_sum([*excesses.values(), *_of_sum(problem, model, variance_ratio).values()])


def penalty_of_map(problem: Problem, model: Components) -> float:
    """Return the penalty of a map's likelihood, which sees only differences and never the sill."""
    cone = leader_of(model)
    variance = cone.sill * cone.kept + noise_variance_of(model)
    ratio = problem.expect.measured(variance) / problem.moments.sums.variance
    too_large = math.log(ratio / _LARGEST_VARIANCE_RATIO)
    return _rounded_sum([too_large, *_excesses(problem, model, hold_variance=False).values()])


def _rounded_sum(excesses: Iterable[float]) -> float:
    """Return the sum of `log(1 + exp(s x)) / s` over the excesses `x`, with `s` the sharpness.

    Each term is `max(x, 0)` with its corner rounded off, so that the optimiser can settle on it.
    """
    return sum(
        max(excess, 0.0) + math.log1p(math.exp(-abs(excess) * _SHARPNESS)) / _SHARPNESS
        for excess in excesses
    )


def binding(problem: Problem, model: Components, hold_variance: bool) -> list[str]:
    """Return a phrase for each limit that holds the model back."""
    excesses = _excesses(problem, model, hold_variance)
    if problem.options.is_multiscale:
        ratio = problem.expect.measured_variance(model) / problem.moments.sums.variance
        excesses |= _of_sum(problem, model, ratio)
    reached = [key for key, excess in excesses.items() if excess > _BINDS_FROM]
    return [
        phrase.format(
            axes=", ".join(axis for _, axis in keys),
            floor=_finest_scale(model),
            ratio=_largest_variance_ratio(problem),
        )
        for phrase, keys in itertools.groupby(reached, operator.itemgetter(0))
    ]


def _finest_scale(model: Components) -> float:
    """Return the floor of a cone's scales, in grid steps.

    Far below a step a field is white noise, which no number of jumps could simulate. Under a
    footprint the floor is higher. Otherwise a fit could smooth white noise of an enormous variance
    into almost any variogram.
    """
    return 0.15 if leader_of(model).axes.widths else 0.03


def _largest_variance_ratio(problem: Problem) -> float:
    """Return the limit on the ratio of one cone's variance to the sample's."""
    if problem.expect.link is not None:
        # With atoms the field's variance is 1, and the part that a record does not show shifts
        # whole members. Rain rises steeply with the field: this ratio changes a member's total by
        # about a half.
        return 1.05
    # A fitted marginal assumes a field with the variance 1. The ratio 1.2 widens it by a tenth.
    return 1.2 if problem.options.fits_marginal else _LARGEST_VARIANCE_RATIO


def _of_sum(problem: Problem, model: Components, variance_ratio: float) -> _Excesses:
    """Return a sum's further excesses: its widest scale by axis, its variance and elongation."""
    moments = problem.moments
    cones = cones_of(model)
    widest = map(max, zip(*(cone.scales for cone in cones), strict=True))
    excesses = {
        (_WIDTH, role): math.log(scale / (_WIDEST_SCALE * span))
        for role, span, scale in zip(moments.roles, moments.spans.tolist(), widest, strict=True)
        if span
    }
    excesses[_VARIANCE_OF_SUM, ""] = math.log(variance_ratio / _LARGEST_OF_A_SUM)
    if any(cone.axes.has_angle for cone in cones) and len(cones) > 1:
        allowed = _MOST_ELONGATION * _elongation(leader_of(problem.rough))
        excesses[_ELONGATION, ""] = math.log(max(map(_elongation, cones)) / allowed)
    return excesses


def _elongation(cone: GammaCone) -> float:
    along_x, along_y, _ = cone.speeds
    return max(along_x / along_y, along_y / along_x)


def _least_noise(problem: Problem) -> float:
    """Return the noise that sensors at one place prove, if the model may have any.

    A few sensors may be noisier than the others, or differ in level. So the result is capped by the
    semivariances that would hold all of that noise.
    """
    moments, options = problem.moments, problem.options
    if not (moments.sums.least_noise and (options.nugget or options.site_noise)):
        return 0.0
    rows = moments.along(COLUMN) if options.site_noise else slice(None)
    return float(moments.semivariance[rows].min(initial=moments.sums.least_noise))


def _excesses(problem: Problem, model: Components, hold_variance: bool) -> _Excesses:
    """Return the excess of the finest scale along each axis, and any of the noise and variance."""
    moments = problem.moments
    finest = _finest_scale(model)
    steps = moments.step_lengths.tolist()
    scales = map(min, zip(*(cone.scales for cone in cones_of(model)), strict=True))
    excesses = {
        (_FLOOR, role): math.log(finest * step / scale)
        for role, step, scale in zip(moments.roles, steps, scales, strict=True)
        if step
    }
    if least_noise := _least_noise(problem):
        # This is the logarithm to first order, and stays finite for a model without noise.
        excesses[_NOISE, ""] = 1 - problem.expect.measured(noise_variance_of(model)) / least_noise
    has_link = problem.expect.link is not None
    if hold_variance and (moments.has_variance or not has_link):
        # With atoms the variance is not free, so it is compared with the part a record would show.
        sample_variance = problem.expect(model)[-1] if has_link else moments.sums.variance
        ratio = problem.expect.measured_variance(model) / sample_variance
        excesses[_VARIANCE, ""] = abs(math.log(ratio)) - math.log(_largest_variance_ratio(problem))
    return excesses
