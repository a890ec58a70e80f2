"""The covariance under a footprint around a pole, where no plane can follow the meridians.

A simulation filters the field along the parallels and the meridians. With `w` the filter's weights
along a meridian, `W` the weights of the lags along a parallel and in time, and `C` the covariance
before the footprint, two rows `i` and `j` of the footprint's grid have::

    K(i, j, λ, τ) = Σ w[a] w[b] W[k] W[u] C(row i + a, row j + b, λ + k, τ + u)

Here `λ` and `τ` are the lags in longitude and time. As in a simulation, rows beyond a pole lie at
the pole, and the pole itself is filtered only in time. The variance so differs with the latitude.

Between the steps of `λ` and `τ`, `K` is a cubic spline, whose spectrum is positive. Between two
rows, the field is the cubic through the nearest four, and what variance that lacks is added as a
field of that latitude alone. Each of these steps keeps the covariance positive definite.
"""

import functools
import math
import threading
from typing import NamedTuple

import numpy as np
import scipy

from xmstou import _memory
from xmstou._types import Floats, Ints
from xmstou.coordinates import sphere
from xmstou.coordinates.domain.strips import earth_radius
from xmstou.kriging.coupling import JointFinder
from xmstou.kriging.neighbourhoods import Neighbourhoods
from xmstou.model import RandomField, covariance_of
from xmstou.model.footprint import filter_weights
from xmstou.model.smoothing import SPLINE_MARGIN, Filter

_POLES = np.array([-90.0, 90.0])  # they are the first two rows of every table
_PADDING = 2  # steps; a cubic spline reads so far beyond a position

# A cap begins where the columns narrow by this share from one row to the next, about 30 rows from
# the pole, or where they are narrower than on any tangent plane.
_FAST_NARROWING = 0.03
_LAST_PLANE = 72.5  # degrees
# A table's size for one time lag, and for all. With its margins it then takes a few hundred MB.
_MOST_ENTRIES_PER_LAG = 2**21
_MOST_ENTRIES = 2**24


class _Extent(NamedTuple):
    """The rows that a table spans, and its longest lags in steps."""

    first_row: int
    last_row: int
    columns: int
    frames: int

    def joined(self, other: "_Extent") -> "_Extent":
        """Return the least extent that holds both."""
        return _Extent(min(self.first_row, other.first_row), *map(max, self[1:], other[1:]))


class PolarCap:
    """The covariance of the smoothed components around a `pole`, on rows through `latitude`."""

    def __init__(self, model: RandomField, pole: int, latitude: float) -> None:
        assert model.footprint is not None
        covariance = covariance_of(model)
        self._components = covariance.smoothed
        self._pole = pole
        self._latitude = latitude
        self._radius = earth_radius(model)
        self._in_time, along_parallel, _, along_meridian, *_ = covariance.filters
        self._in_longitude = along_parallel._replace(step=self._degrees(along_parallel))
        self._row_step = self._degrees(along_meridian)
        self._row_weights = filter_weights(model.footprint.space)
        # Each set of lags along the axes without a filter has a table, which grows on demand.
        self._tables: dict[tuple[float, ...], tuple[_Extent, Floats]] = {}
        self._lock = threading.Lock()

    def _degrees(self, axis_filter: Filter) -> float:
        return math.degrees(axis_filter.step / self._radius)

    def served(self, finder: JointFinder, neighbourhoods: Neighbourhoods) -> Ints:
        """Return the targets that lie in the cap, with neighbours that a table can hold.

        Only a target's own neighbours decide, so the answer is the same in any block.
        """
        edge = math.degrees(math.atan(_FAST_NARROWING / math.radians(self._row_step)))
        places = finder.targets.places[neighbourhoods.target_places]
        from_pole = np.abs(self._pole - sphere.lon_and_lat(places)[1])
        columns = 180 / self._in_longitude.step
        rows = min(math.sqrt(_MOST_ENTRIES_PER_LAG / columns), 180 / self._row_step)
        width = rows * self._row_step
        is_inside = from_pole < min(90 - min(edge, _LAST_PLANE), width)
        inside = np.flatnonzero(is_inside & (neighbourhoods.counts > 0))

        # The third coordinate runs along the Earth's axis.
        heights = finder.data.places[neighbourhoods.places[inside], 2] * np.sign(self._pole)
        is_near = heights.min(axis=1) >= self._radius * math.cos(math.radians(width))
        own_times = finder.targets.times[neighbourhoods.target_times[inside]]
        of_data = finder.data.times_of(neighbourhoods.frames[inside], neighbourhoods.places[inside])
        times = np.column_stack([of_data, own_times])
        time_step = self._in_time.step if self._in_time.reach else finder.search.time_step
        is_brief = np.ptp(times, axis=1) / time_step <= _MOST_ENTRIES / (rows**2 * columns)
        return np.asarray(inside[is_near & is_brief])

    def __call__(self, lags: Floats, starts: Floats, ends: Floats) -> Floats:
        """Return the covariances for lags on (axis, pair), between positions on (pair, axis)."""
        start_lon, start_lat = sphere.lon_and_lat(starts)
        end_lon, end_lat = sphere.lon_and_lat(ends)
        first = self._rows(start_lat)
        second = self._rows(end_lat)
        columns = np.abs(sphere.shorter_way(end_lon - start_lon)) / self._in_longitude.step
        columns[np.isinf(first) | np.isinf(second)] = 0.0  # a pole has no longitude
        frames = np.zeros(len(first))
        unfiltered = np.abs(lags[[0, *range(4, len(lags))]])
        if self._in_time.reach:
            frames = unfiltered[0] / self._in_time.step
            unfiltered[0] = 0.0

        # Single precision merges the lags that differ only by rounding.
        order = np.lexsort(unfiltered.astype(np.float32))
        changes = np.diff(unfiltered[:, order].astype(np.float32)).any(axis=0)
        values = np.empty(len(first))
        for pairs in np.split(order, np.flatnonzero(changes) + 1):
            key = tuple(unfiltered[:, pairs[0]].astype(np.float32).tolist())
            values[pairs] = self._look_up(
                key, first[pairs], second[pairs], columns[pairs], frames[pairs]
            )

        between_rows = (first == second) & (first != np.rint(first))
        if between_rows.any():
            rows, inverse = np.unique(first[between_rows], return_inverse=True)
            values[between_rows] *= self._variance_ratios(rows, (0.0,) * len(unfiltered))[inverse]
        return values

    def _rows(self, latitudes: Floats) -> Floats:
        """Return positions in rows. A pole's is infinite."""
        rows = _snapped((latitudes - self._latitude) / self._row_step)
        return np.where(np.abs(latitudes) > 90 - 1e-6, np.copysign(np.inf, latitudes), rows)

    def _variance_ratios(self, rows: Floats, no_lags: tuple[float, ...]) -> Floats:
        """Return the factors that restore the variance which interpolation between rows loses."""

        def variances(at: Floats) -> Floats:
            return self._look_up(no_lags, at, at, np.zeros(len(at)), np.zeros(len(at)))

        wanted = sum(weights * variances(nodes) for nodes, weights in _cubic(rows))
        return np.asarray(np.maximum(wanted / variances(rows), 1.0))

    def _look_up(
        self, key: tuple[float, ...], first: Floats, second: Floats, columns: Floats, frames: Floats
    ) -> Floats:
        """Interpolate in the table of the unfiltered lags `key`. All positions count steps."""
        rows = np.nan_to_num([first, second], posinf=np.nan, neginf=np.nan)
        rows = rows[~np.isnan(rows)]
        lowest, highest = (rows.min(), rows.max()) if rows.size else (0.0, 0.0)
        # Rounding outwards to 4 rows spares most later calls a larger table.
        needed = _Extent(
            first_row=4 * math.floor((lowest - 1) / 4),
            last_row=4 * math.ceil((highest + 2) / 4),
            columns=_longest(columns),
            frames=_longest(frames),
        )
        extent, table = self._table(key, needed)

        row_count, _, column_count, frame_count = table.shape
        flat = table.reshape(-1, frame_count)
        values = np.zeros(len(first))
        ends = [(_entries(nodes, extent), weights) for nodes, weights in _cubic(second)]
        for nodes, start_weights in _cubic(first):
            start_entries = _entries(nodes, extent)
            for end_entries, end_weights in ends:
                along = (start_entries * row_count + end_entries) * column_count + _PADDING
                values += (start_weights * end_weights) * scipy.ndimage.map_coordinates(
                    flat, [along + columns, frames], mode="mirror", prefilter=False
                )
        return values

    def _table(self, key: tuple[float, ...], needed: _Extent) -> tuple[_Extent, Floats]:
        """Return a table that holds the `needed` extent, and the extent that it has."""
        with self._lock:
            extent, table = self._tables.pop(key, (needed, None))
            if table is None or extent.joined(needed) != extent:
                extent = extent.joined(needed)
                table = self._tabulated(key, extent)
            self._tables[key] = extent, table
            if len(self._tables) > 64:  # uneven times have lags without end, so the oldest goes
                del self._tables[next(iter(self._tables))]
        return extent, table

    def _tabulated(self, key: tuple[float, ...], extent: _Extent) -> Floats:
        """Return the spline's coefficients on (row, row, lag in longitude, lag in time)."""
        reach = len(self._row_weights) // 2
        rows = np.arange(extent.first_row - reach, extent.last_row + reach + 1)
        latitudes = np.append(_POLES, self._latitude + rows * self._row_step).clip(-90, 90)
        along_meridian = scipy.linalg.block_diag(
            np.eye(len(_POLES)),
            scipy.linalg.convolution_matrix(self._row_weights, len(rows), "valid"),
        )
        column_count = extent.columns + self._in_longitude.reach + 1
        frame_count = extent.frames + self._in_time.reach + 1
        shape = len(along_meridian), len(along_meridian), extent.columns + 1, frame_count
        remedy = "Leave out the rows nearest to the pole, or use a coarser grid."
        _memory.check("The covariances around a pole", 3 * 8 * math.prod(shape), remedy)

        # The covariance of two rows is symmetric, so each pair is evaluated once.
        first, second = np.triu_indices(len(latitudes))
        longitudes = self._in_longitude.step * np.arange(column_count, dtype=float)
        places = self._radius * sphere.unit_vectors(longitudes, latitudes[:, None])
        chords = np.moveaxis(places[second] - places[first, :1], -1, 0).reshape(3, -1)
        lags = np.empty((3 + len(key), chords.shape[1]))
        lags[1:4] = chords
        lags[4:] = np.array(key[1:])[:, None]

        table = np.empty(shape)
        by_rows = np.empty((extent.columns + 1, len(latitudes), len(latitudes)))
        for frame in range(frame_count):
            lags[0] = key[0] + frame * self._in_time.step
            values = np.sum([each.covariance(lags) for each in self._components], axis=0)
            filtered = _filtered_spline(values.reshape(len(first), -1), self._in_longitude).T
            by_rows[:, first, second] = by_rows[:, second, first] = filtered
            table[..., frame] = np.moveaxis(along_meridian @ by_rows @ along_meridian.T, 0, -1)
        table = _filtered_spline(table, self._in_time)
        return np.pad(table, [(0, 0), (0, 0), (_PADDING, _PADDING), (0, 0)], "reflect")


def _snapped(rows: Floats) -> Floats:
    """Move positions onto a row if they are as near to it as the rows of a Gaussian grid are."""
    nearest = np.rint(rows)
    # The others are rounded, so that the points of one parallel have equal positions.
    return np.where(np.abs(rows - nearest) < 0.02, nearest, rows.round(6))


def _longest(steps: Floats) -> int:
    """Return the longest lag that a table needs, with a margin if a spline must interpolate."""
    is_between = np.abs(steps - np.rint(steps)).max() > 1e-6
    longest = round(float(steps.max())) + SPLINE_MARGIN * bool(is_between)
    return 4 * math.ceil(longest / 4)


def _filtered_spline(values: Floats, axis_filter: Filter) -> Floats:
    """Filter an even function, given from the lag 0 on along the last axis, and fit its spline."""
    filtered = scipy.ndimage.correlate1d(values, axis_filter.weights, mode="mirror")
    complete = filtered[..., : values.shape[-1] - axis_filter.reach]
    return np.asarray(scipy.ndimage.spline_filter1d(complete, mode="mirror"))


def _cubic(rows: Floats) -> list[tuple[Floats, Floats]]:
    """Return the whole rows and the weights of Lagrange's cubic, less those that no point uses."""
    below = np.floor(rows)
    fractions = np.nan_to_num(rows, posinf=0, neginf=0) % 1
    if not fractions.any():
        return [(below, np.ones(len(rows)))]
    nodes = range(-1, 3)
    factors = [[(fractions - k) / (node - k) for k in nodes if k != node] for node in nodes]
    return [
        (below + node, functools.reduce(np.multiply, of_node))
        for node, of_node in zip(nodes, factors, strict=True)
    ]


def _entries(rows: Floats, extent: _Extent) -> Ints:
    """Return where whole rows stand in a table."""
    entries = rows - extent.first_row + len(_POLES)
    return np.asarray(np.nan_to_num(entries, neginf=0, posinf=1).astype(np.int64))
