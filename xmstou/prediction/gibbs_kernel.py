"""The compiled Gibbs sampler. Importing it imports numba, so that is left until needed."""

import math

import numpy as np

from xmstou._jit import helper, summing_kernel
from xmstou._types import Array, Floats, Ints
from xmstou.simulation.kernels.numerics import mix, uniform


@summing_kernel
def sweep(
    starts: Ints,
    rows: Array,
    entries: Floats,
    sites: Ints,
    sides: Floats,
    bounds: Floats,
    keys: Array,
    normals: Floats,
    sweeps: int,
    changes: Floats,
    state: Floats,
    residuals: Floats,
) -> None:
    """Redraw `state`, on (value, member), at `sites`, each on its side of its bound.

    The first three arguments are the columns of `B`, and `residuals` is kept equal to `B state`.
    """
    for turn in range(sweeps):
        for i in range(len(sites)):
            site, precision = sites[i], 0.0
            for member in range(len(keys)):
                changes[member] = 0.0
            for k in range(starts[site], starts[site + 1]):
                entry, own = entries[k], residuals[rows[k]]
                precision += entry * entry
                for member in range(len(keys)):
                    changes[member] += entry * own[member]
            deviation = sides[i] / math.sqrt(precision)
            for member in range(len(keys)):
                mean = state[site, member] - changes[member] / precision
                key = mix(keys[member], turn * len(state) + site)
                drawn = mean + deviation * _above((bounds[i] - mean) / deviation, key, normals)
                changes[member], state[site, member] = drawn - state[site, member], drawn
            for k in range(starts[site], starts[site + 1]):
                entry, own = entries[k], residuals[rows[k]]
                for member in range(len(keys)):
                    own[member] += entry * changes[member]


@helper
def _above(edge: float, key: np.uint64, normals: Floats) -> float:
    """A standard normal number above `edge`, by rejection: of normals, or of exponentials."""
    counter = 0
    while edge < 0.3:
        drawn = normals[mix(key, counter) >> np.uint64(48)]
        if drawn > edge:
            return float(drawn)
        counter += 1
    rate = (edge + math.sqrt(edge * edge + 4)) / 2
    while True:
        drawn = edge - math.log(1 - uniform(key, counter)) / rate
        if not uniform(key, counter + 1) > math.exp(-((drawn - rate) ** 2) / 2):
            return float(drawn)
        counter += 2
