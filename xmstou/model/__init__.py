"""Rate laws, ambit sets, Lévy bases and the fields made of them: frozen, self-checking values."""

from xmstou.model.ambits import Ambit, Cone, PowerAmbit
from xmstou.model.bases import (
    CompoundPoisson,
    GammaBasis,
    GaussianBasis,
    InverseGaussianBasis,
    NIGBasis,
)
from xmstou.model.car import CAR
from xmstou.model.field import RandomField, covariance_of, structure_of
from xmstou.model.footprint import Footprint
from xmstou.model.mstou import MSTOU
from xmstou.model.rates import DiscreteRates, FixedRate, GammaRate
from xmstou.model.site_noise import SiteNoise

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
    "PowerAmbit",
    "RandomField",
    "SiteNoise",
    "covariance_of",
    "structure_of",
]
