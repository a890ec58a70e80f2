"""What the user asked of a fit, checked once."""

import dataclasses
import math
from collections.abc import Iterable, Mapping, Sequence

from xmstou import _checks
from xmstou.variograms import steps as by_steps

EXTENSIONS = ("nugget", "site_noise", "anisotropy", "advection", "footprint")


@dataclasses.dataclass
class Options:
    """The arguments of `fit` that define the estimator, as plain data."""

    moments: str = "variogram"
    steps: Sequence[int] | None = None
    fixed: Mapping[str, float] = dataclasses.field(default_factory=dict)
    bounds: Mapping[str, Sequence[float]] = dataclasses.field(default_factory=dict)
    rate: str = "gamma"
    power: float = 1.0
    nugget: bool = False
    anisotropy: bool = False
    advection: bool = False
    footprint: bool = False
    site_noise: bool = False
    regional: bool = False
    mean: Sequence[str] = ()
    scale: Sequence[str] = ()
    marginal: str = "none"

    def __post_init__(self) -> None:
        _checks.one_of("moments", self.moments, ("variogram", "raw"))
        _checks.one_of("rate", self.rate, ("gamma", "fixed"))
        _checks.one_of("marginal", self.marginal, ("empirical", "normal", "none"))
        self.mean, self.scale = _terms("mean", self.mean), _terms("scale", self.scale)
        if self.moments == "raw" and (self.transforms or self.site_noise):
            raise ValueError("The paper's raw moments serve the plain model only. Leave them out.")
        for name in (*EXTENSIONS, "regional"):
            _checks.one_of(
                f"{name} (to give it a value, use fixed=)", getattr(self, name), (True, False)
            )
            setattr(self, name, bool(getattr(self, name)))
        self.power = _checks.positive("power", self.power)
        if self.power != 1 and (self.advection or self.footprint):
            raise ValueError("Advection and a footprint are fitted for the cone only: use power=1.")
        if self.steps is not None:
            self.steps = sorted(set(by_steps.checked(self.steps).tolist()))
            _checks.integer("Each of steps", self.steps[0], 1)
        for name, example in (("fixed", "{'c': 1.0}"), ("bounds", "{'c': (0, 5)}")):
            if not isinstance(getattr(self, name), Mapping):
                raise TypeError(f"{name} must map parameter names to values, as in {example}.")
        self.fixed = {k: _checks.real(f"fixed[{k!r}]", v) for k, v in self.fixed.items()}
        self.bounds = {name: _interval(name, pair) for name, pair in self.bounds.items()}
        if self.fixed.get("alpha") == math.inf:
            self.rate = "fixed"
            limits = (("alpha", math.inf), ("beta", math.inf))
            self.fixed = dict(item for item in self.fixed.items() if item not in limits)
        for name, value in self.fixed.items():
            low, high = self.bounds.get(name, (value, value))
            if not low <= _checks.finite(f"fixed[{name!r}]", value) <= high:
                raise ValueError(f"fixed[{name!r}] lies outside its bounds. Drop one of the two.")

    @property
    def transforms(self) -> bool:
        """Whether the model is fitted to standardised data."""
        return bool(self.mean or self.scale or self.marginal != "none")

    @property
    def admits_fixed_rate(self) -> bool:
        """Whether the constraints admit infinite alpha and beta."""
        return all(
            name not in self.fixed and self.bounds.get(name, (0, math.inf))[1] == math.inf
            for name in ("alpha", "beta")
        )

    def constrains(self, name: str) -> bool:
        """Tell whether a parameter is fixed or bounded."""
        return name in self.fixed or name in self.bounds


def _terms(name: str, given: object) -> list[str]:
    terms = [given] if isinstance(given, str) else given
    if not isinstance(terms, Iterable) or not all(isinstance(term, str) for term in terms):
        raise TypeError(f"{name} must list terms, as in ['place', 'year']; not {given!r}.")
    return list(dict.fromkeys(terms))


def _interval(name: str, pair: Sequence[float | None]) -> tuple[float, float]:
    if not hasattr(pair, "__len__") or len(pair) != 2:
        raise ValueError(f"bounds[{name!r}] must be (low, high), not {pair!r}.")
    low, high = (
        default if value is None else _checks.real(f"bounds[{name!r}]", value)
        for value, default in zip(pair, (-math.inf, math.inf), strict=True)
    )
    if not low < high:
        raise ValueError(f"bounds[{name!r}] needs low < high. To pin a value, use fixed=.")
    return low, high
