"""What MSTOU and CAR fields share: moments, covariances, and a stored form."""

import dataclasses
import functools
import math
from collections.abc import Callable, Mapping
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from xmstou import _checks, _formats, _html
from xmstou._types import Floats
from xmstou.model import lags, padding, part
from xmstou.model.bases import Approximation
from xmstou.model.covariance import Covariance
from xmstou.model.definition import Definition
from xmstou.model.footprint import Footprint


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class RandomField(Definition):
    """The moments of a field driven by a Lévy basis. Build one with `MSTOU` or `CAR`."""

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
        return any(term.long_memory for term in self._terms)

    @property
    def long_memory_in_space(self) -> bool:
        """Whether the covariance's integral over all distances is infinite."""
        return any(term.long_memory_in_space for term in self._terms)

    @property
    def approximation(self) -> Approximation:
        """The jumps that a simulation uses in place of the basis, and the error that this leaves.

        For a sum it is the approximation of the leading model. Each of `components` has its own.
        """
        return self._ambit_fields[0].approximation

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
        # The cumulants of independent terms add.
        value = math.fsum(term.cumulant(order) for term in self._terms)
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
        return self._at_lags(distance, time_lag, self._covariance.in_bulk)

    def correlation(self, distance: Any = 0.0, time_lag: Any = 0.0) -> Any:
        """Return the covariance over the variance. The arguments are those of `covariance`."""
        return self.covariance(distance, time_lag) / self.variance

    def variogram(self, distance: Any = 0.0, time_lag: Any = 0.0) -> Any:
        """Return the semivariance: variance less `covariance`, whose arguments it takes."""
        return self._at_lags(distance, time_lag, self._covariance.semivariance)

    @functools.cached_property
    def _covariance(self) -> Covariance:
        footprint = self.footprint or Footprint()
        return Covariance(self._terms, footprint._filters(self._axes))

    def _at_lags(self, distance: Any, time_lag: Any, function: Callable[[Floats], Floats]) -> Any:
        space_lags = self._lags_by_axis(distance)
        if self.valid_along:
            unidentified = space_lags if self.valid_along == "time" else [time_lag]
            if any(np.any(np.asarray(lag).astype(bool)) for lag in unidentified):
                raise ValueError(not_identified(self))
        vertical_unit = self.vertical_unit or self.space_unit
        space_units = [vertical_unit if axis == "z" else self.space_unit for axis in self._axes]
        return lags.apply(function, [time_lag, *space_lags], [self.time_unit, *space_units])

    def _lags_by_axis(self, distance: Any) -> list[Any]:
        """Return the lag along each axis. A bare distance lies along the first."""
        if not isinstance(distance, Mapping):
            if self._differs_by_direction and np.any(lags.as_numbers(distance, None) != 0):
                raise ValueError(
                    "This model differs by direction, so name the axis of the lag, as in "
                    f"distance={{{self._axes[0]!r}: ...}}."
                )
            distance = {self._axes[0]: distance}
        space_lags = [0.0] * self.ndim
        for axis, lag in distance.items():
            _checks.one_of("Each key of distance", axis, sorted(set(self._axes)))
            space_lags[self._axes.index(axis)] = lag
        return space_lags

    @functools.cached_property
    def _differs_by_direction(self) -> bool:
        return not all(term.is_isotropic for term in self._terms)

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
        points = self._points_on_first_axis(time, x)
        count = points.shape[1]
        is_finite = np.isfinite(thetas).all() and np.isfinite(points).all()
        if thetas.shape[-1:] != (count,) or not is_finite:
            raise ValueError(f"Give finite points, and one theta for each of the {count}.")
        rows = thetas.reshape(-1, count)
        # The characteristic functions of independent terms multiply.
        factors = [term.characteristic_function(rows, points) for term in self._terms]
        return np.prod(factors, axis=0).reshape(thetas.shape[:-1])[()]

    def _points_on_first_axis(self, time: ArrayLike | None, x: ArrayLike | None) -> Floats:
        """Return points on (time and each space axis, point). What is not given is zero."""
        times = np.ravel(lags.as_numbers(0.0 if time is None else time, self.time_unit))
        places = np.ravel(lags.as_numbers(0.0 if x is None else x, self.space_unit))
        other_axes = [0.0] * (self.ndim - 1)
        return np.array(np.broadcast_arrays(times, places, *other_axes), dtype=float)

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
        if any(field.velocity.any() or field.metric.shear for field in self._ambit_fields):
            raise ValueError("The padding error is known only without advection and an angle.")
        time = _checks.non_negative("time", time)
        space = _checks.non_negative("space", space)
        extent = _checks.non_negative("extent", extent)
        # The plain models are independent, so the means and variances of their errors add.
        bias = 0.0
        variance = 0.0
        for field in self._ambit_fields:
            near = space / field.metric.scales
            far = near + extent / field.metric.scales
            jump_mean = field.basis.cumulant(1) - field.approximation.drift
            of_mean = padding.omitted_volume(field.kernel, 1, time, near, far)
            of_variance = padding.omitted_volume(field.kernel, 2, time, near, far)
            bias += jump_mean * of_mean * field.unit_volume
            variance += field.basis.cumulant(2) * of_variance * field.unit_volume
        return float(variance + bias**2)

    def _refuse_footprint(self, what: str) -> None:
        if self.footprint is not None:
            raise ValueError(
                f"{what} are known only for the unsmoothed field: "
                "use dataclasses.replace(model, footprint=None)."
            )

    def to_attrs(self) -> dict[str, Any]:
        """Return attributes that describe this model and survive `to_netcdf`."""
        return {"mstou_model": self._json, "mstou_model_format": part.format_of(self)}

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
        if isinstance(model, cls):
            return model
        kind = type(model).__name__
        remedy = f"use {kind}'s method" if isinstance(model, RandomField) else "they are damaged"
        raise ValueError(f"These attrs hold a {kind}, not a {cls.__name__}: {remedy}.")

    def _repr_html_(self) -> str:
        rows = self._argument_rows()
        for number, model in enumerate(self._models[1:], 2):
            arguments = [row for row in model._argument_rows() if row[0] != "ndim"]
            rows += [(f"{name} {number}", text) for name, text in arguments]
        rows += [("added", repr(term)) for term in self._other_terms]
        in_time = "long" if self.long_memory else "short"
        in_space = "long" if self.long_memory_in_space else "short"
        rows.append(("mean", f"{self.mean:.6g}"))
        rows.append(("memory", f"{in_time} in time, {in_space} in space"))
        title = f"{type(self).__name__} model"
        if len(self._models) > 1:
            title += f" of {len(self._models)} components"
        return _html.table(title, rows)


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
