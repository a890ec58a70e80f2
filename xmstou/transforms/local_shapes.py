"""The fitted table of a local law, and the look-up of any places and times in that table."""

from __future__ import annotations

import dataclasses
import functools

import numpy as np
import scipy

from xmstou._types import Array, Floats, Ints
from xmstou.coordinates import LEVEL, Coordinates, colocation
from xmstou.transforms.fitted_terms import FittedPlaces
from xmstou.transforms.interpolation import rank_weights
from xmstou.transforms.laws import Law
from xmstou.transforms.local_law import LocalLaw, Lookup
from xmstou.transforms.seasons import Phases, Seasons

# These rank a place's neighbours, in units of the largest coordinate. Other levels come after all
# places of its own level, and other sensors at the place come first. Stored tables depend on both.
_BETWEEN_LEVELS = 10.0
_BETWEEN_SENSORS = 1e-5


@dataclasses.dataclass(frozen=True, eq=False)
class LocalShapes:
    """How the distribution departs from the pooled law, by place and by class of season and hour.

    The table has a row for each of a sample of the fitted places. Any other place finds the nearest
    place with a row, and gets the weighted mean of the rows of that place's neighbours.

    Attributes
    ----------
    table : ndarray
        On (row, class, entry), as `local_law` reads it.
    numbers : ndarray
        The place of each row, as an index into the flattened (z, y, x) of the fitted data.
    phases : Phases
        The season and the hour of each fitted time.
    """

    table: Floats
    numbers: Ints
    seasons: Seasons
    phases: Phases
    places: FittedPlaces

    def as_fitted(self, pooled: Law) -> LocalLaw:
        """Return the law at the fitted times and places."""
        return self._law(pooled, self._rows(keys_of(self.places), left_out=False), self.phases)

    def at(self, pooled: Law, coordinates: Coordinates, left_out: bool) -> LocalLaw:
        """Return the law at some coordinates. If `left_out`, no place has its own row."""
        rows = np.zeros((1, 1, 1), np.int64)
        if len(self.table) > 1:
            levels = self.places.level_weights(coordinates).argmax(axis=1)
            points = self.places.positions_of(coordinates)
            keys = _keys(self.places, points, levels, coordinates.sensor_numbers)
            rows = self._rows(keys, left_out).reshape(coordinates.shape[LEVEL:])
        return self._law(pooled, rows, self.seasons.phases(coordinates))

    def _law(self, pooled: Law, rows: Ints, phases: Phases) -> LocalLaw:
        in_time: list[Array] = [part.reshape(-1, 1, 1, 1) for part in self.seasons.around(phases)]
        return LocalLaw(pooled, Lookup(self._with_regional_rows, rows[None], *in_time))

    def _rows(self, keys: Floats, left_out: bool) -> Ints:
        if len(self.table) == 1:
            return np.zeros((1, 1, 1), np.int64)
        distances, nearest = self._tree.query(np.nan_to_num(keys))
        has_own = (distances <= colocation.DOUBLE_PRECISION) & (not left_out)
        return np.asarray(np.where(has_own, nearest, nearest + len(self.table)))

    @functools.cached_property
    def _tree(self) -> scipy.spatial.KDTree:
        keys = keys_of(self.places)
        return scipy.spatial.KDTree(keys.reshape(-1, keys.shape[-1])[self.numbers])

    @functools.cached_property
    def _with_regional_rows(self) -> Floats:
        """The table's rows, and then the mean of each one's neighbours, for all other places."""
        if len(self.table) == 1:
            return self.table
        weights = rank_weights(self._tree.data)
        regional = (weights / weights.sum(axis=1)[:, None]) @ self.table.reshape(
            len(self.table), -1
        )
        return np.concatenate([self.table, regional.reshape(self.table.shape)])


def keys_of(places: FittedPlaces) -> Floats:
    """Return the points, on (z, y, x, axis), among which neighbours are sought."""
    sensors = (
        np.zeros(places.points.shape[:2], np.int64) if places.sensors is None else places.sensors
    )
    return _keys(places, places.points, np.arange(len(places.levels)), sensors)


def _keys(places: FittedPlaces, points: Floats, levels: Ints, sensors: Ints) -> Floats:
    size = float(np.nanmax(np.abs(places.points), initial=0)) or 1.0
    keys = np.empty((len(levels), *points.shape[:2], points.shape[-1] + 2))
    keys[..., :-2] = points / size
    keys[..., -2] = _BETWEEN_LEVELS * levels[:, None, None]
    keys[..., -1] = 0.0 if places.sensors is None else _BETWEEN_SENSORS * sensors
    return keys
