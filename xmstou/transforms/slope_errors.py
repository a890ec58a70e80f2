"""The standard errors of the slopes of trends and covariates, by a block jackknife on the sample.

The regression is solved `G` times, each time without one block of the values::

    variance = (G - 1) / G · Σ (b[g] - mean b)²

Values within a block may be correlated in any way. The blocks are first periods, which hold all
places, and then regions, which hold all times. The larger of the two errors is stated.

A place's own slope has only the periods, and so few of them give a noisy error. Each place
therefore gets the error that it would have if its values were independent, times a factor for
their correlation in time. All places share that factor, as they share the fitted covariance.

References
----------
Künsch (1989), The jackknife and the bootstrap for general stationary observations, Annals of
Statistics 17, 1217-1241.
"""

import dataclasses
import math

import numpy as np

from xmstou import _folds, _parallel
from xmstou._types import Floats
from xmstou.series import regression
from xmstou.series.regression import Sums
from xmstou.transforms.fitted_terms import FittedTerms
from xmstou.transforms.sample import Sample

BLOCKS = 8  # fewer would allow for longer correlation, but give a noisier error


def jackknife(estimates: list[Floats]) -> Floats:
    """Return the standard error, from the estimates that each leave out one block."""
    return np.asarray(math.sqrt(len(estimates) - 1) * np.std(estimates, axis=0))


@_parallel.serial_blas()
def added(fitted: FittedTerms, response: Floats, sample: Sample, positions: Floats) -> FittedTerms:
    """Return the terms with the errors of their covariates in time and in space.

    The `response` lies like the sample's values, which have these horizontal `positions`.
    """
    basis = fitted.as_fitted.basis
    covariates = fitted.covariates[sample.where[1:]]
    frames = np.flatnonzero(~np.isnan(sample.as_series(response)).all(axis=1))
    periods = [
        Sums.from_values(response[..., block, :, :, :], basis[..., block, :])
        for block in np.array_split(frames, min(BLOCKS, len(frames)))
    ]
    total = Sums(*(np.sum(parts, axis=0) for parts in zip(*periods, strict=True)))
    without_period = [Sums(*map(np.subtract, total, period)) for period in periods]
    used = np.flatnonzero(total.counts)
    regions = _folds.regions(positions[used % len(positions)], BLOCKS)  # each has all its levels
    places = np.arange(len(total.counts))
    without_region = [total.only(np.isin(places, used[fold.training])) for fold in regions]
    by_period, by_region = (
        jackknife([regression.solve_pooled(sums, covariates) for sums in each or [total]])
        for each in (without_period, without_region)
    )
    errors = np.maximum(by_period, by_region)[1:]

    in_time = len(fitted.terms.of_kind("time"))
    if fitted.formal_errors is not None:
        own = jackknife([regression.solve(sums, fitted.design) for sums in without_period])
        formal = fitted.formal_errors[sample.where[1:]].reshape(len(own), -1)
        ratios = np.ma.divide(own[:, 1 : 1 + in_time], formal)
        errors[:in_time] = np.sqrt(np.mean(ratios**2, axis=0)).filled(np.nan)
    # The columns of the cycles lie between those of the covariates in time and in space.
    errors = np.delete(errors, slice(in_time, basis.shape[-1] - 1)) * math.sqrt(sample.share)
    pairs = zip(fitted.terms.of_kind("time", "space"), errors.tolist(), strict=True)
    with_errors = [dataclasses.replace(covariate, error=error) for covariate, error in pairs]
    terms = dataclasses.replace(
        fitted.terms, covariates=(*with_errors, *fitted.terms.of_kind("drift"))
    )
    return dataclasses.replace(fitted, terms=terms)


def of_whitened(drifts: Floats, residuals: Floats) -> Floats:
    """Return the errors of the slopes of whitened drifts, which lie on (drift, time, place).

    Whitening leaves little correlation between places, so any group of them serves as a region.
    Leaving out a block changes the slopes by about `(X'X)⁻¹ X'e`, summed over that block.
    """
    drifts = np.nan_to_num(drifts)
    inverse = np.linalg.pinv(np.einsum("itp,jtp->ij", drifts, drifts))
    products = drifts * np.nan_to_num(residuals)
    splits = [np.array_split(products, BLOCKS, axis) for axis in (1, 2)]
    errors = [jackknife([inverse @ block.sum(axis=(1, 2)) for block in each]) for each in splits]
    return np.asarray(np.max(errors, axis=0) * BLOCKS / (BLOCKS - 1))
