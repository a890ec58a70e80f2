"""What a component must tell, and what it may ask of a simulation."""

import abc
import dataclasses
from collections.abc import Callable, Mapping
from typing import Any, ClassVar, Protocol, Self

import numpy as np

from xmstou._types import Array, Floats
from xmstou.model.distributions import Distribution
from xmstou.model.parameter import Parameter, numbered
from xmstou.model.part import Part


class DrawingPoints(Protocol):
    """The points of one piece of a simulated field, and the random numbers for drawing on them.

    The numbers depend on the seed, the member and the component, and never on the piece. A field
    that is made of them is therefore the same in any chunks and windows.
    """

    @property
    def times(self) -> Floats:
        """The times, in the model's unit."""

    @property
    def places(self) -> Floats:
        """The positions in the model's units, on (space axis, place)."""

    def generator(self) -> np.random.Generator:
        """Return a generator that starts in the same state on every piece."""

    def normals(self, times: Floats, places: Floats) -> Floats:
        """Return independent standard normal numbers on (time, place).

        The same time and place always get the same number. They need not be the piece's own: pass
        one time for a value that lasts, or one place for a value that holds everywhere.
        """


class Drawing(Protocol):
    """The random fields that a simulation can add up. Each request gets an independent one."""

    def add_ambit_field(self, field: Any) -> None:
        """Add an `AmbitField`. That class derives from `Component`, so it is not imported here."""

    def add_white_noise(self, law: float | Distribution) -> None:
        """Add an independent draw at each time and place. A number is a normal law's variance."""

    def add_ornstein_uhlenbeck(self, variance: float, rate: float) -> None:
        """Add an independent Gaussian Ornstein-Uhlenbeck process at each place."""

    def add_values(self, function: Callable[[DrawingPoints], Floats]) -> None:
        """Add what `function` returns, which must broadcast to (time, place)."""


class Component(Part, abc.ABC):
    """A stationary random field that is one independent term of a model.

    A kind is a frozen dataclass that gives `covariance`, `cumulant` and `draw`. The other members
    have defaults that suit isotropic Gaussian noise with short memory. A kind that a fit can
    estimate also lists its `parameters`.

    Lags and points are in the model's units, and lie on (time and each space axis, lag).
    """

    parameters: ClassVar[tuple[Parameter, ...]] = ()
    # Whether a footprint acts on it. A footprint smooths the field, but not the measurement noise.
    is_smoothed: ClassVar[bool] = False

    def parameter_values(self, number: int = 1) -> dict[str, float]:
        """Return the value of each parameter, by its name.

        `number` tells apart the components of one kind in a sum, as in `alpha_2`. By default a kind
        lists one of its `parameters` for each of its fields, in their order.
        """
        pairs = zip(self.parameters, dataclasses.fields(self), strict=True)
        return {numbered(each.name, number): getattr(self, field.name) for each, field in pairs}

    def with_parameters(self, values: Mapping[str, float], number: int = 1) -> Self:
        """Return the component with these values, unchecked, as a search needs at every step."""
        component = object.__new__(type(self))
        for parameter, field in zip(self.parameters, dataclasses.fields(self), strict=True):
            vars(component)[field.name] = values[numbered(parameter.name, number)]
        return component

    def search_variables(self, number: int = 1) -> list[Parameter]:
        """Return what a search moves, with this component's values as the typical ones."""
        pairs = zip(self.parameters, self.parameter_values().values(), strict=True)
        return [dataclasses.replace(each.numbered(number), typical=value) for each, value in pairs]

    @abc.abstractmethod
    def covariance(self, lags: Floats) -> Floats:
        """Return the covariance at each lag, before any footprint."""

    @abc.abstractmethod
    def cumulant(self, order: int) -> float:
        """Return a cumulant of the value at one point; NaN if it does not exist."""

    @abc.abstractmethod
    def draw(self, drawing: Drawing) -> None:
        """Tell a simulation which random fields to add for this component."""

    def semivariance(self, lags: Floats) -> Floats:
        """Return the variance less the covariance. A kind may have a more precise formula."""
        return self.cumulant(2) - self.covariance(lags)

    def characteristic_function(self, thetas: Floats, points: Floats) -> Array:
        """Return `E[exp(i θ·Y)]` for each row `θ` of `thetas`, with `Y` the values at `points`.

        This default is the Gaussian one, `exp(i μ Σθ - θ'Cθ / 2)`.
        """
        count = points.shape[1]
        lags = points[:, :, None] - points[:, None, :]
        matrix = self.covariance(lags.reshape(len(points), -1)).reshape(count, count)
        means = self.cumulant(1) * thetas.sum(axis=1)
        variances = np.vecdot(thetas @ matrix, thetas)
        return np.asarray(np.exp(1j * means - variances / 2))

    @property
    def is_gaussian(self) -> bool:
        """Whether it is Gaussian, so that its mean and covariance describe it fully."""
        return True

    @property
    def is_isotropic(self) -> bool:
        """Whether a lag in space matters by its length alone."""
        return True

    @property
    def long_memory(self) -> bool:
        """Whether the covariance's integral over all time lags is infinite."""
        return False

    @property
    def long_memory_in_space(self) -> bool:
        """Whether the covariance's integral over all distances is infinite."""
        return False

    def on_tangent_plane(self, latitude: float) -> Self:
        """Return a component of the globe as one whose lags run east, north and perhaps up."""
        return self
