"""How a coordinate enters a regression: as it is, on another scale, or as one of its classes.

A term's name says which: `"radar"`, `"cbrt(radar)"`, or `"soil=clay"`.
"""

import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from xmstou import _parallel
from xmstou._types import Floats
from xmstou.coordinates import Coordinates, covariates

SCALES = {"sqrt": np.sqrt, "cbrt": np.cbrt, "log": np.log}
_ON_A_SCALE = re.compile(rf"({'|'.join(SCALES)})\((.+)\)")
_MOST_CLASSES = 32  # each costs a coefficient


class Feature(NamedTuple):
    """A coordinate, and its `scale` if it has one; or the `member` of its classes that counts 1."""

    source: str
    scale: str = ""
    member: str = ""
    classes: Sequence[str] = ()

    @classmethod
    def named(cls, name: str, classes: Mapping[str, Sequence[str]]) -> "Feature":
        """Return what a term's name stands for, among the `classes` of each such coordinate."""
        for source, members in classes.items():
            if name.startswith(f"{source}="):
                return cls(source, member=name.removeprefix(f"{source}="), classes=members)
        if on_a_scale := _ON_A_SCALE.fullmatch(name):
            return cls(source=on_a_scale[2], scale=on_a_scale[1])
        return cls(name)

    def at(self, coordinates: Coordinates) -> "Feature":
        """Return the feature here, where a coordinate may be called "log(x)" itself."""
        name = f"{self.scale}({self.source})"
        return Feature(name) if name in coordinates.labels.variables else self

    def of(self, values: Any, coordinates: Coordinates) -> Any:
        """Return it for values of the coordinate; NaN beyond its scale, and for a new class."""
        if self.member:
            names = self._names_by_number(coordinates)
            is_known = np.isin(values, [n for n, name in names.items() if name in self.classes])
            is_member = np.isin(values, [n for n, name in names.items() if name == self.member])
            return np.where(is_known, is_member, np.nan)
        if not self.scale:
            return values
        is_possible = values > 0 if self.scale == "log" else values >= 0
        return SCALES[self.scale](np.where(is_possible, values, np.nan))

    def _names_by_number(self, coordinates: Coordinates) -> dict[float, str]:
        numbers = _distinct(coordinates, self.source)
        names = covariates.class_names(coordinates, self.source, numbers)
        return dict(zip(numbers.tolist(), names, strict=True))


def _distinct(coordinates: Coordinates, name: str) -> Floats:
    (numbers,) = _parallel.compute(np.unique(covariates.everywhere(coordinates, name)))
    return np.asarray(numbers[~np.isnan(numbers)])


def classes_of(coordinates: Coordinates, name: str) -> list[str]:
    """Return the classes that a coordinate has at these points; none if it holds a quantity."""
    variable = coordinates.labels.variables.get(name)
    if variable is None or not covariates.is_class(variable):
        return []
    classes = covariates.class_names(coordinates, name, _distinct(coordinates, name))
    if not 1 < len(classes) <= _MOST_CLASSES:
        raise ValueError(
            f"The covariate {name!r} has {len(classes):,} classes at the data, and needs 2 to "
            f"{_MOST_CLASSES}. Merge some, or leave it out."
        )
    return classes


def on_best_scale(name: str, values: Floats, response: Floats) -> str:
    """Return the name of the term on whose scale a covariate follows the response most closely.

    Only a covariate that is never negative has other scales. One of them must raise twice the
    log-likelihood of a straight line by `log n`, which is Schwarz's price of a parameter.
    """
    is_known = ~np.isnan(values + response)
    values = values[is_known]
    response = response[is_known]
    if len(np.unique(values)) < 3 or values.min() < 0 or not np.ptp(response):
        return name

    def unexplained(on_scale: Floats) -> float:
        return float(1 - np.corrcoef(on_scale, response)[0, 1] ** 2)

    count = len(values)
    shares = {name: unexplained(values) / count ** (1 / count)}
    for scale, function in SCALES.items():
        if scale != "log" or values.min() > 0:
            shares[f"{scale}({name})"] = unexplained(function(values))
    return min(shares, key=shares.__getitem__)
