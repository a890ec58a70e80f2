"""Noise that is a hash of its coordinates, and so needs no state and no order of evaluation."""

import math

import numpy as np

from xmstou._jit import helper, kernel
from xmstou._types import Floats, Ints
from xmstou.simulation.kernels.numerics import mix, quantile, uniform

# These are mixed into the key first. No band of rates has such a label, so the noise is
# independent of the jumps that are drawn from the same key.
_WHITE_NOISE = -(2**40)
_SITE_NOISE = -(2**41)  # another label, so the two noises are independent too

_START = 0  # the column of `ends` for the value at the start of an interval
_END = 1  # and at its end


@kernel
def add_noise(
    key: np.uint64, times: Ints, places: Ints, law: Floats, guide: Ints, out: Floats
) -> None:
    """Add a draw from `law` to `out`, on (time, place), as a hash of the coordinates' labels.

    `law` is a quantile table. The `guide` holds the row of that table at evenly spaced
    probabilities from 0 to 1, which shortens the search.

    References
    ----------
    Chen and Asau (1974), "On generating random variates from an empirical distribution", AIIE
    Transactions 6(2), 163-166.
    """
    key = mix(key, _WHITE_NOISE)
    for frame in range(len(times)):
        frame_key = mix(key, times[frame])
        for point in range(len(places)):
            point_key = frame_key
            for axis in range(places.shape[1]):
                point_key = mix(point_key, places[point, axis])
            probability = uniform(point_key, 0)
            cell = int(probability * (len(guide) - 1))
            out[frame, point] += quantile(law, guide[cell], guide[cell + 1] + 1, probability)


@kernel
def add_site_noise(
    key: np.uint64,
    spans: Ints,
    ticks: Ints,
    places: Ints,
    weights: Floats,
    deviations: Floats,
    scale: float,
    ends: Floats,
    out: Floats,
) -> None:
    """Add an Ornstein-Uhlenbeck process at each place to `out`, by Lévy's midpoint construction.

    A time is a number of `spans`, whose ends are independent, and of `ticks` into the next. The
    span is halved until the time is the start of an interval; the bits of its tick say which half
    to take. Given the ends `a` and `b` of an interval, its middle is normal with::

        mean = (a + b) / (2 cosh r)        variance = tanh r

    where `r` is the rate times half the interval. For each level of halving, `weights` holds
    `1 / (2 cosh r)` and `deviations` holds `sqrt(tanh r)`. `ends` is scratch, which remembers the
    interval around the previous time at each level.
    """
    key = mix(key, _SITE_NOISE)
    depth = len(weights)
    for point in range(len(places)):
        point_key = key
        for axis in range(places.shape[1]):
            point_key = mix(point_key, places[point, axis])

        known_levels = 0
        for frame in range(len(spans)):
            span_key = mix(point_key, spans[frame])
            tick = ticks[frame]
            level = 0
            if frame and spans[frame] == spans[frame - 1]:
                # Two times lie in the same intervals for as long as their leading bits agree.
                differing = tick ^ ticks[frame - 1]
                while level < known_levels and differing >> (depth - level - 1) == 0:
                    level += 1
            else:
                ends[0, _START] = _normal(span_key, 0)
                ends[0, _END] = _normal(mix(point_key, spans[frame] + 1), 0)

            # While lower bits are set, the time lies beyond the start of its interval.
            while level < depth and tick & ((1 << (depth - level)) - 1):
                node = (1 << level) + (tick >> (depth - level))  # numbered as in a binary heap
                middle = weights[level] * (ends[level, _START] + ends[level, _END])
                middle += deviations[level] * _normal(span_key, node)
                kept = (tick >> (depth - level - 1)) & 1  # the later half keeps the end
                ends[level + 1, kept] = ends[level, kept]
                ends[level + 1, 1 - kept] = middle
                level += 1
            known_levels = level
            out[frame, point] += scale * ends[level, _START]


@helper
def _normal(key: np.uint64, counter: int) -> float:
    """Return a standard normal number, `sqrt(-2 log u) cos(2π v)` for uniform `u` and `v`.

    References
    ----------
    Box and Muller (1958), "A note on the generation of random normal deviates", Annals of
    Mathematical Statistics 29(2), 610-611.
    """
    radius = math.sqrt(-2 * math.log(1 - uniform(key, 2 * counter)))
    return radius * math.cos(2 * math.pi * uniform(key, 2 * counter + 1))
