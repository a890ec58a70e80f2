"""Rates from any positive, continuous scipy distribution."""

import dataclasses
import functools
import math

import numpy as np

from xmstou.model import distributions
from xmstou.model.rates.density import SLOWEST_OCTAVE, DensityRate


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class ContinuousRate(DensityRate):
    """The wrapper that a model puts around a frozen scipy distribution of rates."""

    distribution: distributions.Distribution

    def __post_init__(self) -> None:
        self._set(distribution=distributions.checked("rate", self.distribution))
        if (low := self.distribution.support()[0]) < 0:
            raise ValueError(
                f"Rates must be positive, but {self!r} reaches down to {low:g}. "
                "Use a positive distribution, such as scipy.stats.lognorm(0.5)."
            )

    def __repr__(self) -> str:
        return distributions.describe(self.distribution)

    @property
    def _law(self) -> distributions.Distribution:
        return self.distribution

    @functools.cached_property
    def tail_index(self) -> float:
        """The power of the law near zero, from the slope of its log-density far out."""
        # Some densities underflow before they get that far; go as far as they allow.
        for octaves in (SLOWEST_OCTAVE, 80, 40):
            with np.errstate(all="ignore"):
                low, high = self._law.logpdf(
                    self.typical * 2.0 ** np.array([-octaves, 4 - octaves])
                )
            if np.isfinite(low):
                index = round(float(1 + (high - low) / math.log(16)), 10)
                return index if index < 1e6 else math.inf
        return math.inf
