"""Fits a transform again to the data that remain in a fold of a cross-validation.

Everything that a fit learns from the values is learnt again: the law, the number of harmonics, the
mean and the scale. Only the choice of terms is kept, as far as the remaining values determine them.
"""

import dataclasses
from typing import Any

import numpy as np

from xmstou._types import Bools
from xmstou.coordinates import Coordinates
from xmstou.series import regression
from xmstou.transforms import anamorphosis, estimation, local_estimation, selection, terms
from xmstou.transforms.covariate import UnsuitableTermsError
from xmstou.transforms.laws import Law
from xmstou.transforms.sample import Sample
from xmstou.transforms.scaling import Scaling
from xmstou.transforms.terms import Terms
from xmstou.transforms.transform import Transform


def refitted(
    transform: Transform, values: Any, coordinates: Coordinates, levels: Bools
) -> Transform | None:
    """Return a transform of the same kind, with as many terms as the values can determine.

    `values` lie on (replicates..., time, z, y, x), and may be lazy. `levels` marks the vertical
    levels at which the transform is needed. Returns None if the values do not vary, since they then
    give no scale.
    """
    sample = Sample.from_values(values)
    known = ~np.isnan(sample.series)
    if not known.any() or not np.ptp(sample.series[known]):
        return None
    declared = transform.bounds_if_fitted
    law = Law() if declared is None else anamorphosis.before_regression(sample, declared)

    frames = np.asarray(known.any(axis=1))
    full_mean = carried(transform.mean.terms, coordinates, frames)
    full_scale = carried(transform.scale.terms, coordinates, frames)
    # The number of each cycle's harmonics is chosen from the sample, as in a fit.
    response = law.response(sample.series)
    full_mean = selection.with_harmonics(response, coordinates, full_mean, law.has_atoms)
    if full_scale.harmonics:
        sizes = selection.sizes_of_residuals(response, coordinates, full_mean)
        full_scale = selection.with_harmonics(sizes, coordinates, full_scale)

    for mean, scale in zip(_ever_simpler(full_mean), _ever_simpler(full_scale), strict=True):
        try:
            estimate, pooled = estimation.with_transform(
                values, sample, law, mean, scale, coordinates, declared
            )
        except UnsuitableTermsError:
            continue
        if not _serves_levels(estimate.scaling, levels):
            continue
        if transform.shapes is None:
            return pooled
        local, _ = local_estimation.localised(pooled, sample, coordinates)
        return local
    return None


def carried(wanted: Terms, coordinates: Coordinates, frames: Bools) -> Terms:
    """Return the terms that values in these frames are enough to determine."""
    harmonics = {
        cycle: count
        for cycle, count in wanted.harmonics.items()
        if not terms.why_no_cycle(cycle, coordinates, frames)
    }
    count = int(frames.sum())
    kept = dataclasses.replace(wanted, harmonics=harmonics)
    if count < _frames_needed(kept):
        kept = _steady(kept)
    if count < _frames_needed(kept):
        kept = dataclasses.replace(kept, by_place=False)
    return kept


def _frames_needed(wanted: Terms) -> int:
    """How many frames the functions of time need.

    A cycle counts with one harmonic, since the fit chose their number from all the values.
    """
    functions = 1 + len(wanted.of_kind("time")) + 2 * len(wanted.harmonics)
    return regression.values_needed(functions) if wanted.by_place else functions


def _serves_levels(scaling: Scaling, levels: Bools) -> bool:
    """Whether each needed level has a place with coefficients, from which to interpolate."""
    is_unknown = np.isnan(scaling.mean.intercepts + scaling.scale.intercepts)
    return not (is_unknown.all(axis=(1, 2)) & levels).any()


def _steady(wanted: Terms) -> Terms:
    """The terms without any function of time but the constant."""
    return dataclasses.replace(wanted.without("time"), harmonics={})


def _ever_simpler(full: Terms) -> list[Terms]:
    """The full terms, and then fallbacks with ever fewer kinds of term, down to one constant."""
    pooled = dataclasses.replace(full, by_place=False)
    return [
        full,
        full.without("space", "drift"),
        _steady(full),
        pooled,
        _steady(pooled),
        _steady(pooled).without("space", "drift"),
    ]
