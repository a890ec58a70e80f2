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
from xmstou.coordinates.surface import Position
from xmstou.model import units


def transformed(position: Position, source: str, target: str) -> Position:
    """Convert positions between two CRSs, each in its own unit; NaN where either does not reach."""
    east, north = _transformer(source, target).transform(*position)
    return _finite(east), _finite(north)


def _finite(values: Floats) -> Floats:
    return np.where(np.isfinite(values), values, np.nan)


def native_units_in_one(crs: str, unit: str | None) -> float:
    """Return how many of the CRS's own units make one `unit`, or one degree if it has angles."""
    system = parsed(crs)
    native: float = system.axis_info[0].unit_conversion_factor  # in radians or in metres
    if system.is_geographic:
        return math.radians(1) / native
    if unit is None:
        return 1.0
    metres = units.factor(unit, "m")
    if metres is None:
        raise ValueError(
            f"x and y have a CRS, but their unit {unit!r} is no length. Correct their units "
            "attribute."
        )
    return metres / native


@functools.lru_cache(maxsize=16)
def _transformer(source: str, target: str) -> Any:
    import pyproj

    return pyproj.Transformer.from_crs(parsed(source), parsed(target), always_xy=True)


@functools.lru_cache(maxsize=16)  # parsing is slow, and a program meets few systems
def parsed(crs: str) -> Any:
    """Return the CRS as pyproj's object; None unless it is a geographic or a projected one."""
    import pyproj

    try:
        if '"grid_mapping_name"' in crs:
            system = pyproj.CRS.from_cf(json.loads(crs))
        else:
            system = pyproj.CRS(crs.removeprefix("+init="))
    except (pyproj.exceptions.CRSError, KeyError, ValueError):  # KeyError: a parameter is missing
        return None
    return system if system.is_geographic or system.is_projected else None
