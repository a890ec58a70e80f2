"""The paper's two-step GMM on raw moments, with a global search in each step.

The moments are the mean, the mean square, and the mean product of values a lag `h` apart::

    E[Y] = μ        E[Y²] = σ² + μ²        E[Y(p) Y(p + h)] = σ² + μ² - γ(h)

Each point gives one term of each moment. A term is zero where one of its values is missing, and its
indicator is 1 where none is. The data are read as the Gram matrix of all terms and indicators.

References
----------
Nguyen and Veraart, "Bridging between short-range and long-range dependence with mixed
spatio-temporal Ornstein-Uhlenbeck processes".
"""

import functools
import math
from collections.abc import Sequence
from typing import cast

import numpy as np
import scipy

from xmstou._types import Floats
from xmstou.fitting.estimators.optimiser import Minimum, Residuals, minimise
from xmstou.fitting.estimators.outcome import Outcome
from xmstou.fitting.estimators.problem import Problem
from xmstou.fitting.estimators.starts import NARROW_FOOTPRINT
from xmstou.fitting.moments.on_grid import GridMoments
from xmstou.model.components import Components, leader_of, noise_of

# Round choices, which trade the chance of missing the global minimum against time.
_SCANNED = 64  # models, whose objective is only evaluated
_REFINED = 3  # of those, from which a search starts
_LONGEST_MEMORY = 0.95  # that is scanned; at 1 the variance is infinite
_RATE_FACTOR = 30  # the scan reaches this far each way from the rough rate
_SPEED_FACTOR = 10  # and this far from the rough speed
_TOLERANCE = 1e-10  # the lags are short and alike, so the objective is very flat near its minimum
_LEAST_EIGENVALUE = 1e-14  # of a correlation matrix; smaller ones are rounding error
_NEGLIGIBLE_MEMORY = 1e-3  # the paper's estimate is kept unless it has run to a fixed rate


def estimate(problem: Problem) -> Outcome:
    """Fit with identity weights, and then with the inverse of the paper's matrix `S`."""
    options = problem.options
    gram = _gram_of(cast("GridMoments", problem.moments))  # stations were refused
    totals, counts = gram[:, :, 1].diagonal(axis1=1, axis2=2)
    # With fewer terms than moments `S` is singular, and with few more it is nearly so.
    if counts.min() < 2 * len(counts):
        raise ValueError("The data are too small or too sparse for these steps. Use shorter ones.")
    observed = totals / counts

    def unweighted(model: Components) -> Floats:
        # One common factor leaves the minimum where it is, and makes the tolerances relative.
        return np.asarray((_expected(problem, model) - observed) / problem.moments.sums.variance)

    first = _search(problem, unweighted)
    whitening = _whitening(gram, counts, _expected(problem, first.model))

    def weighted(model: Components) -> Floats:
        return np.asarray(whitening @ (_expected(problem, model) - observed))

    best = _search(problem, weighted, promising=[first.model])
    fixed_rate = best if options.fixed_rate else None
    if not options.fixed_rate and options.admits_fixed_rate:
        fixed_rate = minimise(weighted, problem.parameters(fixed_rate=True), best.model)
    suffices = leader_of(best.model).memory < _NEGLIGIBLE_MEMORY
    return Outcome(problem, best, best.objective, fixed_rate, suffices)


def _gram_of(moments: GridMoments) -> Floats:
    """Return the sums of products on (term or indicator, moment, term or indicator, moment).

    The moments are the mean, the mean square, and the lags that have enough pairs.
    """
    assert moments.sums.gram is not None
    is_used = np.append([True, True], moments.kept)
    gram = moments.sums.gram.reshape(2, len(is_used), 2, len(is_used))
    return gram[:, is_used][..., is_used]


def _whitening(gram: Floats, counts: Floats, expected: Floats) -> Floats:
    """Return a root of `n S⁻¹`, where `S` is the terms' scatter about their expectation."""
    (of_terms, of_both), (_, of_indicators) = gram.swapaxes(1, 2)
    mixed = of_both * expected
    scatter = of_terms - mixed - mixed.T + of_indicators * np.outer(expected, expected)
    covariance = scatter * counts[0] / np.outer(counts, counts)
    # The moments have different units, so their correlations are inverted, not their covariance.
    deviations = np.sqrt(np.diag(covariance))
    eigenvalues, directions = np.linalg.eigh(covariance / np.outer(deviations, deviations))
    root = (directions / np.sqrt(np.maximum(eigenvalues, _LEAST_EIGENVALUE))).T
    return np.asarray(root / deviations * math.sqrt(counts[0]))


def _expected(problem: Problem, model: Components) -> Floats:
    mean = leader_of(model).mean
    mean_square = problem.expect.variance(model) + mean**2
    return np.concatenate([[mean, mean_square], mean_square - problem.expect(model)])


def _search(
    problem: Problem, residuals: Residuals, promising: Sequence[Components] = ()
) -> Minimum:
    """Return the least of the minima near the `promising` models and the best of a scan."""
    parameters = problem.parameters()
    # The round trip puts in the fixed values, and keeps the others within their bounds.
    scanned = [parameters.decode(parameters.encode(model)) for model in _scanned_models(problem)]
    scanned.sort(key=lambda model: np.sum(residuals(model) ** 2))
    best_starts = [*promising, *scanned][:_REFINED]
    minima = [minimise(residuals, parameters, start, _TOLERANCE) for start in best_starts]
    return min(minima, key=lambda minimum: minimum.objective)


def _scanned_models(problem: Problem) -> list[Components]:
    """Return models that spread evenly over memory, and over the logarithms of rate and speed."""
    rough = leader_of(problem.rough).replace(**dict.fromkeys(problem.axes.widths, NARROW_FOOTPRINT))
    models: list[Components] = []
    for memory_level, rate_level, speed_level in _points_of_unit_cube():
        memory = _LONGEST_MEMORY * memory_level
        # The correlation's slope at the lag zero is `rate (1 - memory)`, and is spread evenly.
        rate = rough.rate * _RATE_FACTOR ** (2 * rate_level - 1) / (1 - memory)
        cone = rough.widened(_SPEED_FACTOR ** (2 * speed_level - 1))
        models.append((cone.replace(memory=memory, rate=rate), *noise_of(problem.rough)))
    return models


@functools.cache
def _points_of_unit_cube() -> list[list[float]]:
    return list(scipy.stats.qmc.Sobol(3, scramble=False).random(_SCANNED).tolist())
