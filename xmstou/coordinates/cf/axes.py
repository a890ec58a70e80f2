"""Reads one coordinate as plain numbers: a length, a level or an angle."""

from collections.abc import Hashable

import numpy as np
import xarray as xr

from xmstou._types import Floats
from xmstou.coordinates import colocation, sphere
from xmstou.coordinates.axis import Axis
from xmstou.coordinates.cf import angles, rules
from xmstou.model import units

# The largest degrees that a coordinate can hold. A longitude that is unwrapped along a track or a
# mesh may pass 360, so it has three turns.
_LARGEST_DEGREES = {"lat": 90.0, "lon": 1080.0}
# A latitude this near a pole, 5 m, is the pole. It is the error of a global grid in float32.
_POLE_ROUNDING = 360 * colocation.SINGLE_PRECISION


def read_space(role: str, name: Hashable, variable: xr.Variable) -> Axis:
    """Return a Cartesian or vertical axis."""
    return Axis(role, name, dim_of(variable), numbers(name, variable).ravel(), space_unit(variable))


def read_angle(role: str, name: Hashable, variable: xr.Variable, complete: bool = True) -> Axis:
    """Return a longitude or latitude axis (CF, sections 4.1 and 4.2)."""
    values = degrees(role, name, variable, complete).ravel()
    kind = sphere.Longitudes if role == "lon" else Axis
    return kind(role, name, dim_of(variable), values, "degree")


def degrees(role: str, name: Hashable, variable: xr.Variable, complete: bool = True) -> Floats:
    """Return a coordinate in degrees.

    Values that cannot be angles are refused, or are NaN if the coordinate need not be `complete`.
    """
    values = numbers(name, variable, complete)
    values *= angles.degrees_in(rules.unit_of(variable)) or 1.0
    limit = _LARGEST_DEGREES[role]
    is_possible = np.abs(values) <= limit + 1e-4  # a pole in float32 radians is off by less
    impossible = values[~is_possible & np.isfinite(values)]
    if impossible.size:
        # A placeholder is one number; many different ones are distances named as angles.
        # The share is low, because a true map can be mostly blank.
        are_distances = np.ptp(impossible) > 0 and is_possible.mean() < 0.1
        if complete or are_distances:
            raise ValueError(
                f"{name!r} looks like {role} but reaches {np.abs(impossible).max():g} degrees. "
                "Correct it; or, if it is a distance, give it units such as 'm'."
            )
    values = np.where(np.abs(values) > limit - _POLE_ROUNDING, np.copysign(limit, values), values)
    return np.where(is_possible, values, np.nan)


def dim_of(variable: xr.Variable) -> Hashable | None:
    """Return the dimension of an axis; None for a scalar coordinate (CF, section 5.7)."""
    return variable.dims[0] if variable.dims else None


def space_unit(variable: xr.Variable) -> str | None:
    """Return the short name of a coordinate's unit; None for a pure number (CF, section 3.1)."""
    unit = units.space_name(rules.unit_of(variable))
    return None if unit in ("", "1") else unit


def numbers(name: Hashable, variable: xr.Variable, complete: bool = True) -> Floats:
    """Return a coordinate's values as floats, which are finite if it must be `complete`."""
    values = np.asarray(variable.values)
    if values.dtype.kind not in "iuf":
        raise ValueError(
            f"The coordinate {name!r} must hold numbers, not {values.dtype}. Convert it, or name "
            "another with axes={...}."
        )
    if complete and not np.isfinite(values).all():
        raise ValueError(f"The coordinate {name!r} has missing values. Drop those points.")
    if values.dtype == np.float32 and values.ndim == 1:
        values = values.astype(str)  # 0.1 was meant, not 0.10000000149
    return values.astype(float)
