"""A mean or a scale as it was fitted, and its coefficients at any other places.

A fitted sensor keeps its coefficients. A new place gets them by interpolation: across the surface
by kriging, and between levels linearly.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import numpy as np

from xmstou import _checks
from xmstou._types import Bools, Floats, Ints
from xmstou.coordinates import LEVEL, Coordinates, colocation
from xmstou.coordinates.axis import in_unit
from xmstou.coordinates.colocation import NO_MATCH
from xmstou.coordinates.sensors import ALONE
from xmstou.series.regression import Design
from xmstou.transforms.interpolation import Interpolator
from xmstou.transforms.scaling import LEAST_SCALE, Expansion
from xmstou.transforms.shared_places import FittedPoints
from xmstou.transforms.terms import Terms

# Rounding may put a level this share of the fitted range beyond either end of that range.
_LEVEL_SLACK = 1e-6


class FittedPlaces(NamedTuple):
    """Where a transform was fitted."""

    points: Floats  # on (y, x, Cartesian axis)
    unit: str | None
    position_error: float  # of the points, as `Geometry` has it
    levels: Floats
    level_unit: str | None
    sensors: Ints | None = None  # their numbers on (y, x), if any share a place

    @classmethod
    def from_coordinates(cls, coordinates: Coordinates) -> "FittedPlaces":
        """Return the places of the data."""
        return cls(
            points=coordinates.positions(),
            unit=coordinates.geometry.unit,
            position_error=coordinates.geometry.position_error,
            levels=coordinates.levels(None),
            level_unit=coordinates.level.unit if coordinates.level else None,
            sensors=None if coordinates.sensors is None else coordinates.sensor_numbers,
        )

    def positions_of(self, coordinates: Coordinates) -> Floats:
        """Return positions like `points`, with each twin of a fitted place exactly on it."""
        points = coordinates.positions(self.unit)
        if points.shape[-1] != self.points.shape[-1]:
            return points
        return colocation.snapped(points, self.points, self._error_beside(coordinates))

    def _error_beside(self, coordinates: Coordinates) -> float:
        """How far a fitted place may lie from its twin among some coordinates."""
        geometry = coordinates.geometry
        return self.position_error + in_unit(geometry.position_error, geometry.unit, self.unit)

    def are_all_of(self, points: Floats, sensors: Ints) -> bool:
        """Tell whether these are the fitted points in their order, and their sensors if known."""
        if not np.array_equal(points, self.points, equal_nan=True):
            return False
        return self.sensors is None or np.array_equal(sensors, self.sensors)

    def contains(self, coordinates: Coordinates) -> Bools:
        """Tell which positions, on (y, x), are those of fitted places."""
        points = coordinates.positions(self.unit)
        is_same_network = np.array_equal(points, self.points, equal_nan=True)
        if (
            is_same_network
            or not coordinates.space_axes
            or points.shape[-1] != self.points.shape[-1]
        ):
            return np.ones(points.shape[:2], bool)  # without positions, any place may be one
        return np.asarray(
            colocation.matches(points, self.points, self._error_beside(coordinates)) != NO_MATCH
        )

    def level_weights(self, coordinates: Coordinates) -> Floats:
        """Return the weights of linear interpolation, on (wanted level, fitted level)."""
        if len(self.levels) == 1:
            return np.ones((coordinates.shape[LEVEL], 1))
        wanted = coordinates.levels(self.level_unit)
        lowest = self.levels[0]
        highest = self.levels[-1]
        slack = _LEVEL_SLACK * np.ptp(self.levels)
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
    described: Bools  # which of the fitted places have all covariates
    points: FittedPoints  # all fitted places, without their covariates
    described_points: FittedPoints  # those that have all covariates, with them

    @property
    def with_covariates(self) -> Interpolator:
        return self.described_points.interpolator

    @property
    def without_covariates(self) -> Interpolator:
        return self.points.interpolator

    def from_other_places(self) -> tuple[Floats, Floats]:
        """Return each place's coefficients as if it were new, and their error's variance."""
        described = self.described
        if described.all():
            return self.described_points.from_other_places()
        coefficients, variance = self.points.from_other_places()
        if described.any() and self.described_points.place_count > 1:
            coefficients[described], variance[described] = self.described_points.from_other_places()
        return coefficients, variance


@dataclasses.dataclass(frozen=True, eq=False)
class FittedTerms:
    """The terms of a mean or a scale, with their coefficients and the design that gave them."""

    terms: Terms
    coefficients: Floats  # on (z, y, x, term); NaN where unknown. One set may serve all places
    covariates: Floats  # at the fitted places, on (z, y, x, covariate)
    basis: Floats  # the functions of time at the fitted times, on (time, term)
    offset: Any = None  # of the terms' fields at the fitted points. A finished fit drops it

    @property
    def design(self) -> Design:
        """The regression that was fitted."""
        return Design(basis=self.basis, covariates=self.covariates, by_place=self.terms.by_place)

    @property
    def as_fitted(self) -> Expansion:
        """The expansion at the fitted times and places."""
        return Expansion(self.basis, self.coefficients, self.offset)

    @property
    def is_uniform(self) -> bool:
        """Whether all places are alike."""
        return self.coefficients[..., 0].size == 1

    def at(
        self, places: FittedPlaces, coordinates: Coordinates, left_out: bool, is_scale: bool = False
    ) -> tuple[Expansion, Floats]:
        """Return the expansion at some coordinates, and the variance of its error on (z, y, x).

        If `left_out`, a fitted place is interpolated from the others, as if it were new.
        """
        basis = self.terms.basis(coordinates)
        if self.is_uniform:
            return Expansion(basis, self.coefficients), np.zeros((1, 1, 1))
        points = places.positions_of(coordinates)
        sensors = coordinates.sensor_numbers
        covariates = self.terms.covariates(coordinates)
        coefficients = np.zeros((*coordinates.shape[LEVEL:], basis.shape[1]))
        variance = np.zeros(coordinates.shape[LEVEL:])
        for wanted, weights in enumerate(places.level_weights(coordinates)):
            for source in np.flatnonzero(weights).tolist():
                on_level, variance_on_level = self._on_level(
                    places, source, points, sensors, covariates[wanted], left_out
                )
                level = self._level(places, source)
                if self.terms.in_space and level is not None:
                    slopes = level.with_covariates.slopes
                    variance_on_level += self._variance_beyond_range(covariates[wanted], slopes)
                    if is_scale:
                        on_level[..., 0] = self._kept_positive(
                            on_level[..., 0], covariates[wanted], slopes
                        )
                coefficients[wanted] += weights[source] * on_level
                variance[wanted] += weights[source] * variance_on_level
        return Expansion(basis, coefficients), variance

    def extrapolation_variance(self, expansion: Expansion) -> Expansion | None:
        """Return the variance that covariates in time add to an expansion beyond their ranges."""
        errors = np.zeros(expansion.basis.shape)
        for name in self.terms.covariates_in_time:
            column = self.terms.columns(name)
            errors[:, column] = self.terms.extrapolation_error(name, expansion.basis[:, column])
        if not errors.any():
            return None
        return Expansion(basis=errors**2, coefficients=expansion.coefficients**2)

    def _variance_beyond_range(self, covariates: Floats, slopes: Floats) -> Floats:
        """The variance that covariates on (y, x, covariate) add where they are extrapolated."""
        variance = np.zeros(covariates.shape[:-1])
        for column, name in enumerate(self.terms.in_space):
            error = self.terms.extrapolation_error(name, covariates[..., column])
            variance += error**2 * np.sum(slopes[column] ** 2)
        return np.nan_to_num(variance)  # a place that lacks any covariate uses none

    def _kept_positive(self, levels: Floats, covariates: Floats, slopes: Floats) -> Floats:
        """A scale's levels, which extrapolation may not take to zero, where errors would vanish."""
        extrapolated = np.zeros(levels.shape)
        for column, name in enumerate(self.terms.in_space):
            extrapolated += self.terms.excess(name, covariates[..., column]) * slopes[column, 0]
        at_end_of_range = levels - extrapolated
        floored = np.maximum(levels, LEAST_SCALE * at_end_of_range)
        return np.where(extrapolated < 0, floored, levels)

    def _on_level(
        self,
        places: FittedPlaces,
        number: int,
        points: Floats,
        sensors: Ints,
        covariates: Floats,
        left_out: bool,
    ) -> tuple[Floats, Floats]:
        """The coefficients of one fitted level at points on (y, x), and their error's variance."""
        coefficients = np.full((*points.shape[:2], self.coefficients.shape[-1]), np.nan)
        variance = np.full(points.shape[:2], np.nan)
        level = self._level(places, number)
        if level is None:
            return coefficients, variance

        has_position = ~np.isnan(points[..., 0])
        is_same_network = places.are_all_of(points, sensors)
        if is_same_network:
            is_fitted = level.fitted
            nearest = np.arange(np.count_nonzero(is_fitted))
        else:
            twins = colocation.matches(points, level.without_covariates.points)
            is_fitted = twins != NO_MATCH
            nearest = twins[is_fitted]

        if left_out and level.points.place_count > 1:
            from_others, error_variance = level.from_other_places()
            coefficients[is_fitted] = from_others[nearest]
            variance[is_fitted] = error_variance[nearest]
        elif is_same_network:
            coefficients[is_fitted] = level.without_covariates.coefficients
            variance[is_fitted] = 0.0
        else:
            coefficients[is_fitted], variance[is_fitted] = level.points.for_sensors(
                nearest, sensors[is_fitted]
            )

        is_new = has_position & ~is_fitted
        has_covariates = ~np.isnan(covariates).any(axis=-1) & level.described.any()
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
                "coordinates, or pass them in covariates=, to use them."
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
            described = ~np.isnan(covariates).any(axis=1)
            without_covariates = Interpolator(points, coefficients, covariates[:, :0])
            with_covariates = Interpolator(
                points[described], coefficients[described], covariates[described]
            )
            sensors = np.full(fitted.shape, ALONE) if places.sensors is None else places.sensors
            self._levels[number] = _Level(
                fitted=fitted,
                described=described,
                points=FittedPoints(without_covariates, sensors[fitted]),
                described_points=FittedPoints(with_covariates, sensors[fitted][described]),
            )
        return self._levels[number]
