"""One ambit field of a model, as the engines of jumps and of waves see it."""

import dataclasses
import functools

import numpy as np

from xmstou.model.ambits import AmbitSet
from xmstou.model.ambits.base import Metric
from xmstou.model.bases import Approximation, LevyBasis
from xmstou.model.integrals import Kernel
from xmstou.model.structure import Structure
from xmstou.simulation import seeds


@dataclasses.dataclass(frozen=True, eq=False)
class Source:
    """A kernel and the basis that drives it. `number` is its place in a sum, counting from 0."""

    structure: Structure
    basis: LevyBasis
    number: int

    @property
    def kernel(self) -> Kernel:
        """How one jump acts as it ages."""
        return self.structure.kernel

    @property
    def ambit(self) -> AmbitSet:
        """How far a jump reaches at each age."""
        return self.structure.kernel.ambit

    @property
    def metric(self) -> Metric:
        """The map from the model's units to scaled space."""
        return self.structure.metric

    @functools.cached_property
    def approximation(self) -> Approximation:
        """The compound Poisson basis that is simulated in place of `basis`."""
        return self.structure.approximate(self.basis)

    @functools.cached_property
    def mean(self) -> float:
        """The mean of the ambit field."""
        return self.basis.cumulant(1) * self.structure.volume(1)

    @functools.cached_property
    def variance(self) -> float:
        """The variance of the ambit field, before any footprint."""
        return self.basis.cumulant(2) * self.structure.volume(2)

    def key(self, replicate_key: np.uint64) -> np.uint64:
        """Return the key of this source's random numbers within one replicate."""
        return seeds.branch(replicate_key, seeds.Purpose.AMBIT_FIELD, self.number)
