"""Noise that is independent between all points."""

import dataclasses

import numpy as np

from xmstou._types import Array, Floats
from xmstou.model import distributions
from xmstou.model.components.base import Component, Drawing
from xmstou.model.parameter import Parameter
from xmstou.model.quantiles import Quantiles


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Nugget(Component):
    """An independent draw from one law at each time and place.

    Attributes
    ----------
    law : float or frozen scipy.stats distribution
        A float is the variance of a normal law with the mean zero.
    """

    law: float | distributions.Distribution

    parameters = (Parameter("nugget", "linear", lambda units: units.of_variance, option="nugget"),)

    @property
    def is_gaussian(self) -> bool:
        """Whether the law is given by its variance alone."""
        return isinstance(self.law, float)

    def covariance(self, lags: Floats) -> Floats:
        """Return the variance at the lag zero, and zero elsewhere."""
        return np.asarray(self.cumulant(2) * ~lags.any(axis=0))

    def cumulant(self, order: int) -> float:
        """Return a cumulant of the law."""
        if isinstance(self.law, float):
            return self.law if order == 2 else 0.0
        return distributions.cumulant(self.law, order)

    def characteristic_function(self, thetas: Floats, points: Floats) -> Array:
        """Return the product of the law's characteristic function over the distinct points."""
        if isinstance(self.law, float):
            return super().characteristic_function(thetas, points)
        quantiles = Quantiles.of_distribution(self.law)
        labels = np.unique(points, axis=1, return_inverse=True)[1].ravel()
        values = np.ones(len(thetas), complex)
        for label in range(labels.max() + 1):
            # Colocated points share one draw, so their arguments add.
            theta = thetas[:, labels == label].sum(axis=1)
            values *= 1 + quantiles.characteristic_change(theta)
        return values

    def draw(self, drawing: Drawing) -> None:
        """Ask for white noise."""
        drawing.add_white_noise(self.law)
