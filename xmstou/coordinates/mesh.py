"""Curvilinear grids, whose maps of longitude and latitude may be wrong where there are no data.

Ocean models, for example, leave placeholders or arbitrary numbers in their maps over land.
"""

from __future__ import annotations

import dataclasses
import functools

import numpy as np
import scipy

from xmstou._types import Bools, Floats, Ints
from xmstou.coordinates import sphere


@dataclasses.dataclass(frozen=True, eq=False)
class Mesh:
    """The longitude and latitude of each point of a curvilinear grid, on (y, x); NaN if unknown."""

    lon: Floats
    lat: Floats

    @classmethod
    def of_maps(cls, lon: Floats, lat: Floats) -> Mesh:
        """Return the mesh, with NaN for placeholders, which repeat one position over a block."""
        positions = lon + 1j * lat  # as one number each, for `isin`
        inner = positions[1:, 1:]
        fills_a_block = (inner == positions[:-1, 1:]) & (inner == positions[1:, :-1])
        is_pole = np.abs(inner.imag) >= 90  # where many cells do meet
        placeholders = inner[fills_a_block & ~is_pole]
        is_blank = np.isnan(positions) | np.isin(positions, placeholders)
        if is_blank.all():
            raise ValueError(
                "The maps of longitude and latitude hold no positions. Take them from the model's "
                "grid file, or drop them to count in grid steps."
            )
        return cls(lon, lat)._without(is_blank)

    @property
    def unplaced(self) -> Bools:
        """Where the maps give no position."""
        return np.isnan(self.lon)

    def steps(self, axis: int, apart: int = 1) -> Floats:
        """Return the km between points that are `apart` along an axis, with that axis first."""
        lon = np.moveaxis(self.lon, axis, 0)
        lat = np.moveaxis(self.lat, axis, 0)
        east, north = sphere.separation(lat[:-apart], lat[apart:], lon[apart:] - lon[:-apart])
        return np.hypot(east, north)

    @functools.cached_property
    def is_torn(self) -> bool:
        """Whether some positions are unknown, or out of line with their neighbours."""
        if self.unplaced.any():
            return True
        if min(self.lon.shape) == 1:  # a transect may be sampled at any spacings
            return False
        for axis in (0, 1):
            km = self.steps(axis)
            longer = np.maximum(km[1:], km[:-1])
            shorter = np.minimum(km[1:], km[:-1])
            # Grids are stretched gradually, so a step four times as long as the next is a jump to a
            # wrong position. Steps along a pole have no length, and 1 m allows for their rounding.
            if (longer > 4 * shorter + 1e-3).any():
                return True
        return False

    def mended(self, has_data: Bools) -> Mesh:
        """Return the mesh with wrong positions under cells without data replaced by extrapolation.

        A position is trusted if a chain of plausible steps leads to it from a cell with data.
        """
        lost = has_data & self.unplaced
        if lost.any():
            raise ValueError(
                f"The maps of longitude and latitude have missing values at {lost.sum():,} cells "
                "that hold data. Mask those cells with data.where, or correct the maps."
            )
        if not has_data.any():
            return self.filled()
        patches = self._patches(has_data)
        is_believed = np.isin(patches, patches[has_data])
        return self._without(~is_believed).filled()

    def filled(self) -> Mesh:
        """Return the mesh with unknown positions continued linearly from the known ones."""
        unplaced = self.unplaced
        if not unplaced.any():
            return self
        # Unit vectors have no seam and no pole to interpolate across.
        points = sphere.unit_vectors(self.lon, self.lat)
        rows_and_columns = [*points, *points.swapaxes(0, 1)]
        # Lines with two known points are filled first. A line that still has only one gets copies
        # of it.
        for fewest_known in (2, 1):
            for line in rows_and_columns:
                _fill_line(line, fewest_known)
        lon, lat = sphere.lon_and_lat(points)
        return Mesh(np.where(unplaced, lon, self.lon), np.where(unplaced, lat, self.lat))

    def _without(self, cells: Bools) -> Mesh:
        """Return the mesh with the positions of these cells unknown."""
        return Mesh(np.where(cells, np.nan, self.lon), np.where(cells, np.nan, self.lat))

    def _patches(self, has_data: Bools) -> Ints:
        """Return a number for each cell, shared by all cells that plausible steps connect."""
        cells = np.arange(self.lon.size).reshape(self.lon.shape)
        starts = []
        ends = []
        for axis in (0, 1):
            km = self.steps(axis)
            data_along = np.moveaxis(has_data, axis, 0)
            cells_along = np.moveaxis(cells, axis, 0)
            longest = km[data_along[1:] & data_along[:-1]].max(initial=0.0)
            # A factor of two lets a grid stretch beyond its data, but not jump.
            is_plausible = (km > 0) & (km <= 2 * longest)
            starts.append(cells_along[1:][is_plausible])
            ends.append(cells_along[:-1][is_plausible])

        links = (np.concatenate(starts), np.concatenate(ends))
        weights = np.ones(len(links[0]))
        graph = scipy.sparse.coo_array((weights, links), shape=(cells.size, cells.size))
        _, patches = scipy.sparse.csgraph.connected_components(graph, directed=False)
        return np.reshape(patches, self.lon.shape)


def _fill_line(points: Floats, fewest_known: int) -> None:
    """Interpolate and extrapolate a line's unknown points in place, if enough are known."""
    known = np.flatnonzero(~np.isnan(points[:, 0]))
    if fewest_known <= len(known) < len(points):
        degree = 1 if len(known) > 1 else 0
        spline = scipy.interpolate.make_interp_spline(known, points[known], degree)
        points[:] = spline(np.arange(len(points)))
