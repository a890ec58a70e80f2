"""The lattice that a coordinate lies on: its values in ascending order, with slots for its gaps.

On a lattice, pairs at one lag are a fixed number of slots apart, so they are found by shifting.
"""

from __future__ import annotations

import dataclasses

import numpy as np

from xmstou._types import Bools, Floats, Ints
from xmstou.coordinates.colocation import SINGLE_PRECISION

# Gaps are filled with NaN, so one outlying label could inflate the data without bound. This round
# number limits the growth.
MOST_SLOTS_PER_VALUE = 100

# Tolerances on spacings, as shares of one step.
_JITTER = 0.02  # allowed on an axis that counts as regular; Gaussian latitudes vary by 1%
_NEAR_DUPLICATE = 1e-3  # more than labels are usually rounded, less than any grid refinement


# The local step is the widest of this many spacings, so that a few near-duplicate labels in a row
# do not hide it.
_NEIGHBOURS = 4


@dataclasses.dataclass(frozen=True, eq=False)
class Lattice:
    """An axis in ascending order, with its gaps filled.

    Attributes
    ----------
    index
        For each slot, the position of its value in the data, or -1 for a gap.
    positions
        The coordinate of each slot. Those of gaps are interpolated.
    unit
        The unit of the positions, if it is known.
    regular
        Whether all slots count as one `step` apart.
    periodic
        Whether the first slot follows the last, as on a full circle of longitudes.
    """

    index: Ints
    positions: Floats
    unit: str | None
    regular: bool = True
    periodic: bool = False

    @classmethod
    def through(cls, values: Floats, unit: str | None, single_steps: float) -> Lattice:
        """Return the lattice of distinct values.

        Wider spacings count as gaps if at least the share `single_steps` of all are one step.
        """
        order = np.argsort(values, kind="stable")
        ascending = values[order]
        if len(values) < 3:  # one spacing cannot be uneven
            return cls(order, ascending, unit)
        spacings = np.diff(ascending)

        multiples = _even_multiples(spacings)
        if multiples is not None and (multiples == 1).all():
            return cls(order, ascending, unit)
        if multiples is not None and _are_credible(multiples, single_steps):
            return cls.with_gaps(values, unit, multiples, regular=True)
        multiples = _uneven_multiples(spacings)
        if multiples is not None and _are_credible(multiples, single_steps):
            return cls.with_gaps(values, unit, multiples, regular=False)
        return cls(order, ascending, unit, regular=False)

    @classmethod
    def with_gaps(
        cls, values: Floats, unit: str | None, multiples: Floats, regular: bool
    ) -> Lattice:
        """Return the lattice on which each ascending value is `multiples` slots after the last."""
        order = np.argsort(values, kind="stable")
        occupied = np.append(0, np.cumsum(multiples)).astype(int)
        size = occupied[-1] + 1
        index = np.full(size, -1)
        index[occupied] = order
        positions = np.interp(np.arange(size), occupied, values[order])
        return cls(index, positions, unit, regular)

    @property
    def size(self) -> int:
        """The number of slots."""
        return len(self.index)

    @property
    def occupied(self) -> Ints:
        """The slots that are no gaps."""
        return np.flatnonzero(self.index >= 0)

    @property
    def slots_of_values(self) -> Ints:
        """The slot of each value, in the data's own order."""
        occupied = self.occupied
        return np.asarray(occupied[np.argsort(self.index[occupied])])

    @property
    def step(self) -> float:
        """The mean spacing, or 1 for a single slot."""
        if self.size == 1:
            return 1.0
        mean = (self.positions[-1] - self.positions[0]) / (self.size - 1)
        return float(f"{mean:.13g}")  # the last digits are rounding: 0.1, not 0.09999999999999998

    @property
    def bounds(self) -> Floats:
        """From each value to the midpoints on either side of it, in the data's own order.

        The outer cells reach as far outwards as inwards, and a lone value has no width.
        """
        if self.size == 1:
            return np.zeros((1, 2))
        halves = np.pad(np.diff(self.positions) / 2, 1, "edge")
        return np.asarray(np.column_stack([-halves[:-1], halves[1:]])[self.slots_of_values])

    def separation(self, steps: int) -> float:
        """Return the mean separation of the values that are `steps` slots apart."""
        if not self.regular and steps < self.size:
            positions = np.where(self.index < 0, np.nan, self.positions)
            separations = positions[steps:] - positions[: self.size - steps]
            known = separations[~np.isnan(separations)]
            if known.size:
                return float(known.mean())
        return float(steps * self.step)

    def position_at(self, slots: Ints) -> Floats:
        """Return the position of each slot; NaN off the axis."""
        inside = (slots >= 0) & (slots < self.size)
        return np.where(inside, self.positions.take(slots, mode="clip"), np.nan)

    def gap(self, steps: Ints, anchors: Ints) -> Floats:
        """Return the signed change of position over `steps` slots from each of the `anchors`.

        The result is on (steps, anchors), with NaN off the axis. If the anchor makes no difference,
        as on a regular lattice, it has one column.
        """
        if self.regular or not steps.any():
            return np.asarray(steps[:, None] * self.step, float)
        return self.position_at(anchors + steps[:, None]) - self.positions[anchors]

    def coordinate(self, dim: str) -> tuple[str, Floats, dict[str, str]]:
        """Return the positions in the form that xarray takes for a coordinate."""
        attrs = {"units": self.unit} if self.unit else {}
        return dim, self.positions, attrs


def _are_credible(multiples: Floats, single_steps: float) -> bool:
    """Tell whether enough of the spacings are one step, and the gaps are not too wide."""
    value_count = len(multiples) + 1
    if multiples.sum() > MOST_SLOTS_PER_VALUE * value_count:
        return False
    return bool(np.mean(multiples == 1) >= single_steps)


def _even_multiples(spacings: Floats) -> Floats | None:
    """Return how many steps each spacing is, if all are whole multiples of the smallest."""
    is_single = spacings < 1.5 * spacings.min()  # nearer to one step than to two
    multiples = np.rint(spacings / spacings[is_single].mean())
    # The whole span gives the step more exactly than the single steps do.
    step = spacings.sum() / multiples.sum()
    largest_error = np.abs(spacings - multiples * step).max()
    return multiples if largest_error <= _JITTER * step else None


def _uneven_multiples(spacings: Floats) -> Floats | None:
    """Return how many steps each spacing is, if nearly all are about one step or isolated gaps.

    On a stretched axis the wide spacings follow one another, so they do not count as gaps.
    """
    ratios = spacings / np.median(spacings)
    is_single = np.abs(ratios - 1) <= 0.25  # half-way to 1.5, which could be one step or two
    is_wide = np.rint(ratios) > 1
    precedes_single = np.append(is_single[1:], False)
    follows_single = np.append(False, is_single[:-1])
    is_lone_gap = is_wide & (precedes_single | follows_single)

    # Lower shares than these would find gaps on stretched or random axes.
    if is_single.mean() < 0.5:
        return None
    if (is_single | is_lone_gap).mean() < 0.9:
        return None
    if is_lone_gap.sum() < is_wide.sum() / 2:  # most wide spacings come in runs
        return None
    multiples = np.maximum(np.rint(spacings / spacings[is_single].mean()), 1)
    return np.where(is_wide, multiples, 1.0)


def near_duplicates(ascending: Floats) -> Bools:
    """Tell for each spacing whether it lies between two labels for one place.

    Joining files whose labels were rounded differently gives such pairs. They are far closer than
    the labels on either side, and are too many or too orderly to be chance on an uneven axis.
    """
    spacings = np.diff(ascending)
    nowhere = np.zeros(len(spacings), bool)
    if len(spacings) < 2 or spacings.min() >= _JITTER * spacings.max():
        return nowhere

    step = _local_steps(spacings)
    # Far from zero, labels that were once float32 are rounded by more than the usual share.
    single_precision = SINGLE_PRECISION * np.abs(ascending[1:])
    is_close: Bools = spacings < np.clip(single_precision, _NEAR_DUPLICATE * step, _JITTER * step)
    if not is_close.any():
        return nowhere
    if is_close.mean() > 0.1:  # random positions give far fewer very close pairs
        return is_close
    others_are_regular = _even_multiples(spacings[~is_close]) is not None
    return is_close if others_are_regular else nowhere


def _local_steps(spacings: Floats) -> Floats:
    """Return the step around each spacing: the lesser of the widest before and the widest after."""
    padded = np.pad(spacings, _NEIGHBOURS, "reflect")
    widest = np.lib.stride_tricks.sliding_window_view(padded, _NEIGHBOURS).max(axis=1)
    widest_before = widest[: len(spacings)]
    widest_after = widest[_NEIGHBOURS + 1 :]
    return np.asarray(np.minimum(widest_before, widest_after))
