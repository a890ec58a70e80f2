"""What MSTOU and CAR fields share: moments, covariances, and a stored form."""

from __future__ import annotations

import abc
import dataclasses
import functools
import math
from collections.abc import Mapping
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from xmstou import _checks, _formats, _html
from xmstou.model import characteristic, distributions, lags, padding, part, units
from xmstou.model.ambits import AmbitSet
from xmstou.model.bases import Approximation, LevyBasis
from xmstou.model.correlation import Correlation
from xmstou.model.covariance import Covariance
from xmstou.model.footprint import Footprint
from xmstou.model.integrals import Kernel
from xmstou.model.site_noise import SiteNoise
from xmstou.model.structure import Structure


class _Ingredients:
    """Fields of every subclass, kept out of the base dataclass so that each can order its own."""

    ndim: int
    ambit: AmbitSet
    basis: LevyBasis


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class RandomField(_Ingredients, part.Part, abc.ABC):
    """The moments of a field driven by a Lévy basis. Build one with `MSTOU` or `CAR`."""

    time_unit: str | None = None
    space_unit: str | None = None
    vertical_unit: str | None = None
    nugget: float | distributions.Distribution = 0.0
    advection: Mapping[str, float] | None = None
    footprint: Footprint | None = None
    site_noise: SiteNoise | None = dataclasses.field(default=None, metadata={"format": 2})
    origin: Mapping[str, float] | None = dataclasses.field(default=None, metadata={"format": 2})
    valid_along: str | None = dataclasses.field(default=None, metadata={"format": 2})

    def __post_init__(self) -> None:
        self._set(
            ndim=_checks.integer("ndim", self.ndim, 1),
            time_unit=units.checked_time_unit(self.time_unit),
        )
        if self.ndim > 4:
            raise ValueError(f"ndim must be 1, 2, 3, or 4 for levels on a globe; not {self.ndim}.")
        for name, kind, example in (
            ("ambit", AmbitSet, "Cone(c=1.0)"),
            ("basis", LevyBasis, "GaussianBasis(0, 1)"),
            ("footprint", Footprint | None, "Footprint(space=1.0)"),
            ("advection", Mapping | None, "{'x': 1.0}"),
            ("site_noise", SiteNoise | None, "SiteNoise(variance=0.1, rate=0.05)"),
            ("origin", Mapping | None, "{'lon': 10.0, 'lat': 50.0}"),
            ("space_unit", str | None, "'km'"),
            ("vertical_unit", str | None, "'hPa'"),
        ):
            if not isinstance(value := getattr(self, name), kind):
                raise TypeError(f"{name} must be something like {example}, not {value!r}.")
        if distributions.is_distribution(self.nugget):
            self._set(nugget=distributions.with_variance("nugget", self.nugget))
        else:
            self._set(nugget=_checks.non_negative("nugget", self.nugget))
        _checks.one_of("valid_along", self.valid_along, (None, "time", "space"))
        self._check_axes()
        self._check_origin()
        self._kernel.check_existence()

    def _check_axes(self) -> None:
        if self.ambit.axes and len(self.ambit.axes) != self.ndim:
            raise ValueError(
                f"Speeds for {sorted(set(self.ambit.axes))} need ndim={len(self.ambit.axes)}, not "
                f"{self.ndim}. On the globe, use the keys 'lon' and 'lat' with ndim=3."
            )
        if self.vertical_unit is not None and "z" not in self.ambit.axes:
            raise ValueError("A vertical_unit needs a vertical speed, as in c={..., 'z': 5.0}.")
        if self.advection is not None:
            for axis in self.advection:
                _checks.one_of("Each key of advection", axis, sorted({*self._axes} & {*"xyz"}))
            speeds = {a: _checks.finite("advection", v) for a, v in sorted(self.advection.items())}
            self._set(advection=part.ByAxis(speeds))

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
        self._set(origin=part.ByAxis(degrees))

    @property
    @abc.abstractmethod
    def _kernel(self) -> Kernel: ...

    @property
    def _axes(self) -> tuple[str, ...]:
        """The name of each space dimension."""
        if self.ambit.axes:
            return self.ambit.axes
        named = {*(self.advection or ()), *((self.footprint and self.footprint.steps) or ())}
        if self.ndim == 4 or (self.ndim == 3 and named & {"lon", "lat"}):
            return ("lon", "lon", "lat", "z")[: self.ndim]
        usual = [axis for axis in "xyz" if axis not in named]
        return tuple(sorted([*sorted(named & {*"xyz"}), *usual][: self.ndim]))

    @functools.cached_property
    def _structure(self) -> Structure:
        velocity = np.array([(self.advection or {}).get(axis, 0.0) for axis in self._axes])
        return Structure(self._kernel, self.ambit.metric(self.ndim), self._axes, velocity)

    def _noise_cumulant(self, order: int) -> float:
        if isinstance(self.nugget, float):
            return self.nugget if order == 2 else 0.0
        return distributions.cumulant(self.nugget, order)

    @property
    def mean(self) -> float:
        """The field's mean."""
        return self.cumulant(1)

    @property
    def variance(self) -> float:
        """The field's variance, with its footprint and noise."""
        return self.cumulant(2)

    @property
    def long_memory(self) -> bool:
        """Whether the covariance's integral over all time lags is infinite."""
        return self._diverges(self._kernel.order + 1)

    @property
    def long_memory_in_space(self) -> bool:
        """Whether the covariance's integral over all distances is infinite."""
        return self._diverges(self._kernel.order + self.ambit.growth)

    def _diverges(self, order: float) -> bool:
        index = self._kernel.rate.tail_index
        return math.isfinite(index) and index <= order

    @functools.cached_property
    def approximation(self) -> Approximation:
        """The jumps that stand for the basis in a simulation, and the error that this leaves."""
        variance = self.basis.cumulant(2) * self._structure.volume(2)
        return self.basis.approximate(
            self._structure.volume(3) / variance**1.5, self._structure.volume(4) / variance**2
        )

    def cumulant(self, order: int) -> float:
        """Return a cumulant of the field's value at one point.

        Parameters
        ----------
        order : int
            1 for the mean, 2 for the variance, and so on. With a footprint, only these two.

        Returns
        -------
        float
            In the field's units to the power `order`.
        """
        order = _checks.integer("order", order, 1)
        if order == 2 and self.footprint is not None:
            return float(self.covariance(0.0, 0.0))
        if order > 2:
            self._refuse_footprint("Cumulants past the second")
        value = self.basis.cumulant(order) * self._structure.volume(order) + self._noise_cumulant(
            order
        )
        if order == 2 and self.site_noise:
            value += self.site_noise.variance
        if math.isnan(value):
            raise ValueError(f"Cumulant {order} does not exist: the jumps' tails are too heavy.")
        return value

    def covariance(self, distance: Any = 0.0, time_lag: Any = 0.0) -> Any:
        """Return the covariance between two points.

        Parameters
        ----------
        distance : array_like, DataArray or mapping
            In space units; on the globe, the chord. Where direction matters, give the signed
            lag along each axis, as in ``{"x": 1.0, "y": -2.0}``.
        time_lag : array_like or DataArray
            In time units, or as time spans. A DataArray's ``units`` are converted.

        Returns
        -------
        float, ndarray or DataArray
            In the field's units squared, broadcast over the lags.
        """
        return self._at_lags(distance, time_lag, self._covariance)

    def correlation(self, distance: Any = 0.0, time_lag: Any = 0.0) -> Any:
        """Return the covariance over the variance. The arguments are those of `covariance`."""
        return self.covariance(distance, time_lag) / self.variance

    def variogram(self, distance: Any = 0.0, time_lag: Any = 0.0) -> Any:
        """Return the semivariance: variance less `covariance`, whose arguments it takes."""
        return self._at_lags(distance, time_lag, self._covariance.semivariance)

    def _at_lags(self, distance: Any, time_lag: Any, function: Any) -> Any:
        if not isinstance(distance, Mapping):
            directed = (
                self.advection
                or np.ptp(self._structure.metric.scales)
                or self._structure.metric.shear
            )
            if directed and np.any(lags.as_numbers(distance, None) != 0):
                raise ValueError(
                    "This model differs by direction, so name the axis of the lag, as in "
                    f"distance={{{self._axes[0]!r}: ...}}."
                )
            distance = {self._axes[0]: distance}
        for axis in distance:
            _checks.one_of("Each key of distance", axis, sorted(set(self._axes)))
        vector = [0.0] * self.ndim
        for axis, lag in distance.items():
            vector[self._axes.index(axis)] = lag
        in_units = [(a == "z" and self.vertical_unit) or self.space_unit for a in self._axes]
        if self.valid_along:
            unknown = vector if self.valid_along == "time" else [time_lag]
            if any(np.any(np.asarray(lag).astype(bool)) for lag in unknown):
                raise ValueError(not_identified(self))
        return lags.apply(function, [time_lag, *vector], [self.time_unit, *in_units])

    @functools.cached_property
    def _covariance(self) -> Covariance:
        structure = self._structure
        return Covariance(
            Correlation(structure.kernel),
            structure.metric,
            structure.velocity,
            (self.footprint or Footprint())._filters(structure.axes),
            self.basis.cumulant(2) * structure.volume(2),
            self._noise_cumulant(2),
            self.site_noise,
        )

    def characteristic_function(
        self, theta: ArrayLike, *, time: ArrayLike | None = None, x: ArrayLike | None = None
    ) -> Any:
        """Return ``E[exp(i * sum(theta * Y))]`` for the field's values `Y` at a set of points.

        Its logarithm is the paper's generalised cumulant functional.

        Parameters
        ----------
        theta : array_like
            In inverse field units. Without points, any shape, for the marginal function. With
            `n` points, the last axis has length `n`.
        time, x : array_like, optional
            The points, in the model's units. Points at different `x` need ``ndim=1``.

        Returns
        -------
        complex or ndarray
        """
        self._refuse_footprint("Characteristic functions")
        thetas = np.asarray(theta, dtype=float)
        if time is None and x is None:
            thetas = thetas[..., None]
        given = (
            np.asarray(lags.as_numbers(0.0 if v is None else v, unit), dtype=float).ravel()
            for v, unit in ((time, self.time_unit), (x, self.space_unit))
        )
        times, places = np.broadcast_arrays(*given)
        if thetas.shape[-1:] != times.shape or not np.isfinite(thetas + times + places).all():
            raise ValueError(f"Give finite points, and one theta for each of the {len(times)}.")
        if self.ndim > 1 and (np.ptp(places) or (np.ptp(times) and self._structure.velocity.any())):
            raise ValueError("Points at different places need a model with ndim=1.")
        rows, scales = thetas.reshape(-1, len(times)), self._structure.metric.scales
        moving = (places - self._structure.velocity[0] * times) / scales[0]
        exponent = characteristic.log_characteristic(self._kernel, self.basis, rows, times, moving)
        values = np.exp(exponent * scales.prod())
        same_point = np.unique([times, places], axis=1, return_inverse=True)[1].ravel()
        for point in range(same_point.max() + 1):
            values *= characteristic.of_noise(self.nugget, rows[:, same_point == point].sum(axis=1))
        if self.site_noise:
            apart = np.reshape([np.subtract.outer(v, v) for v in (times, places)], (2, -1))
            matrix = self.site_noise.at(apart).reshape(len(times), -1)
            values *= np.exp(-np.vecdot(rows @ matrix, rows) / 2)
        return values.reshape(thetas.shape[:-1])[()]

    def padding_error(self, time: float, space: float, *, extent: float = 0.0) -> float:
        """Return the mean squared error of the paper's padded simulator at its worst point.

        That point is a corner of the grid at its first time.

        Parameters
        ----------
        time, space : float
            The padding into the past, and on each side, in the model's units.
        extent : float, optional
            The grid's width. The default, a single point, bounds the error for every grid.

        Returns
        -------
        float
            In the field's units squared.
        """
        self._refuse_footprint("Padding errors")
        if self.advection or self._structure.metric.shear:
            raise ValueError("The padding error is known only without advection and an angle.")
        time, scales = _checks.non_negative("time", time), self._structure.metric.scales
        near = _checks.non_negative("space", space) / scales
        far = near + _checks.non_negative("extent", extent) / scales
        first, second = (
            padding.omitted_volume(self._kernel, n, time, near, far) * scales.prod() for n in (1, 2)
        )
        jump_mean = self.basis.cumulant(1) - self.approximation.drift
        return float(self.basis.cumulant(2) * second + (jump_mean * first) ** 2)

    def _refuse_footprint(self, what: str) -> None:
        if self.footprint is not None:
            raise ValueError(
                f"{what} are known only for the unsmoothed field: "
                "use dataclasses.replace(model, footprint=None)."
            )

    def to_attrs(self) -> dict[str, Any]:
        """Return attributes that name this model and survive `to_netcdf`."""
        return {"mstou_model": part.to_json(self), "mstou_model_format": part.format_of(self)}

    @classmethod
    def from_attrs(cls, attrs: Mapping[Any, Any]) -> Self:
        """Read back the model that made a field or a catalogue.

        Parameters
        ----------
        attrs : mapping
            The ``attrs`` of a result of `simulate` or `catalogue`, fresh or from a file.
        """
        if not isinstance(attrs, Mapping) or not isinstance(attrs.get("mstou_model"), str):
            raise ValueError(
                "These attrs name no model. Pass field.attrs of a simulated field; arithmetic "
                "may drop them."
            )
        version = attrs.get("mstou_model_format", 0)
        _formats.check("The model is stored in format", version, _formats.MODEL_FORMAT)
        _formats.check_stream(attrs)
        model = part.from_json(attrs["mstou_model"])
        if not isinstance(model, cls):
            kind = type(model).__name__
            remedy = (
                f"use {kind}'s method" if isinstance(model, RandomField) else "they are damaged"
            )
            raise ValueError(f"These attrs hold a {kind}, not a {cls.__name__}: {remedy}.")
        return model

    def _repr_html_(self) -> str:
        rows = [(name, part.describe(value)) for name, value in self._arguments().items() if value]
        memory = [
            "long" if flag else "short" for flag in (self.long_memory, self.long_memory_in_space)
        ]
        rows += [
            ("mean", f"{self.mean:.6g}"),
            ("memory", "{} in time, {} in space".format(*memory)),
        ]
        return _html.table(f"{type(self).__name__} model", rows)


def structure_of(model: RandomField) -> Structure:
    """Return a model's kernel, metric, axes and velocity. This is how other packages read them."""
    return model._structure


def covariance_of(model: RandomField) -> Covariance:
    """Return a model's covariance as a function of plain arrays. It keeps its tables."""
    return model._covariance


def not_identified(model: RandomField) -> str:
    """Return why a model that is valid along time or space alone cannot serve the other."""
    if model.valid_along == "time":
        return (
            "This model comes from one series, which says nothing of space, so it serves one "
            "place at a time. Select one, or fit data from several places."
        )
    return (
        "This model comes from one map, which says nothing of time, so it serves one time only. "
        "Select one, or fit data from several times."
    )
