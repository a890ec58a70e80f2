"""How well each memory index fits the long lags, by generalised least squares.

The temporal variogram is fitted with::

    γ(τ) = nugget + a ∫_0^τ (1 + u r s)**(-1 / u) ds + b τ² + Σ c_j cos(ω_j τ)

The integral is the variogram of Gamma rates, with the memory index `u = 1 / (k + 1)`: zero for
exponential decay, and 1/2 or more for long memory. The last two terms allow for the removal of a
trend and of cycles. All but `u` and the rate `r` enter linearly, and are projected out.

References
----------
Golub, G. H. and Pereyra, V. (1973). The differentiation of pseudo-inverses and nonlinear least
squares problems whose variables separate. SIAM Journal on Numerical Analysis, 10, 413-432.
"""

import itertools
import math
from typing import NamedTuple

import numpy as np
import scipy

from xmstou._types import Floats
from xmstou.memory.long_lags import LongLags

UNKNOWNS = 5  # the nugget, a, u, r and b; each line adds one

# Neighbouring lags err almost alike. This share of ridge lets their covariance be factored.
_RIDGE = 1e-9
# Bounds on a rate times a lag. A slower decay is a straight line up to the last lag.
_SLOWEST = 0.1
# A faster one has become a pure power before the first lag.
_FASTEST = 100
# An exponential has become a constant sooner.
_FASTEST_EXPONENTIAL = 10
# The rate is sought on a grid of its logarithm, for all indices at once, with a step of about 1/2.
_FIRST_RATES = 25
# Each further round looks at a grid four times finer, around the best.
_FINER_GRID = np.linspace(-0.75, 0.75, 7)
_ROUNDS = 7  # so the last has a step of about 1e-4
# Two exponentials start from the best pair of so many rates.
_STARTING_RATES = 10
# Their objective is only set beside a quantile of chi-squared, so it needs few digits.
_RIVAL_TOLERANCE = 1e-3
_DIFFERENCE_STEP = 1e-4  # for derivatives, of which only the direction is used
_TINY = 1e-300  # keeps logarithms and ratios finite


class Minima(NamedTuple):
    """For each of some indices, the least objective and the rate at which it lies."""

    indices: Floats
    objectives: Floats
    log_rates: Floats


class Objective:
    """The weighted sum of squares on the lags from the one numbered `first` on."""

    def __init__(self, variogram: LongLags, first: int) -> None:
        self.lags = variogram.lags[first:]
        self.freedom = len(self.lags) - UNKNOWNS - len(variogram.frequencies)
        self._shares = variogram.shares[first:]

        covariance = variogram.covariance[first:, first:]
        ridge = _RIDGE * np.diag(covariance) + (_RIDGE * variogram.semivariance.max()) ** 2
        whitening = np.linalg.inv(np.linalg.cholesky(covariance + np.diag(ridge)))
        nugget_and_lines = np.cos(np.outer(self.lags, [0.0, *variogram.frequencies]))
        trend = (self.lags / self.lags[-1]) ** 2
        terms = whitening @ np.column_stack([nugget_and_lines, trend])
        beyond_terms = scipy.linalg.null_space((terms / np.linalg.norm(terms, axis=0)).T)
        # A variogram times this has independent errors of variance 1, and has lost those terms.
        self._projection = whitening.T @ beyond_terms
        self._data = variogram.semivariance[first:] @ self._projection

    def minima(self, indices: Floats) -> Minima:
        """Return the least objective over all other unknowns, at each index."""
        slowest = math.log(_SLOWEST / self.lags[-1])
        fastest = math.log(_FASTEST / self.lags[0])
        log_rates = np.tile(np.linspace(slowest, fastest, _FIRST_RATES), (len(indices), 1))
        rows = np.arange(len(indices))
        for _ in range(_ROUNDS):
            shapes = self._shapes(indices[:, None], log_rates)
            overlaps = np.maximum(shapes @ self._data, 0)  # the factor `a` cannot be negative
            explained = overlaps**2 / (np.vecdot(shapes, shapes) + _TINY)
            best = log_rates[rows, explained.argmax(axis=1)]
            step = log_rates[0, 1] - log_rates[0, 0]
            log_rates = best[:, None] + step * _FINER_GRID
        objectives = self._data @ self._data - explained.max(axis=1)
        return Minima(indices=indices, objectives=objectives, log_rates=best)

    def least_for_two_rates(self) -> float:
        """Return the least objective for a sum of two exponential variograms: short memory."""

        def residuals(log_rates: Floats) -> Floats:
            shapes = -np.expm1(-np.exp(log_rates)[:, None] * (self.lags - self.lags[0]))
            design = (shapes @ self._projection).T
            sills = scipy.optimize.nnls(design, self._data)[0]
            return np.asarray(self._data - design @ sills)

        slowest = math.log(_SLOWEST / self.lags[-1])
        fastest = math.log(_FASTEST_EXPONENTIAL / self.lags[0])
        within_bounds = np.linspace(slowest, fastest, _STARTING_RATES + 2)[1:-1]
        pairs = np.array(list(itertools.combinations(within_bounds, 2)))
        start = min(pairs, key=lambda pair: float(np.sum(residuals(pair) ** 2)))
        solution = scipy.optimize.least_squares(
            residuals, start, bounds=(slowest, fastest), ftol=_RIVAL_TOLERANCE
        )
        return 2 * float(solution.cost)  # SciPy's cost is half the sum of squares

    def excess_variance(self, index: float, log_rate: float) -> float:
        """Return the index's variance between stretches of the record, over the Gaussian one."""
        shape, at_higher_rate, at_higher_index = self._shapes(
            index + np.array([0, 0, _DIFFERENCE_STEP]),
            log_rate + np.array([0, _DIFFERENCE_STEP, 0]),
        )
        # The estimate follows only that change of shape which the factor and the rate cannot make.
        changes = np.column_stack([shape, at_higher_rate - shape, at_higher_index - shape])
        direction = np.linalg.qr(changes).Q[:, -1]
        effects = self._projection @ direction @ self._shares
        stretches = len(effects)
        return float(effects @ effects * stretches / (stretches - 1))

    def _shapes(self, index: Floats, log_rate: Floats) -> Floats:
        """The integral, up to a constant and a positive factor; projected.

        Taken from the first lag `τ₀` on, it is `(1 - (1 + u r' (τ - τ₀))**(1 - 1 / u)) / (1 - u)`,
        where `r' = r / (1 + u r τ₀)`.
        """
        u = index[..., None]
        rate = np.exp(log_rate)[..., None]
        # A negative index gives a finite range. The two floors hold the curve flat beyond it.
        slowed_rate = rate / np.maximum(1 + u * rate * self.lags[0], 1e-3)
        base = np.maximum(1 + u * slowed_rate * (self.lags - self.lags[0]), _TINY)
        integral = -np.expm1((1 - 1 / u) * np.log(base)) / (1 - u)
        return np.asarray(integral @ self._projection)
