"""The temporal variogram out to a quarter of the record, with the covariance of its errors.

A semivariance is the periodogram `I`, summed against a gain, and the periodogram's ordinates are
all but independent. So for a record of `n` times::

    γ(τ) ≈ (2 / n) Σ_ω (1 - cos ωτ) I(ω)
    Cov(γ(τ), γ(τ')) ≈ (2 / n)² Σ_ω (1 - cos ωτ) (1 - cos ωτ') Var I(ω)

The second is Bartlett's formula, in terms of frequency. It holds for Gaussian data. For others, the
scatter between stretches of the record shows how much larger the errors are.

References
----------
Bartlett, M. S. (1946). On the theoretical specification and sampling properties of autocorrelated
time-series. Supplement to the Journal of the Royal Statistical Society, 8, 27-41.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from xmstou._types import Floats, Ints
from xmstou.coordinates import Lattice
from xmstou.memory import detrending
from xmstou.variograms import pairs
from xmstou.variograms.pairing import Pairing

# Lags in a geometric series. Neighbouring ones err alike, so more of them would add little.
_LAGS = 20
# These first lags are always taken, so that a short record has more lags than the fit has unknowns.
_FIRST_LAGS = 6
# A series needs so many values for those lags to lie within a quarter of it.
_FEWEST_TIMES = 4 * _FIRST_LAGS
# More stretches would give a steadier scatter, but be shorter and so less independent.
_STRETCHES = 16

# The polynomial for the spectrum's logarithm can follow a plateau, a slope and a floor of noise.
_SPECTRAL_DEGREE = 4
# Each step of Fisher scoring goes half way, so twelve leave 2**-12 of the first error.
_SCORING_STEPS = 12
# A spike in the spectrum counts as this relative excess at most, lest a step overshoot.
_LARGEST_EXCESS = 10


class LongLags(NamedTuple):
    """Semivariances of the detrended series."""

    lags: Floats  # in mean steps
    semivariance: Floats
    covariance: Floats  # of their errors, if the data were Gaussian
    shares: Floats  # what each stretch of the record adds to the error, on (lag, stretch)
    frequencies: list[float]  # of the lines that were removed: angular, per step


def measure(panel: Floats, time: Lattice, removed: Sequence[float] = ()) -> LongLags | None:
    """Return the variogram of series on (time, place); None if they are too short or constant.

    `removed` are the angular frequencies, per step, of cycles that the series have lost already.
    """
    varies = np.fmax.reduce(panel, axis=0) > np.fmin.reduce(panel, axis=0)
    is_long_enough = (~np.isnan(panel)).sum(axis=0) >= _FEWEST_TIMES
    series = panel[:, varies & is_long_enough]
    if not series.size:
        return None
    frames, places = series.shape
    # The covariance has the data's unit to the fourth power, which could overflow.
    residuals = detrending.residuals(series / np.nanmax(np.abs(series)), removed)

    steps = np.geomspace(1, frames // 4, _LAGS).round().astype(np.int64)
    steps = np.union1d(steps, np.arange(1, _FIRST_LAGS + 1))
    totals, counts = _sums_by_stretch(residuals.values, steps)
    usable = (totals.sum(axis=1) > 0) & (counts.sum(axis=1) > 0)
    steps = steps[usable]
    totals = totals[usable]
    counts = counts[usable]
    pair_counts = counts.sum(axis=1, keepdims=True)
    semivariance = totals.sum(axis=1, keepdims=True) / pair_counts

    variance = _smoothed(residuals.periodogram.variance)
    gains = 1 - np.cos(2 * np.pi / frames * np.outer(steps, np.arange(1, len(variance) + 1)))
    # This is 2 / n, corrected for gaps and for the pairs that the record's end cuts off.
    gains *= 2 * places * np.sqrt(1 - steps[:, None] / frames) / pair_counts
    return LongLags(
        lags=np.array([time.separation(step) for step in steps]) / time.step,
        semivariance=semivariance[:, 0],
        covariance=(gains * variance) @ gains.T,
        shares=(totals - counts * semivariance) / pair_counts,
        frequencies=residuals.frequencies,
    )


def _sums_by_stretch(series: Floats, steps: Ints) -> tuple[Floats, Floats]:
    """Half the sum of squared differences, and the number of pairs; each on (lag, stretch)."""
    frames, places = series.shape
    single = np.zeros(1, np.int64)
    pairing = Pairing(
        offsets=np.outer(steps, [1, 0, 0, 0]),
        groups=[np.arange(frames), single, single, np.zeros(places, np.int64)],
        size=len(steps) * _STRETCHES,
        classify=functools.partial(_class_of_pairs, steps, frames),
    )
    sums = pairs.sums(series[:, None, None], pairing).reshape(len(steps), _STRETCHES, 2)
    squares, counts = np.moveaxis(sums, -1, 0)
    return squares / 2, counts


def _class_of_pairs(steps: Ints, frames: int, lag_numbers: Ints, groups: Sequence[Ints]) -> Ints:
    """The class of each pair: its lag, and the stretch in which its middle lies."""
    first_times = groups[0]
    middles = np.minimum(first_times + steps[lag_numbers, None] // 2, frames - 1)
    stretches = middles * _STRETCHES // frames
    classes: Ints = lag_numbers[:, None] * _STRETCHES + stretches
    return classes[..., None, None, None]


def _smoothed(ordinates: Floats) -> Floats:
    """A Gamma regression with a log link, on a polynomial in the log of the frequency.

    Weights that followed each ordinate would follow the errors that they weigh, and bias the fit.
    """
    log_frequencies = np.log(np.arange(1, len(ordinates) + 1))
    powers = np.vander(log_frequencies / log_frequencies[-1] - 0.5, _SPECTRAL_DEGREE + 1)
    basis = np.linalg.qr(powers).Q
    # A line that was removed can leave an exact zero, which has no logarithm.
    ordinates = np.maximum(ordinates, 1e-30 * ordinates.max() + 1e-300)

    # The basis is orthonormal, so each step of Fisher scoring is a projection.
    log_fitted = basis @ (np.log(ordinates) @ basis)
    for _ in range(_SCORING_STEPS):
        excess = np.minimum(ordinates / np.exp(log_fitted) - 1, _LARGEST_EXCESS)
        log_fitted += basis @ (excess @ basis) / 2
    return np.asarray(np.exp(log_fitted))
