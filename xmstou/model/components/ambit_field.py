"""The field that jumps make as they spread and decay: the cone of a plain model."""

import dataclasses
import math
from typing import Self

import numpy as np

from xmstou._types import Array, Floats
from xmstou.model import characteristic
from xmstou.model.bases import GaussianBasis, LevyBasis
from xmstou.model.components.base import Component, Drawing
from xmstou.model.parameter import Parameter, Units
from xmstou.model.structure import ConeShape, Structure


def _speed(axis: str | None, option: str | None) -> Parameter:
    def unit(units: Units) -> str:
        return units.of_speed(axis, units.power)

    return Parameter(f"c_{axis}" if axis else "c", "log", unit, option=option, axis=axis)


def _advection(axis: str) -> Parameter:
    def unit(units: Units) -> str:
        return units.of_speed(axis)

    return Parameter(f"advection_{axis}", "linear", unit, -math.inf, option="advection", axis=axis)


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class AmbitField(Component):
    """The integral of a decaying kernel over an ambit set, against a Lévy basis.

    With `ρ` the kernel's correlation, `|·|` the length in scaled space, `v` the velocity, `L'` the
    Lévy seed and `V(n)` the integral of the kernel's `n`-th power::

        C(h, τ) = sill ρ(|h - v τ|, |τ|)        κ_n = κ_n(L') V(n)

    Attributes
    ----------
    shape : Structure or ConeShape
        Sets the correlation. A model has an exact `Structure`. A fit tries `ConeShape`s, which
        serve for the first two moments only.
    sill : float
        The variance, before any footprint.
    basis : LevyBasis or None
        None in a fit's trials, which then have the mean zero.

    References
    ----------
    Nguyen and Veraart, "Bridging between short-range and long-range dependence with mixed
    spatio-temporal Ornstein-Uhlenbeck processes".
    """

    shape: Structure | ConeShape
    sill: float
    basis: LevyBasis | None = None

    is_smoothed = True
    parameters = (
        Parameter("alpha", "memory", lambda units: ""),
        Parameter("beta", "log", lambda units: units.of_time),
        Parameter("rate", "log", lambda units: units.of_rate),
        _speed(None, option=None),
        *(_speed(axis, option="anisotropy") for axis in ("x", "y", "lon", "lat")),
        _speed("z", option=None),  # levels in another unit have their own speed in any fit
        Parameter("angle", "linear", lambda units: "degrees", -math.inf, option="anisotropy"),
        *(_advection(axis) for axis in "xyz"),
        Parameter("basis_mean", "linear", lambda units: units.per_volume(units.field), -math.inf),
        Parameter("basis_variance", "log", lambda units: units.per_volume(units.of_variance)),
    )

    @classmethod
    def driven_by(cls, basis: LevyBasis, structure: Structure) -> Self:
        """Return the field of a plain model."""
        return cls(structure, basis.cumulant(2) * structure.volume(2), basis)

    @property
    def structure(self) -> Structure:
        """The exact shape, which a fit's trial lacks."""
        if not isinstance(self.shape, Structure):
            raise TypeError("A trial cone has two moments and no more. Build a model from it.")
        return self.shape

    def covariance(self, lags: Floats) -> Floats:
        """Return the sill times the correlation."""
        correlation, _ = self.shape.correlations(lags)
        return self.sill * correlation

    def semivariance(self, lags: Floats) -> Floats:
        """Return the sill times one less the correlation, to full precision at short lags too."""
        _, complement = self.shape.correlations(lags)
        return self.sill * complement

    def cumulant(self, order: int) -> float:
        """Return the seed's cumulant times the integral of the kernel's `order`-th power."""
        if order == 2:
            return self.sill
        if self.basis is None:
            return 0.0
        return self.basis.cumulant(order) * self.shape.volume(order)

    def characteristic_function(self, thetas: Floats, points: Floats) -> Array:
        """Return the joint characteristic function, on a line or at one place."""
        if self.basis is None:
            return super().characteristic_function(thetas, points)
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
        """Ask for the ambit field, which the basis says to make of jumps or of waves."""
        structure = self.structure
        assert self.basis is not None  # an exact shape comes with a basis
        drawing.add_ambit_field(structure, self.basis)

    @property
    def is_gaussian(self) -> bool:
        """Whether the basis is."""
        return isinstance(self.basis, GaussianBasis | None)

    @property
    def is_isotropic(self) -> bool:
        """Whether it is at rest, and has one speed in all directions."""
        metric = self.structure.metric
        return not (self.structure.velocity.any() or np.ptp(metric.scales) or metric.shear)

    @property
    def long_memory(self) -> bool:
        """Whether slow jumps are common enough. Each lasts for about `1 / rate`."""
        return self._lacks_moment(self.structure.kernel.order + 1)

    @property
    def long_memory_in_space(self) -> bool:
        """Whether slow jumps are common enough. Each reaches about `rate**-growth` far."""
        kernel = self.structure.kernel
        return self._lacks_moment(kernel.order + kernel.ambit.growth)

    def _lacks_moment(self, order: float) -> bool:
        """Tell whether `E[rate**-order]` is infinite."""
        tail_index = self.structure.kernel.rate.tail_index
        return math.isfinite(tail_index) and tail_index <= order

    def on_tangent_plane(self, latitude: float) -> Self:
        """Return the field on the plane that touches the globe at a latitude, in degrees."""
        return dataclasses.replace(self, shape=self.structure.on_tangent_plane(latitude))
