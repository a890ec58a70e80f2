"""Which terms the data call for.

Each term is a few functions of time. Their power in a sample of series is set beside the power at
neighbouring frequencies, which a stationary field of any memory would share, by an F test.
"""

import dataclasses
import functools
import math
from typing import NamedTuple

import numpy as np
import scipy

from xmstou import _parallel
from xmstou._types import Floats
from xmstou.coordinates import Coordinates
from xmstou.series import regression
from xmstou.series.regression import Design, Sums
from xmstou.transforms import terms
from xmstou.transforms.terms import Terms

_LEVEL = 0.005  # of each test; there are about ten
_MOST_PLACES = 512
_SLOW = np.arange(2.0, 17.0)  # half waves in the record, beside the mean and the trend
_BESIDE = np.r_[-6:0, 1:7]  # Fourier frequencies beside a harmonic
_USUAL_HARMONICS = 2
_LEAST_OF_A_HARMONIC = 0.002  # of the variance that all terms leave


class Finding(NamedTuple):
    """The variance that a term explains beyond chance, and the chance of so much without it."""

    variance: float
    pvalue: float
    harmonics: int = 0

    def matters(self, least_variance: float) -> bool:
        """Tell whether the term is both significant and large enough."""
        return self.pvalue < _LEVEL and self.variance > least_variance


class Findings(NamedTuple):
    """A finding for each built-in term that the data could show, and the variance all leave."""

    by_term: dict[str, Finding]
    variance: float


@_parallel.serial_blas()
def weigh(series: Floats, coordinates: Coordinates) -> Findings:
    """Test each term on series that lie on (time, place), at the times of `coordinates`."""
    counts = (~np.isnan(series)).sum(axis=0)
    series = series[:, counts >= max(counts.max() // 4, 1)]
    series = series[:, :: -(-series.shape[1] // _MOST_PLACES)]
    cycles = [name for name in terms.CYCLES if not terms.why_no_cycle(name, coordinates)]
    cycles = [
        name for name in cycles if terms.step_and_span(terms.turns(name, coordinates))[1] > 1.9
    ]
    if counts.max() < 12:
        return Findings({}, float(np.nanvar(series)))
    every = Terms.named(["place", "trend", *cycles], coordinates)
    fewer = {name: min(n, max(counts.max() // 16, 1)) for name, n in every.harmonics.items()}
    every = dataclasses.replace(every, harmonics=fewer)
    basis = every.basis(coordinates)
    sums = Sums.of(series[:, None, None] - np.nanmean(series), basis)
    if not (kept := sums.sufficient).any():
        return Findings({}, float(np.nanvar(series)))
    coefficients = regression.solve(sums, Design(basis, np.empty(0), True))[kept]
    residuals = series[:, kept] - np.nanmean(series) - basis @ coefficients.T
    noise, counts = np.nan_to_num(residuals) / sums.counts[kept], sums.counts[kept]

    times = np.nan_to_num(basis[:, 1] - basis[:, 1].min()) / np.ptp(basis[:, 1])
    slow = _SLOW[max(counts.max(), 16) > 2 * _SLOW]
    beside = math.sqrt(2) * np.cos(np.pi * np.outer(slow, times)) @ noise
    beside_slower = functools.partial(_continued, waves=slow)
    found = {"trend": _test(coefficients[:, 1:2].T, beside_slower(beside))}
    if kept.sum() > 1:
        levels, apart = (v - v.mean(axis=1, keepdims=True) for v in (coefficients[:, :1].T, beside))
        found["place"] = _test(levels, beside_slower(apart))
    first, least = 2, _LEAST_OF_A_HARMONIC * float(np.nanvar(residuals))
    for name, count in every.harmonics.items():
        parts, turns = coefficients[:, first : first + 2 * count].T, terms.turns(name, coordinates)
        found[name], first = _of_cycle(parts, noise, turns, least), first + 2 * count
    return Findings(found, float(np.nanvar(residuals)))


def residuals_of(series: Floats, basis: Floats, by_place: bool) -> Floats:
    """Return what a regression leaves of series on (time, place)."""
    centred = series - np.nanmean(series)
    design = Design(basis, np.empty((series.shape[1], 0)), by_place)
    sums = Sums.of(centred[:, None, None], basis)
    if by_place and not (sums.sufficient & ~sums.constant).any():
        return centred
    found = centred - basis @ regression.solve(sums, design).T
    return np.where(sums.constant & by_place, np.nan, found)


def harmonics_for(chosen: Terms, findings: Findings, fewest: int = 1) -> Terms:
    """Return the terms with the harmonics that stand out; two if none does."""
    counts = {}
    for name, most in chosen.harmonics.items():
        found = getattr(findings.by_term.get(name), "harmonics", 0) or _USUAL_HARMONICS
        counts[name] = min(most, max(found, fewest))
    return dataclasses.replace(chosen, harmonics=counts)


def _of_cycle(parts: Floats, noise: Floats, turns: Floats, least: float) -> Finding:
    step, span = terms.step_and_span(turns)
    tests = []
    for harmonic in range(1, len(parts) // 2 + 1):
        near = harmonic + _BESIDE / span
        clear = np.abs(near - np.rint(near)) * span > 0.8
        near = near[clear & (near > 0) & (np.abs(near - harmonic) < 1) & (near * step < 0.5)]
        phases = 2 * np.pi * np.outer(near, np.nan_to_num(turns))
        beside = math.sqrt(2) * np.vstack([np.cos(phases), np.sin(phases)]) @ noise
        tests.append(_test(parts[2 * harmonic - 2 : 2 * harmonic], beside))
    significant = [i for i, test in enumerate(tests, 1) if test.matters(least)]
    count = max(significant, default=0)
    chance = min(test.pvalue for test in tests) * len(tests)
    return Finding(sum(test.variance for test in tests[:count]), chance, count)


def _continued(parts: Floats, waves: Floats) -> Floats:
    """The slowest parts, raised along the spectrum's slope to the power of one half wave.

    No stationary spectrum rises faster than one over the frequency.
    """
    power, third = np.mean(parts**2, axis=1) + 1e-300, max(len(waves) // 3, 1)
    rise = math.log(power[:third].mean() / power[third:].mean())
    slope = rise / float(np.log(waves[third:]).mean() - np.log(waves[:third]).mean())
    return np.asarray(parts * waves[:, None] ** (np.clip(slope, 0, 1) / 2))[: 2 * third]


def _test(parts: Floats, beside: Floats) -> Finding:
    """Compare coefficients on (function, place) with those of neighbouring functions."""
    if len(beside) < 2:
        return Finding(0.0, 1.0)
    power, background = np.mean(parts**2), np.mean(beside**2) + 1e-300
    # The effective number of places, from the inner products of independent coefficients.
    products = (beside @ beside.T / beside.shape[1])[np.triu_indices(len(beside), 1)]
    places = np.clip(background**2 / (np.mean(products**2) + 1e-300), 1, beside.shape[1])
    # One pattern may hold up to this root's inverse of the power, and it then sets the tail.
    freedom = math.sqrt(places)
    chance = scipy.special.fdtrc(len(parts) * freedom, len(beside) * freedom, power / background)
    return Finding(float(len(parts) * max(power - background, 0.0)), float(chance))
