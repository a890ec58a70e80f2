"""An array's coordinates, decoded, with the role that each one suggests."""

from __future__ import annotations

import dataclasses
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
    claims
        By name, the role that a coordinate or a bare dimension suggests. Dimensions come first.
    crs
        The definition of the coordinate reference system, if the array names one.
    cell_methods
        The array's attribute of that name, which says whether its values are means, say.
    """

    sizes: Mapping[Hashable, int]
    variables: Mapping[Hashable, xr.Variable]
    claims: Mapping[Hashable, Claim]
    crs: str | None = None
    cell_methods: str = ""

    @classmethod
    def from_array(cls, data: xr.DataArray) -> Labels:
        """Unpack the coordinates, and give x and y the unit of their CRS if they have none."""
        sizes = dict(data.sizes)
        variables = {name: _plain(variable) for name, variable in data.coords.variables.items()}
        empty = cls(sizes, variables={}, claims={}, crs=crs.definition(data))
        empty = dataclasses.replace(empty, cell_methods=rules.text(data.variable, "cell_methods"))
        labels = empty.updated(sizes, variables)
        completed = crs.with_units(data, variables, labels.claims)
        return labels.updated(sizes, variables | completed) if completed else labels

    def updated(
        self, sizes: Mapping[Hashable, int], variables: Mapping[Hashable, xr.Variable]
    ) -> Labels:
        """Return labels with these sizes and coordinates. Only new ones are examined for a role."""
        claims = {}
        for name in dict.fromkeys([*sizes, *variables]):
            variable = variables.get(name)
            is_unchanged = variable is not None and variable is self.variables.get(name)
            claim = self.claims.get(name) if is_unchanged else rules.detect(name, variable)
            if claim is not None and claim.certainty != rules.Certainty.LAST_RESORT:
                claims[name] = claim
        claims |= rules.years_as_time(sizes, variables, claims)
        return dataclasses.replace(self, sizes=sizes, variables=variables, claims=claims)

    def without(self, dim: Hashable) -> Labels:
        """Return the labels without a dimension and the coordinates that run along it."""
        sizes = {name: size for name, size in self.sizes.items() if name != dim}
        variables = {
            name: variable for name, variable in self.variables.items() if dim not in variable.dims
        }
        return self.updated(sizes, variables)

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
    # The packing moves to the encoding, as in xarray's decoding. It is needed there to interpret a
    # raster's fill value or a valid range.
    packing = {key: variable.attrs[key] for key in values.PACKING if key in variable.attrs}
    encoding = {**variable.encoding, **packing, "dtype": variable.dtype} if packing else None
    return xr.Variable(variable.dims, values.unpacked(variable).data, attrs, encoding)
