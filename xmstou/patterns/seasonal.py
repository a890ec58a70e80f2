"""Amplitudes whose persistence changes through the year.

Each season has stationary dynamics of its own, and all are driven by the same innovations. At any
time the amplitudes are a blend of the two nearest seasons' realisations. So droughts can last in
one season and pass quickly in another, while the amplitudes keep their variance.

References
----------
Priestley (1965), Evolutionary spectra and non-stationary processes, Journal of the Royal
Statistical Society B 27, 204-237.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from xmstou._types import Floats, Ints
from xmstou.patterns.dynamics import Dynamics


class SeasonalDynamics(NamedTuple):
    """The dynamics of evenly spaced seasons, of which the first lies at New Year.

    A step lasts `years_per_step`, and the step 0 lies at `first_year`. One season may serve all.
    """

    by_season: Sequence[Dynamics]
    first_year: float = 0.0
    years_per_step: float = 0.0

    def positions(self, steps: Floats) -> Floats:
        """Return where some steps lie among the seasons."""
        years = self.first_year + np.nan_to_num(steps) * self.years_per_step
        return np.asarray(years % 1 * len(self.by_season))

    def nearest(self, steps: Floats) -> Ints:
        """Return the number of each step's season."""
        return np.rint(self.positions(steps)).astype(np.int64) % len(self.by_season)

    def draw(self, key: np.uint64, steps: Floats) -> Floats:
        """Return one realisation on (time, pattern). It is the same whatever the other `steps`."""
        count = len(self.by_season)
        amplitudes = np.zeros((len(steps), self.by_season[0].count))
        positions = self.positions(steps)
        for season, dynamics in enumerate(self.by_season):
            shares = np.interp(positions, range(count), np.eye(count)[season], period=count)
            if (times := np.flatnonzero(shares)).size:
                amplitudes[times] += shares[times, None] * dynamics.draw(key, steps[times])
        return amplitudes
