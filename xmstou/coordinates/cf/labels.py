"""An array's coordinates, decoded, with the role that each one suggests."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Hashable, Mapping

import numpy as np
import xarray as xr

from xmstou import _parallel
from xmstou.coordinates.cf import crs, rules, values
from xmstou.coordinates.cf.rules import Claim


@dataclasses.dataclass(frozen=True, eq=False)
class Labels:
    """All that an array says about its dimensions, without its values.

    Attributes
    ----------
    sizes
        The size of each dimension.
    variables
        The coordinates, unpacked and without pint's wrapper. They may still be lazy.
    """

    sizes: Mapping[Hashable, int]
    variables: Mapping[Hashable, xr.Variable]

    @classmethod
    def of(cls, data: xr.DataArray) -> Labels:
        """Unpack the coordinates, and give x and y the unit of their CRS if they have none."""
        variables = {name: _plain(variable) for name, variable in data.coords.variables.items()}
        labels = cls(data.sizes, variables)
        completed = crs.with_units(data, variables, labels.claims)
        return cls(data.sizes, variables | completed) if completed else labels

    @functools.cached_property
    def claims(self) -> Mapping[Hashable, Claim]:
        """By name, the role of each dimension and then each other coordinate that suggests one."""
        claims = {}
        for name in dict.fromkeys([*self.sizes, *self.variables]):
            if detection := rules.detect(name, self.variables.get(name)):
                claims[name] = Claim(detection.evidence, detection.role, name, self.dims_of(name))
        return claims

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
    """Return a coordinate as plain numbers with a `units` attribute, if it is packed or wrapped."""
    if variable.dtype.kind not in "iuf":
        return variable
    is_quantity = hasattr(variable._data, "magnitude")
    if not is_quantity and not values.is_undecoded(variable.attrs):
        return variable
    attrs = {key: value for key, value in variable.attrs.items() if key not in values.PACKING}
    attrs["units"] = rules.unit_of(variable)
    return xr.Variable(variable.dims, values.unpacked(variable).data, attrs)
