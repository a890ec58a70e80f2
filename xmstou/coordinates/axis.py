"""One coordinate as plain numbers."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Hashable
from typing import TypeVar

import numpy as np

from xmstou._types import Array, Floats
from xmstou.coordinates.lattice import Lattice, near_duplicates
from xmstou.model import units

# Wide spacings along a horizontal axis count as gaps if at least this share of all spacings are one
# step. With fewer, the axis is more likely an uneven one whose positions happen to be round
# numbers.
HORIZONTAL_SINGLE_STEPS = 0.5


Lengths = TypeVar("Lengths", float, Floats)


@dataclasses.dataclass(frozen=True, eq=False)
class Axis:
    """A coordinate's values in the array's own order.

    Attributes
    ----------
    role
        One of "time", "x", "y", "z", "lon" and "lat".
    name
        The coordinate's name, for messages.
    dim
        The dimension that it runs along; None for a scalar coordinate.
    values
        The positions.
    unit
        Their unit, if it is known.
    bounds
        From each value to the lower and to the upper edge of its cell, if the labels state them.
    """

    role: str
    name: Hashable
    dim: Hashable | None
    values: Floats
    unit: str | None
    bounds: Floats | None = dataclasses.field(default=None, kw_only=True)

    @staticmethod
    def counting(role: str, dim: Hashable, size: int) -> Axis:
        """Return the axis 0, 1, 2 and so on, which numbers stations or the lines of a mesh."""
        return Axis(role, name=dim, dim=dim, values=np.arange(size, dtype=float), unit=None)

    @property
    def size(self) -> int:
        """The number of values."""
        return len(self.values)

    def in_unit(self, unit: str | None) -> Floats:
        """Return the values in `unit`; as they stand if either unit is unknown."""
        return in_unit(self.values, self.unit, unit, self.name)

    def converted(self, unit: str | None) -> Axis:
        """Return the same axis in `unit`. An axis without a unit is taken to be in it."""
        values = self.in_unit(unit)
        bounds = None if self.bounds is None else in_unit(self.bounds, self.unit, unit)
        return dataclasses.replace(self, values=values, unit=unit, bounds=bounds)

    @property
    def extents(self) -> Floats:
        """The edges of each value's cell, on (value, lower or upper). They end at the poles."""
        edges = self.values[:, None] + (self.lattice.bounds if self.bounds is None else self.bounds)
        return edges.clip(-90, 90) if self.role == "lat" else edges

    @functools.cached_property
    def lattice(self) -> Lattice:
        """The axis in ascending order. Levels are never taken to have gaps."""
        refuse_duplicates(self.name, self.values, labels=self.values)
        refuse_near_duplicates(self.name, self.values)
        single_steps = 1.0 if self.role == "z" else HORIZONTAL_SINGLE_STEPS
        return Lattice.through(self.values, self.unit, single_steps)


def in_unit(
    lengths: Lengths, unit: str | None, wanted: str | None, name: Hashable = "A position"
) -> Lengths:
    """Return lengths in the `wanted` unit; as they stand if either unit is unknown."""
    if wanted is None or unit is None or wanted == unit:
        return lengths
    factor = units.factor(unit, wanted)
    if factor is None:
        raise ValueError(
            f"{name!r} is in {unit!r}, which does not convert to {wanted!r}. Correct "
            "its units attribute or the model's unit. A vertical axis can have its own "
            "speed and unit: Cone(c={..., 'z': ...}) with vertical_unit=."
        )
    if factor >= 1:
        return lengths * factor
    # Dividing by 1000 gives the kilometres that one would type; multiplying by 0.001 may not.
    divisor = float(f"{1 / factor:.14g}")
    return lengths / divisor


def refuse_duplicates(name: Hashable, values: Floats, labels: Array) -> None:
    """Refuse an axis that holds a value twice. The message names the first duplicate's label."""
    if (values[1:] > values[:-1]).all():  # the usual case needs no sorting
        return
    order = np.argsort(values, kind="stable")
    repeats = order[1:][np.diff(values[order]) == 0]
    # Files that overlap repeat at most half of the labels. With more, the labels are at fault.
    if repeats.size > values.size / 2:
        raise ValueError(
            f"{name!r} has duplicate values: {labels[repeats[0]]} and {repeats.size - 1} more, of "
            f"{values.size} in all. Assign the true ones: data.assign_coords({{{name!r}: ...}}). "
            "For times, xr.date_range makes them."
        )
    if repeats.size:
        raise ValueError(
            f"{name!r} has duplicate values: {labels[repeats[0]]} and "
            f"{repeats.size - 1} more. Keep one of each with data.drop_duplicates({name!r})."
        )


def refuse_near_duplicates(name: Hashable, values: Floats) -> None:
    """Refuse an axis whose labels differ only by rounding, since one place would count as two."""
    ascending = np.unique(values)
    is_near = near_duplicates(ascending)
    if not is_near.any():
        return
    remedy = "Join the files with join='override'"
    # Advise the finest rounding that merges these labels and no others, if there is one.
    for decimals in range(15, -8, -1):  # from float64's last decimal to tens of millions
        is_merged = np.diff(ascending.round(decimals)) == 0
        if np.array_equal(is_merged, is_near):
            rounded = f"data[{name!r}].astype(float).round({decimals})"
            remedy += f", or merge them: data.assign_coords({{{name!r}: {rounded}}})"
            remedy += f".groupby({name!r}).mean(keep_attrs=True)"
            break
    first = is_near.argmax()
    raise ValueError(
        f"{name!r} has labels that differ only by rounding, as {ascending[first]:.17g} and "
        f"{ascending[first + 1]:.17g} do, so one place would count as two. {remedy}"
    )
