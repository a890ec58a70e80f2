"""The plain arrays that pass between the solver and its kernel. Nothing here needs numba."""

from typing import NamedTuple

import numpy as np

from xmstou._types import Bools, Floats, Ints
from xmstou.kriging.neighbourhoods import Neighbourhoods

# The kernel works on tiles of this many rows and columns, which fill eight registers of 256 bits.
TILE_ROWS = 4
TILE_COLUMNS = 8


class Systems(NamedTuple):
    """Kriging systems as the kernel reads them. There is one for each pattern of neighbours.

    Attributes
    ----------
    table, start_keys, end_keys : ndarray
        The covariance of the neighbours `i` and `j` is `table[factor, start_keys[i] +
        end_keys[j]]`. The keys lie on (system, neighbour).
    mixing : ndarray
        Each neighbour's weights of the factors, on (system, neighbour, factor); empty for one.
    counts : ndarray
        How many neighbours each system has.
    towards : ndarray
        The covariances with the target, on (system, neighbour).
    ridges : ndarray
        What each system adds to the variances of its neighbours.
    noise : ndarray
        The variance of each neighbour's own error, on (system, neighbour); empty if all are exact.
    floor : float
        A neighbour is skipped unless its variance, given the earlier neighbours, exceeds this.
    """

    table: Floats
    start_keys: Ints
    end_keys: Ints
    mixing: Floats
    counts: Ints
    towards: Floats
    ridges: Floats
    noise: Floats
    floor: float


class SolvedTargets(NamedTuple):
    """Some targets, and the solutions of their kriging systems.

    Attributes
    ----------
    neighbourhoods : Neighbourhoods
        The targets and their neighbours.
    patterns : ndarray
        The number of each target's system.
    weights : ndarray
        The kriging weights, on (system, neighbour). Those of censored values apply to the noisy
        values that replace them.
    means : ndarray
        Each system's kriging mean if values are censored; otherwise empty.
    variances : ndarray
        Each system's kriging variance.
    roughness : ndarray
        Each target's local roughness, which `error_model` defines; empty if it was not asked for.
    sills : ndarray
        The variance of the field at each system's target.
    is_own : ndarray
        Which neighbours belong to the target's variable, on (system, neighbour).
    """

    neighbourhoods: Neighbourhoods
    patterns: Ints
    weights: Floats
    means: Floats
    variances: Floats
    roughness: Floats
    sills: Floats
    is_own: Bools

    @property
    def target_indices(self) -> tuple[Ints, Ints]:
        """Where the targets are in an array on (time, place)."""
        return self.neighbourhoods.target_indices

    @property
    def variance(self) -> Floats:
        """Each target's kriging variance."""
        return self.variances[self.patterns]

    @property
    def explained(self) -> Floats:
        """The share of the field's variance that each target's neighbours explain."""
        return 1 - self.variance / self.sills[self.patterns]

    @property
    def total_weight(self) -> Floats:
        """The sum of the weights that each target gives to its own variable.

        With censored values, it is approximated by the weight of a single neighbour that would
        explain as much variance.
        """
        if self.means.size:
            return np.sqrt(self.explained)
        return np.asarray(self.weights.sum(axis=1, where=self.is_own)[self.patterns])
