"""Frozen `scipy.stats` distributions in a model: their checks, moments and stored form.

"Law" is short for a probability distribution. An *atom* is a value that has a positive probability.
"""

import functools
import math
from typing import Any, TypeAlias

import numpy as np
import scipy

from xmstou._types import Floats
from xmstou.model.inversion import Inverted

Distribution: TypeAlias = Any

# A discrete law is tabulated value by value, and a table of this many takes 56 MB.
_MOST_ATOMS = 1_000_000
# The probability that may be dropped from its tails, about as much as from a continuous law's.
_NEGLIGIBLE_TAIL = 1e-14
# Probabilities that miss 1 by more than this have lost a part of the law, and not just digits.
_TOTAL_TOLERANCE = 1e-6
# SciPy's work or memory grows with the parameters of these families.
_LARGEST_PARAMETER = {
    "irwinhall": 100,
    "ksone": 1000,
    "nchypergeom_fisher": 1000,
    "nchypergeom_wallenius": 1000,
    "betabinom": _MOST_ATOMS,
    "hypergeom": _MOST_ATOMS,
    "nhypergeom": _MOST_ATOMS,
    "zipfian": _MOST_ATOMS,
}
# The caches hold the laws of a few models at a time, and keep no more than that alive.
_CACHED_LAWS = 16


def is_distribution(value: object) -> bool:
    """Tell whether `value` is a frozen scipy distribution."""
    return hasattr(value, "dist") and hasattr(value, "ppf") and hasattr(value, "kwds")


def is_discrete(law: Distribution) -> bool:
    """Tell whether all of the law's mass lies on separate values."""
    return isinstance(law.dist, scipy.stats.rv_discrete)


def checked(name: str, value: Any) -> Distribution:
    """Return `value` as one valid frozen distribution."""
    if _is_family(value) and value.numargs == 0:
        value = value()  # such as `scipy.stats.norm`, which needs no parameters
    if not is_distribution(value):
        raise TypeError(
            f"{name} must be a frozen scipy.stats distribution, such as scipy.stats.gamma(3); "
            f"not {value!r}."
        )
    family = value.dist.name
    # SciPy takes milliseconds for each value of these densities, and a table needs many thousands.
    if family in ("kstwo", "studentized_range"):
        raise ValueError(
            f"{name} cannot be {family}: SciPy evaluates it too slowly to tabulate. Use a similar "
            "distribution, or scipy.stats.rv_histogram of a large sample."
        )
    # SciPy checks no parameters on freezing. Bad ones give a support of NaN, and arrays give many.
    with np.errstate(all="ignore"):
        lowest, _ = value.support()
    if np.ndim(lowest) or np.isnan(lowest):
        raise ValueError(f"{name} needs one valid value for each parameter of the distribution.")
    limit = _LARGEST_PARAMETER.get(family)
    if limit and max(_shapes(value)) > limit:
        raise ValueError(
            f"The parameters of {family} may be at most {limit:,} for {name}. Use a continuous "
            "distribution of the same shape."
        )
    return value


def with_variance(name: str, value: Any) -> Distribution:
    """Return `value` as a frozen distribution that has a variance."""
    law = checked(name, value)
    if tail_index(law) > 2:
        _, variance = mean_and_variance(law)
        if 0 <= variance < math.inf:
            return law
    raise ValueError(
        f"{name} must have a finite variance, and {describe(law)} has none. "
        "Choose a distribution with lighter tails."
    )


def with_quantiles(law: Distribution) -> Distribution:
    """Return a continuous law, or a stand-in for it if SciPy has no formula for its quantiles."""
    if _has_formula(law, "_ppf") and law.dist.name != "ksone":  # whose formula is a search in C
        return law
    return _inverted(law)


@functools.lru_cache(maxsize=_CACHED_LAWS)
def _inverted(law: Distribution) -> Inverted:
    """Return a stand-in that is built from the density, or refuse one whose integral is not 1."""
    parameters = _parameters(law)
    location = parameters["loc"]
    scale = parameters["scale"]
    # The mean and the deviation say better where the mass lies, if they can be had cheaply.
    if _has_moment_formula(law):
        with _quietly():
            mean, variance = law.stats()
        if math.isfinite(mean) and 0 < variance < math.inf:
            location = float(mean)
            scale = math.sqrt(variance)
    with _quietly():
        inverted = Inverted(law, location, scale)
    if not abs(inverted.total - 1) < _TOTAL_TOLERANCE:
        raise ValueError(
            f"The density of {describe(law)} integrates to {inverted.total:.7g}, not to 1. Use "
            "milder parameters; in place of a law on the circle, use one like vonmises_line."
        )
    return inverted


@functools.lru_cache(maxsize=_CACHED_LAWS)
def tail_index(law: Distribution) -> float:
    """Return the `a` in `P(|Z| > z) ~ z**-a`: moments exist below that order and no further.

    SciPy's formulas for moments often give a finite or even negative result beyond that order.
    """
    if np.isfinite(law.support()).all():
        return math.inf
    standard = _standardised(law)
    lowest, highest = standard.support()
    lower_index = math.inf if math.isfinite(lowest) else _index_of_tail(standard, sign=-1)
    upper_index = math.inf if math.isfinite(highest) else _index_of_tail(standard, sign=1)
    return min(lower_index, upper_index)


def _index_of_tail(standard: Distribution, sign: int) -> float:
    """Return the `a` for which the density goes as `|z|**-(a + 1)`; infinite for a lighter tail."""
    if is_discrete(standard):
        # Discrete formulas subtract log-gamma functions, which cancel for larger values.
        log_density = standard.logpmf
        octaves = np.arange(4, 33, 4)
        decimals = 4
    else:
        log_density = standard.logpdf
        octaves = np.arange(8, 1000, 8)  # floats end at 2**1024
        decimals = 8
    with _quietly():
        logs = log_density(sign * 2.0**octaves)
    logs = logs[np.logical_and.accumulate(logs > -700)]  # up to where the density underflows
    indices = -np.diff(logs) / np.diff(octaves[: len(logs)]) / math.log(2) - 1

    # A power law keeps its index from one step to the next, here to three decimals. A lighter
    # tail grows ever steeper: its index is never steady, or has risen by 0.5 since it last was.
    changes = np.abs(np.diff(indices))
    steady = np.flatnonzero(changes < 1e-3)
    if not (steady.size and indices[-1] < indices[steady[-1]] + 0.5):
        return math.inf
    steadiest = steady[changes[steady].argmin()]
    # Rounding makes a whole index exact, so that the moment of that order is refused.
    index = round(float(indices[steadiest + 1]), decimals)
    return index if index > 0 else math.inf


@functools.lru_cache(maxsize=_CACHED_LAWS)
def mean_and_variance(law: Distribution) -> tuple[float, float]:
    """Return the mean and the variance, from SciPy's formulas where it has them."""
    if _has_moment_formula(law) or _is_listed(law):
        with _quietly():
            return float(law.mean()), float(law.var())
    mean = _numerical_moment(law, 1)
    return mean, max(_numerical_moment(law, 2) - mean**2, 0.0)


def raw_moment(law: Distribution, order: int) -> float:
    """Return `E[Z**order]`; NaN where the tails are too heavy for it to exist."""
    if order >= tail_index(law):
        return math.nan
    if order <= 2:
        mean, variance = mean_and_variance(law)
        return mean if order == 1 else variance + mean**2
    # `_munp` gives any moment, and `_stats` those up to the kurtosis.
    if _has_formula(law, "_munp") or (order <= 4 and _has_formula(law, "_stats")):
        with _quietly():
            moment = float(law.moment(order))
        if math.isfinite(moment):
            return moment
    return _numerical_moment(law, order)


def _numerical_moment(law: Distribution, order: int) -> float:
    if not is_discrete(law):
        return _inverted(law).moment(order)
    values, weights = atoms(law)
    return float(values**order @ weights)


def cumulant(law: Distribution, order: int) -> float:
    """Return a cumulant `κ`, by the recursion from the raw moments `μ`.

    It is `κ[n] = μ[n] - Σ binomial(n - 1, m - 1) κ[m] μ[n - m]`, summed over `0 < m < n`.

    References
    ----------
    Smith (1995), "A recursive formulation of the old problem of obtaining moments from cumulants
    and vice versa", The American Statistician 49, 217-218.
    """
    moments = [1.0] + [raw_moment(law, n) for n in range(1, order + 1)]
    cumulants = [0.0]
    for n in range(1, order + 1):
        terms = (math.comb(n - 1, m - 1) * cumulants[m] * moments[n - m] for m in range(1, n))
        cumulants.append(moments[n] - sum(terms))
    return cumulants[order]


def atoms(law: Distribution) -> tuple[Floats, Floats]:
    """Return the values and probabilities of a discrete law, without its far tails."""
    if _is_listed(law):
        values = law.dist.xk
        weights = law.dist.pk
    else:
        values, weights = _integer_atoms(law)
    values = values + _parameters(law)["loc"]
    possible = weights > 0
    return values[possible].astype(float), weights[possible] / weights.sum()


def _integer_atoms(law: Distribution) -> tuple[Floats, Floats]:
    """Return the atoms of the law with `loc` set to zero.

    A shifted value may be rounded, and `pmf` would then give it the probability zero.
    """
    standard = _standardised(law)
    lowest, highest = standard.support()
    with _quietly():
        mean = float(standard.mean()) if _has_formula(law, "_stats") else math.nan
    # Beyond 2**52, floats are about to skip integers.
    centre = round(mean) if abs(mean) < 2**52 else float(np.clip(0, lowest, highest))

    # SciPy's own `cdf` may add up the `pmf` from the lowest value, with no limit on the work.
    # The window around the centre is widened in steps, so that a narrow law costs little.
    for reach in (2**6, 2**10, 2**14, 2**17, 2**20):
        first = max(centre - reach, lowest)
        last = min(centre + reach, highest)
        values = np.arange(first, last + 1, dtype=float)
        with _quietly():
            weights = np.nan_to_num(standard.pmf(values))
        in_outer_half = weights[np.abs(values - centre) > reach / 2].sum()
        if abs(weights.sum() - 1) < _TOTAL_TOLERANCE and in_outer_half < _NEGLIGIBLE_TAIL:
            return _without_far_tails(values, weights)
    raise ValueError(
        f"{describe(law)} spreads over more than {_MOST_ATOMS:,} values. "
        "Use a continuous distribution of the same shape."
    )


def _without_far_tails(values: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """Return the atoms in a window about the median, doubled until its tails are negligible."""
    median = values[np.searchsorted(np.cumsum(weights), 0.5)]
    reach = 16  # a smaller table would save nothing
    while weights[(values <= median - reach) | (values > median + reach)].sum() > _NEGLIGIBLE_TAIL:
        reach *= 2
    kept = np.abs(values - median) <= reach
    return values[kept], weights[kept]


def describe(law: Distribution) -> str:
    """Return the call that makes the distribution, for messages and reprs."""
    if _is_listed(law):
        values, weights = atoms(law)
        pairs = (
            f"{value:.4g}: {weight:.3g}" for value, weight in zip(values, weights, strict=True)
        )
        return f"discrete({', '.join(pairs)})"
    arguments = []
    for name, value in _parameters(law).items():
        is_default = (name, value) in (("loc", 0), ("scale", 1))
        if not is_default:
            text = np.array2string(np.asarray(value), formatter={"all": "{:.6g}".format})
            arguments.append(f"{name}={text}")
    return f"{law.dist.name}({', '.join(arguments)})"


def to_spec(law: Distribution) -> dict[str, Any] | None:
    """Return plain data that names the distribution, or None for a user's own class."""
    if _is_listed(law):
        values = law.dist.xk + _parameters(law)["loc"]
        return {"values": values.astype(float).tolist(), "weights": law.dist.pk.tolist()}
    name = str(law.dist.name)
    if type(getattr(scipy.stats, name, None)) is not type(law.dist):
        return None
    return {"name": name, "parameters": _parameters(law)}


def from_spec(spec: dict[str, Any]) -> Distribution:
    """Rebuild a distribution from `to_spec`."""
    if "values" in spec:
        return scipy.stats.rv_discrete(values=(spec["values"], spec["weights"]))()
    # The name comes from a file, so nothing in `scipy.stats` but a distribution may be called.
    family: Any = getattr(scipy.stats, spec["name"], None)
    if not _is_family(family):
        raise ValueError(f"The stored model names {spec['name']!r}: no scipy.stats distribution.")
    return checked("A stored distribution", family(**spec["parameters"]))


def _is_family(value: object) -> bool:
    """Tell whether `value` is a scipy distribution that is not frozen."""
    return isinstance(value, scipy.stats.rv_continuous | scipy.stats.rv_discrete)


def _is_listed(law: Distribution) -> bool:
    """Tell whether the law was made from a list of values, by `rv_discrete(values=...)`."""
    return hasattr(law.dist, "xk")


def _has_formula(law: Distribution, hook: str) -> bool:
    """Tell whether the family overrides one of SciPy's hooks, whose defaults are slow."""
    base = scipy.stats.rv_discrete if is_discrete(law) else scipy.stats.rv_continuous
    return getattr(type(law.dist), hook) is not getattr(base, hook)


def _has_moment_formula(law: Distribution) -> bool:
    return _has_formula(law, "_stats") or _has_formula(law, "_munp")


def _standardised(law: Distribution) -> Distribution:
    """Return the law without its shift and its scale."""
    return law.dist(*_shapes(law))


def _shapes(law: Distribution) -> list[Any]:
    return [value for name, value in _parameters(law).items() if name not in ("loc", "scale")]


def _parameters(law: Distribution) -> dict[str, Any]:
    """Return all parameters by name, as floats, with the defaults filled in."""
    defaults = {"loc": 0.0} if is_discrete(law) else {"loc": 0.0, "scale": 1.0}
    shapes = "" if _is_listed(law) else law.dist.shapes or ""
    names = [*shapes.replace(",", " ").split(), *defaults]
    by_position = dict(zip(names, law.args, strict=False))
    given = defaults | by_position | law.kwds
    return {name: np.asarray(given[name], dtype=float).tolist() for name in names}


def _quietly() -> np.errstate:
    """Let SciPy's formulas overflow in silence. Callers check the result."""
    return np.errstate(all="ignore")
