"""Chooses the number of cones, by the scores of periods that are held out."""

from typing import NamedTuple

from xmstou import _parallel
from xmstou._types import Floats
from xmstou.fitting.gmm import sums
from xmstou.fitting.gmm.multiscale import Objective
from xmstou.fitting.gmm.optimiser import Solution
from xmstou.fitting.moments import periods
from xmstou.fitting.moments.trial import Trial

MOST = 3  # each cone costs more time than all before it, and gains less
# The objective counts squared tolerances. A smaller gain is that of one moment which is off by
# two of its own, and would not be seen in any ensemble or forecast.
_LEAST_GAIN = 4.0
# Under one true cone, chance leaves about 1 to gain in each of some 25 moments at long lags. More
# needs no test, which a record of a few storms could not pass.
_SURE_GAIN = 25.0


class Choice(NamedTuple):
    """The sum that was chosen, or None for a single cone; and the evidence."""

    solution: Solution | None
    reason: str


@_parallel.serial_blas()
def choose(objective: Objective, plain: Trial) -> Choice:
    """Return the sum with the best held-out score.

    A sum must beat the `plain` fit that would be kept in their place. But that has seen the
    variogram of every storm, so a sure gain over one cone that has not will also do.
    """
    if not (objective.stencils and sums.has_room(objective, components=2)):
        return Choice(None, "one component: the data are too few to judge a second by")
    widest = sums.one_cone(objective)
    best = None
    held_out = objective.held_out_scores(widest)
    for count in range(2, MOST + 1):
        if not sums.has_room(objective, count):
            break
        narrower = widest
        widest = sums.with_one_more(objective, narrower)
        scores = objective.held_out_scores(widest)
        is_sure = (held_out - scores).sum() > _SURE_GAIN
        if is_sure or _is_gain((held_out if best else objective.scores(plain)) - scores):
            best = widest
            held_out = scores
        # Two cones may serve some storms at the cost of others, where three serve all.
        elif narrower.objective - widest.objective <= _SURE_GAIN:
            break
    if best is None:
        return Choice(None, "one component: held-out periods show no need of a second")
    return Choice(best, f"{len(best.model.cones)} components: held-out periods gain from them")


def _is_gain(by_period: Floats) -> bool:
    return bool(by_period.sum() > _LEAST_GAIN and periods.mostly_gain(by_period))
