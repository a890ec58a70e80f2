"""Ambit sets whose radius is a power of the age."""

import dataclasses
import functools
import math
from collections.abc import Mapping

import numpy as np

from xmstou import _checks
from xmstou._types import Floats
from xmstou.model.ambits.base import AmbitSet, Metric, ball_volume
from xmstou.model.part import ByAxis
from xmstou.model.rates import RateLaw
from xmstou.model.rates.base import LaplaceTransform

# The keys that `c` may have, in the order of the model's axes.
_AXIS_SETS = [
    ("x",),
    ("y",),
    ("z",),
    ("x", "y"),
    ("x", "z"),
    ("y", "z"),
    ("x", "y", "z"),
    # The globe lies in three dimensions: "lon" spans the equator's plane, "lat" the polar axis.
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
            speeds = {
                axis: _checks.positive(f"The speed c[{axis!r}]", self.c[axis]) for axis in self.axes
            }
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

    def radius(self, age: Floats) -> Floats:
        """Return the radius in scaled space, where `c` is 1."""
        with np.errstate(over="ignore"):
            return age**self.growth

    def metric(self, ndim: int) -> Metric:
        """Return the map to scaled space."""
        if not isinstance(self.c, Mapping):
            return Metric(np.full(ndim, self.c))
        return Metric.of_ellipsoid([self.c[axis] for axis in self.axes], self.angle)

    def exact_log_volume(self, rate: RateLaw, ndim: int, order: int) -> float:
        """Return the log of the integral of the kernel's `order`-th power.

        With `V` the volume of the unit ball, `n` the order and `k = growth * ndim + 1`::

            E ∫ V w**(k - 1) exp(-n rate w) dw = V Γ(k) n**-k E[rate**-k]
        """
        k = self.growth * ndim + 1
        log_at_unit_rate = math.log(ball_volume(ndim)) + math.lgamma(k) - k * math.log(order)
        log_moment, _ = rate.tilted(k)
        return log_at_unit_rate + log_moment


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
        """The radius grows with `power` at all ages."""
        return self.power

    def has_axial_formula(self, distance: Floats, lag: Floats) -> bool:
        """Tell whether each lag lies in time alone or in space alone."""
        return not (distance * lag).any()

    def correlation(
        self, tilted: LaplaceTransform, ndim: int, distance: Floats, lag: Floats, coarse: bool
    ) -> tuple[Floats, Floats]:
        """Return the correlation and its complement, to about 1e-4, where one lag is zero.

        In time the correlation is the Laplace transform of `tilted`.

        In space, two balls of radius `r` at the distance `h` share the fraction `P(2 U r > h)` of
        their volume, where `U` is the size of one coordinate of a uniform point in the unit ball.
        Weighted by its share in the variance, a jump's `2 rate age` is Gamma distributed with the
        shape `k = power * ndim + 1`. With `P` the regularised incomplete gamma function::

            1 - correlation = E[P(k, 2 rate (h / (2 U))**(1 / power))]
        """
        complement = -np.expm1(tilted.log_laplace(lag))
        in_space = distance > 0
        coordinates, probabilities = _chord_rule(ndim)
        ages = (distance[in_space, None] / (2 * coordinates)) ** (1 / self.power)
        too_young = tilted.gamma_mixture(self.power * ndim + 1, 2 * ages)
        complement[in_space] = too_young @ probabilities
        return 1 - complement, complement


@functools.cache
def _chord_rule(ndim: int) -> tuple[Floats, Floats]:
    """Return values of the `U` of `PowerAmbit.correlation`, and their probabilities.

    If `U = sin(angle)`, the angle has a density in proportion to `cos(angle)**ndim`.
    """
    points, weights = np.polynomial.legendre.leggauss(32)  # enough for a coarse 1e-4
    # The cube crowds the nodes near zero, where the integrand changes at short distances.
    angle = np.pi / 2 * ((points + 1) / 2) ** 3
    weights = weights * (points + 1) ** 2 * np.cos(angle) ** ndim
    return np.sin(angle), weights / weights.sum()
