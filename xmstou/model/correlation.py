"""The correlation of an isotropic kernel at rest: by formula, by quadrature, or from a table."""

import math

import numpy as np

from xmstou._types import Floats
from xmstou.model.integrals import Kernel
from xmstou.model.patches import Patches

_FEWEST_FOR_A_TABLE = 1024  # lags
_SMALLEST_CORRELATION = 1e-300


class Correlation:
    """Maps scaled distances and time lags to the correlation and to one less the correlation.

    Few lags, and all that have an elementary formula, are computed directly. Many are looked up in
    a table, which grows as it is asked and agrees with the direct values to about 1e-9.

    A `coarse` one is right to about 1e-4, and so cheap to set up that an optimiser can have a new
    one at every step.
    """

    def __init__(self, kernel: Kernel, coarse: bool = False) -> None:
        self._kernel, self._coarse = kernel, coarse
        self._patches = Patches.empty(6 if coarse else 12)
        growth = kernel.ambit.growth
        self._power = growth if 0 < growth < math.inf else 1.0
        self._speed = float(kernel.ambit.radius(np.ones(1))[0]) or 1.0

    def __call__(self, distance: Floats, lag: Floats) -> tuple[Floats, Floats]:
        """Return both for flat arrays of non-negative lags."""
        if not self._is_tabulated(len(distance)):
            return self._kernel.correlation(distance, lag, self._coarse)
        logarithm = self._look_up(distance, lag)
        return np.exp(logarithm), -np.expm1(logarithm)

    def _is_tabulated(self, count: int) -> bool:
        return count >= _FEWEST_FOR_A_TABLE and not self._kernel.is_elementary

    def _look_up(self, distance: Floats, lag: Floats) -> Floats:
        from xmstou.model.kernels import look_up

        distance, reach = (
            np.ascontiguousarray(distance),
            self._speed * (lag if self._power == 1 else lag**self._power),
        )
        values, missed = np.empty(len(distance)), np.empty(len(distance), np.int64)
        patches = self._patches  # never changed in place, so threads need no lock
        look_up(distance, reach, *patches.arguments, values, missed)
        left = np.flatnonzero(missed >= 0)
        missed = missed[left]
        # Building patches may cost at most as much as computing all these lags directly would.
        affordable = len(distance) // patches.polynomials.shape[1] ** 2
        while left.size and (chosen := patches.unbuilt(missed)[:affordable]).size:
            self._patches = patches = patches.built(chosen, self._directly, *self._tolerances)
            affordable -= len(chosen)
            found = np.empty(len(left))
            look_up(distance[left], reach[left], *patches.arguments, found, missed)
            values[left] = found
            left, missed = left[missed >= 0], missed[missed >= 0]
        if left.size:
            values[left] = self._directly(distance[left], reach[left])
        return values

    @property
    def _tolerances(self) -> tuple[float, float]:
        """Relative and absolute. The complement from a quadrature has only absolute precision."""
        if self._coarse:
            return 0.0, math.inf
        return 1e-9, 0.0 if self._kernel.has_formula else 2e-10

    def _directly(self, distance: Floats, reach: Floats) -> Floats:
        lag = (reach / self._speed) ** (1 / self._power)
        near, far = self._kernel.correlation(distance, lag, self._coarse)
        small = np.log(np.maximum(near, _SMALLEST_CORRELATION))
        return np.where(far < 0.5, np.log1p(-np.minimum(far, 0.5)), small)
