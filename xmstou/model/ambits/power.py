"""Ambit sets whose radius is a power of the age."""

import dataclasses
import functools
import math
from collections.abc import Mapping

import numpy as np

from xmstou import _checks
from xmstou._types import Floats
from xmstou.model.ambits.base import AmbitSet, Metric, Profile, ball_volume
from xmstou.model.part import ByAxis
from xmstou.model.rates import RateLaw
from xmstou.model.rates.base import Transform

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
        return Metric.of_ellipsoid([self.c[axis] for axis in self.axes], self.angle)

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
        The radius at age 1, in space units; or one for each axis, by its name.
    power : float
        A positive exponent. Below 1 the spread slows down, as diffusion does at 0.5.
    angle : float, optional
        Degrees by which the axes of `c` are turned, from x towards y.
    """

    power: float

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set(power=_checks.positive("power", self.power))

    @property
    def growth(self) -> float:
        """The exponent."""
        return self.power

    def has_axial_formula(self, distance: Floats, lag: Floats) -> bool:
        """Tell whether each lag lies in time alone or in space alone."""
        return not (distance * lag).any()

    def correlation(
        self, tilted: Transform, ndim: int, distance: Floats, lag: Floats, coarse: bool
    ) -> tuple[Floats, Floats]:
        """Return the correlation and its complement, to about 1e-4, where one lag is zero.

        In time it is the transform of `tilted`. In space the complement is the chance that a
        jump's chord, `2 U age**power`, is shorter than the distance. `U` is one coordinate of a
        uniform point in the unit ball, and `2 rate age` is Gamma(`power * ndim + 1`).
        """
        far, apart = -np.expm1(tilted.log_laplace(lag)), distance > 0
        sines, weights = _chord_rule(ndim)
        ages = (distance[apart, None] / (2 * sines)) ** (1 / self.power)
        far[apart] = tilted.gamma_mixture(self.power * ndim + 1, 2 * ages) @ weights
        return 1 - far, far


@functools.cache
def _chord_rule(ndim: int) -> tuple[Floats, Floats]:
    """Values of `U`, crowded near zero, and their probabilities."""
    points, weights = np.polynomial.legendre.leggauss(32)
    angle = np.pi / 2 * ((points + 1) / 2) ** 3
    weights = weights * (points + 1) ** 2 * np.cos(angle) ** ndim
    return np.sin(angle), weights / weights.sum()
