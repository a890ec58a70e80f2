"""Sums over pairs, one offset at a time. It serves every grid and both estimators.

The cost is the number of points times the number of offsets.
"""

import math

import numpy as np

from xmstou._types import Array, Floats, Ints
from xmstou.variograms.pairing import AXES, Blocks, Box, Pairing, count_groups

_OUTER_AXES = AXES - 1  # the kernel walks these, and sums along rows of the last


def sums_in_box(blocks: Blocks, pairing: Pairing, box: Box, only: Ints | None = None) -> Floats:
    """Return the sums on (replicate, class, 2) over the pairs whose first points lie in `box`.

    If `only` is given, it lists the offsets to take.
    """
    from xmstou.variograms.kernels import sum_pairs

    sums = np.zeros((len(blocks.first), pairing.size, 2))
    shifts = blocks.shifts(pairing.offsets)
    overlaps = blocks.with_partners(box, shifts)
    useful = overlaps.not_empty()
    if only is not None:
        useful = np.intersect1d(useful, only)

    groups = blocks.groups(pairing)
    outer_groups = _renumbered_from_zero(groups[:_OUTER_AXES])
    row_groups = groups[-1]
    row_edges = np.searchsorted(row_groups, np.arange(row_groups[0], row_groups[-1] + 2))
    first_strides = _strides(blocks.first)
    second_strides = _strides(blocks.second)
    # The table of classes for a batch of offsets takes about 4 MB.
    batch_size = max(1, 2**19 // math.prod(count_groups(groups)))

    for walk, offset_numbers in _walks(pairing.offsets[:, blocks.order], useful):
        # The first stride, which is that of the replicates or of the offsets, stays in front.
        stride_order = [0] + [axis + 1 for axis in walk]
        for start in range(0, len(offset_numbers), batch_size):
            batch = offset_numbers[start : start + batch_size]
            classes = np.ascontiguousarray(blocks.classes(pairing, batch, groups), np.int64)
            boxes = Box(overlaps.start[batch].take(walk, 1), overlaps.stop[batch].take(walk, 1))
            hull = boxes.hull()
            sum_pairs(
                first=blocks.first.ravel(),
                first_strides=first_strides[stride_order],
                second=blocks.second.ravel(),
                second_strides=second_strides[stride_order],
                classes=classes.ravel(),
                class_strides=_strides(classes, broadcast=True)[stride_order],
                shifts=shifts[batch] @ second_strides[1:],
                starts=boxes.start,
                stops=boxes.stop,
                hull_start=hull.start,
                hull_stop=hull.stop,
                outer_groups=outer_groups[walk[:_OUTER_AXES]],
                row_edges=row_edges,
                robust=pairing.robust,
                out=sums,
            )
    return sums


def _walks(offsets: Ints, useful: Ints) -> list[tuple[list[int], Ints]]:
    """Return orders in which to walk the axes, each with the `useful` offsets that it suits.

    The outermost axis that an offset crosses is walked fastest. Rows that have served as partners
    are then still in the cache when their turn comes as first points.
    """
    crosses = offsets[useful, :_OUTER_AXES] != 0
    crosses[:, -1] = True  # offsets that stay within their row keep the order of memory
    outermost_crossed = crosses.argmax(axis=1)
    walks = []
    for fastest in range(_OUTER_AXES):
        slower = [axis for axis in range(_OUTER_AXES) if axis != fastest]
        walks.append(([*slower, fastest, AXES - 1], useful[outermost_crossed == fastest]))
    return walks


def _renumbered_from_zero(groups: list[Ints]) -> Ints:
    """Return the groups of each axis as a row of one table, which is padded with zeros."""
    table = np.zeros((len(groups), max(map(len, groups))), np.int64)
    for row, labels in zip(table, groups, strict=True):
        row[: len(labels)] = labels - labels[0]
    return table


def _strides(array: Array, broadcast: bool = False) -> Ints:
    """Return a contiguous array's strides in elements. To `broadcast`, an axis of one gets 0."""
    strides = []
    for axis, size in enumerate(array.shape):
        strides.append(0 if broadcast and size == 1 else math.prod(array.shape[axis + 1 :]))
    return np.array(strides)
