"""Takes the mean, the scale and the distribution out of the data, before the model is fitted."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from xmstou._types import Floats
from xmstou.coordinates import Coordinates, Observations
from xmstou.coordinates.cf import screening
from xmstou.fitting.moments import occurrence, summaries
from xmstou.fitting.moments.occurrence import Occurrence
from xmstou.fitting.options import Options
from xmstou.series.regression import Design
from xmstou.transforms import (
    Scaling,
    Transform,
    anamorphosis,
    drift,
    estimation,
    local_estimation,
    selection,
    terms,
)
from xmstou.transforms.censoring import Link
from xmstou.transforms.laws import Law
from xmstou.transforms.sample import Sample
from xmstou.transforms.terms import Terms

# Angular, per step. Nearer to the Nyquist frequency π, a harmonic's sine all but vanishes.
_HIGHEST_FREQUENCY = 3.0


class Standardised(NamedTuple):
    """The anomalies, and all that a fit keeps of how they were made."""

    observations: Observations
    options: Options  # with the terms that were chosen
    transform: Transform
    sample: Sample
    mean_design: Design  # the regression whose removal the expected moments allow for
    link: Link | None  # what censoring does to the variogram
    choices: list[str]  # the reason for each term that the data chose
    constant_places: int
    sparse_places: int
    strays: int  # values of the sample that lie beyond an atom
    cycles: list[float]  # the angular frequencies, per step, of the mean's harmonics
    warnings: list[str]

    def occurrence(self) -> Occurrence | None:
        """Return where the sample lies at an atom; None without atoms."""
        shape = self.observations.coordinates.shape
        return occurrence.of_sample(self.transform.as_fitted, self.sample, shape)


class Anomalies(NamedTuple):
    """A replicate's standardised values, and what their expected moments must allow for."""

    values: Any
    mean_design: Design
    link: Link | None
    scaling: Scaling
    sample: Sample


def standardise(
    observations: Observations,
    coordinates: Coordinates,
    options: Options,
    to_choose: set[str],
    offered: Sequence[str] = (),
) -> Standardised:
    """Fit the transform. `to_choose` names those of "mean" and "scale" that the data decide.

    The `offered` covariates that no term names yet are for the mean.
    """
    # These refuse what is wrong before the data are read.
    of_mean = Terms.named(options.mean, coordinates, with_fields=True)
    of_scale = Terms.named(options.scale, coordinates)
    for given in (of_mean, of_scale):
        given.basis(coordinates)
    values = observations.values
    sample = Sample.from_values(values)
    lowest = float(np.fmin.reduce(sample.values, axis=None))
    highest = float(np.fmax.reduce(sample.values, axis=None))
    summaries.check_range(lowest, highest)
    warnings = list(screening.undeclared_fills(lowest, highest))
    if not warnings and screening.has_two_values(sample.values, lowest, highest):
        warnings = [screening.two_values_message(lowest, highest)]

    declared = observations.bounds if options.fits_marginal else None
    law = Law() if declared is None else anamorphosis.before_regression(sample, declared)
    _refuse_only_atoms(law)
    response = law.response(sample.series)
    mean = selection.for_mean(
        response,
        coordinates,
        given=None if "mean" in to_choose else options.mean,
        has_atoms=law.has_atoms,
        sample=sample,
        offered=[name for name in offered if name not in of_mean.sources + of_scale.sources],
    )
    scale = selection.for_scale(
        response,
        coordinates,
        given=None if "scale" in to_choose else options.scale,
        has_atoms=law.has_atoms,
        mean=mean.terms,
    )

    estimate, transform = estimation.with_transform(
        values, sample, law, mean.terms, scale.terms, coordinates, declared
    )
    scaling = estimate.scaling
    reasons = mean.reasons + scale.reasons
    # No smooth terms can keep the night dark in every season.
    has_nights = law.has_atoms and {"day", "year"} <= set(mean.terms.harmonics)
    if options.marginal == "local" or has_nights:
        transform, differences = local_estimation.localised(transform, sample, coordinates)
        scaling = transform.as_fitted
        reasons.append(_local_reason(differences))
    drift.missing_variance(transform.mean.terms, coordinates)  # for its warning
    link = estimation.link_of(scaling, sample)
    return Standardised(
        observations=observations.with_values(scaling.measured(values)),
        options=dataclasses.replace(options, mean=mean.names, scale=scale.names),
        transform=transform,
        sample=sample,
        mean_design=transform.mean.design,
        link=link,
        choices=reasons,
        constant_places=estimate.constant_places,
        sparse_places=estimate.sparse_places,
        strays=law.count_strays(sample.values),
        cycles=_frequencies(mean.terms, coordinates),
        warnings=list(dict.fromkeys(warnings + mean.warnings + scale.warnings)),  # each once
    )


def _local_reason(differences: list[str]) -> str:
    if not differences:
        return "one marginal for all places and times: the record shows no need of another"
    return f"a marginal by {', by '.join(differences)}: held-out values gain from it"


def _refuse_only_atoms(law: Law) -> None:
    """If every value is censored, nothing of the field underneath is left to measure."""
    low, high = law.thresholds
    if low < high:
        return
    lowest, highest = law.atoms
    raise ValueError(
        f"The data take only two values, {lowest:g} and {highest:g}, and a marginal needs values "
        "between them. If the two are classes of a quantity, as wet and dry are of rain, fit that "
        "quantity. For the covariance of the two values themselves, pass marginal='normal'."
    )


def repeated(transform: Transform, field: Floats) -> Anomalies:
    """Put a field into the data's scale, and standardise it anew, with the data's terms."""
    values = transform.as_fitted.restore(field)
    sample = Sample.from_values(values)
    declared = transform.bounds_if_fitted
    law = Law() if declared is None else anamorphosis.before_regression(sample, declared)
    mean_design = transform.mean.design
    scale_design = transform.scale.design
    scaling = estimation.estimate(values, sample, law, mean_design, scale_design, declared).scaling
    if (fitted := transform.shapes) is not None:
        shapes, _ = local_estimation.estimate(
            sample, scaling, transform.places, fitted.seasons, fitted.phases
        )
        scaling = scaling._replace(law=shapes.as_fitted(scaling.law) if shapes else scaling.law)
    link = estimation.link_of(scaling, sample)
    return Anomalies(scaling.measured(values), mean_design, link, scaling, sample)


def _frequencies(mean: Terms, coordinates: Coordinates) -> list[float]:
    """The angular frequencies, per step, of the harmonics; the first of each cycle first."""
    numbered = []
    for cycle, count in mean.harmonics.items():
        if cycle == terms.SEASONAL_DAY:  # its lines lie beside the daily cycle's own
            continue
        turns = terms.turns(cycle, coordinates)
        # The mean step keeps pace with the cycle. The median of months would be 31 days.
        step = float(turns[-1] - turns[0]) / (len(turns) - 1)
        numbered += [(harmonic, math.tau * harmonic * step) for harmonic in range(1, count + 1)]
    return [frequency for _, frequency in sorted(numbered) if frequency < _HIGHEST_FREQUENCY]
