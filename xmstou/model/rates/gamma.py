"""Gamma-distributed rates."""

from __future__ import annotations

import dataclasses
import functools
import math

import numpy as np
import scipy

from xmstou import _checks
from xmstou._types import Floats
from xmstou.model.distributions import Distribution
from xmstou.model.rates.density import DensityRate


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class GammaRate(DensityRate):
    """Gamma-distributed decay rates, which give correlations that fall as a power.

    With a cone in `d` dimensions the field exists for ``alpha > d + 1``, and has long memory
    for ``alpha <= d + 2``. Its correlation in time is ``(1 + lag / beta)**-(alpha - d - 1)``.

    Parameters
    ----------
    alpha : float
        Shape, without units.
    beta : float
        Rate parameter (not scale), in time units. The mean decay rate is ``alpha / beta``.

    References
    ----------
    Nguyen and Veraart, "Bridging between short-range and long-range dependence with mixed
    spatio-temporal Ornstein-Uhlenbeck processes".
    """

    alpha: float
    beta: float

    def __post_init__(self) -> None:
        self._set(
            alpha=_checks.positive("alpha", self.alpha),
            beta=_checks.positive("beta", self.beta),
        )

    @functools.cached_property
    def _law(self) -> Distribution:
        return scipy.stats.gamma(self.alpha, scale=1 / self.beta)

    @property
    def tail_index(self) -> float:
        """The index is the shape, since the density goes as `rate**(alpha - 1)` near zero."""
        return self.alpha

    def log_laplace(self, s: Floats) -> Floats:
        """Return `log M(s)`, for the Laplace transform `M(s) = (1 + s / beta)**-alpha`."""
        return -self.alpha * np.log1p(s / self.beta)

    def laplace_slope(self, s: Floats) -> Floats:
        """Return `-M'(s)`."""
        return self.alpha / self.beta * np.exp(-(self.alpha + 1) * np.log1p(s / self.beta))

    def gamma_mixture(self, shape: float, s: Floats) -> Floats:
        """Return `E[P(shape, rate * s)]`, with `P` the regularised incomplete gamma function.

        This is the chance that a ratio of two Gamma variables is below `x = s / beta`. The ratio
        is beta-prime distributed, so with `I` the regularised incomplete beta function it is::

            I(shape, alpha; x / (1 + x)) = 1 - I(alpha, shape; 1 / (1 + x))
        """
        x = s / self.beta
        lower = scipy.special.betainc(shape, self.alpha, x / (1 + x))
        upper = scipy.special.betainc(self.alpha, shape, 1 / (1 + x))
        # At x = 1000, the first form has lost three digits of its argument's distance from 1.
        return np.asarray(np.where(x < 1e3, lower, 1 - upper))

    def tilted(self, order: float) -> tuple[float, GammaRate]:
        """Return `log E[rate**-order]`, and the law reweighted by that power.

        The moment is `beta**order Γ(alpha - order) / Γ(alpha)`, and the law is Gamma again.
        """
        shape = self.alpha - order
        log_moment = order * math.log(self.beta) - math.log(scipy.special.poch(shape, order))
        return log_moment, GammaRate(alpha=shape, beta=self.beta)

    def existence_condition(self, order: float) -> str:
        """Say what must hold for `E[rate**-order]` to be finite."""
        return (
            f"it needs alpha > {order:g} (that is d + 1 for a cone, power * d + 1 in general), "
            f"but alpha is {self.alpha:g}"
        )
