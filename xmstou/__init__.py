"""Mixed spatio-temporal Ornstein-Uhlenbeck random fields for xarray and Dask.

Importing the package adds the ``.mstou`` accessor to every DataArray.
"""

from xmstou import accessor as _accessor  # noqa: F401
from xmstou import plot, tutorial
from xmstou._checks import XmstouWarning
from xmstou._version import __version__
from xmstou.api.autocorrelation import autocorrelation
from xmstou.api.catalogue import catalogue
from xmstou.api.check import check
from xmstou.api.climacogram import climacogram
from xmstou.api.correlate import correlate
from xmstou.api.cross_validate import cross_validate
from xmstou.api.disaggregate import disaggregate
from xmstou.api.fit import fit
from xmstou.api.forecast import forecast
from xmstou.api.hurst import hurst
from xmstou.api.krige import krige
from xmstou.api.simulate import simulate
from xmstou.api.spacetime_variogram import spacetime_variogram
from xmstou.api.spatial_variogram import spatial_variogram
from xmstou.api.temporal_variogram import temporal_variogram
from xmstou.api.trend import trend
from xmstou.coordinates import grid
from xmstou.fitting import Fit, JointFit, open_fit
from xmstou.model import (
    CAR,
    MSTOU,
    Ambit,
    CompoundPoisson,
    Cone,
    DiscreteRates,
    FixedRate,
    Footprint,
    GammaBasis,
    GammaRate,
    GaussianBasis,
    InverseGaussianBasis,
    NIGBasis,
    PowerAmbit,
    SiteNoise,
)

__all__ = [
    "CAR",
    "MSTOU",
    "Ambit",
    "CompoundPoisson",
    "Cone",
    "DiscreteRates",
    "Fit",
    "FixedRate",
    "Footprint",
    "GammaBasis",
    "GammaRate",
    "GaussianBasis",
    "InverseGaussianBasis",
    "JointFit",
    "NIGBasis",
    "PowerAmbit",
    "SiteNoise",
    "XmstouWarning",
    "__version__",
    "autocorrelation",
    "catalogue",
    "check",
    "climacogram",
    "correlate",
    "cross_validate",
    "disaggregate",
    "fit",
    "forecast",
    "grid",
    "hurst",
    "krige",
    "open_fit",
    "plot",
    "simulate",
    "spacetime_variogram",
    "spatial_variogram",
    "temporal_variogram",
    "trend",
    "tutorial",
]
