"""The lags at which a model's correlation falls to 1/e, as numbers and in words."""

import dataclasses
import functools
import math

import numpy as np
import scipy

from xmstou._types import Floats
from xmstou.fitting.result import numbers
from xmstou.model import MSTOU, covariance_of, leading_field_of, speed_axes_of
from xmstou.model.covariance import Covariance

_STRIDE = math.log(8.0)  # of the search for a bracket, in the logarithm of the lag
# Anticlockwise from the x axis, in eighths of a turn.
_HEADINGS = ("east", "NE", "north", "NW", "west", "SW", "south", "SE")
_LINES = ("east-west", "NE-SW", "north-south", "NW-SE")


@functools.lru_cache(maxsize=16)  # under a footprint each value is a long sum
def correlation_scales(model: MSTOU, latitude: float = 0.0) -> dict[str, float]:
    """Return the e-folding time at one place and length at one time, with footprint and noise.

    A model with a speed for each axis gets a length for each, along the axes of its leading cone's
    ellipse. A scale is zero where noise alone takes the correlation below 1/e. On the globe, the
    lengths of such a model are those at the `latitude`.
    """
    covariance = covariance_of(model)
    leader = leading_field_of(model)
    if latitude and "lat" in speed_axes_of(model):
        covariance = covariance.on_tangent_plane(latitude)
        leader = leader.on_tangent_plane(latitude)
    axes = leader.axes
    unit_lags = np.eye(1 + len(axes))
    duration = 1 / model.rate.typical
    scales = {}
    if model.valid_along != "space":
        scales["time"] = _e_folding(covariance, unit_lags[0], duration)
    if model.valid_along == "time":
        return scales

    if angle := math.radians(getattr(model.ambit, "angle", 0.0)):
        cosine = math.cos(angle)
        sine = math.sin(angle)
        unit_lags[1:3, 1:3] = [[cosine, sine], [-sine, cosine]]
    radius = float(model.ambit.radius(np.array([duration]))[0])
    reaches = radius * leader.metric.scales
    for axis in dict.fromkeys(axes if speed_axes_of(model) else axes[:1]):
        row = axes.index(axis)
        name = f"length_{axis}" if speed_axes_of(model) else "length"
        scales[name] = _e_folding(covariance, unit_lags[1 + row], reaches[row])
    return scales


def _e_folding(covariance: Covariance, direction: Floats, guess: float) -> float:
    """Find the lag along a direction at which the correlation is 1/e, starting from a guess."""
    level = covariance(np.zeros((len(direction), 1)))[0] / math.e

    @functools.cache
    def excess(log_lag: float) -> float:
        return float(covariance(direction[:, None] * math.exp(log_lag))[0] - level)

    start = math.log(guess)
    stride = _STRIDE if excess(start) > 0 else -_STRIDE
    for _ in range(12):  # a factor of 7e10; long memory takes many decades to fall so far
        if excess(start) * excess(start + stride) <= 0:
            return math.exp(scipy.optimize.brentq(excess, start, start + stride, xtol=1e-4))
        start += stride
    return math.inf if stride > 0 else 0.0


def in_words(model: MSTOU, step: float = 0.0, latitude: float = 0.0) -> list[str]:
    """Return a phrase on how long the model's correlation lasts, and one on how far it reaches."""
    scales = dict(correlation_scales(model, latitude))
    phrases = []
    if "time" in scales:
        phrases.append(numbers.lasting(scales.pop("time"), model.time_unit, step))
    turn = _eighths(math.radians(getattr(model.ambit, "angle", 0.0)))
    directions = {
        "length": "",
        "length_x": _LINES[turn % len(_LINES)],
        "length_y": _LINES[(turn + 2) % len(_LINES)],
        "length_z": "vertically",
        "length_lon": "east-west",
        "length_lat": "north-south",
    }
    lengths = []
    for name, scale in scales.items():
        unit = (model.vertical_unit if name == "length_z" else None) or model.space_unit
        lengths.append(f"{numbers.length(scale, unit)} {directions[name]}".strip())
    return [*phrases, f"reaches {' and '.join(lengths)}"] if lengths else phrases


def of_cone(cone: MSTOU, total_variance: float, step: float = 0.0, latitude: float = 0.0) -> str:
    """Return one cone of a sum in words: its share of the variance, its scales and its traits."""
    cone = dataclasses.replace(cone, nugget=0.0, site_noise=None)
    # Drift and footprint would blur a cone's own scales, so they are left out of them.
    at_rest = dataclasses.replace(cone, advection=None, footprint=None)
    phrases = ", ".join(in_words(at_rest, step, latitude) + traits(cone))
    return f"{numbers.percent(cone.variance / total_variance)} of the variance: {phrases}"


def traits(cone: MSTOU) -> list[str]:
    """Return a phrase on a cone's drift, and one on its long memory, if it has them."""
    east, north, up = ((cone.advection or {}).get(axis, 0.0) for axis in "xyz")
    phrases = []
    if east or north:
        speed = numbers.speed(math.hypot(east, north), cone.space_unit, cone.time_unit)
        phrases.append(f"drifts to the {_HEADINGS[_eighths(math.atan2(north, east))]} at {speed}")
    if up:
        speed = numbers.speed(abs(up), cone.vertical_unit or cone.space_unit, cone.time_unit)
        phrases.append(f"drifts towards {'+' if up > 0 else '-'}z at {speed}")
    if cone.long_memory and cone.valid_along != "space":
        phrases.append("fades slowly (long memory)")
    return phrases


def _eighths(radians: float) -> int:
    return round(radians / math.tau * len(_HEADINGS))
