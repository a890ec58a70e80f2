"""The steps of a fit. `run` lists them, and other modules do their work."""

import dataclasses
from collections.abc import Iterable

from xmstou import _checks
from xmstou.coordinates import Coordinates, Georeference, Observations
from xmstou.coordinates.regional import Origin
from xmstou.fitting import auto, components, skill
from xmstou.fitting.estimators.base import Estimator
from xmstou.fitting.estimators.dispatch import estimator_for
from xmstou.fitting.estimators.multiscale import MultiscaleScore
from xmstou.fitting.estimators.problem import measure
from xmstou.fitting.estimators.sums import SumEstimator
from xmstou.fitting.inference import data_warnings, fit_warnings
from xmstou.fitting.result import assembly
from xmstou.fitting.result.record import Call, Record
from xmstou.fitting.standardise import Anomalies, standardise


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
) -> Record:
    """Fit the observations, choosing the options that are named in `to_choose`.

    With an `origin`, the observations lie on its plane. The coordinates `as_given` are those that
    the data came with, in the same order. The transform refers to them, and they hold the
    covariates that the call offers.

    An *extension* is an option that adds parameters to the model, such as a nugget or advection.
    Each choice that the data make adds a sentence of evidence to the fit's summary.
    """
    # 1. Settle what may be tried, and refuse what is impossible, from the coordinates alone.
    observations.coordinates.warn_of_assumptions()
    options, to_choose, extensions = auto.open_choices(
        observations.coordinates, call.options, to_choose
    )
    estimator_for(options).check(observations.coordinates, options.with_extensions(extensions))

    # 2. Take out any wild values, the mean, the scale and the marginal distribution.
    standardised = None
    if options.transforms or call.offered or to_choose & {"mean", "scale"}:
        standardised = standardise(observations, as_given, options, to_choose, call.offered)
        options = standardised.options
    anomalies = standardised.anomalies if standardised else Anomalies(observations)
    choices = list(standardised.choices) if standardised else []

    # 3. Read the anomalies once, for the moments of all the options that may be chosen.
    most_cones = components.MOST if "components" in to_choose else options.components
    all_options = options.with_extensions(extensions).with_components(most_cones)
    label = "Reading" if progress else None
    moments = measure(anomalies.observations, all_options, label)
    if standardised:
        warnings = list(standardised.of_wild_values)
    else:  # this was the first pass, so only now can wild values be known
        observations, warnings = observations.without_wild(moments.sums.tails)
        anomalies = Anomalies(observations)
        if warnings:
            moments = measure(observations, all_options, label)
    of_raw_values = standardised.warnings if standardised else []
    call = dataclasses.replace(call, options=options)
    of_anomalies = data_warnings.messages(moments, call.arguments, chose_mean="mean" in to_choose)
    unlike = data_warnings.unlike_replicates(moments, observations)
    warnings += _warned([*unlike, *(of_raw_values or of_anomalies)])

    # 4. Choose the extensions and the number of cones, and estimate the parameters. If more cones
    # are chosen, a `SumEstimator` takes the place of the first estimator.
    estimator = estimator_for(options)(anomalies, moments, options)
    if extensions:
        choices += estimator.choose_extensions(extensions)
    estimator, score, reasons = _with_cones_chosen(estimator, to_choose, extensions)
    outcome = estimator.solve()
    options = estimator.options
    choices += reasons

    # 5. Find what kriging should add to the model's errors, and how well the model predicts.
    model_skill = skill.of_outcome(outcome, score, options.local_errors)
    if options.local_errors:
        choices.append(model_skill.reason)
    if "local_errors" in to_choose:
        options = dataclasses.replace(options, local_errors=bool(model_skill.errors.local_share))
    call = dataclasses.replace(call, options=options, choices=choices)
    doubts = fit_warnings.messages(
        outcome, model_skill.over_persistence, call.arguments, bool(unlike)
    )
    warnings += _warned(doubts)

    # 6. Build a model that can be simulated, and record it with its diagnostics.
    return assembly.record(
        outcome,
        model_skill,
        standardised,
        call,
        coordinates=as_given,
        origin=origin,
        georeference=georeference,
        name=name,
        unit=observations.unit,
        warnings=warnings,
    )


def _with_cones_chosen(
    estimator: Estimator, to_choose: set[str], extensions: list[str]
) -> tuple[Estimator, MultiscaleScore | None, list[str]]:
    """Return the estimator for the best number of cones, any multiscale score, and the evidence.

    The score is the objective of a sum of cones, and also serves to judge the skill. It is costly
    to set up, so it is built only if it is needed.
    """
    options = estimator.options
    if "components" not in to_choose:
        return estimator, estimator.multiscale_score if options.uses_stencils else None, []
    # A sum is fitted to the errors of prediction, which depend on even the smallest noise.
    options = options.with_extensions({"nugget"} & set(extensions))
    sum_estimator = SumEstimator(estimator.anomalies, estimator.moments, options)
    chosen, reason = components.choose(estimator, sum_estimator)
    return chosen, sum_estimator.multiscale_score, [reason]


def _warned(messages: Iterable[str]) -> list[str]:
    """Give each warning, and return them for the summary."""
    given = list(messages)
    for message in given:
        _checks.warn(message)
    return given
