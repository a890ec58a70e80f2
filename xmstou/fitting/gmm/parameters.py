"""Between the optimiser's points, the components that they stand for, and what users see.

The parameters that users see trade off strongly: alpha against beta, and the basis's moments
against both and the speeds. So the search moves others in their place, which the data settle more
nearly one by one. It uses a user's own parameter only where that is fixed or bounded.

==============  =========================================================
beta            `rate = (k + 1) / beta`
basis_variance  `amplitude`, the sill times `1 - memory = k / (k + 1)`
basis_mean      `mean`, that of the field
==============  =========================================================

In a sum, the parameters of each further cone carry its number, as `alpha_2` does.
"""

import dataclasses
import functools
import itertools
import math
import operator
from collections.abc import Callable, Mapping

import numpy as np

from xmstou._types import Bools, Floats
from xmstou.fitting.gmm import noise, variables
from xmstou.fitting.gmm.axes import ModelAxes
from xmstou.fitting.gmm.variables import Variable
from xmstou.fitting.moments.cone_tables import WIDEST_FOOTPRINT
from xmstou.fitting.moments.trial import Trial, Widths, shape_of
from xmstou.fitting.options import EXTENSIONS, Options
from xmstou.model import Parameter, parameter_named
from xmstou.model.components import AmbitField, Component
from xmstou.model.parameter import numbered
from xmstou.model.structure import ConeShape

_AMPLITUDE = Parameter("amplitude", "log", lambda units: units.of_variance)
_MEAN = Parameter("mean", "linear", lambda units: units.field or "", lowest=-math.inf)
_HIDDEN = {_AMPLITUDE.name, _MEAN.name}

_TYPICAL_ANGLE = 60.0  # degrees; about one radian
_NOISE_IN_SILL = 10  # the sill is typically so many times the variance of a noise
# A noise's rate stays within a factor of 55 of one that is midway between the step and the record.
# Far beyond those it would be a nugget or a constant, and have no gradient.
_NOISE_LOG_RANGE = 4.0
_NOISE_ON_A_SMOOTH_MAP = 1e-4  # of the sill
_NOISE_DECADES = 4.5 * math.log(10)  # each way from there: from rounding to all of the variance
_LENGTH_LOG_RANGE = 5.0  # each way from the points' spacing; less shows nowhere, and more is flat
_NARROWEST_FOOTPRINT = 0.2  # steps; narrower filters change nothing, and so have no gradient
_LEAST_SIGNAL = 1e-3  # of a variance of 1, so that a cone is left however large the noise is tried
_EDGE = 1e-3  # a variable this near a bound sits on it, and a search starts this far inside
_LARGEST = 1e300  # stands for the infinite alpha and beta of a fixed rate, which have no logarithm


class ParameterSpace:
    """The free and the fixed parameters of a fit.

    Parameters
    ----------
    axes : ModelAxes
    options : Options
    typical : Trial
        A rough model, whose values are the units of the variables. It sets the number of cones.
    fixed_rate : bool
        Whether the memory index is held at zero.
    kept_by_footprint : callable, optional
        The share of a cone's sill that a footprint leaves. If it is given, the sill is not free:
        it makes the field's variance 1.

    Attributes
    ----------
    free : list of Variable
        In the order of the optimiser's points.
    bounds : ndarray
        Their bounds, on (low or high, variable).
    """

    def __init__(
        self,
        axes: ModelAxes,
        options: Options,
        typical: Trial,
        fixed_rate: bool,
        kept_by_footprint: Callable[[ConeShape, Widths], float] | None = None,
    ) -> None:
        self._axes = axes
        self._options = options
        self._typical = typical
        self._order = typical.shape.order
        self._fixed_rate = fixed_rate
        self._kept_by_footprint = kept_by_footprint
        self._noise_options = noise.asked_for(options)
        self._noise_names = list(noise.values_of(typical.noise))
        # Trials with the same noise share one mapping, by which an `Expectation` knows it again.
        self._noise_with = functools.lru_cache(maxsize=1)(self._build_noise)

        self._numbers = range(1, len(typical.cones) + 1)
        every_variable = [
            *(variable for number in self._numbers for variable in self._cone_variables(number)),
            *self._noise_variables(),
            *self._footprint_variables(),
            *self._mean_variables(),
        ]
        self._names = {variable.name for variable in every_variable}
        self._check_names()
        self._unidentified = {
            numbered(name, number): value
            for number in self._numbers
            for name, value in axes.held.items()
        }
        held = {**self._unidentified, **options.fixed}
        self._constants = {"mean": typical.mean, **held}
        if self._has_unit_variance:  # the others' amplitudes then count against the first
            self._constants["amplitude"] = self._values_of(typical)["amplitude"]
        self.free = [variable for variable in every_variable if variable.name not in held]
        self._decoders = [(variable.name, variable.decode) for variable in self.free]
        ends = [(variable.low, variable.high) for variable in self.free]
        self.bounds = np.array(ends).reshape(-1, 2).T

    @property
    def _has_unit_variance(self) -> bool:
        return self._kept_by_footprint is not None

    @property
    def _has_length(self) -> bool:
        return "footprint_length" in self._axes.widths

    def _cone_variables(self, number: int) -> list[Variable]:
        options = self._options
        typical = self._values_of(self._typical)

        def named(stem: str) -> Parameter:
            return parameter_named(stem).numbered(number)

        def logarithmic(parameter: Parameter, log_range: float = variables.LOG_RANGE) -> Variable:
            return variables.logarithmic(parameter, options, typical[parameter.name], log_range)

        cone = []
        if not self._fixed_rate:
            alpha = dataclasses.replace(named("alpha"), lowest=self._order)
            stays_finite = len(self._numbers) > 1 or options.moments == "vecchia"
            cone.append(variables.memory_index(alpha, options, stays_finite))
        uses_beta = options.constrains(numbered("beta", number)) and not self._fixed_rate
        cone.append(logarithmic(named("beta" if uses_beta else "rate")))
        cone += [logarithmic(named(name)) for name in self._axes.distinct_speeds]
        if options.constrains(numbered("basis_variance", number)) and not self._has_unit_variance:
            # At one sill it goes with the rate to the power `order`, and needs that range.
            cone.append(logarithmic(named("basis_variance"), variables.LOG_RANGE * self._order))
        elif number > 1 or not self._has_unit_variance:
            cone.append(logarithmic(_AMPLITUDE.numbered(number)))
        if self._axes.has_angle:
            cone.append(variables.linear(named("angle"), options, _TYPICAL_ANGLE))
        speeds = shape_of(self._typical.cones[number - 1]).speeds
        for name, speed in zip(self._axes.drifts, speeds, strict=True):
            if name:
                cone.append(variables.linear(named(name), options, speed))
        return cone

    def _noise_variables(self) -> list[Variable]:
        return [
            self._noise_variable(parameter)
            for option in self._noise_options
            for parameter in noise.KINDS[option].parameters
        ]

    def _noise_variable(self, parameter: Parameter) -> Variable:
        if parameter.scale == "log":
            rate = noise.values_of(self._typical.noise)[parameter.name]
            return variables.logarithmic(parameter, self._options, rate, _NOISE_LOG_RANGE)
        if self._has_unit_variance:
            parameter = dataclasses.replace(parameter, highest=1.0)
        if self._has_length:  # on a smooth map, a millionth of the sill can matter
            typical = self._typical.sill * _NOISE_ON_A_SMOOTH_MAP
            return variables.logarithmic(parameter, self._options, typical, _NOISE_DECADES)
        return variables.linear(parameter, self._options, self._typical.sill / _NOISE_IN_SILL)

    def _footprint_variables(self) -> list[Variable]:
        if self._has_length:
            typical = self._typical.shape.footprint_length
            length = parameter_named("footprint_length")
            return [variables.logarithmic(length, self._options, typical, _LENGTH_LOG_RANGE)]
        widths = []
        for name in self._axes.widths:
            width = dataclasses.replace(parameter_named(name), highest=WIDEST_FOOTPRINT)
            widths.append(variables.linear(width, self._options, 1.0, floor=_NARROWEST_FOOTPRINT))
        return widths

    def _mean_variables(self) -> list[Variable]:
        if self._options.moments != "raw":
            return []  # no variogram depends on the mean, so the data's own is kept
        deviation = math.sqrt(self._typical.sill)
        if not self._options.constrains("basis_mean"):
            return [variables.linear(_MEAN, self._options, deviation)]
        typical = deviation / self._typical.shape.volume(1)
        return [variables.linear(parameter_named("basis_mean"), self._options, typical)]

    def _for_each_cone(self, *stems: str) -> set[str]:
        return {numbered(stem, number) for stem in stems for number in self._numbers}

    @property
    def _visible(self) -> set[str]:
        return self._names - self._for_each_cone(*_HIDDEN)

    def _check_names(self) -> None:
        """Refuse `fixed` and `bounds` for anything that this fit does not estimate."""
        known = self._visible | self._for_each_cone("basis_variance") | {"basis_mean"}
        if self._options.rate == "gamma":
            known = (known - self._for_each_cone("rate")) | self._for_each_cone("alpha", "beta")
        known -= self._for_each_cone(*self._axes.unidentified)
        if self._has_unit_variance:
            known -= self._for_each_cone("basis_variance")
        for name in self._options.constrained:
            if name not in known:
                raise ValueError(
                    f"{name!r} is not a parameter of this fit, which has {sorted(known)}. Others "
                    f"need their option: {', '.join(EXTENSIONS)}, components, or rate='fixed'."
                )

    # From values to components

    def decode(self, x: Floats) -> Trial:
        """Return the model at a point of the optimiser."""
        values = self._constants.copy()
        for (name, decode), coordinate in zip(self._decoders, x.tolist(), strict=True):
            values[name] = decode(coordinate)
        return self._model_of(values)

    def from_public(self, params: Mapping[str, float]) -> Trial:
        """Return the model that a fit's `params` describe."""
        fixed_rates = dict.fromkeys(self._for_each_cone("alpha"), math.inf)
        return self._model_of({"mean": 0.0, **fixed_rates, **params, **self._unidentified})

    def _model_of(self, values: Mapping[str, float]) -> Trial:
        shapes = [self._shape_of(values, number) for number in self._numbers]
        sills = [_sill_of(values, shape, number) for number, shape in enumerate(shapes, 1)]
        noises = self._noise_with(tuple([values[name] for name in self._noise_names]))
        widths = Widths(values.get("footprint_space", 0.0), values.get("footprint_time", 0.0))
        if self._kept_by_footprint is not None:
            signal = 1 - sum(component.cumulant(2) for component in noises.values())
            kept = [self._kept_by_footprint(shape, widths) for shape in shapes]
            total = sum(map(operator.mul, sills, kept))
            sills = [sill / total * max(signal, _LEAST_SIGNAL) for sill in sills]
        leader = shapes[0]
        mean = values["basis_mean"] * leader.volume(1) if "basis_mean" in values else values["mean"]
        return Trial(tuple(map(AmbitField, shapes, sills)), noises, widths, mean)

    def _build_noise(self, in_order: tuple[float, ...]) -> Mapping[str, Component]:
        values = dict(zip(self._noise_names, in_order, strict=True))
        return {option: noise.from_values(option, values) for option in self._noise_options}

    def _shape_of(self, values: Mapping[str, float], number: int) -> ConeShape:
        suffix = numbered("", number)
        memory = 0.0 if self._fixed_rate else 1 / (values["alpha" + suffix] - self._order + 1)
        rate = values.get("rate" + suffix) or 1 / (memory * values["beta" + suffix])
        typical = self._typical.shape
        return ConeShape(
            memory=memory,
            rate=rate,
            speeds=tuple([values[name + suffix] if name else 1.0 for name in self._axes.speeds]),
            angle=values.get("angle" + suffix, 0.0),
            velocity=tuple([values[name + suffix] if name else 0.0 for name in self._axes.drifts]),
            ndim=typical.ndim,
            power=typical.power,
            on_globe=typical.on_globe,
            footprint_length=values.get("footprint_length", 0.0),
        )

    # From components to values

    def encode(self, model: Trial) -> Floats:
        """Return the point that is nearest to a model, just within the bounds."""
        values = self._values_of(model)
        if self._has_unit_variance:
            factor = self._constants["amplitude"] / values["amplitude"]
            values |= {name: values[name] * factor for name in self._for_each_cone("amplitude")}
        x = [variable.encode(min(values[variable.name], _LARGEST)) for variable in self.free]
        low, high = self.bounds
        inset = _EDGE * np.minimum(high - low, 1)
        return np.asarray(np.clip(x, low + inset, high - inset))

    def _values_of(self, model: Trial) -> dict[str, float]:
        """Return every parameter that could describe a model, in the order that users see."""
        values: dict[str, float] = {}
        for number, cone in enumerate(model.cones, 1):
            shape = shape_of(cone)
            of_cone = {
                "alpha": shape.alpha,
                "beta": shape.beta,
                **_by_name(self._axes.speeds, shape.speeds),
                "basis_mean": model.mean / shape.volume(1),
                "basis_variance": cone.sill / shape.volume(2),
                "rate": shape.rate,
                "angle": shape.angle,
                **_by_name(self._axes.drifts, shape.velocity),
                "amplitude": cone.sill * (1 - shape.memory),
            }
            values |= {numbered(stem, number): value for stem, value in of_cone.items()}
        return {
            **values,
            **noise.values_of(model.noise),
            "footprint_space": model.widths.space,
            "footprint_time": model.widths.time,
            "footprint_length": model.shape.footprint_length,
            "mean": model.mean,
        }

    def public(self, model: Trial) -> dict[str, float]:
        """Return the parameters that users see. Their `rate` is the mean one, `alpha / beta`.

        The leading cone has the whole mean.
        """
        always = self._for_each_cone("alpha", "beta", "basis_variance", "rate")
        shown = self._visible | always | {"basis_mean"}
        values = {name: value for name, value in self._values_of(model).items() if name in shown}
        for number, cone in enumerate(model.cones, 1):
            values[numbered("rate", number)] *= 1 + (self._order - 1) * shape_of(cone).memory
        for name in self._axes.widths:
            if values[name] < _NARROWEST_FOOTPRINT + _EDGE and not self._has_length:
                values[name] = 0.0
        for name, (low, high) in self._options.bounds.items():
            values[name] = min(max(values[name], low), high)
        return {**values, **self._options.fixed}

    def at_edge(self, x: Floats) -> Bools:
        """Tell for each variable whether it sits on a bound."""
        return np.asarray((np.abs(x - self.bounds) < _EDGE).any(axis=0))

    def on_bounds(self, x: Floats) -> list[str]:
        """Return the parameters that sit on a bound, by the names that users see."""
        shown_as = {"amplitude": "basis_variance", "rate": "rate" if self._fixed_rate else "beta"}
        at_edge = itertools.compress(
            (variable.parameter for variable in self.free), self.at_edge(x)
        )
        return [
            numbered(shown_as.get(parameter.stem, parameter.stem), parameter.number)
            for parameter in at_edge
        ]


def _sill_of(values: Mapping[str, float], shape: ConeShape, number: int) -> float:
    amplitude = values.get(numbered("amplitude", number))
    if amplitude is None:
        return values[numbered("basis_variance", number)] * shape.volume(2)
    return amplitude / (1 - shape.memory)


def _by_name(names: tuple[str | None, ...], values: tuple[float, ...]) -> dict[str, float]:
    """Return the values along x, y and z by the names of their parameters, where there are any."""
    return {name: value for name, value in zip(names, values, strict=True) if name}
