"""Finds the points that lie at one place: sensors side by side, or the cells of a pole's row."""

from typing import NamedTuple

import numpy as np
import scipy

from xmstou._types import Floats, Ints

SAME_PLACE = 1e-9  # of the largest coordinate; a smaller distance is rounding
NO_MATCH = -1  # in place of an index

# One for each axis that a point can have. They are odd, and so invertible modulo 2⁶⁴: points that
# differ along one axis never get the same hash. Any other large ones would do.
_HASH_FACTORS = np.array(
    [0x5187A3C94E2D60B7, 0x2289F1D35B7C48E5, 0x053EB6A1C8F4972D, 0x6819D47E23A5BC93]
)


class Places(NamedTuple):
    """The distinct places of some points. A point without a position is a place of its own."""

    first_points: Ints  # of each place, rising
    of_points: Ints  # the place of each point

    @property
    def counts(self) -> Ints:
        """How many points each place has."""
        return np.bincount(self.of_points)

    def means(self, values: Floats) -> Floats:
        """Return each place's mean of values on (point, column), skipping NaN."""
        sums = np.zeros((len(self.first_points), values.shape[1]))
        counts = np.zeros(sums.shape)
        np.add.at(sums, self.of_points, np.nan_to_num(values))
        np.add.at(counts, self.of_points, ~np.isnan(values))
        return sums / np.where(counts > 0, counts, np.nan)


def places_of(points: Floats) -> Places | None:
    """Group points on (point, axis) by their place. Return None if all stand apart.

    Rounded points are compared by a linear hash, since one number sorts far quicker than a row.
    """
    placed = np.flatnonzero(~np.isnan(points.sum(axis=1)))
    positions = points[placed]
    cells = np.rint(positions / tolerance(positions)).astype(np.int64)
    hashes = cells @ _HASH_FACTORS[: points.shape[1]]
    if np.diff(np.sort(hashes)).all():
        return None

    _, firsts, groups = np.unique(hashes, return_index=True, return_inverse=True)
    first_at_place = np.arange(len(points))
    first_at_place[placed] = placed[firsts[groups]]
    first_points, of_points = np.unique(first_at_place, return_inverse=True)
    return Places(first_points=first_points, of_points=of_points)


def tolerance(points: Floats, share: float = SAME_PLACE) -> float:
    """Return a share of the largest coordinate, as the distance within which points coincide."""
    return share * (float(np.fmax.reduce(np.abs(points), axis=None, initial=0.0)) or 1.0)


def matches(points: Floats, among: Floats, within: float) -> Ints:
    """Return for each point the nearest one `among` others; `NO_MATCH` if none is `within`."""
    matched = np.full(len(points), NO_MATCH)
    queried = np.flatnonzero(~np.isnan(points.sum(axis=1)))
    candidates = np.flatnonzero(~np.isnan(among.sum(axis=1)))
    tree = scipy.spatial.KDTree(among[candidates], balanced_tree=False)
    distances, nearest = tree.query(points[queried], distance_upper_bound=within)
    is_close = np.isfinite(distances)
    matched[queried[is_close]] = candidates[nearest[is_close]]
    return matched


def with_sensor_axis(points: Floats, sensors: Ints, within: float) -> Floats:
    """Return the points with one more axis, along which no two sensors lie `within` each other."""
    return np.column_stack([points, 2 * within * sensors])
