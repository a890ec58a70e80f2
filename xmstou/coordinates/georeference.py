"""How a fit's data gave their positions, so that other arrays can be read in the same way."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping

import xarray as xr

from xmstou.coordinates import averages, common_places, conversion, numbering, periods
from xmstou.coordinates.cf import reader, roles
from xmstou.coordinates.cf.roles import Overrides
from xmstou.coordinates.coordinates import Coordinates
from xmstou.coordinates.reference_system import ReferenceSystem
from xmstou.coordinates.sampling_weights import Window
from xmstou.coordinates.sensors import Register
from xmstou.model import RandomField


@dataclasses.dataclass(frozen=True)
class Georeference:
    """How the data of a fit gave their positions. By default, any array is taken as it is.

    Attributes
    ----------
    system : ReferenceSystem or None
        What tied the data's positions to the Earth; None if any system will do.
    axes : mapping or None
        The roles that the user gave to the data's coordinates.
    sensors : Register or None
        The data's stations that shared a place, if any did.
    windows : mapping
        For each covariate, the stretch of time over which it is averaged, if any.
    stamps : tuple or None
        If the data's stamps named months, quarters or years: the months in one of those, and the
        share of it that had passed at its stamp.
    terms_at : float or None
        The seconds after the start of each such period at which the trend and the cycles are read.
        If None, as in older files, they are read where the data would stamp the period.
    """

    system: ReferenceSystem | None = None
    axes: Overrides = None
    sensors: Register | None = None
    windows: Mapping[str, Window] = dataclasses.field(default_factory=dict)
    stamps: tuple[int, float] | None = None
    terms_at: float | None = None

    @classmethod
    def from_coordinates(cls, coordinates: Coordinates, axes: Overrides) -> Georeference:
        """Return the georeference of data that were read with these `axes`."""
        time = coordinates.time
        georeference = cls(ReferenceSystem.learnt_from(coordinates), axes, coordinates.register)
        months = None if time is None else periods.kind_of(time)
        if time is None or not months or (named := periods.of_kind(time, months)) is None:
            return georeference
        phase = periods.phase(time, named)
        # A mean belongs to the middle of its period. Other values may be readings at their stamps.
        share = 0.5 if time.holds_periods else phase
        terms_at = share * months * time.factor("month", "s")
        return dataclasses.replace(georeference, stamps=(months, phase), terms_at=terms_at)

    @property
    def in_degrees(self) -> bool | None:
        """Whether positions were longitudes and latitudes; None if either kind will do."""
        return None if self.system is None else self.system.in_degrees

    def read(self, array: xr.DataArray, axes: Overrides) -> Coordinates:
        """Read an array's labels in the fit's reference system, and recognise its sensors."""
        axes = self._axes_for(array, axes)
        coordinates = reader.read(array, axes)
        if self.system is not None:
            coordinates = conversion.converted(coordinates, self.system, axes)
        return self._with_sensors(coordinates)

    def read_beside(
        self, template: xr.DataArray, axes: Overrides, data: Coordinates, model: RandomField
    ) -> tuple[Coordinates, Coordinates]:
        """Read a template's targets, and return the data and the targets in one reference system.

        The `data` come from `read`. The system is the fit's. A model without a fit uses the data's
        system, unless it suits only that of the targets.
        """
        targets = reader.read(template, self._axes_for(template, roles.applicable(axes, template)))
        all_axes = self.axes if axes is None else axes
        moved, targets = common_places.in_one_system(data, targets, self.system, model, all_axes)
        averages.warn_of_finer_targets(moved, targets)
        if moved is not data:
            data = self._with_sensors(moved)
        return data, self._with_sensors(targets)

    def with_delays(self, coordinates: Coordinates, for_terms: bool) -> Coordinates:
        """Record how far each stamp lies from the point of its period that the fit reads.

        Covariates are read where the fitted data would stamp the period. The trend and the cycles
        are read a fixed time after its start, so the lengths of the months do not move them.
        """
        time = coordinates.time
        if time is None or self.stamps is None:
            return coordinates
        months, phase = self.stamps
        named = periods.of_kind(time, months)
        if named is None:
            return coordinates
        if for_terms and self.terms_at is not None:
            delays = named[:, 0] + self.terms_at - time.in_unit("s")
        else:
            delays = periods.delays_to(phase, time, named)
        time = dataclasses.replace(time, delays=delays if delays.any() else None)
        return dataclasses.replace(coordinates, time=time)

    def _axes_for(self, array: xr.DataArray, axes: Overrides) -> Overrides:
        return roles.applicable(self.axes, array) if axes is None else axes

    def _with_sensors(self, coordinates: Coordinates) -> Coordinates:
        if self.sensors is None and coordinates.sensors is None:
            return coordinates
        return numbering.numbered(coordinates, self.sensors)
