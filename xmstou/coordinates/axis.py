"""One coordinate as numbers."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Hashable

import numpy as np
import xarray as xr

from xmstou._types import Floats
from xmstou.coordinates.cf import rules
from xmstou.coordinates.lattice import Lattice, rounding_twins
from xmstou.model import units


@dataclasses.dataclass(frozen=True, eq=False)
class Axis:
    """A coordinate's values in the array's own order. A scalar coordinate has no `dim`."""

    role: str
    name: Hashable
    dim: Hashable | None
    values: Floats
    unit: str | None

    @property
    def size(self) -> int:
        """The number of values."""
        return len(self.values)

    def in_unit(self, unit: str | None) -> Floats:
        """Return the values in `unit`; as they stand if either unit is unknown."""
        if unit is None or self.unit is None or unit == self.unit:
            return self.values
        if (factor := units.factor(self.unit, unit)) is None:
            raise ValueError(
                f"{self.name!r} is in {self.unit!r}, which does not convert to {unit!r}. Correct "
                "its units attribute or the model's unit. A vertical axis can have its own "
                "speed and unit: Cone(c={..., 'z': ...}) with vertical_unit=."
            )
        # Dividing by 1000 gives the kilometres that one would type; multiplying by 0.001 may not.
        return self.values * factor if factor >= 1 else self.values / float(f"{1 / factor:.14g}")

    @functools.cached_property
    def lattice(self) -> Lattice:
        """The axis in ascending order. Levels are never taken to have gaps."""
        refuse_duplicates(self.name, self.values, self.values)
        refuse_rounding_twins(self.name, self.values)
        return Lattice.through(self.values, self.unit, 1.0 if self.role == "z" else 0.5)


def read_space(role: str, name: Hashable, variable: xr.Variable) -> Axis:
    """Return a Cartesian or vertical axis."""
    unit = units.space_name(rules.unit_of(variable))
    dim = variable.dims[0] if variable.dims else None
    return Axis(role, name, dim, numbers(name, variable).ravel(), None if unit in "1" else unit)


def numbers(name: Hashable, variable: xr.Variable, complete: bool = True) -> Floats:
    """Return a coordinate's values as floats, which are finite if it must be `complete`."""
    values = np.asarray(variable.values)
    if values.dtype.kind not in "iuf":
        raise ValueError(
            f"The coordinate {name!r} must hold numbers, not {values.dtype}. Convert it, or name "
            "another with axes={...}."
        )
    if complete and not np.isfinite(values).all():
        raise ValueError(f"The coordinate {name!r} has missing values. Drop those points.")
    if values.dtype == np.float32 and values.ndim == 1:
        values = values.astype(str)  # 0.1 was meant, not 0.10000000149
    return values.astype(float)


def refuse_duplicates(name: Hashable, values: Floats, labels: object) -> None:
    """Refuse an axis that holds a value twice, and name the first such label."""
    if (values[1:] > values[:-1]).all():
        return
    order = np.argsort(values, kind="stable")
    repeats = order[1:][np.diff(values[order]) == 0]
    if repeats.size:
        raise ValueError(
            f"{name!r} has duplicate values: {np.asarray(labels)[repeats[0]]} and "
            f"{repeats.size - 1} more. Keep one of each with data.drop_duplicates({name!r})."
        )


def refuse_rounding_twins(name: Hashable, values: Floats) -> None:
    """Refuse an axis on which one place has two labels, which would split its pairs."""
    ascending = np.unique(values)
    if not (twins := rounding_twins(ascending)).any():
        return
    first = twins.argmax()
    remedy = "Join the files with join='override'"
    for digits in range(15, -8, -1):
        if np.array_equal(np.diff(ascending.round(digits)) == 0, twins):
            rounded = f"data[{name!r}].astype(float).round({digits})"
            remedy += f", or merge them: data.assign_coords({{{name!r}: {rounded}}})"
            remedy += f".groupby({name!r}).mean(keep_attrs=True)"
            break
    raise ValueError(
        f"{name!r} has labels that differ only by rounding, as {ascending[first]:.17g} and "
        f"{ascending[first + 1]:.17g} do, so one place would count as two. {remedy}"
    )
