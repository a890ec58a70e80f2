"""A fit's verdict on memory, its Hurst exponent, and its correlation scales."""

import math
from typing import NamedTuple

import numpy as np
import pandas as pd

from xmstou._types import Floats
from xmstou.fitting.inference import intervals
from xmstou.fitting.result.record import Record
from xmstou.memory import profile
from xmstou.model import MSTOU, structure_of

_FROM_JOINT_FIT = (
    "This fit was saved without long lags in time, so the verdict rests on alpha, which noise can "
    "fool. Fit the data again."
)
# Time lags, over a typical jump's decay time. Long memory takes many decades to fall to 1/e.
_TRIAL_LAGS = np.geomspace(1e-3, 1e9, 300)
_CORRELATIONS = (1e-300, 1 - 1e-16)  # within these, the log of minus the log is finite


class Verdict(NamedTuple):
    """The memory index with its interval, and anything that qualifies them."""

    estimate: float
    lower: float
    upper: float
    caveat: str = ""

    @property
    def word(self) -> str:
        """One of "long", "short" and "undecided"."""
        return profile.verdict(self.lower, self.upper)

    @property
    def hurst(self) -> pd.Series:
        """The Hurst exponent, with its interval."""
        indices = {"estimate": self.estimate, "lower": self.lower, "upper": self.upper}
        return pd.Series({name: profile.hurst(index) for name, index in indices.items()})


def of_record(record: Record, level: float, replicates: pd.DataFrame | None = None) -> Verdict:
    """Return the verdict, by the bootstrap if there are `replicates`."""
    memory = record.memory
    if not memory.has_long_lags:
        return _of_joint_fit(record, level, replicates)
    if memory.evidence is None:
        return Verdict(math.nan, 0.0, 1.0)

    estimate = memory.evidence.estimate
    lower, upper = intervals.of_memory(memory.evidence, level, replicates)
    implied_by_alpha = _word_for(memory.index)
    if lower <= memory.index <= upper or _word_for(estimate) == implied_by_alpha:
        return Verdict(estimate, lower, upper)
    caveat = (
        f"The fitted alpha of {record.params['alpha']:.3g} implies {implied_by_alpha} memory, and "
        "long lags in time disagree. It also has to fit space and the shortest lags, where noise "
        "or many scales can mislead it. Trust the verdict. Simulated fields follow alpha."
    )
    return Verdict(estimate, lower, upper, caveat)


def _word_for(index: float) -> str:
    return profile.verdict(index, index)


def _of_joint_fit(record: Record, level: float, replicates: pd.DataFrame | None) -> Verdict:
    if replicates is None:
        table = asymptotic_intervals(record, level)
    else:
        table = intervals.percentile(record.params, replicates, level)
    # The index falls as alpha rises.
    lower = 1 / (table["upper"]["alpha"] - record.memory.order + 1)
    upper = 1 / (table["lower"]["alpha"] - record.memory.order + 1)
    return Verdict(record.memory.index, lower, upper, _FROM_JOINT_FIT)


def asymptotic_intervals(record: Record, level: float) -> pd.DataFrame:
    """Return a normal interval for each parameter."""
    memory = record.memory
    return intervals.asymptotic(
        record.params,
        record.errors,
        level,
        order=memory.order,
        memory_index=memory.index,
        memory_error=memory.index_error,
    )


def correlation_scales(model: MSTOU) -> dict[str, float]:
    """Return the lags at which the correlation falls to 1/e, without footprint and nugget.

    The time is that seen by an observer who moves with the advection. There is a length for each
    of the ambit's speeds, along its own direction.
    """
    kernel = structure_of(model).kernel
    time_lags = _TRIAL_LAGS / model.rate.typical
    distances = model.ambit.radius(time_lags)
    zeros = np.zeros(len(time_lags))

    scales = {}
    if model.valid_along != "space":
        in_time, _ = kernel.correlation(zeros, time_lags, coarse=True)
        scales["time"] = _e_folding(time_lags, in_time)
    if model.valid_along != "time":
        in_space, _ = kernel.correlation(distances, zeros, coarse=True)
        scaled_length = _e_folding(distances, in_space)
        speeds = getattr(model.ambit, "c", 1.0)
        if isinstance(speeds, float):
            scales["length"] = speeds * scaled_length
        else:
            scales |= {f"length_{axis}": speed * scaled_length for axis, speed in speeds.items()}
    return scales


def _e_folding(lags: Floats, correlations: Floats) -> float:
    """The lag at which a correlation is 1/e. In these logarithms an exponential is a line."""
    decay = -np.log(correlations.clip(*_CORRELATIONS))
    return math.exp(np.interp(0.0, np.log(decay), np.log(lags), right=math.inf))
