"""Asks each component of a model how it is drawn, and keeps the answers."""

import collections
import functools
from collections.abc import Callable

from xmstou._types import Floats
from xmstou.model import RandomField, terms_of
from xmstou.model.bases import LevyBasis
from xmstou.model.components import Points
from xmstou.model.distributions import Distribution
from xmstou.model.structure import Structure
from xmstou.simulation import noise
from xmstou.simulation.seeds import Purpose
from xmstou.simulation.source import Source


class Layers:
    """The independent fields whose sum is a model's. It is the `Drawing` that components fill.

    Attributes
    ----------
    jumps, waves : list of Source
        The ambit fields, by what they are made of. A footprint acts on all of them.
    smoothed, sharp : list of Noise
        The other terms, which are added before and after the footprint.
    """

    def __init__(self, model: RandomField) -> None:
        self.jumps: list[Source] = []
        self.waves: list[Source] = []
        self.smoothed: list[noise.Noise] = []
        self.sharp: list[noise.Noise] = []
        self._counts = collections.Counter[Purpose]()
        for component in terms_of(model):
            self._current = self.smoothed if component.is_smoothed else self.sharp
            component.draw(self)

    @property
    def has_more_than_jumps(self) -> bool:
        """Whether a seed has something to name even where the jumps are given."""
        return bool(self.waves or self.smoothed or self.sharp)

    def add_ambit_field(self, structure: Structure, basis: LevyBasis) -> None:
        """Add the integral of a kernel over a Lévy basis."""
        if self._current is self.sharp:
            raise TypeError("A component that adds an ambit field must set is_smoothed = True.")
        if structure.footprint_length and not basis.waves:
            raise ValueError(
                "A footprint with a length is simulated by waves only. Use GaussianBasis(..., "
                "waves=2**14), or give the footprint in steps: Footprint(space=..., steps=...)."
            )
        sources = self.waves if basis.waves else self.jumps
        sources.append(Source(structure, basis, self._next(Purpose.AMBIT_FIELD)))

    def add_white_noise(self, law: float | Distribution) -> None:
        """Add an independent draw at each time and place."""
        self._current.append(noise.WhiteNoise(law, self._next(Purpose.WHITE_NOISE)))

    def add_ornstein_uhlenbeck(self, variance: float, rate: float) -> None:
        """Add an independent Gaussian Ornstein-Uhlenbeck process at each place."""
        number = self._next(Purpose.ORNSTEIN_UHLENBECK)
        self._current.append(noise.OrnsteinUhlenbeck(variance, rate, number))

    def add_values(self, function: Callable[[Points], Floats]) -> None:
        """Add what `function` returns."""
        self._current.append(noise.Values(function, self._next(Purpose.VALUES)))

    def _next(self, purpose: Purpose) -> int:
        """Number the fields of one purpose, so that each gets random numbers of its own."""
        number = self._counts[purpose]
        self._counts[purpose] += 1
        return number


@functools.lru_cache(maxsize=64)
def of_model(model: RandomField) -> Layers:
    """Return a model's layers. Equal models share them, and so all that is cached for a source."""
    return Layers(model)
