"""Chooses among terms by how well they predict held-out blocks of the record.

References
----------
Roberts, D. R. and others (2017). Cross-validation strategies for data with temporal, spatial,
hierarchical, or phylogenetic structure. Ecography, 40, 913-929.
"""

import functools

import numpy as np

from xmstou import _folds, _parallel
from xmstou._types import Bools, Floats
from xmstou.coordinates import Coordinates
from xmstou.series import regression
from xmstou.series.regression import Design, Sums
from xmstou.transforms import evidence
from xmstou.transforms.terms import Terms


@_parallel.serial_blas()
def gains(series: Floats, coordinates: Coordinates, candidates: Terms) -> dict[str, float]:
    """Return the terms that help, with the share of the squared error that each one removes.

    The series lie on (time, place). This is backward elimination: the term that helps least is
    dropped, again and again, until every term that is left lowers the held-out error.
    """
    series = evidence.well_observed(series)
    centred = series - np.nanmean(series)
    basis = candidates.basis(coordinates)
    has_values = np.flatnonzero(~np.isnan(series).all(axis=1))
    # A fifth of a record is long compared with the weather's memory, and the other four fifths of a
    # record of two years still hold every season.
    blocks = [has_values[fold.held_out] for fold in _folds.blocks(len(has_values), count=5)]
    held_out = [Sums.from_series(centred[frames], basis[frames]) for frames in blocks]
    of_others = [_folds.training_sums(np.array(sums)) for sums in zip(*held_out, strict=True)]
    training = [Sums(*sums) for sums in zip(*of_others, strict=True)]

    @functools.cache
    def error(names: frozenset[str]) -> float:
        is_kept = np.zeros(basis.shape[1], bool)
        is_kept[0] = True
        for name in names - {"place"}:
            is_kept[candidates.columns(name)] = True
        return sum(
            _squared_error(_only(scored, is_kept), _only(fitted, is_kept), "place" in names)
            for scored, fitted in zip(held_out, training, strict=True)
        )

    kept = frozenset(candidates.names)
    while kept:
        without = {name: error(kept - {name}) for name in candidates.names if name in kept}
        weakest = min(without, key=without.__getitem__)
        if without[weakest] > error(kept):
            return {name: 1 - error(kept) / larger for name, larger in without.items()}
        kept -= {weakest}
    return {}


def _only(sums: Sums, is_kept: Bools) -> Sums:
    return Sums(sums.gram[:, is_kept][:, :, is_kept], sums.moments[:, is_kept], sums.squares)


def _squared_error(held_out: Sums, training: Sums, by_place: bool) -> float:
    """Return `y'y - 2 b'X'y + b'X'X b` of the held-out values, with `b` fitted to `training`."""
    pooled = Design(np.empty(0), np.empty((len(training.squares), 0)), by_place=False)
    coefficients = np.broadcast_to(regression.solve(training, pooled), training.moments.shape)
    if by_place and training.sufficient.any():
        of_places = regression.solve(training, pooled._replace(by_place=True))
        coefficients = np.where(np.isnan(of_places), coefficients, of_places)
    fitted = (held_out.gram @ coefficients[..., None])[..., 0]
    change = np.vecdot(coefficients, fitted - 2 * held_out.moments)
    return float(held_out.squares.sum() + change.sum())


def residuals(series: Floats, basis: Floats, by_place: bool) -> Floats:
    """Return the residuals of series on (time, place); NaN at sparse and at constant places."""
    centred = series - np.nanmean(series)
    sums = Sums.from_series(centred, basis)
    if by_place and not sums.varying.any():
        return centred  # `estimation` refuses these terms later, with a message that says why
    design = Design(basis=basis, covariates=np.empty((series.shape[1], 0)), by_place=by_place)
    left = centred - basis @ regression.solve(sums, design).T
    if by_place:
        left[:, sums.constant] = np.nan
    return left
