"""A model that a fit tries: the model's own components, without labels, checks or a basis."""

from collections.abc import Mapping
from typing import NamedTuple, Self, cast

from xmstou.model.components import AmbitField, Component
from xmstou.model.covariance import Covariance
from xmstou.model.structure import ConeShape


class Widths(NamedTuple):
    """A footprint's standard deviations, in grid steps."""

    space: float = 0.0
    time: float = 0.0


class Trial(NamedTuple):
    """The components at one point of a search, with the footprint and the mean of their sum.

    Attributes
    ----------
    cones : tuple of AmbitField
        Each has a `ConeShape`, with rows of space for x, y and z. The first one leads.
    noise : mapping
        The other components, by the argument of `fit` that asks for each.
    """

    cones: tuple[AmbitField, ...]
    noise: Mapping[str, Component]
    widths: Widths = Widths()
    mean: float = 0.0

    @property
    def covariance(self) -> Covariance:
        """The covariance before the footprint."""
        return Covariance([*self.cones, *self.noise.values()])

    @property
    def shape(self) -> ConeShape:
        """What sets the leading cone's correlation."""
        return shape_of(self.cones[0])

    @property
    def sill(self) -> float:
        """The leading cone's variance, before the footprint."""
        return self.cones[0].sill

    @property
    def nugget(self) -> float:
        """The variance of the noise that is independent between all points."""
        return self.noise["nugget"].cumulant(2) if "nugget" in self.noise else 0.0

    def with_shape(self, shape: ConeShape) -> Self:
        """Return the trial with another shape of its leading cone, and the same sill."""
        return self._replace(cones=(AmbitField(shape, self.sill), *self.cones[1:]))


def shape_of(cone: AmbitField) -> ConeShape:
    """Return the shape of a trial's cone."""
    return cast("ConeShape", cone.shape)
