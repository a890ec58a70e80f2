"""What a rate law must tell, and all that follows from it."""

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


class Transform(Protocol):
    """The Laplace transform `M(s) = E[exp(-rate * s)]` of a law of rates."""

    def log_laplace(self, s: Floats) -> Floats:
        """Return `log M(s)`."""

    def laplace_slope(self, s: Floats) -> Floats:
        """Return `-M'(s)`."""

    def gamma_mixture(self, shape: float, s: Floats) -> Floats:
        """Return `E[P(shape, rate * s)]`, with `P` the regularised incomplete gamma function."""


@dataclasses.dataclass(frozen=True, eq=False)
class Nodes:
    """Weighted rates: a discrete law, or a quadrature rule for a continuous one."""

    rates: Floats
    log_weights: Floats

    def log_laplace(self, s: Floats) -> Floats:
        """Return `log M(s)`, to full relative precision at both ends."""
        flat = np.ravel(s)
        result = np.empty(flat.size)
        for part in np.array_split(np.arange(flat.size), flat.size * self.rates.size // 2**20 + 1):
            exponents = -np.outer(flat[part], self.rates)
            loss = np.expm1(exponents) @ np.exp(self.log_weights)
            result[part] = np.log1p(np.maximum(loss, -0.5))
            far = loss < -0.5
            if far.any():
                result[part[far]] = scipy.special.logsumexp(exponents[far] + self.log_weights, 1)
        return result.reshape(np.shape(s))

    def laplace_slope(self, s: Floats) -> Floats:
        """Return `-M'(s)`."""
        log_mean, biased = self.tilted(-1.0)
        return np.exp(log_mean + biased.log_laplace(s))

    def gamma_mixture(self, shape: float, s: Floats) -> Floats:
        """Return `E[P(shape, rate * s)]`, with `P` the regularised incomplete gamma function."""
        chances = scipy.special.gammainc(shape, np.multiply.outer(s, self.rates))
        return np.asarray(chances @ np.exp(self.log_weights))

    def tilted(self, order: float) -> tuple[float, Nodes]:
        """Return `log E[rate**-order]`, and the law reweighted by that power."""
        log_weights = self.log_weights - order * np.log(self.rates)
        log_total = float(scipy.special.logsumexp(log_weights))
        return log_total, Nodes(self.rates, log_weights - log_total)


class RateLaw(Part, abc.ABC):
    """The law of the rate at which a jump decays, in inverse time units."""

    @property
    @abc.abstractmethod
    def tail_index(self) -> float:
        """The power `a` in `P(rate < r) ~ r**a` as `r` nears zero. It sets the memory."""

    @property
    @abc.abstractmethod
    def typical(self) -> float:
        """A rate from the middle of the law."""

    @abc.abstractmethod
    def nodes(self, order: float) -> Nodes:
        """Return a rule for the mean of a function that grows as `rate**-order` near zero."""

    @abc.abstractmethod
    def band(self, low: float, high: float) -> tuple[float, Quantiles] | None:
        """Return the probability of `low <= rate < high` and the law there; None if it is 0."""

    @functools.cached_property
    def _plain_nodes(self) -> Nodes:
        return self.nodes(0.0)

    def log_laplace(self, s: Floats) -> Floats:
        """Return `log E[exp(-rate * s)]`."""
        return self._plain_nodes.log_laplace(s)

    def tilted(self, order: float) -> tuple[float, Transform]:
        """Return `log E[rate**-order]`, and the law reweighted by that power."""
        return self.nodes(order).tilted(order)

    def existence_condition(self, order: float) -> str:
        """Say what must hold for `E[rate**-order]` to be finite."""
        return (
            f"E[rate**-{order:g}] must be finite, so P(rate < r) must fall faster than "
            f"r**{order:g} near zero, but it falls as r**{self.tail_index:g}"
        )
