"""Takes the mean, the scale and the distribution out of the data, and may choose their terms."""

import dataclasses
import math
from typing import Any, NamedTuple

import numpy as np

from xmstou._types import Floats
from xmstou.coordinates import Coordinates, Observations, covariates
from xmstou.coordinates.cf.values import undeclared_fills
from xmstou.fitting.moments import summaries
from xmstou.fitting.moments.expected import Preparation
from xmstou.fitting.options import Options
from xmstou.transforms import Transform, estimation, evidence, terms
from xmstou.transforms.estimation import Sample
from xmstou.transforms.evidence import Findings
from xmstou.transforms.interpolation import Interpolator
from xmstou.transforms.laws import Law, OfValues
from xmstou.transforms.terms import Terms

# A term in the mean must explain this share of the variance that all terms leave. One in the scale
# must make it vary by a tenth.
_LEAST_OF_MEAN, _LEAST_OF_SCALE = 0.02, 0.01
_FEWEST_FOR_COVARIATES, _GAIN_OF_A_COVARIATE = 20, 0.15


class Standardised(NamedTuple):
    """The anomalies, and all that a fit keeps of how they were made."""

    observations: Observations
    options: Options  # with the terms that were chosen
    preparation: Preparation
    transform: Transform
    sample: Sample
    facts: dict[str, Any]


def standardise(
    observations: Observations, coordinates: Coordinates, options: Options, to_choose: set[str]
) -> Standardised:
    """Fit the transform. `to_choose` names those of "mean" and "scale" that the data decide."""
    for names in (options.mean, options.scale):
        Terms.named(names, coordinates).basis(coordinates)  # refuses before the data are read
    sample, empirical = Sample.of(observations.values), options.marginal == "empirical"
    extremes = [float(f.reduce(sample.values, axis=None)) for f in (np.fmin, np.fmax)]
    summaries.check_range(*extremes)
    law = estimation.first_law(sample, empirical)

    response, choices = law.response(sample.series), list[str]()
    of_mean = evidence.weigh(response, coordinates)
    if "mean" in to_choose:
        names, choices = _needed(of_mean, _LEAST_OF_MEAN, of_mean.variance, "mean")
        if "place" in names and sample.values.shape == observations.values.shape:
            helpful, reasons = _covariates(response, coordinates)
            names, choices = names + helpful, choices + reasons
        options = dataclasses.replace(options, mean=names)
    fewest = 3 if law.has_atoms else 1  # a sinusoid that an atom cuts off has corners
    mean = evidence.harmonics_for(Terms.named(options.mean, coordinates), of_mean, fewest)
    sizes = np.abs(evidence.residuals_of(response, mean.basis(coordinates), mean.by_place))
    of_scale = evidence.weigh(sizes, coordinates)
    if "scale" in to_choose:
        # At an atom, the size of a residual shows the mean as much as the scale.
        found = {
            n: f for n, f in of_scale.by_term.items() if n in options.mean or not law.has_atoms
        }
        size = float(np.nanmean(sizes))
        names, reasons = _needed(Findings(found, 0.0), _LEAST_OF_SCALE, size**2, "scale")
        options, choices = dataclasses.replace(options, scale=names), choices + reasons
    scale = evidence.harmonics_for(Terms.named(options.scale, coordinates), of_scale)
    designs = mean.design(coordinates), scale.design(coordinates)
    scaling, constant, sparse = estimation.estimate(
        observations.values, sample, law, designs[0], designs[1], empirical
    )
    transform = estimation.transform_of(scaling, mean, scale, coordinates)
    strays = 0
    if isinstance(law, OfValues):
        lowest, highest = np.where(
            np.isfinite(law.thresholds), law.marginal.values[[0, -1]], np.nan
        )
        strays = int(np.sum((sample.values < lowest) | (sample.values > highest)))
    facts = {
        "choices": choices,
        "constant_places": constant,
        "sparse_places": sparse,
        "strays": strays,
        "cycles": _frequencies(mean, coordinates),
        "warnings": list(undeclared_fills(extremes[0], extremes[1])),
    }
    return Standardised(
        observations.with_values(scaling.measured(observations.values)),
        options,
        Preparation(designs[0], estimation.link_of(scaling, sample)),
        transform,
        sample,
        facts,
    )


def repeated(transform: Transform, field: Floats) -> tuple[Any, Preparation]:
    """Put a field into the data's scale, and standardise it anew, as the data were."""
    values = transform.as_fitted.restore(field)
    empirical = type(transform.law) is not Law
    sample = Sample.of(values)
    law = estimation.first_law(sample, empirical)
    mean, scale = transform.mean.design, transform.scale.design
    scaling = estimation.estimate(values, sample, law, mean, scale, empirical).scaling
    return scaling.measured(values), Preparation(mean, estimation.link_of(scaling, sample))


def _needed(
    findings: Findings, least: float, reference: float, of: str
) -> tuple[list[str], list[str]]:
    """The terms that matter, and the evidence for each."""
    found = {n: f for n, f in findings.by_term.items() if f.matters(least * reference)}
    total = reference + sum(finding.variance for finding in found.values())
    names = [name for name in terms.BUILT_IN if name in found]

    def effect(variance: float) -> str:
        if of == "mean":
            return f"it explains {variance / total:.1%} of the variance"
        return f"it changes the scale by {math.sqrt(variance / reference):.0%}"

    return names, [
        f"{name!r} in the {of}: {effect(found[name].variance)} ({_chance(found[name].pvalue)})"
        for name in names
    ]


def _chance(pvalue: float) -> str:
    return "p < 0.0001" if pvalue < 1e-4 else f"p = {pvalue:.1g}"


def _covariates(series: Floats, coordinates: Coordinates) -> tuple[list[str], list[str]]:
    """The stations' descriptors that help to predict each station's level from the others."""
    has_data = ~np.isnan(series).all(axis=0)
    if not covariates.of_stations(coordinates) or has_data.sum() < _FEWEST_FOR_COVARIATES:
        return [], []
    points, levels = (
        coordinates.positions()[0, has_data],
        np.nanmean(series[:, has_data], axis=0)[:, None],
    )
    names, reasons, known = list[str](), [], np.empty((len(points), 0))
    error = Interpolator(points, levels, known).mean_squared_error
    for name in covariates.of_stations(coordinates):
        values = np.ravel(np.asarray(covariates.in_space(coordinates, name)))[has_data]
        if np.isnan(values).any() or not np.ptp(values):
            continue
        tried = np.column_stack([known, (values - values.mean()) / values.std()])
        lower = Interpolator(points, levels, tried).mean_squared_error
        if (gain := 1 - lower / error) > _GAIN_OF_A_COVARIATE:
            names, known, error = [*names, name], tried, lower
            reasons.append(
                f"{name!r} in the mean: it lowers the squared error of a left-out station's level "
                f"by {gain:.0%}"
            )
    return names, reasons


def _frequencies(mean: Terms, coordinates: Coordinates) -> list[float]:
    """The angular frequencies, per step, of the harmonics; the first ones first."""
    found = [
        (harmonic, math.tau * harmonic * terms.step_and_span(terms.turns(name, coordinates))[0])
        for name, count in mean.harmonics.items()
        for harmonic in range(1, count + 1)
    ]
    return [frequency for _, frequency in sorted(found) if frequency < 3.0]
