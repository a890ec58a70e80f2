"""Tests of significance for the built-in terms: the places' levels, a trend and the cycles.

Each term is a few functions of time. The F test of `series.cycles` compares their power with the
power at neighbouring frequencies, which would be similar in a stationary field of any memory. For a
trend and for the places' levels, the neighbours are the slowest cosines that fit into the record.
"""

import dataclasses
import math

import numpy as np

from xmstou import _parallel
from xmstou._floats import TINY
from xmstou._types import Floats
from xmstou.coordinates import Coordinates
from xmstou.series import cycles, regression
from xmstou.series.cycles import Finding
from xmstou.series.regression import Design, Sums
from xmstou.transforms import terms
from xmstou.transforms.terms import Terms

# The slow cosines, by their number of half waves in the record. They start at two, because a cosine
# with none is the level, and a cosine with one is nearly the trend.
_HALF_WAVES = np.arange(2.0, 17.0)


@_parallel.serial_blas()
def weigh(series: Floats, coordinates: Coordinates) -> dict[str, Finding]:
    """Return the test of each built-in term that series on (time, place) are long enough for."""
    longest = int((~np.isnan(series)).sum(axis=0).max())
    series = well_observed(series)
    if longest < 12:  # such series have too few frequencies to compare
        return {}

    candidates = _all_terms(coordinates, longest)
    basis = candidates.basis(coordinates)
    centred = series - np.nanmean(series)
    sums = Sums.from_series(centred, basis)
    enough = sums.sufficient
    if not enough.any():
        return {}
    design = Design(basis=basis, covariates=np.empty(0), by_place=True)
    coefficients = regression.solve(sums, design)[enough].T  # on (term, place)
    residuals = centred[:, enough] - basis @ coefficients
    variance = float(np.nanvar(residuals))
    counts = sums.counts[enough]
    weighted = np.nan_to_num(residuals) / counts

    trend = candidates.columns("trend")
    findings = _weigh_trend_and_places(
        levels=coefficients[:1],
        slopes=coefficients[trend],
        weighted=weighted,
        times=basis[:, trend[0]],
        longest=counts.max(),
    )
    for name in candidates.harmonics:
        findings[name] = cycles.weigh_cycle(
            coefficients=coefficients[candidates.columns(name)],
            weighted=weighted,
            turns=terms.turns(name, coordinates),
            # Leaving out a smaller harmonic adds a thousandth to the anomalies' deviation.
            least_variance=0.002 * variance,
        )
    return findings


def well_observed(series: Floats) -> Floats:
    """Return an even sample of the series, on (time, place), that have many values."""
    counts = (~np.isnan(series)).sum(axis=0)
    # A place needs a quarter of the fullest place's values, or its noise would swamp all others.
    series = series[:, counts >= max(counts.max() // 4, 1)]
    # A test's cost grows with the number of places, but its power only with the root of that.
    return series[:, :: math.ceil(series.shape[1] / 512)]


def _all_terms(coordinates: Coordinates, longest: int) -> Terms:
    """The built-in terms that can be tested on series of up to `longest` values."""
    names = ["place", "trend"]
    for cycle in terms.CYCLES:
        if terms.is_built_in(cycle, coordinates) and not terms.why_no_cycle(cycle, coordinates):
            _, periods = cycles.step_and_span(terms.turns(cycle, coordinates))
            # The test needs frequencies between the harmonics, and so two periods, less a margin
            # for uneven steps.
            if periods > 1.9:
                names.append(cycle)
    resolved = Terms.named(names, coordinates)
    most = max(longest // 16, 1)  # a harmonic takes two coefficients, and needs 16 values
    harmonics = {cycle: min(count, most) for cycle, count in resolved.harmonics.items()}
    return dataclasses.replace(resolved, harmonics=harmonics)


def _weigh_trend_and_places(
    levels: Floats, slopes: Floats, weighted: Floats, times: Floats, longest: float
) -> dict[str, Finding]:
    """Test the coefficients, each on (1, place), against those of slow cosines in the residuals."""
    # A half wave needs two values. The shortest series still get six cosines to compare with.
    half_waves = _HALF_WAVES[max(longest, 16) > 2 * _HALF_WAVES]
    shares_of_record = (times - times.min()) / np.ptp(times)
    slow = math.sqrt(2) * np.cos(np.pi * np.outer(half_waves, shares_of_record)) @ weighted
    findings = {"trend": cycles.weigh_term(slopes, _continued_to_one_half_wave(slow, half_waves))}
    if weighted.shape[1] > 1:
        # A pattern lies in how places differ, so what they all share is no evidence either way.
        pattern = levels - levels.mean(axis=1, keepdims=True)
        slow_patterns = slow - slow.mean(axis=1, keepdims=True)
        neighbours = _continued_to_one_half_wave(slow_patterns, half_waves)
        findings["place"] = cycles.weigh_term(pattern, neighbours)
    return findings


def _continued_to_one_half_wave(coefficients: Floats, half_waves: Floats) -> Floats:
    """The slowest two thirds of the coefficients, raised along the spectrum's slope.

    Under long memory the power goes on rising below the slowest cosine, and would pass for a trend.
    Each coefficient is therefore extrapolated to the trend's frequency of one half wave. The slope
    is measured on log-log axes, between the slowest third and the rest. It is at most 1, because no
    stationary spectrum rises faster than one over the frequency.
    """
    power = np.mean(coefficients**2, axis=1) + TINY
    log_frequencies = np.log(half_waves)
    third = max(len(half_waves) // 3, 1)
    rise = math.log(power[:third].mean() / power[third:].mean())
    run = float(log_frequencies[third:].mean() - log_frequencies[:third].mean())
    slope = np.clip(rise / run, 0, 1)
    raised = coefficients * half_waves[:, None] ** (slope / 2)
    return np.asarray(raised[: 2 * third])
