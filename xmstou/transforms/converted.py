"""A fitted law, for data in another unit than the fit's.

The law is converted and the data are not. So observed values come back exactly, lazy data gain no
task, and errors and scores come out in the data's unit.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from xmstou._types import Array, Floats
from xmstou.model.units import Conversion
from xmstou.transforms.laws import Latent, Law

# The data may have been converted in single precision: once for the offset, and once for the sum.
_ROUNDING = 2 * float(np.finfo(np.float32).eps)


@dataclasses.dataclass(frozen=True, eq=False)
class ConvertedLaw(Law):
    """The `fitted` law, with values that `conversion` takes from its unit to the data's.

    The mean and the scale stay in the fit's unit.
    """

    fitted: Law
    conversion: Conversion

    @property
    def thresholds(self) -> tuple[float, float]:
        """The normal scores beyond which values lie at an atom."""
        return self.fitted.thresholds

    @property
    def has_marginal(self) -> bool:
        """Whether the law has a fitted distribution."""
        return self.fitted.has_marginal

    @property
    def limits(self) -> tuple[float, float]:
        """The fitted law's, in the data's unit."""
        low, high = self.conversion.apply(np.array(self.fitted.limits))
        return float(low), float(high)

    def at_points(self, pick: Callable[[Array], Array]) -> "ConvertedLaw":
        """Return the law at the points that `pick` takes from an array on the four slots."""
        return ConvertedLaw(self.fitted.at_points(pick), self.conversion)

    def in_fitted_unit(self, values: Any) -> Any:
        """Return data, which may be lazy, in the fit's unit. A value at an atom stays at it."""
        converted = self.conversion.undo(values.astype(float, copy=False))
        offset = abs(self.conversion.offset / self.conversion.factor)
        for atom in self.fitted.atoms:
            is_at_atom = abs(converted - atom) <= _ROUNDING * (abs(atom) + offset)
            converted = np.where(is_at_atom, atom, converted)
        return converted

    def response(self, values: Floats) -> Floats:
        """Return that of which the mean and the scale were fitted."""
        return self.fitted.response(self.in_fitted_unit(values))

    def centre(self, mean: Floats, scale: Floats) -> Floats:
        """Return the response at `Z = 0`."""
        return self.fitted.centre(mean, scale)

    def latent(self, values: Floats, mean: Floats, scale: Floats) -> Latent:
        """Return what the values say of `Z`."""
        return self.fitted.latent(self.in_fitted_unit(values), mean, scale)

    def anomalies(self, values: Floats, mean: Floats, scale: Floats) -> Floats:
        """Return `Z`; at an atom, its mean beyond the threshold."""
        return self.fitted.anomalies(self.in_fitted_unit(values), mean, scale)

    def measured(self, values: Floats, mean: Floats, scale: Floats) -> Floats:
        """Return that of which a fit measures the variogram."""
        return self.fitted.measured(self.in_fitted_unit(values), mean, scale)

    def restore(self, z: Floats, mean: Floats, scale: Floats) -> Floats:
        """Return `Y` in the data's unit."""
        return np.asarray(self.conversion.apply(self.fitted.restore(z, mean, scale)))

    def moments(
        self, z_mean: Floats, z_spread: Floats, mean: Floats, scale: Floats
    ) -> tuple[Floats, Floats]:
        """Return the mean and the deviation of `Y` in the data's unit."""
        estimate, deviation = self.fitted.moments(z_mean, z_spread, mean, scale)
        return self.conversion.apply(estimate), self.conversion.factor * deviation
