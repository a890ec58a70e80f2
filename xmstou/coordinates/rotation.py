"""A rotated pole that is learnt from data which have both rotated and true degrees.

With `a[i]` and `b[i]` the unit vectors of a place's rotated and true degrees, the rotation `R`
minimises `Σ |a[i] - R b[i]|²`.

References
----------
Kabsch (1976), A solution for the best rotation to relate two sets of vectors, Acta
Crystallographica A32, 922-923.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence

import numpy as np

from xmstou._types import Floats
from xmstou.coordinates import sphere

_TOLERANCE = 0.01  # of the extent; a larger error means that the degrees are no rotated ones
_LARGEST_ERROR = 1e-3  # of the extent; places further apart are distinct, however poor the fit
_MOST_CONTROL_POINTS = 2**12  # far more than three angles need


@dataclasses.dataclass(frozen=True)
class Rotation:
    """The `matrix` from true to rotated unit vectors, and the km of `error` that it may make."""

    matrix: Sequence[Sequence[float]]
    error: float

    @classmethod
    def fitted(cls, degrees: Floats, rotated: Floats) -> Rotation | None:
        """Return the best fit to points on (point, east or north); None if it is poor."""
        known = np.flatnonzero(np.isfinite(degrees + rotated).all(axis=1))
        control = known[:: len(known) // _MOST_CONTROL_POINTS + 1]
        if len(control) < 2:  # the sphere could still turn about a single point
            return None
        true_vectors = sphere.unit_vectors(*degrees[control].T)
        rotated_vectors = sphere.unit_vectors(*rotated[control].T)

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
