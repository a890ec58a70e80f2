"""A distribution as a function of a standard normal score: its body, tails, atoms and bounds."""

import dataclasses
import functools
import math

import numpy as np
import scipy

from xmstou._types import Floats

_SCORES = np.arange(-112, 113) / 16
_SMALLEST_ATOM, _PLAIN_ATOM = 0.005, 0.05  # shares of the values
_STRAYS = 0.1  # the share of an atom's mass that may lie beyond it
_TAIL_SHARE, _FEWEST_IN_TAIL = 0.02, 20
_HEAVIEST_TAIL = 1.5
_CENTRES, _ROOTS_OF_SPREADS = np.arange(-144, 145) / 16, np.linspace(0, 2, 49)


@dataclasses.dataclass(frozen=True, eq=False)
class Marginal:
    """The broken line `Q` through `scores` and `values`. If `Z` is standard normal, `Q(Z)` has it.

    All scores below the first of `thresholds` give the lowest value, and all above the second the
    highest: those are its atoms. Without an atom, the threshold is infinite.
    """

    scores: Floats
    values: Floats
    thresholds: tuple[float, float]

    @classmethod
    def of_sample(cls, ascending: Floats, bounds: tuple[float, float]) -> "Marginal":
        """Return the sample's quantiles, with fitted tails at each end that has no atom."""
        low, high = atom_of(ascending), atom_of(-ascending[::-1])
        high = None if high is None or -high == low else -high
        values = np.clip(ascending, -np.inf if low is None else low, high)
        count = len(values)
        below = 0 if low is None else int(np.searchsorted(values, low, "right"))
        until = count if high is None else int(np.searchsorted(values, high))
        first, second = scipy.special.ndtri([below / count, until / count]).tolist()
        # A knot just inside each threshold keeps any gap between an atom and the other values.
        edges = np.array([first, second, first + 1e-9, second - 1e-9])
        scores = np.union1d(_SCORES, edges[np.isfinite(edges)])
        ranks = np.clip(scipy.special.ndtr(scores) * count - 0.5, below, max(until - 1, below))
        found = np.interp(ranks, np.arange(count), values)
        size = min(max(round(_TAIL_SHARE * (until - below)), _FEWEST_IN_TAIL), (until - below) // 4)
        if high is None:
            found = _with_tail(scores, found, values, size)
        if low is None:
            found = -_with_tail(-scores, -found, -values[::-1], size)
        found = np.where(scores <= first, values[0], np.where(scores >= second, values[-1], found))
        return cls(scores, np.maximum.accumulate(np.clip(found, *bounds)), (first, second))

    @property
    def has_atoms(self) -> bool:
        """Whether either end is an atom."""
        return any(map(math.isfinite, self.thresholds))

    def quantile(self, scores: Floats) -> Floats:
        """Return the value at each score."""
        return np.asarray(np.interp(scores, self.scores, self.values))

    def score(self, values: Floats) -> Floats:
        """Return the normal scores. Values that are tied get the mean score of their interval."""
        return np.asarray(np.interp(values, *self._inverse))

    @functools.cached_property
    def _inverse(self) -> tuple[Floats, Floats]:
        """The broken line from values to scores, with a step on each side of a tie."""
        distinct, first, counts = np.unique(self.values, return_index=True, return_counts=True)
        lower, upper = self.scores[first], self.scores[first + counts - 1]
        means, tied = lower.copy(), counts > 1
        means[tied] = scipy.stats.truncnorm.mean(lower[tied], upper[tied])
        # Ties survive a change of precision.
        slack = np.minimum(2e-7 * np.abs(distinct), np.diff(distinct).min() / 8) + 1e-300
        values = distinct[:, None] + np.outer(slack, [-2, -1, 1, 2])
        scores = np.column_stack([lower, means, means, upper])
        return values.ravel()[1:-1], scores.ravel()[1:-1]

    def moments(self, centre: Floats, spread: Floats) -> tuple[Floats, Floats]:
        """Return the mean and the deviation of `Q(W)`, for normal `W` with these parameters."""
        where = [
            np.nan_to_num(centre - _CENTRES[0]) / (_CENTRES[1] - _CENTRES[0]),
            np.sqrt(np.nan_to_num(spread)) / _ROOTS_OF_SPREADS[1],
        ]
        shift, slope = (
            scipy.ndimage.map_coordinates(table, where, order=1, mode="nearest")
            for table in self._tables
        )
        mean = np.clip(self.quantile(centre) + shift * spread, self.values[0], self.values[-1])
        return mean, slope * spread

    @functools.cached_property
    def _tables(self) -> tuple[Floats, Floats]:
        """By centre and spread: the mean less `Q(centre)`, and the deviation; both per spread."""
        nodes = np.linspace(-6, 6, 161)
        weights = scipy.special.softmax(-(nodes**2) / 2)
        spreads = np.maximum(_ROOTS_OF_SPREADS**2, 1e-6)[:, None]
        centres = _CENTRES[:, None, None]
        changes = (self.quantile(centres + spreads * nodes) - self.quantile(centres)) / spreads
        shift = changes @ weights
        return shift, np.sqrt((changes - shift[..., None]) ** 2 @ weights)


def atom_of(ascending: Floats) -> float | None:
    """Return the value at which a sample piles up at its lower end, as rain does at zero.

    A few strays may lie below it. Rounding also makes ties, but their counts rise from the end.
    """
    count = len(ascending)
    starts = np.append(0, np.flatnonzero(np.diff(ascending)) + 1)
    masses = np.diff(starts, append=count)
    large = (masses >= max(_SMALLEST_ATOM * count, 5)) & (starts <= _STRAYS * masses)
    spikes = (masses >= 2 * np.append(masses[1:], count)) | (
        (starts == 0) & (masses >= _PLAIN_ATOM * count)
    )
    found = np.flatnonzero(large & spikes)
    return float(ascending[starts[found[masses[found].argmax()]]]) if found.size else None


def _with_tail(scores: Floats, values: Floats, ascending: Floats, size: int) -> Floats:
    """Replace the values above the `size` largest of a sample by `a + b (exp(k s) - 1) / k`.

    `s` is the score's excess. The tail is normal for `k = 0` and else lognormal, and it has the
    excesses' mean and, as far as it can, their mean square.
    """
    count = len(ascending)
    if size < 3:
        return values
    start, excesses = ascending[-size - 1], ascending[-size:] - ascending[-size - 1]
    if not excesses.any():
        return values
    levels = scipy.special.ndtri((np.arange(count - size - 1, count) + 0.5) / count)

    def curve(excess: Floats, heaviness: float) -> Floats:
        return np.asarray(excess * scipy.special.exprel(heaviness * excess))

    def surplus(heaviness: float) -> float:
        both = curve(levels[1:] - levels[0], heaviness), excesses
        return float(np.subtract(*(np.mean(v**2) / np.mean(v) ** 2 for v in both)))

    heaviness = 0.0 if surplus(0.0) >= 0 else _HEAVIEST_TAIL
    if surplus(0.0) < 0 < surplus(_HEAVIEST_TAIL):
        heaviness = scipy.optimize.brentq(surplus, 0.0, _HEAVIEST_TAIL)
    factor = excesses.mean() / curve(levels[1:] - levels[0], heaviness).mean()
    return np.where(
        scores > levels[0], start + factor * curve(scores - levels[0], heaviness), values
    )
