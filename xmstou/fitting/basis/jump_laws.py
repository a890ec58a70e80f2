"""Finds a compound Poisson basis with given cumulants, within limits on its intensity.

With the intensity `μ` and jumps `J`, the seed's cumulants from the second on are `κ_n = μ E[Jⁿ]`.
So, weighted by their squares, the jumps have the mean `κ₃ / κ₂` and the mean square `κ₄ / κ₂`.
Each law here is chosen to have those two. The intensity then sets the variance, and a drift the
mean.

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

# The variance of the logarithm. This one needs 37 times the intensity of jumps of one size.
_WIDEST_LOGNORMAL = 1.2
# Margins on limits that only jumps of one size meet exactly. They leave the sizes room to vary.
_SHORT_OF_LARGEST = 0.9  # on the least intensity
_MEAN_MARGIN = 1.05  # on the mean that upward jumps bring
_INTENSITY_MARGIN = 1.1  # on the greatest intensity
_LEAST_SPREAD = 1.001  # on the mean square, over the squared mean
_SMALLER_SIZES = np.linspace(0.1, 0.99, 90)  # that are tried in turn, as shares of the mean size


class Cumulants(NamedTuple):
    """The first four cumulants of a seed or of a field."""

    mean: float
    variance: float
    third: float
    fourth: float


class Intensities(NamedTuple):
    """The range within which a basis's intensity should lie."""

    least: float
    most: float


class MatchedBasis(NamedTuple):
    """A basis, and what its jumps are called."""

    basis: CompoundPoisson
    description: str


class _Sizes(NamedTuple):
    """The first two moments of the jumps, when each is weighted by its square."""

    mean: float
    mean_square: float


def matching(seed: Cumulants, intensities: Intensities, non_negative: bool) -> MatchedBasis:
    """Return a basis with the seed's mean and variance. Higher cumulants give way if they must."""
    sizes = _feasible_sizes(seed, intensities, non_negative)
    # Upward jumps may bring no more than the whole mean, or the drift would be negative.
    largest_mean = seed.mean if non_negative else math.inf
    lognormal = _lognormal(seed, sizes, intensities.most, largest_mean)
    if lognormal is not None:
        return MatchedBasis(lognormal, "lognormal jumps")
    if non_negative:
        pair = _upward_pair(seed, sizes, intensities.most)
        return MatchedBasis(_two_sizes(seed, sizes, pair), "upward jumps of two sizes")
    size = math.sqrt(max(sizes.mean_square, seed.variance / intensities.most))
    basis = _two_sizes(seed, sizes, np.array([-size, size]))
    return MatchedBasis(basis, "jumps of one size, up or down")


def _feasible_sizes(seed: Cumulants, intensities: Intensities, non_negative: bool) -> _Sizes:
    """Return the moments nearest to the seed's that some law has, at an intensity in the range."""
    largest = math.sqrt(seed.variance / intensities.least)  # if all jumps had one size
    limit = _SHORT_OF_LARGEST * largest
    mean = min(max(seed.third / seed.variance, -limit), limit)
    if non_negative:
        # Upward jumps bring a mean of at least κ₂² / κ₃, at an intensity of at least κ₂³ / κ₃².
        within_mean = _MEAN_MARGIN * seed.variance / seed.mean
        within_intensity = math.sqrt(_INTENSITY_MARGIN * seed.variance / intensities.most)
        mean = max(mean, within_mean, within_intensity)
    mean_square = min(seed.fourth / seed.variance, largest**2)
    return _Sizes(mean, max(mean_square, _LEAST_SPREAD * mean**2))


def _lognormal(
    seed: Cumulants, sizes: _Sizes, greatest_intensity: float, largest_mean: float
) -> CompoundPoisson | None:
    """Return a basis of lognormal jumps, if there is one within the limits.

    If `log J` has the mean `m` and the variance `v`, weighting by `J²` moves that mean to `m + 2v`.
    So the weighted mean is `exp(m + 2.5 v)`, and the weighted mean square is `exp(v)` times its
    square.
    """
    if sizes.mean <= 0:
        return None
    log_variance = math.log(sizes.mean_square / sizes.mean**2)
    if log_variance >= _WIDEST_LOGNORMAL:
        return None
    intensity = seed.variance / sizes.mean**2 * math.exp(3 * log_variance)
    mean_of_jumps = seed.variance / sizes.mean * math.exp(log_variance)
    if intensity > greatest_intensity or mean_of_jumps > largest_mean:
        return None
    median = sizes.mean * math.exp(-2.5 * log_variance)
    law = scipy.stats.lognorm(math.sqrt(log_variance), scale=median)
    return CompoundPoisson(intensity, law, seed.mean - mean_of_jumps)


def _upward_pair(seed: Cumulants, sizes: _Sizes, greatest_intensity: float) -> Floats:
    """Return two positive sizes with the right moments, the first as small as the limits allow."""
    spread = sizes.mean_square - sizes.mean**2
    for smaller in sizes.mean * _SMALLER_SIZES:
        # The variance of two values is the product of their distances from the mean.
        pair = np.array([smaller, sizes.mean + spread / (sizes.mean - smaller)])
        intensities = _intensities_of_pair(seed, sizes, pair)
        if intensities.sum() <= greatest_intensity and intensities @ pair <= seed.mean:
            break
    return pair


def _intensities_of_pair(seed: Cumulants, sizes: _Sizes, pair: Floats) -> Floats:
    """Return the intensities at which two sizes have the right variance and weighted mean."""
    shares_of_variance = np.abs(pair[::-1] - sizes.mean) / np.ptp(pair)
    return np.asarray(seed.variance * shares_of_variance / pair**2)


def _two_sizes(seed: Cumulants, sizes: _Sizes, pair: Floats) -> CompoundPoisson:
    intensities = _intensities_of_pair(seed, sizes, pair)
    law = scipy.stats.rv_discrete(values=(pair, intensities / intensities.sum()))()
    return CompoundPoisson(intensities.sum(), law, seed.mean - float(intensities @ pair))
