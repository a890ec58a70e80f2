"""What the removal of a fitted mean does to the expected moments.

Least squares leaves `M z` of a series `z`, with `M = I - QQ'` and `Q` an orthonormal basis of the
terms. With `G` the matrix that pairs each time with the one `τ` later, and `D` the diagonal one
that counts how often each time is used, the residuals' semivariance at the lag `(h, τ)` is::

    Σ_s b(s) γ(h, s) - Σ_s a(s) γ(0, s)

where `b` and `a` sum `M G M` and `M D M` along their diagonals. Slow variation is lost with the
mean, and a fit that ignored this would find the memory too short.
"""

import math

import numpy as np
import scipy

from xmstou._types import Floats
from xmstou.fitting.moments import lag_quadrature
from xmstou.fitting.moments.empirical import EmpiricalMoments
from xmstou.fitting.moments.lag_quadrature import Nodes
from xmstou.series.regression import Design

_KNOT_RATIO = 1.8
_PAIRS_OF_PLACES = 32  # that stand for all, in the mean series


def nodes_after(moments: EmpiricalMoments, design: Design, signed: bool) -> Nodes:
    """Return the nodes of all moments. Unless `signed`, later and earlier lags are alike."""
    used = moments.sums.profiles[0][0] > 0
    basis = scipy.linalg.orth(design.basis * used[:, None], 1e-6)
    knots, to_knots = _knots(len(used), signed)
    steps = np.unique(moments.offsets[:, 0]).tolist()
    # Replicates share their mean, so each loses only its share.
    changes = {s: _changes(basis, used, s) @ to_knots / moments.replicates for s in {0, *steps}}
    between, within = np.array([changes[step] for step in moments.offsets[:, 0]]).swapaxes(0, 1)
    own, of_variance = moments.nodes, -changes[0][1]
    if design.by_place or max(moments.coordinates.shape[1:]) == 1:
        places = lag_quadrature.merged(own._replace(offsets=own.offsets * [0, 1, 1, 1]))
        origin = _origin(moments, len(between))
        parts = [own, _across(places, knots, between), _across(origin, knots, -within)]
        of_level = _across(_origin(moments, 1), knots, of_variance[None])
        # With several replicates, the estimator adds the variance between them.
        variance = [of_level._replace(weights=of_level.weights * moments.replicates)]
    else:
        # Terms that all places share act on their mean series. A common level changes no moment.
        every = moments.variance_nodes
        some = slice(_PAIRS_OF_PLACES)
        shares = every.weights[:, some] / every.weights[:, some].sum()
        places = Nodes(every.offsets[some] * [0, 1, 1, 1], every.sites[some], shares)
        level = _changes(used[:, None] / math.sqrt(used.sum()), used, 0)[1] @ to_knots
        of_mean = places._replace(weights=shares.repeat(len(between), axis=0))
        parts = [own, _across(of_mean, knots, between - within)]
        variance = [every, _across(places, knots, (of_variance * moments.replicates + level)[None])]
    found = _added(parts)
    if moments.has_variance:
        found = lag_quadrature.joined(found, _added(variance))
    return lag_quadrature.merged(found)


def _changes(basis: Floats, used: Floats, step: int) -> Floats:
    """The diagonal sums of `M G M - G` and of `M D M - D`, for lags from `1 - T` to `T - 1`."""
    frames = len(used)
    paired = (
        used[step:] * used[: frames - step] / max((used[step:] * used[: frames - step]).sum(), 1)
    )
    later, earlier = np.zeros((2, *basis.shape))
    later[step:] = paired[:, None] * basis[: frames - step]
    earlier[: frames - step] = paired[:, None] * basis[step:]
    counted = (np.pad(paired, (step, 0)) + np.pad(paired, (0, step)))[:, None] / 2 * basis

    def change(product: Floats, of_transpose: Floats) -> Floats:
        left = np.hstack([basis, product - basis @ (basis.T @ product)])
        right = np.hstack([of_transpose, basis])
        return np.asarray(-scipy.signal.fftconvolve(left, right[::-1], axes=0).sum(axis=1))

    return np.array([change(later, earlier), change(counted, counted)])


def _knots(frames: int, signed: bool) -> tuple[Floats, Floats]:
    """Time lags, and the matrix on (lag, knot) of a spline through them in the log of the lag.

    Lag zero stands apart, since a nugget makes the variogram jump there.
    """
    knots = [1.0]
    while knots[-1] < frames - 1:
        knots.append(min(max(knots[-1] + 1, round(knots[-1] * _KNOT_RATIO)), frames - 1))
    spline = scipy.interpolate.CubicSpline(np.log(knots), np.eye(len(knots)))
    ahead = spline(np.log(np.arange(1, frames)))
    if signed:
        matrix = scipy.linalg.block_diag(ahead[::-1, ::-1], [[1.0]], ahead)
        return np.r_[-np.array(knots[::-1]), 0.0, knots], matrix
    matrix = scipy.linalg.block_diag([[1.0]], ahead)
    return np.r_[0.0, knots], np.vstack([matrix[:0:-1], matrix])


def _origin(moments: EmpiricalMoments, count: int) -> Nodes:
    """No lag in space, for so many moments, with the sites in their shares of the lags in time."""
    own, sites = moments.nodes, np.arange(moments.geometry.count)
    shares = np.bincount(own.sites, own.weights[moments.along(0)].sum(axis=0), len(sites))
    return Nodes(np.zeros((len(sites), 4)), sites, np.tile(shares / shares.sum(), (count, 1)))


def _across(places: Nodes, knots: Floats, by_knot: Floats) -> Nodes:
    """Each lag in space at each knot in time."""
    offsets = places.offsets[:, None] + np.outer(knots, [1, 0, 0, 0])
    weights = (places.weights[:, :, None] * by_knot[:, None]).reshape(len(by_knot), -1)
    return Nodes(offsets.reshape(-1, 4), places.sites.repeat(len(knots)), weights)


def _added(parts: list[Nodes]) -> Nodes:
    offsets, sites, weights = zip(*parts, strict=True)
    return Nodes(np.vstack(offsets), np.concatenate(sites), np.hstack(weights))
