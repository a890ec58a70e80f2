"""Two estimators of the Hurst exponent that papers often report, for comparison with them.

Both work on the values without their linear trend and cycles. Neither allows for short memory. Both
fill gaps within a record with the mean, which biases them towards 1/2.

References
----------
Robinson, P. M. (1995). Gaussian semiparametric estimation of long range dependence. Annals of
Statistics, 23, 1630-1661.

Peng, C.-K., Buldyrev, S. V., Havlin, S., Simons, M., Stanley, H. E. and Goldberger, A. L. (1994).
Mosaic organization of DNA nucleotides. Physical Review E, 49, 1685-1689.
"""

import math
from collections.abc import Callable

import numpy as np
import scipy

from xmstou._types import Floats
from xmstou.memory import detrending, preparation
from xmstou.memory.timeline import Timeline

_TRIED_D = np.linspace(-0.5, 1.0, 1501)  # the estimator is consistent up to d = 1


def estimated(formula: Callable[[Floats], Floats], series: Floats, timeline: Timeline) -> Floats:
    """Return a formula's estimate for series on (group, 1, time), and `local_whittle`'s error.

    Each series counts from its first value to its last. Exact fits get NaN.
    """
    residuals = detrending.residuals(preparation.scaled(series)[0], timeline)
    has_noise = preparation.have_noise(residuals)
    is_known = ~np.isnan(series[:, 0])
    extents = np.column_stack([is_known.argmax(axis=1), residuals.spans.astype(int)])
    rows = np.full((len(series), 2), np.nan)
    for start, span in np.unique(extents[has_noise], axis=0):
        chosen = has_noise & (extents == (start, span)).all(axis=1)
        rows[chosen, 0] = formula(residuals.values[chosen, 0, start : start + span])
        rows[chosen, 1] = 0.5 / math.sqrt(bandwidth(span))  # asymptotically, `1 / (2 √m)`
    return rows


def bandwidth(frames: int) -> int:
    """Return `m`, the number of frequencies that the local Whittle estimator uses."""
    # This exponent is the usual choice in papers.
    return int(frames**0.65)


def local_whittle(series: Floats) -> Floats:
    """Return `H = 1/2 + d`, for the `d` that minimises `log mean(ω^(2d) I) - 2d mean(log ω)`."""
    count = bandwidth(series.shape[-1])
    periodogram = np.abs(scipy.fft.rfft(series)[:, 1 : count + 1]) ** 2
    logs = np.log(np.arange(1, count + 1))
    # Centring the logarithms moves the second term into the first.
    objectives = periodogram @ np.exp(2 * np.outer(logs - logs.mean(), _TRIED_D))
    return np.asarray(0.5 + _TRIED_D[objectives.argmin(axis=1)])


def fluctuation_analysis(series: Floats) -> Floats:
    """Return the estimate of DFA: the slope of `log F` against the log of a window's length.

    `F` is the root mean square of the series' running sum about a line in each window.
    """
    frames = series.shape[-1]
    # The record must hold four windows or more.
    longest = frames // 4
    # Windows of fewer than ten steps bend the curve even for white noise.
    shortest = min(10, longest // 2)
    # More lengths would add little, since their errors are correlated.
    lengths = np.unique(np.geomspace(shortest, longest, num=20).round().astype(int))
    profile = series.cumsum(axis=-1)
    log_fluctuations = []
    for length in lengths:
        count = frames // length
        windows = profile[:, : count * length].reshape(len(series), count, length)
        line = np.linalg.qr(np.vander(np.arange(length, dtype=float), 2)).Q
        remainder = windows - windows @ line @ line.T
        log_fluctuations.append(np.log((remainder**2).mean(axis=(1, 2))) / 2)
    logs = np.log(lengths) - np.log(lengths).mean()
    return np.asarray(logs @ np.array(log_fluctuations) / (logs @ logs))
