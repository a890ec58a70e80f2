"""Frozen `scipy.stats` distributions as model ingredients."""

import math
import warnings
from typing import Any, TypeAlias

import numpy as np
import scipy

from xmstou._types import Floats

Distribution: TypeAlias = Any

_MOST_ATOMS = 1_000_000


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
    low = value.support()[0]
    if np.ndim(low) or np.isnan(low):
        raise ValueError(f"{name} needs one valid value for each parameter of the distribution.")
    return value


def with_variance(name: str, value: Any) -> Distribution:
    """Return `value` as a frozen distribution that has a variance."""
    law = checked(name, value)
    if not np.isfinite(variance := law.var()) or variance < 0:
        raise ValueError(
            f"{name} must have a finite variance, and {describe(law)} has none. "
            "Choose a distribution with lighter tails."
        )
    return law


def raw_moment(law: Distribution, order: int) -> float:
    """Return `E[Z**order]`, which is infinite or NaN where the tails are too heavy."""
    with warnings.catch_warnings():
        warnings.simplefilter("error", scipy.integrate.IntegrationWarning)
        warnings.simplefilter("ignore", RuntimeWarning)
        try:
            return float(law.moment(order))
        except scipy.integrate.IntegrationWarning:
            return math.nan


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
        middle, reach = float(law.median()), 16
        while law.cdf(middle - reach) + law.sf(middle + reach) > 1e-14:
            reach *= 2
            if reach > _MOST_ATOMS:
                raise ValueError(
                    f"{describe(law)} spreads over more than {_MOST_ATOMS:,} values. "
                    "Use a continuous distribution of the same shape."
                )
        values = middle + np.arange(-reach, reach + 1)
        weights = law.pmf(values)
    kept = weights > 0
    return values[kept].astype(float), weights[kept] / weights.sum()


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
    return family(**spec["parameters"])


def _parameters(law: Distribution) -> dict[str, Any]:
    defaults = {"loc": 0.0} if is_discrete(law) else {"loc": 0.0, "scale": 1.0}
    shapes = [] if hasattr(law.dist, "xk") else (law.dist.shapes or "").replace(",", " ").split()
    names = [*shapes, *defaults]
    given = {**defaults, **dict(zip(names, law.args, strict=False)), **law.kwds}
    return {name: np.asarray(given[name], dtype=float).tolist() for name in names}
