"""Ambit sets whose radius is a Python function."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from xmstou._types import Floats
from xmstou.model.ambits.base import AmbitSet, Profile

_AGES = np.append(0.0, 2.0 ** np.arange(-60, 200, 0.25))
_LARGEST_RADIUS = 1e100
_MOST_KNOTS = 400_000


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Ambit(AmbitSet):
    """An ambit set whose radius is any non-decreasing function of the age.

    A model that holds one can be simulated, but not read back from a field's attrs, because code
    is never stored in a file. Simulation follows `g` to a relative 1e-6.

    Parameters
    ----------
    g : callable
        Maps an age in time units to a radius in space units. It may start above zero, and may be
        bounded. It is faster if it takes arrays.

    Examples
    --------
    >>> bounded = xm.Ambit(lambda age: np.minimum(1 + age, 5))
    """

    g: Callable[[Any], Any]

    def __post_init__(self) -> None:
        if not callable(self.g):
            raise TypeError(f"g must be a function from age to radius, not {self.g!r}.")
        self._check(_AGES, self.radius(_AGES))

    @staticmethod
    def _check(ages: Floats, radii: Floats) -> None:
        if (bad := ~(radii >= 0)).any():
            raise ValueError(f"g must be zero or positive, but g({ages[bad][0]:g}) is not.")
        if (falls := radii[1:] < radii[:-1] * (1 - 1e-12)).any():
            raise ValueError(f"g must be non-decreasing, but it falls at {ages[1:][falls][0]:g}.")
        if radii[-1] == 0:
            raise ValueError("g is zero at every age, so no jump reaches any point.")

    def radius(self, age: Floats) -> Floats:
        """Return `g(age)`."""
        with np.errstate(all="ignore"):
            try:
                radii = np.asarray(self.g(age), dtype=float)
                if radii.shape == np.shape(age):
                    return radii
            except (TypeError, ValueError):
                pass  # g takes one number at a time
            return np.asarray(np.vectorize(self._one_radius, otypes=[float])(age))

    def _one_radius(self, age: float) -> float:
        try:
            return float(self.g(age))
        except OverflowError:
            return math.inf

    @functools.cached_property
    def growth(self) -> float:
        """The slope of `log g` against the log of the age, far out."""
        near, far = self.radius(np.array([2.0**100, 2.0**110]))
        return round(math.log2(far / near) / 10, 10) if np.isfinite(far) else math.inf

    @functools.cached_property
    def profile(self) -> Profile:
        """A broken line through `g`."""

        def bounded(age: Floats) -> Floats:
            return np.minimum(self.radius(age), _LARGEST_RADIUS)

        knots = [_AGES]
        starts, stops = _AGES[1:-1], _AGES[2:]
        while starts.size and sum(map(len, knots)) < _MOST_KNOTS:
            # Off centre, so that the symmetry of a staircase cannot pass for a straight line.
            probes = starts + 0.45 * (stops - starts)
            true, line = bounded(probes), 0.55 * bounded(starts) + 0.45 * bounded(stops)
            split = (np.abs(true - line) > 1e-6 * true) & (stops - starts > 1e-9 * stops)
            knots.append(probes[split])
            starts, stops = np.append(starts[split], knots[-1]), np.append(knots[-1], stops[split])
        ages = np.unique(np.concatenate(knots))
        self._check(ages, radii := bounded(ages))
        return Profile(math.nan, ages, np.maximum.accumulate(radii))
