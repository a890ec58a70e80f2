"""Asks each component of a model how it is drawn, and keeps the answers."""

import collections
import dataclasses
import functools
from collections.abc import Callable

from xmstou._types import Floats
from xmstou.model import RandomField, terms_of
from xmstou.model.components import AmbitField, DrawingPoints
from xmstou.model.distributions import Distribution
from xmstou.simulation import noise
from xmstou.simulation.seeds import Purpose


class Layers:
    """The independent fields whose sum is the model's field.

    Each component adds its own, by the methods of the protocol `Drawing`.

    Attributes
    ----------
    jumps, waves : list of AmbitField
        The ambit fields that each engine simulates. A footprint smooths all of them.
    smoothed, sharp : list of Noise
        The terms of noise that are added before the footprint is applied, and after it.
    """

    def __init__(self, model: RandomField) -> None:
        self.jumps: list[AmbitField] = []
        self.waves: list[AmbitField] = []
        self.smoothed: list[noise.Noise] = []
        self.sharp: list[noise.Noise] = []
        self._counts = collections.Counter[Purpose]()
        for component in terms_of(model):
            self._current = self.smoothed if component.is_smoothed else self.sharp
            component.draw(self)

    @property
    def has_more_than_jumps(self) -> bool:
        """Whether the field needs random numbers even if its jumps are given."""
        return bool(self.waves or self.smoothed or self.sharp)

    def add_ambit_field(self, field: AmbitField) -> None:
        """Add the integral of a kernel over a Lévy basis."""
        if self._current is self.sharp:
            raise TypeError("A component that adds an ambit field must set is_smoothed = True.")
        if field.footprint_length and not field.basis.waves:
            raise ValueError(
                "A footprint with a length is simulated by waves only. Use GaussianBasis(..., "
                "waves=2**14), or give the footprint in steps: Footprint(space=..., steps=...)."
            )
        sources = self.waves if field.basis.waves else self.jumps
        sources.append(dataclasses.replace(field, number=self._next(Purpose.AMBIT_FIELD)))

    def add_white_noise(self, law: float | Distribution) -> None:
        """Add an independent draw at each time and place."""
        self._add_noise(noise.add_white, Purpose.WHITE_NOISE, law)

    def add_ornstein_uhlenbeck(self, variance: float, rate: float) -> None:
        """Add an independent Gaussian Ornstein-Uhlenbeck process at each place."""
        self._add_noise(noise.add_ornstein_uhlenbeck, Purpose.ORNSTEIN_UHLENBECK, variance, rate)

    def add_values(self, function: Callable[[DrawingPoints], Floats]) -> None:
        """Add what `function` returns."""
        self._add_noise(noise.add_values, Purpose.VALUES, function)

    def _add_noise(self, add: Callable[..., None], purpose: Purpose, *arguments: object) -> None:
        self._current.append(functools.partial(add, *arguments, self._next(purpose)))

    def _next(self, purpose: Purpose) -> int:
        """Number the fields of one purpose, so that each gets random numbers of its own."""
        number = self._counts[purpose]
        self._counts[purpose] += 1
        return number


@functools.lru_cache(maxsize=64)
def of_model(model: RandomField) -> Layers:
    """Return a model's layers. Equal models share them, and thus the tables of each source."""
    return Layers(model)
