"""What the removal of a fitted mean does to the expected moments.

Least squares leaves `M z` of a series `z`, with `M = I - QQ'` and `Q` an orthonormal basis of the
terms. With `G` the matrix that pairs each time with the one `τ` later, and `D` the diagonal one
that counts how often each time is used, the residuals' semivariance at the lag `(h, τ)` is::

    Σ_s b(s) γ(h, s) - Σ_s a(s) γ(0, s)

where `b` and `a` sum `M G M` and `M D M` along their diagonals. Slow variation is lost with the
mean, and a fit that ignored this would find the memory too short.

The sums run over every time lag `s` of the record. The variogram is smooth in `log s`, so it is
taken at a few knots, and the weights of a spline carry `a` and `b` over to them.

References
----------
Cressie (1993), Statistics for Spatial Data, revised edition, Wiley, section 3.4.3.

Beckers and Bogaert (1998), Nonstationarity of the mean and unbiased variogram estimation:
extension of the weighted least-squares method, Mathematical Geology 30, 223-240.
"""

import math
from typing import NamedTuple

import numpy as np
import scipy

from xmstou._types import Array, Bools, Floats
from xmstou.coordinates import LEVEL, SLOTS, TIME
from xmstou.fitting.moments import lag_quadrature
from xmstou.fitting.moments.empirical import EmpiricalMoments
from xmstou.fitting.moments.lag_quadrature import Nodes
from xmstou.fitting.moments.lags import ONE_STEP
from xmstou.series.regression import Design

_KNOT_RATIO = 1.8  # about four knots for each factor of ten; each costs a node at every place
_PAIRS_OF_PLACES = 32  # that stand for all in the mean series; a power of two, for Sobol points
_RANK_TOLERANCE = 1e-6  # terms that gaps leave this nearly dependent count as one


class Knots(NamedTuple):
    """Time lags in steps, and the weights on (lag, knot) that interpolate all lags from them."""

    lags: Floats
    interpolation: Floats


class _Changes(NamedTuple):
    """What the removal adds to `b` and to `a`, on (moment, knot); and to the sample variance."""

    between: Floats
    within: Floats
    of_variance: Floats  # on (1, knot)


def changes_moments(design: Design) -> bool:
    """Tell whether a mean is more than one level for all places, which changes no moment."""
    return design.by_place or design.basis.shape[1] > 1


def basis_of(moments: EmpiricalMoments, design: Design) -> Floats:
    """Return `Q`, on (time, term)."""
    has_data = moments.sums.counts_by_index[TIME] > 0
    return np.asarray(scipy.linalg.orth(design.basis * has_data[:, None], _RANK_TOLERANCE))


def change_of_symmetric_form(basis: Floats, product: Floats) -> Floats:
    """Return the diagonal sums of `M A M - A` for a symmetric `A`, from `Q` and `A Q`."""
    return _diagonal_change(basis, _transformed(basis), product, product)


def nodes_after(moments: EmpiricalMoments, design: Design, signed: bool) -> Nodes:
    """Return the nodes of all moments, for the residuals of a regression on `design`.

    Unless `signed`, the model is taken to be the same at later and at earlier lags.
    """
    has_data = moments.sums.counts_by_index[TIME] > 0
    basis = basis_of(moments, design)
    knots = knots_for(len(has_data), signed)
    changes = _changes(moments, basis, has_data, knots)

    is_one_place = max(moments.coordinates.shape[LEVEL:]) == 1
    if design.by_place or is_one_place:
        nodes, of_variance = _after_removal_by_place(moments, changes, knots)
    else:
        nodes, of_variance = _after_shared_removal(moments, changes, knots, has_data)
    if moments.has_variance:
        nodes = lag_quadrature.joined(nodes, of_variance)
    return lag_quadrature.merged(nodes)


def _after_removal_by_place(
    moments: EmpiricalMoments, changes: _Changes, knots: Knots
) -> tuple[Nodes, Nodes]:
    """The nodes of the semivariances and of the variance, if each place has its own regression."""
    in_space = lag_quadrature.merged(_at_one_time(moments.nodes))
    colocated = _colocated(moments, len(moments.offsets))
    semivariances = lag_quadrature.added(
        moments.nodes,
        across_knots(in_space, knots, changes.between),
        across_knots(colocated, knots, -changes.within),
    )
    variance = across_knots(_colocated(moments, 1), knots, changes.of_variance)
    return semivariances, variance


def _after_shared_removal(
    moments: EmpiricalMoments, changes: _Changes, knots: Knots, has_data: Bools
) -> tuple[Nodes, Nodes]:
    """The same if all places share one regression.

    It acts on their mean series, whose variogram is the mean over all pairs of places.
    """
    all_pairs = moments.variance_nodes
    weights = all_pairs.weights[:, :_PAIRS_OF_PLACES]
    sample = Nodes(
        offsets=all_pairs.offsets[:_PAIRS_OF_PLACES],
        locations=all_pairs.locations[:_PAIRS_OF_PLACES],
        weights=weights / weights.sum(),
    )
    places = _at_one_time(sample)
    for_each_moment = places._replace(weights=places.weights.repeat(len(moments.offsets), axis=0))
    semivariances = lag_quadrature.added(
        moments.nodes, across_knots(for_each_moment, knots, changes.between - changes.within)
    )

    # The sample variance lacks the common level in any case, so that loss is not counted twice.
    level = has_data[:, None] / math.sqrt(has_data.sum())
    _, change_by_level = _diagonal_changes(level, has_data, step=0) @ knots.interpolation
    variance = lag_quadrature.added(
        all_pairs, across_knots(places, knots, changes.of_variance + change_by_level)
    )
    return semivariances, variance


def _changes(moments: EmpiricalMoments, basis: Floats, has_data: Bools, knots: Knots) -> _Changes:
    steps = moments.offsets[:, TIME].tolist()
    by_step = {
        step: _diagonal_changes(basis, has_data, step) @ knots.interpolation for step in {0, *steps}
    }
    # Replicates share their mean, so each loses only its share.
    by_moment = np.array([by_step[step] for step in steps]) / moments.replicates
    between, within = by_moment.swapaxes(0, 1)
    # The variance is not divided so: the estimator adds the variance between the replicates.
    _, within_at_zero = by_step[0]
    return _Changes(between=between, within=within, of_variance=-within_at_zero[None])


def _diagonal_changes(basis: Floats, has_data: Bools, step: int) -> Floats:
    """The diagonal sums of `M G M - G` and of `M D M - D`, for lags from `1 - T` to `T - 1`."""
    starts = len(has_data) - step
    is_pair = has_data[step:] & has_data[:starts]
    shares = is_pair / max(is_pair.sum(), 1)

    # G Q, G'Q and D Q, without forming matrices of T by T.
    later = np.zeros(basis.shape)
    later[step:] = shares[:, None] * basis[:starts]
    earlier = np.zeros(basis.shape)
    earlier[:starts] = shares[:, None] * basis[step:]
    uses = np.pad(shares, (step, 0)) + np.pad(shares, (0, step))
    counted = uses[:, None] / 2 * basis
    transformed = _transformed(basis)
    pairs = (later, earlier), (counted, counted)
    return np.array([_diagonal_change(basis, transformed, *products) for products in pairs])


def _diagonal_change(
    basis: Floats, transformed: Array, product: Floats, transposed_product: Floats
) -> Floats:
    """The diagonal sums of `M A M - A`, from `A Q` and `A'Q`. `transformed` is the FFT of `Q'`.

    That matrix is `-Q (A'Q)' - (M A Q) Q'`, a sum of a few outer products. The diagonal sums of
    an outer product are the cross-correlation of its two vectors, and their transforms add up.
    """
    frames = len(basis)
    residual_product = product - basis @ (basis.T @ product)
    first = transformed * _transformed(transposed_product).conj()
    second = _transformed(residual_product) * transformed.conj()
    circular = scipy.fft.irfft((first + second).sum(axis=0))
    return np.asarray(-circular[np.arange(1 - frames, frames)])


def _transformed(columns: Floats) -> Array:
    """The FFT of each column, on (column, frequency), padded so that no lag wraps round."""
    length = 2 * scipy.fft.next_fast_len(len(columns), real=True)
    return np.asarray(scipy.fft.rfft(columns.T, length))


def knots_for(frames: int, signed: bool) -> Knots:
    """Return the knots of a cubic spline in the log of the lag, for all lags of so many frames.

    Lag zero stands apart, since a nugget makes the variogram jump there.
    """
    longest = frames - 1
    lags = [1.0]
    while lags[-1] < longest:
        following = max(lags[-1] + 1, round(lags[-1] * _KNOT_RATIO))
        lags.append(min(following, longest))
    spline = scipy.interpolate.CubicSpline(np.log(lags), np.eye(len(lags)))
    later = spline(np.log(np.arange(1, frames)))
    at_zero = [[1.0]]

    if signed:
        earlier = later[::-1, ::-1]
        return Knots(
            lags=np.concatenate([-np.array(lags[::-1]), [0.0], lags]),
            interpolation=scipy.linalg.block_diag(earlier, at_zero, later),
        )
    from_zero = scipy.linalg.block_diag(at_zero, later)
    mirrored = from_zero[1:][::-1]
    return Knots(lags=np.append(0.0, lags), interpolation=np.vstack([mirrored, from_zero]))


def _at_one_time(nodes: Nodes) -> Nodes:
    """The same nodes without their lags in time."""
    offsets = nodes.offsets.copy()
    offsets[:, TIME] = 0.0
    return nodes._replace(offsets=offsets)


def _colocated(moments: EmpiricalMoments, count: int) -> Nodes:
    """No lag at all, for `count` moments. Locations weigh as they do in the moments along time."""
    locations = np.arange(moments.geometry.count)
    weight_of_node = moments.nodes.weights[moments.along(TIME)].sum(axis=0)
    shares = np.bincount(moments.nodes.locations, weight_of_node, len(locations))
    return Nodes(
        offsets=np.zeros((len(locations), len(SLOTS))),
        locations=locations,
        weights=np.tile(shares / shares.sum(), (count, 1)),
    )


def across_knots(in_space: Nodes, knots: Knots, by_knot: Floats) -> Nodes:
    """Return each lag in space at each knot in time, with more weights on (moment, knot)."""
    offsets = in_space.offsets[:, None] + np.outer(knots.lags, ONE_STEP[TIME])
    weights = in_space.weights[:, :, None] * by_knot[:, None]
    return Nodes(
        offsets=offsets.reshape(-1, len(SLOTS)),
        locations=in_space.locations.repeat(len(knots.lags)),
        weights=weights.reshape(len(by_knot), -1),
    )
