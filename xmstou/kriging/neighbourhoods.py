"""The neighbours of many targets, and the patterns that they repeat."""

from typing import NamedTuple

import numpy as np

from xmstou._types import Array, Bools, Floats, Ints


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
        """Which entries on (target, neighbour) only fill up a row."""
        return np.arange(self.frames.shape[1]) >= self.counts[:, None]

    @property
    def target_indices(self) -> tuple[Ints, Ints]:
        """Where the targets are in an array on (time, place)."""
        return self.target_times, self.target_places

    def take(self, rows: Ints) -> "Neighbourhoods":
        """Return the neighbourhoods of some of the targets."""
        return Neighbourhoods(
            target_times=self.target_times[rows],
            target_places=self.target_places[rows],
            frames=self.frames.take(rows, axis=0),
            places=self.places.take(rows, axis=0),
            counts=self.counts[rows],
        )

    def with_exact_values_first(self, censoring: Floats) -> "Neighbourhoods":
        """Return the same neighbours with the censored ones last, each kind still nearest first.

        The solver approximates each censored value given the neighbours before it. The
        approximation is better if those include all of the exact values.
        """
        priorities = np.abs(censoring[self.frames, self.places])  # 0 if exact, and 1 if censored
        priorities[self.is_padding] = 2
        return self.sorted_by(priorities)

    def sorted_by(self, priorities: Array) -> "Neighbourhoods":
        """Return the same neighbours, with the lowest priorities first and ties as they were."""
        order = np.argsort(priorities, axis=1, kind="stable")
        return self._replace(
            frames=np.take_along_axis(self.frames, order, axis=1),
            places=np.take_along_axis(self.places, order, axis=1),
        )


def distinct_patterns(lag_entries: Ints, target_offsets: Floats, counts: Ints) -> tuple[Ints, Ints]:
    """Return one target for each distinct pattern of neighbours, and each target's pattern.

    Targets with the same pattern have the same lags to and among their neighbours, and so the same
    weights. On (target, neighbour), `lag_entries` encodes the lag from each neighbour to the first.
    On (target, axis), `target_offsets` is the lag from the first neighbour to the target, in steps.

    Rows are compared by a random linear hash of 64 bits, since numbers sort far faster than rows.
    """
    # Offsets that agree to a billionth of a step differ only by rounding, and count as equal.
    offsets = np.rint(np.nan_to_num(target_offsets) * 1e9).astype(np.int64)
    rows = np.column_stack([lag_entries, offsets, counts])
    # An odd factor is invertible modulo 2⁶⁴, so rows that differ in one column never collide.
    factors = np.random.default_rng(0).integers(2**63, size=rows.shape[1]) | 1
    _, examples, patterns = np.unique(rows @ factors, return_index=True, return_inverse=True)
    return examples, patterns
