"""A law whose distribution differs by place, season and hour.

It recalibrates a pooled law, whose field `Z₀` is censored beyond the thresholds `a₀` and `b₀`. The
field `Z` has the thresholds `a = a₀ + δ` and `b = b₀ + ε`. Between them, with `v(z; a, b)` for the
normal score of `z` among the values between `a` and `b`::

    v(Z₀; a₀, b₀) = T(v(Z; a, b))

`T` is a rising broken line, which goes on straight beyond its knots, but no steeper than 1: few
places have the values to show so far out a tail heavier than the pooled one. Without atoms this is
`Z₀ = T(Z)`. The pooled law has `δ = ε = 0` and `T(v) = v`.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy

from xmstou._types import Array, Bools, Floats, Ints
from xmstou.transforms import censoring
from xmstou.transforms.laws import Latent, Law, moments_by_quadrature

KNOTS = np.arange(-3.0, 4.0)  # of `T`; they are part of the stored form of a fit
LOW_SHIFT = len(KNOTS)  # a row of a table holds `T` at the knots, and then δ and ε
HIGH_SHIFT = LOW_SHIFT + 1
POOLED = np.append(KNOTS, [0.0, 0.0])

_NARROWEST = 0.05  # between the two thresholds, so that the values there keep their order
_SMALLEST = 1e-300  # a probability with a finite score
_LARGEST = 1 - 1e-16


class Lookup(NamedTuple):
    """A table on (row, class, entry), and arrays that broadcast to each point's place in it."""

    table: Floats
    rows: Ints
    before: Ints
    after: Ints
    share: Floats  # of the class `after`

    def at_points(self, pick: Callable[[Array], Array]) -> Lookup:
        """Return the lookup for the points that `pick` takes."""
        table, *by_point = self
        return Lookup(table, *map(pick, by_point))

    def entry(self, column: int | Ints) -> Floats:
        """Return an entry at each point."""
        earlier = self.table[self.rows, self.before, column]
        return np.asarray(
            earlier + self.share * (self.table[self.rows, self.after, column] - earlier)
        )

    def forward(self, scores: Floats) -> Floats:
        """Return `T`."""
        within = scores.clip(KNOTS[0], KNOTS[-1])
        position = np.nan_to_num(within) - KNOTS[0]
        segment = np.minimum(position.astype(np.int64), len(KNOTS) - 2)
        start = self.entry(segment)
        rise = self.entry(segment + 1) - start
        beyond = (scores - within) * np.minimum(rise, 1)
        return np.asarray(start + (position - segment) * rise + beyond)

    def backward(self, scores: Floats) -> Floats:
        """Undo `forward`. Each segment adds the share of its rise that lies below a score."""
        start = self.entry(0)
        total = KNOTS[0] + np.minimum(scores - start, 0) / np.minimum(self.entry(1) - start, 1)
        for knot in range(1, len(KNOTS)):
            end = self.entry(knot)
            rise = end - start
            total += ((scores - start) / rise).clip(0, 1)
            start = end
        return np.asarray(total + np.maximum(scores - end, 0) / np.minimum(rise, 1))


@dataclasses.dataclass(frozen=True, eq=False)
class _Picker:
    """Takes some points of arrays that broadcast together. Most of a rain field needs no work."""

    indices: tuple[Ints, ...]
    shape: tuple[int, ...]

    @classmethod
    def where(cls, is_chosen: Bools) -> _Picker:
        return cls(np.nonzero(is_chosen), is_chosen.shape)

    def __call__(self, values: Array) -> Array:
        return np.broadcast_to(values, self.shape)[self.indices]


@dataclasses.dataclass(frozen=True, eq=False)
class LocalLaw(Law):
    """The `pooled` law, recalibrated at some points."""

    pooled: Law
    lookup: Lookup

    @property
    def thresholds(self) -> tuple[float, float]:
        """Those of the pooled law."""
        return self.pooled.thresholds

    @property
    def atoms(self) -> list[float]:
        """Those of the pooled law."""
        return self.pooled.atoms

    @property
    def limits(self) -> tuple[float, float]:
        """Those of the pooled law."""
        return self.pooled.limits

    @property
    def has_marginal(self) -> bool:
        """True."""
        return True

    def at_points(self, pick: Callable[[Array], Array]) -> LocalLaw:
        """Return the law at the points that `pick` takes from an array on the four slots."""
        return LocalLaw(self.pooled, self.lookup.at_points(pick))

    def response(self, values: Floats) -> Floats:
        """Return that of the pooled law."""
        return self.pooled.response(values)

    def field_thresholds(self, mean: Floats, scale: Floats) -> tuple[Floats, Floats]:
        """Return `a` and `b`."""
        return self._shifted(self.pooled.field_thresholds(mean, scale))

    def latent(self, values: Floats, mean: Floats, scale: Floats) -> Latent:
        """Return `Z`; or at an atom its threshold, and the side of it on which `Z` lies."""
        z, direction = self.pooled.latent(values, mean, scale)
        if not self.has_atoms:
            return Latent(self.lookup.backward(z), direction)
        pooled = self.pooled.field_thresholds(mean, scale)
        low, high = self._shifted(pooled)
        latent = np.where(direction < 0, low, high)
        pick = _Picker.where(direction == 0)
        scores = conditional_scores(pick(z), *map(pick, pooled))
        scores = self.lookup.at_points(pick).backward(scores)
        latent[pick.indices] = _unconditional(scores, pick(low), pick(high))
        return Latent(latent, direction)

    def restore(self, z: Floats, mean: Floats, scale: Floats) -> Floats:
        """Return `Y`."""
        return self.restorer(mean, scale)(z)

    def moments(
        self, z_mean: Floats, z_spread: Floats, mean: Floats, scale: Floats
    ) -> tuple[Floats, Floats]:
        """Return the mean and the deviation of `Y`."""
        return moments_by_quadrature(self.restorer(mean, scale), z_mean, z_spread)

    def restorer(self, mean: Floats, scale: Floats) -> Callable[[Floats], Floats]:
        """Return the function from `Z` to `Y`, with all done that does not depend on `Z`."""
        from_pooled = self.pooled.restorer(mean, scale)
        if not self.has_atoms:
            return lambda z: from_pooled(self.lookup.forward(z))
        pooled = self.pooled.field_thresholds(mean, scale)
        low, high = self._shifted(pooled)

        def restore(z: Floats) -> Floats:
            is_low = z <= low
            pooled_z = np.where(is_low, pooled[0] - 1, pooled[1] + 1)
            pick = _Picker.where(~(is_low | (z >= high)))
            scores = conditional_scores(pick(z), pick(low), pick(high))
            scores = self.lookup.at_points(pick).forward(scores)
            pooled_z[pick.indices] = _unconditional(scores, *map(pick, pooled))
            # A constant place has no thresholds, and keeps its value whatever the field.
            return from_pooled(np.where(scale > 0, pooled_z, z))

        return restore

    def _shifted(self, pooled: tuple[Floats, Floats]) -> tuple[Floats, Floats]:
        low = np.minimum(pooled[0] + self.lookup.entry(LOW_SHIFT), censoring.FAR)
        high = np.maximum(pooled[1] + self.lookup.entry(HIGH_SHIFT), -censoring.FAR)
        return low, np.maximum(high, low + _NARROWEST)


def conditional_scores(z: Floats, low: Floats, high: Floats) -> Floats:
    """Return `v(z; low, high)`. It is taken from the upper tail, where rain needs the digits."""
    beyond = scipy.special.ndtr(-high)
    share = (scipy.special.ndtr(-z) - beyond) / (scipy.special.ndtr(-low) - beyond + _SMALLEST)
    return np.asarray(-scipy.special.ndtri(np.clip(share, _SMALLEST, _LARGEST)))


def _unconditional(scores: Floats, low: Floats, high: Floats) -> Floats:
    """Undo `conditional_scores`."""
    beyond = scipy.special.ndtr(-high)
    tail = beyond + scipy.special.ndtr(-scores) * (scipy.special.ndtr(-low) - beyond)
    return np.asarray(-scipy.special.ndtri(np.clip(tail, _SMALLEST, _LARGEST)))
