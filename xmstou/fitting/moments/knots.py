"""One axis of the coarse grid of lags on which a variogram is smoothed by a footprint."""

import functools

import numpy as np
import scipy

from xmstou._types import Floats
from xmstou.model.footprint import lag_weights


class KnotAxis:
    """Knots that thin out away from zero, and how values there average to smoothed ones.

    Between knots the variogram is a cubic spline in the logarithm of the lag. Unless the knots are
    `signed`, it is the same on both sides of zero. No filter may `reach` further than that many
    steps.
    """

    def __init__(self, offsets: Floats, reach: int, signed: bool) -> None:
        distinct, self._inverse = np.unique(offsets, return_inverse=True)
        knots = [0.0]
        while knots[-1] < np.abs(distinct).max() + reach:
            knots.append(max(knots[-1] + 1, round(knots[-1] * (1.35 if knots[-1] < 30 else 1.8))))
        self._one_side, self._reach, self._signed = np.array(knots), reach, signed
        self.knots = np.append(-self._one_side[:0:-1], knots) if signed else self._one_side
        self._around_offsets = self._around(distinct)
        self.to_offsets = functools.lru_cache(maxsize=4)(self._to_offsets)

    def _to_offsets(self, width: float) -> Floats:
        """The matrix from the values at the knots to the smoothed ones at the offsets."""
        return self._averaged(self._around_offsets, width)[self._inverse]

    def to_knots(self, width: float) -> Floats:
        """Return the matrix from the values at the knots to the smoothed ones there."""
        return self._averaged(self._around(self.knots), width)

    def index_of(self, offsets: Floats) -> Floats:
        """Return where offsets lie among the knots, as fractional indices."""
        spline = scipy.interpolate.CubicSpline(self._one_side, np.arange(len(self._one_side)))
        index = spline(np.minimum(np.abs(offsets), self.knots[-1]))
        return np.asarray(
            np.sign(offsets) * index + len(self.knots) // 2 if self._signed else index
        )

    def _around(self, offsets: Floats) -> Floats:
        """The spline's weights on (offset, shift within reach, knot)."""
        wanted, count = (
            offsets[:, None] + np.arange(-self._reach, self._reach + 1),
            len(self._one_side),
        )
        if count == 1:
            return np.ones((*wanted.shape, 1))
        spline = scipy.interpolate.CubicSpline(np.log(self._one_side + 2), np.eye(count))
        weights: Floats = spline(np.log(np.abs(wanted) + 2))
        if not self._signed:
            return weights
        ahead = np.pad(weights, [(0, 0), (0, 0), (count - 1, 0)])
        return np.where(wanted[..., None] >= 0, ahead, ahead[..., ::-1])

    def _averaged(self, around: Floats, width: float) -> Floats:
        shifts, weights = lag_weights(width if self._reach else 0.0)
        start = self._reach + int(shifts[0])
        return np.asarray(weights @ around[:, start : start + len(weights)])
