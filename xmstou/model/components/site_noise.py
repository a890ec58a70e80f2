"""Slow noise that belongs to one place."""

import dataclasses

import numpy as np

from xmstou import _checks
from xmstou._types import Floats
from xmstou.model.components.base import Component, Drawing
from xmstou.model.parameter import Parameter


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class SiteNoise(Component):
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

    parameters = (
        Parameter("site_variance", "linear", lambda units: units.of_variance, option="site_noise"),
        # A search keeps the rate within a factor of 55 of one between the step and the record. Far
        # beyond those, the noise is a nugget or a constant, and its rate has no gradient.
        Parameter(
            "site_rate", "log", lambda units: units.of_rate, option="site_noise", log_range=4.0
        ),
    )

    def __post_init__(self) -> None:
        self._set(
            variance=_checks.non_negative("The site noise's variance", self.variance),
            rate=_checks.positive("The site noise's rate", self.rate),
        )

    def covariance(self, lags: Floats) -> Floats:
        """Return the covariance for lags on (time and each space axis, lag)."""
        at_one_place = self.variance * np.exp(-self.rate * np.abs(lags[0]))
        return np.where(lags[1:].any(axis=0), 0.0, at_one_place)

    def semivariance(self, lags: Floats) -> Floats:
        """Return the variance less the covariance, to full precision at short lags too."""
        at_one_place = -self.variance * np.expm1(-self.rate * np.abs(lags[0]))
        return np.where(lags[1:].any(axis=0), self.variance, at_one_place)

    def cumulant(self, order: int) -> float:
        """Return the variance for the order 2, and zero for all others."""
        return self.variance if order == 2 else 0.0

    def draw(self, drawing: Drawing) -> None:
        """Ask for an Ornstein-Uhlenbeck process at each place."""
        drawing.add_ornstein_uhlenbeck(self.variance, self.rate)
