"""The terms of a mean or a scale: a level, a trend, cycles and covariates.

At a place with the covariates `x`, and with covariates `u` in time, they make the linear model::

    level + b t + Σ c u(t) + √2 Σ_k (a_k cos(2π k t / P) + b_k sin(2π k t / P)) + Σ d x

The trend and all covariates are standardised, so every function has a mean square of about 1.
"""

import dataclasses
import math
from collections.abc import Mapping, Sequence

import numpy as np

from xmstou._types import Bools, Floats
from xmstou.coordinates import LEVEL, TIME, Coordinates, covariates
from xmstou.coordinates.time_alignment import times_in_calendar
from xmstou.series import cycles
from xmstou.series.regression import Design

CYCLES = {"year": "year", "day": "d"}  # each with the unit that is its period
BUILT_IN = ("place", "trend", *CYCLES)

# Six resolve two months or four hours. Each further one costs every place two coefficients.
_MOST_HARMONICS = 6
# The next three allow for uneven steps, as those of months are. A record must span nearly a period.
_NEARLY_WHOLE = 0.95
# A step may be half a period, in which a cycle shows as an alternation.
_LONGEST_STEP = 0.501
# Further harmonics stay clear of the Nyquist frequency, where the sine vanishes. Cycles per step.
_HIGHEST_FREQUENCY = 0.48


@dataclasses.dataclass(frozen=True)
class Terms:
    """A linear model, as plain data. A stored fit has these fields by name.

    Attributes
    ----------
    by_place : bool
        Whether each place has its own level, and its own coefficients for all that changes in time.
    harmonics : mapping
        The number of harmonics of each cycle.
    in_time, in_space : mapping
        Each covariate's mean and deviation in the fitted data. The trend is one of `in_time`.
    time_unit : str or None
        The unit in which the trend counts; None if the times had none.
    dated : bool
        Whether the times were dates.
    calendar : str or None
        Their calendar, in which the trend and the cycles count. If it is None, each array's own.
    """

    by_place: bool = False
    harmonics: Mapping[str, int] = dataclasses.field(default_factory=dict)
    in_time: Mapping[str, Sequence[float]] = dataclasses.field(default_factory=dict)
    in_space: Mapping[str, Sequence[float]] = dataclasses.field(default_factory=dict)
    time_unit: str | None = None
    dated: bool = False
    calendar: str | None = None

    @classmethod
    def named(cls, names: Sequence[str], coordinates: Coordinates) -> "Terms":
        """Return the terms for data at `coordinates`, with as many harmonics as they resolve."""
        time = coordinates.time
        time_unit = None if time is None or time.unit is None else "d"
        harmonics = {}
        in_time = {}
        in_space = {}
        for name in names:
            if name in BUILT_IN and coordinates.shape[TIME] == 1:
                raise ValueError(f"The term {name!r} needs several times. Leave it out.")
            if name == "place":
                continue
            if name in CYCLES:
                harmonics[name] = _resolved_harmonics(name, coordinates)
            elif (values := _along_time(name, coordinates, time_unit)) is not None:
                in_time[name] = _mean_and_deviation(name, values)
            elif (values := covariates.in_space(coordinates, name)) is not None:
                in_space[name] = _mean_and_deviation(name, values)
            else:
                raise ValueError(
                    f"{name!r} is no term. Use {', '.join(map(repr, BUILT_IN))}, or the name of a "
                    "coordinate that runs along time alone, or over places alone."
                )
        return cls(
            by_place="place" in names,
            harmonics=harmonics,
            in_time=in_time,
            in_space=in_space,
            time_unit=time_unit,
            dated=time is not None and time.calendar is not None,
            calendar=None if time is None else time.calendar,
        )

    @property
    def names(self) -> list[str]:
        """The terms as users name them."""
        place = ["place"] if self.by_place else []
        return [*place, *self.in_time, *self.harmonics, *self.in_space]

    def columns(self, name: str) -> slice:
        """Return which columns of the `basis` belong to a cycle, or to a covariate in time."""
        widths = dict.fromkeys(self.in_time, 1)
        widths |= {cycle: 2 * count for cycle, count in self.harmonics.items()}
        start = 1 + sum(list(widths.values())[: list(widths).index(name)])
        return slice(start, start + widths[name])

    def design(self, coordinates: Coordinates) -> Design:
        """Return the regression on these terms."""
        return Design(
            basis=self.basis(coordinates),
            covariates=self.covariates(coordinates),
            by_place=self.by_place,
        )

    def basis(self, coordinates: Coordinates) -> Floats:
        """Return the functions of time on (time, term): 1, those of `in_time`, and the cycles."""
        if self.harmonics or "trend" in self.in_time:
            self._check_kind_of_times(coordinates)
        columns = [np.ones(coordinates.shape[TIME])]
        for name, (mean, deviation) in self.in_time.items():
            values = _along_time(name, coordinates, self.time_unit, self.calendar)
            if values is None:
                raise ValueError(f"The fit has the covariate {name!r}. Assign it along time here.")
            columns.append((values - mean) / deviation)
        for name, count in self.harmonics.items():
            periods = turns(name, coordinates, self.calendar)
            phases = np.outer(math.tau * periods, np.arange(1, count + 1))
            columns.append(cycles.harmonic_basis(phases))
        basis = np.column_stack(columns)

        # A gap in the times has no data, so it needs no covariates either.
        outside_gaps = coordinates.index[TIME] >= 0
        if np.isnan(basis[outside_gaps]).any():
            raise ValueError(f"One of {list(self.in_time)} has missing values. Fill them.")
        return np.nan_to_num(basis)

    def covariates(self, coordinates: Coordinates) -> Floats:
        """Return the standardised covariates on (z, y, x, covariate); NaN where not given."""
        table = np.full((*coordinates.shape[LEVEL:], len(self.in_space)), np.nan)
        for column, (name, (mean, deviation)) in enumerate(self.in_space.items()):
            if (values := covariates.in_space(coordinates, name)) is not None:
                table[..., column] = (values - mean) / deviation
        return table

    def _check_kind_of_times(self, coordinates: Coordinates) -> None:
        """Refuse times that do not count from the same origin as the fitted ones."""
        time = coordinates.time
        if (
            time is None
            or (time.calendar is not None) != self.dated
            or (time.unit is None) != (not self.time_unit)
        ):
            kind = "dates" if self.dated else "times without dates, in the data's units"
            raise ValueError(f"The fit has a trend or a cycle, so these times must be {kind}.")


def turns(cycle: str, coordinates: Coordinates, calendar: str | None = None) -> Floats:
    """Return the times in periods. A year is the mean year of a `calendar`, or of their own."""
    return times_in_calendar(coordinates, calendar, CYCLES[cycle])


def why_no_cycle(cycle: str, coordinates: Coordinates, frames: Bools | None = None) -> str:
    """Return why the data, or some `frames` of them, cannot show a cycle; nothing if they can."""
    if frames is None:
        frames = np.ones(coordinates.shape[TIME], bool)
    if coordinates.time is None or coordinates.time.unit is None or frames.sum() <= 1:
        return f"The times have no unit, so a {cycle} has no length. Give them dates or units."
    step, span = cycles.step_and_span(turns(cycle, coordinates)[frames])
    if step > _LONGEST_STEP:
        return f"The time step is longer than half a {cycle}, so that cycle cannot be seen."
    if span < _NEARLY_WHOLE:
        return f"The record is shorter than a {cycle}."
    return ""


def _resolved_harmonics(cycle: str, coordinates: Coordinates) -> int:
    """How many harmonics lie below the Nyquist frequency; at least one."""
    if problem := why_no_cycle(cycle, coordinates):
        raise ValueError(f"{problem} Leave {cycle!r} out.")
    step, _ = cycles.step_and_span(turns(cycle, coordinates))
    resolved = math.ceil(_HIGHEST_FREQUENCY / step) - 1
    return min(max(resolved, 1), _MOST_HARMONICS)


def _along_time(
    name: str, coordinates: Coordinates, time_unit: str | None, calendar: str | None = None
) -> Floats | None:
    if name == "trend":
        return times_in_calendar(coordinates, calendar, time_unit)
    return covariates.in_time(coordinates, name)


def _mean_and_deviation(name: str, values: Floats) -> tuple[float, float]:
    known = values[~np.isnan(values)]
    if not known.size or not np.ptp(known):
        raise ValueError(f"The covariate {name!r} does not vary. Leave it out.")
    return float(known.mean()), float(known.std())
