"""The covariance of the log-moments' errors, whose inverse weights them."""

import math

import numpy as np
import scipy

from xmstou._types import Floats
from xmstou.fitting.gmm.problem import Problem
from xmstou.fitting.moments.candidate import Candidate

# These were tuned on simulated fields; `tests/benchmarks/recovery.py` measures what they give.
_SHRINKAGE = 1e-4
_LARGE_JUMPS = 0.1
_DOUBT_OF_VARIANCE = 3.0


def block_shares(problem: Problem) -> Floats:
    """Return what each block adds to the error of each log-moment, on (moment, four block axes)."""
    design, found = problem.moments.design, problem.moments.sums
    first_bands = design.groups[2][np.unique(design.blocks[2], return_index=True)[1]]
    totals, counts = np.moveaxis(
        np.add.reduceat(found.pair_sums[problem.moments.kept], first_bands, 3), -1, 0
    )
    if problem.moments.has_variance:
        totals, counts = (
            np.vstack([totals, found.blocks[2:]]),
            np.vstack([counts, found.blocks[:1]]),
        )
    axes = (1, 2, 3, 4)
    return np.asarray(
        totals / totals.sum(axes, keepdims=True) - counts / counts.sum(axes, keepdims=True)
    )


def for_weighting(problem: Problem, shares: Floats, model: Candidate, large: Floats) -> Floats:
    """Return a covariance that is safe to invert. `large` comes from `of_large_jumps`."""
    flat = shares.reshape(len(shares), -1)
    covariance = flat @ flat.T
    covariance += np.diag(_SHRINKAGE * np.diag(covariance) + 1e-12) + _LARGE_JUMPS * large
    if problem.moments.has_variance:
        # Under long memory the sample variance is so skewed that it does more harm than good.
        expected, variance = problem.expect(model)
        covariance[-1, -1] += (_DOUBT_OF_VARIANCE * (1 - expected[-1] / variance)) ** 2
    return np.asarray(covariance)


def levelled(problem: Problem, covariance: Floats) -> Floats:
    """Return the covariance under which the fitted variogram has the data's mean level.

    A common factor on all moments is the basis's variance, so no other estimate changes. Left
    free, that level can stray far from heavy-tailed data, and ensembles would not resemble them.
    """
    if problem.options.constrains("basis_variance") or problem.options.constrains("nugget"):
        return covariance
    size, lags = len(covariance), len(problem.moments.offsets)
    centring = np.eye(size) - (np.arange(size) < lags) / lags
    return np.asarray(centring @ covariance @ centring.T + 1e-2 * np.diag(covariance).min())


def for_errors(shares: Floats, large: Floats) -> Floats:
    """Return a covariance that leaves out no dependence: between blocks, or from large jumps."""
    return with_neighbours(shares) + 1.5 * _LARGE_JUMPS * large


def with_neighbours(shares: Floats) -> Floats:
    """Return the covariance of sums over blocks, with Bartlett's weights for adjacent ones."""
    spread = shares
    for axis, size in enumerate(shares.shape[1:], 1):
        if size > 3:
            spread = scipy.ndimage.convolve1d(spread, [0.5, 1.0, 0.5], axis, mode="constant")
    return np.asarray(shares.reshape(len(shares), -1) @ spread.reshape(len(shares), -1).T)


def of_large_jumps(problem: Problem, model: Candidate) -> Floats:
    """Return, up to a factor, the covariance from jumps too large and rare for blocks to show.

    Each octave of rates adds its own variogram to the moments, with a variance that grows with
    the share of the domain that one of its jumps covers.
    """
    if not problem.moments.has_variance:
        return np.zeros((len(problem.moments.offsets),) * 2)
    memory, rate = max(model.correlogram.memory, 0.01), model.correlogram.rate
    edges = rate * 2.0 ** np.arange(-12.0, 3.0)
    shares = np.diff(scipy.special.gammainc(1 / memory - 1, edges / (memory * rate)))
    rows = []
    for middle, share in zip(edges[1:] / math.sqrt(2), shares, strict=True):
        alone = model._replace(
            correlogram=model.correlogram._replace(memory=0.0, rate=middle), nugget=0.0
        )
        expected, variance = problem.expect(alone)
        rows.append(expected * math.sqrt(share * max(variance / expected[-1] - 1, 0.0)))
    relative = np.array(rows) / problem.expect(model)[0]
    return np.asarray(
        (max(problem.moments.sums.kurtosis, 0) + 2)
        / problem.moments.replicates
        * relative.T
        @ relative
    )


def whitening(covariance: Floats) -> Floats:
    """Return the matrix that makes errors of this covariance independent, with variance 1."""
    return np.linalg.inv(np.linalg.cholesky(covariance)).astype(float)
