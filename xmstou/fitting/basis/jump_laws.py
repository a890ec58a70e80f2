"""Finds a compound Poisson basis with given cumulants, within limits on its intensity.

With the intensity `μ` and jumps `J`, the seed's cumulants from the second on are `κ_n = μ E[Jⁿ]`.
(The seed is the basis's law on a set of unit volume.) So if each jump is weighted by its square,
the jumps have the mean `κ₃ / κ₂` and the mean square `κ₄ / κ₂`. A law of jumps is chosen to have
those two moments. The intensity then sets the variance, and a constant drift sets the mean.

References
----------
Sato, K. (1999). Lévy Processes and Infinitely Divisible Distributions. Cambridge University Press.
"""

import math
from typing import NamedTuple

import numpy as np
import scipy

from xmstou._types import Floats
from xmstou.model import CompoundPoisson

# The largest variance of log-jumps. It needs 37 times the intensity that jumps of one size need.
_WIDEST_LOGNORMAL = 1.2


class Cumulants(NamedTuple):
    """The first four cumulants of a seed or of a field."""

    mean: float
    variance: float
    third: float
    fourth: float

    @property
    def mean_size(self) -> float:
        """The mean of the jumps, when each is weighted by its square."""
        return self.third / self.variance

    @property
    def mean_square_size(self) -> float:
        """The mean square of the jumps, with the same weights."""
        return self.fourth / self.variance


class Intensities(NamedTuple):
    """The range within which a basis's intensity should lie."""

    least: float
    most: float


class MatchedBasis(NamedTuple):
    """A basis, and what its jumps are called."""

    basis: CompoundPoisson
    description: str


def matching(seed: Cumulants, intensities: Intensities, non_negative: bool) -> MatchedBasis:
    """Return a basis with the seed's mean and variance, and the nearest higher cumulants."""
    seed = _feasible(seed, intensities, non_negative)
    # Upward jumps may add no more than the whole mean, or else the drift would be negative.
    largest_mean = seed.mean if non_negative else math.inf
    lognormal = _lognormal(seed, intensities.most, largest_mean)
    if lognormal is not None:
        return MatchedBasis(lognormal, "lognormal jumps")
    if non_negative:
        pair = _upward_pair(seed, intensities.most)
        return MatchedBasis(_two_sizes(seed, pair), "upward jumps of two sizes")
    size = math.sqrt(max(seed.mean_square_size, seed.variance / intensities.most))
    basis = _two_sizes(seed, np.array([-size, size]))
    return MatchedBasis(basis, "jumps of one size, up or down")


def _feasible(seed: Cumulants, intensities: Intensities, non_negative: bool) -> Cumulants:
    """Return the nearest cumulants that some law of jumps has at an intensity in the range.

    Only jumps of one size could meet a limit exactly. So each limit is tightened by a factor near
    1, which leaves the sizes room to vary.
    """
    largest = math.sqrt(seed.variance / intensities.least)  # if all jumps had one size
    limit = 0.9 * largest
    mean = min(max(seed.mean_size, -limit), limit)
    if non_negative:
        # Upward jumps bring a mean of at least κ₂² / κ₃, at an intensity of at least κ₂³ / κ₃².
        within_mean = 1.05 * seed.variance / seed.mean
        within_intensity = math.sqrt(1.1 * seed.variance / intensities.most)
        mean = max(mean, within_mean, within_intensity)
    mean_square = max(min(seed.mean_square_size, largest**2), 1.001 * mean**2)
    return seed._replace(third=mean * seed.variance, fourth=mean_square * seed.variance)


def _lognormal(
    seed: Cumulants, greatest_intensity: float, largest_mean: float
) -> CompoundPoisson | None:
    """Return a basis of lognormal jumps, if there is one within the limits.

    If `log J` has the mean `m` and the variance `v`, weighting by `J²` moves that mean to `m + 2v`.
    So the weighted mean is `exp(m + 2.5 v)`, and the weighted mean square is `exp(v)` times its
    square.
    """
    if seed.mean_size <= 0:
        return None
    log_variance = math.log(seed.mean_square_size / seed.mean_size**2)
    if log_variance >= _WIDEST_LOGNORMAL:
        return None
    intensity = seed.variance / seed.mean_size**2 * math.exp(3 * log_variance)
    mean_of_jumps = seed.variance / seed.mean_size * math.exp(log_variance)
    if intensity > greatest_intensity or mean_of_jumps > largest_mean:
        return None
    median = seed.mean_size * math.exp(-2.5 * log_variance)
    law = scipy.stats.lognorm(math.sqrt(log_variance), scale=median)
    return CompoundPoisson(intensity, law, seed.mean - mean_of_jumps)


def _upward_pair(seed: Cumulants, greatest_intensity: float) -> Floats:
    """Return two positive sizes with the right moments, the first as small as the limits allow."""
    spread = seed.mean_square_size - seed.mean_size**2
    for smaller in seed.mean_size * np.linspace(0.1, 0.99, 90):  # the first size, below the mean
        # The variance of two values is the product of their distances from the mean.
        pair = np.array([smaller, seed.mean_size + spread / (seed.mean_size - smaller)])
        intensities = _intensities_of_pair(seed, pair)
        if intensities.sum() <= greatest_intensity and intensities @ pair <= seed.mean:
            break
    return pair


def _intensities_of_pair(seed: Cumulants, pair: Floats) -> Floats:
    """Return the intensities at which two sizes have the right variance and weighted mean."""
    shares_of_variance = np.abs(pair[::-1] - seed.mean_size) / np.ptp(pair)
    return np.asarray(seed.variance * shares_of_variance / pair**2)


def _two_sizes(seed: Cumulants, pair: Floats) -> CompoundPoisson:
    intensities = _intensities_of_pair(seed, pair)
    law = scipy.stats.rv_discrete(values=(pair, intensities / intensities.sum()))()
    return CompoundPoisson(intensities.sum(), law, seed.mean - float(intensities @ pair))
