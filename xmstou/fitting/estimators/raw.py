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
from xmstou.model.components.gamma_cone import FIXED_RATE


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
        fixed_rate = minimise(weighted, problem.parameters_with(FIXED_RATE), best.model)
    # The paper's estimate is kept unless it has run to a fixed rate.
    suffices = leader_of(best.model).memory < 1e-3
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
    # Smaller eigenvalues of a correlation matrix are rounding error.
    root = (directions / np.sqrt(np.maximum(eigenvalues, 1e-14))).T
    return np.asarray(root / deviations * math.sqrt(counts[0]))


def _expected(problem: Problem, model: Components) -> Floats:
    mean = leader_of(model).mean
    mean_square = problem.expect.variance(model) + mean**2
    return np.concatenate([[mean, mean_square], mean_square - problem.expect(model)])


def _search(
    problem: Problem, residuals: Residuals, promising: Sequence[Components] = ()
) -> Minimum:
    """Return the least of the minima near the `promising` models and the best of a scan.

    The numbers of scanned models and of searches are round choices, which trade the chance of
    missing the global minimum against time.
    """
    parameters = problem.parameters()
    # The round trip puts in the fixed values, and keeps the others within their bounds.
    scanned = [parameters.decode(parameters.encode(model)) for model in _scanned_models(problem)]
    scanned.sort(key=lambda model: np.sum(residuals(model) ** 2))
    best_starts = [*promising, *scanned][:3]
    # The lags are short and alike, so the objective is very flat near its minimum.
    minima = [minimise(residuals, parameters, start, tolerance=1e-10) for start in best_starts]
    return min(minima, key=lambda minimum: minimum.objective)


def _scanned_models(problem: Problem) -> list[Components]:
    """Return models that spread evenly over memory, and over the logarithms of rate and speed.

    They reach a factor of 30 each way from the rough model's rate, and of 10 from its speed.
    """
    rough = leader_of(problem.rough).replace(**dict.fromkeys(problem.axes.widths, NARROW_FOOTPRINT))
    models: list[Components] = []
    in_unit_cube = scipy.stats.qmc.Sobol(3, scramble=False).random(64)
    for memory_level, rate_level, speed_level in in_unit_cube.tolist():
        memory = 0.95 * memory_level  # at 1 the variance is infinite
        # The correlation's slope at the lag zero is `rate (1 - memory)`, and is spread evenly.
        rate = rough.rate * 30 ** (2 * rate_level - 1) / (1 - memory)
        cone = rough.widened(10 ** (2 * speed_level - 1))
        models.append((cone.replace(memory=memory, rate=rate), *noise_of(problem.rough)))
    return models
