"""How a coordinate shows what it is. The tables also fill the manual's page on accepted data."""

import re
from typing import Any

import numpy as np
import xarray as xr

from xmstou._types import Array
from xmstou.model import units

ROLES = ("time", "x", "y", "z", "lon", "lat")

STANDARD_NAMES = {
    "time": "time forecast_reference_time forecast_period",
    "x": "projection_x_coordinate projection_x_angular_coordinate",
    "y": "projection_y_coordinate projection_y_angular_coordinate",
    "z": "air_pressure altitude depth geopotential_height height model_level_number",
    "lon": "longitude grid_longitude",
    "lat": "latitude grid_latitude",
}
UNITS = {
    "lon": "degrees_east degree_east degrees_e degree_e degreese degreee",
    "lat": "degrees_north degree_north degrees_n degree_n degreesn degreen",
    "z": "pa hpa",
}
NAMES = {
    "time": "time t times valid_time date datetime time_counter",
    "x": "x easting eastings xc nx col column west_east",
    "y": "y northing northings yc ny row south_north",
    "z": "z depth height altitude alt lev level levels plev pressure pressure_level bottom_top",
    "lon": "lon longitude longitudes long lons nav_lon rlon xlong",
    "lat": "lat latitude latitudes lats nav_lat rlat xlat",
}
_AXIS_ATTRIBUTE = {"t": "time", "x": "x", "y": "y", "z": "z"}
_ANGLES = ("degree", "degrees", "deg", "°", "radian", "radians", "rad")
DIRECTION = {"lon": "x", "lat": "y"}  # of the roles that are not their own

BY_ATTRIBUTE, BY_TYPE, BY_NAME, BY_PRESSURE = range(
    4
)  # the strength of the evidence, strongest first


def text(variable: xr.Variable, attribute: str) -> str:
    """Return a text attribute, or an empty string."""
    value = variable.attrs.get(attribute, variable.encoding.get(attribute))
    return value.strip() if isinstance(value, str) else ""


def unit_of(variable: xr.Variable) -> str:
    """Return the unit of a plain or pint-backed variable, or an empty string."""
    unit: Any = units.of_quantity(variable._data) or variable.attrs.get("units")
    if hasattr(unit, "dimensionality"):  # pint-xarray keeps an index's unit among its attrs
        return str(units.of_quantity(1 * unit))
    return unit.strip() if isinstance(unit, str) else ""


def is_length(unit: str) -> bool:
    """Tell whether `unit` measures a distance."""
    return bool(unit) and not is_angle(unit) and units.factor(unit, "km") is not None


def is_pressure(unit: str) -> bool:
    """Tell whether `unit` measures a pressure."""
    return bool(unit) and not is_angle(unit) and units.factor(unit, "Pa") is not None


def is_angle(unit: str) -> bool:
    """Tell whether `unit` is degrees or radians."""
    return unit.lower() in _ANGLES or _find(UNITS, unit) in ("lon", "lat")


def labels(variable: xr.Variable) -> Array:
    """Return the values, flat. Only an index gives stamps with a time zone in every xarray."""
    indexed = isinstance(variable, xr.IndexVariable)
    return np.ravel(variable.to_index().to_numpy() if indexed else variable.to_numpy())


def holds_times(variable: xr.Variable) -> bool:
    """Tell whether the values are dates or time spans."""
    if variable.dtype.kind == "O" and variable.size:
        first = labels(variable)[0]
        return hasattr(first, "toordinal") or hasattr(first, "total_seconds")
    return variable.dtype.kind in "Mm"


def holds_dates(variable: xr.Variable) -> bool:
    """Tell whether the values are dates, be they decoded or numbers since an epoch."""
    if variable.dtype.kind == "O" and variable.size:
        return hasattr(labels(variable)[0], "toordinal")
    return variable.dtype.kind == "M" or _has_epoch(unit_of(variable))


def detect(name: object, variable: xr.Variable | None) -> tuple[int, str] | None:
    """Return the strength of the evidence and the role, for a coordinate or a bare dimension."""
    named = _find(NAMES, str(name))
    if variable is None:
        return (BY_NAME, named) if named else None
    unit = unit_of(variable)
    if is_angle(unit):
        named = _find(NAMES, re.sub(r"_?\d+$", "", str(name)))
    declared = (
        _find(UNITS, units.space_name(unit))
        or _find(STANDARD_NAMES, text(variable, "standard_name"))
        or _AXIS_ATTRIBUTE.get(text(variable, "axis").lower())
        or ("z" if text(variable, "positive").lower() in ("up", "down") else None)
        or ("time" if _has_epoch(unit) else None)
    )
    if holds_times(variable):
        return BY_ATTRIBUTE if declared == "time" or named == "time" else BY_TYPE, "time"
    if declared:
        geographic = (declared, named) in (("x", "lon"), ("y", "lat"))
        return BY_ATTRIBUTE, by_unit(str(named) if geographic else declared, unit)
    if named:
        return BY_NAME, by_unit(named, unit)
    if units.as_time(unit):
        return BY_NAME, "time"
    return (BY_PRESSURE, "z") if is_pressure(unit) else None


def by_unit(role: str, unit: str) -> str:
    """Settle between the plane and the globe: degrees are never Cartesian, nor metres angles."""
    if role in ("x", "y") and is_angle(unit):
        return {"x": "lon", "y": "lat"}[role]
    if role in ("lon", "lat") and is_length(unit):
        return DIRECTION[role]
    return role


def _has_epoch(unit: str) -> bool:
    step, epoch = units.split_epoch(unit)
    return " since " in unit or bool(epoch and units.as_time(step))  # "km from shore" is no time


def _find(table: dict[str, str], word: str) -> str | None:
    return next((role for role, words in table.items() if word.lower() in words.split()), None)
