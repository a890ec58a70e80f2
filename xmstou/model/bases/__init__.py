"""Lévy bases: the noise that drives a field."""

from xmstou.model.bases.base import Approximation, LevyBasis
from xmstou.model.bases.compound_poisson import CompoundPoisson
from xmstou.model.bases.gamma import GammaBasis
from xmstou.model.bases.gaussian import GaussianBasis
from xmstou.model.bases.inverse_gaussian import InverseGaussianBasis
from xmstou.model.bases.nig import NIGBasis

__all__ = [
    "Approximation",
    "CompoundPoisson",
    "GammaBasis",
    "GaussianBasis",
    "InverseGaussianBasis",
    "LevyBasis",
    "NIGBasis",
]
