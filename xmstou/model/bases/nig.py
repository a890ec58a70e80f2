"""The normal inverse Gaussian basis."""

import dataclasses
import math

import numpy as np
import scipy

from xmstou import _checks
from xmstou._types import Array, Floats
from xmstou.model.bases.small_jumps import InfiniteActivityBasis


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class NIGBasis(InfiniteActivityBasis):
    """Normal inverse Gaussian noise: either sign, heavy tails, and skewed if asked.

    The total in a unit of space-time volume is distributed as
    ``scipy.stats.norminvgauss(alpha * delta, beta * delta, loc=mu, scale=delta)``.

    Parameters
    ----------
    alpha : float
        Steepness of the tails, in inverse field units.
    beta : float
        Asymmetry, in inverse field units, with ``abs(beta) < alpha``.
    delta : float
        Scale, in field units per unit of space-time volume.
    mu : float, optional
        Location, in field units per unit of space-time volume.
    accuracy : float, optional
        The error allowed in a simulated field's skewness and excess kurtosis.
    """

    alpha: float
    beta: float
    delta: float
    mu: float = 0.0
    accuracy: float = 0.05

    def __post_init__(self) -> None:
        self._set(
            alpha=_checks.positive("alpha", self.alpha),
            beta=_checks.finite("beta", self.beta),
            delta=_checks.positive("delta", self.delta),
            mu=_checks.finite("mu", self.mu),
            accuracy=_checks.positive("accuracy", self.accuracy),
        )
        if abs(self.beta) >= self.alpha:
            raise ValueError("A NIG basis has a variance only if abs(beta) < alpha. Lower beta.")

    @property
    def mean(self) -> float:
        """The mean of the seed."""
        return self.cumulant(1)

    @property
    def variance(self) -> float:
        """The variance of the seed."""
        return self.cumulant(2)

    @property
    def _gamma(self) -> float:
        return math.sqrt(self.alpha**2 - self.beta**2)

    @property
    def _tail_lengths(self) -> tuple[float, ...]:
        return -1 / (self.alpha + self.beta), 1 / (self.alpha - self.beta)

    def _density(self, size: Floats) -> Floats:
        steep = self.alpha * np.abs(size)
        shape = scipy.special.k1e(steep) * np.exp(self.beta * size - steep) / np.abs(size)
        return np.asarray(self.delta * self.alpha / math.pi * shape)

    def cumulant(self, order: int) -> float:
        """Return a cumulant of the seed."""
        # The generating function is a product of two roots, each with a binomial series.
        n = np.arange(order + 1)
        down, up = (scipy.special.binom(0.5, n) * (-length) ** n for length in self._tail_lengths)
        of_jumps = -self.delta * self._gamma * math.factorial(order) * float(down @ up[::-1])
        return of_jumps + (self.mu if order == 1 else 0.0)

    def log_characteristic(self, theta: Floats) -> Array:
        """Return the log of the seed's characteristic function."""
        change = theta * (theta - 2j * self.beta)
        root = np.sqrt(self._gamma**2 + change)
        return np.asarray(1j * self.mu * theta - self.delta * change / (self._gamma + root))
