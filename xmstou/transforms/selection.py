"""Chooses the terms of the mean and of the scale, and the harmonics of their cycles.

A term must pass two checks: it must be significant, and it must lower the error on held-out blocks
of time. The second check alone is not enough, because the slow swings of long memory would pass for
a trend or a fixed pattern there. The test of significance allows for long memory.
"""

import dataclasses
from collections.abc import Iterator, Sequence

import numpy as np

from xmstou._types import Floats
from xmstou.coordinates import Coordinates
from xmstou.series.cycles import Finding
from xmstou.transforms import covariate_selection, evidence, held_out, terms
from xmstou.transforms.covariate_selection import ChosenTerms
from xmstou.transforms.sample import Sample
from xmstou.transforms.terms import Terms


def for_mean(
    series: Floats,
    coordinates: Coordinates,
    given: Sequence[str] | None,
    has_atoms: bool,
    sample: Sample,
    offered: Sequence[str] = (),
) -> ChosenTerms:
    """Return the mean's terms for the response of a sample, on (time, place).

    If none are `given`, the data choose among the usual terms, the `offered` covariates, and the
    coordinates of stations. Otherwise the offered ones join the given ones.
    """
    findings = evidence.weigh(series, coordinates)
    # A sinusoid that an atom cuts off has corners, which take further harmonics.
    fewest = 3 if has_atoms else 1
    if given is None:
        needed = _needed(series, coordinates, findings, terms.BUILT_IN, fewest)
        base = _with_harmonics(Terms.named(list(needed), coordinates), findings, fewest)
        chosen = ChosenTerms(list(needed), base, _reasons("mean", needed), warnings=[])
        has_one_level = "place" in findings and "place" not in needed
        covariate_selection.extend(chosen, series, coordinates, sample, offered, has_one_level)
        chosen.warnings.extend(_untested_cycles(series, coordinates, findings, chosen.names))
    else:
        added = [
            covariate_selection.term_for(name, series, coordinates, sample) for name in offered
        ]
        chosen = ChosenTerms([*given, *added], Terms(), reasons=[], warnings=[])

    resolved = Terms.named(chosen.names, coordinates, with_drift=True)
    chosen.warnings.extend(resolved.warnings(coordinates))
    return chosen._replace(terms=_with_harmonics(resolved, findings, fewest))


def for_scale(
    series: Floats,
    coordinates: Coordinates,
    given: Sequence[str] | None,
    has_atoms: bool,
    mean: Terms,
) -> ChosenTerms:
    """Return the scale's terms, which describe the absolute residuals of the `mean`."""
    sizes = np.abs(held_out.residuals(series, mean.basis(coordinates), mean.by_place))
    findings = evidence.weigh(sizes, coordinates)
    needed = {}
    if given is None:
        # With atoms, the size of a residual depends on the mean as much as on the scale.
        allowed = mean.names if has_atoms else terms.BUILT_IN
        needed = _needed(sizes, coordinates, findings, allowed, fewest=1)
    names = list(needed if given is None else given)
    chosen = _with_harmonics(Terms.named(names, coordinates), findings, fewest=1)
    return ChosenTerms(names, chosen, _reasons("scale", needed), chosen.warnings(coordinates))


def _needed(
    series: Floats,
    coordinates: Coordinates,
    findings: dict[str, Finding],
    allowed: Sequence[str],
    fewest: int,
) -> dict[str, float]:
    """The terms that help, in the order in which they are listed, with their `held_out.gains`."""
    significant = [name for name, finding in findings.items() if finding.matters(0.0)]
    if {"day", "year"} <= set(significant):
        significant.append(terms.SEASONAL_DAY)
    names = [name for name in terms.BUILT_IN if name in significant and name in allowed]
    if not names:
        return {}
    candidates = _with_harmonics(Terms.named(names, coordinates), findings, fewest)
    gains = held_out.gains(series, coordinates, candidates)
    return {name: gains[name] for name in names if name in gains}


def _untested_cycles(
    series: Floats, coordinates: Coordinates, findings: dict[str, Finding], names: list[str]
) -> Iterator[str]:
    """Yield advice on each cycle that stands out in a record of under two of its periods."""
    for cycle in ("day", "year"):
        if cycle in findings or not findings:
            continue
        if not terms.is_built_in(cycle, coordinates) or terms.why_no_cycle(cycle, coordinates):
            continue
        one_wave = Terms.named([cycle], coordinates)
        basis = dataclasses.replace(one_wave, harmonics={cycle: 1}).basis(coordinates)
        sample = evidence.well_observed(series)
        left = np.nanvar(held_out.residuals(sample, basis, by_place=True))
        in_time = np.nanvar(sample - np.nanmean(sample, axis=0))
        # The wave is not removed, because long memory can also make one such wave.
        if left < in_time / 2:
            yield (
                f"A wave with the period of a {cycle} makes {1 - left / in_time:.0%} of the "
                "variance in time, but the record is too short to tell a cycle from chance. If it "
                f"is one, pass mean={[*names, cycle]}."
            )


def _reasons(part: str, gains: dict[str, float]) -> list[str]:
    if not gains:
        return []
    listed = ", ".join(
        f"{name!r} {gain:.{1 if gain > 0.001 else 2}%}" for name, gain in gains.items()
    )
    return [f"in the {part}, each term lowers the held-out squared error: {listed}"]


def _with_harmonics(resolved: Terms, findings: dict[str, Finding], fewest: int) -> Terms:
    """The terms with as many harmonics as are significant, and at least the `fewest`."""
    harmonics = {}
    for cycle, most in resolved.harmonics.items():
        finding = findings.get(cycle.removesuffix("*year"))
        # A cycle without any significant harmonic gets two, so that it can be asymmetric.
        wanted = finding.harmonics if finding and finding.harmonics else 2
        harmonics[cycle] = min(most, max(wanted, fewest))
    return dataclasses.replace(resolved, harmonics=harmonics)
