"""A fit's verdict on memory, and its Hurst exponent."""

import pandas as pd

from xmstou.fitting.result import numbers, older_formats
from xmstou.fitting.result.record import Record, Verdict
from xmstou.memory.evidence import MIMICS, VERDICTS, Evidence

_MIMICS = {"step": "a step in the mean", "curve": "a curved trend", "cycle": "a slow cycle"}


def of_record(record: Record, level: float, refits: pd.DataFrame | None = None) -> Verdict:
    """Return the verdict, with a caveat if the fitted alpha implies another.

    Only a fit in format 1 uses the bootstrap's `refits`.
    """
    facts = record.facts
    if record.is_format_1:
        return older_formats.verdict_from_alpha(record, level, refits)
    if record.spectrum is not None:
        verdict = _of_spectrum(record.spectrum, level)
    elif facts.long_lags:
        verdict = older_formats.verdict_from_long_lags(facts.long_lags, level)
    else:
        return Verdict()

    of_alpha = Verdict.from_index(facts.memory, facts.memory, facts.memory)
    # In a sum, slow cones can act like long memory within the record, whatever their alphas are.
    # So can patterns.
    has_other_terms = record.options.is_sum or record.options.has_patterns
    if verdict.word in ("undecided", "wandering", of_alpha.word) or has_other_terms:
        return verdict
    if verdict.word == "short" and of_alpha.estimate <= verdict.upper:
        return verdict
    caveat = (
        f"The fitted alpha of {record.params['alpha']:.3g} implies {of_alpha.word} memory, and "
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
    word = VERDICTS[judgement.verdict.item()]
    if word == "wandering":
        caveat = (
            "The series wander as random walks do, whereas the model returns to its mean. Do not "
            "simulate beyond the record's length, or fit the changes from step to step."
        )
    return Verdict(
        word=word,
        estimate=judgement.estimate.item(),
        lower=judgement.lower.item(),
        upper=judgement.upper.item(),
        grounds=f"{scales}, {numbers.removed_cycles(evidence.periods[0].tolist())}",
        caveat=caveat,
    )
