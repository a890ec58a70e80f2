"""Kriging of the mean of a field from one map. Clusters of points do not bias it.

With `C` the points' covariance matrix, generalised least squares gives::

    mean = 1'C⁻¹z / 1'C⁻¹1        its variance = 1 / 1'C⁻¹1

References
----------
Wackernagel (2003), Multivariate Geostatistics, third edition, Springer, chapter 4.
"""

from collections.abc import Callable

import numpy as np

from xmstou._types import Floats, Ints
from xmstou.kriging import ordering
from xmstou.kriging.dense import solve_dense


def kriged_mean(
    covariance: Callable[[Ints, Ints], Floats], positions: Floats, values: Floats
) -> tuple[float, float]:
    """Return the mean of `values` on (map, point), and the variance of its error.

    `covariance` takes two arrays of the points' numbers. The maps count as independent. The
    `positions`, on (point, axis), make the sample of points independent of the array's order.
    """
    total = 0.0
    precision = 0.0
    for one_map in values:
        known = np.flatnonzero(~np.isnan(one_map + positions[:, 0]))
        # More points than this random sample would hardly improve a correlated field's mean.
        sample = known[ordering.shuffled(positions[known])[:700]]
        if not sample.size:
            continue
        first, second = np.triu_indices(len(sample))
        matrix = np.empty((len(sample), len(sample)))
        matrix[first, second] = covariance(sample[first], sample[second])
        matrix[second, first] = matrix[first, second]
        # A ridge of a millionth of the variance keeps the weights of very close points stable.
        matrix += 1e-6 * matrix[0, 0] * np.eye(len(sample))
        weights, _ = solve_dense(matrix, np.ones(len(sample)), variance=0.0)  # C⁻¹1
        total += weights @ one_map[sample]
        precision += weights.sum()
    return float(total / precision), float(1 / precision)
