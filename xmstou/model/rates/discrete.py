"""Rates that take a few values."""

import abc
import dataclasses
import math
from collections.abc import Sequence

import numpy as np

from xmstou import _checks
from xmstou._types import Floats
from xmstou.model.quantiles import Quantiles
from xmstou.model.rates.base import RateLaw, WeightedRates


class AtomicRate(RateLaw):
    """A rate law with all its mass on separate values."""

    tail_index = math.inf  # no rate comes near zero

    @abc.abstractmethod
    def _atoms(self) -> tuple[Floats, Floats]:
        """Return the rates and their probabilities."""

    @property
    def typical(self) -> float:
        """The geometric mean of the rates."""
        rates, weights = self._atoms()
        return math.exp(np.log(rates) @ weights)

    def nodes(self, order: float) -> WeightedRates:
        """Return the law itself, which is an exact rule for any `order`."""
        rates, weights = self._atoms()
        return WeightedRates(rates=rates, log_weights=np.log(weights))

    def band(self, low: float, high: float) -> tuple[float, Quantiles] | None:
        """Return the probability of `low <= rate < high` and the law there; None if it is 0."""
        rates, weights = self._atoms()
        inside = (low <= rates) & (rates < high)
        if not inside.any():
            return None
        return float(weights[inside].sum()), Quantiles.of_atoms(rates[inside], weights[inside])


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class DiscreteRates(AtomicRate):
    """A few decay rates, which make the field a sum of independent STOU processes.

    The correlation in time is then a sum of exponentials, one for each rate.

    Parameters
    ----------
    rates : sequence of float
        Positive rates, in inverse time units.
    weights : sequence of float
        The probability of each rate. They add up to 1.
    """

    rates: Sequence[float]
    weights: Sequence[float]

    def __post_init__(self) -> None:
        rates = tuple(_checks.positive("Each rate", rate) for rate in np.atleast_1d(self.rates))
        weights = tuple(
            _checks.positive("Each weight", weight) for weight in np.atleast_1d(self.weights)
        )
        if len(rates) != len(weights):
            raise ValueError(f"Give one weight for each rate, not {len(weights)} for {len(rates)}.")
        if abs(sum(weights) - 1) > 1e-9:  # a smaller miss is rounding, and no mistake
            raise ValueError(
                f"The weights must add up to 1, not {sum(weights):.10g}. Divide them by their sum."
            )
        self._set(rates=rates, weights=weights)

    def _atoms(self) -> tuple[Floats, Floats]:
        return np.array(self.rates), np.array(self.weights)
