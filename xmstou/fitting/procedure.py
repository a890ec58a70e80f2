"""The steps of a fit: standardise the data, measure them, choose the options, and estimate."""

import dataclasses
from collections.abc import Iterable

import numpy as np

from xmstou import _checks
from xmstou.coordinates import Coordinates, Observations, Overrides
from xmstou.coordinates.regional import Origin
from xmstou.fitting import auto, components
from xmstou.fitting.gmm import sums
from xmstou.fitting.gmm.multiscale import Objective
from xmstou.fitting.options import Options
from xmstou.fitting.gmm import problem as problems
from xmstou.fitting.gmm import selection
from xmstou.fitting.gmm.problem import Problem
from xmstou.fitting.inference import data_warnings, fit_warnings
from xmstou.fitting.result import assembly
from xmstou.fitting.result.record import Call, Record
from xmstou.fitting.standardise import standardise


def run(
    observations: Observations,
    as_given: Coordinates,
    call: Call,
    *,
    to_choose: set[str],
    origin: Origin | None,
    axes: Overrides,
    name: str,
    progress: bool,
) -> Record:
    """Fit the observations, choosing the options that are named in `to_choose`.

    With an `origin`, the observations lie on its plane. The coordinates `as_given` are those that
    the data came with, in the same order: a transform and a frame refer to them.
    """
    observations.coordinates.warn_of_assumptions()
    options, possible = auto.candidates(observations.coordinates, call.options, to_choose)
    problems.check(observations.coordinates, options.with_extensions(possible))  # before reading

    standardised = None
    mean_design = None
    link = None
    choices: list[str] = []
    if options.transforms or to_choose & {"mean", "scale"}:
        standardised = standardise(observations, as_given, options, to_choose)
        options = standardised.options
        mean_design = standardised.mean_design
        link = standardised.link
        choices += standardised.choices
    anomalies = standardised.observations if standardised else observations

    # One reading gives the moments of all the options that may be chosen.
    label = "Reading" if progress else None
    most_components = components.MOST if "components" in to_choose else options.components
    widest = options.with_extensions(possible).with_components(most_components)
    moments = problems.measure(anomalies, widest, label)
    of_one_cone = options.with_components(1)
    if possible:
        of_one_cone, reasons = auto.choose(moments, of_one_cone, possible, mean_design, link)
        options = options.with_extensions(of_one_cone.extensions)
        choices += reasons

    def posed(options: Options) -> Problem:
        return problems.from_moments(moments.only_for(options), options, mean_design, link)

    def objective(options: Options) -> Objective:
        return Objective(posed(options), standardised and standardised.occurrence())

    problem = posed(of_one_cone)
    of_raw_values = standardised.warnings if standardised else []
    warnings = _warned(of_raw_values or data_warnings.messages(problem, call.auto))
    outcome = _solve(problem)
    if options.is_sum:
        outcome = sums.solve(objective(options), outcome, options.components)
    elif most_components > 1:
        import os
        extra = [name for name in possible if name in os.environ.get("EX", "nugget").split()]
        for_sums = options.with_extensions(extra)
        outcome, reason = components.choose(objective(for_sums), outcome)
        choices.append(reason)
        if outcome.single is not None:
            options = for_sums.with_components(outcome.problem.options.components)
    warnings += _warned(fit_warnings.messages(outcome, call.auto))

    return assembly.record(
        outcome,
        standardised,
        dataclasses.replace(call, options=options, choices=choices),
        coordinates=as_given,
        origin=origin,
        axes=axes,
        name=name,
        unit=observations.unit,
        warnings=warnings,
    )


def _warned(messages: Iterable[str]) -> list[str]:
    """Give each warning, and return them for the summary."""
    given = list(messages)
    for message in given:
        _checks.warn(message)
    return given


def _solve(problem: Problem) -> selection.Outcome:
    try:
        return selection.solve(problem)
    except np.linalg.LinAlgError:
        # A huge fill value makes all moments alike, and their covariance singular.
        if fills := data_warnings.fill_values(problem.moments):
            raise ValueError(" ".join(fills)) from None
        raise
