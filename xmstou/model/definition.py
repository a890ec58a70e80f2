"""What defines a model: its arguments, their checks, and how two models add."""

import abc
import dataclasses
import functools
from collections.abc import Mapping
from typing import Any, Self

import numpy as np

from xmstou import _checks
from xmstou.model import noises, units
from xmstou.model.ambits import AmbitSet
from xmstou.model.bases import LevyBasis
from xmstou.model.components import AmbitField, Component
from xmstou.model.correlation import Correlation
from xmstou.model.footprint import Footprint
from xmstou.model.integrals import Kernel
from xmstou.model.part import ByAxis, Part, describe

# The arguments that a sum holds once, and on which its terms must agree.
_SHARED = ("time_unit", "space_unit", "vertical_unit", "footprint", "origin", "valid_along")
_WITHOUT_SETTINGS: dict[str, Any] = {**dict.fromkeys(_SHARED), "nugget": 0.0, "site_noise": None}

_TYPES_AND_EXAMPLES: dict[str, tuple[Any, str]] = {
    "ambit": (AmbitSet, "Cone(c=1.0)"),
    "basis": (LevyBasis, "GaussianBasis(0, 1)"),
    "footprint": (Footprint | None, "Footprint(space=1.0)"),
    "advection": (Mapping | None, "{'x': 1.0}"),
    "origin": (Mapping | None, "{'lon': 10.0, 'lat': 50.0}"),
    "space_unit": (str | None, "'km'"),
    "vertical_unit": (str | None, "'hPa'"),
    "stable_seed": (bool | None, "True"),
}


class _Ingredients:
    """The fields that every kind of model has.

    They are declared outside the base dataclass, so that `MSTOU` and `CAR` can each put them in the
    order of its own arguments.
    """

    ndim: int
    ambit: AmbitSet
    basis: LevyBasis


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Definition(_Ingredients, Part, abc.ABC):
    """A model's arguments, and the independent components that they stand for.

    A *plain* model has one ambit field. A sum of plain models is stored as its first term, the
    *leader*, with the other terms in `added`. Only the leader holds the units, the footprint and
    the noise. So `dataclasses.replace` on a sum changes these settings for the whole sum.
    """

    time_unit: str | None = None
    space_unit: str | None = None
    vertical_unit: str | None = None
    nugget: noises.NuggetArgument = dataclasses.field(default=0.0, metadata={"tuple_format": 3})
    advection: Mapping[str, float] | None = None
    footprint: Footprint | None = None
    site_noise: noises.SiteNoiseArgument = dataclasses.field(
        default=None, metadata={"format": 2, "tuple_format": 3}
    )
    origin: Mapping[str, float] | None = dataclasses.field(default=None, metadata={"format": 2})
    valid_along: str | None = dataclasses.field(default=None, metadata={"format": 2})
    added: "tuple[Definition | Component, ...] | None" = dataclasses.field(
        default=None, metadata={"format": 3}
    )
    stable_seed: bool | None = dataclasses.field(default=None, metadata={"format": 4})

    def __post_init__(self) -> None:
        self._set(
            ndim=_checks.integer("ndim", self.ndim, 1),
            time_unit=units.checked_time_unit(self.time_unit),
        )
        if self.ndim > 4:
            raise ValueError(f"ndim must be 1, 2, 3, or 4 for levels on a globe; not {self.ndim}.")
        for name, (expected, example) in _TYPES_AND_EXAMPLES.items():
            value = getattr(self, name)
            if not isinstance(value, expected):
                raise TypeError(f"{name} must be something like {example}, not {value!r}.")
        self._set(
            site_noise=noises.checked_site_noise(self.site_noise),
            nugget=noises.checked_nugget(self.nugget),
            stable_seed=self.stable_seed or None,  # so that False is stored as the default is
        )
        _checks.one_of("valid_along", self.valid_along, (None, "time", "space"))
        self._check_added()
        self._check_axes()
        self._check_origin()
        self._kernel.check_existence()

    def _check_added(self) -> None:
        if self.added is None:
            return
        terms = noises.listed(self.added)
        models = [term for term in terms if not isinstance(term, Component)]
        for model in models:
            if not isinstance(model, Definition) or model._has_settings or model.added:
                raise TypeError(f"added cannot hold {model!r}. Add models with a + b.")
            if model.ndim != self.ndim:
                raise ValueError(
                    f"Models with ndim={self.ndim} and ndim={model.ndim} cannot be added. Build "
                    "both for the same space."
                )
        # Models always come first, so that equal sums compare equal however they were bracketed.
        others = [term for term in terms if isinstance(term, Component)]
        self._set(added=(*models, *others) or None)

    def _check_axes(self) -> None:
        if self.ambit.axes and len(self.ambit.axes) != self.ndim:
            raise ValueError(
                f"Speeds for {sorted(set(self.ambit.axes))} need ndim={len(self.ambit.axes)}, not "
                f"{self.ndim}. On the globe, use the keys 'lon' and 'lat' with ndim=3."
            )
        has_vertical_speeds = all("z" in model.ambit.axes for model in self._models)
        if self.vertical_unit is not None and not has_vertical_speeds:
            raise ValueError("A vertical_unit needs a vertical speed, as in c={..., 'z': 5.0}.")
        if self.added:
            self._check_common_axes()
        if self.advection is not None:
            for axis in self.advection:
                _checks.one_of("Each key of advection", axis, sorted({*self._axes} & {*"xyz"}))
            velocity = {
                axis: _checks.finite("advection", speed)
                for axis, speed in sorted(self.advection.items())
            }
            self._set(advection=ByAxis(velocity))

    def _check_common_axes(self) -> None:
        for model in self._models:
            named = {*model.ambit.axes, *(model.advection or ())}
            if not named <= set(self._axes) or model.ambit.axes not in ((), self._axes):
                raise ValueError(
                    f"Models on the axes {sorted(set(self._axes))} and {sorted(named)} cannot be "
                    "added. Use the same keys in the speeds c and in the advection of both."
                )

    def _check_origin(self) -> None:
        if self.origin is None:
            return
        if {*self.origin} != {"lon", "lat"} or "lon" in self._axes or self.ndim == 1:
            raise ValueError(
                "An origin lays degrees on a plane: give {'lon': ..., 'lat': ...}, to a model "
                "with the axes x and y."
            )
        degrees = {name: _checks.finite("origin", self.origin[name]) for name in ("lon", "lat")}
        if abs(degrees["lat"]) >= 90:
            raise ValueError(f"The origin must lie between the poles, not at {degrees['lat']:g}.")
        self._set(origin=ByAxis(degrees))

    @property
    @abc.abstractmethod
    def _kernel(self) -> Kernel:
        """How one jump of the leading model acts as it ages."""

    @property
    def _has_settings(self) -> bool:
        return any(getattr(self, name) for name in _WITHOUT_SETTINGS)

    @property
    def _models(self) -> list["Definition"]:
        """The leader and the added models. Each has a kernel, an ambit, a basis and a drift."""
        return [self, *(term for term in self.added or () if isinstance(term, Definition))]

    @property
    def _other_terms(self) -> tuple[Component, ...]:
        """The components that were added as they are, and not as a model."""
        return tuple(term for term in self.added or () if isinstance(term, Component))

    @functools.cached_property
    def _axes(self) -> tuple[str, ...]:
        """The name of each space dimension: those that the arguments use, and then x, y and z."""
        named = set(self.footprint.steps or ()) if self.footprint else set()
        for model in self._models:
            if model.ambit.axes:
                return model.ambit.axes
            named.update(model.advection or ())
        if self.ndim == 4 or (self.ndim == 3 and named & {"lon", "lat"}):
            return ("lon", "lon", "lat", "z")[: self.ndim]
        named_first = sorted("xyz", key=lambda axis: axis not in named)
        return tuple(sorted(named_first[: self.ndim]))

    @functools.cached_property
    def _ambit_fields(self) -> tuple[AmbitField, ...]:
        """The ambit field of each plain model, on the axes of the whole sum."""
        fields = []
        for model in self._models:
            advection = model.advection or {}
            metric = model.ambit.metric(self.ndim)
            field = AmbitField(
                kernel=model._kernel,
                basis=model.basis,
                metric=metric,
                unit_volume=float(metric.scales.prod()),
                axes=self._axes,
                velocity=np.array([advection.get(axis, 0.0) for axis in self._axes]),
                correlation=Correlation(model._kernel),
                footprint_length=(self.footprint and self.footprint.length) or 0.0,
                stable_seed=bool(model.stable_seed),
            )
            fields.append(field)
        return tuple(fields)

    @functools.cached_property
    def _terms(self) -> tuple[Component, ...]:
        """All the components, in the order in which a simulation adds them."""
        noise = noises.components(self.nugget, self.site_noise)
        return (*self._ambit_fields, *noise, *self._other_terms)

    @property
    def components(self) -> tuple[Self, ...]:
        """The plain models whose sum this is; ``(model,)`` for a plain one.

        Each has the units, the origin and the footprint of the whole. The first has all its noise.
        """
        return self._plain_models if len(self._models) > 1 else (self,)

    @functools.cached_property
    def _plain_models(self) -> tuple[Any, ...]:
        shared = {name: getattr(self, name) for name in _SHARED}
        leader = dataclasses.replace(self, added=self._other_terms)
        return leader, *(dataclasses.replace(model, **shared) for model in self._models[1:])

    def __add__(self, other: "Definition | Component") -> Self:
        """Return the sum of two independent fields, with this model as its leader."""
        if isinstance(other, Component):
            return dataclasses.replace(self, added=(*(self.added or ()), other))
        if not isinstance(other, Definition):
            return NotImplemented
        for name in _SHARED:
            _check_agreement(name, getattr(self, name), getattr(other, name))
        stripped = dataclasses.replace(other, added=None, **_WITHOUT_SETTINGS)
        return dataclasses.replace(
            self,
            nugget=(*noises.listed(self.nugget), *noises.listed(other.nugget)),
            site_noise=(*noises.listed(self.site_noise), *noises.listed(other.site_noise)),
            added=(*(self.added or ()), stripped, *(other.added or ())),
        )

    def __radd__(self, other: int) -> Self:
        """Accept the zero from which the built-in `sum` starts."""
        return self if isinstance(other, int) and other == 0 else NotImplemented

    def _argument_rows(self) -> list[tuple[str, str]]:
        """Return the name and a short form of each argument in use, without the added terms."""
        arguments = self._arguments() | {"added": None}
        return [(name, describe(value)) for name, value in arguments.items() if value]

    def __repr__(self) -> str:
        if not self.added:
            return super().__repr__()
        leader = dataclasses.replace(self, added=None)
        return " + ".join(map(repr, [leader, *self.components[1:], *self._other_terms]))


def _check_agreement(name: str, first: Any, second: Any) -> None:
    """Refuse to add models that differ in an argument which belongs to the whole."""
    if first == second:
        return
    advice = "Give both the same"
    if name.endswith("_unit") and first and second:
        if units.space_name(first) == units.space_name(second):  # two spellings of one unit
            return
        advice = "Convert the rates, speeds and basis of one to the other's unit, and then name it"
    # The remedy fills in what one of them lacks, and otherwise follows the leader.
    target, source = ("a", "b") if first is None else ("b", "a")
    raise ValueError(
        f"Models with {name}={describe(first)} and {name}={describe(second)} cannot be added, as "
        f"a sum a + b has one {name}. {advice}: "
        f"{target} = dataclasses.replace({target}, {name}={source}.{name})"
    )
