"""How one value follows from the field `Z`, given the mean `m` and the scale `s` at its point."""

import dataclasses
import math

import numpy as np

from xmstou._types import Floats
from xmstou.transforms import censoring
from xmstou.transforms.marginal import Marginal

UNBOUNDED = (-math.inf, math.inf)


@dataclasses.dataclass(frozen=True, eq=False)
class Law:
    """`Y = m + s Z`. Where the scale is zero, a value says nothing of `Z`."""

    @property
    def thresholds(self) -> tuple[float, float]:
        """The normal scores beyond which values lie at an atom."""
        return UNBOUNDED

    @property
    def has_atoms(self) -> bool:
        """Whether some values tell only on which side of a threshold `Z` lies."""
        return self.thresholds != UNBOUNDED

    def response(self, values: Floats) -> Floats:
        """Return that of which `m` and `s` are the mean and the scale."""
        return values

    def latent(self, values: Floats, m: Floats, s: Floats) -> tuple[Floats, Floats]:
        """Return `Z` and zeros; or at an atom a threshold, and -1 or 1 for the side of `Z`."""
        z = (self.response(values) - m) / np.where(s > 0, s, np.nan)
        return z, np.zeros(z.shape)

    def anomalies(self, values: Floats, m: Floats, s: Floats) -> Floats:
        """Return `Z`; at an atom, its mean beyond the threshold."""
        return self.latent(values, m, s)[0]

    def measured(self, values: Floats, m: Floats, s: Floats) -> Floats:
        """Return that of which a fit measures the variogram."""
        return self.latent(values, m, s)[0]

    def restore(self, z: Floats, m: Floats, s: Floats) -> Floats:
        """Return `Y`."""
        return m + s * z

    def moments(self, mean: Floats, spread: Floats, m: Floats, s: Floats) -> tuple[Floats, Floats]:
        """Return the mean and the deviation of `Y`, for a normal `Z` with this mean and spread."""
        return m + s * mean, s * spread


@dataclasses.dataclass(frozen=True, eq=False)
class OfAnomalies(Law):
    """`Y = m + s Q(Z)`, held within `bounds`. It keeps the variance at every place."""

    marginal: Marginal
    bounds: tuple[float, float]
    least: float  # of the data

    def latent(self, values: Floats, m: Floats, s: Floats) -> tuple[Floats, Floats]:
        """Return the normal score of each standardised value, and zeros."""
        standardised, sides = super().latent(values, m, s)
        return self.marginal.score(standardised), sides

    def restore(self, z: Floats, m: Floats, s: Floats) -> Floats:
        """Return `Y`."""
        return self._bounded(m + s * self.marginal.quantile(z))

    def moments(self, mean: Floats, spread: Floats, m: Floats, s: Floats) -> tuple[Floats, Floats]:
        """Return the mean and the deviation of `Y`."""
        centre, deviation = self.marginal.moments(mean, spread)
        return self._bounded(m + s * centre), s * deviation

    def _bounded(self, values: Floats) -> Floats:
        """Positive data approach zero from their `least` value, and never reach it."""
        if self.least > 0:
            below = self.least * np.exp(np.clip(values / self.least - 1, -30, 0))
            values = np.where(values < self.least, below, values)
        return np.asarray(np.clip(values, *self.bounds))


@dataclasses.dataclass(frozen=True, eq=False)
class OfValues(Law):
    """`Y = Q(c + s Z)`, which keeps the data's bounds and atoms at every place and season.

    `m` is the mean of the data's normal scores. Without atoms it is also the centre `c`. With them,
    `c` is the centre at which the tied scores have that mean.
    """

    marginal: Marginal

    @property
    def thresholds(self) -> tuple[float, float]:
        """The normal scores beyond which values lie at an atom."""
        return self.marginal.thresholds

    def response(self, values: Floats) -> Floats:
        """Return the normal scores."""
        return self.marginal.score(values)

    def centre(self, m: Floats, s: Floats) -> Floats:
        """Return `c`."""
        return censoring.centre_for(self.thresholds, m, s) if self.has_atoms else m

    def latent(self, values: Floats, m: Floats, s: Floats) -> tuple[Floats, Floats]:
        """Return `Z` and zeros; or at an atom a threshold, and -1 or 1 for the side of `Z`."""
        scores, (low, high) = self.response(values), self.thresholds
        z = (np.clip(scores, low, high) - self.centre(m, s)) / np.where(s > 0, s, np.nan)
        return z, np.broadcast_to((scores > high) * 1.0 - (scores < low), z.shape)

    def anomalies(self, values: Floats, m: Floats, s: Floats) -> Floats:
        """Return `Z`; at an atom, its mean beyond the threshold."""
        z, sides = self.latent(values, m, s)
        tied = sides != 0
        z[tied] = -sides[tied] * censoring.mean_below(-sides[tied] * z[tied])
        return z

    def measured(self, values: Floats, m: Floats, s: Floats) -> Floats:
        """Return that of which a fit measures the variogram."""
        z = self.latent(values, m, s)[0]
        if not self.has_atoms:
            return z
        centre, scale = self.centre(m, s), np.where(s > 0, s, np.nan)
        low, high = ((threshold - centre) / scale for threshold in self.thresholds)
        return censoring.excess(z, low, high)

    def restore(self, z: Floats, m: Floats, s: Floats) -> Floats:
        """Return `Y`."""
        return self.marginal.quantile(self.centre(m, s) + s * z)

    def moments(self, mean: Floats, spread: Floats, m: Floats, s: Floats) -> tuple[Floats, Floats]:
        """Return the mean and the deviation of `Y`."""
        return self.marginal.moments(self.centre(m, s) + s * mean, s * spread)
