"""What exists only to apply a fit that was stored in format 1 or 2. No new fit needs any of it.

Such a fit keeps the verdict on memory that it had when it was saved. Format 1 has only the fitted
alpha for that. Format 2 has `long_lags`, from a fit to the variogram at long time lags. The
checksum of both formats leaves out the names and dimensions of the variables.
"""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import scipy
import xarray as xr

from xmstou.fitting.result import numbers
from xmstou.fitting.result.record import Record, Verdict

# The values that stand in for facts which an older file lacks.
MISSING_FACTS: Mapping[str, Any] = {
    "auto": False,
    "choices": [],
    "offered": [],
    "arguments": {},
    "stations": None,
    "stretch": None,
    "unidentified": [],
    "limits": [],
    "equal_weights": False,
    "over_persistence": math.nan,
    "kriging_nugget": 0.0,
    "local_share": 0.0,
    "mean_variance": 0.0,
}


def has_names_of(stored: xr.Dataset, rewritten: xr.Dataset) -> bool:
    """Tell whether a file's variables have the names and dimensions that saving it would give."""
    expected = {name: variable.dims for name, variable in rewritten.variables.items()}
    found = {name: variable.dims for name, variable in stored.variables.items()}
    labels_of_moments = {"along": ("moment",), "lag": ("moment",)}
    return labels_of_moments.items() <= found.items() <= expected.items()


def verdict_from_alpha(record: Record, level: float, refits: pd.DataFrame | None) -> Verdict:
    """Return the verdict of format 1, from the interval of alpha."""
    table = record.intervals(level, refits)
    # The memory index falls as alpha rises.
    lower = 1 / (table["upper"]["alpha"] - record.facts.order + 1)
    upper = 1 / (table["lower"]["alpha"] - record.facts.order + 1)
    return Verdict.from_index(record.facts.memory, lower, upper)._replace(
        caveat="This fit was saved without its spectrum, so the verdict rests on alpha, which "
        "noise can fool. Fit the data again."
    )


def verdict_from_long_lags(profile: Mapping[str, Any], level: float) -> Verdict:
    """Return the verdict of format 2, from the stored profile of the objective.

    For each of some memory `indices`, the profile has one of the `roots`: the signed square root of
    the objective's rise over its minimum. At the true index that root is about standard normal.
    """
    indices = profile["indices"]
    estimate = float(np.clip(indices[np.abs(profile["roots"]).argmin()], 0, 1))
    candidates = np.linspace(indices[0], indices[-1], 4001)  # gives the interval's ends to 0.0005
    roots = np.interp(candidates, indices, profile["roots"])
    is_accepted = np.abs(roots) <= scipy.special.ndtri((1 + level) / 2)
    accepted = np.append(candidates[is_accepted], estimate).clip(0, 1)
    verdict = Verdict.from_index(estimate, float(accepted.min()), float(accepted.max()))
    lags = f"from time lags of {profile['first_lag']:.0f} to {profile['last_lag']:.0f} steps"
    return verdict._replace(grounds=f"{lags} {numbers.removed_cycles(profile['periods'])}")
