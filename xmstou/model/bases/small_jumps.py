"""Compound Poisson approximation of bases that have infinitely many small jumps."""

import abc
import dataclasses

import numpy as np
import scipy

from xmstou import _checks
from xmstou._types import Floats
from xmstou.model.bases.base import Approximation, LevyBasis
from xmstou.model.quantiles import Quantiles

# Jump sizes in units of the tail's length.
_EDGES = np.append(np.geomspace(1e-30, 1, 2001)[:-1], np.linspace(1, 45, 1001))
_LARGEST_THRESHOLD = 1.0


class InfiniteActivityBasis(LevyBasis):
    """A basis given by its Lévy density.

    Jumps above a threshold are simulated as they are. Those below it become fewer jumps of the
    threshold's size with the same variance, and a drift restores the mean. That drift is never
    negative if no jump is, so a positive basis stays positive.
    """

    accuracy: float

    @abc.abstractmethod
    def _density(self, size: Floats) -> Floats:
        """The expected number of jumps per unit of size and of space-time volume."""

    @property
    @abc.abstractmethod
    def _tail_lengths(self) -> tuple[float, ...]:
        """The signed size over which the density falls by e, for each side that has jumps."""

    def approximate(self, to_skewness: float, to_kurtosis: float) -> Approximation:
        """Return the jumps for the largest threshold that keeps both errors within `accuracy`."""
        points, weights = np.polynomial.legendre.leggauss(6)
        widths = np.diff(_EDGES)[:, None]
        lengths = np.array(self._tail_lengths)[:, None]
        sizes = lengths[..., None] * (_EDGES[:-1, None] + widths * (points + 1) / 2)
        counts = self._density(sizes) * np.abs(lengths[..., None]) * widths * weights / 2
        moments = [(counts * sizes**order).sum(axis=-1) for order in range(5)]
        below = [np.cumsum(moment, axis=1) for moment in moments]
        thresholds = lengths * _EDGES[1:]
        third = to_skewness * (below[2] * thresholds - below[3]).sum(axis=0)
        fourth = to_kurtosis * (below[2] * thresholds**2 - below[4]).sum(axis=0)
        # Replacing more than a hundredth of the variance would show in the smallest values,
        # so that is done only where the field is nearly Gaussian anyway.
        visible = below[2].sum(axis=0) > 0.01 * self.cumulant(2)
        visible &= to_kurtosis * self.cumulant(4) > 1
        refused = (np.maximum(np.abs(third), fourth) > self.accuracy) | visible
        cut = max(int(np.argmax(refused | (_EDGES[1:] > _LARGEST_THRESHOLD))) - 1, 0)

        atoms, atom_counts = thresholds[:, cut], below[2][:, cut] / thresholds[:, cut] ** 2
        large = moments[0][:, cut + 1 :]
        laws = [Quantiles.of_atoms(atoms, atom_counts)]
        laws += [_tail(*side) for side in zip(thresholds[:, cut:], large, strict=True)]
        intensities = np.append(atom_counts.sum(), large.sum(axis=1))
        return Approximation(
            intensity=float(intensities.sum()),
            drift=float(self.cumulant(1) - atoms @ atom_counts - moments[1][:, cut + 1 :].sum()),
            sizes=Quantiles.of_mixture(laws, intensities),
            threshold=float(np.abs(atoms).max()),
            skewness_error=float(third[cut]),
            kurtosis_error=float(fourth[cut]),
        )


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class PositiveBasis(InfiniteActivityBasis):
    """A basis of upward jumps that is fixed by its mean and variance."""

    mean: float
    variance: float
    accuracy: float = 0.05

    def __post_init__(self) -> None:
        self._set(**{name: _checks.positive(name, v) for name, v in self._arguments().items()})


def _tail(edges: Floats, counts: Floats) -> Quantiles:
    """The law of the jumps between `edges`, which run away from zero."""
    beyond = np.cumsum(counts[::-1])[::-1]
    rarity = -np.log(beyond / beyond[0])
    log_size = scipy.interpolate.CubicSpline(rarity, np.log(np.abs(edges[:-1])))
    sign = np.sign(edges[0])

    def quantile(u: Floats) -> Floats:
        at = -np.log1p(-u) if sign > 0 else -np.log(u)
        return np.asarray(sign * np.exp(log_size(np.minimum(at, rarity[-1]))))

    deviation = np.sqrt(counts @ edges[1:] ** 2 / counts.sum())
    return Quantiles.of_function(quantile, 1e-8 * deviation)
