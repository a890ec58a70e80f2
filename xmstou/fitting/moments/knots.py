"""One axis of the coarse grid of lags on which a variogram is smoothed by a footprint."""

import functools

import numpy as np
import scipy

from xmstou._types import Floats
from xmstou.model.footprint import lag_weights

# The ratio of each knot to the one before. They are dense over the lags that are fitted, which end
# at about 30 steps. Longer lags enter only means over many pairs, where the errors average out.
_NEAR_RATIO = 1.35
_FAR_RATIO = 1.8
_NEAR_STEPS = 30  # where the one ratio gives way to the other
_DENSE_STEPS = 8  # such a stencil spans up to 6
_LOG_OFFSET = 2  # steps; with them the logarithm is finite at the lag zero, and nearly even near it


class KnotAxis:
    """Knots that thin out away from zero, and how values there average to smoothed ones.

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
        Whether every step that a fine stencil and its footprint span is a knot.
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
