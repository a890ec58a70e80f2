"""Sorts times into classes by season and by hour of the day."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from xmstou import _folds
from xmstou._types import Floats, Ints
from xmstou.coordinates import TIME, Coordinates
from xmstou.series import cycles
from xmstou.transforms import terms

_FEWEST_DAYS = 28  # with fewer, the hours and places of a few storms would pass for a climate
_MONTHS = 12


class Phases(NamedTuple):
    """Where each time lies among the classes."""

    seasons: Floats  # 0 at the middle of the first class of the year, 1 at that of the second
    hours: Ints  # the number of the class of the day


class Seasons(NamedTuple):
    """The division of the year and of the day into classes. A stored fit has these fields by name.

    `in_year` and `in_day` are the numbers of classes. The offsets give the middle of the first
    class, as a share of the width of a class.
    """

    in_year: int = 1
    in_day: int = 1
    year_offset: float = 0.0
    day_offset: float = 0.0
    calendar: str | None = None

    @classmethod
    def for_record(cls, coordinates: Coordinates) -> Seasons:
        """Return as many classes as a record can fill."""
        in_day, day_offset = _classes("day", coordinates, most=24, fewest=_FEWEST_DAYS)
        # Sunrise moves by an hour in a month, so hourly classes are paired with half months.
        most = 2 * _MONTHS if in_day > _MONTHS else _MONTHS
        # Each half of a record must see every season. That takes two years, less a margin for
        # uneven steps.
        in_year, year_offset = _classes("year", coordinates, most, fewest=1.9)
        calendar = None if coordinates.time is None else coordinates.time.calendar
        return cls(in_year, in_day, year_offset, day_offset, calendar)

    @property
    def size(self) -> int:
        """The number of classes."""
        return self.in_year * self.in_day

    def phases(self, coordinates: Coordinates) -> Phases:
        """Return the phases of some times."""
        time = coordinates.time
        is_dated = time is not None and time.calendar is not None
        if self.size > 1 and (time is None or not time.unit or is_dated != bool(self.calendar)):
            kind = "dates" if self.calendar else "times without dates, in the data's units"
            raise ValueError(f"The fit differs by season or hour, so these times must be {kind}.")

        def positions(cycle: str, count: int, offset: float) -> Floats:
            if count == 1:
                return np.zeros(coordinates.shape[TIME])
            return np.nan_to_num(terms.turns(cycle, coordinates, self.calendar) * count - offset)

        hours = np.rint(positions("day", self.in_day, self.day_offset)).astype(np.int64)
        return Phases(positions("year", self.in_year, self.year_offset), hours % self.in_day)

    def nearest(self, phases: Phases) -> Ints:
        """Return each time's class."""
        seasons = np.rint(phases.seasons).astype(np.int64) % self.in_year
        return seasons * self.in_day + phases.hours

    def around(self, phases: Phases) -> tuple[Ints, Ints, Floats]:
        """Return the classes before and after each time's season, and the second one's weight."""
        earlier = np.floor(phases.seasons).astype(np.int64)
        before = earlier % self.in_year * self.in_day + phases.hours
        after = (earlier + 1) % self.in_year * self.in_day + phases.hours
        return before, after, phases.seasons - earlier

    def halves(self, phases: Phases) -> Ints:
        """Return each time's half of the record, 0 or 1, by alternate years or blocks of time."""
        if self.in_year > 1:
            years = np.rint(phases.seasons).astype(np.int64) // self.in_year
            return years % 2
        frames = len(phases.seasons)
        return _folds.block_of(np.arange(frames), frames, count=8) % 2


def is_only_weather(coordinates: Coordinates) -> bool:
    """Tell whether a record is known to be too short to show a climate."""
    if coordinates.shape[TIME] == 1:
        return True
    if coordinates.time is None or coordinates.time.unit is None:
        return False
    _, days = cycles.step_and_span(terms.turns("day", coordinates))
    return days < _FEWEST_DAYS


def _classes(cycle: str, coordinates: Coordinates, most: int, fewest: float) -> tuple[int, float]:
    """The number of classes in a cycle, and their offset. Under `fewest` periods give one class."""
    if terms.why_no_cycle(cycle, coordinates):
        return 1, 0.0
    turns = terms.turns(cycle, coordinates)
    step, span = cycles.step_and_span(turns)
    if span < fewest:
        return 1, 0.0
    count = min(round(1 / step), most)
    phase = np.nanmean(np.exp(1j * math.tau * count * turns))
    # Time stamps may all fall on the same part of their class, as mid-month stamps do. Their phases
    # then have a long mean resultant, and the classes are centred on them.
    return count, float(np.angle(phase)) / math.tau if abs(phase) > 0.5 else 0.0
