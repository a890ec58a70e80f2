"""Matheron's sums for many offsets at once, by Marcotte's method of FFTs.

Let `m` be one where there is a value and zero elsewhere, and let `z` be the centred values, with
zeros in the gaps. Expanding `(z₁ - z₂)²` turns the sums at all offsets `h` into correlations,
`(f ⋆ g)(h) = Σ f(x) g(x + h)`, each of which is a product of Fourier transforms::

    count = m₁ ⋆ m₂        total = z₁² ⋆ m₂ + m₁ ⋆ z₂² - 2 z₁ ⋆ z₂

Only axes along which all pairs are alike can be transformed. Here a *row* is all that shares its
indices along the other axes. Each row of the first block meets its partner rows in turn. Their
cross-spectra are added up by *target*, which is a shift between rows and a group of first rows.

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
from xmstou.variograms.fft_plans import Plan
from xmstou.variograms.pairing import (
    AXES,
    COUNT,
    NO_CLASS,
    TOTAL,
    Blocks,
    Box,
    Pairing,
    count_groups,
)

# Rounding leaves 1e-15 of the values' sum of squares, so a total above this share keeps 10 digits.
_SMALLEST_SHARE = 1e-5


class _Regions(NamedTuple):
    """The parts of the two blocks that hold the ends of a box's pairs."""

    first: Box
    second: Box
    shared: bool  # whether the second holds the first, so that its spectra serve both ends


class _Layout(NamedTuple):
    """What to correlate for one box, and where in the result each offset is found."""

    regions: _Regions
    links: Links
    lengths: tuple[int, ...]  # of the transforms
    offset_numbers: Ints  # of the offsets that have pairs in the box
    classes: Ints  # on (offset, group)
    targets: Ints  # on (offset, group)
    circular_shifts: tuple[Ints, ...]  # for each transformed axis, on (offset, 1)


def plan(blocks: Blocks, pairing: Pairing) -> Plan | None:
    """Return the cheapest plan; None if direct sums are cheaper, or the only way."""
    if pairing.robust or fft_plans.too_few_offsets(pairing):
        return None
    return fft_plans.cheapest(blocks, pairing)


def sums_in_box(blocks: Blocks, pairing: Pairing, box: Box, axes: tuple[int, ...]) -> Floats:
    """Return the sums on (replicate, class, 2) over the pairs whose first points lie in `box`.

    `axes` are transformed. Offsets whose totals would lose digits, as on very smooth data, are
    summed directly.
    """
    sums = np.zeros((len(blocks.first), pairing.size, 2))
    transformed = list(axes)
    others = [axis for axis in range(AXES) if axis not in axes]
    layout = _lay_out(blocks, pairing, box, transformed, others)
    if layout is None:
        return sums

    regions = layout.regions
    for replicate in range(len(sums)):
        second = blocks.second[replicate][regions.second.slices].transpose(others + transformed)
        first = second
        if not regions.shared:
            first = blocks.first[replicate][regions.first.slices].transpose(others + transformed)
        imprecise = _sum_precise_offsets(first, second, layout, sums[replicate])
        if imprecise.size:
            alone = blocks._replace(
                first=blocks.first[replicate : replicate + 1],
                second=blocks.second[replicate : replicate + 1],
            )
            sums[replicate] += by_shifts.sums_in_box(alone, pairing, box, only=imprecise)[0]
    return sums


def _sum_precise_offsets(first: Array, second: Array, layout: _Layout, out: Floats) -> Ints:
    """Set `out` to the sums over offsets that keep their digits; return the others' numbers."""
    correlations = cross_spectra.correlate(first, second, layout.links, layout.lengths)
    at_offsets = (layout.targets, *layout.circular_shifts)
    totals = correlations.totals[at_offsets]
    counts = np.rint(correlations.counts[at_offsets])

    # Infinite data give totals of NaN, which count as imprecise.
    is_precise = totals >= _SMALLEST_SHARE * correlations.sums_of_squares[layout.targets]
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
    regions = _regions(blocks, box, overlaps.take(offset_numbers), shifts, transformed)
    shifts = shifts + regions.first.start - regions.second.start  # from region to region

    in_region = zip(blocks.groups(pairing), regions.first.slices, strict=True)
    groups = [labels[part] for labels, part in in_region]
    classes = blocks.classes(pairing, offset_numbers, groups)
    classes = np.broadcast_to(classes, [len(shifts), *count_groups(groups)])
    classes = classes.reshape(len(shifts), -1)
    group_count = classes.shape[1]

    row_shifts, row_shift_numbers = fft_plans.distinct_rows(shifts[:, others])
    lengths = _transform_lengths(regions, shifts, transformed)
    circular_shifts = shifts[:, transformed] % lengths
    return _Layout(
        regions=regions,
        links=_links(regions, groups, row_shifts, others),
        lengths=lengths,
        offset_numbers=offset_numbers,
        classes=classes,
        targets=row_shift_numbers[:, None] * group_count + np.arange(group_count),
        circular_shifts=tuple(circular_shifts.T[:, :, None]),
    )


def _regions(
    blocks: Blocks, box: Box, overlaps: Box, shifts: Ints, transformed: list[int]
) -> _Regions:
    """Return the regions that hold the first points in `overlaps`, and their partners."""
    first = overlaps.hull()
    second = Box(overlaps.start + shifts, overlaps.stop + shifts).hull()
    both = Box(np.minimum(first.start, second.start), np.maximum(first.stop, second.stop))

    # A shared row is all taken as first points, so it must not reach beyond the box. And if the
    # partners lie far off, one region around both ends is more work than two.
    fits_box = ((both.start == box.start) & (both.stop == box.stop))[transformed].all()
    saves_work = both.shape.prod() < 2 * second.shape.prod()
    if not (blocks.first is blocks.second and fits_box and saves_work):
        return _Regions(first=first, second=second, shared=False)

    first.start[transformed] = both.start[transformed]
    first.stop[transformed] = both.stop[transformed]
    return _Regions(first=first, second=both, shared=True)


def _transform_lengths(regions: _Regions, shifts: Ints, transformed: list[int]) -> tuple[int, ...]:
    """Return quick lengths that hold both regions, with so many zeros that no shift wraps round."""
    first_needs = regions.first.shape + np.maximum(shifts.max(axis=0), 0)
    second_needs = regions.second.shape - np.minimum(shifts.min(axis=0), 0)
    needed = np.maximum(first_needs, second_needs)[transformed]
    return tuple(scipy.fft.next_fast_len(length, real=True) for length in needed.tolist())


def _links(regions: _Regions, groups: list[Ints], row_shifts: Ints, others: list[int]) -> Links:
    """Link each row of the first region to its partner at each shift, where it has one."""
    if not others:  # each region is a single row
        zero = np.zeros(1, np.int64)
        return Links(first_rows=zero, second_rows=zero, targets=zero, target_count=1)

    row_groups = [groups[axis] - groups[axis][0] for axis in others]
    group_shape = count_groups(row_groups)
    group_count = math.prod(group_shape)
    group_of_row = np.ravel_multi_index(np.ix_(*row_groups), group_shape).ravel()

    second_shape = regions.second.shape[others]
    first_indices = np.indices(regions.first.shape[others].tolist()).reshape(len(others), -1).T
    partner_indices = first_indices[:, None] + row_shifts  # on (row, shift, axis)
    has_partner = ((partner_indices >= 0) & (partner_indices < second_shape)).all(axis=2)
    first_rows, shift_numbers = np.nonzero(has_partner)
    second_rows = _row_numbers(partner_indices[first_rows, shift_numbers], second_shape)
    targets = shift_numbers * group_count + group_of_row[first_rows]

    if regions.shared:  # the first rows are then read from the second region
        corner = (regions.first.start - regions.second.start)[others]
        first_rows = _row_numbers(first_indices + corner, second_shape)[first_rows]
    return Links(
        first_rows=np.ascontiguousarray(first_rows),
        second_rows=second_rows,
        targets=targets,
        target_count=len(row_shifts) * group_count,
    )


def _row_numbers(indices: Ints, shape: Ints) -> Ints:
    """Number the rows of a region in C order, from their indices on (row, axis)."""
    return np.asarray(np.ravel_multi_index(tuple(indices.T), tuple(shape)))
