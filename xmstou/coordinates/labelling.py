"""Labels results with the coordinates of the template that they were computed for."""

from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from xmstou.coordinates import slots
from xmstou.coordinates.cf import cells, crs
from xmstou.coordinates.coordinates import Coordinates


def like(template: xr.DataArray, values: Any, attrs: Mapping[str, Any]) -> xr.DataArray:
    """Return values with a template's labels. An extra leading axis becomes ``member``."""
    template = cells.without_split_bounds(template)
    if values.ndim == template.ndim:
        result = template.copy(deep=False, data=values)  # far quicker than checking labels anew
    else:
        result = xr.DataArray(values, template.coords, ["member", *template.dims], template.name)
        result.name = template.name  # or else xarray names an unnamed result after its Dask key
        members = np.arange(len(values))
        result.coords["member"] = "member", members, {"standard_name": "realization"}
    # Of the encoding, only the link to the CRS is kept: a file's packing would clip new values.
    crs_attrs, result.encoding = crs.link(template)
    result.attrs = {**attrs, **crs_attrs}
    return result


class AtTargets(NamedTuple):
    """Labels predictions whose axes are the data's replicates and then the targets' four slots.

    Any other dimension of the template is dropped, since its entries would all be the same.
    """

    template: xr.DataArray
    targets: Coordinates
    data: Coordinates

    def variable(self, values: Any, unit: str) -> xr.Variable:
        """Return one field of predictions, in the template's order of dimensions."""
        replicates = self.data.replicates
        in_template = [
            dim for dim in self.template.dims if dim in (*replicates, *self.targets.dims)
        ]
        dims = [*replicates, *(dim for dim in in_template if dim not in replicates)]
        crs_attrs, encoding = crs.link(self.template)
        values = slots.from_slots(values, dims, self.targets.dims)
        variable = xr.Variable(dims, values, crs_attrs | units_attribute(unit), encoding)
        return variable.transpose(..., *in_template)

    def dataset(self, variables: Mapping[str, xr.Variable]) -> xr.Dataset:
        """Return the variables with the coordinates of the targets and of the replicates."""
        template = cells.without_split_bounds(self.template)
        elsewhere = [
            name
            for name, variable in template.coords.variables.items()
            if not set(variable.dims) <= set(self.targets.dims)
        ]
        of_replicates: dict[Hashable, xr.Variable] = {
            name: variable
            for name, variable in self.data.labels.variables.items()
            if variable.dims and set(variable.dims) <= set(self.data.replicates)
        }
        # Going through a Dataset keeps the template's indexes, which may span several coordinates.
        coords = template.coords.to_dataset().drop_vars(elsewhere)
        return coords.assign_coords(of_replicates).assign(variables)


def units_attribute(unit: str | None) -> dict[str, str]:
    """Return the attrs that name a unit, if there is one."""
    return {"units": unit} if unit else {}


def per(unit: str, divisor: str) -> str:
    """Return the unit of a slope, as UDUNITS spells it."""
    numerator = f"({unit})" if "/" in unit else unit
    return f"{numerator} {divisor if divisor.isalpha() else f'({divisor})'}-1".strip()


def numbered_places(coordinates: Coordinates) -> xr.DataArray:
    """Return where each of an array's places lies on the flattened (z, y, x); -1 if it is left out.

    The result has the places' own dimensions and coordinates, as plain numbers and text.
    """
    dims = coordinates.dims[slots.LEVEL :]
    shape = coordinates.shape[slots.LEVEL :]
    # One more entry along each axis takes the numbers of the gaps, whose index is -1.
    numbers = np.full([coordinates.sizes.get(dim, 1) + 1 for dim in dims], -1)
    numbers[np.ix_(*coordinates.index[slots.LEVEL :])] = np.arange(np.prod(shape)).reshape(shape)
    own = [dim for dim in coordinates.sizes if dim in dims]
    places = xr.DataArray(slots.from_slots(numbers[:-1, :-1, :-1], own, dims), dims=own)
    for name, label in coordinates.labels.variables.items():
        if label.dims and set(label.dims) <= set(own):
            values = coordinates.labels.load(name).values
            plain = values if values.dtype.kind in "biuf" else np.vectorize(str)(values)
            attrs = {key: text for key, text in label.attrs.items() if isinstance(text, str)}
            places.coords[name] = label.dims, plain, attrs
    return places
