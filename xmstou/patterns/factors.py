"""Splits the rests of several variables into factors that are independent of each other.

At each place and season, the variables' correlation matrix is `M M'`, and the factors are
`U = M⁻¹ R`. Any rotation of `M` gives the same correlations at one point, but not between points.

The simplest `M` is triangular. Its first variable is a factor itself, so the densest variables come
first, and among those the smoothest. A factor then needs no values of a sparse variable, and a
smooth variable takes no roughness from another.

But two variables may share their weather and not their local noise. They need one smooth factor and
one rough, which a rotation gives. With `Γ` the matrix of variograms at one lag, independent factors
have `M diag(M⁻¹ Γ M⁻ᵀ) M'` instead. The rotation makes the relative errors of that least, at
several lags. It mixes only variables that are observed at the same points.

References
----------
Desbarats and Dimitrakopoulos (2000), Geostatistical simulation of regionalized pore-size
distributions using min/max autocorrelation factors, Mathematical Geology 32, 919-942.

Bachoc, Genton, Nordhausen, Ruiz-Gazen and Virta (2020), Spatial blind source separation, Biometrika
107, 627-646.
"""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy

from xmstou import _choice, _folds, _parallel
from xmstou._types import Bools, Floats, Ints
from xmstou.patterns import eofs
from xmstou.patterns.autoregression import FOLDS

LONGEST_DELAY = 8  # steps; a search for neighbours reaches twice as far
# A delay costs a further draw of all factors, and gives up the correlation without a lag. So it
# must explain this much more of a variable's variance.
_PRICE_OF_DELAY = 0.05
FEWEST_PAIRS = 30  # fewer leave a correlation uncertain by over 0.2
LAGS = (1, 4, 16)  # in steps, and in ranks of neighbouring places
_ALIKE = 0.9  # the share of points that variables must have in common, to count as equally dense
_LEAST_EIGENVALUE = 1e-3  # of a correlation matrix; it keeps a factor from magnifying rounding
# Kriging reads a rough factor off the small wiggles of any variable that holds some of it. That is
# safe only if the factors describe the data well, so a rotation must cut the error to this share.
_LEFT_BY_ROTATION = 0.25


def shifted(values: Any, steps: int) -> Any:
    """Return at each time the value so many steps later, on (replicate, time, ...); else NaN."""
    if not steps:
        return values
    frames = np.arange(values.shape[1]) + steps
    is_inside = ((frames >= 0) & (frames < len(frames))).reshape(-1, *[1] * (values.ndim - 2))
    return np.where(is_inside, np.roll(values, -steps, axis=1), np.nan)


def aligned(series: Floats, steps: Ints) -> Floats:
    """Shift series on (series, time, variable) to the factors' times, given each one's delay."""
    return np.stack(list(map(shifted, np.moveaxis(series, -1, 0), steps)), axis=-1)


def complete(series: Floats) -> Floats:
    """Return series on (..., variable), with NaN in all variables wherever one is missing."""
    return np.where(np.isnan(series).any(axis=-1, keepdims=True), np.nan, series)


def delays(series: Floats) -> Ints:
    """Return the steps by which each variable lags, given series on (series, time, variable).

    Each variable is put at the lag at which those before it in the list explain most of it.
    A lag is kept only if held-out periods gain from it.
    """
    _, frames, count = series.shape
    longest = min(LONGEST_DELAY, frames // (2 * FOLDS))  # a lag leaves half of each period
    found = np.zeros(count, np.int64)
    for variable in range(1, count if longest else 0):
        earlier = aligned(series[..., :variable], found)
        lags = [lag for lag in range(-longest, longest + 1) if np.ptp([*found, lag]) <= longest]
        price = _PRICE_OF_DELAY * np.nansum(series[..., variable] ** 2) / FOLDS
        scores = {
            lag: _errors_less_squares(earlier, series[..., variable], lag) + bool(lag) * price
            for lag in sorted(lags, key=abs)
        }
        found[variable] = _choice.choose(scores)
    return found


def _errors_less_squares(earlier: Floats, series: Floats, lag: int) -> Floats:
    """Each period's squared errors of a regression, less the squares of the series itself."""
    rows = np.nan_to_num(np.dstack([earlier, shifted(series, lag)]))
    by_time = np.einsum("sti,stj->tij", rows, rows)
    products = np.array(
        [by_time[f.held_out].sum(axis=0) for f in _folds.blocks(len(by_time), FOLDS)]
    )
    training = _folds.training_sums(products)
    slopes = np.linalg.pinv(training[:, :-1, :-1]) @ training[:, :-1, -1:]
    return np.ravel(slopes.mT @ (products[:, :-1, :-1] @ slopes - 2 * products[:, :-1, -1:]))


def correlations(
    rests: Sequence[Any], observed: Sequence[Any], weights: Floats
) -> tuple[Floats, Floats]:
    """Return the pooled correlation matrix, and those on (z, y, x, season, variable, variable).

    The rests have a draw wherever only other variables are observed. The `weights` lie on (time,
    half of the record, season). The effects of the season, of the place, and of both together are
    each shrunk to what the two halves agree on.
    """
    pairs = list(itertools.combinations(range(len(rests)), 2))
    together = _parallel.compute(*((observed[i] & observed[j]).sum() for i, j in pairs))
    sums = []
    for (i, j), count in zip(pairs, together, strict=True):
        # Where two variables never meet, each is compared with the draw of the other.
        is_used = observed[i] & observed[j] if count >= FEWEST_PAIRS else observed[i] | observed[j]
        is_used = is_used & ~np.isnan(rests[i] + rests[j])
        first, second = (np.where(is_used, rests[each], 0.0) for each in (i, j))
        products = np.stack([first * second, first**2, second**2]).sum(axis=1)
        sums.append(np.tensordot(products, weights, axes=(1, 0)))

    pooled = np.eye(len(rests))
    departures = []
    for pair, of_pair in zip(pairs, _parallel.compute(*sums), strict=True):
        pooled[pair] = pooled[pair[::-1]] = _correlation(of_pair.reshape(3, -1).sum(axis=1))
        of_season = _correlation(of_pair.sum(axis=(1, 2, 3), keepdims=True), pooled[pair])
        of_place = _correlation(of_pair.sum(axis=-1, keepdims=True), pooled[pair])
        additive = of_season + of_place - pooled[pair]
        effects = (
            of_season - pooled[pair],
            of_place - pooled[pair],
            _correlation(of_pair, additive) - additive,
        )
        departures.append(np.asarray(sum(map(_reliable, effects))))
    shape = np.broadcast_shapes((1, 1, 1, 1), *(each.shape for each in departures))
    local = np.tile(pooled, (*shape, 1, 1))
    for (i, j), of_pair in zip(pairs, departures, strict=True):
        local[..., i, j] = local[..., j, i] = pooled[i, j] + of_pair
    return pooled, local


def _correlation(sums: Floats, otherwise: Floats | float = 0.0) -> Floats:
    products, first, second = sums
    scale = np.sqrt(first * second)
    return np.where(scale > 0, products / np.where(scale > 0, scale, 1.0), otherwise)


def _reliable(departures: Floats) -> Floats:
    """Shrink departures on (z, y, x, half, season) to the share on which the two halves agree.

    With `c` the halves' covariance and `v` the variance of their mean, that share is `c / v`.
    """
    first, second = np.moveaxis(departures, -2, 0)
    mean = (first + second) / 2
    agreement = np.sum(first * second)
    return (
        mean * agreement / np.sum(mean**2)
        if agreement > 1e-12 * mean.size
        else np.zeros((1, 1, 1, 1))
    )


def mixing(pooled: Floats, local: Floats, series: Floats, overlaps: Ints) -> tuple[Floats, Floats]:
    """Return `M` for the pooled and for the local correlations, on (..., variable, factor).

    `series` and `overlaps` are those of a joint fit's `Layout`. Each variable's own factor is the
    one that it weighs most.
    """
    variograms = _variograms(series)
    counts = overlaps.diagonal()
    roughness = np.log(variograms.diagonal(axis1=1, axis2=2)).sum(axis=0)
    density = np.floor(np.log(np.maximum(counts, 1) / counts.max()) / np.log(_ALIKE))
    order = np.lexsort([roughness, density])
    root = _triangular_root(pooled, order)
    is_alike = overlaps >= _ALIKE * np.maximum.outer(counts, counts)
    rotation = _best_rotation(root, variograms, is_alike)

    weights = root @ rotation
    _, own = scipy.optimize.linear_sum_assignment(np.where(is_alike, -(weights**2), np.inf))
    rotation = rotation[:, own] * np.where(weights[:, own].diagonal() < 0, -1, 1)
    return root @ rotation, _triangular_root(local, order) @ rotation


def _variograms(series: Floats) -> Floats:
    """The matrices `Γ` at those of the `LAGS` that the series have, in space and in time."""
    first, *neighbours = series
    later = [shifted(first, lag) for lag in LAGS if lag < first.shape[1]]
    variograms = []
    for each in (*neighbours, *later):
        increments = (each - first)[~np.isnan(each - first).any(axis=-1)]
        if increments.any(axis=0).all():
            variograms.append(increments.T @ increments / (2 * len(increments)))
    return np.reshape(variograms, (-1, series.shape[-1], series.shape[-1]))


def _triangular_root(correlations: Floats, order: Ints) -> Floats:
    """Cholesky's factor with the variables in this order. Pairwise estimates are first mended."""
    values, vectors = np.linalg.eigh(correlations[..., order[:, None], order])
    mended = (vectors * np.maximum(values, _LEAST_EIGENVALUE)[..., None, :]) @ vectors.mT
    back = np.argsort(order)
    return np.asarray(np.linalg.cholesky(eofs.correlation_of(mended))[..., back[:, None], back])


def _best_rotation(root: Floats, variograms: Floats, may_mix: Bools) -> Floats:
    """Return the rotation of `root` under which independent factors best give the variograms."""
    planes = np.nonzero(np.triu(may_mix, 1))
    whitening = np.linalg.inv(root)
    whitened = whitening @ variograms @ whitening.T
    deviations = np.sqrt(variograms.diagonal(axis1=1, axis2=2))

    def rotation(angles: Floats) -> Floats:
        generator = np.zeros(root.shape)
        generator[planes] = angles
        return np.asarray(scipy.linalg.expm(generator - generator.T))

    def errors(angles: Floats) -> Floats:
        turned = rotation(angles)
        of_factors = (turned.T @ whitened @ turned).diagonal(axis1=1, axis2=2)
        implied = (root @ turned * of_factors[:, None]) @ (root @ turned).T
        return np.ravel((implied - variograms) / deviations[:, None] / deviations[..., None])

    none = np.zeros(len(planes[0]))
    if not (none.size and variograms.size):
        return rotation(none)
    # No rotation at all may be a saddle, so the search starts a little aside.
    found = scipy.optimize.least_squares(errors, none + 0.01, max_nfev=30)
    is_worth_it = 2 * found.cost < _LEFT_BY_ROTATION * np.sum(errors(none) ** 2)
    return rotation(found.x * is_worth_it)
