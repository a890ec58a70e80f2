"""Pairs that are classed by their distance, and perhaps their direction and time lag."""

import dataclasses
import functools
import math
from collections.abc import Mapping, Sequence

import numpy as np
from numpy.typing import ArrayLike

from xmstou import _checks
from xmstou._types import Floats, Ints
from xmstou.axes import Raster
from xmstou.model import lags
from xmstou.variograms.pairs import Pairing

_DEFAULT_REACH = {1: 32, 2: 16, 3: 6}  # steps, by the number of axes: a few hundred offsets
_MOST_OFFSETS = 4_000_000
_ROUNDING = 1 - 1e-9  # a distance that is an edge, but for rounding, belongs to the bin below


@dataclasses.dataclass(frozen=True, eq=False)
class Bins:
    """Distance classes on the axes `slots` of a raster, which here holds no values."""

    raster: Raster
    slots: tuple[int, ...]
    edges: Floats
    direction: Floats | None = None
    tolerance: float = 90.0

    def measure(self, offsets: Ints, anchors: Sequence[Ints]) -> tuple[Floats, Ints]:
        """Return distances and their bins or -1, broadcastable to (offset, z, y, x)."""
        east, north = (part[:, None] for part in self.raster.horizontal(offsets, *anchors[2:]))
        up = self.raster.lattices[1].gap(offsets[:, 1], anchors[1])[:, :, None, None]
        distance = np.sqrt(east**2 + north**2 + up**2)
        index = np.searchsorted(self.edges, distance * _ROUNDING) - 1
        kept = index < len(self.edges) - 1
        if self.direction is not None:
            along = east * self.direction[0] + north * self.direction[1] + up * self.direction[2]
            kept &= np.abs(along) >= distance * (math.cos(math.radians(self.tolerance)) - 1e-9)
        return distance, np.where(kept, index, -1)

    @functools.cached_property
    def _survey(self) -> tuple[Ints, Floats]:
        """The offsets that may fall into a bin, and each bin's mean distance on the full grid."""
        candidates = self._candidates()
        anchors = self.raster.anchors(int(2e7 / len(candidates)))
        size = len(self.edges) - 1
        sampled = any(
            self.raster.varies(s) and len(anchors[s]) < self.raster.shape[s] for s in (2, 3)
        )
        useful, totals, counts = [], np.zeros(size), np.zeros(size)
        batch = max(1, 2**19 // math.prod(map(len, anchors[1:])))
        for offsets in (candidates[i : i + batch] for i in range(0, len(candidates), batch)):
            distance, index = self.measure(offsets, anchors)
            # Between the points of a sample, the mesh may be finer or turned.
            near = distance <= 1.3 * self.edges[-1] if sampled else index >= 0
            useful.append(offsets[near.any(axis=(1, 2, 3))])
            alike = np.where(
                np.array(index.shape[1:]) == 1, self.raster.shape[1:] - np.abs(offsets[:, 1:]), 1
            )
            weights = np.broadcast_to(alike.prod(axis=1)[:, None, None, None], index.shape)[
                index >= 0
            ]
            counts += np.bincount(index[index >= 0], weights, size)
            totals += np.bincount(index[index >= 0], weights * distance[index >= 0], size)
        middles = (self.edges[1:] + self.edges[:-1]) / 2
        return np.concatenate(useful), np.where(counts > 0, totals / np.maximum(counts, 1), middles)

    @property
    def lags(self) -> Floats:
        """The mean distance of each bin's pairs on the full grid; its middle if it has none."""
        return self._survey[1]

    def _candidates(self) -> Ints:
        """One of each two opposite offsets, within a box that holds all the bins."""
        ranges, geometry = [np.zeros(1, np.int64)] * 4, self.raster.geometry
        for slot in self.slots:
            size, shortest = self.raster.shape[slot], _spacings(self.raster, slot).min()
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
            np.arange(n) * (slot > 0 and self.raster.varies(slot))
            for slot, n in enumerate(self.raster.shape)
        ]
        return Pairing(
            offsets, groups, size, functools.partial(self._classify, offsets, firsts), robust
        )

    def _classify(self, offsets: Ints, firsts: Ints, ks: Ints, anchors: Sequence[Ints]) -> Ints:
        index = self.measure(offsets[ks], anchors)[1]
        same_place = ~offsets[ks, 1:, None, None].any(axis=1, keepdims=True)
        return np.where((index >= 0) | same_place, index + firsts[ks, None, None, None], -1)[
            :, None
        ]


def choose(
    raster: Raster,
    slots: Sequence[int],
    edges: ArrayLike | None,
    direction: float | Mapping[str, float] | None = None,
    tolerance: float = 90.0,
    shrink: int = 1,
) -> Bins:
    """Return checked bins, or bins that suit the grid and reach `1 / shrink` of the usual way."""
    raster.warn_of_assumptions()
    if edges is None:
        spacings = [float(np.median(_spacings(raster, slot))) for slot in slots]
        step = math.prod(spacings) ** (1 / len(slots))
        extent = max(s * (raster.shape[slot] - 1) for s, slot in zip(spacings, slots, strict=True))
        count = max(1, min(_DEFAULT_REACH[len(slots)] // shrink, int(extent / 2 / step)))
        edges = np.append(0.0, step * (np.arange(count) + 1.5))
    if hasattr(edges, "units") or hasattr(edges, "dims"):
        edges = lags.as_numbers(edges, raster.lag_unit(slots[-1]))
    given = np.asarray(edges)
    if given.dtype.kind not in "iuf" or given.ndim != 1 or given.size < 2:
        raise ValueError(f"bins must list at least two edges, as in [0, 1.5, 3]; not {edges!r}.")
    if not (given[0] >= 0 and (np.diff(given.astype(float)) > 0).all() and np.isfinite(given[-1])):
        raise ValueError(
            f"bins must be finite, start at zero or above, and increase; not {edges!r}."
        )
    if not 0 <= _checks.finite("tolerance", tolerance) <= 90:
        raise ValueError(f"tolerance is in degrees, from 0 to 90; not {tolerance}.")
    vector = None if direction is None else _unit_vector(direction)
    bare = dataclasses.replace(raster, values=None)
    return Bins(bare, tuple(slots), given.astype(float), vector, tolerance)


def _unit_vector(direction: float | Mapping[str, float]) -> Floats:
    if not isinstance(direction, Mapping):
        angle = math.radians(_checks.finite("direction", direction))
        return np.array([math.cos(angle), math.sin(angle), 0.0])
    for axis in direction:
        _checks.one_of("Each key of direction", axis, "xyz")
    vector = np.array([_checks.finite("direction", direction.get(axis, 0.0)) for axis in "xyz"])
    return np.asarray(vector / _checks.positive("The length of direction", np.linalg.norm(vector)))


def _spacings(raster: Raster, slot: int) -> Floats:
    """The distances between neighbours along an axis, wherever they differ."""
    anchors = raster.anchors(2**22)
    if slot == 1:
        found = raster.lattices[1].gap(np.ones(1, np.int64), anchors[1])
    else:
        found = np.hypot(*raster.horizontal(np.eye(4, dtype=np.int64)[[slot]], *anchors[2:]))
    return np.asarray(found[~np.isnan(found)])
