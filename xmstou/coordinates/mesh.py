"""Curvilinear grids, whose maps of longitude and latitude may be blank where there are no data."""

from __future__ import annotations

import dataclasses
import functools

import numpy as np
import scipy

from xmstou._types import Bools, Floats
from xmstou.coordinates import sphere

_ABRUPT = 4.0  # a step this many times its neighbour's length is a tear, not a stretched grid


@dataclasses.dataclass(frozen=True, eq=False)
class Mesh:
    """The longitude and latitude of each point of a curvilinear grid, on (y, x); NaN if unknown."""

    lon: Floats
    lat: Floats

    @classmethod
    def of_maps(cls, lon: Floats, lat: Floats) -> Mesh:
        """Return the mesh, with NaN for a placeholder: one position that fills a block of cells."""
        places = lon + 1j * lat
        corner = places[1:, 1:]
        repeated = (corner == places[:-1, 1:]) & (corner == places[1:, :-1])
        blank = np.isnan(places) | np.isin(places, corner[repeated & (np.abs(corner.imag) < 90)])
        if blank.all():
            raise ValueError(
                "The maps of longitude and latitude hold no positions. Take them from the model's "
                "grid file, or drop them to count in grid steps."
            )
        return cls(np.where(blank, np.nan, lon), np.where(blank, np.nan, lat))

    @property
    def unplaced(self) -> Bools:
        """Where the maps give no position."""
        return np.isnan(self.lon)

    def steps(self, axis: int, apart: int = 1) -> Floats:
        """Return the km between points that are `apart` along an axis, with that axis first."""
        lon, lat = np.moveaxis(self.lon, axis, 0), np.moveaxis(self.lat, axis, 0)
        return np.hypot(*sphere.separation(lat[:-apart], lat[apart:], lon[apart:] - lon[:-apart]))

    @functools.cached_property
    def is_torn(self) -> bool:
        """Whether some positions are unknown, or out of line with their neighbours."""
        if self.unplaced.any() or min(self.lon.shape) == 1:
            return bool(self.unplaced.any())
        return any(
            (np.maximum(km[1:], km[:-1]) > _ABRUPT * np.minimum(km[1:], km[:-1]) + 1e-3).any()
            for km in map(self.steps, (0, 1))
        )

    def mended(self, has_data: Bools) -> Mesh:
        """Return the mesh with stray positions under cells without data put back in line.

        A position is believed if plausible steps lead to it from a cell with data.
        """
        if (lost := has_data & self.unplaced).any():
            raise ValueError(
                f"The maps of longitude and latitude have missing values at {lost.sum():,} cells "
                "that hold data. Mask those cells with data.where, or correct the maps."
            )
        cells, links = np.arange(self.lon.size).reshape(self.lon.shape), []
        for axis in (0, 1):
            km, known, own = self.steps(axis), *(np.moveaxis(a, axis, 0) for a in (has_data, cells))
            longest = km[known[1:] & known[:-1]].max(initial=0.0)
            plausible = (km > 0) & (km <= 2 * longest)
            links.append([own[1:][plausible], own[:-1][plausible]])
        first, second = np.hstack(links)
        graph = scipy.sparse.coo_array((np.ones(len(first)), (first, second)), (cells.size,) * 2)
        parts = scipy.sparse.csgraph.connected_components(graph, directed=False)[1][cells]
        believed = np.isin(parts, parts[has_data]) if has_data.any() else ~self.unplaced
        return Mesh(*(np.where(believed, m, np.nan) for m in (self.lon, self.lat))).filled()

    def filled(self) -> Mesh:
        """Return the mesh with unknown positions continued linearly from the known ones."""
        if not self.unplaced.any():
            return self
        points = sphere.unit_vectors(self.lon, self.lat)
        for fewest in (2, 1):  # a lone point is copied only if nothing better reaches its line
            for line in (*points, *points.swapaxes(0, 1)):
                known = np.flatnonzero(~np.isnan(line[:, 0]))
                if fewest <= len(known) < len(line):
                    degree = min(len(known) - 1, 1)
                    spline = scipy.interpolate.make_interp_spline(known, line[known], degree)
                    line[:] = spline(np.arange(len(line)))
        lon, lat = sphere.lon_and_lat(points)
        return Mesh(np.where(self.unplaced, lon, self.lon), np.where(self.unplaced, lat, self.lat))
