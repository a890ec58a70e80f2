"""Carries fitted coefficients to new places: a regression on covariates, and kriging of the rest.

The covariance is exponential, with the range and the nugget that predict left-out places best.
"""

import dataclasses
import functools
import itertools
from typing import Any

import numpy as np
import scipy

from xmstou import _parallel
from xmstou._types import Floats, Ints

_NEIGHBOURS, _TRIED_PLACES, _BATCH = 16, 256, 2**13
_NUGGETS = (1e-6, 0.1, 0.25, 0.5, 0.75, 1.0)
_RANGES = 7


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

    @functools.cached_property
    def _drift(self) -> tuple[Floats, Floats, Floats]:
        """The regression's design, the inverse of its Gram matrix, and its residuals."""
        design = np.column_stack([np.ones(len(self.points)), self.covariates])
        inverse = np.linalg.pinv(design.T @ design, 1e-10).astype(float)
        return (
            design,
            inverse,
            self.coefficients - design @ (inverse @ design.T @ self.coefficients),
        )

    @_parallel.serial_blas()
    def at(self, points: Floats, covariates: Floats) -> tuple[Floats, Floats]:
        """Return the coefficients at new points, and the variance of the error in their sum."""
        design, inverse, residuals = self._drift
        found = np.column_stack([np.ones(len(points)), covariates]) @ (
            inverse @ design.T @ self.coefficients
        )
        doubt = np.zeros(len(points))
        if len(self.points) == 1:
            return found, doubt
        ranks = np.arange(1, min(_NEIGHBOURS, len(self.points)) + 1)
        *covariance, sill = self._covariance
        for some in (slice(i, i + _BATCH) for i in range(0, len(points), _BATCH)):
            distances, near = self.tree.query(points[some], ranks)
            weights, doubt[some] = _weights(self._between(near), distances, *covariance)
            found[some] += np.einsum("nk,nkp->np", weights, residuals[near])
        return found, sill * doubt

    @_parallel.serial_blas()
    def from_the_others(self) -> tuple[Floats, Floats]:
        """Return what `at` would give at each known point, if that point were not known."""
        *covariance, sill = self._covariance
        every = np.arange(len(self.points))
        parts = [
            self._left_out(some, [covariance])[0]
            for some in np.array_split(every, -(-len(every) // _BATCH))
        ]
        errors, doubt = map(np.concatenate, zip(*parts, strict=True))
        return self.coefficients - errors, sill * doubt

    @property
    def mean_squared_error(self) -> float:
        """The mean squared error at places that are left out in turn."""
        errors = self._left_out(self._tried, [self._covariance[:2]])[0][0]
        return float(np.mean(np.vecdot(errors, errors)))

    @property
    def _tried(self) -> Ints:
        count = len(self.points)
        return np.unique(np.linspace(0, count - 1, min(count, _TRIED_PLACES)).astype(np.int64))

    @functools.cached_property
    def _covariance(self) -> tuple[float, float, float]:
        """The range, the nugget's share, and the sill that gives the errors their true size."""
        extent = float(np.linalg.norm(np.ptp(self.points, axis=0))) or 1.0
        spacing = float(np.median(self.tree.query(self.points[self._tried], [2])[0])) or extent
        tried = list(itertools.product(np.geomspace(spacing, 2 * extent, _RANGES), _NUGGETS))
        scores = [
            (np.vecdot(errors, errors).mean(), doubt.mean())
            for errors, doubt in self._left_out(self._tried, tried)
        ]
        best = min(range(len(tried)), key=lambda i: scores[i][0])
        return *tried[best], float(scores[best][0] / scores[best][1])

    def _between(self, near: Ints) -> Floats:
        points = self.points[near]
        return np.asarray(np.linalg.norm(points[:, :, None] - points[:, None], axis=-1))

    def _left_out(self, own: Ints, covariances: list[Any]) -> list[tuple[Floats, Floats]]:
        """For each covariance, the errors at the places `own`, and their kriging variances."""
        design, inverse, residuals = self._drift
        count = min(_NEIGHBOURS + 1, len(self.points))
        distances, near = self.tree.query(self.points[own], np.arange(1, count + 1))
        others = np.argsort(near == own[:, None], axis=1, kind="stable")[:, :-1]
        distances, near = (np.take_along_axis(a, others, 1) for a in (distances, near))
        # Leaving a place out of the regression moves every residual, by the hat matrix's column.
        pull = design[own] @ inverse
        alone = residuals[own] / np.maximum(1 - np.vecdot(pull, design[own]), 1e-9)[:, None]
        moved = residuals[near] + np.vecdot(design[near], pull[:, None])[..., None] * alone[:, None]
        between = self._between(near)
        found = (_weights(between, distances, *covariance) for covariance in covariances)
        return [(alone - np.einsum("nk,nkp->np", w, moved), doubt) for w, doubt in found]


def _weights(
    between: Floats, distances: Floats, reach: float, nugget: float
) -> tuple[Floats, Floats]:
    """Simple kriging weights, and the variance that is left of a sill of 1."""
    matrix = (1 - nugget) * np.exp(-between / reach) + nugget * np.eye(between.shape[1])
    towards = (1 - nugget) * np.exp(-distances / reach)
    weights = np.linalg.solve(matrix, towards[..., None])[..., 0].astype(float)
    return weights, np.maximum(1 - np.vecdot(weights, towards), 0.0)
