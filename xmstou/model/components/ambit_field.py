"""The field that jumps make as they spread and decay. Each plain model has one."""

import dataclasses
import functools
import math
import statistics
from typing import Self

import numpy as np

from xmstou._types import Array, Floats
from xmstou.model import characteristic
from xmstou.model.ambits.base import Metric
from xmstou.model.bases import Approximation, GaussianBasis, LevyBasis
from xmstou.model.blur import Blurred
from xmstou.model.components.base import Component, Drawing
from xmstou.model.correlation import Correlation
from xmstou.model.integrals import Kernel


@dataclasses.dataclass(frozen=True, eq=False)
class AmbitField(Component):
    """The integral of a decaying kernel over an ambit set, against a Lévy basis.

    The kernel is isotropic and at rest in *scaled space*, which is the model's space, rotated and
    stretched so that the ambit set is round.

    With `ρ` the kernel's correlation, `|·|` the length in scaled space, `v` the velocity, `L'` the
    Lévy seed and `V(n)` the integral of the kernel's `n`-th power::

        C(h, τ) = sill ρ(|h - v τ|, |τ|)        κ_n = κ_n(L') V(n)

    Attributes
    ----------
    kernel : Kernel
        How one jump acts as it ages.
    basis : LevyBasis
        The noise that drives the field.
    metric : Metric
        The map from the model's units to scaled space.
    unit_volume : float
        The size, in the model's units, of a unit volume of scaled space.
    axes : tuple of str
        The name of each space dimension. On the globe, ``"lon"`` names both equatorial ones.
    velocity : ndarray
        The advection along each of them, in the model's units.
    correlation : Correlation
        The kernel's correlation in scaled space. It keeps the tables that it builds.
    footprint_length : float
        The standard deviation of a footprint that needs no grid, in the model's units; or zero.
    stable_seed : bool
        Whether a small change of the parameters must leave most of its waves or jumps in place.
    number : int
        Its place in a sum, from 0. A simulation sets it, to give each field its own random numbers.

    References
    ----------
    Nguyen and Veraart, "Bridging between short-range and long-range dependence with mixed
    spatio-temporal Ornstein-Uhlenbeck processes".
    """

    kernel: Kernel
    basis: LevyBasis
    metric: Metric
    unit_volume: float
    axes: tuple[str, ...]
    velocity: Floats
    correlation: Correlation
    footprint_length: float = 0.0
    stable_seed: bool = False
    number: int = 0

    is_smoothed = True

    def volume(self, order: int) -> float:
        """Return the factor that turns a cumulant of the Lévy seed into that of the field."""
        return self.kernel.volume(order) * self.unit_volume

    @functools.cached_property
    def mean(self) -> float:
        """The mean."""
        return self.cumulant(1)

    @functools.cached_property
    def sill(self) -> float:
        """The variance, before any footprint."""
        return self.basis.cumulant(2) * self.volume(2)

    def cumulant(self, order: int) -> float:
        """Return the seed's cumulant times the integral of the kernel's `order`-th power."""
        if order == 2:
            return self.sill
        return self.basis.cumulant(order) * self.volume(order)

    @functools.cached_property
    def approximation(self) -> Approximation:
        """The compound Poisson basis that is simulated in place of `basis`."""
        to_skewness = self.volume(3) / self.sill**1.5
        return self.basis.approximate(to_skewness, to_kurtosis=self.volume(4) / self.sill**2)

    @property
    def blur(self) -> float:
        """The standard deviation of `footprint_length` in scaled space."""
        is_horizontal = [axis != "z" or len(self.axes) == 1 for axis in self.axes]
        return self.footprint_length / statistics.geometric_mean(self.metric.scales[is_horizontal])

    @functools.cached_property
    def _smoothed(self) -> Correlation | Blurred:
        if not self.footprint_length:
            return self.correlation
        return Blurred(self.correlation, self.kernel.ndim, self.blur)

    def correlations(self, lags: Floats) -> tuple[Floats, Floats]:
        """Return `ρ` and `1 - ρ` for lags on (time and each space axis, lag)."""
        time_lags = lags[0]
        space_lags = lags[1:]
        if self.velocity.any():
            space_lags = space_lags - np.outer(self.velocity, time_lags)
        return self._smoothed(self.metric.length(space_lags), np.abs(time_lags))

    def covariance(self, lags: Floats) -> Floats:
        """Return the sill times the correlation."""
        return self.sill * self.correlations(lags)[0]

    def semivariance(self, lags: Floats) -> Floats:
        """Return the sill times one less the correlation, to full precision at short lags too."""
        return self.sill * self.correlations(lags)[1]

    def characteristic_function(self, thetas: Floats, points: Floats) -> Array:
        """Return the joint characteristic function, on a line or at one place."""
        times = points[0]
        drifts = np.ptp(times) and self.velocity.any()
        if self.kernel.ndim > 1 and (np.ptp(points[1]) or drifts):
            raise ValueError("Points at different places need a model with ndim=1.")
        places = (points[1] - self.velocity[0] * times) / self.metric.scales[0]
        exponent = characteristic.log_characteristic(self.kernel, self.basis, thetas, times, places)
        return np.asarray(np.exp(exponent * self.unit_volume))

    def draw(self, drawing: Drawing) -> None:
        """Ask for the ambit field, which is made of jumps or of waves, as its basis says."""
        drawing.add_ambit_field(self)

    @property
    def is_gaussian(self) -> bool:
        """Whether the basis is Gaussian."""
        return isinstance(self.basis, GaussianBasis)

    @property
    def is_isotropic(self) -> bool:
        """Whether it is at rest, and has one speed in all directions."""
        return not (self.velocity.any() or np.ptp(self.metric.scales) or self.metric.shear)

    @property
    def long_memory(self) -> bool:
        """Whether slow jumps, which last about `1 / rate`, are common enough for long memory."""
        return self._lacks_moment(self.kernel.order + 1)

    @property
    def long_memory_in_space(self) -> bool:
        """The same in space, where a slow jump reaches about `rate**-growth` far."""
        return self._lacks_moment(self.kernel.order + self.kernel.ambit.growth)

    def _lacks_moment(self, order: float) -> bool:
        """Tell whether `E[rate**-order]` is infinite."""
        tail_index = self.kernel.rate.tail_index
        return math.isfinite(tail_index) and tail_index <= order

    def on_tangent_plane(self, latitude: float) -> Self:
        """Return the field on the plane that touches the globe at a latitude, in degrees."""
        equatorial, _, polar, *vertical = self.metric.scales
        # A unit step to the north goes sin(latitude) across the polar axis, and cos along it.
        angle = math.radians(latitude)
        north = 1 / math.hypot(math.sin(angle) / equatorial, math.cos(angle) / polar)
        scales = np.array([equatorial, north, *vertical])
        return dataclasses.replace(
            self, metric=Metric(scales), axes=self.axes[1:], velocity=np.zeros(len(scales))
        )
