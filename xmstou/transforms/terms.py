"""The linear model of a mean or a scale: a level, a trend, cycles and covariates.

With a column `x[j]` for the trend and for each covariate, and with cycles of the periods `P`::

    level + Σ_j b[j] x[j] + √2 Σ_P Σ_k (c[k] cos(2π k t / P) + d[k] sin(2π k t / P))

All columns are standardised, so each has a mean square of about 1. The whole design matrix would
have a row for every value, so it is built in parts that broadcast to it: the functions
`of_time`, the table `in_space`, and the external drifts, which the module `drift` reads.
"""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from xmstou._types import Bools, Floats, Ints
from xmstou.coordinates import LEVEL, TIME, Coordinates, time_alignment
from xmstou.coordinates.covariates import Kind
from xmstou.coordinates.time_alignment import times_in_calendar
from xmstou.series import cycles
from xmstou.series.regression import Design
from xmstou.transforms.covariate import Covariate, columns_of

CYCLES = {"year": ("year", 1), "day": ("d", 1), "week": ("d", 7)}  # each with its period
SEASONAL_DAY = "day*year"  # the daily cycle's harmonics, times the first of the year
BUILT_IN = ("place", "trend", *CYCLES, SEASONAL_DAY)

_PARTS_OF_CYCLE = 12  # a harmonic can bridge a gap shorter than one of these
# Evenly spaced times end √3 standard deviations from their mean. This is one whole record further.
_FARTHEST_TREND = 3 * math.sqrt(3)


@dataclasses.dataclass(frozen=True)
class Terms:
    """The columns of a linear model, and all that is needed to build them at other coordinates.

    Attributes
    ----------
    by_place : bool
        Whether each place has its own level, and its own coefficients for the functions of time.
    harmonics : mapping
        The number of harmonics of each cycle.
    covariates : tuple of Covariate
        All other columns but the level. The trend is among them, as a covariate in time.
    time_unit : str or None
        The unit in which the trend counts time; None if the fitted times had no unit.
    dated : bool
        Whether the fitted times were dates.
    calendar : str or None
        The calendar in which the trend and the cycles count. If None, each array's own is used.
    unseen : mapping
        For each cycle with a gap, the twelfths of its period that lie far from all fitted times.
    shift : tuple
        Empty unless the mean has drifts and the data have atoms. It then holds the three numbers
        of a `Shift`: its level where the drifts are at their means, the share of the scale that is
        left, and the variance that is added to kriging's.
    trend_at : float or None
        The time, in `time_unit`, at which one simulation holds the trend. It is not stored.
    """

    by_place: bool = False
    harmonics: Mapping[str, int] = dataclasses.field(default_factory=dict)
    covariates: Sequence[Covariate] = ()
    time_unit: str | None = None
    dated: bool = False
    calendar: str | None = None
    unseen: Mapping[str, Sequence[int]] = dataclasses.field(default_factory=dict)
    shift: Sequence[float] = ()
    trend_at: float | None = None

    @classmethod
    def named(
        cls, names: Sequence[str], coordinates: Coordinates, with_drift: bool = False
    ) -> "Terms":
        """Return the terms for data at `coordinates`, with as many harmonics as the steps resolve.

        Only a mean may come `with_drift`, that is, with covariates of both time and space.
        """
        time = coordinates.time
        time_unit = None if time is None or time.unit is None else "d"
        harmonics = {}
        covariates = []
        for name in dict.fromkeys(names):
            if not is_built_in(name, coordinates):
                columns = columns_of(name, coordinates, with_drift)
                if not columns:
                    raise ValueError(
                        f"{name!r} is no term. Use {', '.join(map(repr, BUILT_IN))}, or the name "
                        "of a coordinate or of one of the covariates."
                    )
                covariates += columns
            elif coordinates.shape[TIME] == 1:
                raise ValueError(f"The term {name!r} needs several times. Leave it out.")
            elif name == "trend":
                times = times_in_calendar(coordinates, None, time_unit)
                mean = float(np.nanmean(times))
                covariates += [
                    Covariate(name, "time", mean=mean, deviation=float(np.nanstd(times)))
                ]
            elif name != "place":
                harmonics[name] = _resolved_harmonics(name, coordinates)
        return cls(
            by_place="place" in names,
            harmonics=harmonics,
            covariates=tuple(covariates),
            time_unit=time_unit,
            dated=time is not None and time.calendar is not None,
            calendar=None if time is None else time.calendar,
            unseen=_unseen(harmonics, coordinates),
        )

    def of_kind(self, *kinds: Kind) -> list[Covariate]:
        """Return the covariates of these kinds, one kind after the other."""
        return [each for kind in kinds for each in self.covariates if each.kind == kind]

    def without(self, *kinds: Kind) -> "Terms":
        """Return the terms without the covariates of these kinds."""
        kept = tuple(each for each in self.covariates if each.kind not in kinds)
        return dataclasses.replace(self, covariates=kept)

    def with_slopes(
        self, drifts: Sequence[Covariate], slopes: Sequence[float], errors: Any = math.nan
    ) -> "Terms":
        """Return the terms with these drifts, at these slopes, in place of their own drifts."""
        rows = zip(drifts, slopes, np.broadcast_to(errors, len(slopes)).tolist(), strict=True)
        fitted = [
            dataclasses.replace(each, slope=slope, error=error) for each, slope, error in rows
        ]
        return dataclasses.replace(self, covariates=(*self.of_kind("time", "space"), *fitted))

    def with_trend_at(self, time: object, coordinates: Coordinates) -> "Terms":
        """Return the terms with their trend held at a date, or at a time like these."""
        self._check_kind_of_times(coordinates)
        held = time_alignment.instant("trend_at", time, coordinates, self.calendar, self.time_unit)
        return dataclasses.replace(self, trend_at=held)

    @property
    def names(self) -> list[str]:
        """The terms as users name them."""
        place = ["place"] if self.by_place else []
        in_time = [each.term for each in self.of_kind("time")]
        others = [each.term for each in self.of_kind("space", "drift")]
        return list(dict.fromkeys([*place, *in_time, *self.harmonics, *others]))

    @property
    def sources(self) -> list[str]:
        """The names of the coordinates that the covariates come from."""
        covariates = self.of_kind("time", "space", "drift")
        return list(dict.fromkeys(each.source for each in covariates if each.name != "trend"))

    def warnings(self, coordinates: Coordinates) -> list[str]:
        """Return a warning for each term that is extrapolated far at some coordinates."""
        messages = []
        for cycle, unseen in self.unseen.items():
            if np.isin(_parts(cycle, coordinates, self.calendar), unseen).any():
                messages.append(
                    f"The fit never saw this part of the {cycle}, so its cycle is extrapolated "
                    "there. Fit data that cover it, or keep to the part that they cover."
                )
        for covariate in self.of_kind("time", "space", "drift"):
            if covariate.name != "trend":
                messages += covariate.warnings(coordinates)
            elif (np.abs(self._in_time(covariate, coordinates)) > _FARTHEST_TREND).any():
                messages.append(
                    "The fit's trend is carried beyond its record by more than that record's "
                    "length, where nothing shows that it goes on. To simulate a long run in one "
                    "climate, pass a time within the record as trend_at=. Otherwise fit a longer "
                    "record, or name the terms without 'trend'."
                )
        return messages

    def columns(self, name: str) -> Ints:
        """Return which columns of the `basis` belong to a cycle, the trend or another term."""
        term_of_columns = ["", *(each.term for each in self.of_kind("time"))]
        for cycle, count in self.harmonics.items():
            term_of_columns += [cycle] * (4 if cycle == SEASONAL_DAY else 2) * count
        return np.flatnonzero(np.array(term_of_columns) == name)

    def design(self, coordinates: Coordinates) -> Design:
        """Return the regression on these terms, without the drifts."""
        return Design(self.of_time(coordinates), self.in_space(coordinates), self.by_place)

    def basis(self, coordinates: Coordinates) -> Floats:
        """Return the functions `of_time` on (row, term), for a sample's `series`.

        The rows are the times. But if a covariate differs between replicates, each time has a row
        for each replicate, and `series.reshape(len(basis), -1)` has the same rows.
        """
        functions = self.of_time(coordinates)
        if functions.ndim > 2:
            sizes = [coordinates.sizes[dim] for dim in coordinates.replicates]
            functions = np.broadcast_to(functions, (*sizes, *functions.shape[-2:]))
        return np.moveaxis(functions, -2, 0).reshape(-1, functions.shape[-1])

    def of_time(self, coordinates: Coordinates) -> Floats:
        """Return the functions of time on (time, term): 1, the covariates in time, the cycles.

        If a covariate differs between replicates, their axes come first.
        """
        if self.harmonics or "trend" in self.names:
            self._check_kind_of_times(coordinates)
        columns = [np.ones(coordinates.shape[TIME])]
        columns += [self._in_time(covariate, coordinates) for covariate in self.of_kind("time")]
        for name, count in self.harmonics.items():
            if name == SEASONAL_DAY:
                daily = self._waves("day", count, coordinates)
                yearly = self._waves("year", 1, coordinates)
                columns += [each * wave for wave in yearly.T for each in daily.T]
            else:
                columns.extend(self._waves(name, count, coordinates).T)
        # A gap in the times has no data, so it needs no covariates either.
        return np.asarray(np.nan_to_num(np.stack(np.broadcast_arrays(*columns), axis=-1)))

    def in_space(self, coordinates: Coordinates) -> Floats:
        """Return the standardised covariates of places on (z, y, x, covariate); NaN if missing."""
        covariates = self.of_kind("space")
        table = np.empty((*coordinates.shape[LEVEL:], len(covariates)))
        for column, covariate in enumerate(covariates):
            table[..., column] = covariate.standardised(coordinates)[0]
        return table

    def _in_time(self, covariate: Covariate, coordinates: Coordinates) -> Floats:
        """The standardised trend or covariate in time, on (any replicates..., time)."""
        if covariate.name != "trend":
            return np.asarray(covariate.standardised(coordinates)[..., 0, 0, 0])
        times = times_in_calendar(coordinates, self.calendar, self.time_unit)
        if self.trend_at is not None:
            times = np.full(times.shape, self.trend_at)
        return (times - covariate.mean) / covariate.deviation

    def _waves(self, cycle: str, count: int, coordinates: Coordinates) -> Floats:
        periods = turns(cycle, coordinates, self.calendar)
        return cycles.harmonic_basis(np.outer(math.tau * periods, np.arange(1, count + 1)))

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
    """Return the times in periods of a cycle. A year is the mean year of `calendar`, if given."""
    unit, length = CYCLES[cycle]
    return times_in_calendar(coordinates, calendar, unit) / length


def is_built_in(name: str, coordinates: Coordinates) -> bool:
    """Tell whether a name means a built-in term. A coordinate called "week" is a covariate."""
    return name in BUILT_IN and not (name == "week" and name in coordinates.labels.variables)


def _parts(cycle: str, coordinates: Coordinates, calendar: str | None) -> Ints:
    """The twelfths of a cycle in which any of the times lie."""
    periods = turns(cycle, coordinates, calendar)
    return np.unique((periods[~np.isnan(periods)] % 1 * _PARTS_OF_CYCLE).astype(np.int64))


def _unseen(harmonics: Mapping[str, int], coordinates: Coordinates) -> dict[str, list[int]]:
    """The twelfths of each cycle that neither hold a time, nor lie beside one that does."""
    unseen = {}
    for cycle in CYCLES.keys() & harmonics.keys():
        near = (_parts(cycle, coordinates, None)[:, None] + [-1, 0, 1]) % _PARTS_OF_CYCLE
        if far := sorted(set(range(_PARTS_OF_CYCLE)) - set(near.ravel().tolist())):
            unseen[cycle] = far
    return dict(sorted(unseen.items()))


def why_no_cycle(cycle: str, coordinates: Coordinates, frames: Bools | None = None) -> str:
    """Return why the data, or some `frames` of them, cannot show a cycle; "" if they can."""
    if cycle == SEASONAL_DAY:
        return why_no_cycle("year", coordinates, frames) or why_no_cycle("day", coordinates, frames)
    if frames is None:
        frames = np.ones(coordinates.shape[TIME], bool)
    if coordinates.time is None or coordinates.time.unit is None or frames.sum() <= 1:
        return f"The times have no unit, so a {cycle} has no length. Give them dates or units."
    step, span = cycles.step_and_span(turns(cycle, coordinates)[frames])
    # A step may be half a period, in which a cycle shows as an alternation. The margin allows for
    # uneven steps, such as months.
    if step > 0.501:
        return f"The time step is longer than half a {cycle}, so that cycle cannot be seen."
    if span < 0.95:  # a whole period, less a margin for uneven steps
        return f"The record is shorter than a {cycle}."
    return ""


def _resolved_harmonics(cycle: str, coordinates: Coordinates) -> int:
    """How many harmonics lie below the Nyquist frequency; at least one."""
    if cycle == SEASONAL_DAY:
        _resolved_harmonics("year", coordinates)  # refuses a record without seasons
        # Each harmonic takes four coefficients, and those after the third are seldom large.
        return min(_resolved_harmonics("day", coordinates), 3)
    if problem := why_no_cycle(cycle, coordinates):
        raise ValueError(f"{problem} Leave {cycle!r} out.")
    step, _ = cycles.step_and_span(turns(cycle, coordinates))
    # Sines vanish at the Nyquist frequency of 0.5 cycles per step. The margin is for uneven steps.
    resolved = math.ceil(0.48 / step) - 1
    # Six harmonics resolve two months or four hours. Each costs every place two coefficients.
    return min(max(resolved, 1), 6)
