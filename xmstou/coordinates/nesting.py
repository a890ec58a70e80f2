"""Says which block each fine point lies in. A *block* is the period and the cell of a coarse value.

Blocks and points both lie on the four slots, so each slot is settled on its own. A point belongs to
the block that holds its centre.
"""

from typing import Any, NamedTuple

import numpy as np
import scipy

from xmstou import _checks
from xmstou._types import Bools, Floats, Ints
from xmstou.coordinates import colocation, periods, sphere
from xmstou.coordinates.axis import in_unit
from xmstou.coordinates.calendars import first_days, months_of
from xmstou.coordinates.coordinates import Coordinates
from xmstou.coordinates.slots import COLUMN, LEVEL, ROW, TIME

OUTSIDE = -1
# A point this close to an edge, in steps, lies on it. Labels in single precision are that inexact.
_ROUNDING = 0.01
_KNOTS = 4  # in each block; their hats then add up to a kernel that is nearly the same everywhere
_BOUNDS = "as CF bounds: a coordinate of pandas intervals, which the attribute 'bounds' names"


class Nesting(NamedTuple):
    """How the points along one slot lie in the blocks. Each array has an entry for each point."""

    block: Ints  # `OUTSIDE` for a point in none
    is_whole: Bools  # whether the points cover all of that block
    size: Floats  # the weight in a mean; in time it is the duration, in seconds if it has a unit
    # A sparse matrix `H` on (point, knot), of hat functions as wide as a block. `H H'` is a smooth
    # kernel between the points, which reaches one block to each side.
    hats: Any

    @classmethod
    def one_to_one(cls, block: Ints) -> "Nesting":
        """Return the nesting in which each point is a block."""
        count = len(block)
        identity = scipy.sparse.eye_array(count, format="csr")
        return cls(block, np.ones(count, bool), np.ones(count), identity)

    @property
    def divides(self) -> bool:
        """Whether any block has several points."""
        return bool(np.bincount(self.block[self.block != OUTSIDE]).max(initial=0) > 1)

    def around(self, points: slice, rings: int) -> Ints:
        """Return some points, and all others in their blocks and in so many rings around those."""
        is_near = np.zeros(len(self.block), bool)
        is_near[points] = True
        for ring in range(rings + 1):
            if ring:
                is_near |= self.hats @ (is_near @ self.hats) > 0
            is_near |= np.isin(self.block, self.block[is_near]) & (self.block != OUTSIDE)
        return np.flatnonzero(is_near)

    def part(self, points: Ints, blocks: Ints) -> "Nesting":
        """Return the nesting of some points, with numbers that count within the sorted `blocks`."""
        block, hats = self.block[points], self.hats[points]
        return Nesting(
            block=np.where(block == OUTSIDE, OUTSIDE, np.searchsorted(blocks, block)),
            is_whole=self.is_whole[points],
            size=self.size[points],
            hats=hats[:, np.unique(hats.indices)],
        )

    def smoothed(self, values: Floats, axis: int) -> Floats:
        """Return the values after the kernel `H H'` has acted along their `axis`."""
        if not self.divides:
            return values
        rows = np.moveaxis(values, axis, 0)
        at_knots = self.hats.T @ rows.reshape(len(rows), -1)
        at_points: Floats = self.hats @ at_knots
        return np.moveaxis(at_points.reshape(rows.shape), 0, axis)


def of(data: Coordinates, targets: Coordinates) -> list[Nesting]:
    """Return for each slot how the targets lie in the blocks of the data, which are in order."""
    is_rectilinear = all(
        each.axes[slot] is None or each.extents(slot) is not None
        for each in (data, targets)
        for slot in (ROW, COLUMN)
    )
    nestings = [_along(TIME, data, targets), _along(LEVEL, data, targets)]
    if is_rectilinear:
        nestings += [_along(ROW, data, targets), _along(COLUMN, data, targets)]
    else:
        nestings += _at_same_places(data, targets)

    for dim, nesting in zip(targets.dims, nestings, strict=True):
        if not nesting.is_whole.any():
            raise ValueError(
                f"Along {dim!r}, onto= covers none of the data's periods or cells in full. Extend "
                "it to whole ones, and select from the result."
            )
        if partial := set(nesting.block[~nesting.is_whole]) - {OUTSIDE}:
            _checks.warn(
                f"Along {dim!r}, onto= covers {len(partial)} of the data's periods or cells only "
                "in part. Their values are not used, and the field there is drawn freely. Extend "
                "onto= to whole ones, and select from the result. If the edges are not where you "
                f"mean them, state those of both arrays {_BOUNDS}."
            )
    return nestings


def _at_same_places(data: Coordinates, targets: Coordinates) -> list[Nesting]:
    """Nest the rows and the columns of places that have no edges, and so must be the data's own."""
    unit = data.geometry.unit
    error = sum(
        in_unit(each.geometry.position_error, each.geometry.unit, unit) for each in (data, targets)
    )
    twins = colocation.matches(targets.positions(unit), data.positions(unit), error)
    is_placed = ~targets.geometry.unplaced
    rows, columns = np.divmod(twins, data.shape[COLUMN])
    row = np.where(is_placed, rows, OUTSIDE).max(axis=1)
    column = np.where(is_placed, columns, OUTSIDE).max(axis=0)
    is_twin = (twins != colocation.NO_MATCH) & (rows == row[:, None]) & (columns == column)
    nestings = [Nesting.one_to_one(row), Nesting.one_to_one(column)]
    if not is_twin[is_placed].all() or any(each.divides for each in nestings):
        raise ValueError(
            "Stations and curvilinear grids have no cell edges, so they can be disaggregated only "
            "in time. Give onto= the data's own places. In space, both arrays must be grids with "
            "one-dimensional axes, in the reference system of the fit."
        )
    return nestings


def _along(slot: int, data: Coordinates, targets: Coordinates) -> Nesting:
    """Nest the points of one axis."""
    coarse, fine = data.axes[slot], targets.axes[slot]
    edges, cells = data.extents(slot), targets.extents(slot)
    is_single = data.shape[slot] == targets.shape[slot] == 1
    if is_single and (coarse is None or fine is None):
        return Nesting.one_to_one(np.zeros(1, int))
    if coarse is None or fine is None or edges is None or cells is None:
        raise ValueError(
            f"Only one of the data and onto= has an axis {data.role(slot)!r}. Give it to both."
        )
    labels = fine.in_unit(coarse.unit)
    if slot == TIME and data.time and targets.time and coarse.unit and fine.unit:
        cells = cells * targets.time.factor(fine.unit, coarse.unit)
    else:
        cells = in_unit(cells, fine.unit, coarse.unit)
    widths, lengths = np.nanmedian(np.diff(cells)), np.nanmedian(np.diff(edges))
    if not (widths and lengths):
        if is_single and np.allclose(labels, coarse.values, rtol=0 if slot == TIME else 1e-6):
            return Nesting.one_to_one(np.zeros(1, int))
        raise ValueError(
            f"A single {fine.name!r} does not tell how far its period or cell extends. Give the "
            f"data and onto= the same one, or several, or state its edges {_BOUNDS}."
        )
    if widths > (1 + 2 * periods.ALIKE) * lengths:
        raise ValueError(
            f"Along {fine.name!r}, the steps of onto= are {widths / lengths:.3g} times the data's. "
            "Average the data first, so that onto= is at least as fine along every axis."
        )
    if slot == TIME:
        return _in_time(data, labels if fine.bounds is None else cells.mean(axis=1), cells, edges)
    nesting = _nested(cells.mean(axis=1), cells, edges, 360.0 if fine.role == "lon" else None)
    if fine.role == "lat":
        return nesting._replace(size=nesting.size * sphere.ring_radius(fine.values))
    return nesting


def _in_time(data: Coordinates, stamps: Floats, cells: Floats, edges: Floats) -> Nesting:
    """Nest times. Without bounds, the data's periods are those that the targets fill exactly.

    A stamp may name a period of the calendar. Or it begins its period, as the labels of `resample`
    do, or lies in its middle, as those of `coarsen` do, or ends it.
    """
    time = data.time
    assert time is not None
    is_named = bool(time.unit) and periods.of(time) is not None
    if is_named and time.bounds is None:
        # When the clocks go back, a period lasts an hour longer than `periods` says.
        following = np.append(edges[1:, 0], np.nan)
        is_adjacent = abs(following - edges[:, 1]) < periods.ALIKE * np.ptp(edges, axis=1)
        edges = np.column_stack([edges[:, 0], np.where(is_adjacent, following, edges[:, 1])])
    readings = {"in the middle of": _nested(cells.mean(axis=1), cells, edges)} if is_named else {}
    if time.bounds is None:
        starting, ending = _steps(data, edges, 1), _steps(data, edges, -1)
        late = 2 * _ROUNDING * np.diff(cells).min()  # so that a period includes its last instant
        others = {
            "at the start of": starting,
            "midway through": (starting + ending) / 2,
            "at the last step of": ending + late,
            "just after": ending,
            "just before": starting + late,
        }
        readings |= {name: _nested(stamps, cells, each) for name, each in others.items()}

    filled = [
        each
        for each in readings.values()
        if each.is_whole.all() and len(np.unique(each.block)) == time.size
    ]
    name = min(readings, key=lambda name: 0 if is_named else (~readings[name].is_whole).sum())
    nesting = filled[0] if filled else readings[name]
    if not (filled or is_named) and nesting.divides:
        _checks.warn(
            "The data's times do not say which periods they stand for, and onto= does not span "
            f"exactly the same time. Each stamp is taken to lie {name} its period. Give both the "
            f"same span, or state the periods {_BOUNDS}."
        )
    return nesting._replace(size=nesting.size * (time.factor(time.unit, "s") if time.unit else 1))


def _steps(data: Coordinates, edges: Floats, direction: int) -> Floats:
    """Return the periods from each stamp to the next one, or with -1 to the one before."""
    time = data.time
    assert time is not None
    own = data.times(time.unit)
    # Beside a gap or an end there is no such stamp, and the axis's step stands in.
    step = direction * np.ptp(edges, axis=1)
    if time.calendar and time.unit and (months := periods.months_between(time)):
        days = np.nan_to_num(data.times("d")).astype(int)
        month = months_of(days + 1, time.calendar)  # a month's last day counts as the next's start
        days = first_days(month + direction * months, time.calendar)
        step = (days - first_days(month, time.calendar)) * time.factor("d", time.unit)
    other = np.roll(np.append(own, np.nan), -direction)[:-1]
    return np.sort(np.column_stack([own, np.where(np.isnan(other), own + step, other)]))


def _nested(centres: Floats, cells: Floats, edges: Floats, turn: float | None = None) -> Nesting:
    """Nest points that have these `cells` in blocks that have these `edges`."""
    widths = np.ptp(cells, axis=1)
    centres = centres + _ROUNDING * widths.min()  # a point on an edge begins the later block
    block = _containing(centres, edges, turn)

    # A block is covered in part if it has room for a further point, beside an end or in a gap.
    beside = np.concatenate([-widths, widths])
    is_absent = _containing(np.tile(cells.mean(axis=1), 2) + beside, cells, turn) == OUTSIDE
    partial = _containing((np.tile(centres, 2) + beside)[is_absent], edges, turn)
    is_whole = (block != OUTSIDE) & ~np.isin(block, partial)

    nesting = Nesting.one_to_one(block)._replace(is_whole=is_whole, size=widths)
    if not nesting.divides:
        return nesting
    offsets = centres - _ROUNDING * widths.min() - edges.mean(axis=1)[block]
    is_closed = False
    if turn:
        offsets = sphere.shorter_way(offsets)
        is_closed = _containing(edges[-1:, 1] + widths.min() / 2, edges, turn)[0] != OUTSIDE
    positions = block + offsets / np.ptp(edges, axis=1)[block]
    # An open axis gets two blocks of spare knots, so that its ends do not meet.
    knots = _KNOTS * (len(edges) + 2 * (not is_closed))
    return nesting._replace(hats=_hats(positions, block != OUTSIDE, knots))


def _hats(positions: Floats, is_used: Bools, count: int) -> Any:
    """Return the hats of knots on a circle, at `positions` that count blocks."""
    points = np.flatnonzero(is_used)
    in_knots = _KNOTS * positions[points, None]
    knots = np.ceil(in_knots - _KNOTS / 2).astype(int) + np.arange(_KNOTS)
    heights = 1 - np.abs(in_knots - knots) / (_KNOTS / 2)
    entries = points.repeat(_KNOTS), knots.ravel() % count
    return scipy.sparse.csr_array((heights.ravel(), entries), (len(positions), count))


def _containing(positions: Floats, edges: Floats, turn: float | None) -> Ints:
    """Return the interval that holds each position. An axis may close after a `turn`."""
    if turn:
        start = np.nanmin(edges)
        positions = start + (positions - start) % turn
    order = np.argsort(edges[:, 0])  # gaps come last
    found = order[(np.searchsorted(edges[order, 0], positions, "right") - 1).clip(0)]
    is_inside = (edges[found, 0] <= positions) & (positions < edges[found, 1])
    return np.where(is_inside, found, OUTSIDE)
