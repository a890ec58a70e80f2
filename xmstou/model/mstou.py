"""The mixed spatio-temporal Ornstein-Uhlenbeck field."""

import dataclasses
import functools

from xmstou.model.ambits import AmbitSet
from xmstou.model.bases import LevyBasis
from xmstou.model.field import RandomField
from xmstou.model.integrals import Kernel
from xmstou.model.rates import RateLaw, as_rate_law


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class MSTOU(RandomField):
    """A field of jumps that spread over an ambit set and decay, each at its own random rate.

    Models add: ``a + b`` is the sum of two independent fields. It has the `rate`, `ambit`, `basis`
    and `advection` of `a`, and `components` gives the plain models back.

    Parameters
    ----------
    ndim : int
        Space dimensions: 1, 2 or 3. On latitude and longitude, 3, or 4 with levels.
    rate : GammaRate, FixedRate, DiscreteRates or frozen scipy.stats distribution
        The law of the decay rates, in inverse time units. It sets the memory.
    ambit : Cone, PowerAmbit or Ambit
        How far a jump reaches at each age.
    basis : CompoundPoisson, GaussianBasis, GammaBasis, InverseGaussianBasis or NIGBasis
        The noise that drives the field. It sets the distribution of values.
    time_unit, space_unit : str, optional
        What rates and speeds are measured in, such as ``"h"`` and ``"km"``. Coordinates are
        converted to them. Without them, coordinates count as they stand.
    vertical_unit : str, optional
        The unit of ``c["z"]``, where it is not `space_unit`; ``"hPa"``, say.
    nugget : float or frozen scipy.stats distribution, optional
        Independent noise at each point: the variance of normal noise, or any law. A tuple of
        these stands for their sum.
    advection : mapping, optional
        The velocity at which the field drifts along ``"x"``, ``"y"`` and ``"z"``, in space units
        per time unit. On longitude and latitude it needs an `origin`.
    footprint : Footprint, optional
        Smoothing on the grid, applied before the nugget.
    site_noise : SiteNoise, optional
        Slow noise that is independent between places. A tuple stands for a sum here too.
    origin : mapping, optional
        ``{"lon": ..., "lat": ...}``. A region in degrees is then laid on the model's plane, with
        ``x = R cos(lat0) (lon - lon0)`` and ``y = R (lat - lat0)``, so ``ndim=2`` serves it.
    valid_along : {"time", "space"}, optional
        Marks a model that was fitted to one series or one map. It refuses lags along the other.
    added : tuple, optional
        The other terms of a sum. Leave it to ``+`` to set this.
    stable_seed : bool, optional
        Draw the field so that nearly equal parameters give nearly the same values for a seed, at
        any time and place. A fit sets it. In a sum each term has its own, and the noise follows
        the leader's.

    Examples
    --------
    >>> model = xm.MSTOU(
    ...     ndim=1,
    ...     rate=xm.GammaRate(alpha=3, beta=1),
    ...     ambit=xm.Cone(c=1),
    ...     basis=xm.CompoundPoisson(intensity=0.2, jumps=scipy.stats.gamma(3)),
    ... )
    >>> round(model.mean, 6), round(model.variance, 6), model.long_memory
    (0.6, 0.6, True)
    >>> model.correlation(distance=[0, 1, 3], time_lag=0)
    array([1.  , 0.5 , 0.25])
    >>> round((model + model).variance, 6)
    1.2
    """

    ndim: int
    rate: RateLaw
    ambit: AmbitSet
    basis: LevyBasis

    def __post_init__(self) -> None:
        self._set(rate=as_rate_law(self.rate))
        super().__post_init__()

    @functools.cached_property
    def _kernel(self) -> Kernel:
        return Kernel(self.ndim, self.rate, self.ambit)
