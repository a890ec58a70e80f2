"""The field that jumps make as they spread and decay. Each plain model has one."""

import dataclasses
import math
from typing import Self

import numpy as np

from xmstou._types import Array, Floats
from xmstou.model import characteristic
from xmstou.model.bases import GaussianBasis, LevyBasis
from xmstou.model.components.base import Component, Drawing
from xmstou.model.structure import Structure


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class AmbitField(Component):
    """The integral of a decaying kernel over an ambit set, against a Lévy basis.

    With `ρ` the kernel's correlation, `|·|` the length in scaled space, `v` the velocity, `L'` the
    Lévy seed and `V(n)` the integral of the kernel's `n`-th power::

        C(h, τ) = sill ρ(|h - v τ|, |τ|)        κ_n = κ_n(L') V(n)

    Attributes
    ----------
    structure : Structure
        Sets the correlation.
    sill : float
        The variance, before any footprint.
    basis : LevyBasis

    References
    ----------
    Nguyen and Veraart, "Bridging between short-range and long-range dependence with mixed
    spatio-temporal Ornstein-Uhlenbeck processes".
    """

    structure: Structure
    sill: float
    basis: LevyBasis

    is_smoothed = True

    @classmethod
    def driven_by(cls, basis: LevyBasis, structure: Structure) -> Self:
        """Return the field of a plain model."""
        return cls(structure, basis.cumulant(2) * structure.volume(2), basis)

    def covariance(self, lags: Floats) -> Floats:
        """Return the sill times the correlation."""
        correlation, _ = self.structure.correlations(lags)
        return self.sill * correlation

    def semivariance(self, lags: Floats) -> Floats:
        """Return the sill times one less the correlation, to full precision at short lags too."""
        _, complement = self.structure.correlations(lags)
        return self.sill * complement

    def cumulant(self, order: int) -> float:
        """Return the seed's cumulant times the integral of the kernel's `order`-th power."""
        if order == 2:
            return self.sill
        return self.basis.cumulant(order) * self.structure.volume(order)

    def characteristic_function(self, thetas: Floats, points: Floats) -> Array:
        """Return the joint characteristic function, on a line or at one place."""
        structure = self.structure
        times = points[0]
        drifts = np.ptp(times) and structure.velocity.any()
        if structure.kernel.ndim > 1 and (np.ptp(points[1]) or drifts):
            raise ValueError("Points at different places need a model with ndim=1.")
        scales = structure.metric.scales
        places = (points[1] - structure.velocity[0] * times) / scales[0]
        exponent = characteristic.log_characteristic(
            structure.kernel, self.basis, thetas, times, places
        )
        return np.asarray(np.exp(exponent * scales.prod()))

    def draw(self, drawing: Drawing) -> None:
        """Ask for the ambit field, which is made of jumps or of waves, as its basis says."""
        drawing.add_ambit_field(self.structure, self.basis)

    @property
    def is_gaussian(self) -> bool:
        """Whether the basis is Gaussian."""
        return isinstance(self.basis, GaussianBasis)

    @property
    def is_isotropic(self) -> bool:
        """Whether it is at rest, and has one speed in all directions."""
        metric = self.structure.metric
        return not (self.structure.velocity.any() or np.ptp(metric.scales) or metric.shear)

    @property
    def long_memory(self) -> bool:
        """Whether slow jumps, which last about `1 / rate`, are common enough for long memory."""
        return self._lacks_moment(self.structure.kernel.order + 1)

    @property
    def long_memory_in_space(self) -> bool:
        """The same in space, where a slow jump reaches about `rate**-growth` far."""
        kernel = self.structure.kernel
        return self._lacks_moment(kernel.order + kernel.ambit.growth)

    def _lacks_moment(self, order: float) -> bool:
        """Tell whether `E[rate**-order]` is infinite."""
        tail_index = self.structure.kernel.rate.tail_index
        return math.isfinite(tail_index) and tail_index <= order

    def on_tangent_plane(self, latitude: float) -> Self:
        """Return the field on the plane that touches the globe at a latitude, in degrees."""
        return dataclasses.replace(self, structure=self.structure.on_tangent_plane(latitude))
