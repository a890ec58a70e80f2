"""Sums over the pairs within and between blocks of a raster's values."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from xmstou import _parallel
from xmstou._types import Array, Floats, Ints

_MOST_TARGETS = 2**19  # held at one time
_OFFSETS_WORTH_A_COPY = 128
_PAIRS_PER_THREAD = 4e6  # fewer are not worth a thread
_PAIRS_PER_CALL = 1e9  # about half a second, so that Ctrl-C is heard


@dataclasses.dataclass(frozen=True, eq=False)
class Pairing:
    """Which pairs to form, and the `size` classes into which they are summed.

    A pair is a point and the one `offsets[k]` further on. Along each axis, `groups` numbers runs of
    first points that are alike. `classify(ks, group numbers by axis)` returns the class, or -1, in
    a shape that broadcasts to (offset, group, group, group, group).
    """

    offsets: Ints
    groups: Sequence[Ints]
    size: int
    classify: Callable[[Ints, Sequence[Ints]], Ints]
    robust: bool = False


def sums(values: Array, pairing: Pairing, label: str | None = None) -> Floats:
    """Return the total and the count, on (replicates..., class, 2), from all cores."""
    values = np.asarray(values)
    order = memory_order(values, pairing.groups)
    crossed = np.flatnonzero(pairing.offsets.any(axis=0)).tolist()
    if len(pairing.offsets) >= _OFFSETS_WORTH_A_COPY and crossed in (order[:1], order[1:2]):
        order.insert(2, order.pop(order.index(crossed[0])))  # partner rows then lie side by side
    packed = pack(values, order)
    run = functools.partial(_sum_packed, packed, packed, order, pairing, (0,) * 4, (0,) * 4)
    calls = [functools.partial(run, box) for box in _shares(packed.shape, order, pairing)]
    total = np.sum(_parallel.on_threads(calls, label), axis=0)
    return np.reshape(total, (*values.shape[:-4], pairing.size, 2))


def between(
    first: Array, second: Array, pairing: Pairing, origin: Sequence[int], other: Sequence[int]
) -> Floats:
    """Return `sums` for the pairs from one block into another; they start at these indices."""
    order = memory_order(first, pairing.groups)
    packed = pack(first, order)
    partner = packed if second is first else pack(second, order)
    box = np.array([(0, size) for size in packed.shape[1:]])
    total = _sum_packed(packed, partner, order, pairing, origin, other, box)
    return total.reshape(*first.shape[:-4], pairing.size, 2)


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


def _sum_packed(
    first: Array,
    second: Array,
    order: list[int],
    pairing: Pairing,
    origin: Sequence[int],
    other: Sequence[int],
    box: Ints,
) -> Floats:
    from xmstou.variograms.kernels import sum_pairs

    out = np.zeros((len(first), pairing.size, 2))
    offsets = (pairing.offsets + np.subtract(origin, other))[:, order]
    starts = np.maximum(box[:, 0], -offsets)
    stops = np.minimum(box[:, 1], np.array(second.shape[1:]) - offsets)
    own = [
        pairing.groups[a][origin[a] :][:size]
        for a, size in zip(order, first.shape[1:], strict=True)
    ]
    numbers = [np.arange(own[order.index(a)][0], own[order.index(a)][-1] + 1) for a in range(4)]
    counts = [len(numbers[axis]) for axis in order]
    groups = np.zeros((3, max(first.shape[1:4])), np.int64)
    for row, labels in zip(groups, own, strict=False):
        row[: len(labels)] = labels - labels[0]
    edges = np.searchsorted(own[3], np.arange(own[3][0], own[3][-1] + 2))

    # The axis that an offset crosses first is walked fastest, so its partner rows stay in cache.
    crossed = np.column_stack([pairing.offsets[:, order[:2]] != 0, np.ones(len(offsets))]).argmax(1)
    for fastest in range(3):
        walk = [*(axis for axis in range(3) if axis != fastest), fastest, 3]
        chosen = np.flatnonzero((crossed == fastest) & (starts < stops).all(axis=1))
        batch = max(1, _MOST_TARGETS // math.prod(counts))
        for ks in (chosen[i : i + batch] for i in range(0, len(chosen), batch)):
            targets = pairing.classify(ks, numbers).transpose(0, *(axis + 1 for axis in order))
            targets = np.ascontiguousarray(targets, np.int64)
            strides = np.array([_strides(array) for array in (first, second, targets)])
            strides[2] *= np.array(targets.shape) > 1  # which broadcasts it
            boxes = np.stack([starts[ks], stops[ks]], axis=-1)[:, walk].copy()
            sum_pairs(
                first.ravel(),
                second.ravel(),
                strides[:, [*(axis + 1 for axis in walk), 0]].copy(),
                offsets[ks] @ strides[1, 1:],
                boxes,
                np.column_stack([boxes[..., 0].min(axis=0), boxes[..., 1].max(axis=0)]),
                groups[walk[:3]],
                edges,
                targets.ravel(),
                pairing.robust,
                out,
            )
    return out


def _strides(array: Array) -> list[int]:
    return [math.prod(array.shape[axis + 1 :]) for axis in range(array.ndim)]
