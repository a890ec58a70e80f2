"""The distribution of the Hurst exponent, and the verdict on memory that follows from it."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from xmstou import _parallel
from xmstou._floats import TINY
from xmstou._types import Bools, Floats, Ints
from xmstou.memory import mimics, preparation, spectrum
from xmstou.memory.detrending import Residuals
from xmstou.memory.posterior import Posterior
from xmstou.memory.timeline import Timeline

VERDICTS = ("undecided", "short", "long")
UNDECIDED, SHORT, LONG = range(len(VERDICTS))
MIMICS = ("", *mimics.NAMES)

# No record can prove H = 1/2 exactly, so "short" means an H below the next round value.
_SHORT_BELOW = 0.6


class HurstEstimate(NamedTuple):
    """The Hurst exponent and the verdict, for each group."""

    estimate: Floats
    lower: Floats
    upper: Floats
    verdict: Ints  # a position in `VERDICTS`
    mimic: Ints  # a position in `MIMICS`
    shortest_scale: Floats  # the verdict holds from this period, in steps, to the next field's
    longest_scale: Floats


FIELDS = HurstEstimate._fields


class Evidence(NamedTuple):
    """What each group's spectrum says about its memory. A stored fit has these fields by name.

    Attributes
    ----------
    weights
        The probability of each class of H, on (group, class). The middle class is exactly 1/2, and
        the others divide 0 to 1 evenly.
    against_short
        The probability of `H >= 0.6`, or of Gamma rates with any long memory.
    has_rival
        Whether a candidate with short memory fits clearly better than the most probable one.
    mimic
        What explains the slow variation, if anything does, as a position in `MIMICS`.
    mimic_share
        The share of the power at low frequencies that the strongest mimic explains.
    shortest_scale, longest_scale
        The periods, in steps, between which the best spectrum follows its power law.
    periods
        The periods of the cycles that were removed, on (group, cycle), padded with NaN.
    """

    weights: Floats
    against_short: Floats
    has_rival: Bools
    mimic: Ints
    mimic_share: Floats
    shortest_scale: Floats
    longest_scale: Floats
    periods: Floats

    @property
    def for_long(self) -> Floats:
        """The probability of `H > 1/2`."""
        return np.asarray(self.weights[:, self.weights.shape[1] // 2 + 1 :].sum(axis=1))

    @property
    def has_levelled_off(self) -> Bools:
        """Whether the spectrum reaches its power law well within the record."""
        # Periods above a quarter of the record have one band each, too few to show a flat spectrum.
        return np.asarray(self.shortest_scale <= 0.25 * self.longest_scale)

    def judge(self, level: float) -> HurstEstimate:
        """Return the mean of H, its interval with equal tails, and the verdict."""
        tail = (1 - level) / 2
        steps = self.weights.shape[1] // 2
        edges = np.insert(np.linspace(0, 1, 2 * steps + 1), steps, 0.5)
        estimate = self.weights @ (edges[:-1] + edges[1:]) / 2
        lower = np.minimum(_interval_end(self.weights, edges, tail), estimate)
        upper = np.maximum(_interval_end(self.weights, edges, 1 - tail), estimate)

        is_explained = (self.mimic > 0) | self.has_rival
        is_long = (lower > 0.5) & ~is_explained
        # Some step, curve or cycle fits any noise best. So a mimic that changes no verdict is named
        # only if it explains more than half of the power at low frequencies.
        is_named = (lower > 0.5) | (self.mimic_share > 0.5)
        is_short = (self.against_short < tail) & (self.has_levelled_off | (self.mimic > 0))
        return HurstEstimate(
            estimate=estimate,
            lower=np.where(is_explained, np.minimum(lower, 0.5), lower),
            upper=upper,
            verdict=np.select([is_short, is_long], [SHORT, LONG], UNDECIDED),
            mimic=np.where(is_named, self.mimic, 0),
            shortest_scale=self.shortest_scale,
            longest_scale=self.longest_scale,
        )

    def to_plain(self) -> dict[str, Any]:
        """Return the first group's evidence as numbers and lists."""
        return {name: values[0].tolist() for name, values in self._asdict().items()}

    @classmethod
    def from_plain(cls, plain: dict[str, Any]) -> Evidence:
        """Undo `to_plain`."""
        return cls(**{name: np.array([plain[name]]) for name in cls._fields})


def estimated(series: Floats, timeline: Timeline, level: float) -> Floats:
    """Return each group's `HurstEstimate` as a row. Groups without noise get NaN."""
    residuals = preparation.nearly_normal(series, timeline)
    has_noise = preparation.have_noise(residuals)
    rows = np.full((len(series), len(FIELDS)), np.nan)
    if has_noise.any():
        rows[has_noise] = np.column_stack(weigh(residuals.of_groups(has_noise)).judge(level))
    return rows


def estimated_in_pools(series: Floats, timeline: Timeline, level: float) -> Floats:
    """Return the same for groups of several places, of which only some may be usable."""
    usable = (pool[preparation.are_usable(pool, timeline)] for pool in series)
    return np.vstack([estimated(pool[None], timeline, level) for pool in usable])


@_parallel.serial_blas()
def pooled(series: Floats, timeline: Timeline) -> Evidence | None:
    """Return the evidence of series on (place, time) together; None if none of them is usable."""
    usable = series[preparation.are_usable(series, timeline)]
    if not usable.size:
        return None
    residuals = preparation.nearly_normal(usable[None], timeline)
    return weigh(residuals) if preparation.have_noise(residuals).all() else None


def weigh(residuals: Residuals) -> Evidence:
    """Return the evidence in each group.

    Where a group seems to have long memory, its strongest mimic (a step, a curved trend or a slow
    cycle) is removed, and the rest is analysed again. If the rest shows no long memory, the mimic
    is named as the explanation. If the mimic is also stronger than stationary noise could make it,
    the evidence of the rest replaces that of the whole.
    """
    periods = math.tau / residuals.lines
    spans = residuals.spans
    residuals = residuals.at_most(preparation.MOST_FRAMES)
    evidence = _evidence(residuals, periods, spans)
    slow = np.flatnonzero(_seems_slow(evidence))
    if not slow.size:
        return evidence

    residuals = residuals.of_groups(slow)
    remainder, strongest = mimics.without_strongest(residuals)
    again = _evidence(remainder, periods[slow], spans[slow])
    is_explained = ~_seems_slow(again)
    shares = mimics.shares_of_slow_power(residuals, remainder)
    # Even under H = 1, only one series in a hundred has a mimic that explains this share.
    is_settled = is_explained & (shares > 0.75)
    for whole, part in zip(evidence, again, strict=True):
        whole[slow[is_settled]] = part[is_settled]
    evidence.mimic[slow] = np.where(is_explained, strongest + 1, 0)
    evidence.mimic_share[slow] = shares
    return evidence


def _evidence(residuals: Residuals, periods: Floats, spans: Floats) -> Evidence:
    posterior = Posterior.from_residuals(residuals)
    candidates = posterior.candidates
    weights = posterior.weights

    is_in_class = candidates.memory[..., None] == candidates.d
    by_class = np.tensordot(weights, is_in_class.astype(float), axes=2)
    is_long_model = np.outer(candidates.has_gamma_rates, candidates.d >= 0)
    is_not_short = is_long_model | (candidates.memory + 0.5 > _SHORT_BELOW)
    return Evidence(
        weights=by_class,
        against_short=weights[:, is_not_short].sum(axis=1),
        has_rival=posterior.has_rival,
        mimic=np.zeros(len(weights), np.int64),
        mimic_share=np.zeros(len(weights)),
        shortest_scale=_shortest_scales(posterior, residuals) * residuals.steps,
        longest_scale=spans.copy(),
        periods=periods,
    )


def _seems_slow(evidence: Evidence) -> Bools:
    """Whether long memory is likely, or the spectrum has not levelled off."""
    # Likely means odds of 3 to 1, since a mere autoregression reaches even odds too often.
    return np.asarray((evidence.for_long > 0.75) | ~evidence.has_levelled_off)


def _interval_end(weights: Floats, edges: Floats, probability: float) -> Floats:
    """Return a quantile of H, moved slightly outwards. H is uniform within a class."""
    shares_below = (probability - (weights.cumsum(axis=1) - weights)) / (weights + TINY)
    quantile = shares_below.clip(0, 1) @ np.diff(edges)
    # Intervals are widened by half of the finest class of H. A large field can put all its weight
    # on one class, and the true H may lie at the edge of that class.
    outwards = math.copysign(0.005, probability - 0.5)
    return np.where(np.isclose(quantile, 0.5), 0.5, (quantile + outwards).clip(0, 1))


def _shortest_scales(posterior: Posterior, residuals: Residuals) -> Floats:
    """The period, in frames, down to which each best spectrum follows its own power law."""
    candidates = posterior.candidates
    cells = spectrum.bands_for(residuals.frames).cells
    spans = residuals.spans
    groups = np.arange(len(spans))
    best = posterior.weights.reshape(len(spans), -1).argmax(axis=1)
    d = candidates.memory.ravel()[best]

    flattened = np.log(posterior.best_spectrum) + 2 * d[:, None] * np.log(cells)
    lowest = np.searchsorted(cells, math.tau / spans)
    departures = np.abs(flattened - flattened[groups, lowest, None])
    # The verdict ends where the spectrum is off the power law by a factor of two.
    is_off = (departures > math.log(2)) & (np.arange(len(cells)) > lowest[:, None])
    ends = np.where(is_off.any(axis=1), cells[is_off.argmax(axis=1)], math.pi)
    return np.asarray(math.tau / ends)
