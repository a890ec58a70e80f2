"""Tests a linear trend against noise whose memory is estimated with it.

The slope is that of least squares, `b = Σ a(t) y(t)`. Under the spectrum `f` it has the variance::

    Var b = ∫ f(ω) |Σ a(t) e^{iωt}|² dω / 2π

Each candidate spectrum gives a variance, and so a two-sided t test. Its degrees of freedom are the
effective sample size less two. The p-value is the mean over all these tests, weighted by the
candidates' probabilities, so it allows for not knowing the memory.

References
----------
Smith, R. L. (1993). Long-range dependence and global warming. In Statistics for the Environment,
141-161. Wiley.

Benjamini, Y. and Hochberg, Y. (1995). Controlling the false discovery rate. Journal of the Royal
Statistical Society B, 57, 289-300.

Wilks, D. S. (2016). "The stippling shows statistically significant grid points". Bulletin of the
American Meteorological Society, 97, 2263-2273.
"""

from typing import NamedTuple

import numpy as np
import scipy

from xmstou._types import Bools, Floats
from xmstou.memory import detrending, preparation, spectrum
from xmstou.memory.detrending import Residuals
from xmstou.memory.posterior import Posterior
from xmstou.memory.timeline import Timeline


class Trend(NamedTuple):
    """The trend of each series, per step."""

    slope: Floats
    error: Floats
    p_value: Floats
    effective_size: Floats  # the number of independent values that would give this error


FIELDS = Trend._fields


def tested(series: Floats, timeline: Timeline) -> Floats:
    """Return the `Trend` of each series on (group, 1, time), as a row."""
    ranges = preparation.ranges(series)
    scaled = (series - np.nanmean(series, axis=-1, keepdims=True)) / ranges
    residuals = detrending.residuals(scaled, timeline)
    slopes = np.vecdot(np.nan_to_num(scaled), residuals.slope_weights)[:, 0]

    # Without noise there is nothing to test against, and the slope is exact.
    trend = Trend(slopes, np.zeros(len(slopes)), *np.full((2, len(slopes)), np.nan))
    has_noise = preparation.have_noise(residuals)
    if has_noise.any():
        noisy = _against_noise(slopes[has_noise], residuals.of_groups(has_noise))
        for whole, part in zip(trend, noisy, strict=True):
            whole[has_noise] = part
    in_units = trend._replace(slope=slopes * ranges.ravel(), error=trend.error * ranges.ravel())
    return np.column_stack(in_units)


def discoveries(p_values: Floats, rate: float) -> Bools:
    """Return which tests are significant, by the procedure of Benjamini and Hochberg."""
    is_tested = ~np.isnan(p_values)
    significant = np.zeros(p_values.shape, bool)
    if is_tested.any():
        significant[is_tested] = scipy.stats.false_discovery_control(p_values[is_tested]) <= rate
    return significant


def _against_noise(slopes: Floats, residuals: Residuals) -> Trend:
    counts = residuals.known.sum(axis=-1)[:, 0]
    sum_of_squares = np.vecdot(residuals.slope_weights, residuals.slope_weights)
    if_independent = (residuals.variances * sum_of_squares)[:, 0]

    residuals = residuals.at_most(preparation.MOST_FRAMES)
    gains = spectrum.variance_by_cell(residuals.slope_weights)[:, 0]
    posterior = Posterior.from_residuals(residuals, gains)
    variances = posterior.slope_variance * residuals.variances[..., None]
    weights = posterior.weights

    # Candidates of negligible weight are skipped, because the t distribution is slow.
    matters = weights > 1e-10
    groups = np.nonzero(matters)[0]
    ratios = np.abs(slopes[groups]) / np.sqrt(variances[matters])
    sizes = (counts * if_independent)[groups] / variances[matters]
    freedom = np.clip(sizes - 2, 1, posterior.freedom[groups])  # less the level and the slope
    tails = scipy.special.stdtr(freedom, -ratios)
    p_values = np.bincount(groups, 2 * tails * weights[matters], len(slopes))
    variance = (weights * variances).sum(axis=(1, 2))
    return Trend(
        slope=slopes,
        error=np.sqrt(variance),
        p_value=np.minimum(p_values, 1),
        effective_size=counts * if_independent / variance,
    )
