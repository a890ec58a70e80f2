"""The fitted table of a local law, and its rows and classes at any places and times."""

from __future__ import annotations

import dataclasses
import functools

import numpy as np
import scipy

from xmstou._types import Array, Floats, Ints
from xmstou.coordinates import LEVEL, Coordinates, colocation
from xmstou.transforms.fitted_terms import FittedPlaces
from xmstou.transforms.laws import Law
from xmstou.transforms.local_law import LocalLaw, Lookup
from xmstou.transforms.seasons import Phases, Seasons

_NEIGHBOURS = 8  # the ring around a cell

# These rank a place's neighbours, in units of the largest coordinate. Other levels come after all
# places of its own level, and other sensors at the place come first. Stored tables depend on both.
_BETWEEN_LEVELS = 10.0
_BETWEEN_SENSORS = 1e-5


@dataclasses.dataclass(frozen=True, eq=False)
class LocalShapes:
    """A row of shapes for each of some fitted places.

    Any other place gets the mean of the rows around the nearest of those.

    Attributes
    ----------
    table : ndarray
        On (row, class, entry), as `local_law` reads it.
    numbers : ndarray
        Each row's place among all fitted ones, which count along (z, y, x).
    phases : Phases
        Of the fitted times.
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
        """The table, and then for each of its rows the mean of its neighbours'."""
        if len(self.table) == 1:
            return self.table
        weights = neighbours_of(self._tree.data)
        regional = (weights / weights.sum(axis=1)[:, None]) @ self.table.reshape(
            len(self.table), -1
        )
        return np.concatenate([self.table, regional.reshape(self.table.shape)])


def keys_of(places: FittedPlaces) -> Floats:
    """Return the points, on (z, y, x, axis), among which nearest places are sought."""
    sensors = (
        np.zeros(places.points.shape[:2], np.int64) if places.sensors is None else places.sensors
    )
    return _keys(places, places.points, np.arange(len(places.levels)), sensors)


def neighbours_of(keys: Floats) -> scipy.sparse.csr_array:
    """Return the matrix that sums over each key's nearest others, by one over their rank."""
    count = min(_NEIGHBOURS, len(keys) - 1)
    _, nearest = scipy.spatial.KDTree(keys).query(keys, np.arange(2, count + 2))
    starts = count * np.arange(len(keys) + 1)
    shape = len(keys), len(keys)
    weights = np.tile(1 / np.arange(1, count + 1), len(keys))
    return scipy.sparse.csr_array((weights, nearest.ravel(), starts), shape)


def _keys(places: FittedPlaces, points: Floats, levels: Ints, sensors: Ints) -> Floats:
    size = float(np.nanmax(np.abs(places.points), initial=0)) or 1.0
    keys = np.empty((len(levels), *points.shape[:2], points.shape[-1] + 2))
    keys[..., :-2] = points / size
    keys[..., -2] = _BETWEEN_LEVELS * levels[:, None, None]
    keys[..., -1] = 0.0 if places.sensors is None else _BETWEEN_SENSORS * sensors
    return keys
