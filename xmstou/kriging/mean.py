"""The mean of a field from one map, which clusters of points do not bias.

With `C` the points' covariance matrix, generalised least squares gives::

    mean = 1'C⁻¹z / 1'C⁻¹1        its variance = 1 / 1'C⁻¹1

References
----------
Wackernagel (2003), Multivariate Geostatistics, third edition, Springer, chapter 4.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from xmstou._types import Floats, Ints
from xmstou.kriging import ordering

_MOST_POINTS = 700  # drawn at random; more hardly narrow the mean of a correlated field
_RIDGE = 1e-6  # of the variance, so that close points of a smooth field do not get wild weights


class KrigedMean(NamedTuple):
    """The estimate, and the variance of its error."""

    mean: float
    variance: float


def kriged_mean(
    covariance: Callable[[Ints, Ints], Floats], positions: Floats, values: Floats
) -> KrigedMean:
    """Return the mean of `values` on (map, point), for the covariance of pairs of those points.

    Maps are independent of each other, and `positions` on (point, axis) only settle the sample.
    """
    total = 0.0
    precision = 0.0
    for one_map in values:
        known = np.flatnonzero(~np.isnan(one_map + positions[:, 0]))
        sample = known[ordering.shuffled(positions[known])[:_MOST_POINTS]]
        if not sample.size:
            continue
        first, second = np.triu_indices(len(sample))
        matrix = np.empty((len(sample), len(sample)))
        matrix[first, second] = covariance(sample[first], sample[second])
        matrix[second, first] = matrix[first, second]
        matrix += _RIDGE * matrix[0, 0] * np.eye(len(sample))
        weights = np.linalg.solve(matrix, np.ones(len(sample)))
        total += weights @ one_map[sample]
        precision += weights.sum()
    return KrigedMean(mean=float(total / precision), variance=float(1 / precision))
