"""The steps of a fit: standardise the data, measure them, choose the options, and estimate."""

import dataclasses
from collections.abc import Iterable

import numpy as np

from xmstou import _checks
from xmstou.coordinates import Coordinates, Observations, Overrides
from xmstou.coordinates.regional import Origin
from xmstou.fitting import auto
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
    moments = problems.measure(anomalies, options.with_extensions(possible), label)
    if possible:
        options, reasons = auto.choose(moments, options, possible, mean_design, link)
        choices += reasons
    problem = problems.from_moments(moments.only_for(options), options, mean_design, link)

    of_raw_values = standardised.warnings if standardised else []
    warnings = _warned(of_raw_values or data_warnings.messages(problem, call.auto))
    outcome = _solve(problem)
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
