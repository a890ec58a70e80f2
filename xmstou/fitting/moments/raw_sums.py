"""The sums from which the paper's raw moments and their weight matrix follow."""

from typing import Any

import numpy as np

from xmstou._types import Array, Floats, Ints

_ANCHORS_PER_SLAB = 2**15


def gram(values: Any, offsets: Ints) -> Any:
    """Return the sum, over anchors, of the outer product of `[g, known]` with itself.

    `g` holds the value, its square, and its product with the value at each offset; where one is
    missing, `known` and `g` are zero. Anchors are the points that have all offsets on the grid.
    """
    before, after = np.maximum(-offsets.min(axis=0), 0), np.maximum(offsets.max(axis=0), 0)
    if not hasattr(values, "dask"):
        return _of_block(values, offsets, before, after).reshape(-1, 2 * len(offsets) + 4)
    import dask.array

    depth = {values.ndim - 4 + a: (int(before[a]), int(after[a])) for a in range(4)}
    padded = dask.array.overlap.overlap(values, depth, "none")
    size = 2 * len(offsets) + 4
    parts = padded.map_blocks(
        _of_block,
        offsets,
        before,
        after,
        chunks=(*[1] * values.ndim, size**2),
        new_axis=values.ndim,
        meta=np.empty((0,) * (values.ndim + 1)),
    )
    return parts.reshape(-1, size**2).sum(axis=0).reshape(size, size)


def _of_block(values: Array, offsets: Ints, before: Ints, after: Ints) -> Floats:
    count = len(offsets) + 2
    total = np.zeros((2 * count, 2 * count))
    stops = values.shape[-4:] - after
    if (stops > before).all():
        frames = max(1, _ANCHORS_PER_SLAB * values.shape[-4] // values.size)
        for start in range(before[0], stops[0], frames):
            low, high = (
                np.append(start, before[1:]),
                np.append(min(start + frames, stops[0]), stops[1:]),
            )
            here, *there = (_window(values, low + shift, high + shift) for shift in (0, *offsets))
            g = np.array([here, here * here, *(here * other for other in there)])
            both = np.vstack([np.nan_to_num(g), ~np.isnan(g)])
            total += both @ both.T
    return total.reshape(*[1] * values.ndim, -1)


def _window(values: Any, low: Ints, high: Ints) -> Floats:
    return np.asarray(values[(..., *map(slice, low, high))], float).ravel()
