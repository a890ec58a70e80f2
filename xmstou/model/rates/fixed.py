"""One rate for all jumps."""

from __future__ import annotations

import dataclasses
import math

import numpy as np
import scipy

from xmstou import _checks
from xmstou._types import Floats
from xmstou.model.rates.discrete import AtomicRate


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class FixedRate(AtomicRate):
    """One decay rate for all jumps: the STOU process, whose memory is exponential.

    The correlation in time is ``exp(-rate * lag)``.

    Parameters
    ----------
    rate : float
        The rate, in inverse time units.

    References
    ----------
    Barndorff-Nielsen and Schmiegel (2004), "Lévy-based spatial-temporal modelling, with
    applications to turbulence", Russian Mathematical Surveys 59, 65-90.

    Nguyen and Veraart (2017), "Spatio-temporal Ornstein-Uhlenbeck processes: theory, simulation
    and statistical inference", Scandinavian Journal of Statistics 44, 46-80.
    """

    rate: float

    def __post_init__(self) -> None:
        self._set(rate=_checks.positive("rate", self.rate))

    def _atoms(self) -> tuple[Floats, Floats]:
        return np.array([self.rate]), np.ones(1)

    def log_laplace(self, s: Floats) -> Floats:
        """Return `log M(s)`, for the Laplace transform `M(s) = exp(-rate * s)`."""
        return -self.rate * s

    def laplace_slope(self, s: Floats) -> Floats:
        """Return `-M'(s)`."""
        return self.rate * np.exp(-self.rate * s)

    def gamma_mixture(self, shape: float, s: Floats) -> Floats:
        """Return `P(shape, rate * s)`, with `P` the regularised incomplete gamma function."""
        return np.asarray(scipy.special.gammainc(shape, self.rate * s))

    def tilted(self, order: float) -> tuple[float, FixedRate]:
        """Return `log E[rate**-order]`, and the law, which no weighting changes."""
        return -order * math.log(self.rate), self
