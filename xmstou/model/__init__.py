"""Rate laws, ambit sets, Lévy bases and the fields made of them: frozen, self-checking values."""

from xmstou.model.access import (
    advection_axes_of,
    ambit_fields_of,
    covariance_of,
    is_gaussian,
    map_plain_models,
    speed_axes_of,
    structure_of,
    terms_of,
    with_more_nugget,
)
from xmstou.model.ambits import Ambit, Cone, PowerAmbit
from xmstou.model.bases import (
    CompoundPoisson,
    GammaBasis,
    GaussianBasis,
    InverseGaussianBasis,
    NIGBasis,
)
from xmstou.model.car import CAR
from xmstou.model.components import SiteNoise, find_parameter, parameter_named
from xmstou.model.field import RandomField
from xmstou.model.footprint import Footprint
from xmstou.model.mstou import MSTOU
from xmstou.model.parameter import Parameter, Units
from xmstou.model.rates import DiscreteRates, FixedRate, GammaRate

__all__ = [
    "CAR",
    "MSTOU",
    "Ambit",
    "CompoundPoisson",
    "Cone",
    "DiscreteRates",
    "FixedRate",
    "Footprint",
    "GammaBasis",
    "GammaRate",
    "GaussianBasis",
    "InverseGaussianBasis",
    "NIGBasis",
    "Parameter",
    "PowerAmbit",
    "RandomField",
    "SiteNoise",
    "Units",
    "advection_axes_of",
    "ambit_fields_of",
    "covariance_of",
    "find_parameter",
    "is_gaussian",
    "map_plain_models",
    "parameter_named",
    "speed_axes_of",
    "structure_of",
    "terms_of",
    "with_more_nugget",
]
