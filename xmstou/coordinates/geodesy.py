"""Converts positions between coordinate reference systems (CRS) with pyproj.

A CRS is given as the text that `cf.crs.definition` returns. Pyproj is slow to import, so it is
loaded on first use.
"""

import functools
import json
import math
from typing import Any

import numpy as np

from xmstou._types import Floats
from xmstou.coordinates.cf import grid_mappings
from xmstou.coordinates.surface import Position
from xmstou.model import units

# A CRS, and the unit of the x and y that it describes. Angles are in degrees, and have no unit.
WithUnit = tuple[str, str | None]


def transformed(position: Position, source: WithUnit, target: WithUnit) -> Position:
    """Convert positions between two CRSs; NaN where either does not reach."""
    scale = _native_units_in_one(*source)
    east, north = _transformer(source, target).transform(position[0] * scale, position[1] * scale)
    scale = _native_units_in_one(*target)
    return _finite(east) / scale, _finite(north) / scale


def _finite(values: Floats) -> Floats:
    return np.where(np.isfinite(values), values, np.nan)


def _native_units_in_one(crs: str, unit: str | None) -> float:
    """Return how many of the CRS's own units make one `unit`, or one degree if it has angles."""
    system = parsed(crs)
    native: float = system.axis_info[0].unit_conversion_factor  # in radians or in metres
    if system.is_geographic:
        return math.radians(1) / native
    return 1.0 if unit is None else _metres_in(unit) / native


def _metres_in(unit: str | None) -> float:
    metres = 1.0 if unit is None else units.factor(unit, "m")
    if metres is None:
        raise ValueError(
            f"x and y have a CRS, but their unit {unit!r} is no length. Correct their units "
            "attribute."
        )
    return metres


@functools.lru_cache(maxsize=16)  # threads may share it, since pyproj makes a copy for each
def _transformer(source: WithUnit, target: WithUnit) -> Any:
    import pyproj

    start, end = [checked(crs, _metres_in(unit)) for crs, unit in (source, target)]
    try:
        return pyproj.Transformer.from_crs(start, end, always_xy=True)
    except pyproj.exceptions.ProjError as error:
        raise ValueError(
            f"Places cannot be converted from {source[0][:200]!r} to {target[0][:200]!r}: {error}. "
            "Check the parameters, and that the figure of the Earth is in metres."
        ) from error


def has_own_meridian(crs: str | None) -> bool:
    """Tell whether a CRS is geographic, and counts longitudes from elsewhere than Greenwich."""
    system = None if crs is None else parsed(crs)
    return system is not None and system.is_geographic and system.prime_meridian.longitude != 0


@functools.lru_cache(maxsize=16)  # parsing is slow, and a program meets few systems
def parsed(crs: str) -> Any:
    """Return the CRS as pyproj's object, or None if `checked` refuses it."""
    try:
        return checked(crs)
    except ValueError:
        return None


@functools.lru_cache(maxsize=16)
def completed(crs: str) -> str:
    """Return a grid mapping as well-known text, with pyproj's guess for whatever it leaves open.

    The result serves only to compare two CRSs. Any other text, or a hopeless one, stays as it is.
    """
    import pyproj

    try:
        return str(pyproj.CRS.from_cf(json.loads(crs)).to_wkt())
    except (pyproj.exceptions.CRSError, AttributeError, KeyError, TypeError, ValueError):
        return crs


def checked(crs: str, metres: float = 1.0) -> Any:
    """Return a geographic or projected CRS as pyproj's object, for x and y in so many `metres`."""
    import pyproj

    remedy = "Correct it; or, if all places share one system, give them one CRS."
    cause = f"pyproj cannot read {crs[:200]!r}"
    try:
        if '"grid_mapping_name"' in crs:
            return grid_mappings.as_crs(json.loads(crs), metres)
        system = pyproj.CRS(crs.removeprefix("+init="))
        if system.is_geographic or system.is_projected:
            return system
    except (ValueError, TypeError) as error:
        cause = f"the grid mapping {crs[:200]!r} does not locate them: {error}"
    except pyproj.exceptions.CRSError:
        pass
    raise ValueError(f"Places must be converted from one CRS to another, and {cause}. {remedy}")
