"""Chooses the model's extensions by forward selection: each only where the data show a need."""

import dataclasses

import scipy

from xmstou import _parallel
from xmstou.fitting.estimators import log_variogram
from xmstou.fitting.estimators.optimiser import Minimum
from xmstou.fitting.estimators.problem import Problem, pose
from xmstou.fitting.estimators.weights import MomentWeights

# An extension must remove this share of the squared misfit, and an error of at least this size.
# Less would not show in a plot of the variogram, however significant a large sample makes it.
_LEAST_SHARE = 0.15
_LEAST_ERROR = 0.01
_FEWEST_SPARE_LAGS = 5  # beyond the parameters so far; an extension may bring three more


@_parallel.serial_blas()
def choose(problem: Problem, possible: list[str]) -> tuple[list[str], list[str]]:
    """Return the `possible` extensions that help the problem's model, and the evidence.

    Each round tries all that are left, by least squares on the same moments. Of those that help,
    the one with the least error is added.
    """
    current = log_variogram.first_step(problem)
    left = list(possible)
    reasons = []
    while left and len(problem.moments.offsets) - len(current.x) >= _FEWEST_SPARE_LAGS:
        problems = {name: _extended(problem, name, current) for name in left}
        minima = {name: log_variogram.first_step(problems[name], [name]) for name in left}
        for name in sorted(left, key=lambda name: minima[name].objective):
            if _helps(problem, current, problems[name], minima[name]):
                break
        else:
            break
        share = 1 - minima[name].objective / current.objective
        reasons.append(f"{name}: it removes {share:.0%} of the variogram's squared error")
        problem = problems[name]
        current = minima[name]
        left.remove(name)
    if left:
        reasons.append(f"no {', no '.join(left)}: the data show no need")
    return problem.options.extensions, reasons


def _extended(problem: Problem, extension: str, current: Minimum) -> Problem:
    """Return the problem with one more extension, which starts from the current model."""
    wider = pose(problem.moments, problem.options.with_extensions([extension]), problem.anomalies)
    return dataclasses.replace(wider, start=current.model)


def _helps(problem: Problem, current: Minimum, wider_problem: Problem, wider: Minimum) -> bool:
    """Tell whether the gain is large enough to matter, and more than sampling error.

    It is more if Hansen's J rejects the current model, or if J falls by more than chi-square
    allows, with a degree of freedom for each new parameter. Both take the current model's weights.

    References
    ----------
    Newey, W. K. and West, K. D. (1987). Hypothesis testing with efficient method of moments
    estimation. International Economic Review, 28, 777-787.
    """
    gain = current.objective - wider.objective
    least_visible = _LEAST_ERROR**2 * len(problem.moments.logarithms)
    if gain < max(_LEAST_SHARE * current.objective, least_visible):
        return False
    weights = MomentWeights.optimal(problem, current.model)
    before = log_variogram.hansens_j(problem, current, weights)
    if log_variogram.is_rejected(current, before):
        return True
    after = log_variogram.hansens_j(wider_problem, wider, weights)
    # The level is low, because up to 15 comparisons are made.
    return bool(before - after > scipy.special.chdtri(len(wider.x) - len(current.x), 1e-3))
