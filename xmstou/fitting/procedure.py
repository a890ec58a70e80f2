"""The steps of a fit. `run` lists them, and other modules do their work."""

import dataclasses
import functools
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

from xmstou import _checks
from xmstou.coordinates import Coordinates, Georeference, Observations
from xmstou.coordinates.regional import Origin
from xmstou.fitting import amounts, auto, known_noise, large_scale, skill
from xmstou.fitting.estimators.dispatch import estimator_for
from xmstou.fitting.estimators.outcome import Outcome
from xmstou.fitting.estimators.problem import measure
from xmstou.fitting.estimators.search import SearchingEstimator
from xmstou.fitting.inference import data_warnings, fit_warnings
from xmstou.fitting.known_noise import StatedNoise
from xmstou.fitting.large_scale import Survey
from xmstou.fitting.moments.empirical import EmpiricalMoments
from xmstou.fitting.options import Options
from xmstou.fitting.result import assembly
from xmstou.fitting.result.record import Call, Record
from xmstou.fitting.skill import Skill
from xmstou.fitting.standardise import Anomalies, Standardised, standardise
from xmstou.memory import evidence
from xmstou.memory.evidence import Evidence
from xmstou.memory.timeline import Timeline


class Solution(NamedTuple):
    """A fit's record, with what a joint fit needs to build on it.

    Attributes
    ----------
    stationary : Record
        The fit without patterns.
    survey : Survey or None
        What the choice of patterns saw, if there was one.
    noise : StatedNoise
    for_factor : callable
        Fits other anomalies at the same points, by a model with the features of some record's. Its
        last argument is the variance of their known noise.
    """

    record: Record
    stationary: Record
    standardised: Standardised | None
    coordinates: Coordinates
    survey: Survey | None
    noise: StatedNoise
    for_factor: Callable[[Any, Record, float], Record]


def run(
    observations: Observations,
    as_given: Coordinates,
    call: Call,
    *,
    to_choose: set[str],
    origin: Origin | None,
    georeference: Georeference,
    name: str,
    progress: bool,
) -> Solution:
    """Fit the observations, choosing the options that are named in `to_choose`.

    With an `origin`, the observations lie on its plane. The coordinates `as_given` are those that
    the data came with, in the same order. The transform refers to them, and they hold the
    covariates that the call offers.

    An *extension* is an option that adds parameters to the model, such as a nugget or advection.
    Each choice that the data make adds a sentence of evidence to the fit's summary.
    """
    # 1. Settle what may be tried, and refuse what is impossible, from the coordinates alone.
    observations.coordinates.warn_of_assumptions()
    options, fullest = auto.open_choices(observations, call.options, to_choose)
    estimator_for(options).check(observations.coordinates, fullest)
    shapes = large_scale.candidates(as_given, options, to_choose)

    # 2. Take out any wild values, the mean, the scale and the marginal distribution.
    standardised = None
    if options.transforms or call.offered or to_choose & {"mean", "scale"}:
        standardised = standardise(observations, as_given, options, to_choose, call.offered)
        options = standardised.options
        fullest = dataclasses.replace(fullest, mean=options.mean, scale=options.scale)
    anomalies = standardised.anomalies if standardised else Anomalies(observations)

    # 3. Read the anomalies once, for the moments of all the options that may be chosen.
    label = "Reading" if progress else None
    moments = measure(anomalies.observations, fullest, label)
    if standardised:
        warnings = list(standardised.of_wild_values)
    else:  # this was the first pass, so only now can wild values be known
        observations, warnings = observations.without_wild(moments.sums.tails)
        anomalies = Anomalies(observations)
        if warnings:
            moments = measure(observations, fullest, label)
    of_raw_values = standardised.warnings if standardised else []
    call = dataclasses.replace(call, options=options)
    of_anomalies = data_warnings.messages(
        moments, call.arguments, chose_mean="mean" in to_choose, said=of_raw_values
    )
    unlike = data_warnings.unlike_replicates(moments, observations)
    noise = StatedNoise.measure(observations, standardised)
    of_noise = known_noise.messages(noise.variance, moments)
    warnings += _warned([*unlike, *of_raw_values, *of_anomalies, *of_noise])

    cycles = standardised.cycles if standardised else ()
    timeline = Timeline.from_coordinates(moments.coordinates, removed=cycles)
    spectrum = evidence.pooled(moments.sums.panel.T, timeline)

    # 4. Fit the stationary model, and record it with its diagnostics.
    def recorded(outcome: Outcome, model_skill: Skill, chosen: Options) -> Record:
        choices = [
            *(standardised.choices if standardised else []),
            *auto.reasons(chosen, fullest, to_choose),
        ]
        as_chosen = dataclasses.replace(call, options=chosen, choices=choices)
        doubts = fit_warnings.messages(
            outcome, model_skill.over_persistence, as_chosen.arguments, bool(unlike)
        )
        return assembly.record(
            outcome,
            model_skill,
            standardised,
            as_chosen,
            coordinates=as_given,
            origin=origin,
            georeference=georeference,
            name=name,
            unit=observations.unit,
            warnings=[*warnings, *doubts],
            spectrum=spectrum,
        )

    solve = functools.partial(
        _solved, call=call, fullest=fullest, spectrum=spectrum, to_choose=to_choose
    )
    record = stationary = recorded(*solve(anomalies, moments, noise))

    # 5. If patterns beat that model, take them out, and fit the stationary model to the rest.
    survey = None
    if standardised and shapes:
        rival = record.as_observed
        survey = large_scale.survey(standardised, as_given, rival, record.observed, shapes)
        if survey and survey.shape.patterns:
            ((patterns, values, overfit),) = large_scale.fit([survey], survey.shape, as_given)
            rest = anomalies.with_values(values)
            moments = measure(rest.observations, fullest, label)
            of_rest = recorded(*solve(rest, moments, noise.in_rest(patterns)))
            record = assembly.with_patterns(of_rest, record, patterns, overfit, as_given)
        reasons = auto.reasons_for_patterns(options, record.options, tried_seasons=len(shapes) > 1)
        with_reasons = dataclasses.replace(record.call, choices=[*record.call.choices, *reasons])
        record = dataclasses.replace(record, call=with_reasons)

    # 6. If held-out periods ask for it, give the amounts of rain a variation of their own.
    if standardised and call.auto and record.process.has_atoms and options.power == 1:
        own = amounts.fit(record, standardised, as_given)
        record = dataclasses.replace(
            record, process=dataclasses.replace(record.process, amounts=own)
        )
    _warned(record.facts.warnings[len(warnings) :])

    def for_factor(values: Any, like: Record, of_noise: float) -> Record:
        factor = anomalies.with_values(values)
        chosen = dataclasses.replace(like.options, patterns=0, seasonal=False)
        moments = measure(factor.observations, chosen, label)
        chosen = dataclasses.replace(chosen, known_noise=known_noise.allowed(of_noise, moments))
        estimator = estimator_for(chosen)(factor, moments, chosen)
        start = {str(name): value for name, value in like.params.items()}
        outcome = estimator.refit(start, compares=False)
        score = estimator.multiscale_score if chosen.uses_stencils else None
        return recorded(outcome, skill.of_outcome(outcome, score, chosen.local_errors), chosen)

    return Solution(record, stationary, standardised, as_given, survey, noise, for_factor)


def _solved(
    anomalies: Anomalies,
    moments: EmpiricalMoments,
    noise: StatedNoise,
    call: Call,
    fullest: Options,
    spectrum: Evidence | None,
    to_choose: set[str],
) -> tuple[Outcome, Skill, Options]:
    """Choose the model's features, estimate its parameters, and find how well it predicts."""
    moments = noise.evened(moments)
    variance = known_noise.allowed(noise.variance, moments)
    options = dataclasses.replace(call.options, known_noise=variance)
    fullest = dataclasses.replace(fullest, known_noise=variance)
    estimator = estimator_for(fullest)(anomalies, moments, fullest)
    start = None
    if call.auto and isinstance(estimator, SearchingEstimator):
        start = estimator.search(options, spectrum)
        options = options.with_features_of(start)
    if options != fullest:
        estimator = estimator_for(options)(anomalies, moments, options)
    outcome = estimator.solve(start)

    score = estimator.multiscale_score if options.uses_stencils else None
    model_skill = skill.of_outcome(outcome, score, options.local_errors)
    if "local_errors" in to_choose:
        options = dataclasses.replace(options, local_errors=bool(model_skill.errors.local_share))
    return outcome, model_skill, options


def _warned(messages: Iterable[str]) -> list[str]:
    """Give each warning, and return them for the summary."""
    given = list(messages)
    for message in given:
        _checks.warn(message)
    return given
