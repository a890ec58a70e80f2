"""Compound Poisson approximation of bases that have infinitely many small jumps."""

import abc
import dataclasses

import numpy as np
import scipy

from xmstou import _checks
from xmstou._types import Floats
from xmstou.model.bases.base import Approximation, LevyBasis
from xmstou.model.quantiles import SIZE_TOLERANCE, Quantiles

# The edges of the bins of jump sizes, in lengths of the tail. Below 1 the density is about a power,
# so 2000 bins grow geometrically, by 3.5% each. Above, it is about exponential, so 1000 even bins
# follow it down to exp(-45) = 3e-20.
_EDGES = np.append(np.geomspace(1e-30, 1, 2001)[:-1], np.linspace(1, 45, 1001))


class InfiniteActivityBasis(LevyBasis):
    """A basis that is given by its Lévy density `ν`, and has infinitely many small jumps.

    Jumps above a threshold `ε` are simulated as they are. On each side of zero, those below it
    become fewer jumps of the threshold's size with the same variance. Their intensity is::

        ∫ z² ν(z) dz / ε²,  over the sizes z between 0 and ε

    A drift restores the mean. That drift is never negative if no jump is, so a positive basis stays
    positive. Asmussen and Rosiński replace the small jumps by Gaussian noise instead, which can be
    negative. The Lévy seed's cumulant of the order `n` is too large by::

        ∫ z² (ε**(n - 2) - z**(n - 2)) ν(z) dz,  over the same sizes

    References
    ----------
    Asmussen and Rosiński (2001), "Approximations of small jumps of Lévy processes with a view
    towards simulation", Journal of Applied Probability 38, 482-493.
    """

    accuracy: float

    @abc.abstractmethod
    def _levy_density(self, size: Floats) -> Floats:
        """Return the expected number of jumps per unit of size and of space-time volume."""

    @property
    @abc.abstractmethod
    def _tail_lengths(self) -> tuple[float, ...]:
        """The signed size over which the density falls by e, for each side that has jumps."""

    def approximate(self, to_skewness: float, to_kurtosis: float) -> Approximation:
        """Return the jumps for the largest threshold that keeps both errors within `accuracy`."""
        # All of these arrays lie on (tail, bin), and describe a unit of space-time volume.
        outer_edges = np.outer(self._tail_lengths, _EDGES[1:])
        moments = self._moments_by_bin()
        counts, sums = moments[:2]
        squares_within, cubes_within, fourth_powers_within = np.cumsum(moments[2:], axis=-1)

        # Try each bin's outer edge as the threshold, on both sides at once.
        third_errors = squares_within * outer_edges - cubes_within
        fourth_errors = squares_within * outer_edges**2 - fourth_powers_within
        skewness_errors = to_skewness * third_errors.sum(axis=0)
        kurtosis_errors = to_kurtosis * fourth_errors.sum(axis=0)
        refused = np.maximum(np.abs(skewness_errors), kurtosis_errors) > self.accuracy
        # Jumps beyond one length of the tail are so few that replacing them would save no work.
        refused |= _EDGES[1:] > 1.0
        # Replacing more than 1% of the variance would show in a field's smallest values. That is
        # allowed only if the field is nearly Gaussian anyway, with an excess kurtosis up to 1.
        if to_kurtosis * self.cumulant(4) > 1:
            refused |= squares_within.sum(axis=0) > 0.01 * self.cumulant(2)
        first_refused = int(np.argmax(refused))
        last_small = max(first_refused - 1, 0)

        thresholds = outer_edges[:, last_small]
        substitute_counts = squares_within[:, last_small] / thresholds**2
        large_counts = counts[:, last_small + 1 :]
        laws = [Quantiles.of_atoms(thresholds, substitute_counts)]
        for edges, in_tail in zip(outer_edges[:, last_small:], large_counts, strict=True):
            laws.append(_law_of_tail(edges, in_tail))
        intensities = np.append(substitute_counts.sum(), large_counts.sum(axis=1))

        substitute_sum = thresholds @ substitute_counts
        large_sum = sums[:, last_small + 1 :].sum()
        return Approximation(
            intensity=float(intensities.sum()),
            drift=float(self.cumulant(1) - substitute_sum - large_sum),
            sizes=Quantiles.of_mixture(laws, intensities),
            threshold=float(np.abs(thresholds).max()),
            skewness_error=float(skewness_errors[last_small]),
            kurtosis_error=float(kurtosis_errors[last_small]),
        )

    def _moments_by_bin(self) -> Floats:
        """Return `∫ z**n ν(z) dz` over each bin, on (n from 0 to 4, tail, bin)."""
        # The density changes by only a few percent across a bin, so few Gauss nodes integrate it.
        points, weights = np.polynomial.legendre.leggauss(6)
        widths = np.diff(_EDGES)[:, None]
        lengths = np.array(self._tail_lengths)[:, None]
        # These two lie on (tail, bin, node).
        sizes = lengths[..., None] * (_EDGES[:-1, None] + widths * (points + 1) / 2)
        counts = self._levy_density(sizes) * np.abs(lengths[..., None]) * widths * weights / 2
        return np.array([(counts * sizes**order).sum(axis=-1) for order in range(5)])


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class PositiveBasis(InfiniteActivityBasis):
    """A basis of upward jumps that is fixed by its mean and variance."""

    mean: float
    variance: float
    accuracy: float = 0.05

    def __post_init__(self) -> None:
        self._set(
            mean=_checks.positive("mean", self.mean),
            variance=_checks.positive("variance", self.variance),
            accuracy=_checks.positive("accuracy", self.accuracy),
        )

    @property
    @abc.abstractmethod
    def _scale(self) -> float:
        """The size over which the Lévy density's exponential factor falls by e."""

    @property
    def _tail_lengths(self) -> tuple[float, ...]:
        return (self._scale,)


def _law_of_tail(edges: Floats, counts: Floats) -> Quantiles:
    """Return the law of the jumps in the bins between `edges`, which run away from zero."""
    # The rarity of a size is minus the log of the share of jumps beyond it. The log of the size is
    # a smooth function of it, both where the density is a power and where it is exponential.
    counts_beyond = np.cumsum(counts[::-1])[::-1]
    rarities = -np.log(counts_beyond / counts_beyond[0])
    log_size_at = scipy.interpolate.CubicSpline(rarities, np.log(np.abs(edges[:-1])))
    sign = np.sign(edges[0])

    def quantile(level: Floats) -> Floats:
        rarity = -np.log1p(-level) if sign > 0 else -np.log(level)
        return np.asarray(sign * np.exp(log_size_at(np.minimum(rarity, rarities[-1]))))

    root_mean_square = np.sqrt(counts @ edges[1:] ** 2 / counts.sum())
    return Quantiles.of_function(quantile, SIZE_TOLERANCE * root_mean_square)
