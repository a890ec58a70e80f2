"""One axis of a grid in the model's units, with the margins that a footprint needs."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from xmstou._types import Floats, Ints
from xmstou.coordinates import continuation, sphere
from xmstou.coordinates.axis import Axis, in_unit
from xmstou.coordinates.time import TimeAxis
from xmstou.model import RandomField
from xmstou.model.footprint import filter_reach

_WIDEST_FILTER = 256.0  # steps; margins of a thousand points most likely come from a wrong unit
# A longitude up to this many degrees west of the first is the first one, and does not wrap round.
_ROUNDING = 1e-6
_SAME_STEP = 0.02  # steps that differ by less than this share count as those of one grid


class Strip(NamedTuple):
    """The coordinates to simulate along one axis.

    If a footprint smooths along the axis, `width` is that of its filter, in steps. The `values` are
    then sorted, have their gaps filled and include the filter's margins, and `keep` holds the
    indices of the grid's own coordinates among them.
    """

    role: str
    values: Floats
    width: float = 0.0
    keep: Ints | None = None

    @property
    def size(self) -> int:
        """The number of the grid's own coordinates."""
        return len(self.values if self.keep is None else self.keep)

    @property
    def margin(self) -> int:
        """How many steps the filter reaches each way."""
        return filter_reach(self.width)

    def without_margins(self) -> Strip:
        """Return the strip of the grid's own coordinates, in the grid's order."""
        return Strip(self.role, self.values if self.keep is None else self.values[self.keep])

    def renumbered(self) -> Strip:
        """Return the strip counting from zero, for listed points that were cut down to a piece."""
        return self._replace(values=np.arange(len(self.values), dtype=float))

    def part(self, where: slice) -> Strip:
        """Return the strip of some of the grid's coordinates."""
        if self.keep is None or not self.keep[where].size:
            return Strip(self.role, self.values[where])
        keep = self.keep[where]
        start = keep.min() - self.margin
        stop = keep.max() + self.margin + 1
        return Strip(self.role, self.values[start:stop], self.width, keep - start)


def of_axis(axis: Axis, model: RandomField, counts: bool = False, least: float = 0.0) -> Strip:
    """Return an axis as a strip in the model's units.

    If the axis only `counts` the lines of a mesh, the footprint's step in km does not apply to it.
    Otherwise the steps are divided until the footprint is at `least` so many of them wide.
    """
    values = axis.in_unit(_unit_along(axis.role, model))
    if axis.role == "time" and np.unique(values).size < axis.size:
        raise ValueError(
            f"The steps of {axis.name!r} are too fine for their distance from 1970. Use time spans "
            "or numbers that start near zero."
        )
    footprint = model.footprint
    if footprint is None or axis.role == "z":
        return Strip(axis.role, values)
    width = footprint.time if axis.role == "time" else footprint.space
    if width == 0:
        return Strip(axis.role, values)
    footprint_step = None if counts else (footprint.steps or {}).get(axis.role)
    if footprint_step and axis.role in ("lon", "lat"):
        footprint_step /= earth_radius(model) * math.pi / 180
    if isinstance(axis, TimeAxis) and axis.unit is not None:
        unit_seconds = axis.factor(model.time_unit or axis.unit, "s")
        months = continuation.months_per_step(axis, (footprint_step or 0.0) * unit_seconds)
        if months and axis.lattice.regular:
            step = months * axis.factor("month", "s") / unit_seconds
            in_months = _width_in_steps(axis, width, step, footprint_step)
            if divisions(in_months, least) == 1:
                return _filtered_months(axis, values, in_months, months, unit_seconds)
    return _filtered(axis, values, width, footprint_step, 0.0 if counts else least)


def divisions(width: float, least: float) -> int:
    """Return into how many parts to divide each step, so that a `width` grows to `least` steps."""
    return max(math.ceil(least / width / (1 + _SAME_STEP)), 1) if width else 1


def _unit_along(role: str, model: RandomField) -> str | None:
    """Return the model's unit for an axis. Degrees stay as they are."""
    if role == "time":
        return model.time_unit
    if role == "z":
        return model.vertical_unit or model.space_unit
    return model.space_unit if role in ("x", "y") else None


def _filtered(
    axis: Axis, values: Floats, width: float, footprint_step: float | None, least: float
) -> Strip:
    """Return the strip with its gaps filled, and with margins for a filter of some `width`."""
    lattice = axis.lattice
    if axis.role == "lon":
        line = lattice.positions
        values = (values - line[0] + _ROUNDING) % 360 + line[0] - _ROUNDING
    else:
        ascending = values[lattice.index[lattice.occupied]]
        line = np.interp(np.arange(lattice.size), lattice.occupied, ascending)

    step = (line[-1] - line[0]) / (len(line) - 1) if len(line) > 1 else footprint_step
    if step is None:  # a single point, and no step from which to build margins
        return Strip(axis.role, values)
    width = _width_in_steps(axis, width, step, footprint_step)
    margin = filter_reach(width)
    keep = np.rint(np.interp(values, line, np.arange(len(line)))).astype(int) + margin
    if lattice.periodic:
        padded = np.pad(line, margin, "wrap")
    else:
        beyond = step * np.arange(1, margin + 1)
        padded = np.concatenate([line[0] - beyond[::-1], line, line[-1] + beyond])
    if (parts := divisions(width, least)) > 1:
        width *= parts
        padded, keep = _divided(line, step, keep - margin, parts, filter_reach(width))
    if axis.role == "lat":
        padded = padded.clip(-90, 90)
    return Strip(axis.role, padded, width, keep)


def _divided(line: Floats, step: float, keep: Ints, parts: int, margin: int) -> tuple[Floats, Ints]:
    """Divide a line's steps. Return the points within a margin of those kept, and a new `keep`."""
    reached = np.unique(np.add.outer(keep * parts, np.arange(-margin, margin + 1)))
    positions = reached / parts
    inside = positions.clip(0, len(line) - 1)
    values = np.interp(inside, np.arange(len(line)), line) + (positions - inside) * step
    return values, np.searchsorted(reached, keep * parts)


def _filtered_months(
    axis: TimeAxis, values: Floats, width: float, months: int, unit_seconds: float
) -> Strip:
    """Return a strip of months, whose gaps and margins have the stamps of a longer record."""
    margin = filter_reach(width)
    steps_after_last = np.arange(1 - axis.lattice.size - margin, margin + 1)
    seconds = continuation.monthly_seconds(axis, months, steps_after_last)
    padded = values.max() + seconds / unit_seconds

    keep = axis.lattice.slots_of_values + margin
    padded[keep] = values
    return Strip(axis.role, padded, width, keep)


def _width_in_steps(axis: Axis, width: float, step: float, footprint_step: float | None) -> float:
    """Return the width of a footprint in the steps of a grid, or refuse it."""
    if footprint_step and abs(footprint_step / step - 1) > _SAME_STEP:
        width *= footprint_step / step
    if width > _WIDEST_FILTER:
        raise ValueError(
            f"Along {axis.name!r} the footprint is {width:.0f} of this grid's steps wide, and the "
            f"limit is {_WIDEST_FILTER:g}. Check the units, or use a coarser grid."
        )
    return width


def earth_radius(model: RandomField) -> float:
    """Return the Earth's radius in the model's space unit."""
    return in_unit(sphere.EARTH_RADIUS, "km", model.space_unit, "The Earth's radius")
