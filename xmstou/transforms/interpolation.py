"""Carries fitted coefficients to new places: a regression on covariates, and kriging of the rest.

Let `Y` hold the coefficients at the known places, and `X` a column of ones and their covariates. At
a new place with the row `x`, and with simple kriging weights `w` for its nearest known places::

    β = (X'X)⁻¹ X'Y        R = Y - X β        estimate = x β + Σ w[j] R[j]

The residuals have the correlation `(1 - nugget) exp(-distance / range)`. Its range and nugget are
those that predict left-out places best.

References
----------
Hengl, Heuvelink and Rossiter (2007), About regression-kriging: from equations to case studies,
Computers & Geosciences 33, 1301-1315.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import numpy as np
import scipy

from xmstou import _parallel
from xmstou._types import Floats, Ints
from xmstou.kriging import solve_dense

# Round choices that bound the cost. A system's goes with the cube of its neighbours, and the choice
# of a correlation solves one for each tried place, range and nugget.
_NEIGHBOURS = 16
_TRIED_PLACES = 256
_TRIED_RANGES = 7  # from the spacing of the places to twice their extent
# The least keeps the matrix of colocated places regular, and 1 leaves the regression alone.
_TRIED_NUGGETS = (1e-6, 0.1, 0.25, 0.5, 0.75, 1.0)
_PLACES_AT_ONCE = 2**13  # whose matrices take 16 MB

_COLLINEAR = 1e-10  # of the largest eigenvalue of X'X; smaller ones count as rounding
_LEAST_FREEDOM = 1e-9  # bounds 1 - leverage, which is 0 where one place decides a slope alone


class _Regression(NamedTuple):
    """The design `X`, `(X'X)⁻¹`, the slopes `β` and the residuals `R`."""

    design: Floats
    inverse_gram: Floats
    slopes: Floats
    residuals: Floats


class _Distances(NamedTuple):
    """Distances `within` each target's neighbours, and from them `towards` the target."""

    within: Floats
    towards: Floats


class _Correlation(NamedTuple):
    """An exponential correlation, whose `nugget` is a share of the variance."""

    range: float
    nugget: float

    def krige(self, distances: _Distances, residuals: Floats) -> tuple[Floats, Floats]:
        """Krige residuals on (target, neighbour, coefficient); variances are for a sill of 1."""
        correlated = 1 - self.nugget
        noise = self.nugget * np.eye(residuals.shape[1])
        weights, variances = solve_dense(
            within=correlated * np.exp(-distances.within / self.range) + noise,
            towards=correlated * np.exp(-distances.towards / self.range),
            variance=1.0,
        )
        return np.einsum("tn,tnc->tc", weights, residuals), variances


class _LeftOut(NamedTuple):
    """The residuals of some places and of their neighbours, from regressions without each place."""

    residuals: Floats
    neighbours_residuals: Floats
    distances: _Distances

    def errors(self, correlation: _Correlation) -> tuple[Floats, Floats]:
        """Return the errors of the estimates there, and their variances for a sill of 1."""
        kriged, variances = correlation.krige(self.distances, self.neighbours_residuals)
        return self.residuals - kriged, variances


class _Calibration(NamedTuple):
    """The best correlation, its mean squared error, and the sill that predicts that error."""

    correlation: _Correlation
    mean_squared_error: float
    sill: float


@dataclasses.dataclass(frozen=True, eq=False)
class Interpolator:
    """Coefficients and covariates at known points, each on (place, ...)."""

    points: Floats
    coefficients: Floats
    covariates: Floats

    @functools.cached_property
    def tree(self) -> Any:
        """The k-d tree of the points."""
        return scipy.spatial.KDTree(self.points)

    @property
    def mean_squared_error(self) -> float:
        """The mean squared error at places that are left out in turn."""
        return self._calibration.mean_squared_error

    @property
    def slopes(self) -> Floats:
        """The regression's slopes, on (covariate, coefficient)."""
        return self._regression.slopes[1:]

    @_parallel.serial_blas()
    def at(self, points: Floats, covariates: Floats) -> tuple[Floats, Floats]:
        """Return the coefficients at new points, and the variance of the error in their sum."""
        estimates = _design(covariates) @ self._regression.slopes
        variances = np.zeros(len(points))
        if len(self.points) == 1:
            return estimates, variances
        correlation = self._calibration.correlation
        ranks = np.arange(1, min(_NEIGHBOURS, len(self.points)) + 1)
        for start in range(0, len(points), _PLACES_AT_ONCE):
            batch = slice(start, start + _PLACES_AT_ONCE)
            towards, neighbours = self.tree.query(points[batch], ranks)
            distances = _Distances(within=self._distances_within(neighbours), towards=towards)
            residuals = self._regression.residuals[neighbours]
            kriged, variances[batch] = correlation.krige(distances, residuals)
            estimates[batch] += kriged
        return estimates, self._calibration.sill * variances

    @_parallel.serial_blas()
    def from_the_others(self) -> tuple[Floats, Floats]:
        """Return what `at` would give at each known point, if that point were not known."""
        count = len(self.points)
        correlation = self._calibration.correlation
        errors = np.empty(self.coefficients.shape)
        variances = np.empty(count)
        for start in range(0, count, _PLACES_AT_ONCE):
            places = np.arange(start, min(start + _PLACES_AT_ONCE, count))
            errors[places], variances[places] = self._leave_out(places).errors(correlation)
        return self.coefficients - errors, self._calibration.sill * variances

    @functools.cached_property
    def _regression(self) -> _Regression:
        design = _design(self.covariates)
        inverse_gram = np.linalg.pinv(design.T @ design, _COLLINEAR).astype(float)
        slopes = inverse_gram @ design.T @ self.coefficients
        return _Regression(design, inverse_gram, slopes, self.coefficients - design @ slopes)

    @functools.cached_property
    def _calibration(self) -> _Calibration:
        """Try each range with each nugget, on an even sample of places left out in turn."""
        count = len(self.points)
        places = np.unique(np.linspace(0, count - 1, min(count, _TRIED_PLACES)).astype(np.int64))
        left_out = self._leave_out(places)
        extent = float(np.linalg.norm(np.ptp(self.points, axis=0))) or 1.0
        to_next_place, _ = self.tree.query(self.points[places], [2])  # the first is itself
        spacing = float(np.median(to_next_place)) or extent

        candidates = []
        for length in np.geomspace(spacing, 2 * extent, _TRIED_RANGES):
            for nugget in _TRIED_NUGGETS:
                correlation = _Correlation(range=length, nugget=nugget)
                errors, variances = left_out.errors(correlation)
                mean_square = float(np.vecdot(errors, errors).mean())
                sill = float(mean_square / variances.mean())
                candidates.append(_Calibration(correlation, mean_square, sill))
        return min(candidates, key=lambda candidate: candidate.mean_squared_error)

    def _leave_out(self, places: Ints) -> _LeftOut:
        """Take each of some places out of the regression, and out of its own neighbours.

        Nothing is fitted again. With the hat matrix `H = X (X'X)⁻¹ X'`, the regression without the
        place `i` has the residuals::

            R[i] / (1 - H[i, i])                    at that place
            R[j] + H[j, i] R[i] / (1 - H[i, i])     at any other

        References
        ----------
        Cook and Weisberg (1982), Residuals and Influence in Regression, Chapman and Hall.
        """
        ranks = np.arange(1, min(_NEIGHBOURS + 1, len(self.points)) + 1)
        towards, neighbours = self.tree.query(self.points[places], ranks)
        # Among colocated places, the place itself need not come first. Sort it last, and drop it.
        others = np.argsort(neighbours == places[:, None], axis=1, kind="stable")[:, :-1]
        towards = np.take_along_axis(towards, others, axis=1)
        neighbours = np.take_along_axis(neighbours, others, axis=1)

        design = self._regression.design
        residuals = self._regression.residuals
        influence = design[places] @ self._regression.inverse_gram
        leverage = np.vecdot(influence, design[places])
        on_neighbours = np.vecdot(design[neighbours], influence[:, None])
        deleted = residuals[places] / np.maximum(1 - leverage, _LEAST_FREEDOM)[:, None]
        shifts = on_neighbours[..., None] * deleted[:, None]
        return _LeftOut(
            residuals=deleted,
            neighbours_residuals=residuals[neighbours] + shifts,
            distances=_Distances(within=self._distances_within(neighbours), towards=towards),
        )

    def _distances_within(self, neighbours: Ints) -> Floats:
        """Return the distances on (target, neighbour, neighbour)."""
        points = self.points[neighbours]
        return np.asarray(np.linalg.norm(points[:, :, None] - points[:, None], axis=-1))


def _design(covariates: Floats) -> Floats:
    return np.column_stack([np.ones(len(covariates)), covariates])
