"""Screens a trend and the places' levels, before held-out blocks of time may choose them.

Held-out blocks cannot judge these two alone. Under long memory, a swing that is slower than the
record runs through all of its blocks, and predicts them as well as a trend or a pattern would.
So the F test of `series.cycles` first compares each term's power with that of the slowest cosines
that fit into the record, which would be similar in a stationary field of any memory.
"""

import math

import numpy as np

from xmstou import _parallel
from xmstou._floats import TINY
from xmstou._types import Floats
from xmstou.coordinates import Coordinates
from xmstou.series import cycles, regression
from xmstou.series.regression import Sums
from xmstou.transforms import held_out
from xmstou.transforms.terms import Terms

# The slow cosines, by their number of half waves in the record. They start at two, because a cosine
# with none is the level, and a cosine with one is nearly the trend.
_HALF_WAVES = np.arange(2.0, 17.0)


@_parallel.serial_blas()
def beyond_memory(series: Floats, coordinates: Coordinates, terms: Terms) -> list[str]:
    """Return those of "trend" and "place" that stand out in series on (time, place).

    They are tested beside all the `terms`, which must include the trend.
    """
    basis = terms.basis(coordinates)
    series = held_out.well_observed(series, basis)
    centred = series - np.nanmean(series)
    sums = Sums.from_series(centred, basis)
    enough = sums.sufficient
    if not enough.any():
        return []
    coefficients = regression.solve(sums, terms.design(coordinates)._replace(by_place=True))[
        enough
    ].T
    weighted = np.nan_to_num(centred[:, enough] - basis @ coefficients) / sums.counts[enough]

    trend = terms.columns("trend")
    times = basis[:, trend]
    # A half wave needs two values. The shortest series still get six cosines to compare with.
    half_waves = _HALF_WAVES[max(sums.counts.max(), 16) > 2 * _HALF_WAVES]
    shares_of_record = (times - times.min()) / np.ptp(times)
    slow = math.sqrt(2) * np.cos(np.pi * np.outer(half_waves, shares_of_record)) @ weighted
    # Only that part of the trend counts which no covariate can stand in for.
    own_part = held_out.residuals(times, np.delete(basis, trend, axis=1), by_place=False).std()
    # Places may differ in their levels, or in how they follow a covariate, as anomalies do. Its
    # slope is taken without the other columns, so that a similar trend cannot hide it.
    columns = np.setdiff1d(np.arange(1 + len(terms.of_kind("time"))), trend)
    patterns = basis[:, columns].T @ basis @ coefficients / len(basis)
    patterns[0] = coefficients[0]
    # A pattern lies in how places differ, so what they all share is no evidence either way.
    tests = [("trend", coefficients[trend] * own_part, slow)] + [
        ("place", pattern[None] - pattern.mean(), slow - slow.mean(axis=1)[:, None])
        for pattern in patterns
    ]
    return [
        name
        for name, tested, cosines in tests
        if cycles.weigh_term(tested, _continued_to_one_half_wave(cosines, half_waves)).matters(0.0)
    ]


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
