"""How other packages read a model and derive new ones from it, whether it is plain or a sum."""

import dataclasses
import functools
import math
import operator
from collections.abc import Callable
from typing import Any, TypeVar

import scipy

from xmstou.model import noises
from xmstou.model.components import AmbitField, Component
from xmstou.model.covariance import Covariance
from xmstou.model.field import RandomField

Model = TypeVar("Model", bound=RandomField)


def covariance_of(model: RandomField) -> Covariance:
    """Return a model's covariance as a function of plain arrays, with the tables it has built."""
    return model._covariance


def terms_of(model: RandomField) -> tuple[Component, ...]:
    """Return all the independent components of a model: its ambit fields, and then its noise."""
    return model._terms


def ambit_fields_of(model: RandomField) -> tuple[AmbitField, ...]:
    """Return the ambit field of each plain model, on the axes of the whole."""
    return model._ambit_fields


def leading_field_of(model: RandomField) -> AmbitField:
    """Return the ambit field of the first plain model in a sum, or of the only one."""
    return model._ambit_fields[0]


def speed_axes_of(model: RandomField) -> set[str]:
    """Return the axes along which any plain model has a speed of its own."""
    return {axis for plain in model._models for axis in plain.ambit.axes}


def advection_axes_of(model: RandomField) -> set[str]:
    """Return the axes along which any plain model names an advection."""
    return {axis for plain in model._models for axis in plain.advection or ()}


def is_gaussian(model: RandomField) -> bool:
    """Tell whether every component is Gaussian."""
    return all(term.is_gaussian for term in model._terms)


def map_plain_models(model: Model, function: Callable[[Model], Model]) -> Model:
    """Return the sum of what `function` makes of each plain model.

    The sum keeps its units, footprint and noise, provided that `function` leaves them alone.
    """
    mapped = [function(plain) for plain in model.components]
    if all(map(operator.is_, mapped, model.components)):
        return model  # which keeps the tables that it has built
    return functools.reduce(operator.add, mapped)


def with_more_nugget(model: Model, variance: float) -> Model:
    """Return the model with a normal nugget that has the same mean, and `variance` more."""
    if isinstance(model.nugget, float):
        return dataclasses.replace(model, nugget=model.nugget + variance)
    nuggets = noises.components(model.nugget, site_noise=None)
    mean = sum(nugget.cumulant(1) for nugget in nuggets)
    total = sum(nugget.cumulant(2) for nugget in nuggets) + variance
    law: Any = scipy.stats.norm(mean, math.sqrt(total))
    return dataclasses.replace(model, nugget=law)
