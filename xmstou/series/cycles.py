"""Tests for cycles, of a known period or of any, in many series at once.

A stationary field of any memory has a spectrum that is smooth away from zero, and a cycle is a line
in it. So the power `P` at a frequency is compared with the mean power `B` at neighbouring ones.
Both are averaged over the places. If there is no cycle, then approximately::

    P / B ~ F(p √N, b √N)

`p` and `b` count the sines and cosines behind `P` and `B`, and `N` is the effective number of
places. With `S` for the places' cross-spectral matrix, it is `N = (tr S)² / tr(S²)`. The Fourier
coefficients `u` and `v` of two frequencies are all but independent, so the mean of `|u* v|²` over
pairs of neighbours estimates `tr(S²)`, as `B` does `tr S`.

Degrees of freedom of `p N` would match the variance of `P`. The test uses `√N` instead, because one
spatial pattern may hold up to `1 / √N` of the power, and that pattern then sets the tail of the
distribution. So the test is conservative.

References
----------
Fisher, R. A. (1929). Tests of significance in harmonic analysis. Proceedings of the Royal Society
of London A, 125, 54-59.

Bretherton, C. S., Widmann, M., Dymnikov, V. P., Wallace, J. M. and Bladé, I. (1999). The effective
number of spatial degrees of freedom of a time-varying field. Journal of Climate, 12, 1990-2009.
"""

import math
from typing import Any, NamedTuple

import numpy as np
import scipy

from xmstou._floats import TINY
from xmstou._types import Array, Floats, Ints

# The chance of a false alarm in one test of a known term. An automatic fit makes up to six.
LEVEL = 0.005

# The neighbouring frequencies, as differences in cycles per record. More of them make the
# background steadier, and fewer keep it local. A cycle leaks no power to frequencies that differ
# from its own by a whole number, so a known period can use the nearest.
_BESIDE_A_HARMONIC = np.r_[-6:0, 1:7]
# A line between two Fourier frequencies does leak, mostly into the nearest two on each side.
_BESIDE_A_LINE = np.r_[-10:-2, 3:11]


class Finding(NamedTuple):
    """The result of testing one term: a cycle, or another small set of functions of time."""

    variance: float  # the variance that the term explains beyond chance
    pvalue: float

    def matters(self, least_variance: float) -> bool:
        """Tell whether the term is both significant and large enough."""
        return self.pvalue < LEVEL and self.variance > least_variance


def step_and_span(times: Floats) -> tuple[float, float]:
    """Return the usual step between times, and the length of the record. NaN is skipped."""
    known = np.sort(times[~np.isnan(times)])
    step = float(np.median(np.diff(known)))
    return step, float(known[-1] - known[0] + step)


def harmonic_basis(phases: Array) -> Floats:
    """Return a cosine and then a sine for each column of phases, with mean squares of 1."""
    waves = math.sqrt(2) * np.stack([np.cos(phases), np.sin(phases)], axis=-1)
    return np.asarray(waves.reshape(len(phases), 2 * phases.shape[1]))


def weigh_term(tested: Floats, neighbours: Floats) -> Finding:
    """Test the coefficients of a term against those of neighbouring functions of time.

    Both lie on (function, place), and all the functions have mean square 1.
    """
    if len(neighbours) < 2:
        return Finding(variance=0.0, pvalue=1.0)
    inner_products = neighbours @ neighbours.T / neighbours.shape[1]
    of_pairs = inner_products[np.triu_indices(len(neighbours), 1)]
    power = float(np.mean(tested**2))
    background = float(np.mean(neighbours**2))
    places = _effective_places(background, np.mean(of_pairs**2), neighbours.shape[1])
    pvalue = _f_test(power, background, len(tested), len(neighbours), places)
    return Finding(variance=len(tested) * max(power - background, 0.0), pvalue=float(pvalue))


def weigh_cycle_in_sums(sums: Floats, counts: Floats, turns: Floats) -> Finding:
    """Test the first harmonic of a period, given only sums and counts on (time, region).

    `turns` are the times, in periods. Each region is weighted by its number of values, so the
    cycle's variance can be compared with the variance of all values.
    """
    totals = np.maximum(counts.sum(axis=0), 1)
    anomalies = sums - counts * sums.sum(axis=0) / totals
    weights = np.sqrt(totals * len(totals) / counts.sum())
    weighted = anomalies / totals * weights
    coefficients = harmonic_basis(math.tau * turns[:, None]).T @ weighted
    neighbours = harmonic_basis(math.tau * np.outer(turns, _frequencies_beside(turns))).T @ weighted
    return weigh_term(coefficients, neighbours)


def strongest_lines(series: Floats, level: float) -> Ints:
    """Return the frequency of each group's strongest significant line, or 0 if there is none.

    `series` lie on (group, place, time), with zeros in their gaps. Frequencies are in cycles per
    record. The `level` is the chance that a record without a line shows one, at any frequency.
    """
    place_count = series.shape[1]
    coefficients = scipy.fft.rfft(series, norm="ortho")[..., 1:] / math.sqrt(place_count)
    power = (coefficients.real**2 + coefficients.imag**2).sum(axis=1)
    frequencies = np.arange(1, power.shape[1] + 1)
    count = np.maximum(_sum_over_neighbours(np.ones(len(frequencies))), 1)
    nearby = _sum_over_neighbours(power) / count
    # The lowest frequencies have neighbours only above them, where long memory has less power. So
    # the background is also estimated under the steepest stationary spectrum, 1 / frequency.
    if_steepest = _sum_over_neighbours(power * frequencies) / (count * frequencies)
    background = np.maximum(nearby, if_steepest)

    threshold = level / len(frequencies)
    # Each frequency has a cosine and a sine. The F test is slow, so it skips the frequencies
    # that would fail even if the background were known and all places were independent.
    most_freedom = 2 * math.sqrt(place_count)
    least_ratio = scipy.special.chdtri(most_freedom, threshold) / most_freedom
    # A step or a curved trend has most power at the first frequencies, and weaker side lobes at the
    # next ones. Those are no cycles: fewer than three cannot be told from any other change of mean.
    of_slowest = power[:, :2].max(axis=1, keepdims=True)
    is_ripple = (frequencies <= _BESIDE_A_LINE.max()) & (power <= of_slowest)
    peaks = np.nonzero((power > least_ratio * background) & ~is_ripple)
    neighbours = count[peaks[1]]
    variance = _sum_over_neighbours(_variance_of_power(coefficients))[peaks] / neighbours
    places = _effective_places(nearby[peaks], variance, place_count)
    pvalues = _f_test(power[peaks], background[peaks], 2, 2 * neighbours, places)

    significant_power = np.zeros(power.shape)
    significant_power[peaks] = np.where(pvalues < threshold, power[peaks], 0.0)
    return np.where(significant_power.any(axis=1), significant_power.argmax(axis=1) + 1, 0)


def _variance_of_power(coefficients: Array) -> Floats:
    """Estimate it as `|u* v|²`, from the Fourier coefficients of each frequency and the next."""
    products = (coefficients[..., 1:] * coefficients[..., :-1].conj()).sum(axis=1)
    # The highest frequency has no next one, and is paired with the one before it.
    return np.pad(np.abs(products) ** 2, ((0, 0), (0, 1)), "edge")


def _sum_over_neighbours(values: Floats) -> Floats:
    """The sum of the values `_BESIDE_A_LINE`, for each frequency along the last axis."""
    reach = _BESIDE_A_LINE.max()
    is_neighbour = np.isin(np.arange(-reach, reach + 1), _BESIDE_A_LINE).astype(float)
    return np.asarray(scipy.ndimage.correlate1d(values, is_neighbour, mode="constant"))


def _frequencies_beside(turns: Floats) -> Floats:
    """The neighbours of a cycle's first harmonic, in cycles per period."""
    step, span = step_and_span(turns)
    frequencies = 1 + _BESIDE_A_HARMONIC / span
    # A neighbour that is much less than a whole step from a harmonic would share its power.
    clear = np.abs(frequencies - np.rint(frequencies)) * span > 0.8
    before_the_next = np.abs(frequencies - 1) < 1
    below_nyquist = frequencies * step < 0.5
    return np.asarray(frequencies[clear & before_the_next & below_nyquist])


def _effective_places(background: Any, squared_inner_product: Any, places: int) -> Array:
    """`N`, from the neighbours' mean power and the mean of `|u* v|²` over their pairs."""
    return np.asarray(np.clip(background**2 / (squared_inner_product + TINY), 1, places))


def _f_test(power: Any, background: Any, tested: int, neighbours: Any, places: Array) -> Array:
    """The chance of this much power without a term. `tested` and `neighbours` count functions."""
    freedom = np.sqrt(places)
    ratio = power / (background + TINY)
    return np.asarray(scipy.special.fdtrc(tested * freedom, neighbours * freedom, ratio))
