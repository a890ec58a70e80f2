"""The independent terms whose sum is a field. Each kind is one class in one file."""

import re

from xmstou.model.components.ambit_field import AmbitField
from xmstou.model.components.base import Component, Drawing, DrawingPoints
from xmstou.model.components.gamma_cone import (
    Components,
    GammaCone,
    ModelAxes,
    cones_of,
    leader_of,
    noise_of,
    noise_variance_of,
    nugget_of,
)
from xmstou.model.components.nugget import Nugget
from xmstou.model.components.site_noise import SiteNoise
from xmstou.model.footprint import Footprint
from xmstou.model.parameter import Parameter

__all__ = [
    "AmbitField",
    "Component",
    "Components",
    "Drawing",
    "DrawingPoints",
    "GammaCone",
    "ModelAxes",
    "Nugget",
    "SiteNoise",
    "cones_of",
    "find_parameter",
    "kinds",
    "leader_of",
    "noise_of",
    "noise_variance_of",
    "nugget_of",
    "parameter_named",
]

_NUMBERED = re.compile(r"(?P<stem>.+)_(?P<number>[2-9]|[1-9][0-9]+)")


def kinds(parent: type[Component] = Component) -> list[type[Component]]:
    """Return every kind of component that has been defined."""
    return [kind for child in parent.__subclasses__() for kind in (child, *kinds(child))]


def find_parameter(name: str) -> Parameter | None:
    """Return the parameter with a name such as "c_x" or "alpha_2", or None if there is none."""
    numbered = _NUMBERED.fullmatch(name)
    stem = numbered["stem"] if numbered else name
    for parameters in [Footprint.parameters, *(kind.parameters for kind in kinds())]:
        for parameter in parameters:
            if parameter.name == stem:
                return parameter.numbered(int(numbered["number"])) if numbered else parameter
    return None


def parameter_named(name: str) -> Parameter:
    """Return the parameter with a name that must exist, such as one from a stored fit."""
    parameter = find_parameter(name)
    if parameter is None:
        raise ValueError(f"No model has a parameter {name!r} here. Upgrade xmstou.")
    return parameter
