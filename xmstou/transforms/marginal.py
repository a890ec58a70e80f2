"""A distribution as a function of a standard normal score: its body, tails, atoms and bounds.

That function is known as a Gaussian anamorphosis, and its inverse as the normal score transform.

References
----------
Chilès, J.-P. and Delfiner, P. (2012). Geostatistics: Modeling Spatial Uncertainty, second edition,
chapter 6. Wiley.
"""

import dataclasses
import functools
import math

import numpy as np
import scipy

from xmstou._floats import TINY
from xmstou._types import Floats

# The knots: 16 per standard deviation, out to 7 deviations, which one value in 1e12 exceeds.
_SCORES = np.arange(-112, 113) / 16
_CONTINUED = 1e4  # the tails go on for so many deviations more, enough for any real datum
_JUST_INSIDE = 1e-9  # a second knot this near to a threshold makes a step in `Q`

# The greatest deviation of a lognormal tail's logarithm. It limits what one outlier can do.
_HEAVIEST_TAIL = 1.5

# `moments` interpolates in a table over centres and spreads. The centres reach 2 beyond the knots.
# The spreads go up to 4, and are densest near zero, where a kink in `Q` matters most.
_CENTRES = np.arange(-144, 145) / 16
_ROOTS_OF_SPREADS = np.linspace(0, 2, 49)
# `Q` has kinks and steps, so evenly spaced nodes integrate it better than Gauss-Hermite nodes do.
_NODES = np.linspace(-6, 6, 161)


@dataclasses.dataclass(frozen=True, eq=False)
class Marginal:
    """The distribution of `Q(Z)`, where `Z` is standard normal and `Q` is piecewise linear.

    `Q` passes through the knots `(scores, values)`. All scores below the first of the `thresholds`
    give the lowest value, and all above the second give the highest. These two values are the
    atoms. At an end without an atom, the threshold is infinite.
    """

    scores: Floats
    values: Floats
    thresholds: tuple[float, float]

    @classmethod
    def of_sample(
        cls, ascending: Floats, bounds: tuple[float, float], heaviest: float = _HEAVIEST_TAIL
    ) -> "Marginal":
        """Return a sorted sample's quantiles, with a fitted tail at each end that has no atom."""
        low_atom, high_atom = _atoms_of(ascending)
        sample = np.clip(ascending, low_atom, high_atom)  # values beyond an atom count as the atom
        count = len(sample)
        # The body is sample[start:stop], the values that lie at no atom.
        start = int(np.searchsorted(sample, low_atom, "right"))
        stop = int(np.searchsorted(sample, high_atom))
        low, high = scipy.special.ndtri([start / count, stop / count]).tolist()

        # A knot just inside each threshold keeps any gap between an atom and the other values.
        edges = np.array([low, high, low + _JUST_INSIDE, high - _JUST_INSIDE])
        scores = np.union1d(_SCORES, edges[np.isfinite(edges)])
        ranks = np.clip(scipy.special.ndtr(scores) * count - 0.5, start, max(stop - 1, start))
        values = np.interp(ranks, np.arange(count), sample)

        body_size = stop - start
        # A larger tail would give a steadier fit, but would replace more of the sample's quantiles.
        tail_size = min(max(round(0.02 * body_size), 20), body_size // 4)
        if math.isinf(high_atom):
            values = _with_upper_tail(scores, values, sample, tail_size, heaviest)
        if math.isinf(low_atom):
            values = -_with_upper_tail(-scores, -values, -sample[::-1], tail_size, heaviest)
        values = np.where(scores >= high, sample[-1], values)
        values = np.where(scores <= low, sample[0], values)
        values = np.maximum.accumulate(np.clip(values, *bounds))
        return cls(scores=scores, values=values, thresholds=(low, high))

    @property
    def ends(self) -> tuple[float, float]:
        """The least and the greatest value that `Q` can take."""
        _, values = self._continued
        return float(values[0]), float(values[-1])

    def quantile(self, scores: Floats) -> Floats:
        """Return the value at each score."""
        knots, values = self._continued
        # Scores below the first knot need no search, and in rain most lie at the lower atom.
        last_at_atom = np.searchsorted(values, values[0], "right") - 1
        return np.asarray(np.interp(scores, knots[last_at_atom:], values[last_at_atom:]))

    def score(self, values: Floats) -> Floats:
        """Return the normal scores. Values that are tied get the mean score of their interval."""
        knot_values, knot_scores = self._inverse
        return np.asarray(np.interp(values, knot_values, knot_scores))

    def moments(self, centre: Floats, spread: Floats) -> tuple[Floats, Floats]:
        """Return the mean and the deviation of `Q(centre + spread Z)`."""
        rows = np.nan_to_num(centre - _CENTRES[0]) / (_CENTRES[1] - _CENTRES[0])
        columns = np.sqrt(np.nan_to_num(spread)) / _ROOTS_OF_SPREADS[1]

        def look_up(table: Floats) -> Floats:
            entries = scipy.ndimage.map_coordinates(table, [rows, columns], order=1, mode="nearest")
            return np.asarray(entries)

        shifts, slopes = self._moment_tables
        mean = self.quantile(centre) + look_up(shifts) * spread
        return np.clip(mean, *self.ends), look_up(slopes) * spread

    @functools.cached_property
    def _continued(self) -> tuple[Floats, Floats]:
        """The knots, with the tails continued linearly, so that extreme new data have a score.

        A flat tail is not continued. Nor is one that would cross zero, so data keep their sign.
        """
        scores = self.scores
        values = self.values
        slopes = np.diff(values) / np.diff(scores)
        if slopes[0] > 0 and values[0] < 0:
            values = np.insert(values, 0, values[0] - _CONTINUED * slopes[0])
            scores = np.insert(scores, 0, scores[0] - _CONTINUED)
        if slopes[-1] > 0 and values[-1] > 0:
            values = np.append(values, values[-1] + _CONTINUED * slopes[-1])
            scores = np.append(scores, scores[-1] + _CONTINUED)
        return scores, values

    @functools.cached_property
    def _inverse(self) -> tuple[Floats, Floats]:
        """The knots of the inverse of `Q`. It has a step on each side of a tied value."""
        all_scores, all_values = self._continued
        distinct, firsts, counts = np.unique(all_values, return_index=True, return_counts=True)
        lower = all_scores[firsts]
        upper = all_scores[firsts + counts - 1]
        tied = counts > 1
        means = lower.copy()
        means[tied] = scipy.stats.truncnorm.mean(lower[tied], upper[tied])

        # Each value becomes a short plateau, so that ties survive a change of precision. Plateaus
        # must not meet, and zero needs one too. Single precision rounds by 6e-8 of a value.
        slack = np.minimum(2e-7 * np.abs(distinct), np.diff(distinct).min() / 8)
        values = distinct[:, None] + np.outer(slack + TINY, [-2, -1, 1, 2])
        scores = np.column_stack([lower, means, means, upper])
        # The outermost two knots are dropped, so that values beyond an atom get the atom's score.
        return values.ravel()[1:-1], scores.ravel()[1:-1]

    @functools.cached_property
    def _moment_tables(self) -> tuple[Floats, Floats]:
        """Two tables on (centre, spread): the mean minus `Q(centre)`, and the standard deviation.

        Both are divided by the spread, so that a spread of zero gives `Q(centre)` and 0 exactly.
        """
        weights = scipy.special.softmax(-(_NODES**2) / 2)
        spreads = np.maximum(_ROOTS_OF_SPREADS[:, None] ** 2, 1e-6)  # not zero, as a divisor
        centres = _CENTRES[:, None, None]
        changes = (self.quantile(centres + spreads * _NODES) - self.quantile(centres)) / spreads
        shifts = changes @ weights
        slopes = np.sqrt((changes - shifts[..., None]) ** 2 @ weights)
        return shifts, slopes


IDENTITY = Marginal(scores=_SCORES, values=_SCORES, thresholds=(-math.inf, math.inf))


def atom_of(ascending: Floats) -> float | None:
    """Return the value at which a sorted sample piles up at its lower end, as rain does at zero.

    A few values may lie below the atom. Rounded data also have ties, but in a tail each value is
    rarer than the next, whereas an atom is more common. Returns None if there is no atom.
    """
    count = len(ascending)
    starts = np.append(0, np.flatnonzero(ascending[1:] != ascending[:-1]) + 1)  # of equal values
    masses = np.diff(starts, append=count)
    # A smaller atom would hardly change the fit, and in a small sample a few ties may be chance.
    is_large = masses >= max(0.005 * count, 5)
    # Packing and interpolation scatter an atom's values by a trace of the data's range, which is
    # no evidence against it. A tenth of its mass may lie further out, as negative radar values do.
    piled = ascending[starts[is_large]]
    trace = 1e-4 * np.maximum(ascending[count * 99 // 100] - piled, 0)
    beyond = starts.copy()
    beyond[is_large] = np.searchsorted(ascending, piled - trace)
    is_at_the_end = beyond <= 0.1 * masses
    is_twice_the_next = masses >= 2 * np.append(masses[1:], count)
    # A least value with 5% of the sample is an atom, even if the next is nearly as common.
    is_plain = (starts == 0) & (masses >= 0.05 * count)
    candidates = np.flatnonzero(is_large & is_at_the_end & (is_twice_the_next | is_plain))
    if not candidates.size:
        return None
    heaviest = candidates[masses[candidates].argmax()]
    return float(ascending[starts[heaviest]])


def _atoms_of(ascending: Floats) -> tuple[float, float]:
    """The lower and the upper atom; infinite where there is none."""
    low = atom_of(ascending)
    mirrored = atom_of(-ascending[::-1])
    # An atom that holds nearly all values is found from both ends, and counts as the lower one.
    high = math.inf if mirrored is None or -mirrored == low else -mirrored
    return -math.inf if low is None else low, high


def _with_upper_tail(
    scores: Floats, values: Floats, ascending: Floats, size: int, heaviest: float
) -> Floats:
    """Replace the values among the `size` largest of a sample by `a + b (exp(k s) - 1) / k`.

    `a` is the largest value below the tail, and `s` is the excess of a score over the score of `a`.
    The tail is normal if the heaviness `k` is 0, and lognormal otherwise. `b` and `k` are chosen to
    match the mean of the sample's excesses over `a` and, as far as possible, their mean square.
    """
    if size < 3:  # no more values than unknowns
        return values
    count = len(ascending)
    start = ascending[-size - 1]
    excesses = ascending[-size:] - start
    if not excesses.any():
        return values
    sample_scores = scipy.special.ndtri((np.arange(count - size - 1, count) + 0.5) / count)
    start_score = sample_scores[0]
    score_excesses = sample_scores[1:] - start_score

    heaviness = min(_heaviness(score_excesses, excesses), heaviest)
    factor = excesses.mean() / _tail_shape(score_excesses, heaviness).mean()
    tail = start + factor * _tail_shape(scores - start_score, heaviness)
    return np.where(scores > start_score, tail, values)


def _tail_shape(score_excess: Floats, heaviness: float) -> Floats:
    """`(exp(k s) - 1) / k`, also for `k = 0`."""
    return np.asarray(score_excess * scipy.special.exprel(heaviness * score_excess))


def _heaviness(score_excesses: Floats, excesses: Floats) -> float:
    """The `k` at which the tail has the excesses' ratio of mean square to squared mean."""

    def ratio(values: Floats) -> float:
        return float(np.mean(values**2) / np.mean(values) ** 2)

    def surplus(heaviness: float) -> float:
        return ratio(_tail_shape(score_excesses, heaviness)) - ratio(excesses)

    if surplus(0.0) >= 0:
        return 0.0
    if surplus(_HEAVIEST_TAIL) <= 0:
        return _HEAVIEST_TAIL
    return float(scipy.optimize.brentq(surplus, 0.0, _HEAVIEST_TAIL))
