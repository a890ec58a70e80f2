"""Finds what the model cannot describe in the data: binary data, cycles, trends."""

import math
from collections.abc import Collection, Hashable, Iterator

import numpy as np

from xmstou import _advice
from xmstou.coordinates import COLUMN, SLOTS, TIME, Observations, replicates, slots
from xmstou.coordinates.cf import screening
from xmstou.fitting.moments.empirical import EmpiricalMoments
from xmstou.model import units
from xmstou.series import cycles
from xmstou.transforms import terms

# Shares of the variance that are worth a warning. Long memory can mimic a trend but not a cycle,
# so a trend must be stronger to count.
_LEAST_CYCLE = 0.05
_LEAST_TREND = 0.15
_STEADY_RISE = 4.0  # the least rise of a trend, in standard deviations of a random walk
_PARTS_OF_RECORD = 6  # the walk's variance is measured at a lag of one such part
_FEWEST_FOR_A_TREND = 16  # points along an axis; those lags are then at least two steps


def messages(
    moments: EmpiricalMoments, arguments: Collection[str], chose_mean: bool, said: Collection[str]
) -> Iterator[str]:
    """Yield a message for two-valued data, and for each cycle or trend.

    `arguments` are the call's, and `chose_mean` tells whether `auto=True` chose the mean's terms. A
    term that it then left out did not predict better, so no message advises it. Nor does any repeat
    what was `said` of the values before they were standardised.
    """
    data = moments.sums
    earlier = " ".join(said)
    may_be_binary = "two values" not in earlier and _is_nearly_binary(moments)
    if may_be_binary and screening.has_two_values(data.panel, data.lowest, data.highest):
        yield screening.two_values_message(data.lowest, data.highest)
    coordinates = moments.coordinates
    dims = {
        slot: axis.dim
        for slot, axis in enumerate(coordinates.axes)
        if axis is not None and axis.dim is not None
    }
    if coordinates.shape[TIME] > 1:
        yield from _cycle_messages(moments, dims[TIME], arguments)
    for slot, dim in reversed(dims.items()):
        if slot == COLUMN and coordinates.stations is not None:  # their order means nothing
            continue
        share = _trend_share(moments, slot)
        if share <= _LEAST_TREND:
            continue
        term: Hashable = "trend"
        if slot != TIME:
            # One map has no level for each place, so the coordinate must serve as a covariate.
            term = "place" if coordinates.shape[TIME] > 1 else dim
        if chose_mean and term in ("trend", "place"):
            continue
        if term == "trend" and "have a trend" in earlier:
            continue
        yield (
            f"A linear trend along {dim!r} makes {share:.0%} of the variance, and a fit takes "
            f"that for long memory. {_remedy(term, arguments)}: "
            f"data - xr.polyval(data[{dim!r}], data.polyfit({dim!r}, 1).polyfit_coefficients)"
        )


def _remedy(term: Hashable, arguments: Collection[str]) -> str:
    """Return the advice on a term that is left in the data, up to the line that removes it."""
    if term in terms.BUILT_IN and f"{term!r} in mean=" in arguments:
        term = "place"  # what a term leaves of its own cycle or trend differs between places
    advice = _advice.untried([*_advice.auto_for_mean(arguments), f"{term!r} in mean="], arguments)
    return f"Pass {advice}; or remove it" if advice else "Remove it"


def unlike_replicates(moments: EmpiricalMoments, observations: Observations) -> list[str]:
    """Return a message for each dimension whose entries should not have been pooled."""
    if moments.replicates == 1:
        return []
    shape = observations.values.shape
    sizes = [len(range(size)[pick]) for size, pick in zip(shape, slots.panel(shape), strict=True)]
    frames = sizes.pop(TIME - len(SLOTS))
    sample = np.moveaxis(moments.sums.panel.reshape(frames, *sizes), 0, TIME - len(SLOTS))
    return list(replicates.messages(sample, shape, observations.coordinates))


def _is_nearly_binary(moments: EmpiricalMoments) -> bool:
    """Pearson's inequality, kurtosis >= skewness**2 - 2, is an equality only for two values."""
    data = moments.sums
    slack = data.kurtosis - data.skewness**2 + 2
    return slack < 1e-6 * (data.kurtosis + 3)  # zero, but for rounding


def _cycle_messages(
    moments: EmpiricalMoments, dim: Hashable, arguments: Collection[str]
) -> Iterator[str]:
    """Look for a daily and a yearly cycle, whose phase may differ from region to region."""
    lattice = moments.coordinates.lattices[TIME]
    if units.time_name(lattice.unit or "") is None:
        return
    seconds = (lattice.positions - lattice.positions[0]) * units.seconds(str(lattice.unit))
    step = seconds[-1] / (len(seconds) - 1)
    span = seconds[-1] + step
    day = units.seconds("d")
    part_of_year = "month" if step > 20 * day else "dayofyear"  # longer steps are about a month
    counts, sums, _ = moments.sums.series
    variance = moments.sums.variance
    for adjective, term, period, part in (
        ("daily", "day", day, "hour"),
        ("yearly", "year", units.seconds("year"), part_of_year),
    ):
        # A cycle can be seen if it spans two steps and the record spans two cycles. Months and
        # years vary in length, so both limits lie a little below two.
        if not 1.99 * step <= period <= span / 1.9:
            continue
        finding = cycles.weigh_cycle_in_sums(sums=sums, counts=counts, turns=seconds / period)
        if finding.matters(least_variance=_LEAST_CYCLE * variance):
            share = min(finding.variance / variance, 1.0)
            group = f"{dim}.{part}"
            yield (
                f"A {adjective} cycle makes {share:.0%} of the variance, and the model has no "
                f"cycles. {_remedy(term, arguments)}: "
                f"data.groupby({group!r}) - data.groupby({group!r}).mean()"
            )


def _trend_share(moments: EmpiricalMoments, slot: int) -> float:
    """Return the share of the variance in a linear trend; 0 if a random walk could drift so."""
    counts, sums, _ = moments.sums.profiles[slot]
    lattice = moments.coordinates.lattices[slot]
    has_data = counts > 0
    if has_data.sum() < _FEWEST_FOR_A_TREND or lattice.periodic:
        return 0.0
    weights = counts[has_data] / counts.sum()
    means = sums[has_data] / counts[has_data]
    centred = lattice.positions[has_data] - lattice.positions[has_data] @ weights
    slope = (centred * means) @ weights / (centred**2 @ weights)
    line = centred * slope

    # A random walk's variance is proportional to the lag, so a shorter lag gives the record's.
    residuals = means - line
    lag = len(means) // _PARTS_OF_RECORD
    changes = residuals[lag:] - residuals[:-lag]
    deviation_of_walk = math.sqrt(_PARTS_OF_RECORD * np.mean(changes**2))
    if abs(line[-1] - line[0]) <= _STEADY_RISE * deviation_of_walk:
        return 0.0
    return float(line**2 @ weights / moments.sums.variance)
