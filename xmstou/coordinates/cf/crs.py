"""What a grid mapping or a coordinate reference system (CRS) says about x and y.

Grid mappings are described in section 5.6 and appendix F of the CF conventions.
"""

import json
import math
import re
from collections.abc import Hashable, Iterable, Iterator, Mapping
from typing import Any

import numpy as np
import xarray as xr

from xmstou import _checks
from xmstou.coordinates import geodesy, sphere
from xmstou.coordinates.cf import rules
from xmstou.coordinates.cf.rules import Claim
from xmstou.model import units

# Attributes by which data point to their grid mapping, or state their CRS.
_LINKS = ("grid_mapping", "crs")
# Attributes that may define a CRS. The first is CF's (section 5.6.1), and the others are in common
# use.
_DEFINITIONS = ("crs_wkt", "spatial_ref", "wkt", "proj4", "proj4text", "epsg_code", "epsg", "crs")
# Attributes of a grid mapping that do not say where it lies.
_REMARKS = ("long_name", "comment", "description", "units", "coordinates", "GeoTransform")
_PLACEHOLDERS = ("", "b''", "0", "0.0", "1", "nan", "-2147483647")  # the last is NetCDF's fill
_UNIT_OF_METRES = {1.0: "m", 1000.0: "km", 0.3048: "ft"}

# Radians. From a geostationary orbit the Earth's radius spans asin(6378 / 42164) = 0.152.
_DISC_RADIUS = 0.16
# Pixels that are stretched by more than this factor cause a warning. A lower limit would warn of
# most scenes, since the stretch is 1 only directly below the satellite.
_NOTABLE_STRETCH = 1.25


def link(data: xr.DataArray) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return the attrs and the encoding by which `data` names its grid mapping or CRS."""
    attrs = {key: data.attrs[key] for key in _LINKS if key in data.attrs}
    encoding = {key: data.encoding[key] for key in _LINKS if key in data.encoding}
    return attrs, encoding


def is_mapping(variable: xr.Variable) -> bool:
    """Tell whether a variable is a grid mapping."""
    return variable.size == 1 and _definition_in(variable.attrs) is not None


def definition(data: xr.DataArray) -> str | None:
    """Return the CRS as the labels give it, or a grid mapping's attributes as JSON.

    Two arrays with equal texts have the same CRS, so the usual case needs no parsing.
    """
    for attrs in _descriptions(data):
        if text := _definition_in(attrs):
            return text
    return None


def is_rotated(crs: str | None) -> bool:
    """Tell whether a `definition` is that of a rotated pole."""
    # These are the words of CF, of a PROJ string and of well-known text.
    return bool(crs and re.search("rotated_latitude_longitude|ob_tran|Pole rotation", crs))


def _definition_in(attrs: Mapping[Any, Any]) -> str | None:
    for key in _DEFINITIONS:
        # The value of a grid mapping variable is a placeholder. It defines nothing, though it
        # remains when the attributes have been dropped.
        if key in attrs and str(attrs[key]) not in _PLACEHOLDERS:
            return str(attrs[key])
    if "grid_mapping_name" not in attrs:
        return None
    parameters = {
        key: np.asarray(value).tolist() for key, value in attrs.items() if key not in _REMARKS
    }
    return json.dumps(parameters, sort_keys=True, default=str)


def with_units(
    data: xr.DataArray, variables: Mapping[Hashable, xr.Variable], claims: Mapping[Hashable, Claim]
) -> dict[Hashable, xr.Variable]:
    """Return the x and y coordinates that take their unit from the CRS, with that unit.

    A geostationary satellite's scan angles are converted to metres.
    """
    lacking = {
        name: variable
        for name, variable in variables.items()
        if _is_projected_axis(claims.get(name), variable)
        if not rules.is_length(rules.unit_of(variable))
    }
    if not lacking:  # so pyproj need not be imported
        return {}
    crs_unit, height = _axes_described_by(data)
    # If there are maps of longitude and latitude, they reveal the unit of x and y more reliably
    # than a CRS, which may be out of date.
    has_maps = any(claim.role == "lon" and len(claim.dims) > 1 for claim in claims.values())
    default_unit = None if has_maps and not rules.is_angle(crs_unit or "") else crs_unit

    completed = {}
    for name, variable in lacking.items():
        unit = rules.unit_of(variable)
        declared_projected = rules.text(variable, "standard_name").startswith("projection_")
        if height is not None or (declared_projected and "rad" in unit):
            completed[name] = _scan_angles_in_metres(name, variable, height)
        elif default_unit and not unit:
            attrs = variable.attrs | {"units": default_unit}
            completed[name] = xr.Variable(variable.dims, variable.data, attrs)
    if completed and height:
        _warn_of_stretch(completed.values(), height)
    return completed


def _is_projected_axis(claim: Claim | None, variable: xr.Variable) -> bool:
    """Tell whether a coordinate can be one of the CRS's own two axes."""
    if claim is None or claim.role in ("time", "z"):
        return False
    if variable.ndim > 1 or variable.dtype.kind not in "iuf":
        return False
    # An x in radians looks like a longitude because of its unit, but it may be a scan angle.
    return not rules.is_called_lon_or_lat(claim.name, variable)


def _scan_angles_in_metres(
    name: Hashable, variable: xr.Variable, height: float | None
) -> xr.Variable:
    """Return the projection's own coordinate: the scan angle times the height (CF, appendix F)."""
    if height is None or math.isnan(height):
        raise ValueError(
            f"{name!r} holds a satellite's scan angles in radians, and no grid mapping gives its "
            "perspective_point_height. Open the file with decode_coords='all', or multiply x and y "
            "by that height and set their units to 'm'."
        )
    values = variable.values.astype(float)
    if unit := rules.unit_of(variable):
        radians = values * (units.factor(unit, "radian") or 1.0)
        metres = radians * height
    elif np.abs(values).max() < _DISC_RADIUS:
        metres = values * height
    else:  # as angles these would miss the Earth, so they are metres already
        metres = values
    return xr.Variable(variable.dims, metres, variable.attrs | {"units": "m"})


def _warn_of_stretch(axes: Iterable[xr.Variable], height: float) -> None:
    """Warn if the scene lies so far from below the satellite that its pixels are stretched.

    On the ground a pixel is longer by about 1 / cos(z), where z is the satellite's zenith angle.
    By the law of sines, sin(z) = sin(scan angle) (1 + height / Earth's radius).
    """
    mean_offsets = [float(np.abs(axis.values).mean()) for axis in axes]
    scan_angle = math.hypot(*mean_offsets) / height
    earth_radius = 1000 * sphere.EARTH_RADIUS  # in metres, as the height is
    # The stretch is infinite at the Earth's limb, and the bound on the sine keeps it below 23.
    sine = min(math.sin(scan_angle) * (1 + height / earth_radius), 0.999)
    stretch = 1 / math.sqrt(1 - sine**2)
    if stretch > _NOTABLE_STRETCH:
        _checks.warn(
            "Distances along these scan angles are those below the satellite, and on the ground "
            f"they are up to about {stretch:.1f} times as long. For true distances, assign maps "
            "of longitude and latitude, and pass axes={'lon': ..., 'lat': ...}."
        )


def _descriptions(data: xr.DataArray) -> Iterator[Mapping[Any, Any]]:
    """Yield the attrs that may describe the CRS, starting with those of the named grid mapping."""
    variables = data.coords.variables
    scalars = [name for name, variable in variables.items() if variable.size == 1]
    if len(scalars) > 1:
        named = _named_mappings(data)
        scalars.sort(key=lambda name: named.index(name) if name in named else len(named))
    for name in scalars:
        scalar = variables[name]
        # With these names, the value of a scalar is the definition.
        if name in ("crs", "epsg", "proj:epsg", "proj:code") and not scalar.attrs:
            yield {"crs": scalar.values.item()}
        else:
            yield scalar.attrs
    yield data.attrs


def _named_mappings(data: xr.DataArray) -> list[Hashable]:
    """Return the names in the attribute `grid_mapping`, starting with the mapping of x and y.

    The attribute is one name, or has the form "wgs: lat lon utm: x y", in which each mapping
    describes the coordinates after it (CF, section 5.6).
    """
    text = rules.text(data.variable, "grid_mapping")
    _, *parts = re.split(r"([^\s:]+)\s*:", text)
    described: dict[Hashable, str] = dict(zip(parts[::2], parts[1::2], strict=True))
    variables = data.coords.variables

    def rank(mapping: Hashable) -> tuple[bool, ...]:
        names = [name for name in described[mapping].split() if name in variables]
        claims = filter(None, [rules.detect(name, variables[name]) for name in names])
        roles = {claim.name: claim.role for claim in claims if claim.role not in ("time", "z")}
        is_projected = not {"x", "y"}.isdisjoint(roles.values())
        return bool(roles), not set(roles).isdisjoint(data.dims), is_projected

    return sorted(described, key=rank, reverse=True) or [*text.split()]


def _axes_described_by(data: xr.DataArray) -> tuple[str | None, float | None]:
    """Return the unit of the first readable CRS, and a geostationary satellite's height in m."""
    for attrs in _descriptions(data):
        mapping = str(attrs.get("grid_mapping_name", ""))
        if mapping == "geostationary":
            return "m", float(np.ravel(attrs.get("perspective_point_height", math.nan))[0])
        for text in [str(attrs[key]) for key in _DEFINITIONS if key in attrs]:
            # Well-known text (WKT) names its kind and its units, which mostly spares pyproj.
            has_other_unit = re.search(r'UNIT\["(?!degree|met)', text, re.IGNORECASE)
            if re.match(r"\s*GEOGC(RS|S)\[", text) and not has_other_unit:
                return "degree", None
            if (system := geodesy.parsed(text)) is not None:
                return _unit_of(system), _satellite_height(system)
        if mapping in ("latitude_longitude", "rotated_latitude_longitude"):
            return "degree", None
    return None, None


def _unit_of(system: Any) -> str:
    """Return the unit of the axes of one of pyproj's systems."""
    size = system.axis_info[0].unit_conversion_factor  # in radians or in metres
    if system.is_geographic:
        return f"{math.degrees(size):.10g} degree".removeprefix("1 ")
    return _UNIT_OF_METRES.get(size, f"{size:.15g} m")


def _satellite_height(system: Any) -> float | None:
    parameters = getattr(system.coordinate_operation, "params", ())
    return next((entry.value for entry in parameters if entry.name == "Satellite Height"), None)
