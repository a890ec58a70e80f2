"""The temporal variogram out to a quarter of the record, with the covariance of its errors."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from xmstou._types import Floats, Ints
from xmstou.coordinates import Lattice
from xmstou.memory import detrending
from xmstou.variograms import pairs
from xmstou.variograms.pairing import Pairing

_LAGS = 20
_STRETCHES = 16
_FEWEST_TIMES = 24
_SPECTRAL_DEGREE = 4


class LongLags(NamedTuple):
    """Semivariances of the detrended series. Lags count mean steps."""

    lags: Floats
    semivariance: Floats
    covariance: Floats  # if the data were Gaussian
    shares: Floats  # what each stretch of the record adds to the error, on (lag, stretch)
    frequencies: list[float]  # of the lines that were removed


def measure(panel: Floats, time: Lattice, removed: Sequence[float] = ()) -> LongLags | None:
    """Return the variogram of series on (time, place); None if they are too short or constant."""
    varying = np.fmax.reduce(panel, axis=0) > np.fmin.reduce(panel, axis=0)
    series = panel[:, varying & ((~np.isnan(panel)).sum(axis=0) >= _FEWEST_TIMES)]
    if not series.size:
        return None
    frames, left = len(series), detrending.residuals(series / np.nanmax(np.abs(series)), removed)
    steps = np.unique(np.geomspace(1, frames // 4, _LAGS).round().astype(np.int64))
    steps = np.union1d(steps, np.arange(1, 7))
    pairing = Pairing(
        np.outer(steps, [1, 0, 0, 0]),
        [np.arange(frames), *np.zeros((2, 1), np.int64), np.zeros(series.shape[1], np.int64)],
        len(steps) * _STRETCHES,
        functools.partial(_stretch, steps, frames),
    )
    sums = pairs.sums(left.values[:, None, None], pairing).reshape(len(steps), _STRETCHES, 2)
    kept = (sums.sum(axis=1) > 0).all(axis=1)
    steps, totals, counts = steps[kept], sums[kept, :, 0] / 2, sums[kept, :, 1]
    total_count = counts.sum(axis=1, keepdims=True)
    semivariance = totals.sum(axis=1, keepdims=True) / total_count

    # Bartlett's formula: a semivariance is the periodogram summed against 1 - cos(frequency lag).
    variance = _smoothed(left.periodogram.variance)
    gains = 1 - np.cos(2 * np.pi / frames * np.outer(steps, np.arange(1, len(variance) + 1)))
    gains *= 2 * series.shape[1] * np.sqrt(1 - steps[:, None] / frames) / total_count
    return LongLags(
        np.array([time.separation(step) for step in steps]) / time.step,
        semivariance[:, 0],
        (gains * variance) @ gains.T,
        (totals - counts * semivariance) / total_count,
        left.frequencies,
    )


def _stretch(steps: Ints, frames: int, ks: Ints, groups: Sequence[Ints]) -> Ints:
    """The class of a pair: its lag, and the stretch in which its middle lies."""
    middles = np.minimum(groups[0] + steps[ks, None] // 2, frames - 1)
    classes: Ints = ks[:, None] * _STRETCHES + middles * _STRETCHES // frames
    return classes[..., None, None, None]


def _smoothed(ordinates: Floats) -> Floats:
    """A Gamma regression on a polynomial in the log of the frequency, by Fisher scoring.

    Weights that followed each ordinate would follow the errors that they weigh, and bias the fit.
    """
    logs = np.log(np.arange(1, len(ordinates) + 1))
    basis = np.linalg.qr(np.vander(logs / logs[-1] - 0.5, _SPECTRAL_DEGREE + 1))[0]
    ordinates = np.maximum(ordinates, 1e-30 * ordinates.max() + 1e-300)
    fitted = basis @ (np.log(ordinates) @ basis)
    for _ in range(12):
        fitted += basis @ (np.minimum(ordinates / np.exp(fitted) - 1, 10) @ basis) / 2
    return np.asarray(np.exp(fitted))
