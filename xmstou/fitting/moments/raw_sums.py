"""The sums from which the paper's raw moments and their weight matrix follow.

An *anchor* is a point `x` from which all the offsets `h_1, ..., h_m` stay on the grid. It has the
terms::

    g(x) = [z(x), z(x)², z(x) z(x + h_1), ..., z(x) z(x + h_m)]

The raw moments are the means of `g`. The weight matrix needs the means of `(g - μ)(g - μ)'`, where
`μ` is known only after a first fit. Both follow from one Gram matrix, the sum of the outer products
of `g`, so the data need no second pass.

References
----------
Nguyen and Veraart (2018), Bridging between short-range and long-range dependence with mixed
spatio-temporal Ornstein-Uhlenbeck processes, Stochastics 90, 1023-1052.
"""

from typing import Any

import numpy as np

from xmstou._types import Array, Floats, Ints
from xmstou.coordinates import LEVEL, SLOTS, TIME

_ANCHORS_PER_SLAB = 2**15  # each term then takes 256 kB, however large the data


def gram(values: Any, offsets: Ints) -> Any:
    """Return the sum over all anchors of the outer product of `[g, known]` with itself.

    `known` is 1 for each term of `g` that has no missing value. For any other term, both `g` and
    `known` are zero. Lazy values give a lazy result.
    """
    if not hasattr(values, "dask"):
        return _gram_of_block(values, offsets)
    import dask.array

    # With this overlap, each anchor is an anchor of exactly one chunk.
    before, after = _margins(offsets)
    leading = values.ndim - len(SLOTS)
    depth = {leading + slot: (int(before[slot]), int(after[slot])) for slot in range(len(SLOTS))}
    overlapping = dask.array.overlap.overlap(values, depth, boundary="none")

    size = _size_of_gram(offsets)
    by_chunk = overlapping.map_blocks(
        _gram_of_chunk,
        offsets,
        chunks=(1,) * values.ndim + (size**2,),
        new_axis=values.ndim,
        meta=np.empty((0,) * (values.ndim + 1)),
    )
    return by_chunk.reshape(-1, size**2).sum(axis=0).reshape(size, size)


def _size_of_gram(offsets: Ints) -> int:
    return 2 * (2 + len(offsets))  # the value and its square are terms too


def _margins(offsets: Ints) -> tuple[Ints, Ints]:
    """How many indices at the start and at the end of each axis hold no anchors."""
    before = np.maximum(-offsets.min(axis=0), 0)
    after = np.maximum(offsets.max(axis=0), 0)
    return before, after


def _gram_of_chunk(values: Array, offsets: Ints) -> Floats:
    """The Gram matrix, flattened along a new last axis."""
    return _gram_of_block(values, offsets).reshape((1,) * values.ndim + (-1,))


def _gram_of_block(values: Array, offsets: Ints) -> Floats:
    size = _size_of_gram(offsets)
    total = np.zeros((size, size))
    shape = values.shape[-len(SLOTS) :]
    start, after = _margins(offsets)
    stop = shape - after
    if (stop <= start).any():
        return total

    frames_per_slab = max(1, _ANCHORS_PER_SLAB * shape[TIME] // values.size)
    for frame in range(start[TIME], stop[TIME], frames_per_slab):
        slab_start = np.append(frame, start[LEVEL:])
        slab_stop = np.append(min(frame + frames_per_slab, stop[TIME]), stop[LEVEL:])
        anchors = _window(values, slab_start, slab_stop)
        terms = [anchors, anchors * anchors]
        for offset in offsets:
            terms.append(anchors * _window(values, slab_start + offset, slab_stop + offset))
        g = np.array(terms)
        g_and_known = np.vstack([np.nan_to_num(g), ~np.isnan(g)])
        total += g_and_known @ g_and_known.T
    return total


def _window(values: Array, start: Ints, stop: Ints) -> Floats:
    """The values of all replicates in a box, as flat float64."""
    box: tuple[Any, ...] = (..., *map(slice, start, stop))
    return np.asarray(values[box], np.float64).ravel()
