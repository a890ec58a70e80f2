"""Pairs of stations that are classed by their distance, and perhaps their direction."""

import dataclasses
from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike

from xmstou._types import Floats, Ints
from xmstou.coordinates import Coordinates
from xmstou.coordinates.scattered import Scattered
from xmstou.variograms import between_stations, bins
from xmstou.variograms.between_stations import StationPairing

_DEFAULT_BINS, _PAIRS_PER_BIN = 15, 8
_SMALL_NETWORK = 30  # with fewer stations, a third of the diagonal holds too few pairs
_SAMPLED = 2048  # stations over which a bin's mean distance is taken


@dataclasses.dataclass(frozen=True, eq=False)
class StationBins:
    """Distance classes. Heights count if they are `upright`: an axis in the positions' unit."""

    network: Scattered
    frames: int
    upright: bool
    edges: Floats
    direction: Floats | None
    tolerance: float

    def _measured(self, first: Ints, second: Ints) -> tuple[Floats, Ints]:
        """The distance, and the class: 0 for the same place, then the bins; or -1."""
        east, north = self.network.between(first, second)
        rise = self.network.rises(first, second) if self.upright else 0.0
        distance = np.sqrt(east * east + north * north + rise * rise)
        index = np.searchsorted(self.edges, distance * bins.ROUNDING)
        kept = (index > 0) & (index < len(self.edges))
        if self.direction is not None:
            kept &= bins.points_along(self.direction, self.tolerance, (east, north, rise), distance)
        return distance, np.where(kept, index, np.where(distance == 0, 0, -1))

    def _with_same_place(self, first: Ints, second: Ints) -> Ints:
        return self._measured(first, second)[1]

    def _apart(self, first: Ints, second: Ints) -> Ints:
        return np.maximum(self._measured(first, second)[1] - 1, -1)

    @property
    def lags(self) -> Floats:
        """The mean distance of each bin's pairs of stations; its middle if it has none."""
        count = self.network.east.size
        some = np.unique(np.linspace(0, count - 1, min(count, _SAMPLED)).round().astype(np.int64))
        distance, index = self._measured(some[:, None], some)
        counts, totals = (
            np.bincount(index[index > 0], weights, len(self.edges))[1:]
            for weights in (None, distance[index > 0])
        )
        middles = (self.edges[1:] + self.edges[:-1]) / 2
        return np.where(counts > 0, totals / np.maximum(counts, 1), middles)

    def pairing(self, robust: bool, time_steps: Ints | None = None) -> StationPairing:
        """Return the pairing by bin; or by time step, and within it the same place and the bins."""
        whole, count = np.zeros(self.frames, np.int64), len(self.edges)
        if time_steps is None:
            return StationPairing(np.zeros(1, np.int64), count - 1, self._apart, whole, robust)
        return StationPairing(time_steps, count, self._with_same_place, whole, robust)


def choose(
    coordinates: Coordinates,
    edges: ArrayLike | None,
    direction: float | Mapping[str, float] | None = None,
    tolerance: float = 90.0,
) -> StationBins:
    """Return checked bins; by default 15 that reach a third of the network's diagonal.

    A small network gets fewer, which hold all its pairs.
    """
    network = coordinates.geometry
    assert isinstance(network, Scattered)
    between_stations.check_size(network.east.size)
    coordinates.warn_of_assumptions()
    count, upright = len(network.places), network.heights is not None
    upright = upright and coordinates.levels_are_distances
    if edges is None and count >= _SMALL_NETWORK:
        edges = np.linspace(0, network.extent / 3, _DEFAULT_BINS + 1)
    elif edges is None:
        every = np.arange(network.east.size)
        parts = *network.between(every[:, None], every), network.rises(every[:, None], every)
        longest = np.nanmax(np.linalg.norm(parts[: 2 + upright], axis=0)) or 1.0
        number = np.clip(count * (count - 1) // 2 // _PAIRS_PER_BIN, 2, _DEFAULT_BINS)
        edges = np.linspace(0, longest, number + 1)
    checked = bins.checked(edges, coordinates.lag_unit(3), direction, tolerance)
    return StationBins(network, coordinates.shape[0], upright, *checked, tolerance)
