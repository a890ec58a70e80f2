"""What the user asked of a fit, checked once."""

import dataclasses
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Self

from xmstou import _checks
from xmstou.model import find_parameter
from xmstou.model.components import Components, cones_of
from xmstou.variograms import steps as by_steps

# The options that add parameters to the model.
EXTENSIONS = ("nugget", "site_noise", "anisotropy", "advection", "footprint")
_MOST_COMPONENTS = 4  # each brings up to ten parameters


@dataclasses.dataclass
class Options:
    """The arguments of `fit` that define the model and its estimator. Stored fits hold them."""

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
    components: int = 1
    local_errors: bool = False
    patterns: int = 0
    seasonal: bool = False
    known_noise: float = 0.0  # the mean variance of `observation_error`, in the field's units

    def __post_init__(self) -> None:
        _checks.one_of("moments", self.moments, ("variogram", "multiscale", "raw", "vecchia"))
        _checks.one_of("rate", self.rate, ("gamma", "fixed"))
        _checks.one_of("marginal", self.marginal, ("local", "empirical", "normal", "none"))
        self.mean = _checked_terms("mean", self.mean)
        self.scale = _checked_terms("scale", self.scale)
        self.patterns = _checks.integer("patterns", self.patterns, 0)
        if self.moments == "raw" and (self.transforms or self.site_noise):
            raise ValueError("The paper's raw moments serve the plain model only. Leave them out.")
        for name in (*EXTENSIONS, "regional", "local_errors", "seasonal"):
            switch = getattr(self, name)
            _checks.one_of(f"{name} (to give it a value, use fixed=)", switch, (True, False))
            setattr(self, name, bool(switch))
        self.power = _checks.positive("power", self.power)
        if self.power != 1 and (self.advection or self.footprint):
            raise ValueError("Advection and a footprint are fitted for the cone only: use power=1.")
        self._check_components()
        if self.steps is not None:
            self.steps = sorted(set(by_steps.checked(self.steps).tolist()))
            _checks.integer("Each of steps", self.steps[0], 1)
        self._check_constraints()

    def _check_components(self) -> None:
        self.components = _checks.integer("components", self.components, 1)
        if self.components > _MOST_COMPONENTS:
            raise ValueError(
                f"components may be at most {_MOST_COMPONENTS}, since the moments tell no more "
                "cones apart. Try 2 or 3, or auto=True."
            )
        if self.moments == "vecchia" and (self.power != 1 or self.uses_stencils):
            raise ValueError(
                "moments='vecchia' fits one cone. Leave it out, or else power=, components= and "
                "local_errors=."
            )
        if (self.is_sum or self.local_errors) and not self.admits_sums:
            raise ValueError(
                "Sums and local errors are fitted for cones, by their variogram. Leave out power= "
                "and moments=, or else components= and local_errors=."
            )

    def _check_constraints(self) -> None:
        for name, example in (("fixed", "{'c': 1.0}"), ("bounds", "{'c': (0, 5)}")):
            if not isinstance(getattr(self, name), Mapping):
                raise TypeError(f"{name} must map parameter names to values, as in {example}.")
        fixed = {
            name: _checks.real(f"fixed[{name!r}]", value) for name, value in self.fixed.items()
        }
        self.bounds = {name: _checked_interval(name, pair) for name, pair in self.bounds.items()}
        # A fit reports a fixed rate as infinite alpha and beta, and those may be passed back.
        if fixed.get("alpha") == math.inf:
            self.rate = "fixed"
            fixed = {
                name: value
                for name, value in fixed.items()
                if value != math.inf or _stem_of(name) not in ("alpha", "beta")
            }
        for name, value in fixed.items():
            _checks.finite(f"fixed[{name!r}]", value)
            low, high = self.bounds.get(name, (-math.inf, math.inf))
            if not low <= value <= high:
                raise ValueError(f"fixed[{name!r}] lies outside its bounds. Drop one of the two.")
        self.fixed = fixed

    @property
    def is_sum(self) -> bool:
        """Whether several cones are fitted."""
        return self.components > 1

    @property
    def is_multiscale(self) -> bool:
        """Whether the model is fitted to the multiscale score, as every sum is."""
        return self.is_sum or self.moments == "multiscale"

    @property
    def uses_stencils(self) -> bool:
        """Whether the fit measures errors of prediction, on stencils of neighbouring points."""
        return self.is_multiscale or self.local_errors

    @property
    def admits_sums(self) -> bool:
        """Whether further cones and local errors can be fitted."""
        return self.power == 1 and self.moments in ("variogram", "multiscale")

    @property
    def fits_mean(self) -> bool:
        """Whether the moments include the mean. No variogram does, and the data's own is kept."""
        return self.moments == "raw"

    @property
    def transforms(self) -> bool:
        """Whether a `Transform` is asked for: a mean, a scale or a marginal."""
        return bool(self.mean or self.scale or self.marginal != "none" or self.has_patterns)

    @property
    def has_patterns(self) -> bool:
        """Whether patterns are asked for. Seasons act through them, so they imply some."""
        return bool(self.patterns or self.seasonal)

    @property
    def fits_marginal(self) -> bool:
        """Whether the distribution is taken from the data."""
        return self.marginal in ("empirical", "local")

    @property
    def extensions(self) -> list[str]:
        """The extensions that are on."""
        return [name for name in EXTENSIONS if getattr(self, name)]

    def with_extensions(self, names: Iterable[str]) -> Self:
        """Return the options with these extensions on as well."""
        switches: dict[str, Any] = dict.fromkeys(names, True)
        return dataclasses.replace(self, **switches)

    def with_features_of(self, model: Components) -> Self:
        """Return the options for a model's number of cones, with each extension that it has."""
        names = (name for component in model for name in component.parameter_values())
        used = {parameter.option for parameter in map(find_parameter, names) if parameter}
        return self.with_components(len(cones_of(model))).with_extensions(
            n for n in EXTENSIONS if n in used
        )

    def with_components(self, count: int) -> Self:
        """Return the options for `count` cones, without the constraints on any further ones."""
        further = [name for name in self.constrained if cone_of(name) > count]
        return self._unconstrained(further, components=count)

    def _unconstrained(self, names: Sequence[str], **changes: Any) -> Self:
        """Return the options with some changes, and with the named parameters left free."""
        return dataclasses.replace(
            self,
            fixed={name: value for name, value in self.fixed.items() if name not in names},
            bounds={name: ends for name, ends in self.bounds.items() if name not in names},
            **changes,
        )

    @property
    def plain(self) -> Self:
        """The options of one cone, fitted to its variogram or its raw moments alone."""
        plain = dataclasses.replace(self.with_components(1), local_errors=False)
        if self.moments != "vecchia":
            return dataclasses.replace(plain, moments="raw" if self.fits_mean else "variogram")
        # A variogram hardly shows a footprint that is no longer than the points' spacing.
        return plain._unconstrained(["footprint_length"], moments="variogram", footprint=False)

    @property
    def scored(self) -> Self:
        """The options under which held-out data can judge a model, as a variogram alone cannot."""
        moments = "multiscale" if self.moments == "variogram" else self.moments
        return dataclasses.replace(self, moments=moments)

    @property
    def fixed_rate(self) -> bool:
        """Whether all jumps are to decay at one rate."""
        return self.rate == "fixed"

    @property
    def leaves_rates_open(self) -> bool:
        """Whether each cone may have either Gamma rates or a fixed one."""
        return not (self.fixed_rate or self.constrained_stems & {"alpha", "beta"})

    @property
    def admits_fixed_rate(self) -> bool:
        """Whether the constraints admit a fixed rate, whose alpha and beta are infinite."""
        for name in ("alpha", "beta"):
            _, high = self.bounds.get(name, (0.0, math.inf))
            if name in self.fixed or math.isfinite(high):
                return False
        return True

    @property
    def constrained(self) -> list[str]:
        """The names of the parameters that are fixed or bounded."""
        return [*self.fixed, *self.bounds]

    @property
    def constrained_stems(self) -> set[str]:
        """Those names without the numbers of their cones."""
        return set(map(_stem_of, self.constrained))


def _stem_of(name: str) -> str:
    return name.removesuffix(f"_{cone_of(name)}")


def cone_of(name: str) -> int:
    """Return the number of the cone that a parameter's name carries, or else 1."""
    parameter = find_parameter(name)
    return 1 if parameter is None else parameter.number


def _checked_terms(name: str, given: object) -> list[str]:
    """Return the names of a mean's or a scale's terms, each once."""
    terms = [given] if isinstance(given, str) else given
    if not isinstance(terms, Iterable) or not all(isinstance(term, str) for term in terms):
        raise TypeError(f"{name} must list terms, as in ['place', 'year']; not {given!r}.")
    return list(dict.fromkeys(terms))


def _checked_interval(name: str, pair: Sequence[float | None]) -> tuple[float, float]:
    """Return a parameter's bounds, with an infinite one for None."""
    label = f"bounds[{name!r}]"
    if not hasattr(pair, "__len__") or len(pair) != 2:
        raise ValueError(f"{label} must be (low, high), not {pair!r}.")
    low, high = pair
    low = -math.inf if low is None else _checks.real(label, low)
    high = math.inf if high is None else _checks.real(label, high)
    if not low < high:
        raise ValueError(f"{label} needs low < high. To pin a value, use fixed=.")
    return low, high
