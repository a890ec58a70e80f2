"""Orders the points of sensors that share a place, for the search."""

from typing import NamedTuple

import numpy as np

from xmstou._types import Ints
from xmstou.coordinates import colocation
from xmstou.coordinates.points import Points
from xmstou.kriging.search_tables import NONE


class SensorOrder(NamedTuple):
    """The data's points with each place's sensors side by side, in the order of their numbers.

    The search can exclude a run of consecutive points, and in this order a whole place is such a
    run. Ties are also broken by this order, so the neighbours do not depend on the order in which
    the stations were listed.

    Attributes
    ----------
    points : ndarray
        The point that has each rank.
    ranks, first_ranks, last_ranks : ndarray
        For each point its own rank, and those of the first and the last sensor at its place.
    """

    points: Ints
    ranks: Ints
    first_ranks: Ints
    last_ranks: Ints

    @classmethod
    def for_data(cls, data: Points) -> "SensorOrder | None":
        """Return the order, or None if no sensors share a place."""
        places = None if data.sensors is None else colocation.places_of(data.places)
        if places is None:
            return None
        points = np.lexsort([data.sensor_of_places, places.of_points])
        ends = np.cumsum(places.counts)
        return cls(
            points=points,
            ranks=np.argsort(points),
            first_ranks=(ends - places.counts)[places.of_points],
            last_ranks=ends[places.of_points] - 1,
        )

    def ranks_of(self, points: Ints, whole_place: bool) -> tuple[Ints, Ints]:
        """Return the first and the last rank of each point, or of its place. `NONE` stays."""
        first, last = (self.first_ranks, self.last_ranks) if whole_place else (self.ranks,) * 2
        is_point = points != NONE
        return np.where(is_point, first[points], NONE), np.where(is_point, last[points], NONE)
