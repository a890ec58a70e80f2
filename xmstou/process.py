"""`Process`: all that simulation and prediction know of a fit or a model."""

from __future__ import annotations

import dataclasses
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from xmstou._types import Bools
from xmstou.coordinates import TIME, Coordinates, Georeference, Overrides, sampling
from xmstou.coordinates.cf.values import unit_of
from xmstou.coordinates.covariates import differing_replicates
from xmstou.coordinates.sampling import Covariates
from xmstou.coordinates.time import TimeAxis
from xmstou.kriging import ErrorModel
from xmstou.model import RandomField, units
from xmstou.patterns import Mixing, Patterns
from xmstou.transforms import Scaling, Transform
from xmstou.transforms.amounts import Amounts
from xmstou.transforms.converted import ConvertedLaw
from xmstou.transforms.laws import Law
from xmstou.transforms.scaling import EVERYWHERE, TiledScaling, Where


class Period(NamedTuple):
    """The first and the last time of a record, and its number of steps.

    The times are in `unit`. Dates count from 1970, and `year` is then the mean length of their
    calendar's year, in days. Fits that were stored in older formats have neither `unit` nor `year`.
    """

    first: float
    last: float
    steps: int
    unit: str | None = None
    year: float | None = None

    @classmethod
    def from_coordinates(cls, coordinates: Coordinates) -> Period:
        """Return the period of coordinates that are in order."""
        time = coordinates.time
        if time is None:
            return cls(first=0.0, last=0.0, steps=1)
        return cls(
            first=float(time.values.min()),
            last=float(time.values.max()),
            steps=coordinates.shape[TIME],
            unit=time.unit,
            year=None if time.calendar is None else time.year,
        )

    def contains(self, coordinates: Coordinates) -> Bools:
        """Tell which frames lie within half a step of the period.

        If their times cannot be compared with the period's, all frames count as within it.
        """
        time = coordinates.time
        if time is None or not self._is_comparable(time):
            return np.ones(coordinates.shape[TIME], bool)
        times = coordinates.times(self.unit or time.unit)
        slack = (self.last - self.first) / max(self.steps - 1, 1) / 2
        if self.unit is not None and self.year not in (None, time.year):
            times = times * self.year / time.year
            # Between calendars, a date falls on days of the year that differ by up to three,
            # because February has 30 days in one of them, and only some have leap days.
            slack += 3 * time.factor("d", self.unit)
        return (self.first - slack <= times) & (times <= self.last + slack)

    @property
    def has_short_steps(self) -> bool:
        """Whether the record's steps are known to be shorter than any month."""
        if self.unit is None or self.steps == 1:
            return False
        step = (self.last - self.first) / (self.steps - 1)
        return step * units.seconds(self.unit) < units.seconds("d") * 28

    def _is_comparable(self, time: TimeAxis) -> bool:
        """Whether these times count from the period's origin, as far as is known."""
        if self.unit is None:
            return self != Period(first=0.0, last=0.0, steps=1)  # that of data without times
        return time.unit is not None and (time.calendar is None) == (self.year is None)


@dataclasses.dataclass(frozen=True, eq=False)
class Process:
    """A stationary field, and how it becomes data. A model that was not fitted has only the field.

    Attributes
    ----------
    model : MSTOU or CAR
        The stationary field.
    transform : Transform or None
        The mean, the scale and the distribution that take the field to the data's scale.
    georeference : Georeference
        How the fitted data gave their positions.
    unit : str
        The unit of the fitted data; empty if they named none.
    period : Period or None
        When the fitted data were observed.
    errors : ErrorModel
        What predictions add to the kriging variance.
    patterns : Patterns or None
        The large-scale patterns, of which the stationary field is then the rest.
    amounts : Amounts or None
        For data with atoms, any variation that the other values have of their own.
    mixing : Mixing or None
        In a joint fit, each variable's `model` is one factor, and this says how its rest mixes
        them.
    below : tuple of int
        In a joint fit, the numbers of the variables that this one never exceeds.
    conversion, converted_unit
        From the fitted data's unit to that of the data at hand, if they differ. Neither is stored.
    arguments : tuple of str
        What the fit's call had, so that no message advises it. It is not stored.
    """

    model: RandomField
    transform: Transform | None = None
    georeference: Georeference = dataclasses.field(default_factory=Georeference)
    unit: str = ""
    period: Period | None = None
    errors: ErrorModel = dataclasses.field(default_factory=ErrorModel)
    patterns: Patterns | None = None
    amounts: Amounts | None = None
    mixing: Mixing | None = None
    below: tuple[int, ...] = ()
    conversion: units.Conversion | None = None
    converted_unit: str = ""
    arguments: tuple[str, ...] = ()

    @property
    def kriging_model(self) -> RandomField:
        """The model whose covariance gives the kriging weights."""
        return self.errors.kriging_model(self.model)

    @property
    def mean(self) -> float:
        """The mean of the stationary field."""
        return self.mixing.mean if self.mixing else self.model.mean

    @property
    def delay(self) -> float:
        """The time by which the variable lags behind the factors of a joint fit."""
        return self.mixing.delay if self.mixing else 0.0

    @property
    def field_unit(self) -> str:
        """The unit of the stationary field."""
        return "1" if self.transform else self.unit

    @property
    def has_atoms(self) -> bool:
        """Whether some values are censored: they tell only that the field is past a threshold."""
        return self.transform is not None and self.transform.law.has_atoms

    def with_model(self, model: RandomField) -> Process:
        """Return the same process with another stationary field."""
        return dataclasses.replace(self, model=model)

    def with_covariates(
        self,
        coordinates: Coordinates,
        array: xr.DataArray,
        axes: Overrides,
        given: Covariates,
        by_tile: bool = False,
        by_replicate: bool = False,
    ) -> Coordinates:
        """Return an array's coordinates with covariates that are sampled as the fit's were.

        Those that the fit does not use are left out. It may use fewer than it was offered. If
        `by_tile`, the chunks of a large array sample their own. They may differ between the
        array's replicates only if the caller works `by_replicate`.
        """
        covariates = sampling.checked(given)
        if covariates and self.transform is None:
            raise ValueError(
                "This model has no covariates. Leave them out, or pass them to fit() as well."
            )
        sources = self.transform.sources if self.transform else []
        used = {name: covariate for name, covariate in covariates.items() if name in sources}
        all_axes = self.georeference.axes if axes is None else axes
        coordinates = self.georeference.with_delays(coordinates, for_terms=False)
        coordinates = sampling.attached(
            coordinates, array, all_axes, used, self.georeference.windows, by_tile
        )
        for name in () if by_replicate else sources:
            if dims := differing_replicates(coordinates, name):
                raise ValueError(
                    f"The covariate {name!r} differs along {dims}, and a prediction takes one "
                    "entry of that at a time. Select the same one of the data and of the covariate."
                )
        return self.georeference.with_delays(coordinates, for_terms=True)

    def read(self, array: xr.DataArray, axes: Overrides, covariates: Covariates) -> Coordinates:
        """Return an array's coordinates in the fit's reference system, with its covariates."""
        return self.with_covariates(self.georeference.read(array, axes), array, axes, covariates)

    def scaling(self, coordinates: Coordinates, left_out: bool = False) -> Scaling:
        """Return the transform at some coordinates.

        If `left_out`, each fitted place is interpolated from the others, as if it were new.
        """
        if self.transform is None:
            scaling = Scaling.identity(coordinates.shape[TIME])
        else:
            scaling = self.transform.at(coordinates, left_out)
        return self.in_unit_of_data(self.with_maps(scaling, coordinates, left_out))

    def with_maps(self, scaling: Scaling, coordinates: Coordinates, left_out: bool) -> Scaling:
        """Return a scaling with the loadings of any patterns, and with any mixing."""
        by_tile = self._maps_by_tile(coordinates, left_out)
        return scaling._replace(**{name: at(EVERYWHERE) for name, at in by_tile.items()})

    def _maps_by_tile(self, coordinates: Coordinates, left_out: bool) -> dict[str, Any]:
        maps = {"loadings": self.patterns, "mixing": self.mixing}
        return {name: each.by_tile(coordinates, left_out) for name, each in maps.items() if each}

    def tiled_scaling(self, targets: Coordinates) -> Scaling | TiledScaling:
        """Return the transform at some targets, with any interpolation left to their tiles."""
        if self.transform is None:
            return self.scaling(targets)
        scaling = self.transform.in_tiles(targets)
        by_tile = self._maps_by_tile(targets, left_out=False)
        is_whole = not by_tile or self.transform.places.are_those_of(targets)
        if isinstance(scaling, Scaling) and is_whole:
            return self.in_unit_of_data(self.with_maps(scaling, targets, left_out=False))

        def at_places(tile: Where) -> Scaling:
            maps = {name: at(tile) for name, at in by_tile.items()}
            return self.in_unit_of_data(scaling.at_places(tile)._replace(**maps))

        return TiledScaling(at_places)

    def in_unit_of_data(self, scaling: Scaling) -> Scaling:
        """Convert a scaling in the fitted unit to one in the unit of the data at hand."""
        if self.conversion is None:
            return scaling
        return scaling._replace(law=ConvertedLaw(scaling.law, self.conversion))

    def for_unit_of(self, data: xr.DataArray) -> Process:
        """Return the process that takes and gives values in the data's unit, or refuse it."""
        unit = unit_of(data)
        if not unit or not self.unit or unit == self.unit:
            return self
        conversion = units.conversion(self.unit, unit)
        if conversion is None:
            raise ValueError(
                f"The data are in {unit!r}, and the fit is in {self.unit!r}. Convert them, and set "
                "their units attribute."
            )
        # CF's mark of anomalies (section 3.1.2), for which a kelvin is a degree Celsius.
        if "temperature: difference" in str(data.attrs.get("units_metadata")):
            conversion = conversion._replace(offset=0.0)
        if conversion == units.Conversion():
            return self
        return dataclasses.replace(self, conversion=conversion, converted_unit=unit)

    def in_fitted_unit(self, values: Any) -> Any:
        """Return values of the data at hand in the fitted unit. Lazy values stay lazy."""
        if self.conversion is None:
            return values
        law = Law() if self.transform is None else self.transform.law
        return ConvertedLaw(law, self.conversion).in_fitted_unit(values)
