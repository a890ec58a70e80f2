"""Estimates departures from a pooled law in groups of values, as far as held-out values ask.

The record is cut into two halves. Each half's estimate is shrunk towards no departure, by the
amount with which it best predicts the other half. That amount then serves for the whole record.

References
----------
Efron, B. and Morris, C. (1975). Data analysis using Stein's estimator and its generalizations.
Journal of the American Statistical Association, 70, 311-319.

Panaretos, V. M. and Zemel, Y. (2019). Statistical aspects of Wasserstein distances. Annual Review
of Statistics and Its Application, 6, 405-431.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy

from xmstou import _folds
from xmstou._types import Floats, Ints
from xmstou.transforms.local_law import KNOTS

# From sums on (half, group, ...) to those that a group's estimate rests on.
Pooling = Callable[[Floats], Floats]

# Scores beyond it count as it. One wild value could else turn a whole group's tail.
_FARTHEST_SCORE = 5.0
# The departure `T(v) - v` is a shift, a stretch and a bend, each with a prior variance of its own.
_PARTS = np.array(
    [
        np.ones((len(KNOTS), len(KNOTS))),
        np.outer(KNOTS, KNOTS),
        # A walk outwards from the middle, so that a tail without data goes on as it began.
        (np.outer(KNOTS, KNOTS) > 0)
        * np.minimum.outer(abs(KNOTS), abs(KNOTS))
        * abs(np.outer(KNOTS, KNOTS))
        / 4,
    ]
)
_VARIANCES = np.append(0.0, np.geomspace(1e-4, 1.0, 9))
_PRIOR_COUNTS = np.geomspace(0.1, 1e4, 11)
_MOST_GROUPS = 1000  # on which an amount is chosen; more only cost time
# In standard errors. A departure that is kept by chance is shrunk and small, and one that is missed
# can be far out in a tail, so the several rounds are not corrected for.
_LEAST_GAIN = 2.0
_TINY = 1e-12  # keeps probabilities from 0 and 1


class Equations(NamedTuple):
    """Least squares for `T(v) - v` at the knots, from each group's ordered scores."""

    gram: Floats  # on (half, group, knot, knot)
    moments: Floats  # on (half, group, knot)

    @classmethod
    def from_scores(cls, scores: Floats, groups: Ints, halves: Ints, count: int) -> "Equations":
        """Set each group's scores, in each half, beside the normal scores of their ranks."""
        width = 4 * _FARTHEST_SCORE
        # One sort of plain numbers orders the groups and the scores within them.
        clipped = scores.clip(-_FARTHEST_SCORE, _FARTHEST_SCORE)
        keys = np.sort((halves * count + groups) * width + clipped)
        cells = np.rint(keys / width).astype(np.int64)
        sizes = np.bincount(cells, minlength=2 * count)
        ranks = np.arange(1, len(keys) + 1) - (sizes.cumsum() - sizes)[cells]
        expected = scipy.special.ndtri((ranks - 3 / 8) / (sizes[cells] + 1 / 4))  # Blom's
        departures = keys - cells * width - expected

        segments = np.clip(expected - KNOTS[0], 0, len(KNOTS) - 2).astype(np.int64)
        right = expected - KNOTS[0] - segments
        left = 1 - right
        slots = cells * len(KNOTS) + segments

        def summed(weights: Floats, shift: int) -> Floats:
            sums = np.bincount(slots + shift, weights, 2 * count * len(KNOTS))
            return sums.reshape(2, count, len(KNOTS)).astype(float)

        knots = np.arange(len(KNOTS))
        gram = np.zeros((2, count, len(KNOTS), len(KNOTS)))
        gram[..., knots, knots] = summed(left**2, 0) + summed(right**2, 1)
        gram[..., knots[1:], knots[:-1]] = summed(left * right, 0)[..., :-1]
        gram[..., knots[:-1], knots[1:]] = gram[..., knots[1:], knots[:-1]]
        return cls(gram, summed(left * departures, 0) + summed(right * departures, 1))

    def solved(self, variances: Floats) -> Floats:
        """Return `K (G K + I)⁻¹ b`, for the prior covariance `K` with these variances."""
        prior = np.tensordot(variances, _PARTS, 1)
        matrices = self.gram @ prior + np.eye(len(KNOTS))
        return np.asarray((prior @ np.linalg.solve(matrices, self.moments[..., None]))[..., 0])


def departures(by_group: Equations, pool: Pooling) -> Floats | None:
    """Return `T(v) - v` on (group, knot); None if held-out values gain nothing from it.

    The score is the squared Wasserstein distance between the predicted and the held-out scores.
    """
    pooled = Equations(*map(pool, by_group))
    tried = slice(None, None, _stride(by_group.gram.shape[1]))
    training = Equations(*(_folds.training_sums(sums[:, tried]) for sums in pooled))
    gram, moments = (sums[:, tried] for sums in by_group)

    def gains(variances: Floats) -> Floats:
        predicted = training.solved(variances)
        squares = np.vecdot(predicted, (gram @ predicted[..., None])[..., 0])
        return np.asarray((2 * np.vecdot(predicted, moments) - squares).sum(axis=0))

    variances = np.zeros(len(_PARTS))
    for part in [*reversed(range(len(_PARTS)))] * 2:
        trials = np.tile(variances, (len(_VARIANCES), 1))
        trials[:, part] = _VARIANCES
        variances = max(trials, key=lambda trial: gains(trial).sum())
    if not _is_beyond_chance(gains(variances)):
        return None
    return Equations(*(sums.sum(axis=0) for sums in pooled)).solved(variances)


def shifts(counts: Floats, pool: Pooling) -> Floats | None:
    """Return how far each group's normal score of an atom's chance is off; or None.

    `counts` lie on (half, group, 3): of all values, of those at the atom, and of those expected
    there. The score is the binomial likelihood of the held-out counts.
    """
    pooled = pool(counts)
    training = _folds.training_sums(pooled)
    values, at_atom, expected = np.moveaxis(counts, -1, 0)
    unshifted = scipy.special.ndtri(_share(expected, values))

    def estimated(sums: Floats, prior_count: float) -> Floats:
        size, observed, predicted = np.moveaxis(sums, -1, 0)
        share = _share(predicted, size)
        shrunk = _share(observed + prior_count * share, size + prior_count)
        return np.asarray(scipy.special.ndtri(shrunk) - scipy.special.ndtri(share))

    def likelihood(scores: Floats) -> Floats:
        of_others = (values - at_atom) * scipy.special.log_ndtr(-scores)
        return np.asarray((at_atom * scipy.special.log_ndtr(scores) + of_others).sum(axis=0))

    def gains(prior_count: float) -> Floats:
        return likelihood(unshifted + estimated(training, prior_count)) - likelihood(unshifted)

    best = max(_PRIOR_COUNTS.tolist(), key=lambda count: gains(count).sum())
    return estimated(pooled.sum(axis=0), best) if _is_beyond_chance(gains(best)) else None


def _share(part: Floats, whole: Floats) -> Floats:
    return np.asarray((part / np.maximum(whole, _TINY)).clip(_TINY, 1 - _TINY))


def _stride(groups: int) -> int:
    """An even sample. The stride shares no factor with a number of classes, so it meets all."""
    least = -(-groups // _MOST_GROUPS)
    return next(stride for stride in range(least, least + groups) if np.gcd(stride, groups) == 1)


def _is_beyond_chance(gains: Floats) -> bool:
    """Whether the groups' gains add up to more than chance explains.

    Chance makes losses as large as gains, so the losses measure it. The scatter of all would count
    a large gain at one odd place against itself. The typical size is a floor for few groups.
    """
    from_losses = np.sqrt(2 * np.sum(np.minimum(gains, 0) ** 2))
    from_typical = np.sqrt(len(gains) * np.median(gains**2))
    return bool(gains.sum() > _LEAST_GAIN * max(from_losses, from_typical))
