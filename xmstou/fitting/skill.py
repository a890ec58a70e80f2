"""What kriging adds to a fitted model, and how it then predicts the stencils' targets."""

import math
from typing import NamedTuple

import numpy as np
import scipy

from xmstou._types import Floats
from xmstou.fitting.gmm import noise
from xmstou.fitting.gmm.multiscale import Objective
from xmstou.fitting.gmm.selection import Outcome
from xmstou.fitting.moments import periods
from xmstou.fitting.moments.stencils import ONE_STEP_AHEAD, Stencil
from xmstou.kriging.error_model import local_factor

_USUAL_NEIGHBOURS = 32  # the order of a kriging system's size; only its square root matters
_LARGEST_NUGGET_SHARE = 0.5  # of the smallest semivariance; more would hide the field's own rise
_SMALL_SEMIVARIANCE = 1e-3  # of a field with the variance 1, where a link to atoms is linear

# The model keeps a quarter at the least, so that flat surroundings never promise no error.
_SHARES = np.array([0.0, 0.25, 0.5, 0.75])
_LEAST_GAIN = 0.005  # in twice the log score of a value: that of a deviation which is 5% off


class Skill(NamedTuple):
    """The `Process` has the first two. The last is the error one step ahead, or NaN."""

    kriging_nugget: float
    local_share: float = 0.0
    over_persistence: float = math.nan

    @property
    def reason(self) -> str:
        """The evidence on local errors, in words."""
        if self.local_share:
            return "local errors: the scores of predictions gain from them"
        return "no local errors: nothing shows that the scores of predictions would gain"


def of_outcome(outcome: Outcome, objective: Objective | None, local_errors: bool) -> Skill:
    """Return the skill of the reported model, on the stencils of an objective if there is one."""
    more_nugget = _kriging_nugget(outcome)
    if objective is None or not objective.stencils:
        return Skill(more_nugget)
    model = outcome.reported.model
    # A value at an atom has no residual.
    local_errors = local_errors and objective.expect.link is None
    nugget = noise.guess("nugget", model.nugget + more_nugget, rate=1.0)
    at_nodes = objective.at_stencils(model._replace(noise={**model.noise, "nugget": nugget}))
    predictors = objective.systems.predictors(at_nodes)
    covariances = objective.systems.covariances(at_nodes)

    squared_errors = np.zeros(2)  # the model's, and that of persistence
    scores = np.zeros((len(_SHARES), periods.COUNT))
    fine_shares = 0.0
    for number, stencil in enumerate(objective.stencils):
        unpadded = slice(1 - len(stencil.lags), None)
        contrast = predictors.contrasts[number, unpadded]
        if stencil.layout == ONE_STEP_AHEAD and stencil.starts_with_persistence:
            products = stencil.products.sum(axis=0)
            squared_errors += contrast @ products @ contrast, products[-1, -1]
        if local_errors and stencil.layout.is_fine and len(contrast) > 1:
            share = objective.systems.shares[number]
            variance = predictors.variances[number]
            explained = max(1 - variance / objective.expect(model).variance, 0.0)
            within = covariances[number, unpadded, unpadded][:-1, :-1]
            squares = (contrast @ stencil.cases) ** 2 / variance
            scores += share * _log_scores(stencil, within, squares, explained)
            fine_shares += share

    of_model, of_persistence = squared_errors
    return Skill(
        kriging_nugget=more_nugget,
        over_persistence=math.sqrt(of_model / of_persistence) if of_persistence else math.nan,
        local_share=_best_share(scores / fine_shares) if fine_shares else 0.0,
    )


def _kriging_nugget(outcome: Outcome) -> float:
    """The nugget that kriging needs beyond the model's own, under a footprint.

    A smooth model's covariance matrices are nearly singular. Each of their entries is off by about
    the misfit times a semivariance, and such errors move the eigenvalues of a matrix of `n` rows by
    `sqrt(n)` times as much. Smaller eigenvalues cannot be trusted, and would amplify noise.
    """
    problem = outcome.problem
    options = problem.options
    # A model that was fitted to the errors of prediction has the nugget that they need.
    has_its_own = options.moments == "vecchia" or (options.is_sum and options.nugget)
    if not options.footprint or has_its_own:
        return 0.0
    model = outcome.reported.model
    expected, _ = problem.expect(model)
    measured_per_field = problem.expect.measured(_SMALL_SEMIVARIANCE) / _SMALL_SEMIVARIANCE
    smallest = float(expected.min()) / measured_per_field
    share = min(problem.misfit(model) * math.sqrt(_USUAL_NEIGHBOURS), _LARGEST_NUGGET_SHARE)
    return max(share * smallest - model.nugget, 0.0)


def _log_scores(stencil: Stencil, within: Floats, squares: Floats, explained: float) -> Floats:
    """Each period's part of twice the mean negative log score, on (share, period).

    `within` is the model's covariance of the neighbours, and `squares` are the targets' squared
    errors over their stated variance. No target has a part in its own surroundings.
    """
    neighbours = stencil.cases[:-1]
    roughness = (neighbours * (scipy.linalg.pinvh(within) @ neighbours)).mean(axis=0).clip(0)
    by_share = []
    for share in _SHARES:
        factors = local_factor(share, roughness, explained)
        scores = (np.log(factors) + squares / factors) / len(squares)
        by_share.append(np.bincount(stencil.periods_of_cases, scores, periods.COUNT))
    return np.array(by_share)


def _best_share(scores: Floats) -> float:
    best = int(scores.sum(axis=1).argmin())
    gains = scores[0] - scores[best]
    is_gain = gains.sum() > _LEAST_GAIN and periods.mostly_gain(gains)
    return float(_SHARES[best]) if is_gain else 0.0
