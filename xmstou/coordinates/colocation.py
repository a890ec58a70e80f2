"""The one rule for whether two positions are the same place.

Two positions are one place if they differ by no more than their labels can resolve. That is the
sum of their `Geometry.position_error`, which covers single precision and any conversion between
reference systems, and of the `rounding` of double precision.

Two such positions are *twins*. The rule is applied where an array meets another array or a fit, and
each position then takes the exact numbers of its twin. So the code above this package compares
positions exactly. `identities` joins a place with any further labels of a point, such as its
sensor.
"""

from typing import NamedTuple

import numpy as np
import scipy

from xmstou._types import Bools, Floats, Ints

NO_MATCH = -1  # in place of an index

# Relative errors. The first is one to two units in the last place of a float32. The second is some
# thousands of those of a float64, which allows for long sums and for a round trip through text.
SINGLE_PRECISION = float(np.finfo(np.float32).eps)
DOUBLE_PRECISION = 1e-12
# Positions that were measured from a distant origin keep that origin's rounding. This share of
# their extent allows for it, and is 5 mm across a continent.
_SHARE_OF_EXTENT = 1e-9


# One for each of a point's four axes and its sensor. They are odd, and so invertible modulo 2⁶⁴:
# points that differ in one of them never get the same hash. Any other large odd numbers would do.
_HASH_FACTORS = np.array(
    [
        0x5187A3C94E2D60B7,
        0x2289F1D35B7C48E5,
        0x053EB6A1C8F4972D,
        0x6819D47E23A5BC93,
        0x3C6EF372FE94F82B,
    ]
)


class Places(NamedTuple):
    """The distinct places of some points. A point without a position is a place of its own."""

    first_points: Ints  # the first point at each place, in ascending order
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

    def shared(self) -> tuple[Ints, "Places"]:
        """Return the points that share a place, and their own grouping. On a grid they are few."""
        points = np.flatnonzero(self.counts[self.of_points] > 1)
        _, firsts, groups = np.unique(
            self.of_points[points], return_index=True, return_inverse=True
        )
        return points, Places(first_points=firsts, of_points=groups)

    def averaged(self, values: Floats) -> Floats:
        """Give each point its place's mean of values on (point, ...), skipping NaN."""
        points, places = self.shared()
        columns = values[points].reshape(len(points), -1)
        means = places.means(columns)[places.of_points]
        # A second pass takes out the rounding, so that equal values stay exactly as they are.
        means += places.means(columns - means)[places.of_points]
        result = np.copy(values)
        result[points] = means.reshape(-1, *values.shape[1:])
        return result


def largest(values: Floats) -> float:
    """Return the largest absolute value, skipping NaN; zero if there is none."""
    return float(np.fmax.reduce(np.abs(values), axis=None, initial=0.0))


def rounding(points: Floats) -> float:
    """Return how far double-precision arithmetic may have moved points on (point, axis)."""
    lowest = np.array([np.fmin.reduce(axis, initial=np.nan) for axis in points.T])
    highest = np.array([np.fmax.reduce(axis, initial=np.nan) for axis in points.T])
    size = max(largest(lowest), largest(highest)) or 1.0
    return DOUBLE_PRECISION * size + _SHARE_OF_EXTENT * largest(highest - lowest)


def was_single(labels: Floats) -> bool:
    """Tell whether float64 labels were cast from float32, as 0.10000000149011612 was from 0.1."""
    # Sixteen labels are enough to show digits that nobody would type. Most axes have none.
    sample = labels.flat[:: labels.size // 16 + 1].tolist()
    if all(float(f"{label:.6g}") == label for label in sample):
        return False
    with np.errstate(over="ignore"):
        single = labels.astype(np.float32)
    if not np.array_equal(single, labels, equal_nan=True):
        return False
    as_typed = np.array(sample, np.float32).astype(str).astype(float)
    return not np.array_equal(as_typed, sample, equal_nan=True)


def unrecorded_error(points: Floats) -> float:
    """Return the error of stored Cartesian points whose labels may have been float32.

    Points with three axes lie on the sphere, where a longitude may be as large as 2π radians.
    """
    radians = 2 * np.pi if points.shape[-1] > 2 else 1.0
    return SINGLE_PRECISION * radians * largest(np.linalg.norm(points, axis=-1))


def places_of(points: Floats) -> Places | None:
    """Group the points of one array, on (point, axis), by place. Return None if all stand apart.

    Within one array, single precision rounds all labels of a place alike, so only the `rounding`
    counts. Points are compared by a linear hash, since one number sorts far quicker than a row.
    """
    placed = np.flatnonzero(_are_placed(points))
    positions = points[placed]
    cells = np.rint(positions / rounding(positions)).astype(np.int64)
    hashes = cells @ _HASH_FACTORS[: points.shape[1]]
    if are_distinct(hashes):
        return None

    _, firsts, groups = np.unique(hashes, return_index=True, return_inverse=True)
    first_at_place = np.arange(len(points))
    first_at_place[placed] = placed[firsts[groups]]
    first_points, of_points = np.unique(first_at_place, return_inverse=True)
    return Places(first_points=first_points, of_points=of_points)


def matches(points: Floats, among: Floats, error: float = 0.0) -> Ints:
    """Return for each point the flat index of the same place `among` others, or `NO_MATCH`.

    Both lie on (..., axis), and are NaN where there is no position. `error` is the sum of their
    position errors. If several places are that close, the nearest one is the match.
    """
    is_placed = _are_placed(points)
    matched = np.full(is_placed.shape, NO_MATCH)
    if _are_equal(points, among):
        matched[is_placed] = np.flatnonzero(is_placed)
        return matched

    among = among.reshape(-1, among.shape[-1])
    within = error + rounding(among)
    # Only those in the points' bounding box can match, which makes a small window quick.
    is_candidate = np.ones(len(among), bool)
    for wanted, given in zip(np.moveaxis(points, -1, 0), among.T, strict=True):
        is_candidate &= given >= np.fmin.reduce(wanted, axis=None, initial=np.inf) - within
        is_candidate &= given <= np.fmax.reduce(wanted, axis=None, initial=-np.inf) + within
    candidates = np.flatnonzero(is_candidate)
    tree = scipy.spatial.KDTree(among[candidates], balanced_tree=False, compact_nodes=False)
    _, nearest = tree.query(points[is_placed], distance_upper_bound=within)
    # The tree returns the index after its last one where nothing is near enough.
    matched[is_placed] = np.append(candidates, NO_MATCH)[nearest]
    return matched


def snapped(points: Floats, among: Floats, error: float = 0.0) -> Floats:
    """Return the points, with each one that `matches` another moved exactly onto it."""
    if _are_equal(points, among):
        return points
    twins = matches(points, among, error)[..., None]
    return np.where(twins == NO_MATCH, points, among.reshape(-1, among.shape[-1])[twins[..., 0]])


def identities(positions: Floats, *labels: Ints) -> Ints:
    """Return an integer for each point, which is equal where position and labels are equal.

    The positions lie on (point, axis), and twins have been `snapped`. The integer is a 64-bit
    hash, so it is the same in every block of an array.
    """
    bits = (positions + 0.0).view(np.uint64)  # adding zero turns -0.0 into 0.0
    bits ^= bits >> 32  # round numbers differ only in their high bits, which a product would lose
    hashes = bits.view(np.int64) @ _HASH_FACTORS[: positions.shape[1]]
    for label, factor in zip(labels, _HASH_FACTORS[::-1], strict=False):
        hashes += label * factor
    return np.asarray(hashes)


def are_distinct(numbers: Ints) -> bool:
    """Tell whether no number occurs twice."""
    return bool(np.diff(np.sort(numbers)).all())


def _are_placed(points: Floats) -> Bools:
    """Tell which points have no NaN. A product sums their few axes far quicker than `sum` does."""
    return np.asarray(~np.isnan(points @ np.ones(points.shape[-1])))


def _are_equal(points: Floats, others: Floats) -> bool:
    """Tell whether two arrays hold the same bits, so that NaN equals NaN."""
    return np.array_equal(points.view(np.int64), others.view(np.int64))
