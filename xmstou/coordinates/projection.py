"""A map projection that is learnt from data which have both degrees, and x and y.

The true projection is unknown, so a polynomial from longitude and latitude to x and y stands for
it, as in the georeferencing of an image from control points. Over a region that is right to metres.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence

import numpy as np

from xmstou._types import Floats
from xmstou.coordinates import sphere
from xmstou.coordinates.surface import Position

_TOLERANCE = 0.01  # of the extent; a larger error means that x and y are no projection of degrees
_LARGEST_ERROR = 1e-3  # of the extent; places further apart are distinct, however poor the fit
_MOST_CONTROL_POINTS = 2**12  # far more than ten coefficients need
# By degree, the fewest control points: more than the 10, 6 and 3 coefficients, so that errors show.
_FEWEST_FOR_DEGREE = {3: 30, 2: 9, 1: 4}
_RANK_TOLERANCE = 1e-8  # of the largest singular value; below it, the points lie on one curve
_FARTHEST = 4.0  # times the data's reach; a polynomial goes astray ever faster beyond its data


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
    def fitted(cls, degrees: Floats, positions: Floats, unit: str | None) -> Projection | None:
        """Return the least-squares fit to points on (point, east or north); None if it is poor."""
        known = np.flatnonzero(np.isfinite(degrees + positions).all(axis=1))
        control = known[:: len(known) // _MOST_CONTROL_POINTS + 1]
        possible = [d for d, fewest in _FEWEST_FOR_DEGREE.items() if len(control) >= fewest]
        if not possible:
            return None
        lon, lat = degrees[control].T
        positions = positions[control]

        # Averaging offsets from one point keeps the middle right across the date line.
        first_point = degrees[control[0]]
        middle = first_point + _offsets(lon, lat, first_point).mean(axis=0)
        reach = float(np.abs(_offsets(lon, lat, middle)).max()) or 1.0
        projection = cls(middle.tolist(), reach, unit, max(possible))

        design = projection._monomials(lon, lat)
        coefficients, _, rank, _ = np.linalg.lstsq(design, positions, _RANK_TOLERANCE)
        error = np.abs(design @ coefficients - positions).max()
        extent = np.ptp(positions, axis=0).max()
        if rank < design.shape[1] or error > _TOLERANCE * extent:
            return None
        # Doubled for places outside the sample, and for both axes together.
        error = float(min(2 * error, _LARGEST_ERROR * extent))
        return dataclasses.replace(projection, coefficients=coefficients.tolist(), error=error)

    def confirms(self, degrees: Position, position: Position) -> bool:
        """Tell whether most places at these degrees have this x and y, as far as can be known."""
        coefficients = np.array(self.coefficients)
        misses = np.abs(self._monomials(*degrees) @ coefficients - np.stack(position, axis=-1))
        # The linear terms are the largest but for the constant, and span half of the extent.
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


def _offsets(lon: Floats, lat: Floats, middle: Sequence[float] | Floats) -> Floats:
    """Degrees east and north of a point, along a new last axis."""
    east = sphere.shorter_way(sphere.wrapped(lon) - middle[0])
    return np.stack([east, lat - middle[1]], axis=-1)
