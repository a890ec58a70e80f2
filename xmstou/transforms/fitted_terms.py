"""A fitted mean or scale, and its coefficients at any places.

A sensor that was in the fit keeps its own coefficients. A new place gets them by interpolation:
horizontally by regression kriging, and between levels linearly.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import numpy as np

from xmstou._types import Bools, Floats, Ints
from xmstou.coordinates import LEVEL, ROW, Coordinates, colocation
from xmstou.coordinates.axis import in_unit
from xmstou.coordinates.colocation import NO_MATCH
from xmstou.coordinates.sensors import ALONE
from xmstou.series.regression import Design
from xmstou.transforms.interpolation import Interpolator
from xmstou.transforms.scaling import EVERYWHERE, LEAST_SCALE, Expansion, Where, at_points, loaded
from xmstou.transforms.terms import Terms


class FittedPlaces(NamedTuple):
    """The positions, vertical levels and sensors at which a transform was fitted."""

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
        """Tell whether these are exactly the fitted points and sensors, in the same order."""
        if not np.array_equal(points, self.points, equal_nan=True):
            return False
        return self.sensors is None or np.array_equal(sensors, self.sensors)

    def are_those_of(self, coordinates: Coordinates) -> bool:
        """Tell whether some coordinates have exactly the fitted points and sensors."""
        if coordinates.shape[ROW:] != self.points.shape[:2]:
            return False
        return self.are_all_of(self.positions_of(coordinates), coordinates.sensor_numbers)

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

    def repeats(self) -> colocation.Places | None:
        """Group the cells on the flattened (z, y, x) that are one place, as those of a pole are.

        Sensors stay apart, since each has terms of its own.
        """
        if self.sensors is not None:
            return None
        levels, *cells = np.indices((len(self.levels), *self.points.shape[:2])).reshape(3, -1)
        return colocation.places_of(np.column_stack([self.points[*cells], levels]))

    def level_weights(self, coordinates: Coordinates) -> Floats:
        """Return the weights of linear interpolation, on (wanted level, fitted level)."""
        if len(self.levels) == 1:
            return np.ones((coordinates.shape[LEVEL], 1))
        wanted = coordinates.levels(self.level_unit)
        lowest = self.levels[0]
        highest = self.levels[-1]
        slack = 1e-6 * np.ptp(self.levels)  # rounding may put a level just beyond either end
        within = lowest - slack <= min(wanted) <= max(wanted) <= highest + slack
        if coordinates.level is None or not within:
            raise ValueError(
                f"The mean and the scale were fitted at levels from {lowest:g} to {highest:g}. "
                "Give levels within that range."
            )
        indicators = np.eye(len(self.levels))
        return np.column_stack([np.interp(wanted, self.levels, row) for row in indicators])


class Columns(NamedTuple):
    """What the labels of some coordinates give to a mean or a scale."""

    basis: Floats  # on (any replicates..., time, term)
    by_place: list[Any]  # each standardised covariate; it broadcasts to the four axes

    def part(self, where: Where) -> "Columns":
        """Return the columns at some of their times and places."""
        by_place = [loaded(at_points(values, where)) for values in self.by_place]
        return Columns(self.basis[..., where[0], :], by_place)


@dataclasses.dataclass(frozen=True, eq=False)
class FittedTerms:
    """The terms of a mean or a scale, with their coefficients and the design that gave them."""

    terms: Terms
    as_fitted: Expansion  # at the fitted times and places; NaN at places without coefficients
    covariates: Floats  # of the fitted places, on (z, y, x, covariate)
    # If places have their own slopes: the errors that those would have if all values were
    # independent, on (z, y, x, covariate in time).
    formal_errors: Floats | None = None

    @property
    def design(self) -> Design:
        """The regression that was fitted, in which the first replicate stands for all."""
        basis = self.as_fitted.basis
        return Design(basis[(0,) * (basis.ndim - 2)], self.covariates, self.terms.by_place)

    @property
    def is_uniform(self) -> bool:
        """Whether one set of coefficients serves all places."""
        return self.as_fitted.intercepts.size == 1

    def columns(self, coordinates: Coordinates) -> Columns:
        """Read the columns at some coordinates."""
        covariates = [] if self.is_uniform else self.terms.of_kind("space")
        by_place = [covariate.standardised(coordinates) for covariate in covariates]
        return Columns(self.terms.of_time(coordinates), by_place)

    def warnings(
        self, places: FittedPlaces, coordinates: Coordinates, columns: Columns
    ) -> list[str]:
        """Return the terms' warnings, and one if any new places lack a covariate."""
        messages = self.terms.warnings(coordinates)
        gaps = [np.isnan(values) for values in columns.by_place if not hasattr(values, "dask")]
        is_lacking = functools.reduce(np.logical_or, gaps, np.zeros((1, 1, 1, 1), bool))
        if not is_lacking.any():
            return messages

        # Telling new places from fitted ones takes a search, so only the first rows are counted.
        _, _, row_count, column_count = coordinates.shape
        rows = np.flatnonzero(np.broadcast_to(is_lacking.any(axis=(0, 1, 3)), row_count))
        counted = rows[: 2**20 // column_count + 1]
        where: Where = *EVERYWHERE[:ROW], counted, slice(None)
        count = self._new_among(places, coordinates.part(where), at_points(is_lacking, where)[0])
        if count:
            names = [each.name for each in self.terms.of_kind("space")]
            sources = {each.source_in(coordinates) for each in self.terms.of_kind("space")}
            remedy = "Assign them as coordinates, or pass them in covariates="
            if sources <= coordinates.labels.variables.keys():
                remedy = "Give them values there, of a kind that the fit has seen"
            bound = "at least " if len(counted) < len(rows) else ""
            messages.append(
                f"The fit has the covariates {names}, which {bound}{count:,} new places lack. "
                f"There its levels are interpolated without them. {remedy}, to use them."
            )
        return messages

    def _new_among(self, places: FittedPlaces, coordinates: Coordinates, chosen: Bools) -> int:
        """How many of the places that are `chosen` on (z, y, x) need to be interpolated."""
        points = places.positions_of(coordinates)
        chosen = np.broadcast_to(chosen & ~np.isnan(points[..., 0]), coordinates.shape[LEVEL:])
        is_new = np.zeros(points.shape[:2], bool)
        for wanted, source in np.argwhere(places.level_weights(coordinates)).tolist():
            known = places.points[self._has_coefficients(places, source)]
            if len(known):
                is_new |= chosen[wanted] & (colocation.matches(points, known) == NO_MATCH)
        return int(np.count_nonzero(is_new))

    def at(
        self,
        places: FittedPlaces,
        coordinates: Coordinates,
        columns: Columns,
        left_out: bool,
        is_scale: bool = False,
    ) -> tuple[Expansion, Floats]:
        """Return the expansion at some coordinates, and the variance of its error on (z, y, x).

        If `left_out`, a fitted place is interpolated from the others, as if it were new.
        """
        basis = columns.basis
        if self.is_uniform:
            return Expansion(basis, self.as_fitted.coefficients), np.zeros((1, 1, 1))
        points = places.positions_of(coordinates)
        sensors = coordinates.sensor_numbers
        covariates = np.empty((*coordinates.shape[LEVEL:], len(columns.by_place)))
        for column, values in enumerate(columns.by_place):
            covariates[..., column] = values[0]
        coefficients = np.zeros((*coordinates.shape[LEVEL:], basis.shape[-1]))
        variance = np.zeros(coordinates.shape[LEVEL:])
        weights = places.level_weights(coordinates)
        for wanted, source in np.argwhere(weights).tolist():
            on_level, variance_on_level = self._on_level(
                places, source, points, sensors, covariates[wanted], left_out
            )
            if covariates.size:
                slopes = self._interpolator(places, source).slopes
                variance_on_level += self._variance_beyond_range(covariates[wanted], slopes)
                if is_scale:
                    on_level[..., 0] = self._kept_positive(
                        on_level[..., 0], covariates[wanted], slopes
                    )
            coefficients[wanted] += weights[wanted, source] * on_level
            variance[wanted] += weights[wanted, source] * variance_on_level
        return Expansion(basis, coefficients), variance

    def error_variance(self, expansion: Expansion, by_place: Floats) -> Expansion:
        """Return the variance of an expansion's error.

        Its constant term is the variance `by_place` that `at` gives. Each covariate in time adds a
        term where it lies beyond its fitted range.
        """
        errors = np.zeros(expansion.basis.shape)
        for column, covariate in enumerate(self.terms.of_kind("time"), start=1):
            errors[..., column] = covariate.extrapolation_error(expansion.basis[..., column])
        is_extrapolated = errors.any(axis=tuple(range(errors.ndim - 1)))
        squared_slopes = expansion.coefficients[..., is_extrapolated] ** 2
        return Expansion(
            basis=np.insert(errors[..., is_extrapolated] ** 2, 0, 1.0, axis=-1),
            coefficients=np.concatenate([by_place[..., None], squared_slopes], axis=-1),
        )

    def _variance_beyond_range(self, covariates: Floats, slopes: Floats) -> Floats:
        """The variance that covariates on (y, x, covariate) add where they are extrapolated."""
        variance = np.zeros(covariates.shape[:-1])
        for column, covariate in enumerate(self.terms.of_kind("space")):
            error = covariate.extrapolation_error(covariates[..., column])
            variance += error**2 * np.sum(slopes[column] ** 2)
        return np.nan_to_num(variance)  # a place that lacks any covariate uses none

    def _kept_positive(self, intercepts: Floats, covariates: Floats, slopes: Floats) -> Floats:
        """Put a floor under an extrapolated scale. At a scale of zero, all errors would vanish."""
        extrapolated = np.zeros(intercepts.shape)
        for column, covariate in enumerate(self.terms.of_kind("space")):
            extrapolated += covariate.excess(covariates[..., column]) * slopes[column, 0]
        at_end_of_range = intercepts - extrapolated
        floored = np.maximum(intercepts, LEAST_SCALE * at_end_of_range)
        return np.where(extrapolated < 0, floored, intercepts)

    def _on_level(
        self,
        places: FittedPlaces,
        level: int,
        points: Floats,
        sensors: Ints,
        covariates: Floats,
        left_out: bool,
    ) -> tuple[Floats, Floats]:
        """The coefficients of one fitted level at points on (y, x), and their error's variance."""
        coefficients = np.full((*points.shape[:2], self.as_fitted.basis.shape[-1]), np.nan)
        variance = np.full(points.shape[:2], np.nan)
        is_known = self._has_coefficients(places, level)
        if not is_known.any():
            return coefficients, variance

        interpolator = self._interpolator(places, level)
        is_same_network = places.are_all_of(points, sensors)
        if is_same_network:
            is_fitted = is_known
            twins = np.arange(np.count_nonzero(is_fitted))
        else:
            twins = colocation.matches(points, interpolator.points)
            is_fitted = twins != NO_MATCH
            twins = twins[is_fitted]

        if left_out and interpolator.place_count > 1:
            from_others, error_variance = interpolator.from_the_others()
            coefficients[is_fitted] = from_others[twins]
            variance[is_fitted] = error_variance[twins]
        elif is_same_network or interpolator.places is None:
            coefficients[is_fitted] = interpolator.coefficients[twins]
            variance[is_fitted] = 0.0
        else:
            known_sensors = (
                np.full(is_known.shape, ALONE) if places.sensors is None else places.sensors
            )
            coefficients[is_fitted], variance[is_fitted] = _at_shared_places(
                interpolator, known_sensors[is_known], twins, sensors[is_fitted]
            )

        is_new = ~np.isnan(points[..., 0]) & ~is_fitted
        if is_new.any():
            coefficients[is_new], variance[is_new] = interpolator.at(
                points[is_new], covariates[is_new]
            )
        return coefficients, variance

    def _has_coefficients(self, places: FittedPlaces, level: int) -> Bools:
        return np.asarray(~np.isnan(self.as_fitted.intercepts[level] + places.points[..., 0]))

    @functools.cached_property
    def _interpolators(self) -> dict[int, Interpolator]:
        """The interpolator of each level that was asked for so far. Each is costly to calibrate."""
        return {}

    def _interpolator(self, places: FittedPlaces, level: int) -> Interpolator:
        if level not in self._interpolators:
            is_known = self._has_coefficients(places, level)
            self._interpolators[level] = Interpolator(
                points=places.points[is_known],
                coefficients=self.as_fitted.coefficients[level][is_known],
                covariates=self.covariates[level][is_known],
            )
        return self._interpolators[level]


def _at_shared_places(
    known: Interpolator, known_sensors: Ints, twins: Ints, sensors: Ints
) -> tuple[Floats, Floats]:
    """The coefficients of sensors at known places, and their error's variance.

    `twins` names a known point at the place of each sensor. A sensor that was fitted keeps its own
    coefficients. Any other gets the mean of the `k` sensors that were fitted at its place. If `s²`
    is the variance between those, the error of that mean has the variance `s² (1 + 1 / k)`.
    """
    places = known.places
    assert places is not None
    means = places.means(known.coefficients)
    departures = known.coefficients - means[places.of_points]
    squares = np.bincount(places.of_points, np.vecdot(departures, departures))
    spreads = squares / np.maximum(places.counts - 1, 1) * (1 + 1 / places.counts)
    wanted_places = places.of_points[twins]
    coefficients = means[wanted_places]
    variances = spreads[wanted_places]

    point_of_sensor = {
        (places.of_points[point], known_sensors[point]): point
        for point in np.flatnonzero(known_sensors != ALONE)
    }
    for wanted in np.flatnonzero(sensors != ALONE):
        point = point_of_sensor.get((wanted_places[wanted], sensors[wanted]))
        if point is not None:
            coefficients[wanted] = known.coefficients[point]
            variances[wanted] = 0.0
    return coefficients, variances
