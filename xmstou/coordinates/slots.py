"""Moves values between an array's own dimensions and the four slots: time, z, y and x.

Each function takes NumPy and Dask arrays alike, and reads no lazy values.
"""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np

from xmstou._types import Ints

SLOTS = ("time", "z", "y", "x")
TIME, LEVEL, ROW, COLUMN = range(len(SLOTS))


def to_slots(values: Any, dims: Sequence[Hashable], slot_dims: Sequence[Hashable]) -> Any:
    """Transpose values from `dims` to (other dimensions..., slots), adding any absent slots."""
    wanted = [*(dim for dim in dims if dim not in slot_dims), *slot_dims]
    transposed = values.transpose([dims.index(dim) for dim in wanted if dim in dims])
    return transposed[tuple(slice(None) if dim in dims else None for dim in wanted)]


def from_slots(values: Any, dims: Sequence[Hashable], slot_dims: Sequence[Hashable]) -> Any:
    """Undo `to_slots`: transpose values from (other dimensions..., slots) to `dims`."""
    present = [*(dim for dim in dims if dim not in slot_dims), *slot_dims]
    squeezed = values[(*(slice(None) if dim in dims else 0 for dim in present), ...)]
    kept = [dim for dim in present if dim in dims]
    return squeezed.transpose([kept.index(dim) for dim in dims])


def by_replicate(values: Any) -> Any:
    """Return values on (replicates..., slots) with one axis for all replicates or members."""
    return values.reshape(-1, *values.shape[-len(SLOTS) :])


def selected(values: Any, selection: Sequence[slice | Ints]) -> Any:
    """Return the entries that a slice or an array of indices picks along each of the last axes."""
    for axis, entries in enumerate(selection, values.ndim - len(selection)):
        values = values[(*[slice(None)] * axis, entries)]
    return values


def reordered(values: Any, order: Sequence[Ints]) -> Any:
    """Return values on (..., slots) with the entries that `order` names in each slot."""
    for axis, index in enumerate(order, values.ndim - len(SLOTS)):
        values = taken(values, index, axis)
    return values


def taken(values: Any, index: Ints, axis: int) -> Any:
    """Return the entries at `index` along an axis, with NaN where it is -1.

    If the indices are consecutive, the result is a view.
    """
    leading = (slice(None),) * axis
    run = _as_slice(index)
    if run == slice(0, values.shape[axis]):
        return values
    if run is not None:
        return values[(*leading, run)]

    # A gap repeats the entry before it and is then masked, which keeps Dask's reads in order.
    is_gap = index < 0
    last_entry = np.maximum.accumulate(np.where(is_gap, 0, np.arange(len(index))))
    values = values[(*leading, index[last_entry])]
    if not is_gap.any():
        return values
    trailing = (None,) * (values.ndim - axis - 1)
    return np.where(is_gap[(slice(None), *trailing)], np.nan, values)


def _as_slice(index: Ints) -> slice | None:
    """Return the slice that picks the same entries, if they run up or down without a gap."""
    if index.min() < 0:
        return None
    first = int(index[0])
    last = int(index[-1])
    steps = index[1:] - index[:-1]
    if (steps == 1).all():
        return slice(first, last + 1)
    if (steps == -1).all():
        return slice(first, last - 1 if last else None, -1)
    return None


def even_sample(shape: Sequence[int], most: int) -> tuple[slice, ...]:
    """Return slices that keep whole series at `most` places, thinned most along the longest axes.

    `shape` is that of values on (..., slots).
    """
    sizes = np.array(shape)
    sizes[TIME - len(SLOTS)] = 1  # so that time is never thinned
    strides = np.ones(len(shape), int)
    while (counts := -(-sizes // strides)).prod() > most:
        longest = counts.argmax()
        strides[longest] += 1 + strides[longest] // 8  # growing by an eighth keeps the loop short
    starts = (sizes - 1) % strides // 2  # centres the sample
    return tuple(
        slice(int(start), None, int(stride)) for start, stride in zip(starts, strides, strict=True)
    )


def panel(shape: Sequence[int]) -> tuple[slice, ...]:
    """Return the `even_sample` of whole series that stands for a field of this shape.

    The sample is held in memory, so it aims at 16 MB. It has 16 places even if a long record then
    takes more. Beyond 1024 places, further series cost time and mostly repeat their neighbours.
    """
    affordable = 2**21 // shape[TIME - len(SLOTS)]
    return even_sample(shape, int(np.clip(affordable, 16, 1024)))
