"""Confidence intervals, from replicates or from standard errors, and the verdict on memory."""

import math
from collections.abc import Mapping

import numpy as np
import pandas as pd
import scipy

_SIGNED = ("basis_mean", "angle", "advection")
_MAY_BE_ZERO = ("nugget", "footprint")


def percentile(params: pd.Series, replicates: pd.DataFrame, level: float) -> pd.DataFrame:
    """Return percentile intervals. They need no choice of scale, and may be infinite."""
    ordered = np.sort(replicates[params.index].to_numpy(), axis=0)
    rank = max(math.floor((len(ordered) + 1) * (1 - level) / 2 + 1e-9), 1)
    return pd.DataFrame({"lower": ordered[rank - 1], "upper": ordered[-rank]}, params.index)


def asymptotic(
    params: pd.Series, errors: pd.Series, facts: Mapping[str, float], level: float
) -> pd.DataFrame:
    """Return normal intervals: for alpha in `1 / (k + 1)`, for positive parameters in their log."""
    if math.isnan(facts["memory_error"]):
        raise ValueError("The paper's estimator has no valid standard errors. Use the bootstrap.")
    z = scipy.special.ndtri((1 + level) / 2) * np.array([-1.0, 1.0])
    rows = {}
    for name, value, error in zip(params.index, params, errors, strict=True):
        with np.errstate(divide="ignore", over="ignore"):
            if name == "alpha":
                memory = np.clip(facts["memory"] - z * facts["memory_error"], 0, 1)
                rows[name] = facts["order"] - 1 + 1 / memory
            elif math.isinf(value):
                rows[name] = np.array([rows["alpha"][0] / params["rate"], math.inf])
            elif name.startswith(_SIGNED + _MAY_BE_ZERO):
                rows[name] = np.maximum(
                    value + z * error, -math.inf if name.startswith(_SIGNED) else 0
                )
            else:
                rows[name] = value * np.exp(z * error / value)
    return pd.DataFrame.from_dict(rows, "index", columns=["lower", "upper"])


def verdict(intervals: pd.DataFrame, order: float) -> str:
    """Return where the interval for alpha lies against the edge of long memory."""
    lower, upper = intervals["lower"]["alpha"], intervals["upper"]["alpha"]
    return "long" if upper <= order + 1 else "short" if lower > order + 1 else "undecided"
