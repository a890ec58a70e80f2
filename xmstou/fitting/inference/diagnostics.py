"""Finds what the model cannot describe, and says what would help."""

import math
from collections.abc import Hashable, Iterator

import numpy as np

from xmstou._types import Floats
from xmstou.coordinates.cf import values
from xmstou.fitting.gmm.problem import POOR_MISFIT, Problem
from xmstou.fitting.gmm.selection import Outcome
from xmstou.model import units

_STRONG = 0.1  # share of the variance
_FEWEST_STATIONS = 5
_STEADY = 4.0  # a trend's rise, in standard deviations of a random walk


def of_data(problem: Problem, auto: bool) -> Iterator[str]:
    """Yield a message for each fill value, cycle or trend. `auto` tells whether that was used."""
    advice = "Pass" if auto else "Pass auto=True, or"
    names = {
        slot: name for name, slot in reversed([*problem.moments.coordinates.slots_by_name.items()])
    }
    if fills := fill_values(problem):
        yield from fills  # they swamp everything else
        return
    if problem.moments.coordinates.shape[0] > 1:
        yield from _cycles(problem, names[0], advice)
    for slot, name in names.items():
        if problem.moments.coordinates.role(slot) == "station":
            continue
        term = "trend" if slot == 0 else "place" if problem.form.valid_along is None else name
        if (share := _trend_share(problem, slot)) > 1.5 * _STRONG:
            yield (
                f"A linear trend along {name!r} makes {share:.0%} of the variance, and a fit takes "
                f"that for long memory. {advice} {term!r} in mean=; or remove it: "
                f"data - xr.polyval(data[{name!r}], "
                f"data.polyfit({name!r}, 1).polyfit_coefficients)"
            )


def fill_values(problem: Problem) -> list[str]:
    """Return a message for each extreme of the data that looks like a fill value."""
    data = problem.moments.sums
    # Pearson's inequality, kurtosis >= skewness**2 - 2, is an equality only for two values.
    two_values = data.kurtosis - data.skewness**2 + 2 < 1e-6 * (data.kurtosis + 3)
    return list(values.undeclared_fills(data.lowest, data.highest, two_values))


def _cycles(problem: Problem, name: Hashable, advice: str) -> Iterator[str]:
    """Look, region by region, for power at the period that stands far above its neighbours."""
    lattice = problem.moments.coordinates.lattices[0]
    if units.time_name(lattice.unit or "") is None:
        return
    counts, sums = problem.moments.sums.series[:2]
    seconds = (lattice.positions - lattice.positions[0]) * units.seconds(str(lattice.unit))
    step = seconds[-1] / (len(seconds) - 1)
    span = seconds[-1] + step
    anomalies = sums - counts * sums.sum(axis=0) / np.maximum(counts.sum(axis=0), 1)
    groups = {"daily": "hour", "yearly": "month" if step > 20 * 86400 else "dayofyear"}
    for cycle, period in (("daily", units.seconds("d")), ("yearly", units.seconds("year"))):
        if not 1.99 * step <= period <= span / 1.9:
            continue
        nearby = np.array([0, -3, -2, -1, 1, 2, 3, 4, 5]) / span + 1 / period
        nearby = nearby[(nearby > 0.5 / span) & (nearby < 0.505 / step)]
        waves = np.exp(2j * np.pi * np.outer(nearby, seconds))
        power = (np.abs(waves @ anomalies) ** 2 / np.maximum(counts.sum(axis=0), 1)).sum(axis=1)
        share = min(2 * power[0] / problem.moments.sums.count / problem.moments.sums.variance, 1.0)
        if len(power) > 2 and share > _STRONG / 2 and power[0] > 10 * power[1:].mean():
            group = f"{name}.{groups[cycle]}"
            yield (
                f"A {cycle} cycle makes {share:.0%} of the variance, and the model has no cycles. "
                f"{advice} {'day' if cycle == 'daily' else 'year'!r} in mean=; or remove it: "
                f"data.groupby({group!r}) - data.groupby({group!r}).mean()"
            )


def _trend_share(problem: Problem, slot: int) -> float:
    """The share of the variance in a linear trend, or 0 if a random walk could have drifted so."""
    counts, sums = problem.moments.sums.profiles[slot][:2]
    lattice, known = problem.moments.coordinates.lattices[slot], counts > 0
    if known.sum() < 16 or lattice.periodic:
        return 0.0
    weights, means = counts[known] / counts.sum(), sums[known] / counts[known]
    where = lattice.positions[known] - lattice.positions[known] @ weights
    line = where * ((where * means) @ weights / (where**2 @ weights))
    rest, lag = means - line, len(means) // 6
    wander = math.sqrt(6 * np.mean((rest[lag:] - rest[:-lag]) ** 2))
    steady = abs(line[-1] - line[0]) > _STEADY * wander
    return float(line**2 @ weights / problem.moments.sums.variance) if steady else 0.0


def of_fit(outcome: Outcome, auto: bool) -> Iterator[str]:
    """Yield a message for each reason to doubt a fit."""
    problem, estimate, model = outcome.problem, outcome.estimate, outcome.reported.model
    if not estimate.best.converged:
        yield "The optimiser did not converge. Fix or bound the parameters that are left open."
    expected, variance = problem.expect(model)
    misfit = problem.misfit(model)
    # Where the data accept the model, a larger misfit may still be sampling error.
    accepted = problem.options.moments != "raw" and not estimate.equal_weights
    if misfit > POOR_MISFIT * (3 if accepted else 1):
        remedy = "No option that auto=True tried helps." if auto else _remedy(problem, expected)
        yield f"The fit is poor, with a misfit of {misfit:.0%}. {remedy}"
    if "basis_mean" in outcome.on_bounds:
        yield "basis_mean is held at its bound, so the model's mean is not the data's."
    moments, measured = problem.moments, problem.expect.measured
    variance, nugget = measured(variance), measured(model.nugget)
    noise = measured(model.nugget + model.site_variance)
    for slot in moments.slots:
        along, role = moments.along(slot), moments.coordinates.role(slot)
        shares = (expected[along] - nugget) / (variance - nugget)
        reach = moments.offsets[along[-1], slot] / moments.coordinates.shape[slot]
        if role == "station":
            yield from _of_network(problem, (expected[along] - noise) / (variance - noise))
        elif shares[0] > 0.95 and moments.offsets[along[0], slot] == 1:
            yield (
                f"The fitted scale along {role} is far below the grid step: neighbours are all but "
                "independent, so the data cannot settle it. Use finer data."
            )
        elif shares[-1] < 0.1 * reach:
            remedy = "" if auto else ", or auto=True, which removes trends and fixed patterns"
            yield (
                f"The fitted scale along {role} is far beyond the domain, so it and the variance "
                f"are extrapolated. Use a larger domain{remedy}."
            )


def _of_network(problem: Problem, shares: Floats) -> Iterator[str]:
    """`shares` is the part of the field's variance that each class of distance has lost."""
    count = int(np.count_nonzero(problem.moments.sums.profiles[3][0]))
    reasons = {
        f"it has only {count} stations": count < _FEWEST_STATIONS,
        "even its nearest stations are all but independent": shares[0] > 0.85,
        "even its farthest stations are almost alike": shares[-1] < 0.05,
    }
    if found := [reason for reason, holds in reasons.items() if holds]:
        yield (
            f"The network says too little of space: {', and '.join(found)}. The fitted scale in "
            "space is an extrapolation, and so are maps. Results in time stand."
        )


def _fixed_pattern(problem: Problem) -> float:
    """The share of the variance in the places' means; 0 if it changes between two halves."""
    panel = np.ma.masked_invalid(problem.moments.sums.panel)
    if min(panel.shape) < 4:
        return 0.0
    first, second = (half.mean(axis=0) for half in np.array_split(panel, 2))
    lasting, passing = (
        np.ma.filled(np.ma.var(v / 2), 0.0) for v in (first + second, first - second)
    )
    return min(float(lasting / panel.var()), 1.0) if lasting > _STEADY**2 * passing else 0.0


def _remedy(problem: Problem, expected: Floats) -> str:
    options, helpful = problem.options, []
    moments, steeper, levels = problem.moments, [], []
    if options.moments == "raw":
        return "Raw moments aim at the mean square, not the variogram: try moments='variogram'."
    if (share := _fixed_pattern(problem)) > _STRONG:
        return (
            f"Try auto=True, or 'place' in mean=: a fixed pattern is {share:.0%} of the variance."
        )
    ratios = np.log(moments.semivariance / expected[: len(moments.offsets)])
    for slot in range(4):
        if len(along := moments.along(slot)) > 1:
            steeper.append(ratios[along[1]] - ratios[along[0]])
            if slot and (slot > 1 or moments.coordinates.levels_are_distances):
                levels.append(ratios[along][:4].mean())
    # Axes may disagree, so the one that departs most speaks for all.
    departure = max(steeper, key=abs, default=0.0)
    if not options.footprint and departure > 0.05:
        helpful.append("footprint=True, as the data are smoother than the model")
    if not options.nugget and departure < -0.05:
        helpful.append("nugget=True, as the data are noisier than the model")
    if not options.anisotropy and levels and np.ptp(levels) > 0.1:
        helpful.append("anisotropy=True, as the axes differ")
    if helpful:
        return f"Try auto=True; or {'; '.join(helpful)}."
    names = [
        "nugget",
        "anisotropy",
        "footprint",
        *["advection"] * problem.moments.coordinates.surface.has_parallel_directions,
    ]
    unused = ", ".join(f"{name}=True" for name in names if not getattr(options, name))
    others = f", or try {unused}" if unused else ""
    return f"Try auto=True. Or remove any cycles, trends and constraints{others}."
