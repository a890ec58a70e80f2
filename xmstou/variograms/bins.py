"""Pairs that are classed by their distance, and perhaps their direction and time lag."""

import dataclasses
import functools
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from xmstou import _checks
from xmstou._types import Array, Bools, Floats, Ints
from xmstou.coordinates import Coordinates
from xmstou.model import lags
from xmstou.variograms.pairing import Pairing

_DEFAULT_REACH = {1: 32, 2: 16, 3: 6}  # steps, by the number of axes: a few hundred offsets
_MOST_OFFSETS = 4_000_000
_MOST_KEPT = 2**25  # pairs of a mesh whose bins are found at once, and kept
_UNSAMPLED = 1.3  # between the points of a sample, a mesh may be so much finer or turned
ROUNDING = 1 - 1e-9  # a distance that is an edge, but for rounding, belongs to the bin below


@dataclasses.dataclass(frozen=True, eq=False)
class Bins:
    """Distance classes on the axes `slots` of a raster, which here holds no values."""

    coordinates: Coordinates
    slots: tuple[int, ...]
    edges: Floats
    direction: Floats | None = None
    tolerance: float = 90.0
    _known: dict[bytes, Array] = dataclasses.field(default_factory=dict)  # bins, by offset in space

    def _distances(self, offsets: Ints, anchors: Sequence[Ints]) -> Floats:
        """The distances, broadcastable to (offset, z, y, x); perhaps infinite beyond all bins."""
        coordinates, (rows, columns) = self.coordinates, anchors[2:]
        limit = _UNSAMPLED * self.edges[-1]
        flat = coordinates.geometry.distances(offsets[:, 2:], rows, columns, limit)[:, None]
        if not offsets[:, 1].any():
            return flat
        return np.asarray(np.hypot(flat, self._rises(offsets, anchors)))

    def _rises(self, offsets: Ints, anchors: Sequence[Ints]) -> Floats:
        return self.coordinates.lattices[1].gap(offsets[:, 1], anchors[1])[:, :, None, None]

    def _bins(self, distance: Floats, offsets: Ints, anchors: Sequence[Ints]) -> Ints:
        """The bin of each distance, or -1."""
        index = np.searchsorted(self.edges, distance * ROUNDING) - 1
        kept = index < len(self.edges) - 1
        if self.direction is not None:
            east, north = (
                part[:, None] for part in self.coordinates.separations(offsets, *anchors[2:])
            )
            lag = east, north, self._rises(offsets, anchors)
            kept = kept & points_along(self.direction, self.tolerance, lag, distance)
        return np.where(kept, index, -1)

    def _remember(self, offsets: Ints, index: Ints) -> None:
        """Keep bins that were found for every point of a mesh, as far as they fit."""
        if (
            index.shape[1:] == self.coordinates.shape[1:]
            and index[0].size * len(self._known) < _MOST_KEPT
        ):
            compact = index.astype(np.min_scalar_type(-len(self.edges)))
            self._known.update(zip((row[1:].tobytes() for row in offsets), compact, strict=True))

    def _bins_at(self, offsets: Ints, anchors: Sequence[Ints]) -> Ints:
        """The bins for runs of first points along each axis."""
        keys = [row[1:].tobytes() for row in offsets] if self._known else [b""]
        if all(key in self._known for key in keys):
            part = tuple(slice(run[0], run[-1] + 1) for run in anchors[1:])
            return np.array([self._known[key][part] for key in keys], np.int64)
        index = self._bins(self._distances(offsets, anchors), offsets, anchors)
        self._remember(offsets, index)
        return index

    @functools.cached_property
    def _survey(self) -> tuple[Ints, Floats]:
        """The offsets that may fall into a bin, and each bin's mean distance on the full grid."""
        candidates, size = self._candidates(), len(self.edges) - 1
        anchors = self.coordinates.anchors(int(_MOST_KEPT / len(candidates)))
        sampled = any(
            self.coordinates.varies(s) and len(anchors[s]) < self.coordinates.shape[s]
            for s in (2, 3)
        )
        reach = self.edges[-1] * (_UNSAMPLED if sampled else 1 / ROUNDING)
        useful, totals, counts = [candidates[:0]], np.zeros(size + 1), np.zeros(size + 1)
        batch = max(1, 2**19 // math.prod(map(len, anchors[1:])))
        for offsets in (candidates[i : i + batch] for i in range(0, len(candidates), batch)):
            distance = self._distances(offsets, anchors)
            if not (near := (distance <= reach).any(axis=(1, 2, 3))).any():
                continue
            offsets, distance = offsets[near], distance[near]
            index = self._bins(distance, offsets, anchors)
            self._remember(offsets, index)
            useful.append(offsets if sampled else offsets[(index >= 0).any(axis=(1, 2, 3))])
            alike = np.where(
                np.array(index.shape[1:]) == 1,
                self.coordinates.shape[1:] - np.abs(offsets[:, 1:]),
                1,
            )
            weights = np.broadcast_to(
                alike.prod(axis=1, dtype=float)[:, None, None, None], index.shape
            )
            places = index.ravel() + 1  # the first place takes what is in no bin
            counts += np.bincount(places, weights.ravel(), size + 1)
            totals += np.bincount(places, (weights * distance).ravel(), size + 1)
        totals, counts = totals[1:], counts[1:]
        middles = (self.edges[1:] + self.edges[:-1]) / 2
        return np.concatenate(useful), np.where(counts > 0, totals / np.maximum(counts, 1), middles)

    @property
    def lags(self) -> Floats:
        """The mean distance of each bin's pairs on the full grid; its middle if it has none."""
        return self._survey[1]

    def _candidates(self) -> Ints:
        """One of each two opposite offsets, within a box that holds all the bins."""
        ranges, geometry = [np.zeros(1, np.int64)] * 4, self.coordinates.geometry
        for slot in self.slots:
            size, shortest = self.coordinates.shape[slot], _spacings(self.coordinates, slot).min()
            reach = min(size - 1, geometry.detour * self.edges[-1] / max(shortest, 1e-300) + 1)
            every = np.arange(1 - size, size)
            round_the_back = slot >= 2 and geometry.may_close(slot - 2)
            ranges[slot] = every[
                (np.abs(every) <= reach) | (round_the_back & (np.abs(every) >= size - reach - 3))
            ]
        if (count := math.prod(map(len, ranges)) // 2) > _MOST_OFFSETS:
            raise ValueError(
                f"Bins up to {self.edges[-1]:g} need about {count:,} shifts of the grid, and the "
                f"limit is {_MOST_OFFSETS:,}. Use shorter bins, or thin the grid with isel."
            )
        offsets = np.stack(np.meshgrid(*ranges, indexing="ij"), axis=-1).reshape(-1, 4)
        return offsets[count + 1 :]

    def pairing(self, robust: bool, time_steps: Ints | None = None) -> Pairing:
        """Return the pairing by bin; or by time step, and within it the same place and the bins."""
        offsets, width = self._survey[0], len(self.edges) - 1
        firsts, size = np.zeros(len(offsets), np.int64), width
        if time_steps is not None:
            both_ways = np.vstack([np.zeros((1, 4), np.int64), offsets, -offsets])
            parts = [np.add(both_ways, [step, 0, 0, 0]) if step else offsets for step in time_steps]
            size = (width + 1) * len(parts)
            firsts = np.repeat(np.arange(1, size, width + 1), list(map(len, parts)))
            offsets = np.vstack(parts)
        groups = [
            np.arange(n) * (slot > 0 and self.coordinates.varies(slot))
            for slot, n in enumerate(self.coordinates.shape)
        ]
        return Pairing(
            offsets, groups, size, functools.partial(self._classify, offsets, firsts), robust
        )

    def _classify(self, offsets: Ints, firsts: Ints, ks: Ints, anchors: Sequence[Ints]) -> Ints:
        index = self._bins_at(offsets[ks], anchors)
        same_place = ~offsets[ks, 1:, None, None].any(axis=1, keepdims=True)
        return np.where((index >= 0) | same_place, index + firsts[ks, None, None, None], -1)[
            :, None
        ]


def choose(
    coordinates: Coordinates,
    slots: Sequence[int],
    edges: ArrayLike | None,
    direction: float | Mapping[str, float] | None = None,
    tolerance: float = 90.0,
    shrink: int = 1,
) -> Bins:
    """Return checked bins, or bins that suit the grid and reach `1 / shrink` of the usual way."""
    coordinates.warn_of_assumptions()
    if edges is None:
        spacings = [float(np.median(_spacings(coordinates, slot))) for slot in slots]
        step = math.prod(spacings) ** (1 / len(slots))
        extent = max(
            s * (coordinates.shape[slot] - 1) for s, slot in zip(spacings, slots, strict=True)
        )
        count = max(1, min(_DEFAULT_REACH[len(slots)] // shrink, int(extent / 2 / step)))
        edges = np.append(0.0, step * (np.arange(count) + 1.5))
    found = checked(edges, coordinates.lag_unit(slots[-1]), direction, tolerance)
    return Bins(coordinates.without_labels(), tuple(slots), *found, tolerance)


def checked(
    edges: Any, unit: str | None, direction: float | Mapping[str, float] | None, tolerance: float
) -> tuple[Floats, Floats | None]:
    """Return the edges in `unit`, and the direction as a unit vector."""
    if hasattr(edges, "units") or hasattr(edges, "dims"):
        edges = lags.as_numbers(edges, unit)
    given = np.asarray(edges)
    if given.dtype.kind not in "iuf" or given.ndim != 1 or given.size < 2:
        raise ValueError(f"bins must list at least two edges, as in [0, 1.5, 3]; not {edges!r}.")
    if not (given[0] >= 0 and (np.diff(given.astype(float)) > 0).all() and np.isfinite(given[-1])):
        raise ValueError(
            f"bins must be finite, start at zero or above, and increase; not {edges!r}."
        )
    if not 0 <= _checks.finite("tolerance", tolerance) <= 90:
        raise ValueError(f"tolerance is in degrees, from 0 to 90; not {tolerance}.")
    return given.astype(float), None if direction is None else _unit_vector(direction)


def _unit_vector(direction: float | Mapping[str, float]) -> Floats:
    if not isinstance(direction, Mapping):
        angle = math.radians(_checks.finite("direction", direction))
        return np.array([math.cos(angle), math.sin(angle), 0.0])
    for axis in direction:
        _checks.one_of("Each key of direction", axis, "xyz")
    vector = np.array([_checks.finite("direction", direction.get(axis, 0.0)) for axis in "xyz"])
    return np.asarray(vector / _checks.positive("The length of direction", np.linalg.norm(vector)))


def points_along(
    direction: Floats, tolerance: float, lag: Sequence[Any], distance: Floats
) -> Bools:
    """Tell which lags, as east, north and up, lie within `tolerance` degrees of a line."""
    (x, y, z), (east, north, rise) = direction, lag
    least = distance * (math.cos(math.radians(tolerance)) - 1e-9)
    return np.asarray(np.abs(east * x + north * y + rise * z) >= least)


def _spacings(coordinates: Coordinates, slot: int) -> Floats:
    """The distances between neighbours along an axis, wherever they differ."""
    anchors = coordinates.anchors(2**22)
    if slot == 1:
        found = coordinates.lattices[1].gap(np.ones(1, np.int64), anchors[1])
    else:
        found = np.hypot(*coordinates.separations(np.eye(4, dtype=np.int64)[[slot]], *anchors[2:]))
    return np.asarray(found[~np.isnan(found)])
