"""The Gaussian basis."""

import dataclasses
import math

import numpy as np

from xmstou import _checks
from xmstou._types import Array, Floats
from xmstou.model.bases.base import Approximation, LevyBasis
from xmstou.model.quantiles import Quantiles

MOST_WAVES = 2**22  # they take about 200 MB in each process
# A sum of only a few waves is far from a Gaussian field. The later terms of a sum of models are
# thinned to no fewer than this, so the number is part of the random stream.
FEWEST_WAVES = 64


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class GaussianBasis(LevyBasis):
    """Gaussian white noise, simulated by waves, or by many small jumps up and down.

    Parameters
    ----------
    mean, variance : float
        Of the noise in a unit of space-time volume.
    accuracy : float, optional
        The excess kurtosis that a field of jumps may have. Cost goes with its inverse.
    waves : int, optional
        Simulate the field as a sum of this many waves, from 64 to 2**22; 2**16 suits most uses.
        The cost then does not depend on the field's scales. The ambit set must be a cone.

    Examples
    --------
    >>> smooth = xm.MSTOU(1, xm.GammaRate(4, 1), xm.Cone(1), xm.GaussianBasis(0, 1, waves=2**16))
    >>> xm.grid(time=np.arange(100.0), x=np.arange(50.0)).mstou.simulate(smooth, seed=1).shape
    (100, 50)
    """

    mean: float
    variance: float
    accuracy: float = 0.05
    waves: int | None = dataclasses.field(default=None, kw_only=True, metadata={"format": 2})

    def __post_init__(self) -> None:
        self._set(
            mean=_checks.finite("mean", self.mean),
            variance=_checks.positive("variance", self.variance),
            accuracy=_checks.positive("accuracy", self.accuracy),
        )
        if self.waves is not None:
            self._set(waves=_checks.integer("waves", self.waves, FEWEST_WAVES))
            if self.waves > MOST_WAVES:
                raise ValueError(f"waves may be at most 2**22, not {self.waves:,}. Try 2**16.")

    def cumulant(self, order: int) -> float:
        """Return a cumulant of the seed. All beyond the second are zero."""
        if order == 1:
            return self.mean
        if order == 2:
            return self.variance
        return 0.0

    def log_characteristic(self, theta: Floats) -> Array:
        """Return `i mean theta - variance theta² / 2`."""
        return 1j * self.mean * theta - self.variance * theta**2 / 2

    def approximate(self, to_skewness: float, to_kurtosis: float) -> Approximation:
        """Return jumps of one size and either sign, the fewest that can reach the `accuracy`.

        Jumps of the size `±a` at the intensity `variance / a²` have the right variance, no
        skewness, and the fourth cumulant `variance a²`. The size is the largest that `accuracy`
        allows.
        """
        kurtosis = self.accuracy * (1 - 1e-6)  # rounding must not carry it past `accuracy`
        size = math.sqrt(kurtosis / (to_kurtosis * self.variance))
        return Approximation(
            intensity=self.variance / size**2,
            drift=self.mean,
            sizes=Quantiles.of_atoms(np.array([-size, size]), np.ones(2)),
            threshold=size,
            kurtosis_error=kurtosis,
        )
