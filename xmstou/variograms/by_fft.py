"""Matheron's sums for many offsets at once, by FFT (Marcotte, 1996).

With `m` the mask, `z` the centred values and zero where they are missing, and `⋆` correlation::

    count = m₁ ⋆ m₂        total = z₁² ⋆ m₂ + m₁ ⋆ z₂² - 2 z₁ ⋆ z₂

Axes along which all pairs are alike are transformed. Along the others, each *row* of the first
block meets its partner rows in turn, and their cross-spectra are added up.
"""

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy

from xmstou._types import Bools, Floats, Ints
from xmstou.variograms import by_shifts, cross_spectra
from xmstou.variograms.pairing import Blocks, Pairing

# In units of one pair summed directly: for each value and axis, each value and shift, and each box.
_COST_OF_TRANSFORM, _COST_OF_PRODUCT, _COST_OF_BOX = 20.0, 3.0, 2e6
_COST_OF_GAPS = 3.0  # a factor, as the mask and the squares are then transformed too
# Boxes are cut to the first size where that costs next to nothing, so that they stay in the cache.
_POINTS_PER_BOX, _MOST_POINTS_PER_BOX = 2**20, 2**22
_MOST_SPECTRA = 2**22  # values of cross-spectra in one box
# Rounding leaves 1e-15 of the values' sum of squares, so a total above this share keeps 10 digits.
_SMALLEST_SHARE = 1e-5


class Plan(NamedTuple):
    """The axes to transform, and the size along each axis of the boxes that are taken in turn."""

    axes: tuple[int, ...]
    extents: Ints

    def boxes(self, blocks: Blocks) -> Iterator[Ints]:
        """Yield boxes that cover the first block."""
        sizes = blocks.first.shape[1:]
        for starts in itertools.product(*map(range, (0,) * 4, sizes, self.extents)):
            yield np.column_stack([starts, np.minimum(starts + self.extents, sizes)])


def plan(blocks: Blocks, pairing: Pairing) -> Plan | None:
    """Return the cheapest plan; None if direct sums are cheaper, or the only way."""
    if pairing.robust or len(pairing.offsets) < 2 * _COST_OF_TRANSFORM:
        return None
    sizes, shifts = np.array(blocks.first.shape[1:]), blocks.shifts(pairing.offsets)
    overlaps = (np.minimum(sizes, blocks.second.shape[1:] - shifts) - np.maximum(-shifts, 0)).clip(
        0
    )
    if not (shifts := shifts[overlaps.all(axis=1)]).size:
        return None
    spans, groups = (
        np.ptp(shifts, axis=0),
        np.array([g[-1] - g[0] + 1 for g in blocks.groups(pairing)]),
    )
    least, best = float(overlaps.prod(axis=1, dtype=float).sum()), None
    values = blocks.first.ravel()
    factor = _COST_OF_GAPS if np.isnan(values[:: values.size // 1009 + 1]).any() else 1.0
    possible = np.flatnonzero((spans > 0) & (groups == 1)).tolist()
    for axes in itertools.chain(*(itertools.combinations(possible, n) for n in (1, 2, 3, 4))):
        rows = np.isin(range(4), axes, invert=True)
        partners = len(_distinct(shifts[:, rows])[0])
        extents = _extents(sizes, spans, groups, rows, partners)
        padded = np.where(rows, np.minimum(extents + spans, sizes), extents + spans)
        length, count = padded[~rows].prod(dtype=float), extents[rows].prod(dtype=float)
        targets = partners * np.ceil(groups * extents / sizes).prod()
        transforms = (count + padded[rows].prod()) / 2 + 2 * targets / factor
        per_box = (
            factor
            * length
            * (transforms * len(axes) * _COST_OF_TRANSFORM + count * partners * _COST_OF_PRODUCT)
        )
        if (cost := (per_box + _COST_OF_BOX) * np.ceil(sizes / extents).prod()) < least:
            least, best = cost, Plan(axes, extents)
    return best


def _extents(sizes: Ints, spans: Ints, groups: Ints, rows: Bools, partners: int) -> Ints:
    """Halve a box while it is too large, where its margins lose least by that."""
    extents = sizes.copy()
    while True:
        own_groups = np.ceil(groups * extents / sizes)
        crowded = partners * own_groups.prod() * (extents + spans)[~rows].prod() > _MOST_SPECTRA
        # Each box transforms its margins, and for each partner a row or two besides.
        room = (extents > 1) * extents / (spans + np.where(rows, 2 * partners, 1))
        if crowded and own_groups.max() > 1:
            axis = own_groups.argmax()
        elif extents.prod() > _POINTS_PER_BOX and (rows & (room >= 4)).any():
            axis = (rows & (room >= 4)).argmax()  # the outermost, which leaves runs of memory whole
        elif crowded and (room * ~rows).max() >= 2:
            axis = (room * ~rows).argmax()
        elif extents.prod() > _MOST_POINTS_PER_BOX and room.max() >= 2:
            axis = np.where(rows, 4 * room, room).argmax()
        else:
            return extents
        extents[axis] = -(-extents[axis] // 2)


def _distinct(rows: Ints) -> tuple[Ints, Ints]:
    """The distinct rows, and which of them each row is."""
    if not rows.shape[1]:
        return rows[:1], np.zeros(len(rows), np.int64)
    codes = np.ravel_multi_index(
        tuple((rows - rows.min(axis=0)).T), tuple(np.ptp(rows, axis=0) + 1)
    )
    _, firsts, inverse = np.unique(codes, return_index=True, return_inverse=True)
    return rows[firsts], inverse


def of_box(blocks: Blocks, pairing: Pairing, box: Ints, axes: tuple[int, ...]) -> Floats:
    """Return the sums on (replicate, class, total or count) for the first points in a box.

    Offsets whose totals would lose digits, as on very smooth data, are summed directly.
    """
    out, shifts = np.zeros((len(blocks.first), pairing.size, 2)), blocks.shifts(pairing.offsets)
    starts = np.maximum(box[:, 0], -shifts)
    stops = np.minimum(box[:, 1], blocks.second.shape[1:] - shifts)
    if not (ks := np.flatnonzero((starts < stops).all(axis=1))).size:
        return out
    shifts, starts, stops = shifts[ks], starts[ks], stops[ks]
    here = np.array([starts.min(axis=0), stops.max(axis=0)])
    there = np.array([(starts + shifts).min(axis=0), (stops + shifts).max(axis=0)])
    rows = [axis for axis in range(4) if axis not in axes]
    # One set of spectra serves both ends of the pairs, unless the partners lie far off.
    hull = np.array([np.minimum(here[0], there[0]), np.maximum(here[1], there[1])])
    shared = blocks.first is blocks.second and bool(
        (hull[:, axes] == box.T[:, axes]).all()
        and np.ptp(hull, axis=0).prod() < 2 * np.ptp(there, axis=0).prod()
    )
    if shared:
        here[:, axes], there = hull[:, axes], hull
    shifts = shifts + here[0] - there[0]

    labels = [g[low:high] for g, low, high in zip(blocks.groups(pairing), *here, strict=True)]
    numbers = [np.arange(own[0], own[-1] + 1) for own in labels]
    classes = pairing.classify(ks, [numbers[blocks.order.index(axis)] for axis in range(4)])
    classes = classes.transpose(0, *(axis + 1 for axis in blocks.order))
    classes = np.broadcast_to(classes, (len(ks), *map(len, numbers))).reshape(len(ks), -1)
    row_shifts, which = _distinct(shifts[:, rows])
    links = _links(
        [labels[a] - labels[a][0] for a in rows], np.ptp(there, axis=0)[rows], row_shifts
    )
    along = shifts[:, axes]
    needed = np.maximum(
        np.ptp(here, axis=0)[[*axes]] + along.max(axis=0),
        np.ptp(there, axis=0)[[*axes]] - along.min(axis=0),
    )
    needed = np.maximum(needed, np.ptp([here, there], axis=1).max(axis=0)[[*axes]])
    lengths = tuple(scipy.fft.next_fast_len(int(n), real=True) for n in needed)
    targets = which[:, None] * classes.shape[1] + np.arange(classes.shape[1])
    picked = (targets, *((along % lengths).T[..., None]))
    if shared:  # the first rows are among the partners
        links[0] = _renumbered(
            links[0], here[:, rows] - there[0, rows], np.ptp(there, axis=0)[rows]
        )

    for replicate, result in enumerate(out):
        first, second = (
            values[replicate][tuple(map(slice, *part))].transpose(*rows, *axes)
            for values, part in ((blocks.first, here), (blocks.second, there))
        )
        count = len(row_shifts) * classes.shape[1]
        totals, counts, energy = cross_spectra.correlate(
            second if shared else first, second, links, count, lengths
        )
        totals, counts = totals[picked], np.rint(counts[picked])
        used = (classes >= 0) & ~(counts == 0)
        imprecise = (used & ~(totals >= _SMALLEST_SHARE * energy[targets])).any(axis=1)
        used &= ~imprecise[:, None]
        for column, values in enumerate((totals, counts)):
            result[:, column] = np.bincount(classes[used], values[used], pairing.size)
        if imprecise.any():
            one = slice(replicate, replicate + 1)
            alone = blocks._replace(first=blocks.first[one], second=blocks.second[one])
            wanted = np.isin(np.arange(len(pairing.offsets)), ks[imprecise])
            result += by_shifts.of_box(alone, pairing, box, wanted)[0]
    return out


def _links(groups: list[Ints], partner_shape: Ints, shifts: Ints) -> Ints:
    """Each pair's first row, partner row and target, which is a shift and a group."""
    if not groups:
        return np.zeros((3, 1), np.int64)
    index = np.indices([len(group) for group in groups]).reshape(len(groups), -1)
    counts = [group[-1] + 1 for group in groups]
    own = np.ravel_multi_index([g[i] for g, i in zip(groups, index, strict=True)], counts)
    moved = index.T[:, None] + shifts
    first, shift = np.nonzero(((moved >= 0) & (moved < partner_shape)).all(axis=2))
    partner = np.ravel_multi_index(tuple(moved[first, shift].T), tuple(partner_shape))
    return np.array([first, partner, shift * math.prod(counts) + own[first]])


def _renumbered(rows: Ints, part: Ints, shape: Ints) -> Ints:
    """The numbers of a part's rows among all rows."""
    numbers = np.arange(shape.prod()).reshape(shape)[tuple(map(slice, *part))]
    return np.ravel(numbers)[rows]
