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

_POINTS_PER_BOX = 2**20  # such a box stays in the cache, which is worth any cheap cut
_MOST_POINTS_PER_BOX = 2**22  # bounds a box's copies and spectra, at 32 MB each
_MOST_SPECTRA = 2**22  # bounds the values of a box's cross-spectra likewise

# The *room* of a box along an axis is its extent divided by its margin. Halving the box adds about
# 1 / room to the work. So a cut is cheap if the room is ample, and is never made below the least.
_AMPLE_ROOM = 4
_LEAST_ROOM = 2  # each half is then as wide as its margin
_PREFERENCE_FOR_ROWS = 4  # a weight on the room of untransformed axes, whose cuts need no padding


class FftPlan(NamedTuple):
    """Which axes to transform, and how to cut the first points into boxes. Arrays are by axis."""

    transformed: Bools
    extents: Ints  # of one box
    sizes: Ints  # of the whole first block
    margins: Ints  # the range of the shifts: a box needs partners so far beyond itself
    groups: Ints  # their number
    partners: int  # the number of rows with which each row is paired

    def boxes(self) -> Iterator[Box]:
        """Yield boxes that cover the first block."""
        starts = map(range, np.zeros_like(self.sizes), self.sizes, self.extents)
        for corner in itertools.product(*starts):
            start = np.array(corner)
            yield Box(start, np.minimum(start + self.extents, self.sizes))


def cheapest(blocks: Blocks, pairing: Pairing) -> FftPlan | None:
    """Return the cheapest plan, or None if direct sums are cheaper or are the only way."""
    # With few offsets, direct sums cost less than a single transform there and back.
    if pairing.robust or len(pairing.offsets) < 2 * _COST_OF_TRANSFORM:
        return None
    whole = blocks.whole
    shifts = blocks.shifts(pairing.offsets)
    overlaps = blocks.with_partners(whole, shifts)
    useful = overlaps.not_empty()
    if not useful.size:
        return None
    shifts = shifts[useful]
    margins = np.ptp(shifts, axis=0)
    groups = np.array(count_groups(blocks.groups(pairing)))
    # With gaps, the mask and the squares are transformed as well as the values.
    gap_factor = 3.0 if _seems_to_have_gaps(blocks.first) else 1.0

    best = None
    least_cost = float(overlaps.shape[useful].prod(axis=1, dtype=float).sum())
    # A transform mixes all points along its axis, so they must all be in one group.
    candidates = np.flatnonzero((margins > 0) & (groups == 1)).tolist()
    for axes in _subsets(candidates):
        transformed = np.array([axis in axes for axis in range(AXES)])
        row_shifts, _ = distinct_rows(shifts[:, ~transformed])
        plan = FftPlan(
            transformed=transformed,
            extents=whole.stop.copy(),
            sizes=whole.stop,
            margins=margins,
            groups=groups,
            partners=len(row_shifts),
        )
        while (axis := _axis_to_halve(plan)) is not None:
            plan.extents[axis] = (plan.extents[axis] + 1) // 2
        cost = _cost(plan, gap_factor)
        if cost < least_cost:
            best = plan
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
    # The size of the sample is a prime, so that the sample does not follow the rows.
    sample = values.ravel()[:: values.size // 1009 + 1]
    return bool(np.isnan(sample).any())


def _subsets(axes: list[int]) -> Iterator[tuple[int, ...]]:
    """Yield all subsets but the empty one."""
    for count in range(1, len(axes) + 1):
        yield from itertools.combinations(axes, count)


def _cost(plan: FftPlan, gap_factor: float) -> float:
    """Return the cost of all boxes."""
    padded = plan.extents + plan.margins
    row_length = padded[plan.transformed].prod(dtype=float)
    first_rows = plan.extents[~plan.transformed].prod(dtype=float)
    partner_rows = np.minimum(padded, plan.sizes)[~plan.transformed].prod()
    accumulators = plan.partners * np.ceil(plan.groups * plan.extents / plan.sizes).prod()

    # Both ends of the pairs often share their spectra. Totals and counts are transformed back.
    forward = gap_factor * (first_rows + partner_rows) / 2
    backward = 2 * accumulators
    transforms = (forward + backward) * plan.transformed.sum() * _COST_OF_TRANSFORM
    products = gap_factor * first_rows * plan.partners * _COST_OF_PRODUCT
    boxes = np.ceil(plan.sizes / plan.extents).prod()
    return float(boxes * (row_length * (transforms + products) + _COST_OF_BOX))


def _axis_to_halve(plan: FftPlan) -> int | None:
    """Return the axis along which a cut costs least, or None if the boxes are small enough."""
    groups_in_box = np.ceil(plan.groups * plan.extents / plan.sizes)
    row_length = (plan.extents + plan.margins)[plan.transformed].prod()
    too_many_spectra = plan.partners * groups_in_box.prod() * row_length > _MOST_SPECTRA
    if too_many_spectra and groups_in_box.max() > 1:
        return int(groups_in_box.argmax())

    # Beside its own points, a box transforms its margins and about two rows for each partner.
    overhead = plan.margins + np.where(plan.transformed, 1, 2 * plan.partners)
    room = np.where(plan.extents > 1, plan.extents / overhead, 0.0)
    points = plan.extents.prod()
    cheap_to_cut = ~plan.transformed & (room >= _AMPLE_ROOM)
    if points > _POINTS_PER_BOX and cheap_to_cut.any():
        return int(cheap_to_cut.argmax())  # the outermost, which leaves runs of memory whole

    if too_many_spectra:
        room_in_rows = np.where(plan.transformed, room, 0.0)
        if room_in_rows.max() >= _LEAST_ROOM:
            return int(room_in_rows.argmax())
    if points > _MOST_POINTS_PER_BOX and room.max() >= _LEAST_ROOM:
        return int(np.where(plan.transformed, room, _PREFERENCE_FOR_ROWS * room).argmax())
    return None
