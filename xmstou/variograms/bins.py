"""Bins of distance and sectors of direction, on grids and at stations alike.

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
    """The pairs that a directional variogram keeps: those that lie along a line, either way."""

    vector: Floats  # of length 1, as east, north and up
    tolerance: float  # the degrees by which a pair may be off the line

    def admits(self, east: Floats, north: Floats, up: Floats | float, distance: Floats) -> Bools:
        """Tell which lags lie along the line: `|lag · vector| >= |lag| cos(tolerance)`."""
        along = east * self.vector[0] + north * self.vector[1] + up * self.vector[2]
        least_cosine = math.cos(math.radians(self.tolerance)) - ROUNDING
        return np.asarray(np.abs(along) >= distance * least_cosine)


def bin_numbers(edges: Floats, distance: Floats) -> Ints:
    """Return the bin of each distance, or `NO_CLASS` if it is outside all bins or is NaN."""
    numbers = np.searchsorted(edges, distance * (1 - ROUNDING)) - 1  # `NO_CLASS` below all bins
    numbers[numbers == len(edges) - 1] = NO_CLASS
    return numbers


def sums_of_distance(
    edges: Floats, numbers: Ints, distance: Floats, weights: Floats | None = None
) -> Floats:
    """Return the total distance and the number of pairs in each bin, on (2, bin).

    `numbers` are the pairs' bins. `weights` tell for how many pairs each entry stands.
    """
    # `bincount` takes no negative numbers, so all move up by one and the first sum is dropped.
    shifted = numbers.ravel() + 1
    weighted = distance if weights is None else weights * distance
    totals = np.bincount(shifted, weighted.ravel(), len(edges))
    counts = np.bincount(shifted, None if weights is None else weights.ravel(), len(edges))
    return np.array([totals[1:], counts[1:]], float)


def mean_distances(edges: Floats, sums: Floats) -> Floats:
    """Return each bin's mean distance from its `sums_of_distance`, or its middle if it is empty."""
    totals, counts = sums
    middles = (edges[1:] + edges[:-1]) / 2
    return np.where(counts > 0, totals / np.maximum(counts, 1), middles)
