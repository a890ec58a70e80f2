"""The part of the data that is held in memory, to choose the terms and fit the distribution."""

import math
from typing import Any, NamedTuple

import numpy as np

from xmstou import _parallel
from xmstou._types import Floats
from xmstou.coordinates import ROW, Coordinates
from xmstou.coordinates.slots import even_sample


class Sample(NamedTuple):
    """Whole series at an even sample of places."""

    values: Floats  # on (replicates..., time, z, y, x)
    where: tuple[slice, ...]  # the slices of time, z, y and x that pick them from the data
    share: float = 1.0  # of the replicates

    @classmethod
    def from_values(cls, values: Any, all_replicates: bool = False) -> "Sample":
        """Read values on (replicates..., time, z, y, x), once. They may be lazy."""
        return cls.read_with(values, None, all_replicates)[0]

    @classmethod
    def read_with(
        cls, values: Any, other: Any, all_replicates: bool = False
    ) -> tuple["Sample", Any]:
        """Return the sample and an `other` result of the values, computed in the same pass.

        A covariate that differs between the replicates needs `all_replicates`.
        """
        whole = values.ndim - 4 if all_replicates else 0  # leading axes that are not thinned
        per_place = math.prod(values.shape[:whole]) * values.shape[-4]
        # A sample of 32 MB is quick to sort, and has thousands of values in the outermost
        # thousandth. However long the series are, there must be several places to compare.
        where = even_sample(values.shape[whole:], most=max(2**22 // per_place, 16))
        picked, other = _parallel.compute(values[..., *where], other)
        share = math.prod(picked.shape[:-4]) / math.prod(values.shape[:-4])
        return cls(np.asarray(picked, float), where[-4:], share), other

    @property
    def series(self) -> Floats:
        """The values on (time, place). Replicates count as further places."""
        return self.as_series(self.values)

    def as_series(self, array: Floats) -> Floats:
        """Return any array that broadcasts to the values, in the layout of the `series`."""
        array = np.broadcast_to(array, self.values.shape)
        return np.moveaxis(array, -4, 0).reshape(self.values.shape[-4], -1)

    def positions(self, coordinates: Coordinates) -> Floats:
        """Return the horizontal positions of the sample's places, on (place, axis)."""
        positions = coordinates.positions()[self.where[ROW:]]
        return positions.reshape(-1, positions.shape[-1])
