"""How a value `Y` follows from the standard field `Z`, given a mean `m` and a scale `s`.

A law also answers the inverse question: what an observed value says of `Z`. There are four laws
here, with one interface. `Q` is a `Marginal`, which maps normal scores to a fitted distribution.

- `Law`, `Y = m + s Z`, leaves the distribution normal.
- `AnomalyAnamorphosis`, `Y = m + s Q(Z)`, keeps the variance at every place and season.
- `LogAnamorphosis`, `Y = exp(m + s Q(Z))`, does the same for the logarithm of positive data.
- `ValueAnamorphosis`, `Y = Q(c + s Z)`, keeps atoms and bounds at every place and season.

An atom is a single value that has a probability of its own, as zero has for rain. The response is
the function of the values to which `m` and `s` are fitted: the values, their logarithms, or their
normal scores.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy

from xmstou._types import Array, Floats
from xmstou.transforms import censoring
from xmstou.transforms.marginal import Marginal

UNBOUNDED = (-math.inf, math.inf)
# `Y` has kinks, so evenly spaced nodes integrate it better than Gauss-Hermite nodes do.
_NODES = np.linspace(-5, 5, 31)


class Latent(NamedTuple):
    """What observed values say of the field `Z`: its value, a noisy value, or a bound on it."""

    z: Floats  # the field, or the threshold where it is censored; NaN where the scale is zero
    censoring: Floats  # -1 where the field lies below `z`, 1 where above, and 0 where it is `z`
    noise: Floats | None = None  # the variance of `z` about the field; None if all is exact


@dataclasses.dataclass(frozen=True, eq=False)
class Law:
    """`Y = m + s Z`. Where the scale is zero, a value says nothing of `Z`."""

    @property
    def thresholds(self) -> tuple[float, float]:
        """The normal scores beyond which values lie at an atom."""
        return UNBOUNDED

    @property
    def atoms(self) -> list[float]:
        """The values at which the data pile up, in ascending order."""
        return []

    @property
    def has_atoms(self) -> bool:
        """Whether some values are censored: they tell only on which side of a threshold `Z` is."""
        return self.thresholds != UNBOUNDED

    @property
    def has_marginal(self) -> bool:
        """Whether the law has a fitted distribution."""
        return False

    @property
    def limits(self) -> tuple[float, float]:
        """The range of data that the law can represent. Values beyond an atom count as the atom."""
        return UNBOUNDED

    def at_points(self, pick: Callable[[Array], Array]) -> "Law":
        """Return the law at the points that `pick` takes from an array on the four slots."""
        return self

    def response(self, values: Floats) -> Floats:
        """Return the function of the values whose mean is `m` and whose scale is `s`."""
        return values

    def latent(self, values: Floats, mean: Floats, scale: Floats) -> Latent:
        """Return what the values say of `Z`."""
        z = (self.response(values) - mean) / _nan_if_zero(scale)
        return Latent(z=z, censoring=np.zeros(z.shape))

    def anomalies(self, values: Floats, mean: Floats, scale: Floats) -> Floats:
        """Return `Z`. For a value at an atom, return the mean of `Z` beyond the threshold."""
        z, direction, _ = self.latent(values, mean, scale)
        if self.has_atoms:
            censored = direction != 0
            mirror = -direction[censored]  # turns a field above its threshold into one below
            z[censored] = mirror * censoring.mean_below(mirror * z[censored])
        return z

    def measured(self, values: Floats, mean: Floats, scale: Floats) -> Floats:
        """Return the field whose variogram is fitted: `Z`, or with atoms `censoring.excess`."""
        z = self.latent(values, mean, scale).z
        return censoring.excess(z, *self.field_thresholds(mean, scale)) if self.has_atoms else z

    def field_thresholds(self, mean: Floats, scale: Floats) -> tuple[Floats, Floats]:
        """Return the values of `Z` beyond which `Y` lies at an atom."""
        return np.array(-math.inf), np.array(math.inf)

    def restorer(self, mean: Floats, scale: Floats) -> Callable[[Floats], Floats]:
        """Return the function from `Z` to `Y`. Work that does not depend on `Z` is done once."""
        return lambda z: mean + scale * z

    def restore(self, z: Floats, mean: Floats, scale: Floats) -> Floats:
        """Return the values `Y` of the field `Z`."""
        return self.restorer(mean, scale)(z)

    def moments(
        self, z_mean: Floats, z_spread: Floats, mean: Floats, scale: Floats
    ) -> tuple[Floats, Floats]:
        """Return the mean and the deviation of `Y`, for a normal `Z` with this mean and spread."""
        return mean + scale * z_mean, scale * z_spread

    def count_beyond_atoms(self, values: Floats) -> int:
        """Return how many values the law cannot take as they are, such as those beyond an atom."""
        return 0

    def describe(self, beyond_atoms: int = 0) -> str:
        """Return the distribution in words, given the count of values beyond its atoms."""
        return "normal"


@dataclasses.dataclass(frozen=True, eq=False)
class Anamorphosis(Law):
    """A law with a fitted distribution. A stored fit has the fields of each subclass by name."""

    marginal: Marginal

    @property
    def has_marginal(self) -> bool:
        """True."""
        return True

    def latent(self, values: Floats, mean: Floats, scale: Floats) -> Latent:
        """Return the normal score of each standardised response. No value is censored."""
        standardised = super().latent(values, mean, scale)
        return standardised._replace(z=self.marginal.score(standardised.z))


@dataclasses.dataclass(frozen=True, eq=False)
class AnomalyAnamorphosis(Anamorphosis):
    """`Y = m + s Q(Z)`, held within `bounds`. It keeps the variance at every place."""

    bounds: tuple[float, float]
    least: float  # the least observed value if the data must stay positive; otherwise at most 0

    @property
    def limits(self) -> tuple[float, float]:
        """The bounds."""
        return self.bounds

    def restorer(self, mean: Floats, scale: Floats) -> Callable[[Floats], Floats]:
        """Return the function from `Z` to `Y`."""
        return lambda z: self._bounded(mean + scale * self.marginal.quantile(z))

    def moments(
        self, z_mean: Floats, z_spread: Floats, mean: Floats, scale: Floats
    ) -> tuple[Floats, Floats]:
        """Return the mean and the deviation of `Y`. The deviation ignores the bounds."""
        anomaly, deviation = self.marginal.moments(z_mean, z_spread)
        return self._bounded(mean + scale * anomaly), scale * deviation

    def describe(self, beyond_atoms: int = 0) -> str:
        """Return the distribution and its bounds in words."""
        low, high = self.bounds
        text = "that of the anomalies, with fitted tails"
        if math.isfinite(low):
            text += f"; values are at least {low:.4g}"
        if math.isfinite(high):
            text += f"; values are at most {high:.4g}"
        return text

    def _bounded(self, values: Floats) -> Floats:
        """Clip to the bounds. Positive data instead bend away from zero, and never reach it.

        Below their least value `l` they follow `l exp(y / l - 1)`, which joins `y` without a kink.
        """
        if self.least > 0:
            # Even in single precision, exp(-30) times the least value is not zero.
            bent = self.least * np.exp(np.clip(values / self.least - 1, -30, 0))
            values = np.where(values < self.least, bent, values)
        return np.asarray(np.clip(values, *self.bounds))


@dataclasses.dataclass(frozen=True, eq=False)
class LogAnamorphosis(Anamorphosis):
    """`Y = exp(m + s Q(Z))`, under which small and large rivers share a shape and none runs dry.

    Above the value `knee`, the exponential continues as a straight line. Otherwise a heavy tail
    that was fitted at places with small values would give absurd values where they are large.
    """

    knee: float

    @property
    def limits(self) -> tuple[float, float]:
        """Zero and infinity."""
        return 0.0, math.inf

    def response(self, values: Floats) -> Floats:
        """Return the logarithms, continued linearly above the knee; NaN unless positive."""
        excess = np.maximum(values / self.knee - 1, 0)
        return np.log(_nan_if_zero(np.minimum(values, self.knee))) + excess

    def _from_response(self, response: Floats) -> Floats:
        from_knee = response - math.log(self.knee)
        return np.asarray(self.knee * (np.exp(np.minimum(from_knee, 0)) + np.maximum(from_knee, 0)))

    def restorer(self, mean: Floats, scale: Floats) -> Callable[[Floats], Floats]:
        """Return the function from `Z` to `Y`."""
        return lambda z: self._from_response(mean + scale * self.marginal.quantile(z))

    def moments(
        self, z_mean: Floats, z_spread: Floats, mean: Floats, scale: Floats
    ) -> tuple[Floats, Floats]:
        """Return the mean and the deviation of `Y`."""
        return moments_by_quadrature(self.restorer(mean, scale), z_mean, z_spread)

    def count_beyond_atoms(self, values: Floats) -> int:
        """Return how many values have no logarithm, and so count as missing."""
        return int(np.count_nonzero(values <= 0))

    def describe(self, beyond_atoms: int = 0) -> str:
        """Return the distribution in words."""
        text = "that of the anomalies of the logarithm, with fitted tails"
        if beyond_atoms:
            text += f"; it leaves out the values of 0 or less, which number {beyond_atoms:,}"
        return text


@dataclasses.dataclass(frozen=True, eq=False)
class ValueAnamorphosis(Anamorphosis):
    """`Y = Q(c + s Z)`, which keeps the data's bounds and atoms at every place and season.

    `m` is the mean of the data's normal scores. Without atoms, the centre `c` equals `m`. With
    atoms, all values at one of them share a score, and `c` is chosen so that these tied scores
    have the mean `m`.

    References
    ----------
    Allcroft, D. J. and Glasbey, C. A. (2003). A latent Gaussian Markov random-field model for
    spatiotemporal rainfall disaggregation. Journal of the Royal Statistical Society C, 52, 487-498.
    """

    @property
    def thresholds(self) -> tuple[float, float]:
        """The normal scores beyond which values lie at an atom."""
        return self.marginal.thresholds

    @property
    def atoms(self) -> list[float]:
        """The values at which the data pile up, in ascending order."""
        ends = zip(self.marginal.values[[0, -1]], self.thresholds, strict=True)
        return [float(value) for value, threshold in ends if math.isfinite(threshold)]

    @property
    def limits(self) -> tuple[float, float]:
        """The ends of the distribution. An end that is an atom sets no limit."""
        low, high = self.thresholds
        lowest, highest = self.marginal.ends
        return lowest if math.isinf(low) else -math.inf, highest if math.isinf(high) else math.inf

    def response(self, values: Floats) -> Floats:
        """Return the normal scores."""
        return self.marginal.score(values)

    def centre(self, mean: Floats, scale: Floats) -> Floats:
        """Return the centre `c`, which is the normal score at `Z = 0`."""
        return censoring.centre_for(self.thresholds, mean, scale) if self.has_atoms else mean

    def latent(self, values: Floats, mean: Floats, scale: Floats) -> Latent:
        """Return `Z`. At an atom, return the threshold and the side of it on which `Z` lies."""
        centre = self.centre(mean, scale)
        scores = self.response(values)
        low, high = self.thresholds
        z = (np.clip(scores, low, high) - centre) / _nan_if_zero(scale)
        direction = (scores > high).astype(float) - (scores < low)
        return Latent(z=z, censoring=np.broadcast_to(direction, z.shape))

    def field_thresholds(self, mean: Floats, scale: Floats) -> tuple[Floats, Floats]:
        """Return the values of `Z` beyond which `Y` lies at an atom."""
        centre = self.centre(mean, scale)
        low, high = self.thresholds
        scale = _nan_if_zero(scale)
        return (low - centre) / scale, (high - centre) / scale

    def restorer(self, mean: Floats, scale: Floats) -> Callable[[Floats], Floats]:
        """Return the function from `Z` to `Y`."""
        centre = self.centre(mean, scale)
        return lambda z: self.marginal.quantile(centre + scale * z)

    def moments(
        self, z_mean: Floats, z_spread: Floats, mean: Floats, scale: Floats
    ) -> tuple[Floats, Floats]:
        """Return the mean and the deviation of `Y`."""
        return self.marginal.moments(self.centre(mean, scale) + scale * z_mean, scale * z_spread)

    def count_beyond_atoms(self, values: Floats) -> int:
        """Return how many values lie beyond an atom, and so count as that atom."""
        low, high = self.thresholds
        is_below = (values < self.marginal.values[0]) & math.isfinite(low)
        is_above = (values > self.marginal.values[-1]) & math.isfinite(high)
        return int(np.sum(is_below | is_above))

    def describe(self, beyond_atoms: int = 0) -> str:
        """Return the distribution and its atoms in words."""
        low, high = self.thresholds
        text = "that of the values, with fitted tails"
        if math.isfinite(low):
            text += f"; {scipy.special.ndtr(low):.1%} are exactly {self.marginal.values[0]:.4g}"
        if math.isfinite(high):
            text += f"; {scipy.special.ndtr(-high):.1%} are exactly {self.marginal.values[-1]:.4g}"
        if beyond_atoms:
            text += f", which includes {beyond_atoms:,} values beyond"
        return text


def moments_by_quadrature(
    restore: Callable[[Floats], Floats], z_mean: Floats, z_spread: Floats
) -> tuple[Floats, Floats]:
    """Return the mean and the standard deviation of `restore(Z)` for a normal `Z`.

    The sums are taken about the median, so that a small spread keeps its digits.
    """
    median = restore(z_mean)
    shift = np.zeros(median.shape)
    square = np.zeros(median.shape)
    for node, weight in zip(_NODES, scipy.special.softmax(-(_NODES**2) / 2), strict=True):
        change = restore(z_mean + node * z_spread) - median
        shift += weight * change
        square += weight * change**2
    return median + shift, np.sqrt(np.maximum(square - shift**2, 0))


def _nan_if_zero(scale: Floats) -> Floats:
    return np.where(scale > 0, scale, np.nan)
