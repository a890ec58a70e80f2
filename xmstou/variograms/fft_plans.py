"""Chooses the axes that `by_fft` transforms, and the boxes into which it cuts the data.

Costs are in units of one pair that is summed directly. They are rough, and decide only the speed.
"""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from xmstou._types import Array, Bools, Ints
from xmstou.variograms.pairing import AXES, Blocks, Box, Pairing, count_groups

_COST_OF_TRANSFORM = 20.0  # for each value and each transformed axis
_COST_OF_PRODUCT = 3.0  # for each value and each partner row
_COST_OF_BOX = 2e6  # the fixed work of setting one up
_COST_OF_GAPS = 3.0  # a factor, as the mask and the squares are then transformed too
_SAMPLE_SIZE = 1009  # values that are searched for gaps; a prime, so as not to follow the rows

_POINTS_PER_BOX = 2**20  # boxes that stay in the cache; they are cut so only if that costs little
_MOST_POINTS_PER_BOX = 2**22  # bounds a box's copies and spectra, at 32 MB each
_MOST_SPECTRA = 2**22  # bounds the values of a box's cross-spectra likewise

# A box's *room* along an axis is its extent over its margin. Halving it adds about 1 / room to the
# work, so a cut is cheap from the first of these on, and bearable from the second.
_AMPLE_ROOM = 4
_LEAST_ROOM = 2  # each half is then as wide as its margin
_PREFERENCE_FOR_ROWS = 4  # a weight on the room of untransformed axes, whose cuts need no padding


class Plan(NamedTuple):
    """The axes to transform, and the size along each axis of the boxes that are taken in turn."""

    axes: tuple[int, ...]
    extents: Ints

    def boxes(self, blocks: Blocks) -> Iterator[Box]:
        """Yield boxes that cover the first block."""
        sizes = blocks.first.shape[1:]
        starts = [range(0, size, extent) for size, extent in zip(sizes, self.extents, strict=True)]
        for corner in itertools.product(*starts):
            start = np.array(corner)
            yield Box(start, np.minimum(start + self.extents, sizes))


class _Work(NamedTuple):
    """What the cost depends on, if one set of axes is transformed."""

    sizes: Ints  # of the first block, by axis
    margins: Ints  # by axis, the range of the shifts
    groups: Ints  # by axis, their number
    transformed: Bools  # by axis
    partners: int  # the rows that each row meets


def too_few_offsets(pairing: Pairing) -> bool:
    """Tell whether direct sums cost less than a single transform there and back."""
    return len(pairing.offsets) < 2 * _COST_OF_TRANSFORM


def cheapest(blocks: Blocks, pairing: Pairing) -> Plan | None:
    """Return the cheapest plan, or None if direct sums are cheaper still."""
    whole = blocks.whole
    shifts = blocks.shifts(pairing.offsets)
    overlaps = blocks.with_partners(whole, shifts)
    useful = overlaps.not_empty()
    if not useful.size:
        return None
    shifts = shifts[useful]
    margins = np.ptp(shifts, axis=0)
    groups = np.array(count_groups(blocks.groups(pairing)))
    gap_factor = _COST_OF_GAPS if _seems_to_have_gaps(blocks.first) else 1.0

    best = None
    least_cost = float(overlaps.shape[useful].prod(axis=1, dtype=float).sum())
    # A transform mixes all points along its axis, so they must be of one group.
    candidates = np.flatnonzero((margins > 0) & (groups == 1)).tolist()
    for axes in _subsets(candidates):
        transformed = np.array([axis in axes for axis in range(AXES)])
        row_shifts, _ = distinct_rows(shifts[:, ~transformed])
        work = _Work(
            sizes=whole.stop,
            margins=margins,
            groups=groups,
            transformed=transformed,
            partners=len(row_shifts),
        )
        extents = _box_extents(work)
        cost = _cost(work, extents, gap_factor)
        if cost < least_cost:
            best = Plan(axes=axes, extents=extents)
            least_cost = cost
    return best


def distinct_rows(table: Ints) -> tuple[Ints, Ints]:
    """Return the distinct rows of a table, and which of them each row is.

    Each row is coded as one number, which sorts far quicker than `np.unique(table, axis=0)`.
    """
    if table.shape[1] == 0:
        return table[:1], np.zeros(len(table), np.int64)
    from_zero = table - table.min(axis=0)
    codes = np.ravel_multi_index(tuple(from_zero.T), tuple(from_zero.max(axis=0) + 1))
    _, firsts, inverse = np.unique(codes, return_index=True, return_inverse=True)
    return table[firsts], inverse


def _seems_to_have_gaps(values: Array) -> bool:
    sample = values.ravel()[:: values.size // _SAMPLE_SIZE + 1]
    return bool(np.isnan(sample).any())


def _subsets(axes: list[int]) -> Iterator[tuple[int, ...]]:
    """Yield all subsets but the empty one."""
    for count in range(1, len(axes) + 1):
        yield from itertools.combinations(axes, count)


def _cost(work: _Work, extents: Ints, gap_factor: float) -> float:
    """Return the cost of all boxes, if they have these extents."""
    padded = extents + work.margins
    row_length = padded[work.transformed].prod(dtype=float)
    first_rows = extents[~work.transformed].prod(dtype=float)
    partner_rows = np.minimum(padded, work.sizes)[~work.transformed].prod()
    targets = work.partners * np.ceil(work.groups * extents / work.sizes).prod()

    # Both ends of the pairs often share their spectra. Totals and counts are transformed back.
    forward = gap_factor * (first_rows + partner_rows) / 2
    backward = 2 * targets
    transforms = (forward + backward) * work.transformed.sum() * _COST_OF_TRANSFORM
    products = gap_factor * first_rows * work.partners * _COST_OF_PRODUCT
    boxes = np.ceil(work.sizes / extents).prod()
    return float(boxes * (row_length * (transforms + products) + _COST_OF_BOX))


def _box_extents(work: _Work) -> Ints:
    """Start from the whole block, and halve it for as long as it is too large."""
    extents = work.sizes.copy()
    while (axis := _axis_to_halve(work, extents)) is not None:
        extents[axis] = (extents[axis] + 1) // 2
    return extents


def _axis_to_halve(work: _Work, extents: Ints) -> int | None:
    """Return the axis along which a box that is too large loses least by a cut; or None."""
    groups_in_box = np.ceil(work.groups * extents / work.sizes)
    row_length = (extents + work.margins)[work.transformed].prod()
    too_many_spectra = work.partners * groups_in_box.prod() * row_length > _MOST_SPECTRA
    if too_many_spectra and groups_in_box.max() > 1:
        return int(groups_in_box.argmax())

    # Each box transforms its margins, and for each partner a row or two besides.
    overhead = work.margins + np.where(work.transformed, 1, 2 * work.partners)
    room = np.where(extents > 1, extents / overhead, 0.0)
    points = extents.prod()
    cheap_to_cut = ~work.transformed & (room >= _AMPLE_ROOM)
    if points > _POINTS_PER_BOX and cheap_to_cut.any():
        return int(cheap_to_cut.argmax())  # the outermost, which leaves runs of memory whole

    if too_many_spectra:
        room_in_rows = np.where(work.transformed, room, 0.0)
        if room_in_rows.max() >= _LEAST_ROOM:
            return int(room_in_rows.argmax())
    if points > _MOST_POINTS_PER_BOX and room.max() >= _LEAST_ROOM:
        return int(np.where(work.transformed, room, _PREFERENCE_FOR_ROWS * room).argmax())
    return None
