"""Sums over the pairs of a grid's values in memory, by the cheaper of `by_shifts` and `by_fft`."""

import functools
import itertools
import math
from collections.abc import Iterator, Sequence

import numpy as np

from xmstou import _parallel
from xmstou._types import Array, Floats, Ints
from xmstou.variograms import by_fft, by_shifts, fft_plans
from xmstou.variograms.pairing import AXES, Blocks, Box, Pairing

_OFFSETS_WORTH_A_COPY = 128  # the values are then read so often that one more pass is negligible
_SHORTEST_ROW = 8  # a row of fewer values does not fill the processor's vector registers
_PAIRS_PER_THREAD = 4e6  # fewer are not worth a thread
_PAIRS_PER_CALL = 1e9  # about half a second, so that Ctrl-C is heard


def sums(values: Array, pairing: Pairing, label: str | None = None) -> Floats:
    """Return the sums on (replicates..., class, 2), from all cores.

    `values` are on (replicates..., time, z, y, x). A `label` shows progress if the work takes long.
    """
    values = np.asarray(values)
    blocks = _with_itself(values, memory_order(values, pairing.groups))
    if plan := fft_plans.cheapest(blocks, pairing):
        sum_box = functools.partial(by_fft.sums_in_box, plan=plan)
        boxes = plan.boxes()
    else:
        order = _with_partner_rows_adjacent(blocks.order, pairing.offsets)
        if order != blocks.order:
            blocks = _with_itself(values, order)
        sum_box = functools.partial(by_shifts.sums_in_box)
        boxes = _boxes_for_threads(blocks, pairing)
    calls = [functools.partial(sum_box, blocks, pairing, box) for box in boxes]
    return _added_up(_parallel.on_threads(calls, label), values)


def sums_between(
    first: Array,
    second: Array,
    pairing: Pairing,
    first_origin: Sequence[int],
    second_origin: Sequence[int],
) -> Floats:
    """Return the sums over the pairs from one block of a grid into another, on this thread.

    The origins are the indices in the whole grid at which the blocks start. The sums lie on
    (replicates..., 1, class, 2), so that Dask can join those of many blocks and add them up.
    """
    order = memory_order(first, pairing.groups)
    packed = pack(first, order)
    blocks = Blocks(
        first=packed,
        second=packed if second is first else pack(second, order),
        order=order,
        first_origin=first_origin,
        second_origin=second_origin,
    )
    if plan := fft_plans.cheapest(blocks, pairing):
        parts = [by_fft.sums_in_box(blocks, pairing, box, plan) for box in plan.boxes()]
    else:
        parts = [by_shifts.sums_in_box(blocks, pairing, blocks.whole)]
    return _added_up(parts, first)[..., None, :, :]


def memory_order(values: Array, groups: Sequence[Ints] = ()) -> list[int]:
    """Return the order in which to lay out the four axes, from outermost to innermost.

    It is the order in which they are stored, unless the innermost loop would then be too short.
    That loop covers one of the `groups` along a row at a time.
    """
    shape = values.shape[-AXES:]
    strides = values.strides[-AXES:]
    # Axes of one point go first, whatever their strides say.
    order = sorted(range(AXES), key=lambda axis: (shape[axis] > 1, -abs(strides[axis])))

    run_lengths: list[float] = list(shape)
    for axis, labels in enumerate(groups):
        run_lengths[axis] = min(shape[axis], len(labels) / (labels[-1] + 1))
    as_stored = run_lengths[order[-1]]
    longest = max(run_lengths)
    # Another order costs a copy, so it must at least double the length.
    if as_stored < _SHORTEST_ROW and longest > 2 * as_stored:
        innermost = run_lengths.index(longest)
        order.remove(innermost)
        order.append(innermost)
    return order


def pack(values: Array, order: Sequence[int]) -> Array:
    """Return contiguous, read-only floats on (replicate, axes in `order`); copied if need be."""
    leading = values.ndim - AXES
    reordered = values.transpose(list(range(leading)) + [leading + axis for axis in order])
    dtype = np.float32 if values.dtype == np.float32 else np.float64
    packed = np.ascontiguousarray(reordered, dtype).reshape(-1, *reordered.shape[leading:])
    packed.flags.writeable = False  # one compiled version then serves all input
    return packed


def _with_itself(values: Array, order: list[int]) -> Blocks:
    packed = pack(values, order)
    return Blocks(first=packed, second=packed, order=order)


def _added_up(parts: Sequence[Floats], values: Array) -> Floats:
    """Add up sums on (replicate, class, 2), and give them the leading axes of `values`."""
    total: Floats = np.sum(parts, axis=0)
    return total.reshape(values.shape[:-AXES] + total.shape[1:])


def _with_partner_rows_adjacent(order: list[int], offsets: Ints) -> list[int]:
    """If many offsets all lie along one outer axis, move that axis next to the innermost."""
    if len(offsets) < _OFFSETS_WORTH_A_COPY:
        return order
    crossed = np.flatnonzero(offsets.any(axis=0)).tolist()
    if len(crossed) != 1 or crossed[0] == order[-1]:
        return order
    outer = [axis for axis in order[:-1] if axis != crossed[0]]
    return [*outer, crossed[0], order[-1]]


def _boxes_for_threads(blocks: Blocks, pairing: Pairing) -> Iterator[Box]:
    """Cut the first points into boxes, of which each thread gets equally many."""
    from dask.system import CPU_COUNT

    pair_count = blocks.first.size * len(pairing.offsets)
    threads = min(CPU_COUNT, int(pair_count / _PAIRS_PER_THREAD) + 1)
    box_count = threads * max(1, math.ceil(pair_count / _PAIRS_PER_CALL / threads))

    sizes = blocks.first.shape[1:]
    total_reach = np.abs(pairing.offsets[:, blocks.order]).sum(axis=0)

    def drawbacks(axis: int) -> tuple[bool, bool, float]:
        """Rank an axis to cut along: worst if too short, then if rows shorten or pairs cross."""
        return sizes[axis] < box_count, axis == AXES - 1, total_reach[axis] / sizes[axis]

    axis = min(range(AXES), key=drawbacks)
    edges = np.unique(np.linspace(0, sizes[axis], box_count + 1).astype(int))
    for start, stop in itertools.pairwise(edges):
        box = blocks.whole
        box.start[axis] = start
        box.stop[axis] = stop
        yield box
