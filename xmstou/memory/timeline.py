"""`Timeline`: the times of a record, as the estimators of memory need them."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from xmstou._types import Floats
from xmstou.coordinates import TIME, Coordinates

_SAME_FREQUENCY = 1e-3  # relative; far above rounding, and far below the step between harmonics
_WHOLE_ENOUGH = 1.01  # two years of 365 days, or of 52 weeks, count as two


class Timeline(NamedTuple):
    """The times of a record's frames, and the frequencies of its yearly and daily cycles."""

    times: Floats  # in mean steps
    frequencies: Floats  # angular, per step

    @classmethod
    def from_coordinates(cls, coordinates: Coordinates, removed: Sequence[float] = ()) -> Timeline:
        """Return the timeline of ordered coordinates.

        `removed` are further frequencies, which a fit has already taken out of the data.
        """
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

    Removing a harmonic costs one Fourier frequency. A short record needs its low frequencies to
    show its memory, so it gets only one harmonic for every two periods that it spans. Further
    harmonics are removed only if they stand out as spectral lines.
    """
    below_nyquist = period / 2 * (1 + _SAME_FREQUENCY)
    # Six harmonics are enough to give each month of a year a mean of its own.
    count = int(min(6, frames / period / 2 * _WHOLE_ENOUGH, below_nyquist))
    return [math.tau * harmonic / period for harmonic in range(1, count + 1)]
