"""The shape of an ambit field: what sets its correlation, whatever drives it.

With the velocity `v`, the lag `(τ, h)` has the correlation `ρ(|h - v τ|, |τ|)`.
"""

import dataclasses
import functools
import math
import statistics
from typing import Self

import numpy as np

from xmstou._types import Floats
from xmstou.model.ambits.base import Metric
from xmstou.model.bases import Approximation, LevyBasis
from xmstou.model.blur import Blurred
from xmstou.model.correlation import Correlation
from xmstou.model.integrals import Kernel


@dataclasses.dataclass(frozen=True, eq=False)
class Structure:
    """A field as an isotropic kernel at rest in scaled space, and the map to that space.

    Scaled space is the model's space, rotated and stretched so that the ambit set is round.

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
        The standard deviation of a footprint that needs no grid, in the model's units; or zero.
    """

    kernel: Kernel
    metric: Metric
    axes: tuple[str, ...]
    velocity: Floats
    correlation: Correlation
    footprint_length: float = 0.0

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

    def volume(self, order: int) -> float:
        """Return the factor that turns a cumulant of the Lévy seed into that of the field."""
        return self.kernel.volume(order) * float(self.metric.scales.prod())

    def approximate(self, basis: LevyBasis) -> Approximation:
        """Return the jumps that stand for a basis in this field, within the basis's tolerance."""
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
