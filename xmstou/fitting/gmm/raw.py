"""The paper's two-step GMM on raw moments, with a global search in each step.

The moments are the mean, the mean square, and the mean product of values a lag `h` apart::

    E[Y] = μ        E[Y²] = σ² + μ²        E[Y(p) Y(p + h)] = σ² + μ² - γ(h)

References
----------
Nguyen and Veraart, "Bridging between short-range and long-range dependence with mixed
spatio-temporal Ornstein-Uhlenbeck processes".
"""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple, Self, cast

import numpy as np
import scipy

from xmstou._types import Floats
from xmstou.fitting.gmm import starts
from xmstou.fitting.gmm.optimiser import Estimate, Residuals, Solution, minimise
from xmstou.fitting.gmm.parameters import ParameterSpace
from xmstou.fitting.gmm.problem import Problem
from xmstou.fitting.moments.on_grid import GridMoments
from xmstou.fitting.moments.trial import Trial

# Round choices, which trade the chance of missing the global minimum against time.
_SCANNED = 64  # models, whose objective is only evaluated
_REFINED = 3  # of those, from which a search starts
_LONGEST_MEMORY = 0.95  # that is scanned; at 1 the variance is infinite
_RATE_FACTOR = 30  # the scan reaches this far each way from the rough rate
_SPEED_FACTOR = 10  # and this far from the rough speed
_TOLERANCE = 1e-10  # the lags are short and alike, so the valleys are long and flat
_LEAST_EIGENVALUE = 1e-14  # of a correlation matrix; smaller ones are rounding error


class _Gram(NamedTuple):
    """Sums over all points of products of two moments' terms, on (moment, moment).

    A term is zero where one of its values is missing, and its indicator is 1 where none is.
    """

    terms: Floats
    terms_by_indicators: Floats
    indicators: Floats

    @classmethod
    def from_moments(cls, moments: GridMoments) -> Self:
        """Return the sums for the mean, the mean square, and the lags that have enough pairs."""
        assert moments.sums.gram is not None
        is_used = np.append([True, True], moments.kept)
        terms = np.flatnonzero(is_used)
        indicators = terms + len(is_used)
        return cls(
            terms=moments.sums.gram[np.ix_(terms, terms)],
            terms_by_indicators=moments.sums.gram[np.ix_(terms, indicators)],
            indicators=moments.sums.gram[np.ix_(indicators, indicators)],
        )

    @property
    def counts(self) -> Floats:
        """The number of terms of each moment."""
        return np.diag(self.indicators)

    def whitening(self, expected: Floats) -> Floats:
        """Return a root of `n S⁻¹`, where `S` is the terms' scatter about their expectation."""
        counts = self.counts
        mixed = self.terms_by_indicators * expected
        scatter = self.terms - mixed - mixed.T + self.indicators * np.outer(expected, expected)
        covariance = scatter * counts[0] / np.outer(counts, counts)
        # The moments have different units, so the correlations are inverted in its place.
        deviations = np.sqrt(np.diag(covariance))
        eigenvalues, directions = np.linalg.eigh(covariance / np.outer(deviations, deviations))
        root = (directions / np.sqrt(np.maximum(eigenvalues, _LEAST_EIGENVALUE))).T
        return np.asarray(root / deviations * math.sqrt(counts[0]))


def estimate(problem: Problem) -> Estimate:
    """Fit with identity weights, and then with the inverse of the paper's matrix `S`."""
    options = problem.options
    gram = _Gram.from_moments(cast("GridMoments", problem.moments))  # others were refused
    # With fewer terms than moments `S` is singular, and with few more it is nearly so.
    if gram.counts.min() < 2 * len(gram.counts):
        raise ValueError("The data are too small or too sparse for these steps. Use shorter ones.")
    observed = np.diag(gram.terms_by_indicators) / gram.counts
    parameters = problem.parameters(options.fixed_rate)

    def unweighted(model: Trial) -> Floats:
        # One common factor leaves the minimum where it is, and makes the tolerances relative.
        return (_expected(problem, model) - observed) / problem.moments.sums.variance

    first = _search(problem, parameters, unweighted)
    whitening = gram.whitening(_expected(problem, first.model))

    def weighted(model: Trial) -> Floats:
        return np.asarray(whitening @ (_expected(problem, model) - observed))

    best = _search(problem, parameters, weighted, promising=[first.model])
    with_fixed_rate = None
    if options.fixed_rate:
        with_fixed_rate = best
    elif options.admits_fixed_rate:
        with_fixed_rate = minimise(weighted, problem.parameters(fixed_rate=True), best.model)
    return Estimate(best, with_fixed_rate, statistic=best.objective)


def _expected(problem: Problem, model: Trial) -> Floats:
    semivariances, variance = problem.expect(model)
    mean_square = variance + model.mean**2
    return np.concatenate([[model.mean, mean_square], mean_square - semivariances])


def _search(
    problem: Problem,
    parameters: ParameterSpace,
    residuals: Residuals,
    promising: Sequence[Trial] = (),
) -> Solution:
    """Return the least of the minima near the `promising` models and the best of a scan."""
    # The round trip puts in the fixed values, and keeps the others within their bounds.
    scanned = [parameters.decode(parameters.encode(model)) for model in _scanned_models(problem)]
    scanned.sort(key=lambda model: np.sum(residuals(model) ** 2))
    best_starts = [*promising, *scanned][:_REFINED]
    minima = [minimise(residuals, parameters, start, _TOLERANCE) for start in best_starts]
    return min(minima, key=lambda solution: solution.objective)


def _scanned_models(problem: Problem) -> list[Trial]:
    """Return models that spread evenly over memory, and over the logarithms of rate and speed."""
    rough = problem.rough
    if problem.options.footprint:
        rough = rough._replace(widths=starts.NARROW_FOOTPRINT)
    models = []
    for memory_level, rate_level, speed_level in _points_of_unit_cube():
        memory = _LONGEST_MEMORY * memory_level
        # The correlation's first slope is `rate (1 - memory)`, and that is what is spread.
        rate = rough.shape.rate * _RATE_FACTOR ** (2 * rate_level - 1) / (1 - memory)
        factor = _SPEED_FACTOR ** (2 * speed_level - 1)
        speeds = tuple(
            speed * factor if name else speed
            for speed, name in zip(rough.shape.speeds, problem.axes.speeds, strict=True)
        )
        shape = rough.shape._replace(memory=memory, rate=rate, speeds=speeds)
        models.append(rough.with_shape(shape))
    return models


@functools.cache
def _points_of_unit_cube() -> list[list[float]]:
    return list(scipy.stats.qmc.Sobol(3, scramble=False).random(_SCANNED).tolist())
