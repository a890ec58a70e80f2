"""What widens a kriging variance: the residuals around the target, and the error of the mean.

Each of a target's neighbours is predicted from the nearer ones. The mean square of those residuals,
each over its own kriging variance, is the `roughness` q. It is 1 on average under the model, and
more in a storm or along a coast. With `s` the share that it gets, and `e` the share of the field's
variance that the neighbours explain, the kriging variance is multiplied by::

    1 + s e (q - 1)

For `e` = 1 this is the predictive variance of a Student-t process. Far from the data `e` is 0, and
the surroundings have no say. Only the neighbours are used, so nothing leaks and no chunk matters.

The mean has the weight `1 - Σ w` in an estimate, so the variance of its error adds with the square
of that.

References
----------
Shah, Wilson and Ghahramani (2014), Student-t processes as alternatives to Gaussian processes,
Proceedings of Machine Learning Research 33, 877-885.
"""

from typing import NamedTuple

import numpy as np

from xmstou._types import Floats


class Allowances(NamedTuple):
    """The share that the roughness gets, and the variance of the mean's error."""

    local_share: float = 0.0
    mean_variance: float = 0.0


def widening(share: float, roughness: Floats, explained: Floats | float) -> Floats:
    """Return the factor on the kriging variance for its surroundings."""
    return np.asarray(1 + share * explained * (roughness - 1))
