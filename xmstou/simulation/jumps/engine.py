"""Evaluates an ambit field as the sum of its jumps."""

import dataclasses
import threading
from collections.abc import Iterator
from typing import NamedTuple, Self

import numpy as np

from xmstou._types import Floats
from xmstou.coordinates.domain.domain import Domain
from xmstou.model.components import AmbitField
from xmstou.simulation.jumps import batches, cost, painters
from xmstou.simulation.jumps.tables import RATE, SLACK, TIME
from xmstou.simulation.jumps.truncation import Truncation, for_tolerance


class GivenJumps(NamedTuple):
    """Jumps from a catalogue, in scaled space, and how long they live."""

    table: Floats
    truncation: Truncation


@dataclasses.dataclass(frozen=True, eq=False)
class JumpEngine:
    """Shot noise: `Y(x, t) = Σ amplitude exp(-rate age)` over the jumps that reach the point.

    The paper's Algorithm 1 loops over the points, and sums the jumps that reach each one. This
    engine loops over the jumps, and adds each to the points that it reaches. Sums are kept in
    integers, so their order changes no bit. Unless jumps are `given`, they are drawn from a key.

    References
    ----------
    Nguyen and Veraart, "Bridging between short-range and long-range dependence with mixed
    spatio-temporal Ornstein-Uhlenbeck processes".
    """

    source: AmbitField
    truncation: Truncation
    given: Floats | None = None

    @classmethod
    def drawing(cls, source: AmbitField, tol: float) -> Self:
        """Return the engine that draws its own jumps, with errors of `tol` standard deviations."""
        return cls(source, for_tolerance(source, tol))

    def steps(self, domain: Domain) -> float:
        """Return the work of one field, or refuse coordinates that floats cannot resolve."""
        if self.given is None:
            return cost.estimate(self.source, domain, self.truncation.lifetime)
        return cost.of_given(self.given, self.source, domain, self.truncation.lifetime)

    def expected_jumps(self, domain: Domain) -> float:
        """Return how many of the jumps that it draws are expected to reach the domain."""
        return cost.expected_jumps(self.source, domain, self.truncation.lifetime)

    def why_costly(self, domain: Domain) -> str:
        """Return the likely cause of too much work, and a remedy."""
        if self.given is not None:
            return f"It has {len(self.given):.1e} jumps. Paint fewer jumps, or a smaller grid."
        cause = cost.likely_cause(self.source, domain)
        return f"It has {self.expected_jumps(domain):.1e} jumps. {cause}"

    def evaluate(
        self, key: np.uint64, domain: Domain, out: Floats, cancelled: threading.Event
    ) -> None:
        """Set the contiguous `out` on the domain with its margins. Stop early once `cancelled`."""
        from xmstou.simulation.jumps.kernels.finish import integrate_runs

        painter = painters.of_domain(domain, self.source.metric)
        times, time_order = painters.ascending(domain.times)
        lifetime, constant, quantum = self.truncation
        shape = batches.shape_of(self.source, domain, lifetime)
        if self.given is None:
            jumps = batches.drawn(self.source, key, shape, painter.target(times))
        else:
            jumps = _alive(self.given, times, lifetime)

        # A ball adds its value where a run starts, and takes it away one past the run's end.
        differences = np.zeros((len(times), painter.columns + 1, painter.stride), np.int64)
        everywhere = np.zeros(len(times), np.int64)  # from the balls that cover a whole frame
        for batch in jumps:
            frames = batches.frames_of(batch, times, shape)
            for balls, count in batches.aged(batch, frames, times, shape, quantum):
                if cancelled.is_set():
                    return
                painter.paint(balls, count, differences, everywhere)

        painted_shape = (len(times), painter.columns, painter.rows)
        in_place = painter.in_order and time_order is None
        values = out.reshape(painted_shape) if in_place else np.empty(painted_shape)
        scratch = np.empty(painter.rows, np.int64)
        integrate_runs(differences, everywhere, quantum, constant, scratch, values)
        if not in_place:
            out[...] = painters.restore(painter.arrange(values), [time_order], first_axis=0)

    def jumps_that_reach(self, key: np.uint64, domain: Domain) -> Iterator[Floats]:
        """Yield in batches those of a key's jumps that reach a point of the domain."""
        painter = painters.of_domain(domain, self.source.metric)
        times = np.unique(domain.times)
        shape = batches.shape_of(self.source, domain, self.truncation.lifetime)
        for batch in batches.drawn(self.source, key, shape, painter.target(times)):
            frames = batches.frames_of(batch, times, shape)
            if not shape.velocity.any():
                # Without drift a jump's last ball contains its earlier ones, so only it is tested.
                first_frames, stop_frames = frames.T
                first_frames[:] = stop_frames - 1
            reaches = np.zeros(len(batch), bool)
            for balls, count in batches.aged(batch, frames, times, shape, quantum=1.0):
                distances = painter.distance(balls.centre[:count])
                touching = distances <= balls.radius[:count] * SLACK
                reaches[balls.origins[balls.jump[:count][touching]]] = True
            yield batch[reaches]


def _alive(given: Floats, times: Floats, lifetime: float) -> Iterator[Floats]:
    """Yield in batches the given jumps whose lives overlap the ascending times."""
    for start in range(0, len(given), batches.JUMPS_PER_BATCH):
        batch = given[start : start + batches.JUMPS_PER_BATCH]
        births = batch[:, TIME]
        deaths = births + lifetime / batch[:, RATE]
        yield batch[(births <= times[-1]) & (deaths >= times[0])]
