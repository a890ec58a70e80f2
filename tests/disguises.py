"""Fields with short memory that can pass for long: AR(1) in time, and Matérn in space."""

import functools

import numpy as np
import scipy

from tests import cases, series_with_memory

FRAMES, SIDE = 600, 32
TIME = np.arange(FRAMES)[:, None]
EXPONENTIAL = ((0.5, 5),)


@functools.cache
def _root(parts):
    places = np.indices((SIDE, SIDE)).reshape(2, -1).T
    apart = np.maximum(scipy.spatial.distance.cdist(places, places), 1e-40)
    total = 0
    for smoothness, length in parts:
        x = apart / length
        total += (
            (x / 2) ** smoothness
            * scipy.special.kv(smoothness, x)
            * 2
            / scipy.special.gamma(smoothness)
        )
    return np.linalg.cholesky(total / len(parts))


def autoregressive(random, coefficient=0.8, parts=EXPONENTIAL):
    """Series of variance 1 on (time, place). `parts` are Matérn smoothnesses and ranges."""
    noise = random.standard_normal((FRAMES + 200, SIDE**2)) @ _root(parts).T
    return scipy.signal.lfilter([(1 - coefficient**2) ** 0.5], [1, -coefficient], noise, 0)[200:]


def _cycle(random, period):
    return random.uniform(0.3, 2) * np.sin(2 * np.pi * (TIME / period + random.random()))


DISGUISES = {
    "plain": autoregressive,
    "rough in space": lambda r: autoregressive(r, parts=((0.15, 20),)),
    "two ranges": lambda r: autoregressive(r, parts=((0.5, 1.5), (0.5, 20))),
    "20% noise": lambda r: autoregressive(r, 0.9) + r.normal(0, 0.2**0.5, (FRAMES, SIDE**2)),
    "fixed pattern": lambda r: autoregressive(r) + 2 * autoregressive(r)[0],
    "trend": lambda r: (
        autoregressive(r) + TIME / FRAMES * (r.uniform(0.5, 4) + autoregressive(r)[0])
    ),
    "cycle of 24": lambda r: autoregressive(r) + _cycle(r, 24),
    "cycle of 50 to 600": lambda r: autoregressive(r) + _cycle(r, r.uniform(50, 600)),
    "two coefficients": lambda r: autoregressive(r, 0.5) + autoregressive(r, 0.95),
}


def field(name, seed):
    values = DISGUISES[name](np.random.default_rng(seed))
    return cases.grid(FRAMES, SIDE, SIDE, step=1.0).copy(data=values.reshape(FRAMES, SIDE, SIDE))


def fractional_field(random, hurst):
    """No disguise: fractional noise in time, with the same structure in space."""
    series = _root(EXPONENTIAL) @ series_with_memory.fractional_noise(
        random, SIDE**2, FRAMES, hurst
    )
    return cases.grid(FRAMES, SIDE, SIDE, step=1.0).copy(data=series.T.reshape(FRAMES, SIDE, SIDE))
