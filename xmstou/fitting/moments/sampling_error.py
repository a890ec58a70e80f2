"""The covariance of the log-moments over repeated samples, in three parts.

Blocks of the data show the variation that is local, whatever its distribution. What is larger than
a block has to come from the model: the Gaussian part, and that of jumps too large and rare to show.
"""

import functools
import math

import numpy as np
import scipy

from xmstou._types import Floats, Ints
from xmstou.fitting.moments import network_error
from xmstou.fitting.moments.at_stations import StationMoments
from xmstou.fitting.moments.candidate import Candidate
from xmstou.fitting.moments.empirical import EmpiricalMoments
from xmstou.fitting.moments.expected import Expectation

_SEPARATIONS = 1024  # sampled for Bartlett's sum
_MOST_TERMS = 2**17  # separations times lags
_OCTAVES = np.arange(-12.0, 5.0)  # of the rates, about their typical value


def block_shares(moments: EmpiricalMoments) -> Floats:
    """Return what each block adds to the error of each log-moment, on (moment, block axes)."""
    by_block, sums = moments.by_block, moments.sums
    if moments.has_variance:
        by_block = np.vstack([by_block, np.stack([sums.blocks[2:], sums.blocks[:1]], axis=-1)])
    shares = by_block / by_block.sum(axis=(1, 2, 3, 4), keepdims=True)
    return np.asarray(shares[..., 0] - shares[..., 1])


def of_blocks(shares: Floats) -> Floats:
    """Return the covariance of sums over blocks, with Bartlett's weight of 1/2 for adjacent ones.

    This is the estimator of Newey and West (1987) at one lag, along each axis in turn.
    """
    spread = shares
    for axis, size in enumerate(shares.shape[1:], 1):
        if size > 3:
            spread = scipy.ndimage.convolve1d(spread, [0.5, 1.0, 0.5], axis, mode="constant")
    blocks = range(1, shares.ndim)
    return np.tensordot(shares, spread, (blocks, blocks))


def gaussian(moments: EmpiricalMoments, expect: Expectation, model: Candidate) -> Floats:
    """Return the covariance that a Gaussian field would give, by Bartlett's formula.

    With `N` pairs at each lag, and `w(s)` the share of the grid's points that have a partner at
    the separation `s`::

        Cov(γ(a), γ(b)) = 2 / sqrt(N_a N_b) Σ_s w(s) e_a(s) e_b(s)
        e_a(s) = (γ(s + a) + γ(s - a)) / 2 - γ(s)

    For the sample variance, `e(s)` is its expectation less `γ(s)`. Where the length of a step
    varies over the grid, each site sums over its own part of one sample of separations.
    """
    if isinstance(moments, StationMoments):
        return network_error.gaussian(moments, expect, model)
    nodes = moments.nodes
    site_shares = np.bincount(nodes.sites, nodes.weights.sum(axis=0), moments.geometry.count).clip(
        0
    )
    coordinates, offsets, expected = moments.coordinates, moments.offsets, expect(model)[0]
    periodic = tuple(lattice.periodic for lattice in coordinates.lattices)

    def share(steps: Ints) -> Floats:
        return np.asarray(np.where(periodic, 1, 1 - np.abs(steps) / coordinates.shape).prod(axis=1))

    # The terms peak at zero and at the lags themselves, so those are not left to the sample.
    peaks = np.vstack([np.zeros((1, 4), np.int64), offsets])
    shifts, peak_weights = np.vstack([peaks, -offsets]), np.append(1, np.full(len(offsets), 2))
    sampled, weights = _separations(coordinates.shape, periodic)
    weights = weights * (scipy.spatial.distance.cdist(sampled, shifts).min(axis=1) > 0)
    count = len(sampled) >> math.ceil(math.log2(len(site_shares)))
    count = min(count, 2 ** int(math.log2(max(_MOST_TERMS / len(shifts), 1))))

    total = np.zeros((len(expected),) * 2)
    for site, of_site in enumerate(site_shares / site_shares.sum()):
        own = slice(site * count, (site + 1) * count)
        terms_at = np.vstack([peaks, sampled[own]])
        values = expect.at(model, site, (shifts[:, None] + terms_at).reshape(-1, 4))
        here, ahead, behind = np.split(values.reshape(len(shifts), -1), [1, len(peaks)])
        terms = np.vstack([(ahead + behind) / 2 - here, expected[len(offsets) :, None] - here])
        counted = np.append(peak_weights, weights[own] / count) * share(terms_at)
        total += of_site * (terms * counted) @ terms.T
    pairs = moments.sums.count * np.append(share(offsets), np.ones(len(expected) - len(offsets)))
    return np.asarray(2 * total / np.outer(*[expected * np.sqrt(pairs)] * 2))


@functools.lru_cache(maxsize=8)
def _separations(shape: tuple[int, ...], periodic: tuple[bool, ...]) -> tuple[Ints, Floats]:
    """A quasi-random sample of separations, denser near zero, and one over their chances."""
    slots = [slot for slot, size in enumerate(shape) if size > 1]
    levels = scipy.stats.qmc.Sobol(len(slots), seed=0).random(_SEPARATIONS).T
    steps, weights = np.zeros((_SEPARATIONS, 4), np.int64), np.ones(_SEPARATIONS)
    for slot, level in zip(slots, levels, strict=True):
        longest = shape[slot] // 2 if periodic[slot] else shape[slot] - 1
        every = np.arange(-longest, longest + 1)
        chances = (1 - np.abs(every) / shape[slot]) / (1 + np.abs(every))
        chosen = np.searchsorted(np.cumsum(chances) / chances.sum(), level)
        steps[:, slot] = every[chosen]
        weights *= chances.sum() / chances[chosen]
    return steps, weights


def of_large_jumps(moments: EmpiricalMoments, expect: Expectation, model: Candidate) -> Floats:
    """Return the covariance from the basis's fourth cumulant, summed over octaves of the rates.

    An octave adds its own variogram to the moments, times a sum of squared jumps. By Campbell's
    theorem that sum has the relative variance `K R(2λ) / (p (1 - R(λ)))`. `K` is the field's
    excess kurtosis, `p` the octave's share of the variance, and `R` the mean correlation over the
    grid: at `2λ` because jumps are squared, and in `1 - R` because only a jump whose edge crosses
    the grid shows in differences.
    """
    if not moments.has_variance or moments.sums.kurtosis <= 0 or expect.link is not None:
        return np.zeros((len(moments.logarithms),) * 2)
    correlogram, noiseless = model.correlogram, model._replace(nugget=0.0, site_variance=0.0)
    memory, edges = max(correlogram.memory, 0.01), 2.0**_OCTAVES
    shares = np.diff(scipy.special.gammainc(1 / memory - 1, edges / memory))
    alone = (
        expect(noiseless._replace(correlogram=correlogram._replace(memory=0.0, rate=rate)))
        for rate in correlogram.rate * edges[1:] / math.sqrt(2)
    )
    variograms, variances = map(np.array, zip(*alone, strict=True))
    correlations = np.clip(1 - variograms[:, -1] / variances, 0, 1 - 1e-9)
    doubled = np.append(correlations[1:], correlations[-1])
    expected, variance = expect(model)
    kurtosis = (
        moments.sums.kurtosis * (variance / (variance - model.nugget - model.site_variance)) ** 2
    )
    weights = kurtosis * shares * doubled / (1 - correlations) / moments.replicates
    relative = variograms / expected
    return np.asarray((relative.T * weights) @ relative)
