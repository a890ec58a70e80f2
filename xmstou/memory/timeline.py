"""`Timeline`: the times of a record, as the estimators of memory need them."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from xmstou._types import Floats
from xmstou.coordinates import TIME, Coordinates

_MOST_HARMONICS = 6  # they give each month of a year a mean of its own
_SAME_FREQUENCY = 1e-3  # relative; far above rounding, and far below the step between harmonics


class Timeline(NamedTuple):
    """Evenly numbered frames, and the cycles that their calendar leads one to expect."""

    times: Floats  # in mean steps
    frequencies: Floats  # angular, per step

    @classmethod
    def from_coordinates(cls, coordinates: Coordinates, removed: Sequence[float] = ()) -> Timeline:
        """Return that of coordinates in order. `removed` are frequencies that the data lost."""
        lattice = coordinates.lattices[TIME]
        frequencies = list(removed)
        time = coordinates.time
        if time is not None and time.unit is not None and lattice.unit is not None:
            for cycle in ("year", "d"):
                period = time.factor(cycle, lattice.unit) / lattice.step
                frequencies += [
                    frequency
                    for frequency in _harmonics(period, lattice.size)
                    if not np.isclose(frequency, frequencies, _SAME_FREQUENCY, 0).any()
                ]
        times = (lattice.positions - lattice.positions[0]) / lattice.step
        return cls(times, np.array(frequencies))


def _harmonics(period: float, frames: int) -> list[float]:
    """The frequencies of a cycle's first harmonics, up to the Nyquist frequency.

    Each takes a Fourier frequency with it. A record of few periods needs its lowest ones for the
    memory, so it gets one harmonic for every two periods. Others go only if they stand out.
    """
    below_nyquist = period / 2 * (1 + _SAME_FREQUENCY)
    count = int(min(_MOST_HARMONICS, frames / period / 2, below_nyquist))
    return [math.tau * harmonic / period for harmonic in range(1, count + 1)]
