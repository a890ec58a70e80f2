"""Slow noise that belongs to one place."""

import dataclasses

import numpy as np

from xmstou import _checks
from xmstou._types import Floats
from xmstou.model.part import Part


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class SiteNoise(Part):
    """A Gaussian Ornstein-Uhlenbeck process at each place, independent between places.

    It stands for a station's lasting departure from its surroundings. Its covariance at one place
    is ``variance * exp(-rate * time_lag)``.

    Parameters
    ----------
    variance : float
        In the field's units squared.
    rate : float
        In inverse time units.

    Examples
    --------
    >>> noise = xm.SiteNoise(variance=0.05, rate=0.02)
    >>> field = xm.MSTOU(1, model.rate, model.ambit, model.basis, site_noise=noise)
    >>> round(field.variance - model.variance, 6)
    0.05
    """

    variance: float
    rate: float

    def __post_init__(self) -> None:
        self._set(
            variance=_checks.non_negative("The site noise's variance", self.variance),
            rate=_checks.positive("The site noise's rate", self.rate),
        )

    def at(self, lags: Floats) -> Floats:
        """Return the covariance for lags on (time and each space axis, lag)."""
        decay = np.exp(-self.rate * np.abs(lags[0]))
        return np.where(lags[1:].any(axis=0), 0.0, self.variance * decay)
