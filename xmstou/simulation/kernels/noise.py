"""Noise that is a hash of its coordinates."""

import math

import numpy as np

from xmstou._jit import helper, kernel
from xmstou._types import Floats, Ints
from xmstou.simulation.kernels.numerics import mix, quantile, uniform


@kernel
def add_noise(key: np.uint64, times: Ints, places: Ints, law: Floats, out: Floats) -> None:
    """Add a draw from `law` to `out`, on (time, place), keyed by the bits of the coordinates."""
    key = mix(key, -(2**40))  # no band has this label
    for frame in range(len(times)):
        of_frame = mix(key, times[frame])
        for point in range(len(places)):
            of_point = of_frame
            for axis in range(places.shape[1]):
                of_point = mix(of_point, places[point, axis])
            out[frame, point] += quantile(law, 0, len(law), uniform(of_point, 0))


@kernel
def add_site_noise(
    key: np.uint64,
    spans: Ints,
    ticks: Ints,
    places: Ints,
    bridge: Floats,
    scale: float,
    ends: Floats,
    out: Floats,
) -> None:
    """Add an Ornstein-Uhlenbeck process at each place to `out`, by Lévy's midpoint construction.

    A time is a number of `spans`, whose ends are independent, and of `ticks` into the next. Given
    two ends `a` and `b`, the middle is normal with the mean `(a + b) / (2 cosh r)` and the variance
    `tanh r`, where `r` is the rate times half the span. `bridge` holds those two for each halving,
    and `ends` remembers the spans around the previous time.
    """
    key, depth = mix(key, -(2**41)), len(bridge)
    for point in range(len(places)):
        of_point, reached = key, 0
        for axis in range(places.shape[1]):
            of_point = mix(of_point, places[point, axis])
        for frame in range(len(spans)):
            of_span, tick, level = mix(of_point, spans[frame]), ticks[frame], 0
            if frame and spans[frame] == spans[frame - 1]:
                while level < reached and (tick ^ ticks[frame - 1]) >> (depth - level - 1) == 0:
                    level += 1
            else:
                ends[0, 0] = _normal(of_span, 0)
                ends[0, 1] = _normal(mix(of_point, spans[frame] + 1), 0)
            while level < depth and tick & ((1 << (depth - level)) - 1):
                node = (1 << level) + (tick >> (depth - level))
                middle = bridge[level, 0] * (ends[level, 0] + ends[level, 1])
                middle += bridge[level, 1] * _normal(of_span, node)
                side = (tick >> (depth - level - 1)) & 1
                ends[level + 1, side], ends[level + 1, 1 - side] = ends[level, side], middle
                level += 1
            reached = level
            out[frame, point] += scale * ends[level, 0]


@helper
def _normal(key: np.uint64, counter: int) -> float:
    """Return a standard normal number, by the method of Box and Muller."""
    radius = math.sqrt(-2 * math.log(1 - uniform(key, 2 * counter)))
    return radius * math.cos(2 * math.pi * uniform(key, 2 * counter + 1))
