"""Chooses among the columns of a regression by how well they predict held-out blocks of the record.

References
----------
Roberts, D. R. and others (2017). Cross-validation strategies for data with temporal, spatial,
hierarchical, or phylogenetic structure. Ecography, 40, 913-929.
"""

import functools
import math
from collections.abc import Mapping, Sequence

import numpy as np

from xmstou import _folds, _parallel
from xmstou._choice import Candidate, choose
from xmstou._types import Floats, Ints
from xmstou.coordinates import Coordinates
from xmstou.series import regression
from xmstou.series.regression import Design, Sums
from xmstou.transforms.terms import Terms

# A term's gain differs between the seasons, and among fewer blocks that would look like chance.
BLOCKS = 10


@_parallel.serial_blas()
def sizes(
    series: Floats, coordinates: Coordinates, terms: Terms, options: Mapping[str, Sequence[int]]
) -> dict[str, int]:
    """Return the size of each of the terms, for series on (time, place).

    A term of size 0 is left out. A cycle's size is its number of harmonics, and any other term's is
    1. `options` lists each term's possible sizes, and a later one must gain over the earlier ones.

    All terms start at the size 1, and are judged in turn beside the others, in the order of the
    `options`. A second round takes back a term that only a needless one had kept out.
    """
    basis = terms.basis(coordinates)
    blocks = _sums_by_block(series, basis)

    @functools.cache
    def errors(**tried: int) -> Floats:
        is_kept = np.ones(basis.shape[1], bool)
        for name, size in tried.items():
            columns = terms.columns(name)
            # Each harmonic has a cosine and a sine, and counts from 0 here.
            is_kept[columns] = np.arange(len(columns)) // 2 % terms.harmonics.get(name, 1) < size
        return _squared_errors(blocks, np.flatnonzero(is_kept), by_place=bool(tried.get("place")))

    chosen = dict.fromkeys(options, 1)
    for name in [*options] * 2:
        chosen[name], *later = options[name]
        for size in later:
            pair = (chosen[name], size)
            chosen[name] = choose({each: errors(**chosen | {name: each}) for each in pair})
    return chosen


@_parallel.serial_blas()
def best_line(response: Floats, columns: Mapping[Candidate, Floats]) -> Candidate:
    """Choose the column in which a straight line predicts held-out blocks of a flat response."""
    # A missing entry counts as its column's mean, so that every column predicts the same data.
    table = np.ma.masked_invalid(np.column_stack(list(columns.values())))
    basis = np.insert((table.anom(axis=0) / table.std(axis=0)).filled(0.0), 0, 1.0, axis=1)
    blocks = _sums_by_block(response[:, None], basis)
    return choose(
        {
            candidate: _squared_errors(blocks, np.array([0, column]), by_place=False)
            for column, candidate in enumerate(columns, 1)
        }
    )


def _sums_by_block(series: Floats, basis: Floats) -> Sums:
    """Return the normal equations of each block of time, on (block, place, ...)."""
    series = well_observed(series, basis)
    centred = series - np.nanmean(series)
    has_values = np.flatnonzero(~np.isnan(series).all(axis=1))
    blocks = [has_values[fold.held_out] for fold in _folds.blocks(len(has_values), BLOCKS)]
    by_block = [Sums.from_series(centred[frames], basis[frames]) for frames in blocks]
    return Sums(*map(np.array, zip(*by_block, strict=True)))


def _squared_errors(blocks: Sums, kept: Ints, by_place: bool) -> Floats:
    """Return each block's `b'X'X b - 2 b'X'y`, which is its squared error less the constant `y'y`.

    `X` has the `kept` columns of the basis, and `b` is fitted to the other blocks.
    """
    own_gram = blocks.gram[..., kept[:, None], kept]
    own_moments = blocks.moments[..., kept, None]
    gram, moments = (own.sum(axis=0) - own for own in (own_gram, own_moments))
    # The slopes are shrunk by the weight of one value, which settles those that the values leave
    # open. A place's level may lie far from all others, so it is as good as free.
    ridge = np.diag(np.where(kept == 0, 1e-9, 1.0))
    coefficients = np.linalg.solve(gram.sum(axis=1) + ridge, moments.sum(axis=1))[:, None]
    if by_place:
        coefficients = np.linalg.solve(gram + ridge, moments + ridge @ coefficients)
    errors = coefficients * (own_gram @ coefficients - 2 * own_moments)
    return np.asarray(errors.sum(axis=(1, 2, 3)))


def well_observed(series: Floats, basis: Floats) -> Floats:
    """Return an even sample of the series, on (time, place), that have many values.

    The result has the rows of the `basis`, in which replicates may count as further times.
    """
    series = series.reshape(len(basis), -1)
    counts = (~np.isnan(series)).sum(axis=0)
    # A place needs a quarter of the fullest place's values, or its noise would swamp all others.
    series = series[:, counts >= max(counts.max() // 4, 1)]
    # The cost grows with the number of places, but the power only with the root of that. So there
    # are at most 512 places, and fewer if their normal equations would take more than 1 MB.
    most = min(512, math.ceil(2**17 / basis.shape[1] ** 2))
    return series[:, :: math.ceil(series.shape[1] / most)]


def residuals(series: Floats, basis: Floats, by_place: bool) -> Floats:
    """Return the residuals of series on (time, place); NaN at sparse and at constant places."""
    centred = series.reshape(len(basis), -1) - np.nanmean(series)
    sums = Sums.from_series(centred, basis)
    if by_place and not sums.varying.any():
        # `estimation` refuses these terms later, with a message that says why.
        return centred.reshape(series.shape)
    design = Design(basis=basis, covariates=np.empty((centred.shape[1], 0)), by_place=by_place)
    left = centred - basis @ regression.solve(sums, design).T
    if by_place:
        left[:, sums.constant] = np.nan
    return left.reshape(series.shape)
