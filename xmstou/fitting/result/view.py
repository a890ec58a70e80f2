"""A fit or a model, as far as applying it to other arrays goes."""

import dataclasses
import functools
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import scipy
import xarray as xr

from xmstou.coordinates import Layout, Overrides, Sites, charts, read
from xmstou.coordinates.cf import roles, rules, values
from xmstou.fitting.result.storage import Record
from xmstou.model import RandomField, units
from xmstou.transforms import Scaling, Transform


class View(NamedTuple):
    """The stationary field, any transform to the data's scale, and the facts of a fit."""

    model: RandomField
    transform: Transform | None = None
    facts: Mapping[str, Any] = {}

    @classmethod
    def of(cls, record: Record) -> "View":
        """Return the view of a fit."""
        return cls(record.model, record.recipe and record.recipe.transform, record.facts)

    @property
    def for_kriging(self) -> RandomField:
        """The model, with any nugget that a fit needs to keep kriging stable."""
        model, added = self.model, self.facts.get("kriging_nugget", 0.0)
        return _with_more_nugget(model, added) if added else model

    @property
    def unit(self) -> str:
        """The unit of the fitted data, if it is known."""
        return str(self.facts.get("unit", ""))

    @property
    def field_unit(self) -> str:
        """The unit of the stationary field."""
        return "1" if self.transform else self.unit

    def layout(self, array: xr.DataArray, axes: Overrides) -> Layout:
        """Read an array's labels as the fitted data's were read, where they allow a choice."""
        if axes is None:
            axes = roles.applicable(self.facts.get("arguments", {}).get("axes"), array)
        if "in_degrees" not in self.facts or self.model.valid_along == "time":
            return read(array, axes)
        return charts.read_like(array, axes, self.facts["in_degrees"], self.facts["chart"])

    def sites(self, array: xr.DataArray, axes: Overrides) -> Sites:
        """Return an array's points, by that layout."""
        return Sites.of(array, self.layout(array, axes))

    def scaling(self, sites: Sites, left_out: bool = False) -> Scaling:
        """Return the transform at some sites."""
        if self.transform is None:
            return Scaling.identity(sites.shape[0])
        return self.transform.at(sites, left_out)

    def measurements(self, data: xr.DataArray) -> xr.Variable:
        """Return the values of data that must be in the fitted data's unit."""
        self.check_unit(data)
        return values.measurements(data)

    def check_unit(self, data: xr.DataArray) -> None:
        """Refuse data that name another unit than the fitted data's."""
        unit = rules.unit_of(data.variable)
        if unit and self.unit and unit != self.unit and units.factor(unit, self.unit) != 1:
            raise ValueError(
                f"The data are in {unit!r}, and the fit is in {self.unit!r}. Convert them, and set "
                "their units attribute."
            )


@functools.lru_cache(maxsize=16)  # a model keeps its tables
def _with_more_nugget(model: RandomField, added: float) -> RandomField:
    if isinstance(model.nugget, float):
        return dataclasses.replace(model, nugget=model.nugget + added)
    law: Any = model.nugget
    noise = scipy.stats.norm(law.mean(), math.sqrt(law.var() + added))
    return dataclasses.replace(model, nugget=noise)
