"""The evidence on memory that a fit file of format 2 holds, from which it gives its verdict.

It is the profile of a fit to the temporal variogram, over the memory index `u = 1 / (k + 1)`: the
signed root of the objective's rise, which is about standard normal at the true index.
"""

from typing import NamedTuple

import numpy as np
import scipy

_INTERVAL_POINTS = 4001  # gives an interval's ends to 0.0005


class LagProfile(NamedTuple):
    """The file has these fields by name."""

    indices: list[float]
    roots: list[float]  # at each index; positive below the estimate
    first_lag: float  # this and the rest in time steps
    last_lag: float
    periods: list[float]  # of the cycles that were removed

    @property
    def estimate(self) -> float:
        """The best index, within the model's range."""
        best = self.indices[np.abs(self.roots).argmin()]
        return float(np.clip(best, 0, 1))

    def interval(self, level: float) -> tuple[float, float]:
        """Return the least and the greatest index that the roots accept."""
        indices = np.linspace(self.indices[0], self.indices[-1], _INTERVAL_POINTS)
        roots = np.interp(indices, self.indices, self.roots)
        accepted = indices[np.abs(roots) <= scipy.special.ndtri((1 + level) / 2)]
        accepted = np.append(accepted, self.estimate)
        return max(float(accepted.min()), 0.0), min(float(accepted.max()), 1.0)
