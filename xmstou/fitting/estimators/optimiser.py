"""Minimises an estimator's objective, which is written as a sum of squares."""

import functools
from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np
import scipy

from xmstou import _parallel
from xmstou._types import Bools, Floats
from xmstou.fitting.estimators.parameters import ParameterSpace
from xmstou.model.components import Components

Residuals = Callable[[Components], Floats]

# For slopes, in variables of about 1. The best step is the square root of the residuals' rounding
# error, which the stencils' nearly singular systems raise to 1e-10. With SciPy's own step of 1e-8,
# that error steers the search, and a change of units can end in another model.
STEP = 1e-5
# Added to a curvature, it keeps a Newton step short in directions that the data do not determine.
DAMPING = 0.1


class Minimum(NamedTuple):
    """The point `x` at which a search ended, and the objective there."""

    parameters: ParameterSpace
    x: Floats
    objective: float
    converged: bool
    jacobian: Floats  # on (residual or log-moment, variable)
    covariance: Floats | None = None  # of x

    @property
    def model(self) -> Components:
        """The model at the minimum."""
        return self.parameters.decode(self.x)

    @property
    def at_edge(self) -> Bools:
        """Whether each variable sits on a bound."""
        return self.parameters.at_edge(self.x)

    def params(self, near: Mapping[str, float] | None = None) -> dict[str, float]:
        """Return the parameters that users see, with any angle close to the one in `near`."""
        return self.parameters.public(self.model, near or {})


def minimise(
    residuals: Residuals,
    parameters: ParameterSpace,
    start: Components,
    tolerance: float = 1e-8,
    steps: int = 400,  # a round limit, which only stops a search that does not converge
    threaded: bool = False,
) -> Minimum:
    """Return the least sum of squares near `start`, by the trust-region reflective method.

    The search ends when a step changes the objective or the point by less than the share
    `tolerance`. Residuals that spend milliseconds outside Python are worth having `threaded`.

    References
    ----------
    Branch, M. A., Coleman, T. F. and Li, Y. (1999). A subspace, interior, and conjugate gradient
    method for large-scale bound-constrained minimization problems. SIAM Journal on Scientific
    Computing, 21, 1-23.
    """
    x = parameters.encode(start)
    if not parameters.free:
        at_start = residuals(parameters.decode(x))
        objective = float(at_start @ at_start)
        no_slopes = np.empty((len(at_start), 0))
        return Minimum(parameters, x, objective, converged=True, jacobian=no_slopes)

    @functools.lru_cache(maxsize=1)  # SciPy asks for the Jacobian where it last took the residuals
    def at(x: tuple[float, ...]) -> Floats:
        return residuals(parameters.decode(np.array(x)))

    def jacobian(x: Floats) -> Floats:
        return forward_differences(residuals, parameters, x, at(tuple(x)), threaded)

    result = scipy.optimize.least_squares(
        lambda x: at(tuple(x)),
        x,
        jac=jacobian,
        bounds=parameters.bounds,
        ftol=tolerance,
        xtol=tolerance,
        gtol=1e-12,  # a gradient's size depends on the weights, so only a zero one ends a search
        max_nfev=steps,
    )
    objective = 2 * float(result.cost)  # SciPy's cost is half the sum of squares
    return Minimum(parameters, result.x, objective, bool(result.success), result.jac)


def forward_differences(
    function: Residuals,
    parameters: ParameterSpace,
    x: Floats,
    unmoved: Floats,
    threaded: bool = True,
) -> Floats:
    """Return the Jacobian on (value, variable), if `threaded` with a thread for each variable.

    `unmoved` is the function's value at `x`. At an upper bound the step is taken backwards.
    """
    _, upper = parameters.bounds
    steps = STEP * np.maximum(np.abs(x), 1)
    steps = np.where(x + steps > upper, -steps, steps)

    def at(moved: Floats) -> Floats:
        return function(parameters.decode(moved))

    calls = [functools.partial(at, moved) for moved in x + np.diag(steps)]
    values = _parallel.on_threads(calls) if threaded else [call() for call in calls]
    return np.asarray((np.transpose(values) - unmoved[:, None]) / steps)
