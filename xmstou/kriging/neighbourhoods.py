"""The neighbours of many targets, and the patterns that they repeat."""

from typing import NamedTuple

import numpy as np

from xmstou._types import Bools, Floats, Ints

# Offsets that agree to a billionth of a step differ only by rounding, and count as one pattern.
_QUANTA_PER_STEP = 1e9


class Neighbourhoods(NamedTuple):
    """Some targets, and the data from which each is predicted.

    Attributes
    ----------
    target_times, target_places : ndarray
        Each target's indices among the targets' times and places.
    frames, places : ndarray
        The neighbours' indices among the data's, on (target, neighbour).
    counts : ndarray
        How many neighbours each target has. The rest of its row is padding.
    """

    target_times: Ints
    target_places: Ints
    frames: Ints
    places: Ints
    counts: Ints

    @property
    def is_padding(self) -> Bools:
        """Which entries on (target, neighbour) are no neighbours."""
        return np.arange(self.frames.shape[1]) >= self.counts[:, None]

    def take(self, rows: Ints) -> "Neighbourhoods":
        """Return the neighbourhoods of some of the targets."""
        return Neighbourhoods(
            target_times=self.target_times[rows],
            target_places=self.target_places[rows],
            frames=self.frames.take(rows, axis=0),
            places=self.places.take(rows, axis=0),
            counts=self.counts[rows],
        )

    def gather(self, values: Floats) -> Floats:
        """Return values on (frame, place) at the neighbours, on (target, neighbour)."""
        return values[self.frames, self.places]

    def with_exact_values_first(self, censoring: Floats) -> "Neighbourhoods":
        """Return the same neighbours with the censored ones last, each kind still nearest first.

        The solver approximates each censored value in view of the neighbours before it. That is
        more accurate when it has seen all of the exact values.
        """
        turns = np.abs(self.gather(censoring))  # 0 if exact, and 1 if censored
        turns[self.is_padding] = 2
        order = np.argsort(turns, axis=1, kind="stable")
        return self._replace(
            frames=np.take_along_axis(self.frames, order, axis=1),
            places=np.take_along_axis(self.places, order, axis=1),
        )


class Patterns(NamedTuple):
    """A row that stands for each distinct pattern of neighbours, and each target's pattern."""

    representatives: Ints
    of_targets: Ints

    @classmethod
    def all_distinct(cls, count: int) -> "Patterns":
        """Return a pattern for each of so many targets."""
        return cls(representatives=np.arange(count), of_targets=np.arange(count))

    @classmethod
    def find(cls, lag_entries: Ints, target_offsets: Floats, counts: Ints) -> "Patterns":
        """Group the targets whose neighbours lie alike, to each other and to the target.

        `lag_entries` codes the lag between each neighbour and the first, on (target, neighbour).
        `target_offsets` is the lag from the first to the target, in steps, on (target, axis).

        Rows are compared by a random linear hash of 64 bits, since one number sorts far quicker
        than a row does.
        """
        offsets = np.rint(np.nan_to_num(target_offsets) * _QUANTA_PER_STEP).astype(np.int64)
        rows = np.column_stack([lag_entries, offsets, counts])
        # An odd factor is invertible modulo 2⁶⁴, so rows that differ in one column never collide.
        factors = np.random.default_rng(0).integers(2**63, size=rows.shape[1]) | 1
        _, firsts, inverse = np.unique(rows @ factors, return_index=True, return_inverse=True)
        return cls(representatives=firsts, of_targets=inverse)
