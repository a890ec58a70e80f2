"""The circular correlations of rows from which `by_fft` picks its sums."""

import math
from typing import NamedTuple

import numpy as np
import scipy

from xmstou import _parallel
from xmstou._types import Array, Bools, Floats, Ints

_LONGEST_FOR_PRODUCTS = 512  # up to about there a matrix product beats the FFT
_ROWS_AT_ONCE = 4096


@np.errstate(invalid="ignore", over="ignore")  # infinite data end in direct sums
def correlate(
    first: Array, second: Array, links: Ints, count: int, lengths: tuple[int, ...]
) -> tuple[Floats, Floats, Floats]:
    """Return totals and counts on (target, circular shifts...), and each target's sum of squares.

    The last axes of the blocks are transformed to these `lengths`, and the others number rows.
    `links` names each pair of rows and its target, of which there are `count`.
    """
    from xmstou.variograms import kernels

    axes = tuple(range(-len(lengths), 0))

    def forward(values: Floats) -> Array:
        return np.asarray(scipy.fft.rfftn(values, lengths, axes).reshape(len(values), -1))

    sample = first[tuple(slice(None, None, size // 4 + 1) for size in first.shape)].ravel()
    sample = sample if np.isfinite(sample).any() else first.ravel()
    centre = float(np.median(known)) if (known := sample[np.isfinite(sample)]).size else 0.0
    if (
        first is second
        and len(lengths) == count == 1
        and links.shape[1] * first.shape[-1] == first.size
    ):
        short = first.shape[-1] <= min(_LONGEST_FOR_PRODUCTS, links.shape[1])
        if short and (found := _by_products(first, centre, lengths[0])):
            return found
    ends = [_centred(first, centre, len(lengths))]
    ends.append(ends[0] if second is first else _centred(second, centre, len(lengths)))
    energy = sum(
        np.bincount(links[2], end.squares[rows], count)
        for end, rows in zip(ends, links, strict=False)
    )
    size = math.prod(lengths[:-1]) * (lengths[-1] // 2 + 1)
    spectra = np.zeros((2, count, size), complex)
    if ends[0].mask is None and ends[1].mask is None:
        # Without gaps all rows have one mask, so their squares are added up before the transform.
        z = forward(ends[0].values)
        kernels.add_cross_spectra(
            z, z if second is first else forward(ends[1].values), links, -2.0, spectra[0]
        )
        masks, squares = [forward(np.ones((1, *end.values.shape[1:]))) for end in ends], []
        for end, rows in zip(ends, links, strict=False):
            summed = np.zeros((count, *end.values.shape[1:]))
            kernels.add_squares(
                end.values.reshape(len(end.values), -1), rows, links[2], summed.reshape(count, -1)
            )
            squares.append(forward(summed))
        spectra[0] += squares[0].conj() * masks[1] + masks[0].conj() * squares[1]
        spectra[1] = np.bincount(links[2], minlength=count)[:, None] * (masks[0].conj() * masks[1])
    else:
        m, z, q = map(forward, ends[0].powers())
        m2, z2, q2 = (m, z, q) if second is first else map(forward, ends[1].powers())
        for one, other, factor, part in (
            (q, m2, 1, 0),
            (m, q2, 1, 0),
            (z, z2, -2, 0),
            (m, m2, 1, 1),
        ):
            kernels.add_cross_spectra(one, other, links, float(factor), spectra[part])
    totals, counts = scipy.fft.irfftn(spectra.reshape(2, count, *lengths[:-1], -1), lengths, axes)
    return totals, counts, np.asarray(energy)


@_parallel.serial_blas()
def _by_products(values: Array, centre: float, length: int) -> tuple[Floats, Floats, Floats] | None:
    """The same for many short rows, each with itself, from their Gram matrix; None with gaps."""
    size = values.shape[-1]
    columns, gram = np.moveaxis(values, -1, 0).reshape(size, -1), np.zeros((size, size))
    for start in range(0, columns.shape[1], _ROWS_AT_ONCE):
        some = np.subtract(columns[:, start : start + _ROWS_AT_ONCE], centre, dtype=np.float64)
        gram += some @ some.T
        if np.isnan(squares := np.diag(gram)).any():
            return None
    shifts = ((np.arange(size) - np.arange(size)[:, None]) % length).ravel()
    totals = np.bincount(shifts, (squares[:, None] + squares - 2 * gram).ravel(), length)
    counts = np.bincount(shifts, minlength=length) * float(columns.shape[1])
    return totals[None].astype(float), counts[None].astype(float), 2 * squares.sum(keepdims=True)


class _Rows(NamedTuple):
    """Centred values with zeros in their gaps, on (row, transformed axes...)."""

    values: Floats
    mask: Bools | None  # None if there are no gaps
    squares: Floats  # the sum of each row's

    def powers(self) -> tuple[Floats, Floats, Floats]:
        """Return the mask, the values and their squares."""
        mask = np.ones(self.values.shape) if self.mask is None else self.mask.astype(float)
        return mask, self.values, self.values**2


def _centred(values: Array, centre: float, transformed: int) -> _Rows:
    # Reading in the order of memory, and turning the copy while it is in the cache, is quickest.
    rows = np.ascontiguousarray(np.subtract(values, centre, dtype=np.float64))
    rows = rows.reshape(-1, *values.shape[-transformed:])
    flat, mask = rows.reshape(len(rows), -1), None
    if np.isnan(squares := np.einsum("ij,ij->i", flat, flat)).any():
        mask = rows == rows
        np.copyto(rows, 0.0, where=~mask)
        squares = np.einsum("ij,ij->i", flat, flat)
    return _Rows(rows, mask, squares)
