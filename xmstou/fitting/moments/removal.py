"""What the removal of a fitted mean does to the expected moments.

The least-squares residuals of a series `z` are `M z`, with `M = I - QQ'` and `Q` an orthonormal
basis of the terms. Let the matrix `G` pair each time with the one `τ` later, and let the diagonal
matrix `D` count how often each time is used. The residuals' expected semivariance at the lag
`(h, τ)` is then::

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

import functools
import math

import numpy as np
import scipy

from xmstou._types import Array, Bools, Floats
from xmstou.coordinates import LEVEL, SLOTS, TIME
from xmstou.fitting.moments import lag_quadrature
from xmstou.fitting.moments.empirical import EmpiricalMoments
from xmstou.fitting.moments.knots import RecordKnots
from xmstou.fitting.moments.lag_quadrature import Nodes
from xmstou.series.regression import Design


def changes_moments(design: Design) -> bool:
    """Tell whether removing this mean changes any moment. One constant for all places does not."""
    return design.by_place or design.basis.shape[1] > 1


def basis_of(moments: EmpiricalMoments, design: Design) -> Floats:
    """Return `Q`, an orthonormal basis of the terms at the times with data, on (time, term)."""
    has_data = moments.sums.counts_by_index[TIME] > 0
    # Terms that are linearly dependent to within a millionth count as one.
    return np.asarray(scipy.linalg.orth(design.basis * has_data[:, None], rcond=1e-6))


def change_of_symmetric_form(basis: Floats, product: Floats) -> Floats:
    """Return the diagonal sums of `M A M - A` for a symmetric `A`, from `Q` and `A Q`."""
    of_product = _transformed(product)
    return _diagonal_change(basis, product, of_product, of_product)


def nodes_after(moments: EmpiricalMoments, design: Design, signed: bool) -> Nodes:
    """Return the nodes of all moments, for the residuals of a regression on `design`.

    Unless `signed`, the model's variogram is taken to be even in the time lag.
    """
    has_data = moments.sums.counts_by_index[TIME] > 0
    basis = basis_of(moments, design)
    knots = RecordKnots(len(has_data), signed)
    steps = moments.offsets[:, TIME].tolist()
    terms = basis.tobytes()
    changes_at = functools.partial(_diagonal_changes, knots, basis, has_data)
    by_step = {
        step: moments.sums.once((terms, step), functools.partial(changes_at, step))
        for step in {0, *steps}
    }
    # These are the changes of `b` and of `a`, on (moment, knot). Replicates share one fitted mean,
    # so each replicate loses only its share.
    between, within = np.stack([by_step[step] for step in steps], axis=1) / moments.replicates
    # The variance is not divided so, since the estimator adds the variance between the replicates.
    of_variance = -by_step[0][1:]

    is_one_place = max(moments.coordinates.shape[LEVEL:]) == 1
    if design.by_place or is_one_place:
        colocated = _colocated(moments)
        in_space = lag_quadrature.merged(_at_one_time(moments.nodes))
        changes = [knots.nodes(in_space, between), knots.nodes(colocated, -within)]
        variance = knots.nodes(colocated, of_variance)
    else:
        # One regression for all places acts on their mean series, whose variogram is the mean over
        # all pairs of places.
        places = _pairs_of_places(moments)
        changes = [knots.nodes(places, between - within)]
        # A sample variance lacks the common level in any case, so that loss is not counted twice.
        level = has_data[:, None] / math.sqrt(has_data.sum())
        _, by_level = _diagonal_changes(knots, level, has_data, step=0)
        change = knots.nodes(places, of_variance + by_level)
        variance = lag_quadrature.added(moments.variance_nodes, change)

    nodes = lag_quadrature.added(moments.nodes, *changes)
    if moments.has_variance:
        nodes = lag_quadrature.joined(nodes, variance)
    return lag_quadrature.merged(nodes)


def _pairs_of_places(moments: EmpiricalMoments) -> Nodes:
    """A few lags in space that stand for all pairs of places."""
    offsets, locations, weights = moments.variance_nodes
    first = slice(32)  # a power of two, because they are Sobol points
    shares = weights[:, first] / weights[:, first].sum()
    return _at_one_time(Nodes(offsets[first], locations[first], shares))


def _diagonal_changes(knots: RecordKnots, basis: Floats, has_data: Bools, step: int) -> Floats:
    """The diagonal sums of `M G M - G` and of `M D M - D`, carried over to the knots."""
    starts = len(has_data) - step
    is_pair = has_data[step:] & has_data[:starts]
    shares = is_pair / max(is_pair.sum(), 1)

    # G Q, G'Q and D Q, without forming matrices of T by T.
    later = np.zeros(basis.shape)
    later[step:] = shares[:, None] * basis[:starts]
    earlier = np.zeros(basis.shape)
    earlier[:starts] = shares[:, None] * basis[step:]
    uses = np.pad(shares, (step, 0)) + np.pad(shares, (0, step))
    between = _diagonal_change(basis, later, *map(_transformed, (later, earlier)))
    within = change_of_symmetric_form(basis, uses[:, None] / 2 * basis)
    return knots.weights(np.array([between, within]))


def _diagonal_change(
    basis: Floats, product: Floats, of_product: Array, of_transposed: Array
) -> Floats:
    """The diagonal sums of `M A M - A`, from `Q`, `A Q`, and the FFTs of `A Q` and `A'Q`.

    That matrix is `-Q (A'Q)' - (M A Q) Q'`, a sum of a few outer products. The diagonal sums of
    an outer product are the cross-correlation of its two vectors, and their transforms add up.
    """
    frames = len(basis)
    transformed = _transformed(basis)
    of_residual = of_product - (product.T @ basis) @ transformed  # the FFT of `M A Q`
    first = transformed * of_transposed.conj()
    second = of_residual * transformed.conj()
    circular = scipy.fft.irfft((first + second).sum(axis=0))
    return np.asarray(-circular[np.arange(1 - frames, frames)])


def _transformed(columns: Floats) -> Array:
    """The FFT of each column, on (column, frequency), padded so that no lag wraps round."""
    length = 2 * scipy.fft.next_fast_len(len(columns), real=True)
    return np.asarray(scipy.fft.rfft(columns.T, length))


def _at_one_time(nodes: Nodes) -> Nodes:
    """The same nodes without their lags in time."""
    offsets = nodes.offsets.copy()
    offsets[:, TIME] = 0.0
    return nodes._replace(offsets=offsets)


def _colocated(moments: EmpiricalMoments) -> Nodes:
    """The lag zero at each reference location, weighted as in the moments along time."""
    shares = moments.weights_by_location(moments.along(TIME))
    return Nodes(
        offsets=np.zeros((len(shares), len(SLOTS))),
        locations=np.arange(len(shares)),
        weights=shares[None] / shares.sum(),
    )
