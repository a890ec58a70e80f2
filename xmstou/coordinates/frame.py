"""The terms in which a fit knows places, and the reading of other arrays in those terms."""

from __future__ import annotations

import dataclasses
from collections.abc import Hashable

import numpy as np
import xarray as xr

from xmstou.coordinates import covariates, numbering
from xmstou.coordinates.axis import Axis
from xmstou.coordinates.cf import reader, roles
from xmstou.coordinates.cf.labels import Labels
from xmstou.coordinates.cf.roles import Overrides
from xmstou.coordinates.coordinates import Coordinates
from xmstou.coordinates.projection import Projection
from xmstou.coordinates.scattered import Scattered
from xmstou.coordinates.sensors import Register
from xmstou.coordinates.surface import PLANE


@dataclasses.dataclass(frozen=True)
class Frame:
    """How the data of a fit gave their positions. The default frame takes any array as it is.

    Attributes
    ----------
    in_degrees : bool or None
        Whether positions were longitudes and latitudes; None if either kind will do.
    projection : Projection or None
        From degrees to x and y, if the data had both.
    axes : mapping or None
        The roles that the user gave to the data's coordinates.
    sensors : Register or None
        The data's stations that shared a place, if any did.
    """

    in_degrees: bool | None = None
    projection: Projection | None = None
    axes: Overrides = None
    sensors: Register | None = None

    @classmethod
    def from_coordinates(cls, coordinates: Coordinates, axes: Overrides) -> Frame:
        """Return the frame of data that were read with these `axes`."""
        return cls(
            in_degrees=coordinates.in_degrees,
            projection=_learnt_projection(coordinates),
            axes=axes,
            sensors=coordinates.sensors.register if coordinates.sensors else None,
        )

    def read(self, array: xr.DataArray, axes: Overrides) -> Coordinates:
        """Read an array's labels in this frame's kind of position, and recognise its sensors."""
        coordinates = self._positioned(array, axes)
        if self.sensors is None and coordinates.sensors is None:
            return coordinates
        return numbering.numbered(coordinates, self.sensors)

    def _positioned(self, array: xr.DataArray, axes: Overrides) -> Coordinates:
        if axes is None:
            axes = roles.applicable(self.axes, array)
        coordinates = reader.read(array, axes)
        if self.in_degrees in (None, coordinates.in_degrees) or not coordinates.space_axes:
            return coordinates
        if self.in_degrees:
            return _in_degrees(coordinates, axes)
        return self._projected(coordinates)

    def _projected(self, coordinates: Coordinates) -> Coordinates:
        if self.projection is None:
            raise ValueError(
                "The fit is in x and y, and these places have only longitude and latitude. Project "
                "them as the data were, or fit data that have degrees too."
            )
        geometry = coordinates.geometry
        east, north = self.projection.project(*geometry.maps)
        projected = Scattered(
            surface=PLANE,
            rows=_with_role(geometry.rows, "y"),
            columns=_with_role(geometry.columns, "x"),
            east=east,
            north=north,
            position_unit=self.projection.unit,
        )
        return dataclasses.replace(coordinates, geometry=projected)


def _with_role(axis: Axis | None, role: str) -> Axis | None:
    return None if axis is None else dataclasses.replace(axis, role=role)


def _in_degrees(coordinates: Coordinates, axes: Overrides) -> Coordinates:
    """The same array, by the longitudes and latitudes that it has beside x and y."""
    degrees = _names_of_degrees(coordinates.labels)
    if degrees is None:
        raise ValueError("The fit is in longitude and latitude. Assign those as coordinates.")
    others = {role: name for role, name in (axes or {}).items() if role not in ("x", "y")}
    return reader.of_labels(coordinates.labels, others | degrees).with_chunks(coordinates.chunks)


def _learnt_projection(coordinates: Coordinates) -> Projection | None:
    names = None if coordinates.in_degrees else _names_of_degrees(coordinates.labels)
    if names is None:
        return None
    lon = covariates.in_space(coordinates, names["lon"])
    lat = covariates.in_space(coordinates, names["lat"])
    if lon is None or lat is None:
        return None
    degrees = np.dstack([lon[0], lat[0]]).reshape(-1, 2)  # at the first level
    positions = coordinates.positions().reshape(-1, 2)
    return Projection.fitted(degrees, positions, coordinates.geometry.unit)


def _names_of_degrees(labels: Labels) -> dict[str, Hashable] | None:
    """The coordinates that are most surely longitude and latitude; None unless there are both."""
    claims = [labels.claims[name] for name in labels.variables if name in labels.claims]
    names: dict[str, Hashable] = {}
    for role in ("lon", "lat"):
        rivals = [claim for claim in claims if claim.role == role]
        if not rivals:
            return None
        # On equal evidence the last one wins.
        names[role] = min(reversed(rivals), key=lambda claim: claim.evidence).name
    return names
