"""`Observations`: measured values, and their coordinates."""

from __future__ import annotations

import dataclasses
import math
from typing import Any

import numpy as np
import xarray as xr

from xmstou import _checks, _memory, _parallel
from xmstou._types import Array, Floats
from xmstou.coordinates import colocation, slots, sphere, standard_errors
from xmstou.coordinates.cf import circular, screening, wild
from xmstou.coordinates.cf.values import declared_bounds, measurements, unit_of
from xmstou.coordinates.coordinates import Coordinates
from xmstou.coordinates.geometry import COLUMNS
from xmstou.coordinates.grids import CurvilinearGrid, LonLatGrid
from xmstou.coordinates.time import TimeAxis

_BYTES_PER_FILLED_VALUE = 3 * 8  # a float, and the copies that sorting and masking make


@dataclasses.dataclass(frozen=True, eq=False)
class Observations:
    """Values on (replicates..., time, z, y, x), each axis ascending, with NaN where missing.

    `values` is a NumPy or a Dask array, and `unit` is empty if the data name none. `bounds` are
    the least and the greatest value that their labels allow. Observations for a fit are
    `unscreened` until `without_wild` has been called.

    `errors` are the values' stated standard errors, in their unit, or None. They have the values'
    axes, with one entry along those on which they are constant. They are 0 in place of NaN where a
    value is missing, and lazy only if the values are.
    """

    values: Any
    coordinates: Coordinates
    unit: str = ""
    bounds: tuple[float, float] = (-math.inf, math.inf)
    unscreened: screening.Unscreened | None = None
    errors: Any = None

    @classmethod
    def from_array(
        cls,
        data: xr.DataArray,
        coordinates: Coordinates,
        time_unit: str | None = None,
        *,
        use: screening.Use = "prediction",
        errors: standard_errors.Stated | None = None,
    ) -> Observations:
        """Sort the values of `data` by its `coordinates`. Lazy values stay lazy.

        The values get the checks that suit their `use`. Their standard `errors` are a number, or an
        array on some of the data's dimensions.
        """
        ordered = coordinates.in_order(time_unit)
        values = _in_slots(data, ordered)
        circular.warn_of_wrapping(data, values)
        geometry = ordered.geometry
        if isinstance(geometry, CurvilinearGrid):
            ordered = dataclasses.replace(ordered, geometry=_mended(geometry, values))
        elif geometry.unplaced.any():
            values = np.where(geometry.unplaced, np.nan, values)
        labels = _labels_in_slots(data, ordered)
        unscreened = screening.for_fit(values, labels) if use == "fit" else None
        values = unscreened.values if unscreened else screening.screened(values, labels, use)
        stated = None if errors is None else _errors_in_order(errors, data, values, ordered)
        if isinstance(geometry, LonLatGrid):
            values = _with_seam_joined(values, geometry, warns=use == "prediction")
        values = slots.reordered(values, ordered.index)
        return cls(values, ordered, unit_of(data), declared_bounds(data), unscreened, stated)

    @classmethod
    def as_series(
        cls, data: xr.DataArray, coordinates: Coordinates, time_unit: str | None = None
    ) -> Observations:
        """Sort only the times, for a method that treats each place's series on its own."""
        ordered = coordinates.in_order_of_time(time_unit)
        values = screening.screened(
            _in_slots(data, ordered), _labels_in_slots(data, ordered), "series"
        )
        return cls(slots.reordered(values, ordered.index), ordered, unit_of(data))

    @property
    def is_lazy(self) -> bool:
        """Whether the values are a Dask array."""
        return hasattr(self.values, "dask")

    @property
    def tails(self) -> Any:
        """What `without_wild` needs, once it is computed; None if the values are screened."""
        return self.unscreened.tails if self.unscreened else None

    def without_wild(self, tails: Floats | None) -> tuple[Observations, list[str]]:
        """Return the observations with NaN for wild values, and the warnings that this gave."""
        if self.unscreened is None or tails is None:
            return self, []
        findings = self.unscreened.findings(tails)
        for message in findings.values():
            _checks.warn(message)
        values = wild.masked(self.values, list(findings))
        return dataclasses.replace(self, values=values, unscreened=None), list(findings.values())

    def with_values(self, values: Any) -> Observations:
        """Return other values at the same coordinates."""
        return dataclasses.replace(self, values=values)


def _in_slots(data: xr.DataArray, ordered: Coordinates) -> Any:
    """Return the physical values on the four slots, still in the array's order."""
    _refuse_costly_gaps(data, ordered)
    return slots.to_slots(measurements(data).data, data.dims, ordered.dims)


def _errors_in_order(
    errors: standard_errors.Stated, data: xr.DataArray, values: Any, ordered: Coordinates
) -> Any:
    """Return the checked errors of `values`, which are on the slots in the array's order."""
    stated = slots.to_slots(standard_errors.on_axes_of(errors, data), data.dims, ordered.dims)
    stated = standard_errors.checked(stated, values)
    if isinstance(ordered.geometry, LonLatGrid) and stated.shape[-1] > 1:
        stated = _with_seam_joined(stated, ordered.geometry, warns=False)
    for axis, index in enumerate(ordered.index, stated.ndim - len(slots.SLOTS)):
        if stated.shape[axis] > 1:
            stated = slots.taken(stated, index, axis)
    return np.nan_to_num(stated)


def _labels_in_slots(data: xr.DataArray, ordered: Coordinates) -> screening.AxisLabels:
    """Return the labels of the values that `_in_slots` gives."""
    dims = [*(dim for dim in data.dims if dim not in ordered.dims), *ordered.dims]
    return screening.labels_of(data.coords.variables, data.sizes, dims)


def _refuse_costly_gaps(data: xr.DataArray, ordered: Coordinates) -> None:
    """Refuse to fill gaps that a few misplaced stamps cause, or that would not fit in memory."""
    replicates = math.prod(ordered.sizes[dim] for dim in ordered.replicates)
    filled_size = replicates * math.prod(ordered.shape)
    if filled_size <= max(data.size, 2**25):  # so many take about a second to fill and pair
        return
    if ordered.time is not None and ordered.time.size > 2:
        _refuse_stamps_off_step(ordered.time)
    if data.chunks is None:
        _memory.check(
            "With their gaps filled, the data",
            _BYTES_PER_FILLED_VALUE * filled_size,
            "Chunk the data, or select the stretches between the gaps one at a time.",
        )


def _refuse_stamps_off_step(time: TimeAxis) -> None:
    """Refuse a few stamps off the usual step, which make the lattice far finer than the data."""
    occupied = time.lattice.occupied
    usual_step = int(np.median(np.diff(occupied)))
    phases = occupied % usual_step
    is_off_step = phases != np.bincount(phases).argmax()
    # If a tenth of the stamps or more are off the step, they are a feature of the record.
    if usual_step > 2 and 0 < is_off_step.mean() < 0.1:
        outliers = time.lattice.index[occupied[is_off_step]]
        raise ValueError(
            f"{time.name!r} has {len(outliers)} stray stamps off its usual step, the first at "
            f"{time.labels[outliers[0]]}. A step that fits them would make the data {usual_step} "
            f"times as large. Drop them: data.drop_isel({{{time.dim!r}: {outliers.tolist()}}})"
        )


def _with_seam_joined(values: Any, grid: LonLatGrid, warns: bool) -> Any:
    """Fill the gaps of a meridian from any column that repeats it, which sorting leaves out."""
    east, _ = grid.east_and_north
    lattice = grid.lattices[COLUMNS]
    kept = lattice.index[lattice.occupied]
    repeats = np.setdiff1d(np.arange(len(east)), kept).tolist()
    joined = values.copy() if repeats else values
    for repeat in repeats:
        twin = int(kept[np.abs(sphere.shorter_way(east[kept] - east[repeat])).argmin()])
        column = joined[..., twin]
        arguments = values[..., repeat], east[[twin, repeat]].tolist(), warns
        if hasattr(values, "dask"):
            meta = np.empty((0,) * column.ndim, column.dtype)
            joined[..., twin] = column.map_blocks(_joined_column, *arguments, meta=meta)
        else:
            joined[..., twin] = _joined_column(column, *arguments)
    return joined


def _joined_column(column: Array, repeat: Array, longitudes: list[float], warns: bool) -> Array:
    difference = colocation.largest(column.astype(float) - repeat)
    # Columns that were computed apart differ in their last few digits.
    if warns and difference > 100 * colocation.SINGLE_PRECISION * colocation.largest(column):
        used, other = longitudes
        _checks.warn(
            f"The longitudes {used:g} and {other:g} are one meridian, but their values differ by "
            f"up to {difference:.3g}. Those at {used:g} are used for both, and the stated errors "
            "leave the difference out. Average the two columns, or drop one."
        )
    return np.where(np.isnan(column), repeat, column)


def _mended(grid: CurvilinearGrid, values: Any) -> CurvilinearGrid:
    """Correct the positions of cells without data. The data are read only if the maps are torn."""
    if not grid.mesh.is_torn:
        return grid
    other_axes = tuple(range(values.ndim - 2))
    (has_data,) = _parallel.compute((~np.isnan(values)).any(axis=other_axes))
    return dataclasses.replace(grid, mesh=grid.mesh.mended(has_data))
