"""Pairs of stations that are classed by their distance, and perhaps their direction."""

from typing import Any

import numpy as np

from xmstou._types import Floats, Ints
from xmstou.coordinates import Coordinates
from xmstou.variograms import between_stations, bins
from xmstou.variograms.between_stations import StationPairing
from xmstou.variograms.bins import Direction
from xmstou.variograms.pairing import AXES, NO_CLASS

_DEFAULT_BINS = 15  # as in gstat, where they too reach a third of the network's diagonal


class StationBins:
    """Bins of distance for pairs of stations. Without `edges`, they suit the network.

    The stations' heights count in the distance if they have the unit of the horizontal positions.
    """

    def __init__(
        self, coordinates: Coordinates, edges: Floats | None, direction: Direction | None
    ) -> None:
        stations = coordinates.stations
        assert stations is not None
        between_stations.check_size(stations.count)
        self._stations = stations
        self._with_heights = stations.heights is not None and coordinates.levels_are_distances
        self._direction = direction
        self.edges = self._default_edges() if edges is None else edges

    @property
    def mean_distances(self) -> Floats:
        """The mean distance of the pairs in each bin, or the middle of a bin that has none."""
        count = self._stations.count
        # A large network is sampled, which keeps each array of pairs to 32 MB.
        sample = np.linspace(0, count - 1, min(count, 2048)).round().astype(np.int64)
        numbers, distance = self._bins_and_distances(sample[:, None], sample)
        return bins.mean_distances(self.edges, bins.sums_of_distance(self.edges, numbers, distance))

    def sums(self, values: Any, time_steps: Ints, robust: bool, label: str | None) -> Any:
        """Return the sums on (replicates..., time step, class, 2).

        Class 0 holds the pairs at one place, and the bins follow.
        """
        pairing = StationPairing(
            steps=time_steps,
            classes=len(self.edges),
            classify=self._classify,
            blocks=np.zeros(values.shape[-AXES], np.int64),  # all times are in one block
            robust=robust,
        )
        return pairing.sums(values, label)[..., 0, :]

    def _classify(self, first: Ints, second: Ints) -> Ints:
        classes, distance = self._bins_and_distances(first, second)
        classes += classes != NO_CLASS  # the bins move up by one
        classes[distance == 0] = 0  # a station with itself, or with one that is colocated
        return classes

    def _bins_and_distances(self, first: Ints, second: Ints) -> tuple[Ints, Floats]:
        east, north, up = self._separations(first, second)
        distance = _length(east, north, up)
        numbers = bins.bin_numbers(self.edges, distance)
        if self._direction is not None:
            numbers[~self._direction.admits(east, north, up, distance)] = NO_CLASS
        return numbers, distance

    def _separations(self, first: Ints, second: Ints) -> tuple[Floats, Floats, Floats | float]:
        """Return how far east, north and up the second stations lie from the first."""
        east, north = self._stations.between(first, second)
        return east, north, self._stations.rises(first, second) if self._with_heights else 0.0

    def _default_edges(self) -> Floats:
        """Return edges up to a third of the diagonal; in a small network, up to the longest lag."""
        places = len(self._stations.places)
        # With fewer stations, a third of the diagonal holds too few pairs.
        if places >= 30:
            return np.linspace(0, self._stations.extent / 3, _DEFAULT_BINS + 1)

        numbers = np.arange(self._stations.count)
        distances = _length(*self._separations(numbers[:, None], numbers))
        # If all stations are colocated, the bins will be empty whatever their width.
        longest = float(np.nanmax(distances)) or 1.0
        pairs = places * (places - 1) // 2
        # Fewer than eight pairs to a bin would give finer bins, but noisier ones.
        count = np.clip(pairs // 8, 2, _DEFAULT_BINS)
        return np.linspace(0, longest, count + 1)


def _length(east: Floats, north: Floats, up: Floats | float) -> Floats:
    return np.asarray(np.sqrt(east * east + north * north + up * up))
