"""Reads an array's auxiliary coordinates, such as altitude, as covariates at its points."""

from collections.abc import Hashable, Sequence
from typing import Any, Literal

import numpy as np
import pandas as pd
import xarray as xr

from xmstou import _parallel
from xmstou._types import Floats
from xmstou.coordinates.cf import rules, values
from xmstou.coordinates.coordinates import Coordinates
from xmstou.coordinates.slots import LEVEL, SLOTS, taken, to_slots

DRIFT = (
    "mstou_drift"  # a key of the encoding, which marks a variable of space and time or replicate
)
WARNINGS = "mstou_warnings"  # a key of the encoding: what sampling found wrong with the values
SOURCE = "mstou_source"  # a key of the encoding: the values from which each tile samples its own
CLASS_NAMES = "mstou_classes"  # a key of the attrs: the name that each number stands for
FLAGS = ("flag_values", "flag_meanings")  # the attributes by which CF names classes (section 3.5)

# What a covariate varies in. An external "drift" varies in both time and space, as radar does.
# One in time, or a drift, may also differ between replicates, as it does between scenarios.
Kind = Literal["time", "space", "drift"]


def kind_of(coordinates: Coordinates, name: Hashable) -> Kind | None:
    """Return what a coordinate varies in; None if it holds neither real numbers nor text."""
    if coordinates.labels.variables[name].dtype.kind in "mMc":
        return None
    if on_slots(coordinates, name, "space") is not None:
        return "space"
    return "drift" if on_slots(coordinates, name, "time") is None else "time"


def on_slots(coordinates: Coordinates, name: Hashable, kind: Kind) -> Any:
    """Return a coordinate as floats that broadcast to the four slots. Lazy stays lazy.

    The result is None if the coordinate changes along more than its `kind` allows. It may be a
    scalar, or repeat its values along other dimensions, as every column of a long table does once
    the table is unstacked. If it differs between replicates, their axes come first.
    """
    variable = coordinates.labels.variables[name]
    replicates = coordinates.replicates if differing_replicates(coordinates, name) else ()
    dims = (*replicates, *coordinates.dims)
    first_of_space = len(replicates) + LEVEL
    allowed = {"time": dims[:first_of_space], "space": dims[first_of_space:], "drift": dims}[kind]
    others = [dim for dim in variable.dims if dim not in allowed]
    if not is_sampled_lazily(variable):
        measured = _without_repeats(_measured(coordinates, name), others)
        if measured is None:
            return None
        # Warnings count the times or the places, so each of those gets its own entry.
        filled = [dim for dim in allowed if dim not in replicates and kind != "drift"]
        sizes = {dim: coordinates.sizes.get(dim, 1) for dim in filled}
        variable = measured.set_dims({**measured.sizes, **sizes})
    elif any(variable.sizes[dim] > 1 for dim in others):
        return None
    values = to_slots(variable.data, variable.dims, dims)
    for slot, entries in enumerate(coordinates.index):
        if coordinates.dims[slot] in variable.dims:
            values = taken(values, entries, values.ndim - len(SLOTS) + slot)
    return values


def is_sampled_lazily(variable: xr.Variable) -> bool:
    """Tell whether `sampling` marked a variable as one that may be too large to read."""
    return DRIFT in variable.encoding or SOURCE in variable.encoding


def differing_replicates(coordinates: Coordinates, name: Hashable) -> list[Hashable]:
    """Return the dimensions of replicates, such as scenarios, along which a coordinate changes."""
    variable = coordinates.labels.variables.get(name)
    if variable is None or variable.dtype.kind in "mMc":
        return []
    dims = [dim for dim in variable.dims if dim in coordinates.replicates]
    if not dims or variable.encoding.get(DRIFT):  # a drift may be too large to read
        return dims
    return [dim for dim in changing_dims(coordinates, name) if dim in dims]


def distinct_numbers(coordinates: Coordinates, name: Hashable) -> Floats:
    """Return the numbers that a coordinate of classes may hold, without sampling any tile."""
    source = coordinates.labels.variables[name].encoding.get(SOURCE)
    (numbers,) = _parallel.compute(
        np.unique(on_slots(coordinates, name, "drift") if source is None else source)
    )
    return np.asarray(numbers[~np.isnan(numbers)])


def is_class(variable: xr.Variable) -> bool:
    """Tell whether a variable names classes: by text, or by CF's flags (section 3.5)."""
    is_flagged = not {*FLAGS, CLASS_NAMES}.isdisjoint(variable.attrs)
    return is_flagged or variable.dtype.kind in "OSUT"


def as_numbers(array: xr.DataArray) -> tuple[Any, list[str] | None]:
    """Return the values as floats, with NaN for all that the attributes declare to be no data.

    Text is numbered by class, and the second result then has the classes' names.
    """
    if array.dtype.kind in "biuf":
        numbers = values.measurements(array).data.astype(float)
        return np.where(np.isfinite(numbers), numbers, np.nan), None
    if array.dtype.kind not in "OSUT":
        raise ValueError(f"It holds {array.dtype}. Convert it to numbers or to text.")
    (text,) = _parallel.compute(array.data)
    words = np.where(pd.isna(text), "", np.asarray(text).astype(str))
    names, numbers = np.unique(words, return_inverse=True)
    return np.where(words == "", np.nan, numbers.reshape(words.shape)), names.tolist()


def class_names(coordinates: Coordinates, name: Hashable, numbers: Floats) -> list[str]:
    """Return the classes for which some numbers of a coordinate stand."""
    variable = coordinates.labels.variables[name]
    names = variable.attrs.get(CLASS_NAMES)
    if variable.dtype.kind in "OSUT":
        _, names = as_numbers(xr.DataArray(coordinates.labels.load(name).values))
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


def _measured(coordinates: Coordinates, name: Hashable) -> xr.Variable:
    """A coordinate `as_numbers`, in memory."""
    variable = coordinates.labels.load(name).to_base_variable()
    array = xr.DataArray(variable)
    array.encoding = variable.encoding
    return xr.Variable(variable.dims, as_numbers(array)[0])


def _without_repeats(variable: xr.Variable, dims: Sequence[Hashable]) -> xr.Variable | None:
    """The variable without dimensions along which it repeats, NaN aside; None if it varies."""
    highest = variable.reduce(np.fmax.reduce, dims) if dims else variable
    return None if dims and (variable < highest).any() else highest
