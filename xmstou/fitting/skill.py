"""How well a fitted model predicts, and what kriging should add to its stated errors.

Both are measured on the stencils: small groups of neighbouring points, of which the last is
predicted from the others.
"""

import math
from typing import NamedTuple

import numpy as np
import scipy

from xmstou import _choice
from xmstou._types import Floats
from xmstou.fitting.estimators.dispatch import estimator_for
from xmstou.fitting.estimators.multiscale import MultiscaleScore
from xmstou.fitting.estimators.outcome import Outcome
from xmstou.fitting.moments import periods
from xmstou.fitting.moments.stencils import ONE_STEP_AHEAD, Stencil
from xmstou.kriging.error_model import ErrorModel, local_factor
from xmstou.model.components import Nugget, nugget_of

_USUAL_NEIGHBOURS = 32  # the order of a kriging system's size; only its square root matters
_LEAST_NUGGET_WITH_ATOMS = 1e-4  # of the field's variance; beyond the errors of covariance tables
_LARGEST_NUGGET_SHARE = 0.5  # of the smallest semivariance; more would hide the field's variogram

# The shares of the error variance that may follow the roughness of a target's neighbours. A quarter
# always stays the model's, so that a target among equal neighbours is not given the error zero.
_SHARES = (0.0, 0.25, 0.5, 0.75)


class Skill(NamedTuple):
    """What a fit has learnt about its predictions.

    Attributes
    ----------
    errors : ErrorModel
        What predictions should add to the kriging variance.
    over_persistence : float
        The rms error one step ahead, over that of repeating the last value; NaN if not measured.
    """

    errors: ErrorModel
    over_persistence: float = math.nan


def of_outcome(outcome: Outcome, score: MultiscaleScore | None, local_errors: bool) -> Skill:
    """Return the skill of the reported model, measured on the stencils of any `score`."""
    errors = ErrorModel(nugget=_kriging_nugget(outcome), mean_variance=outcome.mean_variance)
    if score is None or not score.stencils:
        return Skill(errors)
    model = outcome.reported.model
    # A value at an atom has no residual.
    local_errors = local_errors and score.expect.link is None
    at_nodes = score.at_stencils((*model, Nugget(errors.nugget)))
    predictors = score.systems.predictors(at_nodes)
    covariances = score.systems.covariances(at_nodes)

    squared_errors = np.zeros(2)  # the model's, and that of persistence
    scores = np.zeros((len(_SHARES), periods.COUNT))
    for number, stencil in enumerate(score.stencils):
        unpadded = slice(1 - len(stencil.lags), None)
        contrast = predictors.contrasts[number, unpadded]
        if stencil.layout == ONE_STEP_AHEAD and stencil.starts_with_persistence:
            products = stencil.products.sum(axis=0)
            squared_errors += contrast @ products @ contrast, products[-1, -1]
        if local_errors and stencil.layout.is_fine and len(contrast) > 1:
            share = score.systems.shares[number]
            variance = predictors.variances[number]
            explained = max(1 - variance / score.expect.variance(model), 0.0)
            within = covariances[number, unpadded, unpadded][:-1, :-1]
            squares = (contrast @ stencil.cases) ** 2 / variance
            scores += share * _log_scores(stencil, within, squares, explained)

    of_model, of_persistence = squared_errors
    errors = errors._replace(local_share=_choice.choose(dict(zip(_SHARES, scores, strict=True))))
    return Skill(
        errors=errors,
        over_persistence=math.sqrt(of_model / of_persistence) if of_persistence else math.nan,
    )


def _kriging_nugget(outcome: Outcome) -> float:
    """Return the nugget that kriging needs beyond the model's own.

    A smooth model's covariance matrices are nearly singular. Each of their entries is off by about
    the misfit times a semivariance, and such errors move the eigenvalues of a matrix of `n` rows by
    `sqrt(n)` times as much. Smaller eigenvalues cannot be trusted, and would amplify noise.

    A fit to the errors of prediction finds that nugget itself, unless the data have atoms. It then
    sees the field only after censoring, whose kinks hide how nearly singular the field beneath is.
    That holds without a footprint too, as for a slow cone that drifts.
    """
    problem = outcome.problem
    options = problem.options
    model = outcome.reported.model
    needed = 0.0 if problem.expect.link is None else _LEAST_NUGGET_WITH_ATOMS
    if options.footprint and not estimator_for(options).fits_kriging_nugget:
        smallest = float(problem.expect(model).min()) / problem.expect.slope_of_link(up_to=1e-3)
        share = min(problem.misfit(model) * math.sqrt(_USUAL_NEIGHBOURS), _LARGEST_NUGGET_SHARE)
        needed = max(share * smallest, needed)
    return max(needed - nugget_of(model), 0.0)


def _log_scores(stencil: Stencil, within: Floats, squares: Floats, explained: float) -> Floats:
    """Return each period's part of twice the mean negative log score, on (share, period).

    `within` is the model's covariance of the neighbours, and `squares` are the targets' squared
    errors over their stated variance. `explained` is the share of the field's variance that the
    neighbours explain. A target's own value does not enter the roughness of its neighbours.
    """
    neighbours = stencil.cases[:-1]
    roughness = (neighbours * (scipy.linalg.pinvh(within) @ neighbours)).mean(axis=0).clip(0)
    by_share = []
    for share in _SHARES:
        factors = local_factor(share, roughness, explained)
        scores = (np.log(factors) + squares / factors) / len(squares)
        by_share.append(np.bincount(stencil.periods_of_cases, scores, periods.COUNT))
    return np.array(by_share)
