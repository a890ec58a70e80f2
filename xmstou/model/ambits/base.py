"""The interface of an ambit set, and the scaled space in which its cross-sections are balls."""

import abc
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from xmstou._types import Floats
from xmstou.model.part import Part
from xmstou.model.rates import RateLaw
from xmstou.model.rates.base import LaplaceTransform


class Metric(NamedTuple):
    """The map to scaled space, where the ambit's cross-section is a ball of `radius(age)`.

    Each axis is divided by its scale; then the first axis loses `shear` times the second.
    """

    scales: Floats
    shear: float = 0.0

    @classmethod
    def of_ellipsoid(cls, semi_axes: Sequence[float], angle: float) -> "Metric":
        """Return the metric of an ellipsoid whose first two axes are turned by `angle` degrees.

        A turned ellipse is also a sheared one. The shear is used because it leaves the rows of a
        grid as rows. With the semi-axes `a` and `b`::

            height = sqrt((a sin)² + (b cos)²)      half the extent along the second axis
            width  = a b / height                   half the row through the centre
            shear  = (a² - b²) sin cos / (a b)
        """
        scales = np.array(semi_axes, float)
        if not angle:
            return cls(scales)
        a, b = scales[:2]
        sin = math.sin(math.radians(angle))
        cos = math.cos(math.radians(angle))
        height = math.hypot(a * sin, b * cos)
        scales[0] = a * b / height
        scales[1] = height
        return cls(scales, shear=(a**2 - b**2) * sin * cos / (a * b))

    def to_wavevectors(self, scaled: Floats) -> Floats:
        """Return wavevectors of scaled space, on (axis, wave), in the model's units."""
        # A wave's phase is the same in both spaces, so wavevectors take the transposed map.
        if self.shear:
            scaled = np.vstack([scaled[0], scaled[1] - self.shear * scaled[0], scaled[2:]])
        return np.asarray(scaled / self.scales[:, None])

    def scaled(self, vectors: Floats) -> list[Floats]:
        """Return the components in scaled space of vectors that lie on (axis, ...)."""
        components = [along / scale for along, scale in zip(vectors, self.scales, strict=True)]
        if self.shear:
            components[0] = components[0] - self.shear * components[1]
        return components

    def length(self, lags: Floats) -> Floats:
        """Return the scaled length of lag vectors that lie on (axis, ...)."""
        return np.asarray(np.sqrt(sum(along * along for along in self.scaled(lags))))


class AmbitSet(Part, abc.ABC):
    """The points that a jump reaches: at each age, a ball whose radius never shrinks.

    The paper calls such sets the g-class, after the radius `g(age)`. A subclass must give the
    radius. It may also give formulas for the volume and the correlation, which spare a quadrature.

    References
    ----------
    Nguyen and Veraart, "Bridging between short-range and long-range dependence with mixed
    spatio-temporal Ornstein-Uhlenbeck processes".
    """

    @abc.abstractmethod
    def radius(self, age: Floats) -> Floats:
        """Return the radius in scaled space."""

    @property
    @abc.abstractmethod
    def growth(self) -> float:
        """The power with which the radius grows at great ages."""

    @property
    def knots(self) -> Floats:
        """The ages and the radii, as two rows, of a broken line that compiled code can follow.

        There are none if the radius is exactly `age**growth`.
        """
        return np.empty((2, 0))

    @property
    def axes(self) -> tuple[str, ...]:
        """The names of the axes that have a speed of their own; empty if all are alike."""
        return ()

    def metric(self, ndim: int) -> Metric:
        """Return the map to scaled space."""
        return Metric(np.ones(ndim))

    def log_section(self, age: Floats, ndim: int) -> Floats:
        """Return the log of the cross-section's volume in scaled space."""
        with np.errstate(divide="ignore"):
            return np.asarray(math.log(ball_volume(ndim)) + ndim * np.log(self.radius(age)))

    def exact_log_volume(self, rate: RateLaw, ndim: int, order: int) -> float | None:
        """Return the log of the integral of the kernel's `order`-th power; None if no formula."""
        return None

    @property
    def has_formula(self) -> bool:
        """Whether `correlation` is exact, at all lags."""
        return False

    def has_axial_formula(self, distance: Floats, lag: Floats) -> bool:
        """Tell whether `correlation` serves these lags, if only coarsely."""
        return False

    def correlation(
        self, tilted: LaplaceTransform, ndim: int, distance: Floats, lag: Floats, coarse: bool
    ) -> tuple[Floats, Floats]:
        """Return the correlation and its complement, `1 - correlation`, from a formula.

        It is called only where `has_formula` or `has_axial_formula` holds. The distances are
        scaled. `tilted` is the rate law weighted by `rate**-(growth * ndim + 1)`, which is each
        rate's share in the variance. If `coarse`, a relative error of 1e-4 will do.
        """
        raise NotImplementedError


def ball_volume(ndim: int) -> float:
    """Return the volume of the unit ball in `d` dimensions, `π**(d / 2) / Γ(d / 2 + 1)`."""
    return math.exp(ndim / 2 * math.log(math.pi) - math.lgamma(ndim / 2 + 1))
