"""The inverse Gaussian basis."""

import dataclasses
import math

import numpy as np

from xmstou._types import Array, Floats
from xmstou.model.bases.small_jumps import PositiveBasis


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class InverseGaussianBasis(PositiveBasis):
    """Noise whose total in any volume is inverse Gaussian. Its fields are never negative.

    With ``s = 2 variance / mean``, jumps of the size ``z > 0`` have the Lévy density
    ``mean exp(-z / s) / sqrt(π s z³)``.

    Parameters
    ----------
    mean, variance : float
        Of the noise in a unit of space-time volume. Both are positive.
    accuracy : float, optional
        The error allowed in a simulated field's skewness and excess kurtosis.

    References
    ----------
    Barndorff-Nielsen (1998), "Processes of normal inverse Gaussian type", Finance and Stochastics
    2, 41-68.
    """

    @property
    def _scale(self) -> float:
        return 2 * self.variance / self.mean

    def _levy_density(self, size: Floats) -> Floats:
        factor = self.mean / math.sqrt(math.pi * self._scale)
        return factor * np.exp(-size / self._scale) / size**1.5

    def cumulant(self, order: int) -> float:
        """Return the seed's cumulant of the order `n`: `mean s**(n - 1) Γ(n - 1/2) / Γ(1/2)`."""
        return self.mean * math.gamma(order - 0.5) / math.gamma(0.5) * self._scale ** (order - 1)

    def log_characteristic(self, theta: Floats) -> Array:
        """Return `(2 mean / s) (1 - sqrt(1 - i s theta))`."""
        # As a quotient, it does not cancel for small theta.
        return np.asarray(2j * self.mean * theta / (1 + np.sqrt(1 - 1j * self._scale * theta)))
