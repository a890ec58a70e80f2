"""The terms of a mean or a scale: a level, a trend, cycles and covariates.

At a place with the covariates `x`, and with covariates `u` in time, they make the linear model::

    level + b t + Σ c u(t) + √2 Σ_k (a_k cos(2π k t / P) + b_k sin(2π k t / P)) + Σ d x

The trend and all covariates are standardised, so every function has a mean square of about 1.
"""

import dataclasses
import math
from collections.abc import Mapping, Sequence

import numpy as np

from xmstou._types import Bools, Floats, Ints
from xmstou.coordinates import LEVEL, TIME, Coordinates
from xmstou.coordinates.covariates import is_field, unit_of
from xmstou.coordinates.time_alignment import times_in_calendar
from xmstou.series import cycles
from xmstou.series.regression import Design
from xmstou.transforms.covariate import Covariate
from xmstou.transforms.features import Feature, classes_of

CYCLES = {"year": ("year", 1), "day": ("d", 1), "week": ("d", 7)}  # each with its period
SEASONAL_DAY = "day*year"  # the daily cycle's harmonics, times the first of the year
BUILT_IN = ("place", "trend", *CYCLES, SEASONAL_DAY)

# Six resolve two months or four hours. Each further one costs every place two coefficients.
_MOST_HARMONICS = 6
# The next three allow for uneven steps, as those of months are. A record must span nearly a period.
_NEARLY_WHOLE = 0.95
# A step may be half a period, in which a cycle shows as an alternation.
_LONGEST_STEP = 0.501
# Further harmonics stay clear of the Nyquist frequency, where the sine vanishes. Cycles per step.
_HIGHEST_FREQUENCY = 0.48
_MOST_SEASONAL_HARMONICS = 3  # each takes four coefficients, and further ones are seldom large
_PARTS_OF_CYCLE = 12  # a harmonic can bridge a gap shorter than one of these
# In deviations of even times, a record runs to √3. This is one whole record further.
_FARTHEST_TREND = 3 * math.sqrt(3)


class UnsuitableTermsError(ValueError):
    """The values cannot determine these terms, though they might determine fewer."""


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
    units, ranges : mapping
        Each covariate's unit, and its least and greatest value, in the fitted data.
    calendar : str or None
        Their calendar, in which the trend and the cycles count. If it is None, each array's own.
    unseen : mapping
        The twelfths of each cycle that lie far from all fitted times, if any do.
    classes : mapping
        The classes of each coordinate that names some. All but the first have a term each.
    fields : mapping
        For each covariate that changes in both time and space, its mean, its deviation and the
        slope of its standardised values. They are no part of the `basis`, but an offset to it.
    shift : tuple
        Empty, unless the data have atoms, where the fields shift the centre instead: the shift at
        their means, the share of the scale that they leave, and what kriging's variance gains.
    """

    by_place: bool = False
    harmonics: Mapping[str, int] = dataclasses.field(default_factory=dict)
    in_time: Mapping[str, Sequence[float]] = dataclasses.field(default_factory=dict)
    in_space: Mapping[str, Sequence[float]] = dataclasses.field(default_factory=dict)
    time_unit: str | None = None
    dated: bool = False
    units: Mapping[str, str] = dataclasses.field(default_factory=dict)
    ranges: Mapping[str, Sequence[float]] = dataclasses.field(default_factory=dict)
    calendar: str | None = None
    unseen: Mapping[str, Sequence[int]] = dataclasses.field(default_factory=dict)
    classes: Mapping[str, Sequence[str]] = dataclasses.field(default_factory=dict)
    fields: Mapping[str, Sequence[float]] = dataclasses.field(default_factory=dict)
    shift: Sequence[float] = ()

    @classmethod
    def named(
        cls, names: Sequence[str], coordinates: Coordinates, with_fields: bool = False
    ) -> "Terms":
        """Return the terms for data at `coordinates`, with as many harmonics as they resolve.

        Only a mean comes `with_fields`, whose effects are still to be estimated.
        """
        time = coordinates.time
        time_unit = None if time is None or time.unit is None else "d"
        harmonics = {}
        in_time = {}
        in_space: dict[str, tuple[float, float]] = {}
        covariates = []
        fields = {}
        field_units = {}
        classes = {name: classes_of(coordinates, name) for name in names if name not in BUILT_IN}
        classes = {name: members for name, members in classes.items() if members}
        for name in _with_each_class(names, classes):
            source = Feature.named(name, classes).at(coordinates).source
            is_built_in = is_a_term(name, coordinates)
            if is_built_in and coordinates.shape[TIME] == 1:
                raise ValueError(f"The term {name!r} needs several times. Leave it out.")
            if name == "place":
                continue
            if is_built_in and name in CYCLES:
                harmonics[name] = _resolved_harmonics(name, coordinates)
            elif name == SEASONAL_DAY:
                _resolved_harmonics("year", coordinates)  # refuses a record without seasons
                in_day = _resolved_harmonics("day", coordinates)
                harmonics[name] = min(in_day, _MOST_SEASONAL_HARMONICS)
            elif name == "trend":
                in_time[name] = _mean_and_deviation(coordinates.times(time_unit))
            elif with_fields and is_field(coordinates, source):
                fields[name] = (0.0, 1.0, 0.0)
                field_units[name] = unit_of(coordinates, source)
            elif source in coordinates.labels.variables:
                covariate = Covariate.from_coordinates(name, coordinates, classes)
                covariates.append(covariate)
                of_its_kind = in_time if covariate.along_time else in_space
                of_its_kind[name] = _mean_and_deviation(covariate.read(coordinates).values)
            else:
                raise ValueError(
                    f"{name!r} is no term. Use {', '.join(map(repr, BUILT_IN))}, or the name of a "
                    "coordinate or of one of the covariates."
                )
        return cls(
            by_place="place" in names,
            harmonics=harmonics,
            in_time=in_time,
            in_space=in_space,
            time_unit=time_unit,
            dated=time is not None and time.calendar is not None,
            calendar=None if time is None else time.calendar,
            unseen=_unseen(harmonics, coordinates),
            units={covariate.name: covariate.unit for covariate in covariates} | field_units,
            classes=classes,
            fields=fields,
            ranges={
                covariate.name: (covariate.lowest, covariate.highest) for covariate in covariates
            },
        )

    @property
    def names(self) -> list[str]:
        """The terms as users name them."""
        place = ["place"] if self.by_place else []
        names = [*place, *self.in_time, *self.harmonics, *self.in_space, *self.fields]
        features = {name: Feature.named(name, self.classes) for name in names}
        return list(
            dict.fromkeys(each.source if each.member else name for name, each in features.items())
        )

    @property
    def sources(self) -> list[str]:
        """The names of the coordinates that the covariates come from."""
        names = [*self.covariates_in_time, *self.in_space, *self.fields]
        return list(dict.fromkeys(Feature.named(name, self.classes).source for name in names))

    @property
    def covariates_in_time(self) -> list[str]:
        """The names of the coordinates that are needed at every time."""
        return [name for name in self.in_time if name != "trend"]

    def covariate(self, name: str) -> Covariate:
        """Return one covariate, as the fit knows it."""
        lowest, highest = self.ranges.get(name, (-math.inf, math.inf))
        return Covariate(
            name=name,
            along_time=name in self.in_time,
            unit=self.units.get(name, ""),
            lowest=lowest,
            highest=highest,
            classes=self.classes,
        )

    def doubts(self, coordinates: Coordinates) -> list[str]:
        """Return the warnings that some coordinates call for: they lie beyond what was fitted."""
        messages = []
        if "trend" in self.in_time:
            mean, deviation = self.in_time["trend"]
            times = times_in_calendar(coordinates, self.calendar, self.time_unit)
            if (np.abs(times - mean) > _FARTHEST_TREND * deviation).any():
                messages.append(
                    "The fit's trend is carried beyond its record by more than that record's "
                    "length, where nothing shows that it goes on. Fit a longer record, or name the "
                    "terms without 'trend'."
                )
        for cycle, unseen in self.unseen.items():
            if np.isin(_parts(cycle, coordinates, self.calendar), unseen).any():
                messages.append(
                    f"The fit never saw this part of the {cycle}, so its cycle is extrapolated "
                    "there. Fit data that cover it, or keep to the part that they cover."
                )
        for name in [*self.covariates_in_time, *self.in_space]:
            messages += self.covariate(name).doubts(coordinates)
        return messages

    def excess(self, name: str, standardised: Floats) -> Floats:
        """Return how far values of a covariate lie beyond its fitted range, in its deviations."""
        lowest, highest = self._standardised_range(name)
        return np.asarray(standardised - np.clip(standardised, lowest, highest))

    def extrapolation_error(self, name: str, standardised: Floats) -> Floats:
        """Return the error of a covariate's effect beyond its fitted range, for a slope of 1.

        No data show that the effect stays linear there. The error is what it would be if the slope
        changed by its own size over each width `w` of the range: `e² / (2 w)` at the excess `e`.
        """
        lowest, highest = self._standardised_range(name)
        return self.excess(name, standardised) ** 2 / (2 * (highest - lowest))

    def columns(self, name: str) -> slice:
        """Return which columns of the `basis` belong to a cycle, or to a covariate in time."""
        # The terms of one coordinate's classes lie side by side, and go by its name too.
        members = [each for each in self.in_time if each.startswith(f"{name}=")]
        if name in self.classes:
            return slice(self.columns(members[0]).start, self.columns(members[-1]).stop)
        widths = dict.fromkeys(self.in_time, 1)
        widths |= {
            cycle: (4 if cycle == SEASONAL_DAY else 2) * count
            for cycle, count in self.harmonics.items()
        }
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
            if name == "trend":
                values = times_in_calendar(coordinates, self.calendar, self.time_unit)
            else:
                values = self.covariate(name).at_all_times(coordinates)
            columns.append((values - mean) / deviation)
        for name, count in self.harmonics.items():
            if name == SEASONAL_DAY:
                daily = self._waves("day", count, coordinates)
                yearly = self._waves("year", 1, coordinates)
                columns += [daily * wave[:, None] for wave in yearly.T]
            else:
                columns.append(self._waves(name, count, coordinates))
        # A gap in the times has no data, so it needs no covariates either.
        return np.nan_to_num(np.column_stack(columns))

    def covariates(self, coordinates: Coordinates) -> Floats:
        """Return the standardised covariates on (z, y, x, covariate); NaN where not given."""
        table = np.full((*coordinates.shape[LEVEL:], len(self.in_space)), np.nan)
        for column, (name, (mean, deviation)) in enumerate(self.in_space.items()):
            table[..., column] = (self.covariate(name).read(coordinates).values - mean) / deviation
        return table

    def _waves(self, cycle: str, count: int, coordinates: Coordinates) -> Floats:
        periods = turns(cycle, coordinates, self.calendar)
        return cycles.harmonic_basis(np.outer(math.tau * periods, np.arange(1, count + 1)))

    def _standardised_range(self, name: str) -> tuple[float, float]:
        mean, deviation = {**self.in_time, **self.in_space}[name]
        covariate = self.covariate(name)
        return (covariate.lowest - mean) / deviation, (covariate.highest - mean) / deviation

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


def _with_each_class(names: Sequence[str], classes: Mapping[str, Sequence[str]]) -> list[str]:
    expanded = []
    for name in names:
        expanded += [f"{name}={each}" for each in classes[name][1:]] if name in classes else [name]
    return expanded


def turns(cycle: str, coordinates: Coordinates, calendar: str | None = None) -> Floats:
    """Return the times in periods. A year is the mean year of a `calendar`, or of their own."""
    unit, length = CYCLES[cycle]
    return times_in_calendar(coordinates, calendar, unit) / length


def is_a_term(name: str, coordinates: Coordinates) -> bool:
    """Tell whether a name is built in. A coordinate called "week" is a covariate."""
    return name in BUILT_IN and not (name == "week" and name in coordinates.labels.variables)


def _parts(cycle: str, coordinates: Coordinates, calendar: str | None) -> Ints:
    """The parts of a cycle in which the times lie."""
    periods = turns(cycle, coordinates, calendar)
    return np.unique((periods[~np.isnan(periods)] % 1 * _PARTS_OF_CYCLE).astype(np.int64))


def _unseen(harmonics: Mapping[str, int], coordinates: Coordinates) -> dict[str, list[int]]:
    """The parts of each cycle that neither hold a time, nor lie beside one that does."""
    unseen = {}
    for cycle in CYCLES.keys() & harmonics.keys():
        near = (_parts(cycle, coordinates, None)[:, None] + [-1, 0, 1]) % _PARTS_OF_CYCLE
        if far := sorted(set(range(_PARTS_OF_CYCLE)) - set(near.ravel().tolist())):
            unseen[cycle] = far
    return dict(sorted(unseen.items()))


def why_no_cycle(cycle: str, coordinates: Coordinates, frames: Bools | None = None) -> str:
    """Return why the data, or some `frames` of them, cannot show a cycle; nothing if they can."""
    if cycle == SEASONAL_DAY:
        return why_no_cycle("year", coordinates, frames) or why_no_cycle("day", coordinates, frames)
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


def _mean_and_deviation(values: Floats) -> tuple[float, float]:
    known = values[~np.isnan(values)]
    return float(known.mean()), float(known.std())
