"""`ReferenceSystem`: what ties an array's east and north coordinates to the Earth."""

from __future__ import annotations

import dataclasses

import numpy as np
import xarray as xr

from xmstou.coordinates import geodesy, sphere
from xmstou.coordinates.cf import axes, crs, true_degrees
from xmstou.coordinates.coordinates import Coordinates
from xmstou.coordinates.grids import CurvilinearGrid
from xmstou.coordinates.mesh import Mesh
from xmstou.coordinates.projection import Projection, Rotation
from xmstou.coordinates.slots import ROW
from xmstou.coordinates.surface import Position


@dataclasses.dataclass(frozen=True)
class ReferenceSystem:
    """True degrees, degrees about a rotated pole, or x and y on a plane.

    Attributes
    ----------
    in_degrees : bool
        Whether positions are angles.
    is_rotated : bool or None
        Whether those are about a rotated pole; None if a stored fit does not say.
    crs : str or None
        The CRS that the labels name.
    unit : str or None
        The unit of x and y.
    has_true_degrees : bool
        Whether true degrees stand beside positions that are not.
    learnt : Projection, Rotation or None
        The way from those degrees to the positions.
    """

    in_degrees: bool
    is_rotated: bool | None = None
    crs: str | None = None
    unit: str | None = None
    has_true_degrees: bool = False
    learnt: Projection | Rotation | None = None

    @classmethod
    def declared_by(cls, coordinates: Coordinates) -> ReferenceSystem:
        """Return the system that the labels declare. Nothing is estimated, so this is cheap."""
        labels = coordinates.labels
        in_degrees = coordinates.in_degrees
        is_rotated = in_degrees and _is_rotated(coordinates)
        is_true = in_degrees and not is_rotated
        return cls(
            in_degrees=in_degrees,
            is_rotated=is_rotated,
            crs=labels.crs if crs.is_rotated(labels.crs) == is_rotated else None,
            unit=None if in_degrees else coordinates.geometry.unit,
            has_true_degrees=not is_true and true_degrees.names_in(labels) is not None,
        )

    @classmethod
    def learnt_from(cls, coordinates: Coordinates) -> ReferenceSystem:
        """Return the declared system, with a projection or rotation fitted to any true degrees."""
        system = cls.declared_by(coordinates)
        degrees = labelled_degrees(coordinates) if system.has_true_degrees else None
        learnt: Projection | Rotation | None = None
        if degrees is not None and system.in_degrees:
            learnt = Rotation.fitted(degrees, coordinates.geometry.maps)
        elif degrees is not None:
            learnt = Projection.fitted(degrees, coordinates.geometry.maps, system.unit)
        return dataclasses.replace(system, has_true_degrees=learnt is not None, learnt=learnt)

    @property
    def is_true(self) -> bool:
        """Whether positions are taken as true longitudes and latitudes, from Greenwich."""
        return self.in_degrees and not self.is_rotated and not geodesy.has_own_meridian(self.crs)

    @property
    def is_located(self) -> bool:
        """Whether anything says where on the Earth the positions lie."""
        if self.is_true:
            return self.is_rotated is not None
        return self.crs is not None or self.has_true_degrees

    @property
    def has_usable_crs(self) -> bool:
        """Whether pyproj can read the CRS, and the CRS describes these positions.

        A geographic CRS beside x and y describes only the degrees, and a projected CRS beside
        degrees only x and y.
        """
        parsed = None if self.crs is None else geodesy.parsed(self.crs)
        return parsed is not None and parsed.is_geographic == self.in_degrees

    def transformed(self, position: Position, target: ReferenceSystem) -> Position:
        """Convert positions from this system's CRS and unit to those of another."""
        assert self.crs is not None
        assert target.crs is not None
        return geodesy.transformed(position, (self.crs, self.unit), (target.crs, target.unit))

    def is_like(self, other: ReferenceSystem) -> bool:
        """Tell whether both are planes, or true degrees, or rotated ones."""
        if self.in_degrees != other.in_degrees:
            return False
        return None in (self.is_rotated, other.is_rotated) or self.is_rotated == other.is_rotated

    def may_differ_from(self, other: ReferenceSystem) -> bool:
        """Tell whether the labels leave room for two different systems."""
        if not self.is_like(other):
            return True
        if self.crs is not None and other.crs is not None:
            return self.crs != other.crs
        return self.is_located and other.is_located and not (self.is_true and other.is_true)


TRUE_DEGREES = ReferenceSystem(in_degrees=True, is_rotated=False, crs="EPSG:4326")


def labelled_degrees(coordinates: Coordinates) -> Position | None:
    """Return the true degrees that the labels give each place, on (row, column), if they do."""
    names = true_degrees.names_in(coordinates.labels)
    if names is None:
        return None
    place_sizes = {dim: coordinates.sizes.get(dim, 1) for dim in coordinates.dims[ROW:]}
    maps = []
    for role, name in names.items():
        variable = coordinates.labels.load(name)
        degrees = xr.Variable(variable.dims, axes.degrees(role, name, variable, complete=False))
        # Degrees may repeat along time, with holes, as they do when made from a long table.
        repeating = [dim for dim in degrees.dims if dim not in place_sizes]
        if repeating:
            degrees = degrees.reduce(np.fmax.reduce, repeating)
        maps.append(degrees)

    # A single longitude and latitude for a whole grid, such as a radar's site, do not locate its
    # cells.
    covered = {dim for degrees in maps for dim in degrees.dims}
    if any(size > 1 and dim not in covered for dim, size in place_sizes.items()):
        return None
    lon, lat = [degrees.set_dims(place_sizes).values for degrees in maps]
    if np.isnan(lon + lat).all():
        return None
    mesh = Mesh.of_maps(lon, lat)
    return mesh.lon, mesh.lat


def _is_rotated(coordinates: Coordinates) -> bool:
    """Tell whether the degrees that were read as the positions are not the true ones."""
    labels = coordinates.labels
    if isinstance(coordinates.geometry, CurvilinearGrid) and true_degrees.names_in(labels):
        return False
    degrees = labelled_degrees(coordinates) if true_degrees.has_rival_longitudes(labels) else None
    if degrees is None:
        return true_degrees.has_rotated_longitude(labels)
    chords = sphere.unit_vectors(*degrees) - sphere.unit_vectors(*coordinates.geometry.maps)
    # The tolerance is 100 m: more than maps are rounded, and far less than a rotated pole shifts.
    return bool((np.abs(chords) > np.radians(1e-3)).any())
