"""Takes the mean, a linear trend and any spectral lines out of each of many series.

All three would pass for long memory. Lines are removed one at a time, the strongest first, since a
strong line hides the weaker ones beside it.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy

from xmstou._types import Floats
from xmstou.series import cycles, regression
from xmstou.series.cycles import Periodogram
from xmstou.series.regression import Sums

# Each line adds an unknown to the fit of about 20 lags, which has five already.
_MOST_LINES = 6
# Only the residuals are wanted, so even a poorly seen term is taken out whole. This floor, for each
# time, only keeps the equations solvable: at the Nyquist frequency, the sine is zero throughout.
_LEAST_INFORMATION = 1e-10
# A line lies within half a Fourier step of its peak, and a little more if noise moved the peak.
_SEARCH_RADIUS = 0.7
# In Fourier steps. An error of this size leaves about 3e-6 of a line's variance behind.
_SEARCH_TOLERANCE = 1e-3
# A sine or cosine that is this small beside the other is taken for zero.
_NEGLIGIBLE_WAVE = 1e-6


class Residuals(NamedTuple):
    """What is left of the series."""

    values: Floats  # on (time, place)
    frequencies: list[float]  # of the lines that were removed: angular, per step
    periodogram: Periodogram


def residuals(series: Floats, removed: Sequence[float] = ()) -> Residuals:
    """Return what least squares leaves of series on (time, place). Each must have values.

    `removed` are the angular frequencies, per step, of cycles that the series have lost already.
    """
    gaps = np.isnan(series)
    centred = series - np.nanmean(series, axis=0)
    frequencies = list(removed)[: _MOST_LINES // 2]  # leaves room for lines that nobody expected
    while True:
        basis = _basis(len(series), frequencies)
        sums = Sums.from_series(centred, basis)
        coefficients = regression.solve_by_place(sums, _LEAST_INFORMATION * len(series))
        remainder = centred - basis @ coefficients.T
        remainder[gaps] = 0.0
        periodogram = Periodogram.from_series(remainder)

        line = None if len(frequencies) == _MOST_LINES else _next_line(remainder, periodogram)
        if line is None:
            remainder[gaps] = np.nan
            return Residuals(remainder, frequencies, periodogram)
        frequencies.append(_exact_frequency(remainder, basis, line))


def _basis(frames: int, frequencies: Sequence[float]) -> Floats:
    """A level, a trend and the lines, on (time, term)."""
    lines = cycles.harmonic_basis(np.outer(np.arange(frames), frequencies))
    return np.column_stack([np.ones(frames), np.linspace(-1, 1, frames), lines])


def _next_line(remainder: Floats, periodogram: Periodogram) -> int | None:
    """The line to remove next, in cycles in the record; or None."""
    line = cycles.strongest_line(periodogram)
    if line is not None:
        return line
    # A cycle that all places share stands out more in their mean.
    return cycles.strongest_line(Periodogram.from_series(remainder.mean(axis=1, keepdims=True)))


def _exact_frequency(remainder: Floats, basis: Floats, line: int) -> float:
    """The angular frequency near a line at which a wave explains most beyond the basis."""
    frames = len(remainder)
    fitted_already = scipy.linalg.orth(basis)

    def loss(frequency: float) -> float:
        wave = cycles.harmonic_basis(frequency * np.arange(frames)[:, None])
        new_part = wave - fitted_already @ (fitted_already.T @ wave)
        directions = scipy.linalg.orth(new_part, _NEGLIGIBLE_WAVE)
        return -float(np.sum((directions.T @ remainder) ** 2))

    step = math.tau / frames
    lowest = (line - _SEARCH_RADIUS) * step
    highest = min((line + _SEARCH_RADIUS) * step, math.pi)
    best = scipy.optimize.minimize_scalar(
        loss, bounds=(lowest, highest), options={"xatol": _SEARCH_TOLERANCE * step}
    )
    return float(best.x)
