"""Says which choices are open to `auto=True`, given the data's layout and the user's options."""

import dataclasses

from xmstou.coordinates import Observations
from xmstou.fitting.estimators.maps import is_scattered_map
from xmstou.fitting.estimators.problem import is_possible
from xmstou.fitting.moments.summaries import FEW_VALUES
from xmstou.fitting.options import EXTENSIONS, Options
from xmstou.model import find_parameter

_MOST_CONES = 3  # each cone costs more time than all before it, and gains less
_IN_WORDS = {name: name.replace("_", " ") for name in (*EXTENSIONS, "local_errors")}


def open_choices(
    observations: Observations, options: Options, to_choose: set[str]
) -> tuple[Options, Options]:
    """Return the options of the plainest model that may be chosen, and those of the fullest.

    `to_choose` names the arguments that the user left to `auto=True`, and is empty without it.
    """
    coordinates = observations.coordinates
    can_judge = observations.values.size >= FEW_VALUES  # a fold of under five values cannot
    is_one_cone = options.admits_sums and not options.uses_stencils
    if "moments" in to_choose and is_one_cone and is_scattered_map(coordinates):
        options = dataclasses.replace(options, moments="vecchia")
    elif "moments" in to_choose and can_judge:
        options = options.scored
    if is_scattered_map(coordinates) and can_judge:
        # A few hundred points seldom prove a nugget, yet a map without one trusts each too much.
        options = options.with_extensions(to_choose & {"nugget"})
    if "local_errors" in to_choose and options.admits_sums and can_judge:  # kept only if they help
        options = dataclasses.replace(options, local_errors=True)

    if to_choose and options.leaves_rates_open and "rate" in options.constrained_stems:
        options = dataclasses.replace(options, rate="fixed")  # Gamma rates have no such parameter
    extensions = [name for name in EXTENSIONS if name in to_choose]
    options = options.with_extensions(name for name in extensions if name in _implied(options))
    if not can_judge:
        return options, options
    fullest = options.scored if to_choose else options
    fullest = fullest.with_extensions(
        name for name in extensions if is_possible(coordinates, options, name)
    )
    # If `fixed` or `bounds` name a further cone, they settle the number of cones.
    if "components" in to_choose and options.admits_sums and not options.is_sum:
        fullest = fullest.with_components(_MOST_CONES)
    return options, fullest


def reasons(chosen: Options, fullest: Options, to_choose: set[str]) -> list[str]:
    """Return a sentence on what was tried and kept, and one on what was tried and left out."""
    tried = [
        name
        for name in _IN_WORDS
        if name in to_choose - _implied(chosen) and getattr(fullest, name)
    ]
    kept = [_IN_WORDS[name] for name in tried if getattr(chosen, name)]
    needless = [_IN_WORDS[name] for name in tried if not getattr(chosen, name)]
    if chosen.components < fullest.components:
        needless.append("further component")
    sentences = [
        kept and f"{', '.join(kept)}: held-out data gain",
        needless and f"no {', no '.join(needless)}: held-out data gain nothing",
    ]
    return [sentence for sentence in sentences if sentence]


def reasons_for_patterns(asked: Options, chosen: Options, tried_seasons: bool) -> list[str]:
    """Return a sentence on whichever of the patterns and the seasons the data chose."""
    if not chosen.patterns:
        return ["no large-scale patterns: held-out data gain nothing"]
    sentences = [] if asked.patterns else [f"patterns={chosen.patterns}: held-out data gain most"]
    if tried_seasons and not asked.seasonal:
        gain = "gain" if chosen.seasonal else "gain nothing from seasons"
        sentences.append(f"seasonal={chosen.seasonal}: held-out data {gain}")
    return sentences


def _implied(options: Options) -> set[str | None]:
    """The extensions that are on because one of their parameters is fixed or bounded."""
    return {parameter.option for parameter in map(find_parameter, options.constrained) if parameter}
