"""Estimates the map from true degrees to an array's positions, if its labels hold both.

The places that have both serve as control points, as in the georeferencing of an image. For x and
y, a polynomial takes the place of the unknown `Projection`, and over a region it is accurate to
metres. For degrees about a rotated pole, the map is a `Rotation` of the sphere.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence

import numpy as np

from xmstou._types import Floats
from xmstou.coordinates import sphere
from xmstou.coordinates.surface import Position

_TOLERANCE = 0.01  # of the extent; with a larger error the degrees do not give the positions
_LARGEST_ERROR = 1e-3  # of the extent; places further apart are distinct, however poor the fit
# The fewest control points for each degree of the polynomial. They exceed its 10, 6 or 3
# coefficients, so that a poor fit leaves residuals.
_FEWEST_FOR_DEGREE = {3: 30, 2: 9, 1: 4}
_FARTHEST = 4.0  # times the data's reach; a polynomial diverges beyond its data


@dataclasses.dataclass(frozen=True)
class Projection:
    """`(x, y) = Σ coefficients[i, j] u**i v**j` over `i + j <= degree`, as plain data.

    `u` and `v` are the degrees east and north of the `middle`, over the `reach`. Among the data,
    x and y may be off by the `error`. The fields are named as a fit's file stores them.
    """

    middle: Sequence[float]
    reach: float
    unit: str | None
    degree: int
    coefficients: Sequence[Sequence[float]] = ()
    error: float = 0.0

    @classmethod
    def fitted(cls, true: Position, maps: Position, unit: str | None) -> Projection | None:
        """Return the least-squares fit from `true` degrees to x and y; None if it is poor."""
        degrees, positions = _control_points(true, maps)
        possible = [d for d, fewest in _FEWEST_FOR_DEGREE.items() if len(degrees) >= fewest]
        if not possible:
            return None
        lon, lat = degrees.T

        # Averaging offsets from one point keeps the middle right across the date line.
        middle = degrees[0] + _offsets(lon, lat, degrees[0]).mean(axis=0)
        reach = float(np.abs(_offsets(lon, lat, middle)).max()) or 1.0
        projection = cls(middle.tolist(), reach, unit, max(possible))

        design = projection._monomials(lon, lat)
        # Points on one curve leave singular values below `rcond`, and so too low a rank.
        coefficients, _, rank, _ = np.linalg.lstsq(design, positions, rcond=1e-8)
        error = np.abs(design @ coefficients - positions).max()
        extent = np.ptp(positions, axis=0).max()
        if rank < design.shape[1] or error > _TOLERANCE * extent:
            return None
        # The error is doubled to cover places outside the sample, and errors along both axes at
        # once.
        error = float(min(2 * error, _LARGEST_ERROR * extent))
        return dataclasses.replace(projection, coefficients=coefficients.tolist(), error=error)

    def confirms(self, degrees: Position, position: Position) -> bool:
        """Tell whether most of these degrees project to these x and y, within the tolerance."""
        coefficients = np.array(self.coefficients)
        misses = np.abs(self._monomials(*degrees) @ coefficients - np.stack(position, axis=-1))
        # Apart from the constant, the linear terms are the largest, and they span half of the
        # extent.
        extent = 2 * np.abs(coefficients[1:]).max()
        # Beyond the data, the error grows as the first term that the polynomial lacks.
        reaches = np.abs(_offsets(*degrees, self.middle)).max(axis=-1) / self.reach
        allowed = _TOLERANCE * extent * np.maximum(reaches, 1) ** (self.degree + 1)
        return bool((misses.max(axis=-1) > allowed).sum() <= len(misses) / 2)

    def project(self, lon: Floats, lat: Floats) -> tuple[Floats, Floats]:
        """Return x and y."""
        if np.nanmax(np.abs(_offsets(lon, lat, self.middle))) > _FARTHEST * self.reach:
            raise ValueError(
                "These places lie too far from the fit's x and y, or the data's, for degrees alone "
                "to place them. Project them yourself, or give the data their CRS (for a fit, "
                "before fitting them), as in data.assign_coords(crs='EPSG:32632')."
            )
        positions = self._monomials(lon, lat) @ np.array(self.coefficients)
        return positions[..., 0], positions[..., 1]

    def _monomials(self, lon: Floats, lat: Floats) -> Floats:
        u, v = np.moveaxis(_offsets(lon, lat, self.middle) / self.reach, -1, 0)
        powers = range(self.degree + 1)
        return np.stack(
            [u**i * v**j for i in powers for j in powers if i + j <= self.degree], axis=-1
        )


@dataclasses.dataclass(frozen=True)
class Rotation:
    """The `matrix` from true to rotated unit vectors, and the km of `error` that it may make.

    With `a[i]` and `b[i]` the unit vectors of a place's rotated and true degrees, the matrix `R`
    minimises `Σ |a[i] - R b[i]|²`.

    References
    ----------
    Kabsch (1976), A solution for the best rotation to relate two sets of vectors, Acta
    Crystallographica A32, 922-923.
    """

    matrix: Sequence[Sequence[float]]
    error: float

    @classmethod
    def fitted(cls, true: Position, maps: Position) -> Rotation | None:
        """Return the best fit from `true` degrees to rotated ones; None if it is poor."""
        degrees, rotated = _control_points(true, maps)
        if len(degrees) < 2:  # the sphere could still turn about a single point
            return None
        true_vectors = sphere.unit_vectors(*degrees.T)
        rotated_vectors = sphere.unit_vectors(*rotated.T)

        left, _, right = np.linalg.svd(rotated_vectors.T @ true_vectors)
        handedness = np.sign(np.linalg.det(left @ right))  # a mirror image is no rotation
        matrix = left @ np.diag([1, 1, handedness]) @ right
        error = np.linalg.norm(true_vectors @ matrix.T - rotated_vectors, axis=1).max()
        extent = np.ptp(true_vectors, axis=0).max()
        if error >= _TOLERANCE * extent:
            return None
        error = min(2 * error, _LARGEST_ERROR * extent)  # doubled for places outside the sample
        return cls(matrix.tolist(), float(error * sphere.EARTH_RADIUS))

    def project(self, lon: Floats, lat: Floats) -> tuple[Floats, Floats]:
        """Return the rotated longitudes and latitudes of true ones."""
        return sphere.lon_and_lat(sphere.unit_vectors(lon, lat) @ np.transpose(self.matrix))


def _control_points(true: Position, maps: Position) -> tuple[Floats, Floats]:
    """Return an even sample of the places that are known in both, on (place, east or north)."""
    degrees = np.dstack(true).reshape(-1, 2)
    positions = np.dstack(maps).reshape(-1, 2)
    known = np.flatnonzero(np.isfinite(degrees + positions).all(axis=1))
    control = known[:: len(known) // 4096 + 1]  # far more than ten coefficients need
    return degrees[control], positions[control]


def _offsets(lon: Floats, lat: Floats, middle: Sequence[float] | Floats) -> Floats:
    """Return the degrees east and north of the `middle`, along a new last axis."""
    east = sphere.shorter_way(sphere.wrapped(lon) - middle[0])
    return np.stack([east, lat - middle[1]], axis=-1)
