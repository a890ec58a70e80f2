"""Matheron's sums for many offsets at once, by Marcotte's method of FFTs.

Let `m` be one where there is a value and zero elsewhere, and let `z` be the centred values, with
zeros in the gaps. Expanding `(z₁ - z₂)²` turns the sums at all offsets `h` into correlations,
`(f ⋆ g)(h) = Σ f(x) g(x + h)`, each of which is a product of Fourier transforms::

    count = m₁ ⋆ m₂        total = z₁² ⋆ m₂ + m₁ ⋆ z₂² - 2 z₁ ⋆ z₂

An axis can be transformed only if the class of a pair does not change along it. On the globe, for
example, distance changes with latitude, so only longitude can be. A *row* here is the part of the
array that has fixed indices along all untransformed axes. Each row of the first block is correlated
with each of its partner rows. Pairs of rows with the same shift between them and the same group
have the same classes, so their cross-spectra are added up in one *accumulator*.

References
----------
Marcotte (1996), "Fast variogram computation with FFT", Computers & Geosciences 22(10), 1175-1186.
"""

import math
from typing import NamedTuple

import numpy as np
import scipy

from xmstou._types import Array, Floats, Ints
from xmstou.variograms import by_shifts, cross_spectra, fft_plans
from xmstou.variograms.cross_spectra import Links
from xmstou.variograms.fft_plans import FftPlan
from xmstou.variograms.pairing import (
    COUNT,
    NO_CLASS,
    TOTAL,
    Blocks,
    Box,
    Pairing,
    count_groups,
)

# A total's rounding error is about 1e-15 of the values' sum of squares. A total above this share of
# that sum therefore keeps 10 digits.
_SMALLEST_SHARE = 1e-5


class _Layout(NamedTuple):
    """What to correlate for one box, and where in the result each offset is found."""

    first: Box | None  # the region of the first points; None if the second region serves for both
    second: Box  # the region of their partners
    links: Links
    lengths: tuple[int, ...]  # of the transforms
    offset_numbers: Ints  # of the offsets that have pairs in the box
    classes: Ints  # on (offset, group)
    accumulators: Ints  # on (offset, group)
    circular_shifts: tuple[Ints, ...]  # for each transformed axis, on (offset, 1)


def sums_in_box(blocks: Blocks, pairing: Pairing, box: Box, plan: FftPlan) -> Floats:
    """Return the sums on (replicate, class, 2) over the pairs whose first points lie in `box`.

    Offsets whose totals would lose digits by cancellation, as on very smooth data, are summed
    directly.
    """
    sums = np.zeros((len(blocks.first), pairing.size, 2))
    transformed = np.flatnonzero(plan.transformed).tolist()
    others = np.flatnonzero(~plan.transformed).tolist()
    layout = _lay_out(blocks, pairing, box, transformed, others)
    if layout is None:
        return sums

    for replicate in range(len(sums)):
        second = blocks.second[replicate][layout.second.slices].transpose(others + transformed)
        first = second
        if layout.first is not None:
            first = blocks.first[replicate][layout.first.slices].transpose(others + transformed)
        imprecise = _sum_precise_offsets(first, second, layout, sums[replicate])
        if imprecise.size:
            alone = blocks._replace(
                first=blocks.first[replicate : replicate + 1],
                second=blocks.second[replicate : replicate + 1],
            )
            sums[replicate] += by_shifts.sums_in_box(alone, pairing, box, only=imprecise)[0]
    return sums


def _sum_precise_offsets(first: Array, second: Array, layout: _Layout, out: Floats) -> Ints:
    """Set `out` to the sums over the precise offsets. Return the numbers of the imprecise ones."""
    correlations = cross_spectra.correlate(first, second, layout.links, layout.lengths)
    at_offsets = (layout.accumulators, *layout.circular_shifts)
    totals = correlations.totals[at_offsets]
    counts = np.rint(correlations.counts[at_offsets])

    # Infinite data give totals of NaN, which count as imprecise.
    is_precise = totals >= _SMALLEST_SHARE * correlations.sums_of_squares[layout.accumulators]
    used = (layout.classes != NO_CLASS) & (counts != 0)
    imprecise = (used & ~is_precise).any(axis=1)
    used[imprecise] = False

    classes = layout.classes[used]
    out[:, TOTAL] = np.bincount(classes, totals[used], len(out))
    out[:, COUNT] = np.bincount(classes, counts[used], len(out))
    return np.asarray(layout.offset_numbers[imprecise])


def _lay_out(
    blocks: Blocks, pairing: Pairing, box: Box, transformed: list[int], others: list[int]
) -> _Layout | None:
    """Return the layout of a box, or None if no pair starts in it."""
    shifts = blocks.shifts(pairing.offsets)
    overlaps = blocks.with_partners(box, shifts)
    offset_numbers = overlaps.not_empty()
    if not offset_numbers.size:
        return None
    shifts = shifts[offset_numbers]
    overlaps = overlaps.take(offset_numbers)
    first = overlaps.hull()
    second = Box(overlaps.start + shifts, overlaps.stop + shifts).hull()
    is_one_block = blocks.first is blocks.second
    common = _common_region(first, second, box, transformed) if is_one_block else None
    if common is not None:
        first.start[transformed] = common.start[transformed]
        first.stop[transformed] = common.stop[transformed]
        second = common
    shifts = shifts + first.start - second.start  # from region to region

    in_region = zip(blocks.groups(pairing), first.slices, strict=True)
    groups = [labels[part] for labels, part in in_region]
    classes = blocks.classes(pairing, offset_numbers, groups)
    classes = np.broadcast_to(classes, [len(shifts), *count_groups(groups)])
    classes = classes.reshape(len(shifts), -1)
    group_count = classes.shape[1]

    row_shifts, row_shift_numbers = fft_plans.distinct_rows(shifts[:, others])
    lengths = _transform_lengths(first, second, shifts, transformed)
    circular_shifts = shifts[:, transformed] % lengths
    return _Layout(
        first=first if common is None else None,
        second=second,
        links=_links(first, second, common is not None, groups, row_shifts, others),
        lengths=lengths,
        offset_numbers=offset_numbers,
        classes=classes,
        accumulators=row_shift_numbers[:, None] * group_count + np.arange(group_count),
        circular_shifts=tuple(circular_shifts.T[:, :, None]),
    )


def _common_region(first: Box, second: Box, box: Box, transformed: list[int]) -> Box | None:
    """Return one region around both ends of the pairs, if its spectra can serve for both."""
    both = Box(np.minimum(first.start, second.start), np.maximum(first.stop, second.stop))
    # Whole rows of this region are taken as first points, so they must not reach beyond the box.
    fits_box = ((both.start == box.start) & (both.stop == box.stop))[transformed].all()
    # If the partners lie far off, one region around both ends is more work than two.
    saves_work = both.shape.prod() < 2 * second.shape.prod()
    return both if fits_box and saves_work else None


def _transform_lengths(
    first: Box, second: Box, shifts: Ints, transformed: list[int]
) -> tuple[int, ...]:
    """Return fast lengths that hold both regions, with so many zeros that no shift wraps round."""
    first_needs = first.shape + np.maximum(shifts.max(axis=0), 0)
    second_needs = second.shape - np.minimum(shifts.min(axis=0), 0)
    needed = np.maximum(first_needs, second_needs)[transformed]
    return tuple(scipy.fft.next_fast_len(length, real=True) for length in needed.tolist())


def _links(
    first: Box,
    second: Box,
    is_common: bool,
    groups: list[Ints],
    row_shifts: Ints,
    others: list[int],
) -> Links:
    """Link each row of the first region to its partner at each shift, where it has one."""
    if not others:  # each region is a single row
        zero = np.zeros(1, np.int64)
        return Links(first_rows=zero, second_rows=zero, accumulators=zero, accumulator_count=1)

    row_groups = [groups[axis] - groups[axis][0] for axis in others]
    group_shape = count_groups(row_groups)
    group_count = math.prod(group_shape)
    group_of_row = np.ravel_multi_index(np.ix_(*row_groups), group_shape).ravel()

    second_shape = second.shape[others]
    first_indices = np.indices(first.shape[others].tolist()).reshape(len(others), -1).T
    partner_indices = first_indices[:, None] + row_shifts  # on (row, shift, axis)
    has_partner = ((partner_indices >= 0) & (partner_indices < second_shape)).all(axis=2)
    first_rows, shift_numbers = np.nonzero(has_partner)
    second_rows = _row_numbers(partner_indices[first_rows, shift_numbers], second_shape)
    accumulators = shift_numbers * group_count + group_of_row[first_rows]

    if is_common:  # the first rows are then read from the second region
        corner = (first.start - second.start)[others]
        first_rows = _row_numbers(first_indices + corner, second_shape)[first_rows]
    return Links(
        first_rows=np.ascontiguousarray(first_rows),
        second_rows=second_rows,
        accumulators=accumulators,
        accumulator_count=len(row_shifts) * group_count,
    )


def _row_numbers(indices: Ints, shape: Ints) -> Ints:
    """Number the rows of a region in C order, from their indices on (row, axis)."""
    return np.asarray(np.ravel_multi_index(tuple(indices.T), tuple(shape)))
