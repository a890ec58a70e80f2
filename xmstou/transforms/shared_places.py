"""The coefficients of fitted points, of which several may share a place.

Each sensor keeps its own. Anything else at their place gets the mean of the `k` sensors there.
With `s²` the variance between their coefficients, its error has the variance `s² (1 + 1 / k)`.
"""

import dataclasses
import functools

import numpy as np

from xmstou._types import Floats, Ints
from xmstou.coordinates import colocation
from xmstou.coordinates.sensors import ALONE
from xmstou.transforms.interpolation import Interpolator


@dataclasses.dataclass(frozen=True, eq=False)
class FittedPoints:
    """The points that an interpolator knows, and the number of each one's sensor."""

    interpolator: Interpolator
    sensors: Ints

    @functools.cached_property
    def _places(self) -> colocation.Places | None:
        return colocation.places_of(self.interpolator.points)

    def for_sensors(self, nearest: Ints, sensors: Ints) -> tuple[Floats, Floats]:
        """Return coefficients, and their error's variance, for sensors at some of the points."""
        fitted = self.interpolator.coefficients
        places = self._places
        if places is None:
            return fitted[nearest], np.zeros(len(nearest))

        means = places.means(fitted)
        departures = fitted - means[places.of_points]
        squares = np.bincount(places.of_points, np.vecdot(departures, departures))
        spreads = squares / np.maximum(places.counts - 1, 1) * (1 + 1 / places.counts)
        wanted_places = places.of_points[nearest]
        coefficients = means[wanted_places]
        variances = spreads[wanted_places]

        point_of_sensor = {
            (places.of_points[point], self.sensors[point]): point
            for point in np.flatnonzero(self.sensors != ALONE)
        }
        for wanted in np.flatnonzero(sensors != ALONE):
            point = point_of_sensor.get((wanted_places[wanted], sensors[wanted]))
            if point is not None:
                coefficients[wanted] = fitted[point]
                variances[wanted] = 0.0
        return coefficients, variances

    def from_other_places(self) -> tuple[Floats, Floats]:
        """Return the same at each point, as if no sensor of its place had been fitted."""
        by_point = self.interpolator
        places = self._places
        if places is None:
            return by_point.from_the_others()
        by_place = Interpolator(
            points=by_point.points[places.first_points],
            coefficients=places.means(by_point.coefficients),
            covariates=places.means(by_point.covariates),
        )
        coefficients, variances = by_place.from_the_others()
        return coefficients[places.of_points], variances[places.of_points]

    @property
    def place_count(self) -> int:
        """The number of distinct places."""
        return len(self.sensors if self._places is None else self._places.first_points)
