"""The field that a model and a seed name: its ambit fields, then the footprint, then the noise."""

import dataclasses
import math
import threading
from collections.abc import Sequence

import numpy as np

from xmstou._types import Array, Floats, Ints
from xmstou.coordinates.domain.domain import Domain
from xmstou.model import RandomField, structure_of
from xmstou.simulation import budget, footprint, layers, noise
from xmstou.simulation.jumps import cuts
from xmstou.simulation.jumps.engine import GivenJumps, JumpEngine
from xmstou.simulation.waves.engine import WaveEngine


@dataclasses.dataclass(frozen=True, eq=False)
class Realisation:
    """All that a task needs to evaluate any piece of a field.

    It is small when pickled. Engines and their tables follow from it, and each process caches them.

    Attributes
    ----------
    model, seed, tol
        As in `xmstou.simulate`.
    given
        For each ambit field of jumps, the jumps to paint. Without them, the seed names the jumps.
    jump_steps_per_point
        The work of the jumps, as far as it should count when a field with waves is cut.
    """

    model: RandomField
    seed: int
    tol: float
    given: tuple[GivenJumps, ...] | None = None
    jump_steps_per_point: float = 0.0

    def work(self, domain: Domain) -> list[budget.Work]:
        """Return the work of each engine for one field."""
        return [engine.work(domain) for engine in self._engines()]

    def balanced_for(self, domain: Domain) -> "Realisation":
        """Return the same field, to be cut with regard to the work of both jumps and waves."""
        if not layers.of_model(self.model).waves:
            return self
        steps = sum(engine.work(domain).steps for engine in self._jump_engines())
        return dataclasses.replace(self, jump_steps_per_point=steps / math.prod(domain.shape))

    def cuts(self, domain: Domain, pieces: int = 1) -> list[list[slice]]:
        """Return slices along each strip; for at least so many `pieces`, if that changes no bit.

        Jumps give the same bits in any pieces. Waves do not, so their cuts must not depend on the
        number of cores.
        """
        if sources := layers.of_model(self.model).waves:
            return WaveEngine(tuple(sources), self.tol).cuts(domain, self.jump_steps_per_point)
        return cuts.of_domain(domain, pieces)

    def fill(
        self, key: np.uint64, domain: Domain, out: Array, cancelled: threading.Event | None
    ) -> None:
        """Set `out`, which lies on the domain's own points. Stop early once `cancelled`."""
        terms = layers.of_model(self.model)
        is_filtered = any(strip.keep is not None for strip in domain.strips)
        in_place = not is_filtered and out.dtype == np.float64 and out.flags.c_contiguous
        values = out if in_place else np.empty(domain.padded_shape)

        first, *later = self._engines()
        first.evaluate(key, domain, values, cancelled)
        if later:
            term = np.zeros_like(values)
            for engine in later:
                engine.evaluate(key, domain, term, cancelled)
                if cancelled is not None and cancelled.is_set():
                    return
                values += term
        if terms.smoothed:
            self._add_noise(terms.smoothed, key, domain, values, sensors=None)  # part of the field
        if is_filtered:
            values = footprint.smooth(values, domain)
        if terms.sharp:
            points = domain.without_margins()
            self._add_noise(terms.sharp, key, points, values, points.sensor_of_points())
        if not in_place:
            out[...] = values

    def _engines(self) -> list[JumpEngine | WaveEngine]:
        """Return an engine for each ambit field of jumps, and one for all the waves."""
        engines: list[JumpEngine | WaveEngine] = [*self._jump_engines()]
        if sources := layers.of_model(self.model).waves:
            engines.append(WaveEngine(tuple(sources), self.tol))
        return engines

    def _jump_engines(self) -> list[JumpEngine]:
        sources = layers.of_model(self.model).jumps
        if self.given is None:
            return [JumpEngine.drawing(source, self.tol) for source in sources]
        return [
            JumpEngine(source, jumps.truncation, jumps.table)
            for source, jumps in zip(sources, self.given, strict=True)
        ]

    def _add_noise(
        self,
        terms: Sequence[noise.Noise],
        key: np.uint64,
        domain: Domain,
        values: Floats,
        sensors: Ints | None,
    ) -> None:
        piece = noise.Piece(key, domain, structure_of(self.model).metric, sensors)
        by_time_and_place = values.reshape(len(values), -1)
        for term in terms:
            term.add_to(by_time_and_place, piece)
