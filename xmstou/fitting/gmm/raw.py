"""The paper's two-step GMM on raw moments, with a global search in each step."""

import functools
import math
from collections.abc import Callable

import numpy as np
import scipy

from xmstou._types import Floats
from xmstou.fitting.gmm.optimiser import Estimate, Solution, minimise
from xmstou.fitting.gmm.parameters import Parameters
from xmstou.fitting.gmm.problem import Problem
from xmstou.fitting.moments.candidate import Candidate
from xmstou.fitting.moments.on_grid import GridMoments

_SCANNED, _REFINED = 64, 3


def estimate(problem: Problem) -> Estimate:
    """Fit with identity weights, and then with the inverse of the paper's matrix S."""
    gram = problem.moments.sums.gram
    assert gram is not None
    assert isinstance(problem.moments, GridMoments)
    used = np.append([True, True], problem.moments.kept)
    gram = gram[np.ix_(*[np.tile(used, 2)] * 2)]
    size = len(gram) // 2
    products, mixed, both = gram[:size, :size], gram[:size, size:], gram[size:, size:]
    if (counts := np.diag(both)).min() < 2 * size:
        raise ValueError("The data are too small or too sparse for these steps. Use shorter ones.")
    observed = np.diag(mixed) / counts

    def expected(model: Candidate) -> Floats:
        semivariance, variance = problem.expect(model)
        square = variance + model.mean**2
        return np.concatenate([[model.mean, square], square - semivariance])

    parameters = problem.parameters(problem.options.rate == "fixed")
    # One common factor leaves the minimum where it is, and makes the tolerances relative.
    first = _search(
        problem, parameters, lambda m: (expected(m) - observed) / problem.moments.sums.variance, []
    )
    at_first = expected(first.model)
    cross = mixed * at_first
    scatter = products - cross - cross.T + both * np.outer(at_first, at_first)
    s_matrix = scatter * counts[0] / np.outer(counts, counts)
    scale = np.sqrt(np.diag(s_matrix))
    variances, directions = np.linalg.eigh(s_matrix / np.outer(scale, scale))
    whiten = (directions / np.sqrt(np.maximum(variances, 1e-14))).T / scale * math.sqrt(counts[0])

    def weighted(model: Candidate) -> Floats:
        return np.asarray(whiten @ (expected(model) - observed))

    best = _search(problem, parameters, weighted, [first.model])
    limit = best if problem.options.rate == "fixed" else None
    if limit is None and problem.options.admits_fixed_rate:
        limit = minimise(weighted, problem.parameters(True), best.model)
    return Estimate(best, limit, best.objective)


def _search(
    problem: Problem,
    parameters: Parameters,
    residuals: Callable[[Candidate], Floats],
    known: list[Candidate],
) -> Solution:
    """Scan memory, time scale and speed over their range, and refine the best few."""
    rough = problem.rough._replace(widths=(0.6, 0.6) if problem.options.footprint else (0.0, 0.0))
    scanned = []
    for memory, rate, speed in _scan():
        speeds = zip(rough.correlogram.speeds, problem.form.speeds, strict=True)
        correlogram = rough.correlogram._replace(
            memory=0.95 * memory,
            rate=rough.correlogram.rate * 30 ** (2 * rate - 1) / (1 - 0.95 * memory),
            speeds=tuple(c * 10 ** (2 * speed - 1) if name else c for c, name in speeds),
        )
        scanned.append(
            parameters.decode(parameters.encode(rough._replace(correlogram=correlogram)))
        )
    scanned.sort(key=lambda model: np.sum(residuals(model) ** 2))
    found = (
        minimise(residuals, parameters, start, 1e-10) for start in [*known, *scanned][:_REFINED]
    )
    return min(found, key=lambda solution: solution.objective)


@functools.cache
def _scan() -> list[list[float]]:
    return list(scipy.stats.qmc.Sobol(3, scramble=False).random(_SCANNED).tolist())
