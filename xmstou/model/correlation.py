"""The correlation of an isotropic field without drift: computed directly, or from a table."""

import math

import numpy as np

from xmstou._floats import TINY
from xmstou._types import Floats, Ints
from xmstou.model.integrals import Kernel
from xmstou.model.patches import NOT_MISSED, Patches, empty_table


class Correlation:
    """Maps scaled distances and time lags to the correlation and its complement, `1 - correlation`.

    Few lags, and all that have an elementary formula, are computed directly. Many are looked up in
    a table, which grows as it is asked and agrees with the direct values to about 1e-9.

    A `coarse` table is right to about 1e-4. It is so cheap to build that an optimiser can have a
    new one at every step.
    """

    def __init__(self, kernel: Kernel, coarse: bool = False) -> None:
        self._kernel = kernel
        self._coarse = coarse
        self._patches = empty_table(nodes_per_side=6 if coarse else 12)
        # A quadrature gives the complement to an absolute 1e-10, so its table allows twice that.
        self._atol = 0.0 if kernel.has_formula else 2e-10
        if coarse:  # the first polynomial is accepted, and no patch is halved
            self._atol = math.inf
        # The table holds a time lag as its reach, `speed * lag**power`. Any positive speed and
        # power give the right values; those of the ambit set need the fewest patches.
        growth = kernel.ambit.growth
        self._power = growth if 0 < growth < math.inf else 1.0
        self._speed = float(kernel.ambit.radius(np.ones(1))[0]) or 1.0

    def __call__(self, distance: Floats, lag: Floats) -> tuple[Floats, Floats]:
        """Return the correlation and its complement, for flat arrays of non-negative lags."""
        # A fine patch costs 144 direct values, so fewer lags would pay for only a few patches.
        if len(distance) < 1024 or self._kernel.is_elementary:
            return self._kernel.correlation(distance, lag, self._coarse)
        reach = self._speed * (lag if self._power == 1 else lag**self._power)
        logarithm = self._log_from_table(np.ascontiguousarray(distance), reach)
        return np.exp(logarithm), -np.expm1(logarithm)

    def _log_from_table(self, distance: Floats, reach: Floats) -> Floats:
        """Return the log-correlation, and build the patches that are worth it on the way."""
        patches = self._patches  # never changed in place, so threads need no lock
        logarithm, missed = _look_up(patches, distance, reach)
        pending = np.flatnonzero(missed != NOT_MISSED)
        missed = missed[pending]

        # Building patches may cost at most as much as computing all these lags directly would.
        affordable = len(distance) // patches.nodes_per_side**2
        while pending.size:
            chosen = patches.unbuilt(missed)[:affordable]
            if not chosen.size:
                break
            affordable -= len(chosen)
            patches = patches.built(chosen, self._log_directly, rtol=1e-9, atol=self._atol)
            self._patches = patches

            logarithm[pending], missed = _look_up(patches, distance[pending], reach[pending])
            still_missed = missed != NOT_MISSED
            pending = pending[still_missed]
            missed = missed[still_missed]

        if pending.size:
            logarithm[pending] = self._log_directly(distance[pending], reach[pending])
        return logarithm

    def _log_directly(self, distance: Floats, reach: Floats) -> Floats:
        """Return the log-correlation without the table."""
        lag = (reach / self._speed) ** (1 / self._power)
        correlation, complement = self._kernel.correlation(distance, lag, self._coarse)
        # Whichever of the two is smaller holds more digits.
        from_complement = np.log1p(-np.minimum(complement, 0.5))
        from_correlation = np.log(np.maximum(correlation, TINY))
        return np.where(complement < 0.5, from_complement, from_correlation)


def _look_up(patches: Patches, distance: Floats, reach: Floats) -> tuple[Floats, Ints]:
    """Return each lag's log-correlation, and the patch that lacks it or else `NOT_MISSED`."""
    from xmstou.model.kernels import look_up  # this imports numba

    logarithm = np.empty(len(distance))
    missed = np.empty(len(distance), np.int64)
    terms = (0,) * patches.nodes_per_side
    look_up(distance, reach, patches.tree, patches.polynomials, terms, logarithm, missed)
    return logarithm, missed
