"""Kriging from covariance matrices that the caller has already.

LAPACK solves these systems, so a caller with a few small ones does not wait for numba to compile
the kernel that `solver` uses.
"""

import numpy as np

from xmstou._types import Floats


def solve_dense(within: Floats, towards: Floats, variance: Floats | float) -> tuple[Floats, Floats]:
    """Return the simple kriging weights `C⁻¹ c`, and the kriging variances `σ² - c' C⁻¹ c`.

    `within` holds the neighbours' covariances `C` on (system, neighbour, neighbour). `towards`
    holds their covariances `c` with the target on (system, neighbour), and `variance` is the
    target's own `σ²`. The matrices must be invertible, which a nugget ensures.
    """
    weights = np.linalg.solve(within, towards[..., None])[..., 0].astype(float)
    return weights, np.maximum(variance - np.vecdot(weights, towards), 0.0)
