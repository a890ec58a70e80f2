"""The Gamma basis."""

import dataclasses
import math

import numpy as np
import scipy

from xmstou._types import Array, Floats
from xmstou.model.bases.small_jumps import PositiveBasis


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class GammaBasis(PositiveBasis):
    """Noise whose total in any volume is Gamma distributed. Its fields are never negative.

    With ``s = variance / mean``, jumps of the size ``z > 0`` have the Lévy density
    ``(mean / s) exp(-z / s) / z``.

    Parameters
    ----------
    mean, variance : float
        Of the noise in a unit of space-time volume. Both are positive.
    accuracy : float, optional
        The error allowed in a simulated field's skewness and excess kurtosis.

    References
    ----------
    Wolpert and Ickstadt (1998), "Poisson/gamma random field models for spatial statistics",
    Biometrika 85, 251-267.
    """

    @property
    def _scale(self) -> float:
        return self.variance / self.mean

    def _levy_density(self, size: Floats) -> Floats:
        return self.mean / self._scale * np.exp(-size / self._scale) / size

    def cumulant(self, order: int) -> float:
        """Return the seed's cumulant of the order `n`, which is `mean (n - 1)! s**(n - 1)`."""
        return self.mean * math.factorial(order - 1) * self._scale ** (order - 1)

    def log_characteristic(self, theta: Floats) -> Array:
        """Return `-(mean / s) log(1 - i s theta)`."""
        return np.asarray(-self.mean / self._scale * scipy.special.log1p(-1j * self._scale * theta))
