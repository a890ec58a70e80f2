"""A fit's verdict on memory, its Hurst exponent, and its correlation scales."""

import math
from typing import NamedTuple

import numpy as np
import pandas as pd

from xmstou.fitting.inference import intervals
from xmstou.fitting.result.storage import Record
from xmstou.memory import profile as memory
from xmstou.model import MSTOU, structure_of

_FROM_JOINT_FIT = (
    "This fit was saved without long lags in time, so the verdict rests on alpha, which noise can "
    "fool. Fit the data again."
)


class Verdict(NamedTuple):
    """The memory index with its interval, and anything that qualifies them."""

    estimate: float
    lower: float
    upper: float
    caveat: str = ""

    @property
    def word(self) -> str:
        """One of "long", "short" and "undecided"."""
        return memory.verdict(self.lower, self.upper)

    @property
    def hurst(self) -> pd.Series:
        """The Hurst exponent, with its interval."""
        return pd.Series(list(map(memory.hurst, self[:3])), ["estimate", "lower", "upper"])


def of_record(record: Record, level: float, replicates: pd.DataFrame | None = None) -> Verdict:
    """Return the verdict, by the bootstrap if there are `replicates`."""
    facts, evidence = record.facts, record.evidence
    if record.lacks_long_lags:
        if replicates is None:
            found = intervals.asymptotic(record.params, record.errors, facts, level)
        else:
            found = intervals.percentile(record.params, replicates, level)
        return Verdict(
            facts["memory"], *intervals.of_joint_memory(found, facts["order"]), _FROM_JOINT_FIT
        )
    if evidence is None:
        return Verdict(math.nan, 0.0, 1.0)
    verdict = Verdict(evidence.estimate, *intervals.of_memory(evidence, level, replicates))
    joint = memory.verdict(facts["memory"], facts["memory"])
    inside = verdict.lower <= facts["memory"] <= verdict.upper
    if inside or memory.verdict(verdict.estimate, verdict.estimate) == joint:
        return verdict
    return verdict._replace(
        caveat=f"The fitted alpha of {record.params['alpha']:.3g} implies {joint} memory, and long "
        "lags in time disagree. It also has to fit space and the shortest lags, where noise or "
        "many scales can mislead it. Trust the verdict. Simulated fields follow alpha."
    )


def correlation_scales(model: MSTOU) -> dict[str, float]:
    """Return the lags at which the correlation falls to 1/e, without footprint and nugget.

    The time is that seen by an observer who moves with the advection. There is a length for each
    of the ambit's speeds, along its own direction.
    """
    kernel = structure_of(model).kernel
    lags = np.geomspace(1e-3, 1e9, 300) / model.rate.typical
    radii, zeros = model.ambit.radius(lags), np.zeros(len(lags))
    found = []
    for axis, distance, lag in ((lags, zeros, lags), (radii, radii, zeros)):
        decay = -np.log(kernel.correlation(distance, lag, coarse=True)[0].clip(1e-300, 1 - 1e-16))
        found.append(math.exp(np.interp(0.0, np.log(decay), np.log(axis), right=math.inf)))
    speeds = getattr(model.ambit, "c", 1.0)
    by_name = (
        {"length": speeds}
        if isinstance(speeds, float)
        else {f"length_{a}": c for a, c in speeds.items()}
    )
    in_time = {} if model.valid_along == "space" else {"time": found[0]}
    if model.valid_along == "time":
        return in_time
    return in_time | {name: speed * found[1] for name, speed in by_name.items()}
