"""Where on the grid a lag is measured, since on the globe its length depends on that."""

import abc

import numpy as np
import scipy

from xmstou._types import Floats
from xmstou.coordinates import Coordinates, sphere
from xmstou.coordinates.geometry import Geometry
from xmstou.coordinates.grids import CartesianGrid, CurvilinearGrid, LonLatGrid


class LagGeometry(abc.ABC):
    """A few sites that stand for the whole grid, and the length of a lag at each."""

    count = 1
    row_bands = 1  # into how many bands the rows are cut to count their pairs
    column_samples = 1  # at how many columns the weights are taken
    skewed = False  # whether turning one axis round can change a lag's length

    def __init__(self, coordinates: Coordinates) -> None:
        self._steps = np.array([lattice.step for lattice in coordinates.lattices])

    @abc.abstractmethod
    def weights(self, row: Floats, column: Floats) -> Floats:
        """Return how much each site counts for pairs whose middles have these indices."""

    @abc.abstractmethod
    def _horizontal(self, site: int, down: Floats, across: Floats) -> tuple[Floats, Floats]:
        """The lag along the model's two horizontal axes."""

    def lags(self, site: int, offsets: Floats) -> Floats:
        """Turn offsets on (..., time z y x) into lags on (time x y z, ...) in physical units."""
        frames, levels, down, across = np.moveaxis(offsets, -1, 0)
        x, y = self._horizontal(site, down, across)
        return np.array([frames * self._steps[0], x, y, levels * self._steps[1]])


def of_coordinates(coordinates: Coordinates) -> LagGeometry:
    """Return the lag geometry that suits a grid."""
    return _KINDS[type(coordinates.geometry)](coordinates)


class _Anywhere(LagGeometry):
    def weights(self, row: Floats, column: Floats) -> Floats:
        return np.ones((len(row), 1))

    def _horizontal(self, site: int, down: Floats, across: Floats) -> tuple[Floats, Floats]:
        return across * self._steps[3], down * self._steps[2]


class AsGiven(_Anywhere):
    """Offsets that count steps in time, and in space are the lags themselves, as for stations."""

    def __init__(self, coordinates: Coordinates) -> None:
        super().__init__(coordinates)
        self._steps[1:] = 1.0


class _Latitudes(LagGeometry):
    """Each row's value is interpolated between those at a few latitudes."""

    def __init__(self, coordinates: Coordinates) -> None:
        super().__init__(coordinates)
        self.row_bands = 48
        self._rows = coordinates.lattices[2].positions
        low, high = np.abs(self._rows).min(), np.abs(self._rows).max()
        self.count = 1 if high - low < 0.1 else 3 if high - low < 20 else 6
        self._latitudes = np.linspace(low, high, self.count)

    def weights(self, row: Floats, column: Floats) -> Floats:
        if self.count == 1:
            return np.ones((len(row), 1))
        lat = np.abs(np.interp(row, np.arange(len(self._rows)), self._rows))
        return np.asarray(scipy.interpolate.CubicSpline(self._latitudes, np.eye(self.count))(lat))

    def _horizontal(self, site: int, down: Floats, across: Floats) -> tuple[Floats, Floats]:
        middle, half = np.radians(self._latitudes[site]), np.radians(down * self._steps[2]) / 2
        first, second = np.cos(middle - half), np.cos(middle + half)
        turn = np.sin(np.radians(across * self._steps[3]) / 2)
        equatorial = np.sqrt(np.abs((first - second) ** 2 + 4 * first * second * turn**2))
        return sphere.EARTH_RADIUS * equatorial, 2 * sphere.EARTH_RADIUS * np.cos(middle) * np.sin(
            half
        )


class _Patches(LagGeometry):
    """Three by three parts of a curvilinear grid, each with its own mean steps."""

    count = 9
    column_samples = 12
    skewed = True

    def __init__(self, coordinates: Coordinates) -> None:
        super().__init__(coordinates)
        assert isinstance(coordinates.geometry, CurvilinearGrid)
        self._shape = coordinates.shape[2:]
        rows, columns = (
            np.linspace(0, max(size - 2, 0), 24).round().astype(int) for size in self._shape
        )
        parts = np.nan_to_num(coordinates.separations(np.eye(4, dtype=np.int64)[2:], rows, columns))
        # The mean length, in the mean direction: steps that fan out must not cancel.
        steps = (parts[0] + 1j * parts[1]).reshape(2, 3, 8, 3, 8)
        means = np.abs(steps).mean(axis=(2, 4)) * np.exp(1j * np.angle(steps[:, :, 4, :, 4]))
        self._down, self._across = means.reshape(2, 9)
        self._latitudes = np.radians(
            coordinates.geometry.mesh.lat[np.ix_(rows[4::8], columns[4::8])]
        ).ravel()

    def weights(self, row: Floats, column: Floats) -> Floats:
        i, j = (
            ((index + 0.5) * 3 / size).astype(int)
            for index, size in zip((row, column), self._shape, strict=True)
        )
        return np.asarray(np.eye(9)[3 * i + j])

    def _horizontal(self, site: int, down: Floats, across: Floats) -> tuple[Floats, Floats]:
        arc = down * self._down[site] + across * self._across[site]
        chord = arc * np.sinc(np.abs(arc) / (2 * np.pi * sphere.EARTH_RADIUS))
        lat = self._latitudes[site]
        return np.hypot(chord.real, chord.imag * np.sin(lat)), chord.imag * np.cos(lat)


_KINDS: dict[type[Geometry], type[LagGeometry]] = {
    CartesianGrid: _Anywhere,
    LonLatGrid: _Latitudes,
    CurvilinearGrid: _Patches,
}
