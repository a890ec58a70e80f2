"""Tests a slope, on time or on an index, against noise whose memory is estimated with it.

The slope is that of least squares, `b = Σ a(t) y(t)`. Under the spectrum `f` it has the variance::

    Var b = ∫ f(ω) |Σ a(t) e^{iωt}|² dω / 2π

The weights `a` follow the index, so its own memory is allowed for exactly. Each candidate spectrum
gives a variance, and so a two-sided t test. Its degrees of freedom are the effective sample size
less two. The p-value is the mean over all these tests, weighted by the candidates' probabilities,
so it allows for not knowing the memory.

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

from xmstou._floats import TINY
from xmstou._types import Bools, Floats
from xmstou.memory import candidates, detrending, preparation, spectrum
from xmstou.memory.candidates import Leaning
from xmstou.memory.detrending import Residuals
from xmstou.memory.posterior import WANDERING, Posterior
from xmstou.memory.timeline import Timeline

FEWEST_FOR_SLOPE = 3  # two values lie on a line, whatever they are
FEWEST_FOR_TEST = 10  # they have four frequencies, one for each unknown of a simple spectrum


class Slope(NamedTuple):
    """The slope of each series, and its test. All but the slope are NaN without a test."""

    error: Floats
    slope: Floats
    p_value: Floats
    effective_size: Floats  # the number of independent values that would give this error

    def times(self, factors: Floats) -> "Slope":
        """Return the slope in another unit."""
        return self._replace(slope=self.slope * factors, error=self.error * factors)


FIELDS = Slope._fields
CORRELATION_FIELDS = (*FIELDS, "correlation")


def on_time(series: Floats, timeline: Timeline) -> Floats:
    """Return the `Slope` per step of each series on (group, 1, time), as a row."""
    scaled, ranges = preparation.scaled(series)
    residuals = detrending.residuals(scaled, timeline)
    slope = with_tests(residuals, timeline, preparation.MOST_FRAMES)
    return np.column_stack(slope.times(ranges))


def on_index(series: Floats, timeline: Timeline, index: Floats) -> Floats:
    """Return each series' `Slope` on an index with the same gaps, and their correlation."""
    scaled, ranges = preparation.scaled(series)
    scaled_index, of_index = preparation.scaled(index)
    residuals = detrending.residuals(scaled, timeline, scaled_index)
    # An index varies on all time scales, so averaging the frames would lose a part of the variance.
    slope = with_tests(residuals, timeline, residuals.frames)
    # The sum of the weights' squares is the inverse of that of the index.
    unexplained = _squares(residuals.values) * _squares(residuals.slope_weights)
    correlation = slope.slope / np.sqrt(slope.slope**2 + unexplained + TINY)
    return np.column_stack([*slope.times(ranges / of_index), correlation])


def with_tests(
    residuals: Residuals,
    timeline: Timeline,
    most_frames: int,
    leaning: Leaning = candidates.to_long_memory,
) -> Slope:
    """Return the slopes with the tests of those whose series have enough values."""
    slopes = residuals.slopes[:, 0].copy()
    counts = residuals.known.sum(axis=-1)[:, 0]
    has_test = (counts >= preparation.values_needed(timeline, FEWEST_FOR_TEST)) & ~np.isnan(slopes)
    # Without noise there is nothing to test against, and the slope is exact.
    result = Slope(np.where(has_test, 0.0, np.nan), slopes, *np.full((2, len(slopes)), np.nan))
    has_test &= preparation.have_noise(residuals)
    if has_test.any():
        noisy = _against_noise(residuals.of_groups(has_test), most_frames, leaning)
        for whole, part in zip(result, noisy, strict=True):
            whole[has_test] = part
    return result


def discoveries(p_values: Floats, rate: float) -> Bools:
    """Return which tests are significant, by the procedure of Benjamini and Hochberg."""
    is_tested = ~np.isnan(p_values)
    significant = np.zeros(p_values.shape, bool)
    if is_tested.any():
        significant[is_tested] = scipy.stats.false_discovery_control(p_values[is_tested]) <= rate
    return significant


def _squares(series: Floats) -> Floats:
    return np.asarray(np.vecdot(series, series)[:, 0])


def _against_noise(residuals: Residuals, most_frames: int, leaning: Leaning) -> Slope:
    counts = residuals.known.sum(axis=-1)[:, 0]
    slopes = residuals.slopes[:, 0]
    if_independent = residuals.variances[:, 0] * _squares(residuals.slope_weights)

    residuals = residuals.at_most(most_frames)
    gains = spectrum.variance_by_cell(residuals.slope_weights)[:, 0]
    posterior = Posterior.from_residuals(residuals, gains)
    variances = posterior.slope_variance * residuals.variances[..., None]
    weights = posterior.weights_leaning(leaning)

    # Candidates of negligible weight are skipped, because the t distribution is slow.
    matters = weights > 1e-10
    groups, families, steps = np.nonzero(matters)
    ratios = np.abs(slopes[groups]) / np.sqrt(variances[matters])
    sizes = (counts * if_independent)[groups] / variances[matters]
    # The effective size stands for the error of a fitted time scale, which a running sum lacks.
    sizes[posterior.candidates.memory[families, steps] > WANDERING] = np.inf
    freedom = np.clip(sizes - 2, 1, posterior.freedom[groups])  # less the level and the slope
    tails = scipy.special.stdtr(freedom, -ratios)
    p_values = np.bincount(groups, 2 * tails * weights[matters], len(slopes))
    # A mean of the variances would be ruled by the least likely candidates, which wander.
    error = (weights * np.sqrt(variances)).sum(axis=(1, 2))
    return Slope(
        error=error,
        slope=slopes,
        p_value=np.minimum(p_values, 1),
        effective_size=counts * if_independent / error**2,
    )
