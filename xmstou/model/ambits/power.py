"""Ambit sets whose radius is a power of the age."""

import dataclasses
import math
from collections.abc import Mapping

import numpy as np

from xmstou import _checks
from xmstou._types import Floats
from xmstou.model.ambits.base import AmbitSet, Metric, Profile, ball_volume
from xmstou.model.part import ByAxis
from xmstou.model.rates import RateLaw

# The globe lies in three dimensions: "lon" spans the equator's plane, "lat" the polar axis.
_AXIS_SETS = [
    *(tuple(names) for names in ("x", "y", "z", "xy", "xz", "yz", "xyz")),
    ("lon", "lon", "lat"),
    ("lon", "lon", "lat", "z"),
]


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class SelfSimilarAmbit(AmbitSet):
    """A radius of `c * age**growth`, with one `c` or one for each axis."""

    c: float | Mapping[str, float]
    angle: float = dataclasses.field(default=0.0, kw_only=True)

    def __post_init__(self) -> None:
        if isinstance(self.c, Mapping):
            speeds = {a: _checks.positive(f"The speed c[{a!r}]", self.c[a]) for a in self.axes}
            self._set(c=ByAxis(speeds))
        else:
            self._set(c=_checks.positive("The speed c", self.c))
        self._set(angle=_checks.finite("angle", self.angle))
        if self.angle and self.axes[:2] != ("x", "y"):
            raise ValueError("An angle needs two speeds on the plane, as in c={'x': 2, 'y': 1}.")

    @property
    def axes(self) -> tuple[str, ...]:
        """The names of the axes that have a speed of their own; empty if all are alike."""
        if not isinstance(self.c, Mapping):
            return ()
        for names in _AXIS_SETS:
            if set(names) == set(self.c):
                return names
        raise ValueError(
            f"The keys of c must come from 'x', 'y', 'z', or be 'lon', 'lat' and perhaps 'z'; "
            f"not {list(self.c)}."
        )

    @property
    def profile(self) -> Profile:
        """The radius in a form that compiled code can evaluate."""
        return Profile(self.growth, np.empty(0), np.empty(0))

    def radius(self, age: Floats) -> Floats:
        """Return the radius in scaled space."""
        with np.errstate(over="ignore"):
            return age**self.growth

    def metric(self, ndim: int) -> Metric:
        """Return the map to scaled space."""
        if not isinstance(self.c, Mapping):
            return Metric(np.full(ndim, self.c))
        scales = np.array([self.c[axis] for axis in self.axes])
        if not self.angle:
            return Metric(scales)
        # A turned ellipse is a sheared one, and a shear keeps each grid row's share one run.
        first, second = scales[:2]
        sin, cos = math.sin(math.radians(self.angle)), math.cos(math.radians(self.angle))
        height = math.hypot(first * sin, second * cos)
        scales[:2] = first * second / height, height
        return Metric(scales, (first**2 - second**2) * sin * cos / (first * second))

    def exact_log_volume(self, rate: RateLaw, ndim: int, order: int) -> float:
        """Return the log of the integral of the kernel's `order`-th power."""
        power = self.growth * ndim + 1
        log_shape = math.log(ball_volume(ndim)) + math.lgamma(power) - power * math.log(order)
        return log_shape + rate.tilted(power)[0]


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class PowerAmbit(SelfSimilarAmbit):
    """An ambit set of radius ``c * age**power``.

    Parameters
    ----------
    c : float or mapping
        The radius at age 1, in space units; or one for each axis, as for `Cone`.
    power : float
        A positive exponent. Below 1 the spread slows down, as diffusion does at 0.5.
    angle : float, optional
        As for `Cone`.
    """

    power: float

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set(power=_checks.positive("power", self.power))

    @property
    def growth(self) -> float:
        """The exponent."""
        return self.power
