"""What classes of distance are, on grids and at stations alike.

A bin is open at its lower edge and closed at its upper edge.
"""

import math
from typing import NamedTuple

import numpy as np

from xmstou._types import Bools, Floats, Ints
from xmstou.variograms.pairing import NO_CLASS

# A pair that lies on an edge or on the limit of a direction is inside it, whichever way rounding
# has moved it. This share of a distance is far above rounding and far below any real difference.
ROUNDING = 1e-9


class Direction(NamedTuple):
    """A line, as a unit vector of east, north and up; and the degrees that a lag may be off it."""

    vector: Floats
    tolerance: float

    def admits(self, east: Floats, north: Floats, up: Floats | float, distance: Floats) -> Bools:
        """Tell which lags lie along the line: `|lag · vector| >= |lag| cos(tolerance)`."""
        along = east * self.vector[0] + north * self.vector[1] + up * self.vector[2]
        least_cosine = math.cos(math.radians(self.tolerance)) - ROUNDING
        return np.asarray(np.abs(along) >= distance * least_cosine)


def bin_numbers(edges: Floats, distance: Floats) -> Ints:
    """Return the bin of each distance, or `NO_CLASS` if it is in none or is NaN."""
    numbers = np.searchsorted(edges, distance * (1 - ROUNDING)) - 1  # `NO_CLASS` below all bins
    numbers[numbers == len(edges) - 1] = NO_CLASS
    return numbers


def totals_by_bin(edges: Floats, numbers: Ints, weights: Floats | None) -> Floats:
    """Return the sum of the weights in each bin; without weights, the count."""
    flat_weights = None if weights is None else weights.ravel()
    # `bincount` takes no negative numbers, so all move up by one and the first total is dropped.
    return np.asarray(np.bincount(numbers.ravel() + 1, flat_weights, len(edges))[1:], float)


def mean_distances(edges: Floats, total_distances: Floats, counts: Floats) -> Floats:
    """Return the mean distance of each bin's pairs, or its middle if it has none."""
    middles = (edges[1:] + edges[:-1]) / 2
    return np.where(counts > 0, total_distances / np.maximum(counts, 1), middles)
