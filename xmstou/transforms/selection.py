"""Chooses the terms of the mean and of the scale, and the harmonics of their cycles.

A term must be significant, and also large enough to matter, since a large sample makes any flaw of
the model significant.
"""

import dataclasses
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from xmstou._types import Floats
from xmstou.coordinates import Coordinates
from xmstou.series import regression
from xmstou.series.cycles import Finding
from xmstou.series.regression import Design, Sums
from xmstou.transforms import covariate_selection, evidence, terms
from xmstou.transforms.evidence import Findings
from xmstou.transforms.terms import Terms

# A term in the mean must explain this share of the variance that all terms leave. Leaving out a
# smaller one adds less than 1% to the anomalies' deviation.
_LEAST_OF_MEAN = 0.02
# A term in the scale must make it vary by a tenth, and so explain this share of its square.
_LEAST_OF_SCALE = 0.01

# A cycle that is asked for, though no harmonic stands out, gets enough of them to be lopsided.
_USUAL_HARMONICS = 2
# A sinusoid that an atom cuts off has corners, which take further harmonics.
_FEWEST_HARMONICS_WITH_ATOMS = 3
_LEAST_PVALUE = 1e-4  # the test is approximate, so smaller ones are not told apart


class Choice(NamedTuple):
    """The terms of a mean or a scale."""

    names: list[str]  # as they were given, or as a user would give them
    terms: Terms
    reasons: list[str]  # a line for each term that the data chose
    warnings: list[str]


def for_mean(
    series: Floats,
    coordinates: Coordinates,
    given: Sequence[str] | None,
    has_atoms: bool,
    has_all_places: bool,
) -> Choice:
    """Return the mean's terms for series on (time, place). The data choose if none are `given`.

    Covariates are tried only if the series are those of all the places in `coordinates`.
    """
    findings = evidence.weigh(series, coordinates)
    reasons = []
    warnings = []
    if given is None:
        needed = _needed(findings, _LEAST_OF_MEAN * findings.variance)
        total = findings.variance + sum(finding.variance for finding in needed.values())
        for name, finding in needed.items():
            effect = f"it explains {finding.variance / total:.1%} of the variance"
            reasons.append(f"{name!r} in the mean: {effect} ({_chance(finding)})")
        obstacle = _obstacle_to_covariates(findings, needed, has_all_places)
        selected = covariate_selection.select(series, coordinates, obstacle)
        names = [*needed, *selected.names]
        reasons += selected.reasons
        warnings += selected.warnings
    else:
        names = list(given)
    fewest = _FEWEST_HARMONICS_WITH_ATOMS if has_atoms else 1
    chosen = _with_harmonics(Terms.named(names, coordinates), findings, fewest)
    warnings += chosen.doubts(coordinates)
    return Choice(names=names, terms=chosen, reasons=reasons, warnings=warnings)


def for_scale(
    series: Floats,
    coordinates: Coordinates,
    given: Sequence[str] | None,
    has_atoms: bool,
    mean: Terms,
) -> Choice:
    """Return the scale's terms, from the sizes of what the `mean` leaves of the series."""
    sizes = np.abs(_residuals(series, mean.basis(coordinates), mean.by_place))
    findings = evidence.weigh(sizes, coordinates)
    reasons = []
    if given is None:
        squared_size = float(np.nanmean(sizes)) ** 2
        needed = _needed(findings, _LEAST_OF_SCALE * squared_size)
        if has_atoms:
            # At an atom, the size of a residual shows the mean as much as the scale.
            needed = {name: finding for name, finding in needed.items() if name in mean.names}
        for name, finding in needed.items():
            effect = f"it changes the scale by {math.sqrt(finding.variance / squared_size):.0%}"
            reasons.append(f"{name!r} in the scale: {effect} ({_chance(finding)})")
        names = list(needed)
    else:
        names = list(given)
    chosen = _with_harmonics(Terms.named(names, coordinates), findings, fewest=1)
    return Choice(names=names, terms=chosen, reasons=reasons, warnings=chosen.doubts(coordinates))


def _needed(findings: Findings, least_variance: float) -> dict[str, Finding]:
    """The findings that matter, in the order in which terms are listed."""
    return {
        name: findings.by_term[name]
        for name in terms.BUILT_IN
        if name in findings.by_term and findings.by_term[name].matters(least_variance)
    }


def _obstacle_to_covariates(
    findings: Findings, needed: dict[str, Finding], has_all_places: bool
) -> str:
    """Why no covariate can be tried. One map has no finding on places, and is no obstacle."""
    if not has_all_places:
        return "the data are too many to be held for it"
    if "place" in findings.by_term and "place" not in needed:
        return "the places' levels do not differ"
    return ""


def _chance(finding: Finding) -> str:
    if finding.pvalue < _LEAST_PVALUE:
        return f"p < {_LEAST_PVALUE:g}"
    return f"p = {finding.pvalue:.1g}"


def _with_harmonics(resolved: Terms, findings: Findings, fewest: int) -> Terms:
    """The terms with only those of their resolved harmonics that stand out."""
    harmonics = {}
    for cycle, most in resolved.harmonics.items():
        finding = findings.by_term.get(cycle)
        wanted = finding.harmonics if finding and finding.harmonics else _USUAL_HARMONICS
        harmonics[cycle] = min(most, max(wanted, fewest))
    return dataclasses.replace(resolved, harmonics=harmonics)


def _residuals(series: Floats, basis: Floats, by_place: bool) -> Floats:
    """What a regression leaves of series on (time, place); NaN at places that it leaves out."""
    centred = series - np.nanmean(series)
    sums = Sums.from_series(centred, basis)
    if by_place and not sums.varying.any():
        return centred  # such terms are refused when they are estimated
    design = Design(basis=basis, covariates=np.empty((series.shape[1], 0)), by_place=by_place)
    residuals = centred - basis @ regression.solve(sums, design).T
    if by_place:
        residuals[:, sums.constant] = np.nan
    return residuals
