"""A mean or a scale as it was fitted, and its coefficients at any other places.

A fitted place keeps its coefficients. A new one gets them by interpolation: across the surface by
kriging, and between levels linearly.
"""

import dataclasses
import functools
from typing import NamedTuple

import numpy as np

from xmstou import _checks
from xmstou._types import Bools, Floats, Ints
from xmstou.coordinates import LEVEL, Coordinates
from xmstou.series.regression import Design
from xmstou.transforms.interpolation import Interpolator
from xmstou.transforms.scaling import Expansion
from xmstou.transforms.terms import Terms

# Positions that differ by this share are the same: single precision, with some room.
_SAME_POSITION = 1e-6


class FittedPlaces(NamedTuple):
    """Where a transform was fitted."""

    points: Floats  # on (y, x, Cartesian axis)
    unit: str | None
    levels: Floats
    level_unit: str | None

    @classmethod
    def from_coordinates(cls, coordinates: Coordinates) -> "FittedPlaces":
        """Return the places of the data."""
        return cls(
            points=coordinates.positions(),
            unit=coordinates.geometry.unit,
            levels=coordinates.levels(None),
            level_unit=coordinates.level.unit if coordinates.level else None,
        )

    def level_weights(self, coordinates: Coordinates) -> Floats:
        """Return the weights of linear interpolation, on (wanted level, fitted level)."""
        if len(self.levels) == 1:
            return np.ones((coordinates.shape[LEVEL], 1))
        wanted = coordinates.levels(self.level_unit)
        lowest = self.levels[0]
        highest = self.levels[-1]
        slack = _SAME_POSITION * np.ptp(self.levels)
        within = lowest - slack <= min(wanted) <= max(wanted) <= highest + slack
        if coordinates.level is None or not within:
            raise ValueError(
                f"The mean and the scale were fitted at levels from {lowest:g} to {highest:g}. "
                "Give levels within that range."
            )
        indicators = np.eye(len(self.levels))
        return np.column_stack([np.interp(wanted, self.levels, row) for row in indicators])


class _Level(NamedTuple):
    """The places of one level that have coefficients, and their interpolators."""

    fitted: Bools  # on (y, x)
    with_covariates: Interpolator
    without_covariates: Interpolator


@dataclasses.dataclass(frozen=True, eq=False)
class FittedTerms:
    """The terms of a mean or a scale, with their coefficients and the design that gave them."""

    terms: Terms
    coefficients: Floats  # on (z, y, x, term); NaN where unknown. One set may serve all places
    covariates: Floats  # at the fitted places, on (z, y, x, covariate)
    basis: Floats  # the functions of time at the fitted times, on (time, term)

    @property
    def design(self) -> Design:
        """The regression that was fitted."""
        return Design(basis=self.basis, covariates=self.covariates, by_place=self.terms.by_place)

    @property
    def as_fitted(self) -> Expansion:
        """The expansion at the fitted times and places."""
        return Expansion(basis=self.basis, coefficients=self.coefficients)

    @property
    def is_uniform(self) -> bool:
        """Whether all places are alike."""
        return self.coefficients[..., 0].size == 1

    def at(
        self, places: FittedPlaces, coordinates: Coordinates, left_out: bool
    ) -> tuple[Expansion, Floats]:
        """Return the expansion at some coordinates, and the variance of its error on (z, y, x).

        If `left_out`, a fitted place is interpolated from the others, as if it were new.
        """
        basis = self.terms.basis(coordinates)
        if self.is_uniform:
            return Expansion(basis, self.coefficients), np.zeros((1, 1, 1))
        points = coordinates.positions(places.unit)
        covariates = self.terms.covariates(coordinates)
        coefficients = np.zeros((*coordinates.shape[LEVEL:], basis.shape[1]))
        variance = np.zeros(coordinates.shape[LEVEL:])
        for wanted, weights in enumerate(places.level_weights(coordinates)):
            for source in np.flatnonzero(weights).tolist():
                on_level, variance_on_level = self._on_level(
                    places, source, points, covariates[wanted], left_out
                )
                coefficients[wanted] += weights[source] * on_level
                variance[wanted] += weights[source] * variance_on_level
        return Expansion(basis, coefficients), variance

    def _on_level(
        self, places: FittedPlaces, number: int, points: Floats, covariates: Floats, left_out: bool
    ) -> tuple[Floats, Floats]:
        """The coefficients of one fitted level at points on (y, x), and their error's variance."""
        coefficients = np.full((*points.shape[:2], self.coefficients.shape[-1]), np.nan)
        variance = np.full(points.shape[:2], np.nan)
        level = self._level(places, number)
        if level is None:
            return coefficients, variance

        known = level.with_covariates.coefficients
        known_variance = np.zeros(len(known))
        if left_out and len(known) > 1:
            known, known_variance = level.with_covariates.from_the_others()
        has_position = ~np.isnan(points[..., 0])
        is_fitted, which = _among_the_fitted(points, has_position, places, level)
        coefficients[is_fitted] = known[which]
        variance[is_fitted] = known_variance[which]

        is_new = has_position & ~is_fitted
        has_covariates = ~np.isnan(covariates).any(axis=-1)
        described = is_new & has_covariates
        if described.any():
            coefficients[described], variance[described] = level.with_covariates.at(
                points[described], covariates[described]
            )
        lacking = is_new & ~has_covariates
        if lacking.any():
            _checks.warn(
                f"The fit has the covariates {list(self.terms.in_space)}, which {lacking.sum():,} "
                "new places lack. There its levels are interpolated without them. Assign them as "
                "coordinates to use them."
            )
            coefficients[lacking], variance[lacking] = level.without_covariates.at(
                points[lacking], covariates[lacking, :0]
            )
        return coefficients, variance

    @functools.cached_property
    def _levels(self) -> dict[int, _Level]:
        """The levels that were asked for so far. An interpolator is costly to calibrate."""
        return {}

    def _level(self, places: FittedPlaces, number: int) -> _Level | None:
        """One fitted level; None if none of its places has coefficients."""
        if number not in self._levels:
            fitted = ~np.isnan(self.coefficients[number, ..., 0] + places.points[..., 0])
            if not fitted.any():
                return None
            points = places.points[fitted]
            coefficients = self.coefficients[number][fitted]
            covariates = self.covariates[number][fitted]
            self._levels[number] = _Level(
                fitted=fitted,
                with_covariates=Interpolator(points, coefficients, covariates),
                without_covariates=Interpolator(points, coefficients, covariates[:, :0]),
            )
        return self._levels[number]


def _among_the_fitted(
    points: Floats, has_position: Bools, places: FittedPlaces, level: _Level
) -> tuple[Bools, Ints]:
    """Which points, on (y, x), are fitted places; and the number of each among those."""
    # Two stations may be colocated. On the fit's own network, each keeps its own coefficients.
    if np.array_equal(points, places.points, equal_nan=True):
        return level.fitted, np.arange(np.count_nonzero(level.fitted))
    interpolator = level.with_covariates
    distances, nearest = interpolator.tree.query(points[has_position])
    is_same = distances <= _SAME_POSITION * np.abs(interpolator.points).max()
    is_fitted = np.zeros(has_position.shape, bool)
    is_fitted[has_position] = is_same
    return is_fitted, nearest[is_same]
