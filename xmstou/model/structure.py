"""The shape of an ambit field: what sets its correlation, whatever drives it.

A model has a `Structure`, which is exact and allows any kernel. A fit tries thousands of
`ConeShape`s, which are plain numbers and share coarse tables. With the velocity `v`, both give the
lag `(τ, h)` the correlation `ρ(|h - v τ|, |τ|)`.
"""

import dataclasses
import functools
import math
import statistics
from typing import NamedTuple, Self

import numpy as np
import scipy

from xmstou._types import Floats
from xmstou.model.ambits import Cone, PowerAmbit
from xmstou.model.ambits.base import Metric, ball_volume
from xmstou.model.bases import Approximation, LevyBasis
from xmstou.model.blur import Blurred
from xmstou.model.correlation import Correlation
from xmstou.model.integrals import Kernel
from xmstou.model.rates import FixedRate, GammaRate

# A smaller memory index counts as a fixed rate. The two correlations differ by about the index,
# which is far below the error of the coarse tables.
FIXED_BELOW = 1e-8
_FEWEST_FOR_A_KERNEL = 1024  # lags; fewer do not pay for its compilation


@dataclasses.dataclass(frozen=True, eq=False)
class Structure:
    """A field as an isotropic kernel at rest in scaled space, and the map to that space.

    Attributes
    ----------
    kernel : Kernel
        How one jump acts as it ages.
    metric : Metric
        The map from the model's units to scaled space.
    axes : tuple of str
        The name of each space dimension. On the globe, ``"lon"`` names both equatorial ones.
    velocity : ndarray
        The advection along each of them, in the model's units.
    correlation : Correlation
        The kernel's correlation in scaled space. It keeps the tables that it builds.
    footprint_length : float
        That of a footprint which needs no grid, in the model's units; or zero.
    """

    kernel: Kernel
    metric: Metric
    axes: tuple[str, ...]
    velocity: Floats
    correlation: Correlation
    footprint_length: float = 0.0

    @property
    def blur(self) -> float:
        """The footprint's deviation in scaled space."""
        is_horizontal = [axis != "z" or len(self.axes) == 1 for axis in self.axes]
        return self.footprint_length / statistics.geometric_mean(self.metric.scales[is_horizontal])

    @functools.cached_property
    def _smoothed(self) -> Correlation | Blurred:
        if not self.footprint_length:
            return self.correlation
        return Blurred(self.correlation, self.kernel.ndim, self.blur)

    def volume(self, order: int) -> float:
        """Return the factor that turns a cumulant of the Lévy seed into that of the field."""
        return self.kernel.volume(order) * float(self.metric.scales.prod())

    def approximate(self, basis: LevyBasis) -> Approximation:
        """Return the jumps that stand for a basis, as closely as it asks, in this field."""
        variance = basis.cumulant(2) * self.volume(2)
        return basis.approximate(self.volume(3) / variance**1.5, self.volume(4) / variance**2)

    def correlations(self, lags: Floats) -> tuple[Floats, Floats]:
        """Return `ρ` and `1 - ρ` for lags on (time and each space axis, lag)."""
        time_lags = lags[0]
        space_lags = lags[1:]
        if self.velocity.any():
            space_lags = space_lags - np.outer(self.velocity, time_lags)
        return self._smoothed(self.metric.length(space_lags), np.abs(time_lags))

    def on_tangent_plane(self, latitude: float) -> Self:
        """Return a structure of the globe as one for lags that run east, north and perhaps up."""
        equatorial, _, polar, *vertical = self.metric.scales
        # A unit step to the north goes sin(latitude) across the polar axis, and cos along it.
        angle = math.radians(latitude)
        north = 1 / math.hypot(math.sin(angle) / equatorial, math.cos(angle) / polar)
        scales = np.array([equatorial, north, *vertical])
        return dataclasses.replace(
            self, metric=Metric(scales), axes=self.axes[1:], velocity=np.zeros(len(scales))
        )


class ConeShape(NamedTuple):
    """A cone with Gamma rates or a fixed rate, as hashable numbers that nothing checks.

    In time the correlation is `(1 + lag / beta)**-k`, with `k = alpha - order`. It is held as
    `memory = 1 / (k + 1)` and `rate = (k + 1) / beta`, which stay finite in the limit of a fixed
    rate, where `memory` is zero. Correlations are right to about 1e-4.

    Lags may have other rows than the model has axes, such as always x, y and z. `speeds` and
    `velocity` have one entry for each row of space, and the speed 1 where there is no axis.
    """

    memory: float
    rate: float
    speeds: tuple[float, ...]
    angle: float
    velocity: tuple[float, ...]
    ndim: int
    power: float = 1.0  # of the age, in the radius
    on_globe: bool = False  # where the first speed serves both equatorial axes
    footprint_length: float = 0.0  # as in a `Structure`

    @property
    def order(self) -> float:
        """The value that alpha must exceed."""
        return self.power * self.ndim + 1

    @property
    def has_fixed_rate(self) -> bool:
        """Whether the rates' spread is too small to matter."""
        return self.memory < FIXED_BELOW

    @property
    def alpha(self) -> float:
        """The shape of the rates' Gamma law; infinite for a fixed rate."""
        return math.inf if self.has_fixed_rate else self.order - 1 + 1 / self.memory

    @property
    def beta(self) -> float:
        """The rate parameter of that law; infinite for a fixed rate."""
        return math.inf if self.has_fixed_rate else 1 / (self.memory * self.rate)

    @property
    def scales(self) -> tuple[float, ...]:
        """A typical jump's decay time, and its reach by then at each of the speeds."""
        return 1 / self.rate, *(speed / self.rate**self.power for speed in self.speeds)

    def volume(self, order: int) -> float:
        """Return the factor that turns a cumulant of the Lévy seed into that of the field.

        With `q` for `self.order` and `B` the unit ball's volume, it is
        `B Γ(q) order**-q E[rate**-q]` times the product of the speeds.
        """
        q = self.order
        if self.has_fixed_rate:
            moment = self.rate**-q
        else:
            moment = (self.memory * self.rate) ** -q / scipy.special.poch(1 / self.memory - 1, q)
        speeds = math.prod(self.speeds) * (self.speeds[0] if self.on_globe else 1.0)
        return float(ball_volume(self.ndim) * math.gamma(q) * order**-q * moment * speeds)

    def correlations(self, lags: Floats) -> tuple[Floats, Floats]:
        """Return `ρ` and `1 - ρ` for lags on (time and each row of space, lag)."""
        # Time is counted in decay times, so that all rates share the table for the rate 1.
        decay_time, *reaches = self.scales
        # One matrix follows the drift and scales space, in a single pass over the lags.
        in_motion = np.column_stack([np.negative(self.velocity), np.eye(len(reaches))])
        to_scaled = np.array(Metric.of_ellipsoid(reaches, self.angle).scaled(in_motion))
        distances = _lengths_after(to_scaled, lags)
        return self._correlation()(distances, np.abs(lags[0]) / decay_time)

    @property
    def kept(self) -> float:
        """The share of the sill that the footprint of a length leaves."""
        correlation = self._correlation()
        return correlation.kept if isinstance(correlation, Blurred) else 1.0

    def _correlation(self) -> Correlation | Blurred:
        if not self.footprint_length:
            return _coarse_correlation(self.ndim, self.power, self.memory)
        _, along_x, along_y, _ = self.scales
        horizontal = [along_x, along_x, along_y] if self.on_globe else [along_x, along_y]
        width = self.footprint_length / statistics.geometric_mean(horizontal)
        return _coarse_blurred(self.ndim, self.power, self.memory, width)


def _lengths_after(matrix: Floats, lags: Floats) -> Floats:
    """Return the length of `matrix @ lag` for lags on (axis, lag)."""
    if matrix.shape != (3, 4) or lags.shape[1] < _FEWEST_FOR_A_KERNEL:
        return np.asarray(np.sqrt(np.square(matrix @ lags).sum(axis=0)))
    from xmstou.model.kernels import set_lengths  # this imports numba

    lengths = np.empty(lags.shape[1])
    time, x, y, z = map(np.ascontiguousarray, lags)
    set_lengths(matrix, time, x, y, z, lengths)
    return lengths


@functools.lru_cache(maxsize=32)
def _coarse_blurred(ndim: int, power: float, memory: float, width: float) -> Blurred:
    return Blurred(_coarse_correlation(ndim, power, memory), ndim, width)


@functools.lru_cache(maxsize=32)  # most steps of a numerical derivative leave the memory as it was
def _coarse_correlation(ndim: int, power: float, memory: float) -> Correlation:
    """Return the correlation of a cone whose `rate` and speed are 1."""
    is_fixed = memory < FIXED_BELOW
    law = FixedRate(1.0) if is_fixed else GammaRate(power * ndim + 1 / memory, 1 / memory)
    ambit = Cone(1.0) if power == 1 else PowerAmbit(1.0, power)
    return Correlation(Kernel(ndim, law, ambit), coarse=True)
