"""The Gaussian basis."""

import dataclasses
import math

import numpy as np

from xmstou import _checks
from xmstou._types import Array, Floats
from xmstou.model.bases.base import Approximation, LevyBasis
from xmstou.model.quantiles import Quantiles


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class GaussianBasis(LevyBasis):
    """Gaussian white noise, simulated by many small jumps up and down.

    Parameters
    ----------
    mean, variance : float
        Of the noise in a unit of space-time volume.
    accuracy : float, optional
        The excess kurtosis that a simulated field may have. Cost goes with its inverse.
    """

    mean: float
    variance: float
    accuracy: float = 0.05

    def __post_init__(self) -> None:
        self._set(
            mean=_checks.finite("mean", self.mean),
            variance=_checks.positive("variance", self.variance),
            accuracy=_checks.positive("accuracy", self.accuracy),
        )

    def cumulant(self, order: int) -> float:
        """Return a cumulant of the seed."""
        return {1: self.mean, 2: self.variance}.get(order, 0.0)

    def log_characteristic(self, theta: Floats) -> Array:
        """Return the log of the seed's characteristic function."""
        return 1j * self.mean * theta - self.variance * theta**2 / 2

    def approximate(self, to_skewness: float, to_kurtosis: float) -> Approximation:
        """Return jumps of one size and either sign: no law gets as close with fewer."""
        kurtosis = self.accuracy * (1 - 1e-6)  # rounding must not carry it past the promise
        size = math.sqrt(kurtosis / (to_kurtosis * self.variance))
        sizes = Quantiles.of_atoms(np.array([-size, size]), np.ones(2))
        return Approximation(self.variance / size**2, self.mean, sizes, size, 0.0, kurtosis)
