"""Confidence intervals, from replicates or from standard errors."""

import math
from collections.abc import Mapping

import numpy as np
import pandas as pd
import scipy

from xmstou import _checks
from xmstou._types import Floats
from xmstou.memory.profile import Evidence

_SIGNED = ("basis_mean", "angle", "advection")
ANY_SIGN_OR_ZERO = (*_SIGNED, "nugget", "site_variance", "footprint")


def percentiles(replicates: Floats, level: float) -> tuple[Floats, Floats]:
    """Return the order statistics, along the first axis, that hold at least the share `level`.

    A further draw falls below the `r`-th smallest of `n` with the chance `r / (n + 1)`.
    """
    ordered, count = np.sort(replicates, axis=0), len(replicates)
    if (rank := math.floor((count + 1) * (1 - level) / 2 + 1e-9)) < 1:
        needed = math.ceil(2 / (1 - level) - 1 - 1e-9)
        _checks.warn(
            f"The range of {count} replicates is a {(count - 1) / (count + 1):.0%} interval, not "
            f"a {level * 100:g}% one. Use replicates={needed} or more."
        )
    return ordered[max(rank, 1) - 1], ordered[-max(rank, 1)]


def percentile(params: pd.Series, replicates: pd.DataFrame, level: float) -> pd.DataFrame:
    """Return percentile intervals. They need no choice of scale, and may be infinite."""
    lower, upper = percentiles(replicates[params.index].to_numpy(), level)
    return pd.DataFrame({"lower": lower, "upper": upper}, params.index)


def of_memory(
    evidence: Evidence, level: float, replicates: pd.DataFrame | None = None
) -> tuple[float, float]:
    """Return the profile interval for the memory index, with normal or bootstrap critical values.

    Replicates come from the joint fit, which may be wrong about the memory. So they may widen the
    normal interval, and never narrow it.
    """
    z = float(scipy.special.ndtri((1 + level) / 2))
    if replicates is None:
        return evidence.interval(-z, z)
    lowest, highest = percentiles(replicates["root"].to_numpy(), level)
    return evidence.interval(min(float(lowest), -z), max(float(highest), z))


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
                # The fixed rate stands for the correlation's first slope, k / beta.
                least_k = rows["alpha"][0] - facts["order"]
                rows[name] = np.array([least_k / params["rate"], math.inf])
            elif name.startswith(ANY_SIGN_OR_ZERO):
                rows[name] = np.maximum(
                    value + z * error, -math.inf if name.startswith(_SIGNED) else 0
                )
            else:
                rows[name] = value * np.exp(z * error / value)
    return pd.DataFrame.from_dict(rows, "index", columns=["lower", "upper"])


def of_joint_memory(intervals: pd.DataFrame, order: float) -> tuple[float, float]:
    """Return the interval for alpha as one for the memory index."""
    lower, upper = (1 / (intervals[side]["alpha"] - order + 1) for side in ("upper", "lower"))
    return lower, upper
