"""Restores the dependence on other variables to a field whose censored values were drawn alone.

Such a draw knows nothing of the other variables, and so is too little correlated with them. But if
`Z` and `X` are jointly normal, any function `g` of `Z` that can be observed tells their
covariance::

    E[Z X] = E[g(Z) X] / E[g(Z) Z]

References
----------
Stein (1981), Estimation of the mean of a multivariate normal distribution, The Annals of Statistics
9, 1135-1151, lemma 1.
"""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np

from xmstou._floats import TINY
from xmstou._types import Floats, Ints
from xmstou.patterns import eofs
from xmstou.patterns.factors import shifted
from xmstou.patterns.selection import SHARPNESSES

_LAGS = (-1, 0, 1)
_LEAST_SHARE = 0.05  # of the variance stays the field's own, since the estimate may exceed 1


def with_dependence(field: Any, others: Sequence[Any], series: Floats, classes: Ints) -> Any:
    """Replace the field's regression on the `others` by the true one, and keep its variance.

    All lie on (replicate, four slots). `series` is a sample on (series, time, variable): of `g`,
    of the field, and of the others. `classes` numbers each time's season.
    """
    terms = list(itertools.product(range(len(others)), _LAGS))
    columns = [shifted(series[..., 2 + other], lag) for other, lag in terms]
    rows = np.nan_to_num(np.stack([series[..., 0], series[..., 1], *columns], axis=-1))
    rows *= ~np.isnan(series[..., :1])
    weights = eofs.seasonal_kernel(int(classes.max()) + 1, SHARPNESSES[-1])[:, classes]
    products = np.tensordot(weights, np.einsum("sti,stj->tij", rows, rows), axes=1)
    (_, with_field, *with_others), (_, variance, *drawn) = np.moveaxis(products[:, :2], 0, -1)
    # A season that is always dry tells nothing, and is left as it is.
    is_told = with_field > 0
    wanted = np.where(is_told, with_others * variance / np.where(is_told, with_field, 1), drawn)

    inverse = np.linalg.pinv(products[:, 2:, 2:], 1e-3, hermitian=True)
    covariances = np.array([drawn, wanted]).mT  # on (drawn or wanted, season, term)
    slopes = np.vecdot(inverse, covariances[:, :, None])
    left = np.maximum(variance - np.vecdot(slopes, covariances), _LEAST_SHARE * variance) + TINY
    kept = np.sqrt(left[1] / left[0])
    field = kept[classes, None, None, None] * field
    for (other, lag), by_season in zip(
        terms, (slopes[1] - kept[:, None] * slopes[0]).T, strict=True
    ):
        field = field + by_season[classes, None, None, None] * np.nan_to_num(
            shifted(others[other], lag)
        )
    return field
