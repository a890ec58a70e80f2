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
    ``scipy.stats.norminvgauss(alpha * delta, beta * delta, loc=mu, scale=delta)``. Jumps of the
    size ``z`` have the Lévy density ``(delta alpha / π) exp(beta z) K1(alpha |z|) / |z|``, where
    ``K1`` is the modified Bessel function of the second kind.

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

    References
    ----------
    Barndorff-Nielsen (1997), "Normal inverse Gaussian distributions and stochastic volatility
    modelling", Scandinavian Journal of Statistics 24, 1-13.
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

    def _levy_density(self, size: Floats) -> Floats:
        # `k1e(x)` is `K1(x) exp(x)`. With both exponentials in one, neither can overflow.
        x = self.alpha * np.abs(size)
        shape = scipy.special.k1e(x) * np.exp(self.beta * size - x) / np.abs(size)
        return np.asarray(self.delta * self.alpha / math.pi * shape)

    def cumulant(self, order: int) -> float:
        """Return a cumulant of the seed.

        With `γ² = alpha² - beta²`, and `a` and `b` the signed lengths of the two tails, the
        cumulant generating function is::

            mu t + delta γ (1 - sqrt(1 - a t) sqrt(1 - b t))

        Each root has a binomial series, and the product's coefficients are their convolution.
        """
        powers = np.arange(order + 1)
        binomials = scipy.special.binom(0.5, powers)
        a, b = self._tail_lengths
        lower_series = binomials * (-a) ** powers
        upper_series = binomials * (-b) ** powers
        coefficient = float(lower_series @ upper_series[::-1])
        from_jumps = -self.delta * self._gamma * math.factorial(order) * coefficient
        return from_jumps + (self.mu if order == 1 else 0.0)

    def log_characteristic(self, theta: Floats) -> Array:
        """Return `i mu theta + delta (γ - sqrt(alpha² - (beta + i theta)²))`."""
        # As a quotient, the difference does not cancel for small theta.
        change = theta * (theta - 2j * self.beta)
        root = np.sqrt(self._gamma**2 + change)
        return np.asarray(1j * self.mu * theta - self.delta * change / (self._gamma + root))
