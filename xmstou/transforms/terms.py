"""The terms of a mean or a scale: a level, a trend, cycles and covariates."""

import dataclasses
import math
from collections.abc import Mapping, Sequence

import numpy as np

from xmstou._types import Floats
from xmstou.coordinates import Coordinates, covariates
from xmstou.series.regression import Design

CYCLES = {"year": "year", "day": "d"}  # and the unit that is their period
BUILT_IN = ("place", "trend", *CYCLES)
_MOST_HARMONICS = 6
_NEARLY_WHOLE = 0.95  # of a period


@dataclasses.dataclass(frozen=True)
class Terms:
    """A linear model, as plain data.

    With `by_place`, each place has its own level and its own coefficients for all that changes in
    time. `in_time` and `in_space` give each covariate's mean and deviation in the fitted data. The
    trend is one of `in_time`, and counts in `time_unit`.
    """

    by_place: bool = False
    harmonics: Mapping[str, int] = dataclasses.field(default_factory=dict)
    in_time: Mapping[str, Sequence[float]] = dataclasses.field(default_factory=dict)
    in_space: Mapping[str, Sequence[float]] = dataclasses.field(default_factory=dict)
    time_unit: str | None = None
    dated: bool = False

    @classmethod
    def named(cls, names: Sequence[str], coordinates: Coordinates) -> "Terms":
        """Return the terms for data at `coordinates`, with as many harmonics as they resolve."""
        time = coordinates.time
        unit = None if time is None or time.unit is None else "d"
        harmonics, in_time, in_space = {}, {}, {}
        for name in names:
            if name in BUILT_IN and coordinates.shape[0] == 1:
                raise ValueError(f"The term {name!r} needs several times. Leave it out.")
            if name in CYCLES:
                if problem := why_no_cycle(name, coordinates):
                    raise ValueError(f"{problem} Leave {name!r} out.")
                harmonics[name] = resolved_harmonics(name, coordinates)
            elif name == "trend":
                in_time[name] = _standardisation(name, coordinates.times(unit))
            elif name != "place" and (values := covariates.in_time(coordinates, name)) is not None:
                in_time[name] = _standardisation(name, values)
            elif name != "place":
                in_space[name] = _standardisation(name, _of_places(name, coordinates))
        dated = time is not None and time.calendar is not None
        return cls("place" in names, harmonics, in_time, in_space, unit, dated)

    @property
    def names(self) -> list[str]:
        """The terms as users name them."""
        return [*["place"] * self.by_place, *self.in_time, *self.harmonics, *self.in_space]

    def design(self, coordinates: Coordinates) -> Design:
        """Return the regression on these terms."""
        return Design(self.basis(coordinates), self.covariates(coordinates), self.by_place)

    def basis(self, coordinates: Coordinates) -> Floats:
        """Return the functions of time on (time, term). The first is 1; each has mean square 1."""
        time, columns = coordinates.time, [np.ones(coordinates.shape[0])]
        if self.harmonics or "trend" in self.in_time:
            dated = time is not None and time.calendar is not None
            if time is None or dated != self.dated or (time.unit is None) != (not self.time_unit):
                kind = "dates" if self.dated else "times without dates, in the data's units"
                raise ValueError(f"The fit has a trend or a cycle, so these times must be {kind}.")
        for name, (centre, spread) in self.in_time.items():
            values = (
                coordinates.times(self.time_unit)
                if name == "trend"
                else covariates.in_time(coordinates, name)
            )
            if values is None:
                raise ValueError(f"The fit has the covariate {name!r}. Assign it along time here.")
            columns.append((values - centre) / spread)
        for name, count in self.harmonics.items():
            for phase in np.outer(np.arange(1, count + 1), 2 * np.pi * turns(name, coordinates)):
                columns += [math.sqrt(2) * np.cos(phase), math.sqrt(2) * np.sin(phase)]
        found = np.column_stack(columns)
        if np.isnan(found[coordinates.index[0] >= 0]).any():
            raise ValueError(f"One of {list(self.in_time)} has missing values. Fill them.")
        return np.nan_to_num(found)

    def covariates(self, coordinates: Coordinates) -> Floats:
        """Return the standardised covariates on (z, y, x, covariate); NaN where not given."""
        found = np.full((*coordinates.shape[1:], len(self.in_space)), np.nan)
        for column, (name, (centre, spread)) in enumerate(self.in_space.items()):
            if (values := covariates.in_space(coordinates, name)) is not None:
                found[..., column] = (values - centre) / spread
        return found


def turns(cycle: str, coordinates: Coordinates) -> Floats:
    """Return the times in periods. A year is the calendar's own mean year."""
    return coordinates.times(CYCLES[cycle])


def why_no_cycle(cycle: str, coordinates: Coordinates) -> str:
    """Return why the data cannot show a cycle, or nothing if they can."""
    if coordinates.time is None or coordinates.time.unit is None or coordinates.shape[0] == 1:
        return f"The times have no unit, so a {cycle} has no length. Give them dates or units."
    step, span = step_and_span(turns(cycle, coordinates))
    if step > 0.501:
        return f"The time step is longer than half a {cycle}, so that cycle cannot be seen."
    return "" if span >= _NEARLY_WHOLE else f"The record is shorter than a {cycle}."


def resolved_harmonics(cycle: str, coordinates: Coordinates) -> int:
    """Return how many harmonics lie below the Nyquist frequency; at least one."""
    step = step_and_span(turns(cycle, coordinates))[0]
    return int(np.clip(math.ceil(0.48 / step) - 1, 1, _MOST_HARMONICS))


def step_and_span(times: Floats) -> tuple[float, float]:
    """Return the usual step, and the length of the record."""
    known = np.sort(times[~np.isnan(times)])
    step = float(np.median(np.diff(known)))
    return step, float(known[-1] - known[0] + step)


def _of_places(name: str, coordinates: Coordinates) -> Floats:
    if (values := covariates.in_space(coordinates, name)) is None:
        raise ValueError(
            f"{name!r} is no term. Use {', '.join(map(repr, BUILT_IN))}, or the name of a "
            "coordinate that runs along time alone, or over places alone."
        )
    return values


def _standardisation(name: str, values: Floats) -> tuple[float, float]:
    known = values[~np.isnan(values)]
    if not known.size or not np.ptp(known):
        raise ValueError(f"The covariate {name!r} does not vary. Leave it out.")
    return float(known.mean()), float(known.std())
