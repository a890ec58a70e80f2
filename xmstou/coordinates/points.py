"""Data and targets as plain points in the model's units."""

import dataclasses
import functools
from typing import Any

import numpy as np

from xmstou._types import Floats, Ints
from xmstou.coordinates import Sites
from xmstou.coordinates.domain.placement import domain_of
from xmstou.coordinates.geometry import Globe
from xmstou.model import RandomField

_EVEN = 1e-9  # of a step


@dataclasses.dataclass(frozen=True, eq=False)
class Points:
    """Times, and positions on (z, y, x, model axis). Both are NaN in a raster's gaps.

    Along each of the four axes, `index` numbers the entries within the whole array. Where an axis
    is `even`, the covariance of two points depends only on the difference of their numbers.
    """

    times: Floats
    positions: Floats
    index: tuple[Ints, ...]
    even: tuple[bool, ...]

    @classmethod
    def of(cls, sites: Sites, model: RandomField) -> "Points":
        """Return the points, or refuse sites that do not suit the model."""
        domain, dims = domain_of(sites.layout, unsmoothed(model))
        found = domain.positions(model).T.reshape(*domain.shape[1:], -1)
        order = [dims[1:].index(dim) for dim in sites.dims[1:] if dim in dims[1:]]
        order += [axis for axis in range(found.ndim) if axis not in order]
        sizes = [sites.labels.sizes.get(dim, 1) for dim in sites.dims[1:]]
        unplaced = sites.layout.geometry.unplaced[None, ..., None]
        found = np.where(unplaced, np.nan, found.transpose(order).reshape(*sizes, -1))
        times, found = sites.picked(domain.strips[0].values, [0]), sites.picked(found, [1, 2, 3])
        even = [_is_even(times[:, None], 0), *(_is_even(found, axis) for axis in range(3))]
        if isinstance(sites.layout.geometry, Globe) and model.origin is None:
            even[3] = _is_even(np.unwrap(sites.maps[0, :, :1], period=360, axis=0), 0)
        return cls(times, found, tuple(np.arange(size) for size in sites.shape), tuple(even))

    @property
    def shape(self) -> tuple[int, ...]:
        """The sizes of the four axes."""
        return tuple(map(len, self.index))

    @functools.cached_property
    def places(self) -> Floats:
        """The positions on (place, model axis)."""
        return self.positions.reshape(-1, self.positions.shape[-1])

    def part(self, where: tuple[Any, ...]) -> "Points":
        """Return the points that a slice or an array of indices picks along each axis."""
        positions = self.positions[where[1]][:, where[2]][:, :, where[3]]
        index = tuple(numbers[own] for numbers, own in zip(self.index, where, strict=True))
        return Points(self.times[where[0]], positions, index, self.even)


@functools.lru_cache(maxsize=16)
def unsmoothed(model: RandomField) -> RandomField:
    """Return the model without its footprint."""
    return dataclasses.replace(model, footprint=None) if model.footprint else model


def with_even_months(data: Points, targets: Points) -> tuple[Points, Points]:
    """Give the data's months one length, as a fit does, and move the targets' times with them."""
    slots = np.flatnonzero(~np.isnan(data.times))
    true = data.times[slots]
    even = np.linspace(true[0], true[-1], len(data.times))
    moved = targets.times + np.interp(targets.times, true, even[slots] - true)
    regular = dataclasses.replace(data, times=even, even=(True, *data.even[1:]))
    return regular, dataclasses.replace(targets, times=moved)


def _is_even(coordinates: Floats, axis: int) -> bool:
    """Tell whether each step along an axis is one and the same vector."""
    lines = np.moveaxis(coordinates, axis, 0)
    if len(lines) == 1:
        return True
    steps = (lines[1:] - lines[0]) / np.arange(1, len(lines)).reshape(-1, *[1] * (lines.ndim - 1))
    steps = steps.reshape(-1, lines.shape[-1])
    steps = steps[~np.isnan(steps[:, 0])]
    allowed = _EVEN * np.abs(steps).max(initial=0.0) + 4 * np.spacing(np.nanmax(np.abs(lines)))
    complete = not np.isnan(lines[0]).all()
    return bool(complete and steps.size and np.ptp(steps, axis=0).max() <= allowed)
