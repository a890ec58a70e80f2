"""A fit's verdict on memory, its Hurst exponent, and its asymptotic intervals."""

import math
from typing import NamedTuple

import pandas as pd

from xmstou.fitting.inference import intervals
from xmstou.fitting.result import numbers
from xmstou.fitting.result.lag_profile import LagProfile
from xmstou.fitting.result.record import Record
from xmstou.memory.evidence import MIMICS, VERDICTS, Evidence

_LONG_FROM = 0.5  # the memory index at k = 1, from where the correlation's integral is infinite
_LISTED_CYCLES = 3  # more would fill the summary with harmonics
_MIMICS = {"step": "a step in the mean", "curve": "a curved trend", "cycle": "a slow cycle"}
_FROM_JOINT_FIT = (
    "This fit was saved without its spectrum, so the verdict rests on alpha, which noise can "
    "fool. Fit the data again."
)


class Verdict(NamedTuple):
    """The verdict and the Hurst exponent, with what they rest on and what qualifies them."""

    word: str = "undecided"
    estimate: float = math.nan
    lower: float = 0.5
    upper: float = 1.0
    grounds: str = ""
    caveat: str = ""

    @property
    def hurst(self) -> pd.Series:
        """The Hurst exponent, with its interval."""
        return pd.Series({"estimate": self.estimate, "lower": self.lower, "upper": self.upper})


def of_record(record: Record, level: float, replicates: pd.DataFrame | None = None) -> Verdict:
    """Return the verdict. Only a fit without an estimate of its own uses `replicates`."""
    memory = record.memory
    if not memory.has_own_estimate:
        return _of_joint_fit(record, level, replicates)
    if memory.evidence is None:
        return Verdict()
    if isinstance(memory.evidence, LagProfile):
        verdict = _of_long_lags(memory.evidence, level)
    else:
        verdict = _of_spectrum(memory.evidence, level)

    implied_by_alpha = _word_for(memory.index, memory.index)
    # In a sum, slow cones can carry within the record what no alpha says.
    if verdict.word in ("undecided", implied_by_alpha) or record.options.is_sum:
        return verdict
    if verdict.word == "short" and _hurst(memory.index) <= verdict.upper:
        return verdict
    caveat = (
        f"The fitted alpha of {record.params['alpha']:.3g} implies {implied_by_alpha} memory, and "
        "the series themselves disagree. It also has to fit space and the shortest lags, where "
        "noise or many scales can mislead it. Trust the verdict. Simulated fields follow alpha."
    )
    return verdict._replace(caveat=f"{verdict.caveat} {caveat}".strip())


def _of_spectrum(evidence: Evidence, level: float) -> Verdict:
    judgement = evidence.judge(level)
    shortest = numbers.significant(judgement.shortest_scale.item(), 2)
    scales = f"on time scales from {shortest} to {judgement.longest_scale.item():.0f} steps"
    caveat = ""
    if mimic := MIMICS[judgement.mimic.item()]:
        caveat = (
            f"The slow variation is explained by {_MIMICS[mimic]}, without long memory. Look at "
            "the series, and judge its parts or its residuals."
        )
    return Verdict(
        word=VERDICTS[judgement.verdict.item()],
        estimate=judgement.estimate.item(),
        lower=judgement.lower.item(),
        upper=judgement.upper.item(),
        grounds=f"{scales}, {_removed(evidence.periods[0].tolist())}",
        caveat=caveat,
    )


def _of_long_lags(profile: LagProfile, level: float) -> Verdict:
    lags = f"from time lags of {profile.first_lag:.0f} to {profile.last_lag:.0f} steps"
    verdict = _of_index(profile.estimate, *profile.interval(level))
    return verdict._replace(grounds=f"{lags} {_removed(profile.periods)}")


def _of_joint_fit(record: Record, level: float, replicates: pd.DataFrame | None) -> Verdict:
    if replicates is None:
        table = asymptotic_intervals(record, level)
    else:
        table = intervals.percentile(record.params, replicates, level)
    # The index falls as alpha rises.
    lower = 1 / (table["upper"]["alpha"] - record.memory.order + 1)
    upper = 1 / (table["lower"]["alpha"] - record.memory.order + 1)
    return _of_index(record.memory.index, lower, upper)._replace(caveat=_FROM_JOINT_FIT)


def _of_index(estimate: float, lower: float, upper: float) -> Verdict:
    """The verdict from the memory index, `1 / (k + 1)`, and its interval."""
    return Verdict(_word_for(lower, upper), _hurst(estimate), _hurst(lower), _hurst(upper))


def _word_for(lower: float, upper: float) -> str:
    if lower >= _LONG_FROM:
        return "long"
    return "short" if upper < _LONG_FROM else "undecided"


def _hurst(index: float) -> float:
    """`1 - k / 2` under long memory, and else 1/2."""
    return 1.5 - 0.5 / max(index, _LONG_FROM)


def _removed(periods: list[float]) -> str:
    if not periods:
        return "without a linear trend"
    listed = ", ".join(f"{float(f'{period:.3g}'):g}" for period in periods[:_LISTED_CYCLES])
    others = len(periods) - _LISTED_CYCLES
    more = f" and {others} more" if others > 0 else ""
    return f"without a linear trend and cycles of {listed} steps{more}"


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
