"""A covariate as one column of the linear model of a mean or a scale.

A coordinate enters the model as it is, through a function, or as one indicator for each of its
classes but the first. A column's name says which: `"radar"`, `"cbrt(radar)"` or `"soil=clay"`.
Whether it varies in time, in space or in both, a column is read, converted to the fit's unit and
standardised by the same code.
"""

from __future__ import annotations

import dataclasses
import math
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from xmstou import _checks
from xmstou._types import Floats
from xmstou.coordinates import LEVEL, SLOTS, TIME, Coordinates, covariates
from xmstou.coordinates.cf import screening, wild
from xmstou.coordinates.covariates import Kind
from xmstou.model import units

FUNCTIONS = {"sqrt": np.sqrt, "cbrt": np.cbrt, "log": np.log}
OFFSET = "offset"  # as in R's formulas, "offset(x)" is `x` with the slope 1
_FUNCTION_CALL = re.compile(rf"({'|'.join([*FUNCTIONS, OFFSET])})\((.+)\)")
MOST_CLASSES = 32  # each costs a coefficient
# A value is far from a range if it lies beyond it by this share of its width. It is a round number:
# hills somewhat higher than any station stay within it, and feet mistaken for metres do not.
_FAR = 0.5


class UnsuitableTermsError(ValueError):
    """The values cannot determine these terms, though they might determine fewer."""


@dataclasses.dataclass(frozen=True)
class Covariate:
    """One column: how it is made from a coordinate, and what the fit saw of it.

    Attributes
    ----------
    source : str
        The name of the coordinate.
    function : str
        The name of the function that is applied to the coordinate, if any.
    member, classes : str and sequence of str
        For an indicator, the class that counts as 1, and all the classes that the fit saw.
    unit : str
        The unit of the coordinate in the fitted data.
    mean, deviation, lowest, highest : float
        The column's statistics in the fitted data. The range is endless for a drift, which may be
        too large to read, and in fits of formats 1 and 2, which stored neither range nor unit.
    slope : float
        For a drift, the coefficient of the standardised column. Other slopes may differ by place,
        and are among the coefficients of the `FittedTerms`.
    error : float
        The standard error of that coefficient, wherever it is kept; NaN if it is not known. If each
        place has a slope of its own, it is the factor of the `formal_errors` of the `FittedTerms`.
    """

    source: str
    kind: Kind
    function: str = ""
    member: str = ""
    classes: Sequence[str] = ()
    unit: str = ""
    mean: float = 0.0
    deviation: float = 1.0
    lowest: float = -math.inf
    highest: float = math.inf
    slope: float = 0.0
    error: float = math.nan

    @classmethod
    def named(cls, name: str, kind: Kind, classes: Mapping[str, Sequence[str]]) -> Covariate:
        """Return the column with this name. `classes` has those of each coordinate with classes."""
        for source, members in classes.items():
            if name.startswith(f"{source}="):
                return cls(source, kind, member=name.removeprefix(f"{source}="), classes=members)
        if call := _FUNCTION_CALL.fullmatch(name):
            return cls(call[2], kind, function=call[1])
        return cls(name, kind)

    @property
    def term(self) -> str:
        """The name by which users ask for the column. All classes of a coordinate share one."""
        return f"{self.function}({self.source})" if self.function else self.source

    @property
    def name(self) -> str:
        """The column's own name."""
        return f"{self.source}={self.member}" if self.member else self.term

    @property
    def is_offset(self) -> bool:
        """Whether the slope is 1. Such a column is handled as a drift, whatever it varies in."""
        return self.function == OFFSET

    def with_statistics(self, values: Floats) -> Covariate:
        """Return the column with the statistics of its values at the data."""
        known = values[~np.isnan(values)]
        if not known.size or not np.ptp(known):
            fault = "does not vary" if known.size else "has no values"
            raise UnsuitableTermsError(
                f"The covariate {self.name!r} {fault} at the data's times and places. Check its "
                "labels, or leave it out."
            )
        return dataclasses.replace(
            self,
            mean=float(known.mean()),
            deviation=float(known.std()),
            lowest=-math.inf if self.kind == "drift" else float(known.min()),
            highest=math.inf if self.kind == "drift" else float(known.max()),
        )

    def source_in(self, coordinates: Coordinates) -> str:
        """Return the name of the coordinate to read. One may be called "log(x)" itself."""
        return self.term if self.term in coordinates.labels.variables else self.source

    def values(self, coordinates: Coordinates) -> Any:
        """Return the column, broadcastable to the data's slots. A chunked drift stays lazy.

        It is NaN where the coordinate is missing, has a new class, or lies outside the function's
        domain.
        """
        return self._watched(self._read(coordinates)[0], coordinates)

    def standardised(self, coordinates: Coordinates) -> Any:
        """Return the `values` in deviations from their mean. In time, none may be missing."""
        values, found = self._read(coordinates)
        if self.kind == "time":
            missing = np.isnan(values[..., 0, 0, 0]) & (coordinates.index[TIME] >= 0)
            if missing.any():
                cause = f", since {found[0].value:g} {found[0].cause}" if found else ""
                raise ValueError(
                    f"The covariate {self.name!r} has missing values at {missing.sum():,} of the "
                    f"times{cause}. Fill its gaps, extend it to cover all times, or drop those."
                )
        return (self._watched(values, coordinates) - self.mean) / self.deviation

    def _watched(self, values: Any, coordinates: Coordinates) -> Any:
        """The values. If each tile samples its own, it also warns of them when it is computed."""
        variable = coordinates.labels.variables.get(self.source_in(coordinates))
        if (
            not hasattr(values, "dask")
            or variable is None
            or covariates.SOURCE not in variable.encoding
        ):
            return values
        return values.map_blocks(self._with_warnings, meta=np.empty((0,) * values.ndim))

    def _with_warnings(self, values: Floats) -> Floats:
        if np.isnan(values).any():
            _checks.warn(
                f"The covariate {self.name!r} is missing at some of these points. There the fit "
                "does without it. Pass one that covers all these times and places."
            )
        for message in self._of_far_values(values):
            _checks.warn(message)
        return values

    def excess(self, standardised: Floats) -> Floats:
        """Return how far standardised values lie beyond the fitted range."""
        lowest, highest = (np.array([self.lowest, self.highest]) - self.mean) / self.deviation
        return np.asarray(standardised - np.clip(standardised, lowest, highest))

    def extrapolation_error(self, standardised: Floats) -> Floats:
        """Return the error of the column's effect beyond the fitted range, for a slope of 1.

        No data show that the effect stays linear there. The error is what it would be if the slope
        changed by its own size over each width `w` of the range: `e² / (2 w)` at the excess `e`.
        """
        width = (self.highest - self.lowest) / self.deviation
        return self.excess(standardised) ** 2 / (2 * width)

    def warnings(self, coordinates: Coordinates) -> list[str]:
        """Return a warning for each wild value, and one for values far outside the range."""
        source = self.source_in(coordinates)
        variable = coordinates.labels.variables.get(source)
        if variable is None:
            return []
        messages = list(variable.encoding.get(covariates.WARNINGS, []))
        if covariates.is_sampled_lazily(variable):
            return messages
        values, found = self._read(coordinates)
        messages += [self._about(each, coordinates, source) for each in found]
        return messages + self._of_far_values(values)

    def _of_far_values(self, values: Floats) -> list[str]:
        """A warning if any values lie far outside the fitted range."""
        beyond = np.maximum(self.lowest - values, values - self.highest)
        is_far = beyond > _FAR * (self.highest - self.lowest)
        if not is_far.any():
            return []
        fitted = f"{self.lowest:g} to {self.highest:g} {self.unit}".rstrip()
        return [
            f"The covariate {self.name!r} was fitted from {fitted}, and here it reaches "
            f"{values.flat[np.nanargmax(beyond)]:g}. Its effect is extrapolated far at "
            f"{is_far.sum():,} of the {'times' if self.kind == 'time' else 'places'}. Check "
            "its values and its units attribute, or clip it to the bounds of that range."
        ]

    def _about(self, found: wild.Wild, coordinates: Coordinates, source: str) -> str:
        labels = coordinates.labels
        variable = labels.load(source)
        along = screening.labels_of(labels.variables, labels.sizes, variable.dims)
        return screening.about_covariate(self.name, found, variable.values, along)

    def _read(self, coordinates: Coordinates) -> tuple[Any, list[wild.Wild]]:
        """The `values`, and the wild values that were taken as missing."""
        source = self.source_in(coordinates)
        if source not in coordinates.labels.variables:
            if self.kind == "time":
                raise ValueError(
                    f"The fit has the covariate {source!r}. Assign it along time here, or pass it "
                    "in covariates=."
                )
            return np.full((1,) * len(SLOTS), np.nan), []

        values = self._on_slots(coordinates, source)
        if self.member:
            return self._indicator(values, coordinates), []
        conversion = self._conversion_from(covariates.unit_of(coordinates, source))
        # A fill value is known by its digits, so it is looked for before the conversion.
        found = self._wild(values, conversion) if _is_unscreened(coordinates, source) else []
        values = conversion.apply(wild.masked(values, found))
        if source == self.term or self.is_offset:
            return values, found
        is_in_domain = values > 0 if self.function == "log" else values >= 0
        return FUNCTIONS[self.function](np.where(is_in_domain, values, np.nan)), found

    def _on_slots(self, coordinates: Coordinates, source: str) -> Any:
        """The coordinate, broadcastable to the four slots. It must vary as it did in the fit."""
        if self.kind != "drift" and not (
            self.member or covariates.holds_numbers(coordinates, source)
        ):
            raise ValueError(
                f"The covariate {source!r} must hold numbers, as in the fit. Convert it."
            )
        values = covariates.on_slots(coordinates, source, self.kind)
        if values is not None:
            return values
        in_time = self.kind == "time"
        of_space = coordinates.dims[LEVEL:]
        changing = covariates.changing_dims(coordinates, source)
        others = [dim for dim in changing if (dim in of_space) == in_time]
        raise ValueError(
            f"In the fit, the covariate {source!r} differs by {'time' if in_time else 'place'} "
            f"alone, and here it changes along {others}. Select one entry of it along those, or "
            "take its mean."
        )

    def _indicator(self, numbers: Any, coordinates: Coordinates) -> Any:
        """Classes are matched by name, since another array may number them differently."""
        names = _class_names(coordinates, self.source)
        is_known = np.isin(numbers, [n for n, name in names.items() if name in self.classes])
        is_member = np.isin(numbers, [n for n, name in names.items() if name == self.member])
        return np.where(is_known, is_member, np.nan)

    def _conversion_from(self, unit: str) -> units.Conversion:
        """The conversion to the fit's unit. If either side names none, they are taken to agree."""
        conversion = units.conversion(unit or self.unit, self.unit or unit)
        if conversion is None:
            raise ValueError(
                f"The covariate {self.name!r} is in {unit!r} here, and was fitted in "
                f"{self.unit!r}. Convert it, and set its units attribute."
            )
        return conversion

    def _wild(self, values: Floats, conversion: units.Conversion) -> list[wild.Wild]:
        """The wild values. One within reach of the fitted range is not, even if it stands alone."""
        has_range = not self.function and math.isfinite(self.lowest)
        fitted = [conversion.undo(end) for end in (self.lowest, self.highest)] if has_range else []
        return wild.find(values, wild.tails(values), wild.OF_COVARIATES, trusted=fitted)


def columns_of(term: str, coordinates: Coordinates, with_drift: bool) -> list[Covariate]:
    """Return the columns of a term in the data, or none if no coordinate has its name.

    A drift's statistics are left to the module `drift`, which takes them from a sample.
    """
    column = Covariate.named(term, "drift", classes={})
    source = column.source_in(coordinates)
    if source not in coordinates.labels.variables or (column.is_offset and not with_drift):
        return []
    classes = _classes_of(coordinates, source) if source == term else []
    kind = "drift" if column.is_offset else _kind_of(source, coordinates, with_drift)
    column = dataclasses.replace(column, kind=kind, unit=covariates.unit_of(coordinates, source))
    indicators = [Covariate(source, kind, member=each, classes=classes) for each in classes[1:]]
    return [
        each if kind == "drift" else each.with_statistics(each.values(coordinates))
        for each in indicators or [column]
    ]


def _kind_of(source: str, coordinates: Coordinates, with_drift: bool) -> Kind:
    kind = covariates.kind_of(coordinates, source)
    if kind is None:
        raise ValueError(
            f"The covariate {source!r} holds times or complex numbers, and a covariate must hold "
            "numbers that are real. Convert it; or, for a straight line in time, use the term "
            "'trend'."
        )
    if with_drift or kind != "drift":
        return kind
    raise ValueError(
        f"The covariate {source!r} changes along {covariates.changing_dims(coordinates, source)}. "
        "One of the scale that differs by place cannot differ by time or between replicates too. "
        "Assign its mean along some of those, or leave it out."
    )


def _classes_of(coordinates: Coordinates, source: str) -> list[str]:
    """The classes that a coordinate has at these points; none if it holds a quantity."""
    if not covariates.is_class(coordinates.labels.variables[source]):
        return []
    classes = list(_class_names(coordinates, source).values())
    if not 1 < len(classes) <= MOST_CLASSES:
        raise ValueError(
            f"The covariate {source!r} has {len(classes):,} classes at the data, and needs 2 to "
            f"{MOST_CLASSES}. Merge some, or leave it out."
        )
    return classes


def _class_names(coordinates: Coordinates, source: str) -> dict[float, str]:
    """The name of the class for each number that a coordinate holds at these points."""
    numbers = covariates.distinct_numbers(coordinates, source)
    names = covariates.class_names(coordinates, source, numbers)
    return dict(zip(numbers.tolist(), names, strict=True))


def _is_unscreened(coordinates: Coordinates, source: str) -> bool:
    """Sampling screens what it marks as lazy. A position is never wild, however remote."""
    is_marked = covariates.is_sampled_lazily(coordinates.labels.variables[source])
    return not is_marked and not covariates.gives_position(coordinates, source)
