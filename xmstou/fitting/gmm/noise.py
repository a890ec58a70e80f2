"""The kinds of noise that a fit can add, and how their parameters become components.

A kind lists one `Parameter` for each of its fields, in their order. One on the linear scale is a
variance, and one on the logarithmic scale is a rate in time.
"""

import dataclasses
import functools
from collections.abc import Mapping

from xmstou.fitting.options import Options
from xmstou.model.components import Component, Nugget, SiteNoise

# By the argument of `fit`, and of the model, that asks for each.
KINDS: dict[str, type[Component]] = {"nugget": Nugget, "site_noise": SiteNoise}


def asked_for(options: Options) -> list[str]:
    """Return the options of noise that are on."""
    return [option for option in KINDS if option in options.extensions]


@functools.cache
def _parameter_of_field(option: str) -> dict[str, str]:
    kind = KINDS[option]
    fields = dataclasses.fields(kind)
    pairs = zip(fields, kind.parameters, strict=True)
    return {field.name: parameter.name for field, parameter in pairs}


def from_values(option: str, values: Mapping[str, float]) -> Component:
    """Return the component whose parameters have these values, which are not checked."""
    fields = {field: values[name] for field, name in _parameter_of_field(option).items()}
    return KINDS[option].unchecked(**fields)


def values_of(components: Mapping[str, Component]) -> dict[str, float]:
    """Return the value of each parameter of the components, which are given by their options."""
    values = {}
    for option, component in components.items():
        for field, name in _parameter_of_field(option).items():
            values[name] = getattr(component, field)
    return values


def guess(option: str, variance: float, rate: float) -> Component:
    """Return a component with this variance, and with this rate if it has one."""
    values = {
        parameter.name: variance if parameter.scale == "linear" else rate
        for parameter in KINDS[option].parameters
    }
    return from_values(option, values)
