"""Evaluates a field as the sum of its jumps."""

import dataclasses
import threading
from collections.abc import Iterator

import numpy as np

from xmstou._types import Floats
from xmstou.coordinates.domain.domain import Domain
from xmstou.model import RandomField
from xmstou.simulation.jumps import batches, cuts, painters
from xmstou.simulation.jumps.tables import RATE, TIME
from xmstou.simulation.jumps.truncation import Truncation


@dataclasses.dataclass(frozen=True, eq=False)
class JumpEngine:
    """Shot noise: Y(x, t) is the sum of ``size * exp(-rate * age)`` over the jumps that reach it.

    This is Algorithm 1 of Nguyen and Veraart, "Bridging between short-range and long-range
    dependence with mixed spatio-temporal Ornstein-Uhlenbeck processes", turned inside out: each
    jump is painted onto the points that it reaches. Without `given` jumps, the seed names them.
    """

    model: RandomField
    seed: int
    cut: Truncation
    given: Floats | None = None

    @property
    def is_heavy(self) -> bool:
        """Whether it holds given jumps, which may be many."""
        return self.given is not None

    def cuts(self, domain: Domain, pieces: int = 1) -> list[list[slice]]:
        """Return slices along each strip; for at least `pieces` if it can be cut so finely."""
        return cuts.of_domain(domain, pieces)

    def evaluate(
        self, key: np.uint64, domain: Domain, out: Floats, cancelled: threading.Event | None
    ) -> None:
        """Set the contiguous `out` on the domain with its margins. Stop early once `cancelled`."""
        from xmstou.simulation.jumps.kernels.finish import integrate_runs

        painter = painters.of_domain(domain, self.model)
        times, inverse = painters.ascending(domain.strips[0].values)
        lifetime, constant, quantum = self.cut
        shape = batches.shape_of(self.model, domain, lifetime)
        sums = np.zeros((len(times), painter.columns + 1, painter.stride), np.int64)
        everywhere = np.zeros(len(times), np.int64)
        if self.given is None:
            found = batches.drawn(self.model, key, shape, batches.target_of(times, painter))
        else:
            found = _alive(self.given, times, lifetime)
        for batch in found:
            frames = batches.frames_of(batch, times, shape)
            for balls, count in batches.aged(batch, frames, times, shape, quantum):
                if cancelled is not None and cancelled.is_set():
                    return
                painter.paint(balls, count, sums, everywhere)

        in_order, layout = (
            painter.in_order and inverse is None,
            (len(times), painter.columns, painter.rows),
        )
        values = out.reshape(layout) if in_order else np.empty(layout)
        integrate_runs(
            sums, everywhere, quantum, constant, np.empty(painter.rows, np.int64), values
        )
        if not in_order:
            out[...] = painters.restore(painter.arrange(values), [inverse], 0)


def _alive(given: Floats, times: Floats, lifetime: float) -> Iterator[Floats]:
    for start in range(0, len(given), batches.JUMPS_PER_BATCH):
        some = given[start : start + batches.JUMPS_PER_BATCH]
        yield some[
            (some[:, TIME] <= times[-1]) & (some[:, TIME] + lifetime / some[:, RATE] >= times[0])
        ]
