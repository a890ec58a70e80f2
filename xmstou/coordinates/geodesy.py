"""Converts positions between coordinate reference systems (CRS) with pyproj.

A CRS is the text of `cf.crs.definition`. Pyproj is slow to import, so it is loaded on first use.
"""

import functools
import json
import math
from typing import Any, NamedTuple

import numpy as np

from xmstou._types import Floats
from xmstou.coordinates.surface import Position
from xmstou.model import units

_CACHED = 16  # parsing is slow, and a program meets few systems


class Axes(NamedTuple):
    """A CRS, and the unit of positions on its plane. Angles are always in degrees."""

    crs: str
    unit: str | None = None


TRUE_DEGREES = Axes("EPSG:4326")


def is_readable(crs: str) -> bool:
    """Tell whether pyproj knows where on the Earth a CRS lies."""
    return _parsed(crs) is not None


def is_geographic(crs: str) -> bool:
    """Tell whether a readable CRS has angles for axes."""
    return bool(_parsed(crs).is_geographic)


def transformed(position: Position, source: Axes, target: Axes) -> Position:
    """Return positions along other axes; NaN where either CRS does not reach."""
    east, north = position
    scale = _native_units_in_one(source)
    east, north = _transformer(source.crs, target.crs).transform(east * scale, north * scale)
    scale = _native_units_in_one(target)
    return _finite(east / scale), _finite(north / scale)


def _finite(values: Floats) -> Floats:
    return np.where(np.isfinite(values), values, np.nan)


def _native_units_in_one(axes: Axes) -> float:
    """How many of the CRS's own units make one unit of the positions."""
    system = _parsed(axes.crs)
    native: float = system.axis_info[0].unit_conversion_factor  # in radians or in metres
    if system.is_geographic:
        return math.radians(1) / native
    if axes.unit is None:
        return 1.0
    metres = units.factor(axes.unit, "m")
    if metres is None:
        raise ValueError(
            f"x and y have a CRS, but their unit {axes.unit!r} is no length. Correct their units "
            "attribute."
        )
    return metres / native


@functools.lru_cache(maxsize=_CACHED)
def _transformer(source: str, target: str) -> Any:
    import pyproj

    return pyproj.Transformer.from_crs(_parsed(source), _parsed(target), always_xy=True)


@functools.lru_cache(maxsize=_CACHED)
def _parsed(crs: str) -> Any:
    """The CRS as pyproj's object; None unless it is a geographic or a projected one."""
    import pyproj

    try:
        if '"grid_mapping_name"' in crs:
            system = pyproj.CRS.from_cf(json.loads(crs))
        else:
            system = pyproj.CRS(crs.removeprefix("+init="))
    except (pyproj.exceptions.CRSError, KeyError, ValueError):  # KeyError: a parameter is missing
        return None
    return system if system.is_geographic or system.is_projected else None
