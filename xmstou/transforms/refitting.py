"""Fits a transform again to what cross-validation leaves of the data.

All that a fit learns from values is learnt again: the law, the number of harmonics, the mean and
the scale. Only the names of the terms are kept, as far as the values can carry them.
"""

import dataclasses
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from xmstou._types import Bools
from xmstou.coordinates import Coordinates
from xmstou.series import regression
from xmstou.transforms import anamorphosis, estimation, local_estimation, selection, terms
from xmstou.transforms.laws import Law
from xmstou.transforms.sample import Sample
from xmstou.transforms.scaling import Scaling
from xmstou.transforms.terms import Terms
from xmstou.transforms.transform import Transform


class _TermsOfBoth(NamedTuple):
    """The terms of the mean and of the scale."""

    mean: Terms
    scale: Terms


def refitted(
    transform: Transform, values: Any, coordinates: Coordinates, levels: Bools
) -> Transform | None:
    """Return a transform of the same kind, with as many of the terms as the values can carry.

    `values` lie on (replicates..., time, z, y, x), and may be lazy. The transform must serve
    these `levels`. Returns None if the values do not vary, since then they give no scale.
    """
    sample = Sample.from_values(values)
    known = ~np.isnan(sample.series)
    if not known.any() or not np.ptp(sample.series[known]):
        return None
    declared = transform.bounds_if_fitted
    law = Law() if declared is None else anamorphosis.before_regression(sample, declared)

    frames = np.asarray(known.any(axis=1))
    richest = _TermsOfBoth(
        mean=carried(transform.mean.terms, coordinates, frames),
        scale=carried(transform.scale.terms, coordinates, frames),
    )
    richest = _with_own_harmonics(richest, sample, law, coordinates)
    for mean, scale in _ever_simpler(richest):
        try:
            estimate, pooled = estimation.with_transform(
                values, sample, law, mean, scale, coordinates, declared
            )
        except terms.UnsuitableTermsError:
            continue
        if not _serves_levels(estimate.scaling, levels):
            continue
        if transform.shapes is None:
            return pooled
        local, _ = local_estimation.localised(pooled, sample, coordinates)
        return local
    return None


def carried(wanted: Terms, coordinates: Coordinates, frames: Bools) -> Terms:
    """Return those of the terms that values in these frames can determine."""
    harmonics = {
        cycle: count
        for cycle, count in wanted.harmonics.items()
        if not terms.why_no_cycle(cycle, coordinates, frames)
    }
    count = int(frames.sum())
    kept = dataclasses.replace(wanted, harmonics=harmonics)
    if count < _frames_needed(kept):
        kept = dataclasses.replace(kept, harmonics={}, in_time={})
    if count < _frames_needed(kept):
        kept = dataclasses.replace(kept, by_place=False)
    return kept


def _frames_needed(wanted: Terms) -> int:
    """How many frames the functions of time need.

    A cycle counts with one harmonic, since the fit chose their number from all the values.
    """
    functions = 1 + len(wanted.in_time) + 2 * len(wanted.harmonics)
    return regression.values_needed(functions) if wanted.by_place else functions


def _serves_levels(scaling: Scaling, levels: Bools) -> bool:
    """Coefficients are interpolated within a level, so each needs a place that has some."""
    is_unknown = np.isnan(scaling.mean.levels + scaling.scale.levels)
    return not (is_unknown.all(axis=(1, 2)) & levels).any()


def _with_own_harmonics(
    both: _TermsOfBoth, sample: Sample, law: Law, coordinates: Coordinates
) -> _TermsOfBoth:
    """Choose the number of each cycle's harmonics from the sample, as a fit does."""
    mean, scale = both
    if not (mean.harmonics or scale.harmonics):
        return both
    response = law.response(sample.series)
    if mean.harmonics:
        choice = selection.for_mean(
            response, coordinates, list(mean.harmonics), law.has_atoms, sample
        )
        mean = dataclasses.replace(mean, harmonics=choice.terms.harmonics)
    if scale.harmonics:
        choice = selection.for_scale(
            response, coordinates, list(scale.harmonics), law.has_atoms, mean
        )
        scale = dataclasses.replace(scale, harmonics=choice.terms.harmonics)
    return _TermsOfBoth(mean, scale)


def _ever_simpler(both: _TermsOfBoth) -> Iterator[_TermsOfBoth]:
    """The terms; then without one kind of them, or two; and at last without any."""
    no_covariates: dict[str, Any] = {"in_space": {}, "fields": {}}
    steady: dict[str, Any] = {"in_time": {}, "harmonics": {}}
    pooled: dict[str, Any] = {"by_place": False}
    for changes in (
        {},
        no_covariates,
        steady,
        pooled,
        steady | pooled,
        no_covariates | steady | pooled,
    ):
        yield _TermsOfBoth(
            mean=dataclasses.replace(both.mean, **changes),
            scale=dataclasses.replace(both.scale, **changes),
        )
