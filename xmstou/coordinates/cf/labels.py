"""An array's coordinates as plain, decoded variables, which is how the rest of `axes` sees them."""

from __future__ import annotations

import dataclasses
from collections.abc import Hashable, Mapping

import numpy as np
import xarray as xr

from xmstou import _parallel
from xmstou.coordinates.cf import crs, rules, values


@dataclasses.dataclass(frozen=True, eq=False)
class Labels:
    """The sizes of the dimensions, and the coordinates."""

    sizes: Mapping[Hashable, int]
    variables: Mapping[Hashable, xr.Variable]

    @classmethod
    def of(cls, data: xr.DataArray) -> Labels:
        """Unpack the coordinates, and give x and y the unit of their CRS if they have none."""
        variables = {name: _plain(variable) for name, variable in data.coords.variables.items()}
        has_maps = any(
            variable.ndim > 1 and (rules.detect(name, variable) or (0, ""))[1] == "lon"
            for name, variable in variables.items()
        )
        # Maps show the unit of bare coordinates more surely than a CRS that may be stale.
        return cls(data.sizes, variables | crs.with_units(data, variables, not has_maps))

    def dims_of(self, name: Hashable) -> tuple[Hashable, ...]:
        """Return the dimensions of a coordinate, or of a dimension without one."""
        return self.variables[name].dims if name in self.variables else (name,)

    def load(self, name: Hashable) -> xr.Variable:
        """Return a coordinate in memory. A dimension without one counts 0, 1, 2 and so on."""
        if name not in self.variables:
            return xr.Variable([name], np.arange(self.sizes[name]))
        variable = self.variables[name]
        if isinstance(variable, xr.IndexVariable) or variable.chunks is None:
            return variable
        return variable.copy(data=_parallel.compute(variable.data)[0])


def _plain(variable: xr.Variable) -> xr.Variable:
    wrapped = hasattr(variable._data, "magnitude")
    if variable.dtype.kind not in "iuf" or not (wrapped or {*values.PACKING} & {*variable.attrs}):
        return variable
    attrs = {key: value for key, value in variable.attrs.items() if key not in values.PACKING}
    unpacked = values.unpacked(variable).data
    return xr.Variable(variable.dims, unpacked, attrs | {"units": rules.unit_of(variable)})
