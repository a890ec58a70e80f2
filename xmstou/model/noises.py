"""A model's `nugget` and `site_noise` arguments, which may each hold several independent terms.

Terms are merged if their sum is again one term of the same kind, as two normal nuggets are. If
several terms remain, the argument is a tuple of them.
"""

from typing import Any, TypeAlias

from xmstou import _checks
from xmstou.model import distributions
from xmstou.model.components import Component, Nugget, SiteNoise

Law: TypeAlias = float | distributions.Distribution
NuggetArgument: TypeAlias = Law | tuple[Law, ...]
SiteNoiseArgument: TypeAlias = SiteNoise | tuple[SiteNoise, ...] | None


def listed(argument: Any) -> list[Any]:
    """Return the terms of an argument. JSON turns a tuple of them into a list."""
    if isinstance(argument, tuple | list):
        return list(argument)
    return [] if argument is None else [argument]


def checked_nugget(argument: Any) -> NuggetArgument:
    """Return a nugget in which all the normal terms are one, which comes first."""
    variance = 0.0
    laws: list[Law] = []
    for term in argument if isinstance(argument, tuple | list) else [argument]:
        if distributions.is_distribution(term):
            laws.append(distributions.with_variance("nugget", term))
        else:
            variance += _checks.non_negative("nugget", term)
    if variance or not laws:
        laws.insert(0, variance)
    return laws[0] if len(laws) == 1 else tuple(laws)


def checked_site_noise(argument: Any) -> SiteNoiseArgument:
    """Return site noise in which all the terms with the same rate are one."""
    by_rate: dict[float, SiteNoise] = {}
    for term in listed(argument):
        if not isinstance(term, SiteNoise):
            raise TypeError(
                "site_noise must be something like SiteNoise(variance=0.1, rate=0.05), "
                f"not {argument!r}."
            )
        earlier = by_rate.get(term.rate)
        merged = SiteNoise(earlier.variance + term.variance, term.rate) if earlier else term
        by_rate[term.rate] = merged
    terms = tuple(by_rate.values())
    if len(terms) > 1:
        return terms
    return terms[0] if terms else None


def components(nugget: NuggetArgument, site_noise: SiteNoiseArgument) -> list[Component]:
    """Return the components that two checked arguments stand for."""
    nuggets = [Nugget(law) for law in listed(nugget) if law]
    return [*nuggets, *listed(site_noise)]
