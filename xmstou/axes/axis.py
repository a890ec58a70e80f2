"""One coordinate as numbers, and the regular lattice that it lies on."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Hashable

import numpy as np
import xarray as xr

from xmstou._types import Floats, Ints
from xmstou.axes import rules
from xmstou.model import units

_JITTER = 0.02  # of a step; Gaussian latitudes vary by 1%
_MOST_SLOTS_PER_VALUE = 100


@dataclasses.dataclass(frozen=True, eq=False)
class Lattice:
    """An axis in ascending order, with its gaps filled.

    `index` gives the position in the data of each slot, or -1 for a gap.
    """

    index: Ints
    positions: Floats
    unit: str | None
    regular: bool = True
    periodic: bool = False

    @property
    def size(self) -> int:
        """The number of slots."""
        return len(self.index)

    @property
    def step(self) -> float:
        """The mean spacing, or 1 for a single slot."""
        span = self.positions[-1] - self.positions[0]
        return float(f"{span / (self.size - 1):.13g}") if self.size > 1 else 1.0

    @classmethod
    def of_count(cls, size: int) -> Lattice:
        """Return the lattice 0, 1, 2 and so on."""
        return cls(np.arange(size), np.arange(size, dtype=float), None)

    @classmethod
    def through(cls, values: Floats, unit: str | None, single_steps: float) -> Lattice:
        """Return the lattice of distinct values.

        Wider spacings count as gaps if at least the share `single_steps` of all are one step.
        """
        order = np.argsort(values, kind="stable")
        ascending = values[order]
        if len(values) < 3:
            return cls(order, ascending, unit)
        spacings = np.diff(ascending)
        base = spacings[spacings < 1.5 * spacings.min()].mean()
        multiples = np.rint(spacings / base)
        step = (ascending[-1] - ascending[0]) / multiples.sum()
        if (
            np.abs(spacings - multiples * step).max() > _JITTER * step
            or np.mean(multiples == 1) < single_steps
            or multiples.sum() > _MOST_SLOTS_PER_VALUE * len(values)
        ):
            return cls(order, ascending, unit, regular=False)
        slots = np.append(0, np.cumsum(multiples)).astype(int)
        index = np.full(slots[-1] + 1, -1)
        index[slots] = order
        return cls(index, np.interp(np.arange(len(index)), slots, ascending), unit)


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
        return Lattice.through(self.values, self.unit, 1.0 if self.role == "z" else 0.5)


def read_space(role: str, name: Hashable, variable: xr.Variable) -> Axis:
    """Return a Cartesian or vertical axis."""
    unit = units.space_name(rules.unit_of(variable))
    dim = variable.dims[0] if variable.dims else None
    return Axis(role, name, dim, numbers(name, variable).ravel(), None if unit in "1" else unit)


def numbers(name: Hashable, variable: xr.Variable) -> Floats:
    """Return a coordinate's values as finite floats."""
    values = np.asarray(variable.to_numpy())
    if values.dtype.kind not in "iuf":
        raise ValueError(
            f"The coordinate {name!r} must hold numbers, not {values.dtype}. Convert it (dates "
            "with pandas.to_datetime), or name another with axes={...}."
        )
    if not np.isfinite(values).all():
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
