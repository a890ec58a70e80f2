"""A fitted mean, scale and distribution, for any times and places."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from xmstou import _checks
from xmstou._types import Bools
from xmstou.coordinates import LEVEL, ROW, SLOTS, Coordinates
from xmstou.transforms import drift
from xmstou.transforms.fitted_terms import Columns, FittedPlaces, FittedTerms
from xmstou.transforms.laws import UNBOUNDED, Law
from xmstou.transforms.local_shapes import LocalShapes
from xmstou.transforms.scaling import (
    EVERYWHERE,
    Expansion,
    Scaling,
    Shift,
    TiledScaling,
    Where,
    at_points,
)


class _Predictors(NamedTuple):
    """All that a transform takes from labels. They are read whole, so no tile can differ."""

    mean: Columns
    scale: Columns
    offset: Any  # the drifts' effect on data without atoms
    missing_variance: Any  # of that effect, where a drift is missing
    shift: Shift | None  # the drifts' effect on data with atoms

    def part(self, where: Where) -> "_Predictors":
        """Return the predictors at some of their points. Lazy drifts stay lazy."""
        offset, missing_variance = (
            None if values is None else at_points(values, where)
            for values in (self.offset, self.missing_variance)
        )
        shift = self.shift and self.shift._replace(of_centre=at_points(self.shift.of_centre, where))
        mean = self.mean.part(where)
        return _Predictors(mean, self.scale.part(where), offset, missing_variance, shift)


@dataclasses.dataclass(frozen=True, eq=False)
class Transform:
    """All that lies between the stationary field and the data.

    It is tied to no coordinates. `at` gives the `Scaling` that applies it to an array.
    """

    law: Law
    mean: FittedTerms
    scale: FittedTerms
    places: FittedPlaces
    shapes: LocalShapes | None = None  # how the distribution departs from the pooled `law`
    declared: tuple[float, float] = UNBOUNDED  # the bounds that the data's labels gave
    place_numbers: xr.DataArray | None = None  # labels the slopes, if each place has its own

    @property
    def as_fitted(self) -> Scaling:
        """The scaling at the fitted times and places; NaN at places without a fit of their own."""
        law = self.law if self.shapes is None else self.shapes.as_fitted(self.law)
        return Scaling(law=law, mean=self.mean.as_fitted, scale=self.scale.as_fitted)

    @property
    def sources(self) -> list[str]:
        """The names of all covariates."""
        return list(dict.fromkeys(self.mean.terms.sources + self.scale.terms.sources))

    @property
    def has_trend(self) -> bool:
        """Whether the mean or the scale has a trend."""
        return "trend" in self.mean.terms.names + self.scale.terms.names

    def without_offset(self) -> "Transform":
        """Return the transform as a fit keeps it: for one replicate, without the drifts' effects.

        Those have the data's size, and any array that the fit is applied to brings its own.
        """
        mean, scale = (
            dataclasses.replace(
                each, as_fitted=Expansion(each.design.basis, each.as_fitted.coefficients)
            )
            for each in (self.mean, self.scale)
        )
        return dataclasses.replace(self, mean=mean, scale=scale)

    @property
    def bounds_if_fitted(self) -> tuple[float, float] | None:
        """The `declared` bounds if a distribution was fitted, and None if the law is normal."""
        return self.declared if self.law.has_marginal else None

    @property
    def differs_by_place(self) -> bool:
        """Whether anything must be interpolated to new places."""
        has_local_shapes = self.shapes is not None and len(self.shapes.table) > 1
        return has_local_shapes or not (self.mean.is_uniform and self.scale.is_uniform)

    def with_trend_at(self, time: object, coordinates: Coordinates) -> "Transform":
        """Return the transform with its trends held at a date, or at a time like these."""
        mean, scale = (
            dataclasses.replace(each, terms=each.terms.with_trend_at(time, coordinates))
            for each in (self.mean, self.scale)
        )
        return dataclasses.replace(self, mean=mean, scale=scale)

    def at(self, coordinates: Coordinates, left_out: bool = False) -> Scaling:
        """Return the scaling at some coordinates. If `left_out`, no place has its own terms."""
        return self._by_tile(coordinates, left_out)(EVERYWHERE)

    def lacks_level(self, coordinates: Coordinates, scaling: Scaling) -> Bools:
        """Tell which places have neither the mean's covariates nor a fitted level of their own.

        `scaling` is the transform at these coordinates. The result lies on (1, z, y, x).
        """
        is_lacking = np.zeros((1,) * len(SLOTS), bool)
        for values in self.mean.columns(coordinates).by_place:
            is_lacking = is_lacking | np.isnan(values)
        if scaling.mean_error is None or not is_lacking.any():
            return np.zeros((1,) * len(SLOTS), bool)
        return np.asarray(is_lacking & (scaling.mean_error.intercepts > 0))

    def in_tiles(self, coordinates: Coordinates) -> Scaling | TiledScaling:
        """Return the scaling at some coordinates, with any interpolation left for later.

        All warnings and refusals come at once.
        """
        if not self.differs_by_place or self.places.are_those_of(coordinates):
            return self.at(coordinates)
        at_places = self._by_tile(coordinates, left_out=False)
        # One place is enough to refuse unsuitable labels, and to calibrate the interpolation.
        at_places((*EVERYWHERE[:ROW], slice(1), slice(1)))
        return TiledScaling(at_places)

    def _by_tile(self, coordinates: Coordinates, left_out: bool) -> Callable[[Where], Scaling]:
        """Read the labels, warn of them, and return the function from a tile to its scaling."""
        mean = self.mean.columns(coordinates)
        scale = self.scale.columns(coordinates)
        warnings = self.mean.warnings(self.places, coordinates, mean)
        warnings += self.scale.warnings(self.places, coordinates, scale)
        for message in dict.fromkeys(warnings):
            _checks.warn(message)
        missing_variance = drift.missing_variance(self.mean.terms, coordinates)
        predictors = _Predictors(
            mean=mean,
            scale=scale,
            offset=drift.offset(self.mean.terms, coordinates),
            missing_variance=None if self.mean.terms.shift else missing_variance,
            shift=drift.shift(self.mean.terms, coordinates),
        )
        return functools.partial(self._at_tile, coordinates.without_labels(), predictors, left_out)

    def _at_tile(
        self, coordinates: Coordinates, predictors: _Predictors, left_out: bool, block: Where
    ) -> Scaling:
        """The scaling at a block's places, for all times."""
        where = slice(None), *block[LEVEL - len(SLOTS) :]
        tile = coordinates.part(where)
        predictors = predictors.part(where)
        mean, variance_by_place = self.mean.at(self.places, tile, predictors.mean, left_out)
        scale, _ = self.scale.at(self.places, tile, predictors.scale, left_out, is_scale=True)
        mean_error = self.mean.error_variance(mean, variance_by_place)
        return Scaling(
            law=self.shapes.at(self.law, tile, left_out) if self.shapes else self.law,
            mean=mean._replace(offset=predictors.offset),
            scale=scale,
            mean_error=mean_error._replace(offset=predictors.missing_variance),
            shift=predictors.shift,
        )
