"""Sums of the powers of the data about their mean, in one pass over parts of any size.

If the mean is large, sums of raw powers lose their precision. But the mean `m` is not known until
all data are read. So each part is summed about a centre `c` of its own, and then moved to `m` by
the binomial theorem::

    Σ (z - m)^n = Σ_k C(n, k) (c - m)^(n - k) Σ (z - c)^k

Sums are also kept for boxes of the data. A *tiling* defines these boxes: it gives, for each slot,
the group of each index. Its *table* holds the sums of the powers 0, 1 and 2 on (power, a group
axis for each slot).

References
----------
Chan, Golub and LeVeque (1983), Algorithms for computing the sample variance: analysis and
recommendations, The American Statistician 37, 242-247.

Pébay (2008), Formulas for robust, one-pass parallel computation of covariances and
arbitrary-order statistical moments, Sandia National Laboratories, report SAND2008-6212.
"""

import functools
import itertools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy

from xmstou import _parallel
from xmstou._types import Array, Floats, Ints
from xmstou.coordinates import SLOTS
from xmstou.variograms import pairs

Tiling = Sequence[Ints]

_AXES = len(SLOTS)
_TABLE_POWERS = 3  # 0 to 2, for counts, means and variances
_ALL_POWERS = 5  # 0 to 4, for the skewness and the kurtosis too
_POINTS_PER_THREAD = 2**20  # enough to outweigh the cost of setting up a part's tables


class PowerSums(NamedTuple):
    """The sums of powers of `values - centre`, over a part of the data or over all of them."""

    centre: float
    lowest: float
    highest: float
    totals: Floats  # of each power from 0 to 4; the first is the number of values
    tables: list[Floats]  # one for each tiling
    extents: list[tuple[slice, ...]]  # for each table, the groups along each slot that it covers


def in_parts(values: Any, tilings: Sequence[Tiling]) -> Any:
    """Return an object array of `PowerSums`, with None for a part that is all NaN.

    Lazy values give a lazy array, with one entry for each chunk.
    """
    of_parts = _of_chunks if hasattr(values, "dask") else _of_slabs
    return of_parts(values, tilings)


def combined(parts: Sequence[PowerSums], tilings: Sequence[Tiling]) -> PowerSums:
    """Return the sums over all the parts about the overall mean, if `check_range` allows."""
    lowest = min((part.lowest for part in parts), default=math.nan)
    highest = max((part.highest for part in parts), default=math.nan)
    check_range(lowest, highest)

    counts, deviations = np.array([part.totals[:2] for part in parts]).T
    centres = np.array([part.centre for part in parts])
    about_first_centre = deviations + counts * (centres - centres[0])
    mean = float(centres[0] + about_first_centre.sum() / counts.sum())

    totals = np.zeros(_ALL_POWERS)
    extents = [_extent(tiling) for tiling in tilings]
    tables = [np.zeros((_TABLE_POWERS, *(each.stop for each in extent))) for extent in extents]
    for part in parts:
        shift = _binomial_shift(part.centre - mean)
        totals += shift @ part.totals
        table_shift = shift[:_TABLE_POWERS, :_TABLE_POWERS]
        for table, sums, extent in zip(tables, part.tables, part.extents, strict=True):
            table[:, *extent] += np.tensordot(table_shift, sums, 1)
    return PowerSums(mean, lowest, highest, totals, tables, extents)


def check_range(lowest: float, highest: float) -> None:
    """Refuse data whose extremes show that they cannot be fitted."""
    if math.isnan(lowest):
        raise ValueError("The data are all NaN, so there is nothing to fit. Check the selection.")
    if lowest == highest:
        raise ValueError(f"The data are constant (all {lowest:g}), so there is nothing to fit.")
    # The range's fourth power must lie well within that of floats, 1e-308 to 1e308, and leave room
    # for a sum over any number of values.
    if not 1e-70 < highest - lowest < 1e70:
        raise ValueError(
            f"The data run from {lowest:g} to {highest:g}, and floats cannot hold their fourth "
            "powers. Mask any fill values, or rescale the data."
        )


def _binomial_shift(by: float) -> Floats:
    """The matrix that turns sums of powers of `x` into those of `x + by`."""
    n, k = np.indices((_ALL_POWERS, _ALL_POWERS))
    return np.asarray(scipy.special.binom(n, k) * np.float64(by) ** np.maximum(n - k, 0))


def _of_slabs(values: Array, tilings: Sequence[Tiling]) -> Array:
    """Sum values in memory on threads, in slabs along their outermost axis."""
    shape = values.shape[-_AXES:]
    slot = next(slot for slot in pairs.memory_order(values) if shape[slot] > 1)
    thickness = max(1, shape[slot] * _POINTS_PER_THREAD // values.size)
    calls = []
    for start in range(0, shape[slot], thickness):
        origin = [0] * _AXES
        origin[slot] = start
        where = [slice(None)] * values.ndim
        where[slot - _AXES] = slice(start, start + thickness)
        slab = values[tuple(where)]
        calls.append(functools.partial(_boxed_part, slab, tilings, origin))
    return np.concatenate([box.ravel() for box in _parallel.on_threads(calls)])


def _of_chunks(values: Any, tilings: Sequence[Tiling]) -> Any:
    """Sum lazy values, into an array with one entry for each chunk."""
    from xmstou import _blocks

    starts = [list(itertools.accumulate(sizes, initial=0)) for sizes in values.chunks[-_AXES:]]
    return _blocks.map_blocks(
        _boxed_part,
        values,
        _blocks.shared(tilings),
        _blocks.PerBlock(functools.partial(_origin_of_chunk, starts)),
        chunks=tuple((1,) * count for count in values.numblocks),
        dtype=object,
    )


def _origin_of_chunk(starts: Sequence[Sequence[int]], entry: tuple[slice, ...]) -> list[int]:
    """The first indices of the chunk that is summed into this entry of the result."""
    return [along[chunk.start] for along, chunk in zip(starts, entry[-_AXES:], strict=True)]


def _boxed_part(values: Array, tilings: Sequence[Tiling], origin: Sequence[int]) -> Array:
    """`_part` as the one item of an array, which is what Dask expects of a block."""
    box = np.empty(1, object)
    box[0] = _part(values, tilings, origin)
    return box.reshape((1,) * values.ndim)


def _part(values: Array, tilings: Sequence[Tiling], origin: Sequence[int]) -> PowerSums | None:
    """Sum the values that begin at the indices `origin`; None if all are NaN."""
    from xmstou.fitting.moments.kernels import sum_powers

    order = pairs.memory_order(values)
    packed = pairs.pack(values, order)
    lowest = float(np.fmin.reduce(packed, axis=None))
    highest = float(np.fmax.reduce(packed, axis=None))
    if math.isnan(lowest):
        return None
    centre = _typical_value(packed, default=lowest)

    shape = values.shape[-_AXES:]
    local_tilings = [_cut_out(tiling, origin, shape) for tiling in tilings]
    cells, edges = _number_cells(local_tilings, order)
    row_sums = np.zeros((_TABLE_POWERS, packed.shape[-1]))
    higher = np.zeros(_ALL_POWERS - _TABLE_POWERS)
    by_cell = np.zeros((_TABLE_POWERS, edges[-1]))
    sum_powers(packed, centre, cells, row_sums, higher, by_cell)

    extents = [_extent(tiling) for tiling in local_tilings]
    tables = [
        _unfolded(by_cell[:, start:stop], extent, order)
        for extent, (start, stop) in zip(extents, itertools.pairwise(edges), strict=True)
    ]
    # Every table holds each value once, so any of them gives the totals of the lower powers.
    lower = tables[0].reshape(_TABLE_POWERS, -1).sum(axis=1)
    return PowerSums(centre, lowest, highest, np.append(lower, higher), tables, extents)


def _typical_value(values: Array, default: float) -> float:
    """The median of a small sample, or `default` if that has no finite value."""
    sample = values.ravel()[:: max(1, values.size // 101)]  # a centre need only be typical
    sample = np.sort(sample[np.isfinite(sample)])
    return float(sample[len(sample) // 2]) if sample.size else default


def _cut_out(tiling: Tiling, origin: Sequence[int], shape: Sequence[int]) -> Tiling:
    """The tiling of a part that has this shape and begins at the indices `origin`."""
    axes = zip(tiling, origin, shape, strict=True)
    return [groups[start : start + size] for groups, start, size in axes]


def _number_cells(tilings: Sequence[Tiling], order: Sequence[int]) -> tuple[Ints, list[int]]:
    """Lay the tables end to end, each with its axes in `order`.

    Returns the kernel's `cells`, and the edges between the tables.
    """
    longest = max(len(groups) for groups in tilings[0])
    cells = np.zeros((len(tilings), _AXES, longest), np.int64)
    edges = [0]
    for table, tiling in enumerate(tilings):
        stride = 1
        for axis in reversed(range(_AXES)):
            groups = tiling[order[axis]]
            cells[table, axis, : len(groups)] = (groups - groups[0]) * stride
            stride *= int(groups[-1] - groups[0]) + 1
        cells[table, 0] += edges[-1]
        edges.append(edges[-1] + stride)
    return cells, edges


def _extent(tiling: Tiling) -> tuple[slice, ...]:
    """The range of groups that a tiling has along each slot."""
    return tuple(slice(groups[0], groups[-1] + 1) for groups in tiling)


def _unfolded(by_cell: Floats, extent: tuple[slice, ...], order: Sequence[int]) -> Floats:
    """Turn one table's flat cells into an array whose axes are in the order of the slots."""
    shape = [extent[slot].stop - extent[slot].start for slot in order]
    axes = [1 + order.index(slot) for slot in range(_AXES)]
    return by_cell.reshape(_TABLE_POWERS, *shape).transpose(0, *axes)
