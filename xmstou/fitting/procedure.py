"""The steps of a fit: standardise the data, measure them, choose the options, and estimate."""

import contextlib
import dataclasses
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from xmstou import _checks
from xmstou.coordinates import Coordinates, Frame, Observations
from xmstou.coordinates.regional import Origin
from xmstou.fitting import auto, components, maps, skill
from xmstou.fitting.gmm import problem as problems
from xmstou.fitting.gmm import selection, sums
from xmstou.fitting.gmm.multiscale import Objective
from xmstou.fitting.gmm.problem import Problem
from xmstou.fitting.inference import data_warnings, fit_warnings
from xmstou.fitting.moments.empirical import EmpiricalMoments
from xmstou.fitting.options import Options
from xmstou.fitting.result import assembly
from xmstou.fitting.result.record import Call, Record
from xmstou.fitting.standardise import Standardised, standardise
from xmstou.series.regression import Design
from xmstou.transforms.censoring import Link


def run(
    observations: Observations,
    as_given: Coordinates,
    call: Call,
    *,
    to_choose: set[str],
    origin: Origin | None,
    frame: Frame,
    name: str,
    progress: bool,
) -> Record:
    """Fit the observations, choosing the options that are named in `to_choose`.

    With an `origin`, the observations lie on its plane. The coordinates `as_given` are those that
    the data came with, in the same order: a transform and a frame refer to them. They hold the
    covariates that the call offers.
    """
    observations.coordinates.warn_of_assumptions()
    options = call.options
    if call.auto:
        options, to_choose = auto.with_estimator(observations.coordinates, options, to_choose)
    options, possible = auto.candidates(observations.coordinates, options, to_choose)
    problems.check(observations.coordinates, options.with_extensions(possible))  # before reading

    standardised = None
    choices: list[str] = []
    if options.transforms or call.offered or to_choose & {"mean", "scale"}:
        standardised = standardise(observations, as_given, options, to_choose, call.offered)
        options = standardised.options
        choices += standardised.choices
    anomalies = standardised.observations if standardised else observations

    # One reading gives the moments of all the options that may be chosen.
    if "local_errors" in to_choose:
        options = dataclasses.replace(options, local_errors=True)
    most_components = components.MOST if "components" in to_choose else options.components
    widest = options.with_extensions(possible).with_components(most_components)
    measured = _Measured(
        problems.measure(anomalies, widest, "Reading" if progress else None), standardised
    )
    is_by_likelihood = options.moments == "vecchia"
    if possible and not is_by_likelihood:
        of_one_cone, reasons = auto.choose(
            measured.moments,
            options.with_components(1),
            possible,
            measured.mean_design,
            measured.link,
        )
        options = options.with_extensions(of_one_cone.extensions)
        choices += reasons

    problem = measured.problem(options.plain)
    of_raw_values = standardised.warnings if standardised else []
    of_anomalies = data_warnings.messages(problem, call.auto, chose_mean="mean" in to_choose)
    warnings = _warned(of_raw_values or of_anomalies)
    with _fill_values_blamed(problem):
        if is_by_likelihood:
            estimated = _by_likelihood(measured, options, possible, anomalies)
        elif "components" in to_choose:
            estimated = _as_chosen(measured, options, problem, may_add_nugget="nugget" in possible)
        else:
            estimated = _as_asked(measured, options, problem)
    outcome, options, objective, reasons = estimated
    choices += reasons

    prediction = skill.of_outcome(outcome, objective, options.local_errors)
    if options.local_errors:
        choices.append(prediction.reason)
    if "local_errors" in to_choose:
        options = dataclasses.replace(options, local_errors=bool(prediction.local_share))
    warnings += _warned(fit_warnings.messages(outcome, prediction.over_persistence, call.auto))
    return assembly.record(
        outcome,
        prediction,
        standardised,
        dataclasses.replace(call, options=options, choices=choices),
        coordinates=as_given,
        origin=origin,
        frame=frame,
        name=name,
        unit=observations.unit,
        warnings=warnings,
    )


class _Measured(NamedTuple):
    """The moments of the anomalies, and how those were made."""

    moments: EmpiricalMoments
    standardised: Standardised | None

    @property
    def mean_design(self) -> Design | None:
        return self.standardised.mean_design if self.standardised else None

    @property
    def link(self) -> Link | None:
        return self.standardised.link if self.standardised else None

    def problem(self, options: Options) -> Problem:
        moments = self.moments.only_for(options)
        return problems.from_moments(moments, options, self.mean_design, self.link)

    def objective(self, options: Options) -> Objective:
        occurrence = self.standardised.occurrence() if self.standardised else None
        return Objective(self.problem(options), occurrence)


class _Estimated(NamedTuple):
    """An outcome, the options that give it, any stencils, and the reasons for what was chosen."""

    outcome: selection.Outcome
    options: Options
    objective: Objective | None
    choices: list[str]


def _as_asked(measured: _Measured, options: Options, single: Problem) -> _Estimated:
    """Fit as many cones as the options say. `single` is the problem of one."""
    objective = measured.objective(options) if options.uses_stencils else None
    if objective is not None and options.is_sum:
        solution = sums.solve(objective)
        outcome = sums.outcome_of(objective, solution, sums.beside_fixed_rate(objective, single))
    else:
        outcome = selection.solve(single)
    return _Estimated(outcome, options, objective, choices=[])


def _by_likelihood(
    measured: _Measured, options: Options, possible: list[str], anomalies: Observations
) -> _Estimated:
    """Fit a map of scattered points, with those of the `possible` extensions that help."""
    reasons: list[str] = []
    if possible:
        options, solution, reasons = maps.choose(measured.problem, options, possible, anomalies)
    else:
        solution = maps.solve(measured.problem(options), anomalies)
    single = selection.solve(measured.problem(options.plain))
    outcome = maps.outcome_of(measured.problem(options), solution, anomalies, single)
    return _Estimated(outcome, options, objective=None, choices=reasons)


def _as_chosen(
    measured: _Measured, options: Options, single: Problem, may_add_nugget: bool
) -> _Estimated:
    """Fit as many cones as held-out periods gain from."""
    # A sum is fitted to the errors of prediction, which turn on the least noise.
    for_sum = options.with_extensions(["nugget"] if may_add_nugget else [])
    objective = measured.objective(for_sum)
    rival = sums.beside_fixed_rate(objective, measured.problem(for_sum.plain))
    solution, reason = components.choose(objective, rival.reported.model)
    if solution is None:
        return _Estimated(selection.solve(single), options, objective, [reason])
    if for_sum != options:
        reason += ". A sum has a nugget in any case, which its errors of prediction settle"
    outcome = sums.outcome_of(objective, solution, rival)
    options = for_sum.with_components(len(solution.model.cones))
    return _Estimated(outcome, options, objective, [reason])


def _warned(messages: Iterable[str]) -> list[str]:
    """Give each warning, and return them for the summary."""
    given = list(messages)
    for message in given:
        _checks.warn(message)
    return given


@contextlib.contextmanager
def _fill_values_blamed(problem: Problem) -> Iterator[None]:
    try:
        yield
    except np.linalg.LinAlgError:
        # A huge fill value makes all moments alike, and their covariance singular.
        if fills := data_warnings.fill_values(problem.moments):
            raise ValueError(" ".join(fills)) from None
        raise
