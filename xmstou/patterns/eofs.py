"""Splits a covariance between places into leading patterns and a rest.

Let `λ` be the eigenvalues of the area-weighted covariance, in descending order. Each of `K`
patterns takes only the variance `λ - λ[K + 1]`, as in probabilistic principal component analysis.
The rest then has no hole where the patterns were, and so resembles a stationary field.

References
----------
Tipping and Bishop (1999), Probabilistic principal component analysis, Journal of the Royal
Statistical Society B 61, 611-622.
"""

import itertools
from typing import NamedTuple

import numpy as np

from xmstou._types import Floats
from xmstou.transforms.interpolation import ExponentialCorrelation

# The rest keeps this share of a pattern's variance even if no eigenvalue is left, as for a series.
_LEAST_SHARE = 0.01
LEAST_WEIGHT = 0.01  # of the rest; it bounds the precision with which any one place is trusted


class Eofs(NamedTuple):
    """A covariance on (..., place, place), with its empirical orthogonal functions.

    Values times the `projections`, on (..., place, pattern), are amplitudes with the variance 1.
    """

    covariance: Floats
    eigenvalues: Floats
    projections: Floats

    @classmethod
    def from_covariance(cls, covariance: Floats, areas: Floats) -> "Eofs":
        """Return all EOFs, the leading one first."""
        roots = np.sqrt(areas)
        eigenvalues, vectors = np.linalg.eigh(covariance * np.outer(roots, roots))
        eigenvalues = np.maximum(eigenvalues, 1e-9 * eigenvalues[..., -1:])[..., ::-1]
        projections = roots[:, None] * vectors[..., ::-1] / np.sqrt(eigenvalues[..., None, :])
        return cls(covariance, eigenvalues, projections)

    def shares_of_rest(self, count: int) -> Floats:
        """Return the share of each of `count` EOFs' variance that is left to the rest."""
        if count == self.eigenvalues.shape[-1]:
            return _LEAST_SHARE * self.eigenvalues[..., -1:] / self.eigenvalues
        return self.eigenvalues[..., count, None] / self.eigenvalues[..., :count]

    def loadings(self, count: int) -> Floats:
        """Return the loadings of `count` patterns, on (..., place, pattern)."""
        kept = np.sqrt(1 - self.shares_of_rest(count))
        return np.asarray(self.covariance @ self.projections[..., :count] * kept[..., None, :])

    def taken(self, count: int) -> Floats:
        """Return the factors on the amplitudes with which the loadings leave the rest its share."""
        left = np.sqrt(self.shares_of_rest(count))
        return np.asarray(np.sqrt((1 - left) / (1 + left)))

    def variances(self, covariance: Floats) -> Floats:
        """Return the variance of each EOF's amplitude under another covariance."""
        return np.asarray(np.sum(self.projections * (covariance @ self.projections), axis=-2))

    def to_rest(self, count: int) -> Floats:
        """Return the matrix by which values are multiplied to leave the weighted rest."""
        removed = self.projections[..., :count] * self.taken(count)[..., None, :]
        return np.eye(removed.shape[-2]) - removed @ self.loadings(count).mT

    def correlation_of_rest(self, count: int) -> Floats:
        """Return the correlations of what `count` patterns leave."""
        loadings = self.loadings(count)
        return correlation_of(self.covariance - loadings @ loadings.mT)


def nearest_exponential(correlations: Floats, distances: Floats) -> ExponentialCorrelation:
    """Return the exponential that is nearest to some correlations, by least squares."""
    pairs = np.triu_indices(len(distances), 1)
    apart = distances[distances > 0]
    ranges = np.geomspace(apart.min() / 4, apart.max(), 16) if apart.size else [1.0]
    # With a nugget, no error of this rough model can make two places seem to say the same.
    settings = itertools.product(ranges, (0.05, 0.25, 0.5))
    return min(
        itertools.starmap(ExponentialCorrelation, settings),
        key=lambda each: np.square(each(distances[pairs]) - correlations[pairs]).sum(),
    )


def correlation_of(covariance: Floats) -> Floats:
    """Return the correlations of a covariance on (..., place, place)."""
    deviations = np.sqrt(covariance.diagonal(axis1=-2, axis2=-1).clip(LEAST_WEIGHT**2))
    return np.asarray(covariance / deviations[..., None] / deviations[..., None, :])


def weights_of(loadings: Floats, variances: Floats) -> Floats:
    """Return the rest's weight, which makes up the variance that the loadings leave."""
    left = variances - np.vecdot(loadings, loadings)
    return np.asarray(np.sqrt(np.maximum(left, LEAST_WEIGHT**2 * variances)))


def seasonal_kernel(count: int, sharpness: int) -> Floats:
    """Return the weight `cos^(2 sharpness)` of half the angle between two of `count` seasons."""
    angles = np.pi * np.arange(count) / count
    return np.asarray(np.cos(angles[:, None] - angles) ** (2 * sharpness))


def smoothed(products: Floats, frames: Floats, kernel: Floats) -> Floats:
    """Return each season's covariance, from the sums of all seasons under a `seasonal_kernel`."""
    return np.tensordot(kernel / (kernel @ frames)[:, None], products, axes=1)


def rotation_towards(loadings: Floats, reference: Floats) -> Floats:
    """Return the rotation that brings loadings nearest to a reference: the Procrustes solution."""
    left, _, right = np.linalg.svd(loadings.mT @ reference)
    return np.asarray(left @ right)
