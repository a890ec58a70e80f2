"""Detects the role that one coordinate plays: time, x, y, z, longitude or latitude.

Section numbers refer to the CF conventions, which `xmstou.coordinates.cf` cites in full.
"""

import enum
import re
from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from xmstou._types import Array
from xmstou.coordinates.cf import angles
from xmstou.model import units

ROLES = ("time", "x", "y", "z", "lon", "lat")

# Each of these three tables lists words by role. They also fill the manual's page on accepted data.
# Standard names (CF, section 3.3), with those of projections and rotated poles (section 5.6).
STANDARD_NAMES = {
    "time": "time forecast_reference_time forecast_period",
    "x": "projection_x_coordinate projection_x_angular_coordinate",
    "y": "projection_y_coordinate projection_y_angular_coordinate",
    "z": "air_pressure altitude depth geopotential_height height model_level_number",
    "lon": "longitude grid_longitude",
    "lat": "latitude grid_latitude",
}
# Units that identify a coordinate by themselves (CF, sections 4.1 to 4.3).
UNITS = {
    "lon": "degrees_east degree_east degrees_e degree_e degreese degreee",
    "lat": "degrees_north degree_north degrees_n degree_n degreesn degreen",
    "z": "pa hpa",
}
# CF gives names no meaning (section 2.5), but many files say nothing else.
NAMES = {
    "time": "time t times valid_time date datetime time_counter",
    "x": "x easting eastings xc nx col column west_east",
    "y": "y northing northings yc ny row south_north",
    "z": "z depth height altitude alt lev level levels plev pressure pressure_level bottom_top",
    "lon": "lon longitude longitudes long lons nav_lon rlon xlong",
    "lat": "lat latitude latitudes lats nav_lat rlat xlat",
}
YEAR_NAMES = ("year", "years")  # of a dimension, which is time if no other is


def _by_word(table: dict[str, str]) -> dict[str, str]:
    """Turn a table of words by role into one of roles by word."""
    return {word: role for role, words in table.items() for word in words.split()}


_ROLE_OF_STANDARD_NAME = _by_word(STANDARD_NAMES)
_ROLE_OF_UNIT = _by_word(UNITS)
_ROLE_OF_NAME = _by_word(NAMES)
_ROLE_OF_AXIS = {"t": "time", "x": "x", "y": "y", "z": "z"}  # the `axis` attribute (CF, chapter 4)

_ANGLE_ALONG = {"x": "lon", "y": "lat"}
_DIRECTION = {"lon": "x", "lat": "y"}  # any other role is its own direction


class Certainty(enum.IntEnum):
    """Why a coordinate is thought to play a role. The most certain sorts first."""

    GIVEN = enum.auto()  # the caller names it in `axes=`
    ATTRIBUTE = enum.auto()  # CF attributes declare it
    TYPE = enum.auto()  # its values are dates or time spans
    NAME = enum.auto()  # it has a usual name, or a unit of time
    PRESSURE = enum.auto()  # it has some unit of pressure
    LAST_RESORT = enum.auto()  # it is a dimension of years, and no other dimension is time


class Claim(NamedTuple):
    """A coordinate, or a dimension without one, that may play a role."""

    certainty: Certainty
    role: str
    name: Hashable
    dims: tuple[Hashable, ...]


def detect(name: Hashable, variable: xr.Variable | None) -> Claim | None:
    """Return the claim of a coordinate, or of a dimension without a `variable`, if it has one."""
    if variable is not None:
        return _detect_with_unit(name, variable, unit_of(variable))
    role = _ROLE_OF_NAME.get(str(name).lower())
    return None if role is None else Claim(Certainty.NAME, role, name, dims=(name,))


def years_as_time(
    sizes: Mapping[Hashable, int],
    variables: Mapping[Hashable, xr.Variable],
    claims: Mapping[Hashable, Claim],
) -> dict[Hashable, Claim]:
    """Return the claim of a dimension of years, such as `groupby("time.year")` makes.

    Beside another dimension of time, the years count replicates.
    """
    if any(claim.role == "time" and claim.dims for claim in claims.values()):
        return {}
    return {
        dim: Claim(Certainty.LAST_RESORT, "time", dim, dims=(dim,))
        for dim in sizes
        if str(dim).lower() in YEAR_NAMES
        and (dim not in variables or variables[dim].dtype.kind in "iuf")
    }


def is_called_lon_or_lat(name: Hashable, variable: xr.Variable) -> bool:
    """Tell whether a coordinate is a longitude or a latitude even if its unit is ignored."""
    claim = _detect_with_unit(name, variable, unit="")
    return claim is not None and claim.role in ("lon", "lat")


def _detect_with_unit(name: Hashable, variable: xr.Variable, unit: str) -> Claim | None:
    """Return the coordinate's claim, trying the most certain signs of a role first."""
    word = str(name).lower()
    if is_angle(unit):
        word = re.sub(r"_?\d+$", "", word)  # converted GRIB files have names such as lat_0
    named_role = _ROLE_OF_NAME.get(word)
    declared_role = _declared_role(variable, unit)
    dims = variable.dims

    if holds_times(variable):
        confirmed = "time" in (declared_role, named_role)
        return Claim(Certainty.ATTRIBUTE if confirmed else Certainty.TYPE, "time", name, dims)
    if declared_role:
        # The attribute axis="X" fits x and longitude alike, so the name decides between them.
        if named_role and direction(named_role) == declared_role:
            declared_role = named_role
        return Claim(Certainty.ATTRIBUTE, role_in_unit(declared_role, unit), name, dims)
    if named_role:
        return Claim(Certainty.NAME, role_in_unit(named_role, unit), name, dims)
    if units.as_time(unit):
        return Claim(Certainty.NAME, "time", name, dims)
    if _converts(unit, "Pa"):
        return Claim(Certainty.PRESSURE, "z", name, dims)
    return None


def _declared_role(variable: xr.Variable, unit: str) -> str | None:
    """Return the role that the attributes declare (CF, chapter 4)."""
    if role := _ROLE_OF_UNIT.get(units.space_name(unit).lower()):
        return role
    if role := _ROLE_OF_STANDARD_NAME.get(text(variable, "standard_name").lower()):
        return role
    if role := _ROLE_OF_AXIS.get(text(variable, "axis").lower()):
        return role
    if text(variable, "positive").lower() in ("up", "down"):  # section 4.3
        return "z"
    return "time" if _has_epoch(unit) else None


def role_in_unit(role: str, unit: str) -> str:
    """Correct a role by its unit: an x in degrees is a longitude, a longitude in metres an x."""
    if role in _ANGLE_ALONG and is_angle(unit):
        return _ANGLE_ALONG[role]
    if role in _DIRECTION and is_length(unit):
        return _DIRECTION[role]
    return role


def direction(role: str) -> str:
    """Return where a role points: along time, x, y or z."""
    return _DIRECTION.get(role, role)


def text(variable: xr.Variable, attribute: str) -> str:
    """Return a text attribute, or an empty string. xarray moves some of them to the encoding."""
    value = variable.attrs.get(attribute, variable.encoding.get(attribute))
    return value.strip() if isinstance(value, str) else ""


def unit_of(variable: xr.Variable) -> str:
    """Return the unit of a plain or pint-backed variable, or an empty string."""
    # Unlike `data`, `_data` shows a pint quantity without reading a file.
    unit: Any = units.of_quantity(variable._data) or variable.attrs.get("units")
    if hasattr(unit, "dimensionality"):  # pint-xarray keeps an index's unit among its attrs
        return str(units.of_quantity(1 * unit))
    return unit.strip() if isinstance(unit, str) else ""


def is_angle(unit: str) -> bool:
    """Tell whether `unit` measures an angle."""
    return angles.degrees_in(unit) is not None


def is_length(unit: str) -> bool:
    """Tell whether `unit` measures a distance."""
    return _converts(unit, "km")


def _converts(unit: str, target: str) -> bool:
    # Angles are common, and ruling them out here saves loading pint.
    return bool(unit) and not is_angle(unit) and units.factor(unit, target) is not None


def _has_epoch(unit: str) -> bool:
    """Tell whether `unit` is one like "days since 2000-01-01" (CF, section 4.4)."""
    if not unit:
        return False
    if " since " in unit:
        return True
    # UDUNITS has other words for "since", but "km from shore" is no time.
    step, epoch = units.split_epoch(unit)
    return bool(epoch and units.as_time(step))


def flat_values(variable: xr.Variable) -> Array:
    """Return a coordinate's values, of whatever type, in one dimension."""
    if isinstance(variable, xr.IndexVariable):
        # Only the index gives stamps with their time zone in every version of xarray.
        return np.ravel(variable.to_index().to_numpy())
    return np.ravel(variable.to_numpy())


def holds_times(variable: xr.Variable) -> bool:
    """Tell whether the values are dates or time spans, rather than numbers."""
    if variable.dtype.kind == "O" and variable.size:
        first = flat_values(variable)[0]
        return _is_date(first) or hasattr(first, "total_seconds")
    return variable.dtype.kind in "Mm"


def holds_dates(variable: xr.Variable) -> bool:
    """Tell whether the values are dates, be they decoded or numbers since an epoch."""
    if variable.dtype.kind == "O" and variable.size:
        return _is_date(flat_values(variable)[0])
    return variable.dtype.kind == "M" or _has_epoch(unit_of(variable))


def _is_date(value: object) -> bool:
    # The dates of Python and of cftime share this method, but no base class.
    return hasattr(value, "toordinal")
