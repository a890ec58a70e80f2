"""Changes of the mean that mimic long memory: a step, a curved trend and a slow cycle.

References
----------
Diebold, F. X. and Inoue, A. (2001). Long memory and regime switching. Journal of Econometrics,
105, 131-159.
"""

import numpy as np
import scipy

from xmstou._floats import TINY
from xmstou._types import Floats, Ints
from xmstou.memory import detrending
from xmstou.memory.detrending import Residuals

NAMES = ("step", "curve", "cycle")
# Up to twelve cycles per record count as slow. A faster cycle has neighbouring frequencies on both
# sides, so `detrending` finds it as a spectral line.
SLOW_CYCLES = 12


def without_strongest(residuals: Residuals) -> tuple[Residuals, Ints]:
    """Remove the mimic that explains most in each group, and tell which of the `NAMES` it is."""
    variances = residuals.variances + TINY
    standardised = residuals.values / np.sqrt(variances)[..., None]
    shape = len(standardised), 1, 2, residuals.frames
    mimics = _step(standardised, residuals), _curve(residuals.frames), _cycle(standardised)
    terms = np.stack([np.broadcast_to(mimic, shape) for mimic in mimics])
    left = [(residuals.without(mimic).variances / variances).sum(1) for mimic in mimics]
    strongest = np.argmin(left, axis=0)
    return residuals.without(terms[strongest, np.arange(len(strongest))]), strongest


def shares_of_slow_power(residuals: Residuals, remainder: Residuals) -> Floats:
    """Return the share of low-frequency power in each group's mean that the mimic explained."""
    scales = np.sqrt(residuals.variances)[..., None] + TINY
    before, after = (
        _slow_power((part.values / scales).mean(axis=1, keepdims=True)).sum(axis=-1)
        for part in (residuals, remainder)
    )
    return np.asarray(1 - after / (before + TINY))


def _slow_power(values: Floats) -> Floats:
    """The power at the slow frequencies, on (group, frequency)."""
    coefficients = scipy.fft.rfft(values)[..., 1 : SLOW_CYCLES + 1]
    return np.asarray((np.abs(coefficients) ** 2).sum(axis=1))


def _step(values: Floats, residuals: Residuals) -> Floats:
    """Return the step that explains most. A term of zeros gives it two, as the other mimics have.

    With `s` for a step and `q` for the level and the trend, it explains
    `(s'y)² / (s's - Σ (s'q)²)`, and running sums give that for all times at once.
    """
    overlaps = (residuals.slow_terms.cumsum(axis=-1) ** 2).sum(axis=-2)
    # The floor keeps the divisor from zero. A step at the last value gives it about 1.
    information = np.maximum(residuals.known.cumsum(axis=-1) - overlaps, 0.25)
    explained = (values.cumsum(axis=-1) ** 2 / information).sum(axis=1)
    is_before = np.arange(residuals.frames) <= explained.argmax(axis=-1)[:, None, None]
    return np.stack([is_before, np.zeros(is_before.shape)], axis=-2)


def _curve(frames: int) -> Floats:
    """Return the quadratic and the cubic term of a trend."""
    return np.asarray(np.linspace(-1, 1, frames) ** [[2], [3]])


def _cycle(values: Floats) -> Floats:
    """The slow wave with the most power."""
    peaks = _slow_power(values).argmax(axis=-1) + 1
    return detrending.waves(detrending.exact_frequencies(values, peaks), values.shape[-1])
