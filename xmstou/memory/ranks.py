"""A trend that a few large values cannot sway: Sen's slope, and a test on ranks.

Sen's slope is the median of the slopes between all pairs of values. The test is van der Waerden's:
the trend of the ranks' normal scores, tested as any other trend is. The memory is measured on the
ranks about Sen's line, since ranks would turn a strong trend into a curve.

References
----------
Sen, P. K. (1968). Estimates of the regression coefficient based on Kendall's tau. Journal of the
American Statistical Association, 63, 1379-1389.

Hamed, K. H. and Rao, A. R. (1998). A modified Mann-Kendall trend test for autocorrelated data.
Journal of Hydrology, 204, 182-196.
"""

import dataclasses

import numpy as np

from xmstou._floats import TINY
from xmstou._types import Floats
from xmstou.memory import candidates, detrending, preparation, trends
from xmstou.memory.timeline import Timeline

_FAR_OUT = 3.0  # Tukey's fence, in interquartile ranges beyond the quartiles
_DIGITS = 12  # that are left of a series with the range 1, after the rounding errors of a fit


def on_time(series: Floats, timeline: Timeline) -> Floats:
    """Return the `trends.Slope` per step of each series on (group, 1, time), as a row."""
    scaled, ranges = preparation.scaled(series)
    adjusted = scaled - _cycles(scaled, timeline)
    counts = np.sum(~np.isnan(series), axis=(1, 2))
    slopes, errors = _sens_slopes(adjusted[:, 0], timeline.times, counts)

    scores = preparation.normal_scores(adjusted)
    of_scores = detrending.residuals(scores, timeline)
    about_line = np.round(adjusted - slopes[:, None, None] * timeline.times, _DIGITS)
    noise = detrending.residuals(preparation.normal_scores(about_line), timeline)
    # New ranks have the whole variance again, part of which the trend had explained.
    factors = np.sqrt(of_scores.variances / (noise.variances + TINY))
    values = noise.values * factors[..., None]
    noise = dataclasses.replace(noise, values=values, slopes=of_scores.slopes)
    test = trends.with_tests(noise, timeline, preparation.MOST_FRAMES, candidates.to_independence)
    errors = np.where(test.error == 0, 0.0, errors * np.sqrt(counts / test.effective_size))
    slopes = np.where(np.isnan(test.slope), np.nan, slopes)
    return np.column_stack(test._replace(slope=slopes, error=errors).times(ranges))


def _cycles(series: Floats, timeline: Timeline) -> Floats:
    """The cycles of least squares, with outliers cut back. Without any they are exactly zero."""
    low, high = np.nanquantile(series, [0.25, 0.75], axis=-1, keepdims=True)
    tamed = series.clip(low - _FAR_OUT * (high - low), high + _FAR_OUT * (high - low))
    residuals = detrending.residuals(tamed, timeline)
    cycles = tamed - residuals.values - np.nan_to_num(residuals.slopes)[..., None] * timeline.times
    return np.asarray(np.round(cycles - np.nanmean(cycles, axis=-1, keepdims=True), _DIGITS))


def _sens_slopes(series: Floats, times: Floats, counts: Floats) -> tuple[Floats, Floats]:
    """Return the slopes, and their standard errors if the values are independent.

    The number of slopes below the true one has the variance `n (n - 1) (2 n + 5) / 72`. So the
    slopes whose ranks lie one deviation from the middle are one standard error from the median.
    """
    from xmstou.memory import rank_kernels

    pairs = counts * (counts - 1) / 2
    deviations = np.sqrt(pairs * (2 * counts + 5) / 36)
    middle = (pairs + 1) / 2
    ranks = np.floor(middle), np.ceil(middle), middle - deviations, middle + deviations
    wanted = np.column_stack(ranks).round().clip(1, pairs[:, None]).astype(np.int64)
    found = np.empty(wanted.shape)
    rank_kernels.select_slopes(series, times, wanted, np.empty((4, len(times))), found)
    return found[:, :2].mean(axis=1), (found[:, 3] - found[:, 2]) / 2
