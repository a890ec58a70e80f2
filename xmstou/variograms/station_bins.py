"""Pairs of stations that are classed by their distance, and perhaps their direction."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from xmstou._types import Floats, Ints
from xmstou.coordinates import Coordinates
from xmstou.coordinates.scattered import Scattered
from xmstou.variograms import between_stations, bins
from xmstou.variograms.between_stations import StationPairing
from xmstou.variograms.bins import Direction
from xmstou.variograms.pairing import AXES, NO_CLASS

_DEFAULT_BINS = 15  # as in gstat, where they too reach a third of the network's diagonal
_SMALL_NETWORK = 30  # with fewer stations, a third of the diagonal holds too few pairs
_PAIRS_PER_BIN = 8  # in a small network; fewer would give finer bins, but noisier ones
_MOST_SAMPLED = 2048  # stations over which a bin's mean distance is taken, in arrays of 32 MB


class _Lags(NamedTuple):
    """The separations of pairs of stations, and their lengths."""

    east: Floats
    north: Floats
    up: Floats | float
    distance: Floats


@dataclasses.dataclass(frozen=True, eq=False)
class StationBins:
    """Classes of distance between these `edges`, for pairs of stations.

    Heights count `with_heights`, which is when they are an axis in the unit of the positions.
    """

    stations: Scattered
    with_heights: bool
    edges: Floats
    direction: Direction | None

    @property
    def mean_distances(self) -> Floats:
        """The mean distance of each bin's pairs of stations; its middle if it has none."""
        count = self.stations.count
        sample = np.linspace(0, count - 1, min(count, _MOST_SAMPLED)).round().astype(np.int64)
        lags = _lags(self.stations, sample[:, None], sample, self.with_heights)
        numbers = self._bin_numbers(lags)
        counts = bins.totals_by_bin(self.edges, numbers, None)
        total_distances = bins.totals_by_bin(self.edges, numbers, lags.distance)
        return bins.mean_distances(self.edges, total_distances, counts)

    def sums_in_space(self, values: Any, robust: bool, label: str | None) -> Any:
        """Return the sums over pairs at one time, on (replicates..., bin, 2)."""
        pairing = StationPairing(
            steps=np.zeros(1, np.int64),
            classes=len(self.edges) - 1,
            classify=self._classes_in_space,
            blocks=_one_block(values),
            robust=robust,
        )
        return pairing.sums(values, label)[..., 0, :, 0, :]  # the only step, and the only block

    def sums_in_space_time(
        self, values: Any, time_steps: Ints, robust: bool, label: str | None
    ) -> Any:
        """Return the sums on (replicates..., time step, the same place and then each bin, 2)."""
        pairing = StationPairing(
            steps=time_steps,
            classes=len(self.edges),
            classify=self._classes_in_space_time,
            blocks=_one_block(values),
            robust=robust,
        )
        return pairing.sums(values, label)[..., 0, :]  # the only block

    def _classes_in_space(self, first: Ints, second: Ints) -> Ints:
        return self._bin_numbers(_lags(self.stations, first, second, self.with_heights))

    def _classes_in_space_time(self, first: Ints, second: Ints) -> Ints:
        lags = _lags(self.stations, first, second, self.with_heights)
        numbers = self._bin_numbers(lags)
        classes = np.where(numbers == NO_CLASS, NO_CLASS, numbers + 1)
        classes[lags.distance == 0] = 0  # a station with itself, or with one that is colocated
        return classes

    def _bin_numbers(self, lags: _Lags) -> Ints:
        numbers = bins.bin_numbers(self.edges, lags.distance)
        if self.direction is not None:
            is_along = self.direction.admits(lags.east, lags.north, lags.up, lags.distance)
            numbers[~is_along] = NO_CLASS
        return numbers


def choose(
    coordinates: Coordinates, stations: Scattered, edges: Floats | None, direction: Direction | None
) -> StationBins:
    """Return bins between the `edges`, or by default bins that suit the network."""
    between_stations.check_size(stations.count)
    coordinates.warn_of_assumptions()
    with_heights = stations.heights is not None and coordinates.levels_are_distances
    if edges is None:
        edges = _default_edges(stations, with_heights)
    return StationBins(
        stations=stations, with_heights=with_heights, edges=edges, direction=direction
    )


def _default_edges(stations: Scattered, with_heights: bool) -> Floats:
    """Return edges up to a third of the diagonal; in a small network, up to the longest lag."""
    places = len(stations.places)
    if places >= _SMALL_NETWORK:
        return np.linspace(0, stations.extent / 3, _DEFAULT_BINS + 1)

    numbers = np.arange(stations.count)
    longest = float(np.nanmax(_lags(stations, numbers[:, None], numbers, with_heights).distance))
    if longest == 0:  # all are colocated, and the bins will be empty whatever their width
        longest = 1.0
    pairs = places * (places - 1) // 2
    count = np.clip(pairs // _PAIRS_PER_BIN, 2, _DEFAULT_BINS)
    return np.linspace(0, longest, count + 1)


def _lags(stations: Scattered, first: Ints, second: Ints, with_heights: bool) -> _Lags:
    east, north = stations.between(first, second)
    up = stations.rises(first, second) if with_heights else 0.0
    distance = np.sqrt(east * east + north * north + up * up)
    return _Lags(east=east, north=north, up=up, distance=distance)


def _one_block(values: Any) -> Ints:
    """Return the blocks that pool all frames."""
    return np.zeros(values.shape[-AXES], np.int64)
