"""Chooses the number of cones, which `fit` calls `components`.

The record is cut into `periods`, and each is scored under the estimate from the others. A lower
score is better.
"""

from xmstou import _parallel
from xmstou.fitting.estimators.base import Estimator
from xmstou.fitting.estimators.sums import SumEstimator
from xmstou.fitting.moments import periods

MOST = 3  # each cone costs more time than all before it, and gains less
# The score is a sum of squared errors, each in units of its moment's tolerance. A smaller gain is
# that of one moment which is off by two tolerances, and would not show in an ensemble or forecast.
_LEAST_GAIN = 4.0
# If one cone is the truth, chance leaves about 1 to gain in each of some 25 moments at long lags. A
# larger gain is accepted without a test by periods, which a record of a few storms could not pass.
_SURE_GAIN = 25.0


@_parallel.serial_blas()
def choose(single: Estimator, of_sum: SumEstimator) -> tuple[Estimator, str]:
    """Return the estimator for the number of cones that scores best, and the evidence.

    `single` estimates one cone. `of_sum` adds one cone at a time, and adopts each sum that gains.

    A sum should beat the single cone's fit to the variogram, which would be reported in its place.
    That comparison is unfair to the sum, because the single cone has been fitted to the held-out
    periods too. So a sum is also accepted if it gains much over one cone that is held out alike.
    """
    score = of_sum.multiscale_score
    if not (score.stencils and of_sum.has_room(components=2)):
        return single, "one component: the data are too few to judge a second by"
    latest = of_sum.one_cone()
    accepted_scores = score.held_out_scores(latest)
    to_beat = score.scores(of_sum.single.reported.model)
    for count in range(2, MOST + 1):
        if not of_sum.has_room(count):
            break
        previous = latest
        latest = of_sum.with_one_more(previous)
        scores = score.held_out_scores(latest)
        gains = to_beat - scores
        is_gain = gains.sum() > _LEAST_GAIN and periods.mostly_gain(gains)
        if is_gain or (accepted_scores - scores).sum() > _SURE_GAIN:
            of_sum.adopt(latest)
            accepted_scores = to_beat = scores
        # A third cone is still tried if the second improved the whole record by much. Two cones may
        # suit some storms at the cost of others, where three suit all.
        elif previous.objective - latest.objective <= _SURE_GAIN:
            break
    if not of_sum.options.is_sum:
        return single, "one component: held-out periods show no need of a second"
    reason = f"{of_sum.options.components} components: held-out periods gain from them"
    if of_sum.options.nugget and not single.options.nugget:
        reason += ". A sum has a nugget in any case, which its errors of prediction settle"
    return of_sum, reason
