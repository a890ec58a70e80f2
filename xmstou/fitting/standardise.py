"""Takes the mean, the scale and the distribution out of the data, before the model is fitted."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from xmstou.coordinates import Coordinates, Observations, covariates
from xmstou.coordinates.cf import screening
from xmstou.fitting.moments import occurrence, power_sums
from xmstou.fitting.moments.occurrence import Occurrence
from xmstou.fitting.options import Options
from xmstou.model import units
from xmstou.series.regression import Design
from xmstou.transforms import (
    Scaling,
    Transform,
    anamorphosis,
    calibration,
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


class Anomalies(NamedTuple):
    """The values that a stationary model is fitted to, and what its moments must allow for.

    Attributes
    ----------
    observations : Observations
        `Z`, or with atoms its `censoring.excess` over the threshold.
    mean_design : Design or None
        The regression whose residuals they are.
    link : Link or None
        For data with atoms, how censoring changes the field's variogram.
    occurrence : callable
        Returns where the data lie at an atom, or None without atoms. Only a sum needs that.
    """

    observations: Observations
    mean_design: Design | None = None
    link: Link | None = None
    occurrence: Callable[[], Occurrence | None] = lambda: None

    def with_values(self, values: Any) -> "Anomalies":
        """Return another field at the same points, which has no atoms."""
        observations = self.observations
        field = observations.with_values(values.reshape(observations.values.shape))
        return Anomalies(field, self.mean_design)


class Standardised(NamedTuple):
    """The anomalies, and all that a fit keeps of how they were made."""

    anomalies: Anomalies
    options: Options  # with the terms that were chosen
    transform: Transform
    values: Any  # the data, without any wild values
    sample: Sample
    choices: list[str]  # the reason for each term that the data chose
    constant_places: int
    sparse_places: int
    values_beyond_atoms: int  # in the sample
    cycles: list[float]  # the angular frequencies, per step, of the mean's harmonics
    of_wild_values: list[str]  # warnings that have been given
    warnings: list[str]


def standardise(
    observations: Observations,
    coordinates: Coordinates,
    options: Options,
    to_choose: set[str],
    offered: Sequence[str] = (),
) -> Standardised:
    """Fit the transform. `to_choose` names those of "mean" and "scale" that the data decide.

    Any `offered` covariates that no term names yet are candidates for the mean. The
    `coordinates` are the data's own, even if the `observations` were projected onto a plane.
    """
    # Building the terms refuses any that do not suit the coordinates, before the data are read.
    of_mean = Terms.named(options.mean, coordinates, with_drift=True)
    of_scale = Terms.named(options.scale, coordinates)
    for given in (of_mean, of_scale):
        given.basis(coordinates)
    _check_offsets(of_mean, observations.unit)
    candidates = [*of_mean.sources, *of_scale.sources, *offered, *covariates.on_offer(coordinates)]
    by_replicate = any(covariates.differing_replicates(coordinates, name) for name in candidates)
    sample, tails = Sample.read_with(observations.values, observations.tails, by_replicate)
    observations, of_wild_values = observations.without_wild(tails)
    values = observations.values
    if of_wild_values:
        sample = Sample.from_values(values, by_replicate)
    lowest = float(np.fmin.reduce(sample.values, axis=None))
    highest = float(np.fmax.reduce(sample.values, axis=None))
    if lowest == highest and sample.values.size < values.size:
        raise ValueError(
            f"All values are {lowest:g} at an even sample of the places, so no distribution can be "
            "fitted. Select the region and the period in which the data vary, if there are any."
        )
    power_sums.check_range(lowest, highest)
    warnings = []
    if screening.has_two_values(sample.values, lowest, highest):
        warnings = [screening.two_values_message(lowest, highest)]

    # The bounds that the data's attributes declare. None says that no marginal is fitted, and the
    # base class `Law` is then the normal distribution.
    declared = observations.bounds if options.fits_marginal else None
    law = Law() if declared is None else anamorphosis.before_regression(sample, declared)
    _refuse_only_atoms(law)
    response = law.response(sample.series)  # the values, their logarithms or their normal scores
    mean = selection.for_mean(
        response,
        coordinates,
        given=None if "mean" in to_choose else options.mean,
        has_atoms=law.has_atoms,
        sample=sample,
        offered=[name for name in offered if name not in of_mean.sources + of_scale.sources],
        unit=observations.unit if type(law) is Law else "",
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
    transform = estimation.with_errors(transform, estimate, sample, coordinates)
    reasons = mean.reasons + scale.reasons
    # Sunshine is zero at night, and the night's length changes with the season. Smooth terms in the
    # mean cannot keep every night at zero, but a marginal by hour and season can.
    has_nights = law.has_atoms and {"day", "year"} <= set(mean.terms.harmonics)
    if options.marginal == "local" or has_nights:
        transform, differences = local_estimation.localised(transform, sample, coordinates)
        reasons.append(_local_reason(differences))
    calibrated = calibration.calibrated(transform.law, transform.as_fitted, sample)
    transform = dataclasses.replace(transform, law=calibrated)
    scaling = transform.as_fitted
    drift.missing_variance(transform.mean.terms, coordinates)  # for its warning
    anomalies = Anomalies(
        observations.with_values(scaling.measured(values)),
        transform.mean.design,
        link=estimation.link_of(scaling, sample),
        occurrence=lambda: occurrence.of_sample(transform.as_fitted, sample, coordinates.shape),
    )
    return Standardised(
        anomalies=anomalies,
        options=dataclasses.replace(options, mean=mean.names, scale=scale.names),
        transform=transform,
        values=values,
        sample=sample,
        choices=reasons,
        constant_places=int(estimate.is_constant.sum()),
        sparse_places=int(estimate.is_sparse.sum()),
        values_beyond_atoms=law.count_beyond_atoms(sample.values),
        cycles=_frequencies(mean.terms, coordinates),
        of_wild_values=of_wild_values,
        warnings=list(dict.fromkeys(warnings + mean.warnings + scale.warnings)),  # each once
    )


def _local_reason(differences: list[str]) -> str:
    if not differences:
        return "one marginal for all places and times: the record shows no need of another"
    return f"a marginal by {', by '.join(differences)}: held-out values gain from it"


def _check_offsets(mean: Terms, unit: str) -> None:
    for each in mean.covariates:
        if each.is_offset and each.unit and unit and units.factor(each.unit, unit) != 1:
            raise ValueError(
                f"The term {each.name!r} is in {each.unit!r}, and the data are in {unit!r}. "
                "Convert it, or name it without offset() to have its slope fitted."
            )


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


def repeated(transform: Transform, field: Observations) -> Anomalies:
    """Put a simulated field into the data's scale, and standardise it anew with the same terms."""
    values = transform.as_fitted.restore(field.values)
    sample = Sample.from_values(values)
    declared = transform.bounds_if_fitted
    law = Law() if declared is None else anamorphosis.before_regression(sample, declared)
    mean_design = transform.mean.design
    scale_design = transform.scale.design
    estimated = estimation.estimate(
        values, sample, law, mean_design, scale_design, transform.places, declared
    ).scaling
    shapes = None
    if (fitted := transform.shapes) is not None:
        shapes, _ = local_estimation.estimate(
            sample, estimated, transform.places, fitted.seasons, fitted.phases
        )

    def under(pooled: Law) -> Scaling:
        return estimated._replace(law=shapes.as_fitted(pooled) if shapes else pooled)

    scaling = under(calibration.calibrated(estimated.law, under(estimated.law), sample))
    return Anomalies(
        field.with_values(scaling.measured(values)),
        mean_design,
        link=estimation.link_of(scaling, sample),
        occurrence=lambda: occurrence.of_sample(scaling, sample, field.coordinates.shape),
    )


def _frequencies(mean: Terms, coordinates: Coordinates) -> list[float]:
    """Return the frequencies of the mean's harmonics in radians per step, fundamentals first."""
    numbered = []
    for cycle, count in mean.harmonics.items():
        if cycle == terms.SEASONAL_DAY:  # its frequencies lie next to the daily cycle's own
            continue
        turns = terms.turns(cycle, coordinates)
        # The mean step is used, since monthly data have a median step of 31 days.
        step = float(turns[-1] - turns[0]) / (len(turns) - 1)
        numbered += [(harmonic, math.tau * harmonic * step) for harmonic in range(1, count + 1)]
    # Nearer than this to the Nyquist frequency π, a harmonic's sine all but vanishes.
    return [frequency for _, frequency in sorted(numbered) if frequency < 3.0]
