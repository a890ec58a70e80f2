"""Turns offsets, which count steps along the lattices, into the lags that a model takes.

On the globe, the lag of an offset depends on where the pair lies. To evaluate a model for every
pair would be slow, so a few *reference locations* stand for the whole grid.
"""

import numpy as np
import scipy

from xmstou._types import Floats, Ints
from xmstou.coordinates import sphere
from xmstou.coordinates.coordinates import Coordinates
from xmstou.coordinates.grids import CurvilinearGrid, LonLatGrid
from xmstou.coordinates.slots import COLUMN, LEVEL, ROW, SLOTS, TIME

_PATCHES = 3  # along each axis of a mesh: its middle and its two edges
_SAMPLES_PER_PATCH = 8  # along each axis; steps change slowly, so a few give their mean
# Some files round positions to 0.01 degrees, or 1 km, which can turn a single step of a fine mesh
# by a right angle. So a step is measured as the mean over a baseline of this length.
_BASELINE = 20.0  # km


class LagGeometry:
    """A few reference locations that stand for the whole grid, and an offset's lag at each.

    This class serves a Cartesian grid and stations, where one location is enough because an offset
    has the same lag everywhere. Its subclasses serve grids on the sphere.

    Attributes
    ----------
    count : int
        The number of reference locations.
    row_bands : int
        Into how many bands the rows must be cut to tell which locations their pairs belong to.
    column_samples : int
        At how many columns the `weights` must be taken.
    skewed : bool
        Whether reversing an offset along one axis can change the length of its lag.
    at_pole : tuple of int
        The location at a pole, if there is one. A step along its row has no length.
    """

    count = 1
    row_bands = 1
    column_samples = 1
    skewed = False
    at_pole: tuple[int, ...] = ()

    def __init__(self, coordinates: Coordinates) -> None:
        self._steps = np.array([lattice.step for lattice in coordinates.lattices])
        if coordinates.stations is not None:  # their offsets in space are the lags themselves
            self._steps[LEVEL:] = 1.0

    def weights(self, row: Floats, column: Floats) -> Floats:
        """Return weights on (pair, location), for pairs whose middles have these indices."""
        return np.ones((len(row), 1))

    def lags(self, location: int, offsets: Floats) -> Floats:
        """Turn offsets on (..., time z y x) into lags on (time x y z, ...) in physical units."""
        frames, levels, rows, columns = np.moveaxis(offsets, -1, 0)
        x, y = self._horizontal(location, rows, columns)
        return np.array([frames * self._steps[TIME], x, y, levels * self._steps[LEVEL]])

    def _horizontal(self, location: int, rows: Floats, columns: Floats) -> tuple[Floats, Floats]:
        """The lag of so many rows and columns, along the surface's two `model_axes`."""
        return columns * self._steps[COLUMN], rows * self._steps[ROW]


class _Latitudes(LagGeometry):
    """A grid of longitudes and latitudes, whose rows are interpolated between a few latitudes.

    The hemispheres mirror each other, so only the distance from the equator counts.
    """

    row_bands = 48  # each under 4 degrees wide, far less than the reference latitudes are apart

    def __init__(self, coordinates: Coordinates) -> None:
        super().__init__(coordinates)
        self._row_latitudes = coordinates.lattices[ROW].positions
        lowest = np.abs(self._row_latitudes).min()
        highest = np.abs(self._row_latitudes).max()
        # Each reference latitude costs an evaluation of the model, so a narrow band gets few.
        if highest - lowest < 0.1:  # degrees, over which the cosine changes by less than 0.002
            self.count = 1
        elif highest - lowest < 20:
            self.count = 3  # for a parabola
        else:
            self.count = 6  # so that they are at most 18 degrees apart
        self._latitudes = np.linspace(lowest, highest, self.count)
        self.at_pole = tuple(np.flatnonzero(self._latitudes == 90).tolist())

    def weights(self, row: Floats, column: Floats) -> Floats:
        """Return the weights of a cubic spline in latitude, of which some are negative."""
        if self.count == 1:
            return super().weights(row, column)
        latitude = np.interp(row, np.arange(len(self._row_latitudes)), self._row_latitudes)
        spline = scipy.interpolate.CubicSpline(self._latitudes, np.eye(self.count))
        return np.asarray(spline(np.abs(latitude)))

    def _horizontal(self, location: int, rows: Floats, columns: Floats) -> tuple[Floats, Floats]:
        """The parts of the chord between the latitudes `φ - δ` and `φ + δ`, `λ` apart in longitude.

        On the unit sphere, with `r = cos(φ - δ)` and `s = cos(φ + δ)` the radii of the parallels::

            in the equator's plane:  sqrt((r - s)² + 4 r s sin²(λ / 2))
            along the polar axis:    2 cos(φ) sin(δ)
        """
        middle = np.radians(self._latitudes[location])
        half_rise = np.radians(rows * self._steps[ROW]) / 2
        start_radius = np.cos(middle - half_rise)
        end_radius = np.cos(middle + half_rise)
        turn = np.sin(np.radians(columns * self._steps[COLUMN]) / 2)
        square = (start_radius - end_radius) ** 2 + 4 * start_radius * end_radius * turn**2
        # Beyond a pole a radius is negative, and rounding may then take the square below zero.
        equatorial = sphere.EARTH_RADIUS * np.sqrt(np.abs(square))
        polar = 2 * sphere.EARTH_RADIUS * np.cos(middle) * np.sin(half_rise)
        return equatorial, polar


class _Patches(LagGeometry):
    """A curvilinear grid, cut into patches that each have their own mean steps.

    A step is held as a complex number of km, `east + i north`.
    """

    count = _PATCHES**2
    column_samples = 4 * _PATCHES  # several in each patch, since long offsets straddle two
    skewed = True

    def __init__(self, coordinates: Coordinates) -> None:
        super().__init__(coordinates)
        assert isinstance(coordinates.geometry, CurvilinearGrid)
        self._shape = coordinates.shape
        baselines = np.array([_steps_in_baseline(coordinates, slot) for slot in (ROW, COLUMN)])
        rows, columns = map(self._sampled_indices, (ROW, COLUMN), baselines)
        offsets = np.eye(len(SLOTS), dtype=np.int64)[[ROW, COLUMN]] * baselines[:, None]
        east, north = np.nan_to_num(coordinates.separations(offsets, rows, columns))
        by_patch = (_PATCHES, _SAMPLES_PER_PATCH)
        steps = (east + 1j * north) / baselines[:, None, None]
        steps = steps.reshape(len(offsets), *by_patch, *by_patch)

        # Steps that fan out would cancel in a plain mean. So a patch takes their mean length, and
        # the direction around its middle.
        middle = _SAMPLES_PER_PATCH // 2
        lengths = np.abs(steps).mean(axis=(2, 4))
        around = slice(middle - 1, middle + 2)
        directions = np.exp(1j * np.angle(steps[:, :, around, :, around].sum(axis=(2, 4))))
        self._row_steps, self._column_steps = (lengths * directions).reshape(-1, self.count)

        middles = np.ix_(rows[middle::_SAMPLES_PER_PATCH], columns[middle::_SAMPLES_PER_PATCH])
        self._latitudes = np.radians(coordinates.geometry.mesh.lat[middles]).ravel()

    def _sampled_indices(self, slot: int, steps: int) -> Ints:
        """Return evenly spread indices from which a move of `steps` stays on the grid."""
        last = max(self._shape[slot] - 1 - steps, 0)
        return np.linspace(0, last, _PATCHES * _SAMPLES_PER_PATCH).round().astype(int)

    def weights(self, row: Floats, column: Floats) -> Floats:
        """Return 1 for the patch that holds a pair's middle, and 0 for the others."""
        patch_row = ((row + 0.5) * _PATCHES / self._shape[ROW]).astype(int)
        patch_column = ((column + 0.5) * _PATCHES / self._shape[COLUMN]).astype(int)
        return np.asarray(np.eye(self.count)[_PATCHES * patch_row + patch_column])

    def _horizontal(self, location: int, rows: Floats, columns: Floats) -> tuple[Floats, Floats]:
        arc = rows * self._row_steps[location] + columns * self._column_steps[location]
        # An arc of length s has the chord 2 R sin(s / 2R).
        chord = arc * np.sinc(np.abs(arc) / (2 * np.pi * sphere.EARTH_RADIUS))
        # East lies in the equator's plane, and north is tilted out of it.
        latitude = self._latitudes[location]
        equatorial = np.hypot(chord.real, chord.imag * np.sin(latitude))
        polar = chord.imag * np.cos(latitude)
        return equatorial, polar


def _steps_in_baseline(coordinates: Coordinates, slot: int) -> int:
    """Return how many steps span the `_BASELINE`: at least one, and at most those of a patch."""
    most = coordinates.shape[slot] // _PATCHES
    if most <= 1:
        return 1
    (step,) = coordinates.mean_lags(slot, np.ones(1, np.int64))
    return max(int(min(_BASELINE / step, most)), 1) if step > 0 else 1


def lag_geometry_of(coordinates: Coordinates) -> LagGeometry:
    """Return the lag geometry that suits a grid or a network."""
    if isinstance(coordinates.geometry, LonLatGrid):
        return _Latitudes(coordinates)
    if isinstance(coordinates.geometry, CurvilinearGrid):
        return _Patches(coordinates)
    return LagGeometry(coordinates)
