"""The verdict on memory, from long lags in time alone.

The joint fit ties the tails in space and in time together, so noise, or many scales in space, can
pass there for long memory. Here the temporal variogram is fitted on its own, by generalised least
squares, with::

    γ(τ) = nugget + a ∫_0^τ (1 + u r s)**(-1 / u) ds + b τ² + Σ c_j cos(ω_j τ)

The integral is the variogram of Gamma rates, with the memory index `u = 1 / (k + 1)`: zero for
exponential decay, and 1/2 or more for long memory. The last two terms allow for the removal of a
trend and of cycles. The shortest lags are left out for as long as this model does not fit.
Where two exponential decays fit clearly better than long memory, short memory is not ruled out.
"""

import itertools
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

LONG_FROM = 0.5
# The formula holds beyond the model's range of 0 to 1, so neither end is a boundary for the test.
_INDICES = np.linspace(-0.5, 1.5, 41) + 1e-7
_FIT_LEVEL, _RIVAL_LEVEL = 0.01, 0.05


class Evidence(NamedTuple):
    """What the long lags say, as plain data.

    `roots` is the signed root of the rise in the objective at each of `indices`. At the true index
    it is about standard normal, and it is positive for indices below the estimate.
    """

    indices: list[float]
    roots: list[float]
    first_lag: float  # this and the rest in time steps
    last_lag: float
    periods: list[float]

    @property
    def estimate(self) -> float:
        """The estimate, within the model's range."""
        return float(np.clip(self.indices[np.abs(self.roots).argmin()], 0, 1))

    def root(self, index: float) -> float:
        """Return the signed root at one index."""
        return float(np.interp(index, self.indices, self.roots))

    def interval(self, lowest_root: float, highest_root: float) -> tuple[float, float]:
        """Return the least and the greatest index whose root lies between these two."""
        indices = np.linspace(self.indices[0], self.indices[-1], 4001)
        roots = np.interp(indices, self.indices, self.roots)
        inside = np.append(indices[(lowest_root <= roots) & (roots <= highest_root)], self.estimate)
        return max(float(inside.min()), 0.0), min(float(inside.max()), 1.0)


def verdict(lower: float, upper: float) -> str:
    """Return where an interval for the memory index lies against the edge of long memory."""
    return "long" if lower >= LONG_FROM else "short" if upper < LONG_FROM else "undecided"


def hurst(index: float) -> float:
    """Return the Hurst exponent: `1 - k / 2` under long memory, and else 1/2."""
    return 1.5 - 0.5 / max(index, LONG_FROM)


@_parallel.serial_blas()
def of_series(series: Floats, time: Lattice, removed: Sequence[float] = ()) -> Evidence | None:
    """Return the evidence in series on (time, place); None if they are too short for any.

    `removed` are the angular frequencies, per step, of cycles that the data have lost.
    """
    found = long_lags.measure(series, time, removed)
    return None if found is None else weigh(found)


def weigh(found: LongLags) -> Evidence | None:
    """Return the evidence; None if there are too few lags for any."""
    unknowns = 5 + len(found.frequencies)
    if len(found.lags) <= unknowns:
        return None
    first = 0
    while True:
        profile = _Profile(found, first)
        objectives = profile.minima(_INDICES)[0]
        near = _INDICES[objectives.argmin()] + np.linspace(-0.045, 0.045, 16)
        closer, rates = profile.minima(near := near.clip(_INDICES[0], _INDICES[-1]))
        least, freedom = min(closer.min(), objectives.min()), len(found.lags) - first - unknowns
        following = int(np.searchsorted(found.lags, 2 * found.lags[first] - 0.5))
        fits = least <= scipy.special.chdtri(freedom, _FIT_LEVEL)
        if fits or len(found.lags) - following < unknowns + 3:
            break
        first = following

    # Errors grow with any misfit that is left, and with tails that are heavier than Gaussian.
    excess = profile.excess_variance(near[closer.argmin()], rates[closer.argmin()])
    dispersion = max(1.0, least / freedom, excess)
    indices, order = np.unique(np.append(_INDICES, near), return_index=True)
    rises = (np.append(objectives, closer)[order] - least) / dispersion
    roots = np.sign(indices[rises.argmin()] - indices) * np.sqrt(rises)
    if indices[rises.argmin()] >= LONG_FROM:
        gain = (least - profile.of_two_rates()) / dispersion
        if gain > scipy.special.chdtri(1, _RIVAL_LEVEL):
            roots = np.minimum(roots, 1e-3)  # no index below the estimate is ruled out
    periods = [2 * math.pi / frequency for frequency in found.frequencies]
    shortest, longest = found.lags[[first, -1]].tolist()
    return Evidence(indices.tolist(), roots.tolist(), shortest, longest, periods)


class _Profile:
    """The objective on the lags from `first` on, with all linear terms solved for."""

    def __init__(self, found: LongLags, first: int) -> None:
        self._lags, self._shares = found.lags[first:], found.shares[first:]
        covariance = found.covariance[first:, first:]
        ridge = np.diag(1e-9 * np.diag(covariance) + (1e-9 * found.semivariance.max()) ** 2)
        whiten = np.linalg.inv(np.linalg.cholesky(covariance + ridge))
        terms = np.cos(np.outer(self._lags, [0.0, *found.frequencies]))
        terms = whiten @ np.column_stack([terms, (self._lags / self._lags[-1]) ** 2])
        self._project = whiten.T @ scipy.linalg.null_space(
            (terms / np.linalg.norm(terms, axis=0)).T
        )
        self._data = found.semivariance[first:] @ self._project

    def _shape(self, index: Floats, log_rate: Floats) -> Floats:
        """The integral from the first lag on, up to a positive factor; projected."""
        u, rate = index[..., None], np.exp(log_rate)[..., None]
        slowed = rate / np.maximum(1 + u * rate * self._lags[0], 1e-3)
        decay = np.log(np.maximum(1 + u * slowed * (self._lags - self._lags[0]), 1e-300))
        return np.asarray(-np.expm1((1 - 1 / u) * decay) / (1 - u) @ self._project)

    def minima(self, indices: Floats) -> tuple[Floats, Floats]:
        """Return for each index the least objective, and the log-rate at which it lies."""
        low, high = math.log(0.1 / self._lags[-1]), math.log(100 / self._lags[0])
        rates, rows = (
            np.tile(np.linspace(low, high, 25), (len(indices), 1)),
            np.arange(len(indices)),
        )
        for _ in range(7):
            shapes = self._shape(indices[:, None], rates)
            explained = np.maximum(shapes @ self._data, 0) ** 2 / (
                np.vecdot(shapes, shapes) + 1e-300
            )
            best, step = rates[rows, explained.argmax(axis=1)], rates[0, 1] - rates[0, 0]
            rates = best[:, None] + step * np.linspace(-0.75, 0.75, 7)
        return self._data @ self._data - explained.max(axis=1), best

    def of_two_rates(self) -> float:
        """Return the least objective for a sum of two exponential variograms: short memory."""

        def left(log_rates: Floats) -> Floats:
            shapes = -np.expm1(-np.exp(log_rates)[:, None] * (self._lags - self._lags[0]))
            design = (shapes @ self._project).T
            return np.asarray(self._data - design @ scipy.optimize.nnls(design, self._data)[0])

        bounds = math.log(0.1 / self._lags[-1]), math.log(10 / self._lags[0])
        pairs = np.array(list(itertools.combinations(np.linspace(*bounds, 12)[1:-1], 2)))
        start = min(pairs, key=lambda pair: float(np.sum(left(pair) ** 2)))
        return 2 * float(scipy.optimize.least_squares(left, start, bounds=bounds, ftol=1e-3).cost)

    def excess_variance(self, index: float, log_rate: float) -> float:
        """Return the index's variance between stretches of the record, over the Gaussian one."""
        here, *moved = self._shape(
            index + np.array([0, 0, 1e-4]), log_rate + np.array([0, 1e-4, 0])
        )
        direction = np.linalg.qr(np.column_stack([here, *(moved - here)]))[0][:, -1]
        effects = self._project @ direction @ self._shares
        return float(effects @ effects * len(effects) / (len(effects) - 1))
