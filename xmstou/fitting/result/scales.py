"""The lags at which a model's correlation falls to 1/e."""

import functools
import math

import numpy as np
import scipy

from xmstou._types import Floats
from xmstou.model import MSTOU, covariance_of, speed_axes_of, structure_of

_STRIDE = math.log(8.0)  # of the search for a bracket, in the logarithm of the lag
_MOST_STRIDES = 12  # a factor of 7e10; long memory takes many decades to fall so far
_TOLERANCE = 1e-4  # relative


@functools.lru_cache(maxsize=16)  # under a footprint each value is a long sum
def correlation_scales(model: MSTOU) -> dict[str, float]:
    """Return the time at one place, and the length in one frame, with the footprint and noise.

    If the model has a speed for each axis, so it has a length, along the leading cone's ellipse.
    A scale is zero where noise alone takes the correlation below 1/e.
    """
    axes = structure_of(model).axes
    unit_lags = np.eye(1 + len(axes))
    duration = 1 / model.rate.typical
    scales = {}
    if model.valid_along != "space":
        scales["time"] = _e_folding(model, unit_lags[0], duration)
    if model.valid_along == "time":
        return scales

    if angle := math.radians(getattr(model.ambit, "angle", 0.0)):
        cosine = math.cos(angle)
        sine = math.sin(angle)
        unit_lags[1:3, 1:3] = [[cosine, sine], [-sine, cosine]]
    radius = float(model.ambit.radius(np.array([duration]))[0])
    reaches = radius * structure_of(model).metric.scales
    for axis in dict.fromkeys(axes if speed_axes_of(model) else axes[:1]):
        row = axes.index(axis)
        name = f"length_{axis}" if speed_axes_of(model) else "length"
        scales[name] = _e_folding(model, unit_lags[1 + row], reaches[row])
    return scales


def _e_folding(model: MSTOU, direction: Floats, guess: float) -> float:
    covariance = covariance_of(model)
    level = model.variance / math.e

    @functools.cache
    def excess(log_lag: float) -> float:
        return float(covariance(direction[:, None] * math.exp(log_lag))[0]) - level

    start = math.log(guess)
    stride = _STRIDE if excess(start) > 0 else -_STRIDE
    for _ in range(_MOST_STRIDES):
        if excess(start) * excess(start + stride) <= 0:
            return math.exp(scipy.optimize.brentq(excess, start, start + stride, xtol=_TOLERANCE))
        start += stride
    return math.inf if stride > 0 else 0.0
