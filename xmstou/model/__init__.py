"""Models of random fields, and their moments. Nothing here knows of xarray.

A field is a sum of independent `components`. The main kind is the ambit field, a sum of jumps that
spread and decay. Three parts define it:

- a Lévy basis, from `bases`, says how many jumps there are and how large they are;
- an ambit set, from `ambits`, says how far a jump reaches at each age;
- a rate law, from `rates`, says how fast a jump decays.

Models and their parts are frozen dataclasses that check their arguments. `definition` holds a
model's arguments, and `field` its moments. `covariance` adds up the components' covariances, and
applies a footprint by `smoothing`. The correlation of one ambit field comes from `integrals`, and
`correlation` tabulates it when there are many lags.
"""

from xmstou.model.access import (
    advection_axes_of,
    ambit_fields_of,
    covariance_of,
    is_gaussian,
    leading_field_of,
    map_plain_models,
    speed_axes_of,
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
    "leading_field_of",
    "map_plain_models",
    "parameter_named",
    "speed_axes_of",
    "terms_of",
    "with_more_nugget",
]
