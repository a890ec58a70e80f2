"""Scrambled Sobol points whose bits depend on a key alone, and not on SciPy's version."""

import functools

import numpy as np
import scipy

from xmstou._types import Array, Floats


def scrambled(count: int, dimensions: int, key: np.uint64) -> Floats:
    """Return points in the open unit cube, on (dimension, point).

    The last dimension is independent uniform numbers; the others are Sobol's.
    """
    from xmstou.simulation.waves.kernels import scramble

    points = np.empty((dimensions, count))
    scramble(_plain(count, dimensions - 1), key, points)
    return points


@functools.lru_cache(maxsize=2)
def _plain(count: int, dimensions: int) -> Array:
    sequence = scipy.stats.qmc.Sobol(dimensions, scramble=False, bits=32)
    points = sequence.random_base2((count - 1).bit_length())[:count]
    return np.ascontiguousarray(points.T * 2.0**32, np.uint32)
