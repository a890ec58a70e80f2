"""Samples a covariate, which lies on a grid or at stations of its own, at an array's points."""

import contextlib
import functools
import math
from collections.abc import Callable, Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xmstou import _parallel
from xmstou._types import Array
from xmstou.coordinates import common_places, covariates, slots
from xmstou.coordinates.cf import cells, reader, roles, rules, screening
from xmstou.coordinates.cf.roles import Overrides
from xmstou.coordinates.coordinates import Coordinates
from xmstou.coordinates.sampling_weights import BETWEEN_STAMPS, Weights, Window, in_space, in_time
from xmstou.coordinates.slots import COLUMN, LEVEL, ROW, TIME

Covariates = Mapping[str, xr.DataArray] | xr.Dataset | None
Chunks = tuple[tuple[int, ...], ...]

_MOST_HELD = 2**24  # values of a chunked map that are read at once; 128 MB
_MOST_SAMPLED_AT_ONCE = 2**20  # places of a chunked array, whose weights take 64 MB


def checked(given: Covariates) -> dict[str, xr.DataArray]:
    """Return the argument `covariates` as a dict of named arrays, or refuse it."""
    if given is None:
        return {}
    if isinstance(given, xr.Dataset):
        given = cells.split_bounds(given)
    if not isinstance(given, Mapping) or not all(
        isinstance(name, str) and isinstance(given[name], xr.DataArray) for name in given
    ):
        raise TypeError("covariates must map names to DataArrays, as in {'radar': radar}.")
    return {str(name): covariate.rename(name) for name, covariate in given.items()}


def attached(
    coordinates: Coordinates,
    array: xr.DataArray,
    axes: Overrides,
    given: Mapping[str, xr.DataArray],
    windows: Mapping[str, Window],
    by_tile: bool = False,
) -> Coordinates:
    """Return an array's coordinates with each covariate as one more of their variables.

    One that has both times and places stays lazy if it is chunked. If `by_tile`, each chunk of a
    large array samples its own share of any covariate, when that is computed.
    """
    if not given:
        return coordinates
    labels = coordinates.labels
    variables = dict(labels.variables)
    for name, covariate in given.items():
        if name in labels.sizes or covariates.gives_position(coordinates, name):
            raise ValueError(f"The covariate {name!r} has the name of an axis. Give it another.")
        try:
            window = windows.get(name)
            variables[name] = sampled(covariate, coordinates, array, axes, window, by_tile)
        except ValueError as error:
            raise ValueError(f"The covariate {name!r} cannot be sampled. {error}") from error
    return coordinates.with_variables(variables)


def sampled(
    covariate: xr.DataArray,
    coordinates: Coordinates,
    array: xr.DataArray,
    axes: Overrides,
    window: Window,
    by_tile: bool = False,
) -> xr.Variable:
    """Return a covariate at the array's points, along those dimensions in which it varies."""
    is_class = covariates.is_class(covariate.variable)
    attrs = {name: covariate.attrs[name] for name in covariates.FLAGS if name in covariate.attrs}
    attrs["units"] = rules.unit_of(covariate.variable)
    values, names = covariates.as_numbers(covariate)
    if names is not None:
        attrs[covariates.CLASS_NAMES] = names
    is_at_points = window in (None, BETWEEN_STAMPS) and _lies_on(covariate, array)
    replicates = [dim for dim in coordinates.replicates if covariate.sizes.get(dim, 1) > 1]
    if replicates and not is_at_points:
        # Text is numbered first, so that a class has one number in all replicates.
        numbered = covariate if names is None else covariate.copy(data=values).assign_attrs(attrs)
        entries = _entries_like(array, numbered, replicates[0])
        parts = [sampled(entry, coordinates, array, axes, window) for entry in entries]
        joined = xr.Variable.concat(parts, replicates[0])
        found = [message for part in parts for message in part.encoding[covariates.WARNINGS]]
        marks = {covariates.WARNINGS: found}
        return _marked(xr.Variable(joined.dims, joined.data, attrs, marks), coordinates)
    may_drift = covariate.ndim > 1 and coordinates.dims[TIME] in covariate.dims
    # Interpolation would hide a wild value among its neighbours. Values that need none are screened
    # by the `Covariate`, which knows the fitted range, unless they may be too many to load.
    warnings: list[str] = []
    if not is_class and (may_drift or not is_at_points):
        labels = screening.labels_of(covariate.coords.variables, covariate.sizes, covariate.dims)
        values, warnings = screening.screened_covariate(values, labels, str(covariate.name))
    encoding: dict[str, Any] = {covariates.WARNINGS: warnings}
    if is_at_points:
        return _marked(xr.Variable(covariate.dims, values, attrs, encoding), coordinates)

    source = reader.read(covariate, roles.applicable(axes, covariate))
    others = [
        dim for dim in (*source.replicates, source.dims[LEVEL]) if source.sizes.get(dim, 1) > 1
    ]
    if others:
        raise ValueError(
            f"It has the dimension {others[0]!r}. Select one entry of that. If it counts members "
            "or scenarios, you can give the array that dimension instead."
        )
    values = slots.to_slots(values, covariate.dims, source.dims)
    values = values.reshape(source.shape[TIME], *source.shape[ROW:])

    dims: list[Hashable] = [coordinates.dims[slot] for slot in (TIME, ROW, COLUMN)]
    frames = None
    if source.shape[TIME] > 1:
        frames = in_time(source, coordinates, window, nearest=is_class)
    places = None
    if values.shape[1:] != (1, 1):
        places = reader.read(array, roles.applicable(axes, array))
        places = common_places.in_system_of(places, source, axes).without_labels()
    at_block = functools.partial(
        _at_block, values, source.without_labels(), frames, places, is_class
    )
    if by_tile and places and (chunks := _tiles(coordinates, frames, hasattr(values, "dask"))):
        encoding[covariates.SOURCE] = values
        values = _lazily(at_block, chunks)
    else:
        values = at_block((slice(None),) * len(dims))

    is_kept = [
        size > 1 and dim in coordinates.sizes for dim, size in zip(dims, values.shape, strict=True)
    ]
    # A covariate that varies in time keeps that dimension, even if only one time is sampled.
    is_kept[0] |= frames is not None and dims[0] in coordinates.sizes
    values = values[tuple(slice(None) if kept else 0 for kept in is_kept)]
    kept_dims = [dim for dim, kept in zip(dims, is_kept, strict=True) if kept]
    return _marked(xr.Variable(kept_dims, values, attrs, encoding), coordinates)


def _entries_like(array: xr.DataArray, covariate: xr.DataArray, dim: Hashable) -> xr.DataArray:
    """The covariate's entry for each of the array's replicates, along its first dimension."""
    if dim in array.indexes and dim in covariate.indexes:
        with contextlib.suppress(KeyError, pd.errors.InvalidIndexError):
            return covariate.sel({dim: array.indexes[dim]}).transpose(dim, ...)
    elif covariate.sizes[dim] == array.sizes[dim]:
        return covariate.transpose(dim, ...)
    raise ValueError(
        f"Its entries along {dim!r} do not match the array's. Give it one for each of those, with "
        "the same label."
    )


def _at_block(
    values: Any,
    source: Coordinates,
    frames: Weights | None,
    places: Coordinates | None,
    nearest: bool,
    block: tuple[slice, ...],
) -> Any:
    """The source's values at a block of the wanted points. All lie on (time, row, column)."""
    times, rows, columns = block
    if frames is not None:
        # Only the frames that have a weight are read.
        used, renumbered = np.unique(frames.indices[times], return_inverse=True)
        values = slots.taken(values, used, 0)
        frames = Weights(renumbered, frames.weights[times])
    if places is not None:
        tile = places.part((slice(None), slice(None), rows, columns))
        values = _at_places(values, in_space(source, tile, nearest))
        values = values.reshape(len(values), *tile.shape[ROW:])
    return values if frames is None else _at_frames(values, frames)


def _tiles(wanted: Coordinates, frames: Weights | None, is_lazy: bool) -> Chunks | None:
    """The chunks on (time, row, column) in which to sample; None to sample all at once.

    A lazy source is sampled lazily in any case, and only the weights of its places are held.
    """
    times = 1 if frames is None or is_lazy else wanted.shape[TIME]
    places = math.prod(wanted.shape[ROW:])
    if wanted.chunks is None or (places <= _MOST_SAMPLED_AT_ONCE and times * places <= _MOST_HELD):
        return None
    by_slot = [tuple(filter(None, wanted.chunks.get(dim, (1,)))) for dim in wanted.dims]
    return (1,) if frames is None else by_slot[TIME], *by_slot[ROW:]


def _lazily(at_block: Callable[[tuple[slice, ...]], Any], chunks: Chunks) -> Any:
    from xmstou import _blocks

    def task(at_block: Callable[[tuple[slice, ...]], Any], block: tuple[slice, ...]) -> Any:
        values = at_block(block)
        return values.compute(scheduler="synchronous") if hasattr(values, "dask") else values

    shared = _blocks.shared(at_block)
    return _blocks.map_blocks(task, shared, _blocks.PerBlock(), chunks=chunks, dtype=float)


def _marked(variable: xr.Variable, coordinates: Coordinates) -> xr.Variable:
    """Mark a variable of space, and of time or replicates too, as a drift, which stays lazy.

    Load any other, unless it is sampled tile by tile.
    """
    long_dims = {dim for dim, size in variable.sizes.items() if size > 1}
    of_space = set(coordinates.dims[LEVEL:])
    if long_dims & of_space and long_dims - of_space:
        variable.encoding[covariates.DRIFT] = True
        return variable
    if covariates.SOURCE in variable.encoding:
        return variable
    return variable.copy(data=_parallel.compute(variable.data)[0])


def _lies_on(covariate: xr.DataArray, array: xr.DataArray) -> bool:
    """Tell whether a covariate has the array's own dimensions, and no label that differs."""
    if any(array.sizes.get(dim) != size for dim, size in covariate.sizes.items()):
        return False
    labels = [name for name, label in covariate.coords.items() if label.ndim]
    shared = [name for name in labels if name in array.coords]
    is_placed_alike = bool(shared) or not labels
    return is_placed_alike and all(
        covariate[name].variable.equals(array[name].variable)
        and rules.unit_of(covariate[name].variable) == rules.unit_of(array[name].variable)
        for name in shared
    )


def _at_places(values: Any, weights: Weights) -> Any:
    """Values on (time, row, column) at the weights' points, on (time, point)."""
    rows, columns = np.divmod(weights.indices, values.shape[2])
    values = values[:, rows.min() : rows.max() + 1, columns.min() : columns.max() + 1]
    rows -= rows.min()
    columns -= columns.min()
    if hasattr(values, "dask") and values[0].size > _MOST_HELD:  # such as fine terrain
        corners = values.vindex[:, rows.ravel(), columns.ravel()].T.rechunk({1: -1})
        within = np.arange(rows.size).reshape(rows.shape)
        return _over_blocks(corners, weights._replace(indices=within))
    weights = weights._replace(indices=rows * values.shape[2] + columns)
    if hasattr(values, "dask"):
        values = values.rechunk({0: "auto", 1: -1, 2: -1})
    return _over_blocks(values.reshape(len(values), -1), weights)


def _over_blocks(values: Any, weights: Weights) -> Any:
    if not hasattr(values, "dask"):
        return _mean_at_points(values, weights)
    from xmstou import _blocks

    # A task's output may be many times its input, so the output limits its number of frames.
    values = values.rechunk(
        {0: min(max(_MOST_HELD // weights.indices.size, 1), max(values.chunks[0]))}
    )
    chunks = values.chunks[0], (len(weights.indices),)
    shared = _blocks.shared(weights)
    return _blocks.map_blocks(_mean_at_points, values, shared, chunks=chunks, dtype=float)


def _mean_at_points(values: Array, weights: Weights) -> Array:
    corners = (values[:, column] for column in weights.indices.T)
    return np.asarray(_weighted_mean(corners, weights.weights.T))


def _at_frames(values: Any, frames: Weights) -> Any:
    parts = (slots.taken(values, column, 0) for column in frames.indices.T)
    return _weighted_mean(parts, frames.weights.T[..., None, None])


def _weighted_mean(parts: Any, weights: Array) -> Any:
    """The mean of those parts that have a value; NaN if they hold under half of the weight."""
    total = 0.0
    known_weight = 0.0
    for part, weight in zip(parts, weights, strict=True):
        is_known = ~np.isnan(part)
        total = total + np.where(is_known, part, 0.0) * weight
        known_weight = known_weight + is_known * weight
    return total / np.where(np.greater_equal(known_weight, 0.5), known_weight, np.nan)
