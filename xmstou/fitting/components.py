"""Chooses the number of cones: one more for as long as periods that are held out gain from it."""

from typing import NamedTuple

import scipy

from xmstou import _parallel
from xmstou._types import Floats
from xmstou.fitting.gmm import sums
from xmstou.fitting.gmm.multiscale import Objective
from xmstou.fitting.gmm.selection import Outcome

MOST = 3  # a fourth gained little in any trial, and each costs more than all before it
# The objective counts squared tolerances. A smaller gain is that of one moment which is off by
# two of its own, and would not be seen in any ensemble or forecast.
_LEAST_GAIN = 4.0
# Under one true cone, chance leaves about 1 to gain in each of some 25 moments at long lags.
_SURE_GAIN = 25.0
_LEVEL = 0.05  # a needless cone loses on held-out periods, so it passes more rarely than this


class Choice(NamedTuple):
    """The fit that was chosen, and the evidence for it."""

    outcome: Outcome
    reason: str


@_parallel.serial_blas()
def choose(objective: Objective, single: Outcome) -> Choice:
    """Return the `single` cone, or a sum that grew from it."""
    start = sums.with_noise_and_footprint(objective, single.estimate.best.model)
    solution = sums.refined(objective, start)
    scores = objective.held_out_scores(solution)
    count = 1
    while count < MOST and solution.objective > _LEAST_GAIN:
        wider = sums.with_one_more(objective, solution)
        wider_scores = objective.held_out_scores(wider)
        gains = scores - wider_scores
        import os, time
        if os.environ.get("V"): print(count, round(solution.objective, 1), "->", round(wider.objective, 1), "gain", gains.sum().round(1), gains.round(0), flush=True)
        if not _is_gain(gains):
            break
        solution = wider
        scores = wider_scores
        count += 1
    if count == 1:
        return Choice(single, "one component: held-out periods gain nothing from a second")
    reason = f"{count} components: held-out periods gain from each"
    if count < MOST:
        reason += ", and nothing from one more"
    return Choice(sums.outcome_of(objective, solution, single), reason)


def _is_gain(by_period: Floats) -> bool:
    """Tell whether a gain matters, and is more than chance.

    One storm can hold most of a score, so the periods are judged by their ranks.

    References
    ----------
    Wilcoxon (1945), Individual comparisons by ranking methods, Biometrics Bulletin 1, 80-83.
    """
    if not _LEAST_GAIN < by_period.sum() < _SURE_GAIN:
        return bool(by_period.sum() >= _SURE_GAIN)
    return bool(scipy.stats.wilcoxon(by_period, alternative="greater").pvalue < _LEVEL)
