"""A law whose distribution differs by place, season and hour.

The pooled law is the one that was fitted to all places and times together. A local law corrects it
by mapping its own field `Z` to the pooled law's field `Z₀`. Without atoms, the map is `Z₀ = T(Z)`,
where `T` is a rising, piecewise linear function. Beyond its outermost knots `T` continues with a
slope of at most 1, because few places have enough values to show a heavier tail than the pool has.

With atoms, `Z₀` is censored beyond the thresholds `a₀` and `b₀`. The local thresholds move to
`a = a₀ + δ` and `b = b₀ + ε`, which changes how often each atom occurs. Let `v(z; a, b)` be the
normal score of `z` among the values between `a` and `b`. Between the thresholds, the map is::

    v(Z₀; a₀, b₀) = T(v(Z; a, b))

With `δ = ε = 0` and `T(v) = v`, the local law is the pooled one.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy

from xmstou._floats import TINY
from xmstou._types import Array, Bools, Floats, Ints
from xmstou.transforms import censoring
from xmstou.transforms.laws import Latent, Law, moments_by_quadrature

KNOTS = np.arange(-3.0, 4.0)  # of `T`; they are part of the stored form of a fit
LOW_SHIFT = len(KNOTS)  # a row of a table holds `T` at the knots, and then δ and ε
HIGH_SHIFT = LOW_SHIFT + 1
POOLED = np.append(KNOTS, [0.0, 0.0])

_ALMOST_ONE = 1 - 1e-16  # the largest probability that has a finite normal score


class Lookup(NamedTuple):
    """The table of a local law, and where each point finds its `T`, `δ` and `ε` in it.

    The table lies on (row, class, entry). A row serves a place, and a class serves a season and an
    hour. Each time is interpolated between the classes `before` and `after` it. All arrays but the
    table broadcast to the points.
    """

    table: Floats
    rows: Ints
    before: Ints
    after: Ints
    share: Floats  # the weight of the class `after`

    def at_points(self, pick: Callable[[Array], Array]) -> Lookup:
        """Return the lookup for the points that `pick` takes."""
        table, *by_point = self
        return Lookup(table, *map(pick, by_point))

    def entry(self, column: int | Ints) -> Floats:
        """Return one entry of the table at each point, interpolated between its two classes."""
        earlier = self.table[self.rows, self.before, column]
        return np.asarray(
            earlier + self.share * (self.table[self.rows, self.after, column] - earlier)
        )

    def forward(self, scores: Floats) -> Floats:
        """Return `T(scores)`."""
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
class LocalLaw(Law):
    """The `pooled` law, recalibrated at some points."""

    pooled: Law
    lookup: Lookup

    @property
    def thresholds(self) -> tuple[float, float]:
        """The pooled law's thresholds."""
        return self.pooled.thresholds

    @property
    def atoms(self) -> list[float]:
        """The pooled law's atoms."""
        return self.pooled.atoms

    @property
    def limits(self) -> tuple[float, float]:
        """The pooled law's limits."""
        return self.pooled.limits

    @property
    def has_marginal(self) -> bool:
        """True."""
        return True

    def at_points(self, pick: Callable[[Array], Array]) -> LocalLaw:
        """Return the law at the points that `pick` takes from an array on the four slots."""
        return LocalLaw(self.pooled, self.lookup.at_points(pick))

    def response(self, values: Floats) -> Floats:
        """Return the pooled law's response."""
        return self.pooled.response(values)

    def field_thresholds(self, mean: Floats, scale: Floats) -> tuple[Floats, Floats]:
        """Return the local thresholds `a` and `b`."""
        return self._shifted(self.pooled.field_thresholds(mean, scale))

    def latent(self, values: Floats, mean: Floats, scale: Floats) -> Latent:
        """Return `Z`. At an atom, return the threshold and the side of it on which `Z` lies."""
        z, direction, _ = self.pooled.latent(values, mean, scale)
        if not self.has_atoms:
            return Latent(self.lookup.backward(z), direction)
        pooled = self.pooled.field_thresholds(mean, scale)
        low, high = self._shifted(pooled)
        latent = np.where(direction < 0, low, high)
        pick = _picker(direction == 0)
        scores = conditional_scores(pick(z), *map(pick, pooled))
        scores = self.lookup.at_points(pick).backward(scores)
        latent[direction == 0] = unconditional(scores, pick(low), pick(high))
        return Latent(latent, direction)

    def moments(
        self, z_mean: Floats, z_spread: Floats, mean: Floats, scale: Floats
    ) -> tuple[Floats, Floats]:
        """Return the mean and the deviation of `Y`."""
        return moments_by_quadrature(self.restorer(mean, scale), z_mean, z_spread)

    def restorer(self, mean: Floats, scale: Floats) -> Callable[[Floats], Floats]:
        """Return the function from `Z` to `Y`."""
        from_pooled = self.pooled.restorer(mean, scale)
        if not self.has_atoms:
            return lambda z: from_pooled(self.lookup.forward(z))
        pooled = self.pooled.field_thresholds(mean, scale)
        low, high = self._shifted(pooled)

        def restore(z: Floats) -> Floats:
            is_low = z <= low
            pooled_z = np.where(is_low, pooled[0] - 1, pooled[1] + 1)
            is_between = ~(is_low | (z >= high))
            pick = _picker(is_between)
            scores = conditional_scores(pick(z), pick(low), pick(high))
            scores = self.lookup.at_points(pick).forward(scores)
            pooled_z[is_between] = unconditional(scores, *map(pick, pooled))
            # A constant place has no thresholds, and keeps its value whatever the field.
            return from_pooled(np.where(scale > 0, pooled_z, z))

        return restore

    def _shifted(self, pooled: tuple[Floats, Floats]) -> tuple[Floats, Floats]:
        low = np.minimum(pooled[0] + self.lookup.entry(LOW_SHIFT), censoring.FAR)
        high = np.maximum(pooled[1] + self.lookup.entry(HIGH_SHIFT), -censoring.FAR)
        # The thresholds stay a little apart, so that values between them keep their order.
        return low, np.maximum(high, low + 0.05)


def _picker(is_chosen: Bools) -> Callable[[Array], Array]:
    """A function that takes the chosen points from any array that broadcasts to them.

    Most of a rain field is dry and needs no further work, so only the other points are taken.
    """
    indices = np.nonzero(is_chosen)
    return lambda values: np.broadcast_to(values, is_chosen.shape)[indices]


def conditional_scores(z: Floats, low: Floats, high: Floats) -> Floats:
    """Return `v(z; low, high)`. Upper-tail probabilities keep the digits of heavy rain."""
    beyond = scipy.special.ndtr(-high)
    share = (scipy.special.ndtr(-z) - beyond) / (scipy.special.ndtr(-low) - beyond + TINY)
    return np.asarray(-scipy.special.ndtri(np.clip(share, TINY, _ALMOST_ONE)))


def unconditional(scores: Floats, low: Floats, high: Floats) -> Floats:
    """Undo `conditional_scores`."""
    beyond = scipy.special.ndtr(-high)
    tail = beyond + scipy.special.ndtr(-scores) * (scipy.special.ndtr(-low) - beyond)
    return np.asarray(-scipy.special.ndtri(np.clip(tail, TINY, _ALMOST_ONE)))
