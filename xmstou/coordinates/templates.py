"""Checks templates. A Dataset may be one, and no label may clash with a result's names."""

from collections.abc import Collection, Hashable, Iterable

import numpy as np
import xarray as xr

from xmstou.coordinates.cf import cells, crs
from xmstou.coordinates.coordinates import Coordinates


def as_array(template: xr.DataArray | xr.Dataset) -> xr.DataArray:
    """Turn a Dataset that holds only coordinates into a blank array. An array is returned as it is.

    Grid mappings and the bounds of cells count as coordinates, though files hold them as variables.
    """
    if not isinstance(template, xr.Dataset):
        return template
    dataset = cells.split_bounds(template)
    mappings = [name for name, variable in dataset.variables.items() if crs.is_mapping(variable)]
    dataset = dataset.set_coords(mappings)
    if dataset.data_vars:
        name = max(dataset.data_vars, key=lambda name: dataset[name].ndim)
        raise TypeError(
            f"A Dataset is a template only if it holds coordinates alone. Pick one variable, as in "
            f"dataset[{name!r}], or keep the coordinates with dataset.coords.to_dataset(). "
            "That keeps the bounds of cells if the file was opened with decode_coords='all'."
        )
    if not dataset.coords:
        raise ValueError("The Dataset has no coordinates. Make a template with xmstou.grid(...).")

    attrs = {key: dataset.attrs[key] for key in ("crs", "cell_methods") if key in dataset.attrs}
    if len(mappings) == 1:
        attrs["grid_mapping"] = mappings[0]
    blank = np.broadcast_to(np.nan, tuple(dataset.sizes.values()))  # all cells share one NaN
    return xr.DataArray(blank, dataset.coords, tuple(dataset.sizes), attrs=attrs)


def refuse_result_names(names: Collection[str], targets: Coordinates, data: Coordinates) -> None:
    """Refuse coordinates that a prediction would keep, if they have one of the result's `names`."""
    owner = "data" if targets is data else "onto"
    refuse_names(names, _labels_along(targets, targets.dims), owner)
    of_replicates = [
        name for name in _labels_along(data, data.replicates) if data.labels.dims_of(name)
    ]
    refuse_names(names, of_replicates, "data")


def refuse_member(template: xr.DataArray) -> None:
    """Refuse a coordinate named ``member``, which an ensemble's own would replace.

    A scalar one is allowed. It is left over from selecting one member of an earlier ensemble.
    """
    auxiliary = [name for name in template.coords if template.coords.variables[name].dims]
    refuse_names(["member"], set(auxiliary) - set(template.dims), "array")


def _labels_along(coordinates: Coordinates, dims: Iterable[Hashable]) -> list[Hashable]:
    """Return the dimensions and the coordinates that run only along these dimensions."""
    labels = coordinates.labels
    allowed = set(dims)
    names = [*labels.sizes, *labels.variables]
    return [name for name in names if allowed.issuperset(labels.dims_of(name))]


def refuse_names(names: Collection[str], labels: Collection[Hashable], owner: str) -> None:
    """Refuse any of the `names` among the `labels` of the argument that is called `owner`."""
    for name in names:
        if name in labels:
            raise ValueError(
                f"The result needs the name {name!r}, which a coordinate or a dimension "
                f"has. Rename that: {owner}.rename({{{name!r}: 'old_{name}'}})"
            )
