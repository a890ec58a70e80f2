"""A fitted law, for data that come in another unit than the one it was fitted in.

The law is converted, and the data are left alone. Observed values therefore come back exactly, lazy
data gain no Dask task, and errors and scores are in the data's own unit.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from xmstou._types import Array, Floats
from xmstou.model.units import Conversion
from xmstou.transforms.laws import Latent, Law

# A user may have converted the data in single precision, which rounds both the offset and the sum.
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
        """The fitted law's limits, in the data's unit."""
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
        """Return the fitted law's response, to which the mean and the scale belong."""
        return self.fitted.response(self.in_fitted_unit(values))

    def latent(self, values: Floats, mean: Floats, scale: Floats) -> Latent:
        """Return what the values say of `Z`."""
        return self.fitted.latent(self.in_fitted_unit(values), mean, scale)

    def field_thresholds(self, mean: Floats, scale: Floats) -> tuple[Floats, Floats]:
        """Return the values of `Z` beyond which `Y` lies at an atom."""
        return self.fitted.field_thresholds(mean, scale)

    def restorer(self, mean: Floats, scale: Floats) -> Callable[[Floats], Floats]:
        """Return the function from `Z` to `Y` in the data's unit."""
        restore = self.fitted.restorer(mean, scale)
        return lambda z: np.asarray(self.conversion.apply(restore(z)))

    def moments(
        self, z_mean: Floats, z_spread: Floats, mean: Floats, scale: Floats
    ) -> tuple[Floats, Floats]:
        """Return the mean and the deviation of `Y` in the data's unit."""
        estimate, deviation = self.fitted.moments(z_mean, z_spread, mean, scale)
        return self.conversion.apply(estimate), self.conversion.factor * deviation
