"""Finds reasons to doubt a fit, and says what would help.

The thresholds are round numbers, which balance missed warnings against needless ones.
"""

from collections.abc import Collection, Iterator, Sequence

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

_POOR = "The fit is poor"
_TOO_FINE = "is far below the grid step"
_TOO_SPARSE = "The network says too little of space"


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
        yield f"{_POOR}, with a misfit of {misfit:.0%}{loss}. {remedy}"
    if "basis_mean" in outcome.on_bounds:
        yield "basis_mean is held at its bound, so the model's mean is not the data's."
    if is_mixture:  # the scales would then be blamed on the domain
        return

    yield from _scales_along_axes(problem, model, arguments)
    if moments.coordinates.stations is not None and COLUMN in moments.slots:
        # Between stations, all noise acts as a nugget.
        shares = _shares_reached(problem, model, above=noise_variance_of(model))
        yield from _scale_of_network(moments, shares[moments.along(COLUMN)])


def with_patterns(of_rest: Sequence[str], of_whole: Sequence[str]) -> list[str]:
    """Return the warnings of a fit with patterns, from those of the rest and of the whole field.

    Patterns may take all the correlation between neighbours. So only the stationary model of the
    whole field can tell whether the data are too coarse.
    """

    def is_of_sampling(message: str) -> bool:
        return _TOO_FINE in message or _TOO_SPARSE in message

    kept = [message for message in of_rest if not is_of_sampling(message)]
    kept = [message.replace(_POOR, f"{_POOR} for what the patterns leave") for message in kept]
    return [*kept, *filter(is_of_sampling, of_whole)]


def _shares_reached(problem: Problem, model: Components, above: float) -> Floats:
    """Return each fitted semivariance on a scale from 0 at the noise `above` to 1 at the sill."""
    floor = problem.expect.measured(above)
    return (problem.expect(model) - floor) / (problem.expect.measured_variance(model) - floor)


def _scales_along_axes(
    problem: Problem, model: Components, arguments: Collection[str]
) -> Iterator[str]:
    """Yield a warning for the axes on which the scale is too short to show, or too long."""
    moments = problem.moments
    shares = _shares_reached(problem, model, above=nugget_of(model))
    too_short = []
    too_long = []
    for slot in moments.slots:
        if slot == COLUMN and moments.coordinates.stations is not None:
            continue
        along = moments.along(slot)
        steps = moments.offsets[along, slot]
        part_of_axis = steps[-1] / moments.coordinates.shape[slot]
        if shares[along[0]] > 0.95 and steps[0] == 1:
            too_short.append(moments.coordinates.role(slot))
        elif shares[along[-1]] < 0.1 * part_of_axis:  # by linear extrapolation to the axis's end
            too_long.append(moments.coordinates.role(slot))
    if too_short:
        yield (
            f"The fitted scale along {' and '.join(too_short)} {_TOO_FINE}: neighbours are all "
            "but independent, so the data cannot settle it. Use finer data."
        )
    if too_long:
        remedies = ["a larger domain"]
        for auto in _advice.auto_for_mean(arguments):
            remedies.append(f"{auto}, which removes trends and fixed patterns")
        yield (
            f"The fitted scale along {' and '.join(too_long)} is far beyond the domain, so it and "
            f"the variance are extrapolated. Use {_advice.untried(remedies, arguments)}."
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
            f"{_TOO_SPARSE}: {', and '.join(reasons)}. The fitted scale in "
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
