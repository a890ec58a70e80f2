"""Quadrature and sampling for any rate law with a density."""

import abc
import functools
import math

import numpy as np

from xmstou._types import Floats
from xmstou.model.distributions import Distribution, with_quantiles
from xmstou.model.quantiles import Quantiles
from xmstou.model.rates.base import Nodes, RateLaw

SLOWEST_OCTAVE = 130  # below the median; from there on the law is taken as a pure power
_SMALLEST_PROBABILITY = 1e-280


class DensityRate(RateLaw):
    """A rate law that is given by a continuous scipy distribution."""

    @property
    @abc.abstractmethod
    def _law(self) -> Distribution: ...

    @functools.cached_property
    def _quick(self) -> Distribution:
        return with_quantiles(self._law)

    @functools.cached_property
    def typical(self) -> float:
        """The median rate."""
        return float(self._quick.median())

    def nodes(self, order: float) -> Nodes:
        """Return a rule whose slowest node stands for all slower rates."""
        rates, log_weights = self._rule
        log_weights = log_weights.copy()
        log_weights[0] -= math.log1p(-order / self.tail_index)
        return Nodes(rates, log_weights)

    @functools.cached_property
    def _rule(self) -> tuple[Floats, Floats]:
        # Panels in log-probability need no density, so steps and poles in it do no harm.
        octaves = 2.0 ** (round(math.log2(self.typical)) + np.arange(-SLOWEST_OCTAVE, 60))
        tails = np.append(0.5 * 0.8 ** np.arange(8), np.exp(-np.arange(3.0, 37)))
        with np.errstate(all="ignore"):
            below, above = self._quick.cdf(octaves), self._quick.sf(octaves)
        below = np.union1d(below[(below > _SMALLEST_PROBABILITY) & (below < 0.5)], tails)
        above = np.union1d(above[(above > tails[-1]) & (above < 0.5)], tails)
        (lower, lower_weights), (upper, upper_weights) = _panels(below), _panels(above)
        rates = np.append(self._quick.ppf(np.append(below[0], lower)), self._quick.isf(upper))
        weights = np.concatenate([below[:1], lower_weights, upper_weights])
        usable = np.isfinite(rates) & (rates > 0) & (weights > 0)
        return rates[usable], np.log(weights[usable])

    def band(self, low: float, high: float) -> tuple[float, Quantiles] | None:
        """Return the probability of `low <= rate < high` and the law there; None if it is 0."""
        # Work from the nearer tail, where probabilities keep their precision.
        law = self._quick
        forward, inverse = (law.cdf, law.ppf) if low < self.typical else (law.sf, law.isf)
        start, stop = forward([low, high])
        if abs(stop - start) < _SMALLEST_PROBABILITY:
            return None

        def quantile(u: Floats) -> Floats:
            return np.clip(inverse(start + u * (stop - start)), low, high)  # type: ignore[no-any-return]

        return float(abs(stop - start)), Quantiles.of_function(quantile, 1e-6 * low)


def _panels(edges: Floats) -> tuple[Floats, Floats]:
    """Gauss nodes and weights between probabilities, even in their logarithm."""
    points, weights = np.polynomial.legendre.leggauss(8)
    widths = np.diff(np.log(edges))[:, None]
    at = edges[:-1, None] * np.exp(widths * (points + 1) / 2)
    return at.ravel(), (at * widths * weights / 2).ravel()
