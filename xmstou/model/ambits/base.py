"""What an ambit set must tell."""

import abc
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from xmstou._types import Floats
from xmstou.model.part import Part
from xmstou.model.rates import RateLaw
from xmstou.model.rates.base import Transform


class Profile(NamedTuple):
    """A radius for compiled code: `age**power`, or a broken line if there are `ages`."""

    power: float
    ages: Floats
    radii: Floats


class Metric(NamedTuple):
    """The map to scaled space, where the ambit's cross-section is a ball of `radius(age)`.

    Each axis is divided by its scale; then the first axis loses `shear` times the second.
    """

    scales: Floats
    shear: float = 0.0

    @classmethod
    def of_ellipsoid(cls, semi_axes: Sequence[float], angle: float) -> "Metric":
        """Return the metric of an ellipsoid whose first two axes are turned by `angle` degrees."""
        scales = np.array(semi_axes, float)
        if not angle:
            return cls(scales)
        # A turned ellipse is a sheared one, and a shear keeps each grid row's share one run.
        first, second = scales[:2]
        sin, cos = math.sin(math.radians(angle)), math.cos(math.radians(angle))
        height = math.hypot(first * sin, second * cos)
        scales[:2] = first * second / height, height
        return cls(scales, (first**2 - second**2) * sin * cos / (first * second))

    def to_wavevectors(self, scaled: Floats) -> Floats:
        """Return wavevectors of scaled space, on (axis, wave), in the model's units."""
        if self.shear:
            scaled = np.vstack([scaled[0], scaled[1] - self.shear * scaled[0], scaled[2:]])
        return np.asarray(scaled / self.scales[:, None])

    def scaled(self, vectors: Floats) -> list[Floats]:
        """Return the components in scaled space of vectors that lie on (axis, ...)."""
        parts = [part / scale for part, scale in zip(vectors, self.scales, strict=True)]
        if self.shear:
            parts[0] = parts[0] - self.shear * parts[1]
        return parts

    def length(self, lags: Floats) -> Floats:
        """Return the scaled length of lag vectors, whose components run along the first axis."""
        return np.asarray(np.sqrt(sum(part * part for part in self.scaled(lags))))


class AmbitSet(Part, abc.ABC):
    """A set of the g-class: at each age, a ball whose radius never shrinks."""

    @abc.abstractmethod
    def radius(self, age: Floats) -> Floats:
        """Return the radius in scaled space."""

    @property
    @abc.abstractmethod
    def growth(self) -> float:
        """The power with which the radius grows at great ages."""

    @property
    @abc.abstractmethod
    def profile(self) -> Profile:
        """The radius in a form that compiled code can evaluate."""

    @property
    def axes(self) -> tuple[str, ...]:
        """The names of the axes that have a speed of their own; empty if all are alike."""
        return ()

    def metric(self, ndim: int) -> Metric:
        """Return the map to scaled space."""
        return Metric(np.ones(ndim))

    def exact_log_volume(self, rate: RateLaw, ndim: int, order: int) -> float | None:
        """Return the log of the integral of the kernel's `order`-th power, given a formula."""
        return None

    @property
    def has_formula(self) -> bool:
        """Whether `correlation` is exact, at all lags."""
        return False

    def has_axial_formula(self, distance: Floats, lag: Floats) -> bool:
        """Tell whether `correlation` serves these lags, if only coarsely."""
        return False

    def correlation(
        self, tilted: Transform, ndim: int, distance: Floats, lag: Floats, coarse: bool
    ) -> tuple[Floats, Floats]:
        """Return the correlation and its complement at scaled distances, given a formula.

        `tilted` is the rate law weighted by `rate**-(growth * ndim + 1)`.
        """
        raise NotImplementedError

    def log_section(self, age: Floats, ndim: int) -> Floats:
        """Return the log of the cross-section's volume in scaled space."""
        with np.errstate(divide="ignore"):
            return np.asarray(math.log(ball_volume(ndim)) + ndim * np.log(self.radius(age)))


def ball_volume(ndim: int) -> float:
    """Return the volume of the unit ball."""
    return math.exp(ndim / 2 * math.log(math.pi) - math.lgamma(ndim / 2 + 1))
