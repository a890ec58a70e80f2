"""Finds reasons to doubt a fit, and says what would help.

The thresholds are round numbers, which balance missed warnings against needless ones.
"""

from collections.abc import Collection, Iterator

import numpy as np

from xmstou import _advice
from xmstou._types import Floats
from xmstou.coordinates import COLUMN, TIME
from xmstou.fitting.estimators.dispatch import estimator_for
from xmstou.fitting.estimators.outcome import Outcome
from xmstou.fitting.estimators.problem import Problem, is_possible
from xmstou.fitting.moments import periods, summaries
from xmstou.fitting.moments.empirical import EmpiricalMoments
from xmstou.fitting.options import EXTENSIONS
from xmstou.model.components import Components, noise_variance_of, nugget_of


def messages(
    outcome: Outcome, over_persistence: float, arguments: Collection[str], is_mixture: bool
) -> Iterator[str]:
    """Yield a message for each reason to doubt a fit. A mixture has unlike replicates."""
    problem = outcome.problem
    model = outcome.reported.model
    moments = problem.moments
    if moments.sums.count < summaries.FEW_VALUES:
        yield (
            f"The data are few: {moments.sums.count} values determine the scales and the variance "
            "only roughly, so the stated errors of predictions may be too small. Add data, or "
            "pass what you know in fixed= or bounds=."
        )
        return  # any further doubt would have the same cause
    frames = moments.coordinates.shape[TIME]
    if "auto=True" in arguments and 1 < frames < periods.COUNT:  # too few to fill the folds
        yield (
            f"The record is short: {frames} times say little of how the field changes, so trust "
            "the fit for a few steps only. Use a longer record if there is one."
        )
    if not outcome.best.converged:
        yield "The optimiser did not converge. Fix or bound the parameters that are left open."
    misfit = problem.misfit(model)
    estimator = estimator_for(problem.options)
    is_poor = misfit > estimator.tolerated_misfit(outcome, predicts_well=over_persistence < 1)
    loses = over_persistence > 1.05  # above 1, since on a random walk the best model only ties
    if is_poor or loses:
        remedy = "Fit unlike entries apart." if is_mixture else _remedy(problem, arguments)
        loss = (
            f", and errors {over_persistence - 1:.0%} above those of persistence" if loses else ""
        )
        yield f"The fit is poor, with a misfit of {misfit:.0%}{loss}. {remedy}"
    if "basis_mean" in outcome.on_bounds:
        yield "basis_mean is held at its bound, so the model's mean is not the data's."
    if is_mixture:  # the scales would then be blamed on the domain
        return

    for slot in moments.slots:
        along = moments.along(slot)
        if slot != COLUMN or moments.coordinates.stations is None:
            shares = _shares_reached(problem, model, above=nugget_of(model))[along]
            yield from _scale_along_axis(moments, slot, shares, arguments)
        else:
            # Between stations, all noise acts as a nugget.
            shares = _shares_reached(problem, model, above=noise_variance_of(model))[along]
            yield from _scale_of_network(moments, shares)


def _shares_reached(problem: Problem, model: Components, above: float) -> Floats:
    """Return each fitted semivariance on a scale from 0 at the noise `above` to 1 at the sill."""
    floor = problem.expect.measured(above)
    return (problem.expect(model) - floor) / (problem.expect.measured_variance(model) - floor)


def _scale_along_axis(
    moments: EmpiricalMoments, slot: int, shares: Floats, arguments: Collection[str]
) -> Iterator[str]:
    """Yield a warning if the fitted scale is too short or too long for an axis to show.

    `shares` are the fitted semivariances at the axis's lags, from `_shares_reached`.
    """
    steps = moments.offsets[moments.along(slot), slot]
    role = moments.coordinates.role(slot)
    part_of_axis = steps[-1] / moments.coordinates.shape[slot]
    if shares[0] > 0.95 and steps[0] == 1:
        yield (
            f"The fitted scale along {role} is far below the grid step: neighbours are all but "
            "independent, so the data cannot settle it. Use finer data."
        )
    elif shares[-1] < 0.1 * part_of_axis:  # by linear extrapolation to the end of the axis
        remedies = ["a larger domain"]
        for auto in _advice.auto_for_mean(arguments):
            remedies.append(f"{auto}, which removes trends and fixed patterns")
        yield (
            f"The fitted scale along {role} is far beyond the domain, so it and the variance "
            f"are extrapolated. Use {_advice.untried(remedies, arguments)}."
        )


def _scale_of_network(moments: EmpiricalMoments, shares: Floats) -> Iterator[str]:
    """Yield a warning if the stations cannot determine the scale in space.

    `shares` are the fitted semivariances, from the nearest class of distance to the farthest.
    """
    counts = moments.sums.counts_by_index[COLUMN]
    stations = int(np.count_nonzero(counts))
    reasons = []
    if stations < 5:  # five make ten pairs, as many as there are classes of distance
        reasons.append(f"it has only {stations} stations")
    if shares[0] > 0.85:
        reasons.append("even its nearest stations are all but independent")
    if shares[-1] < 0.05:
        reasons.append("even its farthest stations are almost alike")
    if reasons:
        in_time = " Results in time stand." if moments.coordinates.shape[TIME] > 1 else ""
        yield (
            f"The network says too little of space: {', and '.join(reasons)}. The fitted scale in "
            f"space is an extrapolation, and so are maps.{in_time}"
        )


def _remedy(problem: Problem, arguments: Collection[str]) -> str:
    """Return the advice on a poor fit. Which option helps is for the search to find out."""
    options = problem.options
    if "auto=True" in arguments:
        return "No option that auto=True tried helps."
    if remedy := estimator_for(options).remedy:
        return remedy
    coordinates = problem.moments.coordinates
    remedies = [f"{name}=True" for name in EXTENSIONS if is_possible(coordinates, options, name)]
    if problem.axes.valid_along is None:  # places have levels only in data of both time and space
        remedies.append("'place' in mean=")
    by_hand = _advice.untried(remedies, arguments) or "remove any cycles and trends"
    constraints = " Or loosen fixed= and bounds=." if options.constrained else ""
    return f"Try auto=True, which finds the options that help; or else {by_hand}.{constraints}"
