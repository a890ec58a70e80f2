"""Shrinkage estimates of how groups of values depart from the pooled law.

A group, such as one month at one station, has few values, so its estimate is shrunk towards no
departure. The amount of shrinkage is chosen by cross-validation between two halves of the record,
and is then applied to the whole record, if the groups gain from it by the rule of `_choice`. `T` is
the function of that name in `local_law`.

References
----------
Efron, B. and Morris, C. (1975). Data analysis using Stein's estimator and its generalizations.
Journal of the American Statistical Association, 70, 311-319.

Panaretos, V. M. and Zemel, Y. (2019). Statistical aspects of Wasserstein distances. Annual Review
of Statistics and Its Application, 6, 405-431.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy

from xmstou import _folds
from xmstou._choice import choose
from xmstou._types import Floats, Ints
from xmstou.transforms.local_law import KNOTS

# Takes each group's own sums, on (half, group, ...), and returns the sums that its estimate uses.
# Those may include the sums of neighbouring places.
Pooling = Callable[[Floats], Floats]

# Scores are clipped here. Otherwise one wild value could bend the tail of its whole group.
_FARTHEST_SCORE = 5.0
# The departure `T(v) - v` is a shift, a stretch and a bend, each with a prior variance of its own.
# These are their prior covariances between the knots, for a variance of 1.
_PARTS = np.array(
    [
        np.ones((len(KNOTS), len(KNOTS))),
        np.outer(KNOTS, KNOTS),
        # The bend is a random walk outwards, so that a tail without data goes on as it began.
        (np.outer(KNOTS, KNOTS) > 0)
        * np.minimum.outer(abs(KNOTS), abs(KNOTS))
        * abs(np.outer(KNOTS, KNOTS))
        / 4,
    ]
)
_VARIANCES = np.append(0.0, np.geomspace(1e-4, 1.0, 9))
_PRIOR_COUNTS = np.geomspace(0.1, 1e4, 11)
_LEAST_CHANCE = 1e-12  # keeps probabilities from 0 and 1


class ShapeEquations(NamedTuple):
    """The normal equations `G x = b` for the departure `x = T(v) - v` at the knots."""

    gram: Floats  # on (half, group, knot, knot)
    moments: Floats  # on (half, group, knot)

    @classmethod
    def from_scores(
        cls, scores: Floats, groups: Ints, halves: Ints, count: int
    ) -> "ShapeEquations":
        """Fit each group's normal Q-Q plot, in each half. There are `count` groups."""
        width = 4 * _FARTHEST_SCORE
        # One sort of plain numbers orders the groups and the scores within them.
        clipped = scores.clip(-_FARTHEST_SCORE, _FARTHEST_SCORE)
        keys = np.sort((halves * count + groups) * width + clipped)
        cells = np.rint(keys / width).astype(np.int64)
        sizes = np.bincount(cells, minlength=2 * count)
        ranks = np.arange(1, len(keys) + 1) - (sizes.cumsum() - sizes)[cells]
        # These are Blom's plotting positions.
        expected = scipy.special.ndtri((ranks - 3 / 8) / (sizes[cells] + 1 / 4))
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
        """Return the posterior mean `K (G K + I)⁻¹ b`. The prior `K` has these three variances."""
        prior = np.tensordot(variances, _PARTS, 1)
        matrices = self.gram @ prior + np.eye(len(KNOTS))
        return np.asarray((prior @ np.linalg.solve(matrices, self.moments[..., None]))[..., 0])


def departures(by_group: ShapeEquations, pool: Pooling) -> Floats | None:
    """Return `T(v) - v` on (group, knot); None if held-out values gain nothing from it.

    The score is the squared Wasserstein distance between the predicted and the held-out scores.
    """
    pooled = ShapeEquations(*map(pool, by_group))
    tried = slice(None, None, _stride(by_group.gram.shape[1]))
    training = ShapeEquations(*(_folds.training_sums(sums[:, tried]) for sums in pooled))
    gram, moments = (sums[:, tried] for sums in by_group)

    def errors(variances: Floats) -> Floats:
        predicted = training.solved(variances)
        squares = np.vecdot(predicted, (gram @ predicted[..., None])[..., 0])
        return np.asarray((squares - 2 * np.vecdot(predicted, moments)).sum(axis=0))

    variances = no_departure = np.zeros(len(_PARTS))
    for part in [*reversed(range(len(_PARTS)))] * 2:
        trials = np.tile(variances, (len(_VARIANCES), 1))
        trials[:, part] = _VARIANCES
        variances = min(trials, key=lambda trial: errors(trial).sum())
    departs = choose({False: errors(no_departure), True: errors(variances)})
    whole_record = ShapeEquations(*(sums.sum(axis=0) for sums in pooled))
    return whole_record.solved(variances) if departs else None


def shifts(counts: Floats, pool: Pooling) -> Floats | None:
    """Return each group's shift in the probit of an atom's chance; None if shifts gain nothing.

    `counts` lie on (half, group, 3). They count all values, the values at the atom, and the values
    that the law expects there. The score is the binomial likelihood of the held-out counts.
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

    def deviances(scores: Floats) -> Floats:
        of_others = (values - at_atom) * scipy.special.log_ndtr(-scores)
        return np.asarray(-2 * (at_atom * scipy.special.log_ndtr(scores) + of_others).sum(axis=0))

    shifted = {count: deviances(unshifted + estimated(training, count)) for count in _PRIOR_COUNTS}
    best = choose({None: deviances(unshifted), **shifted})
    return None if best is None else estimated(pooled.sum(axis=0), best)


def _share(part: Floats, whole: Floats) -> Floats:
    return np.asarray(
        (part / np.maximum(whole, _LEAST_CHANCE)).clip(_LEAST_CHANCE, 1 - _LEAST_CHANCE)
    )


def _stride(groups: int) -> int:
    """The stride of a sample of groups. It is coprime with their number, to meet every class."""
    least = math.ceil(groups / 1000)  # more than a thousand groups would only cost time
    return next(stride for stride in range(least, least + groups) if np.gcd(stride, groups) == 1)
