"""The cone that a fit adjusts: an ambit field that is given by the numbers of its covariance."""

import dataclasses
import functools
import math
import statistics
from collections.abc import Collection, Mapping
from typing import Any, NamedTuple, Self, cast

import numpy as np
import scipy

from xmstou._types import Floats
from xmstou.model.ambits import Cone, PowerAmbit
from xmstou.model.ambits.base import Metric, ball_volume
from xmstou.model.blur import Blurred
from xmstou.model.components.base import Component, Drawing
from xmstou.model.components.nugget import Nugget
from xmstou.model.correlation import Correlation
from xmstou.model.integrals import Kernel
from xmstou.model.parameter import LOG_RANGE, Parameter, Units, numbered
from xmstou.model.rates import FixedRate, GammaRate

# A smaller memory index counts as a fixed rate. The two correlations differ by about the index,
# which is far below the error of the coarse tables.
_FIXED_BELOW = 1e-8

# Ranges in which a search may move the memory index. At 1 the variance would be infinite.
FIXED_RATE = (0.0, 0.0)
GAMMA_RATES = (1 / 50, 0.99)  # with k above 49, no variogram tells Gamma rates from a fixed one
ANY_RATES = (0.0, 0.99)
LONG_MEMORY = 0.5  # the index at k = 1; from there on, the correlation's integral is infinite


class ModelAxes(NamedTuple):
    """The axes of a fitted model, and the names of the parameters that act along them.

    Attributes
    ----------
    names : tuple of str
        The model's name for each space dimension. On the globe, "lon" names both equatorial ones.
    speeds, drifts : tuple of str or None
        The name of the speed and of the advection along x, y and z, or None where there is none.
        Several axes may share one speed.
    widths : tuple of str
        The names of the footprint's parameters.
    valid_along : {"time", "space"} or None
        "time" if the data are one series, and "space" if they are one map.
    """

    names: tuple[str, ...]
    speeds: tuple[str | None, ...]
    drifts: tuple[str | None, ...] = (None, None, None)
    widths: tuple[str, ...] = ()
    valid_along: str | None = None

    @property
    def distinct_speeds(self) -> list[str]:
        """The names of the speeds, each once."""
        return [name for name in dict.fromkeys(self.speeds) if name]

    @property
    def has_angle(self) -> bool:
        """Whether the cone's cross-section is an ellipse that may be rotated."""
        return "c_x" in self.speeds and "c_y" in self.speeds

    @property
    def held(self) -> dict[str, float]:
        """The parameter that one series or one map cannot show, and the value it is held at."""
        if self.valid_along == "time":
            return {"c": 1.0}
        return {"rate": 1.0} if self.valid_along == "space" else {}

    @property
    def unidentified(self) -> list[str]:
        """The parameters whose values depend on the arbitrary value of the held one."""
        if self.valid_along is None:
            return []
        in_time = ["beta", "rate"] if self.valid_along == "space" else []
        return [*in_time, *self.distinct_speeds, "basis_mean", "basis_variance"]


def _speed(axis: str | None, option: str | None) -> Parameter:
    def unit(units: Units) -> str:
        return units.of_speed(axis, units.power)

    return Parameter(f"c_{axis}" if axis else "c", "log", unit, option=option, axis=axis)


def _advection(axis: str) -> Parameter:
    def unit(units: Units) -> str:
        return units.of_speed(axis)

    return Parameter(f"advection_{axis}", "linear", unit, -math.inf, option="advection", axis=axis)


@dataclasses.dataclass(frozen=True, repr=False)
class GammaCone(Component):
    """A cone with Gamma rates, or with their limit of a fixed rate, up to its second moments.

    A fit tries thousands of these. They are therefore plain numbers that nothing checks, and their
    correlations come from coarse, shared tables that are right to about 1e-4. Their lags have the
    rows time, x, y and z, whichever axes the model has.

    In time the correlation is `(1 + lag / beta)**-k`, with `k = alpha - order`. The parameters that
    users see trade off strongly: alpha against beta, and the basis's moments against both and
    against the speeds. So a search moves these quantities in their place, which the data determine
    more nearly one by one, and which stay finite for a fixed rate:

    ==============  ====================================================
    alpha           `memory = 1 / (k + 1)`; zero for a fixed rate
    beta            `rate = (k + 1) / beta`
    basis_variance  `amplitude = sill (1 - memory)`
    basis_mean      `mean`, the mean of the field
    ==============  ====================================================

    Attributes
    ----------
    speeds, velocity : tuple of float
        Along x, y and z. The speed is 1 where the model has no axis.
    power : float
        The cone's radius grows with this power of the age.
    sill : float
        The variance before any footprint.
    footprint_space, footprint_time : float
        The footprint's standard deviations in grid steps. All cones of a sum have the same. They
        need a grid, so a fit's tables apply them and `covariance` does not.
    footprint_length : float
        The standard deviation of a footprint that needs no grid, in the model's unit of length.
    memory_range : tuple of float
        The least and the greatest memory index that a search may give the cone.
    """

    axes: ModelAxes
    memory: float
    rate: float
    speeds: tuple[float, ...] = (1.0, 1.0, 1.0)
    angle: float = 0.0
    velocity: tuple[float, ...] = (0.0, 0.0, 0.0)
    power: float = 1.0
    sill: float = 1.0
    mean: float = 0.0
    footprint_space: float = 0.0
    footprint_time: float = 0.0
    footprint_length: float = 0.0
    memory_range: tuple[float, float] = ANY_RATES

    is_smoothed = True
    parameters = (
        Parameter("alpha", "memory", lambda units: ""),
        Parameter("beta", "log", lambda units: units.of_time),
        Parameter("rate", "log", lambda units: units.of_rate),
        _speed(None, option=None),
        *(_speed(axis, option="anisotropy") for axis in ("x", "y", "lon", "lat")),
        _speed("z", option=None),  # levels in another unit have their own speed in any fit
        Parameter("angle", "linear", lambda units: "degrees", -math.inf, option="anisotropy"),
        *(_advection(axis) for axis in "xyz"),
        Parameter("basis_mean", "linear", lambda units: units.per_volume(units.field), -math.inf),
        Parameter("basis_variance", "log", lambda units: units.per_volume(units.of_variance)),
    )

    def replace(self, **fields: Any) -> Self:
        """Return a copy with other fields, several times as fast as `dataclasses.replace`."""
        copy = object.__new__(type(self))
        vars(copy).update(vars(self), **fields)
        return copy

    def widened(self, factor: float) -> Self:
        """Return the cone with all its speeds multiplied by a factor."""
        pairs = zip(self.speeds, self.axes.speeds, strict=True)
        speeds = tuple(float(speed * factor) if name else 1.0 for speed, name in pairs)
        return self.replace(speeds=speeds)

    @property
    def ndim(self) -> int:
        """The number of space dimensions."""
        return len(self.axes.names)

    @property
    def order(self) -> float:
        """The value that alpha must exceed."""
        return self.power * self.ndim + 1

    @property
    def scales(self) -> tuple[float, ...]:
        """A typical jump's decay time, and how far it has spread by then along x, y and z."""
        return 1 / self.rate, *(speed / self.rate**self.power for speed in self.speeds)

    def along_dimensions(self, by_axis: Collection[float]) -> list[float]:
        """Expand values for x, y and z to the Cartesian axes. The globe has two equatorial ones."""
        along_x, *others = by_axis
        return [along_x, along_x, *others] if "lon" in self.axes.names else [along_x, *others]

    def volume(self, order: int) -> float:
        """Return the factor that turns a cumulant of the Lévy seed into that of the field.

        With `q` for `self.order` and `B` the unit ball's volume, it is
        `B Γ(q) order**-q E[rate**-q]` times the product of the speeds.
        """
        q = self.order
        if self.memory < _FIXED_BELOW:
            moment = self.rate**-q
        else:
            moment = (self.memory * self.rate) ** -q / scipy.special.poch(1 / self.memory - 1, q)
        speeds = math.prod(self.speeds) * (self.speeds[0] if "lon" in self.axes.names else 1.0)
        return float(ball_volume(self.ndim) * math.gamma(q) * order**-q * moment * speeds)

    def parameter_values(self, number: int = 1) -> dict[str, float]:
        """Return the parameters in the order that users see, and the quantities searched."""
        is_fixed = self.memory < _FIXED_BELOW
        of_cone = {
            "alpha": math.inf if is_fixed else self.order - 1 + 1 / self.memory,
            "beta": math.inf if is_fixed else 1 / (self.memory * self.rate),
            **_by_name(self.axes.speeds, self.speeds),
            "basis_mean": self.mean / self.volume(1),
            "basis_variance": self.sill / self.volume(2),
            "rate": self.rate,
            **({"angle": self.angle} if self.axes.has_angle else {}),
            **_by_name(self.axes.drifts, self.velocity),
            "amplitude": self.sill * (1 - self.memory),
            "mean": self.mean,
        }
        of_footprint = {name: getattr(self, name) for name in self.axes.widths}
        return {numbered(stem, number): value for stem, value in of_cone.items()} | of_footprint

    def with_parameters(self, values: Mapping[str, float], number: int = 1) -> Self:
        """Return the cone with these parameters, or with the quantities searched in their place.

        Without an alpha, the cone has a fixed rate.
        """
        suffix = numbered("", number)
        memory = 1 / (values.get("alpha" + suffix, math.inf) - self.order + 1)
        cone = self.replace(
            memory=memory,
            rate=values.get("rate" + suffix) or 1 / (memory * values["beta" + suffix]),
            speeds=tuple([values[name + suffix] if name else 1.0 for name in self.axes.speeds]),
            angle=values.get("angle" + suffix, 0.0),
            velocity=tuple([values[name + suffix] if name else 0.0 for name in self.axes.drifts]),
            **{name: values[name] for name in self.axes.widths},
        )
        if "amplitude" + suffix in values:
            sill = values["amplitude" + suffix] / (1 - memory)
        else:
            sill = values["basis_variance" + suffix] * cone.volume(2)
        mean = values.get("mean" + suffix, 0.0)
        if "basis_mean" + suffix in values:
            mean = values["basis_mean" + suffix] * cone.volume(1)
        return cone.replace(sill=sill, mean=mean)

    def search_variables(
        self, number: int = 1, constrained: Collection[str] = ()
    ) -> list[Parameter]:
        """Return what a search of the covariance moves, with this cone's values as typical.

        Beta and basis_variance are themselves searched only if the user has `constrained` them.
        """
        values = self.parameter_values()
        floor, ceiling = self.memory_range
        has_beta = ceiling > 0 and numbered("beta", number) in constrained
        if has_beta:
            floor = max(floor, 1e-4)  # the rate, 1 / (memory beta), must stay finite
        alpha = _variable("alpha", lowest=self.order, floor=floor, ceiling=ceiling)
        variables = [alpha] if ceiling > 0 else []
        for name in ["beta" if has_beta else "rate", *self.axes.distinct_speeds]:
            variables.append(_variable(name, typical=values[name]))
        if numbered("basis_variance", number) in constrained:
            # At a given sill it varies as the rate to the power `order`, and needs that range.
            wide = LOG_RANGE * self.order
            variance = _variable("basis_variance", typical=values["basis_variance"], log_range=wide)
        else:
            variance = _variable("amplitude", typical=values["amplitude"])
        variables.append(variance)
        if self.axes.has_angle:
            variables.append(_variable("angle", typical=60.0))  # about one radian
        for name, speed in _by_name(self.axes.drifts, self.speeds).items():
            variables.append(_variable(name, typical=speed))
        return [variable.numbered(number) for variable in variables]

    def mean_variable(self, constrained: Collection[str]) -> Parameter:
        """Return what a search of the mean moves, for an estimator whose moments include it."""
        deviation = math.sqrt(self.sill)
        if "basis_mean" in constrained:
            return _variable("basis_mean", typical=deviation / self.volume(1))
        return _variable("mean", typical=deviation)

    def correlations(self, lags: Floats) -> tuple[Floats, Floats]:
        """Return `ρ` and `1 - ρ`. With the velocity `v`, `ρ` is a function of `|h - v τ|, |τ|`."""
        # Time is counted in decay times, so that all rates share the table for the rate 1.
        decay_time, *reaches = self.scales
        # One matrix follows the drift and scales space, in a single pass over the lags.
        in_motion = np.column_stack([np.negative(self.velocity), np.eye(len(reaches))])
        to_scaled = np.array(Metric.of_ellipsoid(reaches, self.angle).scaled(in_motion))
        distances = _lengths_after(to_scaled, lags)
        return self._correlation()(distances, np.abs(lags[0]) / decay_time)

    @property
    def kept(self) -> float:
        """The share of the sill that is left after smoothing over `footprint_length`."""
        correlation = self._correlation()
        return correlation.kept if isinstance(correlation, Blurred) else 1.0

    def _correlation(self) -> Correlation | Blurred:
        if not self.footprint_length:
            return _coarse_correlation(self.ndim, self.power, self.memory)
        *horizontal, _ = self.along_dimensions(self.scales[1:])
        width = self.footprint_length / statistics.geometric_mean(horizontal)
        return _coarse_blurred(self.ndim, self.power, self.memory, width)

    def covariance(self, lags: Floats) -> Floats:
        """Return the sill times the correlation."""
        return self.sill * self.correlations(lags)[0]

    def semivariance(self, lags: Floats) -> Floats:
        """Return the sill times one less the correlation, to full precision at short lags too."""
        return self.sill * self.correlations(lags)[1]

    def cumulant(self, order: int) -> float:
        """Return the mean or the sill. Higher cumulants are zero, as for a Gaussian basis."""
        return {1: self.mean, 2: self.sill}.get(order, 0.0)

    def draw(self, drawing: Drawing) -> None:
        """Refuse, since a simulation needs a Lévy basis and the exact kernel."""
        raise TypeError("A fit's cone has two moments and no more. Build a model from it.")


_VARIABLES = {
    "amplitude": Parameter("amplitude", "log", lambda units: units.of_variance),
    "mean": Parameter("mean", "linear", lambda units: units.field or "", lowest=-math.inf),
    **{parameter.name: parameter for parameter in GammaCone.parameters},
}

# A model as a fit tries it: its cones, of which the first leads and has the mean, and its noise.
Components = tuple[Component, ...]


def leader_of(model: Components) -> GammaCone:
    """Return the first cone."""
    return cast("GammaCone", model[0])


def cones_of(model: Components) -> list[GammaCone]:
    """Return all the cones, which are the only components of a fit that a footprint acts on."""
    return cast("list[GammaCone]", [component for component in model if component.is_smoothed])


def noise_of(model: Components) -> list[Component]:
    """Return the components that no footprint acts on."""
    return [component for component in model if not component.is_smoothed]


def noise_variance_of(model: Components) -> float:
    """Return the variance of all the noise."""
    return sum((noise.cumulant(2) for noise in noise_of(model)), 0.0)


def nugget_of(model: Components) -> float:
    """Return the variance of the noise that is independent between all points."""
    return sum((noise.cumulant(2) for noise in model if isinstance(noise, Nugget)), 0.0)


def _variable(name: str, **settings: Any) -> Parameter:
    return dataclasses.replace(_VARIABLES[name], **settings)


def _by_name(names: tuple[str | None, ...], values: tuple[float, ...]) -> dict[str, float]:
    """Return the values along x, y and z by the names of their parameters, where there are any."""
    return {name: value for name, value in zip(names, values, strict=True) if name}


def _lengths_after(matrix: Floats, lags: Floats) -> Floats:
    """Return the length of `matrix @ lag` for lags on (axis, lag)."""
    if lags.shape[1] < 1024:  # so few lags do not pay for compiling the kernel
        return np.asarray(np.sqrt(np.square(matrix @ lags).sum(axis=0)))
    from xmstou.model.kernels import set_lengths  # this imports numba

    lengths = np.empty(lags.shape[1])
    time, x, y, z = map(np.ascontiguousarray, lags)
    set_lengths(matrix, time, x, y, z, lengths)
    return lengths


@functools.lru_cache(maxsize=32)
def _coarse_blurred(ndim: int, power: float, memory: float, width: float) -> Blurred:
    return Blurred(_coarse_correlation(ndim, power, memory), ndim, width)


@functools.lru_cache(maxsize=32)  # most steps of a numerical derivative leave the memory as it was
def _coarse_correlation(ndim: int, power: float, memory: float) -> Correlation:
    """Return the correlation of a cone whose `rate` and speed are 1."""
    is_fixed = memory < _FIXED_BELOW
    law = FixedRate(1.0) if is_fixed else GammaRate(power * ndim + 1 / memory, 1 / memory)
    ambit = Cone(1.0) if power == 1 else PowerAmbit(1.0, power)
    return Correlation(Kernel(ndim, law, ambit), coarse=True)
