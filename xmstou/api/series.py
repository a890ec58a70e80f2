"""What `hurst`, `trend`, `correlate` and `climacogram` share: work on series, or on pools."""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from xmstou import _checks, _memory, _parallel
from xmstou._types import Array, Floats
from xmstou.coordinates import (
    LEVEL,
    ROW,
    TIME,
    Coordinates,
    Observations,
    Overrides,
    read,
    replicates,
    slots,
    templates,
)
from xmstou.coordinates.cf import circular, crs, stations
from xmstou.memory import means, preparation
from xmstou.memory.preparation import SeriesEstimator
from xmstou.memory.timeline import Timeline

# Series are processed in slabs of this many values. Temporary arrays then nearly fit in the
# processor's cache, and little of the time is spent in Python.
_VALUES_PER_SLAB = 2**17
_BYTES_PER_STEP = 800  # of one series: its regression on up to 26 terms, and a few copies
_SERIES_PER_SLAB = 512  # however short, each has a table of candidates of some 20 kB

_OfGroups = Callable[..., Floats]  # from (group, ..., time) to (group, field)
_Runner = Callable[[Sequence[Callable[[], Floats]]], list[Floats]]


@dataclasses.dataclass(frozen=True, eq=False)
class SeriesByPlace:
    """An array as whole series on (replicates..., z, y, x, time).

    A result has the same axes, but its last one counts *fields*, such as a slope and its error. If
    places are pooled, the pool spans the last `pooled_axes` axes before time, and a result has one
    entry along each of them. A lazy result gives any `pending_warning` when it is computed.
    """

    values: Any
    data: xr.DataArray
    coordinates: Coordinates
    unit: str
    pooled_axes: int
    label: str | None
    pending_warning: Any

    @classmethod
    def from_array(
        cls,
        data: xr.DataArray,
        axes: Overrides,
        *,
        pool: bool,
        progress: bool,
        time_unit: str | None = None,
        bytes_per_step: int = _BYTES_PER_STEP,
    ) -> SeriesByPlace:
        """Read the labels, put the times in order, and unwrap any circular quantity."""
        _checks.one_of("pool", pool, (True, False))
        coordinates = read(data, axes)
        coordinates.slot("time")  # refuses data without one
        observations = Observations.as_series(data, coordinates, time_unit)
        frames = observations.coordinates.shape[TIME]
        remedy = "Average the data over longer steps first, with coarsen or resample."
        _memory.check("One series", bytes_per_step * frames, remedy)

        values = np.moveaxis(observations.values, TIME - len(slots.SLOTS), -1)
        time = observations.coordinates.time
        assert time is not None
        if period := circular.period_of(data, time.year):
            values = _mapped(circular.unwrapped, _whole(values, 0), frames, period)
        has_places = any(dim in data.dims for dim in coordinates.dims[ROW:])
        pooled_axes = len(slots.SLOTS[ROW:]) if has_places else values.ndim - 1
        warning = None
        # Places may differ in any way, also if their positions are unknown.
        if pool and not has_places and not any(map(stations.is_called_stations, data.dims)):
            on_slots = np.moveaxis(values, -1, TIME - len(slots.SLOTS))
            # Each series is measured from its own mean, so other levels do no harm.
            warning = replicates.warn_of_unlike(
                on_slots, observations.coordinates, share_level=False
            )
        return cls(
            values=values,
            data=data,
            coordinates=observations.coordinates,
            unit=observations.unit,
            pooled_axes=pooled_axes if pool else 0,
            label="Series" if progress else None,
            pending_warning=warning,
        )

    @functools.cached_property
    def timeline(self) -> Timeline:
        """The times, and the calendar's cycles."""
        return Timeline.from_coordinates(self.coordinates)

    @property
    def pool(self) -> tuple[int, ...]:
        """The axes that a pool spans."""
        return tuple(range(self.values.ndim - 1 - self.pooled_axes, self.values.ndim - 1))

    @property
    def areas(self) -> Floats:
        """The weight of each place, on (y, x, 1)."""
        return self.coordinates.geometry.areas[..., None]

    def each(self, function: _OfGroups, fields: int, index: Any = None) -> Any:
        """Return a function's `fields` columns for each series on its own, whatever the pool.

        The function also gets any `index`, which broadcasts to the values.
        """
        values = _whole(self.values, 0)
        indices = [] if index is None else [_like(index, values)]
        return _mapped(_in_slabs, values, fields, function, 0, self._run, *indices)

    def estimate(
        self, estimator: SeriesEstimator, fields: int, needed: int, index: Any = None
    ) -> Any:
        """Return the columns of `preparation.of_usable` for each series, or for each pool.

        A large pool is represented by an even sample of its series.
        """
        of_usable = functools.partial(
            preparation.of_usable, estimator, fields, needed, self.timeline
        )
        if not self.pooled_axes:
            return self.each(of_usable, fields + 1, index)
        *others, frames = (
            size if axis in self.pool or axis == self.values.ndim - 1 else 1
            for axis, size in enumerate(self.values.shape)
        )
        # The sample is taken as in a fit, where time comes before the three axes of space.
        *of_replicates, _, levels, rows, columns = slots.panel([*others[:-3], frames, *others[-3:]])
        sample = _whole(self.values[(*of_replicates, levels, rows, columns)], self.pooled_axes)
        return _mapped(
            _in_slabs, sample, fields + 1, of_usable, self.pooled_axes, self._run, pool=self.pool
        )

    def area_mean(self) -> SeriesByPlace:
        """Return the one series of each pool that is its places' mean, weighted by their areas."""
        values = _whole(self.values, 0)
        frames = values.shape[-1]
        areas = self.areas.reshape((1,) * (values.ndim - 3) + self.areas.shape)
        arguments = _like(areas, values), self.timeline, self.pooled_axes
        sums = _mapped(_area_sums, values, 3 * frames + 2, *arguments, pool=self.pool)
        sums = sums.sum(axis=self.pool, keepdims=True)
        mean = _mapped(_in_slabs, sums, frames, means.area_mean, 0, _parallel.in_turn)
        return dataclasses.replace(self, values=mean)

    def warning_of_unusable(
        self, fields: Any, function: Callable[[Array], Array], needs: str
    ) -> Any:
        """Apply a function to all results of `estimate` at once, and warn of series without one.

        The warning says what a series `needs`. If the results are lazy, it comes with their values.
        """
        step = functools.partial(_counting_unusable, function, needs)
        if not hasattr(fields, "dask"):
            return step(fields)
        meta = np.empty((0,) * (fields.ndim - 1), function(np.ones((1, fields.shape[-1]))).dtype)
        at_once = fields.rechunk(-1, method="tasks")
        result = at_once.map_blocks(step, drop_axis=fields.ndim - 1, meta=meta)
        return result.rechunk(fields.chunks[:-1], method="tasks")

    def refuse_names(self, names: tuple[str, ...]) -> None:
        """Refuse data with a coordinate or a dimension whose name the result needs."""
        templates.refuse_names(names, [*self._template.coords, *self._template.dims], "data")

    def variable(self, values: Any, attrs: Mapping[str, Any], *last: Hashable) -> xr.Variable:
        """Return a result in the data's order of dimensions, with any `last` ones after them."""
        values = replicates.after(self.pending_warning, values)
        kept = self._template.dims
        dropped = {dim: 0 for dim in self._dims if dim not in kept}
        crs_attrs, encoding = ({}, {}) if self.pooled_axes else crs.link(self.data)
        variable = xr.Variable([*self._dims, *last], values, {**attrs, **crs_attrs}, encoding)
        return variable.isel(dropped).transpose(*kept, *last)

    def dataset(self, variables: Mapping[str, xr.Variable]) -> xr.Dataset:
        """Return the variables as a Dataset, with the data's coordinates that still apply."""
        return self._template.coords.to_dataset().assign(variables)

    @property
    def _run(self) -> _Runner:
        """How slabs are worked through: on all cores, or in turn within each task of Dask's."""
        on_threads = functools.partial(_parallel.on_threads, label=self.label)
        return _parallel.in_turn if hasattr(self.values, "dask") else on_threads

    @property
    def _dims(self) -> list[Hashable]:
        return [*self.coordinates.replicates, *self.coordinates.dims[LEVEL:]]

    @functools.cached_property
    def _template(self) -> xr.DataArray:
        """The data without time and the pool, and without any coordinate along them."""
        gone = {self.coordinates.dims[TIME], *(self._dims[axis] for axis in self.pool)}
        along = [name for name, label in self.data.coords.items() if gone & set(label.dims)]
        return self.data.drop_vars(along).isel(dict.fromkeys(gone, 0), missing_dims="ignore")


def _counting_unusable(function: Callable[[Array], Array], needs: str, fields: Array) -> Array:
    has_values = fields[..., -1] > 0
    if unusable := int((np.isnan(fields[..., 0]) & has_values).sum()):
        _checks.warn(
            f"{unusable:,} of the {has_values.sum():,} series with data give NaN. {needs}, and "
            "must vary about its trend and cycles. Use a longer record, or drop those places."
        )
    elif not has_values.any():
        _checks.warn("The data are all NaN, and so is the result. Check the selection.")
    return function(fields)


def _whole(values: Any, pooled_axes: int) -> Any:
    """The values in chunks that hold whole series, and whole pools."""
    if not hasattr(values, "dask") or math.prod(values.numblocks[-1 - pooled_axes :]) == 1:
        return values
    others = values.ndim - 1 - pooled_axes
    chunks = ("auto",) * others + (-1,) * (1 + pooled_axes)
    # A chunk of 32 MB is some seconds of work.
    return values.rechunk(chunks, block_size_limit=2**25)


def _like(array: Any, values: Any) -> Any:
    """An array broadcast to the values along all axes but the last, and in their chunks."""
    shape = (*values.shape[:-1], array.shape[-1])
    if not hasattr(values, "dask"):
        return np.broadcast_to(array, shape)
    import dask.array

    sizes = zip(array.shape[:-1], values.chunks, strict=False)
    chunks = [(1,) if size == 1 else of_values for size, of_values in sizes]
    array = dask.array.asarray(array, name=False).rechunk((*chunks, -1))
    return dask.array.broadcast_to(array, shape, (*values.chunks[:-1], shape[-1:]))


def _mapped(
    function: Callable[..., Floats],
    values: Any,
    fields: int,
    *arguments: Any,
    pool: tuple[int, ...] = (),
) -> Any:
    """Apply a function to each chunk. It leaves one entry along the `pool`, and `fields` last."""
    if not hasattr(values, "dask"):
        return function(values, *arguments)
    from xmstou import _blocks

    chunks = [
        (1,) * len(sizes) if axis in pool else sizes for axis, sizes in enumerate(values.chunks)
    ]
    chunks[-1] = (fields,)
    return _blocks.map_blocks(function, values, *arguments, chunks=tuple(chunks), dtype=float)


def _in_slabs(
    values: Array, function: _OfGroups, pooled_axes: int, run: _Runner, *indices: Array
) -> Floats:
    """Apply a function to a few series or pools at a time."""
    outer = values.shape[: values.ndim - 1 - pooled_axes]
    places = (math.prod(values.shape[len(outer) : -1]),) if pooled_axes else ()
    shape = math.prod(outer), *places, values.shape[-1]
    arrays = [each.reshape(shape) for each in (values, *indices)]
    count = int(np.clip(_VALUES_PER_SLAB // math.prod(shape[1:]), 1, _SERIES_PER_SLAB))

    def of_slab(start: int) -> Floats:
        return function(
            *(np.array(each[start : start + count], float, order="C") for each in arrays)
        )

    calls = [functools.partial(of_slab, start) for start in range(0, max(shape[0], 1), count)]
    with _parallel.serial_blas():
        fields = np.concatenate(run(calls))
    return fields.reshape(*outer, *(1,) * pooled_axes, fields.shape[-1])


def _area_sums(values: Array, areas: Floats, timeline: Timeline, pooled_axes: int) -> Floats:
    frames = values.shape[-1]
    outer = values.shape[: values.ndim - 1 - pooled_axes]
    groups = values.reshape(math.prod(outer), -1, frames)
    weights = areas.reshape(len(groups), -1)[0]
    count = max(1, _VALUES_PER_SLAB // (len(groups) * frames))
    slabs = [slice(start, start + count) for start in range(0, len(weights), count)]
    sums = sum(
        means.area_sums(groups[:, slab].astype(float), weights[slab], timeline) for slab in slabs
    )
    return np.reshape(sums, (*outer, *(1,) * pooled_axes, -1))
