"""What a grid mapping or a coordinate reference system (CRS) says about x and y."""

import functools
import math
import re
from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from xmstou import _checks
from xmstou.coordinates import sphere
from xmstou.coordinates.cf import rules
from xmstou.model import units

_DEFINITIONS = ("crs_wkt", "spatial_ref", "wkt", "proj4", "proj4text", "epsg_code", "epsg", "crs")
_GEOGRAPHIC = ("latitude_longitude", "rotated_latitude_longitude")
_DISC_RADIUS = 0.16  # radians: the Earth as a geostationary satellite sees it, rounded up
_NOTABLE_STRETCH = 1.25


class _System(NamedTuple):
    """The unit of a CRS's axes, and for a geostationary view the satellite's height in metres."""

    unit: str | None = None
    height: float | None = None


def link(data: xr.DataArray) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return the attrs and the encoding by which `data` names its grid mapping or CRS."""
    attrs, encoding = (
        {key: held[key] for key in ("grid_mapping", "crs") if key in held}
        for held in (data.attrs, data.encoding)
    )
    return attrs, encoding


def with_units(
    data: xr.DataArray, variables: Mapping[Hashable, xr.Variable], trust_lengths: bool
) -> dict[Hashable, xr.Variable]:
    """Return those of x and y that the CRS gives a unit, and any scan angles as metres."""
    found, system = {}, _system(data)
    for name, variable in variables.items():
        if system == _System() and "rad" not in rules.unit_of(variable):
            continue
        detected = variable.ndim < 2 and rules.detect(name, variable)
        if not detected or variable.dtype.kind not in "iuf" or detected[1] in ("time", "z"):
            continue
        unit, attrs = rules.unit_of(variable), dict(variable.attrs)
        projected = rules.text(variable, "standard_name").startswith("projection_")
        geographic = rules.detect(name, xr.Variable((), 0.0, attrs | {"units": ""}))
        if rules.is_length(unit) or (geographic and geographic[1] in rules.DIRECTION):
            continue
        if system.height is not None or (projected and "rad" in unit):
            found[name] = _scan_angles(name, variable, system.height)
        elif not unit and system.unit and (trust_lengths or system.unit == "degree"):
            found[name] = xr.Variable(variable.dims, variable.data, attrs | {"units": system.unit})
    if found and system.height:
        _warn_of_stretch(list(found.values()), system.height)
    return found


def _scan_angles(name: Hashable, variable: xr.Variable, height: float | None) -> xr.Variable:
    """The projection's own coordinate: the scan angle times the height (CF, appendix F)."""
    if height is None or math.isnan(height):
        raise ValueError(
            f"{name!r} holds a satellite's scan angles in radians, and no grid mapping gives its "
            "perspective_point_height. Open the file with decode_coords='all', or multiply x and y "
            "by that height and set their units to 'm'."
        )
    values, unit = variable.values.astype(float), rules.unit_of(variable)
    if unit:
        values = values * (units.factor(unit, "radian") or 1.0) * height
    elif np.abs(values).max() < _DISC_RADIUS:
        values = values * height
    return xr.Variable(variable.dims, values, {**variable.attrs, "units": "m"})


def _warn_of_stretch(axes: list[xr.Variable], height: float) -> None:
    """A pixel's length on the ground grows as 1 / cos of the satellite's zenith angle."""
    angle = math.hypot(*(float(np.abs(axis.values).mean()) for axis in axes)) / height
    sine = min(math.sin(angle) * (1 + height / (1000 * sphere.EARTH_RADIUS)), 0.999)
    if (stretch := 1 / math.sqrt(1 - sine**2)) > _NOTABLE_STRETCH:
        _checks.warn(
            "Distances along these scan angles are those below the satellite, and on the ground "
            f"they are up to about {stretch:.1f} times as long. For true distances, assign maps "
            "of longitude and latitude, and pass axes={'lon': ..., 'lat': ...}."
        )


def _system(data: xr.DataArray) -> _System:
    """The first answer, from the grid mapping that the data name, any other, or their attrs."""
    named = re.findall(r"[^\s:]+", rules.text(data.variable, "grid_mapping"))
    scalars = {name: v for name, v in data.coords.variables.items() if v.size == 1}
    for name in sorted(scalars, key=lambda name: [*named, name].index(name)):
        attrs = dict(scalars[name].attrs)
        if name in ("crs", "epsg", "proj:epsg", "proj:code") and not attrs:
            attrs = {"crs": scalars[name].values.item()}
        if (system := _described_by(attrs)) != _System():
            return system
    return _described_by(data.attrs)


def _described_by(attrs: Mapping[Any, Any]) -> _System:
    kind = str(attrs.get("grid_mapping_name", ""))
    if kind in _GEOGRAPHIC:
        return _System("degree")
    if kind == "geostationary":
        height = np.ravel(attrs.get("perspective_point_height", math.nan))[0]
        return _System("m", float(height))
    definitions = (str(attrs[key]) for key in _DEFINITIONS if key in attrs)
    return next((system for text in definitions if (system := _parsed(text)).unit), _System())


@functools.lru_cache(maxsize=16)
def _parsed(definition: str) -> _System:
    """Read WKT, a PROJ string or an EPSG code."""
    import pyproj

    if re.match(r"\s*GEOGC(RS|S)\[", definition):
        return _System("degree")
    try:
        system = pyproj.CRS(definition.removeprefix("+init="))
    except pyproj.exceptions.CRSError:
        return _System()
    if system.is_geographic:
        return _System("degree")
    if not system.is_projected:
        return _System()
    metres = system.axis_info[0].unit_conversion_factor
    unit = {1.0: "m", 1000.0: "km", 0.3048: "ft"}.get(metres, f"{metres:.15g} m")
    parameters = getattr(system.coordinate_operation, "params", ())
    return _System(unit, next((p.value for p in parameters if p.name == "Satellite Height"), None))
