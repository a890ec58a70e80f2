"""Chooses the terms of the mean and of the scale, and the harmonics of their cycles.

Held-out blocks of time decide, by the rule of `_choice`. A built-in term must gain, and a covariate
that the user offered is kept unless it does harm. A trend is judged beside those covariates, so it
is left out where they explain it. A trend and the places' levels must first pass `evidence`.
"""

import dataclasses
from collections.abc import Iterator, Sequence

import numpy as np

from xmstou._types import Floats
from xmstou.coordinates import Coordinates, covariates
from xmstou.series import cycles
from xmstou.transforms import covariate_selection, drift, evidence, held_out, terms
from xmstou.transforms.covariate import Covariate
from xmstou.transforms.covariate_selection import ChosenTerms
from xmstou.transforms.sample import Sample
from xmstou.transforms.terms import Terms

_FEWEST_VALUES = 12  # shorter series have too few slow cosines to tell a term from memory


def for_mean(
    series: Floats,
    coordinates: Coordinates,
    given: Sequence[str] | None,
    has_atoms: bool,
    sample: Sample,
    offered: Sequence[str] = (),
    unit: str = "",
) -> ChosenTerms:
    """Return the mean's terms for the response of a sample, on (time, place).

    If none are `given`, the data choose among the usual terms, the `offered` covariates, and the
    coordinates of stations. Otherwise the offered ones join the given ones.
    `unit` is that of the response, if it has one.
    """
    term_of = {
        name: covariate_selection.term_for(
            name, drift.sampled(Covariate(name, "drift"), coordinates, sample), series, coordinates
        )
        for name in offered
        if given is not None or covariates.kind_of(coordinates, name) == "time"
    }
    wanted = [*(given or []), *term_of.values()]
    names = wanted if given is not None else _needed(series, coordinates, terms.BUILT_IN, wanted)
    in_time = with_harmonics(
        series, coordinates, Terms.named(names, coordinates, with_drift=True), has_atoms
    )
    chosen = ChosenTerms(names, in_time, reasons=[], warnings=[])
    if given is None:
        is_tested = _longest(series) >= _FEWEST_VALUES
        has_one_level = is_tested and series.shape[1] > 1 and "place" not in names
        covariate_selection.extend(
            chosen, series, coordinates, sample, offered, has_one_level, unit
        )
        chosen.warnings.extend(_untested_cycles(series, coordinates, names) if is_tested else [])
        chosen.warnings.extend(
            f"The covariate {term!r} is not used: held-out times are predicted worse with it. "
            f"Check its times. To use it all the same, pass mean={[*names, term]}."
            for term in wanted
            if term not in names
        )
    # A drift may hold the trend, and held-out times do not see drifts.
    elif "trend" not in names and not in_time.of_kind("drift"):
        needed = _needed(series, coordinates, terms.BUILT_IN, names)
        if "trend" in needed:
            missing = ", ".join(repr(name) for name in needed if name not in names)
            chosen.warnings.append(
                "The data have a trend that mean= leaves out. The fit takes it for slow random "
                f"variation, so the members' climates will scatter too widely. Add {missing} to "
                "mean=, and for long runs in one climate pass trend_at= to simulate."
            )

    resolved = Terms.named(chosen.names, coordinates, with_drift=True)
    chosen.warnings.extend(resolved.warnings(coordinates))
    return chosen._replace(terms=dataclasses.replace(resolved, harmonics=in_time.harmonics))


def for_scale(
    series: Floats,
    coordinates: Coordinates,
    given: Sequence[str] | None,
    has_atoms: bool,
    mean: Terms,
) -> ChosenTerms:
    """Return the scale's terms, which describe the absolute residuals of the `mean`."""
    sizes = sizes_of_residuals(series, coordinates, mean)
    # With atoms, the size of a residual depends on the mean as much as on the scale.
    allowed = mean.names if has_atoms else terms.BUILT_IN
    names = _needed(sizes, coordinates, allowed, wanted=[]) if given is None else list(given)
    chosen = with_harmonics(sizes, coordinates, Terms.named(names, coordinates))
    return ChosenTerms(names, chosen, reasons=[], warnings=chosen.warnings(coordinates))


def sizes_of_residuals(series: Floats, coordinates: Coordinates, mean: Terms) -> Floats:
    """Return the absolute residuals of the `mean`, which the scale describes."""
    return np.abs(held_out.residuals(series, mean.basis(coordinates), mean.by_place))


def with_harmonics(
    series: Floats, coordinates: Coordinates, given: Terms, has_atoms: bool = False
) -> Terms:
    """Return the terms with as many harmonics in each cycle as held-out times gain from."""
    if not given.harmonics:
        return given
    # A sinusoid that an atom cuts off has corners, which take further harmonics.
    fewest = 3 if has_atoms else 1
    options: dict[str, Sequence[int]] = {"place": [int(given.by_place)]}
    for cycle, resolved in given.harmonics.items():
        # In a single period, further harmonics would follow the weather. Two allow for asymmetry.
        most = _most_harmonics(series) if _repeats(cycle, coordinates) else 2
        options[cycle] = range(min(fewest, resolved), min(max(most, fewest), resolved) + 1)
    sizes = held_out.sizes(series, coordinates, given, options)
    return dataclasses.replace(given, harmonics={cycle: sizes[cycle] for cycle in given.harmonics})


def _needed(
    series: Floats, coordinates: Coordinates, allowed: Sequence[str], wanted: Sequence[str]
) -> list[str]:
    """The `allowed` built-in terms that gain, and then the `wanted` terms that do no harm."""
    if _longest(series) < _FEWEST_VALUES:
        return list(wanted)
    repeating = [name for name in terms.BUILT_IN[2:] if _repeats(name, coordinates)]
    candidates = Terms.named(["trend", *repeating, *wanted], coordinates, with_drift=True)
    # Two harmonics show that there is a cycle, even one with two peaks. More would only cost time.
    most = min(2, _most_harmonics(series))
    harmonics = {cycle: min(count, most) for cycle, count in candidates.harmonics.items()}
    candidates = dataclasses.replace(candidates.without("space", "drift"), harmonics=harmonics)

    screened = evidence.beyond_memory(series, coordinates, candidates)
    options: dict[str, Sequence[int]] = {
        name: range(harmonics.get(name, name in screened) + 1) if name in allowed else [0]
        for name in ["trend", *repeating, "place"]
    }
    options |= {name: [1, 0] for name in wanted}
    sizes = held_out.sizes(series, coordinates, candidates, options)
    return [name for name in dict.fromkeys([*terms.BUILT_IN, *wanted]) if sizes.get(name)]


def _longest(series: Floats) -> int:
    return int((~np.isnan(series)).sum(axis=0).max())


def _most_harmonics(series: Floats) -> int:
    """A harmonic takes two coefficients, and needs 16 values."""
    return max(_longest(series) // 16, 1)


def _repeats(cycle: str, coordinates: Coordinates) -> bool:
    """Whether the record shows a cycle twice, so that one period can predict another."""
    return all(
        terms.is_built_in(each, coordinates)
        and not terms.why_no_cycle(each, coordinates)
        # The margin is for uneven steps.
        and cycles.step_and_span(terms.turns(each, coordinates))[1] > 1.9
        for each in cycle.split("*")
    )


def _untested_cycles(series: Floats, coordinates: Coordinates, names: list[str]) -> Iterator[str]:
    """Yield advice on each cycle that stands out in a record of under two of its periods."""
    for cycle in ("day", "year"):
        if terms.why_no_cycle(cycle, coordinates) or _repeats(cycle, coordinates):
            continue
        one_wave = dataclasses.replace(Terms.named([cycle], coordinates), harmonics={cycle: 1})
        basis = one_wave.basis(coordinates)
        sample = held_out.well_observed(series, basis)
        left = np.nanvar(held_out.residuals(sample, basis, by_place=True))
        in_time = np.nanvar(sample - np.nanmean(sample, axis=0))
        # The wave is not removed, because long memory can also make one such wave.
        if left < in_time / 2:
            yield (
                f"A wave with the period of a {cycle} makes {1 - left / in_time:.0%} of the "
                "variance in time, but the record is too short to tell a cycle from chance. If it "
                f"is one, pass mean={[*names, cycle]}."
            )
