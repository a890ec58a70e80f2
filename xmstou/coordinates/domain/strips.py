"""One axis of a grid in the model's units, with the margins that a footprint needs."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from xmstou._types import Floats, Ints
from xmstou.coordinates import Axis, sphere
from xmstou.model import RandomField
from xmstou.model.footprint import filter_weights

_WIDEST_FILTER = 256.0  # steps


class Strip(NamedTuple):
    """The coordinates to simulate along one axis.

    Under a filter of some `width` in steps, they run in order and include its margins, and `keep`
    picks the grid's own.
    """

    role: str
    values: Floats
    width: float = 0.0
    keep: Ints | None = None

    @property
    def size(self) -> int:
        """The number of the grid's own coordinates."""
        return len(self.own)

    @property
    def own(self) -> Floats:
        """The grid's own coordinates."""
        return self.values if self.keep is None else self.values[self.keep]

    @property
    def margin(self) -> int:
        """How many steps the filter reaches each way."""
        return len(filter_weights(self.width)) // 2

    def part(self, where: slice) -> Strip:
        """Return the strip of some of the grid's coordinates."""
        if self.keep is None or not self.keep[where].size:
            return Strip(self.role, self.values[where])
        keep = self.keep[where]
        start, stop = keep.min() - self.margin, keep.max() + self.margin + 1
        return Strip(self.role, self.values[start:stop], self.width, keep - start)


def of_axis(axis: Axis, model: RandomField, counts: bool = False) -> Strip:
    """Return an axis in the model's units. If it only `counts` points, its step is no length."""
    unit = {"time": model.time_unit, "z": model.vertical_unit or model.space_unit}.get(
        axis.role, model.space_unit if axis.role in "xy" else None
    )
    values = axis.in_unit(unit)
    if axis.role == "time" and np.unique(values).size < axis.size:
        raise ValueError(
            f"The steps of {axis.name!r} are too fine for their distance from 1970. Use time spans "
            "or numbers that start near zero."
        )
    footprint = model.footprint
    width = 0.0 if footprint is None else footprint.time if axis.role == "time" else footprint.space
    if footprint is None or width == 0 or axis.role == "z":
        return Strip(axis.role, values)
    given = None if counts else (footprint.steps or {}).get(axis.role)
    if given and axis.role in ("lon", "lat"):
        given /= earth_radius(model) * math.pi / 180
    return _filtered(axis, values, width, given)


def _filtered(axis: Axis, values: Floats, width: float, given_step: float | None) -> Strip:
    """The strip with its gaps filled and margins added, for a filter that is `width` steps wide."""
    lattice = axis.lattice
    slots = np.flatnonzero(lattice.index >= 0)
    if axis.role == "lon":
        line = lattice.positions
        values = (values - line[0] + 1e-6) % 360 + line[0] - 1e-6
    else:
        line = np.interp(np.arange(lattice.size), slots, values[lattice.index[slots]])
    step = (line[-1] - line[0]) / (len(line) - 1) if len(line) > 1 else given_step
    if step is None:
        return Strip(axis.role, values)
    if given_step and abs(given_step / step - 1) > 0.02:
        width *= given_step / step
    if width > _WIDEST_FILTER:
        raise ValueError(
            f"Along {axis.name!r} the footprint is {width:.0f} of this grid's steps wide, and the "
            f"limit is {_WIDEST_FILTER:g}. Check the units, or use a coarser grid."
        )
    margin = Strip(axis.role, values, width).margin
    keep = np.rint(np.interp(values, line, np.arange(len(line)))).astype(int) + margin
    beyond = step * np.arange(1, margin + 1)
    if lattice.periodic:
        line = np.pad(line, margin, "wrap")
    else:
        line = np.concatenate([line[0] - beyond[::-1], line, line[-1] + beyond])
    return Strip(axis.role, line.clip(-90, 90) if axis.role == "lat" else line, width, keep)


def earth_radius(model: RandomField) -> float:
    """Return the Earth's radius in the model's space unit."""
    km = Axis("z", "The Earth's radius", None, np.array([sphere.EARTH_RADIUS]), "km")
    return float(km.in_unit(model.space_unit)[0])
