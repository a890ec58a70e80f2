"""Knots: a few lags from which a cubic spline gives the variogram at all others.

A variogram is smooth in the logarithm of the lag, and a spline is linear in its values at the
knots. So any weighted sum over many lags becomes a sum over the knots alone. `RecordKnots` serve
sums over all time lags of a record, and `KnotAxis` serves the averages of a footprint.
"""

import functools

import numpy as np
import scipy

from xmstou._types import Floats
from xmstou.coordinates import TIME
from xmstou.fitting.moments import lag_quadrature
from xmstou.fitting.moments.lag_quadrature import Nodes
from xmstou.model.footprint import lag_weights

# The ratio of each knot to the one before. Knots are dense over the lags that are fitted, which
# end at about 30 steps. Longer lags enter only means over many pairs, where errors cancel.
_NEAR_RATIO = 1.35
_FAR_RATIO = 1.8  # about four knots for each factor of ten
_NEAR_STEPS = 30  # the lag from which the larger ratio is used
_DENSE_STEPS = 8  # a stencil of nearest neighbours spans up to 6 steps
_LOG_OFFSET = 2  # steps added to a lag, so that its logarithm is finite and nearly linear at zero


class RecordKnots:
    """Knots for all the time lags of a record that has so many frames.

    The lag zero is not part of the spline, since a nugget makes the variogram jump there. Negative
    lags have nodes of their own only if `signed`.

    Attributes
    ----------
    lags
        The knots on both sides of zero, in steps.
    """

    def __init__(self, frames: int, signed: bool) -> None:
        lags = [1.0]
        while lags[-1] < frames - 1:
            following = max(lags[-1] + 1, round(lags[-1] * _FAR_RATIO))
            lags.append(min(following, frames - 1))
        spline = scipy.interpolate.CubicSpline(np.log(lags), np.eye(len(lags)))
        self._from_one = spline(np.log(np.arange(1, frames)))  # on (lag, knot)
        self._signed = signed
        self.lags = np.concatenate([np.negative(lags[::-1]), [0.0], lags])

    def weights(self, by_lag: Floats) -> Floats:
        """Carry weights on (..., lag) over to the knots. The lags run from some `-n` to `n`."""
        longest = by_lag.shape[-1] // 2
        behind, at_zero, ahead = np.split(by_lag, [longest, longest + 1], axis=-1)
        spline = self._from_one[:longest]
        to_behind = np.flip(np.flip(behind, -1).copy() @ spline, -1)  # BLAS needs forward strides
        return np.concatenate([to_behind, at_zero, ahead @ spline], axis=-1)

    def nodes(self, in_space: Nodes, by_knot: Floats) -> Nodes:
        """Return each lag in space at each knot, with the knots' weights on ([moment,] knot)."""
        lags = self.lags if self._signed else np.abs(self.lags)
        distinct = np.unique(lags)
        weights = np.atleast_2d(by_knot) @ (lags[:, None] == distinct)
        in_time = lag_quadrature.along_axis(TIME, distinct, weights)
        return lag_quadrature.product(in_space, in_time)


class KnotAxis:
    """Knots along one axis, and the matrices that smooth a variogram there by a footprint.

    Between knots the variogram is a cubic spline in the logarithm of the lag. The spline and the
    footprint's average are both linear in the values at the knots, so together they are a matrix.

    Parameters
    ----------
    offsets : ndarray
        The lags, in steps, at which smoothed values are wanted.
    reach : int
        The most steps by which a footprint may shift a lag. Zero for an axis that is not smoothed.
    signed : bool
        Whether the variogram may differ between the two sides of zero.
    dense : bool
        Whether every short lag is a knot. Stencils need exact values there.
    """

    def __init__(self, offsets: Floats, reach: int, signed: bool, dense: bool = False) -> None:
        distinct, self._which_distinct = np.unique(offsets, return_inverse=True)
        self._reach = reach
        self._signed = signed
        self._from_zero = _knots_up_to(np.abs(distinct).max() + reach, _DENSE_STEPS if dense else 0)
        self.knots = self._from_zero
        if signed:
            self.knots = np.append(-self._from_zero[:0:-1], self._from_zero)
        self._spline_around_offsets = self._spline_around(distinct)
        # A numerical derivative visits two widths in turn, and the next step two more.
        self.to_offsets = functools.lru_cache(maxsize=4)(self._to_offsets)

    def _to_offsets(self, width: float) -> Floats:
        """Return the matrix from the values at the knots to the smoothed ones at the offsets."""
        return self._averaged(self._spline_around_offsets, width)[self._which_distinct]

    def to_knots(self, width: float) -> Floats:
        """Return the matrix from the values at the knots to the smoothed ones there."""
        return self._averaged(self._spline_around(self.knots), width)

    def index_of(self, offsets: Floats) -> Floats:
        """Return where offsets lie among the knots, as fractional indices."""
        spline = scipy.interpolate.CubicSpline(self._from_zero, np.arange(len(self._from_zero)))
        from_zero: Floats = spline(np.minimum(np.abs(offsets), self.knots[-1]))
        if not self._signed:
            return from_zero
        return np.asarray(np.sign(offsets) * from_zero + len(self.knots) // 2)

    def _spline_around(self, offsets: Floats) -> Floats:
        """Return the spline's weights on (offset, shift within reach, knot)."""
        shifted = offsets[:, None] + np.arange(-self._reach, self._reach + 1)
        count = len(self._from_zero)
        if count == 1:
            return np.ones((*shifted.shape, 1))
        spline = scipy.interpolate.CubicSpline(np.log(self._from_zero + _LOG_OFFSET), np.eye(count))
        weights: Floats = spline(np.log(np.abs(shifted) + _LOG_OFFSET))
        if not self._signed:
            return weights
        # The variogram has a corner at zero, so each side has a spline of its own.
        ahead = np.pad(weights, [(0, 0), (0, 0), (count - 1, 0)])
        behind = ahead[..., ::-1]
        return np.where(shifted[..., None] >= 0, ahead, behind)

    def _averaged(self, spline_weights: Floats, width: float) -> Floats:
        """Return the mean of the spline's weights over the shifts of a footprint."""
        shifts, weights = lag_weights(width if self._reach else 0.0)
        first = self._reach + int(shifts[0])
        return np.asarray(weights @ spline_weights[:, first : first + len(weights)])


def _knots_up_to(longest: float, dense_steps: int) -> Floats:
    """Return whole steps from zero to at least `longest`, which grow about geometrically."""
    knots = [0.0]
    while knots[-1] < longest:
        last = knots[-1]
        ratio = _NEAR_RATIO if last < _NEAR_STEPS else _FAR_RATIO
        knots.append(last + 1 if last < dense_steps else max(last + 1, round(last * ratio)))
    return np.array(knots)
