"""Reads masks of regions, as regionmask makes them, and takes means over them."""

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
import xarray as xr

from xmstou.coordinates import slots
from xmstou.coordinates.coordinates import Coordinates
from xmstou.coordinates.slots import ROW


class Regions(NamedTuple):
    """Regions on a grid or among stations.

    Attributes
    ----------
    weights : xarray.DataArray
        The weights of the places in the window, which sum to 1 in each region. They have the
        coordinates of any dimension of regions, and no others.
    dims : list
        The horizontal dimensions.
    window : dict
        The part of the targets that holds all regions, as `isel` takes it.
    """

    weights: xr.DataArray
    dims: list[Hashable]
    window: dict[Hashable, slice]

    @classmethod
    def read(
        cls, mask: xr.DataArray, template: xr.DataArray | xr.Dataset, targets: Coordinates
    ) -> "Regions":
        """Return the regions of a mask, of weights or of region numbers, weighted by area."""
        dims = [dim for dim in targets.dims[ROW:] if dim in targets.sizes]
        _check_labels(mask, template, targets, dims)
        scalars = [name for name in mask.coords if not mask[name].dims]  # such as a frame's time
        shares = _shares(_without_labels(mask.drop_vars(scalars), dims).compute(), dims)
        areas = slots.from_slots(targets.geometry.areas[None, None], dims, targets.dims)
        weights = shares * xr.Variable(dims, areas)
        totals = weights.sum(dims)
        if not totals.size or not totals.all():
            empty = "".join(f": {totals[dim].values[totals == 0].tolist()}" for dim in totals.dims)
            raise ValueError(
                f"mean_over has regions without any target{empty}. Leave them out, or use "
                "fractional weights, or a finer grid as onto=."
            )
        window = {} if targets.stations else {dim: _extent(weights, dim) for dim in dims}
        return cls((weights / totals).isel(window), dims, window)

    def mean(self, field: xr.DataArray) -> xr.DataArray:
        """Return each region's mean of a field on the window. It is NaN if any of its cells is."""
        field = _without_labels(field, self.dims)
        mean, missing = (
            xr.dot(values, self.weights, dim=self.dims, optimize=True)
            for values in (field.fillna(0), field.isnull())
        )
        return xr.DataArray(mean.where(missing == 0))


def _check_labels(
    mask: xr.DataArray,
    template: xr.DataArray | xr.Dataset,
    targets: Coordinates,
    dims: list[Hashable],
) -> None:
    """Refuse a mask that does not lie on the targets' places."""
    if not isinstance(mask, xr.DataArray) or mask.dtype.kind not in "biuf":
        raise TypeError(
            "mean_over must be a DataArray of booleans, weights or region numbers, such as "
            "regionmask's regions.mask_3D(data)."
        )
    sizes = {dim: targets.sizes[dim] for dim in dims}
    shared = {dim: size for dim, size in mask.sizes.items() if dim in targets.sizes}
    if not dims or shared != sizes or mask.ndim > len(dims) + 1:
        raise ValueError(
            f"mean_over needs the targets' horizontal dimensions {sizes}, and at most one more for "
            f"its regions. It has {dict(mask.sizes)}. Make it on the data, or on onto if given."
        )
    for name, label in mask.coords.variables.items():
        is_shared = name in template.coords and not set(label.dims).isdisjoint(dims)
        if is_shared and not label.broadcast_equals(template[name].variable):
            raise ValueError(
                f"mean_over and the targets differ in their coordinate {name!r}. Make the mask on "
                "the data, or on onto if given. If only the order or the rounding differs, pass "
                "mask.reindex_like(targets, method='nearest')."
            )


def _without_labels(array: xr.DataArray, dims: list[Hashable]) -> xr.DataArray:
    """Drop the coordinates along these dimensions."""
    return array.drop_vars([name for name in array.coords if set(array[name].dims) & set(dims)])


def _shares(mask: xr.DataArray, dims: list[Hashable]) -> xr.DataArray:
    """Return how much of each place belongs to each region.

    One map of whole numbers holds the numbers of regions. With nothing but zeros and ones it is one
    mask, unless it has the ``flag_values`` with which regionmask marks its numbers.
    """
    if np.isinf(mask).any():
        raise ValueError("mean_over has infinite values. Use NaN outside the regions.")
    numbers = np.unique(mask.values[mask.notnull().values]).astype(float)
    is_binary = mask.dtype == bool or (mask.isin([0, 1]).all() and "flag_values" not in mask.attrs)
    if mask.ndim == len(dims) and not is_binary and (numbers % 1 == 0).all():
        return mask == xr.DataArray(numbers, {"region": numbers.astype(int)})
    if (numbers < 0).any():
        raise ValueError(
            "mean_over has negative weights. Use 0 or NaN outside a region. For a difference "
            "between regions, take it in each member of simulate(given=data)."
        )
    return mask.fillna(0)


def _extent(weights: xr.DataArray, dim: Hashable) -> slice:
    """Return the entries that any region uses, with a margin so that a grid stays a grid."""
    used = np.flatnonzero(weights.any([other for other in weights.dims if other != dim]))
    return slice(max(used[0] - 1, 0), used[-1] + 2)
