"""The one rule by which a fit chooses: keep the simpler candidate unless held-out data gain.

Terms, covariates, local marginals, a model's components and local errors are all chosen here. Each
caller holds out what its candidates will have to predict, with the folds of `_folds`.

References
----------
Hastie, Tibshirani and Friedman (2009), The Elements of Statistical Learning, second edition,
Springer, section 7.10. The rule is like their "one standard error" rule, on paired differences.
"""

import math
from collections.abc import Mapping
from typing import TypeVar

import numpy as np

from xmstou._types import Floats

Candidate = TypeVar("Candidate")

_STANDARD_ERRORS = 2.0  # the usual limit of chance, at a level of about 5%


def choose(scores: Mapping[Candidate, Floats], margin: float = _STANDARD_ERRORS) -> Candidate:
    """Return the best candidate that beats the first by more than chance, or else the first.

    `scores` holds each candidate's held-out score in each fold, and a lower score is better. The
    first candidate is the simplest, or the one that the user asked for. Use five folds or more,
    since even a gain in each of four may be chance. The `margin` is in standard errors.
    """
    first = next(iter(scores))
    better = [each for each in scores if _is_beyond_chance(scores[first] - scores[each], margin)]
    return min(better, key=lambda each: scores[each].sum(), default=first)


def _is_beyond_chance(gains: Floats, margin: float) -> bool:
    """Tell whether the folds' gains add up to more than chance explains.

    The standard error is estimated from the losses alone, since chance makes losses as large as
    gains. If the gains counted too, a large true gain in one storm or at one odd place would hide
    itself. Among few folds there may be no losses, so the median size gives a floor.
    """
    gains = gains[gains != 0]  # a fold without data is no evidence either way
    if not gains.size:
        return False
    from_losses = 2 * np.sum(np.minimum(gains, 0) ** 2)
    from_median = len(gains) * np.median(gains**2)
    return bool(gains.sum() > margin * math.sqrt(max(from_losses, from_median)))
