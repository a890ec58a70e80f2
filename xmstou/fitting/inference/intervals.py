"""Confidence intervals, from replicates or from standard errors.

References
----------
Davison and Hinkley (1997), Bootstrap Methods and their Application, Cambridge University Press,
sections 5.2 and 5.3.
"""

import math

import numpy as np
import pandas as pd
import scipy

from xmstou import _checks
from xmstou.model import parameter_named
from xmstou.model.parameter import numbered

_ROUNDING = 1e-9  # so that a rank which is whole but for rounding, as 200 * 0.025, counts as whole


def percentile(params: pd.Series, replicates: pd.DataFrame, level: float) -> pd.DataFrame:
    """Return the order statistics of the replicates that hold at least the share `level`.

    A further draw falls below the `r`-th smallest of `n` with the probability `r / (n + 1)`. Such
    intervals need no choice of scale, and may be infinite.
    """
    count = len(replicates)
    rank = math.floor((count + 1) * (1 - level) / 2 + _ROUNDING)
    if rank < 1:
        needed = math.ceil(2 / (1 - level) - 1 - _ROUNDING)
        _checks.warn(
            f"The range of {count} replicates is a {(count - 1) / (count + 1):.0%} interval, not "
            f"a {level * 100:g}% one. Use replicates={needed} or more."
        )
        rank = 1
    ascending = np.sort(replicates[params.index].to_numpy(), axis=0)
    return pd.DataFrame({"lower": ascending[rank - 1], "upper": ascending[-rank]}, params.index)


def asymptotic(
    params: pd.Series,
    errors: pd.Series,
    level: float,
    *,
    order: float,
    memory_index: float,
    memory_error: float,
) -> pd.DataFrame:
    """Return `estimate ± z error` on each parameter's own scale, by the delta method.

    The scale of alpha is the memory index, `1 / (alpha - order + 1)`. The leading cone's index and
    its error are passed apart, since its alpha may have been rounded to infinity.
    """
    if math.isnan(memory_error):
        raise ValueError("The paper's estimator has no valid standard errors. Use the bootstrap.")
    z = scipy.special.ndtri((1 + level) / 2) * np.array([-1.0, 1.0])
    ends = {}
    with np.errstate(divide="ignore", over="ignore"):
        for name, value, error in zip(params.index, params, errors, strict=True):
            parameter = parameter_named(name)
            if parameter.scale == "memory":
                index, index_error = memory_index, memory_error
                if name != "alpha":  # the alpha of a later cone in a sum
                    index = 1 / (value - order + 1)
                    index_error = np.nan_to_num(error) * index**2
                ends[name] = order - 1 + 1 / np.clip(index - z * index_error, 0, 1)
            elif math.isinf(value):
                # This is beta at the limit of a fixed rate. That rate equals k / beta, so the least
                # alpha gives the least beta.
                least_alpha, _ = ends[numbered("alpha", parameter.number)]
                rate = params[numbered("rate", parameter.number)]
                ends[name] = np.array([(least_alpha - order) / rate, math.inf])
            elif parameter.scale == "linear":
                ends[name] = np.maximum(value + z * error, parameter.lowest)
            else:
                ends[name] = value * np.exp(z * error / value)
    return pd.DataFrame.from_dict(ends, "index", columns=["lower", "upper"])
