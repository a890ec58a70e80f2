"""Finds a compound Poisson basis with given cumulants, within limits on its intensity.

Weighted by their squares, the jumps have the mean `k3 / k2` and the mean square `k4 / k2`, where
`kn` is the seed's n-th cumulant. Everything here follows from that.
"""

import math
from typing import NamedTuple

import numpy as np
import scipy

from xmstou._types import Floats
from xmstou.model import CompoundPoisson

_WIDEST_LOGNORMAL = 1.2  # variance of the logarithm


class Cumulants(NamedTuple):
    """The first four cumulants of a seed."""

    mean: float
    variance: float
    third: float
    fourth: float


def matching(
    seed: Cumulants, least: float, most: float, non_negative: bool
) -> tuple[CompoundPoisson, str]:
    """Return a basis with an intensity from `least` to `most`, and what its jumps are called.

    Mean and variance are exact. The higher cumulants give way where they must.
    """
    largest = math.sqrt(seed.variance / least)
    centre = min(max(seed.third / seed.variance, -0.9 * largest), 0.9 * largest)
    if non_negative:
        centre = max(
            centre, 1.05 * seed.variance / seed.mean, math.sqrt(1.1 * seed.variance / most)
        )
    square = max(min(seed.fourth / seed.variance, largest**2), 1.001 * centre**2)
    # Upward jumps may bring no more than the whole mean, or the drift would be negative.
    room = seed.mean if non_negative else math.inf

    if centre > 0 and (spread := math.log(square / centre**2)) < _WIDEST_LOGNORMAL:
        intensity = seed.variance / centre**2 * math.exp(3 * spread)
        if intensity <= most and (brought := seed.variance / centre * math.exp(spread)) <= room:
            law = scipy.stats.lognorm(math.sqrt(spread), scale=centre * math.exp(-2.5 * spread))
            return CompoundPoisson(intensity, law, seed.mean - brought), "lognormal jumps"
    if not non_negative:
        size = math.sqrt(max(square, seed.variance / most))
        return _two_sizes(seed, centre, np.array([-size, size])), "jumps of one size, up or down"
    for small in centre * np.linspace(0.1, 0.99, 90):
        sizes = np.array([small, centre + (square - centre**2) / (centre - small)])
        intensities = _intensities(seed, centre, sizes)
        if intensities.sum() <= most and intensities @ sizes <= room:
            break
    return _two_sizes(seed, centre, sizes), "upward jumps of two sizes"


def _intensities(seed: Cumulants, centre: float, sizes: Floats) -> Floats:
    shares = np.abs(sizes[::-1] - centre) / np.ptp(sizes)
    return np.asarray(seed.variance * shares / sizes**2)


def _two_sizes(seed: Cumulants, centre: float, sizes: Floats) -> CompoundPoisson:
    intensities = _intensities(seed, centre, sizes)
    law = scipy.stats.rv_discrete(values=(sizes, intensities / intensities.sum()))()
    return CompoundPoisson(intensities.sum(), law, seed.mean - float(intensities @ sizes))
