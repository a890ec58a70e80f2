"""Frozen `scipy.stats` distributions as model ingredients."""

import contextlib
import functools
import math
import warnings
from collections.abc import Iterator
from typing import Any, TypeAlias

import numpy as np
import scipy

from xmstou._types import Floats
from xmstou.model.inversion import Inverted

Distribution: TypeAlias = Any

_MOST_ATOMS = 1_000_000
# SciPy takes milliseconds for each value of their densities, and a table needs many thousands.
_TOO_SLOW = ("kstwo", "studentized_range")
# SciPy's work or memory grows with these parameters.
_LARGEST_PARAMETER = {
    "irwinhall": 100,
    **dict.fromkeys(["ksone", "nchypergeom_fisher", "nchypergeom_wallenius"], 1000),
    **dict.fromkeys(["betabinom", "hypergeom", "nhypergeom", "zipfian"], _MOST_ATOMS),
}


def is_distribution(value: object) -> bool:
    """Tell whether `value` is a frozen scipy distribution."""
    return hasattr(value, "dist") and hasattr(value, "ppf") and hasattr(value, "kwds")


def is_discrete(law: Distribution) -> bool:
    """Tell whether all of the law's mass lies on separate values."""
    return isinstance(law.dist, scipy.stats.rv_discrete)


def checked(name: str, value: Any) -> Distribution:
    """Return `value` as one valid frozen distribution."""
    families = scipy.stats.rv_continuous | scipy.stats.rv_discrete
    if isinstance(value, families) and value.numargs == 0:
        value = value()
    if not is_distribution(value):
        raise TypeError(
            f"{name} must be a frozen scipy.stats distribution, such as scipy.stats.gamma(3); "
            f"not {value!r}."
        )
    family = value.dist.name
    if family in _TOO_SLOW:
        raise ValueError(
            f"{name} cannot be {family}: SciPy evaluates it too slowly to tabulate. Use a similar "
            "distribution, or scipy.stats.rv_histogram of a large sample."
        )
    with np.errstate(all="ignore"):
        low = value.support()[0]
    if np.ndim(low) or np.isnan(low):
        raise ValueError(f"{name} needs one valid value for each parameter of the distribution.")
    if (limit := _LARGEST_PARAMETER.get(family)) and max(_shapes(value)) > limit:
        raise ValueError(
            f"The parameters of {family} may be at most {limit:,} for {name}. Use a continuous "
            "distribution of the same shape."
        )
    return value


def with_variance(name: str, value: Any) -> Distribution:
    """Return `value` as a frozen distribution that has a variance."""
    law = checked(name, value)
    if tail_index(law) <= 2 or not 0 <= mean_and_variance(law)[1] < math.inf:
        raise ValueError(
            f"{name} must have a finite variance, and {describe(law)} has none. "
            "Choose a distribution with lighter tails."
        )
    return law


def with_quantiles(law: Distribution) -> Distribution:
    """Return a continuous law, or a stand-in for it if SciPy has no formula for its quantiles."""
    searched = _is_generic(law, "_ppf") or law.dist.name == "ksone"  # which searches in C
    return _inverted(law) if searched else law


def _is_generic(law: Distribution, method: str) -> bool:
    """Tell whether the family leaves one of SciPy's hooks to its slow numerical default."""
    base = scipy.stats.rv_discrete if is_discrete(law) else scipy.stats.rv_continuous
    return getattr(type(law.dist), method) is getattr(base, method)


@functools.lru_cache(maxsize=16)
def _inverted(law: Distribution) -> Inverted:
    location, scale = (_parameters(law)[name] for name in ("loc", "scale"))
    if not (_is_generic(law, "_stats") and _is_generic(law, "_munp")):
        with _quietly():
            mean, variance = map(float, law.stats())
        if math.isfinite(mean) and 0 < variance < math.inf:
            location, scale = mean, math.sqrt(variance)
    with _quietly():
        inverted = Inverted(law, location, scale)
    if not abs(inverted.total - 1) < 1e-6:
        raise ValueError(
            f"The density of {describe(law)} integrates to {inverted.total:.7g}, not to 1. Use "
            "milder parameters; in place of a law on the circle, use one like vonmises_line."
        )
    return inverted


@contextlib.contextmanager
def _quietly() -> Iterator[None]:
    """SciPy warns of overflow and slow convergence far in the tails; callers check the result."""
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        yield


@functools.lru_cache(maxsize=16)
def tail_index(law: Distribution) -> float:
    """Return the `a` in `P(|Z| > z) ~ z**-a`: moments exist below that order and no further.

    SciPy's formulas for moments often go on past it, with finite and even negative results.
    """
    if np.isfinite(law.support()).all():
        return math.inf
    standard, found = law.dist(*_shapes(law)), [math.inf]
    log_density = standard.logpmf if is_discrete(law) else standard.logpdf
    # Discrete formulas subtract log-gamma functions, which cancel for larger values.
    octaves = np.arange(4, 33, 4) if is_discrete(law) else np.arange(8, 1000, 8)
    for way, end in zip((-1, 1), standard.support(), strict=True):
        if math.isfinite(end):
            continue
        with _quietly():
            logs = log_density(way * 2.0**octaves)
        logs = logs[np.logical_and.accumulate(logs > -700)]
        slopes = -np.diff(logs) / np.diff(octaves[: len(logs)]) / math.log(2) - 1
        # A power law keeps its slope; any lighter tail grows ever steeper.
        steady = np.flatnonzero(np.abs(np.diff(slopes)) < 1e-3)
        if steady.size and slopes[-1] < slopes[steady[-1]] + 0.5:
            best = steady[np.abs(np.diff(slopes))[steady].argmin()]
            found.append(round(float(slopes[best + 1]), 4 if is_discrete(law) else 8))
    return min(index for index in found if index > 0)


@functools.lru_cache(maxsize=16)
def mean_and_variance(law: Distribution) -> tuple[float, float]:
    """Return both, from SciPy's formulas where it has them."""
    if not (_is_generic(law, "_stats") and _is_generic(law, "_munp")) or hasattr(law.dist, "xk"):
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
    if not _is_generic(law, "_munp") or (order <= 4 and not _is_generic(law, "_stats")):
        with _quietly():
            if math.isfinite(value := float(law.moment(order))):
                return value
    return _numerical_moment(law, order)


def _numerical_moment(law: Distribution, order: int) -> float:
    if not is_discrete(law):
        return _inverted(law).moment(order)
    values, weights = atoms(law)
    return float(values**order @ weights)


def cumulant(law: Distribution, order: int) -> float:
    """Return a cumulant, by the recursion from raw moments."""
    moments = [1.0] + [raw_moment(law, n) for n in range(1, order + 1)]
    found = [0.0]
    for n in range(1, order + 1):
        lower = sum(math.comb(n - 1, m - 1) * found[m] * moments[n - m] for m in range(1, n))
        found.append(moments[n] - lower)
    return found[order]


def atoms(law: Distribution) -> tuple[Floats, Floats]:
    """Return the values and probabilities of a discrete law, without its far tails."""
    if hasattr(law.dist, "xk"):
        values, weights = law.dist.xk + _parameters(law)["loc"], law.dist.pk
    else:
        values, weights = _integer_atoms(law)
        values = values + _parameters(law)["loc"]
    kept = weights > 0
    return values[kept].astype(float), weights[kept] / weights.sum()


def _integer_atoms(law: Distribution) -> tuple[Floats, Floats]:
    """Those of the law without its shift, after which rounding would hide them from its `pmf`."""
    standard = law.dist(*_shapes(law))
    low, high = standard.support()
    with _quietly():
        mean = math.nan if _is_generic(law, "_stats") else float(standard.mean())
    centre = round(mean) if abs(mean) < 2**52 else float(np.clip(0, low, high))
    # SciPy's own `cdf` may add up the `pmf` from the lowest value, with no limit on the work.
    for reach in (2**6, 2**10, 2**14, 2**17, 2**20):
        values = np.arange(max(centre - reach, low), min(centre + reach, high) + 1, dtype=float)
        with _quietly():
            weights = np.nan_to_num(standard.pmf(values))
        outer = weights[np.abs(values - centre) > reach / 2].sum()
        if abs(weights.sum() - 1) < 1e-6 and outer < 1e-14:
            middle, width = values[np.searchsorted(np.cumsum(weights), 0.5)], 16
            while weights[(values <= middle - width) | (values > middle + width)].sum() > 1e-14:
                width *= 2
            kept = np.abs(values - middle) <= width
            return values[kept], weights[kept]
    raise ValueError(
        f"{describe(law)} spreads over more than {_MOST_ATOMS:,} values. "
        "Use a continuous distribution of the same shape."
    )


def describe(law: Distribution) -> str:
    """Return the call that makes the distribution, for messages and reprs."""
    if hasattr(law.dist, "xk"):
        pairs = (f"{value:.4g}: {p:.3g}" for value, p in zip(*atoms(law), strict=True))
        return f"discrete({', '.join(pairs)})"
    shown = (
        f"{name}={np.array2string(np.asarray(value), formatter={'all': '{:.6g}'.format})}"
        for name, value in _parameters(law).items()
        if (name, value) not in (("loc", 0), ("scale", 1))
    )
    return f"{law.dist.name}({', '.join(shown)})"


def to_spec(law: Distribution) -> dict[str, Any] | None:
    """Return plain data that names the distribution, or None for a user's own class."""
    if hasattr(law.dist, "xk"):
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
    family = getattr(scipy.stats, spec["name"], None)
    if not isinstance(family, scipy.stats.rv_continuous | scipy.stats.rv_discrete):
        raise ValueError(f"The stored model names {spec['name']!r}: no scipy.stats distribution.")
    return checked("A stored distribution", family(**spec["parameters"]))


def _shapes(law: Distribution) -> list[Any]:
    return [value for name, value in _parameters(law).items() if name not in ("loc", "scale")]


def _parameters(law: Distribution) -> dict[str, Any]:
    defaults = {"loc": 0.0} if is_discrete(law) else {"loc": 0.0, "scale": 1.0}
    shapes = [] if hasattr(law.dist, "xk") else (law.dist.shapes or "").replace(",", " ").split()
    names = [*shapes, *defaults]
    given = {**defaults, **dict(zip(names, law.args, strict=False)), **law.kwds}
    return {name: np.asarray(given[name], dtype=float).tolist() for name in names}
