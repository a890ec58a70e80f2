"""Jumps at Poisson points."""

import dataclasses
import functools

from xmstou import _checks
from xmstou._types import Array, Floats
from xmstou.model import distributions
from xmstou.model.bases.base import Approximation, LevyBasis
from xmstou.model.quantiles import Quantiles


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class CompoundPoisson(LevyBasis):
    """Jumps of random size at Poisson points in space-time. It is simulated exactly.

    With ``J`` the size of a jump, the total in a unit of space-time volume has the cumulants
    ``intensity * E[J**n]``, and `drift` adds to the first.

    Parameters
    ----------
    intensity : float
        Jumps per unit of space-time volume: per time unit and space unit to the power `ndim`.
    jumps : frozen scipy.stats distribution
        The size of a jump, in the field's units. It must have a variance.
    drift : float, optional
        A constant density, in the field's units per unit of space-time volume.

    References
    ----------
    Kingman (1993), "Poisson Processes", Oxford University Press.
    """

    intensity: float
    jumps: distributions.Distribution
    drift: float = 0.0

    def __post_init__(self) -> None:
        self._set(
            intensity=_checks.positive("intensity", self.intensity),
            jumps=distributions.with_variance("jumps", self.jumps),
            drift=_checks.finite("drift", self.drift),
        )
        if self.variance == 0:
            raise ValueError("All jumps are zero, so the field has no variance. Give them a size.")

    @functools.cached_property
    def mean(self) -> float:
        """The mean of the seed."""
        return self.drift + self.intensity * distributions.raw_moment(self.jumps, 1)

    @functools.cached_property
    def variance(self) -> float:
        """The variance of the seed."""
        return self.intensity * distributions.raw_moment(self.jumps, 2)

    @functools.cached_property
    def _sizes(self) -> Quantiles:
        return Quantiles.of_distribution(self.jumps)

    def cumulant(self, order: int) -> float:
        """Return a cumulant of the seed."""
        if order == 1:
            return self.mean
        if order == 2:
            return self.variance
        return self.intensity * distributions.raw_moment(self.jumps, order)

    def log_characteristic(self, theta: Floats) -> Array:
        """Return `i drift theta + intensity (E[exp(i theta J)] - 1)`."""
        return 1j * self.drift * theta + self.intensity * self._sizes.characteristic_change(theta)

    def approximate(self, to_skewness: float, to_kurtosis: float) -> Approximation:
        """Return the jumps themselves."""
        return Approximation(intensity=self.intensity, drift=self.drift, sizes=self._sizes)
