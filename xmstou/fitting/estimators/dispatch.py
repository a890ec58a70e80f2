"""The one place that says which estimator a fit's options call for."""

from xmstou.fitting.estimators.base import Estimator
from xmstou.fitting.estimators.gmm import RawEstimator, VariogramEstimator
from xmstou.fitting.estimators.maps import MapEstimator
from xmstou.fitting.estimators.sums import SumEstimator
from xmstou.fitting.options import Options

_BY_MOMENTS: dict[str, type[Estimator]] = {
    "variogram": VariogramEstimator,
    "multiscale": SumEstimator,
    "raw": RawEstimator,
    "vecchia": MapEstimator,
}


def estimator_for(options: Options) -> type[Estimator]:
    """Return the estimator of a fit, whether that is still to be made or was read from a file."""
    return SumEstimator if options.is_sum else _BY_MOMENTS[options.moments]
