"""The rows of a summary that give the scales of the field, and of each cone in it."""

import dataclasses
import math
import statistics

from xmstou.fitting.result import numbers
from xmstou.fitting.result.description import Rows
from xmstou.fitting.result.scales import correlation_scales
from xmstou.model import MSTOU

_COMPASS = ("+x", "+x and +y", "+y", "-x and +y", "-x", "-x and -y", "-y", "+x and -y")


def of_whole(model: MSTOU) -> Rows:
    """Return the correlation time and lengths."""
    return [("correlation", f"falls to 1/e at {_scales_in_words(model)}")]


def of_each(model: MSTOU) -> Rows:
    """Return each cone of a sum in plain words; nothing for a plain model."""
    if len(model.components) == 1:
        return []
    cones = [dataclasses.replace(each, nugget=0.0, site_noise=None) for each in model.components]
    # Along its own drift and before the footprint, a cone shows what it is.
    at_rest = [dataclasses.replace(cone, advection=None, footprint=None) for cone in cones]
    scales = [correlation_scales(cone) for cone in at_rest]
    times = [of_cone.get("time", 0.0) for of_cone in scales]
    lengths = list(map(_typical_length, scales))

    rows = []
    for index, cone in enumerate(cones):
        traits = _rank(times, index, "fastest", "slowest")
        traits += _rank(lengths, index, "finest", "broadest")
        kind = f", the {' and '.join(traits)}" if traits else ""
        share = f"{cone.variance / model.variance:.0%} of the variance"
        fading = f"its correlation falls to 1/e at {_scales_in_words(at_rest[index])}"
        rows.append((f"component {index + 1}", f"{share}{kind}: {fading}{_drift(cone)}"))
    return rows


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


def _scales_in_words(model: MSTOU) -> str:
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
