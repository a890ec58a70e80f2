"""The interface of a law of decay rates, and the quadrature rule that approximates any such law."""

from __future__ import annotations

import abc
import dataclasses
import functools
from typing import Protocol

import numpy as np
import scipy

from xmstou._types import Floats
from xmstou.model.part import Part
from xmstou.model.quantiles import Quantiles


class LaplaceTransform(Protocol):
    """The Laplace transform `M(s) = E[exp(-rate * s)]` of a law of rates."""

    def log_laplace(self, s: Floats) -> Floats:
        """Return `log M(s)`."""

    def laplace_slope(self, s: Floats) -> Floats:
        """Return `-M'(s)`."""

    def gamma_mixture(self, shape: float, s: Floats) -> Floats:
        """Return `E[P(shape, rate * s)]`, with `P` the regularised incomplete gamma function."""


@dataclasses.dataclass(frozen=True, eq=False)
class WeightedRates:
    """Weighted rates: a discrete law, or a quadrature rule for a continuous one."""

    rates: Floats
    log_weights: Floats

    def log_laplace(self, s: Floats) -> Floats:
        """Return `log M(s) = log Σ weight exp(-rate s)`, precise for small and for large `s`."""
        arguments = np.ravel(s)
        logarithm = np.empty(arguments.size)
        # An array on (argument, rate) is kept to 8 MB.
        batch_count = arguments.size * self.rates.size // 2**20 + 1
        for batch in np.array_split(np.arange(arguments.size), batch_count):
            exponents = -np.outer(arguments[batch], self.rates)
            # Above a half, `M - 1` holds the digits. Below, a sum in logarithms cannot underflow.
            change = np.expm1(exponents) @ np.exp(self.log_weights)
            logarithm[batch] = np.log1p(np.maximum(change, -0.5))
            below_half = change < -0.5
            if below_half.any():
                log_terms = exponents[below_half] + self.log_weights
                logarithm[batch[below_half]] = scipy.special.logsumexp(log_terms, axis=1)
        return logarithm.reshape(np.shape(s))

    def laplace_slope(self, s: Floats) -> Floats:
        """Return `-M'(s)`: the mean rate, times the transform of the law weighted by the rate."""
        log_mean, size_biased = self.tilted(-1.0)
        return np.exp(log_mean + size_biased.log_laplace(s))

    def gamma_mixture(self, shape: float, s: Floats) -> Floats:
        """Return `E[P(shape, rate * s)]`, with `P` the regularised incomplete gamma function."""
        for_each_rate = scipy.special.gammainc(shape, np.multiply.outer(s, self.rates))
        return np.asarray(for_each_rate @ np.exp(self.log_weights))

    def tilted(self, order: float) -> tuple[float, WeightedRates]:
        """Return `log E[rate**-order]`, and the law reweighted by that power."""
        log_weights = self.log_weights - order * np.log(self.rates)
        log_moment = float(scipy.special.logsumexp(log_weights))
        return log_moment, WeightedRates(rates=self.rates, log_weights=log_weights - log_moment)


class RateLaw(Part, abc.ABC):
    """The law of the rate at which a jump decays, in inverse time units.

    Each jump draws a rate of its own, so the field is a superposition of Ornstein-Uhlenbeck fields.
    If slow rates are common enough, their exponential correlations add up to a power law.

    References
    ----------
    Barndorff-Nielsen (2001), "Superposition of Ornstein-Uhlenbeck type processes", Theory of
    Probability and Its Applications 45, 175-194.
    """

    @property
    @abc.abstractmethod
    def tail_index(self) -> float:
        """The power `a` in `P(rate < r) ~ r**a` as `r` nears zero. It sets the memory."""

    @property
    @abc.abstractmethod
    def typical(self) -> float:
        """A rate from the middle of the law."""

    @abc.abstractmethod
    def nodes(self, order: float) -> WeightedRates:
        """Return a quadrature rule for the mean of a function of the rate.

        The function may grow as fast as `rate**-order` near zero.
        """

    @abc.abstractmethod
    def band(self, low: float, high: float) -> tuple[float, Quantiles] | None:
        """Return the probability of `low <= rate < high` and the law there; None if it is 0."""

    @functools.cached_property
    def _plain_nodes(self) -> WeightedRates:
        return self.nodes(0.0)

    def log_laplace(self, s: Floats) -> Floats:
        """Return `log E[exp(-rate * s)]`."""
        return self._plain_nodes.log_laplace(s)

    def tilted(self, order: float) -> tuple[float, LaplaceTransform]:
        """Return `log E[rate**-order]`, and the law reweighted by that power.

        A slow jump lasts long and grows large, so its share in the field's variance goes with a
        negative power of its rate. Correlations are therefore means over the tilted law.
        """
        return self.nodes(order).tilted(order)

    def existence_condition(self, order: float) -> str:
        """Say what must hold for `E[rate**-order]` to be finite."""
        return (
            f"E[rate**-{order:g}] must be finite, so P(rate < r) must fall faster than "
            f"r**{order:g} near zero, but it falls as r**{self.tail_index:g}"
        )
