"""Finds the fields among a Dataset's variables, and gives each the labels that it needs alone."""

import contextlib
import re
from collections.abc import Hashable

import xarray as xr

from xmstou import _checks
from xmstou.coordinates.cf import cells, crs, rules

# Attributes that name variables which only describe another (CF, sections 3.4, 5.6 and 7.4).
_LINKS = ("ancillary_variables", "grid_mapping", "climatology")
# Attributes that mark flags (CF, section 3.5).
_FLAGS = ("flag_values", "flag_masks", "flag_meanings")
# The usual names of identifiers, of dates, and of bounds whose coordinate no longer points to them.
_NO_FIELD = re.compile("(.*_)?(ids?|bnds|bounds)|date|time|datetime", re.IGNORECASE)
_HORIZONTAL = ("x", "y", "lon", "lat")


def fields_of(dataset: xr.Dataset) -> dict[Hashable, xr.DataArray]:
    """Return the data variables that are fields, in order. Their values are not read.

    Each has its positions, its grid mapping and the bounds of its cells as coordinates.
    """
    dataset = cells.split_bounds(dataset)
    variables = dataset.variables
    mappings = [name for name, variable in variables.items() if crs.is_mapping(variable)]
    identifiers = [name for name, variable in variables.items() if "cf_role" in variable.attrs]
    dataset = dataset.set_coords([*mappings, *identifiers, *_positions(dataset)])

    links = " ".join(rules.text(variable, key) for variable in variables.values() for key in _LINKS)
    linked = links.replace(":", " ").split()
    inherited = {key: dataset.attrs[key] for key in ("crs", "cell_methods") if key in dataset.attrs}
    if len(mappings) == 1:
        inherited["grid_mapping"] = mappings[0]
    return {
        name: _with_defaults(array, inherited)
        for name, array in dataset.data_vars.items()
        if name not in linked and _holds_measurements(array)
    }


def on_shared_axes(dataset: xr.Dataset) -> dict[Hashable, xr.DataArray]:
    """Return the fields that can be taken together, which all have the same dimensions.

    A field that only lacks some of the dimensions is passed over, with a warning.
    """
    fields = some_fields_of(dataset)
    leader = max(fields.values(), key=lambda field: field.ndim)
    lesser = [name for name, field in fields.items() if set(field.dims) < set(leader.dims)]
    shared = {name: field for name, field in fields.items() if name not in lesser}
    for field in shared.values():
        _refuse_unrelated(field, leader)
    if lesser:
        _checks.warn(
            f"The variables {lesser} are passed over, since they lack some of the dimensions of "
            f"{leader.name!r}, {leader.dims}. Drop them: dataset.drop_vars({lesser}). To use one "
            f"as a covariate, also pass covariates={{{lesser[0]!r}: dataset[{lesser[0]!r}]}}."
        )
    return shared


def some_fields_of(dataset: xr.Dataset) -> dict[Hashable, xr.DataArray]:
    """Return `fields_of` a Dataset, or refuse one that has none."""
    fields = fields_of(dataset)
    if not fields:
        raise ValueError(
            f"The Dataset has no field among its variables, {list(dataset.data_vars)}. Positions, "
            "bounds, flags, dates, text and booleans do not count. If one of them is a field, "
            "pass it alone, as in dataset['name']."
        )
    return fields


def naming(name: Hashable | None) -> contextlib.AbstractContextManager[None]:
    """Begin the warnings and errors of a block with the name of a variable, if there is one."""
    return contextlib.nullcontext() if name is None else _checks.prefixed(f"In {name!r}: ")


def _positions(dataset: xr.Dataset) -> list[Hashable]:
    """Return the names of the data variables that are longitudes, latitudes, x or y."""
    # Only numbers and indexes show their role without being read.
    claims = [
        claim
        for name, variable in dataset.variables.items()
        if variable.dtype.kind in "iuf" or name in dataset.indexes
        if (claim := rules.detect(name, variable))
    ]
    of_coords = [claim for claim in claims if claim.name in dataset.coords]
    time_dims = {dim for claim in of_coords if claim.role == "time" for dim in claim.dims}
    is_placed = any(claim.role in _HORIZONTAL for claim in of_coords)
    # A long table repeats its positions along time. Beside other positions, what changes with time
    # is a field that is merely called "y", or a direction in "degrees_north".
    return [
        claim.name
        for claim in claims
        if claim.role in _HORIZONTAL and (time_dims.isdisjoint(claim.dims) or not is_placed)
    ]


def _holds_measurements(array: xr.DataArray) -> bool:
    """Tell whether a variable holds numbers or time spans that are no dates, flags or labels."""
    if not array.ndim or array.dtype.kind not in "iufm" or rules.holds_dates(array.variable):
        return False
    return array.attrs.keys().isdisjoint(_FLAGS) and not _NO_FIELD.fullmatch(str(array.name))


def _with_defaults(array: xr.DataArray, attrs: dict[str, object]) -> xr.DataArray:
    """Return an array with those of the attributes that it does not have itself."""
    own = {**array.encoding, **array.attrs}
    return array.assign_attrs({key: value for key, value in attrs.items() if key not in own})


def _refuse_unrelated(field: xr.DataArray, leader: xr.DataArray) -> None:
    """Refuse a field with other dimensions or another reference system than the `leader`."""
    otherwise = f"Or leave it out: dataset.drop_vars({field.name!r})"
    if set(field.dims) != set(leader.dims):
        raise ValueError(
            f"{field.name!r} lies on {field.dims} and {leader.name!r} on {leader.dims}, but "
            "variables that are taken together must share their axes. Make a Dataset of each, and "
            "rename the second's dimensions and coordinates to the first's. Two networks then "
            "become one, with NaN where a variable is not measured, by xr.concat([first, second], "
            "'station'). Another grid or other times take first.merge(second.interp_like(first)). "
            + otherwise
        )
    if crs.definition(field) != crs.definition(leader):
        raise ValueError(
            f"{field.name!r} has another grid mapping or CRS than {leader.name!r}, but variables "
            "that are taken together must share their axes. If they do, give both the same "
            f"attribute grid_mapping or crs. If not, reproject one onto the other. {otherwise}"
        )
