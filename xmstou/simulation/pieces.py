"""Fills one piece of a field: an engine's values, then the footprint, then the noise."""

import threading
from typing import Protocol

import numpy as np

from xmstou._types import Array, Floats
from xmstou.coordinates.domain.domain import Domain
from xmstou.model import RandomField
from xmstou.simulation import footprint, noise


class Engine(Protocol):
    """A way to evaluate the unsmoothed field that a model and a seed name."""

    @property
    def model(self) -> RandomField:
        """The model."""

    @property
    def seed(self) -> int:
        """The seed, from which each replicate's key follows."""

    @property
    def is_heavy(self) -> bool:
        """Whether it holds so much that tasks should not each carry a copy."""

    def cuts(self, domain: Domain, pieces: int = 1) -> list[list[slice]]:
        """Return slices along each strip; for so many `pieces`, if that suits the engine."""

    def evaluate(
        self, key: np.uint64, domain: Domain, out: Floats, cancelled: threading.Event | None
    ) -> None:
        """Set the contiguous `out` on the domain with its margins. Stop early once `cancelled`."""


def fill(
    engine: Engine, key: np.uint64, domain: Domain, out: Array, cancelled: threading.Event | None
) -> None:
    """Set `out`, which lies on the domain's own points."""
    filtered = any(strip.keep is not None for strip in domain.strips)
    in_place = not filtered and out.dtype == np.float64 and out.flags.c_contiguous
    values = out if in_place else np.empty(domain.padded_shape)
    engine.evaluate(key, domain, values, cancelled)
    if filtered:
        values = footprint.smooth(values, domain)
    if noise.is_in(engine.model):
        noise.add_to(engine.model, key, domain.without_margins(), values)
    if not in_place:
        out[...] = values
