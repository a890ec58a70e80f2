"""The covariance that a Gaussian field would give the log-moments of a grid.

With `N` pairs at each lag, and `w(s)` the share of the grid's points that have a partner at the
separation `s`, Bartlett's formula reads::

    Cov(γ(a), γ(b)) = 2 / sqrt(N_a N_b) Σ_s w(s) e_a(s) e_b(s)
    e_a(s) = (γ(s + a) + γ(s - a)) / 2 - γ(s)

For the sample variance, `e(s)` is its expectation less `γ(s)`. The sum has as many terms as the
grid has separations, so it is estimated by importance sampling.

References
----------
Bartlett, M. S. (1946). On the theoretical specification and sampling properties of autocorrelated
time-series. Supplement to the Journal of the Royal Statistical Society, 8, 27-41.
"""

import functools
import math

import numpy as np
import scipy

from xmstou._types import Floats, Ints
from xmstou.coordinates import SLOTS
from xmstou.fitting.moments.empirical import EmpiricalMoments
from xmstou.fitting.moments.expected import Expectation
from xmstou.model.components import Components

# Both trade the sum's sampling error against time. Sobol points are balanced in powers of two.
_SEPARATIONS = 1024
_MOST_TERMS = 2**17  # separations times lags, at one location


def gaussian_covariance(
    moments: EmpiricalMoments, expect: Expectation, model: Components
) -> Floats:
    """Return the covariance of the log-moments.

    Where the length of a step varies over the grid, each location sums over its own part of one
    sample of separations.
    """
    shape = moments.coordinates.shape
    periodic = tuple(lattice.periodic for lattice in moments.coordinates.lattices)
    offsets = moments.offsets
    expected = expect(model)
    sample_variance = expected[len(offsets) :, None]  # no row if it is not a moment

    # The terms peak at zero and at the lags themselves, so those are not left to the sample. The
    # terms at opposite separations are equal, so each lag counts twice.
    peaks = np.vstack([np.zeros(len(SLOTS), np.int64), offsets])
    peak_weights = np.append(1, np.full(len(offsets), 2))
    shifts = np.vstack([peaks, -offsets])
    sampled, sample_weights = _sampled_separations(shape, periodic)
    is_peak = scipy.spatial.distance.cdist(sampled, shifts).min(axis=1) == 0
    sample_weights = np.where(is_peak, 0.0, sample_weights)

    location_shares = _location_shares(moments)
    count = _separations_per_location(len(location_shares), len(shifts))
    total = np.zeros((len(expected), len(expected)))
    for location, share in enumerate(location_shares):
        part = slice(location * count, (location + 1) * count)
        separations = np.vstack([peaks, sampled[part]])
        weights = np.append(peak_weights, sample_weights[part] / count)
        weights *= _share_with_partner(separations, shape, periodic)

        shifted = (shifts[:, None] + separations).reshape(-1, len(SLOTS))
        semivariances = expect.semivariance(model, location, shifted).reshape(len(shifts), -1)
        unshifted, ahead, behind = np.split(semivariances, [1, len(peaks)])
        terms = np.vstack([(ahead + behind) / 2 - unshifted, sample_variance - unshifted])
        total += share * (terms * weights) @ terms.T

    pairs = np.full(len(expected), float(moments.sums.count))
    pairs[: len(offsets)] *= _share_with_partner(offsets, shape, periodic)
    # Dividing by the expectations turns the moments' covariance into that of their logarithms.
    scale = expected * np.sqrt(pairs)
    return np.asarray(2 * total / np.outer(scale, scale))


def _location_shares(moments: EmpiricalMoments) -> Floats:
    """Return how much each location counts, over all lags."""
    nodes = moments.nodes
    totals = np.bincount(nodes.locations, nodes.weights.sum(axis=0), moments.geometry.count)
    totals = totals.clip(0)  # a spline between locations can give one a negative weight
    return np.asarray(totals / totals.sum())


def _separations_per_location(locations: int, shifts: int) -> int:
    """Return the largest affordable power of two that the sample can give each location."""
    available = _SEPARATIONS // 2 ** math.ceil(math.log2(locations))
    affordable = 2 ** int(math.log2(max(_MOST_TERMS / shifts, 1)))
    return int(min(available, affordable))


def _share_with_partner(steps: Ints, shape: tuple[int, ...], periodic: tuple[bool, ...]) -> Floats:
    """Return `w(s)` for separations on (separation, slot)."""
    by_axis = np.where(periodic, 1, 1 - np.abs(steps) / shape)
    return np.asarray(by_axis.prod(axis=1))


@functools.lru_cache(maxsize=8)  # every replicate of a bootstrap asks for the same
def _sampled_separations(shape: tuple[int, ...], periodic: tuple[bool, ...]) -> tuple[Ints, Floats]:
    """Return a quasi-random sample of separations, denser near zero, and one over their chances."""
    slots = [slot for slot, size in enumerate(shape) if size > 1]
    uniforms = scipy.stats.qmc.Sobol(len(slots), seed=0).random(_SEPARATIONS).T
    steps = np.zeros((_SEPARATIONS, len(SLOTS)), np.int64)
    weights = np.ones(_SEPARATIONS)
    for slot, uniform in zip(slots, uniforms, strict=True):
        longest = shape[slot] // 2 if periodic[slot] else shape[slot] - 1
        possible = np.arange(-longest, longest + 1)
        chances = (1 - np.abs(possible) / shape[slot]) / (1 + np.abs(possible))
        chosen = np.searchsorted(np.cumsum(chances) / chances.sum(), uniform)
        steps[:, slot] = possible[chosen]
        weights *= chances.sum() / chances[chosen]
    return steps, weights
