"""The space that a fit searches: the components' variables, less those that are held.

Each component says which variables describe it, and gives itself with other values. This file joins
those variables into one point for the optimiser, and applies the user's `fixed` and `bounds`. In a
sum, the parameters of each further cone carry its number, as `alpha_2` does.
"""

import dataclasses
import itertools
import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from xmstou._types import Bools, Floats
from xmstou.fitting.moments.cone_tables import WIDEST_FOOTPRINT
from xmstou.fitting.options import EXTENSIONS, Options
from xmstou.model import Parameter, parameter_named
from xmstou.model.components import (
    Components,
    GammaCone,
    cones_of,
    leader_of,
    noise_of,
    noise_variance_of,
)
from xmstou.model.parameter import numbered

_NARROWEST_FOOTPRINT = 0.2  # steps; narrower filters change nothing, and so have no gradient
_EDGE = 1e-3  # a variable this near a bound sits on it, and a search starts this far inside


class ParameterSpace:
    """The free and the held parameters of a fit.

    Parameters
    ----------
    typical : Components
        A rough model. It has the components that are fitted, and its values scale the variables.
    options : Options
    kept_by_footprint : callable, optional
        Gives the share of a cone's sill that the footprint leaves. If it is given, the sills are
        scaled so that the field has the variance 1.

    Attributes
    ----------
    free : list of Parameter
        In the order of the optimiser's points.
    bounds : ndarray
        Their bounds, on (low or high, variable).
    """

    def __init__(
        self,
        typical: Components,
        options: Options,
        kept_by_footprint: Callable[[GammaCone], float] | None = None,
    ) -> None:
        self._typical = typical
        self._leader = leader_of(typical)
        self._options = options
        self._kept_by_footprint = kept_by_footprint
        self._cone_numbers = range(1, len(cones_of(typical)) + 1)
        self._numbers = [*self._cone_numbers, *(1 for _ in noise_of(typical))]

        variables = [*self._of_cones(), *self._of_noise(), *self._of_footprint()]
        if options.fits_mean:
            variables.append(self._leader.mean_variable(options.constrained))
        ends = {variable.name: _bounds_of(variable, options) for variable in variables}
        self._visible = ends.keys() - self._for_each_cone("amplitude", "mean")
        self._check_names()

        self._unidentified = {
            numbered(stem, number): value
            for number in self._cone_numbers
            for stem, value in self._leader.axes.held.items()
        }
        held = self._unidentified | dict(options.fixed)
        if kept_by_footprint is not None:  # only the ratios between the amplitudes matter then
            held["amplitude"] = self._leader.parameter_values()["amplitude"]
        self._constants = {"mean": self._leader.mean, **held}
        self.free = [variable for variable in variables if variable.name not in held]
        self.bounds = np.array([ends[variable.name] for variable in self.free]).reshape(-1, 2).T

    def _of_cones(self) -> list[Parameter]:
        return [
            variable
            for number, cone in enumerate(cones_of(self._typical), 1)
            for variable in cone.search_variables(number, self._options.constrained)
        ]

    def _of_noise(self) -> list[Parameter]:
        """Return the noise's variables. The sill scales its variances, which start at 0."""
        sill = self._leader.sill
        of_variance: dict[str, Any] = {"typical": sill / 10}
        if self._leader.footprint_length:
            # On a smooth map, a millionth of the sill can matter. So the search covers 4.5 powers
            # of ten each way, which reach from rounding error to the whole sill.
            of_variance = {"scale": "log", "typical": sill * 1e-4, "log_range": 4.5 * math.log(10)}
        if self._kept_by_footprint is not None:
            of_variance["highest"] = 1.0
        return [
            dataclasses.replace(variable, **of_variance) if variable.scale == "linear" else variable
            for noise in noise_of(self._typical)
            for variable in noise.search_variables()
        ]

    def _of_footprint(self) -> list[Parameter]:
        widths = [parameter_named(name) for name in self._leader.axes.widths]
        if length := self._leader.footprint_length:
            # The range runs each way from the points' spacing. A shorter footprint changes nothing,
            # and a longer one leaves a flat map.
            return [dataclasses.replace(widths[0], typical=length, log_range=5.0)]
        return [
            dataclasses.replace(width, highest=WIDEST_FOOTPRINT, floor=_NARROWEST_FOOTPRINT)
            for width in widths
        ]

    def _for_each_cone(self, *stems: str) -> set[str]:
        return {numbered(stem, number) for stem in stems for number in self._cone_numbers}

    def _check_names(self) -> None:
        """Refuse `fixed` and `bounds` for anything that this fit does not estimate."""
        known = self._visible | self._for_each_cone("basis_variance") | {"basis_mean"}
        if self._options.rate == "gamma":
            known = (known - self._for_each_cone("rate")) | self._for_each_cone("alpha", "beta")
        known -= self._for_each_cone(*self._leader.axes.unidentified)
        if self._kept_by_footprint is not None:
            known -= self._for_each_cone("basis_variance")
        for name in self._options.constrained:
            if name not in known:
                raise ValueError(
                    f"{name!r} is not a parameter of this fit, which has {sorted(known)}. Others "
                    f"need their option: {', '.join(EXTENSIONS)}, components, or rate='fixed'."
                )

    def decode(self, x: Floats) -> Components:
        """Return the model at a point of the optimiser."""
        values = self._constants.copy()
        for variable, coordinate in zip(self.free, x.tolist(), strict=True):
            values[variable.name] = variable.decode(coordinate)
        return self.model_with(values)

    def model_with(self, values: Mapping[str, float]) -> Components:
        """Return the model with these values, which may be the `params` of a fit."""
        values = {**values, **self._unidentified}
        pairs = zip(self._typical, self._numbers, strict=True)
        model = tuple([component.with_parameters(values, number) for component, number in pairs])
        if self._kept_by_footprint is None:
            return model
        cones = cones_of(model)
        signal = max(1 - noise_variance_of(model), 1e-3)  # a cone is left, however large the noise
        total = sum(cone.sill * self._kept_by_footprint(cone) for cone in cones)
        return *(cone.replace(sill=cone.sill / total * signal) for cone in cones), *noise_of(model)

    def encode(self, model: Components) -> Floats:
        """Return the point that is nearest to a model, just within the bounds."""
        values = self._values_of(model)
        if self._kept_by_footprint is not None:
            factor = self._constants["amplitude"] / values["amplitude"]
            values |= {name: values[name] * factor for name in self._for_each_cone("amplitude")}
        # The infinite alpha and beta of a fixed rate have no logarithm, so they are made finite.
        x = [variable.encode(min(values[variable.name], 1e300)) for variable in self.free]
        low, high = self.bounds
        inset = _EDGE * np.minimum(high - low, 1)
        return np.asarray(np.clip(x, low + inset, high - inset))

    def _values_of(self, model: Components) -> dict[str, float]:
        values: dict[str, float] = {}
        for component, number in zip(model, self._numbers, strict=True):
            values |= component.parameter_values(number)
        return values

    def public(self, model: Components, near: Mapping[str, float]) -> dict[str, float]:
        """Return the parameters that users see. Their `rate` is the mean one, `alpha / beta`.

        An ellipse is the same after a quarter turn that swaps its speeds. Of those descriptions,
        take the one whose angle is nearest to that among the parameters `near`, or else to zero.
        """
        values = self._values_of(model)
        for number, cone in enumerate(cones_of(model), 1):
            values[numbered("rate", number)] *= 1 + (cone.order - 1) * cone.memory
            names = [numbered(stem, number) for stem in ("angle", "c_x", "c_y")]
            angle, along_x, along_y = names
            if cone.axes.has_angle and set(names).isdisjoint(self._options.constrained):
                quarter_turns = round((values[angle] - near.get(angle, 0.0)) / 90)
                values[angle] -= 90 * quarter_turns
                if quarter_turns % 2:
                    values[along_x], values[along_y] = values[along_y], values[along_x]
        for name in self._leader.axes.widths:
            width = values.pop(name)  # so that the footprint comes last
            is_none = name != "footprint_length" and width < _NARROWEST_FOOTPRINT + _EDGE
            values[name] = 0.0 if is_none else width
        for name, (low, high) in self._options.bounds.items():
            values[name] = min(max(values[name], low), high)
        always = self._for_each_cone("alpha", "beta", "basis_variance", "rate") | {"basis_mean"}
        shown = self._visible | always
        return {name: values[name] for name in values if name in shown} | dict(self._options.fixed)

    def at_edge(self, x: Floats) -> Bools:
        """Tell for each variable whether it sits on a bound."""
        return np.asarray((np.abs(x - self.bounds) < _EDGE).any(axis=0))

    def on_bounds(self, x: Floats) -> list[str]:
        """Return the parameters that sit on a bound, by the names that users see."""
        shown_as = {}
        for number in self._cone_numbers:
            shown_as[numbered("amplitude", number)] = numbered("basis_variance", number)
            if numbered("alpha", number) in self._visible:
                shown_as[numbered("rate", number)] = numbered("beta", number)
        at_edge = itertools.compress(self.free, self.at_edge(x))
        return [shown_as.get(variable.name, variable.name) for variable in at_edge]


def _bounds_of(variable: Parameter, options: Options) -> tuple[float, float]:
    """Return the bounds of the search. Refuse constraints that leave no possible value."""
    lowest = variable.lowest
    highest = variable.highest
    # A variance may be zero even where it is searched on the logarithmic scale.
    reaches_lowest = variable.scale == "linear" or variable.name == "nugget"
    low, high = options.bounds.get(variable.name, (lowest, highest))
    is_possible = high > lowest and low < highest
    if variable.name in options.fixed:
        value = options.fixed[variable.name]
        is_possible &= lowest < value <= highest or (reaches_lowest and value == lowest)
    if not is_possible:
        demand = f"at least {lowest:g}" if reaches_lowest else f"above {lowest:g}"
        if math.isfinite(highest):
            demand += f" and at most {highest:g}"
        raise ValueError(
            f"{variable.name} must be {demand} for this model to exist. Change its value in "
            "fixed= or bounds=."
        )
    return variable.search_bounds(max(low, lowest), min(high, highest))
