"""Rates from any positive, continuous scipy distribution."""

import dataclasses
import functools
import math

import numpy as np

from xmstou.model import distributions
from xmstou.model.rates.density import SLOWEST_OCTAVE, DensityRate

# The slope is taken over this many octaves. More would round less, and be less local.
_SLOPE_OCTAVES = 4


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class ContinuousRate(DensityRate):
    """The wrapper that a model puts around a frozen scipy distribution of rates."""

    distribution: distributions.Distribution

    def __post_init__(self) -> None:
        self._set(distribution=distributions.checked("rate", self.distribution))
        lowest, _ = self.distribution.support()
        if lowest < 0:
            raise ValueError(
                f"Rates must be positive, but {self!r} reaches down to {lowest:g}. "
                "Use a positive distribution, such as scipy.stats.lognorm(0.5)."
            )

    def __repr__(self) -> str:
        return distributions.describe(self.distribution)

    @property
    def _law(self) -> distributions.Distribution:
        return self.distribution

    @functools.cached_property
    def tail_index(self) -> float:
        """The power `a` of the law near zero, where its density goes as `rate**(a - 1)`."""
        # The tail is measured so many octaves below the median. Some densities underflow before
        # they get as far as the first depth, so nearer ones are tried in turn.
        for depth in (SLOWEST_OCTAVE, 80, 40):
            with np.errstate(all="ignore"):
                rates = self.typical * 2.0 ** np.array([-depth, _SLOPE_OCTAVES - depth])
                at_slower, at_faster = self._law.logpdf(rates)
            if np.isfinite(at_slower):
                slope = (at_faster - at_slower) / math.log(2**_SLOPE_OCTAVES)
                # Rounding makes a whole power exact, which matters on the border of long memory.
                index = round(float(1 + slope), 10)
                # A tail like exp(-1 / r) has no power, and shows as an enormous one.
                return index if index < 1e6 else math.inf
        return math.inf
