"""The moments of one data set, and whether they can carry a fit."""

import abc
import dataclasses
import functools
from typing import Self

import numpy as np

from xmstou._types import Floats, Ints
from xmstou.coordinates import Coordinates
from xmstou.fitting.moments.lag_geometry import LagGeometry
from xmstou.fitting.moments.lag_quadrature import Nodes
from xmstou.fitting.moments.summaries import Summaries
from xmstou.fitting.options import Options

FEWEST_PAIRS = 8


@dataclasses.dataclass(frozen=True, eq=False)
class EmpiricalMoments(abc.ABC):
    """Matheron's semivariance, half the mean squared difference, at each lag with enough pairs."""

    coordinates: Coordinates  # without its values
    geometry: LagGeometry
    sums: Summaries
    replicates: int
    offsets: Ints  # on (moment, time z y x)
    by_block: Floats  # on (moment, four block axes, total or count)
    has_variance: bool  # whether the sample variance is one more moment

    @abc.abstractmethod
    def only_for(self, options: Options) -> Self:
        """Return those of the moments that a fit with fewer options would have measured."""

    @property
    @abc.abstractmethod
    def nodes(self) -> Nodes:
        """The lags at which a model's variogram gives each semivariance."""

    @property
    @abc.abstractmethod
    def variance_nodes(self) -> Nodes:
        """The same for the sample variance, which is the mean semivariance of all pairs."""

    @property
    @abc.abstractmethod
    def step_lengths(self) -> Floats:
        """The data's spacing along the model's time, x, y and z; zero where they have one point."""

    @property
    @abc.abstractmethod
    def spans(self) -> Floats:
        """The data's extent along the same axes."""

    @abc.abstractmethod
    def sizes(self, slot: int) -> Floats:
        """Return the lags of the moments along an axis, in the units of the nodes."""

    @abc.abstractmethod
    def lengths(self, slot: int) -> Floats:
        """Return those lags in the axis's `lag_unit`."""

    @functools.cached_property
    def pairs(self) -> Floats:
        """The number of pairs at each lag."""
        return np.asarray(self.by_block[..., 1].sum(axis=(1, 2, 3, 4)))

    @functools.cached_property
    def semivariance(self) -> Floats:
        """The semivariance at each lag."""
        return np.asarray(self.by_block[..., 0].sum(axis=(1, 2, 3, 4)) / self.pairs / 2)

    def along(self, slot: int) -> Ints:
        """Return the moments whose lag lies along one axis."""
        return np.flatnonzero(((self.offsets != 0) == (np.arange(4) == slot)).all(axis=1))

    @functools.cached_property
    def logarithms(self) -> Floats:
        """The log of each semivariance, and then perhaps of the sample variance."""
        values = np.append(self.semivariance, [self.sums.variance] * self.has_variance)
        return np.asarray(np.log(values))

    @property
    def slots(self) -> list[int]:
        """The axes that have more than one point."""
        return [slot for slot in range(4) if self.coordinates.shape[slot] > 1]

    def check(self) -> None:
        """Refuse data that show no variation along some axis."""
        for slot in self.slots:
            found, role = self.semivariance[self.along(slot)], self.coordinates.role(slot)
            if not found.size:
                raise ValueError(
                    f"The data are too small or too sparse to fit: hardly any pairs lie along "
                    f"{role} at the fitted lags. Select a fuller region, or pass other steps."
                )
            if found.min() == 0:
                raise ValueError(
                    f"The data are constant along {role}, or repeat exactly. Select one {role} "
                    "value, or one period."
                )
