"""Scrambled Sobol points whose bits depend on a key alone, and not on SciPy's version.

Sobol points fill the unit cube more evenly than independent ones, so a given number of waves
follows the spectrum more closely. SciPy gives the plain sequence, and `kernels.scramble` makes it
random.

References
----------
Sobol' (1967), "On the distribution of points in a cube and the approximate evaluation of
integrals", USSR Computational Mathematics and Mathematical Physics 7(4), 86-112.

Joe and Kuo (2008), "Constructing Sobol sequences with better two-dimensional projections", SIAM
Journal on Scientific Computing 30(5), 2635-2654.
"""

import functools

import numpy as np
import scipy

from xmstou._types import Array, Floats


def scrambled(count: int, dimensions: int, key: np.uint64) -> Floats:
    """Return `count` points in the unit cube, on (dimension, point).

    The last dimension holds independent uniform numbers. The others are Sobol's, and are never
    exactly 0 or 1.
    """
    from xmstou.simulation.waves.kernels import scramble

    points = np.empty((dimensions, count))
    scramble(_plain_points(count, dimensions - 1), key, points)
    return points


@functools.lru_cache(maxsize=2)
def _plain_points(count: int, dimensions: int) -> Array:
    """Return the first points of the sequence as 32-bit integers, on (dimension, point).

    Coordinate j of point i is the exclusive or of dimension j's direction numbers, taken over the
    bits that are set in the Gray code of i.
    """
    sequence = scipy.stats.qmc.Sobol(dimensions, scramble=False, bits=32)
    exponent = (count - 1).bit_length()  # SciPy warns unless it is asked for a power of two
    points = sequence.random_base2(exponent)[:count]
    return np.ascontiguousarray(points.T * 2.0**32, np.uint32)
