"""The circular correlations of rows from which `by_fft` picks its sums.

With `F` the Fourier transform, the correlation `f ⋆ g` is the inverse transform of the
cross-spectrum `conj(F f) F g`. That is linear, so the cross-spectra of all pairs of rows that
share an accumulator are added up, and transformed back only once.
"""

import math
from typing import NamedTuple

import numpy as np
import scipy

from xmstou import _parallel
from xmstou._types import Array, Bools, Floats, Ints
from xmstou.variograms.pairing import COUNT, TOTAL

_ROWS_PER_PRODUCT = 4096  # their centred copy takes at most 16 MB


class Links(NamedTuple):
    """Pairs of rows, each with the accumulator to which its correlation is added."""

    first_rows: Ints
    second_rows: Ints
    accumulators: Ints
    accumulator_count: int


class Correlations(NamedTuple):
    """Totals and counts on (accumulator, circular shift along each transformed axis)."""

    totals: Floats
    counts: Floats
    sums_of_squares: Floats  # of the values in each accumulator; rounding errors grow with it


class _Rows(NamedTuple):
    """Centred values with zeros in their gaps, on (row, transformed axes...)."""

    values: Floats
    known: Bools | None  # None if there are no gaps
    sums_of_squares: Floats  # of each row


@np.errstate(invalid="ignore", over="ignore")  # `by_fft` sums infinite data directly instead
def correlate(first: Array, second: Array, links: Links, lengths: tuple[int, ...]) -> Correlations:
    """Return the sums over pairs between the linked rows, at all circular shifts.

    The last axes of the arrays are padded with zeros to these `lengths` and transformed. The
    other axes number the rows.
    """
    # Subtracting a constant changes no difference, and the three terms of a total then cancel less.
    centre = _typical_value(first)
    if _suits_gram_matrix(first, second, links, lengths):
        correlations = _by_gram_matrix(first, centre, lengths[0])
        if correlations is not None:
            return correlations

    first_rows = _centred_rows(first, centre, len(lengths))
    second_rows = first_rows if second is first else _centred_rows(second, centre, len(lengths))
    frequency_shape = (*lengths[:-1], lengths[-1] // 2 + 1)
    spectra = np.zeros((2, links.accumulator_count, math.prod(frequency_shape)), complex)
    if first_rows.known is None and second_rows.known is None:
        _add_spectra_without_gaps(first_rows, second_rows, links, lengths, spectra)
    else:
        _add_spectra_with_gaps(first_rows, second_rows, links, lengths, spectra)

    spectra = spectra.reshape(2, links.accumulator_count, *frequency_shape)
    sums = scipy.fft.irfftn(spectra, lengths)
    squares = first_rows.sums_of_squares[links.first_rows]
    squares += second_rows.sums_of_squares[links.second_rows]
    return Correlations(
        totals=sums[TOTAL],
        counts=sums[COUNT],
        sums_of_squares=np.asarray(
            np.bincount(links.accumulators, squares, links.accumulator_count), float
        ),
    )


def _add_spectra_with_gaps(
    first: _Rows, second: _Rows, links: Links, lengths: tuple[int, ...], out: Array
) -> None:
    """Add Marcotte's terms to `out`, on (total or count, accumulator, frequency)."""
    of_first = _all_spectra(first, lengths)
    m1, z1, squares1 = of_first
    m2, z2, squares2 = of_first if second is first else _all_spectra(second, lengths)
    _add_cross_spectra(squares1, m2, links, 1.0, out[TOTAL])
    _add_cross_spectra(m1, squares2, links, 1.0, out[TOTAL])
    _add_cross_spectra(z1, z2, links, -2.0, out[TOTAL])
    _add_cross_spectra(m1, m2, links, 1.0, out[COUNT])


def _add_spectra_without_gaps(
    first: _Rows, second: _Rows, links: Links, lengths: tuple[int, ...], out: Array
) -> None:
    """Add Marcotte's terms to `out`, with one transform for each row instead of three.

    All rows have the same mask, so their squares can be added up before they are transformed.
    """
    first_values = _transform(first.values, lengths)
    second_values = first_values if second is first else _transform(second.values, lengths)
    _add_cross_spectra(first_values, second_values, links, -2.0, out[TOTAL])

    first_mask = _transform(np.ones_like(first.values[:1]), lengths)
    second_mask = _transform(np.ones_like(second.values[:1]), lengths)
    first_squares = _transform(_squares_by_accumulator(first, links.first_rows, links), lengths)
    second_squares = _transform(_squares_by_accumulator(second, links.second_rows, links), lengths)
    out[TOTAL] += first_squares.conj() * second_mask + first_mask.conj() * second_squares

    links_per_accumulator = np.bincount(links.accumulators, minlength=links.accumulator_count)
    out[COUNT] = links_per_accumulator[:, None] * (first_mask.conj() * second_mask)


def _add_cross_spectra(
    first: Array, second: Array, links: Links, factor: float, out: Array
) -> None:
    from xmstou.variograms.kernels import add_cross_spectra

    add_cross_spectra(
        first, links.first_rows, second, links.second_rows, factor, links.accumulators, out
    )


def _squares_by_accumulator(rows: _Rows, row_numbers: Ints, links: Links) -> Floats:
    """Add up the squares of one end of the links, on (accumulator, transformed axes...)."""
    from xmstou.variograms.kernels import add_squares

    flat = rows.values.reshape(len(rows.values), -1)
    squares = np.zeros((links.accumulator_count, flat.shape[1]))
    add_squares(flat, row_numbers, links.accumulators, squares)
    return squares.reshape(-1, *rows.values.shape[1:])


def _all_spectra(rows: _Rows, lengths: tuple[int, ...]) -> list[Array]:
    """Return the transforms of the mask `m`, of `z` and of `z²`, each on (row, frequency)."""
    mask = np.ones(rows.values.shape) if rows.known is None else rows.known.astype(float)
    return [_transform(each, lengths) for each in (mask, rows.values, rows.values**2)]


def _transform(rows: Floats, lengths: tuple[int, ...]) -> Array:
    """Return the spectrum of each row, on (row, frequency)."""
    spectra = scipy.fft.rfftn(rows, lengths)
    return np.asarray(spectra.reshape(len(rows), -1))


def _typical_value(values: Array) -> float:
    """Return the median of a sample of the finite values, or zero if there are none."""
    # The centre need only lie among the values, so four of them along each axis will do.
    thinned = tuple(slice(None, None, size // 4 + 1) for size in values.shape)
    for sample in (values[thinned], values):
        finite = sample[np.isfinite(sample)]
        if finite.size:
            return float(np.median(finite))
    return 0.0


def _centred_rows(values: Array, centre: float, transformed_axes: int) -> _Rows:
    # It is quickest to read in memory order, and to transpose the copy while it is in the cache.
    rows = np.ascontiguousarray(np.subtract(values, centre, dtype=np.float64))
    rows = rows.reshape(-1, *values.shape[-transformed_axes:])
    sums_of_squares = _sums_of_squares(rows)
    if not np.isnan(sums_of_squares).any():
        return _Rows(values=rows, known=None, sums_of_squares=sums_of_squares)

    missing = np.isnan(rows)
    np.copyto(rows, 0.0, where=missing)
    return _Rows(values=rows, known=~missing, sums_of_squares=_sums_of_squares(rows))


def _sums_of_squares(rows: Floats) -> Floats:
    flat = rows.reshape(len(rows), -1)
    return np.asarray(np.einsum("ij,ij->i", flat, flat))


def _suits_gram_matrix(first: Array, second: Array, links: Links, lengths: tuple[int, ...]) -> bool:
    """Tell whether many short rows are each paired with themselves, in a single accumulator."""
    row_length = first.shape[-1]
    row_count = first.size // row_length
    # A matrix product beats the FFT for rows of up to about 512 values.
    return (
        first is second
        and len(lengths) == 1
        and links.accumulator_count == 1
        and len(links.accumulators) == row_count
        and row_length <= min(512, row_count)
    )


@_parallel.serial_blas()
def _by_gram_matrix(values: Array, centre: float, length: int) -> Correlations | None:
    """Return the correlations of rows with themselves by a matrix product; None if there are gaps.

    With `G[i, j] = Σ z[i] z[j]` over all rows, the pairs from point i to point j have the total
    `G[i, i] + G[j, j] - 2 G[i, j]`.
    """
    size = values.shape[-1]
    by_point = np.moveaxis(values, -1, 0).reshape(size, -1)
    row_count = by_point.shape[1]
    gram = np.zeros((size, size))
    for start in range(0, row_count, _ROWS_PER_PRODUCT):
        part = by_point[:, start : start + _ROWS_PER_PRODUCT]
        centred = np.subtract(part, centre, dtype=np.float64)
        gram += centred @ centred.T
        if np.isnan(gram.diagonal()).any():
            return None

    squares = gram.diagonal()
    pair_totals = squares[:, None] + squares - 2 * gram
    points = np.arange(size)
    shifts = ((points - points[:, None]) % length).ravel()
    totals = np.bincount(shifts, pair_totals.ravel(), length)
    counts = np.bincount(shifts, minlength=length) * row_count
    return Correlations(
        totals=totals[None].astype(float),
        counts=counts[None].astype(float),
        sums_of_squares=2 * squares.sum(keepdims=True),
    )
