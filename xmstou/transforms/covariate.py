"""A covariate as a fit knows it, and its reading at other times and places in those terms."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from xmstou._types import Floats
from xmstou.coordinates import LEVEL, TIME, Coordinates, covariates
from xmstou.coordinates.cf.screening import undeclared_fills
from xmstou.model import units
from xmstou.transforms.features import Feature

# A value is far from a range if it lies beyond it by this share of its width. A round choice: hills
# somewhat higher than any station are usual, and a length in feet for one in metres is further off.
_FAR = 0.5


class Reading(NamedTuple):
    """A covariate's values in the fit's unit, and the undeclared fills that were made NaN."""

    values: Floats
    fills: list[float]


@dataclasses.dataclass(frozen=True)
class Covariate:
    """A coordinate that serves as a term, with the unit and the range that it had in the fit.

    Fits of formats 1 and 2 remember neither. They have no unit, and an endless range. The range is
    that of the term, on its scale; `classes` are those of all coordinates that name any.
    """

    name: str
    along_time: bool
    unit: str = ""
    lowest: float = -math.inf
    highest: float = math.inf
    classes: Mapping[str, Sequence[str]] = dataclasses.field(default_factory=dict)

    @classmethod
    def from_coordinates(
        cls, name: str, coordinates: Coordinates, classes: Mapping[str, Sequence[str]]
    ) -> "Covariate":
        """Return a coordinate of the data as a covariate, or say why it cannot be one."""
        source = Feature.named(name, classes).at(coordinates).source
        along_time = covariates.in_time(coordinates, source) is not None
        if not along_time and covariates.in_space(coordinates, source) is None:
            raise ValueError(_why_no_covariate(source, coordinates))

        unit = covariates.unit_of(coordinates, source)
        unbounded = cls(name, along_time, unit, classes=classes)
        values = unbounded.read(coordinates).values
        known = values[~np.isnan(values)]
        if not known.size:
            raise ValueError(f"The covariate {name!r} has no values. Leave it out.")
        if not np.ptp(known):
            raise ValueError(f"The covariate {name!r} does not vary. Leave it out.")
        return dataclasses.replace(unbounded, lowest=float(known.min()), highest=float(known.max()))

    def read(self, coordinates: Coordinates) -> Reading:
        """Return the values on (time,) or on (z, y, x). Places may lack them, and get NaN."""
        feature = Feature.named(self.name, self.classes).at(coordinates)
        source = feature.source
        if source not in coordinates.labels.variables:
            if self.along_time:
                raise ValueError(
                    f"The fit has the covariate {source!r}. Assign it along time here, or pass it "
                    "in covariates=."
                )
            return Reading(np.full(coordinates.shape[LEVEL:], np.nan), fills=[])

        read_along = covariates.in_time if self.along_time else covariates.in_space
        values = read_along(coordinates, source)
        if values is None or not (feature.member or covariates.holds_numbers(coordinates, source)):
            raise ValueError(self._why_unreadable(coordinates, source))
        if feature.member:
            return Reading(feature.of(values, coordinates), fills=[])
        conversion = self.conversion_from(covariates.unit_of(coordinates, source))
        # A fill is known by its digits, so it is looked for before the conversion.
        fills = self._undeclared_fills(values, conversion, has_range=not feature.scale)
        values = np.where(np.isin(values, fills), np.nan, values)
        return Reading(feature.of(conversion.apply(values), coordinates), fills)

    def at_all_times(self, coordinates: Coordinates) -> Floats:
        """Return the values of a covariate along time. Only gaps in the times may lack them."""
        values, fills = self.read(coordinates)
        missing = np.isnan(values) & (coordinates.index[TIME] >= 0)
        if missing.any():
            cause = f", since {fills[0]:g} looks like a fill value" if fills else ""
            raise ValueError(
                f"The covariate {self.name!r} has missing values at {missing.sum():,} of the "
                f"times{cause}. Fill them, or drop those times."
            )
        return values

    def doubts(self, coordinates: Coordinates) -> list[str]:
        """Return a warning for each undeclared fill, and one for values far outside the range."""
        reading = self.read(coordinates)
        messages = [
            f"The covariate {self.name!r} holds {fill:g}, which looks like a fill value, so it "
            f"counts as missing. Mask it with where(), or set the attribute nodata={fill:g}."
            for fill in reading.fills
        ]
        beyond = np.maximum(self.lowest - reading.values, reading.values - self.highest)
        is_far = beyond > _FAR * (self.highest - self.lowest)
        if is_far.any():
            farthest = reading.values.flat[np.nanargmax(beyond)]
            fitted = f"{self.lowest:g} to {self.highest:g} {self.unit}".rstrip()
            messages.append(
                f"The covariate {self.name!r} was fitted from {fitted}, and here it reaches "
                f"{farthest:g}. Its effect is extrapolated far at {is_far.sum():,} of the "
                f"{'times' if self.along_time else 'places'}. Check its values and its units "
                "attribute, or clip it to the bounds of that range."
            )
        return messages

    def conversion_from(self, unit: str) -> units.Conversion:
        """Return the way to the fit's unit. Where either side names none, they agree."""
        conversion = units.conversion(unit or self.unit, self.unit or unit)
        if conversion is None:
            raise ValueError(
                f"The covariate {self.name!r} is in {unit!r} here, and was fitted in "
                f"{self.unit!r}. Convert it, and set its units attribute."
            )
        return conversion

    def _undeclared_fills(
        self, values: Floats, conversion: units.Conversion, has_range: bool
    ) -> list[float]:
        """The extremes that are usual fill values, and stand apart from all other values.

        A station may well lie at 999 m, so the digits alone do not tell.
        """
        others = values[~np.isnan(values)]
        suspects = []
        while others.size:
            suspect = _suspect_among(others)
            if suspect is None:
                break
            suspects.append(suspect)
            others = others[others != suspect]
        if not suspects:
            return []

        trusted = conversion.apply(others)
        if has_range and math.isfinite(self.lowest):
            trusted = np.append(trusted, [self.lowest, self.highest])
        if not trusted.size:
            return []
        converted = conversion.apply(np.array(suspects))
        beyond = np.maximum(trusted.min() - converted, converted - trusted.max())
        is_only_negative = (converted < 0) & (trusted.min() >= 0)
        stands_apart = is_only_negative | (beyond > _FAR * np.ptp(trusted))
        return [suspect for suspect, apart in zip(suspects, stands_apart, strict=True) if apart]

    def _why_unreadable(self, coordinates: Coordinates, source: str) -> str:
        if not covariates.holds_numbers(coordinates, source):
            return f"The covariate {source!r} must hold numbers, as in the fit. Convert it."
        fitted_dims = coordinates.dims[:LEVEL] if self.along_time else coordinates.dims[LEVEL:]
        changing = covariates.changing_dims(coordinates, source)
        others = [dim for dim in changing if dim not in fitted_dims]
        return (
            f"In the fit, the covariate {source!r} differs by "
            f"{'time' if self.along_time else 'place'} alone, and here it changes along {others}. "
            "Select one entry of it along those, or take its mean."
        )


def _suspect_among(values: Floats) -> float | None:
    """The least or the greatest value, if it is a usual fill value at that end."""
    lowest = float(values.min())
    highest = float(values.max())
    if any(undeclared_fills(lowest, highest=0.0)):
        return lowest
    if any(undeclared_fills(lowest=0.0, highest=highest)):
        return highest
    return None


def _why_no_covariate(name: str, coordinates: Coordinates) -> str:
    variable = coordinates.labels.variables[name]
    if variable.dtype.kind in "mM":
        return (
            f"The covariate {name!r} holds times, and a covariate must hold numbers. Convert it; "
            "or, for a straight line in time, use the term 'trend'."
        )
    return (
        f"The covariate {name!r} changes along {covariates.changing_dims(coordinates, name)}. One "
        "of the scale must differ by time alone or by place alone, and none may differ between "
        "replicates. Assign its mean along some of those, or leave it out."
    )
