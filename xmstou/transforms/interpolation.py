"""Interpolation between places, for all that a transform has fitted at some of them.

Every interpolation here is a sparse matrix of weights on (target, known place), which is applied to
whatever the known places hold. `NearestPlaces` gives that matrix by simple kriging, for new places
and for known ones that are left out. `Interpolator` adds a regression on covariates.
"""

from __future__ import annotations

import dataclasses
import functools
from typing import NamedTuple

import numpy as np
import scipy

from xmstou import _parallel
from xmstou._types import Bools, Floats, Ints
from xmstou.coordinates import colocation
from xmstou.kriging import solve_dense

# Round numbers that bound the cost. A kriging system costs the cube of its number of neighbours,
# and choosing a correlation solves one system for each tried place, range and nugget.
_NEIGHBOURS = 16
_TRIED_PLACES = 256
_PLACES_AT_ONCE = 2**13  # their matrices take 16 MB


class ExponentialCorrelation(NamedTuple):
    """The correlation `(1 - nugget) exp(-distance / range)` between two different points."""

    range: float
    nugget: float

    def __call__(self, distances: Floats) -> Floats:
        """Return the correlation at these distances."""
        return (1 - self.nugget) * np.exp(-distances / self.range)


@dataclasses.dataclass(frozen=True, eq=False)
class NearestPlaces:
    """The known places from which each of some targets is predicted."""

    points: Floats  # of all known places, on (place, axis)
    distances: Floats  # on (target, neighbour); infinite for a neighbour that is not to be used
    indices: Ints  # into `points`, on (target, neighbour)

    @classmethod
    def of_known(cls, tree: scipy.spatial.KDTree, targets: Ints, count: int) -> NearestPlaces:
        """Return up to `count` neighbours of some of the known places, without the place itself."""
        ranks = np.arange(1, min(count + 1, tree.n) + 1)
        distances, indices = tree.query(tree.data[targets], ranks)
        # Among colocated places, the target itself need not come first. Sort it last, and drop it.
        others = np.argsort(indices == targets[:, None], axis=1, kind="stable")[:, :-1]
        return cls(
            points=tree.data,
            distances=np.take_along_axis(distances, others, axis=1),
            indices=np.take_along_axis(indices, others, axis=1),
        )

    def only(self, is_used: Bools) -> NearestPlaces:
        """Return the neighbours that are marked on (target, neighbour)."""
        return NearestPlaces(self.points, np.where(is_used, self.distances, np.inf), self.indices)

    def weights(self, correlation: ExponentialCorrelation) -> tuple[scipy.sparse.csr_array, Floats]:
        """Return the simple kriging weights on (target, place), and variances for a sill of 1."""
        matrices = correlation(self._mutual_distances)
        diagonal = np.arange(self.indices.shape[1])
        matrices[:, diagonal, diagonal] = 1.0
        weights, variances = solve_dense(matrices, correlation(self.distances), 1.0)
        return _as_matrix(weights, self.indices, len(self.points)), variances

    @functools.cached_property
    def _mutual_distances(self) -> Floats:
        """The distances between each target's neighbours, on (target, neighbour, neighbour)."""
        points = self.points[self.indices]
        distances = np.linalg.norm(points[:, :, None] - points[:, None], axis=-1)
        is_used = np.isfinite(self.distances)
        return np.where(is_used[:, :, None] & is_used[:, None], distances, np.inf)


def rank_weights(points: Floats) -> scipy.sparse.csr_array:
    """Return weights of one over the rank for each point's nearest others, on (point, point).

    Only local shapes use these in place of kriging weights. The weights are positive, so a mean of
    rising functions still rises, and stored fits with local shapes depend on them.
    """
    ranks = np.arange(1, min(8, len(points) - 1) + 1)  # eight are the ring around a cell of a grid
    _, indices = scipy.spatial.KDTree(points).query(points, ranks + 1)  # the nearest is itself
    return _as_matrix(np.broadcast_to(1 / ranks, indices.shape), indices, len(points))


def _as_matrix(weights: Floats, indices: Ints, places: int) -> scipy.sparse.csr_array:
    targets, neighbours = indices.shape
    row_starts = neighbours * np.arange(targets + 1)
    entries = weights.flatten(), indices.flatten(), row_starts
    return scipy.sparse.csr_array(entries, shape=(targets, places))


def extent_of(points: Floats) -> float:
    """Return the diagonal of the box around points on (place, axis); 1 if they coincide."""
    return float(np.linalg.norm(np.ptp(points, axis=0))) or 1.0


@dataclasses.dataclass(frozen=True, eq=False)
class Interpolator:
    """Regression kriging of coefficients. All three arrays lie on (known place, ...).

    Let `Y` hold the known coefficients, and `X` a column of ones and the covariates. At a new place
    with the row `x`, and with simple kriging weights `w` for its nearest known places::

        β = (X'X)⁻¹ X'Y        R = Y - X β        estimate = x β + Σ w[j] R[j]

    The residuals `R` get the exponential correlation that predicts left-out places best. A known
    place that lacks a covariate takes no part in this. A target that lacks one is interpolated
    without any covariates, from all known places.

    References
    ----------
    Hengl, Heuvelink and Rossiter (2007), About regression-kriging: from equations to case studies,
    Computers & Geosciences 33, 1301-1315.
    """

    points: Floats
    coefficients: Floats
    covariates: Floats

    @functools.cached_property
    def places(self) -> colocation.Places | None:
        """Which of the known points share a place; None if none do."""
        return colocation.places_of(self.points)

    @property
    def place_count(self) -> int:
        """The number of distinct known places."""
        return len(self.points if self.places is None else self.places.first_points)

    @property
    def slopes(self) -> Floats:
        """The regression's slopes, on (covariate, coefficient)."""
        return self._with_covariates._beta[1:]

    @_parallel.serial_blas()
    def at(self, points: Floats, covariates: Floats) -> tuple[Floats, Floats]:
        """Return the coefficients at new points, and the sum of their errors' variances."""
        estimates = np.empty((len(points), self.coefficients.shape[1]))
        variances = np.empty(len(points))
        used = _is_complete(covariates) & _is_complete(self.covariates).any()
        estimates[used], variances[used] = self._with_covariates._at(points[used], covariates[used])
        estimates[~used], variances[~used] = self._without_covariates._at(
            points[~used], covariates[~used, :0]
        )
        return estimates, variances

    @_parallel.serial_blas()
    def from_the_others(self) -> tuple[Floats, Floats]:
        """Return what `at` would give at each known point, if no sensor there were known."""
        used = _is_complete(self.covariates)
        if used.all():
            return self._with_covariates._from_the_others()
        estimates, variances = self._without_covariates._from_the_others()
        if self._with_covariates.place_count > 1:
            estimates[used], variances[used] = self._with_covariates._from_the_others()
        return estimates, variances

    @functools.cached_property
    def _with_covariates(self) -> Interpolator:
        used = _is_complete(self.covariates)
        return Interpolator(self.points[used], self.coefficients[used], self.covariates[used])

    @functools.cached_property
    def _without_covariates(self) -> Interpolator:
        return Interpolator(self.points, self.coefficients, self.covariates[:, :0])

    # The methods below run on one of those two interpolators, and so meet no missing covariate.

    def _at(self, points: Floats, covariates: Floats) -> tuple[Floats, Floats]:
        estimates = _design(covariates) @ self._beta
        variances = np.zeros(len(points))
        if len(self.points) == 1:
            return estimates, variances
        ranks = np.arange(1, min(_NEIGHBOURS, len(self.points)) + 1)
        for batch in _batches(len(points)):
            nearest = NearestPlaces(self.points, *self._tree.query(points[batch], ranks))
            weights, unit_variances = nearest.weights(self._correlation)
            estimates[batch] += weights @ self._residuals
            variances[batch] = self._sill * unit_variances
        return estimates, variances

    def _from_the_others(self) -> tuple[Floats, Floats]:
        if (places := self.places) is not None:
            estimates, variances = Interpolator(
                points=self.points[places.first_points],
                coefficients=places.means(self.coefficients),
                covariates=places.means(self.covariates),
            )._from_the_others()
            return estimates[places.of_points], variances[places.of_points]
        errors = np.empty(self.coefficients.shape)
        variances = np.empty(len(self.points))
        for batch in _batches(len(self.points)):
            nearest = NearestPlaces.of_known(self._tree, batch, _NEIGHBOURS)
            errors[batch], variances[batch] = self._errors(batch, nearest, self._correlation)
        return self.coefficients - errors, self._sill * variances

    def _errors(
        self, targets: Ints, nearest: NearestPlaces, correlation: ExponentialCorrelation
    ) -> tuple[Floats, Floats]:
        """The errors at known places that are left out in turn, and variances for a sill of 1.

        A place is left out of the regression too, without fitting it again. With the hat matrix
        `H = X (X'X)⁻¹ X'`, the regression without the place `i` has the residuals::

            D[i] = R[i] / (1 - H[i, i])     at that place
            R[j] + H[j, i] D[i]             at any other

        References
        ----------
        Cook and Weisberg (1982), Residuals and Influence in Regression, Chapman and Hall.
        """
        weights, variances = nearest.weights(correlation)
        influence = self._design[targets] @ self._inverse_gram
        leverage = np.vecdot(influence, self._design[targets])
        # The leverage is 1 if one place alone decides a slope, so the divisor needs a floor.
        deleted = self._residuals[targets] / np.maximum(1 - leverage, 1e-9)[:, None]
        on_neighbours = np.vecdot(influence, weights @ self._design)
        kriged = weights @ self._residuals + on_neighbours[:, None] * deleted
        return deleted - kriged, variances

    @functools.cached_property
    def _correlation(self) -> ExponentialCorrelation:
        """The range and the nugget that predict the tried places best."""
        _, nearest = self._tried
        extent = extent_of(self.points)
        spacing = float(np.median(nearest.distances[:, 0])) or extent
        ranges = np.geomspace(spacing, 2 * extent, num=7)
        # The least nugget keeps the matrix of colocated places regular, and 1 turns kriging off.
        candidates = [
            ExponentialCorrelation(length, nugget)
            for length in ranges
            for nugget in (1e-6, 0.1, 0.25, 0.5, 0.75, 1.0)
        ]
        return min(candidates, key=lambda candidate: self._mean_squares(candidate)[0])

    @functools.cached_property
    def _sill(self) -> float:
        """The sill with which the kriging variances match the errors of the tried places."""
        measured, expected = self._mean_squares(self._correlation)
        return measured / expected

    def _mean_squares(self, correlation: ExponentialCorrelation) -> tuple[float, float]:
        """The tried places' mean squared error: as measured, and as expected for a sill of 1."""
        errors, variances = self._errors(*self._tried, correlation)
        return float(np.vecdot(errors, errors).mean()), float(variances.mean())

    @functools.cached_property
    def _tried(self) -> tuple[Ints, NearestPlaces]:
        """An even sample of the known places, and their neighbours."""
        count = len(self.points)
        targets = np.unique(np.linspace(0, count - 1, min(count, _TRIED_PLACES)).astype(np.int64))
        return targets, NearestPlaces.of_known(self._tree, targets, _NEIGHBOURS)

    @functools.cached_property
    def _tree(self) -> scipy.spatial.KDTree:
        return scipy.spatial.KDTree(self.points)

    @functools.cached_property
    def _design(self) -> Floats:
        return _design(self.covariates)

    @functools.cached_property
    def _inverse_gram(self) -> Floats:
        # Eigenvalues below this share of the largest count as rounding.
        return np.linalg.pinv(self._design.T @ self._design, rcond=1e-10).astype(float)

    @functools.cached_property
    def _beta(self) -> Floats:
        return self._inverse_gram @ self._design.T @ self.coefficients

    @functools.cached_property
    def _residuals(self) -> Floats:
        return self.coefficients - self._design @ self._beta


def _design(covariates: Floats) -> Floats:
    return np.column_stack([np.ones(len(covariates)), covariates])


def _is_complete(covariates: Floats) -> Bools:
    return np.asarray(~np.isnan(covariates).any(axis=1))


def _batches(count: int) -> list[Ints]:
    starts = range(0, count, _PLACES_AT_ONCE)
    return [np.arange(start, min(start + _PLACES_AT_ONCE, count)) for start in starts]
