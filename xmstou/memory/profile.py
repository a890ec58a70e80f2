"""The verdict on memory, from long lags in time alone.

The joint fit ties the tails in space and in time together, so noise, or many scales in space, can
pass there for long memory. Here the temporal variogram is fitted on its own, at each of a range of
memory indices `u = 1 / (k + 1)`. With `Q(u)` for the least objective at an index, and `û` for the
best index, the signed root::

    z(u) = sign(û - u) √((Q(u) - Q(û)) / dispersion)

is about standard normal at the true index. Intervals and the verdict are read off this profile.

References
----------
Bates, D. M. and Watts, D. G. (1988). Nonlinear Regression Analysis and Its Applications. Wiley.

Nguyen and Veraart, "Bridging between short-range and long-range dependence with mixed
spatio-temporal Ornstein-Uhlenbeck processes".
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy

from xmstou import _parallel
from xmstou._types import Floats
from xmstou.coordinates import Lattice
from xmstou.memory import long_lags
from xmstou.memory.long_lags import LongLags
from xmstou.memory.objective import UNKNOWNS, Minima, Objective

LONG_FROM = 0.5  # the index at k = 1, from where the correlation's integral is infinite

# The formula holds beyond the model's range of 0 to 1, so neither end is a boundary for the test.
# The small shift avoids 0 and 1 themselves, where it has only a limit.
_INDICES = np.linspace(-0.5, 1.5, 41) + 1e-7
# A finer grid around the best of those, which stops short of the next ones.
_AROUND_THE_BEST = np.linspace(-0.045, 0.045, 16)
_INTERVAL_POINTS = 4001  # gives an interval's ends to 0.0005

# Leaving out lags costs precision, so it takes a clear misfit.
_FIT_LEVEL = 0.01
# A rival only withholds the verdict, so less evidence is asked of it.
_RIVAL_LEVEL = 0.05
# The lags that stay must outnumber the unknowns by so many, or a misfit could no longer show.
_SPARE_LAGS = 3
# A root that rejects nothing, and still lies on its own side of the estimate.
_INSIGNIFICANT_ROOT = 1e-3


class Evidence(NamedTuple):
    """What the long lags say, as plain data. A stored fit has these fields by name."""

    indices: list[float]
    roots: list[float]  # the signed root at each index; positive below the estimate
    first_lag: float  # this and the rest in time steps
    last_lag: float
    periods: list[float]  # of the cycles that were removed

    @property
    def estimate(self) -> float:
        """The best index, within the model's range."""
        best = self.indices[np.abs(self.roots).argmin()]
        return float(np.clip(best, 0, 1))

    def root(self, index: float) -> float:
        """Return the signed root at one index."""
        return float(np.interp(index, self.indices, self.roots))

    def interval(self, lowest_root: float, highest_root: float) -> tuple[float, float]:
        """Return the least and the greatest index whose root lies between these two."""
        indices = np.linspace(self.indices[0], self.indices[-1], _INTERVAL_POINTS)
        roots = np.interp(indices, self.indices, self.roots)
        accepted = indices[(lowest_root <= roots) & (roots <= highest_root)]
        accepted = np.append(accepted, self.estimate)
        return max(float(accepted.min()), 0.0), min(float(accepted.max()), 1.0)


class _Profile(NamedTuple):
    """The objective's minima over the whole range of indices, and closely around the best."""

    objective: Objective
    coarse: Minima
    fine: Minima

    @property
    def least(self) -> float:
        return float(min(self.coarse.objectives.min(), self.fine.objectives.min()))


def verdict(lower: float, upper: float) -> str:
    """Return where an interval for the memory index lies against the edge of long memory."""
    if lower >= LONG_FROM:
        return "long"
    if upper < LONG_FROM:
        return "short"
    return "undecided"


def hurst(index: float) -> float:
    """Return the Hurst exponent: `1 - k / 2` under long memory, and else 1/2."""
    return 1.5 - 0.5 / max(index, LONG_FROM)


@_parallel.serial_blas()
def of_series(series: Floats, time: Lattice, removed: Sequence[float] = ()) -> Evidence | None:
    """Return the evidence in series on (time, place); None if they are too short for any.

    `removed` are the angular frequencies, per step, of cycles that the data have lost.
    """
    variogram = long_lags.measure(series, time, removed)
    return None if variogram is None else weigh(variogram)


def weigh(variogram: LongLags) -> Evidence | None:
    """Return the evidence in a variogram; None if it has too few lags for any."""
    if len(variogram.lags) <= UNKNOWNS + len(variogram.frequencies):
        return None
    profile = _profile_where_the_model_fits(variogram)
    dispersion = _dispersion(profile)

    indices = np.append(profile.coarse.indices, profile.fine.indices)
    objectives = np.append(profile.coarse.objectives, profile.fine.objectives)
    indices, order = np.unique(indices, return_index=True)
    rises = (objectives[order] - profile.least) / dispersion
    best = indices[rises.argmin()]
    roots = np.sign(best - indices) * np.sqrt(rises)

    # Two short memories can mimic a long one. If they fit clearly better, with their one further
    # unknown, then no index below the estimate is ruled out.
    if best >= LONG_FROM:
        gain = (profile.least - profile.objective.least_for_two_rates()) / dispersion
        if gain > scipy.special.chdtri(1, _RIVAL_LEVEL):
            roots = np.minimum(roots, _INSIGNIFICANT_ROOT)
    return Evidence(
        indices=indices.tolist(),
        roots=roots.tolist(),
        first_lag=float(profile.objective.lags[0]),
        last_lag=float(profile.objective.lags[-1]),
        periods=[math.tau / frequency for frequency in variogram.frequencies],
    )


def _profile_where_the_model_fits(variogram: LongLags) -> _Profile:
    """Double the shortest lag until the model fits, or too few lags would be left.

    Smoothing, or a second and faster process, shapes the short lags, and says nothing of memory.
    """
    first = 0
    while True:
        objective = Objective(variogram, first)
        coarse = objective.minima(_INDICES)
        near_best = _INDICES[coarse.objectives.argmin()] + _AROUND_THE_BEST
        fine = objective.minima(near_best.clip(_INDICES[0], _INDICES[-1]))
        profile = _Profile(objective=objective, coarse=coarse, fine=fine)
        if profile.least <= scipy.special.chdtri(objective.freedom, _FIT_LEVEL):
            return profile

        # Uneven steps make lags fall a little short of whole numbers, hence half a step less.
        following = int(np.searchsorted(variogram.lags, 2 * variogram.lags[first] - 0.5))
        if objective.freedom - (following - first) < _SPARE_LAGS:
            return profile
        first = following


def _dispersion(profile: _Profile) -> float:
    """The factor on the errors' variance, for misfit that is left and for heavy tails."""
    best = profile.fine.objectives.argmin()
    for_misfit = profile.least / profile.objective.freedom
    for_tails = profile.objective.excess_variance(
        index=profile.fine.indices[best], log_rate=profile.fine.log_rates[best]
    )
    return max(1.0, for_misfit, for_tails)
