"""The detector of cycles, for a known period or for any, in many series at once.

A stationary field of any memory has a spectrum that is smooth away from zero, and a cycle is a line
in it. So the power `P` at a frequency is set beside the mean power `B` at neighbouring ones, both
averaged over the places. If there is no cycle, then about::

    P / B ~ F(p √N, b √N)

`p` and `b` count the sines and cosines behind `P` and `B`, and `N` is the effective number of
places. With `S` for the places' cross-spectral matrix, it is `N = (tr S)² / tr(S²)`. The Fourier
coefficients `u` and `v` of two frequencies are all but independent, so the mean of `|u* v|²` over
pairs of neighbours estimates `tr(S²)`, as `B` does `tr S`.

`N` would match the variance of `P`. The test takes its root, because one spatial pattern may hold
up to `1 / √N` of the power, and then that pattern sets the tail. The test errs on the safe side.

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

# The chance of a false alarm in one test of a known term. An automatic fit makes about ten.
LEVEL = 0.005
# The chance that a record without lines shows one, at any of its frequencies.
_LEVEL_OF_A_SEARCH = 0.01

# Neighbours, in steps of one cycle in the record. More of them steady the background, and fewer
# keep it local. A known period leaks into no whole step.
_BESIDE_A_HARMONIC = np.r_[-6:0, 1:7]
# A line between two Fourier frequencies does leak, mostly into the nearest two on each side.
_BESIDE_A_LINE = np.r_[-10:-2, 3:11]
# A neighbour must be nearly a whole step from every harmonic, or it would share that one's power.
_CLEARANCE = 0.8

_FEWEST_CYCLES = 3  # in the record; fewer cannot be told from any other change of the mean


class Finding(NamedTuple):
    """What a test says of a term: a cycle, or any other few functions of time."""

    variance: float  # that the term explains beyond chance
    pvalue: float
    harmonics: int = 0  # of a cycle: the highest that matters

    def matters(self, least_variance: float) -> bool:
        """Tell whether the term is both significant and large enough."""
        return self.pvalue < LEVEL and self.variance > least_variance


class Periodogram(NamedTuple):
    """Periodograms on (group, frequency), at 1, 2, ... cycles in the record.

    Each is the mean over the places of a group.
    """

    power: Floats
    variance: Floats  # of `power`, roughly: `|u* v|²` for each frequency and the next
    places: int  # in a group

    @classmethod
    def from_series(cls, series: Floats) -> "Periodogram":
        """Return those of series on (group, place, time), with zeros in their gaps."""
        places = series.shape[1]
        coefficients = scipy.fft.rfft(series, norm="ortho")[..., 1:] / math.sqrt(places)
        power = (coefficients.real**2 + coefficients.imag**2).sum(axis=1)
        products = (coefficients[..., 1:] * coefficients[..., :-1].conj()).sum(axis=1)
        # The highest frequency has no next one, and is paired with the one before it.
        variance = np.pad(np.abs(products) ** 2, ((0, 0), (0, 1)), "edge")
        return cls(power, variance, places)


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


def weigh_cycle(
    coefficients: Floats, weighted: Floats, turns: Floats, least_variance: float = 0.0
) -> Finding:
    """Tell whether there is a cycle of a known period, with which harmonics and what variance.

    Parameters
    ----------
    coefficients
        Those of `harmonic_basis` for the first few harmonics, on (function, place).
    weighted
        The series on (time, place), with zeros in their gaps, and each divided by its number of
        values. A function's inner product with them is then its coefficient.
    turns
        The times, in periods.
    least_variance
        A harmonic that explains less does not matter, however significant it is.
    """
    step, span = step_and_span(turns)
    turns = np.nan_to_num(turns)
    tests = []
    for harmonic in range(1, len(coefficients) // 2 + 1):
        frequencies = _frequencies_beside(harmonic, step, span)
        neighbours = harmonic_basis(math.tau * np.outer(turns, frequencies)).T @ weighted
        tests.append(weigh_term(coefficients[2 * harmonic - 2 : 2 * harmonic], neighbours))

    mattering = [number for number, test in enumerate(tests, 1) if test.matters(least_variance)]
    harmonics = max(mattering, default=0)
    return Finding(
        variance=sum(test.variance for test in tests[:harmonics]),
        pvalue=min(test.pvalue for test in tests) * len(tests),  # Bonferroni's bound
        harmonics=harmonics,
    )


def weigh_cycle_in_sums(sums: Floats, counts: Floats, turns: Floats) -> Finding:
    """Test the first harmonic of a period, given only sums and counts on (time, region).

    `turns` are the times, in periods. Each region weighs as much as it has values, so the variance
    is a part of that of all values.
    """
    totals = np.maximum(counts.sum(axis=0), 1)
    anomalies = sums - counts * sums.sum(axis=0) / totals
    weights = np.sqrt(totals * len(totals) / counts.sum())
    weighted = anomalies / totals * weights
    coefficients = harmonic_basis(math.tau * turns[:, None]).T @ weighted
    return weigh_cycle(coefficients, weighted, turns)


def strongest_lines(periodogram: Periodogram) -> Ints:
    """Return each group's significant line with the most power, in cycles in the record; or 0."""
    power = periodogram.power
    frequencies = np.arange(1, power.shape[1] + 1)
    count = np.maximum(_sum_over_neighbours(np.ones(len(frequencies))), 1)
    level = _sum_over_neighbours(power) / count
    # The lowest frequencies have neighbours only above them, where long memory has less power. No
    # stationary spectrum rises faster than one over the frequency, so that is allowed for too.
    if_steepest = _sum_over_neighbours(power * frequencies) / (count * frequencies)
    background = np.maximum(level, if_steepest)

    # Each frequency has a cosine and a sine. The F test is slow, and is spared the frequencies
    # that would fail even if the background were known, and all places were independent.
    threshold = _LEVEL_OF_A_SEARCH / len(frequencies)
    most_freedom = 2 * math.sqrt(periodogram.places)
    least_ratio = scipy.special.chdtri(most_freedom, threshold) / most_freedom
    # A step or a bend has power at the first frequencies, and ripples that fall off from there.
    of_slowest = power[:, : _FEWEST_CYCLES - 1].max(axis=1, keepdims=True)
    is_ripple = (frequencies <= _BESIDE_A_LINE.max()) & (power <= of_slowest)
    peaks = np.nonzero((power > least_ratio * background) & ~is_ripple)
    neighbours = count[peaks[1]]
    variance = _sum_over_neighbours(periodogram.variance)[peaks] / neighbours
    places = _effective_places(level[peaks], variance, periodogram.places)
    pvalues = _f_test(power[peaks], background[peaks], 2, 2 * neighbours, places)

    significant_power = np.zeros(power.shape)
    significant_power[peaks] = np.where(pvalues < threshold, power[peaks], 0.0)
    return np.where(significant_power.any(axis=1), significant_power.argmax(axis=1) + 1, 0)


def _sum_over_neighbours(values: Floats) -> Floats:
    """The sum of the values `_BESIDE_A_LINE`, for each frequency along the last axis."""
    reach = _BESIDE_A_LINE.max()
    is_neighbour = np.isin(np.arange(-reach, reach + 1), _BESIDE_A_LINE).astype(float)
    return np.asarray(scipy.ndimage.correlate1d(values, is_neighbour, mode="constant"))


def _frequencies_beside(harmonic: int, step: float, span: float) -> Floats:
    """The neighbours of a harmonic, in cycles per period. `step` and `span` are in periods."""
    frequencies = harmonic + _BESIDE_A_HARMONIC / span
    clear = np.abs(frequencies - np.rint(frequencies)) * span > _CLEARANCE
    before_the_next = np.abs(frequencies - harmonic) < 1
    below_nyquist = frequencies * step < 0.5
    return np.asarray(frequencies[clear & before_the_next & below_nyquist])


def _effective_places(background: Any, squared_inner_product: Any, places: int) -> Array:
    """`N`, from the neighbours' mean power and the mean of `|u* v|²` over their pairs."""
    return np.asarray(np.clip(background**2 / (squared_inner_product + TINY), 1, places))


def _f_test(power: Any, background: Any, tested: int, neighbours: Any, places: Array) -> Array:
    """The chance of so much power without a term. `tested` and `neighbours` count functions."""
    freedom = np.sqrt(places)
    ratio = power / (background + TINY)
    return np.asarray(scipy.special.fdtrc(tested * freedom, neighbours * freedom, ratio))
