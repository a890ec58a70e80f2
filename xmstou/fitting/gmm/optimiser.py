"""Minimises a GMM objective, written as a sum of squares."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy

from xmstou._types import Floats
from xmstou.fitting.gmm.parameters import Parameters
from xmstou.fitting.moments.candidate import Candidate


class Solution(NamedTuple):
    """A minimum of a GMM objective."""

    parameters: Parameters
    x: Floats
    objective: float
    converged: bool
    jacobian: Floats
    covariance: Floats | None = None  # of x

    @property
    def model(self) -> Candidate:
        """The model at the minimum."""
        return self.parameters.decode(self.x)


class Estimate(NamedTuple):
    """What an estimator found: the best model, and if it may, the best with a fixed rate."""

    best: Solution
    fixed_rate: Solution | None
    statistic: float  # of the lack of fit
    equal_weights: bool = False  # whether the second step kept them


def minimise(
    residuals: Callable[[Candidate], Floats],
    parameters: Parameters,
    start: Candidate,
    tolerance: float = 1e-8,
    steps: int = 400,
) -> Solution:
    """Return the least sum of squares near `start`."""
    x = parameters.encode(start)
    if not len(x):
        found = residuals(parameters.decode(x))
        return Solution(parameters, x, float(found @ found), True, np.empty((len(found), 0)))
    result = scipy.optimize.least_squares(
        lambda x: residuals(parameters.decode(x)),
        x,
        bounds=parameters.bounds,
        ftol=tolerance,
        xtol=tolerance,
        gtol=1e-12,
        max_nfev=steps,
    )
    return Solution(parameters, result.x, 2 * float(result.cost), bool(result.success), result.jac)
