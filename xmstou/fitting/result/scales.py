"""The lags at which a model's correlation falls to 1/e, as numbers and in words."""

import dataclasses
import functools
import math
import statistics

import numpy as np
import scipy

from xmstou._types import Floats
from xmstou.fitting.result import numbers
from xmstou.model import MSTOU, covariance_of, leading_field_of, speed_axes_of

_STRIDE = math.log(8.0)  # of the search for a bracket, in the logarithm of the lag
_COMPASS = ("+x", "+x and +y", "+y", "-x and +y", "-x", "-x and -y", "-y", "+x and -y")


@functools.lru_cache(maxsize=16)  # under a footprint each value is a long sum
def correlation_scales(model: MSTOU) -> dict[str, float]:
    """Return the e-folding time at one place and length at one time, with footprint and noise.

    A model with a speed for each axis gets a length for each, along the axes of its leading cone's
    ellipse. A scale is zero where noise alone takes the correlation below 1/e.
    """
    axes = leading_field_of(model).axes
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
    reaches = radius * leading_field_of(model).metric.scales
    for axis in dict.fromkeys(axes if speed_axes_of(model) else axes[:1]):
        row = axes.index(axis)
        name = f"length_{axis}" if speed_axes_of(model) else "length"
        scales[name] = _e_folding(model, unit_lags[1 + row], reaches[row])
    return scales


def _e_folding(model: MSTOU, direction: Floats, guess: float) -> float:
    """Find the lag along a direction at which the correlation is 1/e, starting from a guess."""
    covariance = covariance_of(model)
    level = model.variance / math.e

    @functools.cache
    def excess(log_lag: float) -> float:
        return float(covariance(direction[:, None] * math.exp(log_lag))[0]) - level

    start = math.log(guess)
    stride = _STRIDE if excess(start) > 0 else -_STRIDE
    for _ in range(12):  # a factor of 7e10; long memory takes many decades to fall so far
        if excess(start) * excess(start + stride) <= 0:
            return math.exp(scipy.optimize.brentq(excess, start, start + stride, xtol=1e-4))
        start += stride
    return math.inf if stride > 0 else 0.0


def cones_in_words(model: MSTOU) -> list[str]:
    """Return a sentence on each cone of a sum; none for a model with one cone."""
    if len(model.components) == 1:
        return []
    cones = [dataclasses.replace(each, nugget=0.0, site_noise=None) for each in model.components]
    # Drift and footprint would blur a cone's own scales, so they are left out.
    at_rest = [dataclasses.replace(cone, advection=None, footprint=None) for cone in cones]
    scales = [correlation_scales(cone) for cone in at_rest]
    times = [of_cone.get("time", 0.0) for of_cone in scales]
    lengths = list(map(_typical_length, scales))

    sentences = []
    for index, cone in enumerate(cones):
        traits = _rank(times, index, "fastest", "slowest")
        traits += _rank(lengths, index, "finest", "broadest")
        kind = f", the {' and '.join(traits)}" if traits else ""
        share = f"{cone.variance / model.variance:.0%} of the variance"
        fading = f"its correlation falls to 1/e at {in_words(at_rest[index])}"
        sentences.append(f"{share}{kind}: {fading}{_drift(cone)}")
    return sentences


def _typical_length(scales: dict[str, float]) -> float:
    lengths = [scale for name, scale in scales.items() if name not in ("time", "length_z")]
    return statistics.geometric_mean(lengths) if lengths else scales.get("length_z", 0.0)


def _rank(values: list[float], index: int, least: str, greatest: str) -> list[str]:
    """The word for a value that is the least or the greatest of several that differ."""
    if min(values) == max(values):
        return []
    words = {min(values): [least], max(values): [greatest]}
    return words.get(values[index], [])


def _drift(cone: MSTOU) -> str:
    velocity = cone.advection or {}
    along_x = velocity.get("x", 0.0)
    along_y = velocity.get("y", 0.0)
    if not (along_x or along_y):
        return ""
    unit = f" {cone.space_unit}/{cone.time_unit}" if cone.space_unit and cone.time_unit else ""
    speed = numbers.significant(math.hypot(along_x, along_y), 2)
    heading = _COMPASS[round(math.atan2(along_y, along_x) / math.tau * len(_COMPASS))]
    return f", while it drifts at {speed}{unit} towards {heading}"


def in_words(model: MSTOU) -> str:
    """Return the `correlation_scales` with their units and directions."""
    phrases = []
    for name, scale in correlation_scales(model).items():
        if name == "time":
            words = model.time_unit, "in time"
        elif name == "length":
            words = model.space_unit, "in space"
        else:
            axis = name.removeprefix("length_")
            vertical_unit = model.vertical_unit if axis == "z" else None
            direction = "north at the equator" if axis == "lat" else f"along {axis}"
            words = vertical_unit or model.space_unit, direction
        phrases.append(" ".join(filter(None, [numbers.significant(scale, 3), *words])))
    return ", ".join(phrases)
