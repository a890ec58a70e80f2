"""Sums over pairs, one offset at a time. It serves every grid and both estimators."""

import math

import numpy as np

from xmstou._types import Array, Bools, Floats, Ints
from xmstou.variograms.pairing import Blocks, Pairing

_MOST_TARGETS = 2**19  # held at one time


def of_box(blocks: Blocks, pairing: Pairing, box: Ints, wanted: Bools | None = None) -> Floats:
    """Return the sums on (replicate, class, total or count), for the `wanted` offsets or all."""
    from xmstou.variograms.kernels import sum_pairs

    first, second, order = blocks[:3]
    out = np.zeros((len(first), pairing.size, 2))
    offsets = blocks.shifts(pairing.offsets)
    starts = np.maximum(box[:, 0], -offsets)
    stops = np.minimum(box[:, 1], np.array(second.shape[1:]) - offsets)
    own = blocks.groups(pairing)
    numbers = [np.arange(own[order.index(a)][0], own[order.index(a)][-1] + 1) for a in range(4)]
    counts = [len(numbers[axis]) for axis in order]
    groups = np.zeros((3, max(first.shape[1:4])), np.int64)
    for row, labels in zip(groups, own, strict=False):
        row[: len(labels)] = labels - labels[0]
    edges = np.searchsorted(own[3], np.arange(own[3][0], own[3][-1] + 2))

    # The axis that an offset crosses first is walked fastest, so its partner rows stay in cache.
    crossed = np.column_stack([pairing.offsets[:, order[:2]] != 0, np.ones(len(offsets))]).argmax(1)
    useful = (starts < stops).all(axis=1) & (True if wanted is None else wanted)
    for fastest in range(3):
        walk = [*(axis for axis in range(3) if axis != fastest), fastest, 3]
        chosen = np.flatnonzero((crossed == fastest) & useful)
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
