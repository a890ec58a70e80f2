"""Ambit sets whose radius is a Python function."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from xmstou._types import Floats
from xmstou.model.ambits.base import AmbitSet

# The time unit is not known here, so `g` is tried from 1e-18 to 1e60, four times in each octave.
_TRIAL_AGES = np.append(0.0, 2.0 ** np.arange(-60, 200, 0.25))
# Segments are tested off centre, because a staircase can agree with a line at its very middle.
_PROBE = 0.45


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
        _check_radii(_TRIAL_AGES, self.radius(_TRIAL_AGES))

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

    def _capped_radius(self, age: Floats) -> Floats:
        # Radii are capped beyond any grid, so that the broken line and its square stay finite.
        return np.minimum(self.radius(age), 1e100)

    @functools.cached_property
    def growth(self) -> float:
        """The slope of `log g` against the log of the age, at great ages."""
        # By an age of 2**100, about 1e30, only the leading power of `g` is left.
        octaves = 10
        earlier, later = self.radius(np.array([2.0**100, 2.0 ** (100 + octaves)]))
        if not np.isfinite(later):
            return math.inf
        # Rounding makes a whole power exact, which matters on the border of long memory.
        return round(math.log2(later / earlier) / octaves, 10)

    @functools.cached_property
    def knots(self) -> Floats:
        """The ages and the radii, as two rows, of a broken line through `g`."""
        ages = self._knot_ages()
        radii = self._capped_radius(ages)
        _check_radii(ages, radii)
        # The check lets a fall of the size of rounding pass, and the running maximum removes it.
        return np.array([ages, np.maximum.accumulate(radii)])

    def _knot_ages(self) -> Floats:
        """Return the ages of the broken line, splitting each segment until it follows `g`."""
        knots = [_TRIAL_AGES]
        starts = _TRIAL_AGES[1:-1]
        stops = _TRIAL_AGES[2:]
        # Refining stops at 6 MB of ages and radii, however rough `g` is.
        while starts.size and sum(map(len, knots)) < 400_000:
            probes = starts + _PROBE * (stops - starts)
            exact = self._capped_radius(probes)
            line = (1 - _PROBE) * self._capped_radius(starts) + _PROBE * self._capped_radius(stops)
            split = np.abs(exact - line) > 1e-6 * exact  # the error that the class promises
            # No line fits a step in `g`, so very short segments are left alone.
            split &= stops - starts > 1e-9 * stops

            new_knots = probes[split]
            knots.append(new_knots)
            starts = np.append(starts[split], new_knots)
            stops = np.append(new_knots, stops[split])
        return np.unique(np.concatenate(knots))


def _check_radii(ages: Floats, radii: Floats) -> None:
    """Refuse radii that are negative or NaN, that fall, or that are all zero."""
    invalid = ~(radii >= 0)
    if invalid.any():
        raise ValueError(f"g must be zero or positive, but g({ages[invalid][0]:g}) is not.")
    falls = radii[1:] < radii[:-1] * (1 - 1e-12)  # a smaller fall is rounding in `g`
    if falls.any():
        raise ValueError(f"g must be non-decreasing, but it falls at {ages[1:][falls][0]:g}.")
    if radii[-1] == 0:
        raise ValueError("g is zero at every age, so no jump reaches any point.")
