"""The inverse Gaussian basis."""

import dataclasses
import math

import numpy as np

from xmstou._types import Array, Floats
from xmstou.model.bases.small_jumps import PositiveBasis


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class InverseGaussianBasis(PositiveBasis):
    """Noise whose total in any volume is inverse Gaussian. Its fields are never negative.

    Parameters
    ----------
    mean, variance : float
        Of the noise in a unit of space-time volume. Both are positive.
    accuracy : float, optional
        The error allowed in a simulated field's skewness and excess kurtosis.
    """

    @property
    def _scale(self) -> float:
        return 2 * self.variance / self.mean

    @property
    def _tail_lengths(self) -> tuple[float, ...]:
        return (self._scale,)

    def _density(self, size: Floats) -> Floats:
        return (
            self.mean / math.sqrt(math.pi * self._scale) * np.exp(-size / self._scale) / size**1.5
        )

    def cumulant(self, order: int) -> float:
        """Return a cumulant of the seed."""
        return self.mean * math.gamma(order - 0.5) / math.gamma(0.5) * self._scale ** (order - 1)

    def log_characteristic(self, theta: Floats) -> Array:
        """Return the log of the seed's characteristic function."""
        return np.asarray(2j * self.mean * theta / (1 + np.sqrt(1 - 1j * self._scale * theta)))
