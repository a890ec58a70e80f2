"""Reads an array's auxiliary coordinates, such as altitude, as covariates at its points."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xmstou import _parallel
from xmstou._types import Array, Floats
from xmstou.coordinates.cf import rules, values
from xmstou.coordinates.coordinates import Coordinates
from xmstou.coordinates.slots import COLUMN, LEVEL, ROW, SLOTS, TIME, taken, to_slots

DRIFT = (
    "mstou_drift"  # a key of the encoding, which marks a variable of space and time or replicate
)
WARNINGS = "mstou_warnings"  # a key of the encoding: what sampling found wrong with the values
SOURCE = "mstou_source"  # a key of the encoding: the values from which each tile samples its own
CLASS_NAMES = "mstou_classes"  # a key of the attrs: the name that each number stands for
FLAGS = ("flag_values", "flag_meanings")  # the attributes by which CF names classes (section 3.5)


def in_time(coordinates: Coordinates, name: Hashable) -> Floats | None:
    """Return a coordinate on (time,); None if it is missing or varies with the place.

    If it differs between replicates, it broadcasts to (replicates..., time).
    """
    return _along(coordinates, name, [TIME], _replicates_of(coordinates, name))


def in_space(coordinates: Coordinates, name: Hashable) -> Floats | None:
    """Return a coordinate on (z, y, x); None if it is missing or varies with anything but place."""
    return _along(coordinates, name, [LEVEL, ROW, COLUMN])


def everywhere(coordinates: Coordinates, name: Hashable) -> Any:
    """Return any coordinate as floats that broadcast to the four slots. Lazy stays lazy.

    If it differs between replicates, their axes come first.
    """
    variable = coordinates.labels.variables[name]
    dims = (*_replicates_of(coordinates, name), *coordinates.dims)
    if not (variable.encoding.get(DRIFT) or SOURCE in variable.encoding):
        repeated = [dim for dim in variable.dims if dim not in dims]
        variable = _highest(_measured(coordinates, name), repeated)
    values = to_slots(variable.data, variable.dims, dims)
    for slot, entries in enumerate(coordinates.index):
        if coordinates.dims[slot] in variable.dims:
            values = taken(values, entries, values.ndim - len(SLOTS) + slot)
    return values


def differing_replicates(coordinates: Coordinates, name: Hashable) -> list[Hashable]:
    """Return the dimensions of replicates, such as scenarios, along which a coordinate changes."""
    variable = coordinates.labels.variables.get(name)
    if variable is None or variable.dtype.kind in "mMc":
        return []
    dims = [dim for dim in variable.dims if dim in coordinates.replicates]
    if not dims or variable.encoding.get(DRIFT):  # a drift may be too large to read
        return dims
    return [dim for dim in changing_dims(coordinates, name) if dim in dims]


def is_map_by_tile(coordinates: Coordinates, name: Hashable) -> bool:
    """Tell whether a coordinate differs by place alone, and is sampled tile by tile."""
    variable = coordinates.labels.variables[name]
    return SOURCE in variable.encoding and coordinates.dims[TIME] not in variable.dims


def distinct_numbers(coordinates: Coordinates, name: Hashable) -> Floats:
    """Return the numbers that a coordinate of classes may hold, without sampling any tile."""
    source = coordinates.labels.variables[name].encoding.get(SOURCE)
    (numbers,) = _parallel.compute(
        np.unique(everywhere(coordinates, name) if source is None else source)
    )
    return np.asarray(numbers[~np.isnan(numbers)])


def is_drift(coordinates: Coordinates, name: Hashable) -> bool:
    """Tell whether a coordinate exists, and varies with the place and the time or replicate."""
    variable = coordinates.labels.variables.get(name)
    if variable is None or variable.dtype.kind in "mMc":
        return False
    return in_time(coordinates, name) is None and in_space(coordinates, name) is None


def is_class(variable: xr.Variable) -> bool:
    """Tell whether a variable names classes: by text, or by CF's flags (section 3.5)."""
    is_flagged = not {*FLAGS, CLASS_NAMES}.isdisjoint(variable.attrs)
    return is_flagged or variable.dtype.kind in "OSUT"


def numbered_text(text: Array) -> tuple[Floats, list[str]]:
    """Return the number of each entry's class, with NaN for none, and the classes' names."""
    is_missing = pd.isna(text)
    words = np.where(is_missing, "", np.asarray(text).astype(str))
    names, numbers = np.unique(words, return_inverse=True)
    return np.where(words == "", np.nan, numbers.reshape(words.shape)), names.tolist()


def class_names(coordinates: Coordinates, name: Hashable, numbers: Floats) -> list[str]:
    """Return the classes for which some numbers of a coordinate stand."""
    variable = coordinates.labels.variables[name]
    names = variable.attrs.get(CLASS_NAMES)
    if variable.dtype.kind in "OSUT":
        _, names = numbered_text(coordinates.labels.load(name).values)
    return [f"{number:g}" if names is None else names[int(number)] for number in numbers]


def unit_of(coordinates: Coordinates, name: Hashable) -> str:
    """Return a coordinate's unit; empty if it names none."""
    variable = coordinates.labels.variables.get(name)
    return "" if variable is None else rules.unit_of(variable)


def holds_numbers(coordinates: Coordinates, name: Hashable) -> bool:
    """Tell whether a coordinate holds real numbers. True and False count as 1 and 0."""
    return coordinates.labels.variables[name].dtype.kind in "biuf"


def changing_dims(coordinates: Coordinates, name: Hashable) -> list[Hashable]:
    """Return the dimensions along which a coordinate of numbers changes."""
    variable = _measured(coordinates, name)
    return [dim for dim in variable.dims if _without_repeats(variable, [dim]) is None]


def on_offer(coordinates: Coordinates) -> list[str]:
    """Return the names of the coordinates along time or space that could serve as covariates."""
    labels = coordinates.labels
    return [
        name
        for name, variable in labels.variables.items()
        if isinstance(name, str)
        and name not in labels.sizes
        and not gives_position(coordinates, name)
        and not set(variable.dims).isdisjoint(coordinates.dims)
    ]


def gives_position(coordinates: Coordinates, name: str) -> bool:
    """Tell whether a coordinate says when or where the values lie."""
    claim = coordinates.labels.claims.get(name)
    # Unless the user names a height as an axis, it only describes the place.
    is_claimed = claim is not None and claim.role != "z"
    return is_claimed or any(axis.name == name for axis in coordinates.axes if axis is not None)


def _replicates_of(coordinates: Coordinates, name: Hashable) -> tuple[Hashable, ...]:
    """All dimensions of replicates if a coordinate changes along any of them, and else none."""
    return coordinates.replicates if differing_replicates(coordinates, name) else ()


def _along(
    coordinates: Coordinates,
    name: Hashable,
    slots: Sequence[int],
    replicates: Sequence[Hashable] = (),
) -> Floats | None:
    """A coordinate of numbers on (replicates..., slots); None if it changes along anything else.

    The coordinate may be a scalar. It may also repeat its values along other dimensions, as every
    column of a long table does once the table is unstacked.
    """
    label = coordinates.labels.variables.get(name)
    if label is None or label.encoding.get(DRIFT) or label.dtype.kind in "mMc":
        return None
    dims = [coordinates.dims[slot] for slot in slots]
    measured = _measured(coordinates, name)
    variable = _without_repeats(
        measured, [dim for dim in measured.dims if dim not in (*replicates, *dims)]
    )
    if variable is None:
        return None
    sizes = {dim: coordinates.sizes.get(dim, 1) for dim in dims}
    sizes |= {dim: variable.sizes.get(dim, 1) for dim in replicates}
    picked = coordinates.picked(np.array(variable.set_dims(sizes).values), slots)
    return np.moveaxis(picked, range(len(slots)), range(-len(slots), 0))


def _measured(coordinates: Coordinates, name: Hashable) -> xr.Variable:
    """A coordinate as floats, with NaN for all that its attributes declare to be no data."""
    variable = coordinates.labels.load(name).to_base_variable()
    if variable.dtype.kind in "OSUT":
        numbers, _ = numbered_text(variable.values)
        return xr.Variable(variable.dims, numbers)
    array = xr.DataArray(variable)
    array.encoding = variable.encoding
    numbers = values.measurements(array).values
    return xr.Variable(variable.dims, np.where(np.isfinite(numbers), numbers, np.nan).astype(float))


def _without_repeats(variable: xr.Variable, dims: Sequence[Hashable]) -> xr.Variable | None:
    """The variable without dimensions along which it repeats, NaN aside; None if it varies."""
    highest = _highest(variable, dims)
    return None if dims and (variable < highest).any() else highest


def _highest(variable: xr.Variable, dims: Sequence[Hashable]) -> xr.Variable:
    return variable.reduce(np.fmax.reduce, dims) if dims else variable
