"""Makes a law with atoms give back its marginal, when all places and seasons are pooled.

The marginal `Q` is fitted to the pooled values, as if their score `u = c + s Z` were standard
normal. Once `c` and `s` differ by place or season, `u` is a mixture of normals. Most of its values
are censored, so nothing in their fit holds the mixture's tail to the normal one. If the stormy
season has the larger `s`, the rarest rain then comes out far too heavy.

The knots of `Q` therefore move to the mixture's own quantiles. A knot with the score `k` moves to
the `u` that the mixture exceeds as often as a standard normal exceeds `k`, both among the values
that lie at no atom. The thresholds stay, and so does the share of each atom at every point.
"""

import dataclasses

import numpy as np
import scipy

from xmstou._types import Array, Floats
from xmstou.transforms.laws import Law, ValueAnamorphosis
from xmstou.transforms.local_law import conditional_scores, unconditional
from xmstou.transforms.sample import Sample
from xmstou.transforms.scaling import Scaling

_POINTS = 2**12  # they stand for all times and places, as 11 would for each day of the year


def calibrated(pooled: Law, scaling: Scaling, sample: Sample) -> Law:
    """Return the `pooled` law with its knots moved. The `scaling` has it, with any local shapes."""
    if not (isinstance(pooled, ValueAnamorphosis) and pooled.has_atoms):
        return pooled
    marginal = pooled.marginal
    values = np.setdiff1d(marginal.values, pooled.atoms)
    scores = marginal.score(values)
    low, high = np.array(pooled.thresholds)
    as_normal = unconditional(_scores_in_mixture(values, scaling, sample), low, high)

    knots = np.concatenate([[low], as_normal, [high]])
    shifts = np.concatenate([[0], scores - as_normal, [0]])
    is_finite = np.isfinite(knots)
    moved = marginal.scores + np.interp(marginal.scores, knots[is_finite], shifts[is_finite])
    return ValueAnamorphosis(dataclasses.replace(marginal, scores=moved))


def _scores_in_mixture(values: Floats, scaling: Scaling, sample: Sample) -> Floats:
    """The normal score of each value, among all that the scaling gives between its atoms."""
    scaling = scaling.part(sample.where)
    mean, scale = scaling.parameters()
    usable = np.flatnonzero(~np.isnan(sample.values + mean) & (scale > 0))
    # A regular choice of points could fall in step with the hours or with the grid's rows.
    chosen = np.random.default_rng(0).choice(usable, min(_POINTS, len(usable)), replace=False)
    indices = np.unravel_index(chosen[:, None], sample.values.shape)

    def pick(array: Array) -> Array:
        return np.asarray(np.broadcast_to(array, sample.values.shape)[indices])

    def pooled(z: Floats) -> Floats:
        exceedances = np.atleast_2d(scipy.special.ndtr(-z))
        return np.asarray(-scipy.special.ndtri(exceedances.mean(axis=0)))

    law = scaling.law.at_points(pick)
    mean, scale = pick(mean), pick(scale)
    z = law.latent(np.tile(values, (len(chosen), 1)), mean, scale).z
    return conditional_scores(pooled(z), *map(pooled, law.field_thresholds(mean, scale)))
