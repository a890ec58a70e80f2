"""Sums of the powers of the data about their mean, in one pass over parts of any size.

Raw powers would lose their digits to a large mean, which is not known until the end. So each part
is summed about a centre `c` of its own, and then moved to the mean `m` by the binomial theorem::

    Σ (z - m)^n = Σ_k C(n, k) (c - m)^(n - k) Σ (z - c)^k

A *tiling* gives, for each slot, the group of each index. Its *table* holds the sums of the powers
0, 1 and 2 on (power, a group axis for each slot).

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

from xmstou import _parallel
from xmstou._types import Array, Floats, Ints
from xmstou.coordinates import SLOTS
from xmstou.variograms import pairs

Tiling = Sequence[Ints]

_AXES = len(SLOTS)
_TABLE_POWERS = 3  # 0 to 2, for counts, means and variances
_ALL_POWERS = 5  # 0 to 4, for the skewness and the kurtosis too
_POINTS_PER_THREAD = 2**20  # enough to outweigh the cost of setting up a part's tables
_CENTRE_SAMPLE = 101  # values whose median is a part's centre, which need only be typical


class _Piece(NamedTuple):
    """A part's share of one table, and the groups along each slot that it covers."""

    where: tuple[slice, ...]
    sums: Floats


class Part(NamedTuple):
    """The sums over one part of the data, about its own centre."""

    centre: float
    lowest: float
    highest: float
    totals: Floats  # of each power from 0 to 4
    pieces: list[_Piece]  # one for each tiling

    @property
    def known(self) -> float:
        """The number of values that are not missing."""
        return float(self.totals[0])


class CentralSums(NamedTuple):
    """The sums over all the data, about their mean."""

    mean: float
    totals: Floats  # of each power from 0 to 4
    tables: list[Floats]  # one for each tiling


def in_parts(values: Any, tilings: Sequence[Tiling]) -> Any:
    """Return an array of objects: each a `Part`, or None if it is all NaN. Lazy stays lazy."""
    if hasattr(values, "dask"):
        return _of_chunks(values, tilings)
    return _of_slabs(values, tilings)


def combined(parts: Sequence[Part], tilings: Sequence[Tiling]) -> CentralSums:
    """Move the parts' sums to the mean of all, and add them up."""
    counts = np.array([part.known for part in parts])
    deviations = np.array([part.totals[1] for part in parts])
    centres = np.array([part.centre for part in parts])
    about_first_centre = deviations + counts * (centres - centres[0])
    mean = float(centres[0] + about_first_centre.sum() / counts.sum())

    totals = np.zeros(_ALL_POWERS)
    tables = []
    for tiling in tilings:
        shape = [groups[-1] + 1 for groups in tiling]
        tables.append(np.zeros((_TABLE_POWERS, *shape)))
    for part in parts:
        shift = _binomial_shift(part.centre - mean)
        totals += shift @ part.totals
        table_shift = shift[:_TABLE_POWERS, :_TABLE_POWERS]
        for table, piece in zip(tables, part.pieces, strict=True):
            table[:, *piece.where] += np.tensordot(table_shift, piece.sums, 1)
    return CentralSums(mean=mean, totals=totals, tables=tables)


def _binomial_shift(by: float) -> Floats:
    """The matrix that turns sums of powers of `x` into those of `x + by`."""
    matrix = np.zeros((_ALL_POWERS, _ALL_POWERS))
    for n in range(_ALL_POWERS):
        for k in range(n + 1):
            matrix[n, k] = math.comb(n, k) * np.float64(by) ** (n - k)
    return matrix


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
    """The indices at which the chunk begins whose part is this entry of the result."""
    return [along[chunk.start] for along, chunk in zip(starts, entry[-_AXES:], strict=True)]


def _boxed_part(values: Array, tilings: Sequence[Tiling], origin: Sequence[int]) -> Array:
    """`_part` as the one item of an array, which is what Dask expects of a block."""
    box = np.empty(1, object)
    box[0] = _part(values, tilings, origin)
    return box.reshape((1,) * values.ndim)


def _part(values: Array, tilings: Sequence[Tiling], origin: Sequence[int]) -> Part | None:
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

    pieces = [
        _piece(by_cell[:, start:stop], tiling, order)
        for tiling, (start, stop) in zip(local_tilings, itertools.pairwise(edges), strict=True)
    ]
    # Every table holds each value once, so any of them gives the totals of the lower powers.
    lower = pieces[0].sums.reshape(_TABLE_POWERS, -1).sum(axis=1)
    totals = np.append(lower, higher)
    return Part(centre=centre, lowest=lowest, highest=highest, totals=totals, pieces=pieces)


def _typical_value(values: Array, default: float) -> float:
    """The median of a small sample, or `default` if that has no finite value."""
    sample = values.ravel()[:: max(1, values.size // _CENTRE_SAMPLE)]
    sample = np.sort(sample[np.isfinite(sample)])
    return float(sample[len(sample) // 2]) if sample.size else default


def _cut_out(tiling: Tiling, origin: Sequence[int], shape: Sequence[int]) -> Tiling:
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


def _piece(by_cell: Floats, tiling: Tiling, order: Sequence[int]) -> _Piece:
    """Unfold one table's cells, and put its axes back into the order of the slots."""
    where = tuple(slice(groups[0], groups[-1] + 1) for groups in tiling)
    shape = [where[slot].stop - where[slot].start for slot in order]
    axes = [1 + order.index(slot) for slot in range(_AXES)]
    return _Piece(where=where, sums=by_cell.reshape(_TABLE_POWERS, *shape).transpose(0, *axes))
