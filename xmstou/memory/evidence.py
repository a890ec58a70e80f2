"""The distribution of the Hurst exponent, and the verdict on memory that follows from it."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
import scipy

from xmstou import _parallel
from xmstou._floats import TINY
from xmstou._types import Bools, Floats, Ints
from xmstou.memory import candidates as candidate_spectra
from xmstou.memory import mimics, preparation, spectrum
from xmstou.memory.detrending import Residuals
from xmstou.memory.posterior import LEVELS_OFF_WITHIN, Posterior
from xmstou.memory.timeline import Timeline

VERDICTS = ("undecided", "short", "long", "wandering")
UNDECIDED, SHORT, LONG, WANDERS = range(len(VERDICTS))
MIMICS = ("", *mimics.NAMES)

# No record can prove H = 1/2 exactly, so "short" means an H below the next round value.
_SHORT_BELOW = 0.6
_FEW_STEPS = 8  # a period this short is shaped by short memory, even in a brief record
_HIGHEST = 2.0  # the largest H of any candidate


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
        The probability of each class of H, on (group, class). One class is exactly 1/2, and the
        others divide the range from 0 to `highest` evenly.
    against_short
        The probability of `H >= 0.6`, or of Gamma rates with any long memory.
    has_rival
        Whether a candidate with short memory fits clearly better than the most probable one, or may
        only outlast the record.
    mimic
        What explains the slow variation, if anything does, as a position in `MIMICS`.
    mimic_share
        The share of the power at low frequencies that the strongest mimic explains.
    shortest_scale, longest_scale
        The periods, in steps, between which the best spectrum follows its power law.
    periods
        The periods of the cycles that were removed, on (group, cycle), padded with NaN.
    highest
        The end of the last class. Stored fits that lack it end at 1.
    least_error
        The standard error of H that a record of this size has at best.
    weights_if_noisy
        The weights if noise is expected, and not only allowed. They give the upper end of H, unless
        the memory is short.
    """

    weights: Floats
    against_short: Floats
    has_rival: Bools
    mimic: Ints
    mimic_share: Floats
    shortest_scale: Floats
    longest_scale: Floats
    periods: Floats
    highest: Floats
    least_error: Floats
    weights_if_noisy: Floats

    @property
    def edges(self) -> Floats:
        """The edges of the classes of H."""
        evenly = np.linspace(0, self.highest[0], self.weights.shape[1])
        return np.insert(evenly, np.abs(evenly - 0.5).argmin(), 0.5)

    def chance_above(self, exponent: float) -> Floats:
        """Return the probability of the classes of H that reach above an `exponent`."""
        return np.asarray(self.weights @ (self.edges[1:] > exponent + 1e-9))

    @property
    def wanders(self) -> Bools:
        """Whether H is more likely above 1 than below."""
        return self.chance_above(1) > 0.5

    @property
    def has_levelled_off(self) -> Bools:
        """Whether the spectrum reaches its power law well within the record."""
        return np.asarray(LEVELS_OFF_WITHIN * self.shortest_scale <= self.longest_scale)

    def judge(self, level: float) -> HurstEstimate:
        """Return the estimate of H, its interval, and the verdict."""
        tail = (1 - level) / 2
        edges = self.edges
        middles = (edges[:-1] + edges[1:]) / 2
        # A mean over both sides of H = 1 would often lie where neither has any weight.
        likely = self.weights * ((middles > 1) == self.wanders[:, None])
        estimate = likely @ middles / likely.sum(axis=1)
        # All the weight may lie on H = 1/2, but no record can tell that from values beside it.
        margin = -scipy.special.ndtri(tail) * self.least_error
        is_short = (self.against_short < tail) & (self.has_levelled_off | (self.mimic > 0))
        is_short &= estimate + margin < _SHORT_BELOW
        upwards = np.where(is_short[:, None], self.weights, self.weights_if_noisy)
        lower = np.minimum(_interval_end(self.weights, edges, tail), estimate - margin)
        upper = np.maximum(_interval_end(upwards, edges, 1 - tail), estimate + margin)

        is_explained = (self.mimic > 0) | self.has_rival
        is_long = (lower > 0.5) & ~is_explained
        # Some step, curve or cycle fits any noise best. So a mimic that changes no verdict is named
        # only if it explains more than half of the power at low frequencies.
        is_named = (lower > 0.5) | (self.mimic_share > 0.5)
        cases = [is_short, is_long & (lower > 1), is_long]
        return HurstEstimate(
            estimate=estimate,
            lower=np.where(is_explained, np.minimum(lower, 0.5), lower).clip(min=0),
            upper=np.minimum(upper, self.highest),
            verdict=np.select(cases, [SHORT, WANDERS, LONG], UNDECIDED),
            mimic=np.where(is_named, self.mimic, 0),
            shortest_scale=self.shortest_scale,
            longest_scale=self.longest_scale,
        )

    def to_plain(self) -> dict[str, Any]:
        """Return the first group's evidence as numbers and lists."""
        plain = {name: values[0].tolist() for name, values in self._asdict().items()}
        implied = _implied(plain)
        return {name: value for name, value in plain.items() if value != implied.get(name)}

    @classmethod
    def from_plain(cls, plain: dict[str, Any]) -> Evidence:
        """Undo `to_plain`."""
        plain = _implied(plain) | plain
        return cls(**{name: np.array([plain[name]]) for name in cls._fields})


def _implied(plain: dict[str, Any]) -> dict[str, Any]:
    """The fields that a stored fit may lack, as all do before format 4."""
    return {"highest": 1.0, "least_error": 0.0, "weights_if_noisy": plain["weights"]}


def values_needed(timeline: Timeline) -> int:
    """Return how many values a series needs for an exponent."""
    # 24 values give a dozen frequencies, which is twice the unknowns of the largest candidate.
    return preparation.values_needed(timeline, 24)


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
    usable = (pool[preparation.are_usable(pool, values_needed(timeline))] for pool in series)
    return np.vstack([estimated(pool[None], timeline, level) for pool in usable])


@_parallel.serial_blas()
def pooled(series: Floats, timeline: Timeline) -> Evidence | None:
    """Return the evidence of series on (place, time) together; None if none of them is usable."""
    usable = series[preparation.are_usable(series, values_needed(timeline))]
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
    shares = mimics.shares_of_slow_power(residuals, remainder)
    # Any wandering series is mostly one slow shape, and its rest seems to level off where that
    # shape has taken the power. So the rest must follow one power law over all the frequencies that
    # a mimic may have, and be nearer to a short memory than to wandering.
    is_flat = again.shortest_scale <= np.maximum(spans[slow] / mimics.SLOW_CYCLES, _FEW_STEPS)
    has_stopped = is_flat & (again.chance_above(0.75) < 0.5)
    is_explained = np.where(evidence.wanders[slow], has_stopped, ~_seems_slow(again))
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

    is_long_model = np.outer(candidates.has_gamma_rates, candidates.d >= 0)
    is_not_short = is_long_model | (posterior.memory + 0.5 > _SHORT_BELOW)
    return Evidence(
        weights=_by_class(posterior, weights),
        against_short=(weights * is_not_short).sum(axis=(1, 2)),
        has_rival=posterior.has_rival,
        mimic=np.zeros(len(weights), np.int64),
        mimic_share=np.zeros(len(weights)),
        shortest_scale=_shortest_scales(posterior, residuals) * residuals.steps,
        longest_scale=spans.copy(),
        periods=periods,
        highest=np.full(len(weights), _HIGHEST),
        least_error=candidate_spectra.least_error(posterior.freedom),
        weights_if_noisy=_by_class(
            posterior, posterior.weights_leaning(candidate_spectra.to_noise)
        ),
    )


def _by_class(posterior: Posterior, weights: Floats) -> Floats:
    """The weights by class of H. The two classes with the nearest middles share an exponent."""
    steps = len(posterior.candidates.d) // 2  # of the classes up to H = 1/2
    count = round(2 * _HIGHEST * steps)
    groups, *_ = matters = np.nonzero(weights)
    weights, memory = weights[matters], posterior.memory[matters]
    positions = np.clip(2 * steps * (memory + 0.5) - 0.5, 0, count - 1)
    by_class = np.zeros(len(posterior.weights) * (count + 1))
    below, share = np.divmod(positions, 1)
    for classes, shares in (below, 1 - share), (np.ceil(positions), share):
        classes = np.where(memory == 0, steps, classes + (classes >= steps))
        entries = groups * (count + 1) + classes.astype(int)
        by_class += np.bincount(entries, weights * shares, len(by_class))
    return by_class.reshape(-1, count + 1)


def _seems_slow(evidence: Evidence) -> Bools:
    """Whether long memory is likely, or the spectrum has not levelled off."""
    # Likely means odds of 3 to 1, since a mere autoregression reaches even odds too often.
    return np.asarray((evidence.chance_above(0.5) > 0.75) | ~evidence.has_levelled_off)


def _interval_end(weights: Floats, edges: Floats, probability: float) -> Floats:
    """Return a quantile of H, moved slightly outwards. H is uniform within a class."""
    shares_below = (probability - (weights.cumsum(axis=1) - weights)) / (weights + TINY)
    quantile = shares_below.clip(0, 1) @ np.diff(edges)
    # Intervals are widened by half of the finest class of H. A large field can put all its weight
    # on one class, and the true H may lie at the edge of that class.
    outwards = math.copysign(0.005, probability - 0.5)
    return np.where(np.isclose(quantile, 0.5), 0.5, (quantile + outwards).clip(0, edges[-1]))


def _shortest_scales(posterior: Posterior, residuals: Residuals) -> Floats:
    """The period, in frames, down to which each best spectrum follows its own power law."""
    cells = spectrum.bands_for(residuals.frames).cells
    spans = residuals.spans
    groups = np.arange(len(spans))
    best = posterior.weights.reshape(len(spans), -1).argmax(axis=1)
    d = posterior.memory.reshape(len(spans), -1)[groups, best]

    flattened = np.log(posterior.best_spectrum) + 2 * d[:, None] * np.log(cells)
    lowest = np.searchsorted(cells, math.tau / spans)
    departures = np.abs(flattened - flattened[groups, lowest, None])
    # The verdict ends where the spectrum is off the power law by a factor of two.
    is_off = (departures > math.log(2)) & (np.arange(len(cells)) > lowest[:, None])
    ends = np.where(is_off.any(axis=1), cells[is_off.argmax(axis=1)], math.pi)
    return np.asarray(math.tau / ends)
