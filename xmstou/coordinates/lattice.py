"""The regular lattice that a coordinate lies on, with its gaps."""

from __future__ import annotations

import dataclasses

import numpy as np

from xmstou._types import Bools, Floats, Ints

MOST_SLOTS_PER_VALUE = 100
_JITTER = 0.02  # of a step, on an axis that counts as regular; Gaussian latitudes vary by 1%
_SLIGHTLY_UNEVEN = 0.25  # of a step: half-way to a spacing that could be either of two multiples
_TWIN = 1e-3  # of a step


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

    def separation(self, steps: int) -> float:
        """Return the mean separation of the values that are `steps` slots apart."""
        if not self.regular and steps < self.size:
            places = np.where(self.index < 0, np.nan, self.positions)
            gaps = places[steps:] - places[: self.size - steps]
            if (known := ~np.isnan(gaps)).any():
                return float(gaps[known].mean())
        return float(steps * self.step)

    def position_at(self, slots: Ints) -> Floats:
        """Return the position of each slot; NaN off the axis."""
        inside = (slots >= 0) & (slots < self.size)
        return np.where(inside, self.positions[slots * inside], np.nan)

    def gap(self, steps: Ints, anchors: Ints) -> Floats:
        """Return the signed change of position, on (steps, anchors or 1); NaN off the axis."""
        if self.regular or not steps.any():
            return np.asarray(steps[:, None] * self.step, float)
        return self.position_at(anchors + steps[:, None]) - self.positions[anchors]

    def coordinate(self, dim: str) -> tuple[str, Floats, dict[str, str]]:
        """Return the positions in the form that xarray takes for a coordinate."""
        return dim, self.positions, {"units": self.unit} if self.unit else {}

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
        for count_steps, regular in ((_even_multiples, True), (_uneven_multiples, False)):
            if (
                (multiples := count_steps(spacings)) is not None
                and np.mean(multiples == 1) >= single_steps
                and multiples.sum() <= MOST_SLOTS_PER_VALUE * len(values)
            ):
                return cls.with_gaps(values, unit, multiples, regular)
        return cls(order, ascending, unit, regular=False)

    @classmethod
    def with_gaps(
        cls, values: Floats, unit: str | None, multiples: Floats, regular: bool
    ) -> Lattice:
        """Return the lattice on which each ascending value is `multiples` slots after the last."""
        order = np.argsort(values, kind="stable")
        slots = np.append(0, np.cumsum(multiples)).astype(int)
        index = np.full(slots[-1] + 1, -1)
        index[slots] = order
        return cls(index, np.interp(np.arange(len(index)), slots, values[order]), unit, regular)


def _even_multiples(spacings: Floats) -> Floats | None:
    """How many steps each spacing is, if all are whole multiples of the smallest."""
    base = spacings[spacings < 1.5 * spacings.min()].mean()
    multiples = np.rint(spacings / base)
    step = spacings.sum() / multiples.sum()
    return multiples if np.abs(spacings - multiples * step).max() <= _JITTER * step else None


def _uneven_multiples(spacings: Floats) -> Floats | None:
    """How many steps each spacing is, if nearly all are about one step or else lone gaps.

    On a stretched axis wide spacings follow one another, and they are no gaps.
    """
    ratios = spacings / np.median(spacings)
    multiples = np.maximum(np.rint(ratios), 1)
    single, wide = np.abs(ratios - 1) <= _SLIGHTLY_UNEVEN, multiples > 1
    beside_single = np.append(single[1:], False) | np.append(False, single[:-1])
    if np.mean(single | (wide & beside_single)) < 0.9 or np.mean(single) < 0.5:
        return None
    multiples = np.maximum(np.rint(spacings / spacings[single].mean()), 1)
    return (
        np.where(wide, multiples, 1.0) if (wide & beside_single).sum() >= wide.sum() / 2 else None
    )


def rounding_twins(ascending: Floats) -> Bools:
    """Tell for each spacing whether it lies between two labels for one place.

    Joining files whose labels were rounded differently gives such twins. They are far closer than
    the labels on either side, and are too many or too orderly to be chance on an uneven axis.
    """
    spacings = np.diff(ascending)
    if len(spacings) < 2:
        return np.zeros(len(spacings), bool)
    nearby = np.lib.stride_tricks.sliding_window_view(np.pad(spacings, 4, "reflect"), 4).max(axis=1)
    step = np.minimum(nearby[: len(spacings)], nearby[5:])
    single_precision = np.finfo(np.float32).eps * np.abs(ascending[1:])
    twins: Bools = spacings < np.clip(single_precision, _TWIN * step, _JITTER * step)
    if twins.any() and (twins.mean() > 0.1 or _even_multiples(spacings[~twins]) is not None):
        return twins
    return np.zeros(len(spacings), bool)
