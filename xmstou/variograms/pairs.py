"""Sums over the pairs within and between blocks of a raster's values, by the cheaper method."""

import functools
import itertools
import math
from collections.abc import Iterator, Sequence

import numpy as np

from xmstou import _parallel
from xmstou._types import Array, Floats, Ints
from xmstou.variograms import by_fft, by_shifts
from xmstou.variograms.pairing import Blocks, Pairing

_OFFSETS_WORTH_A_COPY = 128
_PAIRS_PER_THREAD = 4e6  # fewer are not worth a thread
_PAIRS_PER_CALL = 1e9  # about half a second, so that Ctrl-C is heard


def sums(values: Array, pairing: Pairing, label: str | None = None) -> Floats:
    """Return the total and the count, on (replicates..., class, 2), from all cores."""
    values = np.asarray(values)
    order = memory_order(values, pairing.groups)
    blocks = _blocks(values, values, order)
    if plan := by_fft.plan(blocks, pairing):
        calls = [
            functools.partial(by_fft.of_box, blocks, pairing, box, plan.axes)
            for box in plan.boxes(blocks)
        ]
    else:
        crossed = np.flatnonzero(pairing.offsets.any(axis=0)).tolist()
        if len(pairing.offsets) >= _OFFSETS_WORTH_A_COPY and crossed in (order[:1], order[1:2]):
            order.insert(
                2, order.pop(order.index(crossed[0]))
            )  # partner rows then lie side by side
            blocks = _blocks(values, values, order)
        boxes = _shares(blocks.first.shape, order, pairing)
        calls = [functools.partial(by_shifts.of_box, blocks, pairing, box) for box in boxes]
    total = np.sum(_parallel.on_threads(calls, label), axis=0)
    return np.reshape(total, (*values.shape[:-4], pairing.size, 2))


def between(
    first: Array, second: Array, pairing: Pairing, origin: Sequence[int], other: Sequence[int]
) -> Floats:
    """Return `sums` for the pairs from one block into another; they start at these indices."""
    blocks = _blocks(first, second, memory_order(first, pairing.groups))._replace(
        origin=origin, other=other
    )
    if plan := by_fft.plan(blocks, pairing):
        parts = [by_fft.of_box(blocks, pairing, box, plan.axes) for box in plan.boxes(blocks)]
    else:
        parts = [by_shifts.of_box(blocks, pairing, blocks.whole)]
    return np.reshape(np.sum(parts, axis=0), (*first.shape[:-4], pairing.size, 2))


def _blocks(first: Array, second: Array, order: list[int]) -> Blocks:
    packed = pack(first, order)
    return Blocks(packed, packed if second is first else pack(second, order), order)


def memory_order(values: Array, groups: Sequence[Ints] = ()) -> list[int]:
    """Return the four axes from outermost to innermost: as stored, unless that makes rows short."""
    shape, strides = values.shape[-4:], values.strides[-4:]
    order = sorted(range(4), key=lambda axis: (shape[axis] > 1, -abs(strides[axis])))
    run = [
        shape[a] if not groups else min(shape[a], len(groups[a]) / (groups[a][-1] + 1))
        for a in range(4)
    ]
    if run[order[-1]] < 8 and max(run) > 2 * run[order[-1]]:
        order.append(order.pop(order.index(int(np.argmax(run)))))
    return order


def pack(values: Array, order: Sequence[int]) -> Array:
    """Return contiguous, read-only floats on (replicate, axes in `order`); copied if need be."""
    lead = values.ndim - 4
    turned = values.transpose(*range(lead), *(lead + axis for axis in order))
    dtype = np.float32 if values.dtype == np.float32 else np.float64
    packed = np.ascontiguousarray(turned, dtype).reshape(-1, *turned.shape[lead:])
    packed.flags.writeable = False  # one compiled version then serves all input
    return packed


def _shares(shape: tuple[int, ...], order: list[int], pairing: Pairing) -> Iterator[Ints]:
    """Boxes of first points, one for each call, cut along the axis that pairs cross least."""
    from dask.system import CPU_COUNT

    pairs = math.prod(shape) * len(pairing.offsets)
    count = min(CPU_COUNT, int(pairs / _PAIRS_PER_THREAD) + 1)
    count *= math.ceil(pairs / _PAIRS_PER_CALL / count) or 1
    reach = np.abs(pairing.offsets[:, order]).mean(axis=0) if len(pairing.offsets) else np.zeros(4)
    axis = min(range(4), key=lambda a: (shape[a + 1] < count, a == 3, reach[a] / shape[a + 1]))
    edges = np.unique(np.linspace(0, shape[axis + 1], count + 1).astype(int))
    for start, stop in itertools.pairwise(edges):
        box = np.array([(0, size) for size in shape[1:]])
        box[axis] = start, stop
        yield box
