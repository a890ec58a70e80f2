"""Fills one piece of a field: first its ambit fields, then the footprint, and last the noise."""

import dataclasses
import math
import threading
from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
import scipy

from xmstou._types import Array, Floats, Ints
from xmstou.coordinates.domain.domain import Domain
from xmstou.model import RandomField, leading_field_of
from xmstou.model.ambits.base import Metric
from xmstou.model.footprint import filter_weights
from xmstou.simulation import layers, noise
from xmstou.simulation.jumps import cuts
from xmstou.simulation.jumps.engine import GivenJumps, JumpEngine
from xmstou.simulation.waves.engine import WaveEngine

Engine: TypeAlias = JumpEngine | WaveEngine


@dataclasses.dataclass(frozen=True, eq=False)
class Realisation:
    """All that a task needs to evaluate any piece of a field.

    It is small when pickled, because each process builds and caches the engines' tables itself.

    Attributes
    ----------
    model, seed, tol
        As in `xmstou.simulate`.
    given
        For each ambit field of jumps, its part of a catalogue. None if the jumps are to be drawn.
    jump_steps_per_point
        The work of the jumps, which adds to that of any waves when the field is cut into pieces.
    """

    model: RandomField
    seed: int
    tol: float
    given: tuple[GivenJumps, ...] | None = None
    jump_steps_per_point: float = 0.0

    def steps(self, domain: Domain) -> float:
        """Return the engines' steps of work for one field."""
        return sum(engine.steps(domain) for engine in self.engines())

    def balanced_for(self, domain: Domain) -> "Realisation":
        """Return the same field, to be cut with regard to the work of both jumps and waves."""
        if not layers.of_model(self.model).waves:
            return self
        steps = sum(engine.steps(domain) for engine in self._jump_engines())
        return dataclasses.replace(self, jump_steps_per_point=steps / math.prod(domain.shape))

    def cuts(self, domain: Domain, pieces: int = 1) -> list[list[slice]]:
        """Return the slices along each strip that cut the domain into pieces.

        A field of jumps is the same bit for bit however it is cut, so it gets at least so many
        `pieces`. The rounding of waves depends on the cuts, so their cuts ignore that number, which
        differs between machines.
        """
        if sources := layers.of_model(self.model).waves:
            return WaveEngine(tuple(sources), self.tol).cuts(domain, self.jump_steps_per_point)
        return cuts.of_domain(domain, pieces)

    def fill(self, key: np.uint64, domain: Domain, out: Array, cancelled: threading.Event) -> None:
        """Set `out`, which lies on the domain's own points. Stop early once `cancelled`."""
        terms = layers.of_model(self.model)
        is_filtered = any(strip.keep is not None for strip in domain.strips)
        in_place = not is_filtered and out.dtype == np.float64 and out.flags.c_contiguous
        values = out if in_place else np.empty(domain.padded_shape)

        first, *later = self.engines()
        first.evaluate(key, domain, values, cancelled)
        if later:
            term = np.zeros_like(values)
            for engine in later:
                engine.evaluate(key, domain, term, cancelled)
                if cancelled.is_set():
                    return
                values += term
        if terms.smoothed:
            # These terms are part of the field itself, so all sensors at a place share them.
            self._add_noise(terms.smoothed, key, domain, values, sensors=None)
        if is_filtered:
            values = _under_footprint(values, domain)
        if terms.sharp:
            points = domain.without_margins()
            self._add_noise(terms.sharp, key, points, values, points.sensor_of_points())
        if not in_place:
            out[...] = values

    def engines(self) -> list[Engine]:
        """Return an engine for each ambit field of jumps, and one for all the waves."""
        engines: list[Engine] = [*self._jump_engines()]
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
        # Noise is a hash of the scaled positions, so a stable seed must keep the speeds out of it.
        unscaled = Metric(np.ones(self.model.ndim))
        metric = unscaled if self.model.stable_seed else leading_field_of(self.model).metric
        piece = noise.Piece(key, domain, metric, sensors)
        by_time_and_place = values.reshape(len(values), -1)
        for add_term in terms:
            add_term(piece, by_time_and_place)


def _under_footprint(values: Floats, domain: Domain) -> Floats:
    """Smooth the values along each strip that has margins, and drop the margins."""
    for axis, strip in enumerate(domain.strips):
        if strip.keep is None:
            continue
        filtered = scipy.ndimage.correlate1d(values, filter_weights(strip.width), axis)
        if strip.role == "lat":
            # A pole is one point, so all of its longitudes must keep the same value.
            at_poles = np.abs(strip.values) == 90
            filtered[:, :, at_poles] = values[:, :, at_poles]
        values = filtered.take(strip.keep, axis)
    return values
