"""Quadrature and sampling for any rate law with a density."""

import abc
import functools
import math

import numpy as np

from xmstou._types import Floats
from xmstou.model.distributions import Distribution, with_quantiles
from xmstou.model.quantiles import Quantiles
from xmstou.model.rates.base import RateLaw, WeightedRates

# This many octaves below the median, at 1e-39 of it, the law is taken as a pure power.
SLOWEST_OCTAVE = 130
# Smaller probabilities count as zero, which leaves room to divide them up before floats end.
_SMALLEST_PROBABILITY = 1e-280
# A narrow law spans few octaves, so panels also end at these tail probabilities: close together
# near the median, and then at each factor of e down to exp(-36), the precision of a float.
_TAIL_PROBABILITIES = np.append(0.5 * 0.8 ** np.arange(8), np.exp(-np.arange(3.0, 37)))


class DensityRate(RateLaw):
    """A rate law that is given by a continuous scipy distribution.

    A subclass gives that distribution as `_law`, and its `tail_index`.
    """

    @property
    @abc.abstractmethod
    def _law(self) -> Distribution:
        """The frozen scipy distribution of the rates."""

    @functools.cached_property
    def _invertible(self) -> Distribution:
        """The law, or a stand-in whose quantiles are quick."""
        return with_quantiles(self._law)

    @functools.cached_property
    def typical(self) -> float:
        """The median rate."""
        return float(self._invertible.median())

    def nodes(self, order: float) -> WeightedRates:
        """Return a rule whose slowest node stands for all slower rates.

        Below that node `r`, the law is a pure power with the tail index `a`, and so::

            E[rate**-order; rate < r] = P(rate < r) r**-order / (1 - order / a)
        """
        log_weights = self._rule.log_weights.copy()
        log_weights[0] -= math.log1p(-order / self.tail_index)
        return WeightedRates(rates=self._rule.rates, log_weights=log_weights)

    @functools.cached_property
    def _rule(self) -> WeightedRates:
        """A rule for `E[f(rate)] = ∫ f(quantile(p)) dp`, with each half taken from its own tail.

        An integral over probabilities needs no density, so steps and poles in the density do no
        harm.
        """
        law = self._invertible
        median_octave = round(math.log2(self.typical))
        # Panels follow the octaves up to 2**60 times the median. Faster rates count little.
        octaves = 2.0 ** (median_octave + np.arange(-SLOWEST_OCTAVE, 60))
        with np.errstate(all="ignore"):
            below_octaves = law.cdf(octaves)
            above_octaves = law.sf(octaves)
        slow_edges = _panel_edges(below_octaves, smallest=_SMALLEST_PROBABILITY)
        fast_edges = _panel_edges(above_octaves, smallest=_TAIL_PROBABILITIES[-1])
        below, slow_weights = _gauss_panels(slow_edges)
        above, fast_weights = _gauss_panels(fast_edges)

        # The first node lies on the lowest edge, and carries all the probability below it.
        remainder = slow_edges[:1]
        rates = np.append(law.ppf(np.append(remainder, below)), law.isf(above))
        weights = np.concatenate([remainder, slow_weights, fast_weights])
        usable = np.isfinite(rates) & (rates > 0) & (weights > 0)
        return WeightedRates(rates=rates[usable], log_weights=np.log(weights[usable]))

    def band(self, low: float, high: float) -> tuple[float, Quantiles] | None:
        """Return the probability of `low <= rate < high` and the law there; None if it is 0."""
        # Work from the nearer tail, where probabilities keep their precision.
        law = self._invertible
        if low < self.typical:
            start, stop = law.cdf([low, high])
            to_rate = law.ppf
        else:
            start, stop = law.sf([low, high])
            to_rate = law.isf
        probability = float(abs(stop - start))
        if probability < _SMALLEST_PROBABILITY:
            return None

        def quantile(level: Floats) -> Floats:
            return np.asarray(np.clip(to_rate(start + level * (stop - start)), low, high))

        # A drawn rate may err by a millionth of the slowest. Less would need longer tables.
        return probability, Quantiles.of_function(quantile, tolerance=1e-6 * low)


def _panel_edges(at_octaves: Floats, smallest: float) -> Floats:
    """Return the rising probabilities, up to a half, at which the panels of one tail end."""
    in_this_tail = (at_octaves > smallest) & (at_octaves < 0.5)
    return np.union1d(at_octaves[in_this_tail], _TAIL_PROBABILITIES)


def _gauss_panels(edges: Floats) -> tuple[Floats, Floats]:
    """Return probabilities between `edges` and their weights, by Gauss's rule in the logarithm."""
    # More nodes would be more exact, and slow down every Laplace transform.
    points, weights = np.polynomial.legendre.leggauss(8)
    log_widths = np.diff(np.log(edges))[:, None]
    probabilities = edges[:-1, None] * np.exp(log_widths * (points + 1) / 2)
    return probabilities.ravel(), (probabilities * log_widths * weights / 2).ravel()
